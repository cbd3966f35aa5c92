"""Every public object saves plain data, and those of every earlier format load whole."""

import io
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statsmodels_rlmm
from statsmodels_rlmm import _saved, norms
from statsmodels_rlmm._saved import records

from .examples import (
    check,
    examples,
    more_examples,
    newer_examples,
    numbers,
    read,
    residual_examples,
)

HERE = Path(__file__).parent
RELEASED = read(HERE / "format_1.xz") | {
    name: ((HERE / "format_1" / f"{name}.pickle").read_bytes(), expected)
    for name, expected in json.loads((HERE / "format_1" / "expected.json").read_text()).items()
}
SECOND = read(HERE / "format_2.xz")
LATEST = read(HERE / f"format_{_saved.VERSION}.xz")
needs_the_releases_versions = pytest.mark.skipif(
    int(np.__version__.partition(".")[0]) < 2 or int(pd.__version__.partition(".")[0]) < 3,
    reason="Format 1 holds pickles of NumPy 2 and pandas 3.",
)
# The examples are small, and so draw warnings of few clusters and replicates.
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture(scope="module")
def fresh():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return examples() | more_examples() | newer_examples() | residual_examples()


def state_of(saved):
    """Return the plain data in a pickle, which may name nothing but the two loaders."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert module == "statsmodels_rlmm._saved" and name in ("load", "load_results")
            return lambda state, *wrapped: state

    return Unpickler(io.BytesIO(saved)).load()


def layout(pickles):
    """List the fields of each record, without the caches, which come and go."""
    found, waiting = set(), [state_of(saved)["content"] for saved in pickles]
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            waiting += node
        elif isinstance(node, dict) and "fields" in node:
            kept = set(node["fields"]) - set(records.CACHES.get(node["type"], ()))
            found |= {(node["type"], field) for field in kept}
            waiting += node["fields"].values()
        elif isinstance(node, dict):
            assert node["type"] != "pickled", f"Add this class to records: {node['arguments'][0]}"
            waiting += node["arguments"]
    return found


@needs_the_releases_versions
@pytest.mark.parametrize("name", RELEASED)
def test_objects_of_the_first_release(name):
    saved, expected = RELEASED[name]
    loaded = check(name, saved, expected)
    state_of(again := pickle.dumps(loaded))
    check(name, again, expected)
    assert repr(loaded)


@needs_the_releases_versions
def test_old_module_is_found_by_a_new_process():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).nsim)"
    command, saved = [sys.executable, "-c", script], RELEASED["bootstrap_wild"][0]
    assert int(subprocess.check_output(command, input=saved, cwd=HERE.parents[1])) == 40


@pytest.mark.parametrize("name", SECOND)
def test_objects_of_format_2(name):
    check(name, *SECOND[name])


@pytest.mark.parametrize("name", LATEST)
def test_objects_of_the_latest_format(name):
    """The newest NumPy and pandas wrote them, and CI reads them with the lowest too."""
    check(name, *LATEST[name])


def test_a_changed_field_needs_a_new_format(fresh):
    """Raise `_saved.VERSION`, translate the old fields, and write the new format's file."""
    now = layout(map(pickle.dumps, fresh.values()))
    assert now == layout(saved for saved, _ in LATEST.values())


def test_round_trip(fresh):
    for name, example in fresh.items():
        loaded = pickle.loads(pickle.dumps(example))
        assert type(loaded) is type(example)
        np.testing.assert_allclose(numbers(name, loaded), numbers(name, example), 1e-9, 1e-12)
        if name.startswith(("anova", "comparison", "marginal", "hausman", "norm", "summary")):
            assert repr(loaded) == repr(example)


def test_examples_hold_every_public_class_and_record(fresh):
    public = [getattr(home, name) for home in (statsmodels_rlmm, norms) for name in home.__all__]
    assert {each for each in public if isinstance(each, type)} <= set(map(type, fresh.values()))
    written = {name for name, _ in layout(map(pickle.dumps, fresh.values()))}
    assert set(records.CLASSES) - written <= {
        "MScale",
        "Reference",
        "RobustMixedLMResultsWrapper",
    }
