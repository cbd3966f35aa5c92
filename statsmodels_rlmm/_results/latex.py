"""Tables as LaTeX that needs no package, compiles with pdflatex, and fits the page of an article.

Without packages TeX cannot scale or break a table, so the widths are estimated here, in em.
"""

# ruff: noqa: RUF001
from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._utils.messages import listing, warn

NUMBER = re.compile(r"(?P<whole>\(?-?\d+)(\.\d+)?(e[-+]\d+)?\)?(?P<stars>\**)")

_MATH = {
    "αβγδεζηθικλμ": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu",
    "νξπρςστυφχψω": "nu xi pi rho varsigma sigma tau upsilon varphi chi psi omega",
    "ϵϕϑµℓ∆∑": "epsilon phi vartheta mu ell Delta Sigma",
    "ΓΔΘΛΞΠΣΥΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    "≥≤⩾⩽≧≦≠≈∼≡±∓×÷·": "geq leq geq leq geq leq neq approx sim equiv pm mp times div cdot",
    "∞√∂∈→←↑↓↔⇒": "infty surd partial in to gets uparrow downarrow leftrightarrow Rightarrow",
}
_SYMBOLS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "−": "$-$",
    "′": "$'$",
    "°": r"$^\circ$",
    **{c: f"$\\{n}$" for k, names in _MATH.items() for c, n in zip(k, names.split(), strict=True)},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{c: f"$^{{{n}}}$" for c, n in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{c: f"$_{{{n}}}$" for c, n in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
    # LaTeX's default encoding lacks these.
    **{
        character: rf"{{\fontencoding{{T1}}\selectfont\{name}}}"
        for character, name in zip(
            "ÐðÞþĐđŊŋĄąĘęĮįŲų«»„",
            [
                "DH",
                "dh",
                "TH",
                "th",
                "DJ",
                "dj",
                "NG",
                "ng",
                "k{A}",
                "k{a}",
                "k{E}",
                "k{e}",
                "k{I}",
                "k{i}",
                "k{U}",
                "k{u}",
                "guillemotleft",
                "guillemotright",
                "quotedblbase",
            ],
            strict=True,
        )
    },
}
_NATIVE = re.compile("(?![ĦħĸĿŀŉŦŧſ])[ -~¡-žȘ-ț–—‘’“”†‡•…‰€™]")  # which pdflatex reads as they are
_WIDTHS = {
    **dict.fromkeys("fijlI.,:;!'[]| ", 0.33),
    **dict.fromkeys("rst()", 0.4),
    **dict.fromkeys("0123456789aceg*", 0.5),
    **dict.fromkeys("bdhknopquvxyz_", 0.56),
    **dict.fromkeys("mMW@%—…‰™ÆŒ", 1.03),
}
_USUAL_WIDTH, _CODE_WIDTH = 0.79, 5.0  # of any other character, and of one such as [U+4E2D]
_SQUEEZE = 0.8  # of a table of text, which would otherwise put every summary in the smallest font
_LABEL_WIDTH, _WORD_WIDTH = 9.0, 8.0  # no wrapping makes the row labels, or a word, narrower


@dataclass(frozen=True)
class _Size:
    command: str
    room: float  # the least text width of an article at 10, 11 or 12 points
    gap: float  # between two columns
    lines: int  # with more, a float and its caption pass the foot of such a page


_SIZES = (
    _Size("", 32.8, 1.2, 35),
    _Size(r"\small\setlength{\tabcolsep}{0.4em}", 35.5, 0.8, 38),
    _Size(r"\footnotesize\setlength{\tabcolsep}{0.3em}", 38.8, 0.6, 43),
)


@dataclass(frozen=True)
class Cells:
    """A table's cells as text, the header included."""

    rows: list[list[str]]
    index: bool
    header: bool
    sides: str  # for each column: "l", "r", "." (the decimal point) or "c" (that, centred)
    rules: frozenset[int]  # the rows that have a line above them


def table(tables: Sequence[Cells], title: str, notes: Sequence[str], label: str) -> str:
    """Return a ``table`` environment, or several where one page is too short."""
    _warn_of_codes(tables, title, *notes)
    size, pages, used = _size_for(tables), [list[str]()], 0
    blocks = [block for cells in tables for block in _tabulars(cells, size)]
    blocks += [(_breakable(note, 20), _lines(note, size.room)) for note in notes]
    for block, lines in blocks:
        if used and used + lines > size.lines:
            pages, used = [*pages, []], 0
        pages[-1].append(block)
        used += lines + 1
    floats = []
    for number, page in enumerate(pages):
        caption = rf"\caption{{{_escape(title)}}}" + (rf"\label{{{label}}}" if label else "")
        if number:
            caption = r"\centerline{\tablename~\thetable{} (continued)}"
        body = "\n\n\\medskip\n".join(page)
        floats += [
            r"\begin{table}",
            caption,
            r"\smallskip\centering" + size.command,
            body,
            r"\end{table}",
        ]
    return "\n".join(floats)


def tabular(cells: Cells) -> str:
    """Return the table without a float around it."""
    _warn_of_codes([cells])
    size = _size_for([cells])
    body = "\n\n".join("\\noindent" + block for block, _ in _tabulars(cells, size))
    return f"{{{size.command}\n{body}}}" if size.command else body


def escape(text: object) -> str:
    """Write a label so that it stays text."""
    _warn_of_codes([], str(text))
    return _escape(str(text))


def _escape(text: str) -> str:
    pieces = []
    for known, run in itertools.groupby(_plain(text), _is_known):
        characters = "".join(run)
        if known:
            pieces += [_SYMBOLS.get(character, character) for character in characters]
        else:  # Only XeLaTeX and LuaLaTeX define \Umathchar.
            codes = "".join(f"[U+{ord(character):04X}]" for character in characters)
            pieces.append(rf"{{\ifdefined\Umathchar {characters}\else {codes}\fi}}")
    return "".join(pieces)


def _plain(text: str) -> str:
    """Compose accents, and turn line breaks and other invisible characters into spaces."""
    return "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", text))


def _is_known(character: str) -> bool:
    return character in _SYMBOLS or bool(_NATIVE.match(character))


def _warn_of_codes(tables: Sequence[Cells], *texts: str) -> None:
    cells = (cell for each in tables for row in each.rows for cell in row)
    characters = dict.fromkeys(_plain("".join([*texts, *cells])))
    if unknown := [character for character in characters if not _is_known(character)]:
        warn(
            f"pdflatex has no letters for {listing(unknown)}, and will print their code points. "
            "Compile with XeLaTeX or LuaLaTeX and a font that has them, or change the labels."
        )


def _width(text: str) -> float:
    return sum(_WIDTHS.get(c, _USUAL_WIDTH) if _is_known(c) else _CODE_WIDTH for c in _plain(text))


def _lines(text: str, width: float) -> int:
    """Bound the lines of wrapped text, which leaves part of each one empty."""
    return 1 if _width(text) <= width else math.ceil(1.3 * _width(text) / width)


def _breakable(text: str, width: float) -> str:
    """Escape text, and let a word that is wider than `width` break, best after punctuation."""

    def pieces(word: str) -> Iterator[str]:
        for piece in re.findall(r".+?(?:[:_,/)\]]+|(?=\[)|$)", word):
            yield from [piece] if _width(piece) <= width else piece

    return " ".join(
        _escape(word)
        if _width(word) <= width
        else r"\allowbreak{}".join(map(_escape, pieces(word)))
        for word in _plain(text).split(" ")
    )


def _cell_width(cell: str, side: str) -> float:
    is_power = side == "c" and "e" in cell and NUMBER.fullmatch(cell)
    return _width(cell) + (1.5 if is_power else 0)


def _column_widths(cells: Cells) -> tuple[list[float], list[float]]:
    """Return the width of each column, and the least to which wrapping may bring it."""
    full, least = [], []
    for j, (column, side) in enumerate(
        zip(zip(*cells.rows, strict=True), cells.sides, strict=False)
    ):
        full.append(max(_cell_width(cell, side) for cell in column))
        words = (word for cell in column for word in cell.split())
        widths = [
            _cell_width(word, side) if NUMBER.fullmatch(word) else min(_width(word), _WORD_WIDTH)
            for word in words
        ]
        floor = _LABEL_WIDTH if cells.index and not j else 0
        least.append(min(full[-1], max([floor, *widths])))
    return full, least


def _fits(widths: Sequence[float], size: _Size) -> bool:
    return sum(widths) + size.gap * len(widths) <= size.room


def _size_for(tables: Sequence[Cells]) -> _Size:
    """Return the largest font in which row labels do not wrap and other text barely does."""
    widths = [
        [width * (1 if cells.index else _SQUEEZE) for width in _column_widths(cells)[0]]
        for cells in tables
    ]
    return next((s for s in _SIZES if all(_fits(each, s) for each in widths)), _SIZES[-1])


def _tabulars(cells: Cells, size: _Size) -> Iterator[tuple[str, int]]:
    """Yield pieces that fit a page, with their lines. Each repeats the header and the labels."""
    full, least = _column_widths(cells)
    labels, panels = [0] * cells.index, [list[int]()]
    for j in range(cells.index, len(full)):
        if panels[-1] and not _fits([least[k] for k in (*labels, *panels[-1], j)], size):
            panels.append([])
        panels[-1].append(j)
    for panel in panels:
        columns, cap = labels + panel, size.room
        while True:  # The widest columns wrap first.
            widths = [max(min(full[j], cap), least[j]) for j in columns]
            if _fits(widths, size) or cap <= 0:
                break
            cap -= 0.5
        yield from _pages(cells, dict(zip(columns, widths, strict=True)), size)


def _pages(cells: Cells, widths: dict[int, float], size: _Size) -> Iterator[tuple[str, int]]:
    def piece() -> tuple[str, int]:
        sides = "".join(cells.sides[j] for j in widths).replace(".", "r")
        body = [rf"\begin{{tabular}}{{{sides}}}", *lines, r"\hline", r"\end{tabular}"]
        return "\n".join(body), used

    head, head_height = [r"\hline"], 0
    lines, used = list(head), 0
    for i, row in enumerate(cells.rows):
        height = max((_lines(row[j], width) for j, width in widths.items()), default=1)
        # A row without a label, such as a standard error, stays below the one that has it.
        if used + height > size.lines - any(row[:1]) and used > head_height:
            yield piece()
            lines, used = list(head), head_height
        lines += [r"\hline"] * (i in cells.rules and lines[-1] != r"\hline")
        lines.append(
            " & ".join(_cell(row[j], cells.sides[j], w) for j, w in widths.items()) + r" \\"
        )
        used += height
        if cells.header and not i:
            lines.append(r"\hline")
            head, head_height = list(lines), height
    yield piece()


def _cell(cell: str, side: str, width: float) -> str:
    """Set a number as mathematics where that gives a true minus sign or raised stars."""
    if side == "c" and (match := NUMBER.fullmatch(cell)):
        digits = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}{}", cell.rstrip("*"))
        return f"${digits}^{{{match['stars']}}}$" if match["stars"] else f"${digits}$"
    if cell.startswith("-") and NUMBER.fullmatch(cell):
        return "$-$" + _escape(cell[1:])
    if _width(cell) <= width:
        return _escape(cell)
    align = {"l": r"\raggedright", "c": r"\centering"}.get(side, r"\raggedleft")
    return rf"\parbox[t]{{{width:.1f}em}}{{{align} {_breakable(cell, width)}\strut}}"
