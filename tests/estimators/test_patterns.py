"""The estimators with a pattern or a total."""

import pickle

import constrained_optima as optima
import numpy as np
import pandas as pd
import pytest
from constrained_optima import LABELS, M, table
from sklearn import clone

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

pytestmark = pytest.mark.slow
CAPS = jaxl0.at_most(1, LABELS)
X, Y, _ = table("least_squares", 1)


def test_the_regressor_finds_the_optimum_and_claims_no_proof():
    settings = {"ridge": optima.RIDGE, "standardize": False, "total": 1, "positive": True}
    model = clone(BestSubsetRegressor(3, pattern=CAPS, **settings)).fit(X, Y)
    objective = (np.sum((model.predict(X) - Y) ** 2) + optima.RIDGE * model.coef_ @ model.coef_) / 2
    assert objective == pytest.approx(
        optima.optimum("least_squares", "caps on the simplex", X, Y, 3)
    )
    assert not model.optimal_ and np.isnan(model.gap_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    for refused in (lambda: model.infer(X, Y), lambda: model.set_params(certify=5).fit(X, Y)):
        with pytest.raises(ValueError, match="does not take a total"):
            refused()


def test_the_summary_refits_the_rest_to_the_total():
    model = BestSubsetRegressor(total=2.0).fit(X, Y)
    assert model.coef_.sum() == pytest.approx(2) and model.sizes_.min() == 1

    def objective(columns):
        first, *others = columns
        A = np.column_stack([X[:, others] - X[:, [first]], np.ones(M)])
        return np.linalg.lstsq(A, Y - 2 * X[:, first])[1][0] / 2

    model = BestSubsetRegressor(4, total=2.0).fit(X, Y)
    chosen = np.flatnonzero(model.coef_)
    rises = [objective(chosen[chosen != j]) - objective(chosen) for j in chosen]
    assert [row["rise"] for row in model.summary()] == pytest.approx(rises)


def test_caps_go_by_the_names_of_a_frame_and_count_a_category_once():
    frame = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(site=np.resize(list("uvw"), M))
    y = frame.a + frame.b + frame.c + 9 * (frame.site == "u") + 4 * (frame.site == "v")
    pattern = jaxl0.at_most({"lags": 1, "rest": 2}, {"lags": ["a", "b"], "rest": ["c", "site"]})
    chosen = set(BestSubsetRegressor(3, pattern=pattern).fit(frame, y).get_feature_names_out())
    assert chosen - {"a", "b"} == {"c", "site"}


def test_classes_and_survival_keep_to_their_caps():
    times = np.column_stack([np.exp(-Y), np.ones(M)])
    for model, y in ((BestSubsetClassifier, Y > 0), (BestSubsetCox, times)):
        fitted = model(4, ridge=1, pattern=CAPS).fit(X, y)
        assert np.bincount(LABELS, fitted.support_).tolist() == [1, 1, 1, 1]


def test_two_rules_of_one_name_do_not_share_a_stored_program():
    def only(column):
        return lambda squares, s: np.arange(14) == column

    for column in (3, 5):
        model = BestSubsetRegressor(1, pattern=only(column)).fit(X, Y)
        assert np.flatnonzero(model.coef_).tolist() == [column]
