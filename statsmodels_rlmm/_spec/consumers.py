"""The data and the design as other packages read them from `model.data`.

marginaleffects builds model matrices itself and passes them to ``model.predict``. Left to the
formula's text, it would learn splines and scalings anew from each grid, give unused categories
columns, and omit the offset. It calls a `design_info` that is callable, so ours is.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._common.design import Array
from .._common.messages import warn
from .new_data.new_rows import pack
from .specification import Specification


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


def design_info(spec: Specification) -> Any:
    """Return patsy's metadata, or only the builder where aliased columns would shift its slices."""
    if spec.fixed.basis is None:
        return None
    return _RowBuilder(spec) if spec.dropped_columns else _DesignInfo(spec)


def frame(spec: Specification) -> pd.DataFrame | None:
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
