"""A wrong option is an error before any fitting."""

import pytest

from statsmodels_rlmm import Ransac, rlmm
from statsmodels_rlmm._model import fitting

from ..datasets import load


@pytest.fixture
def model():
    return rlmm("Reaction ~ Days + (1|Subject)", load("sleepstudy"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dastau"}, "'DAStau', 'DASvar'"),
        ({"setting": "RSE"}, "'RSEn', 'RSEa', 'RSEhb'"),
        ({"integration": "exact"}, "'hermite', 'accurate'"),
        ({"method": "DASvar", "integration": "accurate"}, "no effect"),
        ({"size_obr": True}, "no effect"),
        ({"start_params": "RANSAC"}, "'ransac', 'robust'"),
        ({"start_params": object()}, "start_params"),
        ({"cov_type": "HC1"}, "'nonrobust', 'cluster'"),
        ({"cov_kwds": {"correction": "CR2"}}, "no effect"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "Days"}}, "Did you mean 'groups'"),
        ({"design_weights": "Days"}, r"'Days'.*\(0, 1\]"),
        ({"design_weights": "MCD"}, "MCD"),
        ({"rho_b": {"subject": None}}, "'Subject'"),
        ({"maxiter": 0}, "positive integer"),
        ({"tol": -1.0}, "between 0 and 1"),
        ({"rng": "seed"}, "rng"),
        ({"use_t": "yes"}, "True or False"),
        ({"max_iter": 5}, "Did you mean 'maxiter'"),
    ],
)
def test_refused_before_fitting(model, monkeypatch, options, message):
    monkeypatch.setattr(fitting, "run", None)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**options)


def test_ransac_options():
    with pytest.raises(ValueError, match="n_starts"):
        Ransac(max_draws=2, n_starts=3)


@pytest.mark.parametrize("method", ["fit", "fit_classical"])
def test_robust_and_classical_likelihood(model, method):
    results = getattr(model, method)()
    assert hasattr(results, "llf") == hasattr(results, "aic") == (method == "fit_classical")
    if method == "fit":
        with pytest.raises(AttributeError, match="fit_classical"):
            _ = results.bic


def test_disp_shows_progress_and_an_interrupt_leaves_the_model_usable(model, capsys, monkeypatch):
    results = model.fit(disp=True)
    assert capsys.readouterr().out.count("Iteration") == results.n_iter

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("builtins.print", interrupt)
        model.fit(disp=True)
    assert model.fit().params.equals(results.params)
