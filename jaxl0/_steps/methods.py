"""The named methods, each an acceleration followed by a base map."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxl0._problem.problem import Gradient, Problem
from jaxl0._steps.batching import in_turn, together
from jaxl0._steps.extrapolation import extrapolate
from jaxl0._steps.grasp import grasp_step, start_pursuit
from jaxl0._steps.li_lin import li_lin_step, start_momentum
from jaxl0._steps.newton import newton_step
from jaxl0._steps.projected_gradient import pg_step_along
from jaxl0._steps.state import State, Status

Step = Callable[[Problem, State], State]


class Method(NamedTuple):
    iterate: Step
    start_memory: Callable[[Problem, State], Any] = lambda problem, state: None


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


def _until_stationary(base_map: Step, acceleration: Step | None = None) -> Step:
    def iterate(problem: Problem, state: State) -> State:
        if acceleration:
            state = in_turn(acceleration)(problem, state)
        state = base_map(problem, state)
        return state.ending(state.residual < state.tol, Status.CONVERGED)

    return iterate


NAMED_METHODS = {
    "pg": Method(_until_stationary(_pg)),
    "apg": Method(_until_stationary(_pg, extrapolate)),
    "pg+": Method(_until_stationary(_pg, _newton_once_identified)),
    "apg+": Method(_until_stationary(_pg, _newton_or_extrapolate)),
    "pg-ll": Method(_until_stationary(li_lin_step), start_momentum),
    "apg-ll+": Method(_until_stationary(li_lin_step, _newton_or_extrapolate), start_momentum),
    "grasp": Method(_until_stationary(_grasp), start_pursuit),
}
