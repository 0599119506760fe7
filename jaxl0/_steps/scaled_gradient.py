"""The projected gradient step, scaled by the diagonal of the Hessian.

A step of 1 / L is so short that the support hardly ever changes. With a step of 1 / h_j for each
coefficient, the projection keeps the blocks whose loss would cost the most, by the quadratic model
that has this diagonal h.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import magnitudes
from jaxl0._problem.problem import Point, Problem
from jaxl0._steps.state import State


def steepness(problem: Problem, products: Array) -> Array:
    """Per column, from its products with the loss's slope. How a group is coded does not matter."""
    descent = problem.box().usable(-products, 1.0)
    whiteners = problem.statistics.whiteners
    return magnitudes(problem.blocks.whitened(problem.design, whiteners, descent))


def scaled_support(
    problem: Problem, state: State, point: Point, products: Array, noise: Array, only_adds: Array
) -> Array:
    """The support of `state.s` blocks that the scaled step from a fitted point projects to.

    `products` is the loss's gradient there. A column that would gain no more than `noise` does not
    enter. If `only_adds`, no member leaves.
    """
    design = problem.design
    inverse_root = lax.rsqrt(problem.rough_diagonal(point.z))
    entering = steepness(problem, problem.reduced(point, products)) * inverse_root
    entering = jnp.where(entering**2 > 2 * noise, entering, 0)

    staying = magnitudes(point.values[:, :-1]) / design.take(inverse_root, point.support)
    staying = jnp.where(only_adds & (staying > 0), jnp.inf, staying)
    sizes = design.add_at(entering, point.support, staying - design.take(entering, point.support))
    # Ranking needs few digits, and float32 is much the quicker.
    sizes = (sizes / state.unit).astype(jnp.float32)
    return problem.largest_allowed(sizes, state.s, problem.blocks.limit(state.max_s), state.keep)
