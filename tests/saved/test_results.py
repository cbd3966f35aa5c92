"""Saved results open whole, in a new process and in later releases."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import Ransac, RobustMixedLMResults, _saved, norms, rlmm

from ..datasets import load
from .test_formats import needs_the_releases_versions

NEW = {"Days": [1.0, 4.0], "Subject": [308, 999]}
VERSION_1 = Path(__file__).parent / "format_1" / "first_results.pickle"


def example():
    """Return the fit that the file of format 1 holds."""
    model = rlmm("Reaction ~ np.log(Days + 1) + center(Days) + (Days|Subject)", load("sleepstudy"))
    return model.fit(
        "DAStau",
        rho_e=norms.LQQ(),
        design_weights=np.linspace(0.8, 1, 180),
        start_params=Ransac(10, n_starts=2),
        cov_type="cluster",
        cov_kwds={"correction": "CR2"},
        use_t=True,
    )


def numbers(results):
    return np.concatenate(
        [
            results.conf_int(),
            results.variance_components(std_err=True).iloc[:, 3:],
            results.get_prediction(NEW, include_re=True).summary_frame(),
            results.get_influence().summary_frame(),
            results.ransac.consensus["start_scale"],
        ],
        axis=None,
    )


@pytest.fixture(scope="module")
def results():
    return example()


def test_new_process(results, tmp_path):
    results.save(tmp_path / "fit.pickle")
    script = (
        "import pickle, sys; fit = pickle.load(open(sys.argv[1], 'rb')); print(fit.summary()); "
        f"print(fit.get_prediction({NEW}, include_re=True).summary_frame().round(5))"
    )
    command = [sys.executable, "-c", script, tmp_path / "fit.pickle"]
    output = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    frame = results.get_prediction(NEW, include_re=True).summary_frame().round(5)
    assert output == f"{results.summary()}\n{frame}\n"


@needs_the_releases_versions
def test_file_of_format_1(results):
    loaded = RobustMixedLMResults.load(VERSION_1)
    assert_allclose(numbers(loaded), numbers(results), rtol=1e-4, atol=1e-5)
    assert "lqq" in str(loaded.summary())


def test_later_format_is_refused(results):
    state = _saved.dump(results._results) | {"version": _saved.VERSION + 1}
    with pytest.raises(ValueError, match="later release"):
        _saved.load_results(state, True)


def test_remove_data():
    results = rlmm("Reaction ~ np.log(Days + 1) + (1|Subject)", load("sleepstudy")).fit(use_t=True)
    model, summary, size = results.model, str(results.summary()), len(pickle.dumps(results))
    prediction, test = results.predict(NEW, include_re=True), results.f_test(np.eye(2)).pvalue
    results.save(file := io.BytesIO(), remove_data=True)
    loaded = pickle.loads(file.getvalue())
    assert len(file.getvalue()) < size / 2
    assert str(loaded.summary()) == summary
    assert loaded.predict(NEW, include_re=True).equals(prediction)
    assert loaded.f_test(np.eye(2)).pvalue == test
    with pytest.raises(ValueError, match="remove_data"):
        _ = loaded.resid
    assert model.fit().converged
