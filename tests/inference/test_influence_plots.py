"""The influence plots show the measures, and name the most influential points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import rlmm

from .. import cases
from ..datasets import load

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_bubble_plot_shows_residuals_against_leverage(ax):
    influence = cases.fit("sleepstudy_dasvar").get_influence()
    assert influence.plot_influence(ax=ax) is ax.figure
    order = np.argsort(influence.cooks_distance[0])
    points = np.column_stack([influence.hat_matrix_diag, influence.resid_studentized_external])
    assert_allclose(ax.collections[0].get_offsets(), points[order], 1e-6)
    assert ax.texts[0].get_text() == str(order[-1])


def test_the_index_plot_labels_what_passes_the_threshold(ax):
    influence = cases.fit("sleepstudy_dasvar").get_influence(groups=True)
    influence.plot_index("dfbeta", threshold=0.4, idx="Days", ax=ax)
    assert_allclose(ax.collections[0].get_offsets()[:, 1], influence.dfbetas[:, 1])
    assert {text.get_text() for text in ax.texts} == {"308", "335"}


def test_labels_stay_text(ax):
    data = load("sleepstudy").assign(Subject=lambda d: r"$\no_" + d["Subject"].astype(str) + "$")
    influence = rlmm("Reaction ~ Days + (1|Subject)", data).fit().get_influence(groups=True)
    influence.plot_index("joint", ax=ax).draw_without_rendering()
    assert ax.texts[0].get_text().startswith(r"\$")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"y_var": "cok"}, "'cooks'"), ({"y_var": "dfbeta"}, "'Days'"), ({"idx": 0}, "no effect")],
)
def test_bad_options_list_the_choices(options, message):
    with pytest.raises(ValueError, match=message):
        cases.fit("sleepstudy_dasvar").get_influence().plot_index(**options)
