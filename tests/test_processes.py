"""Programs on disk, progress, interruption and forks."""

import functools
import os
import signal
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from reference import data

import jaxl0
from jaxl0._runtime import compiled, store
from jaxl0.sklearn import BestSubsetRegressor

FIT = """
import sys, jax, numpy as np
from jaxl0.sklearn import BestSubsetRegressor
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.extend([event] * ("backend_compile" in event)))
rng = np.random.default_rng(int(sys.argv[1]))
X = rng.normal(size=(int(sys.argv[1]), 12))
model = BestSubsetRegressor(2, feature_groups=np.arange(12) // 2, certify=False)
model.fit(X, X[:, 3] - X[:, 8])
assert model.get_support(indices=True).tolist() == [2, 3, 8, 9]
assert all(jax.config.values[name] == value for name, value in before.items())
print(len(compiled))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, apart from the one that the other tests share."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiled, "_executable", functools.cache(compiled._executable.__wrapped__))
    return tmp_path / "jaxl0"


@pytest.fixture
def build_anew(folder, compilations):
    """Builds a problem as a new process would, and tells whether that compiled a program."""

    def build_anew(columns=3):
        compiled._executable.cache_clear()
        compilations.clear()
        X = np.arange(5.0 * columns).reshape(5, columns)
        problem = jaxl0.least_squares(X, np.ones(5), intercept=True)
        np.testing.assert_allclose(problem.means, X.mean(axis=0))
        return bool(compilations)

    return build_anew


def fit_at_once(*rows):
    """How many programs each of these simultaneous fits compiled."""
    command = [sys.executable, "-c", FIT]
    processes = [subprocess.Popen([*command, str(m)], stdout=subprocess.PIPE) for m in rows]
    printed = [process.communicate()[0] for process in processes]
    return [int(count) for count in printed]


@pytest.mark.slow
def test_two_processes_fill_the_store_at_once_and_later_ones_compile_only_what_it_lacks(folder):
    assert min(fit_at_once(50, 60)) > 0
    assert fit_at_once(60) == [0]
    entries = set(folder.iterdir())
    assert {file.suffix for file in entries} == {".program"}
    max(entries, key=lambda file: file.stat().st_size).unlink()  # the moves on the tableau
    assert fit_at_once(60)[0] > 0 and set(folder.iterdir()) == entries
    fit_at_once(70)  # a new shape adds only the survey and the evaluation
    assert len(set(folder.iterdir()) - entries) == 2


def test_a_loaded_programs_results_have_ordinary_types(tmp_path):
    x, file = np.ones(3), tmp_path / "negative.program"
    store.save(file, jax.jit(jax.lax.neg).lower(x).compile())
    assert jax.typeof(store.load(file)(x)) == jax.typeof(x)


def test_the_folder_and_its_entries_are_private(folder, build_anew):
    assert build_anew()
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    for path in (next(folder.iterdir()), folder):
        path.chmod(0o777)
        assert build_anew()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + b"\0\1" + b[1001:]]
)
def test_a_damaged_entry_is_replaced(folder, build_anew, damage):
    build_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    assert build_anew() and entry.read_bytes() != damaged


def test_an_entry_under_another_name_is_not_run(folder, build_anew):
    build_anew(3), build_anew(4)
    first, second = folder.iterdir()
    second.write_bytes(first.read_bytes())
    assert build_anew(3) | build_anew(4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("jaxl0._runtime.store._processor", lambda: ["other"]), ("jax.__version__", "9")],
)
def test_another_cpu_or_version_has_its_own_entries(folder, build_anew, monkeypatch, name, value):
    monkeypatch.setattr(store, "_environment", store._environment.__wrapped__)
    build_anew()
    monkeypatch.setattr(name, value)
    assert build_anew() and len(list(folder.iterdir())) == 2


def test_the_store_is_bounded_and_leaves_other_files(folder, build_anew, monkeypatch):
    build_anew(3)
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(store, "MOST_BYTES", 1.5 * oldest.stat().st_size)
    build_anew(4)
    assert sorted(file.suffix for file in folder.iterdir()) == [".program", ".txt"]
    assert not oldest.exists()


def test_the_store_can_be_switched_off_or_unwritable(folder, build_anew):
    with jax._src.config.enable_compilation_cache(False):
        assert build_anew() and not folder.exists()
    folder.write_text("a file where the folder should be")
    assert build_anew() and build_anew()


def test_verbose_shows_progress_without_a_terminal(capsys):
    BestSubsetRegressor(certify=False).fit(*data())
    assert not capsys.readouterr().err
    BestSubsetRegressor(certify=False, verbose=True).fit(*data())
    out, err = capsys.readouterr()
    assert not out and "cross-validating: step" in err and "fitting" in err


@pytest.mark.slow
def test_ctrl_c_stops_a_fit_that_would_run_for_hours():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from jaxl0.sklearn import *; from jaxl0.experiments import synthetic; "
        "BestSubsetRegressor(20, method='pg', tol=0, max_iter=10**9, verbose=True)"
        ".fit(*synthetic(100, 300, 5)[:2])"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as child:
        try:
            assert any("fitting: step" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


@pytest.mark.slow
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fit_in_a_forked_process_names_the_remedy(imported):
    code = f"""
import os, jax
{"import jaxl0" * (imported == "before")}
jax.devices()
if not os.fork():
    import jaxl0
    try:
        jaxl0.least_squares([[1.0]], [1.0])
    except RuntimeError as error:
        os.write(2, str(error).encode())
    os._exit(0)  # as multiprocessing does, since JAX's exit handlers would hang
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "forked after JAX had started" in done.stderr and "'spawn'" in done.stderr


def test_a_users_xla_flag_wins_over_our_compiler_setting(monkeypatch):
    program, name = compiled.compiled()(abs), "xla_backend_optimization_level"
    data = types.SimpleNamespace(compiler_settings=((name, 2), ("xla_no_such_setting", 2)))
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiled._options(program, data) == {name: 2}
    monkeypatch.setenv("XLA_FLAGS", f"--{name}=0")
    assert compiled._options(program, data) == {}


def test_a_named_methods_program_is_stored(folder):
    problem = jaxl0.least_squares(np.eye(3), [1.0, 3.0, 2.0])
    assert jaxl0.solve(problem, 1, method="apg", lipschitz=1).support.tolist() == [1]
    assert len(list(folder.glob("*.program"))) == 2  # the other surveys the columns
