"""Check that a `corr_formula` agrees with the random terms and the fixed effects."""

from __future__ import annotations

import numpy as np

from ..._design import Array, Design, Term
from ..._design.correlation import AutoRegressive
from ..._design.series import Series
from ..._solver.ordering import parents
from ..._utils import COMPLEX_STEP
from ..terms.effect_labels import TermLabels
from ..terms.identification import GENERIC_CORRELATION, directions
from .names import SeriesLabels

_TOLERANCE = 1e-9
# Duplication is a matter of form, so it shows in the first rows of a few series.
_FEW_SERIES, _FEW_ROWS = 40, 50


def check_series(design: Design, terms: tuple[TermLabels, ...], labels: SeriesLabels) -> None:
    """Refuse series that cut across a random term, and correlations that another part models."""
    series, grouping = design.residual.series, labels.grouping
    assert series is not None
    alike = []
    for term, own in zip(design.terms, terms, strict=True):
        if any(parents(series.codes, grouping.n_levels, p.codes) is None for p in term.parts):
            name, time = grouping.name, labels.clock.expression.code
            inner = f"{labels.structure}({time} | {name}{':' if name else ''}{own.group})"
            raise ValueError(
                f"The series of {labels.text} cut across the grouping factor {own.group!r}, but "
                "each must lie within one level of every random term. Make that factor a fixed "
                f"effect, C({own.group}), or end a series where its level changes: {inner}."
            )
        if all(part.n_levels == grouping.n_levels for part in term.parts):
            alike.append((term, own))
    if alike and _duplicate(design, series, [term for term, _ in alike]):
        group = alike[0][1].group
        other = "Keep one of the two" if labels.structure == "ar1" else "Or write ar1 in its place"
        raise ValueError(
            f"The random effects of {group!r} duplicate corr_formula={labels.text!r}: both "
            "describe the same covariance, so the data cannot identify them. Leave out those "
            f"random effects (with groups=, pass re_formula='0'). {other}."
        )
    if labels.structure != "ar1" and _spans_series(design.exog, series.codes):
        remedy = f"Leave out C({grouping.name})" if grouping.n_levels > 1 else "Name the series"
        raise ValueError(
            f"The fixed effects give each series of {labels.text} its own mean, so the data cannot "
            f"identify its correlations. {remedy}, or write ar1."
        )


def _spans_series(exog: Array, codes: Array) -> bool:
    if exog.shape[1] <= codes.max():
        return False
    means = np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    gram = exog.T @ exog
    sizes = np.sqrt(np.diag(gram))
    slopes = np.linalg.lstsq(gram / np.outer(sizes, sizes), means @ exog / sizes, rcond=None)[0]
    return bool(np.abs(exog @ (slopes / sizes) - means).max() < np.sqrt(_TOLERANCE))


def _duplicate(design: Design, series: Series, terms: list[Term]) -> bool:
    """Say whether the terms can change the covariance of rows as the residual model can."""
    first, second = _some_pairs(series)
    random = []
    for term in terms:
        values = np.hstack([part.values for part in term.parts])
        left, right = values[first], values[second]
        if term.structure == "unstructured" and term.dim > 1:  # any basis will do
            to_unit = np.linalg.pinv(np.linalg.qr(left, mode="r"))
            left, right = left @ to_unit, right @ to_unit
        random += [np.sum(left @ each * right, axis=1) for each in directions(term, False)]

    correlation, times = series.correlation, (series.times[first], series.times[second])
    point = np.full(correlation.size, np.arctanh(GENERIC_CORRELATION))
    if isinstance(correlation, AutoRegressive):
        power = correlation.least_gap / correlation.typical_gap
        point = np.arctanh(np.tanh(point) ** power)
    between = correlation.between(point, *times)
    steps = point + 1j * COMPLEX_STEP * np.eye(len(point))
    residual = [between, *(correlation.between(step, *times).imag / COMPLEX_STEP for step in steps)]
    if (exog := design.residual.scale_exog) is not None:
        residual += list((exog[first] + exog[second] - 2 * exog.mean(0)).T * between)
    return _rank(random + residual) < _rank(random) + _rank(residual)


def _some_pairs(series: Series) -> tuple[Array, Array]:
    """Return the pairs of rows within the longest series, and within some others."""
    sizes = np.bincount(series.codes)
    others = np.linspace(0, len(sizes) - 1, _FEW_SERIES).astype(np.intp)
    chosen = np.union1d(np.argsort(-sizes, kind="stable")[:_FEW_SERIES], others)
    first, second = np.triu_indices(min(sizes.max(), _FEW_ROWS))
    starts, inside = (np.cumsum(sizes) - sizes)[chosen, None], second < sizes[chosen, None]
    return series.in_time[(starts + first)[inside]], series.in_time[(starts + second)[inside]]


def _rank(vectors: list[Array]) -> int:
    matrix = np.array(vectors)
    matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    return int(np.sum(np.linalg.svd(matrix.T, compute_uv=False) > _TOLERANCE))
