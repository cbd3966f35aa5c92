"""Specify a model by a formula, in lme4's spelling or in MixedLM's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Design, Residual, Term
from ..._utils.messages import warn
from ..data.rows import Rows, choose_rows, describe, subset_rows
from ..data.table import Table, take
from ..data.values import missing_rows, plain, response
from ..formula.algebra import Terms
from ..formula.arithmetic import Doubt
from ..formula.errors import FormulaError
from ..formula.expression import Expression, Value, Variables
from ..formula.hints import unquoted_column
from ..formula.learning import learn
from ..formula.other_rows import needs_order
from ..formula.syntax import Bar, parse_formula, parse_scales, parse_series, parse_terms
from ..residual.conflicts import check_series
from ..residual.names import ResidualLabels
from ..residual.scales import scale_columns
from ..residual.serial import build_series
from ..specification import Specification
from ..terms.basis import Basis, Evaluated
from ..terms.block_terms import BlockLabels, block_terms, check_width
from ..terms.coded_components import formula_component
from ..terms.effect_labels import EffectLabels, TermLabels
from ..terms.fixed import Fixed, check_columns, fixed_matrix
from ..terms.groupings import Grouping
from ..terms.identification import check_identified


def from_formula(
    formula: str,
    data: Any,
    namespace: Variables,
    *,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    sigma_formula: str | None = None,
    corr_formula: str | None = None,
    subset: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
) -> Specification:
    table = Table(data)
    texts = (formula, re_formula, sigma_formula, corr_formula)
    with _pointing_out_names(" ".join(str(text) for text in texts if text), table):
        parsed = parse_formula(formula)
        doubts = list(parsed.doubts)
        bars, components = _random_terms(parsed.bars, groups, re_formula, vc_formula, doubts)
        if not (bars or components) and sigma_formula is None and corr_formula is None:
            raise ValueError(
                "The model has no groups. Add a term such as (1 | g) to the formula, or pass "
                "groups, corr_formula or sigma_formula."
                if groups is None
                else "The model has no random effects."
            )
        scales = () if sigma_formula is None else parse_scales(sigma_formula, doubts)
        serial = None if corr_formula is None else parse_series(corr_formula)
        predictors = _codes(parsed.fixed, *(bar.effects for bar in bars), scales)
        groupings = _codes(tuple(term.grouping for term in (*bars, serial) if term))
        labelled = [*groupings, serial.time] if serial else groupings
        codes = [parsed.response, *predictors, *labelled, *_codes(*components.values())]
        expressions = {c: Expression.bind(c, table, namespace) for c in dict.fromkeys(codes)}
    arguments = {"groups": groups, "weights": weights, "offset": offset}
    given = {what: table.per_row(v, what) for what, v in arguments.items() if v is not None}

    columns = {name: table[name] for e in expressions.values() for name in e.variables}
    inputs = {
        name: columns[name]
        for expression in expressions.values()
        for name in expression.required(columns)
    }
    for what, column in given.items():
        if isinstance(arguments[what], str):
            columns[arguments[what]] = inputs[arguments[what]] = column
        elif what != "weights":
            inputs[f"{what}="] = column
    rows = choose_rows(subset_rows(table, subset), inputs, given.get("weights"), missing)
    wanted = [(code, False) for code in (parsed.response, *predictors)]
    wanted += [(code, True) for code in labelled]
    rows, variables, values = _evaluate(expressions, wanted, columns, rows, missing)
    evaluated = {code: pair for (code, as_labels), pair in values.items() if not as_labels}
    n = len(rows)
    for doubt in doubts:
        if all(code in evaluated and _is_measured(evaluated[code][1]) for code in doubt.if_numeric):
            warn(doubt.message)

    name = expressions[parsed.response].name
    endog = response(evaluated[parsed.response][1].data, name)
    main_grouping = None
    by_column = {
        code: Grouping.from_column(expression.name, value.data, expression)
        for (code, as_labels), (expression, value) in values.items()
        if as_labels and code in groupings
    }
    if groups is not None:
        named = isinstance(groups, str)
        source = Expression.for_column(groups) if named else None
        labels = rows.take(given["groups"])
        main_grouping = Grouping.from_column(groups if named else "Group", labels, source)
    blocks = _bar_terms(bars, by_column, main_grouping, evaluated, n)
    built: list[tuple[Term, TermLabels]] = list(blocks)
    if main_grouping:
        for component, terms in components.items():
            built.append(formula_component(component, terms, expressions, variables, main_grouping))
    basis, exog = Basis.learn(parsed.fixed, evaluated, n, check_columns, fixed_matrix)
    fixed, exog = Fixed.reduce(exog, basis.names, basis)
    check_identified(blocks)
    per_row = {
        what: rows.finite(column, describe(what, column)).copy()
        for what, column in given.items()
        if what != "groups"
    }
    _warn_if_sigma_reads(expressions[parsed.response], [expressions[c] for c in _codes(scales)])
    residual, described = Residual(per_row.get("weights")), ResidualLabels(sigma_formula)
    if serial:
        series, series_labels = build_series(serial, values[serial.time, True], by_column)
        residual = replace(residual, series=series)
        described = replace(described, series=series_labels)
    if any(scales) or (serial and serial.structure == "us"):
        time = values[serial.time, True][1] if serial else None
        basis, picks, matrix = scale_columns(scales, evaluated, described.series, time, n)
        residual = replace(residual, scale_exog=matrix)
        described = replace(described, basis=basis, picks=picks)
    design = Design(endog, exog, tuple(term for term, _ in built), residual, per_row.get("offset"))
    if described.series:
        check_series(design, tuple(labels for _, labels in built), described.series)
    return Specification(
        design=design,
        endog_name=parsed.response,
        fixed=fixed,
        labels=EffectLabels.of(built, main_grouping),
        rows=rows,
        nobs=n,
        is_pandas=True,
        formula=formula,
        fixed_formula=parsed.fixed_text,
        offset_name=offset if isinstance(offset, str) else None,
        variables=variables,
        table=table,
        residual=described,
    )


def _codes(*formulas: Terms) -> list[str]:
    return list(dict.fromkeys(code for terms in formulas for term in terms for code in term))


@contextmanager
def _pointing_out_names(text: str, table: Table) -> Iterator[None]:
    """Put a formula's error down to a column's unusual name, where the text has one."""
    try:
        yield
    except FormulaError as error:
        hint = unquoted_column(text, table.columns)
        if hint is None or hint in str(error):
            raise
        raise FormulaError(f"{hint}\n{error}") from None


def _warn_if_sigma_reads(endog: Expression, scales: list[Expression]) -> None:
    read = {name for each in scales if "lag(" not in each.code for name in each.variables}
    if endog.variables and read.issuperset(endog.variables):
        warn(
            f"sigma_formula reads the response {endog.name!r}, so each row's weight depends on its "
            "own error, which biases the estimates. Use a predictor, or transform the response."
        )


def _is_measured(value: Value) -> bool:
    """Say whether a value is numeric, and no dummy."""
    return not value.categorical and not np.isin(value.data, (0, 1)).all()


def _random_terms(
    bars: tuple[Bar, ...], groups: Any, re_formula: str | None, vc_formula: Any, doubts: list[Doubt]
) -> tuple[tuple[Bar, ...], dict[str, Terms]]:
    """Return the terms with blocks, and the variance components by name."""
    if bars:
        if any(argument is not None for argument in (groups, re_formula, vc_formula)):
            raise ValueError(
                f"The formula has the term {bars[0].text}, so groups, re_formula and vc_formula "
                "cannot be used. Write all random effects in one of the two ways."
            )
        return bars, {}
    if groups is None:
        if re_formula is not None or vc_formula is not None:
            raise ValueError("The model has no groups, which re_formula and vc_formula need.")
        return (), {}
    if vc_formula is not None and not isinstance(vc_formula, Mapping):
        raise TypeError("vc_formula must be a dict of formulas by name, as in {'f': '0 + C(f)'}.")
    components = {
        str(name): parse_terms(text, doubts) for name, text in sorted((vc_formula or {}).items())
    }
    if re_formula is None:
        re_formula = "0" if components else "1"
    effects = parse_terms(re_formula, doubts)
    return (Bar(f"re_formula={re_formula!r}", effects, ()),) if effects else (), components


def _evaluate(
    expressions: dict[str, Expression],
    wanted: list[tuple[str, bool]],
    columns: dict[str, Any],
    rows: Rows,
    missing: str,
) -> tuple[Rows, dict[str, Any], dict[tuple[str, bool], tuple[Expression, Value]]]:
    """Evaluate each (code, as_labels), and drop the rows where a result is undefined."""

    def evaluate(code: str, as_labels: bool) -> tuple[Expression, Value]:
        expression = learn(expressions[code], variables)
        return expression, expression.evaluate(variables, len(rows), as_labels)

    variables = {name: plain(rows.take(column)).copy() for name, column in columns.items()}
    values = {key: evaluate(*key) for key in wanted}
    for code in {e.code for e, _ in values.values() if needs_order(e.rows_key)}:
        if left_out := rows.n_missing + rows.n_zero_weight:
            warn(
                f"{code!r} reads neighbouring rows, but is computed after {left_out} rows were "
                "left out, so it skips them. Compute it as a column of the whole data instead."
            )
    gaps = {e.code: missing_rows(value.data) for e, value in values.values() if not e.is_column}
    gaps = {code: mask for code, mask in gaps.items() if mask.any()}
    if gaps:
        kept = Rows(pd.RangeIndex(len(rows)), False).without_missing(gaps, missing)
        rows = rows.without_missing(gaps, missing)
        for code, mask in gaps.items():
            warn(f"{code!r} is undefined in {mask.sum()} rows, which were dropped as missing.")
        variables = {name: kept.take(column) for name, column in variables.items()}
        for key, (expression, value) in values.items():
            shortened = expression, replace(value, data=take(value.data, kept.positions))
            values[key] = evaluate(*key) if expression.learnt else shortened
    return rows, variables, values


def _bar_terms(
    bars: tuple[Bar, ...],
    columns: dict[str, Grouping],
    groups: Grouping | None,
    evaluated: Evaluated,
    n: int,
) -> list[tuple[Term, BlockLabels]]:
    groupings: dict[frozenset[str], Grouping] = {}
    bases: dict[Terms, Any] = {}
    built = []
    for bar in bars:
        key = frozenset(columns[code].name for code in bar.grouping)
        if key not in groupings:
            groupings[key] = groups or reduce(Grouping.cross, (columns[c] for c in bar.grouping))
        if bar.effects not in bases:
            check = partial(check_width, bar.text)
            bases[bar.effects] = Basis.learn(bar.effects, evaluated, n, check)
        basis, matrix = bases[bar.effects]
        built += block_terms(
            bar.text, groupings[key], matrix, basis.names, basis, bar.structure, bar.hom
        )
    seen = set()
    for group, effect in ((labels.group, e) for _, labels in built for e in labels.effects):
        if (group, effect) in seen:
            raise ValueError(
                f"The effect {effect!r} of {group!r} is in two terms, whose variances the data "
                "cannot identify. A slope without an intercept is written (0 + x | g)."
            )
        seen.add((group, effect))
    return built
