"""Newton-CG on the current support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.curvature import Curvature
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._runtime.pytree import tree_where, when
from jaxl0._steps.conjugate_gradient import LinearMap, conjugate_gradient, diagonal_preconditioner
from jaxl0._steps.line_search import backtrack
from jaxl0._steps.options import Options
from jaxl0._steps.state import State


class NewtonResult(NamedTuple):
    point: Point
    moved: Array
    decrement: Array  # twice the gain that the quadratic model promised
    cg_steps: Array


def newton_update(
    subspace: Subspace,
    point: Point,
    curvature: Curvature,
    precondition: LinearMap | None,
    options: Options,
    unit: Array,
    rounding: Array,
    active: Array,
    most_cg_steps: Array | int = 2**30,
) -> NewtonResult:
    """One inexact Newton step with Armijo's rule, by default preconditioned with the diagonal.

    `unit` is the objective's scale in CG's stopping rule. A rise by `rounding` or less is let pass.
    """
    gradient = subspace.reduced_gradient(point)
    damping: Array | float = 0.0
    if options.damping:
        damping = options.damping * jnp.linalg.norm(gradient) ** options.damping_power
    # A coefficient that presses on its bound stays there.
    pressing = subspace.box.blocks(point.values, -gradient)
    gradient = jnp.where(pressing, 0, gradient)

    def free_part(v: Array) -> Array:
        return subspace.plane.tangent(subspace.loss.identified(v), pressing)

    if precondition is None:
        precondition = diagonal_preconditioner(subspace.hessian_diagonal(curvature) + damping)
    dimension = len(gradient) * jnp.count_nonzero(subspace.columns.scales)
    direction, cg_steps = conjugate_gradient(
        lambda v: subspace.hessian_product(curvature, v) + damping * v,
        -gradient,
        lambda r: free_part(precondition(free_part(r))),
        lambda energy: jnp.minimum(0.5, jnp.sqrt(energy / unit)),
        jnp.where(active, jnp.minimum(dimension.astype(jnp.int32), most_cg_steps), 0),
        float(jnp.finfo(gradient.dtype).eps),
    )
    direction = subspace.plane.inward(subspace.box, point.values, direction, pressing)
    decrement = -jnp.vdot(gradient, direction)
    point, moved = backtrack(
        subspace,
        point,
        direction,
        subspace.columns.matvec(direction),
        jnp.ones_like(decrement),
        options.armijo_shrink,
        lambda step: options.armijo_decrease * step * decrement - rounding,
        active & (decrement > 0),
    )
    return NewtonResult(point, moved, decrement, cg_steps)


def newton_step(problem: Problem, state: State, *, where: Array | bool = True) -> State:
    """`options.newton_steps` Newton-CG steps on the current support, unless `where` is false.

    If one fails, the point stays where it was and `state.unchanged` goes back to zero, which sends
    the "+" methods back to their first stage.

    It takes the problem and a state, and returns the next state.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> state = jaxl0.newton_step(problem, jaxl0.pg_step(problem, state))
    >>> round(float(state.w[1]), 4)
    3.0
    """
    problem = state.view(problem)
    active = where & ~state.done
    return when(active, lambda: _newton_steps(problem, state, active), state).refreshed(problem)


def _newton_steps(problem: Problem, state: State, active: Array) -> State:
    subspace = problem.restrict(state.point.support)
    zero = jnp.zeros_like(state.unit)

    def attempt(carry: tuple) -> tuple:
        steps, cg_steps, point, _ = carry
        curvature = problem.curvature(point.z)
        result = newton_update(
            subspace, point, curvature, None, state.options, state.unit**2, zero, active
        )
        steps += result.moved.astype(jnp.int32)
        return steps, cg_steps + result.cg_steps, result.point, result.moved

    steps, cg_steps, point, _ = lax.while_loop(
        lambda c: c[-1] & (c[0] < state.options.newton_steps),
        attempt,
        (jnp.int32(0), jnp.int32(0), state.point, active),
    )
    unchanged = tree_where(steps > 0, state.unchanged, jnp.zeros_like(state.unchanged))
    state = state.replace(point=point, unchanged=unchanged)
    return state.counting(newton_steps=steps, cg_steps=cg_steps)
