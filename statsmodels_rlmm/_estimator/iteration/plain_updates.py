"""The first steps of a fit whose equations have several roots.

A small group with one wild row can be read as an outlying row or as an outlying group. Both may
solve the equations. Plain fixed-point updates decide between them as robustlmm's do, where an
accelerated step could switch from one to the other.
"""

from __future__ import annotations

from ..coordinates import plain_update
from .boundary import lifted
from .iterate import Iterate

_MOST_UPDATES = 30
_MOST_STEPS, _EFFECTS_TOL = 4, 0.03  # of reweighted least squares, in each update
_SIGMA_FAR = 0.7  # while log sigma moves by more, the variances would only collapse
_SIGMA_NEAR = 0.02  # once it moves by less, the outliers are told apart
_MOST_DRIFT, _TOL = 0.1, 1e-3  # when tau and T are calibrated afterwards, and how well


def take_plain_updates(point: Iterate) -> None:
    point.effects.caution = 1.0
    for _ in range(_MOST_UPDATES):
        for _ in range(_MOST_STEPS):
            if point.effects.step(point.factors, point.sigma)[0] < _EFFECTS_TOL:
                break
        point.aim_sigma(newton=False)
        change = abs(point.sigma_step)
        point.move_sigma()
        if change < _SIGMA_FAR:
            factors = []
            point.observe()
            for t, term in enumerate(point.problem.terms):
                sides = point.term_equation(t)
                updated = plain_update(point.factors[t], sides.observed, sides.expected)
                factors.append(lifted(term, updated))
            point.place(point.coordinates(point.sigma, factors))
        if change < _SIGMA_NEAR:
            break
    if point.drift > _MOST_DRIFT:
        point.calibrate(_TOL)
