"""The choice of degrees of freedom."""

from __future__ import annotations

from typing import Any

from .._common.messages import warn
from .._common.options import check_choice, check_flag

DF_LABELS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "sandwich": "sandwich Satterthwaite",
}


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
