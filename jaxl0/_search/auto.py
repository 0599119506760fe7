"""The default method: rounds to a local optimum, then restarts. docs/search.md has the outline."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import carried_over
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import choose, when
from jaxl0._search import budget
from jaxl0._search.ladder import climb_alone, size_reached
from jaxl0._search.moves import discarded
from jaxl0._search.refit import COUNTED, Fit
from jaxl0._search.rounds import Outcome, is_last_round, search_round
from jaxl0._steps.batching import in_turn, together
from jaxl0._steps.methods import NAMED_METHODS, Method
from jaxl0._steps.state import State, Status

_EXCHANGES = 30


class Search(NamedTuple):
    fitted: Array  # the objective at the last refit; at any other, the point is still to be fitted
    stuck: Array  # whether a round has failed to improve the point
    restarts: Array  # still to be made


def _start(problem: Problem, state: State) -> Search | None:
    if not state.options.effort:
        return None
    restarts = budget.restarts(problem, state.s, state.options.effort)
    return Search(jnp.full_like(state.objective, -jnp.inf), jnp.array(False), restarts)


def iterate(problem: Problem, state: State) -> State:
    """One round; or once the point is stuck, one restart with all the rounds of its descent."""
    effort = state.options.effort
    if not effort:
        return NAMED_METHODS["apg+"].iterate(problem, state)
    if budget.may_restart(problem, effort):  # each round of a descent then has its own gradient
        return in_turn(_fill_or_search)(problem, state, None)
    products = together(lambda problem, state: _products(problem, state.point))(problem, state)
    return in_turn(_fill_or_search)(problem, state, products)


def _products(problem: Problem, point: Point) -> Array:
    return problem.correlate(problem.loss.slope(point.z))


def _fill_or_search(problem: Problem, state: State, products: Array | None) -> State:
    if problem.blocks.limit(state.max_s) <= budget.window(problem):
        return _search(problem, state, products)
    large = (state.s > budget.window(problem)) & (state.stats.iterations == 0) & ~state.done
    return lax.cond(large, lambda: _fill(problem, state), lambda: _search(problem, state, products))


def _fill(problem: Problem, state: State) -> State:
    """A round reconsiders only a window of the support, while the paper's steps fill any."""
    start = Fit.unfitted(state.point)
    fit = climb_alone(problem, state, start, size_reached(problem, state.point), _EXCHANGES)
    state = state.replace(memory=state.memory._replace(fitted=fit.point.objective))
    return ended(with_fit(state, fit), state.options.effort <= 1)


def _search(problem: Problem, state: State, products: Array | None) -> State:
    fitted, restarting, restarts = state.memory
    residual = jnp.where(state.objective == fitted, state.residual, jnp.inf)
    best = Fit.unfitted(state.point)._replace(residual=residual)
    if products is None:
        outcome = descend(problem, state, best, restarting)
    else:
        outcome = search_round(problem, state, best, products, state.keep[:0], jnp.array(False))

    lower = outcome.fit.point.objective < state.objective - outcome.threshold
    improved = jnp.where(restarting, lower, outcome.improved)
    point, residual, _ = choose(improved | ~restarting, outcome.fit, best)
    restarts = jnp.where(outcome.perfect, 0, restarts - restarting.astype(jnp.int32))
    unchanged = jnp.where(improved, 0, state.unchanged + 1)
    memory = Search(point.objective, ~improved, restarts)
    state = state.replace(point=point, residual=residual, unchanged=unchanged, memory=memory)
    state = state.counting(**dict(zip(COUNTED, outcome.fit.counts, strict=True)))
    state = state.ending(jnp.isnan(outcome.threshold) & ~restarting, Status.NON_FINITE)
    return ended(state, (~improved & (restarts <= 0)) | is_last_round(problem, state))


def with_fit(state: State, fit: Fit) -> State:
    state = state.replace(point=fit.point, residual=fit.residual)
    return state.counting(**dict(zip(COUNTED, fit.counts, strict=True)))


def ended(state: State, condition: Array | bool) -> State:
    state = state.ending(condition & (state.residual <= state.tol), Status.CONVERGED)
    return state.ending(jnp.asarray(condition), Status.STALLED)


def descend(problem: Problem, state: State, best: Fit, restarting: Array) -> Outcome:
    """One round from `best`; or if `restarting`, rounds from a part of it while they improve."""
    n, support, seed = problem.shape[1], best.point.support, state.memory.restarts
    leaving = restarting & discarded(problem.blocks.leaders(support), seed)
    leaving &= ~among(state.keep, support)

    def another_round(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcome, rounds = carry
        barred = jnp.sort(jnp.where(leaving & (rounds == 0), support, n))
        products = _products(problem, outcome.fit.point)
        return search_round(problem, state, outcome.fit, products, barred, restarting), rounds + 1

    def going(carry: tuple[Outcome, Array]) -> Array:
        outcome, rounds = carry
        retraced = jnp.all(outcome.fit.point.support == support)
        allowed = rounds < budget.rounds(problem, state.options.effort)
        return (rounds == 0) | (restarting & outcome.improved & ~retraced & allowed)

    rest = jnp.sort(jnp.where(leaving, n, support))
    start = when(restarting, lambda: Fit.unfitted(moved_to(problem, best.point, rest)), best)
    no = jnp.array(False)
    first = (Outcome(start, no, no, start.residual), jnp.int32(0))
    return lax.while_loop(going, another_round, first)[0]


def moved_to(problem: Problem, point: Point, support: Array) -> Point:
    return problem.restrict(support).point(carried_over(point.support, point.values, support))


def is_swap_optimal(problem: Problem, state: State) -> Array:
    """Whether the last round at this point scored every swap."""
    if not isinstance(state.memory, Search):
        return jnp.array(False)
    effort, most = state.options.effort, budget.window(problem)
    whole = budget.round_pool_size(problem, state.s, effort) >= problem.blocks.count
    scored = whole | (state.s <= budget.largest_scanned(problem, effort))
    most = min(most, budget.GROUPS_TO_SWAP) if problem.blocks.widest > 1 else most
    return state.memory.stuck & scored & (problem.blocks.size(state.point.support) <= most)


AUTO = Method(iterate, _start)
