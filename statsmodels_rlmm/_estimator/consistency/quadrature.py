"""Fixed rules for expectations of even functions of two independent standard normal vectors."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from ..._design import Array


@lru_cache(maxsize=16)
def rule(dim: int, integration: str) -> tuple[Array, Array]:
    """Return nodes (2 * dim, count), z above z', and their weights."""
    if is_quasi_random(dim, integration):
        return _quasi_random(dim, 12 if integration == "hermite" else 14)
    if integration == "hermite":
        nodes, weights = np.polynomial.hermite_e.hermegauss(13)
        return _product(nodes, weights / weights.sum(), 2 * dim, 1e-10)
    # An even grid does not suffer from the kinks of psi, as Gauss-Hermite rules do.
    grid = 0.15 * np.arange(-40, 41)
    density = np.exp(-(grid**2) / 2)
    return _product(grid, density / density.sum(), 2, 1e-10)


def is_quasi_random(dim: int, integration: str) -> bool:
    """Say whether `rule` is a Sobol' sample, which lacks the symmetry of a product rule."""
    return dim > (2 if integration == "hermite" else 1)


def _product(nodes: Array, weights: Array, dim: int, negligible: float) -> tuple[Array, Array]:
    """Return one of each mirrored pair of nodes of a product rule."""
    index = np.indices((len(nodes),) * dim).reshape(dim, -1)
    index = index[:, : index.shape[1] // 2 + 1]
    mass = weights[index].prod(axis=0)
    keep = mass > negligible
    mass[:-1] *= 2
    return nodes[index[:, keep]], mass[keep] / mass[keep].sum()


def _quasi_random(dim: int, log_count: int) -> tuple[Array, Array]:
    """Return a Sobol' sample with exact second moments.

    The weights depend mostly on the length of z, so that has a coordinate of its own.
    """
    from scipy.stats import qmc

    count = 2**log_count
    cube = qmc.Sobol(2 * dim + 1, scramble=False).random_base2(log_count).T + 0.5 / count
    nodes = special.ndtri(cube[1:])
    lengths = np.sqrt(special.chdtri(dim, cube[0]))
    nodes[:dim] *= lengths / np.linalg.norm(nodes[:dim], axis=0)
    root = np.linalg.cholesky(nodes @ nodes.T / count)
    return np.linalg.solve(root, nodes), np.full(count, 1 / count)
