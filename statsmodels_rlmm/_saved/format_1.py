"""Read what release 0.1.0 saved.

It saved results and models as plain data. Other objects were pickled with all that they held,
under the names of the release's private modules. Those names are served here. What loads under
them is only a bag of old attributes, from which the public object is built again.
"""

from __future__ import annotations

import dataclasses
import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from .._covariance.shapes import lower_factor
from .._estimator.estimates import Estimates
from .._estimator.method import Method
from .._fit.record import Fit
from .._model.model import RobustMixedLM, rlmm
from .._results.comparison.comparison import Comparison, compare
from .._results.derivatives import MixedLMDerivatives, mixedlm_derivatives
from .._results.diagnostics.influence import RobustMixedLMInfluence
from .._results.hypothesis_tests.anova import anova
from .._results.means.marginal_estimates import MarginalEstimates
from .._results.prediction.effects_cov import EffectsCovariances
from .._results.simulation.bootstrap import bootstrap, simulate
from .._results.simulation.bootstrap_results import BootstrapResults
from .._spec.data.rows import MissingValuesError
from .._spec.formula.errors import FormulaError
from .._spec.model_data import model_data
from .._spec.specification import Specification
from ..norms import plot_norms
from ..norms._settings import NormSet, least_squares
from . import records
from .object_graph import Reader
from .records import Fields

_PACKAGE = __name__.partition(".")[0]
# Every name that the release's pickles can hold, by module.
_OLD_NAMES = {
    "_anova.anova": "anova",
    "_anova.table": "AnovaTable",
    "_common_names": "CommonNames",
    "_compare": "Comparison _Column compare",
    "_derivatives.derivatives": "MixedLMDerivatives mixedlm_derivatives",
    "_derivatives.likelihood": "Likelihood",
    "_derivatives.marginal": "Direction Marginal",
    "_derivatives.parameters": "TermParameters",
    "_design": "Design Part Term",
    "_estimator.block_ratios": "BlockCalibrator BlockMoments",
    "_estimator.block_tau": "BlockTau",
    "_estimator.charts": "PatternedChart TriangularChart",
    "_estimator.equations": "TermEquation",
    "_estimator.estimates": "Estimates WorkingState",
    "_estimator.linearisation": "Calibration Linearised Lineariser",
    "_estimator.method": "Method",
    "_estimator.problem": "Problem Regression Response WorkingTerm",
    "_estimator.ransac": "Ransac RansacRecord",
    "_estimator.scalar_tau": "ScalarTau",
    "_estimator.shapes": "Patterned Unstructured",
    "_fit": "Fit",
    "_inference.bell_mccaffrey": "Adjustment _Batch _Marginal",
    "_inference.covariance": "Covariance Sandwich",
    "_inference.curvature": "Curvature",
    "_inference.effects_cov": "EffectsCovariances",
    "_inference.effects_jacobian": "EffectsJacobian",
    "_inference.influence": "ClusterDeletion RowDeletion",
    "_inference.inverse_forms": "InverseForms Reduced",
    "_inference.jacobian": "Jacobian",
    "_inference.satterthwaite": "Satterthwaite",
    "_model": "RobustMixedLM rlmm",
    "_plots": "",
    "_plots.norms": "plot_norms",
    "_resampling.bootstrap": "bootstrap simulate",
    "_resampling.intervals": "Jackknife",
    "_resampling.outcomes": "Outcomes",
    "_resampling.refits": "Refitter",
    "_resampling.results": "BootstrapResults Plan",
    "_results.influence": "RobustMixedLMInfluence",
    "_results.marginal_estimates": "MarginalEstimates",
    "_results.prediction": "PredictionResults",
    "_results.ransac": "RansacDiagnostics",
    "_results.render": "Summary",
    "_solver.blocks": "Segments",
    "_solver.core": "DenseCore",
    "_solver.factorization": "Eliminated Factorization",
    "_solver.gram": "Gram",
    "_solver.inverse": "SelectedInverse",
    "_solver.layout": "Ancestor Layout Stage",
    "_solver.links": "Links",
    "_spec.basis": "Basis Coding",
    "_spec.blocks": "BlockLabels",
    "_spec.components": "CodedComponent Piece",
    "_spec.errors": "FormulaError MissingValuesError",
    "_spec.expression": "Expression",
    "_spec.factors": "Factor",
    "_spec.fixed": "Fixed",
    "_spec.layout": "Layout",
    "_spec.matrices": "MatrixComponent",
    "_spec.model_data": "_restore",
    "_spec.references": "Reference",
    "_spec.rows": "Rows",
    "_spec.specification": "Specification",
    "_spec.table": "Table",
    "norms._foreign": "Foreign",
    "norms._settings": "NormSet",
}
_RENAMED = {
    "Factor": "Grouping",
    "Layout": "EffectLabels",
    "factor": "grouping",
    "layout": "labels",
}
_COMPLEX_STEP = 1e-30  # the release's
_old_classes: dict[type, str] = {}


class _Old:
    """Stands for a private class that is gone from its module."""

    @property
    def split(self) -> _Old:
        """`random_effects_cov` held this method of its lineariser; it now gets the owner."""
        return self


def serve_old_names() -> None:
    """Make each old name importable. One that is still in its place stays as it is."""
    functions = anova, bootstrap, compare, mixedlm_derivatives, plot_norms, rlmm, simulate
    classes = *records.PUBLIC, RobustMixedLM, FormulaError, MissingValuesError
    current: dict[str, Any] = {each.__name__: each for each in (*functions, *classes)}
    current["_restore"] = lambda state: model_data(_specification(state))
    for path, names in _OLD_NAMES.items():
        try:
            module = importlib.import_module(path := f"{_PACKAGE}.{path}")
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        for name in names.split():
            found = vars(module).setdefault(name, current.get(name) or type(name, (_Old,), {}))
            if name not in current:
                _old_classes[found] = name
    for kind, migrate in _MIGRATIONS.items():
        kind.__setstate__ = migrate


def results(state: Fields) -> Any:
    """Build results from their plain data."""
    spec, start = _specification(state["specification"]), state["start"]

    def part(name: str, key: str) -> Any:
        return _build(name, state[key]) if state[key] else None

    fit = {
        "spec": spec,
        "method": Method(
            **state["method"] | {"norms": NormSet.from_state(state["method"]["norms"])}
        ),
        "estimates": part("Estimates", "estimates"),
        "ransac": part("RansacRecord", "ransac"),
        "start": part("Ransac", "start") if isinstance(start, dict) else start,
    }
    if state["satterthwaite"]:
        fit["satterthwaite"] = part("Satterthwaite", "satterthwaite")
    covariance = {"fit": _build("Fit", fit), "sandwich": part("Sandwich", "sandwich")}
    fields = {
        "model": RobustMixedLM._from_spec(spec),
        "covariance": _build("Covariance", covariance | {"matrix": state["covariance"]}),
        "use_t": state["use_t"],
    }
    known = ("coefficient_df", "weight_rows", "variance_shares")
    fields |= {f"_{name}": state[name] for name in known if state.get(name) is not None}
    return _build("RobustMixedLMResults", fields)


def _build(name: str, fields: Fields) -> Any:
    """Build a record from its old name, as a class or in snake case, and its old fields."""
    name = "".join(word[0].upper() + word[1:] for word in name.split("_"))
    if name == "Layout":
        fields["groupings"] = fields.pop("factors")
    return records.build(
        _RENAMED.get(name, name), {_RENAMED.get(k, k): v for k, v in fields.items()}
    )


def _specification(state: Fields) -> Specification:
    return _build("Specification", Reader(_build).read(state["content"]))


class _Rebuilder:
    """Turns old objects into today's, without their caches."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}

    def __call__(self, old: Any) -> Any:
        if type(old) in (list, tuple):
            return type(old)(map(self, old))
        if type(old) is dict:
            return {key: self(item) for key, item in old.items()}
        if type(old) not in _old_classes:
            return old
        if id(old) not in self._done:
            self._done[id(old)] = self._record(_old_classes[type(old)], vars(old))
        return self._done[id(old)]

    def _record(self, name: str, old: Fields) -> Any:
        if name == "NormSet":
            return NormSet(**old)
        if name == "ClusterDeletion":
            return _build(name, {"rows": self(old["_rows"]), "codes": old["_codes"]})
        kind: Any = records.CLASSES[_RENAMED.get(name, name)]
        if dataclasses.is_dataclass(kind):
            wanted = {*kind.__dataclass_fields__, *_RENAMED, "factors", "weights"} - {"table"}
        else:  # Covariance, Problem or RowDeletion
            wanted = {"design"} if name == "Problem" else {"fit", "sandwich", "matrix"}
        wanted |= set(records.CACHES.get(name, ()))
        return _build(name, {key: self(value) for key, value in old.items() if key in wanted})


def _migrate_attributes(new: Any, old: Fields) -> None:
    vars(new).update(_Rebuilder()(old))


def _migrate_derivatives(new: Any, old: Fields) -> None:
    """The release kept no estimates here, but only the likelihood at them."""
    spec, likelihood = _Rebuilder()(old["_spec"]), old["_likelihood"]
    terms, marginal = likelihood._problem.terms, likelihood._marginal
    factors = tuple(
        # It had replaced zero variances by 1e-20 times this yardstick.
        term.transform @ lower_factor(axes * np.sqrt(sizes * (sizes > 2e-20 * term.resolution)))
        for term, axes, sizes in zip(terms, marginal.axes, marginal.sizes, strict=True)
    )
    fixed, unused = old["_values"][: len(spec.exog_names)], np.empty((0, 0))
    estimates = Estimates(fixed, unused, likelihood._sigma, factors, (), True, False, 0)
    fit = Fit(spec, Method(old["_method"], least_squares(len(factors))), estimates)
    new.__init__(fit, old["_terms"][0]._deviations)


def _migrate_effects_cov(new: Any, old: Fields) -> None:
    lineariser = old.pop("_split")
    spread = lineariser._nu if lineariser._penalties is None else -1 / _COMPLEX_STEP
    vars(new).update(old, _scale=old["_scale"] * spread / lineariser._lambda**2)
    new._label(old["_groups"], [names for names, _ in old["_groups"].values()])


# Only the release's pickles reach these as ``__setstate__``.
_MIGRATIONS: dict[Any, Any] = {
    BootstrapResults: _migrate_attributes,
    MarginalEstimates: _migrate_attributes,
    RobustMixedLMInfluence: _migrate_attributes,
    MixedLMDerivatives: _migrate_derivatives,
    EffectsCovariances: _migrate_effects_cov,
    Comparison: lambda new, old: new.__init__(
        [column.results for column in old["_columns"]], old["_headings"]
    ),
    RobustMixedLM: lambda new, old: new._attach(_specification(old["specification"])),
}
