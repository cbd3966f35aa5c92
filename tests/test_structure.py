"""Imports flow one way, and the numerical stages know nothing of labels."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import statsmodels_rlmm
from statsmodels_rlmm._covariance import negligible

ROOT = Path(statsmodels_rlmm.__file__).parent
NUMERICAL = [
    *("_solver", "_covariance", "_problem", "_likelihood", "_estimator"),
    *("_inference", "_resampling", "_variance_tests"),
]
STAGES = [
    *("_utils", "_design", "norms", *NUMERICAL),
    *("_spec", "_fit", "_postestimation", "_plots", "_results", "_model", "_saved"),
]


def imports(stage):
    """Yield each file of a stage with every name that it imports, at any depth."""
    for path in [*ROOT.glob(f"{stage}.py"), *ROOT.glob(f"{stage}/**/*.py")]:
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def test_every_folder_is_a_stage():
    assert {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__", "py"} == set(STAGES)


@pytest.mark.parametrize("stage", STAGES)
def test_no_stage_imports_a_later_one(stage):
    # Pickling forces one circle: what is saved names the module that builds it again.
    later = tuple(f"statsmodels_rlmm.{name}" for name in STAGES[STAGES.index(stage) + 1 : -1])
    assert [pair for pair in imports(stage) if pair[1].startswith(later)] == []


@pytest.mark.parametrize("stage", NUMERICAL)
def test_numerical_stages_take_arrays(stage):
    assert [pair for pair in imports(stage) if pair[1].startswith(("pandas", "patsy"))] == []


def test_no_file_name_repeats():
    counts = Counter(path.name for path in ROOT.rglob("*.py") if path.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_thresholds_of_a_negligible_variance_keep_their_order():
    *values, _ = (value for name, value in vars(negligible).items() if name.isupper())
    assert values == sorted(set(values))
