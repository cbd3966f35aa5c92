import numpy as np
import pytest

from statsmodels_rlmm import RobustMixedLM, rlmm


@pytest.fixture
def model(data):
    return rlmm("y ~ center(x) + f + (t|g) + (1|g:visit)", data, offset="w")


def test_training_transforms_and_levels(model, data):
    params, chosen = np.arange(1.0, 5), (data.f == "c").to_numpy()
    expected = model.exog @ params + data.w.to_numpy()
    np.testing.assert_allclose(model.predict(params), expected)
    np.testing.assert_allclose(model.predict(params, data[chosen]), expected[chosen])
    for row in (data.iloc[7], data.iloc[7].to_dict()):
        np.testing.assert_allclose(model.predict(params, row), expected[[7]])


def test_unseen_and_missing(model, data):
    new = data[:4].assign(g=[1, 99, 1, np.nan], x=[1, 1, np.nan, 1])
    rows = model._spec.new_rows(new, include_re=True)
    assert list(rows.missing) == [False, False, True, True]
    assert np.isnan(rows.exog[2:]).all()
    assert [list(parts[0][0]) for parts in rows.terms] == [[1, -1, -1, -1], [4, -1, -1, -1]]
    total = rows.random_part([np.ones((8, 2)), np.ones((32, 1))])
    np.testing.assert_allclose(total, [2 + data.t[0], 0, 0, 0])
    assert list(model._spec.new_rows(new).missing) == [False, False, True, False]
    assert model._spec.new_rows(new[2:], include_re=True).missing.all()


def test_labels_match_across_text_and_numbers(data):
    text = data.astype({"g": str})
    for old, new in ((data, text), (text, data), (text, data.astype({"g": float}))):
        ((blocks, _),) = rlmm("y ~ (1|g)", old)._spec.new_rows(new, True).terms[0]
        np.testing.assert_array_equal(blocks, data.g)


def test_bad_new_data(model, data):
    with pytest.raises(ValueError, match="'f' has the level 'z'"):
        model._spec.new_rows(data.assign(f="z"))
    with pytest.raises(ValueError, match="no column 'x'"):
        model._spec.new_rows(data.drop(columns="x"))
    with pytest.raises(ValueError, match="offset"):
        model._spec.new_rows(data.drop(columns="w"))
    with pytest.raises(ValueError, match="'x' must be numeric"):
        model._spec.new_rows(data.assign(x="1,5"))
    with pytest.raises(ValueError, match="needs the columns"):
        model._spec.new_rows(np.ones((2, 7)))


def test_array_model(data):
    spec = RobustMixedLM(data.y, data[["x", "w"]], data.g, data[["t"]])._spec
    np.testing.assert_array_equal(spec.new_rows(data[["w", "x"]]).exog, data[["x", "w"]])
    with pytest.raises(ValueError, match="pass the new rows' groups"):
        spec.new_rows(np.ones((2, 2)), include_re=True)
    rows = spec.new_rows(np.ones((2, 2)), True, groups=[3, 50], exog_re=[2, 2])
    np.testing.assert_array_equal(rows.random_part([np.arange(8.0)[:, None]]), [6, 0])
