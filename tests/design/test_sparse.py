import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jax_sparse
from reference import LOSSES, MAX_S, M, N, chosen, data, problem_of, solve

import jaxl0

FAMILIES = ("poisson", "gamma", "tweedie", "negative_binomial")


def sparse_data(loss="least_squares", seed=0):
    X, y = data(loss, seed)
    X[np.abs(X) < 0.9] = 0
    X[:, 2] = 0
    X[:, 5] = 3 + np.random.default_rng(seed).normal(size=M) + y
    return X, y


def assert_same(sparse, dense):
    assert sparse.converged and chosen(sparse) == chosen(dense)
    np.testing.assert_allclose(sparse.w, dense.w, atol=1e-6)
    np.testing.assert_allclose(sparse.intercept, dense.intercept, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_equals_dense(loss):
    for seed in range(12):
        X, y = sparse_data(loss, seed)
        settings = {"weights": np.random.default_rng(seed).integers(0, 4, M), "ridge": 0.1}
        s = 1 + seed % MAX_S
        assert_same(
            solve(loss, sp.csr_array(X), y, s, **settings), solve(loss, X, y, s, **settings)
        )


@pytest.mark.slow
def test_a_named_method_takes_the_same_steps_on_sparse_and_dense(monkeypatch):
    monkeypatch.setattr("jaxl0._design.sparse._COPIED_ENTRIES", 0)  # read the block in place
    X, y = sparse_data()
    sparse, dense = (
        jaxl0.solve(problem_of("least_squares", A, y), 4, max_s=MAX_S, method="apg+")
        for A in (sp.csc_matrix(X), X)
    )
    assert_same(sparse, dense)
    assert sparse.stats.gradients == dense.stats.gradients


def untidy(X):
    """Unsorted, with each entry split in two, explicit zeros and 64-bit indices."""
    rows, columns = (index[:, ::-1].ravel() for index in np.indices(X.shape))
    values, columns = np.repeat(X[rows, columns] / 2, 2), np.repeat(columns, 2)
    matrix = sp.csr_array((values, columns, np.arange(M + 1) * 2 * N), shape=X.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMATS = [untidy, sp.coo_matrix, sp.lil_array, sp.dok_array, sp.bsr_array]
FORMATS += [jax_sparse.BCOO.fromdense, jax_sparse.BCSR.fromdense]


@pytest.mark.parametrize("convert", FORMATS)
def test_every_format_gives_the_dense_result(convert):
    X, y = sparse_data()
    solution = solve("least_squares", convert(X), y, 4)
    assert_same(solution, solve("least_squares", X, y, 4))
    np.testing.assert_allclose(solution.predict(convert(X)), X @ solution.w + solution.intercept)


@pytest.mark.parametrize("kind", ["float16", "bfloat16", "negative", "broadcast"])
def test_every_layout_of_bcoo_gives_its_dense_result(kind):
    X, y = sparse_data()
    matrix = jax_sparse.BCOO.fromdense(X)
    if kind == "negative":
        matrix = jax_sparse.BCOO((matrix.data, matrix.indices - np.array([[M, 0]])), shape=X.shape)
    elif kind == "broadcast":
        matrix = jax_sparse.BCOO((X[:, 3:9], np.arange(1, 13, 2)[None, :, None]), shape=X.shape)
    else:
        matrix = matrix.astype(kind)
    dense = np.asarray(matrix.todense(), float)
    assert_same(solve("least_squares", matrix, y, 3), solve("least_squares", dense, y, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda X, y: jaxl0.least_squares(X, np.c_[y, y**2], intercept=True),
        lambda X, y: jaxl0.logistic(X, y > 0, intercept=True),
        lambda X, y: jaxl0.multinomial(X, np.digitize(y, [-1, 1]), intercept=True),
        lambda X, y: jaxl0.erm(optax.losses.huber_loss, X, y, intercept=True),
        lambda X, y: jaxl0.cox(X, y, np.arange(M) % 3 > 0),
        *(lambda X, y, f=f: jaxl0.glm(X, np.abs(y), f, intercept=True) for f in FAMILIES),
    ],
    ids=["squares", "logistic", "multinomial", "erm", "cox", *FAMILIES],
)
def test_a_block_read_in_place_gives_what_a_dense_one_does(build, monkeypatch):
    """Only large problems read in place by themselves. These are all that a step asks of it."""
    monkeypatch.setattr("jaxl0._design.sparse._COPIED_ENTRIES", 0)
    X, y = sparse_data()

    @jax.jit
    def quantities(problem):
        subspace = problem.standardised().restrict(np.array([0, 2, 5, 9, N], np.int32))
        v = np.random.default_rng(0).normal(size=(problem.loss.outputs, 6))
        curvature = problem.curvature((point := subspace.point(v)).z)
        second = subspace.hessian_product(curvature, v), subspace.hessian_diagonal(curvature)
        return (
            point.z,
            point.objective,
            subspace.gradient(point),
            *second,
            subspace.hessian(curvature),
        )

    for in_place, dense in zip(
        *(quantities(build(A, y)) for A in (sp.csr_array(X), X)), strict=True
    ):
        np.testing.assert_allclose(in_place, dense, atol=1e-10)


def test_the_callers_matrix_is_left_untidy():
    X, y = sparse_data()
    matrix = untidy(X)
    problem_of("least_squares", matrix, y)
    np.testing.assert_array_equal(matrix.indices, untidy(X).indices)


@pytest.mark.slow
def test_a_matrix_far_too_large_to_densify_is_solved_with_an_intercept():
    m, n = 100_000, 400_000  # 320 GB if dense
    rng = np.random.default_rng(0)
    X = sp.random_array((m, n), density=2e-5, rng=rng, format="csc")
    planted = np.sort(np.argsort(np.diff(X.indptr))[-3:])
    solution = jaxl0.solve(problem_of("least_squares", X, X[:, planted].sum(axis=1) + 5), 3)
    assert chosen(solution) == planted.tolist()
    np.testing.assert_allclose([*solution.values, solution.intercept], [1, 1, 1, 5])
