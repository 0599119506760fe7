"""Held-out losses over folds, ridges and sizes.

Each pair of a fold and a ridge is a lane. A lane sees only its fold's training rows, in its
columns' means and scales too. One product with X screens the pools of all the lanes in a batch.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._compiled import compiled, is_tracing
from jaxl0._drivers import criteria, loop
from jaxl0._drivers.choosing import FoldScores
from jaxl0._drivers.folds import Fold
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.path import path
from jaxl0._drivers.request import Request, prepare
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Point, Problem, Statistics
from jaxl0._pytree import choose
from jaxl0._search import budget, stepwise
from jaxl0._search.refit import Fit
from jaxl0._search.tableau import at
from jaxl0._steps.state import Status

_FOLD_EFFORT = 0.25  # a fold has to predict well, and does not need the last 1% of training loss
_FOLD_TOLERANCE = 0.03  # a Newton step from here leaves about 1e-6 of the objective to gain
_BATCH_ENTRIES = 2**25
_BATCH_WORK = 2**30  # so that progress and interruptions are seen every second or two
_MOST_LANES = 64

Progress = Callable[[int], Any]  # from a number of steps to a context, as `progress_bar` gives


class _Batch(NamedTuple):
    """Some folds, and all the ridges. Lane i has fold `i // ridges.size`."""

    train: Array  # (folds, m): row weights
    test: Array
    statistics: Statistics  # with a leading axis of folds
    ridges: Array

    @staticmethod
    def of(problem: Problem, folds: list[tuple[Any, Any]], ridges: Any, xp: Any) -> "_Batch":
        train, test = (xp.stack(weights) for weights in zip(*folds, strict=True))
        each = [reweighted(problem, weights).statistics for weights in train]
        stack = jnp.stack if problem.design.devices > 1 else xp.stack  # on a mesh they stay split
        return _Batch(train, test, jax.tree.map(lambda *fields: stack(fields), *each), ridges)

    def lane(self, problem: Problem, i: Array) -> tuple[Problem, Array]:
        """The lane's problem, and its held-out weights."""
        assert isinstance(problem.loss, RowLoss)
        count = jnp.int32(self.ridges.size)
        train, test, statistics = jax.tree.map(lambda each: at(each, lax.div(i, count)), self[:3])
        loss, ridge = problem.loss.with_weights(train), at(self.ridges, lax.rem(i, count))
        return problem.replace(loss=loss, ridge=ridge, statistics=statistics).standardised(), test


class _Lanes(NamedTuple):
    """Each field has a leading axis of lanes."""

    points: Point
    scores: Array  # (lanes, sizes)

    @staticmethod
    def blank(problem: Problem, request: Request, count: int, sizes: int) -> "_Lanes":
        capacity = problem.blocks.columns_in(problem.blocks.limit(request.max_s))
        outputs, m = problem.loss.outputs, problem.shape[0]
        shapes = ((outputs, capacity + 1), (outputs, m), (), (sizes,))
        *point, scores = (np.zeros((count, *shape), problem.dtype) for shape in shapes)
        return _Lanes(Point(np.zeros((count, capacity), np.int32), *point), scores)  # type: ignore[arg-type]


def cross_validate(
    problem: Problem,
    sizes: Any,
    ridges: Any,
    folds: list[Fold],
    progress: Progress,
    settings: dict[str, Any],
) -> FoldScores:
    """`settings` are the keywords of `solve`."""
    assert isinstance(problem.loss, RowLoss)
    sizes, request = prepare(problem, sizes, many=True, **settings)
    require_room(problem, request)
    xp: Any = jnp if is_tracing(problem, sizes, ridges, request) else np
    weights, ridges = xp.asarray(problem.loss.weights), xp.asarray(ridges, problem.dtype)

    def weights_of(fold: Fold) -> tuple[Any, Any]:
        train, test = (weights * xp.asarray(counts, weights.dtype) for counts in fold)
        if isinstance(problem.loss, MultinomialLoss):  # no size can predict a class it never saw
            y = xp.asarray(problem.loss.y)
            test = test * (xp.sign(y @ train) @ y)
        return train, test

    if request.searches:
        parts = _in_lanes(problem, sizes, ridges, folds, weights_of, request, progress, xp)
    else:
        parts = _by_paths(problem, sizes, ridges, folds, weights_of, settings, progress, xp)
    losses, status, objectives, supports = (
        xp.concatenate(field).reshape(len(folds), ridges.size, -1)
        for field in zip(*parts, strict=True)
    )
    held_out = xp.stack([weights_of(fold)[1].sum() for fold in folds])
    return FoldScores(losses, status, objectives[..., 0], held_out, supports)


def _in_lanes(
    problem: Problem,
    sizes: Any,
    ridges: Any,
    folds: list[Fold],
    weights_of: Callable[[Fold], tuple[Any, Any]],
    request: Request,
    progress: Progress,
    xp: Any,
) -> Iterator[tuple[Any, ...]]:
    """For each batch, with a row for each lane: losses, statuses, objectives and supports."""
    effort, ordered = _FOLD_EFFORT * request.options.effort, xp.sort(sizes)
    tol = xp.asarray(_FOLD_TOLERANCE / max(request.options.effort, 1) ** 2, problem.dtype)
    # A start from all rows would bring the held-out ones in.
    request = request.replace(w0=None, intercept0=None, tol=tol, trace_length=None)
    stages = stepwise.stages(problem, request.max_s, effort)
    if xp is np:
        stages = stages[stages[:, 0] < ordered[-1]]
    together = _folds_at_a_time(problem, len(folds), ridges.size)
    last_of_equals = xp.sum(ordered[None, :] <= sizes[:, None], axis=1) - 1

    def through_the_stages(batch: _Batch, report: Callable[[], object]) -> _Lanes:
        def advance(lanes: _Lanes, stage: Any) -> tuple[_Lanes, None]:
            return _advance(problem, batch, ordered, request, lanes, stage, effort=effort), None

        lanes = _Lanes.blank(problem, request, together * ridges.size, sizes.size)
        if xp is not np:  # one loop, so that the stage is compiled once
            return lax.scan(advance, lanes, stages)[0]
        for stage in stages:
            lanes = jax.block_until_ready(advance(lanes, stage)[0])
            report()
        return lanes

    with progress(len(folds) // together * len(stages)) as report:
        for first in range(0, len(folds), together):
            weights = [weights_of(fold) for fold in folds[first : first + together]]
            points, scores = through_the_stages(_Batch.of(problem, weights, ridges, xp), report)
            losses = xp.asarray(scores)[:, last_of_equals]
            status = xp.where(xp.isnan(losses), xp.int32(Status.NON_FINITE), int(Status.CONVERGED))
            yield losses, status, points.objective, points.support


def _folds_at_a_time(problem: Problem, folds: int, ridges: int) -> int:
    outputs, entries = problem.loss.outputs, problem.design.width + 3 * problem.shape[0]
    work = budget.round_work(problem, _FOLD_EFFORT)
    lanes = min(_MOST_LANES, _BATCH_ENTRIES / (outputs * entries), _BATCH_WORK / (outputs * work))
    return max(d for d in range(1, max(1, int(lanes) // ridges) + 1) if folds % d == 0)


@compiled("effort")
def _advance(
    problem: Problem,
    batch: _Batch,
    sizes: Array,
    request: Request,
    lanes: _Lanes,
    stage: Array,
    effort: float,
) -> _Lanes:
    problem, batch, request = lax.stop_gradient((problem, batch, request))
    index = jnp.arange(len(lanes.scores), dtype=jnp.int32)

    def resumed(i: Array, point: Point) -> tuple[Point, Array]:
        lane = batch.lane(problem, i)[0]
        point = choose(stage[0] < 0, loop.start(lane, sizes[-1], request).point, point)
        return point, lane.loss.slope(point.z)

    def advanced(i: Array, point: Point, scores: Array, slope: Array, raw: Array) -> _Lanes:
        lane, test = batch.lane(problem, i)
        state, loss = loop.start(lane, sizes[-1], request), lane.loss
        assert isinstance(loss, RowLoss)

        def record(scores: Array, position: Array, fit: Fit) -> Array:
            score = ratio(loss.held_out(fit.point.z, test), test.sum())
            return scores.at[position].set(jnp.where(fit.point.objective < jnp.inf, score, jnp.nan))

        fit, products = Fit.unfitted(point), lane.correlate(slope, raw)
        fit, scores = stepwise.run_stage(
            lane, state, fit, products, sizes, stage, effort, record, scores, polish=False
        )
        return _Lanes(fit.point, scores)

    points, slopes = lax.map(lambda each: resumed(*each), (index, lanes.points))
    raw = problem.design.rmatmat(slopes.reshape(-1, problem.shape[0]))
    raw = raw.reshape(*slopes.shape[:2], -1)
    return lax.map(lambda each: advanced(*each), (index, points, lanes.scores, slopes, raw))


def _by_paths(
    problem: Problem,
    sizes: Any,
    ridges: Any,
    folds: list[Fold],
    weights_of: Callable[[Fold], tuple[Any, Any]],
    settings: dict[str, Any],
    progress: Progress,
    xp: Any,
) -> Iterator[tuple[Any, ...]]:
    """A named method is judged by its own fits."""
    with progress(len(folds) * ridges.size) as report:
        for train, test in map(weights_of, folds):
            on_fold = reweighted(problem, train)
            for ridge in ridges:
                fits = path(
                    on_fold.replace(ridge=xp.asarray(ridge)), sizes, **settings | {"w0": None}
                )
                last = (
                    xp.asarray(field)[xp.argmax(sizes)][None]
                    for field in (fits.objective, fits.support)
                )
                yield criteria.mean_losses(on_fold, fits, test), fits.status, *last
                report()
