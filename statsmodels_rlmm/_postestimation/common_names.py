"""Gives an effect one name in several models, however each of them spells it."""

from __future__ import annotations

import ast
import hashlib
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design import Array, Term
from .._spec.formula.code import argument, column_name, parse
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.effect_labels import TermLabels
from .._spec.terms.matrix_components import is_indicator
from .._utils.messages import silenced

_LEVEL = re.compile(r"\[[^][]*\](?=:|$)")
_FACTOR = re.compile(r"(?:C\((\w+)(?:,.*)?\)|(.+))\[\]")


@dataclass(frozen=True)
class CommonNames:
    """One model's fixed effects, and the group and columns of each of its terms."""

    fixed: list[str]
    terms: list[tuple[str, list[str]]]


class Register:
    """The first name seen for each effect and each grouping, in any kind of model.

    Groups are equal if they have one name or split the rows alike. Columns are equal if they
    have one name or, since arrays bring arbitrary names, if those of an array hold equal values.
    """

    def __init__(self) -> None:
        self._groups: dict[Hashable, str] = {}
        self._columns: dict[Hashable, str] = {}

    def group(self, name: str, codes: Array | None) -> str:
        split = None if codes is None else _digest(pd.factorize(codes)[0])
        return _first(self._groups, name, split, by_content=True)

    def columns(self, names: Sequence[str], matrix: Array | None, from_arrays: bool) -> list[str]:
        # A dummy keeps its name, which tells a contrast from a level's own effect.
        return [
            _first(
                self._columns,
                name,
                None if matrix is None else _digest(np.asarray(matrix[:, j], float)),
                by_content=from_arrays and "[" not in name,
            )
            for j, name in enumerate(names)
        ]


def common_names(specs: Sequence[Specification], register: Register) -> list[CommonNames]:
    """Rename the effects of several models so that equal effects have equal names."""
    # The first spelling stays, and formulas with bars have the most telling names.
    ranks, found = [(spec.formula is None, spec.labels.groups is not None) for spec in specs], {}
    for k in sorted(range(len(specs)), key=ranks.__getitem__):
        spec, terms, from_arrays = specs[k], [], specs[k].formula is None
        for term, labels in zip(spec.design.terms, spec.terms, strict=True):
            group, names = _spelling(spec, term, labels)
            part = term.parts[0] if len(term.parts) == 1 and spec.has_data else None
            codes, values = (part.codes, part.values) if part else (None, None)
            terms.append(
                (register.group(group, codes), register.columns(names, values, from_arrays))
            )
        exog = spec.design.exog if spec.has_data else None
        found[k] = CommonNames(register.columns(spec.exog_names, exog, from_arrays), terms)
    return [found[k] for k in range(len(specs))]


def _first(known: dict[Hashable, str], name: str, content: bytes | None, by_content: bool) -> str:
    if by_content and content in known:
        return known[content]
    name = known.setdefault(_key(name), name)
    if content is not None:
        known.setdefault(content, name)
    return name


def _key(name: str) -> tuple[tuple[str, str], ...]:
    """Return the code and the level of each factor, without the habits of a formula library.

    A level is kept as it is, but for a whole number's ".0".
    """
    parts, start = [], 0
    text = "Intercept" if name == "const" else name
    for end in [*(match.start() for match in re.finditer(":", text)), len(text)]:
        piece = text[start:end]
        if part := _code_and_level(piece):
            parts.append(part)
            start = end + 1
    return tuple(sorted(parts + [(text[start:], "")] * (start < len(text))))


def _code_and_level(text: str) -> tuple[str, str] | None:
    """Read ``C(f)[T.b]``, say. The result is None for a piece of a factor that holds a colon."""
    brackets = [m.start() for m in re.finditer(r"\[", text)] if text.endswith("]") else []
    for end in [*brackets, len(text)]:
        with suppress(SyntaxError, ValueError), silenced():
            node = parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", text[:end].strip()))
            node = argument(node, "C") or node
            level = re.sub(r"^(\[(?:T\.)?-?\d+)\.0\]$", r"\1]", text[end:])
            return column_name(node) or ast.unparse(node), level
    return None


def _digest(values: Array) -> bytes:
    return hashlib.sha256(values.tobytes()).digest()


def _spelling(spec: Specification, term: Term, labels: TermLabels) -> tuple[str, Sequence[str]]:
    """Return the group and the columns that a term would have in a formula with bars."""
    groups = spec.labels.groups
    if groups is None:
        return labels.group, labels.columns
    source = groups.sources[0]
    outer = source.name if source and groups.name == "Group" else groups.name
    if isinstance(labels, BlockLabels):
        return outer, labels.columns
    stems = list(dict.fromkeys(_LEVEL.sub("[]", name) for name in pd.unique(labels.column_names)))
    if len(stems) == len(term.parts) and not any("[]" in stem for stem in stems):
        return outer, [", ".join(stems)]
    if len(stems) == len(term.parts) == 1 and spec.formula is not None:
        matches = {code: _FACTOR.fullmatch(code) for code in stems[0].split(":")}
        inner = [match[1] or match[2] for match in matches.values() if match]
        slope = ":".join(code for code, match in matches.items() if not match)
        return ":".join([outer] * (groups.n_levels > 1) + inner), [slope or "Intercept"]
    return labels.group, ["Intercept"] if spec.has_data and is_indicator(term) else labels.columns
