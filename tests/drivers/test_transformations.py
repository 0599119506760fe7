"""jit, vmap, sweep, and what does and does not compile."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import MAX_S, M, chosen, data, exhaustive, problem_of, solve

import jaxl0
from jaxl0 import Status


def assert_same(batch, singles):
    for one, other in zip(batch, singles, strict=True):
        assert chosen(one) == chosen(other) and one.status == other.status
        np.testing.assert_allclose(one.w, other.w, atol=1e-6)


def test_losses_differ_in_structure_so_jit_cannot_confuse_their_programs():
    X, y = np.eye(3), np.array([1.0, -1.0, 1.0])
    problems = [jaxl0.least_squares(X, y), jaxl0.logistic(X, y)]
    problems += [jaxl0.glm(X, y + 2, family) for family in ("poisson", "gamma")]
    structures = [jax.tree.structure(problem) for problem in problems]
    assert [structures.count(structure) for structure in structures] == [1, 1, 1, 1]
    assert jax.tree.structure(jaxl0.logistic(2 * X, -y)) == structures[1]


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "method"), [("logistic", "auto"), ("least_squares", "apg+")])
def test_vmap_over_s_equals_a_loop_and_bad_sizes_get_a_status(loss, method):
    problem = problem_of(loss, *data(loss))

    def solve_at(s):
        return jaxl0.solve(problem, s, max_s=MAX_S, method=method)

    batch = jax.jit(jax.vmap(solve_at))(np.array([0, 1, 3, 6, -1, 7, 2.5]))
    assert_same(batch[:4], [solve_at(s) for s in (0, 1, 3, 6)])
    assert (batch.status[4:] == Status.INVALID_SIZE).all() and not batch.size[4:].any()


@pytest.mark.slow
def test_vmap_over_y_and_ridge_leaves_a_bad_problem_to_itself():
    X = data()[0]
    ys = np.stack([data(seed=seed)[1] for seed in range(4)])
    ridges = np.array([0.0, 5.0, 1.0, -1.0])
    ys[2, 7] = np.nan
    batch = jax.vmap(lambda y, ridge: solve("least_squares", X, y, 3, ridge=ridge))(ys, ridges)
    assert_same(batch[:2], [solve("least_squares", X, ys[i], 3, ridge=ridges[i]) for i in (0, 1)])
    assert (batch.status[2:] == Status.INVALID_INPUT).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_results_do_not_depend_on_max_s(method):
    for seed in range(4):
        problem = problem_of("least_squares", *data(seed=seed, m=80, n=300, rho=0.9))
        tight, loose = (jaxl0.solve(problem, 5, max_s=k, method=method) for k in (MAX_S, 70))
        assert_same([tight], [loose])
        assert loose.support.shape == (70,) and (loose.support[5:] == 300).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "constraint"), [("least_squares", {}), ("logistic", {"bounds": (0, None)})]
)
def test_the_stages_give_the_same_answers_in_python_and_under_jit(loss, constraint):
    X, y = data(loss, m=80, n=300, rho=0.9)
    problem = problem_of(loss, X, y, ridge=0.1, **constraint)

    def solved(problem):
        return jaxl0.sweep(problem, [2, 5, 6], trace=True, max_iter=20)

    inside, outside = jax.jit(solved)(problem), solved(problem)
    assert_same(inside, outside)
    assert_same(outside, [jaxl0.solve(problem, s, max_s=6, max_iter=20) for s in (2, 5, 6)])
    np.testing.assert_allclose(inside.trace.objective, outside.trace.objective, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("vmapped", [False, True])
def test_sweep_equals_a_loop_in_the_order_given(vmapped, monkeypatch):
    monkeypatch.setattr("jaxl0._design.dense.Dense.batches_well", vmapped)
    monkeypatch.setattr("jaxl0._drivers.footprint._LARGEST_BATCH", 9)
    problem, sizes = problem_of("least_squares", *data()), [5, 1, 6, 1, 0]
    sizes += [2, 3, 4] * 4 * vmapped  # another program, whose batches share their products
    singles = [jaxl0.solve(problem, s, max_s=MAX_S, method="apg+") for s in sizes]
    assert_same(jaxl0.sweep(problem, sizes, method="apg+"), singles)


def test_the_same_shapes_compile_nothing_and_hold_no_memory(compilations):
    solve("least_squares", *data(), 3)
    compilations.clear()
    held = len(jax.live_arrays())
    for seed in range(200):
        solve("least_squares", *data(seed=seed), seed % 7, ridge=seed / 10, weights=np.full(M, 2))
    assert not compilations
    assert len(jax.live_arrays()) <= held


@pytest.mark.slow
def test_a_concrete_problem_solves_inside_jit():
    X, y = data()
    problem = problem_of("least_squares", X, y)
    least, support = exhaustive("least_squares", X, y, 2)
    inside = jax.jit(lambda: jaxl0.solve(problem, 2))()
    assert chosen(inside) == support and inside.objective == pytest.approx(least)


def test_a_default_fit_leaves_the_slow_parts_of_scikit_learn_unimported():
    code = (
        "import sys, numpy as np; from jaxl0.sklearn import BestSubsetRegressor as Model; "
        "X = np.random.default_rng(0).normal(size=(30, 4)); Model().fit(X, X[:, 0]).predict(X); "
        "assert not {'sklearn.metrics', 'sklearn.feature_selection'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxl0; jaxl0.solve; "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "assert not {'sklearn', 'matplotlib', 'pandas', 'tqdm'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("x64", [True, False])
def test_every_program_traces_under_strict_promotion(x64):
    X, y = data(n=300)
    X32, y32, groups = X.astype(np.float32), y.astype(np.float32), np.arange(300) // 2
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        plain = jaxl0.logistic(sp.csr_array(X32), y > 0, intercept=True)
        blocks = jaxl0.multinomial(
            X32, np.digitize(y, [-1, 1]), intercept=True, feature_groups=groups
        )
        for call in (
            lambda: jaxl0.select(plain, [1, 2], ridges=[1, 2], keep=[0]).solution,
            lambda: jaxl0.select(blocks, [1, 2], criterion="ebic").solution,
            lambda: jaxl0.path(
                jaxl0.least_squares(X32, y32), range(8), max_s=280, options={"effort": 0.01}
            )[0],
            lambda: jaxl0.solve(jaxl0.cox(X32, y32, y > 0, bounds=(0, 1)), 2, trace=True),
            lambda: jaxl0.solve(
                jaxl0.glm(X32, np.abs(y32), "tweedie", offset=y32), 2, method="apg-ll+"
            ),
            lambda: jaxl0.solve(plain, 2, method="grasp"),
        ):
            assert jax.eval_shape(call).objective.dtype == np.float32


@pytest.mark.slow
def test_a_healthy_solve_passes_strict_promotion_and_debug_nans():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        solution = jaxl0.solve(problem_of("least_squares", *data()), 3, trace=True, max_iter=9)
        assert solution.converged and solution.trace.objective.min() == solution.objective


@pytest.mark.slow
def test_shard_map_over_solve_needs_its_check_turned_off():
    X, y = data()
    targets = np.stack([y, -y, X[:, 0] + y, X[:, 9] - y])
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("y",)), jax.sharding.PartitionSpec("y")

    def fit(y):
        return jaxl0.solve(jaxl0.least_squares(X, y[0]), 2, method="apg+").w[None]

    def mapped(**check):
        return jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=spec, out_specs=spec, **check))

    for w, target in zip(np.asarray(mapped(check_vma=False)(targets)), targets, strict=True):
        assert np.count_nonzero(w) == 2
        np.testing.assert_allclose(w[w != 0], np.linalg.lstsq(X[:, w != 0], target)[0], atol=1e-5)
    with pytest.raises(TypeError, match="varying"):
        mapped()(targets)
