"""A title above a printed frame, and notes below it."""

from __future__ import annotations

import html
import textwrap

_WIDTH = 88  # characters in a line of a note


def captioned_text(title: str, table: str, notes: tuple[str, ...]) -> str:
    wrapped = (textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)
    return "\n".join(filter(None, [title, table, *wrapped]))


def captioned_html(title: str, table: str, notes: tuple[str, ...]) -> str:
    head = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    return head + table + "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
