"""Best-subset selection in JAX: minimise a smooth convex loss with at most s nonzeros."""

from typing import TYPE_CHECKING, Any

from jaxl0._runtime.threads import imported as _imported

if TYPE_CHECKING:
    from jaxl0._checks.patterns import at_most
    from jaxl0._drivers.certify import Certificate, certify
    from jaxl0._drivers.each import solve_each
    from jaxl0._drivers.loop import finish, init, step
    from jaxl0._drivers.path import path
    from jaxl0._drivers.project import project
    from jaxl0._drivers.solution import Solution
    from jaxl0._drivers.solve import solve, sweep
    from jaxl0._inference.infer import infer
    from jaxl0._inference.result import Inference
    from jaxl0._problem.build import (
        cox,
        erm,
        glm,
        least_squares,
        logistic,
        multinomial,
        ordinal,
        smooth,
    )
    from jaxl0._problem.lipschitz import lipschitz
    from jaxl0._problem.problem import Problem
    from jaxl0._selection.result import Selection
    from jaxl0._selection.select import select
    from jaxl0._selection.stability import stability
    from jaxl0._status import Status
    from jaxl0._steps.extrapolation import extrapolate
    from jaxl0._steps.method import Method
    from jaxl0._steps.newton import newton_step
    from jaxl0._steps.options import Options
    from jaxl0._steps.own import gradient, move_to
    from jaxl0._steps.projected_gradient import pg_step, residual
    from jaxl0._steps.state import State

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
_NAMES_IN = {
    "_checks.patterns": "at_most",
    "_drivers.certify": "Certificate certify",
    "_drivers.each": "solve_each",
    "_drivers.loop": "finish init step",
    "_drivers.path": "path",
    "_drivers.project": "project",
    "_drivers.solution": "Solution",
    "_drivers.solve": "solve sweep",
    "_inference.infer": "infer",
    "_inference.result": "Inference",
    "_problem.build": "cox erm glm least_squares logistic multinomial ordinal smooth",
    "_problem.lipschitz": "lipschitz",
    "_problem.problem": "Problem",
    "_selection.result": "Selection",
    "_selection.select": "select",
    "_selection.stability": "stability",
    "_steps.extrapolation": "extrapolate",
    "_steps.method": "Method",
    "_steps.newton": "newton_step",
    "_steps.options": "Options",
    "_steps.own": "gradient move_to",
    "_steps.projected_gradient": "pg_step residual",
    "_status": "Status",
    "_steps.state": "State",
}
_MODULE_OF = {name: module for module, names in _NAMES_IN.items() for name in names.split()}
_OPTIONAL_MODULES = ("distributed", "experiments", "io", "optax", "plot", "sklearn")


def __getattr__(name: str) -> Any:
    # Each name loads on first use: `jaxl0 --help` does not wait for JAX, nor `solve` for SciPy.
    if name in _MODULE_OF:
        globals()[name] = getattr(_imported(f"jaxl0.{_MODULE_OF[name]}"), name)
        return globals()[name]
    if name in _OPTIONAL_MODULES:
        return _imported(f"jaxl0.{name}")
    raise AttributeError(f"module 'jaxl0' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
