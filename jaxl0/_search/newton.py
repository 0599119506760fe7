"""Minimising the true objective on a support, with the paper's Newton-CG steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import carried_over
from jaxl0._problem.curvature import Curvature
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._runtime.arrays import namespace
from jaxl0._steps.conjugate_gradient import LinearMap
from jaxl0._steps.newton import newton_update
from jaxl0._steps.options import Options

_MOST_STEPS = 200
_ROUGH = 1e-2
_CG_STEPS_TIMES_TOL = 0.6
_FEWEST_CG_STEPS = 6


class Precision(NamedTuple):
    """Scales of the objective near one point. Each changes with the units as the objective does."""

    magnitude: Any
    rounding: Any  # error in an objective value
    floor: Any  # gains that cannot be told from noise, even by gradients
    threshold: Any  # the least gain for which the support is changed

    @property
    def unit(self) -> Any:
        return 2 * self.magnitude + self.floor

    def residual(self, decrement: Any, last_decrement: Any) -> Any:
        """The square root of a Newton decrement over twice the objective's magnitude; or zero,
        once the decrements are rounding error and have stopped falling."""
        xp = namespace(decrement)
        at_noise = (decrement <= self.rounding) & (decrement >= 0.5 * last_decrement)
        return xp.sqrt(xp.where(at_noise, 0, xp.maximum(decrement - self.floor, 0)) / self.unit)


class Extent(NamedTuple):
    """The sums over the rows that a `Precision` needs. Those that the loss does not are None."""

    energy: Any  # of the predictor, weighed by the curvature
    magnitude: Any  # of the terms of the loss, where terms of both signs may cancel
    curvature: Any
    weight: Any

    @staticmethod
    def at(problem: Problem, z: Array, curvature: Curvature) -> "Extent":
        loss, energy = problem.loss, jnp.sum(z * curvature.apply(z))
        magnitude = loss.magnitude(z) if loss.curvature_bound is None else None
        if not isinstance(loss, RowLoss):
            return Extent(energy, magnitude, None, None)
        return Extent(energy, magnitude, curvature.by_row().sum(), loss.weights.sum())

    def precision(self, problem: Problem, unit: Any, objective: Any, squares: Any) -> Precision:
        """`unit` is the square root of twice the loss's magnitude with no features, and `squares`
        is the sum of the squared coefficients."""
        xp, loss, info = namespace(objective), problem.loss, jnp.finfo(problem.dtype)
        eps, magnitude, energy = float(info.eps), abs(objective), abs(self.energy)
        if self.magnitude is not None:
            magnitude = xp.maximum(self.magnitude, magnitude)
        if self.weight is not None:  # large terms of the predictor may cancel, but not their errors
            energy = energy + self.curvature / self.weight * squares
        floor = (8 * eps) ** 2 * energy + info.tiny
        if not loss.quadratic:  # the infimum may be zero and never reached
            floor = floor + 1e-15 * unit**2
        rounding = 8 * eps * (magnitude + xp.sqrt(magnitude) * xp.sqrt(energy))
        threshold = eps**0.75 * magnitude + rounding + 4 * floor
        if loss.family.classifies:  # once the classes are apart, only the ridge is left to gain
            threshold = threshold + 1e-8 * self.weight
        return Precision(magnitude, rounding, floor, threshold)


def precision_at(problem: Problem, unit: Array, point: Point, curvature: Curvature) -> Precision:
    extent = Extent.at(problem, point.z, curvature)
    return extent.precision(problem, unit, point.objective, jnp.sum(point.values**2))


class Stopping(NamedTuple):
    """When Newton's method ends."""

    tol: Array  # for the residual
    unit: Array  # as in `Extent.precision`
    to_beat: Array | float = jnp.inf  # it gives up once this objective is plainly out of reach
    # If so, it also ends once what is left to gain is small beside its lead over `to_beat`.
    is_rough: Array | bool = False


class Minimum(NamedTuple):
    point: Point
    residual: Array
    newton_steps: Array
    cg_steps: Array


def minimise(
    problem: Problem,
    subspace: Subspace,
    start: Point,
    preconditioner: Callable[[Point, Curvature], LinearMap | None],
    stopping: Stopping,
    options: Options,
) -> Minimum:
    """Newton steps from `start`, each with the preconditioner of its own point."""
    # A loose tolerance needs only a rough direction.
    most_cg_steps = jnp.clip(_CG_STEPS_TIMES_TOL / stopping.tol, _FEWEST_CG_STEPS, 2**30)
    most_cg_steps = most_cg_steps.astype(jnp.int32)

    def newton(carry: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        last, last_decrement, going = carry
        curvature = problem.curvature(last.point.z)
        scale = precision_at(problem, stopping.unit, last.point, curvature)
        step = newton_update(
            subspace,
            last.point,
            curvature,
            preconditioner(last.point, curvature),
            options,
            scale.unit,
            scale.rounding,
            going,
            most_cg_steps,
        )
        residual = scale.residual(step.decrement, last_decrement)
        lowest = step.point.objective - 3 * step.decrement
        hopeless = (last.newton_steps > 0) & (lowest > stopping.to_beat)
        lead = jnp.minimum(stopping.to_beat - step.point.objective, _ROUGH * scale.magnitude)
        decided = hopeless | (stopping.is_rough & (step.decrement < _ROUGH * lead))
        going = step.moved & (residual > stopping.tol) & ~decided
        steps = last.newton_steps + step.moved.astype(jnp.int32)
        found = Minimum(step.point, residual, steps, last.cg_steps + step.cg_steps)
        return found, step.decrement, going & (steps <= _MOST_STEPS)

    infinite = jnp.full_like(start.objective, jnp.inf)
    first = Minimum(start, infinite, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[2], newton, (first, infinite, jnp.array(True)))[0]


def without_zeros(problem: Problem, keep: Array, point: Point) -> Point:
    """A block that its constraints hold at zero gives up its place."""
    if not problem.bounds.limits and problem.total is None:
        return point
    n, leaders = problem.shape[1], problem.blocks.leaders(point.support)
    alive = jnp.any(point.values[:, :-1] != 0, axis=0) | among(keep, point.support)
    support = jnp.sort(
        jnp.where(among(jnp.sort(jnp.where(alive, leaders, n)), leaders), point.support, n)
    )
    return point._replace(
        support=support, values=carried_over(point.support, point.values, support)
    )
