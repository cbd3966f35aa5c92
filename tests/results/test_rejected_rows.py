"""What follows a fit that rejects gross errors must not take them back in."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import compare, rlmm


@pytest.fixture(scope="module")
def fits():
    """Return RSEmm's fit, and the classical ones of all the rows and of the good ones."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 6)
    x, errors = rng.normal(size=(2, 240))
    bad = (g < 6) | (np.arange(240) % 17 == 0)
    data = pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(size=40)[g] + errors + 30 * bad})
    whole, good = (rlmm("y ~ x + (1 | g)", rows) for rows in (data, data[~bad]))
    return whole.fit(setting="RSEmm"), whole.fit_classical(), good.fit_classical()


@pytest.mark.parametrize("kind", ["wild", "parametric"])
def test_bootstrap_is_that_of_the_good_rows(fits, kind):
    ours, good = (fit.bootstrap(60, kind, rng=0) for fit in fits[::2])
    assert_allclose(ours.replicates.std(), good.replicates.std(), rtol=0.15)
    assert_allclose(ours.conf_int(method="bca"), good.conf_int(method="bca"), atol=0.15)
    assert fits[0].simulate(1, kind, rng=0).shape == (240, 1)


def test_tests_and_group_coefficients(fits):
    robust, classical, good = fits
    table = compare(classical, robust)
    assert "Robust (RSEmm)" in str(table)
    assert table.difference_test()["pvalue"]["Intercept"] < 0.01
    assert_allclose(
        robust.hausman_test().table["within"], good.hausman_test().table["within"], 0.05
    )
    columns = ["estimate", "std_err"]
    own, expected = robust.group_coefficients()[columns], good.group_coefficients()[columns]
    assert_allclose(own.loc[expected.index].median(), expected.median(), atol=0.1)
    assert (own["estimate"][:6] > 25).all()
