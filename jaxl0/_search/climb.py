"""The climb through the sizes, for paths, folds and half-samples.

Each size starts from the fit of the grid size below it, so its fit does not depend on which other
sizes were asked for.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax

from jaxl0._runtime.arrays import namespace
from jaxl0._search.batch import Fit
from jaxl0._search.flow import PerLane, repeat, when, where


class Climber(Protocol):
    """How one size is fitted from another. All lanes are at one size, an array with one entry."""

    @property
    def rooms(self) -> Sequence[int]:
        """The ascending sizes of support for which programs are compiled."""

    @property
    def columns(self) -> int:
        """Of X."""

    def next_size(self, size: PerLane) -> PerLane:
        """On the grid."""

    def entered(self, fit: Fit, room: int, size: PerLane) -> Any:
        """What a step starts from, on the way to this size. It has a `fit` with this room."""

    def step(self, origin: Any, latest: Any, size: PerLane, is_listed: PerLane, room: int) -> Any:
        """From the grid size below. `latest` is what the last step reached."""

    def result(self, reached: Any) -> Any:
        """Of a listed size. Its shapes are the same in every room."""


class _Height(NamedTuple):
    origin: Any  # what was reached at the grid size
    latest: Any
    grid_size: PerLane
    size: PerLane  # of the latest
    results: Any  # with a leading axis of one, and then one of the listed sizes


def climb(climber: Climber, start: Fit, lowest: PerLane, sizes: PerLane, results: Any) -> Any:
    """`results`, which has an entry for each size, with those of the sizes from `lowest` up.

    `start` has the largest room.
    """
    results = jax.tree.map(lambda field: field[None], results)
    height = _Height(start, None, lowest - 1, lowest - 1, results)
    for room in climber.rooms:
        height = _within(climber, room, sizes, height)
    return jax.tree.map(lambda field: field[0], height.results)


def _within(climber: Climber, room: int, sizes: PerLane, height: _Height) -> _Height:
    """As far as this room reaches. Between two rooms, the origin is a bare fit."""
    xp, length, n = namespace(height.size), height.origin.support.shape[1], climber.columns

    def following(height: _Height) -> PerLane:
        listed = xp.where(sizes > height.size, sizes, sizes.max()).min()
        return xp.minimum(climber.next_size(height.grid_size), listed)

    def going(height: _Height) -> PerLane:
        return (height.size < sizes.max()) & (following(height) <= room)

    def visit(height: _Height, _: PerLane) -> _Height:
        size = following(height)
        is_listed = sizes == size
        reached = climber.step(height.origin, height.latest, size, is_listed.any()[None], room)
        own = jax.tree.map(
            lambda new, old: xp.broadcast_to(new, old.shape),
            climber.result(reached),
            height.results,
        )
        results = where(is_listed[None], own, height.results)
        on_grid = size == climber.next_size(height.grid_size)
        origin, grid_size = where(on_grid, (reached, size), (height.origin, height.grid_size))
        return _Height(origin, reached, grid_size, size, results)

    def climbed() -> _Height:
        origin = climber.entered(height.origin, room, climber.next_size(height.grid_size))
        top = repeat(going, visit, height._replace(origin=origin, latest=origin))
        return top._replace(origin=top.origin.fit.with_length(length, n), latest=None)

    return when(going(height), climbed, height)
