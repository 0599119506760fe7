"""The path of the default method: the whole search at each size, and beyond its window, growth."""

from typing import NamedTuple

import jax
import numpy as np

from jaxl0 import _rules as rules
from jaxl0._drivers import searches
from jaxl0._drivers.request import Request
from jaxl0._drivers.solution import Solution, Trace
from jaxl0._drivers.starts import start
from jaxl0._problem.problem import Problem
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lanes
from jaxl0._search.climb import climb
from jaxl0._search.flow import PerLane, repeat, staged, where
from jaxl0._search.growth import scaled_step
from jaxl0._search.lone import Course
from jaxl0._search.sizes import next_size
from jaxl0._status import Status


@staged
def climbed_path(problem: Problem, sizes: PerLane, request: Request) -> Solution:
    """Up through sizes that do not depend on the list: every small one, and then a grid."""
    room = searches.lone_room(problem, request, sizes)
    # Each listed size is first a lane of its own, so that each is checked.
    batch, (fit, sizes, status, *_) = start(problem, Lanes(), sizes, request, room)
    unfitted = searches.first_course(batch, request, fit, sizes, status)
    refusals = searches.concluded(batch, request, unfitted, searches.empty_trace(batch, request), 0)

    # The smallest valid size has the start, which is what is left of `w0` there.
    xp, is_valid = batch.xp, unfitted.running
    first = xp.where(is_valid, sizes, room + 1).argmin()[None]
    fit, facts = jax.tree.map(lambda field: field[first], (fit, batch.facts))
    batch = batch.replace(facts=facts)
    lowest = xp.maximum(problem.blocks.size(fit.support), facts.fewest)
    return climb(_Path(batch, request), fit, lowest, xp.where(is_valid, sizes, -1), refusals)


class _Reached(NamedTuple):
    course: Course
    trace: Trace | None

    @property
    def fit(self) -> Fit:
        return self.course.fit


class _Path:
    """A `Climber` with one lane."""

    def __init__(self, batch: Batch, request: Request) -> None:
        self._batch, self._request = batch, request
        self._small = budget.max_swap_size_in_fold(batch.problem, request.keep.size)
        self._window = budget.max_swap_size(batch.problem)
        self.columns = batch.problem.shape[1]
        self.rooms = sorted(
            {min(top, batch.room) for top in (self._small, self._window, batch.room)}
        )

    def next_size(self, size: PerLane) -> PerLane:
        xp = self._batch.xp
        within = xp.where(size < self._small, size + 1, xp.minimum(next_size(size), self._window))
        return xp.where(size < self._window, within, next_size(size))

    def entered(self, fit: Fit, room: int, size: PerLane) -> _Reached:
        batch = self._batch.replace(room=room)
        course = self._course(fit.with_length(batch.length, self.columns), 0 * size - 1)
        return _Reached(course, searches.empty_trace(batch, self._request))

    def _course(self, fit: Fit, size: PerLane) -> Course:
        batch = self._batch
        fit = fit._replace(residual=batch.full(np.inf), counts=0 * fit.counts)
        running = batch.full(int(Status.RUNNING), "int32")
        return searches.first_course(batch, self._request, fit, size, running)

    def step(
        self, origin: _Reached, latest: _Reached, size: PerLane, is_listed: PerLane, room: int
    ) -> _Reached:
        batch = self._batch.replace(room=room)
        if room > self._window:
            return self._grown(batch, origin.fit, size, is_listed)
        allowance = budget.single_fit_budget(
            batch.problem, batch.facts.live, size, self._request.options.effort
        )
        allowance = allowance._replace(restarts=-(-allowance.restarts // rules.SIZES_PER_RESTART))

        def search(carry: tuple[_Reached, PerLane], _: PerLane) -> tuple[_Reached, PerLane]:
            """If it ends above a listed size that lies between, it starts again from that one."""
            is_first = carry[1] == 0
            begun = self._course(where(is_first, origin.fit, latest.fit), size)
            found = searches.run(batch, self._request, begun.fit, size, begun.status, allowance)
            rose = (latest.course.s > origin.course.s) & (
                found[0].fit.objective > latest.fit.objective
            )
            return _Reached(*found), batch.xp.where(is_first & rose, carry[1] + 1, 2)

        return repeat(lambda carry: carry[1] < 2, search, (origin, batch.full(0, "int32")))[0]

    def _grown(self, batch: Batch, fit: Fit, size: PerLane, is_listed: PerLane) -> _Reached:
        """By one step from the grid size below, so supports nest."""
        course = self._course(fit, size)
        tol = batch.xp.where(is_listed, course.tol, rules.ROUGH_TOLERANCE)
        fit = scaled_step(batch, course.running, course.fit, size, tol)
        course = course._replace(fit=fit, iterations=course.iterations + 1).finished(course.running)
        return _Reached(
            course, searches.recorded(searches.empty_trace(batch, self._request), course)
        )

    def result(self, reached: _Reached) -> Solution:
        scanned = budget.largest_scanned(self._batch.problem, self._request.options.effort)
        return searches.concluded(self._batch, self._request, *reached, scanned)
