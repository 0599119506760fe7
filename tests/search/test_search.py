"""The default method, against exhaustive search."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from reference import (
    LOSSES,
    MAX_S,
    N,
    best_single_exchange,
    chosen,
    data,
    exhaustive,
    fit,
    objective,
    problem_of,
    solve,
)
from sklearn.linear_model import OrthogonalMatchingPursuit

import jaxl0


@pytest.mark.parametrize(("loss", "cases"), [("least_squares", 40), ("logistic", 16)])
def test_finds_the_global_optimum(loss, cases):
    excess = []
    for seed in range(cases):
        X, y = data(loss, seed, rho=(0.5, 0.9)[seed % 2], k=6)
        s = 2 + seed % (5 if loss == "least_squares" else 3)
        solution = solve(loss, X, y, s, ridge=1e-3)
        assert solution.converged and solution.swap_optimal and solution.size == s
        z, w = np.asarray(solution.predict(X)), np.asarray(solution.w)
        assert solution.objective == pytest.approx(objective(loss, z, y, w, 1e-3), rel=1e-10)
        excess.append(solution.objective / exhaustive(loss, X, y, s, ridge=1e-3)[0] - 1)
    assert np.mean(np.abs(excess) < 1e-8) >= 40 / 42
    assert max(excess) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_swap_optimal_holds_by_brute_force_beyond_the_pool(loss):
    for seed in range(3):
        X, y = data(loss, seed, m=80, n=300, rho=0.8)
        solution = solve(loss, X, y, 3, ridge=0.1)
        assert solution.swap_optimal
        rival = best_single_exchange(loss, X, y, chosen(solution), ridge=0.1)
        assert rival >= solution.objective * (1 - 1e-9)


@pytest.mark.slow
def test_swap_optimal_is_false_when_the_search_was_cut_short():
    problem = problem_of("least_squares", *data(m=80, n=300))
    assert not jaxl0.solve(problem, 3, max_s=MAX_S, max_iter=1).swap_optimal


@pytest.mark.slow
def test_never_loses_to_omp_on_correlated_designs():
    ratios = []
    for seed in range(12):
        X, y = data(seed=seed, m=80, n=300, k=6, rho=0.9, snr=10)
        omp = OrthogonalMatchingPursuit(n_nonzero_coefs=6).fit(X, y)
        ratios.append(
            solve("least_squares", X, y, 6).objective / objective("", omp.predict(X), y, omp.coef_)
        )
    assert max(ratios) <= 1 + 1e-9 and np.mean(ratios) < 0.95


@pytest.mark.slow
def test_keep_weights_ridge_and_w0_together():
    for seed in range(4):
        X, y = data(seed=seed)
        weights = np.random.default_rng(seed).uniform(0, 2, len(y))
        problem = problem_of(
            "least_squares", X * np.arange(1, N + 1), y, weights=weights, ridge=30.0
        )
        solution = jaxl0.solve(problem, 4, keep=[9, 2], w0=np.ones(N))
        best, support = exhaustive(
            "least_squares", X * np.arange(1, N + 1), y, 4, (2, 9), weights=weights, ridge=30.0
        )
        assert chosen(solution) == support
        assert solution.objective == pytest.approx(best, rel=1e-10)


@pytest.mark.slow
def test_huber_loss_ignores_outliers():
    X, y, w = jaxl0.experiments.synthetic(60, N, 3, snr=50)
    y[:4] += 500
    solution = jaxl0.solve(jaxl0.erm(optax.losses.huber_loss, X, y, intercept=True), 3)
    A = np.column_stack([X[:, w != 0], np.ones(len(y))])
    best = scipy.optimize.minimize(lambda v: scipy.special.huber(1, A @ v - y).sum(), np.zeros(4))
    assert solution.converged and chosen(solution) == np.flatnonzero(w).tolist()
    assert solution.objective == pytest.approx(best.fun, rel=1e-9)


def ridge_logistic(w, X, y):
    return jnp.sum(jax.nn.softplus(-y * (X @ w))) + 0.05 * w @ w


@pytest.mark.slow
def test_a_smooth_function_gets_the_same_search():
    for seed in range(3):
        X, y = data("logistic", seed, rho=0.9)
        X = X * np.logspace(-1, 1, N)
        solution = jaxl0.solve(jaxl0.smooth(ridge_logistic, N, args=(X, y)), 3)
        rival = jaxl0.solve(jaxl0.logistic(X, y, ridge=0.1), 3)
        assert solution.converged and chosen(solution) == chosen(rival)
        np.testing.assert_allclose(solution.values, rival.values, rtol=1e-6)


@pytest.mark.slow
def test_a_support_larger_than_the_window_improves_on_its_start():
    X, y = data(m=700, n=600, k=300, snr=20)
    problem = problem_of("least_squares", X, y)
    start = jaxl0.solve(problem, 280, options={"effort": 0})
    assert jaxl0.solve(problem, 280, w0=start).objective < start.objective
    solution = jaxl0.solve(problem, 280, w0=start, options={"effort": 2})  # the search proper
    assert solution.converged and solution.size == 280 and not solution.swap_optimal
    assert solution.objective < 0.9 * start.objective
    assert solution.objective == pytest.approx(fit("least_squares", X, y, chosen(solution))[0])


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_float32_finds_the_same_subset(loss):
    for seed in range(6):
        X, y = data(loss, seed)
        with jax.enable_x64(False):
            single = solve(loss, X, y, 3)
            assert single.converged and single.values.dtype == np.float32
            subset = chosen(single)
        assert subset == chosen(solve(loss, X, y, 3))
