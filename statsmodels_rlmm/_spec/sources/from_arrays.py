"""Specify a model by arrays, as MixedLM's constructor does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design import Array, Design, Residual, Term
from ..data.arrow import is_polars
from ..data.labels import encode
from ..data.rows import Rows, choose_rows, describe
from ..data.table import Table, in_order, is_table
from ..data.values import (
    as_column,
    missing_rows,
    numbers,
    plain,
    require_finite,
    response,
)
from ..specification import Specification
from ..terms.basis import Basis
from ..terms.block_terms import block_terms, check_width
from ..terms.effect_labels import EffectLabels, TermLabels
from ..terms.fixed import Fixed, check_size
from ..terms.groupings import Grouping
from ..terms.identification import check_identified
from ..terms.matrix_components import from_matrices, rows_by_group

# A variance component: its name, and for each group the column names and the matrix.
Component = tuple[str, list[Any], list[Any]]


def from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any = None,
    exog_vc: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "none",
    group_name: str = "Group",
) -> Specification:
    labelled = [x for x in (endog, exog) if isinstance(x, (pd.Series, pd.DataFrame))]
    is_pandas = bool(labelled) or is_polars(endog) or is_polars(exog)
    if exog is None or groups is None:
        raise ValueError("The model needs both exog and groups.")
    if len(labelled) == 2 and len(endog) == len(exog) and not endog.index.equals(exog.index):
        raise ValueError("The indices of endog and exog are not aligned.")
    given = {"endog": endog, "groups": groups, "weights": weights, "offset": offset}
    for what, values in given.items():
        if isinstance(values, str):
            raise ValueError(f"{what} names a column, which only from_formula can look up.")
    inputs = {what: as_column(v, what) for what, v in given.items() if v is not None}
    matrices = {"exog": exog, "exog_re": exog_re}
    inputs |= {what: _as_matrix(v, what) for what, v in matrices.items() if v is not None}
    index = labelled[0].index if labelled else pd.RangeIndex(len(inputs["endog"]))
    for what, original in (given | matrices).items():
        if original is not None:
            by_label = bool(labelled) and isinstance(original, (pd.Series, pd.DataFrame))
            inputs[what] = in_order(inputs[what], index, by_label, what)

    components = _read_components(exog_vc, inputs["groups"])
    checked = {what: values for what, values in inputs.items() if what != "weights"}
    checked |= {c[0]: _component_gaps(c, inputs["groups"]) for c in components}
    rows = choose_rows(Rows(index, bool(labelled)), checked, inputs.get("weights"), missing)
    n = len(rows)

    endog_name = "y" if inputs["endog"].name is None else str(inputs["endog"].name)
    response_values = response(rows.take(inputs["endog"]), endog_name)
    check_size(n, inputs["exog"].shape[1])
    matrix, names = _kept_matrix(inputs["exog"], "exog", rows)
    fixed, matrix = Fixed.reduce(matrix, names, None)
    grouping = Grouping.from_column(group_name, rows.take(inputs["groups"]), None)

    blocks, re_names = [], []
    if exog_re is not None and inputs["exog_re"].shape[1]:
        check_width("exog_re", inputs["exog_re"].shape[1])
        effects, names = _kept_matrix(inputs["exog_re"], "exog_re", rows)
        blocks = block_terms("exog_re", grouping, effects, names, None)
        re_names = list(blocks[0][1].effects)
    elif not components:
        intercept, ones = Basis.learn(((),), {}, n)
        blocks = block_terms("groups", grouping, ones, intercept.names, intercept)
        re_names = ["Group Var"]
    check_identified(blocks)
    built: list[tuple[Term, TermLabels]] = list(blocks)
    built += [from_matrices(*_kept(c, inputs["groups"], rows), grouping) for c in components]
    per_row = {
        what: rows.finite(inputs[what], describe(what, inputs[what])).copy()
        for what in ("weights", "offset")
        if what in inputs
    }
    terms, residual = tuple(term for term, _ in built), Residual(per_row.get("weights"))
    design = Design(response_values, matrix, terms, residual, per_row.get("offset"))
    labels = EffectLabels.of(built, grouping, re_names)
    return Specification(design, endog_name, fixed, labels, rows, n, is_pandas)


def _as_matrix(values: Any, what: str) -> Any:
    if is_table(values):
        return Table(values).frame(None)
    if isinstance(values, pd.Series) and values.name is not None:
        return values.to_frame()
    if sparse.issparse(values):
        values = values.toarray()
    matrix = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{what} must have one or two dimensions, but has shape {matrix.shape}.")
    return numbers(matrix[:, None] if matrix.ndim == 1 else matrix, what)


def _kept_matrix(values: Any, what: str, rows: Rows) -> tuple[Array, list[str]]:
    """Return the kept rows of `exog` or `exog_re`, with statsmodels' column names."""
    matrix = numbers(rows.take(values), what)
    if isinstance(values, np.ndarray) and np.may_share_memory(matrix, values):
        matrix = matrix.copy(order="K")
    names = [f"{'x' if what == 'exog' else 'x_re'}{j + 1}" for j in range(matrix.shape[1])]
    if isinstance(values, pd.DataFrame):
        names = [str(name) for name in values.columns]
        if len(set(names)) < len(names):
            names = [f"{a}.{j}" if a in names[:j] else a for j, a in enumerate(names)]
    elif what == "exog":
        constant = np.flatnonzero(matrix.min(axis=0) == matrix.max(axis=0))
        if len(constant):
            names.insert(constant[0], "const")
            names.pop()
    if not np.isfinite(matrix).all():
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(column, f"Column {name!r} of {what}")
    return matrix, names


def _members(groups: pd.Series) -> tuple[list[Array], pd.Index]:
    """List the rows of each group, in the sorted order that a `VCSpec` follows."""
    known = np.flatnonzero(~missing_rows(groups))
    codes, levels = encode(plain(groups.iloc[known]))
    return [known[rows] for rows in rows_by_group(codes, len(levels))], levels


def _read_components(exog_vc: Any, groups: pd.Series) -> list[Component]:
    if exog_vc is None:
        return []
    members, levels = _members(groups)
    if isinstance(exog_vc, Mapping):
        components = []
        for name in sorted(exog_vc):
            mats = [exog_vc[name][level] for level in levels if level in exog_vc[name]]
            names = [list(getattr(m, "columns", map(str, range(np.shape(m)[-1])))) for m in mats]
            components.append((name, names, mats))
    elif all(hasattr(exog_vc, attribute) for attribute in ("names", "colnames", "mats")):
        components = list(zip(exog_vc.names, exog_vc.colnames, exog_vc.mats, strict=True))
    else:
        raise TypeError(f"exog_vc must be a VCSpec, not {type(exog_vc).__name__}.")
    result = []
    for name, names, mats in components:
        mats = [sparse.csr_array(m) if sparse.issparse(m) else _as_array(m, name) for m in mats]
        if [m.shape[0] for m in mats] != [len(rows) for rows in members] or len(names) != len(mats):
            raise ValueError(
                f"The variance component {name!r} needs column names and a matrix for each of the "
                f"{len(levels)} groups, in sorted order and with as many rows as the group."
            )
        result.append((str(name), list(names), mats))
    if len({name for name, _, _ in result}) < len(result):
        raise ValueError("The variance components need distinct names.")
    return result


def _as_array(matrix: Any, name: str) -> Array:
    return np.asarray(_as_matrix(np.asarray(matrix), f"The variance component {name!r}"))


def _component_gaps(component: Component, groups: pd.Series) -> Array:
    """Give NaN for the rows in which a component has a missing value, and else 0."""
    gaps = np.zeros(len(groups))
    for rows, matrix in zip(_members(groups)[0], component[2], strict=True):
        gaps[rows] = abs(matrix) @ np.ones(matrix.shape[1])
    return gaps


def _kept(component: Component, groups: pd.Series, rows: Rows) -> Component:
    if rows.positions is None:
        return component
    name, names, matrices = component
    is_kept = np.zeros(len(groups), bool)
    is_kept[rows.positions] = True
    chosen = [np.flatnonzero(is_kept[members]) for members in _members(groups)[0]]
    left = [g for g, own in enumerate(chosen) if len(own)]
    return name, [names[g] for g in left], [matrices[g][chosen[g]] for g in left]
