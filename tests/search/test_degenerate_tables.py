"""Valid inputs of the kinds that break other libraries."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import LOSSES, MAX_S, M, N, chosen, data, exhaustive, fit, problem_of, solve
from sklearn.linear_model import PoissonRegressor

import jaxl0


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_zero_and_constant_columns_are_not_chosen(loss):
    X, y = data(loss)
    X[:, :10] = [0, 1, 0.1, 1e9, -3, 0, 1 / 3, 7, 1e-9, 2]
    solution = solve(loss, X, y, 6)
    assert solution.converged and chosen(solution) == [10, 11, 12, 13]
    assert solution.objective == pytest.approx(fit(loss, X, y, [10, 11, 12, 13])[0])


@pytest.mark.parametrize("loss", LOSSES)
def test_copies_take_no_slot_and_ties_go_to_the_lower_index(loss):
    for seed in range(5):
        half, y = data(loss, seed, n=7)
        solution = solve(loss, np.hstack([half, half * [1, -1, 2, 1, 1e3, 1, 1]]), y, 4)
        assert chosen(solution) == exhaustive(loss, half, y, 4, ridge=1e-10)[1]


def test_a_full_set_of_dummies_beside_the_intercept():
    X, y = data()
    X[:, :4] = np.eye(4)[np.arange(M) % 4]
    y = y + X[:, :4] @ [0, 30, -20, 50]
    solution = solve("least_squares", X, y, 6)
    assert solution.size == 6 and sum(j < 4 for j in chosen(solution)) == 3
    assert solution.objective == pytest.approx(exhaustive("least_squares", X, y, 6)[0])


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(M, N), (80, 300)])
def test_units_do_not_matter(loss, shape):
    for seed in range(6):
        X, y = data(loss, seed, *shape)
        rng = np.random.default_rng(seed)
        scales = 10.0 ** rng.uniform(-6, 6, shape[1])
        plain = solve(loss, X, y, 4, ridge=0.0)
        factor = 1 if loss == "logistic" else (1e-12, 1e9)[seed % 2]
        for changed in (X * scales, X + 1e7, (X + rng.normal(size=shape[1]) * 1e3) * scales):
            solution = solve(loss, changed, y * factor, 4, ridge=0.0)
            assert solution.converged and chosen(solution) == chosen(plain)
            np.testing.assert_allclose(
                solution.predict(changed) / factor, plain.predict(X), atol=1e-5
            )


@pytest.mark.slow
def test_one_feature_and_s_above_n():
    x = np.arange(5.0)
    solution = solve("least_squares", x[:, None], 2 * x + 1, 3)
    assert solution.support.tolist() == [0] + [1] * (MAX_S - 1) and solution.size == 1
    np.testing.assert_allclose([*solution.w, solution.intercept], [2, 1])


@pytest.mark.slow
def test_one_row_and_s_above_m():
    solution = jaxl0.solve(jaxl0.least_squares([[1.0, 2.0, 0.0]], [4.0]), 2)
    assert solution.converged and solution.size == 1
    np.testing.assert_allclose(solution.predict([[1.0, 2.0, 0.0]]), [4])


def test_more_features_allowed_than_rows_that_count():
    for seed in range(40):
        (X, y), rows = data(seed=seed), 3 + seed % 4
        solution = solve("least_squares", X, y, 6, weights=np.arange(M) < rows)
        assert solution.converged and solution.size == rows - 1
        np.testing.assert_allclose(solution.predict(X[:rows]), y[:rows], atol=1e-9)


@pytest.mark.slow
def test_s_zero():
    X, y = data()
    solution = jaxl0.solve(problem_of("least_squares", X, y), 0)
    assert solution.converged and solution.support.shape == (0,) and not solution.w.any()
    np.testing.assert_allclose(solution.predict(X), y.mean())


@pytest.mark.parametrize("level", [0.0, 0.1, 1e9])
def test_constant_y(level):
    solution = solve("least_squares", data()[0], np.full(M, level), 3)
    assert solution.converged and solution.size == 0
    assert solution.intercept == pytest.approx(level)


@pytest.mark.parametrize("ridge", [1e-10, 0.0])
def test_separable_classes_with_collinear_columns_end_soon(ridge):
    X, _ = data()
    X[:, 1], X[:, 2] = X[:, 0], X[:, 0] + X[:, 3]
    y = np.sign(X[:, 0] - X[:, 3])
    solution = solve("logistic", X, y, 4, ridge=ridge)
    assert solution.converged and np.isfinite(solution.w).all()
    assert solution.stats.iterations < 100
    np.testing.assert_array_equal(np.sign(solution.predict(X)), y)


def poisson(z, y):
    return jnp.exp(z) - y * z


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_poisson_with_counts_that_overflow_a_trial_step(method):
    X, _ = data()
    y = np.random.default_rng(0).poisson(np.exp(11 + X[:, 2] - X[:, 8])).astype(float)
    problem = jaxl0.erm(poisson, X, y, intercept=True)
    solution = jaxl0.solve(problem, 2, method=method, tol=1e-9)
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9)
    glm.fit(X[:, chosen(solution)], y)
    assert solution.converged and (method != "auto" or chosen(solution) == [2, 8])
    np.testing.assert_allclose(
        [*solution.values, solution.intercept], [*glm.coef_, glm.intercept_], rtol=1e-5
    )


def test_labels_as_signs_bits_or_booleans():
    X, y = data("logistic")
    for labels in (y > 0, (y > 0).astype(int), y.astype(np.int8).tolist()):
        np.testing.assert_array_equal(
            solve("logistic", X, labels, 3).w, solve("logistic", X, y, 3).w
        )


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "convert",
    [
        np.int8,
        np.int64,
        np.bool_,
        np.float32,
        np.asfortranarray,
        read_only,
        jnp.asarray,
        np.ndarray.tolist,
    ],
)
def test_types_and_layouts_of_x(convert):
    X, y = data()
    given = convert(np.round(2 * X))
    clean, column = np.array(given, float), y[:, None].copy()
    solution = solve("least_squares", given, column, 3)
    np.testing.assert_array_equal(solution.w, solve("least_squares", clean, y, 3).w)
    np.testing.assert_array_equal(given, clean)
    np.testing.assert_array_equal(column[:, 0], y)


def test_a_problem_does_not_see_later_changes_to_the_callers_arrays():
    X, y = data()
    problem, before = problem_of("least_squares", X, y), solve("least_squares", X, y, 3)
    X[:], y[:] = 0, 0
    np.testing.assert_array_equal(jaxl0.solve(problem, 3, max_s=MAX_S).w, before.w)


@pytest.mark.parametrize("loss", LOSSES)
def test_integer_weights_equal_repeated_rows(loss):
    X, y = data(loss)
    weights = np.random.default_rng(0).permutation(np.arange(M) % 3)
    weighted = solve(loss, X, y, 4, weights=weights, ridge=0.5)
    repeated = solve(loss, X.repeat(weights, axis=0), y.repeat(weights), 4, ridge=0.5)
    np.testing.assert_allclose(weighted.w, repeated.w, atol=1e-7)
    assert weighted.objective == pytest.approx(repeated.objective)


@pytest.mark.slow
def test_powers_of_one_variable_explain_a_smooth_curve():
    t = np.linspace(0, 1, 40)
    X = np.vander(t, 70, increasing=True)
    for seed in range(4):
        y = np.sin(6 * t) + 0.01 * np.random.default_rng(seed).normal(size=40)
        problem = problem_of("least_squares", X, y)
        for solution in (jaxl0.solve(problem, 12), jaxl0.solve_each(problem, 12)[0]):
            assert solution.converged and np.var(solution.predict(X) - y) < 0.01 * y.var()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [16, 21])
def test_restarts_that_come_back_do_not_end_a_classifiers_search(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 14)) + 0.3 * rng.normal(size=(60, 14))
    X[:, 1], X[:, 2], X[:, 5] = np.exp(X[:, 1] / 2), X[:, 2] > 1, 1e3 * X[:, 5]
    scores = ((X - X.mean(axis=0)) / X.std(axis=0))[:, [0, 3, 4, 6, 1]] @ rng.normal(size=(5, 4))
    y = 3 * scores[:, 0] + rng.logistic(size=300)[240:] > 0
    problem = jaxl0.logistic(X, y, intercept=True, ridge=0.01)
    proof = jaxl0.certify(problem, 4)
    assert proof.optimal and jaxl0.solve(problem, 4).objective == pytest.approx(proof.objective)
