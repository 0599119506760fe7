"""Caps, rules and totals, against exhaustive search and SciPy."""

import itertools
import pickle

import constrained_optima as optima
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from constrained_optima import KINDS, LABELS, M, N, settings_of, table
from scipy.optimize import brentq, minimize

import jaxl0
from jaxl0.experiments import synthetic

slow = pytest.mark.slow
CAPS = jaxl0.at_most(1, LABELS)
X, Y, _ = table("least_squares", 0)


def window(squares, s):
    """s neighbouring columns."""
    index = jnp.arange(squares.size)
    inside = (index[None, :] >= index[:, None]) & (index[None, :] < index[:, None] + s)
    return inside[jnp.argmax(inside @ squares)]


def long_steps(problem, state):
    g, state = jaxl0.gradient(problem, state)
    return jaxl0.move_to(problem, state, state.w - state.step_size * g)


def assert_feasible(w, s, labels=None, cap=None, total=None, bounds=(None, None)):
    eps, w = np.finfo(w.dtype).eps, np.asarray(w, float)
    assert np.count_nonzero(w) <= s
    assert cap is None or np.bincount(labels, w != 0).max() <= cap
    assert total is None or abs(w.sum() - total) <= 64 * eps * max(np.abs(w).sum(), abs(total))
    np.testing.assert_allclose(np.clip(w, *bounds), w, rtol=eps)


def assert_of_kind(w, s, kind):
    cap, total, signed = KINDS[kind]
    assert_feasible(w, s, LABELS, cap, total, (-np.inf if signed else 0, None))


@slow
@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_auto_finds_the_exhaustive_optimum(loss):
    for kind in KINDS:
        excesses = np.array(list(optima.excesses(loss, kind, tables=40)))
        assert excesses.min() > -1e-9 and np.mean(excesses < 1e-7) >= 0.95, kind


def least_squares_with_total(X, y, total, bounds):
    X, y, k = X - X.mean(axis=0), y - y.mean(), X.shape[1]
    unit = np.linalg.norm(y)
    X, y = X / unit, y / unit
    found = minimize(
        lambda w: (np.sum((X @ w - y) ** 2) / 2, X.T @ (X @ w - y)),
        np.full(k, total / k),
        jac=True,
        method="SLSQP",
        bounds=[bounds] * k,
        constraints={"type": "eq", "fun": lambda w: w.sum() - total},
        tol=1e-12,
    )
    return unit**2 * found.fun


@slow
@pytest.mark.parametrize(
    "total, bounds", [(1.0, (0, 0.4)), (1.0, (-0.5, 0.5)), (-1.0, (-0.5, 0.5))]
)
def test_a_total_is_met_and_optimal_where_coefficients_press_on_their_bounds(total, bounds):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = (rng.normal(size=(30, 7)) + 1.5 * rng.normal(size=(30, 1))) * rng.lognormal(0, 0.5, 7)
        y = X @ rng.normal(0, 0.4, 7) + rng.normal(1, 0.5, 30)
        problem = jaxl0.least_squares(X, y, intercept=True, total=total, bounds=bounds)
        found = jaxl0.solve(problem, 3)
        assert_feasible(found.w, 3, total=total, bounds=bounds)
        subsets = itertools.combinations(range(7), 3)
        least = min(least_squares_with_total(X[:, own], y, total, bounds) for own in subsets)
        assert found.objective == pytest.approx(least, rel=1e-6)


def least_distance(v, s, keep, labels, cap, total, lower, upper):
    """Over all supports."""
    least = np.inf
    for k in range(s + 1):
        for support in map(list, itertools.combinations(range(v.size), k)):
            if (
                not set(keep) <= set(support)
                or np.bincount(labels[support], minlength=1).max() > cap
            ):
                continue
            shift = 0
            if total is not None:

                def lack(shift, own=v[support]):
                    return total - np.clip(own - shift, lower, upper).sum()

                if lack(-99) > 0 or lack(99) < 0:
                    continue
                shift = brentq(lack, -99, 99, xtol=1e-14)
            w = np.zeros_like(v)
            w[support] = np.clip(v[support] - shift, lower, upper)
            least = min(least, np.sum((w - v) ** 2))
    return least


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize(
    "cap, has_total, signed", [(2, False, True), (None, True, True), (2, True, False)]
)
def test_a_projection_is_the_nearest_feasible_point(cap, has_total, signed, dtype):
    rng, labels = np.random.default_rng(0), np.arange(7) // 3
    for _ in range(40):
        v = np.round(rng.normal(rng.normal(), 1, 7), rng.choice([0, 6])).astype(dtype)  # with ties
        s, keep = rng.integers(3, 6), [rng.integers(7)]
        total = rng.choice([1.0, 0.0, -1.5] if signed else [1.0, 1.5]) if has_total else None
        bounds = (rng.choice([-np.inf, -0.6]) if signed else 0, rng.choice([np.inf, 0.5]))
        pattern = cap and jaxl0.at_most(cap, labels)
        problem = jaxl0.least_squares(
            np.eye(7, dtype=dtype), v, pattern=pattern, total=total, bounds=bounds
        )
        w = jaxl0.init(problem, s, max_s=5, w0=v, keep=keep, method="pg", lipschitz=1).w
        assert_feasible(w, s, labels, cap, total, bounds)
        least = least_distance(v.astype(float), s, keep, labels, cap or 7, total, *bounds)
        assert np.sum((w - v) ** 2) == pytest.approx(least, abs=200 * float(np.finfo(dtype).eps))


@slow
@pytest.mark.parametrize(
    "kind, method, dtype",
    [
        ("caps", "grasp", np.float64),
        ("a total", "apg+", np.float32),
        ("a total of zero", "pg-ll", np.float64),
        ("the simplex", "apg-ll+", np.float64),
        ("caps on the simplex", long_steps, np.float64),
        ("caps on the simplex", "auto", np.float32),
    ],
)
def test_every_iterate_is_feasible(kind, method, dtype):
    for seed in range(4):
        X, y, s = table("least_squares", seed)
        problem = jaxl0.least_squares(X.astype(dtype), y.astype(dtype), **settings_of(kind))
        state = jaxl0.init(problem, s, max_s=6, method=method, max_iter=60)
        while not state.done:
            assert_of_kind(state.w, s, kind)
            state = jaxl0.step(problem, state)
        assert_of_kind(state.w, s, kind)
        best = optima.optimum("least_squares", kind, X, y, s)
        assert best * (1 - 1e-4) <= state.objective < (1.001 * best if method == "auto" else np.inf)


def on_support(A, y, total, bounds):
    found = minimize(
        lambda w: np.sum((A @ w - y) ** 2) / 2 / len(y),
        np.full(A.shape[1], total / A.shape[1]),
        method="SLSQP",
        bounds=[bounds] * A.shape[1],
        constraints={"type": "eq", "fun": lambda w: w.sum() - total},
        tol=1e-13,
    )
    return found.fun * len(y)


@slow
@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_weights_with_an_upper_bound(method):
    for seed in range(4):
        X, y, _ = table("least_squares", seed)
        problem = jaxl0.least_squares(X[:, :8], y, total=1.0, bounds=(0, 0.35))
        solution = jaxl0.solve(problem, 4, method=method, tol=1e-9)
        assert_feasible(solution.w, 4, total=1, bounds=(0, 0.35))
        supports = [np.flatnonzero(solution.w)]
        if method == "auto":
            supports = map(list, itertools.combinations(range(8), 4))
        least = min(on_support(X[:, support], y, 1, (0, 0.35)) for support in supports)
        assert solution.objective == pytest.approx(least, rel=1e-7)


@slow
def test_derivatives_through_a_total():
    def loss(total, upper, y):
        problem = jaxl0.least_squares(X, y, total=total, bounds=(0, upper), intercept=True)
        solution = jaxl0.solve(problem, 4, method="apg+", tol=1e-12)
        return solution.w @ np.arange(N) + solution.objective + solution.intercept

    at, change = (1.0, 0.3, Y), (0.3, -0.2, np.cos(Y))
    value = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    gradient = value(*at)[1]
    ahead, behind = (
        value(*(x + h * d for x, d in zip(at, change, strict=True)))[0] for h in (1e-5, -1e-5)
    )
    assert gradient[1] != 0  # some weight is on its bound
    assert sum(map(np.vdot, gradient, change)) == pytest.approx(
        float(ahead - behind) / 2e-5, rel=1e-4
    )


@slow
@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_both_modes_of_derivative_match_the_conditions_of_optimality(upper):
    A = X * np.geomspace(0.3, 3, N)  # columns of one norm would hide a lopsided preconditioner

    def weights(ridge):
        problem = jaxl0.least_squares(A, Y, ridge=ridge, total=1, bounds=(0, upper))
        return jaxl0.solve(problem, 5, method="apg+", tol=1e-12).w

    w = np.asarray(weights(20.0))
    free = np.flatnonzero((w > 0) & (w < upper))
    assert free.size > 1 and (w == upper).any() == np.isfinite(upper)
    ones = np.ones((free.size, 1))
    system = np.block([[A[:, free].T @ A[:, free] + 20 * np.eye(free.size), ones], [ones.T, 0]])
    expected = np.zeros(N)
    expected[free] = np.linalg.solve(system, np.append(-w[free], 0))[:-1]
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(weights)(20.0), expected, atol=1e-10)


@slow
def test_a_rule_is_respected_by_every_driver():
    problem = jaxl0.least_squares(X, Y, pattern=window)
    sizes = np.array([2, 3, 5])
    traced = jax.jit(jax.vmap(lambda s: jaxl0.solve(problem, s, max_s=5, method="apg+")))(sizes)
    chosen = jaxl0.select(problem, "auto", max_s=5)
    searched = jaxl0.path(problem, sizes)
    fits = [*zip(traced.w, sizes, strict=True), *zip(searched.w, sizes, strict=True)]
    for w, s in [*fits, *((fit.w, chosen.s) for fit in [chosen.solution, *chosen.fold_fits])]:
        assert np.ptp(np.flatnonzero(w)) < s
    best = min(np.linalg.lstsq(X[:, j : j + 2], Y)[1][0] / 2 for j in range(N - 1))
    assert searched.objective[0] == pytest.approx(best) and not searched.swap_optimal.any()


@slow
def test_the_drivers_keep_to_caps_on_the_simplex():
    problem = jaxl0.least_squares(X, Y, **settings_of("caps on the simplex"))
    best = [optima.optimum("least_squares", "caps on the simplex", X, Y, s) for s in (1, 2, 4, 4)]
    fits = jaxl0.path(problem, [1, 2, 4, 6])
    np.testing.assert_allclose(fits.objective, best, rtol=1e-7)
    chosen = jaxl0.select(problem, "auto", certify="auto")
    assert chosen.sizes.min() == 1
    for w in [*fits.w, *jaxl0.sweep(problem, [2, 6], method="apg+").w, chosen.solution.w]:
        assert_of_kind(w, 4, "caps on the simplex")
    for fit in chosen.fold_fits:
        assert_of_kind(fit.w, chosen.s, "caps on the simplex")


@slow
def test_one_label_of_steep_columns_does_not_crowd_out_the_others():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 400))
    X[:, :300] += 3 * rng.normal(size=(150, 1))
    y = X[:, :300:10].sum(axis=1) / 10 + X[:, [310, 350, 390]].sum(axis=1)
    pattern = jaxl0.at_most({"steep": 1}, {"steep": range(300)})
    solution = jaxl0.solve(jaxl0.least_squares(X, y, pattern=pattern), 4)
    assert solution.support[1:].tolist() == [310, 350, 390] and solution.swap_optimal


@slow
@pytest.mark.parametrize("s", [6, 300])
def test_a_wide_sparse_table_on_the_simplex(s):
    X = synthetic(400, 700, 6, rho=0.5)[0]
    planted = np.arange(6) * 100 + 7
    y = X[:, planted].mean(axis=1) + 0.01 * np.cos(np.arange(400))
    problem = jaxl0.least_squares(scipy.sparse.csc_array(X), y, total=1, bounds=(0, None))
    solution = jaxl0.solve(problem, s, max_s=300)
    assert_feasible(solution.w, s, total=1, bounds=(0, None))
    np.testing.assert_allclose(solution.w[planted], 1 / 6, atol=0.01)


@slow
def test_smooth_takes_what_the_other_builders_do():
    def squares(w, X, y):
        return jnp.sum((X @ w - y) ** 2) / 2

    grouped = {"feature_groups": np.arange(N) // 2, "pattern": CAPS, "bounds": (-0.2, 0.4)}
    for settings in (grouped, {"total": 2.0}):
        own = jaxl0.solve(jaxl0.smooth(squares, N, args=(X, Y), **settings), 3)
        built_in = jaxl0.solve(jaxl0.least_squares(X, Y, **settings), 3)
        np.testing.assert_allclose(own.w, built_in.w, atol=1e-6)
        assert "total" in settings or np.bincount(LABELS, own.w != 0).max() <= 2


@slow
def test_a_mesh_gives_the_same_fit():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("columns",))
    settings = settings_of("caps on the simplex")
    one, split = (
        jaxl0.solve(jaxl0.least_squares(X, Y, mesh=own, **settings), 3, max_s=6)
        for own in (None, mesh)
    )
    np.testing.assert_allclose(split.w, one.w, atol=1e-8)


def test_caps_by_label_and_their_pickle():
    pattern = pickle.loads(pickle.dumps(jaxl0.at_most({"a": 0, "b": 1}, list("aabbccc"))))
    problem = jaxl0.least_squares(np.eye(7), np.arange(7.0, 0, -1), pattern=pattern)
    state = jaxl0.init(problem, 5, w0=np.arange(7.0, 0, -1), method="pg", lipschitz=1)
    assert state.w.tolist() == [0, 0, 5, 0, 3, 2, 1]


def solved(s=2, keep=None, method="pg", y=Y, **settings):
    problem = jaxl0.least_squares(X, y, **settings)
    return jaxl0.solve(problem, s, max_s=6, keep=keep, method=method, lipschitz=1e4, max_iter=2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: solved(keep=[0, 1], pattern=CAPS), "keep breaks the pattern"),
        (lambda: solved(total=2, bounds=(0, 0.1)), "out of reach"),
        (lambda: solved(total=-1, bounds=(0, None)), "out of reach"),
        (lambda: solved(total=1, bounds=(0, 0.2), pattern=CAPS), "even 4 coefficients"),
        (lambda: solved(total=1, bounds=(0, 0.25)), "needs s of 4"),
        (lambda: solved(0, total=1), "needs s of 1"),
        (lambda: solved(total=np.nan), "finite"),
        (lambda: solved(pattern=jaxl0.at_most(1, LABELS[1:])), "13 labels, but X has 14"),
        (lambda: solved(pattern=jaxl0.at_most({9: 1}, LABELS)), "labels no column"),
        (lambda: jaxl0.at_most(-1, LABELS), "negative"),
        (lambda: solved(pattern=lambda squares, s: squares > 0), "marks more than s=2"),
        (lambda: solved(pattern=lambda squares, s: squares), "boolean mask"),
        (lambda: solved(pattern=LABELS), "must be jaxl0.at_most"),
        (lambda: solved(pattern=CAPS, feature_groups=np.arange(N) // 3), "share a label"),
        (lambda: solved(total=1, pattern=CAPS), "lower bound of 0"),
        (lambda: solved(total=1, pattern=window, bounds=(0, None)), "not take a rule"),
        (lambda: solved(total=1, feature_groups=LABELS), "not take feature_groups"),
        (lambda: solved(total=1, bounds=(0, np.arange(N))), "same for all columns"),
        (lambda: solved(total=1, y=np.ones((M, 2))), "one output"),
        (lambda: solved(total=1, method="grasp"), "or a total"),
        (lambda: jaxl0.certify(jaxl0.least_squares(X, Y, pattern=CAPS), 2), "take a pattern"),
        (lambda: jaxl0.certify(jaxl0.least_squares(X, Y, total=1), 2), "take a total"),
        (lambda: jaxl0.infer(jaxl0.least_squares(X, Y, pattern=CAPS), 2), "take a pattern"),
        (lambda: jaxl0.infer(jaxl0.least_squares(X, Y, total=1), 2), "take a total"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@slow
def test_traced_bad_input_gets_a_status():
    status = jax.jit(
        lambda total, s, keep: solved(s, keep, total=total, bounds=(0, 0.5), pattern=CAPS).status
    )
    assert status(1.0, 2, np.array([0, 4])) <= jaxl0.Status.MAX_ITER
    assert status(1.0, 2, np.array([0, 1])) == jaxl0.Status.INVALID_INPUT
    assert status(9.0, 2, np.array([0, 4])) == jaxl0.Status.INVALID_INPUT
    assert status(1.5, 2, np.array([0, 4])) == jaxl0.Status.INVALID_SIZE
    greedy = jax.jit(lambda s: solved(s, pattern=lambda squares, s: squares > 0).status)
    assert greedy(2) == jaxl0.Status.INVALID_INPUT
