"""Best-subset selection in JAX: minimise a smooth convex loss with at most s nonzeros."""

from typing import TYPE_CHECKING, Any

from jaxl0 import _fork, _former_paths, _source, _threads  # noqa: F401

if TYPE_CHECKING:
    from jaxl0._api import (
        Certificate,
        Inference,
        Method,
        Options,
        Problem,
        Selection,
        Solution,
        State,
        Status,
        at_most,
        certify,
        cox,
        erm,
        extrapolate,
        finish,
        glm,
        gradient,
        infer,
        init,
        least_squares,
        lipschitz,
        logistic,
        move_to,
        multinomial,
        newton_step,
        ordinal,
        path,
        pg_step,
        project,
        residual,
        select,
        smooth,
        solve,
        solve_each,
        stability,
        step,
        sweep,
    )

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Inference",
    "Method",
    "Options",
    "Problem",
    "Selection",
    "Solution",
    "State",
    "Status",
    "at_most",
    "certify",
    "cox",
    "erm",
    "extrapolate",
    "finish",
    "glm",
    "gradient",
    "infer",
    "init",
    "least_squares",
    "lipschitz",
    "logistic",
    "move_to",
    "multinomial",
    "newton_step",
    "ordinal",
    "path",
    "pg_step",
    "project",
    "residual",
    "select",
    "smooth",
    "solve",
    "solve_each",
    "stability",
    "step",
    "sweep",
]
_OPTIONAL_MODULES = ("distributed", "experiments", "io", "optax", "plot", "sklearn")


def __getattr__(name: str) -> Any:
    # JAX loads on first use, so that `jaxl0 --help` does not wait for it.
    if name in __all__:
        globals()[name] = getattr(_threads.imported("jaxl0._api"), name)
        return globals()[name]
    if name in _OPTIONAL_MODULES:
        return _threads.imported(f"jaxl0.{name}")
    raise AttributeError(f"module 'jaxl0' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
