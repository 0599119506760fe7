"""Scoring by cross-validation, with the folds as lanes that go from size to size."""

import contextvars
import functools
import operator
import os
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxl0._arrays import EitherArray, namespace
from jaxl0._compiled import is_tracing
from jaxl0._drivers import lanes
from jaxl0._drivers.lanes import LaneFits, Lanes
from jaxl0._drivers.models import as_solution
from jaxl0._drivers.request import Request
from jaxl0._drivers.solution import Solution
from jaxl0._linear_model import LinearModel
from jaxl0._progress import Advance, Progress, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._search.budget import gain_in_a_lane
from jaxl0._search.sizes import size_grid
from jaxl0._selection.folds import Fold
from jaxl0._selection.rows import Penalised, fold_weights, held_out_weights
from jaxl0._selection.scores import BROKE_DOWN, FITTED, Scores
from jaxl0._selection.traced_lanes import fit_every_pair
from jaxl0._steps.state import Status
from jaxl0._threads import in_threads

_MOST_THREADS = 4
_HELD_ENTRIES = 2**26  # beyond this, a batch's means and norms are computed anew for each size


class _Reached(NamedTuple):
    penalty: Penalty
    size: int


class ByLanes:
    """It remembers its fits, so that each new size starts from another.

    For a `final_fit`, a lane `with_all_rows` must run beside the folds. If `separated_below` is
    given, it gives up when a fit with no ridge has a lower objective than that, or a held-out loss
    that is not finite.
    """

    def __init__(
        self,
        penalised: Penalised,
        request: Request,
        folds: list[Fold],
        with_all_rows: bool,
        separated_below: float | None,
        advance: Advance,
    ) -> None:
        self._separated_below = separated_below
        self._penalised = penalised
        self._problem = problem = penalised(Penalty(0.0))
        self._request = lanes.for_lanes(request)
        self._advance = advance
        self._weights = held_out_weights(problem, folds)
        every_row = np.ones(problem.shape[0], bool)
        further = [Fold(every_row, ~every_row)] if with_all_rows else []
        self._batches = batches = lanes.in_batches(problem, folds + further)
        self._fits: dict[_Reached, list[LaneFits]] = {}  # for each batch
        self.gave_up = False

        @functools.lru_cache(max(1, _HELD_ENTRIES // (len(batches[0]) * sum(problem.shape))))
        def lanes_of(batch: int) -> Lanes:
            return Lanes.of(problem, [fold_weights(problem, fold) for fold in batches[batch]])

        self._lanes = lanes_of

    def score(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> Scores:
        if is_tracing(self._problem, self._request, penalties, sizes):
            return self._scores(*self._traced(penalties, sizes))
        for size in np.unique(np.minimum(sizes, self._problem.blocks.count)).tolist():
            self._climb(penalties, size)
        if self.gave_up:
            return Scores.unfitted(self._weights, len(penalties), len(sizes))
        fits = [self._joined(penalty, size) for penalty in penalties for size in sizes]
        shape = (-1, len(penalties), len(sizes))
        held_out = np.stack([each.held_out for each in fits], axis=1)
        objective = np.stack([each.models.objective for each in fits], axis=1)
        return self._scores(held_out.reshape(shape), objective.reshape(shape))

    def fold_models(self, penalty: Penalty, size: int) -> list[LinearModel]:
        models = self._joined(penalty, size).models
        return [
            jax.tree.map(operator.itemgetter(fold), models).within(self._problem.shape[1])
            for fold in range(len(self._weights))
        ]

    def final_fit(self, penalty: Penalty, size: int, progress: Progress) -> Solution:
        """The lane on all rows, for a pair that has been scored, to the request's `tol`.

        First each fit of its batch is carried to all the rows, since a fold may have found columns
        that the lane missed. Then the others idle, so that no further program is compiled.
        """
        goal, request = self._goal(penalty, size), self._request
        count = len(self._batches[-1])
        batch = Lanes.of(self._problem, [fold_weights(self._problem, self._batches[-1][-1])], count)
        models = self._fits[goal][-1].models
        with progress_bar(None, "fitting", progress):
            rough = lanes.fold_tolerances(self._problem, batch, np.int32(goal.size))
            carried = self._fit(batch, models, rough, goal).models
            objectives = np.where(np.isnan(carried.objective), np.inf, carried.objective)
            best = int(objectives.argmin())
            # A small gain would only fit noise that the folds never scored.
            if objectives[best] < (1 - gain_in_a_lane(request.options.effort)) * objectives[-1]:
                models = carried
            else:
                best = count - 1
            tolerances = np.where(np.arange(count) == best, request.tol, np.inf).astype(rough.dtype)
            fits = self._fit(batch, models, tolerances, goal)
        model, _, steps = jax.tree.map(operator.itemgetter(best), fits)
        status = Status.CONVERGED if model.residual <= request.tol else Status.STALLED
        if steps >= request.max_iter:
            status = Status.MAX_ITER
        if not np.isfinite(model.objective):
            status = Status.NON_FINITE
        return as_solution(self._problem, model, model.support.size, status, int(steps))

    def _goal(self, penalty: Penalty, size: int) -> _Reached:
        return _Reached(penalty, min(int(size), self._problem.blocks.count))

    def _joined(self, penalty: Penalty, size: int) -> LaneFits:
        batches = self._fits[self._goal(penalty, size)]
        return jax.tree.map(lambda *fields: np.concatenate(fields), *batches)

    def _traced(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> list[np.ndarray]:
        ridges = jnp.array([penalty.ridge for penalty in penalties])
        parts = [
            fit_every_pair(self._problem, self._lanes(i), self._request, ridges, jnp.asarray(sizes))
            for i in range(len(self._batches))
        ]
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)

    def _scores(self, held_out: np.ndarray, objective: np.ndarray) -> Scores:
        """Of the folds, from all the lanes. A pair is of no use if the last lane broke down."""
        xp, count = namespace(held_out), len(self._weights)
        sound = xp.isfinite(objective) & ~xp.isnan(held_out)
        status = xp.where(sound[:count] & sound[-1:], xp.int32(FITTED), xp.int32(BROKE_DOWN))
        return Scores(xp.where(sound, held_out, xp.nan)[:count], status, self._weights)

    def _climb(self, penalties: Sequence[Penalty], size: int) -> None:
        """One step at a time, so that progress and interruptions are seen."""
        while not self.gave_up:
            if not (waiting := [each for each in penalties if (each, size) not in self._fits]):
                return
            origins, goals = zip(*(self._next_step(each, size) for each in waiting), strict=True)
            jobs = [
                functools.partial(self._step, batch, origin, goal)
                for origin, goal in zip(origins, goals, strict=True)
                for batch in range(len(self._batches))
            ]
            done = iter(self._in_threads(jobs))
            for goal in goals:
                self._fits[goal] = [next(done) for _ in self._batches]
            self._advance(f"size {max(goal.size for goal in goals)}")

    def _next_step(self, penalty: Penalty, size: int) -> tuple[_Reached | None, _Reached]:
        """From which fit to which, on the way to this pair.

        Sizes that are asked for in ascending order each come from the grid size below, so that they
        do not affect each other. One that is asked for after a size half as large again, or after
        the largest that rounds fill, is pruned from that: it may hold columns that were missed.
        """

        def nearest(allowed: Container[int]) -> _Reached | None:
            return min(
                (
                    each
                    for each in self._fits
                    if each.size in allowed and each.penalty.standardize == penalty.standardize
                ),
                key=lambda each: (abs(each.size - size), abs(each.penalty.ridge - penalty.ridge)),
                default=None,
            )

        kept, last = self._request.keep.size, lanes.reach_of(self._problem, self._request)
        prunable = range(min(kept + (size - kept) * 3 // 2 + 1, last), last + 1)
        if size < last and self._problem.pattern.is_explicit and (larger := nearest(prunable)):
            return larger, _Reached(penalty, size)
        grid = [each for each in size_grid(kept, size) if each < size]
        origin = nearest(grid)
        goal = [*grid, size][grid.index(origin.size) + 1 if origin else 0]
        return origin, _Reached(penalty, goal)

    def _step(self, number: int, origin: _Reached | None, goal: _Reached) -> LaneFits:
        batch = self._lanes(number)
        if origin is None:
            start = lanes.blank_models(self._problem, len(batch.train))
        else:
            start = self._fits[origin][number].models
        tolerances = lanes.fold_tolerances(self._problem, batch, np.int32(goal.size))
        fits = self._fit(batch, start, tolerances, goal)
        if self._separated_below is not None and not goal.penalty.ridge:
            apart = (fits.models.objective < self._separated_below) | ~np.isfinite(fits.held_out)
            if apart.any():
                self.gave_up = True
        return fits

    def _fit(
        self, batch: Lanes, start: LinearModel, tolerances: EitherArray, goal: _Reached
    ) -> LaneFits:
        problem = self._penalised(goal.penalty)
        request = lanes.room_for(problem, self._request, goal.size)
        start = lanes.with_room(start, problem, request.max_s)
        size = np.int32(goal.size)
        return jax.device_get(lanes.fit_lanes(problem, batch, request, start, tolerances, size))

    def _in_threads(self, jobs: Sequence[Callable[[], LaneFits]]) -> list[LaneFits]:
        """A step is too small for XLA to share out, so several run side by side."""
        count = min(len(jobs), os.cpu_count() or 1, _MOST_THREADS)
        if count == 1 or self._problem.design.devices > 1:  # collectives must keep one order
            return [job() for job in jobs]
        x64, device = jax.enable_x64.value, jax.default_device.value
        context = contextvars.copy_context()

        def as_the_caller(job: Callable[[], LaneFits]) -> LaneFits:
            with jax.enable_x64(x64), jax.default_device(device):
                return context.copy().run(job)

        return in_threads(as_the_caller, jobs, count)
