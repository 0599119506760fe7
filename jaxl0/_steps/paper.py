"""The paper's methods and their rivals, each an acceleration followed by a base map."""

from jaxl0._problem.problem import Gradient, Problem
from jaxl0._steps.batching import in_turn, together
from jaxl0._steps.extrapolation import extrapolate
from jaxl0._steps.grasp import grasp_step, start_pursuit
from jaxl0._steps.li_lin import li_lin_step, start_momentum
from jaxl0._steps.method import BuiltIn, Step
from jaxl0._steps.newton import newton_step
from jaxl0._steps.projected_gradient import pg_step_along
from jaxl0._steps.state import State


def _newton_once_identified(problem: Problem, state: State) -> State:
    return newton_step(problem, state, where=state.unchanged >= state.options.newton_after)


def _newton_or_extrapolate(problem: Problem, state: State) -> State:
    identified = state.unchanged >= state.options.newton_after
    state = extrapolate(problem, state, where=~identified)
    return newton_step(problem, state, where=identified)


def _gradient(problem: Problem, state: State) -> Gradient:
    return problem.gradient(state.point)


def _pg(problem: Problem, state: State) -> State:
    return in_turn(pg_step_along)(problem, state, together(_gradient)(problem, state))


def _grasp(problem: Problem, state: State) -> State:
    return in_turn(grasp_step)(problem, state, together(_gradient)(problem, state))


def _accelerated(base_map: Step, acceleration: Step) -> Step:
    return lambda problem, state: base_map(problem, in_turn(acceleration)(problem, state))


class _Pursuit(BuiltIn):
    takes_bounds = False
    supports_at_once = 3


APG_PLUS = BuiltIn(_accelerated(_pg, _newton_or_extrapolate), "apg+")
PAPER_AND_RIVALS = (
    BuiltIn(_pg, "pg"),
    BuiltIn(_accelerated(_pg, extrapolate), "apg"),
    BuiltIn(_accelerated(_pg, _newton_once_identified), "pg+"),
    APG_PLUS,
    BuiltIn(li_lin_step, "pg-ll", start_momentum),
    BuiltIn(_accelerated(li_lin_step, _newton_or_extrapolate), "apg-ll+", start_momentum),
    _Pursuit(_grasp, "grasp", start_pursuit),
)
