"""Split a formula into its response, fixed terms and lme4-style bar terms."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from .. import limits
from .algebra import Terms, expand
from .arithmetic import Doubt
from .errors import error_at

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\|\||[][(){}|~,+'"`#-]""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HOM_BY_DEFAULT = {"us": False, "diag": False, "cs": False, "ar1": True}
_SERIES = ("ar1", "us", "cs", "toep")
_STRAY_BAR = "A bar belongs in a term of its own, added to the fixed terms: 'y ~ x + (1 | g)'."
_SCALES_BAR = "sigma_formula takes no bar. For a sigma for each level of g, write 'C(g)'."
_OPTION = re.compile(r"\s*hom\s*=\s*(True|TRUE|False|FALSE)\s*")


@dataclass(frozen=True)
class Bar:
    """A term such as ``cs(0 + visit | subject)``, on one grouping factor."""

    text: str
    effects: Terms
    grouping: tuple[str, ...]
    structure: str = "us"
    hom: bool = False


@dataclass(frozen=True)
class SeriesTerm:
    """A `corr_formula`, such as ``ar1(year | firm)``. Without a grouping, all rows are a series."""

    text: str
    structure: str
    time: str
    grouping: tuple[str, ...]

    def written(self, structure: str = "", grouping: tuple[str, ...] = ()) -> str:
        """Write it again, with another structure or grouping."""
        series = ":".join(grouping or self.grouping)
        return f"{structure or self.structure}({self.time}{' | ' if series else ''}{series})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula; `fixed_text` is the formula without its bar terms."""

    response: str
    fixed: Terms
    bars: tuple[Bar, ...]
    fixed_text: str
    doubts: tuple[Doubt, ...]


@dataclass
class _Mark:
    """Punctuation outside strings; an opening bracket holds the marks up to `end`."""

    symbol: str
    start: int
    end: int
    inside: list[_Mark]


@lru_cache(maxsize=256)  # a simulation builds one model many times
def parse_formula(text: str) -> Formula:
    """Parse ``response ~ fixed terms + (effects | group) + ...``."""
    marks = _scan(text)
    tildes = [mark for mark in marks if mark.symbol == "~"]
    if len(tildes) != 1:
        place = tildes[1].start if tildes else 0
        raise error_at("A formula needs exactly one '~', as in 'y ~ x + (1 | g)'.", text, place)
    tilde = tildes[0]
    _refuse_bars(text, [mark for mark in marks if mark.start < tilde.start])
    doubts: list[Doubt] = []
    response = [term for term in expand(text, 0, tilde.start, "a response", doubts) if term]
    if len(response) != 1 or len(response[0]) != 1:
        raise error_at("Give one response; put arithmetic inside I().", text, 0, tilde.start)
    left = text[: tilde.start].strip()
    if doubts or any(mark.symbol in "+-" and mark.start < tilde.start for mark in marks):
        doubts = [Doubt(f"The response {left!r} is read as {response[0][0]!r}. Write I({left}).")]
    if not text[tilde.end :].strip():
        raise error_at("Expected terms after '~'.", text, tilde.start)

    signs = [mark.start for mark in marks if mark.symbol in "+-" and mark.start > tilde.start]
    bars: list[Bar] = []
    blanked = text
    fixed_text = ""
    for start, end in zip([tilde.end, *signs], [*signs, len(text)], strict=True):
        inside = [mark for mark in marks if start <= mark.start < end]
        found = _read_summand(text, start, end, inside, doubts)
        if found:
            blanked = blanked[:start] + " " * (end - start) + blanked[end:]
        else:
            fixed_text += text[start:end]
        bars += found
        if len(bars) > limits.MAX_RANDOM_TERMS:
            message = f"A formula may have at most {limits.MAX_RANDOM_TERMS} random-effect terms."
            raise error_at(message, text, start, end)
    fixed: Terms = ((),)
    if fixed_text.strip():
        fixed = expand(blanked, tilde.end, len(text), "fixed terms", doubts, shown=text)
    fixed_text = fixed_text.strip().removeprefix("+").strip() or "1"
    return Formula(response[0][0], fixed, tuple(bars), f"{left} ~ {fixed_text}", tuple(doubts))


def parse_terms(text: str, doubts: list[Doubt] | None = None) -> Terms:
    """Parse a one-sided formula, such as `re_formula`."""
    marks = _scan(text)
    _refuse_bars(text, marks)
    tildes = [mark for mark in marks if mark.symbol == "~"]
    if len(tildes) > 1 or (tildes and text[: tildes[0].start].strip()):
        raise error_at("This formula takes no response.", text, tildes[-1].start)
    doubts = [] if doubts is None else doubts
    return expand(text, tildes[0].end if tildes else 0, len(text), "terms", doubts)


def parse_scales(text: str, doubts: list[Doubt]) -> Terms:
    """Parse `sigma_formula`, in which nlme's users will write a bar."""
    _refuse_bars(text, _scan(text), _SCALES_BAR)
    return parse_terms(text, doubts)


def parse_series(text: str) -> SeriesTerm:
    """Parse ``structure(time | series)``."""
    marks = _scan(text)
    start = marks.pop(0).end if marks and marks[0].symbol == "~" else 0
    name = text[start : marks[0].start].strip() if marks else ""
    if [m.symbol for m in marks] != ["("] or text[marks[0].end :].strip() or name not in _SERIES:
        raise error_at(
            "corr_formula is one of ar1(time | series), us(visit | series), cs(visit | series) and "
            "toep(visit | series). For unequal variances, add sigma_formula.",
            text,
            start,
            len(text),
        )
    first, last = marks[0].start + 1, marks[0].end - 1
    bars = [mark for mark in marks[0].inside if mark.symbol in ("|", "||", ",")]
    if [mark.symbol for mark in bars] not in ([], ["|"]):
        message = f"Write {name}(time | series), with one '|' and no options."
        raise error_at(message, text, bars[-1].start, bars[-1].end)
    end, grouping = last, tuple[str, ...]()
    if bars:
        end = bars[0].start
        nested = expand(text, bars[0].end, last, "the series after the bar", [])
        grouping = max(nested, key=len, default=())
        if not all(set(term) <= set(grouping) for term in nested):
            message = "Name one series: a column, or a combination such as a:b or a/b."
            raise error_at(message, text, bars[0].end, last)
    doubts: list[Doubt] = []
    times = [term for term in expand(text, first, end, "a time before the bar", doubts) if term]
    if len(times) != 1 or len(times[0]) != 1:
        message = "Name one column that holds the time or the visit; put arithmetic inside I()."
        raise error_at(message, text, first, end)
    return SeriesTerm(text[start:].strip(), name, times[0][0], grouping)


def _scan(text: str) -> list[_Mark]:
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string, not {type(text).__name__}.")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        message = f"The formula has {len(text)} characters; the limit is "
        raise error_at(f"{message}{limits.MAX_FORMULA_LENGTH}.", text, limits.MAX_FORMULA_LENGTH)
    stack = [_Mark("", 0, len(text), [])]
    for match in _TOKEN.finditer(text):
        symbol, start = match.group(), match.start()
        if symbol in ("'", '"'):
            raise error_at("This quote is never closed.", text, start)
        if symbol in ("`", "#"):
            raise error_at(f'Unexpected {symbol!r}; write unusual names as Q("a b").', text, start)
        if symbol in _CLOSERS.values():
            if _CLOSERS.get(stack[-1].symbol) != symbol:
                raise error_at(f"This {symbol!r} closes nothing.", text, start)
            stack.pop().end = match.end()
        elif symbol[0] not in "'\"":
            stack[-1].inside.append(_Mark(symbol, start, match.end(), []))
            if symbol in _CLOSERS:
                stack.append(stack[-1].inside[-1])
            if len(stack) > limits.MAX_NESTING + 1:
                raise error_at(f"Brackets may nest at most {limits.MAX_NESTING} deep.", text, start)
    if len(stack) > 1:
        raise error_at(f"This {stack[-1].symbol!r} is never closed.", text, stack[-1].start)
    return stack[0].inside


def _refuse_bars(text: str, marks: list[_Mark], message: str = _STRAY_BAR) -> None:
    """Refuse a bar, unless it is Python's operator inside a call or a subscript."""
    for mark in marks:
        if mark.symbol in ("|", "||"):
            advice = f"{message} For a logical or, write I(a | b)."
            raise error_at(advice, text, mark.start, mark.end)
        before = text[: mark.start].rstrip()[-1:]
        if mark.symbol == "(" and not (before.isalnum() or before in ("_", ")", "]")):
            _refuse_bars(text, mark.inside, message)


def _read_summand(
    text: str, start: int, end: int, marks: list[_Mark], doubts: list[Doubt]
) -> list[Bar]:
    """Return the bar terms that a summand stands for; none if it is a fixed term."""
    if marks and marks[-1].symbol == "(" and not text[marks[-1].end : end].strip():
        bracket = marks[-1]
        name = text[start : bracket.start].strip().removeprefix("+").strip()
        while [m.symbol for m in bracket.inside] == ["("] and _fills(text, bracket):
            bracket = bracket.inside[0]
        has_bar = any(mark.symbol in ("|", "||") for mark in bracket.inside)
        if has_bar and name in _SERIES and name not in _HOM_BY_DEFAULT:
            inside = text[bracket.start + 1 : bracket.end - 1].strip().removeprefix("0 + ")
            argument = f"corr_formula={f'{name}({inside})'!r}"
            message = f"{name}() is a structure of the errors. Move it to {argument}."
            raise error_at(message, text, start, end)
        if has_bar and (not name or name in _HOM_BY_DEFAULT):
            return _read_bar(text, name, bracket, text[start:end].strip().lstrip("+ "), doubts)
    _refuse_bars(text, marks)
    return []


def _fills(text: str, outer: _Mark) -> bool:
    inner = outer.inside[0]
    return not (text[outer.start + 1 : inner.start] + text[inner.end : outer.end - 1]).strip()


def _read_bar(text: str, name: str, bracket: _Mark, source: str, doubts: list[Doubt]) -> list[Bar]:
    bar = next(mark for mark in bracket.inside if mark.symbol in ("|", "||"))
    _refuse_bars(text, [mark for mark in bracket.inside if mark is not bar])
    if bar.symbol == "||" and name not in ("", "diag"):
        raise error_at(f"'||' means diag(), so {name}() takes '|'.", text, bar.start, bar.end)
    structure = "diag" if bar.symbol == "||" else name or "us"
    hom, end = _HOM_BY_DEFAULT[structure], bracket.end - 1
    comma = next((m for m in bracket.inside if m.symbol == "," and m.start > bar.start), None)
    if comma:
        option = _OPTION.fullmatch(text, comma.end, end)
        if not option or name in ("", "us"):
            message = "The only option is hom=True or hom=False, in diag(), cs() or ar1()."
            raise error_at(message, text, comma.start, end)
        hom, end = option[1].lower() == "true", comma.start
    effects = expand(
        text, bracket.start + 1, bar.start, "effects before the bar, such as 1", doubts
    )
    if not effects:
        raise error_at("This term has no effects.", text, bracket.start, bar.start)
    groupings = [g for g in expand(text, bar.end, end, "a grouping factor after the bar", []) if g]
    if not groupings:
        raise error_at("Expected a grouping factor after the bar.", text, bar.end, end)
    return [Bar(source, effects, grouping, structure, hom) for grouping in groupings]
