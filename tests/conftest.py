import os
import shutil
import tempfile
from pathlib import Path

# Two workers already fill two cores, and the references' small products would spin on more threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax
import pytest

# Compiling is most of the suite's time, and unoptimised code compiles in half of it.
if not os.environ.get("JAXL0_OPTIMISED"):
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # it would take the place of the store
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    # Workers and child processes share one store of programs, which starts empty.
    if not hasattr(config, "workerinput"):
        cache = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxl0-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Doctests cannot carry a mark, and the guards of the releases are never edited."""
    for item in items:
        is_guard = item.path.name.startswith("test_released")
        if is_guard or isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_teardown(item):
    """Compiling fails once a process has the 65,530 memory maps that Linux allows."""
    maps = Path("/proc/self/maps")
    if item.get_closest_marker("slow") and maps.exists() and maps.read_text().count("\n") > 50_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXL0_DATA"):
        pytest.skip("set JAXL0_DATA to the folder of real data")
    return Path(os.environ["JAXL0_DATA"]).resolve()


@pytest.fixture
def compilations():
    """A list that grows by one entry with each compilation."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its status, output and notes."""
    from jaxl0._cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
