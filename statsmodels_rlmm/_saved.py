"""The saved format of results: a versioned state of builtin types and NumPy arrays.

Pickles name `load_results` in this module, so neither may move. The field names of the records
below are the format: changing one needs a new `VERSION`, and a translation in `load_results`.
"""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from ._estimator.estimates import Estimates
from ._estimator.method import Method
from ._estimator.starts.ransac import Ransac, RansacRecord
from ._fit.covariance import Covariance, Sandwich
from ._fit.record import Fit
from ._inference.satterthwaite import Satterthwaite
from ._spec.specification import Specification
from .norms._settings import NormSet

if TYPE_CHECKING:
    from ._results.results import RobustMixedLMResults

VERSION = 1


def dump_results(results: RobustMixedLMResults) -> dict[str, Any]:
    fit, known = results._fit, vars(results)
    return {
        "version": VERSION,
        "specification": fit.spec.state(),
        "method": {**_fields(fit.method), "norms": fit.method.norms.state()},
        "estimates": _fields(fit.estimates),
        "ransac": _fields(fit.ransac),
        "start": _fields(fit.start) if isinstance(fit.start, Ransac) else fit.start,
        "sandwich": _fields(results._covariance.sandwich),
        "covariance": results._covariance.matrix,
        "use_t": results.use_t,
        # What cannot be computed again once the data is removed.
        "satterthwaite": _fields(vars(fit).get("satterthwaite")),
        "coefficient_df": known.get("_coefficient_df"),
        "weight_rows": known.get("_weight_rows"),
        "variance_shares": known.get("_variance_shares"),
    }


def load_results(state: dict[str, Any], wrapped: bool) -> Any:
    from ._model.model import RobustMixedLM
    from ._results.results import wrap_results

    if state["version"] > VERSION:
        raise ValueError(
            "These results were saved by a later release of statsmodels-rlmm; upgrade."
        )
    spec = Specification.from_state(state["specification"])
    method = Method(**{**state["method"], "norms": NormSet.from_state(state["method"]["norms"])})
    ransac = RansacRecord(**state["ransac"]) if state["ransac"] else None
    start = Ransac(**state["start"]) if isinstance(state["start"], dict) else state["start"]
    fit = Fit(spec, method, Estimates(**state["estimates"]), ransac, start)
    if state["satterthwaite"]:
        fit.keep(satterthwaite=Satterthwaite(**state["satterthwaite"]))
    sandwich = Sandwich(**state["sandwich"]) if state["sandwich"] else None
    covariance = Covariance(fit, sandwich, state["covariance"])
    results = wrap_results(RobustMixedLM._from_spec(spec), covariance, state["use_t"])
    for name in ("coefficient_df", "weight_rows", "variance_shares"):
        if state.get(name) is not None:
            setattr(results._results, f"_{name}", state[name])
    return results if wrapped else results._results


def _fields(record: Any) -> dict[str, Any]:
    return {f.name: getattr(record, f.name) for f in fields(record)} if record else {}
