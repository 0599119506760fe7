"""The estimators choose by `select`, so the two must agree for every loss."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from reference import M, N, data, exhaustive, problem_of
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

import jaxl0
from jaxl0._families import FAMILIES
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor


def drawn(name, m, n):
    """X, the estimator with its y, and the same problem."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    X[:, 2] = X[:, 2] > 0.5
    z = X[:, 0] - X[:, 1] + X[:, 2]
    noisy = z + rng.logistic(size=m)
    regressor = BestSubsetRegressor(loss=name)
    match name:
        case "squared":
            return X, regressor, noisy, jaxl0.least_squares(X, noisy, intercept=True)
        case "huber":
            problem = jaxl0.erm(optax.losses.huber_loss, X, noisy, intercept=True)
            return X, regressor.set_params(huber_delta=1), noisy, problem
        case "logistic":
            return X, BestSubsetClassifier(), noisy > 0, problem_of(name, X, noisy > 0)
        case "multinomial":
            y = np.digitize(noisy, [-1, 1])
            return X, BestSubsetClassifier(), y, problem_of(name, X, y)
        case "ordinal":
            y = np.digitize(noisy, [-1, 1])
            return X, BestSubsetClassifier(ordered=True), y, jaxl0.ordinal(X, y)
        case "cox":
            y = np.column_stack([rng.exponential(np.exp(-z)), rng.random(m) < 0.8])
            return X, BestSubsetCox(), y, jaxl0.cox(X, *y.T)
    y = rng.poisson(np.exp(z / 2)) + (name == "gamma") * rng.random(m)
    if name == "binomial":
        y = rng.binomial(5, expit(z)) / 5
    return X, regressor, y, jaxl0.glm(X, y, name, intercept=True)


def assert_same(model, choice):
    assert (model.s_, model.standardize_) == (choice.s, choice.standardize)
    assert model.ridge_ == pytest.approx(choice.ridge)
    np.testing.assert_array_equal(model.sizes_, choice.sizes)
    np.testing.assert_allclose(model.scores_, choice.scores, rtol=1e-6)
    np.testing.assert_allclose(model.coef_.T.squeeze(), choice.solution.w, atol=1e-6)
    expected = getattr(model, "intercept_", 0)
    np.testing.assert_allclose(choice.solution.intercept, np.squeeze(expected), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_default_estimator_is_select(name):
    X, estimator, y, problem = drawn(name, 64, 32)
    choice = jaxl0.select(problem, "auto", ridges="auto", certify="auto")
    assert_same(estimator.fit(X, y), choice)
    assert choice.s > 0 and choice.path is None


@pytest.mark.parametrize("name", ["squared", pytest.param("logistic", marks=pytest.mark.slow)])
def test_the_route_without_jax_does_not_change_that(name):
    X, estimator, y, problem = drawn(name, M, N)
    assert_same(estimator.fit(X, y), jaxl0.select(problem, "auto", ridges="auto", certify="auto"))


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_a_ridge_on_standardised_columns_and_each_folds_fit(convert):
    X, y = data()
    X = X * np.logspace(-2, 2, N)
    splits = list(KFold(3).split(X))
    problem = problem_of("least_squares", convert(X), y, ridge=9.0)
    choice = jaxl0.select(problem, [2], standardize=True, folds=splits, certify="auto", path=False)
    everything = [(np.arange(M), choice.solution)]
    for rows, fit in [
        *zip((train for train, _ in splits), choice.fold_fits, strict=True),
        *everything,
    ]:
        scaled = StandardScaler().fit_transform(X[rows])
        support = exhaustive("", scaled, y[rows], 2, ridge=9.0)[1]
        rival = Ridge(9).fit(scaled[:, support], y[rows])
        np.testing.assert_allclose(fit.predict(X[rows]), rival.predict(scaled[:, support]))


def test_a_scoring_function_chooses_and_higher_is_better():
    X, y = data()

    def score(fit, held_out):
        assert held_out.sum() == M / 5
        return -abs(int(fit.size) - 3)

    problem = problem_of("least_squares", X, y)
    choice = jaxl0.select(problem, "auto", max_s=5, scoring=score, certify="auto")
    assert choice.s == 3 and choice.scores.tolist() == pytest.approx([-3, -2, -1, 0, -1, -2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ridges": "best"}, "'auto' or a list"),
        ({"ridges": "auto", "criterion": "bic"}, "needs criterion='cv'"),
        ({"standardize": "yes"}, "standardize must be"),
        ({"scoring": "r2"}, "scoring must be a function"),
        ({"certify": 10}, "call jaxl0.certify"),
        ({"certify": "auto", "method": "best"}, "method must be"),
        ({"trace": True}, "are for the path"),
        ({"keep": [0, 1], "max_s": 1}, "keep has 2"),
    ],
)
def test_bad_settings_of_an_automatic_range(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxl0.select(problem_of("least_squares", *data()), "auto", **settings)


def test_an_automatic_range_cannot_be_traced():
    with pytest.raises(TypeError, match="only with listed sizes"):
        jax.eval_shape(
            lambda each: jaxl0.select(each, "auto"), problem_of("least_squares", *data())
        )


def test_the_order_of_listed_ridges_does_not_matter_to_an_automatic_range():
    problem = problem_of("least_squares", *data(snr=20))
    choice = jaxl0.select(problem, "auto", ridges=[100, 1000, 0.01], certify="auto")
    assert choice.ridge == 0.01


@pytest.mark.slow
def test_a_users_method_stays_in_the_units_of_x_under_a_standardised_ridge():
    def thresholding(problem, state):
        g, state = jaxl0.gradient(problem, state)
        return jaxl0.move_to(problem, state, state.w - state.step_size * g)

    X = 10 * np.random.default_rng(0).normal(size=(M, N))
    y = X[:, 1] - X[:, 4] + np.random.default_rng(1).normal(size=M)
    problem = problem_of("least_squares", X, y, ridge=2.0)
    choice = jaxl0.select(problem, [0, 1, 2], standardize=True, path=False, method=thresholding)
    scaled = StandardScaler().fit_transform(X[:, [1, 4]])
    expected = Ridge(2).fit(scaled, y).predict(scaled)
    np.testing.assert_allclose(choice.solution.predict(X), expected, atol=1e-3)


def test_a_final_fit_that_hit_max_iter_is_marked_as_failed():
    choice = jaxl0.select(problem_of("least_squares", *data()), [1, 2], path=False, max_iter=1)
    assert choice.solution.status == jaxl0.Status.MAX_ITER and choice.failed[choice.s - 1]
