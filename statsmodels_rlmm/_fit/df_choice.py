"""The choice of degrees of freedom, and what of them outlives the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._common.messages import warn
from .._common.options import check_choice, check_flag
from .._inference.kenward_roger import KenwardRoger
from .._inference.satterthwaite import ModelDf, Satterthwaite
from .record import Fit

DF_LABELS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "sandwich": "sandwich Satterthwaite",
}
# The cached properties of a fit, whose names are part of the saved format.
_RECORDS = {"model_df": ModelDf, "kenward_roger": KenwardRoger, "satterthwaite": Satterthwaite}


def choose_df(
    df_method: Any, use_t: Any, method: str, clustered: bool, now: tuple[str, bool] | None = None
) -> tuple[str, bool]:
    """Check the user's `df_method` and `use_t`, and fill in those that are None.

    `method` is as the call names it, and `now` holds the choices of existing results.
    """
    default = now or ("sandwich" if method in ("DAStau", "DASvar") else "satterthwaite", False)
    if df_method is None:
        return default[0], default[1] if use_t is None else check_flag("use_t", use_t)
    check_choice("df_method", df_method, tuple(DF_LABELS))
    if use_t is not None and not check_flag("use_t", use_t):
        raise ValueError("df_method has no effect with use_t=False; leave out one of the two.")
    if df_method == "kenward-roger" and method == "ML":
        raise ValueError(
            "Kenward and Roger's adjustment needs REML estimates of the variances. Use "
            "fit_classical(reml=True), or df_method='satterthwaite'."
        )
    if clustered:
        warn(
            f"A cluster sandwich keeps its own degrees of freedom, so df_method={df_method!r} only "
            "sets use_t=True. It is meant for cov_type='nonrobust'."
        )
    return df_method, True


def known_df(fit: Fit) -> dict[str, dict[str, Any]]:
    """Return, as plain data, the kinds of degrees of freedom that a fit has computed."""
    return {name: dict(vars(vars(fit)[name])) for name in _RECORDS if name in vars(fit)}


def keep_df(fit: Fit, known: Mapping[str, Any]) -> None:
    """Undo `known_df`. Other keys, and empty entries, are ignored."""
    fit.keep(**{name: kind(**known[name]) for name, kind in _RECORDS.items() if known.get(name)})
