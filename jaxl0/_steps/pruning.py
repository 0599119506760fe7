"""The paper's iterates in fewer passes over X.

A pass picks a few columns to watch: the support, and the columns that come nearest to entering.
The method then runs, unchanged, on the narrow problem that these make. An iteration stands if the
bound shows that the other columns would have changed neither its projection nor its stopping test.
The first that does not stand is made again, after a pass at its own point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.subset import is_copied
from jaxl0._design.support import locate
from jaxl0._problem.columns import magnitudes
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Gradient, Point, Problem
from jaxl0._runtime.pytree import when
from jaxl0._steps.batching import in_turn, together
from jaxl0._steps.bound import Enclosure, enclosure, reference_at
from jaxl0._steps.method import BaseMap, Composed, Method, converged_if_still
from jaxl0._steps.options import Options
from jaxl0._steps.projected_gradient import first_trial, residual_scale, trial_of
from jaxl0._steps.state import State

# With fewer columns for each watched one, watching costs more than the passes that it saves.
_LEAST_COLUMNS = 8
_LEAST_COLUMNS_IF_BACKTRACKING = 32  # its steps are longer, so the bound decides fewer of them
# Rows, and columns, for each watched column of a sparse X that is too large to copy. Its steepest
# columns are its fullest, so reading many of them in place costs as much as a pass.
_LEAST_SIDE_IF_IN_PLACE = 32


class Driver(NamedTuple):
    """The driver's part of each iteration."""

    counted: Callable[[State], State]  # counts it, and applies the limits
    recorded: Callable[..., Any]  # writes it in the log, if it stands


class _Run(NamedTuple):
    state: State
    log: Any
    until: Array | None  # the count of iterations at which to pause
    awaits_pass: Array  # the iteration has made its acceleration, and needs a pass to go on

    @property
    def done(self) -> Array:
        return self.state.done_by(self.until)


def watched_columns(
    problem: Problem, method: Method, options: Options, max_s: int, backtracks: bool
) -> int:
    """Zero if the run is not pruned. Only a loss of a linear predictor has the bound."""
    if not (options.prune and isinstance(method, Composed) and isinstance(problem.loss, RowLoss)):
        return 0
    if problem.pattern.restricts or problem.total is not None:  # the largest need not enter
        return 0
    watched = problem.blocks.columns_in(_watched_blocks(problem, method.base_map, max_s))
    least = _LEAST_COLUMNS_IF_BACKTRACKING if backtracks else _LEAST_COLUMNS
    is_cheap = (
        is_copied(problem.design, watched)
        or min(problem.shape) >= _LEAST_SIDE_IF_IN_PLACE * watched
    )
    return watched if is_cheap and problem.shape[1] >= least * watched else 0


def _watched_blocks(problem: Problem, base_map: BaseMap, max_s: int) -> int:
    """Room for the supports that the step starts from, and for another from each gradient."""
    return (base_map.supports + base_map.gradients) * problem.blocks.limit(max_s)


def run_pruned(
    problem: Problem, method: Composed, state: State, log: Any, until: Array | None, driver: Driver
) -> tuple[State, Any]:
    """Under `vmap` each element goes on until it needs a pass, and one then serves them all."""

    def until_in_doubt(problem: Problem, run: _Run, slopes: Any, products: Any) -> _Run:
        return _until_in_doubt(problem, method, driver, run, slopes, products)

    def after_a_pass(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        run, passes = carry
        slopes = [problem.loss.slope(start.z) for start in method.base_map.starts(run.state)]
        products = together(Problem.correlate, problem, slopes, run.done)
        return in_turn(until_in_doubt)(problem, run, slopes, products), passes + len(slopes)

    awaits_pass = state.stats.iterations == 0  # at the start there is nothing to accelerate
    run, passes = lax.while_loop(
        lambda carry: ~carry[0].done,
        after_a_pass,
        (_Run(state, log, until, awaits_pass), jnp.int32(0)),
    )
    spared = run.state.stats.gradients - state.stats.gradients - passes
    return run.state.replace(spared=run.state.spared + spared), run.log


def _until_in_doubt(
    problem: Problem,
    method: Composed,
    driver: Driver,
    run: _Run,
    slopes: list[Array],
    products: list[Array],
) -> _Run:
    base_map, n = method.base_map, problem.shape[1]

    def on_every_column() -> _Run:
        gradients = map(problem.gradient, base_map.starts(run.state), products)
        after = driver.counted(converged_if_still(base_map.step(problem, run.state, *gradients)))
        return _Run(after, driver.recorded(run.log, after), run.until, jnp.array(False))

    # At the point of the pass, the watched columns hold the projection by their choice. But
    # bounded columns rank differently at each step size that backtracking tries.
    if run.state.backtracks and problem.bounds.limits:
        run = when(run.awaits_pass, on_every_column, run)

    columns = _watch(problem, base_map, run.state, products)
    narrow = problem.narrowed(columns, _watched_blocks(problem, base_map, run.state.max_s))
    references = [
        reference_at(problem, *one, columns) for one in zip(slopes, products, strict=True)
    ]
    seen = [problem.design.take(each, columns) for each in products]

    def iterate(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        run, at_pass = carry[0], carry[0].awaits_pass
        before = method.acceleration(narrow, run.state, where=~at_pass)
        gradients, rests, projects = [], [], jnp.array(True)
        for start, reference, known in zip(base_map.starts(before), references, seen, strict=True):
            slope = narrow.loss.slope(start.z)
            own = when(~at_pass, functools.partial(narrow.correlate, slope), known)
            gradients.append(narrow.gradient(start, own, slope))
            rests.append(enclosure(narrow, reference, slope, at_pass))
            projects &= _none_enters(narrow, before, start, gradients[-1], rests[-1])

        def attempt() -> tuple[State, Array]:
            after = base_map.step(narrow, before, *gradients)
            after, tested = _tested(before, after, gradients[0], rests[0])
            stands = tested | at_pass
            return when(stands, lambda: driver.counted(after), before), stands

        state, stands = when(projects | at_pass, attempt, (before, jnp.array(False)))
        return _Run(state, driver.recorded(run.log, state, stands), run.until, ~stands), stands

    local = _relabelled(run.state, lambda support: _positions(columns, support, n))
    first = run._replace(state=local), jnp.array(True)
    ended = lax.while_loop(lambda carry: carry[1] & ~carry[0].done, iterate, first)[0]
    return ended._replace(state=_relabelled(ended.state, lambda at: _columns(columns, at, n)))


def _watch(problem: Problem, base_map: BaseMap, state: State, products: list[Array]) -> Array:
    """The starts' supports, and for each gradient at least the s other blocks that it favours."""
    columns = jnp.concatenate([start.support for start in base_map.starts(state)])
    most = problem.blocks.limit(state.max_s)
    supports = base_map.supports
    for product in products:
        supports += 1
        sizes = magnitudes(problem.box().usable(-first_trial(state) * product, 1.0))
        columns = problem.largest(sizes, supports * state.s, supports * most, columns)
    return columns


def _tested(
    before: State, after: State, gradient: Gradient, rest: Enclosure
) -> tuple[State, Array]:
    """With an upper bound for its residual, and whether the stopping test is beyond doubt."""
    distance = after.residual * residual_scale(before, gradient, after.step_size)
    scales = residual_scale(before, gradient, after.step_size, rest.squared_norms)
    most, least = distance / scales
    residual = jnp.where(jnp.isfinite(scales[0]), most, jnp.nan)
    tested = (residual < after.tol) | (least >= after.tol)
    return converged_if_still(after.replace(residual=residual)), tested


def _none_enters(
    narrow: Problem, state: State, start: Point, gradient: Gradient, rest: Enclosure
) -> Array:
    """Whether s watched blocks of the trial point are larger than any other can be."""
    step_size = first_trial(state)
    trial = trial_of(narrow, start, gradient, step_size)
    if state.backtracks:
        # A shorter step only helps a watched entry, unless this one takes it across zero.
        w = trial_of(narrow, start, gradient, jnp.zeros_like(step_size))
        trial = jnp.where(jnp.sign(w) * trial < 0, 0, trial)
    sizes = magnitudes(narrow.box().usable(trial, 1.0))
    sizes = narrow.blocks.norms(narrow.favouring(sizes, state.keep))
    return jnp.sum(sizes > step_size * rest.largest, dtype=jnp.int32) >= state.s


def _is_point(node: Any) -> bool:
    return isinstance(node, Point)


def _relabelled(state: State, label: Callable[[Array], Array]) -> State:
    """With other indices for its columns."""

    def of_node(node: Any) -> Any:
        return node._replace(support=label(node.support)) if _is_point(node) else node

    state = jax.tree.map(of_node, state, is_leaf=_is_point)
    return state.replace(keep=label(state.keep)) if state.keep.size else state


def _positions(columns: Array, support: Array, n: int) -> Array:
    """A column that is not watched becomes -1. Only a support that is merely compared has one."""
    position, found = locate(columns, support)
    return jnp.where(support < n, jnp.where(found, position, -1), columns.size)


def _columns(columns: Array, positions: Array, n: int) -> Array:
    return jnp.where(positions < 0, -1, jnp.take(columns, positions, mode="fill", fill_value=n))
