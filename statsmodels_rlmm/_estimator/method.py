"""The choices that define one estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._design import Array
from .._problem import Regression
from ..norms._settings import NormSet


@dataclass(frozen=True, eq=False)
class Method:
    """An estimator. "ML" and "REML" go with least-squares norms."""

    name: str  # "DAStau", "DASscore", "DASvar", "REML" or "ML"
    norms: NormSet
    design_weights: Array | None = None
    size_obr: bool = False
    integration: str = "hermite"
    maxiter: int = 300
    tol: float = 1e-7
    automatic: bool = False  # whether method="auto" chose the name
    solver: str = "auto"  # "exact" or "iterative" once a fit has chosen

    @property
    def classical(self) -> bool:
        return self.name in ("REML", "ML")

    @property
    def has_scores(self) -> bool:
        """Whether the term equations are scores, like REML's, so that zero does not attract."""
        return self.name not in ("DAStau", "DASvar")

    @property
    def quadrature(self) -> str:
        """The rule that is used. An automatic DASscore keeps DAStau's `integration` for refits."""
        return "accurate" if self.name == "DASscore" else self.integration

    @property
    def redescends(self) -> bool:
        return any(norm.redescends for norm in (self.norms.e, *self.norms.b))

    def take(self, rows: Array) -> Method:
        """Return the estimator for some of the rows."""
        eta = self.design_weights
        return self if eta is None else replace(self, design_weights=eta[rows])

    def has_several_roots(self, regression: Regression) -> bool:
        """True if a psi function redescends, as that of a block of several effects does."""
        pairs = zip(regression.layout.dims, regression.part_terms, strict=True)
        return self.redescends or any(dim > 1 and not self.norms.b[t].is_linear for dim, t in pairs)

    def penalty_ratio(self, term: int, dim: int) -> float:
        """Return gamma, the weight of a term's penalty in the effects equations."""
        return self.norms.e.moments(1)[0] / self.norms.b[term].moments(dim)[0]
