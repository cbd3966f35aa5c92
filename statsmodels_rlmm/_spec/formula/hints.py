"""What to write instead, for formulas that come from R, Stata or linearmodels."""

from __future__ import annotations

import difflib
import keyword
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.misreads import no_column

# A name such as x.pre, which Python would take for an attribute.
DOTTED = r"[^\W\d]\w*(\.\w+)+"

_FACTOR = "Write a factor as C(x)."
_SPLINE = "Write a natural spline as cr(x, df=3, constraints='center'), a B-spline as bs(x, df=4)."
_SHIFT = "Write lag(x, group, time) or diff(x, group, time), and a lead as lag(x, group, time, -1)."
_FUNCTIONS = {
    "offset": "Pass an offset as the argument offset=.",
    "weights": "Pass prior weights as the argument weights=.",
    "poly": "Write the powers as x + I(x**2), and polynomial contrasts as C(x, Poly).",
    "relevel": "Choose the reference level with C(x, Treatment('level')).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum.",
    "pmin": "Write np.minimum.",
    "sd": "Write x.std(), or standardize(x).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with pandas imported as pd.",
    "interaction": "Write a combination of factors as a:b.",
    "c": "Write a list as [a, b].",
    "cbind": "The model takes one continuous response.",
    "Error": "Write the strata as random effects, as in (1 | block/plot).",
    "cluster": "Write groups as (1 | g), and cluster the errors with fit(cov_type='cluster').",
    "varIdent": "For a sigma for each level of g, pass sigma_formula='C(g)'.",
    "varExp": "For a sigma that is exponential in x, pass sigma_formula='x'.",
    "varPower": "For a sigma that is a power of x, pass sigma_formula='np.log(x)'.",
    "demean": "Write within(x, g) + between(x, g).",
    **dict.fromkeys(["factor", "as_factor", "as.factor", "as.character", "ordered", "i"], _FACTOR),
    **dict.fromkeys(["as.numeric", "as.integer"], "Convert with x.astype(float) or x.cat.codes."),
    **dict.fromkeys(["ns", "rcs", "s", "pspline"], _SPLINE),
    **dict.fromkeys(["lead", "shift", "L", "F", "D"], _SHIFT),
    **{f: f"Write np.{f}, or x.{f}()." for f in ("mean", "median", "var", "quantile")},
}
_NAMES = {
    "EntityEffects": "For the entities write (1 | g), with within(x, g) for within effects.",
    "TimeEffects": "Write time effects as C(year).",
    "TRUE": "Write True.",
    "FALSE": "Write False.",
}
_STATA = {"i": _FACTOR, "c": "A numeric column needs no prefix.", **dict.fromkeys("LFD", _SHIFT)}
_STRINGS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


def no_function(name: str, code: str, known: Iterable[str]) -> str:
    """Say that a function is unknown, and what may have been meant."""
    if "|" in code:
        hint = "The covariance structures are diag(), cs() and ar1()."
    elif name in _FUNCTIONS:
        hint = _FUNCTIONS[name]
    elif callable(getattr(np, name, None)):
        hint = f"Write np.{name}."
    elif close := difflib.get_close_matches(name, known, n=1, cutoff=0.75):
        hint = f"Did you mean {close[0]}()?"
    else:
        hint = "Define or import it before building the model."
    return f"There is no function {name!r}. {hint}"


def no_variable(name: str, code: str, columns: list[Any]) -> str:
    """Say that a name is no column, and what may have been meant."""
    hint = _NAMES.get(name)
    if dotted := re.search(rf"\b{re.escape(name)}\.(\w+)(\()?", code):
        if name in _STATA and dotted[1] in columns:
            hint = _STATA[name]
        elif name == "contr":
            hint = "Write contrasts as C(x, Sum), or with Treatment, Helmert, Poly or Diff."
        elif name in ("pd", "math", "scipy", "stats"):
            hint = "If it is a module, import it before building the model."
    if hint:
        return f"The data has no column {name!r}. {hint}"
    message = no_column(name, columns)
    meant = next((c for c in map(str, columns) if message.endswith(f"mean {c!r}?")), name)
    return message if meant.isidentifier() else f"{message} Write it as Q({meant!r})."


def not_python(code: str) -> str:
    """Say that code cannot be read, and what may have been meant."""
    if code == ".":
        return "'.' does not stand for the other columns here; name them."
    if "%in%" in code.replace(" ", ""):
        return "Write nesting as a/b, and membership as x.isin([...])."
    generic = 'Write unusual names as Q("a b").'
    hint = _FUNCTIONS.get(code.partition("(")[0].strip(), generic) if "(" in code else generic
    return f"This is not a name or a Python expression. {hint}"


def unquoted_column(text: str, columns: Iterable[Any], like: str = r".*[^\W\d].*") -> str | None:
    """Say how to write a column whose name is in the text, but is not one that Python can read.

    Only names `like` that pattern count: by default all but numbers.
    """
    text = _STRINGS.sub("", text)
    names = [n for n in columns if isinstance(n, str) and n in text and re.fullmatch(like, n)]
    for name in sorted(names, key=len, reverse=True):
        unreadable = keyword.iskeyword(name) or not name.isidentifier()
        if unreadable and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text):
            return f"Write the column {name!r} as Q({name!r})."
    return None
