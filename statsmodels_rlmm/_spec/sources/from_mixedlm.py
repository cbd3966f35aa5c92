"""Take over the specification of a statsmodels `MixedLM`."""

from __future__ import annotations

import re
from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._design import Array
from ..._utils.compat import formula_info
from ..._utils.messages import listing, silenced, warn
from ..data.table import Table
from ..data.values import plain
from ..formula.algebra import Terms
from ..formula.expression import Expression, Variables
from ..formula.learning import learn
from ..formula.syntax import parse_formula, parse_terms
from ..specification import Specification
from ..terms.basis import Basis
from ..terms.block_terms import BlockLabels
from ..terms.effect_labels import EffectLabels
from .from_arrays import from_arrays


def from_mixedlm(model: Any, namespace: Any) -> Specification:
    """Use the model's own arrays, and its formula where that reproduces them."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    model = getattr(model, "model", model)
    if not isinstance(model, MixedLM):
        raise TypeError(f"Expected a MixedLM or its results, not {type(model).__name__}.")
    if model.endog is None:
        raise ValueError("This needs the MixedLM's data, which remove_data() has discarded.")
    labels = model.data.row_labels
    frame = getattr(model.data, "frame", None)
    table = None if frame is None else Table(frame)
    if table is not None and len(table.index) != len(model.endog):
        table = None

    re_names = [str(name) for name in model.data.exog_re_names][: model.k_re]
    has_intercept = model.k_re > 0 and np.all(model.exog_re[:, 0] == 1)
    column = _group_column(table, model.groups, re_names[:1])
    group_name = re_names[0] if frame is not None and has_intercept else column or "Group"
    effects = list(re_names)
    if has_intercept and (frame is not None or re_names == ["Group Var"]):
        effects[0] = "Intercept"
    spec = from_arrays(
        pd.Series(model.endog, labels, name=model.endog_names),
        pd.DataFrame(model.exog, labels, model.exog_names),
        model.groups,
        pd.DataFrame(model.exog_re, labels, effects) if model.k_re else None,
        model.exog_vc,
        group_name=group_name,
    )
    spec = replace(spec, is_pandas=labels is not None)
    recipes = _Recipes(table or Table({"": model.endog}), ChainMap(_captured(model), namespace))
    labels = _with_recipes(spec, model, recipes, column, re_names, effects)
    if frame is None or not isinstance(model.formula, str):
        return replace(spec, labels=labels)
    basis = None if table is None else recipes.basis(model.formula, model.exog)
    # A shifted column can give the same matrix from another centre, or from other levels.
    if basis and _was_edited(model, basis):
        basis = None
    return replace(
        spec,
        fixed=replace(spec.fixed, basis=basis),
        labels=labels,
        formula=model.formula,
        fixed_formula=model.formula,
        variables=recipes.variables,
        table=table,
    )


def warn_of_constraints(results: Any) -> None:
    """Warn if MixedLM's fit had a mask or a penalty, which the specification does not carry."""
    mask, model = getattr(results, "freepat", None), getattr(results, "model", None)
    used = [name for name in ("fe_pen", "cov_pen") if getattr(model, name, None) is not None]
    if mask is not None and not all(map(np.all, (mask.fe_params, mask.cov_re, mask.vcomp))):
        used.insert(0, "free")
    if used:
        warn(
            f"MixedLM was fitted with {listing(used)}, which is ignored here: the results are "
            "those of the unconstrained model. For uncorrelated effects, write (x || g) in rlmm "
            "and use fit_classical()."
        )


class _Recipes:
    """Finds the formulas behind a MixedLM's matrices, so that new rows can be built."""

    def __init__(self, table: Table, namespace: Variables) -> None:
        self.table, self.namespace = table, namespace
        self.variables: dict[str, Any] = {}

    def basis(self, formula: str, matrix: Array) -> Basis | None:
        """Return the formula's basis, if it gives this very matrix."""
        try:
            terms = parse_formula(formula).fixed if "~" in formula else parse_terms(formula)
            basis, rebuilt = Basis.learn(terms, self._evaluate(terms), len(matrix))
        except ValueError:
            return None
        # The formulaic engine orders the terms by degree.
        by_degree = sorted(range(len(basis.terms)), key=lambda j: len(basis.terms[j]))
        reordered = replace(
            basis,
            terms=tuple(basis.terms[j] for j in by_degree),
            subterms=tuple(basis.subterms[j] for j in by_degree),
        )
        for candidate in (basis, reordered):
            columns = [basis.names.index(name) for name in candidate.names]
            if rebuilt.shape == matrix.shape and np.allclose(rebuilt[:, columns], matrix, 1e-6, 0):
                return candidate
        return None

    def _evaluate(self, terms: Terms) -> dict[str, Any]:
        evaluated = {}
        for code in {code for term in terms for code in term}:
            expression = Expression.bind(code, self.table, self.namespace)
            self.variables |= {
                name: plain(self.table[name]).copy() for name in expression.variables
            }
            expression = learn(expression, self.variables)
            evaluated[code] = expression, expression.evaluate(self.variables, len(self.table.index))
        return evaluated


def _was_edited(model: Any, basis: Basis) -> bool:
    """Say whether the model's own formula engine no longer gets its matrix from its frame."""
    info, frame = formula_info(model.data), model.data.frame
    expressions = basis.expressions.values()
    if info is None or not (basis.levels or any(e.learnt for e in expressions)):
        return False
    try:
        with silenced():
            if isinstance(info, patsy.DesignInfo):
                (matrix,) = patsy.build_design_matrices([info], frame)
            else:
                names = {name: v for e in expressions for name, v in e.captured.items()}
                matrix = info.get_model_matrix(frame, context=names)
    except Exception:  # each engine has errors of its own
        return True
    return matrix.shape != model.exog.shape or not np.allclose(matrix, model.exog)


def _captured(model: Any) -> dict[str, Any]:
    """Recover the functions and values that patsy captured for the fixed formula."""
    captured = {}
    for info in getattr(formula_info(model.data), "factor_infos", {}).values():
        namespace = info.state["eval_env"].namespace
        for name in compile(info.factor.code, "<formula>", "eval").co_names:
            if name in namespace:
                captured[name] = namespace[name]
    return captured


def _group_column(table: Table | None, groups: Any, likely: list[str]) -> str | None:
    """Find the column that holds the groups, whose name MixedLM does not keep."""
    if table is None:
        return None
    names = [name for name in [*likely, *table.columns] if table.columns.count(name) == 1]
    wanted = pd.Index(groups, dtype=object, tupleize_cols=False)
    for name in names:
        column = table[name]
        if isinstance(name, str) and all(
            pd.Index(column[rows], dtype=object, tupleize_cols=False).equals(wanted[rows])
            for rows in (slice(20), slice(None))
        ):
            return name
    return None


def _with_recipes(
    spec: Specification,
    model: Any,
    recipes: _Recipes,
    column: str | None,
    re_names: list[str],
    effects: list[str],
) -> EffectLabels:
    labels = spec.labels
    assert labels.groups is not None
    groups = replace(labels.groups, sources=(Expression.for_column(column) if column else None,))
    terms, first = list(labels.terms), labels.terms[0]
    if isinstance(first, BlockLabels):
        codes = dict.fromkeys(re.sub(r"\[[^][]*\](?=:|$)", "", effect) for effect in effects)
        formula = " + ".join(["0", *("1" if code == "Intercept" else code for code in codes)])
        terms[0] = replace(first, grouping=groups, basis=recipes.basis(formula, model.exog_re))
        re_names = [re_names[j] for j in first.picks]
    return EffectLabels.of(list(zip(spec.design.terms, terms, strict=True)), groups, re_names)
