"""Threads, memory limits, and mocks of the devices and systems that the tests do not run on."""

import ctypes
import platform
import struct
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxl0
from jaxl0._runtime import compiled, memory, store
from jaxl0.sklearn import BestSubsetClassifier

THREADS = """
import threading, numpy as np
from jaxl0.sklearn import BestSubsetRegressor
X = np.random.default_rng(0).normal(size=(60, 14))

def fit(wait):
    if wait:
        threading.main_thread().join()
    model = BestSubsetRegressor([1, 2], certify=False).fit(X, X[:, 3] + X[:, 5])
    print(f"{model.get_support(indices=True)}", end="", flush=True)

for _ in range(4):
    threading.Thread(target=fit, args=[%s]).start()
%s
"""


@pytest.mark.slow
@pytest.mark.parametrize("late", [False, True])
def test_first_fits_in_four_threads_also_after_the_main_one_ends(late):
    wait = "" if late else "[t.join() for t in threading.enumerate()[1:]]"
    done = subprocess.run(
        [sys.executable, "-c", THREADS % (late, wait)], capture_output=True, text=True
    )
    assert done.stdout == "[3 5]" * 4, done.stderr


@pytest.mark.parametrize(("ordered", "count"), [(True, 1000), (False, 500)])
def test_too_many_grades_or_classes_are_refused_before_the_search(monkeypatch, ordered, count):
    monkeypatch.setattr(memory, "capacity", lambda: 1e8)
    X = np.random.default_rng(0).normal(size=(4000, 3))
    with pytest.raises(MemoryError, match=r"merge grades|number of classes"):
        BestSubsetClassifier(ordered=ordered).fit(X, np.arange(4000) % count)


def test_a_file_is_held_to_the_hosts_memory_and_a_problem_to_the_devices(monkeypatch):
    gpu = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1e8})
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [gpu])
    monkeypatch.setattr(memory, "capacity", lambda: 1e9)
    memory.require(5e8, "a file", "shorten it")
    with pytest.raises(MemoryError, match=r"there are 0\.1 GB"):
        jaxl0.least_squares(np.broadcast_to(1.0, (10**4, 10**4)), np.ones(10**4))


def test_windows_reports_its_memory(monkeypatch):
    def fill(status):
        assert struct.unpack_from("<I", status.raw) == (len(status),) == (64,)
        struct.pack_into("<Q", status, 8, 10**8)
        return 1

    kernel = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    assert memory.capacity() == 10**8


def test_a_mac_keeps_its_programs_under_a_new_host_name(monkeypatch):
    monkeypatch.setattr(store, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(store, "Path", lambda _: Path("no such file"))

    def described(host, chip):
        monkeypatch.setattr(platform, "node", lambda: host)
        monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: f"brand_string: {chip}\n")
        return store._processor()

    assert described("home", "M1") == described("office", "M1") != described("home", "M3")


@pytest.mark.parametrize(("backend", "moves"), [("tpu", True), ("METAL", True), ("gpu", False)])
def test_float64_work_leaves_a_device_that_refuses_it(monkeypatch, backend, moves):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with jax.enable_x64(False), compiled.in_float64():
        assert jax.numpy.ones(1).dtype == np.float64
        assert jax.default_device.value == (jax.devices("cpu")[0] if moves else None)
