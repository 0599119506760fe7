"""The search of a lone solve: rounds to a local optimum, then restarts. docs/search.md has the
outline. Several lanes may make it in step, and each then ends as it would alone."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._problem.columns import ratio
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import namespace
from jaxl0._search import budget as budgets
from jaxl0._search.batch import Batch, Fit, Lane
from jaxl0._search.budget import Budget
from jaxl0._search.flow import PerLane, repeat, stage, when, where
from jaxl0._search.growth import grow
from jaxl0._search.local_search import discarded
from jaxl0._search.proposals import Aim, Outcome
from jaxl0._search.rounds import search_round
from jaxl0._status import Status


class Course(NamedTuple):
    """Each lane's search, between two iterations."""

    fit: Fit
    s: PerLane
    tol: PerLane
    status: PerLane
    iterations: PerLane
    unchanged: PerLane  # iterations since the support last changed
    stuck: PerLane  # whether a round has failed to improve the fit
    exhausted: PerLane  # whether that round could score every swap in its pool
    restarts: PerLane  # still to be made

    @property
    def running(self) -> PerLane:
        return self.status == int(Status.RUNNING)

    def ending(self, condition: PerLane, status: Status) -> "Course":
        """With this status where the condition holds, unless it has ended already."""
        xp = namespace(self.status)
        return self._replace(status=xp.where(condition & self.running, int(status), self.status))

    def finished(self, condition: PerLane) -> "Course":
        converged = self.ending(condition & (self.fit.residual <= self.tol), Status.CONVERGED)
        return converged.ending(condition, Status.STALLED)


def iterate(batch: Batch, active: PerLane, course: Course, budget: Budget, effort: float) -> Course:
    """One round; or once the fit is stuck, one restart with all the rounds of its descent. A large
    support is first grown. The caller counts the iteration."""
    window = budgets.max_swap_size(batch.problem)
    if batch.room <= window:
        return _search(batch, active, course, budget)
    is_large = (course.s > window) & (course.iterations == 0)
    growing, searching = active & is_large, active & ~is_large

    def grown() -> Course:
        fit = grow(batch, growing, course.fit, course.s, course.tol)
        return course._replace(fit=fit).finished(growing & (effort <= 1))

    after = when(growing, grown, course)
    return when(searching, lambda: _search(batch, searching, course, budget), after)


def _search(batch: Batch, active: PerLane, course: Course, budget: Budget) -> Course:
    xp, best, restarting = batch.xp, course.fit, course.stuck
    is_last = course.iterations + 1 >= budget.rounds
    outcome = _descend(batch, active, course, budget, ~is_last)

    lower = outcome.fit.objective < best.objective - outcome.threshold
    improved = xp.where(restarting, lower, outcome.improved)
    # Only an exact model has restarts of its own, which have tried much of what these would.
    has_returned = (outcome.fit.support == best.support).all(-1) & batch.problem.is_quadratic
    left = xp.where(has_returned, course.restarts - rules.RETURN_COST, course.restarts - 1)
    restarts = xp.where(outcome.perfect, 0, xp.where(restarting, left, course.restarts))
    course = course._replace(
        fit=where(improved | ~restarting, outcome.fit, best._replace(counts=outcome.fit.counts)),
        unchanged=xp.where(improved, 0, course.unchanged + 1),
        stuck=~improved,
        exhausted=xp.where(restarting, course.exhausted, outcome.exhausted | outcome.perfect),
        restarts=restarts,
    )
    course = course.ending(xp.isnan(outcome.threshold) & ~restarting, Status.NON_FINITE)
    return course.finished((~improved & (restarts <= 0)) | is_last)


def _descend(
    batch: Batch, active: PerLane, course: Course, budget: Budget, is_rough: PerLane
) -> Outcome:
    """One round from the fit; or in a restart, rounds from a part of it while they gain."""
    xp, problem, best = batch.xp, batch.problem, course.fit
    restarting, none = active & course.stuck, xp.full_like(best.support, problem.shape[1])
    start, left = when(restarting, lambda: _a_part(batch, restarting, course), (best, none))
    aim = Aim(
        course.s,
        course.tol,
        course.iterations,
        none,
        is_rough & (not problem.is_quadratic),
        restarting,
    )

    def another_round(carry: tuple[Outcome, PerLane], active: PerLane) -> tuple[Outcome, PerLane]:
        before, rounds = carry
        own = aim._replace(barred=where(rounds == 0, left, none))
        return search_round(batch, active, before.fit, own, budget), rounds + 1

    def going(carry: tuple[Outcome, PerLane]) -> PerLane:
        outcome, rounds = carry
        retraced = (outcome.fit.support == best.support).all(-1)
        goes_on = restarting & outcome.improved & ~retraced & (rounds < budget.rounds)
        return active & ((rounds == 0) | goes_on)

    return repeat(going, another_round, (Outcome.before(batch, start), batch.full(0, "int32")))[0]


def _a_part(batch: Batch, active: PerLane, course: Course) -> tuple[Fit, PerLane]:
    """The fit less a random third or more of its blocks, and the columns that have left."""
    xp, problem, fit = batch.xp, batch.problem, course.fit
    support, n = fit.support, problem.shape[1]
    sizes = xp.sqrt((ratio(fit.values[..., :-1], fit.scales[:, None]) ** 2).sum(1))
    if problem.blocks.widest > 1:
        leads = problem.blocks.leaders(support)[:, :, None] == support[:, None]
        sizes = xp.take_along_axis(sizes, leads.argmax(-1), -1)
    leaving = discarded(xp.where(support < n, sizes, 0), course.restarts)
    leaving &= ~(support[:, :, None] == batch.keep[None, None]).any(-1)
    if problem.total is not None:  # the rest must still reach it
        leaving &= (((support < n) & ~leaving).sum(-1, dtype="int32") >= batch.facts.fewest)[
            :, None
        ]

    rest = xp.where(leaving, n, support)
    order = xp.argsort(rest, axis=-1)
    w = xp.take_along_axis(xp.where(leaving[:, None], 0, fit.values[..., :-1]), order[:, None], -1)
    part = fit._replace(
        support=xp.take_along_axis(rest, order, -1),
        values=xp.concatenate([w, fit.values[..., -1:]], axis=-1),
        scales=xp.take_along_axis(fit.scales, order, -1),
        objective=batch.full(np.nan),
        residual=batch.full(np.inf),
    )
    if problem.total is not None:
        part = _with_the_total(batch, active, part)
    return part, xp.where(leaving, support, n)


@stage
def _with_the_total(batch: Batch, active: Array, fit: Fit) -> Fit:
    def of_lane(lane: Lane, fit: Fit) -> Fit:
        subspace = lane.problem.restrict(fit.support)
        point = subspace.nearest(ratio(fit.values, subspace.columns.scales))
        return lane.fit_at(point, fit.residual, fit.counts)

    return batch.map(of_lane, active, fit)


def scores_every_swap(problem: Problem, s: PerLane, support: PerLane, scanned: int) -> PerLane:
    """Whether a round at this size sees the swap of each member with each other block."""
    whole = budgets.pool_size(problem, s) >= problem.blocks.count
    most = rules.GROUPS_TO_SWAP if problem.blocks.widest > 1 else budgets.max_swap_size(problem)
    is_small = problem.blocks.size(support) <= most
    return (whole | (s <= scanned)) & is_small & problem.pattern.is_explicit
