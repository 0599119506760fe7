"""Building the quadratic model of the objective on the pool."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._design.support import among, locate, pick
from jaxl0._problem.columns import append, carried_over
from jaxl0._problem.curvature import Curvature
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._search.budget import promising, window
from jaxl0._search.refit import precision_at
from jaxl0._search.tableau import NONE, Model, Tableau, at, collinearity_limit, settle
from jaxl0._steps.state import State


def quadratic_model(
    problem: Problem, state: State, point: Point, pool: Subspace, measures: Array | None
) -> tuple[Model, Tableau]:
    """The model about `point`, with its support swept in. Columns outside the pool stay put.

    The understatement is measured if `measures` is true. None leaves out all that only swaps need.
    """
    columns, curvature = pool.columns.indices, problem.curvature(point.z)
    hessian = pool.hessian(curvature)
    values = carried_over(point.support, point.values, columns)
    gradient = pool.gradient(point._replace(values=values))

    # The model takes a member to be at rest where its bound holds it.
    gradient = jnp.where((values != 0) & pool.box.blocks(values, -gradient), 0, gradient)

    position, real = jnp.arange(columns.size + 1, dtype=jnp.int32), columns < problem.shape[1]
    leader, bins = position, None
    if problem.blocks.widest > 1:
        first = locate(columns, problem.blocks.leaders(columns))[0].astype(jnp.int32)
        leader = append(jnp.where(real, first, position[:-1]), columns.size)
        bins = _bins(leader, problem.blocks.widest)
    movable = append(real & ~among(state.keep, columns), False) & (leader == position)
    swaps = measures is not None
    model = Model(
        hessian=hessian,
        diagonal=jnp.diagonal(hessian),
        leader=leader,
        eligible=movable & ~_repeats(hessian) if swaps and bins is None else movable,
        movable=movable,
        understatement=jnp.ones_like(hessian[0]),
        **_limits(problem, state, point, curvature),
        promising=promising(problem),
        bins=bins,
        box=pool.box,
    )
    slots = min(point.support.size, problem.blocks.columns_in(window(problem)) + state.keep.size)
    empty = Tableau.empty(model, dot(values, hessian) - gradient, slots + 1)
    if measures is not None and not problem.is_quadratic:
        ratios = _understatement(problem, point, pool, model, values, gradient, measures)
        model = model._replace(understatement=ratios)
    chosen = append(real & among(point.support, columns), True)
    return model, settle(model, empty, chosen)._replace(gain=empty.gain)


def _limits(problem: Problem, state: State, point: Point, curvature: Curvature) -> dict[str, Any]:
    """The fields of a `Model` that follow from the objective's size."""
    threshold = precision_at(problem, state, point, curvature).threshold
    return {
        "threshold": threshold,
        "ceiling": point.objective - threshold if problem.is_quadratic else jnp.array(jnp.inf),
        "worthless": threshold * (0.5 if problem.is_quadratic else 0),
    }


def for_another_target(
    problem: Problem, state: State, model: Model, t: Tableau, products: Array
) -> tuple[Model, Tableau]:
    """A least-squares model on all the columns, for this problem's y. Only the sides change.

    The state's point has only an intercept, and `products` is the loss's gradient there.
    """
    point = state.point
    model = model._replace(**_limits(problem, state, point, problem.curvature(point.z)))
    unswept = append(-products[:, : problem.shape[1]], point.values[:, -1])
    sides = jnp.where(t.swept[None, :], 0, unswept) - dot(pick(unswept, t.members, 1), t.rows)
    return model, t._replace(sides=sides)


def _repeats(hessian: Array) -> Array:
    """The columns that are multiples of earlier ones."""
    diagonal = jnp.diagonal(hessian)
    scale = jnp.where(diagonal > jnp.finfo(hessian.dtype).tiny, lax.rsqrt(diagonal), 0)
    parallel = (hessian * scale[:, None] * scale[None, :]) ** 2 > 1 - collinearity_limit(
        scale.dtype
    )
    return jnp.tril(parallel, -1).any(axis=1)


def _bins(leader: Array, widest: int) -> Array:
    """With the groups laid end to end, bin i takes those that begin in its `widest` places."""
    order = jnp.argsort(leader).astype(jnp.int32)
    begins = jnp.argsort(order).astype(jnp.int32)[leader]
    bins = jnp.arange(-(-leader.size // widest), dtype=jnp.int32)[:, None]
    places = bins * widest + jnp.arange(min(2 * widest - 1, leader.size), dtype=jnp.int32)[None, :]
    positions = jnp.take(order, places, mode="clip")
    return jnp.where(
        (places < leader.size) & (begins[positions] // widest == bins), positions, NONE
    )


def _understatement(
    problem: Problem,
    point: Point,
    pool: Subspace,
    model: Model,
    values: Array,
    gradient: Array,
    wanted: Array,
) -> Array:
    """Where a block has driven its rows into a flat part of the loss, as a word seen in one class
    does, the model takes it to be free to drop. Setting it to zero shows by how much that errs."""
    columns, widest = append(pool.columns.indices, problem.shape[1]), problem.blocks.widest
    loss = problem.loss.value(point.z)
    held = wanted & model.movable & among(point.support, columns)
    leaders = lax.top_k(held.astype(jnp.float32), min(point.support.size, held.size))[1]

    def measure(i: Array, ratios: Array) -> Array:
        positions, inside = at(leaders, i)[None], jnp.ones(1, jnp.float32)
        if widest > 1:
            inside, positions = lax.top_k((model.leader == positions).astype(jnp.float32), widest)
        block = problem.restrict(columns[positions], pool)
        v = jnp.where(inside[None, :] > 0, values[:, positions], 0)
        z = point.z - block.columns.matvec(append(v, 0))
        rise = problem.loss.value(z) - loss - 0.5 * jnp.sum(block.ridge[:, :-1] * v**2)
        expected = 0.5 * jnp.vdot(dot(v, model.hessian[positions[:, None], positions[None, :]]), v)
        ratio = (rise + jnp.vdot(gradient[:, positions], v)) / expected
        return ratios.at[at(leaders, i)].set(jnp.fmin(jnp.fmax(ratio, 1), 1e12))

    return lax.fori_loop(jnp.int32(0), held.sum(dtype=jnp.int32), measure, model.understatement)
