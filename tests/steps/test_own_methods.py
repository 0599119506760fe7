"""Methods written from public names, against NumPy versions of them."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import jaxl0
from jaxl0 import experiments, plot

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 25)) * RNG.uniform(0.5, 2, 25) + RNG.normal(size=25)
Y = X[:, :4] @ [1, -1, 2, 0.5] + RNG.normal(size=40)
LABELS = (np.median(Y) + 1 < Y).astype(float)
RIDGE, STEPS = 0.3, 12


def thresholding(problem, state):
    g, state = jaxl0.gradient(problem, state)
    return jaxl0.move_to(problem, state, state.w - state.step_size * g)


def with_momentum(problem, state):
    before, t = state.memory
    ahead = state.w + (t - 1) / (t + 2) * (state.w - before)
    g, state = jaxl0.gradient(problem, state, at=ahead)
    return jaxl0.move_to(problem, state, ahead - state.step_size * g, memory=(state.w, t + 1))


NESTEROV = jaxl0.Method(with_momentum, "Nesterov", lambda problem, state: (state.w, 1.0))


def slopes(loss, w):
    """Each row's slope at the best intercept, and that intercept."""
    if loss == "least_squares":
        b = np.mean(Y - X @ w)
        return X @ w + b - Y, b
    b = scipy.optimize.brentq(lambda b: np.sum(expit(X @ w + b) - LABELS), -99, 99, xtol=1e-14)
    return expit(X @ w + b) - LABELS, b


def nesterov_in_numpy(loss, s, step_size):
    w = before = np.zeros(X.shape[1])
    for t in range(1, STEPS + 1):
        ahead = w + (t - 1) / (t + 2) * (w - before)
        target = ahead - step_size * (X.T @ slopes(loss, ahead)[0] + RIDGE * ahead)
        before, w = w, np.where(np.abs(target) >= np.sort(np.abs(target))[-s], target, 0)
        scale = 1 + np.linalg.norm(before) + np.linalg.norm(target - before)
        yield w, slopes(loss, w)[1], np.linalg.norm(w - before) / scale


def problem_of(loss, X=X):
    y = Y if loss == "least_squares" else LABELS
    return getattr(jaxl0, loss)(X, y, ridge=RIDGE, intercept=True)


@pytest.mark.parametrize(
    ("loss", "form"), [("least_squares", np.asarray), ("logistic", scipy.sparse.csc_array)]
)
def test_every_iterate_is_that_of_numpy(loss, form):
    problem = problem_of(loss, form(X))
    state = jaxl0.init(problem, 4, method=NESTEROV, tol=0)
    for w, intercept, residual in nesterov_in_numpy(loss, 4, float(state.step_size)):
        state = jaxl0.step(problem, state)
        np.testing.assert_allclose(state.w, w, atol=1e-10)
        np.testing.assert_allclose([state.intercept, state.residual], [intercept, residual], 1e-8)
    assert state.memory[1] == STEPS + 1
    assert state.stats.gradients == state.stats.iterations == STEPS


def test_a_sweep_has_the_iterates_of_numpy():
    problem, sizes = problem_of("least_squares"), [2, 4, 7]
    settings = {"tol": 0, "max_iter": STEPS, "lipschitz": 999.0, "trace": True}
    for s, found in zip(
        sizes, jaxl0.sweep(problem, sizes, method=NESTEROV, **settings), strict=True
    ):
        ws, intercepts, residuals = zip(*nesterov_in_numpy("least_squares", s, 1e-3), strict=True)
        objectives = [
            np.sum((X @ w + b - Y) ** 2) / 2 + RIDGE * w @ w / 2
            for w, b in zip(ws, intercepts, strict=True)
        ]
        np.testing.assert_allclose(found.w, ws[-1], atol=1e-10)
        np.testing.assert_allclose(found.trace.objective, objectives, 1e-10)
        np.testing.assert_allclose(found.trace.residual, residuals, 1e-8)
        assert found.status == jaxl0.Status.MAX_ITER


CONSTRAINED = {
    "groups, keep and bounds": lambda: (
        jaxl0.least_squares(X, Y, feature_groups=np.arange(25) // 2, bounds=(-0.5, 1)),
        {"keep": [20]},
    ),
    "three classes": lambda: (jaxl0.multinomial(X, np.arange(40) % 3, ridge=1.0), {}),
    "a function": lambda: (
        jaxl0.smooth(lambda w: jnp.sum((X @ w - Y) ** 2) / 2, 25),
        {"lipschitz": np.linalg.norm(X, 2) ** 2},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CONSTRAINED)
def test_plain_thresholding_is_the_papers_pg(case):
    problem, settings = CONSTRAINED[case]()
    own, pg = (jaxl0.solve(problem, 3, method=m, **settings) for m in (thresholding, "pg"))
    assert own.converged and own.stats.iterations == pg.stats.iterations
    np.testing.assert_allclose(own.w, pg.w, atol=1e-10)


@pytest.mark.slow
def test_it_serves_path_and_select():
    problem = jaxl0.least_squares(X, Y)
    own, pg = (jaxl0.select(problem, [1, 3, 5], method=m) for m in (thresholding, "pg"))
    assert own.s == pg.s
    np.testing.assert_allclose(own.scores, pg.scores, 1e-8)
    np.testing.assert_allclose(own.path.w, pg.path.w, atol=1e-8)


@pytest.mark.slow
def test_a_step_may_close_over_a_batched_value():
    problem = jaxl0.least_squares(X, Y)

    def after_five(length):
        def step(problem, state):
            g, state = jaxl0.gradient(problem, state)
            return jaxl0.move_to(problem, state, state.w - length * g)

        return jaxl0.solve(problem, 3, method=step, max_iter=5).w

    lengths = np.array([1e-4, 5e-4])
    expected = [
        jaxl0.solve(problem, 3, method="pg", max_iter=5, lipschitz=0.999 / t).w for t in lengths
    ]
    for batched in (jax.vmap(after_five), jax.jit(jax.vmap(after_five))):
        np.testing.assert_allclose(batched(lengths), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_a_state_shows_the_coefficients_that_finish_gives(method):
    problem = problem_of("logistic")
    state = jaxl0.init(problem, 3, method=method)
    for move in (jaxl0.step, jaxl0.pg_step, jaxl0.pg_step, jaxl0.extrapolate, jaxl0.newton_step):
        state = pickle.loads(pickle.dumps(jax.jit(move)(problem, state)))
        solution = jaxl0.finish(problem, state)
        np.testing.assert_allclose(state.w, solution.w, atol=1e-12)
        np.testing.assert_allclose(state.intercept, solution.intercept, atol=1e-12)
    w = RNG.normal(size=25) / 10
    expected = X.T @ slopes("logistic", w)[0] + RIDGE * w
    np.testing.assert_allclose(jaxl0.gradient(problem, state, at=w)[0], expected, atol=1e-8)


@pytest.mark.slow
def test_it_is_raced_and_has_a_style_of_its_own():
    methods = ["pg", thresholding, NESTEROV]
    records = experiments.transition(jaxl0.least_squares(X, Y), [2, 4], methods)
    by_name = {(record["method"], record["s"]): record for record in records}
    assert by_name["thresholding", 4]["gradients"] == by_name["pg", 4]["gradients"]
    assert by_name["Nesterov", 4]["converged"]
    lines = plot.transition(records).get_lines()
    assert [line.get_label() for line in lines] == ["pg", "thresholding", "Nesterov"]
    assert (
        len({line.get_color() for line in lines}) == len({line.get_marker() for line in lines}) == 3
    )


def stay(problem, state, **memory):
    return jaxl0.move_to(problem, state, state.w, **memory)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (lambda problem, state: None, TypeError, "must return a State.*NoneType"),
        (jaxl0.gradient, TypeError, "'gradient' must return a State.*tuple"),
        (lambda p, state: jaxl0.move_to(p, jaxl0.gradient(p, state), state.w), TypeError, "pair"),
        (lambda p, state: jaxl0.move_to(p, state, state.w[:3]), ValueError, r"shape.*\(25,\)"),
        (functools.partial(stay, memory=1.0), TypeError, "'stay' must leave state.memory"),
        (
            jaxl0.Method(functools.partial(stay, memory=0.5), memory=lambda p, state: 1),
            TypeError,
            r"made it, i\[\], but made it f\[\]",
        ),
    ],
)
def test_a_wrong_step_is_told_what_was_expected(method, error, message):
    with pytest.raises(error, match=message):
        jaxl0.solve(jaxl0.least_squares(X, Y), 2, method=method)


def test_wrong_uses_of_a_method_are_named():
    from jaxl0.sklearn import BestSubsetRegressor

    with pytest.raises(TypeError, match="memory must be a function"):
        jaxl0.Method(stay, memory=0.0)
    with pytest.raises(ValueError, match="two methods are named 'pg'"):
        experiments.transition(jaxl0.least_squares(X, Y), [2], ["pg", jaxl0.Method(stay, "pg")])
    with pytest.raises(TypeError, match="method must be a name"):
        BestSubsetRegressor(2, method=NESTEROV).fit(X, Y)
