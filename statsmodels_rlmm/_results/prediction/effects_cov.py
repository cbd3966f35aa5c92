"""The covariance of each group's prediction errors when the fixed effects are known."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design import Array
from ..._fit.record import Fit
from ..._inference.prediction_error import working_factors
from ..._solver.inverse_forms import InverseForms, assemble
from ..._utils.messages import show

MAX_EFFECTS = 5000  # in one group's matrix


class EffectsCovariances(Mapping[Any, pd.DataFrame]):
    """A read-only mapping from group label to frame. A frame is built when it is asked for."""

    def __init__(self, fit: Fit) -> None:
        problem, layout = fit.problem, fit.problem.layout
        keys, names, order = zip(*fit.spec.labels.entries(), strict=True)
        self._label(keys, names)

        entries, start = [], 0
        for term, factor in zip(problem.terms, fit.estimates.factors, strict=True):
            rows = start + np.arange(term.positions.size).reshape(-1, term.dim, 1)
            entries.append((factor, rows, term.positions.T[:, None]))
            start += term.positions.size
        vectors = assemble(entries, (start, layout.n_random))[np.concatenate(order)]
        inverse = InverseForms(fit.lineariser.system(working_factors(fit)))
        reduced = inverse.reduce(vectors, np.zeros((start, layout.n_fixed)))
        self._nested, self._crossed = reduced.nested, reduced.crossed
        self._weighted = reduced.nested @ inverse.pivots
        core, k = inverse.core, layout.n_crossed
        self._core = core[:k, :k] - core[:k, k:] @ np.linalg.solve(core[k:, k:], core[k:, :k])
        # The covariance is a multiple of these products, or of their imaginary parts.
        unit = np.array(1j if np.iscomplexobj(core) else 1.0)
        self._scale = float(fit.estimates.sigma**2 * fit.lineariser.split(unit)[1])

    def _label(self, keys: Iterable[Any], names: Sequence[pd.Index]) -> None:
        """Keep the names of all groups' effects in one index, which is quick to save."""
        self._groups = {key: k for k, key in enumerate(keys)}
        self._names = names[0].append(list(names[1:]))
        self._starts = np.cumsum([0, *map(len, names)])

    def __getitem__(self, key: Any) -> pd.DataFrame:
        start, stop = self._starts[self._groups[key] :][:2]
        names = self._names[start:stop]
        if len(names) > MAX_EFFECTS:
            raise ValueError(
                f"The group {show(key)} has {len(names):,} random effects, but a covariance matrix "
                f"is limited to {MAX_EFFECTS:,}. get_prediction(include_re=True) gives standard "
                "errors at any size."
            )
        bounds = slice(start, start + len(names) + 1)
        columns = np.union1d(_columns(self._nested, bounds), _columns(self._weighted, bounds))
        left, right = (_dense(m, bounds, columns) for m in (self._weighted, self._nested))
        matrix = left @ right.T
        if len(self._core):
            columns = _columns(self._crossed, bounds)
            crossed = _dense(self._crossed, bounds, columns)
            matrix = matrix + crossed @ self._core[np.ix_(columns, columns)] @ crossed.T
        matrix = self._scale * (matrix.imag if np.iscomplexobj(matrix) else matrix)
        return pd.DataFrame((matrix + matrix.T) / 2, names.view(), names.view(), copy=False)

    def __contains__(self, key: object) -> bool:
        return key in self._groups

    def __iter__(self) -> Iterator[Any]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"<covariances of the random effects of {len(self)} groups, by label>"


def _columns(matrix: sparse.csr_array, bounds: slice) -> Array:
    pointers = matrix.indptr[bounds]
    return np.unique(matrix.indices[pointers[0] : pointers[-1]])


def _dense(matrix: sparse.csr_array, bounds: slice, columns: Array) -> Array:
    """Copy consecutive rows. Unlike SciPy's indexing, the cost is free of the matrix's width."""
    pointers = matrix.indptr[bounds]
    stored, count = slice(pointers[0], pointers[-1]), len(pointers) - 1
    result = np.zeros((count, len(columns)), matrix.dtype)
    rows = np.repeat(np.arange(count), np.diff(pointers))
    result[rows, np.searchsorted(columns, matrix.indices[stored])] = matrix.data[stored]
    return result
