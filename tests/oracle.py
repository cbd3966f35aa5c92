"""A dense, slow and literal solution of the robust scoring equations, to check the fast one.

It shares only the `Design` and the norms with the package. A term's `factor` is its
lower-triangular U, in the units of its own columns, and its `effects` are the spherical u, an
array (blocks, dim) with b = u @ U.T.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, optimize, stats

TINY = 1e-6  # Where a collapsed diagonal entry is held, relative to its column.
COLLAPSED = 1e-4


@dataclass
class Solution:
    beta: np.ndarray
    sigma: float
    factors: list
    effects: list
    cov_beta: np.ndarray
    llf: float | None = None

    @property
    def covariances(self):
        return [self.sigma**2 * factor @ factor.T for factor in self.factors]

    @property
    def ranef(self):
        return [u @ factor.T for u, factor in zip(self.effects, self.factors, strict=True)]


class Dense:
    """The matrices of a design, with the offset and the prior weights absorbed."""

    def __init__(self, design):
        self.terms = design.terms
        self.n, self.p = design.exog.shape
        self.root = (
            np.ones(self.n) if design.residual.weights is None else np.sqrt(design.residual.weights)
        )
        self.y = self.root * (design.endog - (0 if design.offset is None else design.offset))
        self.x = self.root[:, None] * design.exog
        self.z = [np.concatenate([self._part(p) for p in t.parts], axis=1) for t in self.terms]
        self.units = [np.sqrt((z**2).sum(axis=(0, 1)) / self.n) for z in self.z]
        ends = self.p + np.cumsum([z[0].size for z in self.z])
        # The positions in c = (beta, u) of each term's effects.
        self.index = [
            np.arange(end - z[0].size, end).reshape(z[0].shape)
            for end, z in zip(ends, self.z, strict=True)
        ]
        self.penalty = (np.arange(ends[-1]) >= self.p).astype(float)

    def _part(self, part):
        z = np.zeros((self.n, part.n_levels, part.dim))
        z[np.arange(self.n), part.codes] = self.root[:, None] * part.values
        return z if part.present is None else z[:, part.present]

    def g(self, factors):
        """Return G = [X, Z Lambda]."""
        scaled = [(z @ u).reshape(self.n, -1) for z, u in zip(self.z, factors, strict=True)]
        return np.hstack([self.x, *scaled])

    def pack(self, factors):
        """Return the lower triangles, free of the units of the columns."""
        scaled = [unit[:, None] * u for unit, u in zip(self.units, factors, strict=True)]
        return np.concatenate([u[np.tril_indices(len(u))] for u in scaled])

    def unpack(self, theta):
        entries, factors = iter(theta), []
        for unit in self.units:
            factor = np.zeros((len(unit), len(unit)))
            for i, j in zip(*np.tril_indices(len(unit)), strict=True):
                factor[i, j] = next(entries) / unit[i]
            factors.append(factor)
        return factors


def classical(design, reml=True):
    """Maximise the likelihood of y ~ N(X beta, sigma^2 V) over unstructured covariances."""
    dense = Dense(design)
    x, y, df = dense.x, dense.y, dense.n - reml * dense.p

    def profile(theta):
        factors = dense.unpack(theta)
        z = dense.g(factors)[:, dense.p :]
        root = linalg.cho_factor(np.eye(dense.n) + z @ z.T)
        information = x.T @ linalg.cho_solve(root, x)
        beta = np.linalg.solve(information, x.T @ linalg.cho_solve(root, y))
        scaled = linalg.cho_solve(root, y - x @ beta)
        scale = (y - x @ beta) @ scaled / df
        log_det = 2 * np.log(np.diag(root[0]) / dense.root).sum()
        log_det += reml * np.linalg.slogdet(information)[1]
        llf = -(log_det + df * (1 + np.log(2 * np.pi * scale))) / 2
        effects = [(z.T @ scaled)[index - dense.p] for index in dense.index]
        cov_beta = scale * np.linalg.inv(information)
        return Solution(beta, np.sqrt(scale), factors, effects, cov_beta, llf)

    start = dense.pack([np.diag(1 / unit) for unit in dense.units])
    best = optimize.minimize(lambda t: -profile(t).llf, start, jac="3-point", tol=1e-7)
    positive = [u * np.where(np.diag(u) < 0, -1, 1) for u in dense.unpack(best.x)]
    return profile(dense.pack(positive))


@cache
def normal_rule(dim):
    """Return nodes and weights for N(0, I): the 13-point product rule, or Sobol points above 4."""
    if dim > 4:
        nodes = stats.norm.ppf(stats.qmc.Sobol(dim, seed=0).random(2**15))
        return nodes, np.full(len(nodes), 1 / len(nodes))
    nodes, weights = np.polynomial.hermite_e.hermegauss(13)
    mass = np.prod(list(product(weights / weights.sum(), repeat=dim)), axis=1)
    return np.array(list(product(nodes, repeat=dim))), mass


def block_weight(norm, blocks):
    squared = (blocks**2).sum(axis=-1)
    return norm.weight(np.sqrt(squared) if blocks.shape[-1] == 1 else squared)


def variance_weights(norm, distance, dim, size_obr=False):
    """Return w_eta and w_delta at squared distances."""
    if dim == 1:
        weight = norm.weight(np.sqrt(np.abs(distance)))
        return weight, norm.kappa(1) * weight
    if size_obr:
        return norm.weight(distance), norm.obr_weight(distance, dim)
    difference = norm.psi(distance) - norm.psi(distance - dim * norm.kappa(dim))
    return norm.weight(distance), difference / dim


def update_shape(effect, scale, shape, leverage, noise):
    """Take one fixed-point step for a block's T, or for a row's tau^2 as a 1 x 1 matrix."""
    dim = len(shape)
    nodes, mass = normal_rule(2 * dim)
    z, other = nodes[:, :dim], nodes[:, dim:]
    root = np.linalg.cholesky(noise + 1e-12 * np.eye(dim))
    t = z - block_weight(effect, z)[:, None] * z @ leverage.T - other @ root.T
    eta, delta = variance_weights(scale, (t @ np.linalg.pinv(shape) * t).sum(axis=1), dim)
    updated = (t.T * (mass * eta)) @ t / (mass @ delta)
    return np.minimum(updated, 1) if dim == 1 else updated


def update_shapes(effect, scale, *stacks):
    """Apply `update_shape` along stacks of matrices, once for each distinct set."""
    keys = np.hstack([stack.reshape(len(stack), -1) for stack in stacks]).round(13)
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    shapes = [update_shape(effect, scale, *(stack[k] for stack in stacks)) for k in first]
    return np.array(shapes)[inverse.ravel()]


def accurate_tau(effect, scale, leverage, noise):
    """Solve each row's equation for tau, on normal quantiles at a lattice of the unit square."""
    count, generator = 4181, 2584
    lattice = (np.outer([1, generator], np.arange(count)) % count + 0.5) / count
    z, other = stats.norm.ppf(lattice) / stats.norm.ppf(lattice).std(axis=1, keepdims=True)
    t, tau = z - np.outer(leverage, effect.psi(z)) - np.outer(noise, other), np.ones(len(noise))
    for _ in range(14):
        weight = scale.weight(t / tau[:, None])
        tau = np.sqrt((weight * t**2).sum(axis=1) / (scale.kappa(1) * weight.sum(axis=1)))
    return np.minimum(tau, 1)


def project(term, factor):
    """Return the factor of the covariance with the term's structure."""
    dim = term.dim
    if term.structure == "unstructured" or dim == 1:
        return factor
    covariance = factor @ factor.T
    sd = np.sqrt(np.diag(covariance))
    observed = covariance / np.outer(sd, sd)
    lag = linalg.toeplitz(np.arange(dim))
    if term.structure == "cs":
        correlation = np.where(lag == 0, 1, observed[lag > 0].mean())
    else:

        def slope(rho):
            """Differentiate tr(R^-1 C) + log det R."""
            inverse, change = np.linalg.inv(rho**lag), lag * rho ** np.maximum(lag - 1, 0)
            return np.sum(change * (inverse - inverse @ observed @ inverse))

        correlation = optimize.brentq(slope, -0.999, 0.999, xtol=1e-14) ** lag
    if term.equal_variances:
        sd = np.full(dim, np.sqrt(np.mean(sd**2)))
    return sd[:, None] * np.linalg.cholesky(correlation)


class Oracle(Dense):
    """The robust scoring equations of a design under a `NormSet`."""

    def __init__(self, design, norms, method="DAStau", design_weights=None, size_obr=False):
        super().__init__(design)
        self.design, self.norms, self.method, self.size_obr = design, norms, method, size_obr
        self.eta = np.ones(self.n) if design_weights is None else np.asarray(design_weights)
        self.lambda_e, self.nu_e = norms.e.moments(1)
        self.moments = [norm.moments(t.dim) for norm, t in zip(norms.b, self.terms, strict=True)]
        self.gamma = [self.lambda_e / lambda_b for lambda_b, _ in self.moments]

    def linearise(self, factors, nus=None):
        """Return G, M and S; `nus` replaces the nu of the rows and of each term."""
        g = self.g(factors)
        nu_e, *nus_b = nus or [self.nu_e, *(nu for _, nu in self.moments)]
        m = np.linalg.inv((g.T * self.eta) @ g + np.diag(self.penalty)) / self.lambda_e
        middle = nu_e * (g.T * self.eta**2) @ g
        for index, gamma, nu_b in zip(self.index, self.gamma, nus_b, strict=True):
            middle[index, index] += gamma**2 * nu_b
        return g, m, m @ middle @ m

    def leverage(self, factors):
        g, m, _ = self.linearise(factors)
        return (g @ m * g).sum(axis=1)

    def _step_shapes(self, factors, previous=None):
        """Return [tau^2, T of each term], as stacks: DASvar's, or a DAStau step from `previous`."""
        g, m, s = self.linearise(factors)
        a, v = self.eta * (g @ m * g).sum(axis=1), (g @ s * g).sum(axis=1)
        pairs = [(a[:, None, None], v[:, None, None])]
        for index, gamma in zip(self.index, self.gamma, strict=True):
            blocks = index[:, :, None], index[:, None, :]
            pairs.append((gamma * m[blocks], s[blocks]))
        effect, scale = (self.norms.e, *self.norms.b), (self.norms.sigma_e, *self.norms.sigma_b)
        shapes = []
        for i, (leverage, spread) in enumerate(pairs):
            dim = leverage.shape[-1]
            lambda_, nu = effect[i].moments(dim)
            if previous is None or self.method == "DASvar":
                shape = np.eye(dim) - 2 * lambda_ * leverage + spread
                shapes.append(np.maximum(shape, 0.01) if i == 0 else shape)
            else:
                noise = spread - nu * leverage @ leverage
                shapes.append(update_shapes(effect[i], scale[i], previous[i], leverage, noise))
        return shapes

    def shapes(self, factors):
        """Return the rows' tau^2, then each term's T, all as stacks of square matrices."""
        shapes = self._step_shapes(factors)
        for _ in range(1000):
            previous, shapes = shapes, self._step_shapes(factors, shapes)
            if max(np.abs(a - b).max() for a, b in zip(shapes, previous, strict=True)) < 1e-12:
                return shapes
        raise RuntimeError("tau and T did not converge")

    def _weights(self, g, c, sigma):
        """Return the weights of the rows and of the penalty in the equations for the effects."""
        penalty = np.zeros(len(c))
        for norm, index, gamma in zip(self.norms.b, self.index, self.gamma, strict=True):
            penalty[index] = gamma * block_weight(norm, c[index] / sigma)[:, None]
        return self.eta * self.norms.e.weight((self.y - g @ c) / sigma), penalty

    def _scale_sums(self, g, c, sigma, shapes):
        e, tau2 = (self.y - g @ c) / sigma, shapes[0].ravel()
        weight = self.eta * self.norms.sigma_e.weight(e / np.sqrt(tau2))
        return weight @ e**2, self.norms.sigma_e.kappa(1) * weight @ tau2

    def _term_sums(self, c, sigma, shapes):
        for norm, index, shape in zip(self.norms.sigma_b, self.index, shapes[1:], strict=True):
            u = c[index] / sigma
            distance = np.einsum("ki,kij,kj->k", u, np.linalg.pinv(shape), u)
            eta, delta = variance_weights(norm, distance, u.shape[1], self.size_obr)
            yield (u.T * eta) @ u, np.einsum("k,kij->ij", delta, shape)

    def score_sums(self, beta, sigma, factors, effects):
        """Return DASscore's two sides of sigma's equation, and then of each term's."""
        c = np.concatenate([beta, *map(np.ravel, effects)])
        g, m, s = self.linearise(factors)
        a, v = self.eta * (g @ m * g).sum(axis=1), (g @ s * g).sum(axis=1)
        tau2 = accurate_tau(self.norms.e, self.norms.sigma_e, a, np.sqrt(v - self.nu_e * a**2)) ** 2
        psi = self.eta * self.norms.e.psi((self.y - g @ c) / sigma)
        nus = [psi @ psi / (self.eta @ self.eta) * self.n / (self.n - self.lambda_e * a.sum())]
        blocks = [(index[:, :, None], index[:, None, :]) for index in self.index]
        signals = [np.eye(len(at[0][0])) - self.lambda_e * m[at] for at in blocks]
        pairs = zip(self.norms.b, effects, strict=True)
        pulls = [block_weight(norm, u / sigma)[:, None] * u / sigma for norm, u in pairs]
        nus += [(p**2).sum() / np.einsum("kii->", x) for p, x in zip(pulls, signals, strict=True)]
        observed = self.linearise(factors, nus)[2]
        sums = [self._scale_sums(g, c, sigma, [tau2])]
        for t, (at, signal) in enumerate(zip(blocks, signals, strict=True)):
            leverage = self.gamma[t] * m[at]
            score = np.einsum("kij,kj->ki", signal, effects[t] / sigma)
            score += np.einsum("kij,kj->ki", leverage, pulls[t])
            shape = signal @ signal + observed[at] - nus[1 + t] * leverage @ leverage
            distance = np.einsum("ki,kij,kj->k", score, np.linalg.pinv(shape, 1e-9), score)
            eta, delta = variance_weights(
                self.norms.sigma_b[t], distance, score.shape[1], self.size_obr
            )
            sums.append(((score.T * eta) @ score, np.einsum("k,kij->ij", delta, shape)))
        return sums

    def equations(self, beta, sigma, factors, effects):
        """Return the left sides: a vector for (beta, u), a number for sigma, a matrix per term."""
        c = np.concatenate([beta, *(np.ravel(u) for u in effects)])
        g, shapes = self.g(factors), self.shapes(factors)
        rows, penalty = self._weights(g, c, sigma)
        score = (g.T @ (rows * (self.y - g @ c)) - penalty * c) / sigma
        scale = np.subtract(*self._scale_sums(g, c, sigma, shapes))
        return score, scale, [np.subtract(*sums) for sums in self._term_sums(c, sigma, shapes)]

    def _solve_effects(self, factors, shapes, c, sigma):
        """Solve for (beta, u) by reweighted least squares, and for sigma, at fixed factors."""
        g = self.g(factors)
        for _ in range(10_000):
            rows, penalty = self._weights(g, c, sigma)
            old, c = c, np.linalg.solve((g.T * rows) @ g + np.diag(penalty), g.T @ (rows * self.y))
            ratio = np.sqrt(np.divide(*self._scale_sums(g, c, sigma, shapes)))
            sigma *= ratio
            if max(np.abs(g @ (c - old)).max() / sigma, abs(ratio - 1)) < 1e-11:
                return c, sigma
        raise RuntimeError("The effects did not converge")

    def _diagonal(self):
        return self.pack([np.eye(term.dim) for term in self.terms]) > 0

    def boundary_equations(self, beta, sigma, factors, effects):
        """Return the term equations that must hold when some diagonal entries are 0.

        Each such entry (j, j) is set to a tiny value, its equation is dropped and the rest of
        row j is divided by it. The effects and sigma are solved afresh from those given.
        """
        theta = self.pack(factors)
        held = self._diagonal() & (np.abs(theta) < COLLAPSED)
        factors = self.unpack(np.where(held, TINY, theta))
        shapes = self.shapes(factors)
        c = np.concatenate([beta, *(np.ravel(u) for u in effects)])
        c, sigma = self._solve_effects(factors, shapes, c, sigma)
        values = []
        for sums, flags in zip(self._term_sums(c, sigma, shapes), self.unpack(held), strict=True):
            equation = np.subtract(*sums) / np.where(np.diag(flags) > 0, TINY, 1)[:, None]
            values.append(equation[np.tril_indices(len(equation))])
        return np.concatenate(values)[~held]

    def solve(self, start=None, tol=1e-9):
        """Iterate the plain fixed-point updates from `start`, a `Solution`; by default REML."""
        start = start or classical(self.design)
        theta, diagonal = self.pack(start.factors), self._diagonal()
        theta[diagonal & (theta < 10 * COLLAPSED)] = 1
        held = np.zeros(len(theta), bool)
        c, sigma = np.concatenate([start.beta, *map(np.ravel, start.effects)]), start.sigma
        shapes = self._step_shapes(self.unpack(theta))
        for _ in range(20_000):
            factors = self.unpack(theta)
            shapes = self._step_shapes(factors, shapes)
            c, sigma = self._solve_effects(factors, shapes, c, sigma)
            for t, sums in enumerate(self._term_sums(c, sigma, shapes)):
                seen, wanted = (np.linalg.cholesky(a + 1e-30 * np.eye(len(a))) for a in sums)
                factors[t] = project(self.terms[t], factors[t] @ seen @ np.linalg.inv(wanted))
            old, theta = theta, self.pack(factors)
            held |= diagonal & (theta < COLLAPSED)
            theta[held] = TINY
            if np.abs(theta - old).max() < tol:
                break
        else:
            raise RuntimeError("The factors did not converge")
        if any(len(flags) > 1 and flags.any() for flags in self.unpack(held)):
            theta = self._solve_boundary(theta, held, c, sigma)
        factors = self.unpack(np.where(held, 0, theta))
        c, sigma = self._solve_effects(factors, self.shapes(self.unpack(theta)), c, sigma)
        cov_beta = sigma**2 * self.linearise(factors)[2][: self.p, : self.p]
        return Solution(c[: self.p], sigma, factors, [c[index] for index in self.index], cov_beta)

    def _solve_boundary(self, theta, held, c, sigma):
        def equations(free):
            theta[~held] = free
            return self.boundary_equations(c[: self.p], sigma, self.unpack(theta), [c[self.p :]])

        root = optimize.root(equations, theta[~held], tol=1e-9, options={"eps": 1e-10})
        if np.abs(equations(root.x)).max(initial=0) > 1e-5:
            raise RuntimeError("The boundary equations were not solved")
        return theta


def spherical(factors, ranef):
    """Return the shortest u with b = u @ U.T for each term."""
    return [b @ np.linalg.pinv(factor).T for factor, b in zip(factors, ranef, strict=True)]
