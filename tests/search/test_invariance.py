"""What must not change an answer: a column of zeros, the columns' order, other sizes, or `max_s`.

Widths and sizes lie on both sides of each rule: the pool of 128 columns, rounds up to 48 in a
lane and otherwise up to 256, and the Gram matrix of 96 columns for each target.
"""

import hard_tables
import numpy as np
import pytest

import jaxl0
from jaxl0.sklearn import BestSubsetRegressor

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

SIZES = [4, 10, 30, 48, 49, 70]


def table(seed, m, n):
    return hard_tables.pairs(np.random.default_rng(seed), m, n)[:2]


def variants(X, seed):
    """With the columns shuffled, and with a column of zeros."""
    rng = np.random.default_rng(seed)
    return X[:, rng.permutation(X.shape[1])], np.insert(X, rng.integers(X.shape[1]), 0, axis=1)


def squares(X, y):
    return jaxl0.least_squares(X, y, intercept=True)


def by_solve(X, y):
    return [jaxl0.solve(squares(X, y), s, max_s=70).objective for s in SIZES]


def by_select(X, y):
    choice = jaxl0.select(squares(X, y), SIZES, folds=3)
    return [*choice.scores, *choice.path.objective]


def by_the_estimator(X, y):
    return [BestSubsetRegressor().fit(X, y).scores_.min()]


def by_solve_each(X, y):
    Y = np.column_stack([y, y[::-1]])
    return jaxl0.solve_each(squares(X, Y), [10, 49]).objective


@pytest.mark.parametrize(
    ("route", "n"),
    [(by_solve, 128), (by_select, 128), (by_the_estimator, 256), (by_solve_each, 192)],
)
def test_a_column_of_zeros_and_the_order_of_columns(route, n):
    for seed in range(3):
        X, y = table(seed, 150, n)
        for changed in variants(X, seed):
            np.testing.assert_allclose(route(changed, y), route(X, y), rtol=0.05)


def test_the_order_of_the_outputs():
    for seed in (4, 5):
        X, y = table(seed, 150, 256)
        Y = np.column_stack([0.1 * np.random.default_rng(seed).normal(size=150), y])
        scores = [BestSubsetRegressor([10, 20]).fit(X, own).scores_ for own in (Y, Y[:, ::-1])]
        np.testing.assert_allclose(*scores, rtol=0.05)


def test_the_final_fit_holds_what_the_folds_found():
    X, y = table(615, 3100, 256)
    listed, alone = (BestSubsetRegressor(s).fit(X[:100], y[:100]) for s in ([8, 10, 12], 10))
    errors = [np.mean((model.predict(X[100:]) - y[100:]) ** 2) for model in (listed, alone)]
    assert errors[0] < 1.2 * errors[1]


def test_the_other_sizes_in_a_list():
    for seed in range(3):
        problem, rng = squares(*table(seed, 150, 128)), np.random.default_rng(seed)
        whole = jaxl0.select(problem, SIZES, folds=3)
        shared = rng.permutation(len(SIZES)) < 3
        others = np.where(shared, SIZES, rng.integers(71, size=len(SIZES)))
        part = jaxl0.select(problem, others, folds=3, max_s=70)
        np.testing.assert_allclose(part.scores[shared], whole.scores[shared], rtol=1e-6)
        np.testing.assert_allclose(part.path.objective[shared], whole.path.objective[shared], 1e-6)


def test_a_larger_max_s():
    X, y = table(0, 150, 300)
    problem, both = squares(X, y), squares(X, np.column_stack([y, y[::-1]]))

    def losses(max_s):
        choice = jaxl0.select(problem, [6, 20], folds=3, max_s=max_s)
        each = jaxl0.solve_each(both, 6, max_s=max_s)
        alone = jaxl0.solve(problem, 20, max_s=max_s)
        return [*choice.scores, *choice.path.objective, *each.objective, alone.objective]

    np.testing.assert_allclose(losses(257), losses(20), rtol=1e-6)
