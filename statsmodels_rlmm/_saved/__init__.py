"""Pickling: each public object is saved as a versioned state of builtin types.

Pickles name `load` or `load_results` in this module and nothing else, so neither may move.
"""

from __future__ import annotations

import copyreg
from typing import Any

from .._results.results import RobustMixedLMResults, RobustMixedLMResultsWrapper
from . import format_1
from .object_graph import Reader, Writer
from .records import PUBLIC

# Raise it when a name in `records` or `plain_values` changes, and translate as `format_1` does.
VERSION = 3


def dump(thing: Any) -> dict[str, Any]:
    return {"version": VERSION, "content": Writer().write(thing)}


def load(state: dict[str, Any]) -> Any:
    if state["version"] > VERSION:
        raise ValueError("This was saved by a later release of statsmodels-rlmm; upgrade.")
    return Reader().read(state["content"])


def load_results(state: dict[str, Any], wrapped: bool) -> Any:
    """Load results. Release 0.1.0 has this function too, so it can ask for an upgrade."""
    results = format_1.results(state) if state["version"] == 1 else load(state)
    return RobustMixedLMResultsWrapper(results) if wrapped else results


def reduce(thing: Any) -> tuple[Any, ...]:
    """Serve as the ``__reduce__`` of any public class."""
    if isinstance(thing, RobustMixedLMResultsWrapper):
        return load_results, (dump(thing._results), True)
    if isinstance(thing, RobustMixedLMResults):
        return load_results, (dump(thing), False)
    return load, (dump(thing),)


for _class in PUBLIC:
    copyreg.pickle(_class, reduce)
format_1.serve_old_names()
