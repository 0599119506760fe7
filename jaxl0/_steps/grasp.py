"""Gradient support pursuit (Bahmani, Raj and Boufounos, JMLR 2013)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import without_repeats
from jaxl0._problem.columns import carried_over, magnitudes
from jaxl0._problem.problem import Gradient, Point, Problem, Subspace
from jaxl0._runtime.pytree import tree_where
from jaxl0._status import Status
from jaxl0._steps.projected_gradient import gradient_step
from jaxl0._steps.state import State

_MOST_LBFGS_STEPS = 100
_PATIENCE = 10  # GraSP may cycle, or rest at a point that is not stationary


class Pursuit(NamedTuple):
    best: Point
    best_residual: Array
    idle: Array


def start_pursuit(problem: Problem, state: State) -> Pursuit:
    return Pursuit(state.point, state.residual, jnp.int32(0))


def grasp_step(problem: Problem, state: State, gradient: Gradient) -> State:
    """Merge the 2s largest gradient entries into the support, minimise, keep the s largest."""
    n, point, most = problem.shape[1], state.point, problem.blocks.limit(state.max_s)
    state = gradient_step(problem, state, gradient)[1]
    settled = state.residual < state.tol

    steepness = magnitudes(gradient.features)
    entering = problem.blocks.largest(problem.design, steepness, 2 * state.s, 2 * most)
    merged = without_repeats(jnp.concatenate([point.support, entering]), n)[:n]
    start = carried_over(point.support, point.values, merged)
    fitted = _minimise(problem.restrict(merged), start, state.tol, ~settled & ~state.done)

    sizes = problem.sizes_at(point._replace(support=merged, values=fitted))
    support = problem.largest_allowed(sizes, state.s, most, state.keep)
    pruned = problem.restrict(support).point(carried_over(merged, fitted, support))

    memory: Pursuit = state.memory
    record = point.objective < memory.best.objective
    best = (point, state.residual)
    best = tree_where(record | (state.stats.iterations == 0), best, memory[:2])
    memory = Pursuit(*best, jnp.where(record, 0, memory.idle + 1))
    stalled = ~settled & (memory.idle >= _PATIENCE)
    state = state.advanced_to(tree_where(settled, point, tree_where(stalled, memory.best, pruned)))
    residual = jnp.where(stalled, memory.best_residual, state.residual)
    return state.replace(memory=memory, residual=residual).ending(stalled, Status.STALLED)


def _minimise(subspace: Subspace, start: Array, tol: Array, active: Array) -> Array:
    import optax  # slow to import, and no other method needs it

    # Reverse mode cannot pass through the loops of a sparse block, so the gradient is given.
    @jax.custom_vjp
    def objective(subspace: Subspace, values: Array) -> Array:
        return subspace.point(values).objective

    def forward(subspace: Subspace, values: Array) -> tuple[Array, Array]:
        point = subspace.point(values)
        return point.objective, subspace.gradient(point)

    objective.defvjp(forward, lambda gradient, cotangent: (None, cotangent * gradient))

    solver = optax.lbfgs()
    first_value, first_gradient = forward(subspace, start)
    enough = tol * jnp.linalg.norm(first_gradient)

    def iterate(carry: tuple) -> tuple:
        steps, values, current, gradient, memory, going = carry

        # Under vmap a finished lane still gets here; a flat objective ends its line search.
        def value(values: Array) -> Array:
            return gate * objective(subspace, values.astype(start.dtype))

        gate = going.astype(values.dtype)
        gradient *= gate
        with jax.numpy_dtype_promotion("standard"):  # optax's line search mixes float widths
            update, memory = solver.update(
                gradient, memory, values, value=gate * current, grad=gradient, value_fn=value
            )
        reached, gradient = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
        better = reached < current
        unfinished = better & (jnp.linalg.norm(gradient) > enough)
        values = jnp.where(better, values + update, values)
        return steps + 1, values, reached, gradient, memory, unfinished

    carry = (jnp.int32(0), start, first_value, first_gradient, solver.init(start), active)
    return lax.while_loop(lambda c: c[-1] & (c[0] < _MOST_LBFGS_STEPS), iterate, carry)[1]
