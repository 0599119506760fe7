"""Coefficients with no finite estimate, and folds that lack a class."""

import pickle

import numpy as np
import pytest
from reference import M, data
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor


def without_a_finite_estimate(loss):
    """Column 0 is a level whose rows have no count, or no event."""
    X = data()[0]
    rng = np.random.default_rng(0)
    X[:, 0] = np.arange(M) < 15
    if loss == "poisson":
        y = (1 + rng.poisson(np.exp(X[:, 3] / 2))) * (1 - X[:, 0])
        return X, y, lambda *s, **settings: BestSubsetRegressor(*s, loss=loss, **settings)
    return X, np.column_stack([rng.exponential(np.exp(X[:, 3])), 1 - X[:, 0]]), BestSubsetCox


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "cox"])
def test_a_level_with_no_finite_estimate_gets_a_warning_or_a_ridge(loss):
    X, y, estimator = without_a_finite_estimate(loss)
    with pytest.warns(ConvergenceWarning) as caught:
        estimator(2, keep=[0]).fit(X, y)
    assert any("arbitrarily large" in str(warning.message) for warning in caught)
    model = estimator().fit(X[:, :5], y)
    assert model.ridge_ > 0 and -12 < model.coef_[0] < 0


@pytest.mark.slow
def test_the_time_itself_as_a_column_calls_for_a_ridge():
    X, y, _ = without_a_finite_estimate("cox")
    X[:, 0] = y[:, 0]
    with pytest.raises((ConvergenceWarning, ValueError), match="ridge"):
        BestSubsetCox(1).fit(X, y)
    assert BestSubsetCox().fit(X[:, :5], y).ridge_ > 0


def test_a_fold_that_lacks_a_class_is_named():
    X, y = load_iris(return_X_y=True)
    with pytest.raises(ValueError, match="fold 0 holds out every row of the class 'setosa'"):
        BestSubsetClassifier(cv=KFold(2)).fit(X, load_iris().target_names[y])
    with pytest.raises(ValueError, match="fold 0 holds out every row of the class 0"):
        jaxl0.select(jaxl0.multinomial(X, y), [1, 2], folds=KFold(2))


@pytest.mark.slow
def test_survival_curves_are_an_array_whose_rows_can_be_called():
    X, y, _ = without_a_finite_estimate("cox")
    model = BestSubsetCox(1, ridge=1).fit(X, y)
    curves = model.predict_survival_function(X[:3])
    times = [0, 0.5, 1, 1e9]
    expected = model.predict_survival_function(X[:3], times)
    np.testing.assert_array_equal([curve(times) for curve in curves], expected)
    assert curves.shape == (3, 45) and type(curves[:, 1]) is type(1 - curves) is np.ndarray
    assert b"jaxl0" not in pickle.dumps(curves)
