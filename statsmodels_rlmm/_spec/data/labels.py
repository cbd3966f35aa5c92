"""Code labels as integers, and find new labels among known ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._design import Array
from .values import plain

# Integers are counted, which is several times quicker than hashing them, unless they range over
# more values than this for each row and the table of counts would outgrow the data.
_SPREAD = 2


def encode(column: pd.Series, declared_order: bool = False) -> tuple[Array, pd.Index]:
    """Code complete values by their sorted levels, or in a categorical's own order."""
    if column.dtype == np.int64 and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < _SPREAD * len(values):
            places = values - low
            used = np.bincount(places) > 0
            return (np.cumsum(used) - 1)[places], pd.Index(np.flatnonzero(used) + low)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = pd.factorize(column.cat.codes.to_numpy(), sort=True)
        levels = column.cat.categories[used]
        if declared_order:
            return codes, levels
    else:
        try:
            codes, levels = pd.factorize(column)
        except TypeError as error:
            raise ValueError(f"The values of {column.name!r} cannot be labels: {error}.") from None
    levels = levels.to_flat_index().rename(None)
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([f"{type(level).__name__} {level}" for level in levels])
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order))
    return rank[codes], levels[order]


def match(levels: pd.Index, column: pd.Series) -> Array:
    """Find each value among `levels`, or give -1.

    Two files often hold the same labels in different types, so numbers and dates also match
    their text.
    """
    codes, labels = encode(plain(column))
    found = levels.astype(object).get_indexer(labels.astype(object))
    kinds = {levels.inferred_type, labels.inferred_type}
    if np.any(found < 0) and len(kinds) > 1:
        if kinds & {"date", "datetime", "datetime64"}:
            old, new = (
                pd.to_datetime(x.astype(str), errors="coerce", format="ISO8601", utc=True)
                for x in (levels, labels)
            )
        else:
            old, new = (_as_numbers(x) for x in (levels, labels))
        usable = np.flatnonzero(old.notna() & ~old.duplicated(keep=False))
        again = np.append(usable, -1)[old[usable].get_indexer(new)]
        found = np.where(found < 0, again, found)
    return found[codes]


def _as_numbers(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind == "b":
        return labels.astype(int)
    return pd.Index(pd.to_numeric(labels.astype(str), errors="coerce"))
