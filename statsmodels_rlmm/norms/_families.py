"""The norms that can be named, stored as plain data and retuned."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

from statsmodels.robust import norms as stock

from ._adapter import Foreign
from ._huber import SmoothHuber
from ._redescending import GGW, LQQ, MScale, Optimal
from ._squared import Squared


@dataclass(frozen=True)
class Family:
    title: str
    # Each constructor argument, with the power of a stretch of the x axis that multiplies it.
    powers: dict[str, int]


_FAMILIES = {
    "SmoothHuber": Family("smoothed Huber", {"k": 1, "s": 0}),
    "LQQ": Family("lqq", {"b": 1, "c": 1, "s": 0}),
    "GGW": Family("ggw", {"a": 0, "b": 0, "c": 1}),
    "Optimal": Family("optimal", {"c": 1}),
    "MScale": Family("bisquare M-scale", {}),
    "LeastSquares": Family("least squares", {}),
    "HuberT": Family("Huber", {"t": 1}),
    "TukeyBiweight": Family("bisquare", {"c": 1}),
    "Hampel": Family("Hampel", {"a": 1, "b": 1, "c": 1}),
    "AndrewWave": Family("Andrews wave", {"a": 1}),
    "RamsayE": Family("Ramsay", {"a": -1}),
    "TrimmedMean": Family("trimmed mean", {"c": 1}),
    "TukeyQuartic": Family("quartic", {"c": 1, "k": 0}),
    "StudentT": Family("Student t", {"c": 1, "df": 0}),
}
_OWN = {family.__name__: family for family in (SmoothHuber, LQQ, GGW, Optimal, MScale)}


def _class(name: str) -> Any:
    return _OWN.get(name) or getattr(stock, name, None)


def _parameters(norm: stock.RobustNorm) -> dict[str, float] | None:
    """Return the constructor arguments of a norm of a known family, or else None."""
    name = type(norm).__name__
    if name not in _FAMILIES or type(norm) is not _class(name):
        return None
    powers = _FAMILIES[name].powers
    if vars(norm).keys() != powers.keys():
        return None
    return {key: float(getattr(norm, key)) for key in powers}


def to_state(norm: stock.RobustNorm) -> dict[str, Any]:
    """Describe a norm by plain data; one of an unknown class is held as a copy."""
    if type(norm) is Squared:
        return {"family": "Squared", "of": to_state(norm.norm)}
    if type(norm) is Foreign:
        return {"family": "Stretched", "of": to_state(norm.norm), "stretch": norm.stretch}
    parameters = _parameters(norm)
    if parameters is None:
        return {"family": "Custom", "object": copy.deepcopy(norm)}
    return {"family": type(norm).__name__, "parameters": parameters}


def from_state(state: dict[str, Any]) -> stock.RobustNorm:
    """Build a new norm from the output of `to_state`."""
    name = state["family"]
    if name == "Squared":
        return Squared(from_state(state["of"]))
    if name == "Stretched":
        return Foreign(from_state(state["of"]), state["stretch"])
    if name == "Custom":
        return copy.deepcopy(state["object"])
    if name not in _FAMILIES or _class(name) is None:
        raise ValueError(f"The norm {name} needs a later statsmodels or statsmodels-rlmm.")
    return _class(name)(**state["parameters"])


def describe(state: dict[str, Any]) -> str:
    """Return a short label for a norm's state."""
    name = state["family"]
    if name == "Squared":
        return f"{describe(state['of'])}, squared"
    if name == "Stretched":
        return f"{describe(state['of'])}, stretched by {state['stretch']:.4g}"
    if name == "Custom":
        return type(state["object"]).__name__
    values = ", ".join(f"{key}={value:.4g}" for key, value in state["parameters"].items())
    return _FAMILIES[name].title + (f" ({values})" if values else "")


def stretched(norm: stock.RobustNorm, factor: float) -> stock.RobustNorm:
    """Return a new norm of the same family whose cut-offs lie `factor` times as far out."""
    if type(norm) is Squared:
        return Squared(stretched(norm.norm, factor))
    if type(norm) is Foreign:
        return Foreign(copy.deepcopy(norm.norm), norm.stretch * factor)
    parameters = _parameters(norm)
    if not parameters:
        return Foreign(copy.deepcopy(norm), factor)
    powers = _FAMILIES[type(norm).__name__].powers
    parameters = {key: value * factor ** powers[key] for key, value in parameters.items()}
    if type(norm) is GGW:
        parameters["a"] *= factor**norm.b
    return type(norm)(**parameters)
