"""What a chosen term is worth, also where columns cancel."""

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from reference import M, N, data, fit
from scipy.special import expit
from sklearn.linear_model import QuantileRegressor

from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor


def year_and_its_square():
    rng = np.random.default_rng(1)
    year = rng.uniform(1990, 2020, 50)
    X = np.column_stack([year, year**2, rng.normal(size=(50, 4))])
    return X, rng.poisson(np.exp(3 - ((year - 2005) / 10) ** 2))


def test_columns_that_help_only_together_are_found():
    assert BestSubsetRegressor().fit(*year_and_its_square()).support_[:2].all()


@pytest.mark.slow
def test_the_rise_of_a_column_that_cancels_another():
    X, y = year_and_its_square()
    centred = X[:, :2] - X[:, :2].mean(axis=0)

    def loss(columns):
        A = sm.add_constant(centred[:, columns])
        return sm.GLM(y, A, sm.families.Poisson()).fit().deviance / 2

    rises = [row["rise"] for row in BestSubsetRegressor(2, loss="poisson").fit(X, y).summary()]
    assert rises == pytest.approx([loss([1]) - loss([0, 1]), loss([0]) - loss([0, 1])], rel=1e-5)


@pytest.mark.filterwarnings("ignore:the fit stalled")
def test_the_searchs_tiny_ridge_does_not_decide_a_proof():
    rng = np.random.default_rng(2)
    X, hidden = rng.normal(size=(M, 6)), rng.normal(size=M)
    X[:, 1] = X[:, 0] + 1e-6 * hidden
    model = BestSubsetClassifier(3).fit(X, rng.random(M) < expit(2 * hidden + X[:, 2]))
    assert model.get_support(indices=True).tolist() == [0, 1, 2] or not model.optimal_


def test_a_size_with_an_idle_place_is_the_smaller_size():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=(M, 3)), np.eye(3)[np.arange(M) % 3]])
        model = BestSubsetRegressor().fit(X, X @ [1, 1, 1, 0, 2, 4] + rng.normal(size=M))
        assert model.s_ == model.support_.sum() <= 5


def test_the_rise_with_a_stand_in_is_that_of_a_refit():
    X, y = data("logistic")
    X[:, :2] = 0
    X[np.flatnonzero(y > 0)[:4], 0] = X[np.flatnonzero(y > 0)[4:8], 1] = 1
    X[:, 2:] = 0
    (row,) = BestSubsetClassifier(1, ridge=5).fit(X, y).summary()
    scaled = X[:, :2] / X[:, :2].std(axis=0)
    rise = fit("logistic", scaled, y, [], 5.0)[0] - fit("logistic", scaled, y, [0], 5.0)[0]
    assert row["exact"] and row["rise_with_stand_in"] == 0 and row["rise"] == pytest.approx(rise)


@pytest.mark.slow
def test_a_stand_in_keeps_within_the_bounds():
    X, _ = data()
    noise = np.random.default_rng(0).normal(size=(2, M))
    X[:, 1] = 0.1 * noise[0] - X[:, 0]
    y = 3 * X[:, 0] + X[:, 5] + noise[1]
    first, _ = BestSubsetRegressor(2, positive=True).fit(X, y).summary()

    def least(columns):
        A = X[:, columns] - X[:, columns].mean(axis=0)
        return scipy.optimize.nnls(A, y - y.mean())[1] ** 2 / 2

    rises = {f"x{j}": least([j, 5]) - least([0, 5]) for j in range(1, N) if j != 5}
    assert first["stand_in"] == min(rises, key=rises.get) != "x1"
    assert first["rise_with_stand_in"] == pytest.approx(min(rises.values()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_the_rises_where_the_huber_loss_is_nearly_linear(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 4))
    X[:, 1] = np.exp(2 * X[:, 1])
    y = 100 * (X[:, 0] + X[:, 1] - X[:, 3]) + rng.normal(size=80)
    model = BestSubsetRegressor(3, loss="huber", huber_delta=0.1, certify=False).fit(X, y)

    def least(columns):
        """So far out, the loss is the threshold times the absolute error."""
        median = QuantileRegressor(alpha=0).fit(X[:, columns], y)
        return 0.1 * np.abs(median.predict(X[:, columns]) - y).sum()

    expected = [least(rest) - least([0, 1, 3]) for rest in ([1, 3], [0, 3], [0, 1])]
    assert [row["rise"] for row in model.summary()] == pytest.approx(expected, rel=5e-3)
