"""The core interface, which `jaxl0` loads on first use."""

# ruff: noqa: F401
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
from jaxl0._steps.extrapolation import extrapolate
from jaxl0._steps.method import Method
from jaxl0._steps.newton import newton_step
from jaxl0._steps.options import Options
from jaxl0._steps.own import gradient, move_to
from jaxl0._steps.projected_gradient import pg_step, residual
from jaxl0._steps.state import State, Status
