"""Keeps count of the replicates that ended well, on the boundary, or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._design import Array
from .._utils.messages import warn

INTERIOR, BOUNDARY, UNCONVERGED, FAILED = STATUSES = "interior", "boundary", "unconverged", "failed"
_HEAVY_LOSS = 0.05

Outcome = tuple[str, Array | float]  # a status, and the numbers of one replicate


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The numbers of all the replicates, as rows. Failed and unconverged ones are NaN."""

    status: Array
    values: Array

    @classmethod
    def collect(cls, outcomes: Sequence[Outcome], width: int) -> Outcomes:
        values = np.full((len(outcomes), width), np.nan)
        for row, (status, numbers) in zip(values, outcomes, strict=True):
            if status in (INTERIOR, BOUNDARY):
                row[:] = numbers
        return cls(np.array([status for status, _ in outcomes]), values)

    @property
    def usable(self) -> Array:
        return self.values[np.isin(self.status, (INTERIOR, BOUNDARY))]

    def count(self, status: str) -> int:
        return int(np.sum(self.status == status))

    def warn_of_loss(self, what: str = "replicates") -> None:
        failed, unconverged = self.count(FAILED), self.count(UNCONVERGED)
        if failed + unconverged > _HEAVY_LOSS * len(self.status):
            warn(
                f"Of {len(self.status)} {what}, {failed} failed and {unconverged} did not "
                "converge. They are left out, which may bias the result. Fit with a larger "
                "maxiter, or simplify the model.",
                ConvergenceWarning,
            )
