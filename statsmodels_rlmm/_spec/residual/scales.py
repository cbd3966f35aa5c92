"""Build the columns in which log sigma is linear."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np
import pandas as pd

from ..._design import Array
from ..._utils.messages import listing, show
from .. import limits
from ..formula.algebra import Terms
from ..formula.expression import Value
from ..terms.basis import Basis, Evaluated, learn_levels
from ..terms.groupings import Grouping
from ..terms.rank import independent_columns
from .names import SeriesLabels


def scale_columns(
    terms: Terms, evaluated: Evaluated, series: SeriesLabels | None, time: Value | None, n: int
) -> tuple[Basis, Array, Array]:
    """Return the basis, its columns in use, and those. ``us`` adds a sigma for each visit."""
    terms = ((), *(term for term in terms if term))
    check = partial(_check_width, n)
    basis, matrix = Basis.learn(terms, evaluated, n, check)
    _check_strata(basis, evaluated)
    kept = independent_columns(matrix)[0]
    if aliased := [name for j, name in enumerate(basis.names) if j not in kept]:
        raise ValueError(
            f"In sigma_formula, these columns are constant or combinations of earlier ones: "
            f"{listing(aliased)}. Leave out a term. For factors whose combinations do not all "
            "occur, join them in one column."
        )
    if series and series.structure == "us":
        assert time is not None
        expression, levels = series.clock.expression, series.clock.levels
        code = expression.code
        if code in basis.expressions and code not in basis.levels:
            code = f"C({code})"
        visits = Value(time.data.astype("category"), levels=levels)  # declared, so not warned of
        evaluated = {**evaluated, code: (expression, visits)}
        terms = tuple(dict.fromkeys(((), (code,), *terms)))
        basis, matrix = Basis.learn(terms, evaluated, n, check)
        kept = independent_columns(matrix)[0]
    return basis, kept[1:], matrix[:, kept[1:]]


def _check_width(n: int, width: int) -> None:
    most = min(limits.MAX_SIGMA_COLUMNS, limits.MAX_FIXED_ENTRIES // n)
    if width > most:
        raise ValueError(
            f"sigma_formula has {width} columns; the limit for {n} rows is {most}. Pool the levels "
            "into classes, or let sigma follow a covariate, as in sigma_formula='np.log(size)'."
        )


def _check_strata(basis: Basis, evaluated: Evaluated) -> None:
    """Refuse a level, a combination of levels or a dummy with too few rows for its own sigma."""
    factors = {}
    for code, expression in basis.expressions.items():
        value = evaluated[code][1]
        if value.categorical:
            codes, levels = learn_levels(value, keep_unused=False)
            factors[code] = Grouping.from_codes(expression.name, codes, levels, None)
        elif value.data.shape[1] == 1:
            low, high = value.data.min(), value.data.max()
            if np.isin(value.data, (low, high)).all() and low < high:
                codes, levels = (value.data[:, 0] == high).astype(np.intp), pd.Index([low, high])
                factors[code] = Grouping.from_codes(expression.name, codes, levels, None)
    for term in basis.terms:
        if own := [factors[code] for code in term if code in factors]:
            strata = reduce(Grouping.cross, own)
            counts = np.bincount(strata.codes, minlength=strata.n_levels)
            few = np.flatnonzero((counts > 0) & (counts < limits.MIN_STRATUM_ROWS))
            if len(few):
                others = f", and so have {len(few) - 1} other levels" if len(few) > 1 else ""
                raise ValueError(
                    f"In sigma_formula, the level {show(strata.levels[few[0]])} of "
                    f"{strata.name!r} has too few rows for a sigma of its own{others}: "
                    f"{counts[few[0]]}, where at least {limits.MIN_STRATUM_ROWS} are needed. Pool "
                    "the rare levels, or leave their rows out."
                )
