"""The quadratic model of the objective on a pool, and the subsets that it proposes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0 import _rules as rules
from jaxl0._design.base import dot
from jaxl0._problem.box import Box
from jaxl0._problem.columns import append, ratio
from jaxl0._problem.pattern import Pattern
from jaxl0._problem.total import NoPlane, Plane
from jaxl0._runtime.arrays import namespace
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lane, resized
from jaxl0._search.evaluate import Evaluated, Outside, evaluate
from jaxl0._search.flow import PerLane, product, stage, when
from jaxl0._search.local_search import Goal
from jaxl0._search.pool import Pool
from jaxl0._search.propose import LANES, TASKS, Expansion, Proposal, Roles, Search, Tasks, propose
from jaxl0._search.tableau import NONE, at


class Neighbourhood(NamedTuple):
    """The subsets within reach of a fit, and the model that ranks them."""

    pool: Pool
    expansion: Expansion
    roles: Roles
    means: PerLane
    objective: PerLane  # of the fit
    threshold: PerLane  # the least gain that counts
    unmovable: PerLane  # the blocks of a subset that are kept, or outside the pool

    def holding(self, support: PerLane, n: int) -> PerLane:
        """A mask of the pool's columns that are in the support, with False for the intercept."""
        return append(_among(support, self.pool.columns, n), False)

    def columns_at(self, positions: PerLane, n: int) -> PerLane:
        """For the positions of a proposal for each task: their columns, as a support."""
        xp, positions = namespace(positions), positions[..., :-1]
        taken = xp.take_along_axis(self.pool.columns[:, None], xp.maximum(positions, 0), -1)
        return xp.where(positions == NONE, n, taken)


def neighbourhood(batch: Batch, active: PerLane, fit: Fit, pool: Pool) -> Neighbourhood:
    """The model about each lane's fit."""
    xp, blocks, n = batch.xp, batch.problem.blocks, batch.problem.shape[1]
    columns, fixed = pool
    values = append(_values_on(fit, columns), fit.values[..., -1])
    outside = Outside(fixed, append(_values_on(fit, fixed), 0)) if fixed.shape[1] else None
    # An exact refit evaluates several tasks with the same program.
    tasks = batch.tasks if batch.problem.is_quadratic else 1
    ridges = xp.full(tasks, batch.problem.ridge, values.dtype)
    found = evaluate(
        batch, active, columns, values[:, None].repeat(tasks, 1), ridges, outside, True
    )
    expansion = _expansion(batch, columns, values, found)

    kept = _among(batch.keep[None], columns, n)
    leaders = blocks.leaders(columns)
    leader = None
    if blocks.widest > 1:
        position = np.arange(columns.shape[1], dtype=np.int32)[None]
        first = (leaders[:, :, None] == columns[:, None]).argmax(-1).astype("int32")
        leader = append(xp.where(columns < n, first, position), columns.shape[1])
    roles = Roles(
        members=append(_among(fit.support, columns, n), True),
        movable=append((columns < n) & ~kept & (leaders == columns), False),
        leader=leader,
        drop_cost_correction=xp.ones_like(found.scales),
        numbers=append(blocks.held(columns), blocks.count),
        fixed=blocks.held(fixed) if batch.problem.pattern.restricts else fixed[:, :0],
    )
    return Neighbourhood(
        pool,
        expansion,
        roles,
        found.means,
        found.tasks.objective[:, 0],
        found.tasks.precision.threshold[:, 0],
        blocks.size(xp.where(kept, columns, n)) + blocks.size(fixed),
    )


def _expansion(batch: Batch, columns: PerLane, values: PerLane, found: Evaluated) -> Expansion:
    xp, problem, scales = batch.xp, batch.problem, found.scales
    gradient, box = found.tasks.gradient[:, 0], found.bounds
    plane: Plane | NoPlane = NoPlane()
    if isinstance(box, Box):
        sides = (ratio(resized(side, columns.shape[1], 0), scales[:, None, :-1]) for side in box)
        box = Box._make(sides).with_free_intercept()
    if problem.total is not None:  # the model needs only its members
        plane = Plane(
            append(columns < problem.shape[1], False)[:, None], batch.full(0), batch.facts.fewest
        )
    return Expansion(
        values=ratio(values, scales[:, None]),
        gradient=gradient,
        sides=product(values, found.hessian) * scales[:, None] - gradient,
        hessian=found.hessian,
        scales=scales,
        diagonal=xp.diagonal(found.hessian, 0, 1, 2) * scales * scales,
        penalties=found.penalties,
        box=box,
        plane=plane,
    )


def _among(support: PerLane, columns: PerLane, n: int) -> PerLane:
    return (columns[:, :, None] == support[:, None]).any(-1) & (columns < n)


def _values_on(fit: Fit, columns: PerLane) -> PerLane:
    xp, matches = namespace(columns), columns[:, :, None] == fit.support[:, None]
    taken = xp.take_along_axis(fit.values, matches.argmax(-1)[:, None], -1)
    return xp.where(matches.any(-1)[:, None], taken, 0)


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
    start = near.holding(fit.support, problem.shape[1]) | append(near.pool.columns < 0, True)
    ceiling = fit.objective - near.threshold if problem.is_quadratic else batch.full(np.inf)
    worthless = near.threshold * (0.5 if problem.is_quadratic else 0)
    lanes = near.expansion, near.roles, Search(start, s, goal, near.threshold, ceiling, worthless)
    number = np.arange(batch.tasks, dtype=np.int32)[None]
    tasks = Tasks(
        lane=np.arange(s.size, dtype=np.int32)[:, None] + 0 * number,
        ridge=xp.broadcast_to(ridges, (s.size, batch.tasks)),
        is_needed=number < count[:, None],
        is_ranked=is_ranked[:, None] & (number > 0),
    )

    pool, widest = batch.padded_pool_length, problem.blocks.widest
    most = problem.blocks.columns_in(budget.max_swap_size(problem)) + batch.keep.size
    length = batch.padded(min(batch.length, most), rules.MAX_SWAP_COLUMNS_IN_FOLD)
    shape = {"length": min(length, pool), "widest": batch.padded(widest, 1)}
    if batch.is_traced:
        found = propose(problem.pattern, lanes, Tasks._make(t.ravel() for t in tasks), **shape)
        return jax.tree.map(lambda field: field.reshape(s.size, -1, *field.shape[1:]), found)
    # A large pool is not worth copying for lanes and tasks that are not there.
    room = (LANES, TASKS) if pool <= rules.LEAST_POOL else (1, batch.tasks)
    return _in_calls(problem.pattern, lanes, tasks, shape, *room)


def _in_calls(
    pattern: Pattern, lanes: Any, tasks: Tasks, shape: dict[str, int], room: int, places: int
) -> Proposal:
    """`propose` for a few lanes at a time, with `room` for lanes and `places` for tasks."""
    count, each = tasks.lane.shape
    at_a_time, calls = min(room, places // each), {}
    for first in range(0, count, at_a_time):
        some = slice(first, first + at_a_time)
        if tasks.is_needed[some].any():
            own = tasks._replace(lane=tasks.lane - first)
            flat = Tasks._make(_in_room(field[some].ravel(), places) for field in own)
            models = jax.tree.map(lambda field, some=some: _in_room(field[some], room), lanes)
            calls[first] = propose(pattern, models, flat, **shape)
    unneeded = next(iter(calls.values()))
    found = [calls.get(first, unneeded) for first in range(0, count, at_a_time)]

    def joined(*fields: Array) -> np.ndarray:
        parts = [np.asarray(field)[: at_a_time * each] for field in fields]
        every = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return every[: count * each].reshape(count, each, *every.shape[1:])

    return Proposal._make(map(joined, *found))


def _in_room(array: PerLane, room: int) -> np.ndarray:
    if len(array) == room:
        return array
    padded = np.zeros((room, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def with_true_drop_costs(
    batch: Batch, active: PerLane, near: Neighbourhood, fit: Fit
) -> Neighbourhood:
    """Where a block has driven its rows into a flat part of the loss, as a word seen in one class
    does, the model takes it to be free to drop. Setting it to zero shows by how much that errs."""
    if batch.problem.is_quadratic or batch.problem.total is not None:
        return near
    model = near.pool.columns, near.expansion, near.roles
    known = near.roles.drop_cost_correction
    ratios = when(active, lambda: _drop_cost_corrections(batch, active, fit, *model), known)
    return near._replace(roles=near.roles._replace(drop_cost_correction=ratios))


@stage
def _drop_cost_corrections(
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
            hessian *= expansion.scales[positions][:, None] * expansion.scales[positions][None, :]
            expected = 0.5 * jnp.vdot(dot(v, hessian), v)
            penalty = 0.5 * jnp.sum(block.ridge[:, :-1] * v**2)
            ratio = (rise + penalty) / (expected + penalty)
            return ratios.at[at(leaders, i)].set(jnp.fmin(jnp.fmax(ratio, 1), 1e12))

        count = held.sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(0), count, measure, roles.drop_cost_correction)

    return batch.map(of_lane, active, fit, columns, expansion, roles, loops=True)
