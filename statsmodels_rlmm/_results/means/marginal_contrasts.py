"""The weights and the labels of contrasts between marginal estimates."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design import Array
from ..._postestimation.reference_grid import MAX_ENTRIES
from ..._utils.messages import listing, show

# The kinds of contrast, each with emmeans' adjustment for multiplicity.
ADJUSTMENTS = {
    "pairwise": "tukey",
    "reverse": "tukey",
    "control": "mvt",
    "consecutive": "mvt",
    "interaction": "none",
}
Contrasts = tuple[sparse.csr_array, pd.Index]  # a row of weights and a label for each


def differences(members: pd.Index, kind: str, control: int, present: Array) -> Contrasts:
    """Subtract one from another of the `present` members."""
    places = np.flatnonzero(present)
    if kind == "pairwise":
        first, second = places[np.array(np.triu_indices(len(places), 1))]
    elif kind == "reverse":
        first, second = places[np.array(np.tril_indices(len(places), -1))]
    elif kind == "consecutive":
        first, second = places[1:], places[:-1]
    else:
        first = places[(places != control) & present[control]]
        second = np.full(len(first), control)
    names = _names(members)
    labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    identity = sparse.csr_array(sparse.identity(len(members)))
    return identity[first] - identity[second], pd.Index(labels, name="contrast")


def interactions(members: pd.Index, present: Array) -> Contrasts:
    """Take the pairwise differences of each factor within those of the others."""
    if members.nlevels < 2:
        raise ValueError(
            "An interaction contrast needs two factors, as in marginal_means(['a', 'b'])."
        )
    weights, labels = sparse.csr_array(np.ones((1, 1))), []
    for level in range(members.nlevels):
        values = members.unique(level)
        own, names = differences(values, "pairwise", 0, np.ones(len(values), bool))
        check_size(weights.shape[0] * len(names), 2**members.nlevels)
        weights = sparse.csr_array(sparse.kron(weights, own))
        labels.append(names)
    index = pd.MultiIndex.from_tuples(itertools.product(*labels), names=members.names)
    possible = np.flatnonzero(abs(weights) @ ~present == 0)
    return weights[possible], index[possible]


def custom(members: pd.Index, given: Mapping[Any, Any], shown: Array, present: Array) -> Contrasts:
    """Read weights for the `shown` members, and keep the contrasts of `present` ones."""
    weights = np.zeros((len(given), len(members)))
    for row, (name, values) in zip(weights, given.items(), strict=True):
        places, what = np.flatnonzero(shown), f"The contrast {name!r}"
        if isinstance(values, pd.Series | Mapping):
            places = np.array([place_of(members, label, shown, what) for label in values.keys()])  # noqa: SIM118
            values = [value for _, value in values.items()]
        try:
            numbers = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape != places.shape or not np.isfinite(numbers).all() or not numbers.any():
            raise ValueError(
                f"{what} needs a finite weight for each of {listing(members[shown])}, not all 0, "
                f"or a dict of weights by level. It has {values!r}."
            )
        row[places] = numbers
    possible = ~weights[:, ~present].any(1)
    labels = pd.Index(list(given), name="contrast", tupleize_cols=False)
    return sparse.csr_array(weights[possible]), labels[possible]


def place_of(members: pd.Index, label: Any, shown: Array, what: str) -> int:
    """Find a member by its level, or by the text that labels of contrasts use for it."""
    for known in (members.tolist(), _names(members)):
        if label in known and shown[known.index(label)]:
            return known.index(label)
    raise ValueError(f"{what} names {show(label)}, but the levels are {listing(members[shown])}.")


def check_size(count: int, width: int) -> None:
    if count * width > MAX_ENTRIES:
        raise ValueError(f"The {count:,} contrasts are too many. Choose fewer levels with at.")


def _names(members: pd.Index) -> list[str]:
    return [" ".join(map(str, m)) if isinstance(m, tuple) else str(m) for m in members]
