"""The default method: rounds to a local optimum, then restarts. docs/search.md has the outline."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design.support import among, values_at
from jaxl0._problem.columns import carried_over, magnitudes
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import tree_where, when
from jaxl0._search import budget
from jaxl0._search.growth import grow
from jaxl0._search.local_search import discarded
from jaxl0._search.pool import screening_products
from jaxl0._search.proposals import Outcome
from jaxl0._search.refit import COUNTED, Fit
from jaxl0._search.rounds import search_round
from jaxl0._search.tableau import NONE
from jaxl0._steps.batching import in_turn
from jaxl0._steps.method import BuiltIn
from jaxl0._steps.options import Options
from jaxl0._steps.paper import APG_PLUS
from jaxl0._steps.state import State, Status


class Search(NamedTuple):
    """Pickled states name this class."""

    fitted: Array  # the objective at the last refit; at any other, the point is still to be fitted
    stuck: Array  # whether a round has failed to improve the point
    restarts: Array  # still to be made
    exhausted: Any = np.False_  # whether that round could score every swap in its pool


def _start(problem: Problem, state: State) -> Search | None:
    if not state.options.effort:
        return None
    restarts = budget.restarts(problem, state.s, state.options.effort)
    no = jnp.array(False)
    return Search(jnp.full_like(state.objective, -jnp.inf), no, restarts, no)


def _grow_or_search(problem: Problem, state: State) -> State:
    """One round; or once the point is stuck, one restart with all the rounds of its descent."""
    if problem.blocks.limit(state.max_s) <= budget.window(problem):
        return _search(problem, state)
    large = (state.s > budget.window(problem)) & (state.stats.iterations == 0) & ~state.done
    return lax.cond(large, lambda: _grow(problem, state), lambda: _search(problem, state))


def _grow(problem: Problem, state: State) -> State:
    fit = grow(problem, state)
    state = state.replace(memory=state.memory._replace(fitted=fit.point.objective))
    return ended(with_fit(state, fit), state.options.effort <= 1)


def _search(problem: Problem, state: State) -> State:
    fitted, restarting, restarts, exhausted = state.memory
    residual = jnp.where(state.objective == fitted, state.residual, jnp.inf)
    best = Fit.unfitted(state.point)._replace(residual=residual)
    last = state.stats.iterations + 1 >= budget.rounds(problem, state.options.effort)
    outcome = _descend(problem, state, best, restarting, ~last)

    lower = outcome.fit.point.objective < state.objective - outcome.threshold
    improved = jnp.where(restarting, lower, outcome.improved)
    point, residual, _ = tree_where(improved | ~restarting, outcome.fit, best)
    restarts = jnp.where(outcome.perfect, 0, restarts - restarting.astype(jnp.int32))
    unchanged = jnp.where(improved, 0, state.unchanged + 1)
    exhausted = jnp.where(restarting, exhausted, outcome.exhausted | outcome.perfect)
    memory = Search(point.objective, ~improved, restarts, exhausted)
    state = state.replace(point=point, residual=residual, unchanged=unchanged, memory=memory)
    state = state.counting(**dict(zip(COUNTED, outcome.fit.counts, strict=True)))
    state = state.ending(jnp.isnan(outcome.threshold) & ~restarting, Status.NON_FINITE)
    return ended(state, (~improved & (restarts <= 0)) | last)


def with_fit(state: State, fit: Fit) -> State:
    state = state.replace(point=fit.point, residual=fit.residual)
    return state.counting(**dict(zip(COUNTED, fit.counts, strict=True)))


def ended(state: State, condition: Array | bool) -> State:
    state = state.ending(condition & (state.residual <= state.tol), Status.CONVERGED)
    return state.ending(jnp.asarray(condition), Status.STALLED)


def _descend(problem: Problem, state: State, best: Fit, restarting: Array, rough: Array) -> Outcome:
    """One round from `best`; or if `restarting`, rounds from a part of it while they improve."""
    n, support, effort = problem.shape[1], best.point.support, state.options.effort
    leading = magnitudes(values_at(support, best.point.values, problem.blocks.leaders(support)))
    leaving = restarting & discarded(jnp.where(support < n, leading, 0), state.memory.restarts)
    leaving &= ~among(state.keep, support)
    if problem.total is not None:  # the rest must still reach it
        leaving &= jnp.sum((support < n) & ~leaving, dtype=jnp.int32) >= problem.total.fewest
    allowance = budget.alone(problem, state.s, effort)
    rough &= not problem.is_quadratic
    if problem.is_quadratic and not problem.pattern.restricts:
        # Among nearly dependent columns, many swaps can wear the tableau's digits away and leave
        # places empty. The next round then only adds, which is stable.
        is_short = problem.blocks.size(support) < state.s
        fills = is_short & (state.stats.iterations > 0) & ~restarting
        allowance = allowance._replace(
            swaps=jnp.where(fills, 0, allowance.swaps),
            model_restarts=jnp.where(fills, NONE, jnp.int32(allowance.model_restarts)),
        )

    def another_round(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        fit, rounds = carry[0].fit, carry[1]
        barred = jnp.sort(jnp.where(leaving & (rounds == 0), support, n))
        products = screening_products(problem, fit.point)
        outcome = search_round(problem, state, fit, products, allowance, barred, rough, restarting)
        return outcome, rounds + 1

    def going(carry: tuple[Outcome, Array]) -> Array:
        outcome, rounds = carry
        retraced = jnp.all(outcome.fit.point.support == support)
        allowed = rounds < budget.rounds(problem, effort)
        return (rounds == 0) | (restarting & outcome.improved & ~retraced & allowed)

    rest = jnp.sort(jnp.where(leaving, n, support))
    start = when(restarting, lambda: Fit.unfitted(moved_to(problem, best.point, rest)), best)
    return lax.while_loop(going, another_round, (Outcome.before(start), jnp.int32(0)))[0]


def moved_to(problem: Problem, point: Point, support: Array) -> Point:
    return problem.restrict(support).nearest(carried_over(point.support, point.values, support))


def scores_every_swap(problem: Problem, state: State, scanned: int = 0) -> Array:
    """Whether a round at the state's size sees the swap of each member with each other block."""
    whole = budget.pool_size(problem, state.s) >= problem.blocks.count
    most = budget.GROUPS_TO_SWAP if problem.blocks.widest > 1 else budget.window(problem)
    return (whole | (state.s <= scanned)) & (problem.blocks.size(state.point.support) <= most)


def is_swap_optimal(problem: Problem, state: State) -> Array:
    if not (isinstance(state.memory, Search) and problem.pattern.is_explicit):
        return jnp.array(False)
    scanned = budget.largest_scanned(problem, state.options.effort)
    return state.memory.stuck & state.memory.exhausted & scores_every_swap(problem, state, scanned)


class _Auto(BuiltIn):
    standardises = True

    def searches(self, options: Options) -> bool:
        return options.effort > 0

    def iterate(self, problem: Problem, state: State) -> State:
        """The search ends when it finds no better subset, and not by the residual alone."""
        if not self.searches(state.options):
            return APG_PLUS.iterate(problem, state)
        return in_turn(self.step)(problem, state)


AUTO = _Auto(_grow_or_search, "auto", _start)
