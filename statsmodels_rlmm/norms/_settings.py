"""The norms of a fit: those the user gave, and the defaults of each setting for the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

from scipy import special
from statsmodels.robust.norms import HuberT, LeastSquares, RobustNorm, TukeyBiweight

from ._base import require_norm
from ._huber import SmoothHuber
from ._kernel import Kernel, kernel, kernel_from_state
from ._redescending import MScale, Optimal
from ._squared import Squared
from ._tuning import efficiency, tune

SETTINGS = ("RSEn", "RSEa", "RSEhb", "RSEmm")
PerGroup: TypeAlias = RobustNorm | Mapping[str, RobustNorm] | None

# By block size, the customary Huber constants that match the efficiency of k = 1.345.
_HUBER_CONSTANTS = {1: 2.28, 2: 5.14, 3: 5.55, 4: 5.91, 5: 6.25, 6: 6.55, 7: 6.84}
_HIGH_BREAKDOWN_BISQUARE = 3.444
# RSEmm rejects what a normal sample holds with this chance: 3.6 standard deviations for a scalar.
# A higher one costs efficiency, and a lower one lets more of the nearer outliers in.
_REJECTION_CHANCE = 3.2e-4


@dataclass(frozen=True)
class NormSet:
    """The norms for the residuals and their scale, and for each term's effects and covariance."""

    e: Kernel
    sigma_e: Kernel
    b: tuple[Kernel, ...]
    sigma_b: tuple[Kernel, ...]
    setting: str = field(default="", compare=False)  # the source of the defaults, if it is known

    @property
    def rejects(self) -> bool:
        """Whether rows and blocks of weight 0 count as absent."""
        return self.setting == "RSEmm"

    def state(self) -> dict[str, Any]:
        return {
            "e": self.e.state(),
            "sigma_e": self.sigma_e.state(),
            "b": [norm.state() for norm in self.b],
            "sigma_b": [norm.state() for norm in self.sigma_b],
            "setting": self.setting,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> NormSet:
        return cls(
            kernel_from_state(state["e"]),
            kernel_from_state(state["sigma_e"]),
            tuple(map(kernel_from_state, state["b"])),
            tuple(map(kernel_from_state, state["sigma_b"])),
            state.get("setting", ""),
        )


def least_squares(n_terms: int) -> NormSet:
    """Return the norms under which the robust equations are REML's."""
    linear = kernel(LeastSquares())
    return NormSet(linear, linear, (linear,) * n_terms, (linear,) * n_terms)


@lru_cache(maxsize=64)
def _matched(base: Kernel, dim: int) -> Kernel:
    """Return the variance norm of base's family that is as efficient as base is for a location."""
    norm = base.norm
    if type(norm) is SmoothHuber and norm.k == 1.345 and dim in _HUBER_CONSTANTS:
        norm = SmoothHuber(_HUBER_CONSTANTS[dim], norm.s)
    elif type(norm) is HuberT and norm.t == 1.345 and dim in _HUBER_CONSTANTS:
        norm = HuberT(_HUBER_CONSTANTS[dim])
    elif (target := efficiency(norm, "location")) < 1 - 1e-10:
        if dim == 1:
            return kernel(tune(Squared(norm), target, "scale"))
        norm = tune(norm, target, "size", dim)
    return kernel(Squared(norm) if dim == 1 else norm)


def _scale_default(setting: str, effect: Kernel) -> Kernel:
    """Return the default norm for a single variance."""
    if setting == "RSEhb":
        return kernel(MScale())
    if effect.is_linear:
        return effect
    return _matched(effect, 1) if setting == "RSEa" else kernel(Squared(effect.norm))


def rejecting_norm(dim: int, df: float) -> Kernel:
    """Return RSEmm's norm for units of this size, whose covariance has `df` degrees of freedom.

    The weight reaches 0 at a quantile of Hotelling's distribution. At that of chi-squared, a few
    groups that lie close together by chance would make outliers of the others.
    """
    df = max(df, dim + 1)
    quantile = special.fdtri(dim, df - dim + 1, 1 - _REJECTION_CHANCE) * dim * df / (df - dim + 1)
    return kernel(Optimal(round(float(quantile**0.5 if dim == 1 else quantile) / 3, 2)))


def _given(name: str, norm: RobustNorm | None) -> Kernel | None:
    if norm is None:
        return None
    require_norm(name, norm)
    return kernel(norm)


def _given_by_term(name: str, norms: PerGroup, groups: Sequence[str]) -> list[Kernel | None]:
    if not isinstance(norms, Mapping):
        return [_given(name, norms)] * len(groups)
    for group in norms:
        if group not in groups:
            choices = ", ".join(map(repr, dict.fromkeys(groups)))
            raise ValueError(f"{name} names the group {group!r}, but the groups are {choices}.")
    return [_given(f"{name}[{group!r}]", norms.get(group)) for group in groups]


def resolve_norms(
    setting: str,
    rho_e: RobustNorm | None,
    rho_b: PerGroup,
    rho_sigma_e: RobustNorm | None,
    rho_sigma_b: PerGroup,
    groups: Sequence[str],
    dims: Sequence[int],
    counts: Sequence[int] = (),
) -> NormSet:
    """Complete the user's choice of norms for terms with these group names and block sizes.

    RSEmm also needs the `counts` of the rows and of each term's blocks.
    """
    if not isinstance(setting, str) or setting not in SETTINGS:
        choices = ", ".join(map(repr, SETTINGS))
        raise ValueError(f"setting must be one of {choices}, not {setting!r}.")
    e, sigma_e = _given("rho_e", rho_e), _given("rho_sigma_e", rho_sigma_e)
    given_b = _given_by_term("rho_b", rho_b, groups)
    given_sigma_b = _given_by_term("rho_sigma_b", rho_sigma_b, groups)
    scalars = [norm for norm, dim in zip(given_sigma_b, dims, strict=True) if dim == 1]
    if setting == "RSEa" and all((sigma_e, *scalars)):
        raise ValueError(
            "setting='RSEa' has no effect here: it only chooses the norms of single variances, "
            "and all of those are given. Leave out setting, rho_sigma_e or rho_sigma_b."
        )

    if setting == "RSEmm":
        e = e or rejecting_norm(1, counts[0] / 2)  # the random effects may use up half of the rows
        sizes = zip(given_b, dims, counts[1:], strict=True)
        b = tuple(norm or rejecting_norm(dim, count - 1) for norm, dim, count in sizes)
        sigma_b = tuple(norm or effect for norm, effect in zip(given_sigma_b, b, strict=True))
        return NormSet(e, sigma_e or e, b, sigma_b, setting)

    huber = kernel(SmoothHuber())
    bisquare = kernel(TukeyBiweight(_HIGH_BREAKDOWN_BISQUARE)) if setting == "RSEhb" else None
    e = e or bisquare or huber
    base = huber if e.redescends else e
    b = tuple(
        norm or ((bisquare or base) if dim == 1 else _matched(base, dim))
        for norm, dim in zip(given_b, dims, strict=True)
    )
    sigma_b = tuple(
        norm or (_scale_default(setting, effect) if dim == 1 else effect)
        for norm, effect, dim in zip(given_sigma_b, b, dims, strict=True)
    )
    return NormSet(e, sigma_e or _scale_default(setting, base), b, sigma_b, setting)
