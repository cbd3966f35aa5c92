"""Finds or adds the group means that separate effects within groups from those between them.

Both functions give, for each predictor, the (2, p) contrasts of its within and between effects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._design import Array
from .._inference.cluster_sums import totals
from .._spec.specification import Specification
from .._spec.terms.fixed import Fixed
from .._spec.terms.rank import independent_columns

_ROUNDING = 1e-6  # of a column's range; means made by hand may be stored in single precision


class _Split:
    """The fixed columns as group means, (p, groups), and what varies."""

    def __init__(self, spec: Specification, group: str, weights: Array | None) -> None:
        spec.require_data()
        self.columns, self.codes = np.asarray(spec.design.exog).T, spec.groupings[group].codes
        weights = np.ones(spec.nobs) if weights is None else weights
        self.means = totals(self.columns * weights, self.codes) / np.bincount(self.codes, weights)
        self.noise = _ROUNDING * np.ptp(self.columns, axis=1)
        spread = np.array([np.ptp(self.deviations(j)) for j in range(len(self.noise))])
        self.within = (spread > self.noise) & (self.noise > 0)
        self.between = (np.ptp(self.means, axis=1) > self.noise) & (self.noise > 0)

    def deviations(self, column: int) -> Array:
        return self.columns[column] - self.means[column, self.codes]

    def is_period(self, column: int) -> bool:
        """Say whether a column is a dummy that is 1 once in most groups, and never twice."""
        values = self.columns[column]
        counts = np.bincount(self.codes, values)
        return bool(np.isin(values, (0, 1)).all() and counts.max() == 1 and counts.mean() > 0.5)


def own_contrasts(spec: Specification, group: str) -> dict[str, Array]:
    """Find the predictors whose two effects the model already has, in any of three spellings."""
    split, names, pairs = _Split(spec, group, None), spec.exog_names, {}
    unit = np.eye(len(names))
    means = {names[k]: k for k in np.flatnonzero(split.between & ~split.within).tolist()}
    for j in np.flatnonzero(split.within).tolist():
        name = names[j]
        if (partner := means.get(name.replace("within(", "between("))) is not None:
            pairs[name] = unit[[j, partner]]
        elif split.between[j] and not split.is_period(j):
            for other, k in means.items():
                # The mean of arm:time is arm itself if the mean time happens to be 1.
                is_mean = np.abs(split.means[j] - split.means[k]).max() <= split.noise[j]
                if is_mean and other not in name.split(":"):
                    pairs[name] = np.array([unit[j], unit[j] + unit[k]])
            for k in np.flatnonzero(split.within & ~split.between).tolist():
                if np.abs(split.deviations(j) - split.columns[k]).max() <= split.noise[j]:
                    pairs[name] = np.array([unit[j] + unit[k], unit[j]])
    return pairs


def with_group_means(spec: Specification, group: str) -> tuple[Specification, dict[str, Array]]:
    """Add the means of the columns that vary both within and between the groups.

    In an unbalanced panel the means of period dummies are needed for exact within effects. They
    are not tested, because they only say which periods a group misses.
    """
    split, names = _Split(spec, group, spec.design.residual.weights), spec.exog_names
    varying = np.flatnonzero(split.within & split.between).tolist()
    periods = set(filter(split.is_period, varying))
    varying.sort(key=periods.__contains__)
    exog = np.hstack([split.columns.T, split.means[varying][:, split.codes].T])
    kept = [k for k in independent_columns(exog)[0] if k >= len(names)]
    added = [varying[k - len(names)] for k in kept]
    unit = np.eye(len(names) + len(added))
    pairs = {
        names[j]: np.array([unit[j], unit[j] + unit[k]])
        for k, j in enumerate(added, len(names))
        if j not in periods
    }
    if not pairs:
        raise ValueError(
            f"hausman_test needs a predictor that varies both within and between the levels of "
            f"{group!r}, or a pair such as within(x, {group}) + between(x, {group}). This model "
            "has none, so there is nothing to test."
        )
    count, constant = split.means.shape[1], int((~split.within).sum())
    if constant + len(added) >= count:
        raise ValueError(
            f"The {count} levels of {group!r} are too few for {constant + len(added)} effects "
            f"between groups. Test some predictors only, by adding between(x, {group}) for them."
        )
    means = [f"between({names[j]}, {group})" for j in added]
    fixed, exog = Fixed.reduce(exog[:, [*range(len(names)), *kept]], [*names, *means], None)
    return replace(spec, design=replace(spec.design, exog=exog), fixed=fixed), pairs
