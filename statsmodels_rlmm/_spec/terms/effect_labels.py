"""Arrange per-term arrays by group label, as MixedLM's results do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._design import Array, Term
from ..._solver.ordering import parents
from .block_terms import BlockLabels
from .coded_components import CodedComponent
from .groupings import Grouping, text
from .matrix_components import MatrixComponent, is_indicator

TermLabels = BlockLabels | CodedComponent | MatrixComponent
Built = Sequence[tuple[Term, TermLabels]]


@dataclass(frozen=True, eq=False)
class EffectLabels:
    """The labels of the random effects, and how their factors relate."""

    terms: tuple[TermLabels, ...]
    groupings: dict[str, Grouping]
    top_cluster: str | None  # the factor in which every term nests
    groups: Grouping | None  # MixedLM's `groups`; None for bar terms
    owners: tuple[Array, ...]  # for each term, the key of each block
    re_names: tuple[str, ...]  # MixedLM's names of the effects in `cov_re`

    @classmethod
    def of(
        cls, built: Built, groups: Grouping | None, re_names: Sequence[str] = ()
    ) -> EffectLabels:
        if not built:
            return cls((), {groups.name: groups} if groups else {}, None, groups, (), ())
        groupings = {groups.name: groups} if groups else {}
        for term, labels in built:
            if isinstance(labels, BlockLabels):
                groupings[labels.group] = labels.grouping
            elif is_indicator(term):
                groupings[labels.group] = _indicator_grouping(term, labels)
        varying = [grouping for grouping in groupings.values() if grouping.n_levels > 1]
        top = min(varying, key=lambda grouping: grouping.n_levels, default=None)
        if top and top is not groups and not all(_nests(term, top) for term, _ in built):
            top = None
        owners = tuple(_owners(labels, groups or top) for _, labels in built)
        terms = tuple(labels for _, labels in built)
        main = groups or top or next(iter(groupings.values()))
        names = tuple(re_names) or tuple(
            effect.replace("Intercept", main.name)
            for labels in terms
            if isinstance(labels, BlockLabels) and labels.group == main.name
            for effect in labels.effects
        )
        return cls(terms, groupings, top.name if top else None, groups, owners, names)

    def take(self, rows: Array, blocks: Sequence[Array]) -> EffectLabels:
        """Keep the given rows. `blocks` is each term's mask of the blocks that they meet."""
        keys = self.groups or self.groupings.get(self.top_cluster or "")
        met = np.unique(keys.codes[rows]) if keys else np.zeros(1, np.intp)
        owners = [
            np.searchsorted(met, each[own]) for each, own in zip(self.owners, blocks, strict=True)
        ]
        groupings = {name: grouping.take(rows) for name, grouping in self.groupings.items()}

        def of_term(labels: TermLabels, own: Array, owners: Array) -> TermLabels:
            if isinstance(labels, BlockLabels):
                return replace(labels, grouping=groupings[labels.group])
            if isinstance(labels, CodedComponent):
                return replace(labels, pieces=tuple(piece.take(rows) for piece in labels.pieces))
            bases = labels.bases and tuple(labels.bases[g] for g in met)
            by_block = owners, labels.places[own], labels.names[own]
            return MatrixComponent(
                labels.name, labels.group, labels.group_levels[met], *by_block, bases
            )

        terms = tuple(map(of_term, self.terms, blocks, owners))
        groups = self.groups and groupings[self.groups.name]
        return replace(self, terms=terms, groupings=groupings, groups=groups, owners=tuple(owners))

    @property
    def keys(self) -> pd.Index:
        """The keys of `random_effects`. Crossed bar terms have the single key "all"."""
        grouping = self.groups or self.groupings.get(self.top_cluster or "")
        return grouping.levels if grouping else pd.Index(["all"])

    def _is_main(self, labels: TermLabels) -> bool:
        """Say whether a term belongs to `cov_re`."""
        first = next(iter(self.groupings), None)
        main = first if self.groups else self.top_cluster or first
        return isinstance(labels, BlockLabels) and labels.group == main

    def cov_re(self, covariances: Sequence[Array]) -> pd.DataFrame:
        """Join the covariances of the terms on the top factor, or else on the first."""
        blocks = [
            np.kron(np.eye(len(_effects(labels)) // len(cov)), cov)
            for labels, cov in zip(self.terms, covariances, strict=True)
            if self._is_main(labels)
        ]
        matrix = block_diag(*blocks) if blocks else np.empty((0, 0))
        return pd.DataFrame(matrix, index=list(self.re_names), columns=list(self.re_names))

    def vcomp(self, covariances: Sequence[Array]) -> Array:
        """List the variances that `cov_re` leaves out."""
        pairs = zip(self.terms, covariances, strict=True)
        return np.array([v for t, cov in pairs if not self._is_main(t) for v in np.diag(cov)])

    @property
    def vcomp_names(self) -> list[str]:
        return [
            labels.group + _suffix(column) if isinstance(labels, BlockLabels) else labels.name
            for labels in self.terms
            if not self._is_main(labels)
            for column in labels.columns
        ]

    def by_group(self, arrays: Sequence[Array]) -> dict[str, pd.DataFrame]:
        """Make a frame (level by column) for each group name.

        Each term brings an (n_blocks, dim) array, or one value per block for all its columns.
        """
        frames: dict[str, list[pd.DataFrame]] = {}
        for labels, array in zip(self.terms, arrays, strict=True):
            values = np.broadcast_to(
                array.reshape(len(array), -1), (len(array), len(labels.columns))
            )
            if isinstance(labels, BlockLabels):
                values, levels = labels.by_level(values), labels.grouping.levels
            else:
                levels = labels.levels
            frame = pd.DataFrame(values.copy(), levels.rename(labels.group), list(_effects(labels)))
            frames.setdefault(labels.group, []).append(frame)
        return {group: pd.concat(parts, axis=1) for group, parts in frames.items()}

    def random_effects(self, effects: Sequence[Array]) -> dict[Any, pd.Series]:
        """Make MixedLM's dict of Series from each term's (n_blocks, dim) effects."""
        flat = np.concatenate([[], *map(np.ravel, effects)])
        return {key: pd.Series(flat[at], names, copy=False) for key, names, at in self.entries()}

    def entries(self) -> Iterator[tuple[Any, pd.Index, Array]]:
        """Yield each key with the names and positions of its effects.

        Positions count through the terms' (n_blocks, dim) arrays, flattened and joined.
        """
        if not self.terms:
            return
        positions, codes, names, bounds = self._arrangement
        shared: dict[bytes, pd.Index] = {}
        for key, start, stop in zip(self.keys.tolist(), bounds, bounds[1:], strict=False):
            pattern = codes[start:stop].tobytes()
            if pattern not in shared:
                shared[pattern] = names[codes[start:stop]]
            yield key, shared[pattern].view(), positions[start:stop]

    @cached_property
    def _arrangement(self) -> tuple[Array, Array, pd.Index, list[int]]:
        keyed = self.groups is not None or self.top_cluster is not None
        main_names, start = iter(self.re_names), 0
        main: list[tuple[Array, Array, Array]] = []
        rest: list[tuple[Array, Array, Array]] = []
        for labels, owners in zip(self.terms, self.owners, strict=True):
            dim, is_main = len(labels.columns), keyed and self._is_main(labels)
            if isinstance(labels, BlockLabels):
                order = labels.by_level(np.arange(len(owners) * dim).reshape(-1, dim)).ravel()
                if is_main:
                    own = np.array([next(main_names) for _ in labels.effects], dtype=object)
                    names = np.tile(own, labels.grouping.n_levels)
                else:
                    stems = labels.group + "[" + text(labels.grouping.levels) + "]"
                    suffixes = np.array([_suffix(e) for e in labels.effects], dtype=object)
                    names = np.add.outer(stems, suffixes).ravel()
            else:
                order = labels.order
                names = labels.name + "[" + labels.column_names[order] + "]"
            (main if is_main else rest).append((start + order, owners[order // dim], names))
            start += len(order)
        positions, keys, names = map(np.concatenate, zip(*main, *rest, strict=True))
        order = np.argsort(keys, kind="stable")
        codes, distinct = pd.factorize(names)
        bounds = np.searchsorted(keys[order], np.arange(len(self.keys) + 1)).tolist()
        return positions[order], codes[order], pd.Index(distinct), bounds


def no_random_effects(what: str) -> str:
    return f"{what} needs random effects, and this model has none."


def _effects(labels: TermLabels) -> tuple[str, ...]:
    return labels.effects if isinstance(labels, BlockLabels) else labels.columns


def _suffix(effect: str) -> str:
    return "" if effect == "Intercept" else f":{effect}"


def _indicator_grouping(term: Term, labels: CodedComponent | MatrixComponent) -> Grouping:
    if isinstance(labels, MatrixComponent):
        return Grouping.from_codes(labels.group, term.parts[0].codes, labels.levels, None)
    grouping = labels.pieces[0].grouping
    skip = int(len(grouping.labels[0]) == 1)
    cells = grouping.cells[:, skip:]
    return Grouping(
        labels.group, grouping.codes, grouping.labels[skip:], cells, grouping.sources[skip:]
    )


def _nests(term: Term, outer: Grouping) -> bool:
    for part in term.parts:
        if part.codes is not outer.codes:
            rows = slice(None) if part.present is None else part.present[part.codes]
            if parents(part.codes[rows], part.n_levels, outer.codes[rows]) is None:
                return False
    return True


def _owners(labels: TermLabels, keys: Grouping | None) -> Array:
    if not isinstance(labels, BlockLabels):
        return labels.owners
    if labels.grouping is keys:
        return labels.block_levels
    owners = np.zeros(labels.grouping.n_levels, np.intp)
    if keys:
        owners[labels.grouping.codes] = keys.codes
    return owners[labels.block_levels]
