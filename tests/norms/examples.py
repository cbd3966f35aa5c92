"""Norms of every kind, with the ways in which users write their own."""

import numpy as np
from statsmodels.robust import norms as stock

from statsmodels_rlmm import norms
from statsmodels_rlmm.norms._redescending import MScale


class Logistic(stock.RobustNorm):
    """Defines only psi, with slope 1/2 at 0, and overflows to NaN far out."""

    def psi(self, z):
        return (np.exp(z) - 1) / (np.exp(z) + 1)


class Clipped(stock.RobustNorm):
    """Huber's norm with a hidden corner, for flat arrays only."""

    def __init__(self, squared_bound):
        self.squared_bound = squared_bound

    def psi(self, z):
        bound = self.squared_bound**0.5
        return np.array([max(-bound, min(bound, value)) for value in z])


OWN = [
    norms.SmoothHuber(),
    norms.SmoothHuber(5.14, 2.5),
    norms.LQQ(),
    norms.GGW(),
    norms.GGW(0.648, 1, 1.694),
    norms.Optimal(),
    norms.Squared(norms.SmoothHuber()),
    norms.Squared(norms.LQQ()),
    norms.Squared(stock.HuberT()),
]
STOCK = [
    getattr(stock, name)()
    for name in [
        "HuberT",
        "TukeyBiweight",
        "Hampel",
        "AndrewWave",
        "RamsayE",
        "TukeyQuartic",
        "StudentT",
    ]
    if hasattr(stock, name)
]
CONTINUOUS = [*OWN, *STOCK, norms.SmoothHuber(2, 1), MScale(), Logistic(), Clipped(2.0)]
ALL = [*CONTINUOUS, stock.TrimmedMean(2.5)]


def name(norm):
    return type(norm).__name__
