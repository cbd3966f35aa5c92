"""Read the columns of new rows that the user has built: `exog` and `exog_re`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._design import Array
from ..._utils.messages import listing, warn
from ..data.arrow import is_polars
from ..data.table import Table, in_order, is_table
from ..data.values import as_column, numbers
from ..terms.block_terms import BlockLabels
from ..terms.effect_labels import TermLabels
from ..terms.fixed import Fixed


def read_exog_re(exog_re: Any, labels: TermLabels, table: Table) -> Array:
    """Read the random-effect columns of the rows of `table`; a frame's by their names."""
    given = Table(exog_re) if is_table(exog_re) else None
    values = np.asarray(exog_re) if given is None else given.frame(None)
    if values.ndim < 2:
        values = values.reshape((1, -1) if len(table.index) == 1 else (-1, 1))
    by_label = table.labelled and given is not None and given.labelled
    values = in_order(values, table.index, by_label, "exog_re")
    if not isinstance(labels, BlockLabels) or labels.basis:
        return numbers(values, "exog_re")
    if given is not None and all(name in values for name in labels.effects):
        matrix = np.zeros((len(values), labels.picks.max() + 1))
        matrix[:, labels.picks] = numbers(values[list(labels.effects)], "exog_re")
        return matrix
    if values.shape[1] <= labels.picks.max():
        raise ValueError(f"exog_re needs the model's columns {list(labels.effects)}.")
    return numbers(values, "exog_re")


def read_exog(exog: Any, fixed: Fixed, lost_formula: str | None) -> Array:
    """Read rows of the model matrix: by name, or by position where names say nothing."""
    if is_table(exog):
        frame = Table(exog).frame(None).rename(columns=str)
        original = [fixed.full_names[j] for j in fixed.kept]  # before any renaming
        if found := [n for n in (fixed.names, original) if set(n) <= set(frame.columns)]:
            frame = frame[found[0]]
        elif lost_formula:
            raise ValueError(
                f"MixedLM's formula {lost_formula!r} could not be rebuilt for new data: it uses a "
                "function that only formulaic has, or its data have been edited since. Build the "
                f"model with rlmm, or pass the columns {listing(fixed.names)} of the model matrix."
            )
        elif set(fixed.names) & set(frame.columns):
            absent = [name for name in fixed.names if name not in frame.columns]
            raise ValueError(f"exog lacks the columns {absent}.")
        elif not (_are_numbered(original) or _are_numbered(frame.columns)):
            warn(
                f"exog has the columns {listing(frame.columns)}, which are taken by position for "
                f"the model's {listing(fixed.names)}. Pass an array if that is meant."
            )
        matrix = numbers(frame, "exog")
    else:
        matrix = numbers(np.asarray(as_column(exog, "exog") if is_polars(exog) else exog), "exog")
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if len(fixed.full_names) == 1 else (1, -1))
    if matrix.ndim != 2 or matrix.shape[1] not in (len(fixed.kept), len(fixed.full_names)):
        raise ValueError(f"exog has shape {matrix.shape}, but needs the columns {fixed.names}.")
    if np.isinf(matrix).any():
        raise ValueError("exog holds infinite values.")
    return matrix


def _are_numbered(names: Iterable[str]) -> bool:
    """Say whether statsmodels, pandas or polars made these names up for an array."""
    return all(re.fullmatch(r"const|(x|column_)?\d+", name) for name in names)
