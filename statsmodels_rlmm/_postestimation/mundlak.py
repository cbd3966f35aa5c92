"""Finds or adds the group means that separate effects within groups from those between them.

Both functions give, for each predictor, the (2, p) contrasts of its within and between effects.
However a model spells a predictor x, its columns add up to ``a x + b mean(x) + ...``, with a term
for each grouping. The within effect is that of x and of its means in finer groups, and the between
effect is that plus b.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._design import Array
from .._inference.cluster_sums import totals
from .._spec.data.values import is_numeric
from .._spec.specification import Specification
from .._spec.terms.fixed import Fixed
from .._spec.terms.rank import independent_columns
from .._utils.messages import listing, warn

_ROUNDING = 1e-6  # of a column's range; means made by hand may be stored in single precision
_NEARLY = 0.99  # a correlation with a group mean at which a column was surely meant to be that mean


class _Split:
    """The fixed columns as group means, (p, groups), and what varies."""

    def __init__(self, spec: Specification, group: str, weights: Array | None) -> None:
        spec.require_data()
        self.columns, self.codes = np.asarray(spec.design.exog).T, spec.groupings[group].codes
        self.names, self._weights = (
            spec.exog_names,
            np.ones(spec.nobs) if weights is None else weights,
        )
        self._others = [each.codes for name, each in spec.groupings.items() if name != group]
        self.means = self.group_means(self.columns, self.codes)
        self.noise = _ROUNDING * np.ptp(self.columns, axis=1)
        spread = np.array([np.ptp(self.deviations(j)) for j in range(len(self.noise))])
        self.within = (spread > self.noise) & (self.noise > 0)
        self.between = (np.ptp(self.means, axis=1) > self.noise) & (self.noise > 0)
        self.unit_means = _unit(self.means) * self.between[:, None]

    def group_means(self, values: Array, codes: Array) -> Array:
        return totals(values * self._weights, codes) / np.bincount(codes, self._weights)

    def deviations(self, column: int) -> Array:
        return self.columns[column] - self.means[column, self.codes]

    def is_period(self, column: int) -> bool:
        """Say whether a column is a dummy that is 1 once in most groups, and never twice."""
        values = self.columns[column]
        counts = np.bincount(self.codes, values)
        return bool(np.isin(values, (0, 1)).all() and counts.max() == 1 and counts.mean() > 0.5)

    def contrasts(self, values: Array, name: str = "") -> tuple[int, Array] | None:
        """Return a predictor's main column and its contrasts, if the model has both its effects."""
        means = self.group_means(values[None], self.codes)[0]
        deviations = values - means[self.codes]
        if min(np.ptp(means), np.ptp(deviations)) <= _ROUNDING * np.ptp(values):
            return None
        carriers = np.flatnonzero(np.abs(self.unit_means @ _unit(means)) > 1 - _ROUNDING)
        likeness = np.abs(_unit(self.columns[self.within & ~self.between]) @ _unit(deviations))
        if len(carriers) <= bool(name) and likeness.max(initial=0) < 1 - _ROUNDING:
            return None  # No other column has its mean or its deviations.
        if any(
            self._is_product(values, means, name, int(k)) for k in carriers if not self.within[k]
        ):
            return None
        basis, finer = self._levels(values, means, carriers[self.within[carriers]])
        loadings, rests = _regress(self.columns, basis)
        loadings[(np.abs(rests).max(1) > 2 * self.noise) | (self.noise == 0)] = 0
        loadings[np.abs(loadings) * np.ptp(basis, axis=1) < 10 * self.noise[:, None]] = 0
        within, gap = loadings @ finer, loadings[:, 0]
        within[np.abs(within) < 10 * _ROUNDING * np.abs(loadings).max(1)] = 0
        if not within.any():
            return None
        spanned = _unit(loadings[loadings.any(1)], centred=False)
        if (np.linalg.pinv(spanned, 1e-4) @ spanned)[0, 0] < 1 - 1e-4:
            return None  # The mean has no coefficient of its own.
        main = int(np.argmax((within != 0) * (1 + self.between)))
        return main, np.array([within, within + gap]) / within[main]

    def _levels(self, values: Array, means: Array, carriers: Array) -> tuple[Array, Array]:
        """Return the group means, the values and their other means, and which are finer."""
        levels = [(means[self.codes], False), (values, True)]
        for codes in self._others:
            is_finer = len(np.unique(codes * len(means) + self.codes)) == codes.max() + 1
            levels.append((self.group_means(values[None], codes)[0, codes], is_finer))
        for j in carriers:  # A mean in groups that have no random effect is a projection.
            own = self.deviations(j) * _regress(means[None], self.means[[j]])[0][0, 0]
            if np.isclose(own @ values, own @ own, rtol=10 * _ROUNDING, atol=0):
                levels.append((self.columns[j], True))
        rounding = 10 * _ROUNDING * np.linalg.norm(values - values.mean())
        kept = levels[:1]
        for level in levels[1:]:
            basis = np.array([each for each, _ in kept])
            if np.linalg.norm(_regress(level[0][None], basis)[1]) > rounding:
                kept.append(level)
        return np.array([each for each, _ in kept]), np.array([finer for _, finer in kept])

    def _is_product(self, values: Array, means: Array, name: str, column: int) -> bool:
        """In a balanced design the mean of dose:time is a multiple of dose, by accident."""
        if self.names[column] in name.split(":"):
            return True
        factor = self.columns[column]
        if np.ptp(means - self.means[column]) <= 2 * self.noise[column]:
            return False
        ratios = values[factor != 0] / factor[factor != 0]
        distinct = np.unique(np.round(ratios / np.abs(ratios).max(), 6))
        return len(distinct) <= np.bincount(self.codes).max()


def _unit(rows: Array, centred: bool = True) -> Array:
    rows = rows - rows.mean(-1, keepdims=True) if centred else rows
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)


def _regress(rows: Array, basis: Array) -> tuple[Array, Array]:
    """Return the slopes and the residuals of each row on a constant and the rows of `basis`."""
    rows, basis = (each - each.mean(1, keepdims=True) for each in (rows, basis))
    slopes = rows @ np.linalg.pinv(basis)
    return slopes, rows - slopes @ basis


def _predictors(spec: Specification, split: _Split) -> Iterator[tuple[Array, str]]:
    """Yield what may be a predictor with two effects, and its name if it is a column of the model.

    A deviation and a mean do not show that they belong together. Their names or the data do.
    """
    for j, name in enumerate(split.names):
        if split.within[j] and split.between[j] and not split.is_period(j):
            yield split.columns[j], name
        if (partner := name.replace("within(", "between(")) != name and partner in split.names:
            yield split.columns[j] + split.columns[split.names.index(partner)], ""
    if spec.frame is not None:
        for _, column in spec.frame.items():
            if is_numeric(column) and not column.hasnans:
                values = column.to_numpy(float)
                yield from [(values, "")] if np.isfinite(values).all() else []


def own_contrasts(spec: Specification, group: str) -> dict[str, Array]:
    """Find the predictors whose two effects the model already has, however it spells them."""
    split, found, gaps = _Split(spec, group, None), {}, np.empty((0, len(spec.exog_names)))
    for values, name in _predictors(spec, split):
        if pair := split.contrasts(values, name):
            more = np.vstack([gaps, _unit(pair[1][1] - pair[1][0], centred=False)])
            if pair[0] not in found and np.linalg.matrix_rank(more, 1e-4) == len(more):
                found[pair[0]], gaps = pair[1], more
    return {split.names[j]: found[j] for j in sorted(found)}


def warn_of_unpaired(spec: Specification, group: str, pairs: dict[str, Array]) -> None:
    """Warn of deviations from group means whose means may be among the other columns."""
    split = _Split(spec, group, None)
    unused = ~np.any(list(pairs.values()), axis=(0, 1))
    most = np.bincount(split.codes).max()  # more values than this are no balanced design's
    deviations = [
        split.names[j]
        for j in np.flatnonzero(split.within & ~split.between & unused)
        if "within(" not in split.names[j] and len(np.unique(split.columns[j].round(9))) > most
    ]
    if deviations and (split.between & ~split.within & unused).any():
        warn(
            f"{listing(deviations)} varies only within {group!r}, and is not tested, because no "
            "column of the data shows which mean belongs to it. Write within() and between()."
        )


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
    tested = [j for j in added if j not in periods]
    if not tested:
        raise ValueError(
            f"hausman_test needs a predictor that varies both within and between the levels of "
            f"{group!r}, or a pair such as within(x, {group}) + between(x, {group}). This model "
            "has none, so there is nothing to test. A pair made by hand is found only if the data "
            "also hold their sum."
        )
    count, constant = split.means.shape[1], int((~split.within).sum())
    if constant + len(added) >= count:
        raise ValueError(
            f"The {count} levels of {group!r} are too few for {constant + len(added)} effects "
            f"between groups. Test some predictors only, by adding between(x, {group}) for them."
        )
    for j in tested:
        likeness = np.abs(split.unit_means @ split.unit_means[j]) * ~split.within
        agrees = (np.abs(split.means - split.means[j]) <= split.noise[j]) & ~split.within[:, None]
        likeness[(agrees.mean(1) > 0.5) & (len(np.unique(split.means[j])) > count / 2)] = 1
        if likeness.max() > _NEARLY:
            warn(
                f"{names[likeness.argmax()]!r} is nearly the mean of {names[j]!r} in {group!r}, "
                "perhaps over other rows. The test adds the exact mean beside it, and so has "
                f"little power. Write between({names[j]}, {group}) in its place."
            )
    means = [f"between({names[j]}, {group})" for j in added]
    fixed, exog = Fixed.reduce(exog[:, [*range(len(names)), *kept]], [*names, *means], None)
    wider = replace(spec, design=replace(spec.design, exog=exog), fixed=fixed)
    unit, pairs = np.eye(exog.shape[1]), {}
    for j in tested:
        # A mean in finer groups, say, shares the column's group means, and moves with it.
        shared = np.ptp(split.means - split.means[j], axis=1) <= split.noise[j]
        within = np.append(shared & split.within, np.zeros(len(added)))
        pairs[names[j]] = np.array([within, within + unit[len(names) + added.index(j)]])
    return wider, pairs
