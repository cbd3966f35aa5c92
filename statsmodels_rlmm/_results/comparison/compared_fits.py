"""Reads each kind of results that `compare` takes into one column of a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.regression.mixed_linear_model import MixedLMResults
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.robust.robust_linear_model import RLMResults

from ..._design import Array
from ..._fit.components import component_labels, component_name, parameter_rows, residual_names
from ..._fit.covariance import Sandwich
from ..._fit.foreign import as_fit
from ..._fit.record import Fit
from ..._inference.component_values import component_values
from ..._inference.residual_limits import residual_values
from ..._postestimation.common_names import CommonNames, Register, common_names
from ..base import BaseResults
from ..summary import MODEL_BASED, covariance_label, setting_label

SIGMA = component_name("Residual")
Pairs = dict[tuple[str, frozenset[str]], str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """One fit, under the common names. It keeps its own coefficients, errors and tests."""

    label: str  # in frames
    kind: str  # the printed head, before what tells it from others of its kind
    names: Sequence[str]
    params: Array
    bse: Array
    df: Array | float  # of the t tests; infinite for z tests
    df_label: str = ""  # the kind of those, if it has a name
    components: dict[str, float]
    response: str
    nobs: int
    method: str
    covariance: str
    ngroups: dict[str, int] = field(default_factory=dict)
    absorbed: Sequence[str] = ()  # fixed effects that the estimator does not report
    llf: float | None = None
    fit: Fit | None = None  # of a mixed model
    sandwich: Sandwich | None = None
    setting: str = ""
    norms: dict[str, str] = field(default_factory=dict)
    printed: dict[str, float] | None = None  # `components`, with a structure's parameters once

    def pvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stats.t.sf(np.abs(self.params / self.bse), self.df)

    def margins(self, alpha: float) -> Array:
        return stats.t.isf(alpha / 2, self.df) * self.bse


def read_columns(results: Sequence[Any]) -> list[Column]:
    """Read the fits, so that an effect has one name in all of them."""
    inner = [getattr(each, "_results", each) for each in results]
    fits = {
        k: as_fit(each, estimates_only=True).whole
        for k, each in enumerate(inner)
        if isinstance(each, BaseResults | MixedLMResults)
    }
    known = Register()
    spellings = common_names([fit.spec for fit in fits.values()], known)
    pairs: Pairs = {}
    columns = {
        k: _mixed_model(results[k], fit, names, pairs)
        for (k, fit), names in zip(fits.items(), spellings, strict=True)
    }
    for k, each in enumerate(results):
        if isinstance(inner[k], RegressionResults | RLMResults):
            columns[k] = _regression(each, known)
        elif type(each).__module__.startswith("linearmodels.") and _is_one_equation(each):
            columns[k] = _linearmodels(each, known)
        elif k not in columns:
            raise TypeError(
                f"Argument {k + 1} of compare must be the results of RobustMixedLM, MixedLM, OLS, "
                f"RLM or a panel or IV model of linearmodels, not {type(each).__name__}."
            )
    return [columns[k] for k in range(len(results))]


def components_frame(components: Iterable[dict[str, float]], labels: Any) -> pd.DataFrame:
    """Join the fits' components: the random effects', sigma, and then the residual models'."""
    frame = pd.DataFrame(list(components), labels).T
    order = sorted(frame.index, key=lambda name: (name.endswith("| Residual)"), name == SIGMA))
    return frame.loc[order]


def distinct(names: Iterable[str]) -> list[str]:
    """Number the repeats of a name."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result


def _mixed_model(results: Any, fit: Fit, names: CommonNames, pairs: Pairs) -> Column:
    spec, method, ours = fit.spec, fit.method, hasattr(results, "_fit")
    # MixedLM keeps aliased columns, so then none of its coefficients match ours.
    aliased = not ours and spec.dropped_columns
    with np.errstate(invalid="ignore"):
        errors = np.array(results.bse_fe)
    groups = {own.group: name for own, (name, _) in zip(spec.terms, names.terms, strict=True)}
    sandwich = results._covariance.choice if ours else None
    components, printed = _components(fit, names, pairs)
    return Column(
        label=method.name if ours else "MixedLM",
        kind="MixedLM" if not ours else "Classical" if method.classical else "Robust",
        names=list(results.model.exog_names) if aliased else distinct(names.fixed),
        params=np.array(results.fe_params),
        bse=errors,
        df=np.array(results.df_satterthwaite()) if ours and results.use_t else np.inf,
        df_label=results._covariance.df_label if ours and results.use_t else "",
        components=components,
        printed=printed,
        response=spec.endog_name,
        nobs=spec.nobs,
        method=method.name + " with design weights" * (method.design_weights is not None),
        covariance=covariance_label(sandwich),
        ngroups={groups.get(name, name): n for name, n in spec.ngroups.items() if n > 1},
        llf=fit.estimates.llf,
        fit=fit,
        sandwich=sandwich,
        setting="" if method.classical else setting_label(fit),
        norms={} if method.classical else _norms(fit, names),
    )


def _components(fit: Fit, names: CommonNames, pairs: Pairs) -> list[dict[str, float]]:
    """Return standard deviations and correlations: all, and one for each parameter.

    `pairs` keeps the first names of the correlations.
    """
    labels, groups = [], list[str]()
    for group, columns in names.terms:
        labels += [component_name(group, column) for column in columns]
        labels += [
            pairs.setdefault((group, frozenset(two)), component_name(group, *two))
            for two in combinations(columns, 2)
        ]
        groups += [group] * (len(labels) - len(groups))
    labels.append(SIGMA)
    values = component_values(fit.estimates.sigma, fit.estimates.factors)[1]
    (places, rows), usual = parameter_rows(fit), component_labels(fit.spec)
    short = [
        labels[j] if (usual.loc[j] == row).all() else component_name(groups[j], *row.iloc[1:])
        for j, row in rows.iterrows()
    ]
    residual = dict(zip(residual_names(fit.spec), residual_values(fit.residual), strict=True))
    return [
        dict(zip(distinct(own), numbers, strict=True)) | residual
        for own, numbers in ((labels, values), (short, values[places]))
    ]


def _norms(fit: Fit, names: CommonNames) -> dict[str, str]:
    norms = fit.method.norms
    rows = {"rho_e": [norms.e.label], "rho_sigma_e": [norms.sigma_e.label]}
    for (group, _), effects, variances in zip(names.terms, norms.b, norms.sigma_b, strict=True):
        rows.setdefault(f"rho_b ({group})", []).append(effects.label)
        rows.setdefault(f"rho_sigma_b ({group})", []).append(variances.label)
    return {row: "; ".join(dict.fromkeys(labels)) for row, labels in rows.items()}


def _regression(results: Any, known: Register) -> Column:
    model, kind = results.model, type(results.model).__name__
    robust = isinstance(getattr(results, "_results", results), RLMResults)
    covariance = results.fit_options["cov"] if robust else results.cov_type
    df = getattr(results, "df_resid_inference", results.df_resid)
    names, from_arrays = list(map(str, model.data.xnames)), not hasattr(model, "formula")
    components = {SIGMA: results.scale if robust else np.sqrt(results.scale)}
    method = type(model.M).__name__ if robust else kind
    if is_quantile := isinstance(model, QuantReg):  # whose scale is the constant 1
        components, method = {}, f"{kind} (q={results.q:g})"
    return Column(
        label=kind,
        kind=kind,
        names=distinct(known.columns(names, model.exog, from_arrays)),
        params=np.array(results.params),
        bse=np.array(results.bse),
        df=float(df) if results.use_t else np.inf,
        components=components,
        response=str(model.endog_names),
        nobs=int(results.nobs),
        method=method,
        covariance=MODEL_BASED if covariance == "nonrobust" else covariance,
        llf=None if robust or is_quantile else results.llf,
    )


def _is_one_equation(results: Any) -> bool:
    return hasattr(results, "std_errors") and hasattr(results, "s2")


def _linearmodels(results: Any, known: Register) -> Column:
    kind, dependent = type(results.model).__name__, results.model.dependent
    panel = hasattr(results, "entity_info")
    factors = {
        key: known.group(str(dependent.index.names[j] or key.lower()), dependent.index.codes[j])
        for j, key in enumerate(("Entity", "Time") if panel else ())
    }
    absorbed = [factors.get(name, name) for name in getattr(results, "included_effects", ())]
    if kind == "AbsorbingLS":
        absorbed = _absorbed(results.model, known)
    components = {SIGMA: np.sqrt(results.s2)}
    if kind == "RandomEffects":
        between, within = np.sqrt(results.variance_decomposition[["Effects", "Residual"]])
        components = {component_name(factors["Entity"], "Intercept"): between, SIGMA: within}
    covariance = getattr(results, "_cov_type", "").lower()  # it has no public name for panels
    margins = np.ptp(results.conf_int(level=0.95).to_numpy(), axis=1) / 2
    is_normal = np.allclose(margins, stats.norm.isf(0.025) * results.std_errors, 1e-9, 0)
    return Column(
        label=kind,
        kind=kind,
        names=distinct(known.columns(list(map(str, results.params.index)), None, False)),
        params=np.array(results.params),
        bse=np.array(results.std_errors),
        df=np.inf if is_normal else float(results.df_resid),
        components=components,
        response=str((dependent.vars if panel else dependent.cols)[0]),
        nobs=int(results.nobs),
        method=kind,
        covariance={"unadjusted": MODEL_BASED, "clustered": "cluster"}.get(covariance, covariance),
        ngroups={factors["Entity"]: int(results.entity_info["total"])} if panel else {},
        absorbed=absorbed,
    )


def _absorbed(model: Any, known: Register) -> list[str]:
    """Name what AbsorbingLS absorbs, for which it has no public attribute."""
    frame = getattr(model, "_absorb", "unknown")
    names = [] if frame is None else ["absorbed"]
    if isinstance(frame, pd.DataFrame):
        names = [known.group(str(name), column.to_numpy()) for name, column in frame.items()]
    return names + ["interactions"] * bool(getattr(model, "_interaction_list", ()))
