"""What `anova` and `test_random_effects` return."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from ..._design import Array
from .. import latex
from ..export import ExportedFrame, cells_of
from ..render import captioned_html, captioned_text

_FORMATS: dict[str, Callable[[float], str]] = {
    "statistic": "{:.3f}".format,
    "df_denom": "{:.1f}".format,
    "pvalue": lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}",
}


class AnovaTable(ExportedFrame):
    """A DataFrame with a row for each test, which prints with a title and notes.

    The columns are ``statistic``, ``df`` (the number of parameters tested) and ``pvalue``. F tests
    add ``df_denom``. Simulated tests add ``nsim``, the number of usable replicates.

    Attributes
    ----------
    title : str
        The kind of test and of statistic.
    notes : tuple of str
        What a reader must know about the hypotheses and the fits.
    distribution : str
        What the statistic is referred to: "chi2", "F", "chi2 mixture" or "bootstrap".
    replicates : ndarray or None
        For a simulated test, the statistics of the responses drawn under the null hypothesis.
    contributions : Series or None
        For the score test, each cluster's share of the score. Large ones drive a rejection.
    n_failed, n_unconverged : int
        How many replicates broke down, and how many did not converge. Both are left out.
    n_boundary : int
        How many replicates have a fit on the boundary. They are kept, and are common here.
    """

    distribution: str
    title: str = ""
    notes: tuple[str, ...] = ()
    replicates: Array | None = None
    contributions: pd.Series | None = None
    n_failed = n_unconverged = n_boundary = 0

    _metadata = [  # noqa: RUF012
        "distribution",
        "title",
        "notes",
        "replicates",
        "contributions",
        "n_failed",
        "n_unconverged",
        "n_boundary",
    ]

    def as_latex(self, label: str = "", caption: str | None = None) -> str:
        """Return the printed table, with its notes, as LaTeX that needs no package.

        Parameters
        ----------
        label : str
            The table's LaTeX label.
        caption : str, optional
            Another caption than `title`, as plain text.

        Returns
        -------
        str
            A ``table`` environment.
        """
        return latex.table([cells_of(self._rounded())], caption or self.title, self.notes, label)

    def _described(self, distribution: str, title: str, *notes: str) -> AnovaTable:
        self.distribution, self.title, self.notes = distribution, title, notes
        return self

    def _rounded(self) -> pd.DataFrame:
        """Write the numbers as text, since one tiny p-value would put exponents on them all."""
        frame = pd.DataFrame(self, copy=True)
        for name, write in _FORMATS.items():
            if name in frame and frame[name].dtype.kind == "f":
                frame[name] = frame[name].map(write, na_action="ignore")
        return frame

    def __repr__(self) -> str:
        return captioned_text(self.title, repr(self._rounded()), self.notes)

    def _repr_html_(self) -> str | None:
        table = self._rounded()._repr_html_()
        return table and captioned_html(self.title, table, self.notes)
