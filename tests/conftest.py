import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

# Compiling is most of the suite's time, and unoptimised code compiles in half of it.
if not os.environ.get("JAXL0_OPTIMISED"):
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    # Workers and child processes share one compilation cache.
    if not hasattr(config, "workerinput"):
        cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxl0-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # An entry may be half written, or the disk full. JAX goes on, and the test must not fail.
    for action in ("reading", "writing"):
        warning = f"Error {action} persistent compilation cache"
        config.addinivalue_line("filterwarnings", f"ignore:{warning}")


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
