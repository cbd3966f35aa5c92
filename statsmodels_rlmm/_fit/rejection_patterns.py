"""Signs that what RSEmm rejected are no gross errors, or have already done their harm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from .._design import Array
from .._estimator.rejection.absent import is_finer, rows_of
from .._spec.formula.expression import Expression
from .._spec.specification import Specification
from .._utils.messages import listing
from .record import Fit

# A pattern counts if errors scattered at random would show it with less than this chance, and if
# it is strong as well, since large data make any trace significant.
_CHANCE, _FEWEST_ROWS = 1e-4, 4
_TIMES = 3  # how much more often rows are outlying within the pattern than elsewhere
_SHARE = 0.25  # of the outlying rows, that take part in it
_HIGH_RANK = 0.7  # their mean rank among the fitted values, from 0 to 1
_FEW_VALUES = 10  # a predictor with no more is taken for a factor
_TAIL = 0.05  # a value is remote if it misses the range within these tails by that range's width


def pattern_warnings(fit: Fit) -> list[str]:
    """Warn if the rejected rows gather in some groups, at large fitted values or in runs."""
    # The rows of a group that is merely shifted fit their group's effect, and make no pattern.
    # Subgroups within it have no effects of their own, so there the residuals say nothing.
    assert fit.estimates.rejection is not None
    design, terms = fit.design, range(len(fit.design.terms))
    parents = [
        blocks & any(is_finer(design, other, t) for other in terms)
        for t, blocks in enumerate(fit.estimates.rejection.blocks)
    ]
    outlying = ~fit.kept_rows & (fit.row_weights == 0) & ~rows_of(design, parents)
    if outlying.sum() < _FEWEST_ROWS:
        return []
    spec, crowded = fit.spec, _crowded_factor(fit.spec, outlying)
    # Rows that crowd a group also follow one another, so runs would then say nothing more.
    signs, scales = _in_runs(fit, outlying), "sigma_formula"
    if crowded:
        name, levels = crowded
        signs = [f"where {name!r} is {listing(levels, 5)}"]
        scales += f"='C({name})'" if name.isidentifier() else ""
    signs += _along_fitted(fit, outlying)
    if not signs:
        return []
    model = "a fuller residual model" if fit.design.residual.size else "a residual model"
    return [
        f"The rows that RSEmm rejected gather {', and '.join(signs)}. The cause is more likely "
        f"unequal variances or serial correlation than gross errors. Try {model}, with {scales} "
        f"or corr_formula='ar1(time | {spec.top_cluster or 'group'})'."
    ]


def _factors(spec: Specification) -> Iterator[tuple[str, Array, pd.Index]]:
    """Yield the name, codes and levels of each grouping, and of each predictor with few values."""
    for name, grouping in spec.units.items():
        yield name, grouping.codes, grouping.levels
    columns = spec.fixed_frame.items()
    if spec.fixed.basis is None:
        columns = pd.DataFrame(spec.design.exog, columns=spec.exog_names).items()
    for name, column in columns:
        if column.iloc[:1000].nunique() <= _FEW_VALUES:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            yield str(name), codes, levels


def _crowded_factor(spec: Specification, outlying: Array) -> tuple[str, list[object]] | None:
    """Return the factor, and its levels, in which the outlying rows gather most clearly.

    Each level has a p-value for its count, and the test is Berk and Jones's: the least chance that
    so many of them are so small. It finds one crowded level as well as many short ones.
    """
    found, least, total = None, _CHANCE, outlying.sum()
    for name, codes, levels in _factors(spec):
        sizes, counts = np.bincount(codes), np.bincount(codes, outlying).astype(int)
        pvalues = special.bdtrc(counts - 1, sizes, outlying.mean())
        order = np.argsort(pvalues, kind="stable")
        chances = special.bdtrc(np.arange(len(order)), len(order), pvalues[order])
        rows, held = np.cumsum(sizes[order]), np.cumsum(counts[order])
        is_strong = held * (len(codes) - rows) > _TIMES * (total - held) * rows
        chances[~is_strong | (held < _SHARE * total)] = 1
        if chances[last := int(chances.argmin())] < least:
            found, least = (name, levels[order[: last + 1]].tolist()), chances[last]
    return found


def _along_fitted(fit: Fit, outlying: Array) -> list[str]:
    """Compare the ranks of the fitted values, by Mann and Whitney's test."""
    kept = fit.fitted[fit.kept_rows]
    # A wrong predictor makes its row's fitted value remote, which says nothing of the variance.
    own = fit.fitted[outlying]
    own = own[(kept.min() <= own) & (own <= kept.max())]
    if len(own) < max(_FEWEST_ROWS, outlying.sum() / 2):
        return []
    test = stats.mannwhitneyu(own, kept, method="asymptotic")
    rank = test.statistic / (len(own) * len(kept))
    if test.pvalue > 10 * _CHANCE or max(rank, 1 - rank) < _HIGH_RANK:
        return []
    return [f"at {'large' if rank > 0.5 else 'small'} fitted values"]


def _in_runs(fit: Fit, outlying: Array) -> list[str]:
    """Count the outlying rows that follow another, in a series or else in a group's given order."""
    series, groupings = fit.design.residual.series, fit.spec.groupings
    if series:
        codes, order = series.codes, series.in_time
    else:
        name = fit.spec.top_cluster or next(iter(groupings), None)
        codes = groupings[name].codes if name else np.zeros(len(outlying), int)
        order = np.argsort(codes, kind="stable")
    follows, own = np.diff(codes[order]) == 0, outlying[order]
    count, expected = np.sum(follows & own[1:] & own[:-1]), follows.sum() * own.mean() ** 2
    is_strong = count > max(_TIMES * expected, _SHARE * own.sum())
    return ["in runs"] if is_strong and special.pdtrc(count - 1, expected) < _CHANCE else []


def learnt_term_warnings(fit: Fit) -> list[str]:
    """Warn of terms, such as ``center(x)``, that have used a remote x of a rejected row."""
    spec, kept, remote = fit.spec, fit.kept_rows, {}
    for expression in _learnt_expressions(spec):
        for name in expression.variables:
            values = np.asarray((spec.variables or {})[name])
            if values.dtype.kind in "fiu" and name not in spec.units:
                low, high = np.nanquantile(values[kept], [_TAIL, 1 - _TAIL], axis=0)
                lost = values[~kept]
                if np.any((high > low) & ((lost < 2 * low - high) | (lost > 2 * high - low))):
                    remote[expression.code] = name
    if not remote:
        return []
    return [
        f"RSEmm rejected rows with remote values of {listing(dict.fromkeys(remote.values()))}, but "
        f"{listing(remote)} had already used those values, so the other rows carry their error. "
        "Correct those rows, or fit again without them: results.rejected marks them."
    ]


def _learnt_expressions(spec: Specification) -> Iterator[Expression]:
    """Yield the expressions of the formulas that took a summary of the rows."""
    owners = (spec.fixed, spec.residual, *spec.terms)
    for basis in filter(None, (getattr(owner, "basis", None) for owner in owners)):
        for each in basis.expressions.values():
            if each.learnt or each.rows_key or (each.settled_code and not each.lags):
                yield each
