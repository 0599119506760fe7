import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import LOSSES, MAX_S, M, N, data, problem_of, solve

import jaxl0

pytestmark = pytest.mark.slow


def summary(solution):
    return jnp.append(solution.w, jnp.array([solution.intercept, solution.objective]))


def central_difference(f, point, direction, h=1e-5):
    forward, backward = (
        f(*(p + sign * h * d for p, d in zip(point, direction, strict=True))) for sign in (1, -1)
    )
    return (forward - backward) / (2 * h)


@pytest.mark.parametrize("loss", LOSSES)
def test_forward_and_reverse_match_finite_differences(loss):
    X, y = data(loss)
    rng = np.random.default_rng(0)
    point = (X + 2, y, 0.7, rng.uniform(0.5, 2, M))

    def f(X, targets, ridge, weights):
        labels = y if loss == "logistic" else targets
        return summary(solve(loss, X, labels, 3, ridge=ridge, weights=weights))

    @jax.jit
    def both_modes(point, direction, cotangent):
        _, linear = jax.linearize(f, *point)
        return linear(*direction), jax.linear_transpose(linear, *point)(cotangent)

    for moved in range(4):
        direction = tuple(rng.normal(size=np.shape(p)) * (i == moved) for i, p in enumerate(point))
        cotangent = rng.normal(size=N + 2)
        forward, reverse = both_modes(point, direction, cotangent)
        expected = central_difference(f, point, direction)
        np.testing.assert_allclose(forward, expected, atol=1e-6, rtol=1e-6)
        assert np.vdot(reverse[moved], direction[moved]) == pytest.approx(
            float(cotangent @ expected), rel=1e-6, abs=1e-6
        )


def test_grad_under_vmap_on_sparse_x_matches_the_closed_form():
    X, y = data()
    X[np.abs(X) < 0.7] = 0

    def fitted(ridge):
        problem = problem_of("least_squares", sp.csr_array(X), y, ridge=ridge)
        solution = jaxl0.solve(problem, 3, max_s=MAX_S, method="apg+", tol=1e-12)
        return solution.values.sum(), solution

    ridges = np.array([0.5, 4.0])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(fitted, has_aux=True)))(ridges)
    for ridge, slope, solution in zip(ridges, slopes, solutions, strict=True):
        A = (X - X.mean(axis=0))[:, solution.support[:3]]
        change = -np.linalg.solve(A.T @ A + ridge * np.eye(3), solution.values[:3])
        assert slope == pytest.approx(change.sum(), rel=1e-8)


def test_args_of_a_smooth_function():
    def loss(w, args):
        return jnp.sum(jnp.cosh(w - args["target"])) + args["tie"] * w.sum() ** 2

    def f(target, tie):
        problem = jaxl0.smooth(loss, 5, args=({"target": target, "tie": tie},))
        return summary(jaxl0.solve(problem, 2, max_s=3, method="apg+", tol=1e-12))

    point, direction = (np.array([0.1, 2, -0.2, 1.5, 0]), 0.1), (np.linspace(1, 2, 5), 0.3)
    np.testing.assert_allclose(
        jax.jvp(f, point, direction)[1], central_difference(f, point, direction), atol=1e-6
    )


def test_a_path_is_differentiable():
    X, y = data()

    def fitted(y):
        fits = jaxl0.path(problem_of("least_squares", X, y), [3, 1], method="pg", tol=1e-12)
        return fits.objective.sum(), fits

    slope, fits = jax.grad(fitted, has_aux=True)(y)
    np.testing.assert_allclose(slope, 2 * y - fits.predict(X).sum(axis=0), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("move", [jaxl0.pg_step, jaxl0.step])
def test_an_unfinished_state_has_no_derivative(move):
    X = np.random.default_rng(0).normal(size=(30, 8))

    def total(y, lipschitz, steps):
        problem = jaxl0.least_squares(X, y)
        state = jaxl0.init(problem, 2, method="pg", lipschitz=lipschitz)
        for _ in range(steps):
            state = move(problem, state)
        return jaxl0.finish(problem, state).w.sum()

    y = X[:, :2] @ [2.0, -1.0]
    in_y, in_lipschitz = jax.grad(total, (0, 1))(y, 70.0, 3)
    assert np.isnan(in_y).all() and np.isnan(in_lipschitz)
    in_y, in_lipschitz = jax.grad(total, (0, 1))(y, 70.0, 40)
    np.testing.assert_allclose(in_y, np.linalg.pinv(X[:, :2]).sum(axis=0), atol=1e-8)
    assert in_lipschitz == 0


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["solve", "sweep", "path", "solve_each"])
def test_a_gradient_needs_no_jit_around_it(driver):
    def total(y):
        return getattr(jaxl0, driver)(jaxl0.least_squares(np.eye(4), y), 2).w.sum()

    np.testing.assert_allclose(jax.grad(total)(np.array([0.0, 0.5, 1, 5])), [0, 0, 1, 1], atol=1e-9)
