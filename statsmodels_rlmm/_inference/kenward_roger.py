"""The small-sample covariance and F test of Kenward and Roger (1997, Biometrics 53, 983-997)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._likelihood.information import Information
from .satterthwaite import ModelDf


@dataclass(frozen=True, eq=False)
class KenwardRoger(ModelDf):
    """A single contrast has Satterthwaite's degrees of freedom, from the expected information."""

    adjusted_cov: Array  # in the user's units

    @classmethod
    def adjusting(cls, information: Information, covariance: Array) -> KenwardRoger:
        """Give a fit's `covariance` the relative change from Phi to ``Phi - sum A_ij Phi_ij``."""
        plain = ModelDf.of(information)
        root = np.linalg.cholesky(plain.fixed_cov)
        undo = np.linalg.inv(root)
        growth, axes = np.linalg.eigh(-undo @ information.fixed_cov_curvature() @ undo.T)
        stretch = (root @ axes * (np.sqrt(1 + np.maximum(growth, 0)) - 1)) @ axes.T @ undo
        stretch = plain.transform @ stretch @ np.linalg.inv(plain.transform) + np.eye(len(root))
        adjusted = stretch @ covariance @ stretch.T
        return cls(**vars(plain), adjusted_cov=(adjusted + adjusted.T) / 2)

    def joint(self, contrasts: Array, covariance: Array) -> tuple[float, float]:
        """Match the mean and variance of F, in the paper's notation."""
        q = len(contrasts)
        basis = np.linalg.qr((contrasts @ self.transform).T)[0].T
        basis = np.linalg.solve(np.linalg.cholesky(basis @ self.fixed_cov @ basis.T), basis)
        slopes = basis @ self.slopes @ basis.T
        a1, a2 = np.square(np.einsum("aii->a", slopes)).sum(), np.square(slopes).sum()
        # This is exact if all directions share one variance, as in a balanced design. It also
        # serves where the paper's moments do not exist.
        plain = 1.0, float(np.clip(2 * q / a2, 1, max(self.most, 1)))
        if a1 > (1 - 1e-9) * q * a2 or a2 >= q:
            return plain
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) * b / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - a2 / q)
        # q rho, the squared coefficient of variation over that of chi-squared, is top / bottom.
        top, bottom = 1 + c1, (1 - c2) ** 2 * (1 - c3) * mean**2
        if top <= max(bottom, 0) or (df := 4 + (q + 2) * bottom / (top - bottom)) <= 2:
            return plain
        df = min(df, max(self.most, 3))
        return float(df / (mean * (df - 2))), float(df)
