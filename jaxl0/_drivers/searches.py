"""Lone searches, from a request to their solutions. The stages are in `_search`."""

from collections.abc import Callable

import jax
import numpy as np

from jaxl0._checks.inputs import has_tracer, on_host_unless_traced
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import lanes_at_a_time
from jaxl0._drivers.models import with_thresholds
from jaxl0._drivers.request import Request
from jaxl0._drivers.solution import Solution, Trace
from jaxl0._drivers.starts import start
from jaxl0._problem.ordinal import OrdinalLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.progress import Advance
from jaxl0._search import budget, lone
from jaxl0._search.batch import COUNTED, Batch, Fit, Lanes, resized, tasks_for
from jaxl0._search.budget import Budget
from jaxl0._search.flow import PerLane, for_each, quietly, repeat, staged, where
from jaxl0._search.lone import Course
from jaxl0._search.rehearsal import compile_round
from jaxl0._search.sizes import round_up
from jaxl0._status import Status
from jaxl0._steps.state import Stats

_MOST_SIDE_BY_SIDE = 32
_LEAST_ROOM = 16

Budgeting = Callable[[Problem, PerLane, PerLane, float], Budget]  # as `budget.single_fit_budget`


def lone_room(problem: Problem, request: Request, sizes: PerLane) -> int:
    """Outside a trace it is one of a few values, so that sizes share their programs."""
    if has_tracer(sizes) or problem.blocks.widest > 1:
        return problem.blocks.limit(request.max_s)
    return problem.blocks.limit(round_up(max(request.max_s, _LEAST_ROOM), 2))


def run(
    batch: Batch,
    request: Request,
    fit: Fit,
    s: PerLane,
    status: PerLane,
    allowance: Budget,
    advance: Advance | None = None,
) -> tuple[Course, Trace | None]:
    """Each running lane's search from its fit, to the end."""
    effort, max_iter = request.options.effort, batch.full(request.max_iter, "int32")
    batch = batch.replace(tasks=tasks_for(batch.problem, allowance.refits))
    compile_round(batch, fit, s, allowance)

    def within_limits(course: Course) -> Course:
        broken = ~batch.xp.isfinite(course.fit.objective) | batch.xp.isnan(course.fit.residual)
        course = course.ending(broken, Status.NON_FINITE)
        return course.ending(course.iterations >= max_iter, Status.MAX_ITER)

    def step(carry: tuple[Course, Trace | None], active: PerLane) -> tuple[Course, Trace | None]:
        course = lone.iterate(batch, active, carry[0], allowance, effort)
        course = within_limits(course._replace(iterations=course.iterations + 1))
        if advance:
            advance()
        return course, recorded(carry[1], course)

    course = first_course(batch, request, fit, s, status)
    course = within_limits(course._replace(restarts=batch.full(allowance.restarts, "int32")))
    return repeat(lambda carry: carry[0].running, step, (course, empty_trace(batch, request)))


def first_course(batch: Batch, request: Request, fit: Fit, s: PerLane, status: PerLane) -> Course:
    zero, no = batch.full(0, "int32"), batch.full(False, bool)
    return Course(fit, s, batch.full(request.tol), status, zero, zero, no, no, zero)


def empty_trace(batch: Batch, request: Request) -> Trace | None:
    if request.trace_length is None:
        return None
    shape = (batch.facts.unit.size, request.trace_length)
    missing, absent = batch.xp.full(shape, request.unrecorded), batch.xp.full(shape, -1, "int32")
    return Trace(missing, missing, absent, absent, absent)


def recorded(trace: Trace | None, course: Course) -> Trace | None:
    """With the iteration that has just been made."""
    if trace is None:
        return None
    fit, counts = course.fit, dict(zip(COUNTED, course.fit.counts.T, strict=True))
    row = (fit.objective, fit.residual, counts["gradients"], counts["cg_steps"], course.unchanged)
    here = (
        np.arange(trace.objective.shape[1], dtype=np.int32)[None] == course.iterations[:, None] - 1
    )
    return where(here, Trace._make(entry[:, None] for entry in row), trace)


def concluded(
    batch: Batch, request: Request, course: Course, trace: Trace | None, scanned: int
) -> Solution:
    """A solution for each lane. `scanned` is that of its budget."""
    xp, problem, fit = batch.xp, batch.problem, course.fit
    n, length = problem.shape[1], problem.blocks.columns_in(request.max_s)
    refused = (course.status == int(Status.INVALID_INPUT)) | (
        course.status == int(Status.INVALID_SIZE)
    )
    values = resized(xp.where(refused[:, None, None], 0, fit.values[..., :-1]), length, 0)
    intercept = xp.where(refused[:, None], np.nan, fit.intercept)
    is_single = problem.loss.outputs == 1
    counts = dict(zip(COUNTED, fit.counts.T, strict=True))
    scored = lone.scores_every_swap(problem, course.s, fit.support, scanned)
    return Solution(
        support=resized(xp.where(refused[:, None], n, fit.support), length, n),
        values=values[:, 0] if is_single else values.swapaxes(1, 2),
        intercept=intercept[:, 0] if is_single else intercept,
        objective=xp.where(refused, np.nan, fit.objective),
        residual=fit.residual,
        status=course.status,
        swap_optimal=scored
        & course.stuck
        & course.exhausted
        & (course.status == int(Status.CONVERGED)),
        stats=Stats(course.iterations, extrapolations=0 * course.iterations, **counts),
        trace=trace,
        n=n,
        passes=counts["gradients"],
    )


def searched(
    problem: Problem,
    lanes: Lanes,
    sizes: PerLane,
    request: Request,
    budgeting: Budgeting = budget.single_fit_budget,
    advance: Advance | None = None,
) -> Solution:
    """One batch of lanes, from start to finish."""
    room = lone_room(problem, request, sizes)
    batch, (fit, s, status, *_) = start(problem, lanes, sizes, request, room)
    allowance = budgeting(problem, batch.facts.live, s, request.options.effort)
    course, trace = run(batch, request, fit, s, status, allowance, advance)
    return concluded(batch, request, course, trace, allowance.scanned)


@staged
def alone(problem: Problem, s: PerLane, request: Request) -> Solution:
    return _first(searched(problem, Lanes(), on_host_unless_traced(s)[None], request))


@quietly
def watched(problem: Problem, s: int, request: Request, advance: Advance) -> Solution:
    """`alone`, with a report after each iteration."""
    return _first(searched(problem, Lanes(), np.int32([s]), request, advance=advance))


def _first(solutions: Solution) -> Solution:
    return jax.tree.map(lambda field: field[0], solutions)


@staged
def each_alone(problem: Problem, lanes: Lanes, sizes: PerLane, request: Request) -> Solution:
    return side_by_side(problem, lanes, sizes, request, budget.single_fit_budget)


def side_by_side(
    problem: Problem, lanes: Lanes, sizes: PerLane, request: Request, budgeting: Budgeting
) -> Solution:
    """Any number of lanes, a few at a time."""
    count, xp = sizes.size, namespace(sizes)
    size = lanes_at_a_time(problem, lone_room(problem, request, sizes), count, _MOST_SIDE_BY_SIDE)
    places = np.arange(count + -count % size, dtype=np.int32).reshape(-1, size)
    lanes, sizes = jax.tree.map(lambda field: field[places % count], (lanes, sizes))
    # An invalid size ends at once, so it is a free filler for the last batch.
    sizes = xp.where(places < count, sizes, -1)

    def of_batch(lanes: Lanes, sizes: PerLane) -> Solution:
        return searched(problem, lanes, sizes, request, budgeting)

    found = for_each(of_batch, xp.ones(len(places), bool), lanes, sizes)
    return jax.tree.map(lambda field: field.reshape(places.size, *field.shape[2:])[:count], found)


def delivered(problem: Problem, solutions: Solution) -> Solution:
    """A solution or a batch as the user gets it: in JAX's arrays, with derivatives if traced."""
    if has_tracer(problem, solutions):
        return _differentiable(problem, solutions)
    if isinstance(problem.loss, OrdinalLoss):
        each = [
            with_thresholds(problem, one)
            for one in (solutions if solutions.status.ndim else [solutions])
        ]
        thresholds = np.array([one.intercept for one in each])
        solutions = solutions.replace(intercept=thresholds.reshape(*solutions.status.shape, -1))
    return jax.device_put(solutions)


_differentiable = jax.jit(loop.differentiable)
