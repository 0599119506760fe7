"""Building the quadratic model of the objective on the pool."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._design.support import among, locate
from jaxl0._problem.box import Bounds, Box
from jaxl0._problem.columns import append, carried_over
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._problem.total import Plane
from jaxl0._search.budget import window
from jaxl0._search.refit import precision_at
from jaxl0._search.tableau import NONE, Allowed, QuadraticModel, Tableau, at
from jaxl0._steps.state import State


class Neighbourhood(NamedTuple):
    """The subsets within reach of a fit, and the model that ranks them."""

    pool: Subspace
    fixed: Array  # the support's columns outside the pool
    model: QuadraticModel
    empty: Tableau  # with no column swept in
    members: Array  # a mask of the fit's columns in the pool, and the intercept

    def quota(self, problem: Problem, s: Array) -> Array:
        """The movable blocks that a subset of size s may take from the pool."""
        kept = jnp.where(self.model.movable[:-1], problem.shape[1], self.pool.columns.indices)
        taken = jnp.concatenate([kept, self.fixed])
        return jnp.minimum(s - problem.blocks.size(taken), window(problem))


def neighbourhood(
    problem: Problem,
    state: State,
    point: Point,
    pool: Subspace,
    fixed: Array,
    hessian: Array | None,
    measures: Array | None = None,
) -> Neighbourhood:
    """The model about `point`. Columns outside the pool stay put.

    Without the pool's `hessian`, each of its rows costs a product when it is needed. The
    understatement is measured if `measures` is true.
    """
    columns, curvature = pool.columns.indices, problem.curvature(point.z)
    values = carried_over(point.support, point.values, columns)
    gradient = pool.gradient(point._replace(values=values))
    position, real = jnp.arange(columns.size + 1, dtype=jnp.int32), columns < problem.shape[1]
    members = append(real & among(point.support, columns), True)
    box = pool.box
    stiffness: Array | float = 0.0
    if isinstance(pool.plane, Plane):
        assert hessian is not None
        gradient, hessian, stiffness = _on_the_plane(pool, members, values, gradient, hessian)
        box = _with_signs_that_balance(box, pool.plane.members & members[None, :], values)
    # The model takes a member to be at rest where its bound holds it.
    gradient = jnp.where(members[None, :] & pool.box.blocks(values, -gradient), 0, gradient)

    leader, bins = position, None
    if problem.blocks.widest > 1:
        first = locate(columns, problem.blocks.leaders(columns))[0].astype(jnp.int32)
        leader = append(jnp.where(real, first, position[:-1]), columns.size)
        bins = _bins(leader, problem.blocks.widest)

    def row(j: Array) -> Array:
        if hessian is not None:
            return at(hessian, j)
        own = problem.restrict(at(append(columns, problem.shape[1]), j)[None]).columns
        z = own.matvec(jnp.stack([j < columns.size, j == columns.size])[None].astype(values.dtype))
        return (pool.columns.rmatvec(curvature.apply(z)) + jnp.where(position == j, pool.ridge, 0))[
            0
        ]

    if hessian is None:
        diagonal, bent = (
            pool.hessian_diagonal(curvature)[0],
            pool.hessian_product(curvature, values),
        )
    else:
        diagonal, bent = jnp.diagonal(hessian), dot(values, hessian)
    numbers = append(problem.blocks.held(columns), problem.blocks.count)
    threshold = precision_at(problem, state, point, curvature).threshold
    model = QuadraticModel(
        hessian=hessian,
        row=row,
        diagonal=diagonal,
        leader=leader,
        movable=append(real & ~among(state.keep, columns), False) & (leader == position),
        understatement=jnp.ones_like(diagonal),
        threshold=threshold,
        ceiling=point.objective - threshold if problem.is_quadratic else jnp.array(jnp.inf),
        worthless=threshold * (0.5 if problem.is_quadratic else 0),
        bins=bins,
        box=box,
        allowed=Allowed(problem.pattern, numbers, problem.blocks.held(fixed), state.s),
        stiffness=stiffness,
    )
    if measures is not None and not problem.is_quadratic and problem.total is None:
        ratios = _understatement(problem, point, pool, model, values, gradient, measures)
        model = model._replace(understatement=ratios)

    most = min(point.support.size, problem.blocks.columns_in(window(problem)) + state.keep.size)
    slots = min(most + 2 * problem.blocks.widest, columns.size) + 1  # a pair may enter beyond s
    return Neighbourhood(pool, fixed, model, Tableau.empty(model, bent - gradient, slots), members)


def _on_the_plane(
    pool: Subspace, members: Array, values: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array, Array]:
    """The gradient and the Hessian of the augmented Lagrangian, and its stiffness.

    A stiff penalty on any change in the sum lets the model's moves stay as they are. It takes a
    quarter of the digits, and lets the model err by as small a share. A refit is exact.
    """
    assert isinstance(pool.plane, Plane)
    real = pool.plane.members
    held = pool.plane._replace(members=real & members[None, :])
    gradient -= jnp.where(real, held.multiplier(pool.box, values, gradient), 0)
    largest = jnp.max(jnp.diagonal(hessian), where=real[0], initial=0)
    stiffness = float(jnp.finfo(values.dtype).eps) ** -0.25 * jnp.where(largest > 0, largest, 1)
    return gradient, hessian + jnp.where(real & real.T, stiffness, 0), stiffness


def _with_signs_that_balance(box: Bounds, held: Array, values: Array) -> Bounds:
    """Under a total, a column can enter below zero only if a member can rise, and the reverse."""
    if not isinstance(box, Box):
        return box
    at_upper = held.any() & jnp.all(values >= box.upper, where=held)
    at_lower = held.any() & jnp.all(values <= box.lower, where=held)
    lower, upper = jnp.where(at_upper, 0, box.lower), jnp.where(at_lower, 0, box.upper)
    return Box(lower[:, :-1], upper[:, :-1]).with_free_intercept()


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
    model: QuadraticModel,
    values: Array,
    gradient: Array,
    wanted: Array,
) -> Array:
    """Where a block has driven its rows into a flat part of the loss, as a word seen in one class
    does, the model takes it to be free to drop. Setting it to zero shows by how much that errs."""
    columns, widest = append(pool.columns.indices, problem.shape[1]), problem.blocks.widest
    loss, hessian = problem.loss.value(point.z), model.hessian
    assert hessian is not None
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
        expected = 0.5 * jnp.vdot(dot(v, hessian[positions[:, None], positions[None, :]]), v)
        ratio = (rise + jnp.vdot(gradient[:, positions], v)) / expected
        return ratios.at[at(leaders, i)].set(jnp.fmin(jnp.fmax(ratio, 1), 1e12))

    return lax.fori_loop(jnp.int32(0), held.sum(dtype=jnp.int32), measure, model.understatement)
