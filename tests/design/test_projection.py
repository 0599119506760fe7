import jax
import numpy as np
import pytest

import jaxl0


def by_sorting(w, s):
    kept = np.argsort(-np.abs(w), kind="stable")[:s]
    return np.where(np.isin(np.arange(w.size), kept), w, 0)


@pytest.mark.parametrize("n", [300, 2**17 + 5])
def test_is_exact_in_float64(n):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], n)
    vectors = [
        rng.normal(size=n),
        1 + 2.0**-52 * rng.integers(0, 50, n),  # all equal in float32
        rng.integers(0, 3, n).astype(float),
        10.0 ** rng.uniform(-300, 300, n),
        np.arange(n, dtype=float),
        np.zeros(n),
    ]
    for w in vectors:
        for s in (0, 1, 7, 40):
            result = jaxl0.project(w * signs, s, max_s=40)
            np.testing.assert_array_equal(result, by_sorting(w * signs, s))


def test_ties_go_to_the_lower_index_in_float32():
    result = jaxl0.project(np.float32([1, -2, 2, 2]), 2)
    assert result.dtype == np.float32
    assert result.tolist() == [0, -2, 2, 0]


def test_keep_counts_towards_s():
    assert jaxl0.project([0.1, 5.0, 3.0], 2, keep=[0]).tolist() == [0.1, 5.0, 0.0]


def test_traced_size():
    w = np.array([3.0, -1.0, 2.0])
    results = jax.jit(jax.vmap(lambda s: jaxl0.project(w, s)))(np.array([0, 2, 5, -1]))
    np.testing.assert_array_equal(results[:3], [by_sorting(w, s) for s in (0, 2, 5)])
    assert np.isnan(results[3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_keeping_a_large_share_agrees_with_a_sort(dtype):
    rng, project = np.random.default_rng(1), jax.jit(jaxl0.project)
    nearly_equal = 1 + np.finfo(dtype).eps * rng.integers(0, 50, 1024)
    for w in (rng.normal(size=1024), rng.integers(-2, 3, 1024), nearly_equal, np.ones(1024)):
        for s in (0, 1, 512, 900, 1023, 1024, 5000):
            np.testing.assert_array_equal(
                project(w.astype(dtype), s), by_sorting(w.astype(dtype), s)
            )
