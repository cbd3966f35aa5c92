"""Rows of the fixed effects, averaged over a grid of values of the predictors.

The whole grid is never built. A term's columns depend on its own variables alone, so each term
is averaged over its own small grid.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._spec.data.labels import encode, match
from .._spec.data.table import take
from .._spec.data.values import numbers
from .._spec.new_data.predictors import free_predictors
from .._spec.specification import Specification
from .._spec.terms.basis import Basis
from .._utils.messages import listing, show
from .._utils.options import check_choice
from .cell_weights import CellWeights

MAX_ENTRIES = 20_000_000
_WEIGHTS = ("equal", "proportional")
_STEP = 1e-6  # of a central difference, in standard deviations


class ReferenceGrid:
    """Every level of each factor, and each covariate at its mean, unless `at` says otherwise.

    A covariate with two values counts as a factor.
    """

    def __init__(
        self, spec: Specification, at: Mapping[str, Any] | None, weights: str = "equal"
    ) -> None:
        self._proportional = check_choice("weights", weights, _WEIGHTS) == "proportional"
        self._is_aliased = bool(spec.dropped_columns)
        spec.require_data()
        if spec.fixed.basis is None or spec.variables is None:
            raise ValueError(
                "Marginal means and slopes need a model built from a formula, to know which "
                "columns belong to a predictor. For a model built from arrays, use t_test."
            )
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must be a dict such as {{'x': [1, 2]}}, not {at!r}.")
        self._basis, self._data = free_predictors(spec.fixed.basis, spec.variables)
        self._values = {name: self._default(name) for name in self._data}
        for label, given in (at or {}).items():
            (name,) = self.resolve([label], "at")
            self._values[name] = self._chosen(name, given)

    def resolve(self, labels: Any, what: str) -> list[str]:
        """Return the columns meant by some names, or by expressions such as ``C(dose)``."""
        known = {
            code: expression.variables[0]
            for code, expression in self._basis.expressions.items()
            if len(expression.variables) == 1
            and (expression.is_column or (code in self._basis.levels and code.startswith("C(")))
        }
        predictors = [name for name, column in self._data.items() if column.ndim == 1]
        known |= {name: name for name in predictors}
        labels = labels if isinstance(labels, list | tuple) else [] if labels is None else [labels]
        for label in labels:
            if not isinstance(label, str) or known.get(label) not in predictors:
                raise ValueError(
                    f"{what} must name a column that the fixed effects use "
                    f"({listing(predictors, 30) or 'there is none'}), not {label!r}."
                )
        return [known[label] for label in labels]

    def index(self, names: Sequence[str]) -> pd.Index:
        """Label the combinations of some variables' values; the last varies fastest."""
        if not names:
            return pd.Index(["overall"])
        levels = [pd.Index(self._values[name].tolist(), name=name) for name in names]
        return levels[0] if len(names) == 1 else pd.MultiIndex.from_product(levels)

    def present(self, names: Sequence[str]) -> Array:
        """Mark the combinations in `index` that the design allows."""
        return self.cells.present(names, self._shape(names, 1))

    @cached_property
    def cells(self) -> CellWeights:
        sizes = {name: len(values) for name, values in self._values.items()}
        # Factors that split into separate sets of levels always have aliased columns.
        if not (self._proportional or self._is_aliased):
            return CellWeights({}, {}, sizes, False, False)
        codes, places = {}, {}
        for name, column in self._data.items():
            if column.ndim == 1 and (self._is_factor(name) or column.nunique() == 2):
                codes[name], levels = encode(column)
                places[name] = match(levels, self._values[name])
        known = [name for name in codes if places[name].min() >= 0]
        codes, places = ({name: each[name] for name in known} for each in (codes, places))
        return CellWeights(codes, places, sizes, self._proportional, self._is_aliased)

    def rows(self, names: Sequence[str], slope: str | None = None) -> Array:
        """Return the mean row of the full columns, or of their derivatives, for each of `index`."""
        if len(set(names)) < len(names):
            raise ValueError(f"A predictor is named twice among {listing(names)}.")
        if slope is not None and (
            self._is_factor(slope) or self._data[slope].dtype.kind not in "if"
        ):
            raise ValueError(f"{slope!r} is no numeric covariate, so use marginal_means.")
        shape, columns = self._shape(names, len(self._basis.names)), []
        weights = self.cells.given(names)
        for term, subterms in zip(self._basis.terms, self._basis.subterms, strict=True):
            expressions = {code: self._basis.expressions[code] for code in term}
            basis = replace(
                self._basis, expressions=expressions, terms=(term,), subterms=(subterms,)
            )
            own = dict.fromkeys(name for e in expressions.values() for name in e.variables)
            kept = [name for name in names if name in own]
            averaged = [name for name in own if name not in kept]
            values = self._evaluate(basis, [*kept, *averaged], slope)
            sizes = [size if name in own else 1 for name, size in zip(names, shape, strict=True)]
            values = values.reshape(*sizes, len(values) // math.prod(sizes), values.shape[1])
            means = (weights(averaged)[..., None, :] @ values)[..., 0, :]
            means[np.abs(means) < 1e-13 * np.abs(values).max(axis=-2)] = 0
            columns.append(np.broadcast_to(means, (*shape, means.shape[-1])))
        return np.concatenate(columns, axis=-1).reshape(math.prod(shape), -1)

    def _is_factor(self, name: str) -> bool:
        column = self._data[name]
        return column.dtype.kind in "bOUS" or any(
            self._basis.expressions[code].variables == (name,) and column.nunique() <= len(levels)
            for code, levels in self._basis.levels.items()
        )

    def _default(self, name: str) -> Any:
        column = self._data[name]
        if column.ndim == 2:
            return column.mean().to_frame().T if hasattr(column, "iloc") else column.mean(0)[None]
        if not self._is_factor(name) and column.nunique() > 2:
            return pd.Series([column.mean()], name=name)
        distinct = column.dropna().drop_duplicates()
        order = encode(distinct, declared_order=True)[0]
        for code, levels in self._basis.levels.items():
            if self._basis.expressions[code].variables == (name,):
                places = match(levels, distinct)
                order = places if places.min() >= 0 else order
        return take(distinct, np.argsort(order))

    def _chosen(self, name: str, given: Any) -> pd.Series:
        values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given], name=name)
        if values.empty or values.hasnans or not values.is_unique:
            raise ValueError(f"at[{name!r}] needs distinct values, none missing, not {given!r}.")
        if self._is_factor(name):
            levels = self._values[name]
            places = match(pd.Index(levels.tolist()), values)
            if places.min() < 0:
                raise ValueError(
                    f"at[{name!r}] has the unknown level {show(values[places.argmin()])}. "
                    f"The levels are {listing(levels)}."
                )
            return take(levels, places)
        if self._data[name].dtype.kind in "mM":
            return values.astype(self._data[name].dtype)
        return pd.Series(numbers(values, f"at[{name!r}]"), name=name)

    def _shape(self, names: Sequence[str], width: int) -> list[int]:
        shape = [len(self._values[name]) for name in names]
        if math.prod(shape) * width > MAX_ENTRIES:
            raise ValueError(
                f"The {math.prod(shape):,} combinations of {listing(names)} are too many. "
                "Choose fewer values with at."
            )
        return shape

    def _evaluate(self, basis: Basis, names: Sequence[str], slope: str | None) -> Array:
        """Return a term's columns, or their derivatives, on the grid of its variables."""
        shape = self._shape(names, len(basis.names))
        n = math.prod(shape)
        places = np.indices(shape).reshape(len(shape), n)
        grid = {name: take(self._values[name], at) for name, at in zip(names, places, strict=True)}
        if slope is None:
            return self._matrix(basis, grid, n)
        if slope not in grid:
            return np.zeros((n, len(basis.names)))
        ends = _neighbours(grid[slope].astype(float), self._data[slope])
        low, high = (self._matrix(basis, {**grid, slope: end}, n) for end in ends)
        return (high - low) / (ends[1] - ends[0]).to_numpy()[:, None]

    def _matrix(self, basis: Basis, grid: dict[str, Any], n: int) -> Array:
        matrix = basis.matrix(grid, n)
        if not np.isfinite(matrix).all():
            raise ValueError(
                f"{listing(basis.expressions)} is not finite at the chosen values of "
                f"{listing(grid)}. Choose others with at."
            )
        return matrix


def _neighbours(values: pd.Series, column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return points on both sides of each value that stay in the domain of a spline or a log."""
    least, most = column.min(), column.max()
    step = np.full(len(values), _STEP * (column.std() or 1))
    if least > 0:
        step = np.where(values > 0, np.minimum(step, 1e-4 * values), step)
    step = np.maximum(step, 1e-12 * values.abs())
    inside = values.between(least, most) & (least < most)
    low, high = (
        end.where(~inside, end.clip(least, most)) for end in (values - step, values + step)
    )
    return low, high
