"""The `model.data` through which statsmodels and other packages label results."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from .._common.compat import FormulaInfoNames
from .._common.design import Array
from .._common.sparse_matrix import SparseMatrix
from . import consumers
from .specification import Specification


class ArrayData(ModelData):
    """Shares its `xnames` with the specification, so that a new name shows everywhere."""

    spec: Specification

    @property
    def xnames(self) -> list[str]:
        return self.spec.fixed.names

    @xnames.setter
    def xnames(self, names: Iterable[str]) -> None:
        names = list(names)
        if not len(names) == len(set(names)) == len(self.xnames):
            raise ValueError(f"The model needs {len(self.xnames)} different names, not {names}.")
        self.xnames[:] = names

    param_names = xnames


class _LabelledData(ArrayData, PandasData):
    """Labels what the results return."""


class _FormulaData(FormulaInfoNames, _LabelledData):
    """Builds the frame, patsy's metadata and many dummies only when they are asked for."""

    @cached_property
    def exog(self) -> Array:
        return np.asarray(self.spec.design.exog)

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self.exog, self.row_labels, self.xnames, copy=False)

    @property
    def row_labels(self) -> pd.Index:
        return self.orig_endog.index

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        return consumers.frame(self.spec)

    @property
    def formula_info(self) -> Any:
        return consumers.design_info(self.spec)


DATA_CLASSES = (ArrayData, _LabelledData, _FormulaData)


def model_data(spec: Specification) -> ArrayData:
    endog, exog = spec.design.endog, spec.design.exog
    data: ArrayData
    if spec.is_pandas:
        kind = _LabelledData if spec.formula is None else _FormulaData
        data = kind(
            pd.Series(endog, spec.row_labels, name=spec.endog_name, copy=False),
            None
            if isinstance(exog, SparseMatrix)
            else pd.DataFrame(exog, spec.row_labels, spec.exog_names, copy=False),
            hasconst=False,
        )
    else:
        data = ArrayData(endog, exog, hasconst=False)
    data.spec, data.ynames = spec, spec.endog_name
    if spec.formula is not None:
        data.formula = spec.fixed_formula
    data.k_constant, data.const_idx = int(spec.fixed.has_constant), spec.fixed.constant_column
    data.exog_re_names = list(spec.labels.re_names)
    data.vcomp_names = spec.labels.vcomp_names
    if not spec.has_data:
        data.endog = data.exog = None
    elif isinstance(exog, SparseMatrix):
        del data.orig_exog
    return data
