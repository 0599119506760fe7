"""What the search works on: several fits over one X, which it calls lanes."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._design.dense import Dense
from jaxl0._problem.assemble import with_target
from jaxl0._problem.columns import append, ratio
from jaxl0._problem.problem import Point, Problem, Statistics
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.compiled import CompilerSettings
from jaxl0._runtime.pytree import PyTree, static
from jaxl0._search.budget import pool_size
from jaxl0._search.flow import PerLane, for_each
from jaxl0._search.sizes import round_up
from jaxl0._steps.options import Options

T = TypeVar("T")
COUNTED = ("gradients", "newton_steps", "cg_steps", "swaps")
_SIDE_BY_SIDE_UP_TO = 2**20  # entries of all the lanes' pools


class Lanes(NamedTuple):
    """What each lane has of its own. With None, it has the problem's."""

    train: PerLane = None  # row weights
    test: PerLane = None  # those of the rows on which it is scored
    statistics: Statistics | None = None
    y: PerLane = None

    def applied_to(self, problem: Problem) -> Problem:
        """For a single lane: its problem."""
        if self.y is not None:
            problem = with_target(problem, self.y)
        if self.train is not None:
            problem = problem.replace(loss=problem.row_loss.with_weights(self.train))
        return problem.replace(statistics=self.statistics or problem.statistics)


class Fit(NamedTuple):
    """Each lane's model. It holds nothing as long as a side of X, and its coefficients are in the
    units of X, so it can be carried to another ridge or to other rows."""

    support: PerLane  # (k,)
    values: PerLane  # (outputs, k + 1); the last is the predictor at the columns' means
    scales: PerLane  # (k,): what took the coefficients from the search's coordinates
    intercept: PerLane  # (outputs,)
    objective: PerLane  # NaN until it has been evaluated
    residual: PerLane  # infinite until it has been fitted on its support
    held_out: PerLane  # the mean loss on the test rows
    counts: PerLane  # as in COUNTED

    def counting(self, **counts: PerLane) -> "Fit":
        xp = namespace(self.counts)
        added = sum(
            xp.asarray(count, "int32")[..., None] * np.int32([[name == each for each in COUNTED]])
            for name, count in counts.items()
        )
        return self._replace(counts=self.counts + added)

    def with_length(self, length: int, n: int) -> "Fit":
        """With a support that is padded or cut to this length, for an X of n columns."""
        if length == self.support.shape[-1]:
            return self
        return self._replace(
            support=resized(self.support, length, n),
            values=resized_values(self.values, length),
            scales=resized(self.scales, length, 0),
        )


class Lane(NamedTuple):
    """One lane, as a stage sees it."""

    problem: Problem  # standardised
    test: Array | None
    unit: Array

    def point_at(self, fit: Fit) -> Point:
        subspace = self.problem.restrict(fit.support)
        return subspace.point(ratio(fit.values, subspace.columns.scales))

    def held_out(self, z: Array) -> Array:
        if self.test is None:
            return jnp.zeros((), z.dtype)
        return ratio(self.problem.row_loss.held_out(z, self.test), self.test.sum())

    def fit_at(self, point: Point, residual: Array, counts: Array) -> Fit:
        w, intercept = self.problem.coefficients(point)
        values = append(w, point.values[:, -1] * self.problem.constant)
        scales, held_out = self.problem.scales_of(point.support), self.held_out(point.z)
        return Fit(
            point.support, values, scales, intercept, point.objective, residual, held_out, counts
        )


class Facts(NamedTuple):
    """What is known of each lane from the start."""

    unit: PerLane  # the scale of the loss's slope
    constant: PerLane  # the entries of the intercept's column, in the search's coordinates
    live: PerLane  # how many columns are not constant
    fewest: PerLane  # blocks in the smallest feasible subset
    most: PerLane  # and in the largest

    @staticmethod
    def of(problem: Problem, unit: Array, keep: Array) -> "Facts":
        """For a single lane, whose problem is standardised."""
        most = problem.pattern.attainable(jnp.int32(problem.blocks.count))
        return Facts(unit, problem.constant, live_columns(problem), problem.fewest(keep), most)


class Batch(PyTree):
    """All that stays the same while the lanes search."""

    problem: Problem
    lanes: Lanes
    keep: PerLane  # a support, which all lanes share
    facts: Facts
    options: Options = static()  # for Newton's method
    room: int = static()  # the blocks that a support can hold
    tasks: int = static()  # the subsets that a lane can refit at a time
    is_traced: bool = static()

    @property
    def xp(self) -> ModuleType:
        return jnp if self.is_traced else np

    @property
    def compiler_settings(self) -> CompilerSettings:
        return self.problem.compiler_settings

    @property
    def length(self) -> int:
        """Of a support."""
        return self.problem.blocks.columns_in(self.room)

    @property
    def pool_length(self) -> int:
        return self.problem.blocks.columns_in(int(pool_size(self.problem, self.room)))

    @property
    def padded_pool_length(self) -> int:
        return self.padded(self.pool_length, rules.LEAST_POOL)

    def padded(self, length: int, least: int) -> int:
        """One of a few values, so that tables share the program that proposes subsets. A trace has
        a program of its own anyway, and the moves of groups cost too much to pad them far."""
        if self.is_traced:
            return length
        return (
            round_up(length, 4)
            if self.problem.blocks.widest > 1
            else round_up(max(length, least), 2)
        )

    def full(self, value: Any, dtype: Any = None) -> PerLane:
        """The value for each lane, by default in the problem's precision."""
        return self.xp.full(self.facts.unit.shape, value, dtype or self.facts.unit.dtype)

    def usable(self, s: PerLane) -> PerLane:
        """For each lane, the nearest size that the constraints allow."""
        return self.xp.minimum(self.xp.maximum(s, self.facts.fewest), self.facts.most).astype(
            "int32"
        )

    def map(self, function: Callable[..., T], active: Array, *args: Any, loops: bool = False) -> T:
        """Inside a stage: `function(lane, *its arguments)` for each active lane.

        On a small dense X the lanes go side by side, which takes half as many kernels, unless the
        function has `loops` in which they would wait for each other.
        """

        def of_lane(own: Lanes, unit: Array, *args: Any) -> T:
            return function(
                Lane(own.applied_to(self.problem).standardised(), own.test, unit), *args
            )

        entries = active.size * rules.LEAST_POOL * self.problem.shape[0]
        is_small = isinstance(self.problem.design, Dense) and entries <= _SIDE_BY_SIDE_UP_TO
        if is_small and active.size > 1 and not loops:
            return jax.vmap(of_lane)(self.lanes, self.facts.unit, *args)
        return for_each(of_lane, active, self.lanes, self.facts.unit, *args)


def live_columns(problem: Problem) -> PerLane:
    """How many are not constant."""
    norms = problem.statistics.norms
    if norms is None:
        return jnp.int32(problem.shape[1])
    return (norms > 0).sum(dtype="int32")


def tasks_for(problem: Problem, refits: int) -> int:
    """Of a lone search, which refits its single swaps several at a time."""
    return rules.SWAPS_AT_A_TIME if refits and not problem.is_quadratic else 1


def resized(array: PerLane, length: int, filler: Any) -> PerLane:
    """Padded or cut along the last axis."""
    if length <= array.shape[-1]:
        return array[..., :length]
    xp = namespace(array)
    padding = xp.full((*array.shape[:-1], length - array.shape[-1]), filler, array.dtype)
    return xp.concatenate([array, padding], axis=-1)


def resized_values(values: PerLane, length: int) -> PerLane:
    """For so many columns, with the intercept's entry still last."""
    if length == values.shape[-1] - 1:
        return values
    parts = [resized(values[..., :-1], length, 0), values[..., -1:]]
    return namespace(values).concatenate(parts, axis=-1)
