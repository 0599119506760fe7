"""The default method as a `Method`, for those who step through it with a `State`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._problem.problem import Problem
from jaxl0._search import budget, lone
from jaxl0._search.batch import COUNTED, Batch, Facts, Lane, Lanes, live_columns, tasks_for
from jaxl0._search.lone import Course
from jaxl0._steps.batching import in_turn
from jaxl0._steps.method import BuiltIn
from jaxl0._steps.options import Options
from jaxl0._steps.paper import APG_PLUS
from jaxl0._steps.state import State


class Search(NamedTuple):
    """Pickled states name this class. The last three fields are as in `Course`."""

    fitted: Array  # the objective at the last refit; at any other, the point is still to be fitted
    stuck: Array
    restarts: Array
    exhausted: Any = np.False_


def _start(problem: Problem, state: State) -> Search | None:
    if not state.options.effort:
        return None
    live, effort = live_columns(problem), state.options.effort
    restarts = budget.single_fit_budget(problem, live, state.s, effort).restarts
    no = jnp.array(False)
    return Search(jnp.full_like(state.objective, -jnp.inf), no, restarts, no)


def _step(problem: Problem, state: State) -> State:
    lane, memory, effort = Lane(problem, None, state.unit), state.memory, state.options.effort
    residual = jnp.where(state.objective == memory.fitted, state.residual, jnp.inf)
    course = Course(
        lane.fit_at(state.point, residual, jnp.zeros(len(COUNTED), jnp.int32)),
        state.s,
        state.tol,
        state.status,
        state.stats.iterations,
        state.unchanged,
        memory.stuck,
        memory.exhausted,
        memory.restarts,
    )
    facts = Facts.of(problem, state.unit, state.keep)
    course, facts = jax.tree.map(lambda field: jnp.asarray(field)[None], (course, facts))
    allowance = budget.single_fit_budget(problem, facts.live, course.s, effort)
    room = problem.blocks.limit(state.max_s)
    batch = Batch(problem, Lanes(), state.keep, facts, state.options, room, 1, is_traced=True)
    batch = batch.replace(tasks=tasks_for(problem, allowance.refits))
    course = lone.iterate(batch, course.running, course, allowance, effort)

    course = jax.tree.map(lambda field: field[0], course)
    state = state.replace(
        point=lane.point_at(course.fit)._replace(objective=course.fit.objective),
        residual=course.fit.residual,
        status=course.status,
        unchanged=course.unchanged,
        memory=Search(course.fit.objective, course.stuck, course.restarts, course.exhausted),
    )
    return state.counting(**dict(zip(COUNTED, course.fit.counts, strict=True)))


def is_swap_optimal(problem: Problem, state: State) -> Array:
    if not isinstance(state.memory, Search):
        return jnp.array(False)
    scanned = budget.largest_scanned(problem, state.options.effort)
    scored = lone.scores_every_swap(problem, state.s, state.point.support, scanned)
    return state.memory.stuck & state.memory.exhausted & scored


class _Auto(BuiltIn):
    standardises = True

    def searches(self, options: Options) -> bool:
        return options.effort > 0

    def iterate(self, problem: Problem, state: State) -> State:
        """The search ends when it finds no better subset, and not by the residual alone."""
        if not self.searches(state.options):
            return APG_PLUS.iterate(problem, state)
        return in_turn(self.step)(problem, state)


AUTO = _Auto(_step, "auto", _start)
