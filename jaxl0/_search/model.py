"""The quadratic model of the objective on a pool, and the subsets that it proposes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._arrays import namespace
from jaxl0._design.base import dot
from jaxl0._problem.columns import append
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lane, resized
from jaxl0._search.evaluate import Outside, evaluate
from jaxl0._search.flow import PerLane, for_each, stage, when
from jaxl0._search.local_search import Goal
from jaxl0._search.pool import Pool, padded_length, padded_pool_length
from jaxl0._search.propose import TASKS, Expansion, Proposal, Roles, Tasks, propose
from jaxl0._search.sizes import LANE_REACH, round_up
from jaxl0._search.tableau import NONE, at


class Neighbourhood(NamedTuple):
    """The subsets within reach of a fit, and the model that ranks them."""

    pool: Pool
    expansion: Expansion
    roles: Roles
    scales: PerLane  # these two are as in `Evaluated`
    means: PerLane
    objective: PerLane  # of the fit
    threshold: PerLane  # the least gain that counts
    unmovable: PerLane  # the blocks of a subset that are kept, or outside the pool

    def holding(self, support: PerLane, n: int) -> PerLane:
        """A mask of the pool's columns that are in the support, with False for the intercept."""
        return _with_last(_among(support, self.pool.columns, n), False)

    def columns_at(self, positions: PerLane, n: int) -> PerLane:
        """For the positions of a proposal for each task: their columns, as a support."""
        xp, positions = namespace(positions), positions[..., :-1]
        taken = xp.take_along_axis(self.pool.columns[:, None], xp.maximum(positions, 0), -1)
        return xp.where(positions == NONE, n, taken)


def neighbourhood(batch: Batch, active: PerLane, fit: Fit, pool: Pool) -> Neighbourhood:
    """The model about each lane's fit."""
    xp, blocks, n = batch.xp, batch.problem.blocks, batch.problem.shape[1]
    columns, fixed = pool
    values = _with_last(_values_on(fit, columns), fit.values[..., -1:])
    outside = Outside(fixed, _with_last(_values_on(fit, fixed), 0)) if fixed.shape[1] else None
    # An exact refit evaluates several tasks with the same program.
    tasks = batch.tasks if batch.problem.is_quadratic else 1
    ridges = xp.full(tasks, batch.problem.ridge, values.dtype)
    values = xp.repeat(values[:, None], tasks, axis=1)
    found = evaluate(batch, active, columns, values, ridges, outside, np.True_)

    kept = _among(batch.keep[None], columns, n)
    leaders = blocks.leaders(columns)
    leader = None
    if blocks.widest > 1:
        position = np.arange(columns.shape[1], dtype=np.int32)[None]
        first = (leaders[:, :, None] == columns[:, None]).argmax(-1).astype("int32")
        leader = _with_last(xp.where(columns < n, first, position), columns.shape[1])
    roles = Roles(
        members=_with_last(_among(fit.support, columns, n), True),
        movable=_with_last((columns < n) & ~kept & (leaders == columns), False),
        leader=leader,
        understatement=xp.ones_like(found.scales),
        numbers=_with_last(blocks.held(columns), blocks.count),
        fixed=blocks.held(fixed) if batch.problem.pattern.restricts else fixed[:, :0],
    )
    return Neighbourhood(
        pool,
        found.expansion,
        roles,
        found.scales,
        found.means,
        found.tasks.objective[:, 0],
        found.tasks.precision.threshold[:, 0],
        blocks.size(xp.where(kept, columns, n)) + blocks.size(fixed),
    )


def _among(support: PerLane, columns: PerLane, n: int) -> PerLane:
    return (columns[:, :, None] == support[:, None]).any(-1) & (columns < n)


def _values_on(fit: Fit, columns: PerLane) -> PerLane:
    xp, matches = namespace(columns), columns[:, :, None] == fit.support[:, None]
    taken = xp.take_along_axis(fit.values, matches.argmax(-1)[:, None], -1)
    return xp.where(matches.any(-1)[:, None], taken, 0)


def _with_last(array: PerLane, last: PerLane) -> PerLane:
    xp = namespace(array)
    return xp.concatenate([array, xp.full((*array.shape[:-1], 1), last, array.dtype)], axis=-1)


def proposals(
    batch: Batch,
    near: Neighbourhood,
    fit: Fit,
    s: PerLane,
    goal: Goal,
    ridges: PerLane,
    count: PerLane,
    is_ranked: PerLane,
) -> Proposal:
    """For each lane, `count` subsets of size s, found by moves from the fit's. Task i has the ridge
    `ridges[i]`. The results have an axis of lanes, and then one of `batch.tasks`."""
    xp, problem = batch.xp, batch.problem
    start = near.holding(fit.support, problem.shape[1]) | _with_last(near.pool.columns < 0, True)
    is_exact = problem.is_quadratic
    tasks = Tasks(
        count=count,
        start=start,
        ridge=xp.tile(resized(ridges, batch.tasks if batch.is_traced else TASKS, 0), (s.size, 1)),
        s=s,
        goal=goal,
        is_ranked=is_ranked,
        threshold=near.threshold,
        ceiling=fit.objective - near.threshold if is_exact else batch.full(np.inf),
        worthless=near.threshold * (0.5 if is_exact else 0),
    )
    window = problem.blocks.columns_in(budget.window(problem))
    length = padded_length(batch, min(batch.length, window + batch.keep.size), LANE_REACH)
    widest = problem.blocks.widest
    of_lane = functools.partial(
        propose,
        problem.pattern,
        length=min(length, padded_pool_length(batch)),
        widest=widest if batch.is_traced else round_up(widest, 2),
    )
    found = for_each(of_lane, count > 0, near.expansion, near.roles, tasks)
    return jax.tree.map(lambda field: field[:, : batch.tasks], found)


def with_understatement(
    batch: Batch, active: PerLane, near: Neighbourhood, fit: Fit
) -> Neighbourhood:
    """Where a block has driven its rows into a flat part of the loss, as a word seen in one class
    does, the model takes it to be free to drop. Setting it to zero shows by how much that errs."""
    if batch.problem.is_quadratic or batch.problem.total is not None:
        return near
    ratios = when(
        active,
        lambda: _understatement(batch, active, fit, near.pool.columns, near.expansion, near.roles),
        near.roles.understatement,
    )
    return near._replace(roles=near.roles._replace(understatement=ratios))


@stage
def _understatement(
    batch: Batch, active: Array, fit: Fit, columns: Array, expansion: Expansion, roles: Roles
) -> Array:
    def of_lane(lane: Lane, fit: Fit, columns: Array, expansion: Expansion, roles: Roles) -> Array:
        problem, point = lane.problem, lane.point_at(fit)
        columns, loss = append(columns, problem.shape[1]), problem.loss.value(point.z)
        held = roles.movable & roles.members
        leaders = lax.top_k(held.astype(jnp.float32), min(point.support.size, held.size))[1]

        def measure(i: Array, ratios: Array) -> Array:
            positions, inside = at(leaders, i)[None], jnp.ones(1, jnp.float32)
            if roles.leader is not None:
                in_group = (roles.leader == positions).astype(jnp.float32)
                inside, positions = lax.top_k(in_group, problem.blocks.widest)
            block = problem.restrict(columns[positions])
            v = jnp.where(inside[None, :] > 0, expansion.values[:, positions], 0)
            rise = problem.loss.value(point.z - block.columns.matvec(append(v, 0))) - loss
            rise += jnp.vdot(expansion.gradient[:, positions], v)
            hessian = expansion.hessian[positions[:, None], positions[None, :]]
            expected = 0.5 * jnp.vdot(dot(v, hessian), v)
            penalty = 0.5 * jnp.sum(block.ridge[:, :-1] * v**2)
            ratio = (rise + penalty) / (expected + penalty)
            return ratios.at[at(leaders, i)].set(jnp.fmin(jnp.fmax(ratio, 1), 1e12))

        count = held.sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(0), count, measure, roles.understatement)

    return batch.map(of_lane, active, fit, columns, expansion, roles)
