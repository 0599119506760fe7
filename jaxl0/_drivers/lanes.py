"""Many fits over one X, each with row weights of its own: folds, half-samples, or all the rows.

Each is a lane. A fold sees only its training rows, in its columns' means and scales too.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._arrays import EitherArray
from jaxl0._checks.inputs import is_traced, on_host_unless_traced
from jaxl0._compiled import compiled
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import even_batch
from jaxl0._drivers.models import with_length
from jaxl0._drivers.request import Request
from jaxl0._linear_model import LinearModel
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Point, Problem, Statistics
from jaxl0._pytree import when
from jaxl0._search import budget
from jaxl0._search.growth import ROUGH_TOLERANCE, scaled_step
from jaxl0._search.pool import screening_rows, signs
from jaxl0._search.refit import Fit
from jaxl0._search.rounds import search_round
from jaxl0._search.tableau import at

_BATCH_ENTRIES = 2**25
_MOST_LANES = 12
_CHEAP_FIT = 2**10  # entries of the chosen columns, up to which a fold is fitted closely

T = TypeVar("T")


def for_lanes(request: Request) -> Request:
    """A start from all rows would bring a fold's held-out rows into its fit."""
    return request.replace(w0=None, intercept0=None, trace_length=None)


def fold_tolerances(problem: Problem, lanes: "Lanes", s: "Array | np.int32") -> EitherArray:
    """A fold has to predict well, and does not need the last digits of its coefficients."""
    assert isinstance(problem.loss, RowLoss)
    rows = (on_host_unless_traced(problem.loss.weights) > 0).sum(dtype=problem.dtype)
    entries = s.astype(problem.dtype) * rows * problem.loss.outputs
    tolerance = (1e-3 * entries / _CHEAP_FIT).clip(1e-3, ROUGH_TOLERANCE)
    return (tolerance * np.ones(len(lanes.train), problem.dtype)).astype(problem.dtype)


def reach_of(problem: Problem, request: Request) -> int:
    return budget.reach(problem, request.keep.size, request.options.effort)


def room_for(problem: Problem, request: Request, s: int) -> Request:
    """With one of a few values of `max_s`, since each compiles anew.

    At the default effort, the least holds every size that rounds fill. Spare room costs time where
    columns are copied, and little where they are read in place.
    """
    least = budget.reach(problem, request.keep.size)
    room = least if s <= least else reach_of(problem, request)
    while room < s:
        copies = problem.design.block_entries(room) >= room * problem.shape[0]
        room *= 4 if copies else 32
    return request.replace(max_s=min(room, request.max_s))


class Lanes(NamedTuple):
    """A batch. Every field has a leading axis of lanes."""

    train: Array  # row weights
    test: Array
    statistics: Statistics

    @staticmethod
    def of(
        problem: Problem, weights: Sequence[tuple[EitherArray, EitherArray]], copies: int = 1
    ) -> "Lanes":
        """From the training and the test weights of each lane."""
        each = [reweighted(problem, train).statistics for train, _ in weights] * copies
        train, test = zip(*list(weights) * copies, strict=True)
        xp = jnp if is_traced(each, weights) else np
        if problem.design.devices > 1:  # so that they stay split over the mesh
            statistics = jax.tree.map(lambda *fields: jnp.stack(fields), *each)
        else:
            statistics = jax.device_put(jax.tree.map(lambda *fields: xp.stack(fields), *each))
        return Lanes(xp.stack(train), xp.stack(test), statistics)

    @staticmethod
    def sharing_scales(
        problem: Problem, weights: Sequence[tuple[EitherArray, EitherArray]]
    ) -> "Lanes":
        """With the means and scales of all the rows. It spares each lane a pass over X, and lets
        nothing of the test rows' y into its fit."""
        assert isinstance(problem.loss, RowLoss)
        train, test = (np.stack(side) for side in zip(*weights, strict=True))
        shares = train.sum(axis=1) / np.sum(np.asarray(problem.loss.weights))
        return Lanes._make((train, test, _repeated(problem.statistics, shares)))


@jax.jit
def _repeated(statistics: Statistics, shares: Array) -> Statistics:
    each = jax.tree.map(lambda field: jnp.stack([field] * len(shares)), statistics)
    return each._replace(norms=each.norms * shares[:, None])


def in_batches(problem: Problem, lanes: list[T], most: int = _MOST_LANES) -> list[list[T]]:
    """Of one size, which bounds the memory. Repeats of the last lane fill the last batch."""
    entries = problem.loss.outputs * (problem.design.width + 3 * problem.shape[0])
    size = even_batch(len(lanes), min(_BATCH_ENTRIES // entries, most))
    filled = lanes + lanes[-1:] * (-len(lanes) % size)
    return [filled[first : first + size] for first in range(0, len(filled), size)]


def blank_models(problem: Problem, lanes: int) -> LinearModel:
    """For each lane, a start from nothing."""
    blank = LinearModel.constant(np.full(problem.loss.outputs, np.nan, problem.dtype))
    blank = blank._replace(objective=blank.intercept[0], residual=blank.intercept[0])
    return jax.tree.map(lambda field: np.stack([field] * lanes), blank)


def with_room(models: LinearModel, problem: Problem, max_s: int) -> LinearModel:
    length = problem.blocks.columns_in(problem.blocks.limit(max_s))
    return with_length(models, length, problem.shape[1])


class LaneFits(NamedTuple):
    """Every field has a leading axis of lanes."""

    models: LinearModel
    held_out: Array  # the mean loss on the test rows
    steps: Array


class _Progress(NamedTuple):
    """Of one lane, between two products with X."""

    fits: LaneFits
    z: Array
    rows: Array  # of the next product
    going: Array


@compiled()
def fit_lanes(
    problem: Problem,
    lanes: Lanes,
    request: Request,
    start: LinearModel,
    tolerances: Array,
    s: Array,
) -> LaneFits:
    """Each lane's fit of size s, from a model of another size. One product with X serves them all.

    If `max_s` is within their reach, each lane takes rounds while they gain. Otherwise it takes
    one step of growth. An intercept of NaN starts from nothing, and a lane with an infinite
    tolerance stays as it is.
    """
    problem, lanes, request = lax.stop_gradient((problem, lanes, request))
    count, (m, _), outputs = len(lanes.train), problem.shape, problem.loss.outputs
    effort = request.options.effort
    by_rounds = problem.blocks.limit(request.max_s) <= reach_of(problem, request)
    most_steps = jnp.minimum(request.max_iter, budget.rounds_in_a_lane(effort) if by_rounds else 1)

    def advance(number: Array, before: _Progress, raw: Array) -> _Progress:
        """The first turn only reads the start, so that doing so needs no loop of its own."""
        assert isinstance(problem.loss, RowLoss)
        loss = problem.loss.with_weights(at(lanes.train, number))
        statistics = jax.tree.map(lambda field: at(field, number), lanes.statistics)
        own = problem.replace(loss=loss, statistics=statistics).standardised()
        state = loop.at_zero(own, s, request.replace(tol=at(tolerances, number)))
        support, w, intercept, objective, residual = map(jnp.asarray, before.fits.models)
        steps = before.fits.steps
        blank = jnp.isnan(intercept[0]) & (steps < 0)
        point = Point(support, own.from_user(support, w.T, intercept), before.z, objective)
        point = when(blank, lambda: loop.first_point(own, state), point)
        fit = Fit.unfitted(point)._replace(residual=residual)

        def step() -> tuple[Fit, Array]:
            products = own.correlate(before.rows, raw)
            if not by_rounds:
                return scaled_step(own, state, fit, products), jnp.array(False)
            found = search_round(own, state, fit, products, budget.in_a_lane(own, state.s, effort))
            after = found.fit.point.objective
            return found.fit, objective - after > budget.gain_in_a_lane(effort) * jnp.abs(after)

        fit, going = when(steps >= 0, step, (fit, state.tol < jnp.inf))
        subspace = own.restrict(fit.point.support)
        point = subspace.nearest(fit.point.values)
        rows = loss.slope(point.z)
        if by_rounds:
            rows = screening_rows(own, point.z, subspace.columns.matvec(signs(point.values)))
        test = at(lanes.test, number)
        w, intercept = own.coefficients(point)
        objective = jnp.where(problem.valid, point.objective, jnp.nan)
        fits = LaneFits(
            LinearModel._make((point.support, w.T, intercept, objective, fit.residual)),
            ratio(loss.held_out(point.z, test), test.sum()),
            steps + 1,
        )
        return _Progress(fits, point.z, rows, going & (steps + 1 < most_steps))

    def turn(progress: _Progress) -> _Progress:
        def product() -> Array:
            return problem.design.rmatmat(progress.rows.reshape(-1, m))

        raw = jnp.zeros((count * progress.rows.shape[1], problem.design.width), problem.dtype)
        if not (by_rounds and budget.pools_every_column(problem)):
            raw = when(progress.fits.steps[0] >= 0, product, raw)

        def of_lane(each: tuple[Array, _Progress, Array]) -> _Progress:
            return when(each[1].going, lambda: advance(*each), each[1])

        numbers = jnp.arange(count, dtype=jnp.int32)
        return lax.map(of_lane, (numbers, progress, raw.reshape(count, -1, raw.shape[1])))

    ones = jnp.ones(count, problem.dtype)  # a residual that says: fitted, but only roughly
    first = _Progress(
        LaneFits(LinearModel._make((*start[:3], ones, ones)), ones, jnp.full(count, -1, jnp.int32)),
        jnp.zeros((count, outputs, m), problem.dtype),
        jnp.zeros((count, outputs + by_rounds, m), problem.dtype),
        jnp.ones(count, bool),
    )
    return lax.while_loop(lambda progress: progress.going.any(), turn, first).fits
