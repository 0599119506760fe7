"""The paper's methods, against its theorems and against a plain NumPy reading."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from reference import MAX_S, N, chosen, data, fit, problem_of

import jaxl0

METHODS = ("pg", "apg", "pg+", "apg+", "pg-ll", "apg-ll+")
RIDGE = 0.1


def traced(loss, method, seed=0, s=4, tol=1e-9):
    X, y = data(loss, seed)
    problem = getattr(jaxl0, loss)(X, y, ridge=RIDGE)
    solution = jaxl0.solve(problem, s, max_s=MAX_S, method=method, tol=tol, trace=True)
    return (
        X,
        y,
        solution,
        jax.tree.map(lambda a: np.asarray(a)[: solution.stats.iterations], solution.trace),
    )


def pg_map(loss, X, y, w, s):
    bound = np.linalg.norm(X, 2) ** 2 / (4 if loss == "logistic" else 1) + RIDGE
    slope = -y / (1 + np.exp(y * (X @ w))) if loss == "logistic" else X @ w - y
    trial = w - 0.999 / bound * (X.T @ slope + RIDGE * w)
    trial[np.argsort(-np.abs(trial), kind="stable")[s:]] = 0
    return trial


@pytest.mark.parametrize(
    ("loss", "method"), [*(("logistic", m) for m in METHODS), ("least_squares", "apg+")]
)
def test_descends_to_a_fixed_point_on_an_identified_support(loss, method):
    for seed in range(5):
        s = 2 + seed
        X, y, solution, trace = traced(loss, method, seed, s)
        w = np.asarray(solution.w)
        assert solution.converged
        assert np.count_nonzero(w) == solution.size == s
        assert np.all(np.diff(trace.objective) <= 1e-13 * trace.objective[0])
        np.testing.assert_allclose(pg_map(loss, X, y, w, s), w, atol=1e-7)
        # Going on to a far smaller residual changes the support no more.
        assert chosen(traced(loss, method, seed, s, tol=1e-5)[2]) == chosen(solution)
        assert trace.unchanged[-1] >= 3


def test_pg_follows_the_numpy_iteration():
    X, y, solution, _ = traced("logistic", "pg", tol=1e-3)
    w = np.zeros(N)
    for _ in range(int(solution.stats.iterations)):
        w = pg_map("logistic", X, y, w, 4)
    np.testing.assert_allclose(solution.w, w, rtol=1e-4)


def test_pg_converges_linearly_at_the_rate_of_the_restricted_hessian():
    X, _y, solution, trace = traced("logistic", "pg")
    A, z = X[:, chosen(solution)], X @ np.asarray(solution.w)
    weakest = np.linalg.eigvalsh((A.T / (4 * np.cosh(z / 2) ** 2)) @ A)[0] + RIDGE
    rate = 1 - 0.999 * weakest / (np.linalg.norm(X, 2) ** 2 / 4 + RIDGE)
    np.testing.assert_allclose(trace.residual[-20:] / trace.residual[-21:-1], rate, rtol=1e-3)


def test_the_newton_stage_converges_superlinearly():
    _, _, solution, trace = traced("logistic", "pg+", tol=1e-11)
    newton = trace.residual[trace.cg_steps > 0]
    ratios = newton[1:] / newton[:-1]
    assert solution.stats.newton_steps >= 3
    assert ratios[-1] < 1e-2 * ratios[0]
    assert np.log(newton[-1]) / np.log(newton[-2]) > 1.2


def test_acceleration_saves_gradients():
    pg, apg, both = (traced("logistic", m)[2].stats for m in ("pg", "apg", "apg+"))
    assert both.gradients < apg.gradients < pg.gradients / 3
    assert apg.extrapolations > 0 and apg.cg_steps == 0 and both.cg_steps > 0


def test_lipschitz_is_the_squared_norm_of_the_centred_weighted_matrix():
    X, y = data()
    weights = np.linspace(0.5, 2, len(y))
    centred = (X - np.average(X, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    estimate = jaxl0.lipschitz(problem_of("least_squares", X + 50, y, weights=weights, ridge=2.0))
    assert estimate == pytest.approx(np.linalg.norm(centred, 2) ** 2 + 2, rel=1e-4)


@pytest.mark.slow
def test_lipschitz_needs_no_lapack_at_any_rank_or_scale():
    X, y = data()
    for matrix in (X, 1e100 * X, 1e-100 * X, np.outer(y, X[0]), 0 * X):
        estimate = jaxl0.lipschitz(jaxl0.least_squares(matrix, y))
        assert estimate == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=1e-4, abs=0)
    assert "lapack" not in jax.jit(jaxl0.lipschitz).lower(jaxl0.least_squares(X, y)).as_text()


@pytest.mark.slow
def test_the_public_steps_compose_into_apg_plus():
    X, y, expected, _ = traced("logistic", "apg+")
    problem = jaxl0.logistic(X, y, ridge=RIDGE)

    def iterate(state):
        identified = state.unchanged >= 5
        state = jaxl0.extrapolate(problem, state, where=~identified)
        return jaxl0.pg_step(problem, jaxl0.newton_step(problem, state, where=identified))

    state = jaxl0.init(problem, 4, method="pg", max_s=MAX_S)
    state = jax.lax.while_loop(lambda state: state.residual >= 1e-9, iterate, state)
    assert state.stats.gradients == expected.stats.gradients
    assert jax.jit(jaxl0.residual)(problem, state) < 1e-9
    np.testing.assert_allclose(jaxl0.finish(problem, state).w, expected.w, atol=1e-10)


@pytest.mark.slow
def test_backtracking_with_intercept_keep_w0_and_damping_matches_scipy():
    X, y = data()
    problem = jaxl0.erm(optax.losses.huber_loss, X, y + 3, intercept=True)
    w0 = np.eye(N)[5]
    options = {"damping": 0.1, "initial_step": "spectral"}
    solution = jaxl0.solve(problem, 3, method="apg+", keep=[0], w0=w0, tol=1e-9, options=options)
    A = np.column_stack([X[:, chosen(solution)], np.ones(len(y))])
    best = scipy.optimize.minimize(
        lambda v: scipy.special.huber(1, A @ v - y - 3).sum(), np.zeros(4)
    )
    assert solution.converged and 0 in chosen(solution)
    assert solution.objective == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.slow
def test_a_smooth_function_is_solved_like_its_least_squares_twin():
    X, y = data()
    problem = jaxl0.smooth(lambda w, X, y: jnp.sum((X @ w - y) ** 2) / 2, N, args=(X, y))
    solution = jaxl0.solve(problem, 4, method="apg+", tol=1e-10)
    assert solution.converged and solution.stats.extrapolations > 0
    np.testing.assert_allclose(solution.values, np.linalg.lstsq(X[:, chosen(solution)], y)[0])


@pytest.mark.slow
def test_grasp_recovers_planted_supports_under_vmap():
    loss = "least_squares"
    X, y, w = jaxl0.experiments.synthetic(80, 100, 4, snr=np.inf)
    problem = problem_of(loss, X, y)
    solutions = jax.vmap(lambda s: jaxl0.solve(problem, s, max_s=6, method="grasp"))(
        np.array([2, 4])
    )
    assert solutions.size.tolist() == [2, 4] and solutions.converged[1]
    np.testing.assert_allclose(solutions.w[1], w, atol=1e-4)
    assert solutions.objective[0] >= fit(loss, X, y, chosen(solutions[0]))[0] - 1e-9


def test_reaching_max_iter_is_reported():
    solution = jaxl0.solve(problem_of("logistic", *data("logistic")), 3, method="pg", max_iter=2)
    assert solution.status == jaxl0.Status.MAX_ITER and solution.stats.iterations == 2
    assert "max_iter" in repr(solution)


@pytest.mark.slow
def test_a_smooth_function_takes_complex_measurements():
    rng = np.random.default_rng(0)
    rows = np.fft.fft(np.eye(32))[rng.choice(32, 14, replace=False)]
    w = np.zeros(32)
    w[[3, 17]] = 2.0, -1.0

    def misfit(w, rows, measured):
        error = rows @ w - measured
        return jnp.sum(error.real**2 + error.imag**2)

    solution = jaxl0.solve(jaxl0.smooth(misfit, 32, args=(rows, rows @ w)), 2, method="apg+")
    np.testing.assert_allclose(solution.w, w, atol=1e-5)
    with pytest.raises(TypeError, match="real number"):
        jaxl0.smooth(lambda w, rows: jnp.sum(rows @ w), 32, args=(rows,))
