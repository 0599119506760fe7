"""Minimising the true objective on a proposed support, with the paper's Newton-CG steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._design.support import among, locate, pick
from jaxl0._problem.columns import append, carried_over, ratio
from jaxl0._problem.curvature import Curvature, SoftmaxCurvature
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._pytree import tree_where
from jaxl0._search.tableau import NONE, QuadraticModel, Tableau
from jaxl0._steps.conjugate_gradient import LinearMap, block_preconditioner, diagonal_preconditioner
from jaxl0._steps.newton import newton_update
from jaxl0._steps.state import State

_MOST_STEPS = 200
_ROUGH = 1e-2
_LEAST_SHARE_OF_SPAN = 1e-3
_CG_STEPS_TIMES_TOL = 0.6
_FEWEST_CG_STEPS = 6
COUNTED = ("gradients", "newton_steps", "cg_steps", "swaps")


class Fit(NamedTuple):
    point: Point
    residual: Array  # infinite until the point has been fitted on its support
    counts: Array  # as in COUNTED

    @staticmethod
    def unfitted(point: Point) -> "Fit":
        infinite = jnp.full_like(point.objective, jnp.inf)
        return Fit(point, infinite, jnp.zeros(len(COUNTED), jnp.int32))

    def counting(self, **counts: Array | int) -> "Fit":
        added = jnp.stack([jnp.asarray(counts.get(name, 0), jnp.int32) for name in COUNTED])
        return self._replace(counts=self.counts + added)


class Precision(NamedTuple):
    """Scales of the objective near one point. Each changes with the units as the objective does."""

    magnitude: Array
    rounding: Array  # error in an objective value
    floor: Array  # gains that cannot be told from noise, even by gradients
    threshold: Array  # the least gain for which the support is changed


def precision_at(problem: Problem, state: State, point: Point, curvature: Curvature) -> Precision:
    loss, eps = problem.loss, float(jnp.finfo(problem.dtype).eps)
    magnitude = jnp.abs(point.objective)
    if loss.curvature_bound is None:  # terms of both signs may cancel
        magnitude = jnp.maximum(loss.magnitude(point.z), magnitude)
    energy = jnp.abs(jnp.vdot(point.z, curvature.apply(point.z)))
    if isinstance(loss, RowLoss):  # large terms of the predictor may cancel, but their errors stay
        energy += curvature.by_row().sum() / loss.weights.sum() * jnp.sum(point.values**2)
    floor = (8 * eps) ** 2 * energy + jnp.finfo(problem.dtype).tiny
    if not loss.quadratic:  # the infimum may be zero and never reached
        floor += 1e-15 * state.unit**2
    rounding = 8 * eps * (magnitude + jnp.sqrt(magnitude) * jnp.sqrt(energy))
    threshold = eps**0.75 * magnitude + rounding + 4 * floor
    if loss.classifies:  # once the classes are apart, only the ridge is left to gain
        assert isinstance(loss, RowLoss)
        threshold += 1e-8 * loss.weights.sum()
    return Precision(magnitude, rounding, floor, threshold)


def minimiser(
    problem: Problem, point: Point, pool: Subspace, fixed: Array, t: Tableau
) -> tuple[Subspace, Point]:
    """The tableau's subset, joined to the `fixed` columns, with the model's coefficients."""
    columns, n = pool.columns.indices, problem.shape[1]
    support = jnp.concatenate([jnp.where(t.chosen[:-1], columns, n), fixed])
    support = lax.sort(support, is_stable=False)[: point.support.size]
    subspace = problem.restrict(support, None if fixed.size else pool)
    values = carried_over(columns, jnp.where(t.swept[None, :], t.sides, 0), support)
    if fixed.size:
        stays = append(among(fixed, support), False)[None, :]
        values = jnp.where(stays, carried_over(point.support, point.values, support), values)
    return subspace, subspace.nearest(problem.loss.identified(values))


def refit(
    problem: Problem,
    state: State,
    fit: Fit,
    pool: Subspace,
    fixed: Array,
    model: QuadraticModel,
    t: Tableau,
    to_beat: Array,
    rough: Array | bool = False,
) -> Fit:
    """The tableau's subset, fitted by `minimise` from the model's coefficients."""
    subspace, start = minimiser(problem, fit.point, pool, fixed, t)
    support, columns = start.support, pool.columns.indices
    if not problem.is_quadratic:  # far from the point, the model's minimiser can be wild
        carried = subspace.nearest(carried_over(fit.point.support, fit.point.values, support))
        start = tree_where(start.objective <= carried.objective, start, carried)

    # The tableau holds the inverse of the model's Hessian, which preconditions CG.
    positions, pooled = locate(columns, support)
    positions, pooled = append(positions, columns.size), append(pooled, True)
    swept = (pooled & pick(t.swept, positions))[None, :]
    places = jnp.argmax(t.members[:, None] == jnp.where(pooled, positions, NONE)[None, :], axis=1)

    def preconditioner(point: Point, curvature: Curvature) -> LinearMap:
        spanned: Array | float = 0.0
        if problem.bounds.limits:  # a spanned column is of use once one that spans it meets a bound
            pressing = subspace.box.blocks(point.values, -subspace.reduced_gradient(point))
            held = pick(pressing, places, 1).astype(problem.dtype)
            needed = pick(dot(held, jnp.abs(t.rows)), positions, 1) > _LEAST_SHARE_OF_SPAN
            spanned = ratio(needed.astype(problem.dtype), pick(model.diagonal, positions)[None, :])

        def solve_model(r: Array) -> Array:
            solved = -pick(dot(pick(r, places, 1), t.rows), positions, 1)
            return jnp.where(swept, solved, spanned * r)

        if problem.loss.quadratic and not fixed.size:
            return solve_model
        if isinstance(curvature, SoftmaxCurvature) and not fixed.size:
            # Each class is in doubt on rows of its own, so the shared Hessian suits none of them.
            blocks = curvature.matrices_by_class(subspace.columns)
            return block_preconditioner(blocks + jnp.diag(subspace.ridge[0])[None], swept[0])
        # Rescaled as the diagonal drifts: a column that separates its rows loses curvature by a
        # factor at every Newton step.
        diagonal = subspace.hessian_diagonal(curvature)
        drift = jnp.sqrt(ratio(pick(model.diagonal, positions)[None, :], diagonal))
        if problem.total is not None:  # the model's diagonal is then mostly stiffness
            drift = jnp.ones_like(drift)
        if not fixed.size:
            return lambda r: drift * solve_model(drift * r)
        elsewhere = diagonal_preconditioner(diagonal)
        return lambda r: jnp.where(pooled[None, :], drift * solve_model(drift * r), elsewhere(r))

    first = Fit.unfitted(start)._replace(counts=fit.counts)
    fit = minimise(problem, state, subspace, first, preconditioner, to_beat, rough)
    return fit._replace(point=without_zeros(problem, state, fit.point))


class _Newton(NamedTuple):
    fit: Fit
    steps: Array
    decrement: Array  # of the last step
    going: Array


def minimise(
    problem: Problem,
    state: State,
    subspace: Subspace,
    start: Fit,
    preconditioner: Callable[[Point, Curvature], LinearMap | None],
    to_beat: Array,
    rough: Array | bool = False,
) -> Fit:
    """Newton steps until the residual is under `tol`, or `to_beat` is plainly out of reach.

    The residual is the square root of the Newton decrement over twice the objective's magnitude.
    A `rough` fit also ends once what is left to gain is small beside its lead over `to_beat`.
    """
    # A loose tolerance needs only a rough direction.
    most_cg_steps = jnp.clip(_CG_STEPS_TIMES_TOL / state.tol, _FEWEST_CG_STEPS, 2**30)
    most_cg_steps = most_cg_steps.astype(jnp.int32)

    def newton(last: _Newton) -> _Newton:
        point = last.fit.point
        curvature = problem.curvature(point.z)
        scale = precision_at(problem, state, point, curvature)
        unit = 2 * scale.magnitude + scale.floor
        precondition = preconditioner(point, curvature)
        step = newton_update(
            subspace,
            point,
            curvature,
            precondition,
            state.options,
            unit,
            scale.rounding,
            last.going,
            most_cg_steps,
        )
        at_noise = (step.decrement <= scale.rounding) & (step.decrement >= 0.5 * last.decrement)
        excess = jnp.where(at_noise, 0, jnp.maximum(step.decrement - scale.floor, 0))
        fit = Fit(step.point, jnp.sqrt(excess / unit), last.fit.counts)
        fit = fit.counting(newton_steps=step.moved, cg_steps=step.cg_steps)
        hopeless = (last.steps > 0) & (step.point.objective - 3 * step.decrement > to_beat)
        lead = jnp.minimum(to_beat - step.point.objective, _ROUGH * scale.magnitude)
        decided = hopeless | (rough & (step.decrement < _ROUGH * lead))
        going = step.moved & (fit.residual > state.tol) & ~decided & (last.steps < _MOST_STEPS)
        return _Newton(fit, last.steps + 1, step.decrement, going)

    needed = (to_beat > -jnp.inf) & (state.tol < jnp.inf)
    first = _Newton(start, jnp.int32(0), start.residual, needed)
    return lax.while_loop(lambda last: last.going, newton, first).fit


def without_zeros(problem: Problem, state: State, point: Point) -> Point:
    """A block that its constraints hold at zero gives up its place."""
    if not problem.bounds.limits and problem.total is None:
        return point
    n, leaders = problem.shape[1], problem.blocks.leaders(point.support)
    alive = jnp.any(point.values[:, :-1] != 0, axis=0) | among(state.keep, point.support)
    support = jnp.sort(
        jnp.where(among(jnp.sort(jnp.where(alive, leaders, n)), leaders), point.support, n)
    )
    return point._replace(
        support=support, values=carried_over(point.support, point.values, support)
    )
