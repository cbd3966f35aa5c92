"""Rows of the fixed effects, averaged over a grid of values of the predictors.

The whole grid is never built. A term's columns depend on its own variables alone, so each term
is averaged over its own small grid.
"""

from __future__ import annotations

import ast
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
from .._spec.formula.code import argument, colons_as_slashes, parse, with_nested_groups
from .._spec.formula.expression import Expression
from .._spec.new_data.predictors import free_predictors, made_factors, with_columns
from .._spec.specification import Specification
from .._spec.terms.basis import Basis, Coding
from .._utils.messages import listing, show, warn
from .._utils.options import check_choice
from .cell_weights import CellWeights

MAX_ENTRIES = 20_000_000
_WEIGHTS = ("equal", "proportional")
_STEP = 1e-6  # of a central difference, in standard deviations


class ReferenceGrid:
    """Every level of each factor, and each covariate at its mean, unless `at` says otherwise.

    A covariate with two values counts as a factor. So does a factor that the formula makes, such
    as ``C(x > 5)``, unless the grid sets its variables. `named` is what the table is to show.
    """

    def __init__(
        self, spec: Specification, named: Sequence[Any], at: Mapping[str, Any] | None, weights: str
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
        at = at or {}
        self._aliases = {_spelling(name): name for name in self._data if "(" in name}
        self._free_made_factors(named, at)
        self._offset, self._offset_name = spec.design.offset, self._offset_column(spec, named, at)
        self._values = {name: self._default(name) for name in self._data}
        self._chosen_names = self.resolve(list(at), "at")
        for name, given in zip(self._chosen_names, at.values(), strict=True):
            self._values[name] = self._chosen(name, given)

    def _free_made_factors(self, named: Sequence[Any], at: Mapping[str, Any]) -> None:
        made, expressions = made_factors(self._basis, self._data), self._basis.expressions
        others = [e for code, e in expressions.items() if code not in made]
        on_grid = [*named, *at, *(name for e in others for name in e.variables)]
        asked = [_spelling(label) for label in (*named, *at)]

        def follows_variables(code: str) -> bool:
            names = expressions[code].variables
            covariates = [name for name in names if not self._has_levels(name)]
            if covariates:
                return any(name in at for name in covariates)
            return any(name in on_grid for name in names)

        free = {c: v for c, v in made.items() if _spelling(c) in asked or not follows_variables(c)}
        self._basis, self._data = with_columns(self._basis, self._data, free)
        sources = [expressions[code].variables for code in free]
        for code, names in zip(free, sources, strict=True):
            self._aliases[_spelling(code)] = code
            if len(names) == 1 == sources.count(names) and names[0] not in at:
                self._aliases[names[0]] = code

    def _offset_column(
        self, spec: Specification, named: Sequence[Any], at: Mapping[str, Any]
    ) -> str | None:
        """Return the predictor that is the offset. Its column becomes one by being named."""
        offset, name = spec.design.offset, spec.offset_name
        if offset is None:
            return None
        if name is not None and (name in at or name in named) and name not in self._aliases:
            self._data.setdefault(name, pd.Series(offset, name=name))
        if name in self._data:
            return name
        return next((n for n, column in self._data.items() if np.array_equal(column, offset)), None)

    def resolve(self, labels: Sequence[Any], what: str) -> list[str]:
        """Return the predictors meant by some names, or by expressions such as ``C(dose)``."""
        known = self._aliases | {
            code: expression.variables[0]
            for code, expression in self._basis.expressions.items()
            if len(expression.variables) == 1
            and (expression.is_column or (code in self._basis.levels and code.startswith("C(")))
        }
        predictors = [name for name, column in self._data.items() if column.ndim == 1]
        known |= {name: name for name in predictors}
        names = []
        for label in labels:
            name = isinstance(label, str) and known.get(label, self._aliases.get(_spelling(label)))
            if name not in predictors:
                raise ValueError(
                    f"{what} must name a column that the fixed effects use "
                    f"({listing(predictors, 30) or 'there is none'}), not {label!r}."
                )
            names.append(str(name))
        return names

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
            if self._has_levels(name):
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
        return self._averages(self._basis, names, slope)

    def offsets(self, names: Sequence[str], slope: str | None = None) -> Array | float:
        """Return what the offset adds to each of `rows`."""
        if self._offset is None:
            return 0.0
        if (name := self._offset_name) is not None:
            expressions, coding = {name: Expression.for_column(name)}, Coding(name, ("",))
            basis = Basis(expressions, {}, ((name,),), (((coding,),),))
            return self._averages(basis, names, slope)[:, 0]
        for name in dict.fromkeys([*self._chosen_names, *filter(None, [slope])]):
            if not self._has_levels(name) and _is_monotone(self._data[name], self._offset):
                warn(
                    f"The offset is a function of {name!r}, but is held at its mean. To move it "
                    "too, give the offset as a column, and set that column with at."
                )
        return 0.0 if slope else float(self._offset.mean())

    def _averages(self, whole: Basis, names: Sequence[str], slope: str | None) -> Array:
        shape, columns = self._shape(names, len(whole.names)), []
        weights = self.cells.given(names)
        for term, subterms in zip(whole.terms, whole.subterms, strict=True):
            expressions = {code: whole.expressions[code] for code in term}
            basis = replace(whole, expressions=expressions, terms=(term,), subterms=(subterms,))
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

    def _has_levels(self, name: str) -> bool:
        column = self._data[name]
        return column.ndim == 1 and (self._is_factor(name) or column.nunique() == 2)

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


def _spelling(label: Any) -> str:
    """Write an expression in one way, whatever its spaces and quotes, and without C() or I()."""
    try:
        node = parse(with_nested_groups(colons_as_slashes(label)))
    except (SyntaxError, TypeError, ValueError):
        return str(label)
    return ast.unparse(argument(node, "C") or argument(node, "I") or node)


def _is_monotone(column: pd.Series, values: Array) -> bool:
    ranks = pd.Series(values).rank().to_numpy()
    return any(np.array_equal(column.rank(ascending=rises), ranks) for rises in (True, False))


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
