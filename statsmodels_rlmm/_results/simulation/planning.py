"""Responses drawn from chosen parameters, for a study that has none yet."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._fit.components import component_name
from ..._resampling.schemes import Parameters, Parametric, draw_responses
from ..._spec.data.rows import MissingValuesError
from ..._spec.data.table import Table
from ..._spec.formula.namespace import capture
from ..._spec.sources.from_formula import from_formula
from ..._spec.specification import Specification
from ..._utils.messages import listing
from ..._utils.options import check_count

_RESPONSE = "_simulated_response"
_SIGMA = component_name("Residual")
_ROUNDING = 1e-10  # how far below 0 an eigenvalue of correlations such as +1 may fall


def simulate_design(
    formula: str,
    data: Any,
    params: Mapping[str, float] | pd.Series,
    nsim: int = 1,
    rng: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
) -> Array:
    """Draw normal responses from chosen parameters, for a design that needs no response.

    Parameters
    ----------
    formula : str
        The model, with bar terms. Its left side is ignored, and may be left out.
    data : DataFrame or dict
        The predictors and the groups, without missing values.
    params : dict or Series
        Each fixed effect and standard deviation, named as `compare` prints them: ``"Intercept"``,
        ``"sd(Intercept | g)"``, ``"sd(Residual)"``. A correlation, such as
        ``"corr(Intercept, x | g)"``, is 0 unless it is given. An error lists the missing names.
    nsim : int
        The number of responses.
    rng : int or numpy.random.Generator, optional
        The seed.
    weights, offset : str or array_like, optional
        As in `rlmm`. The weights must be positive.

    Returns
    -------
    ndarray
        A column for each response, with new random effects, and a row for each row of `data`.

    See Also
    --------
    simulate : Draw from a fit, on its own rows.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_rlmm import simulate_design
    >>> design = {"g": np.repeat(range(20), 3), "x": np.tile([0, 1, 2], 20)}
    >>> params = {"Intercept": 5, "x": 0.5, "sd(Intercept | g)": 1, "sd(Residual)": 2}
    >>> simulate_design("y ~ x + (1 | g)", design, params, nsim=100, rng=0).shape
    (60, 100)
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    nsim, count = check_count("nsim", nsim), len(Table(data).index)
    namespace = ChainMap({_RESPONSE: np.arange(count, dtype=float)}, capture(0))
    formula = f"{_RESPONSE} ~ {formula.split('~', 1)[-1]}"
    try:
        spec = from_formula(
            formula, data, namespace, weights=weights, offset=offset, missing="raise"
        )
    except MissingValuesError as error:
        counts = str(error).rpartition(" Pass ")[0]
        raise MissingValuesError(f"{counts} Fill them in, or leave those rows out.") from None
    if spec.nobs < count:
        raise ValueError("weights must be positive: a row of weight 0 has no response to draw.")
    return draw_responses(_scheme(spec, params), nsim, spec.nobs, rng)


def _scheme(spec: Specification, params: Any) -> Parametric:
    deviations = [[component_name(t.group, name) for name in t.columns] for t in spec.terms]
    correlations = [
        [component_name(t.group, *pair) for pair in combinations(t.columns, 2)] for t in spec.terms
    ]
    needed = [*spec.exog_names, *np.concatenate(deviations).tolist(), _SIGMA]
    values = _read(params, needed, [name for names in correlations for name in names])
    if (sigma := values[_SIGMA]) <= 0:
        raise ValueError(f"{_SIGMA} must be positive, not {sigma:g}.")
    factors = []
    for sd_names, corr_names in zip(deviations, correlations, strict=True):
        if negative := [name for name in sd_names if values[name] < 0]:
            raise ValueError(f"{listing(negative)} cannot be negative.")
        matrix = np.eye(len(sd_names))
        matrix[np.triu_indices(len(matrix), 1)] = values[corr_names]
        sizes, axes = np.linalg.eigh(matrix, "U")
        if sizes[0] < -_ROUNDING:
            raise ValueError(f"No random effects can have the correlations {listing(corr_names)}.")
        root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
        factors.append(values[sd_names].to_numpy()[:, None] * root / sigma)
    return Parametric(spec.design, Parameters(values[spec.exog_names].to_numpy(), sigma, factors))


def _read(params: Any, needed: list[str], optional: list[str]) -> pd.Series:
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError(f"params must be a dict or Series with the keys {listing(needed, 30)}.")
    given, known = dict(params), needed + optional
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"params has {listing(unknown)}, but the model's parameters are {listing(known, 30)}."
        )
    if missing := [name for name in needed if name not in given]:
        raise ValueError(f"params lacks {listing(missing, 30)}.")
    values = pd.to_numeric(pd.Series(dict.fromkeys(optional, 0.0) | given), errors="coerce")
    if bad := values.index[~np.isfinite(values)].tolist():
        raise ValueError(f"params needs a finite number for {listing(bad)}.")
    return values.astype(float)
