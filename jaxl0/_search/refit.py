"""Fitting the proposed subsets on the true objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._design.support import among, locate, pick
from jaxl0._problem.columns import append, carried_over, ratio
from jaxl0._problem.curvature import Curvature, SoftmaxCurvature
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._runtime.pytree import tree_where
from jaxl0._search.batch import COUNTED, Batch, Fit, Lane, resized, resized_values
from jaxl0._search.evaluate import Evaluation, evaluate
from jaxl0._search.flow import PerLane, for_each, stage, when
from jaxl0._search.model import Neighbourhood
from jaxl0._search.newton import Minimum, Stopping, minimise, without_zeros
from jaxl0._search.propose import Proposal
from jaxl0._search.refinement import on_subset, refined
from jaxl0._steps.conjugate_gradient import (
    LinearMap,
    block_preconditioner,
    diagonal_preconditioner,
)

_LEAST_SHARE_OF_SPAN = 1e-3


class Subset(NamedTuple):
    """A proposal on its own columns, with the intercept last."""

    columns: PerLane  # a support
    values: PerLane  # in the search's coordinates
    inverse: PerLane
    diagonal: PerLane


def refit(
    batch: Batch,
    near: Neighbourhood,
    fit: Fit,
    found: Proposal,
    ridges: PerLane,
    tol: PerLane,
    to_beat: PerLane,
    is_rough: PerLane,
) -> Fit:
    """A fit for each lane and task, whose counts are those of its own work.

    `ridges` has an entry for each task, and `tol` for each lane. `to_beat` and `is_rough` are as in
    `Stopping`, for each lane and task; minus infinity to beat skips the refit.
    """
    xp, fixed = batch.xp, near.pool.fixed
    columns = near.columns_at(found.positions, batch.problem.shape[1])
    needed = to_beat > -np.inf

    def by_newton(needed: PerLane) -> Fit:
        values = on_subset(found.values, found.positions)
        subsets = Subset(columns, values, found.inverse, found.diagonal)
        per_task = (
            xp.broadcast_to(each[:, None], needed.shape) for each in (tol, batch.facts.unit)
        )
        stopping = Stopping._make([*per_task, to_beat, is_rough])
        return _by_newton(batch, needed, fit, fixed, subsets, ridges, stopping)

    if not batch.problem.is_quadratic or fixed.shape[1]:
        return by_newton(needed)
    fits = _exactly(batch, needed, near, found, columns, ridges, tol)
    # Among nearly dependent columns the tableau's inverse is worn, and can only precondition CG.
    unfinished = needed & ~(fits.residual <= tol[:, None])
    return when(unfinished, lambda: by_newton(unfinished), fits)


def _exactly(
    batch: Batch,
    needed: PerLane,
    near: Neighbourhood,
    found: Proposal,
    columns: PerLane,
    ridges: PerLane,
    tol: PerLane,
) -> Fit:
    xp, length, pool = batch.xp, batch.length, near.pool.columns

    def evaluation(active: PerLane, values: PerLane) -> Evaluation:
        values = values * near.expansion.scales[:, None, None]
        return evaluate(batch, active.any(axis=1), pool, values, ridges).tasks

    penalties = ridges[None, :, None, None] * near.expansion.penalties[:, None, None]
    last = refined(evaluation, needed, found, penalties, tol[:, None])
    scales = on_subset(near.expansion.scales[:, None, None], found.positions)
    values = last.values * scales
    intercept = values[..., -1] - (
        values * on_subset(near.means[:, None, None], found.positions)
    ).sum(-1)
    return Fit(
        support=resized(columns, length, batch.problem.shape[1]),
        values=resized_values(values, length),
        scales=resized(scales[:, :, 0, :-1], length, 0),
        intercept=intercept if batch.problem.has_intercept else xp.zeros_like(intercept),
        objective=last.objective,
        residual=last.residual,
        held_out=last.held_out,
        counts=last.steps[..., None] * np.int32([[[name == "newton_steps" for name in COUNTED]]]),
    )


@stage
def _by_newton(
    batch: Batch,
    needed: Array,
    fit: Fit,
    fixed: Array,
    subsets: Subset,
    ridges: Array,
    stopping: Stopping,
) -> Fit:
    def of_lane(
        lane: Lane, needed: Array, fit: Fit, fixed: Array, subsets: Subset, stopping: Stopping
    ) -> Fit:
        def of_task(subset: Subset, ridge: Array, stopping: Stopping) -> Fit:
            # The scales stay those of the batch's ridge.
            own = lane._replace(problem=lane.problem.replace(ridge=ridge))
            subspace, start = _start(own.problem, fit, fixed, subset)
            precondition = _Preconditioner.of(own.problem, subspace, subset, fixed.size > 0)
            if batch.lanes.train is not None:  # a fold is fitted roughly, and so moves little
                precondition = precondition.held_at(start)
            found = minimise(own.problem, subspace, start, precondition.at, stopping, batch.options)
            return as_fit(own, batch.keep, found)

        return for_each(of_task, needed, subsets, ridges, stopping)

    return batch.map(of_lane, needed.any(axis=1), needed, fit, fixed, subsets, stopping, loops=True)


def as_fit(lane: Lane, keep: Array, found: Minimum) -> Fit:
    counts = jnp.stack([found._asdict().get(name, jnp.int32(0)) for name in COUNTED])
    return lane.fit_at(without_zeros(lane.problem, keep, found.point), found.residual, counts)


def _start(problem: Problem, fit: Fit, fixed: Array, subset: Subset) -> tuple[Subspace, Point]:
    """The subset, joined to the `fixed` columns. It has the model's coefficients, or the fit's own
    if those are better: far from the fit, the model's minimiser can be wild."""
    length = fit.support.size
    support, values = subset.columns[:length], resized_values(subset.values, length)
    if fixed.size:
        support = lax.sort(jnp.concatenate([subset.columns, fixed]), is_stable=False)[:length]
        values = carried_over(subset.columns, subset.values, support)
    subspace = problem.restrict(support)
    own = ratio(carried_over(fit.support, fit.values, support), subspace.columns.scales)
    if fixed.size:
        values = jnp.where(append(among(fixed, support), False)[None, :], own, values)
    both = jax.vmap(subspace.nearest)(jnp.stack([problem.loss.identified(values), own]))
    modelled, carried = (jax.tree.map(lambda field, i=i: field[i], both) for i in (0, 1))
    return subspace, tree_where(modelled.objective <= carried.objective, modelled, carried)


class _Preconditioner(NamedTuple):
    """For CG, from the inverse of the model's Hessian. Its arrays are on the subspace's columns."""

    problem: Problem
    subspace: Subspace
    inverse: Array
    diagonal: Array  # (1, k + 1): of the model's Hessian
    pooled: Array | None  # (1, k + 1): the columns that the model covers, if not all
    by_class: LinearMap | None = None  # from `held_at`; it takes the place of `inverse`

    @staticmethod
    def of(
        problem: Problem, subspace: Subspace, subset: Subset, has_fixed: bool
    ) -> "_Preconditioner":
        support = subspace.columns.indices
        if not has_fixed:
            inverse = resized_values(resized_values(subset.inverse, support.size).T, support.size).T
            diagonal = resized_values(subset.diagonal, support.size)
            return _Preconditioner(problem, subspace, inverse, diagonal[None, :], None)
        places, pooled = locate(subset.columns, support)
        places, pooled = append(places, subset.columns.size), append(pooled, True)[None, :]
        inverse = jnp.where(pooled & pooled.T, pick(pick(subset.inverse, places), places, 1), 0)
        diagonal = pick(subset.diagonal, places)[None, :]
        return _Preconditioner(problem, subspace, inverse, diagonal, pooled)

    def held_at(self, point: Point) -> "_Preconditioner":
        """For several classes: with each one's block of the Hessian at this point. Each class is in
        doubt on rows of its own, so the shared Hessian suits none of them."""
        curvature = self.problem.curvature(point.z)
        if self.by_class or self.pooled is not None or not isinstance(curvature, SoftmaxCurvature):
            return self
        blocks = curvature.matrices_by_class(self.subspace.columns)
        blocks += jnp.diag(self.subspace.ridge[0])[None]
        by_class = block_preconditioner(blocks, jnp.diagonal(self.inverse) > 0)
        return self._replace(by_class=by_class, diagonal=jnp.diagonal(blocks, axis1=1, axis2=2))

    def at(self, point: Point, curvature: Curvature) -> LinearMap:
        if (held := self.held_at(point)) is not self:
            assert held.by_class
            return held.by_class
        problem, subspace = self.problem, self.subspace
        swept = (jnp.diagonal(self.inverse) > 0)[None, :]
        spanned: Array | float = 0.0
        if problem.bounds.limits:  # a spanned column is of use once one that spans it meets a bound
            pressing = subspace.box.blocks(point.values, -subspace.reduced_gradient(point))
            spans = dot(pressing.astype(problem.dtype), jnp.abs(self.inverse))
            spanned = ratio((spans > _LEAST_SHARE_OF_SPAN).astype(problem.dtype), self.diagonal)

        def solve_model(r: Array) -> Array:
            if self.by_class:
                return self.by_class(r)
            return jnp.where(swept, dot(r, self.inverse), spanned * r)

        if problem.loss.quadratic and self.pooled is None:
            return solve_model
        # Rescaled as the diagonal drifts: a column that separates its rows loses curvature by a
        # factor at every Newton step.
        diagonal = subspace.hessian_diagonal(curvature)
        drift = jnp.sqrt(ratio(self.diagonal, diagonal))
        if problem.total is not None:  # the model's diagonal is then mostly stiffness
            drift = jnp.ones_like(drift)
        if (pooled := self.pooled) is None:
            return lambda r: drift * solve_model(drift * r)
        elsewhere = diagonal_preconditioner(diagonal)
        return lambda r: jnp.where(pooled, drift * solve_model(drift * r), elsewhere(r))
