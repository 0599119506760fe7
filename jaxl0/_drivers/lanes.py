"""Many fits over one X, each with row weights of its own: folds, half-samples, or all the rows.

Each is a lane. A fold sees only its training rows, in its columns' means and scales too.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._compiled import compiled
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import even_batch
from jaxl0._drivers.request import Request
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, Statistics
from jaxl0._pytree import choose
from jaxl0._search import budget
from jaxl0._search.ladder import ROUGH_TOLERANCE, climb
from jaxl0._search.refit import Fit
from jaxl0._search.stepwise import step_exactly
from jaxl0._search.tableau import at
from jaxl0._steps.state import State

_BATCH_ENTRIES = 2**25
_MOST_LANES = 12
LEAST_ROOM = 48  # blocks
_CHEAP_FIT = 2**10  # entries of the chosen columns, up to which a fold is fitted closely

T = TypeVar("T")


def can_stand_in(method: str, effort: float) -> bool:
    """Whether lanes may stand in for this method. Otherwise each fold is fitted by it in full."""
    return method == "auto" and 0 < effort <= 1


def for_lanes(request: Request) -> Request:
    """A start from all rows would bring a fold's held-out rows into its fit."""
    options = dataclasses.replace(request.options, effort=1.0)
    return request.replace(w0=None, intercept0=None, trace_length=None, options=options)


def fold_tolerances(problem: Problem, lanes: "Lanes", s: Any) -> Any:
    """A fold has to predict well, and does not need the last digits of its coefficients."""
    entries = s.astype(problem.dtype) * (problem.shape[0] * problem.loss.outputs)
    tolerance = (1e-3 * entries / _CHEAP_FIT).clip(1e-3, ROUGH_TOLERANCE)
    return (tolerance * np.ones(len(lanes.train), problem.dtype)).astype(problem.dtype)


def room_for(problem: Problem, request: Request, s: int) -> Request:
    """With one of a few values of `max_s`, since each compiles anew.

    Spare room costs time where columns are copied, and little where they are read in place.
    """
    room = LEAST_ROOM
    while room < s:
        copies = problem.design.block_entries(room) >= room * problem.shape[0]
        room *= 4 if copies else 32
    return request.replace(max_s=min(room, request.max_s))


class Lanes(NamedTuple):
    """A batch. Every field has a leading axis of lanes."""

    train: Any  # row weights
    test: Any
    statistics: Statistics

    @staticmethod
    def of(problem: Problem, weights: Sequence[tuple[Any, Any]], xp: Any) -> "Lanes":
        """From the training and the test weights of each lane."""
        train, test = zip(*weights, strict=True)
        each = [reweighted(problem, weights).statistics for weights in train]
        if problem.design.devices > 1:  # so that they stay split over the mesh
            statistics = jax.tree.map(lambda *fields: jnp.stack(fields), *each)
        else:
            statistics = jax.device_put(jax.tree.map(lambda *fields: xp.stack(fields), *each))
        return Lanes(xp.stack(train), xp.stack(test), statistics)

    @staticmethod
    def sharing_scales(problem: Problem, weights: Sequence[tuple[Any, Any]]) -> "Lanes":
        """With the means and scales of all the rows. It spares each lane a pass over X, and lets
        nothing of the test rows' y into its fit."""
        assert isinstance(problem.loss, RowLoss)
        train, test = (np.stack(side) for side in zip(*weights, strict=True))
        shares = train.sum(axis=1) / np.sum(np.asarray(problem.loss.weights))
        return Lanes(train, test, _repeated(problem.statistics, shares))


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


class Models(NamedTuple):
    """Each lane's coefficients, on the columns as they were given."""

    support: Any  # (lanes, length), padded with n
    w: Any  # (lanes, outputs, length)
    intercept: Any  # (lanes, outputs)

    @staticmethod
    def blank(problem: Problem, lanes: int) -> "Models":
        outputs = problem.loss.outputs
        return Models(
            np.zeros((lanes, 0), np.int32),
            np.zeros((lanes, outputs, 0), problem.dtype),
            np.zeros((lanes, outputs), problem.dtype),
        )

    def with_room(self, problem: Problem, max_s: int) -> "Models":
        """On the host, padded or cut to the length of support that `max_s` needs."""
        length = problem.blocks.columns_in(problem.blocks.limit(max_s))
        extra = (0, max(length - self.support.shape[1], 0))
        support = np.pad(self.support, ((0, 0), extra), constant_values=problem.shape[1])
        w = np.pad(self.w, ((0, 0), (0, 0), extra))
        return Models(support[:, :length], w[..., :length], self.intercept)


class Fits(NamedTuple):
    """Every field has a leading axis of lanes."""

    models: Models
    objective: Any
    residual: Any
    held_out: Any  # the mean loss on the test rows


@compiled()
def fit_lanes(
    problem: Problem,
    lanes: Lanes,
    request: Request,
    start: Models,
    tolerances: Array,
    reached: Array,
    s: Array,
) -> Fits:
    """Each lane's fit of size s, from models of the size `reached`; with -1, from nothing."""
    problem, lanes, request = lax.stop_gradient((problem, lanes, request))
    numbers = jnp.arange(len(lanes.train), dtype=jnp.int32)
    s = jnp.minimum(s, problem.blocks.limit(request.max_s))
    reached = jnp.minimum(reached, s)

    def problem_of(number: Array) -> Problem:
        assert isinstance(problem.loss, RowLoss)
        loss = problem.loss.with_weights(at(lanes.train, number))
        statistics = jax.tree.map(lambda field: at(field, number), lanes.statistics)
        return problem.replace(loss=loss, statistics=statistics).standardised()

    def lane(number: Array) -> tuple[Problem, State]:
        own = problem_of(number)
        return own, loop.start(own, s, request.replace(tol=at(tolerances, number)))

    def resumed(each: tuple[Array, Models]) -> Fit:
        own, state = lane(each[0])
        return Fit.unfitted(choose(reached < 0, state.point, own.point_at(*each[1])))

    def summarised(each: tuple[Array, Fit]) -> Fits:
        number, fit = each
        own = problem_of(number)
        assert isinstance(own.loss, RowLoss)
        test = at(lanes.test, number)
        held_out = ratio(own.loss.held_out(fit.point.z, test), test.sum())
        models = Models(fit.point.support, *own.coefficients(fit.point))
        objective = jnp.where(problem.valid, fit.point.objective, jnp.nan)
        return Fits(models, objective, fit.residual, held_out)

    fits = lax.map(resumed, (numbers, start))
    if budget.model_is_exact(problem):
        fits = lax.map(lambda each: step_exactly(*lane(each[0]), each[1], s), (numbers, fits))
    else:
        fits = climb(lane, fits, reached, s)
    return lax.map(summarised, (numbers, fits))
