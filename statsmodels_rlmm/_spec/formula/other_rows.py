"""Find out by trial whether an expression's value in one row depends on the other rows."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._utils.messages import silenced
from ..data.table import take
from ..data.values import with_unit

Evaluate = Callable[[Mapping[str, Any]], Array]

# The rows of the largest trial, which keeps its cost apart from the size of the data.
_SAMPLE = 200
# Values agree within this share of the largest; less would take rounding for dependence.
_AGREE = 1e-9
_IN_ORDER = "in order "


def rows_needed(evaluate: Evaluate, variables: Mapping[str, Any]) -> str:
    """Return "" if each row of the result stands alone, else a key to the rows it needs.

    Code such as ``x.rank()`` or ``x.shift()`` has no meaning for other rows than those.
    """
    if not variables:
        return "no columns"
    whole, n = evaluate(variables), len(next(iter(variables.values())))
    if whole.shape[:1] != (n,):
        return "no rows"
    trials = [_agrees(evaluate, variables, whole, rows) for rows in _trials(variables, whole)]
    # Code may fail on few rows and yet be right whenever it runs, as `get_dummies(f)["b"]` is.
    if True in trials and False not in trials:
        return ""
    shuffled = np.random.default_rng(0).permutation(n)
    return _key(variables, ordered=not _agrees(evaluate, variables, whole, shuffled))


def are_the_rows(key: str, variables: Mapping[str, Any]) -> bool:
    """Say whether these are the rows that `rows_needed` gave the key for."""
    keys = (_key(each, needs_order(key)) for each in _in_each_unit(variables))
    return bool(variables) and key in keys


def needs_order(key: str | None) -> bool:
    """Say whether the key is that of code which reads neighbouring rows, as a lag does."""
    return key is not None and key.startswith(_IN_ORDER)


def _in_each_unit(variables: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield the variables, and then with their dates in each other unit that holds them exactly."""
    yield variables
    choices = []
    for values in variables.values():
        choices.append([values])
        for unit in ("s", "ms", "us", "ns"):
            with suppress(ValueError):  # a date is out of this unit's range
                other = with_unit(values, unit)
                if other is not values and other.dropna().tolist() == values.dropna().tolist():
                    choices[-1].append(other)
    for chosen in itertools.islice(itertools.product(*choices), 1, None):
        yield dict(zip(variables, chosen, strict=True))


def _trials(variables: Mapping[str, Any], whole: Array) -> Iterator[Array]:
    """Yield a sample in reverse order, then single rows at the ends and at the extremes."""
    n = len(whole)
    yield np.arange(n - 1, -1, -max(n // _SAMPLE, 2))
    single = {0, n - 1}
    for values in (whole, *variables.values()):
        if np.size(values) == n and (array := np.asarray(values).ravel()).dtype.kind in "biufmM":
            missing = pd.isna(array)
            known = np.flatnonzero(~missing)
            single.add(int(missing.argmax()))
            if len(known):
                single |= {known[array[known].argmin()], known[array[known].argmax()]}
    # Twice each, because much code turns one row into a scalar.
    yield from (np.array([row, row]) for row in single)


def _agrees(
    evaluate: Evaluate, variables: Mapping[str, Any], whole: Array, rows: Array
) -> bool | None:
    """Say whether some rows alone get the values that they have in `whole`; None if it fails."""
    try:
        with silenced():
            found = evaluate({name: _alone(values, rows) for name, values in variables.items()})
    except ValueError:
        return None
    wanted = whole[rows]
    if found.shape != wanted.shape:
        return False
    if found.dtype.kind == wanted.dtype.kind == "f":
        size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        return bool(np.allclose(found, wanted, 0, _AGREE * size, equal_nan=True))
    known = ~pd.isna(wanted)
    return (
        np.array_equal(known, ~pd.isna(found)) and found[known].tolist() == wanted[known].tolist()
    )


def _alone(values: Any, rows: Array) -> Any:
    """Take rows as a new file would hold them, without the categories that they lack."""
    values = take(values, rows)
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return values.cat.remove_unused_categories() if is_categorical else values


def _key(variables: Mapping[str, Any], ordered: bool) -> str:
    frame = pd.concat([pd.DataFrame(variables[name]) for name in sorted(variables)], axis=1)
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    except TypeError:  # cells that hold lists, say
        hashes = pd.util.hash_pandas_object(frame.astype(str), index=False).to_numpy()
    digest = hashlib.sha256((hashes if ordered else np.sort(hashes)).tobytes()).hexdigest()
    return _IN_ORDER * ordered + digest
