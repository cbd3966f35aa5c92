"""Gives an effect one name in several models, however each of them spells it."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from .._design import Array, Term
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.effect_labels import TermLabels
from .._spec.terms.matrix_components import is_indicator

_LEVEL = re.compile(r"\[[^][]*\](?=:|$)")
_FACTOR = re.compile(r"(?:C\((\w+)(?:,.*)?\)|(.+))\[\]")


@dataclass(frozen=True)
class CommonNames:
    """One model's fixed effects, and the group and columns of each of its terms."""

    fixed: list[str]
    terms: list[tuple[str, list[str]]]


def common_names(specs: Sequence[Specification]) -> list[CommonNames]:
    """Rename the effects of several models so that equal effects have equal names.

    Groups are equal if they have one name or split the rows alike. Columns are equal if they
    have one name or, since arrays bring arbitrary names, if those of an array hold equal values.
    """
    groups, columns, found = _Register(), _Register(), {}
    # The first spelling stays, and formulas with bars have the most telling names.
    ranks = [(spec.formula is None, spec.labels.groups is not None) for spec in specs]
    for k in sorted(range(len(specs)), key=ranks.__getitem__):
        spec, terms = specs[k], []
        for term, labels in zip(spec.design.terms, spec.terms, strict=True):
            group, names = _spelling(spec, term, labels)
            part = term.parts[0] if len(term.parts) == 1 and spec.has_data else None
            split = None if part is None else _digest(pd.factorize(part.codes)[0])
            names = _columns(columns, spec, names, None if part is None else part.values)
            terms.append((groups.name(group, split, by_content=True), names))
        exog = spec.design.exog if spec.has_data else None
        found[k] = CommonNames(_columns(columns, spec, spec.exog_names, exog), terms)
    return [found[k] for k in range(len(specs))]


class _Register:
    """The first name seen for each spelling and for each content."""

    def __init__(self) -> None:
        self._names: dict[Hashable, str] = {}

    def name(self, name: str, content: bytes | None, by_content: bool) -> str:
        if by_content and content in self._names:
            return self._names[content]
        name = self._names.setdefault(tuple(sorted(name.split(":"))), name)
        if content is not None:
            self._names.setdefault(content, name)
        return name


def _columns(
    register: _Register, spec: Specification, names: Sequence[str], matrix: Array | None
) -> list[str]:
    # A dummy keeps its name, which tells a contrast from a level's own effect.
    return [
        register.name(
            name,
            None if matrix is None else _digest(matrix[:, j]),
            by_content=spec.formula is None and "[" not in name,
        )
        for j, name in enumerate(names)
    ]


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
