"""The errors of predicted effects, and of predictions that use them.

To first order ``(beta_hat - beta, u_hat - u)`` has covariance ``sigma**2 S``, so a prediction
``x'beta + z'b`` misses its target with variance ``sigma**2 g'Sg``, where ``g = (x, U'z)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._design import Array
from .._estimator.estimates import to_working
from .._solver import COMPLEX_STEP, Factorization, blocks, cross_products, selected_inverse
from .._solver.inverse_forms import InverseForms, assemble, block_diagonal
from .solution import Solution


@dataclass(frozen=True, eq=False)
class Targets:
    """Linear functions ``x'beta + z'b`` in the user's units."""

    exog: Array
    # For each term and part: the block that each row meets (-1 for none), and its (n, dim) z.
    terms: Sequence[Sequence[tuple[Array, Array]]]

    def __getitem__(self, rows: slice) -> Targets:
        terms = [[(block[rows], z[rows]) for block, z in parts] for parts in self.terms]
        return Targets(self.exog[rows], terms)

    def vectors(self, fit: Solution, factors: Sequence[Array]) -> tuple[sparse.csr_array, Array]:
        """Return the spherical and the fixed entries of each g, at the given working factors."""
        problem, entries = fit.problem, []
        for term, parts, factor in zip(problem.terms, self.terms, factors, strict=True):
            for block, values in parts:
                rows = np.flatnonzero(block >= 0)
                loadings = values[rows] @ (term.transform @ factor)
                entries.append((loadings, rows[:, None], term.positions.T[block[rows]]))
        shape = (len(self.exog), problem.layout.n_random)
        return assemble(entries, shape), self.exog @ problem.fixed_transform


def working_factors(fit: Solution) -> list[Array]:
    return to_working(fit.problem, fit.estimates).factors


def effect_errors(fit: Solution) -> list[Array]:
    """Return, for each term, the (blocks, dim) standard deviations of ``b_hat - b``."""
    inverse = selected_inverse(fit.lineariser.system(working_factors(fit)))
    errors = []
    for entries, u in zip(fit.problem.inverse_blocks(inverse), fit.estimates.factors, strict=True):
        covariance = blocks.congruence(u[..., None], fit.lineariser.split(entries)[1])
        errors.append(fit.estimates.sigma * np.sqrt(np.maximum(np.diagonal(covariance), 0)))
    return errors


def error_variance(
    fit: Solution, targets: Targets, sigma: float, factors: Sequence[Array], split: bool = True
) -> tuple[Array, Array]:
    """Return each target's prediction-error variance and, to `split` it, the contrast behind it.

    The error is that contrast of the fixed effects' errors, plus a part uncorrelated with them.
    """
    lineariser = fit.lineariser
    inverse = InverseForms(system := lineariser.system(factors))
    slopes = np.linalg.inv(lineariser.split(system.fixed_inverse())[1])
    slopes = slopes @ np.linalg.inv(fit.problem.fixed_transform)
    variance, contrasts = np.empty(len(targets.exog)), np.zeros(targets.exog.shape)
    # A sparse product also costs time for each random effect, so the pieces grow with those.
    for rows in blocks.chunks(len(variance), least=fit.problem.layout.n_random // 4):
        reduced = inverse.reduce(*targets[rows].vectors(fit, factors))
        variance[rows] = sigma**2 * lineariser.split(inverse.forms(reduced, reduced))[1]
        if split:
            contrasts[rows] = lineariser.split(inverse.fixed_part(reduced))[1] @ slopes
    return variance, contrasts


def effect_variance(fit: Solution, targets: Targets) -> Array:
    """Return the variance of ``z'b_hat`` over new effects and residuals, linearised in y.

    With ``D = diag(eta psi')`` and P the penalty's part of H, ``G'DZ Lambda`` is the random
    effects' columns of ``H - P``. So the variance over ``sigma**2`` is
    ``g'g - 2 g'P H^-1 g + g'H^-1 (G'D^2 G + P^2) H^-1 g``, whose last part is a complex step.
    """
    effects, problem, step = fit.effects_jacobian, fit.problem, 1j * COMPLEX_STEP
    layout = problem.layout
    gram = effects.gram().map(lambda a, b: a + step * b, cross_products(layout, effects.slope**2))
    penalties = [each + step * blocks.product(each, each) for each in effects.penalties]
    inverse = InverseForms(Factorization(layout, gram, problem.by_part(effects.factors), penalties))
    random, fixed = targets.vectors(fit, effects.factors)
    stacks = list(zip(effects.penalties, layout.positions, strict=True))
    plain = inverse.reduce(random, 0 * fixed)
    penalised = inverse.reduce(random @ block_diagonal(stacks, layout.n_random), 0 * fixed)
    variance = (random * random).sum(axis=1) - 2 * inverse.forms(plain, penalised).real
    variance -= inverse.forms(plain, plain).imag / COMPLEX_STEP
    return effects.sigma**2 * np.maximum(variance, 0)
