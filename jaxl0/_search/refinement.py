"""Newton's method for least squares, where the tableau's inverse is the Hessian's.

A step then needs no CG. It only removes the model's rounding, so one is nearly always enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxl0._runtime.arrays import namespace
from jaxl0._search.evaluate import Evaluation
from jaxl0._search.flow import PerLane, product, repeat, where
from jaxl0._search.propose import Proposal
from jaxl0._search.tableau import NONE

_MOST_STEPS = 3


class Refinement(NamedTuple):
    """Of each lane and task."""

    values: PerLane  # on the subset, in the search's coordinates
    step: PerLane  # Newton's, from there
    decrement: PerLane
    objective: PerLane
    held_out: PerLane
    residual: PerLane
    threshold: PerLane  # as in `Precision`
    steps: PerLane
    going: PerLane


def on_subset(on_pool: PerLane, positions: PerLane) -> PerLane:
    """From (lanes, tasks, rows, p + 1) to the `positions` of each task's proposal."""
    xp, positions = namespace(positions), positions[:, :, None]
    return xp.where(positions == NONE, 0, xp.take_along_axis(on_pool, positions, -1))


def refined(
    evaluation: Callable[[PerLane, PerLane], Evaluation],
    needed: PerLane,
    found: Proposal,
    penalties: PerLane,
    tol: PerLane,
) -> Refinement:
    """The `needed` proposals, fitted to `tol`. `evaluation` takes a mask of lanes and tasks, and
    their values on the pool. `penalties` is the ridge's part of the Hessian's diagonal there."""
    xp, positions = namespace(needed), found.positions
    # The place in the subset of each chosen position of the pool. The intercept's is the last.
    places = xp.cumsum(found.chosen, axis=-1, dtype="int32") - 1
    is_intercept = np.arange(places.shape[-1]) == places.shape[-1] - 1
    places = xp.where(is_intercept[None, None], positions.shape[-1] - 1, places)[:, :, None]
    is_swept = (xp.diagonal(found.inverse, axis1=-2, axis2=-1) > 0)[:, :, None]

    def another(last: Refinement, active: PerLane) -> Refinement:
        values = last.values + last.step
        on_pool = xp.where(found.chosen[:, :, None], xp.take_along_axis(values, places, -1), 0)
        now = evaluation(active, on_pool)
        gradient = on_subset(now.gradient + penalties * on_pool, positions)
        step = xp.where(is_swept, -product(gradient, found.inverse), 0)
        decrement = -(gradient * step).sum((-2, -1))
        residual = now.precision.residual(decrement, last.decrement)
        new = Refinement(
            values,
            step,
            decrement,
            now.objective,
            now.held_out,
            residual,
            now.precision.threshold,
            last.steps + 1,
            going=(residual > tol) & (last.steps < _MOST_STEPS),
        )
        rose = now.objective > last.objective + now.precision.rounding
        return where(rose, last._replace(going=active & False), new)

    values = on_subset(found.values, positions)
    unknown, steps = xp.full(needed.shape, np.inf, values.dtype), xp.zeros(needed.shape, "int32")
    first = Refinement._make([values, xp.zeros_like(values), *[unknown] * 5, steps, needed])
    last = repeat(lambda refinement: refinement.going, another, first)
    # The last step has not been evaluated, so it is taken only if it is within the tolerance.
    return last._replace(values=where(last.residual <= tol, last.values + last.step, last.values))
