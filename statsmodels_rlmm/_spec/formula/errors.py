"""Errors that point at a place in a formula."""

from __future__ import annotations

_CONTEXT = 60  # characters shown on each side


class FormulaError(ValueError):
    """A formula that cannot be read or evaluated."""


def error_at(message: str, text: str, start: int, end: int | None = None) -> FormulaError:
    """Make an error that quotes `text` and marks the characters from `start` to `end`."""
    width = min(max((end or 0) - start, 1), _CONTEXT)
    first = max(start - _CONTEXT, 0)
    line = "".join(c if c.isprintable() else " " for c in text[first : start + width + _CONTEXT])
    return FormulaError(f"{message}\n    {line}\n    {' ' * (start - first)}{'^' * width}")
