"""The table of the rows and groups that a fit downweights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._common.design import Array
from .._estimator.rejection.absent import rows_of
from .._fit.record import Fit
from .._spec.terms.block_terms import BlockLabels


def outlier_table(fit: Fit, threshold: float) -> pd.DataFrame:
    def low(
        kind: str, group: str, effects: Any, labels: pd.Index, weights: Array, sizes: Array
    ) -> dict[str, Array]:
        at = np.flatnonzero(weights < threshold)
        columns = {"kind": kind, "group": group, "effects": effects}
        texts = {k: np.broadcast_to(np.array(v, object), len(weights)) for k, v in columns.items()}
        return {
            **{name: values[at] for name, values in texts.items()},
            "label": labels[at].to_flat_index().to_numpy(object),
            "weight": weights[at],
            "standardized": sizes[at],
        }

    spec, estimates = fit.spec, fit.estimates
    rows, rejection = fit.row_weights, estimates.rejection
    if rejection:  # a rejected group stands for its rows
        rows = np.where(rows_of(fit.design, rejection.blocks), 1, rows)
    pieces = [low("row", "Residual", "", spec.row_labels, rows, fit.standardised)]
    for t, term in enumerate(spec.terms):
        weights, own = fit.block_weights[t], estimates.spherical[t]
        effects: Any = ", ".join(term.columns)
        if isinstance(term, BlockLabels) and term.pooled:
            effects = np.repeat(term.effects, term.grouping.n_levels)
        sizes = (own[0] if len(own) == 1 else np.linalg.norm(own, axis=0)) / estimates.sigma
        if rejection:
            sizes = np.where(rejection.blocks[t], rejection.distances[t], sizes)
        pieces.append(low("group", term.group, effects, term.levels, weights, sizes))
    if (eta := fit.method.design_weights) is not None:
        pieces.append(low("leverage", "Design", "", spec.row_labels, eta, fit.standardised))
    table = pd.DataFrame({name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]})
    return table.sort_values("weight", kind="stable", ignore_index=True)
