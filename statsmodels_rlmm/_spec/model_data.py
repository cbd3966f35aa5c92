"""The `model.data` through which statsmodels and other packages label results."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from .._common.compat import FormulaInfoNames
from . import consumers
from .specification import Specification


class _FormulaData(FormulaInfoNames, PandasData):
    """Builds the frame and patsy's metadata only when they are asked for."""

    spec: Specification

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        return consumers.frame(self.spec)

    @property
    def formula_info(self) -> Any:
        return consumers.design_info(self.spec)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.spec.state(),)


def _restore(state: dict[str, Any]) -> ModelData:
    return model_data(Specification.from_state(state))


def model_data(spec: Specification) -> ModelData:
    endog, exog = spec.design.endog, spec.design.exog
    if spec.is_pandas:
        kind = PandasData if spec.formula is None else _FormulaData
        data = kind(
            pd.Series(endog, spec.row_labels, name=spec.endog_name, copy=False),
            pd.DataFrame(exog, spec.row_labels, spec.exog_names, copy=False),
            hasconst=False,
        )
    else:
        data = ModelData(endog, exog, hasconst=False)
    if spec.formula is not None:
        data.spec, data.formula = spec, spec.fixed_formula
    data.ynames, data.xnames = spec.endog_name, spec.exog_names
    data.k_constant, data.const_idx = int(spec.fixed.has_constant), spec.fixed.constant_column
    data.exog_re_names = list(spec.labels.re_names)
    data.vcomp_names = spec.labels.vcomp_names
    if not spec.has_data:
        data.endog = data.exog = None
    return data
