"""``within(x, g)`` and ``between(x, g)``: a predictor less its group mean, and that mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..._design import Array
from ..._utils.messages import listing, warn
from .. import limits
from ..data.labels import encode, match
from ..data.values import as_column, numbers, plain, require_finite

# What `C(...)` returns.
MarkedCategorical: Any = type(patsy.builtins.C([]))
# The share of x's size below which a result is set to zero. Otherwise a predictor that does not
# vary within groups, or between them, would leave a column of rounding errors to be fitted.
_ROUNDING = 1e-13


class Indicators(np.ndarray):
    """A matrix with a column for each of a factor's `levels`."""

    levels: Any = None


class _GroupMeans:
    """A stateful transform of patsy's that remembers the mean of each group."""

    def memorize_chunk(self, x: Any, *groups: Any) -> None:
        labels, column = _labels(groups), _factor(x)
        self.levels = None
        if column is not None:
            self.levels = encode(column.dropna(), declared_order=True)[1]
        known = labels.notna().to_numpy()
        codes, self.groups = encode(labels[known])
        self.means = _means(self._numbers(x)[known], codes)

    def memorize_finish(self) -> None:
        pass

    def _numbers(self, x: Any) -> Array:
        """Return x as a matrix; a factor gives the indicators of its levels after the first."""
        x = x.data if isinstance(x, MarkedCategorical) else x
        if self.levels is None:
            try:
                matrix = numbers(x if np.ndim(x) == 2 else as_column(x, "x"), "The first argument")
            except ValueError as error:
                name = getattr(x, "name", None) or "x"
                raise ValueError(f"For a factor, write C({name}). Otherwise: {error}") from None
            require_finite(np.where(np.isnan(matrix), 0, matrix), "The first argument")
            return matrix.reshape(len(matrix), -1)
        column, count = as_column(x, "x"), len(self.levels)
        if count > limits.MAX_FIXED_COLUMNS or count * len(column) > limits.MAX_FIXED_ENTRIES:
            raise ValueError(f"The first argument is a factor with {count} levels, too many.")
        known = column.notna().to_numpy()
        codes = match(self.levels, column[known])
        if np.any(codes < 0):
            unknown = column[known][codes < 0].unique()
            raise ValueError(f"The model does not know the levels {listing(unknown)}.")
        matrix = np.full((len(column), count - 1), np.nan)
        matrix[known] = codes[:, None] == np.arange(1, count)
        return matrix

    def _split(self, x: Any, groups: tuple[Any, ...]) -> tuple[Array, Array]:
        """Return x and each row's group mean, which is NaN where x or the group is missing."""
        values, labels = self._numbers(x), _labels(groups)
        rows = np.flatnonzero(labels.notna().to_numpy())
        codes, means = match(self.groups, labels.iloc[rows]), np.full(values.shape, np.nan)
        means[rows] = self.means[codes]
        if len(unseen := rows[codes < 0]):
            codes, names = encode(labels.iloc[unseen])
            means[unseen] = _means(values[unseen], codes)[codes]
            warn(
                f"The model has no group means for {listing(names)} of {labels.name!r}, so "
                "within() and between() take them from these groups' rows in the new data. Pass "
                "all rows of such a group together."
            )
        means[np.isnan(values)] = np.nan
        return values, means

    def _shaped(self, matrix: Array) -> Array:
        if self.levels is None:
            return matrix[:, 0] if matrix.shape[1] == 1 else matrix
        indicators = matrix.view(Indicators)
        indicators.levels = self.levels[1:]
        return indicators


class _Within(_GroupMeans):
    def transform(self, x: Any, *groups: Any) -> Array:
        values, means = self._split(x, groups)
        deviations = values - means
        deviations[np.abs(deviations) <= _ROUNDING * np.abs(values)] = 0
        return self._shaped(deviations)


class _Between(_GroupMeans):
    def transform(self, x: Any, *groups: Any) -> Array:
        return self._shaped(self._split(x, groups)[1])


GROUP_MEANS = {
    "within": patsy.stateful_transform(_Within),
    "between": patsy.stateful_transform(_Between),
}


def group_labels(groups: Any) -> pd.Series:
    """Read a column of groups, or a tuple of columns as their combinations."""
    if not isinstance(groups, tuple):
        labels = groups.data if isinstance(groups, MarkedCategorical) else groups
        return as_column(labels, "The groups")
    columns = [plain(group_labels(each)) for each in groups]
    combined = pd.Series(list(zip(*columns, strict=True)), dtype=object)
    complete = np.all([column.notna() for column in columns], axis=0)
    return combined.where(complete).rename(":".join(str(column.name) for column in columns))


def _labels(groups: tuple[Any, ...]) -> pd.Series:
    labels = groups[0] if len(groups) == 1 else None
    if not (isinstance(labels, MarkedCategorical) or pd.api.types.is_list_like(labels)):
        raise ValueError(
            "Give a predictor and one column of groups, unquoted: within(x, g). For groups b "
            "that are nested in a, write within(x, a/b)."
        )
    return group_labels(labels)


def _factor(x: Any) -> pd.Series | None:
    """Return x if it is declared a factor. Text is not, since it may be misread numbers."""
    if isinstance(x, MarkedCategorical):
        if x.contrast is not None or x.levels is not None:
            raise ValueError("C() takes no options here. Order the levels with a Categorical.")
        return plain(as_column(x.data, "x"))
    return as_column(x, "x") if isinstance(getattr(x, "dtype", 0), pd.CategoricalDtype) else None


def _means(values: Array, codes: Array) -> Array:
    # pandas skips NaN, and sums without losing digits.
    frame = pd.DataFrame(values, copy=False)
    means = frame.groupby(codes).mean().to_numpy()
    return np.where(np.abs(means) <= _ROUNDING * frame.abs().mean().to_numpy(), 0, means)
