"""Pruned runs against runs that make every pass, and the bound against NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxl0
from jaxl0._drivers.footprint import working_bytes
from jaxl0._drivers.request import prepare
from jaxl0._steps.bound import enclosure, reference_at

pytestmark = pytest.mark.slow

M, N, MAX_S = 48, 900, 4
GROUPS = np.repeat(np.arange(N), np.tile([1, 3, 2], N // 3))[:N]


def table(seed, dtype=np.float64):
    """By turns: plain columns, scales over four decades, offsets, and one long column."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(M, N)) + 0.5 * rng.normal(size=(M, 1))
    z = X[:, rng.choice(N, 3, replace=False)] @ [1.0, -0.8, 0.6] + 0.3 * rng.normal(size=M)
    if seed % 4 == 1:
        X *= 10 ** rng.uniform(-3, 1, N)
    elif seed % 4 == 2:
        X += 3 * rng.normal(size=N)
    elif seed % 4 == 3:
        X[:, 5], X[:, 6], X[:, 7] = 30 * X[:, 5], 0, 1
    weights = rng.uniform(0.1, 3, M) * (rng.random(M) > 0.1)
    return X.astype(dtype), z.astype(dtype), weights.astype(dtype), rng


def drawn(kind, seed):
    """A problem, and settings for `solve`."""
    X, z, weights, rng = table(seed, np.float32 if kind == "float32" else np.float64)
    classes = np.digitize(z, np.quantile(z, [0.33, 0.66]))
    lower = np.where(rng.random(N) < 0.5, 0, -rng.uniform(0, 1, N))
    bounds = lower, rng.uniform(0, 1, N)
    w0 = 0.03 * rng.normal(size=N)
    match kind:
        case "plain" | "float32":
            return jaxl0.least_squares(X, z), {}
        case "logistic":
            problem = jaxl0.logistic(X, z > 0, intercept=True, weights=weights, ridge=0.5)
            return problem, {"keep": [N - 1]}
        case "sparse":
            X = scipy.sparse.csc_array(X * (rng.random(X.shape) < 0.2))
            return jaxl0.least_squares(X, z, intercept=True, ridge=0.1), {"w0": w0}
        case "groups":
            problem = jaxl0.multinomial(X, classes, feature_groups=GROUPS, ridge=1.0)
            return problem, {"keep": [2], "w0": np.outer(w0, [0.25, 0, -0.25])}
        case "bounds":
            return jaxl0.least_squares(X, z, bounds=bounds), {"w0": w0}
        case "poisson":
            counts, offset = rng.poisson(np.exp(z / 2)), 0.1 * rng.normal(size=M)
            return jaxl0.glm(X, counts, "poisson", bounds=bounds, offset=offset), {}
        case "cox":
            times, events = rng.exponential(np.exp(-z / 2)), rng.random(M) < 0.8
            return jaxl0.cox(X, times, events, weights=weights, ridge=1.0), {}
        case "mesh":
            mesh = jax.sharding.Mesh(np.array(jax.devices()), ("columns",))
            return jaxl0.least_squares(X[:, 1:], z, intercept=True, mesh=mesh), {"w0": w0[1:]}


def both(problem, s, **settings):
    options = settings.pop("options", {})
    return jax.device_get(
        [
            jaxl0.solve(problem, s, options=options | {"prune": prune}, **settings)
            for prune in (True, False)
        ]
    )


def assert_alike(pruned, full, tolerance=1e-7):
    np.testing.assert_array_equal(pruned.support, full.support)
    assert (pruned.stats, pruned.status) == (full.stats, full.status)
    scale = np.abs(full.values).max()
    np.testing.assert_allclose(pruned.values, full.values, rtol=0, atol=tolerance * scale)
    assert pruned.residual >= full.residual * (1 - 1e-3) - tolerance
    assert pruned.passes <= full.passes == full.stats.gradients


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("plain", "pg"),
        ("float32", "pg"),
        ("logistic", "apg+"),
        ("sparse", "pg+"),
        ("groups", "apg"),
        ("bounds", "pg-ll"),
        ("plain", "apg-ll+"),
        ("poisson", "pg"),
        ("cox", "pg"),
        ("mesh", "pg"),
    ],
)
def test_pruning_changes_no_iterate(kind, method):
    passes = gradients = moves = 0
    longer = 3000 if kind == "groups" else 20
    for seed in range(2 if kind == "mesh" else 8):
        problem, settings = drawn(kind, seed)
        s = 2 + seed % 3
        settings |= {"method": method, "max_s": MAX_S, "tol": 1e-4}
        if problem.loss.curvature_bound:
            # With longer steps than the paper's, the support keeps moving.
            settings["lipschitz"] = jaxl0.lipschitz(problem) / (longer if seed in (0, 4) else 1)
        supports = set()
        # Extrapolation magnifies rounding errors, so that long runs of apg drift apart.
        for max_iter in [*range(1, 21), *[300] * (method != "apg")]:
            pruned, full = both(problem, s, max_iter=max_iter, **settings)
            assert_alike(pruned, full, 1e-4 if kind == "float32" else 1e-7)
            supports.add(tuple(full.support))
        passes, gradients = passes + pruned.passes, gradients + full.passes
        moves += len(supports) - 1
    assert passes < 0.8 * gradients
    assert moves


def hard_thresholding(X, y, s, step, tol, max_iter):
    w = np.zeros(X.shape[1])
    for iteration in range(1, max_iter + 1):
        g = X.T @ (X @ w - y)
        trial = w - step * g
        trial[np.argsort(-np.abs(trial), kind="stable")[s:]] = 0
        residual = np.linalg.norm(trial - w) / (1 + np.linalg.norm(w) + step * np.linalg.norm(g))
        w = trial
        if residual < tol:
            return w, iteration
    return w, max_iter


def test_a_column_that_the_pass_saw_as_flat_still_enters():
    """It is orthogonal to y, and grows steep only as the first column is fitted."""
    X, y = 1e-3 * table(0)[0], np.eye(M)[0]
    X[:, 0], X[:, 500] = y + np.eye(M)[1], np.eye(M)[1]
    solution = jaxl0.solve(jaxl0.least_squares(X, y), 2, max_s=MAX_S, method="pg", lipschitz=3.0)
    w, iterations = hard_thresholding(X, y, 2, 0.999 / 3, 1e-6, 10_000)
    assert solution.support[:2].tolist() == [0, 500] and solution.stats.iterations == iterations
    np.testing.assert_allclose(solution.w, w, atol=1e-12)
    assert 2 <= solution.passes < iterations / 4


@pytest.mark.parametrize("seed", range(4))
def test_it_stops_where_numpy_does_at_any_tolerance(seed):
    X, y = table(seed)[:2]
    problem, L = jaxl0.least_squares(X, y), np.linalg.norm(X, 2) ** 2
    for tol in (1e-1, 1e-2, 3e-3, 1e-3, 3e-4):
        solution = jaxl0.solve(problem, MAX_S, method="pg", lipschitz=L, tol=tol, max_iter=999)
        w, iterations = hard_thresholding(X, y, MAX_S, 0.999 / L, tol, 999)
        assert solution.stats.iterations == iterations
        np.testing.assert_allclose(solution.w, w, atol=1e-12)


def test_ties_an_empty_model_and_divergence():
    X, y = table(0)[:2]
    settings = {"method": "pg", "max_s": MAX_S, "max_iter": 200}
    copies = jaxl0.least_squares(np.tile(np.sign(X[:, :3]), N // 3), np.sign(y))
    assert_alike(*both(copies, 3, **settings))
    assert_alike(*both(jaxl0.least_squares(X, 0 * y), 3, **settings))
    assert_alike(*both(jaxl0.least_squares(X, y), 0, **settings))
    pruned, full = both(jaxl0.least_squares(X, y), 3, lipschitz=1e-6, **settings)
    assert pruned.status == full.status == jaxl0.Status.NON_FINITE


def test_the_trace_from_a_warm_start():
    X, y, _, rng = table(1)
    settings = {"w0": rng.normal(size=N), "options": {"newton_after": 1}, "max_iter": 30}
    pruned, full = both(jaxl0.least_squares(X, y), 3, method="pg+", trace=True, **settings)
    assert_alike(pruned, full)
    for field in ("objective", "gradients", "cg_steps", "unchanged"):
        np.testing.assert_allclose(getattr(pruned.trace, field), getattr(full.trace, field))


def test_li_and_lins_first_step_from_a_warm_start_is_a_plain_one():
    problem, settings = drawn("bounds", 0)
    state = jaxl0.init(problem, MAX_S, method="pg-ll", **settings)
    state = jaxl0.step(problem, state)
    np.testing.assert_array_equal(state.memory.lookahead.support, state.support)
    np.testing.assert_allclose(state.memory.lookahead.objective, state.objective)


def test_a_batch_makes_the_passes_of_its_elements():
    problem, sizes = drawn("plain", 1)[0], jnp.array([1, 2, 3, 4, 4, 3, 0, 9])

    def solve(s):
        return jaxl0.solve(problem, s, method="pg", max_s=MAX_S, max_iter=300)

    batch = jax.device_get(jax.vmap(solve)(sizes))
    assert batch.status[-1] == jaxl0.Status.INVALID_SIZE and batch.passes.max() > 1
    for i, s in enumerate(sizes[:-1].tolist()):
        alone, full = both(problem, s, method="pg", max_s=MAX_S, max_iter=300)
        assert_alike(batch[i], full)
        assert batch.passes[i] == alone.passes


def test_sparse_columns_that_are_too_long_to_copy():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((6000, 4000), density=0.003, rng=rng, format="csc")
    y = X[:, :12] @ rng.uniform(1, 2, 12) + 0.01 * rng.normal(size=6000)
    pruned, full = both(jaxl0.least_squares(X, y, intercept=True), 12, method="pg", max_iter=60)
    assert_alike(pruned, full)
    assert pruned.passes < full.passes / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_bound_encloses_the_computed_gradient(dtype):
    @jax.jit
    def measured(problem, then, now):
        watched = jnp.arange(8, dtype=jnp.int32)
        reference = reference_at(problem, then, problem.correlate(then), watched)
        return enclosure(problem, reference, now, jnp.array(False)), problem.correlate(now)[0, 8:]

    for seed in range(24):
        X, z, weights, _ = table(seed, dtype)
        X += dtype(1000 * (seed % 2))  # then most of a product is rounding error in float32
        problem = jaxl0.least_squares(X, z, weights=weights, intercept=True)
        then = weights * z
        # Along a column, where the inequality is tight; or by no more than rounding.
        column = X[:, 9] - np.average(X[:, 9], weights=weights)
        now = (0.7 * then + [0, 1e-3, 10][seed % 3] * weights * column).astype(dtype)
        (largest, (least, most)), g = jax.device_get(measured(problem, then[None], now[None]))
        assert np.abs(g).max() <= largest and least <= np.sum(g.astype(float) ** 2) <= most


def test_the_watched_columns_take_no_more_memory_as_the_table_widens():
    def extra(n):
        problem = jaxl0.least_squares(np.ones((M, n)), np.ones(M))
        settings = {"method": "pg", "lipschitz": 1.0}
        requests = [prepare(problem, 4, options={"prune": p}, **settings)[1] for p in (True, False)]
        return np.subtract(*(working_bytes(problem, request) for request in requests))

    assert extra(N) == extra(10 * N) == 8 * M * 2 * 4 and extra(20) == 0


def test_a_solution_stored_without_passes_made_one_for_each_gradient():
    solution = jaxl0.solve(drawn("plain", 0)[0], MAX_S, method="pg", max_iter=30)
    assert pickle.loads(pickle.dumps(solution)).passes == solution.passes < 30
    del vars(solution)["passes"]
    assert pickle.loads(pickle.dumps(solution)).passes == 30


def test_prune_is_true_or_false():
    with pytest.raises(ValueError, match="prune"):
        jaxl0.Options(prune="no")
