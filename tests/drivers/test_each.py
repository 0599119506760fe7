"""A subset for each target: `solve_each`, the regressor and the command."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from reference import MAX_S, M, N, chosen, data, exhaustive, fit

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetRegressor

K = 7
SIZES = np.array([3, 1, 2, 4, 3, 2, 5])


def targets(seed=0):
    X = data(seed=seed)[0]
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(N, K)) * (rng.random((N, K)) < 0.3)
    return X, (X @ W + rng.normal(size=(M, K)) + 5) * np.logspace(-6, 6, K)


def forward_steps(X, y, s, support, **settings):
    while len(support) < s:
        others = [j for j in range(N) if j not in support]
        support = min(
            ([*support, j] for j in others), key=lambda S: fit("", X, y, S, **settings)[0]
        )
    return sorted(support)


def test_each_target_gets_a_subset_that_no_swap_improves():
    X, Y = targets()
    settings = {"ridge": 2.0, "weights": np.random.default_rng(0).choice([0, 1, 2.5], M)}
    each = jaxl0.solve_each(jaxl0.least_squares(X, Y, intercept=True, **settings), SIZES, keep=[9])
    assert each.w.shape == (K, N) and each.converged.all() and each.swap_optimal.sum() >= K - 1
    best = 0
    for one, y, s in zip(each, Y.T, SIZES, strict=True):
        objective, coefficients = fit("", X, y, chosen(one), **settings)
        assert one.size == s and 9 in chosen(one)
        assert one.objective == pytest.approx(objective, rel=1e-9)
        np.testing.assert_allclose(np.append(one.values[:s], one.intercept), coefficients, 1e-7)
        best += chosen(one) == exhaustive("", X, y, s, keep=[9], **settings)[1]
    assert best >= K - 1


@pytest.mark.slow
def test_the_least_effort_is_forward_selection_on_sparse_x():
    X, Y = targets(1)
    problem = jaxl0.least_squares(scipy.sparse.csr_array(X), Y, intercept=True)
    each = jaxl0.solve_each(problem, SIZES, options={"effort": 0})
    expected = [forward_steps(X, y, s, []) for y, s in zip(Y.T, SIZES, strict=True)]
    assert list(map(chosen, each)) == expected and not each.swap_optimal.any()


@pytest.mark.slow
@pytest.mark.parametrize("effort", [0, 2])
def test_groups_and_bounds_hold_at_the_least_effort_and_by_the_search(effort):
    X, Y = targets(2)
    groups = np.arange(N) // 2
    problem = jaxl0.least_squares(X, Y, intercept=True, bounds=(0, None), feature_groups=groups)
    each = jaxl0.solve_each(problem, SIZES % 3, options={"effort": effort})
    centred = X - X.mean(axis=0)

    def least(y, taken):
        columns = centred[:, np.isin(groups, taken)]
        return scipy.optimize.nnls(columns, y - y.mean())[1] ** 2 / 2

    for one, y, s in zip(each, Y.T, SIZES % 3, strict=True):
        taken = np.unique(groups[chosen(one)])
        assert one.converged and taken.size <= s and one.w.min() >= 0
        assert one.objective == pytest.approx(least(y, taken) if s else M * y.var() / 2)
        if effort and s:
            pairs = [[a, b][:s] for a in range(7) for b in range(7)]
            assert one.objective == pytest.approx(min(least(y, pair) for pair in pairs))


@pytest.mark.slow
def test_a_bad_target_has_its_own_status_and_spoils_no_derivative():
    X, Y = targets()
    Y = Y / Y.std(axis=0)
    Y[3, 1] = np.nan
    good = np.array([0, 2, 4, 5, 6])

    def total(ridge, X, Y, sizes):
        problem = jaxl0.least_squares(X, Y, ridge=ridge, intercept=True)
        each = jaxl0.solve_each(problem, sizes, max_s=MAX_S)
        return each.w[good].sum(), each

    sizes = jnp.asarray(SIZES).at[3].set(MAX_S + 1)
    (slope, in_x), each = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, X, Y, sizes)
    assert np.isfinite(in_x).all()
    status = jaxl0.Status
    assert each.status.tolist() == [0, status.INVALID_INPUT, 0, status.INVALID_SIZE, 0, 0, 0]

    def by_hand(ridge):
        return sum(fit("", X, Y[:, j], chosen(each[j]), ridge)[1][:-1].sum() for j in good)

    assert slope == pytest.approx((by_hand(1.001) - by_hand(0.999)) / 0.002, rel=1e-5)


@pytest.mark.slow
def test_a_search_can_be_mapped_twice_and_within_a_branch():
    X, Y = targets()

    def support(y, s):
        problem = jaxl0.least_squares(X, y, intercept=True)
        return jax.lax.cond(
            s > 0, lambda: jaxl0.solve(problem, s, max_s=2).support, lambda: jnp.full(2, N, "int32")
        )

    found = jax.vmap(jax.vmap(support, (None, 0)), (1, None))(Y[:, :2], jnp.arange(3))
    for y, supports in zip(Y.T, found.tolist(), strict=False):
        assert supports == [exhaustive("", X, y, s)[1] + [N] * (2 - s) for s in range(3)]


def test_what_solve_each_does_not_take_is_named():
    X, Y = targets()
    with pytest.raises(ValueError, match="one for each of the 7 outputs"):
        jaxl0.solve_each(jaxl0.least_squares(X, Y), [1, 2])
    with pytest.raises(TypeError, match="from least_squares"):
        jaxl0.solve_each(jaxl0.logistic(X, X[:, 0] > 0), 2)
    for take in (jaxl0.least_squares, BestSubsetRegressor().fit):
        with pytest.raises(TypeError, match=r"LinearOperator.*jaxl0\.smooth"):
            take(scipy.sparse.linalg.aslinearoperator(X), Y)


def test_the_regressor_gives_each_output_its_own_size_and_proof():
    X, Y = targets()
    offset = np.random.default_rng(1).normal(size=Y.shape) * Y.std(axis=0)
    model = BestSubsetRegressor(shared_support=False, criterion="bic").fit(
        X, Y + offset, offset=offset
    )
    assert model.optimal_.all() and np.unique(model.s_).size > 1 and model.ridge_.shape == (K,)
    np.testing.assert_array_equal(model.support_, model.coef_.any(axis=0))
    for j in (0, K - 1):
        assert np.flatnonzero(model.coef_[j]).tolist() == exhaustive("", X, Y[:, j], model.s_[j])[1]
        alone = BestSubsetRegressor(criterion="bic").fit(X, Y[:, j])
        np.testing.assert_allclose(model.predict(X, offset=0)[:, j], alone.predict(X))
        np.testing.assert_allclose(model.scores_[j], alone.scores_)
    assert [row["output"] for row in model.summary()] == np.repeat(range(K), model.s_).tolist()


def test_the_command_saves_a_subset_for_each_target_in_one_model(tmp_path, capsys):
    X, Y = targets()
    file, saved = str(tmp_path / "table.csv"), str(tmp_path / "model.json")
    pd.DataFrame(X).add_prefix("x").assign(a=Y[:, 3], b=Y[:, 4]).to_csv(file, index=False)
    words = ["fit", file, "--target", "a,b", "--no-shared-support", "--criterion", "bic"]
    assert main([*words, "-o", saved, "--json", "--test", file]) == 0
    outputs = json.loads(capsys.readouterr().out)["outputs"]
    model = BestSubsetRegressor(shared_support=False, criterion="bic").fit(X, Y[:, 3:5])
    assert [report["s"] for report in outputs] == model.s_.tolist()
    assert all(report["test"] == pytest.approx(report["train"]) for report in outputs)
    assert main(["predict", saved, file]) == 0
    lines = capsys.readouterr().out.splitlines()
    np.testing.assert_allclose(np.loadtxt(lines[1:], delimiter=","), model.predict(X))


@pytest.mark.slow
def test_large_means_of_x_and_y_hide_no_column_in_float32():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 70))
    y = X[:, :5] @ [2, -2, 1, 1, -1] + 0.3 * rng.normal(size=40)
    with jax.enable_x64(False):
        problem = jaxl0.least_squares(X + 2e3, np.c_[y, y] + 1e4, intercept=True)
        assert jaxl0.solve_each(problem, 5).support.tolist() == [[0, 1, 2, 3, 4]] * 2
