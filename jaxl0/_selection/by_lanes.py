"""Scoring by cross-validation, with the folds as lanes that go from size to size."""

import functools
from collections.abc import Container, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxl0 import _rules as rules
from jaxl0._drivers import lanes
from jaxl0._drivers.lanes import LaneClimber, Reached
from jaxl0._drivers.models import as_solution
from jaxl0._drivers.request import Request
from jaxl0._drivers.solution import Solution
from jaxl0._linear_model import LinearModel
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.progress import Advance, Progress, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._search.batch import Batch, Fit, Lanes
from jaxl0._search.budget import gain_in_a_lane
from jaxl0._search.sizes import size_grid
from jaxl0._selection.automatic import AutomaticRange
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._selection.rows import Penalised, fold_weights, held_out_weights
from jaxl0._selection.scores import Scores
from jaxl0._status import Status

_HELD_ENTRIES = 2**26  # beyond this, a batch's means and norms are computed anew for each size


class _Pair(NamedTuple):
    penalty: Penalty
    size: int


class ByLanes:
    """Listed sizes are climbed through once for each penalty. For an automatic range it remembers
    its fits, so that each new pair of a penalty and a size starts from another.

    For a `final_fit`, a lane `with_all_rows` must run beside the folds. If `separated_below` is
    given, it gives up when a fit with no ridge has a lower objective than that, or a held-out loss
    that is not finite.
    """

    def __init__(
        self,
        penalised: Penalised,
        request: Request,
        plan: Plan,
        folds: list[Fold],
        with_all_rows: bool,
        separated_below: float | None,
        advance: Advance,
    ) -> None:
        self._separated_below = separated_below
        self._penalised = penalised
        self._problem = problem = penalised(Penalty(0.0))
        self._request, self._plan, self._advance = request, plan, advance
        self._weights = held_out_weights(problem, folds)
        every_row = np.ones(problem.shape[0], bool)
        further = [Fold(every_row, ~every_row)] if with_all_rows else []
        self._folds = batches = lanes.in_batches(problem, folds + further)
        # Each of these has an entry for each batch.
        self._fits: dict[_Pair, list[Fit]] = {}
        self._modelled: dict[_Pair, list[Reached]] = {}  # the last fits with an exact model
        self.gave_up = False

        held = max(1, _HELD_ENTRIES // (len(batches[0]) * sum(problem.shape)))

        @functools.lru_cache(held)
        def lanes_of(batch: int) -> Lanes:
            weights = [fold_weights(problem, fold) for fold in batches[batch]]
            return lanes.with_own_scales(problem, weights)

        @functools.lru_cache(held)
        def start_of(batch: int) -> tuple[Batch, Fit]:
            return lanes.first_fits(problem, lanes_of(batch), request, np.int32([0]))

        self._lanes, self._start = lanes_of, start_of

    def score(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> Scores:
        if isinstance(self._plan.sizes, AutomaticRange):
            for size in sizes.tolist():
                self._reach(penalties, size)
            if not self.gave_up:
                fits = [[self._joined(penalty, size) for size in sizes] for penalty in penalties]
                held_out = np.array([[fit.held_out for fit in own] for own in fits])
                objective = np.array([[fit.objective for fit in own] for own in fits])
        else:
            climbs = [self._listed(penalty, sizes) for penalty in penalties if not self.gave_up]
            xp = namespace(climbs[0].held_out)
            held_out = xp.stack([fits.held_out for fits in climbs])
            objective = xp.stack([fits.objective for fits in climbs])
        if self.gave_up:
            return Scores.unfitted(self._weights, len(penalties), len(sizes))
        return self._scores(held_out.transpose(2, 0, 1), objective.transpose(2, 0, 1))

    def _scores(self, held_out: np.ndarray, objective: np.ndarray) -> Scores:
        """Of the folds, from all the lanes. A pair is of no use if the last lane broke down."""
        xp, count = namespace(held_out), len(self._weights)
        sound = xp.isfinite(objective) & ~xp.isnan(held_out)
        fitted, broken = np.int32(Status.CONVERGED), np.int32(Status.NON_FINITE)
        status = xp.where(sound[:count] & sound[-1:], fitted, broken)
        return Scores(xp.where(sound, held_out, xp.nan)[:count], status, self._weights)

    def fold_models(self, penalty: Penalty, size: int) -> list[LinearModel]:
        fits, n = self._joined(penalty, size), self._problem.shape[1]
        return [_model_of(fits, fold).within(n) for fold in range(len(self._weights))]

    def final_fit(self, penalty: Penalty, size: int, progress: Progress) -> Solution:
        """The lane on all rows, for a pair that has been scored, to the request's `tol`.

        First each fit of its batch is carried to all the rows, since a fold may have found columns
        that the lane missed. Then the others idle, so that no further program is compiled.
        """
        goal, request, count = self._pair(penalty, size), self._request, len(self._folds[-1])
        every_row = [fold_weights(self._problem, self._folds[-1][-1])]
        own = lanes.with_own_scales(self._problem, every_row, count)
        batch = lanes.first_fits(self._problem, own, request, np.int32([0]))[0]
        climber = LaneClimber(batch.replace(problem=self._penalised(penalty)), request)
        fits, s, room = self._fits[goal][-1], np.int32([goal.size]), self._room(goal)
        with progress_bar(None, "fitting", progress):
            entered = climber.entered(fits, room, s)
            carried = climber.fitted(entered, s, room, climber.tolerance(s))
            objectives = np.where(np.isnan(carried.fit.objective), np.inf, carried.fit.objective)
            best = int(objectives.argmin())
            # A small gain would only fit noise that the folds never scored.
            if not objectives[best] < (1 - gain_in_a_lane(request.options.effort)) * objectives[-1]:
                best, carried = count - 1, entered
            tol = np.where(np.arange(count) == best, request.tol, np.inf).astype(
                batch.facts.unit.dtype
            )
            reached = climber.fitted(carried, s, room, tol)
        model, steps = _model_of(reached.fit, best), int(reached.steps[best])
        status = Status.CONVERGED if model.residual <= request.tol else Status.STALLED
        if steps >= request.max_iter:
            status = Status.MAX_ITER
        if not np.isfinite(model.objective):
            status = Status.NON_FINITE
        model = model._replace(status=status, iterations=steps)
        return as_solution(self._problem, model, model.support.size)

    def _pair(self, penalty: Penalty, size: int) -> _Pair:
        return _Pair(penalty, min(int(size), self._problem.blocks.count))

    def _room(self, pair: _Pair) -> int:
        return lanes.room_for(self._problem, self._request, pair.size)

    def _joined(self, penalty: Penalty, size: int) -> Fit:
        batches = self._fits[self._pair(penalty, size)]
        return Fit._make(map(np.concatenate, zip(*batches, strict=True)))

    def _remember(self, pair: _Pair, fits: list[Fit]) -> None:
        self._fits[pair] = fits
        if self._separated_below is not None and not pair.penalty.ridge:
            for fit in fits:
                apart = (fit.objective < self._separated_below) | ~np.isfinite(fit.held_out)
                self.gave_up |= bool(apart.any())

    def _listed(self, penalty: Penalty, sizes: np.ndarray) -> Fit:
        """With an axis of sizes, and then one of all the lanes."""
        problem = self._penalised(penalty)
        batches = [
            lanes.at_each_size(problem, self._lanes(batch), self._request, sizes)
            for batch in range(len(self._folds))
        ]
        if inside_transform(problem, batches):
            return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=1), *batches)
        for i, size in enumerate(sizes.tolist()):
            pair = self._pair(penalty, size)
            length = problem.blocks.columns_in(self._room(pair))
            each = [Fit._make(field[i] for field in fits) for fits in batches]
            self._remember(pair, [fit.with_length(length, problem.shape[1]) for fit in each])
        self._advance(f"size {sizes.max()}")
        return jax.tree.map(lambda *fields: np.concatenate(fields, axis=1), *batches)

    def _reach(self, penalties: Sequence[Penalty], size: int) -> None:
        """One step at a time, so that progress and interruptions are seen."""
        size = min(size, self._problem.blocks.count)
        while not self.gave_up:
            if not (waiting := [each for each in penalties if (each, size) not in self._fits]):
                return
            if lead := self._lead_for(waiting[0], size):
                others = [each for each in waiting if self._lead_for(each, size) == lead]
                self._follow(lead, others[: lanes.RIDGES_AT_A_TIME])
            else:
                self._step(*self._next_step(waiting[0], size))
            self._advance(f"size {size}")

    def _lead_for(self, penalty: Penalty, size: int) -> _Pair | None:
        """A pair whose model this one can share. The least ridge makes its own, since only it finds
        the columns that help together."""
        if penalty == self._plan.penalties[0]:
            return None
        return min(
            (
                pair
                for pair in self._modelled
                if pair.size == size and pair.penalty.standardize == penalty.standardize
            ),
            key=lambda pair: abs(pair.penalty.ridge - penalty.ridge),
            default=None,
        )

    def _climber(self, batch: int, penalty: Penalty) -> LaneClimber:
        problem = self._penalised(penalty)
        return LaneClimber(self._start(batch)[0].replace(problem=problem), self._request)

    def _follow(self, lead: _Pair, penalties: list[Penalty]) -> None:
        ridges = np.array([self._penalised(penalty).ridge for penalty in penalties])
        s, room = np.int32([lead.size]), self._room(lead)
        batches = [
            self._climber(batch, lead.penalty).with_other_ridges(reached, s, room, ridges)
            for batch, reached in enumerate(self._modelled[lead])
        ]
        for penalty, *fits in zip(penalties, *batches, strict=True):
            self._remember(_Pair(penalty, lead.size), fits)

    def _next_step(self, penalty: Penalty, size: int) -> tuple[_Pair | None, _Pair]:
        """From which fit to which, on the way to this pair.

        Sizes that are asked for in ascending order each come from the grid size below, so that they
        do not affect each other. One that is asked for after a size half as large again, or after
        the largest that rounds fill, is pruned from that: it may hold columns that were missed.
        """

        def nearest(allowed: Container[int]) -> _Pair | None:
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
            return larger, _Pair(penalty, size)
        grid = [each for each in size_grid(kept, size) if each < size]
        origin = nearest(grid)
        goal = [*grid, size][grid.index(origin.size) + 1 if origin else 0]
        return origin, _Pair(penalty, goal)

    def _step(self, origin: _Pair | None, goal: _Pair) -> None:
        s, room = np.int32([goal.size]), self._room(goal)
        # Pruning starts in the room of the larger size.
        room = max(room, self._room(origin or goal))
        modelled = None
        if origin and origin.penalty == goal.penalty and self._room(origin) == room:
            modelled = self._modelled.get(origin)
        # Columns that help only together are found on the way up, and under the least ridge.
        ascends = origin is None or origin.size < goal.size
        tries_pair = ascends and goal.penalty == self._plan.penalties[0]
        found = []
        for batch in range(len(self._folds)):
            climber = self._climber(batch, goal.penalty)
            if modelled:
                reached = modelled[batch]
            else:
                fit = self._fits[origin][batch] if origin else self._start(batch)[1]
                reached = climber.entered(fit, room, s)
            found.append(climber.fitted(reached, s, room, climber.tolerance(s), tries_pair))
        self._remember(goal, [reached.fit for reached in found])
        if self._problem.is_quadratic and found[0].near is not None and room == self._room(goal):
            self._modelled = dict([*self._modelled.items(), (goal, found)][-rules.MODELS_KEPT :])


def _model_of(fits: Fit, lane: int) -> LinearModel:
    fit = Fit._make(field[lane] for field in fits)
    coefficients = fit.values[:, :-1].T
    return LinearModel(fit.support, coefficients, fit.intercept, fit.objective, fit.residual)
