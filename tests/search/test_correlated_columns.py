"""Tables whose true columns help only together, and gains that rounding could hide."""

import hard_tables
import jax
import numpy as np
import pandas as pd
import pytest
from reference import best_single_exchange, chosen, exhaustive, fit, logistic_regression, problem_of
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss, mean_squared_error

import jaxl0
from jaxl0._runtime import compiled
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

pytestmark = pytest.mark.slow


def loss_of(model, X, y):
    if y.dtype.kind == "i":
        return log_loss(y, model.predict_proba(X))
    return mean_squared_error(y, model.predict(X))


@pytest.mark.parametrize("name", hard_tables.TABLES)
def test_the_default_fit_predicts_nearly_as_well_as_the_true_columns(name):
    ratios, sizes = [], []
    for seed in range(20, 26):
        train, test = hard_tables.drawn(name, seed)
        classifies = train.y.dtype.kind == "i"
        model = (BestSubsetClassifier if classifies else BestSubsetRegressor)()
        oracle = logistic_regression(0.01) if classifies else LinearRegression()
        model.fit(train.X, train.y)
        oracle.fit(train.X[:, train.true], train.y)
        best = loss_of(oracle, test.X[:, test.true], test.y)
        ratios.append(loss_of(model, test.X, test.y) / best)
        sizes.append(model.s_ / len(train.true))
    assert np.mean(ratios) < (1.1 if name == "age" else 1.2) and np.median(sizes) < 1.5


def test_folds_and_the_final_fit_share_their_programs_and_all_drivers_share_the_moves(monkeypatch):
    calls, executable = set(), compiled._executable
    monkeypatch.setattr(compiled, "_executable", lambda call: calls.add(call) or executable(call))

    def names():
        return sorted(call.program.__name__ for call in calls)

    train = hard_tables.drawn("pairs", 20)[0]
    BestSubsetRegressor().fit(train.X, train.y)
    assert names() == ["_evaluate", "_screen", "_survey", "propose"]
    X, y = train.X[:60, :14], train.y[:60]
    for problem in (jaxl0.least_squares(X, y), jaxl0.logistic(X, y > 0, intercept=True)):
        jaxl0.solve(problem, 3), jaxl0.sweep(problem, [1, 4]), jaxl0.path(problem, [2, 3])
        jaxl0.stability(problem, 2, resamples=2)
    assert names().count("propose") == 1


@pytest.mark.optimised
def test_a_category_of_150_levels_ends_and_is_found():
    rng = np.random.default_rng(0)
    frame, level = (
        pd.DataFrame(rng.normal(size=(600, 10))).add_prefix("x"),
        rng.permutation(600) % 150,
    )
    y = frame.x0 + frame.x1 + 2 * rng.normal(size=150)[level] + rng.normal(size=600)
    model = BestSubsetRegressor().fit(frame.assign(level=pd.Categorical(level)), y)
    assert {"x0", "x1", "level"} <= set(model.get_feature_names_out()) and model.s_ <= 5


def hidden_partner(seed):
    """The last column resembles the first, and has no slope until that is in; nor much after."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 600))
    difference = rng.normal(size=400)
    X[:, -1] = X[:, 0] + 0.02 * difference
    return X, X[:, 0] + X[:, 1] + difference + 0.3 * rng.normal(size=400)


def test_folds_and_halves_find_a_column_that_helps_only_beside_another():
    X, y = hidden_partner(0)
    assert BestSubsetRegressor().fit(X, y).support_[[0, 1, 599]].all()
    shares = jaxl0.stability(problem_of("least_squares", X, y), 3, resamples=6)
    assert shares[[0, 1, 599]].min() == 1


@pytest.mark.parametrize("effort", [1, 4])
def test_each_fold_of_a_wide_table_gets_the_true_pairs(effort):
    X, y, true = hard_tables.drawn("pairs", 20)[0]
    folds = np.arange(len(y)) % 3
    problem = problem_of("least_squares", X, y)
    choice = jaxl0.select(problem, [12], folds=folds, options={"effort": effort})
    for fold, score in enumerate(choice.fold_scores[:, 0]):
        oracle = LinearRegression().fit(X[folds != fold][:, true], y[folds != fold])
        assert 2 * score < 1.3 * loss_of(oracle, X[folds == fold][:, true], y[folds == fold])


@pytest.mark.parametrize("even", [True, False])
def test_one_large_row_hides_no_swap(even):
    claims = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = 0.01 * rng.normal(size=(251, 25))
        y = X[:, :4] @ rng.normal(size=4) + 0.003 * rng.normal(size=251)
        X[0] = 1000 if even else 1000 * rng.normal(size=25)
        solution = jaxl0.solve(problem_of("least_squares", X, y), 4)
        reached = fit("least_squares", X, y, chosen(solution))[0]
        assert best_single_exchange("least_squares", X, y, chosen(solution)) > reached * (1 - 1e-6)
        claims += bool(solution.swap_optimal)
    assert claims >= 5


def test_one_large_coefficient_hides_no_term_of_a_target_in_float32():
    X = np.random.default_rng(0).normal(size=(100, 30))
    Y = np.column_stack([1000 * X[:, 0] + X[:, 1] + X[:, 2], X[:, 3] - 1e4 * X[:, 9] + X[:, 5]])
    with jax.enable_x64(False):
        each = jaxl0.solve_each(jaxl0.least_squares(X, Y), 3)
    assert each.support.tolist() == [[0, 1, 2], [3, 5, 9]] and np.all(each.converged)


@pytest.mark.parametrize("peaks", [6, 12, 40])
def test_rounded_spectra_converge_to_the_least_squares_fit(peaks):
    rng = np.random.default_rng(peaks)
    shapes = np.exp(-(((np.linspace(0, 1, 100) - rng.uniform(size=(peaks, 1))) / 0.2) ** 2))
    X = (rng.uniform(size=(150, peaks)) @ shapes).round(5)
    y = X[:, 20] - X[:, 60] + 0.05 * rng.normal(size=150)
    BestSubsetRegressor().fit(X, y)  # a warning would fail the test
    for s in (10, 15, 30):
        model = BestSubsetRegressor(s).fit(X, y)
        A = np.column_stack([X[:, model.support_], np.ones(150)])
        np.testing.assert_allclose(model.predict(X), A @ np.linalg.lstsq(A, y)[0], atol=1e-6)


def test_a_pair_enters_where_neither_column_gains_alone():
    X, y, _ = hard_tables.age(np.random.default_rng(0), 200)
    X, y = X[:, :14], np.where(y, 1.0, -1.0)
    each = jaxl0.solve(problem_of("logistic", X, y, ridge=1e-6), 2, options={"effort": 0.01})
    assert chosen(each) == [0, 1] == exhaustive("logistic", X, y, 2, ridge=1e-6)[1]


def many_pairs(count, m, n):
    """X, y and the true columns."""
    rng = np.random.default_rng(count)
    X = hard_tables.autoregressive(rng, m, n, 0.9)
    true = [4 * pair + i for pair in range(count) for i in (0, 1)]
    y = X[:, true] @ ([1, -0.8] * count) + 0.2 * rng.normal(size=m)
    return X, y, true


@pytest.mark.optimised
def test_kept_columns_and_a_wide_category_take_nothing_from_the_search():
    X, y, true = many_pairs(10, 500, 120)
    kept = BestSubsetRegressor([65, 70], keep=range(70, 120)).fit(X, y)
    assert kept.support_[true].all()
    dummies = np.eye(80)[np.arange(500) % 80]
    groups = np.minimum(np.arange(120), 40)
    grouped = BestSubsetRegressor([15, 20], feature_groups=groups).fit(np.c_[X[:, :40], dummies], y)
    assert np.flatnonzero(grouped.support_).tolist() == true


@pytest.mark.optimised
def test_a_path_searches_beyond_the_reach_of_lanes_and_so_do_folds_with_more_effort():
    X, y, true = many_pairs(30, 500, 120)
    fits = jaxl0.path(jaxl0.least_squares(X, y), np.arange(47, 72))
    assert chosen(fits[13]) == true and np.all(np.diff(fits.objective) <= 0)
    model = BestSubsetRegressor([50, 60], effort=2).fit(X, y)
    assert np.flatnonzero(model.support_).tolist() == true


def test_a_column_of_zeros_does_not_cut_the_range_of_a_square_table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 60))
    y = X[:, :24] @ 0.8 ** np.arange(24) + 1e-4 * rng.normal(size=60)
    for table in (X, np.c_[X, np.zeros(60)]):
        assert BestSubsetRegressor().fit(table, y).support_[:24].all()


@pytest.mark.parametrize("build", [jaxl0.least_squares, jaxl0.logistic])
def test_the_rehearsal_asks_for_just_the_programs_that_the_search_runs(build, monkeypatch):
    rehearsed, run, executable = set(), set(), compiled._executable

    def noted(call):
        (rehearsed if compiled._rehearsal.get() else run).add(call)
        return executable(call)

    train = hard_tables.drawn("pairs", 20)[0]
    problem = build(train.X, train.y > 0, intercept=True)
    monkeypatch.setattr(compiled, "_rehearsed", set())
    monkeypatch.setattr(compiled, "_executable", noted)
    jaxl0.solve(problem, 10)
    assert rehearsed <= run
    assert {call.program.__name__ for call in run - rehearsed} <= {"null_model"}
