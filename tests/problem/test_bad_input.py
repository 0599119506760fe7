"""Bad input names its cause."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import M, N, data

import jaxl0

X, y = data()


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": with_entry(X, (3, 5), np.nan)}, r"X\[3, 5\] is nan"),
        ({"X": sp.csc_array(with_entry(X, ([9, 4], [1, 6]), np.inf))}, r"X\[4, 6\] is inf"),
        ({"X": with_entry(X, (0, 2), np.nan), "weights": np.arange(M)}, r"X\[0, 2\] is nan"),
        ({"X": np.ma.masked_greater(with_entry(X, (1, 1), 99), 50)}, r"X\[1, 1\] is masked"),
        ({"y": with_entry(y, 7, -np.inf)}, r"y\[7\] is -inf"),
        ({"weights": with_entry(np.ones(M), 2, np.nan)}, r"weights\[2\] is nan"),
        ({"weights": with_entry(np.ones(M), 8, -1)}, r"weights\[8\] is -1.0; .* negative"),
        ({"weights": np.zeros(M)}, "weights are all zero"),
        ({"y": y[1:]}, "y has 59 entries, but there are 60 rows"),
        ({"y": np.ones((M, 2, 2))}, "y must be a vector"),
        ({"y": np.ones((M - 1, 2))}, "y has 59 rows, but there are 60"),
        ({"y": with_entry(np.ones((M, 2)), (4, 1), np.nan)}, r"y\[4, 1\] is nan"),
        ({"feature_groups": [0, 1]}, "2 labels, but X has 14 columns"),
        ({"feature_groups": [None] * N}, r"feature_groups\[0\] is missing"),
        ({"feature_groups": [[0, 1], []]}, r"feature_groups\[1\] is empty"),
        ({"feature_groups": [[0, 1], [1, 2]]}, "shares column 1"),
        ({"feature_groups": [[0, N]]}, "columns run from 0 to 13"),
        ({"feature_groups": {"g": ["age"]}}, "no column names"),
        ({"feature_groups": 3}, "a label for each column"),
        ({"X": np.empty((0, 3))}, "X is empty"),
        ({"X": np.empty((M, 0))}, "X is empty"),
        ({"X": X[:, 0]}, "two dimensions"),
        ({"X": X.astype(str)}, "X must hold real numbers"),
        ({"X": X + 1j}, "X must hold real numbers"),
        ({"X": X * 1e200}, "too large"),
        ({"ridge": -1}, "ridge must be finite and zero or more"),
        ({"mesh": "cpu"}, "mesh must be"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxl0.least_squares(**{"X": X, "y": y, **changes})


@pytest.mark.parametrize(
    ("labels", "message"),
    [(np.ones(M), "only one class"), (np.arange(M) % 3, r"y\[2\] is 2.*two classes")],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        jaxl0.logistic(X, labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.ones(M), "only one class"),
        (np.arange(M) % 3 - 1, r"y\[0\] is -1; number the classes"),
        (np.arange(M) % 3 / 2, r"y\[1\] is 0.5"),
        (np.arange(M - 1) % 3, "59 rows, but there are 60"),
        (np.ones((M, 3)), "a single 1"),
    ],
)
def test_bad_classes(labels, message):
    with pytest.raises(ValueError, match=message):
        jaxl0.multinomial(X, labels)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"s": -1}, "s is -1; it cannot be negative"),
        ({"s": 2.5}, "s is 2.5; it must be a whole number"),
        ({"s": 5, "max_s": 4}, "above max_s=4"),
        ({"s": 1, "keep": [0, 1]}, "keep has 2 features"),
        ({"s": [1, 2]}, "jaxl0.path or sweep"),
        ({"keep": [N]}, r"keep\[0\] is 14"),
        ({"keep": [True, False]}, "flatnonzero"),
        ({"method": "omp"}, "method must be one of"),
        ({"w0": np.ones(3)}, "w0 has 3 entries"),
        ({"tol": -1}, "tol must be"),
        ({"lipschitz": 0}, "lipschitz must be"),
        ({"options": {"sigma": 1}}, "options has no 'sigma'"),
        ({"options": {"armijo_shrink": 1}}, "options.armijo_shrink"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxl0.solve(jaxl0.least_squares(X, y), **{"s": 3, **settings})


def test_a_traced_size_needs_max_s():
    with pytest.raises(ValueError, match="max_s must be given"):
        jax.jit(jaxl0.solve)(jaxl0.least_squares(X, y), 3)


def test_losses_of_the_wrong_shape():
    with pytest.raises(ValueError, match="one value per row"):
        jaxl0.erm(lambda z, y: ((z - y) ** 2).sum(), X, y)
    with pytest.raises(ValueError, match="single number"):
        jaxl0.smooth(lambda w: w**2, 3)


def test_work_that_cannot_fit_is_refused_before_it_starts(compilations):
    problem = jaxl0.least_squares(X, y)
    compilations.clear()
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*lower s or max_s"):
        jaxl0.path(problem, np.arange(5000), max_s=2**30)
    with pytest.raises(MemoryError, match="fewer columns"):
        jaxl0.least_squares(np.broadcast_to(1.0, (M, 10**11)), y)
    assert not compilations


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 5, "memory.max": 9},
        ),
        (
            "3:cpu:/a\n2:memory:/a/b",
            {"memory/a/b/memory.limit_in_bytes": 5, "cpu/a/memory.limit_in_bytes": 1},
        ),
        ("2:memory:/docker/abc", {"memory/memory.limit_in_bytes": 5}),
    ],
)
def test_the_memory_limit_is_the_one_that_binds_this_process(tmp_path, groups, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(jaxl0._runtime.memory._control_group_limits(tmp_path)) == 5
