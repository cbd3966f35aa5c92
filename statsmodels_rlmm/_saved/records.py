"""The package's own classes as a name and fields. Those names are the saved format."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from .._design import Design, Part, Residual, Term
from .._design.correlation import AutoRegressive, CompoundSymmetry, Pairwise, Toeplitz
from .._design.series import Series
from .._estimator.estimates import Estimates
from .._estimator.method import Method
from .._estimator.rejection.absent import Rejection
from .._estimator.starts.ransac import Ransac, RansacRecord
from .._fit.covariance import Covariance, Sandwich
from .._fit.error_check import ClusteredErrors
from .._fit.record import Fit
from .._inference.bell_mccaffrey import ClusterForms
from .._inference.deletion_measures import ClusterDeletion, RowDeletion
from .._inference.kenward_roger import KenwardRoger
from .._inference.satterthwaite import ModelDf, Satterthwaite
from .._inference.solution import DF_RECORDS
from .._model.model import RobustMixedLM
from .._problem import Problem
from .._resampling.intervals import Jackknife
from .._resampling.outcomes import Outcomes
from .._resampling.refits import Refitter
from .._results.comparison.compared_fits import Column
from .._results.comparison.comparison import Comparison
from .._results.derivatives import MixedLMDerivatives
from .._results.diagnostics.influence import RobustMixedLMInfluence
from .._results.diagnostics.ransac_diagnostics import RansacDiagnostics
from .._results.hypothesis_tests.anova_table import AnovaTable
from .._results.hypothesis_tests.panels import HausmanTest
from .._results.means.log_response import LogResponse
from .._results.means.marginal_estimates import MarginalEstimates
from .._results.prediction.effects_cov import EffectsCovariances
from .._results.prediction.prediction import PredictionResults
from .._results.render import Summary
from .._results.results import OUTLAST_DATA, RobustMixedLMResults, RobustMixedLMResultsWrapper
from .._results.simulation.bootstrap_results import BootstrapResults, Plan
from .._spec.data.rows import Rows
from .._spec.formula.expression import Expression
from .._spec.formula.namespace import Reference
from .._spec.model_data import DATA_CLASSES, ArrayData, model_data
from .._spec.residual.clock import Clock
from .._spec.residual.names import ResidualLabels, SeriesLabels
from .._spec.specification import Specification
from .._spec.terms.basis import Basis, Coding
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.coded_components import CodedComponent, Piece
from .._spec.terms.effect_labels import EffectLabels
from .._spec.terms.fixed import Fixed
from .._spec.terms.groupings import Grouping
from .._spec.terms.matrix_components import MatrixComponent
from .._utils.sparse_matrix import SparseMatrix
from ..norms import GGW, LQQ, Optimal, SmoothHuber, Squared
from ..norms._adapter import Foreign
from ..norms._redescending import MScale
from ..norms._settings import NormSet
from .plain_values import Dispensable

Fields = dict[str, Any]

# Saved by their fields or attributes, without cached properties.
_PUBLIC_RECORDS = (
    *(BootstrapResults, Comparison, EffectsCovariances, MarginalEstimates, Ransac),
    *(HausmanTest, RansacDiagnostics, RobustMixedLMInfluence, Summary),
    *(GGW, LQQ, MScale, Optimal, SmoothHuber, Squared),
)
_INNER_RECORDS = (
    LogResponse,
    *(Basis, BlockLabels, CodedComponent, Coding, EffectLabels, Fixed, Grouping),
    *(MatrixComponent, Part, Piece, Reference, Rows, Term),
    *(AutoRegressive, CompoundSymmetry, Pairwise, Residual, Series, Toeplitz),
    *(Clock, ResidualLabels, SeriesLabels),
    *(Estimates, Fit, Method, RansacRecord, Rejection, Sandwich, Satterthwaite),
    ClusteredErrors,
    *(ClusterForms, Column, Jackknife, KenwardRoger, ModelDf, Outcomes, Plan, Refitter),
)
# Cached properties that are saved if they are known: they are slow, or outlast the data.
CACHES: dict[str, tuple[str, ...]] = {
    "BootstrapResults": ("_acceleration",),
    "Fit": (*DF_RECORDS, "clustered_errors"),
    "PredictionResults": ("df_obs",),
    "Fixed": ("names",),  # which the user may have changed
    "RobustMixedLMResults": ("_coefficient_df", *OUTLAST_DATA),
}


def _fields(record: Any) -> Fields:
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    kind = type(record)
    return {
        name: value
        for name, value in vars(record).items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }


def _builder(kind: Any) -> Callable[..., Any]:
    def restore(**attributes: Any) -> Any:
        record = kind.__new__(kind)
        vars(record).update(attributes)
        return record

    return kind if hasattr(kind, "__dataclass_fields__") else restore


def _write_expression(expression: Expression) -> Fields:
    def guarded(name: str, value: Any) -> Dispensable:
        warning = (
            f"{name!r} in {expression.code!r} cannot be pickled and will be lost, so the saved "
            "model cannot predict new data. Compute that column before fitting."
        )
        return Dispensable(value, Reference(), warning)

    fields = _fields(expression)
    for field in ("captured", "learnt"):
        fields[field] = {name: guarded(name, value) for name, value in fields[field].items()}
    return fields


def _read_design(weights: Any = None, **fields: Any) -> Design:
    """Formats 1 and 2 had prior weights in place of the residual structure."""
    return Design(**{"residual": Residual(weights), **fields})


def _write_covariance(covariance: Covariance) -> Fields:
    """Leave out the copy of the kept rows, which loading makes again."""
    fields, fit = _fields(covariance), covariance.fit
    sandwich = fields.pop("choice")
    return fields | {"fit": fit.whole, "sandwich": sandwich} if fit.spec.has_data else fields


def _read_covariance(fit: Fit, forms: ClusterForms | None = None, **fields: Any) -> Covariance:
    covariance = Covariance(fit.without_rejected(), **fields)
    covariance.forms = forms
    return covariance


def _write_model(model: RobustMixedLM) -> Fields:
    subclass = None if type(model) is RobustMixedLM else type(model)
    return {"data": model.data, "subclass": subclass}


def _read_model(data: Any, subclass: Any = None) -> RobustMixedLM:
    model = (subclass or RobustMixedLM)._from_spec(data.spec)
    model.data.ynames = data.ynames
    return model


def _read_data(spec: Specification, response: str) -> Any:
    data = model_data(spec)
    data.ynames = response
    return data


def _read_table(frame: pd.DataFrame, **metadata: Any) -> AnovaTable:
    table = AnovaTable(frame)
    for name, value in metadata.items():
        setattr(table, name, value)
    return table


def _write_prediction(prediction: PredictionResults) -> Fields:
    return {
        "predicted_mean": prediction.predicted_mean,
        "var_pred_mean": prediction.var_pred_mean,
        "var_resid": prediction.var_resid,
        "df": prediction.df,
        "dist": prediction.dist.name,
        "row_labels": prediction.row_labels,
    }


# By class: what gives its fields, and what builds it from them.
_RECORDS: dict[type, tuple[Callable[[Any], Fields], Callable[..., Any]]] = {
    **{kind: (_fields, _builder(kind)) for kind in (*_PUBLIC_RECORDS, *_INNER_RECORDS)},
    RobustMixedLMResults: (
        lambda x: {"model": x.model, "covariance": x._covariance, "use_t": x.use_t},
        RobustMixedLMResults,
    ),
    RobustMixedLMResultsWrapper: (lambda x: {"results": x._results}, RobustMixedLMResultsWrapper),
    RobustMixedLM: (_write_model, _read_model),
    ArrayData: (lambda x: {"spec": x.spec, "response": x.ynames}, _read_data),
    Specification: (lambda x: _fields(x) | {"table": None}, Specification),
    Covariance: (_write_covariance, _read_covariance),
    Design: (_fields, _read_design),
    Expression: (_write_expression, Expression),
    NormSet: (NormSet.state, lambda **state: NormSet.from_state(state)),
    SparseMatrix: (lambda x: {"stored": x.stored}, SparseMatrix),  # a design's has no mixing
    Foreign: (lambda x: {"norm": x.norm, "stretch": x.stretch}, Foreign),
    AnovaTable: (
        lambda x: {"frame": pd.DataFrame(x), **{k: getattr(x, k, None) for k in x._metadata}},
        _read_table,
    ),
    PredictionResults: (_write_prediction, PredictionResults),
    # These hold factorizations, which are computed again.
    Problem: (lambda x: {"design": x.design, "solver": x.layout.solver}, Problem),
    RowDeletion: (lambda x: {"fit": x.fit}, RowDeletion),
    ClusterDeletion: (lambda x: {"rows": x._rows, "codes": x._codes}, ClusterDeletion),
    MixedLMDerivatives: (
        lambda x: {"fit": x._fit, "deviations": x._deviations},
        MixedLMDerivatives,
    ),
}
_BASES = (ArrayData, RobustMixedLM, RobustMixedLMResults)  # which stand for their subclasses
CLASSES = {kind.__name__: kind for kind in _RECORDS}
# What users get, apart from models and results. Those have `__reduce__`, for their subclasses.
PUBLIC = (
    *_PUBLIC_RECORDS,
    *DATA_CLASSES,
    *(AnovaTable, Foreign, MixedLMDerivatives, PredictionResults),
)


def take_apart(value: Any) -> tuple[str, Fields] | None:
    """Return the name and the fields of one of the package's objects, or None for any other."""
    kind = next((base for base in _BASES if issubclass(type(value), base)), type(value))
    if kind not in _RECORDS:
        return None
    name, known = kind.__name__, vars(value)
    return name, _RECORDS[kind][0](value) | {
        k: known[k] for k in CACHES.get(name, ()) if k in known
    }


def build(name: str, fields: Fields) -> Any:
    cached = {k: fields.pop(k) for k in CACHES.get(name, ()) if k in fields}
    record = _RECORDS[CLASSES[name]][1](**fields)
    vars(record).update(cached)
    return record
