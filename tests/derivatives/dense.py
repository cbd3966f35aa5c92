"""The log-likelihood and its derivatives from n by n matrices, in the units of the data."""

import numpy as np
from scipy.linalg import block_diag


class DenseLikelihood:
    """A function of the fixed effects, each term's lower triangle and the residual variance."""

    def __init__(self, design, reml):
        self.reml, self.x, self.p = reml, design.exog, design.exog.shape[1]
        self.y = design.endog - (0 if design.offset is None else design.offset)
        self.slopes = []
        for term in design.terms:
            for j, i in zip(*np.triu_indices(term.dim), strict=True):
                half = sum(
                    np.outer(p.values[:, i], p.values[:, j]) * (p.codes[:, None] == p.codes)
                    for p in term.parts
                )
                self.slopes.append(half if i == j else half + half.T)
        weights = (
            np.ones(design.nobs) if design.residual.weights is None else design.residual.weights
        )
        self.slopes.append(np.diag(1 / weights))

    def _at(self, params):
        params = np.asarray(params)
        return self.y - self.x @ params[: self.p], np.tensordot(params[self.p :], self.slopes, 1)

    def loglike(self, params, rows=slice(None)):
        r, v = self._at(params)
        r, v, x = r[rows], v[rows][:, rows], self.x[rows]
        deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
        if self.reml:
            deviance += np.linalg.slogdet(x.T @ np.linalg.solve(v, x) / (2 * np.pi))[1]
        return -deviance / 2

    def derivatives(self, params):
        """Return the scores by row, and the expected and observed information."""
        r, v = self._at(params)
        inverse = np.linalg.inv(v)
        w = inverse @ self.x
        fixed = self.x.T @ w
        s = inverse - self.reml * w @ np.linalg.solve(fixed, w.T)
        products = np.array([s @ slope for slope in self.slopes])
        moved = np.array([slope @ (inverse @ r) for slope in self.slopes])
        scores = np.vstack([w.T * r, (moved @ inverse * r - np.einsum("aii->ai", products)) / 2])
        traces = np.einsum("aij,bji->ab", products, products) / 2
        variances = moved @ inverse @ moved.T - traces
        observed = np.block([[fixed, (moved @ w).T], [moved @ w, variances]])
        return scores.T, block_diag(fixed, traces), observed


def differences(function, point, steps):
    """Return central differences, the parameter first."""
    point = np.asarray(point)
    changes = [function(point + step) - function(point - step) for step in np.diag(steps)]
    return np.array([change / (2 * step) for change, step in zip(changes, steps, strict=True)])
