"""What every layer may use: compiling and its store, threads, memory, progress and extras."""

# Each of these has work to do as soon as the package is imported.
from jaxl0._runtime import fork, former_paths, source  # noqa: F401
