"""Every example in the manual, the notebooks and the docstrings runs, and the site builds."""

import doctest
import importlib
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import polars
import pytest
from matplotlib import pyplot

import statsmodels_rlmm

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# A block of Python, and the block of text that directly follows it, if any.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```$)?", re.DOTALL | re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted(p for p in DOCS.rglob("*.md") if "_build" not in p.parts)]
NOTEBOOKS = sorted(DOCS.glob("notebooks/*.ipynb"))


def name(path):
    return path.relative_to(DOCS if DOCS in path.parents else ROOT).as_posix()


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Keep the files and figures of the examples apart, and let subprocesses find this package."""
    package = Path(statsmodels_rlmm.__file__).parents[1]
    monkeypatch.setenv("PYTHONPATH", str(package), prepend=os.pathsep)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    pyplot.close("all")


# marginaleffects 0.6 calls a method that polars deprecates.
@pytest.mark.filterwarnings("ignore:.*get_categories:DeprecationWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
def test_page_runs_and_prints_what_it_shows(page, capsys):
    text, namespace = page.read_text("utf-8"), {"__name__": page.stem}
    if "from marginaleffects" in text and int(polars.__version__.partition(".")[0]) >= 2:
        pytest.skip("marginaleffects 0.6 needs polars 1")
    for example in EXAMPLE.finditer(text):
        # The padding gives tracebacks the page's own line numbers.
        padding = "\n" * text.count("\n", 0, example.start("code"))
        exec(compile(padding + example["code"], page, "exec"), namespace)
        printed = capsys.readouterr().out
        if example["output"] is not None:
            assert printed.split() == example["output"].split(), printed


def test_the_readmes_first_fit_prints_what_it_shows_and_passes_its_checks(capsys):
    text, namespace = (ROOT / "README.md").read_text("utf-8"), {}
    code, output = re.search(r'python -c "(.*?)"\n.*?```text\n(.*?)```', text, re.DOTALL).groups()
    exec(code, namespace)
    assert capsys.readouterr().out == output
    assert not namespace["results"].check_assumptions()["flagged"].any()


def test_docstring_examples():
    modules = pkgutil.walk_packages(statsmodels_rlmm.__path__, "statsmodels_rlmm.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebook_is_stored_without_outputs(path):
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells(path))


def test_site_builds_with_its_notebooks_and_a_page_for_every_public_name(tmp_path, monkeypatch):
    """One test, so that parallel workers build the site, and run the notebooks, only once."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # The build writes the API's pages into its source, and must not find those of an earlier one.
    source, site = tmp_path / "docs", tmp_path / "html"
    built = shutil.ignore_patterns("_build", "generated", "jupyter_execute")
    shutil.copytree(DOCS, source, ignore=built)
    command = [sys.executable, "-m", "sphinx", "-W", "-q", source, site]
    build = subprocess.run(command, capture_output=True, text=True, check=False)
    assert build.returncode == 0, build.stderr

    assert NOTEBOOKS
    for path in NOTEBOOKS:
        cells = code_cells(tmp_path / "jupyter_execute" / name(path))
        outputs = [output for cell in cells for output in cell["outputs"]]
        assert [output["text"] for output in outputs if output.get("name") == "stderr"] == []
        assert any("image/png" in output.get("data", {}) for output in outputs), path

    for module in statsmodels_rlmm, statsmodels_rlmm.norms:
        for member in set(module.__all__) - {"norms"}:
            public = f"{module.__name__}.{member}"
            assert f'id="{public}"' in (site / "generated" / f"{public}.html").read_text("utf-8")

    results = "statsmodels_rlmm.RobustMixedLMResults"
    page = (site / "generated" / f"{results}.html").read_text("utf-8")
    members = {name for name in dir(statsmodels_rlmm.RobustMixedLMResults) if name[0] != "_"}
    plumbing = {"initialize", "normalized_cov_params", "use_t"}
    assert {name for name in members if f'id="{results}.{name}"' not in page} == plumbing

    assert f'.html#{results}.t_test"' in (site / "tests.html").read_text("utf-8")
    method = (site / "method.html").read_text("utf-8")
    assert "<math" in method and 'src="http' not in method
