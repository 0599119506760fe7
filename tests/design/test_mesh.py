import json
import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import MAX_S, chosen, data, problem_of

import jaxl0

pytestmark = pytest.mark.slow

COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


@pytest.fixture
def mesh():
    return jax.sharding.Mesh(jax.devices()[:4], ("devices",))


def thinned(loss, n, m=80):
    X, y = data(loss, m=m, n=n)
    return np.where(np.abs(X) > 1, X, 0), y


@pytest.mark.parametrize(
    ("loss", "method", "convert", "n"),
    [
        ("logistic", "auto", np.asarray, 301),
        ("least_squares", "auto", sp.csr_array, 301),
        ("logistic", "apg-ll+", sp.csr_array, 301),
        ("least_squares", "grasp", np.asarray, 9),  # the last device has no column
    ],
)
def test_four_devices_equal_one(mesh, loss, method, convert, n):
    X, y = thinned(loss, n)
    split, whole = (
        jaxl0.solve(problem_of(loss, A, y, ridge=0.1, mesh=on), 5, method=method, keep=[n - 1])
        for A, on in ((convert(X), mesh), (X, None))
    )
    assert chosen(split) == chosen(whole) and split.status == whole.status
    assert split.support.max() == n - 1 and split.w.shape == (n,)
    np.testing.assert_allclose(split.w, whole.w, atol=1e-5)


def test_sweep_on_a_mesh(mesh, monkeypatch):
    monkeypatch.setattr("jaxl0._design.dense.Dense.batches_well", True)
    X, y = thinned("least_squares", 301)
    split, whole = (
        jaxl0.sweep(problem_of("least_squares", X, y, mesh=on), [1, 4, 90], method="apg+", tol=1e-9)
        for on in (mesh, None)
    )
    np.testing.assert_array_equal(split.support[:2], whole.support[:2])
    np.testing.assert_allclose(split.objective, whole.objective, atol=1e-6)


def test_each_device_holds_only_its_columns(mesh):
    X, y = thinned("least_squares", 301)
    stored = max(jax.tree.leaves(problem_of("least_squares", X, y, mesh=mesh)), key=np.size)
    assert [shard.data.shape for shard in stored.addressable_shards] == [(80, 76)] * 4


@pytest.mark.parametrize(("method", "convert"), [("auto", np.asarray), ("apg+", sp.csr_array)])
def test_no_collective_grows_with_n(mesh, method, convert):
    """Every collective is far smaller than one device's share of one vector of length n."""
    m, n = 20, 200_003
    X, y = thinned("least_squares", n, m)
    problem = problem_of("least_squares", convert(X), y, mesh=mesh)
    program = jax.jit(lambda p: jaxl0.solve(p, MAX_S, method=method)).lower(problem).compile()
    text = program.as_text()
    moved = [
        math.prod(map(int, re.findall(r"\d+", shape)))
        for result in COLLECTIVE.findall(text)
        for shape in re.findall(r"\[([\d,]*)\]", result)
    ]
    assert moved and max(moved) <= m * (128 + 1)  # the pool, and the intercept's column
    assert not re.search(r"[\[,]20000[34][\],]", text)  # no array spans all the columns


def test_two_processes_each_with_half_of_the_columns():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, str(Path(__file__).parents[1] / "two_processes.py"), str(port)]
    workers = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    reports = [json.loads(output.splitlines()[-1]) for output in outputs]
    assert [report["columns"] for report in reports] == [16, 15]
    problem = problem_of("least_squares", *data(n=31))
    for i, method in enumerate(("auto", "apg+")):
        alone = jaxl0.solve(problem, 4, method=method)
        for support, w in (report["results"][i] for report in reports):
            assert support == chosen(alone)
            np.testing.assert_allclose(w, alone.w, atol=1e-7)
