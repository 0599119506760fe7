"""Scoring by cross-validation, with the folds as lanes that go from size to size."""

import contextvars
import functools
import os
from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._drivers.lanes import (
    Fits,
    Lanes,
    Models,
    fit_lanes,
    fold_tolerances,
    for_lanes,
    in_batches,
    reach,
    room_for,
)
from jaxl0._drivers.request import Request
from jaxl0._problem.problem import Problem
from jaxl0._progress import Advance
from jaxl0._scaling import Penalty
from jaxl0._search.sizes import ladder
from jaxl0._selection.folds import Fold
from jaxl0._selection.rows import Penalised, fold_weights, held_out_weights
from jaxl0._selection.scores import BROKE_DOWN, FITTED, Scores, SeparatedError, Start

_MOST_THREADS = 4
_HELD_ENTRIES = 2**26  # beyond this, a batch's means and norms are computed anew for each size


class _Reached(NamedTuple):
    penalty: Penalty
    size: int


def _scores(held_out: Any, objective: Any, weights: Any) -> Scores:
    xp = held_out.__array_namespace__()
    sound = xp.isfinite(objective) & ~xp.isnan(held_out)
    status = xp.where(sound, xp.int32(FITTED), xp.int32(BROKE_DOWN))
    return Scores(xp.where(sound, held_out, xp.nan), status, weights)


class ByLanes:
    """It remembers its fits, so that each new size starts from another.

    If `separated_below` is given, a fit with no ridge raises `SeparatedError` when its objective is
    under that, or its held-out loss is not finite.
    """

    def __init__(
        self,
        penalised: Penalised,
        request: Request,
        folds: list[Fold],
        advance: Advance,
        separated_below: float | None = None,
    ) -> None:
        self._separated_below = separated_below
        self._penalised = penalised
        self._problem = problem = penalised(Penalty(0.0))
        self._request = for_lanes(request)
        self._advance = advance
        self._count = len(folds)
        self._batches = batches = in_batches(problem, folds)
        self._weights = held_out_weights(problem, folds, np)
        self._fits: dict[_Reached, list[Fits]] = {}  # for each batch

        @functools.lru_cache(max(1, _HELD_ENTRIES // (len(batches[0]) * sum(problem.shape))))
        def lanes(batch: int) -> Lanes:
            weights = [fold_weights(problem, fold, np) for fold in batches[batch]]
            return Lanes.of(problem, weights, np)

        self._lanes = lanes

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        sizes = np.minimum(sizes, self._problem.blocks.count).tolist()
        for size in sorted(set(sizes)):
            self._climb(penalties, size)

        def gathered(field: Callable[[Fits], np.ndarray]) -> np.ndarray:
            pairs = [_Reached(penalty, size) for penalty in penalties for size in sizes]
            rows = [np.concatenate([field(fits) for fits in self._fits[pair]]) for pair in pairs]
            return np.array(rows).T[: self._count].reshape(-1, len(penalties), len(sizes))

        return _scores(
            gathered(lambda fits: fits.held_out),
            gathered(lambda fits: fits.objective),
            self._weights,
        )

    def start(self, penalty: Penalty, size: int) -> Start:
        """The model of the last fold, which the caller may have made all the rows."""
        return self.fold_models(penalty, size)[-1]

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        batches = [fits.models for fits in self._fits[_Reached(penalty, size)]]
        models = [Start(*lane) for batch in batches for lane in zip(*batch, strict=True)]
        return models[: self._count]

    def final_fit(self, penalty: Penalty, size: int) -> Fits:
        """The last fold's fit of a pair that has been scored, to the request's `tol`.

        The other lanes of its batch idle beside it, so that no further program is compiled.
        """
        goal, lanes = _Reached(penalty, size), self._lanes(len(self._batches) - 1)
        tolerances = np.append(np.full(len(lanes.train) - 1, np.inf), self._request.tol)
        fits = self._fit(lanes, self._fits[goal][-1].models, tolerances, goal)
        return jax.tree.map(lambda field: field[-1], fits)

    def _climb(self, penalties: Sequence[Penalty], size: int) -> None:
        """One step at a time, so that progress and interruptions are seen."""
        while waiting := [each for each in penalties if (each, size) not in self._fits]:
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

        Sizes that are asked for in ascending order each come from the rung below, so that they do
        not affect each other. One that is asked for after a size half as large again, or after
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

        kept, last = self._request.keep.size, reach(self._problem, self._request)
        prunable = range(min(kept + (size - kept) * 3 // 2 + 1, last), last + 1)
        if size < last and (larger := nearest(prunable)):
            return larger, _Reached(penalty, size)
        rungs = [rung for rung in ladder(kept, size) if rung < size]
        origin = nearest(rungs)
        goal = [*rungs, size][rungs.index(origin.size) + 1 if origin else 0]
        return origin, _Reached(penalty, goal)

    def _step(self, batch: int, origin: _Reached | None, goal: _Reached) -> Fits:
        lanes = self._lanes(batch)
        if origin is None:
            start = Models.blank(self._problem, len(lanes.train))
        else:
            start = self._fits[origin][batch].models
        tolerances = fold_tolerances(self._problem, lanes, np.int32(goal.size))
        fits = self._fit(lanes, start, tolerances, goal)
        if self._separated_below is not None and not goal.penalty.ridge:
            apart = (fits.objective < self._separated_below) | ~np.isfinite(fits.held_out)
            if apart.any():
                raise SeparatedError
        return fits

    def _fit(self, lanes: Lanes, start: Models, tolerances: np.ndarray, goal: _Reached) -> Fits:
        problem = self._penalised(goal.penalty)
        request = room_for(problem, self._request, goal.size)
        start = start.with_room(problem, request.max_s)
        size = np.int32(goal.size)
        return jax.device_get(fit_lanes(problem, lanes, request, start, tolerances, size))

    def _in_threads(self, jobs: Sequence[Callable[[], Fits]]) -> list[Fits]:
        """A step is too small for XLA to share out, so several run side by side."""
        count = min(len(jobs), os.cpu_count() or 1, _MOST_THREADS)
        if count == 1 or self._problem.design.devices > 1:  # collectives must keep one order
            return [job() for job in jobs]
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        context = contextvars.copy_context()

        def as_the_caller(job: Callable[[], Fits]) -> Fits:
            with jax.enable_x64(x64):
                return context.copy().run(job)

        with ThreadPoolExecutor(count) as threads:
            return list(threads.map(as_the_caller, jobs))


class ByTracedLanes:
    """The same steps as loops that a transformation can trace."""

    def __init__(self, problem: Problem, request: Request, folds: list[Fold]) -> None:
        self._problem = problem
        self._request = for_lanes(request)
        self._folds = folds

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        problem = self._problem
        ridges = jnp.stack([penalty.ridge for penalty in penalties])
        parts = [
            lax.map(functools.partial(self._along, batch, jnp.asarray(sizes)), ridges)
            for batch in in_batches(problem, self._folds)
        ]
        held_out, objective = (
            jnp.concatenate(field, axis=2).transpose(2, 0, 1)[: len(self._folds)]
            for field in zip(*parts, strict=True)
        )
        return _scores(held_out, objective, held_out_weights(problem, self._folds, jnp))

    def _along(self, batch: list[Fold], sizes: Array, ridge: Array) -> tuple[Array, Array]:
        """Held-out losses and objectives, each shaped (sizes, lanes)."""
        problem = self._problem.replace(ridge=ridge)
        lanes = Lanes.of(problem, [fold_weights(problem, fold, jnp) for fold in batch], jnp)

        most = problem.blocks.limit(self._request.max_s)
        rungs = np.array(ladder(self._request.keep.size, most - 1), np.int32)

        def step(reached: Models, size: Array) -> tuple[Models, tuple[Array, Array]]:
            """`reached` holds a blank, the models of each rung, and a place for any other size."""
            below = jnp.sum(rungs < size)
            start = jax.tree.map(lambda field: field[below], reached)
            fits = self._fit(problem, lanes, start, size)
            place = jnp.where(jnp.any(rungs == size), below + 1, rungs.size + 1)
            reached = jax.tree.map(
                lambda every, one: every.at[place].set(one), reached, fits.models
            )
            return reached, (fits.held_out, fits.objective)

        blank = Models.blank(problem, len(batch)).with_room(problem, most)
        reached = jax.tree.map(lambda field: jnp.stack([field] * (rungs.size + 2)), blank)
        visited = jnp.append(rungs, jnp.minimum(sizes, most))
        held_out, objective = lax.scan(step, reached, visited)[1]
        return held_out[rungs.size :], objective[rungs.size :]

    def _fit(self, problem: Problem, lanes: Lanes, start: Models, size: Array) -> Fits:
        most, last = problem.blocks.limit(self._request.max_s), reach(problem, self._request)

        def within(room: int) -> Fits:
            request, own = self._request.replace(max_s=room), start.with_room(problem, room, jnp)
            fits = fit_lanes(
                problem, lanes, request, own, fold_tolerances(problem, lanes, size), size
            )
            return fits._replace(models=fits.models.with_room(problem, most, jnp))

        if most <= last:
            return within(most)
        return lax.cond(size <= last, lambda: within(last), lambda: within(most))

    def start(self, penalty: Penalty, size: int) -> None:
        return None

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        return []
