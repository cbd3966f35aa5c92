"""The `model.data` through which statsmodels and other packages label results and read the data.

marginaleffects builds model matrices itself and passes them to ``model.predict``. Left to the
formula's text, it would learn splines and scalings anew from each grid, give unused categories
columns, and omit the offset. It calls a `design_info` that is callable, so ours is.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import ModelData, PandasData

from .._design import Array
from .._utils.compat import FormulaInfoNames
from .._utils.messages import warn
from .._utils.sparse_matrix import SparseMatrix
from .new_data.new_rows import pack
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
        return _consumer_frame(self.spec)

    @property
    def formula_info(self) -> Any:
        return _design_info(self.spec)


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


class _RowBuilder:
    def __init__(self, spec: Specification) -> None:
        self._spec = spec

    def __call__(self, data: Any) -> tuple[None, Array]:
        """Return no response, and the rows of `data` in a form that ``model.predict`` takes."""
        if self._spec.design.offset is not None and self._spec.offset_name is None:
            warn("The offset was given as values, so predictions omit it. Name its column instead.")
        return None, pack(self._spec.new_rows(data))


class _DesignInfo(_RowBuilder, patsy.DesignInfo):
    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.__dict__.update(vars(spec.fixed.design_info))


def _design_info(spec: Specification) -> Any:
    """Return patsy's metadata, or only the builder where aliased columns would shift its slices."""
    if spec.fixed.basis is None:
        return None
    return _RowBuilder(spec) if spec.dropped_columns else _DesignInfo(spec)


def _consumer_frame(spec: Specification) -> pd.DataFrame | None:
    """Return the kept rows, with each text predictor as a categorical of the model's levels."""
    data, basis = spec.frame, spec.fixed.basis
    if data is None or basis is None:
        return data
    data = data.copy(deep=False)
    for code, levels in basis.levels.items():
        names = basis.expressions[code].variables
        if len(names) == 1 and names[0] in data and levels.inferred_type == "string":
            column = data[names[0]]
            codes = levels.get_indexer(np.asarray(column))
            if np.all(codes >= 0):  # The levels are the column's own values.
                ordered = getattr(column.dtype, "ordered", False)
                data[names[0]] = pd.Categorical.from_codes(codes, levels.tolist(), ordered)
    return data
