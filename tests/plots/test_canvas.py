import itertools
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook
from matplotlib.text import Text

from statsmodels_rlmm._utils import canvas


def test_thinning_keeps_low_weights_and_extremes_and_covers_the_rest():
    rng = np.random.default_rng(0)
    x, y = rng.standard_t(5, (2, 100_000))
    weights = rng.uniform(size=len(x))
    shown = canvas.thin(x, y, weights)
    assert len(shown) < 5000
    assert {*np.argsort(weights)[:100], x.argmin(), x.argmax(), y.argmin(), y.argmax()} <= {*shown}
    assert np.all(np.diff(weights[shown]) <= 0)
    assert weights[shown].mean() == pytest.approx(0.5, abs=0.05)
    counts, *edges = np.histogram2d(x, y, 60)
    np.testing.assert_array_equal(np.histogram2d(x[shown], y[shown], edges)[0] > 0, counts > 0)


@given(st.text("$\\a_{", max_size=60))
def test_labels_are_never_mathematics(label):
    text = canvas.literal(label)
    assert not cbook.is_math_text(text)
    if len(label) <= 40:
        assert text.replace(r"\$", "$") == label


def test_labels_of_one_point_do_not_overlap():
    fig, ax = canvas.single_axes(None)
    ax.plot([0, 1], [0, 1])
    canvas.settle(fig)
    canvas.label_points(ax, np.full(6, 0.98), np.full(6, 0.5), range(1000, 1006))
    fig.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 6
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*box.max) for box in boxes)


def test_missing_matplotlib_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        canvas.single_axes(None)


def test_too_many_panels_warn():
    with pytest.warns(UserWarning, match="first 36 of 50"):
        assert canvas.panel_count(50, "") == 36
