"""The weights and labels of contrasts between marginal estimates, and letters for their pairs."""

from __future__ import annotations

import itertools
import string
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


def differences(
    members: pd.Index, kind: str, control: int | None, present: Array, sign: str
) -> Contrasts:
    """Subtract one from another of the `present` members. The default control is the first."""
    places = np.flatnonzero(present)
    if kind == "pairwise":
        first, second = places[np.array(np.triu_indices(len(places), 1))]
    elif kind == "reverse":
        first, second = places[np.array(np.tril_indices(len(places), -1))]
    elif kind == "consecutive":
        first, second = places[1:], places[:-1]
    else:
        control = int(present.argmax()) if control is None else control
        first = places[(places != control) & present[control]]
        second = np.full(len(first), control)
    names = _names(members)
    labels = [f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)]
    identity = sparse.csr_array(sparse.identity(len(members)))
    return identity[first] - identity[second], pd.Index(labels, name="contrast")


def interactions(members: pd.Index, present: Array, sign: str) -> Contrasts:
    """Take the pairwise differences of each factor within those of the others."""
    if members.nlevels < 2:
        raise ValueError(
            "An interaction contrast needs two factors, as in marginal_means(['a', 'b'])."
        )
    weights, labels = sparse.csr_array(np.ones((1, 1))), []
    for level in range(members.nlevels):
        values = members.unique(level)
        own, names = differences(values, "pairwise", None, np.ones(len(values), bool), sign)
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


def letters(alike: Array) -> list[str]:
    """Give members letters, so that two share one exactly if they are `alike`.

    Each letter is a maximal clique, grown from the widest pair that shares none yet. For members
    in order and with equal standard errors, these are the lines of Piepho's (2004) display.
    """
    unshared, found = alike.copy(), [""] * len(alike)
    for letter in string.ascii_letters:
        if not unshared.any():
            break
        first = unshared.any(1).argmax()
        clique = alike[first] & alike[np.flatnonzero(unshared[first])[-1]]
        for member in range(len(alike)):
            if clique[member]:
                clique &= alike[member]
                found[member] += letter
        unshared[np.ix_(clique, clique)] = False
    if unshared.any():
        raise ValueError("These estimates need more than 52 letters. Use pairwise instead.")
    return found


def check_size(count: int, width: int) -> None:
    if count * width > MAX_ENTRIES:
        raise ValueError(f"The {count:,} contrasts are too many. Choose fewer levels with at.")


def _names(members: pd.Index) -> list[str]:
    return [" ".join(map(str, m)) if isinstance(m, tuple) else str(m) for m in members]
