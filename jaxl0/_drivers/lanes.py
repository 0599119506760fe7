"""Many fits over one X, each with row weights of its own: folds, half-samples, or all the rows.

Each is a lane. A fold sees only its training rows, in its columns' means and scales too.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._checks.inputs import has_tracer, on_host_unless_traced
from jaxl0._drivers import starts
from jaxl0._drivers.footprint import lanes_at_a_time
from jaxl0._drivers.request import Request
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.problem import Problem, Statistics
from jaxl0._runtime.arrays import EitherArray
from jaxl0._runtime.compiled import compiled
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lanes, tasks_for
from jaxl0._search.climb import climb
from jaxl0._search.flow import PerLane, quietly, repeat, staged, when
from jaxl0._search.growth import scaled_step
from jaxl0._search.model import Neighbourhood, neighbourhood, with_true_drop_costs
from jaxl0._search.pool import screen
from jaxl0._search.proposals import Aim, improve, with_other_ridges
from jaxl0._search.rehearsal import compile_round
from jaxl0._search.sizes import next_size

_MOST_LANES = 12
RIDGES_AT_A_TIME = 2  # on one exact model

T = TypeVar("T")
Weights = Sequence[tuple[EitherArray, EitherArray]]  # of each lane's training rows and test rows


def with_own_scales(problem: Problem, weights: Weights, copies: int = 1) -> Lanes:
    each = [reweighted(problem, train).statistics for train, _ in weights] * copies
    train, test = zip(*list(weights) * copies, strict=True)
    xp = jnp if has_tracer(each, weights) else np
    # On a mesh, JAX stacks them so that they stay split.
    stack = jnp.stack if problem.design.devices > 1 else xp.stack
    statistics = jax.tree.map(lambda *fields: stack(fields), *each)
    return jax.device_put(Lanes(xp.stack(train), xp.stack(test), statistics))


def sharing_scales(problem: Problem, weights: Weights) -> Lanes:
    """With the means and scales of all the rows. It spares each lane a pass over X, and lets
    nothing of the test rows' y into its fit."""
    train = np.stack([train for train, _ in weights])
    shares = train.sum(axis=1) / np.sum(np.asarray(problem.row_loss.weights))
    return Lanes(jax.device_put(train), None, _repeated(problem.statistics, shares))


@compiled()
def _repeated(statistics: Statistics, shares: Array) -> Statistics:
    each = jax.tree.map(lambda field: jnp.stack([field] * len(shares)), statistics)
    return each._replace(norms=each.norms * shares[:, None])


def in_batches(problem: Problem, lanes: list[T], most: int = 0) -> list[list[T]]:
    """Of one size, which bounds the memory. Repeats of the last lane fill the last batch."""
    size = lanes_at_a_time(problem, 0, len(lanes), most or _MOST_LANES)
    filled = lanes + lanes[-1:] * (-len(lanes) % size)
    return [filled[first : first + size] for first in range(0, len(filled), size)]


def reach_of(problem: Problem, request: Request) -> int:
    return budget.max_swap_size_in_fold(problem, request.keep.size, request.options.effort)


def rooms_of(problem: Problem, request: Request) -> list[int]:
    """The few sizes of support for which programs are compiled, up to the request's `max_s`.

    At the default effort, the least holds every size that rounds fill. Spare room costs time where
    columns are copied, and little where they are read in place.
    """
    rooms = [budget.max_swap_size_in_fold(problem, request.keep.size), reach_of(problem, request)]
    most = problem.blocks.limit(request.max_s)
    while rooms[-1] < most:
        copies = problem.design.block_entries(rooms[-1]) >= rooms[-1] * problem.shape[0]
        rooms.append(rooms[-1] * (4 if copies else 32))
    return sorted({min(room, most) for room in rooms})


def room_for(problem: Problem, request: Request, s: int) -> int:
    rooms = rooms_of(problem, request)
    return next((room for room in rooms if room >= s), rooms[-1])


class Reached(NamedTuple):
    """Each lane's fit, and the model that led to it."""

    fit: Fit
    near: Neighbourhood | None  # None where supports are grown
    pooled_for: PerLane  # the size for which its pool was screened
    steps: PerLane  # the rounds that the fit took


class LaneClimber:
    """A `Climber` for lanes. Within their reach they take rounds while they gain, and beyond it
    one step of growth. One that `leaps` goes to the end of that reach at once."""

    def __init__(self, batch: Batch, request: Request, leaps: bool = False) -> None:
        tasks = tasks_for(
            batch.problem, budget.refits_in_a_lane(batch.problem, request.options.effort)
        )
        self._batch = batch.replace(tasks=RIDGES_AT_A_TIME if batch.problem.is_quadratic else tasks)
        self._request, self._leaps = request, leaps
        self._reach = reach_of(batch.problem, request)
        self.columns = batch.problem.shape[1]
        self.rooms = rooms_of(batch.problem, request)

    def next_size(self, size: PerLane) -> PerLane:
        xp, kept = self._batch.xp, self._request.keep.size
        on_grid = xp.where(size < kept, kept, kept + next_size(size - kept))
        within = self._reach if self._leaps else xp.minimum(on_grid, self._reach)
        return xp.where(size < self._reach, within, on_grid)

    @quietly
    def entered(self, fit: Fit, room: int, size: PerLane) -> Reached:
        """The fit may come from another ridge, or from other rows."""
        batch = self._batch.replace(room=room)
        # A residual of 1 says that it has been fitted, but only roughly.
        fit = fit.with_length(batch.length, self.columns)._replace(residual=batch.full(1))
        s, steps = batch.usable(size), batch.full(0, "int32")
        if room > self._reach:
            return Reached(fit, None, s, steps)
        compile_round(batch, fit, s, self._budget(batch, s))
        near = self._modelled(batch, batch.full(True, bool), fit, s)
        return Reached(fit._replace(objective=near.objective), near, s, steps)

    def _modelled(self, batch: Batch, active: PerLane, fit: Fit, s: PerLane) -> Neighbourhood:
        near = neighbourhood(batch, active, fit, screen(batch, active, fit, s))
        if budget.refits_in_a_lane(batch.problem, self._request.options.effort):
            return with_true_drop_costs(batch, active, near, fit)
        return near

    def _budget(self, batch: Batch, s: PerLane) -> budget.Budget:
        return budget.fold_budget(batch.problem, batch.facts.live, s, self._request.options.effort)

    def tolerance(self, s: PerLane) -> PerLane:
        """A fold has to predict well, and does not need the last digits of its coefficients."""
        loss, dtype = self._batch.problem.row_loss, self._batch.facts.unit.dtype
        rows = (on_host_unless_traced(loss.weights) > 0).sum(dtype=dtype)
        entries = s.astype(dtype) * rows * loss.outputs
        tol = (1e-3 * entries / rules.CHEAP_FIT).clip(1e-3, rules.ROUGH_TOLERANCE)
        return self._batch.full(tol)

    def step(
        self, origin: Reached, latest: Reached, size: PerLane, is_listed: PerLane, room: int
    ) -> Reached:
        return self.fitted(origin, size, room, self.tolerance(size))

    @quietly
    def fitted(
        self, origin: Reached, size: PerLane, room: int, tol: PerLane, tries_pair: bool = True
    ) -> Reached:
        """At this size. A lane with an infinite tolerance stays as it is. Small problems, which
        can afford restarts on the model, try pairs in any case."""
        batch = self._batch.replace(room=room)
        s, active, one = batch.usable(size), tol < np.inf, batch.full(1, "int32")
        fit = origin.fit._replace(residual=batch.full(1))
        if room > self._reach:
            return Reached(scaled_step(batch, active, fit, s, tol), None, s, one)
        aim, allowance = Aim.plain(batch, s, tol), self._budget(batch, s)
        allowance = allowance._replace(tries_pair=tries_pair | (allowance.model_restarts > 0))
        most = batch.xp.minimum(batch.full(self._request.max_iter, "int32"), allowance.rounds)
        least_gain = budget.gain_in_a_lane(self._request.options.effort)

        def another_round(
            carry: tuple[Reached, PerLane], active: PerLane
        ) -> tuple[Reached, PerLane]:
            fit, near, pooled_for, steps = carry[0]
            assert near is not None
            # An exact model serves until the fit has moved far from where its pool was screened.
            # Any other suits only the point at which it was made.
            drift = rules.DRIFT if batch.problem.is_quadratic else 0
            is_near = abs(near.objective - fit.objective) <= drift * abs(fit.objective)
            stale = active & ~(is_near & (s <= 2 * pooled_for + 1))
            near, pooled_for = when(
                stale, lambda: (self._modelled(batch, stale, fit, s), s), (near, pooled_for)
            )
            new = improve(batch, active, near, fit, aim, allowance).fit
            # Each new block gains something from noise alone.
            added = batch.problem.blocks.size(new.support) - batch.problem.blocks.size(fit.support)
            share = least_gain * batch.xp.maximum(added.astype(new.objective.dtype) / 2, 1)
            gains = fit.objective - new.objective > share * abs(new.objective)
            return Reached(new, near, pooled_for, steps + 1), gains & (steps + 1 < most)

        first = origin._replace(fit=fit, steps=0 * one)
        return repeat(lambda carry: carry[1], another_round, (first, active))[0]

    @quietly
    def with_other_ridges(
        self, reached: Reached, size: PerLane, room: int, ridges: np.ndarray
    ) -> list[Fit]:
        """At the size that has been reached, and on its model."""
        assert reached.near is not None
        batch = self._batch.replace(room=room)
        aim = Aim.plain(batch, batch.usable(size), self.tolerance(size))
        allowance = self._budget(batch, aim.s)
        return with_other_ridges(batch, reached.near, reached.fit, aim, allowance, ridges)

    def result(self, reached: Reached) -> Fit:
        length = self._batch.problem.blocks.columns_in(self.rooms[-1])
        return jax.tree.map(
            lambda field: field[None], reached.fit.with_length(length, self.columns)
        )


def first_fits(
    problem: Problem, lanes: Lanes, request: Request, like: PerLane
) -> tuple[Batch, Fit]:
    """With the fewest features. `like` is traced if the lanes are to be."""
    # A start from all rows would bring a fold's held-out rows into its fit.
    request = request.replace(w0=None, intercept0=None)
    rooms, sizes = rooms_of(problem, request), (0 * like[:1]).repeat(len(lanes.train))
    room = rooms[0] if problem.total is None else rooms[-1]
    batch, first = starts.start(problem, lanes, sizes, request, room)
    return batch, first.fit


def _climbed(problem: Problem, lanes: Lanes, request: Request, sizes: PerLane, leaps: bool) -> Fit:
    batch, fit = first_fits(problem, lanes, request, sizes)
    climber = LaneClimber(batch, request, leaps)
    blank = climber.result(Reached(fit._replace(objective=batch.full(np.nan)), None, None, None))
    results = jax.tree.map(lambda field: field.repeat(sizes.size, axis=0), blank)
    sizes = batch.xp.where(problem.valid, batch.xp.minimum(sizes, climber.rooms[-1]), -1)
    return climb(
        climber, jax.tree.map(lambda field: field[0], blank), batch.facts.fewest[:1], sizes, results
    )


@staged
def at_each_size(problem: Problem, lanes: Lanes, request: Request, sizes: PerLane) -> Fit:
    """With an axis of sizes, and then one of lanes."""
    return _climbed(problem, lanes, request, sizes, leaps=False)


@quietly
def supports_of_size(problem: Problem, lanes: Lanes, request: Request, s: int) -> np.ndarray:
    """Where no smaller size is of interest."""
    return _climbed(problem, lanes, request, np.int32([s]), leaps=True).support[0]
