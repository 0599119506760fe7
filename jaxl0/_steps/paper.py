"""The paper's methods and their rivals, each an acceleration followed by a base map."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxl0._problem.problem import Problem
from jaxl0._steps.batching import in_turn, together
from jaxl0._steps.extrapolation import extrapolate
from jaxl0._steps.grasp import grasp_step, start_pursuit
from jaxl0._steps.li_lin import li_lin_starts, li_lin_step, start_momentum
from jaxl0._steps.method import Acceleration, BaseMap, BuiltIn, Composed
from jaxl0._steps.newton import newton_step
from jaxl0._steps.projected_gradient import pg_step_along
from jaxl0._steps.state import State

_PG = BaseMap(lambda state: (state.point,), pg_step_along, gradients=1, supports=1)
_LI_LIN = BaseMap(li_lin_starts, li_lin_step, gradients=2, supports=3)


def _stay(problem: Problem, state: State, *, where: Array | bool = True) -> State:
    return state


def _newton_once_identified(problem: Problem, state: State, *, where: Array | bool = True) -> State:
    identified = state.unchanged >= state.options.newton_after
    return newton_step(problem, state, where=where & identified)


def _newton_or_extrapolate(problem: Problem, state: State, *, where: Array | bool = True) -> State:
    identified = state.unchanged >= state.options.newton_after
    state = extrapolate(problem, state, where=where & ~identified)
    return newton_step(problem, state, where=where & identified)


def _composed(
    name: str,
    acceleration: Acceleration,
    base_map: BaseMap,
    memory: Callable[[Problem, State], Any] | None = None,
) -> Composed:
    def step(problem: Problem, state: State) -> State:
        if acceleration is not _stay:
            state = in_turn(acceleration)(problem, state)
        gradients = together(Problem.gradient, problem, base_map.starts(state), state.done)
        return in_turn(base_map.step)(problem, state, *gradients)

    return Composed(step, name, memory, acceleration=acceleration, base_map=base_map)


def _grasp(problem: Problem, state: State) -> State:
    gradients = together(Problem.gradient, problem, [state.point], state.done)
    return in_turn(grasp_step)(problem, state, *gradients)


class _Pursuit(BuiltIn):
    takes_bounds = False
    supports_at_once = 3


APG_PLUS = _composed("apg+", _newton_or_extrapolate, _PG)
PAPER_AND_RIVALS = (
    _composed("pg", _stay, _PG),
    _composed("apg", extrapolate, _PG),
    _composed("pg+", _newton_once_identified, _PG),
    APG_PLUS,
    _composed("pg-ll", _stay, _LI_LIN, start_momentum),
    _composed("apg-ll+", _newton_or_extrapolate, _LI_LIN, start_momentum),
    _Pursuit(_grasp, "grasp", start_pursuit),
)
