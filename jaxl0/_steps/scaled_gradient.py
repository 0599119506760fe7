"""The projected gradient step, scaled by the diagonal of the Hessian.

A step of 1 / L is so short that the support hardly ever changes. With a step of 1 / h_j for each
coefficient, the projection keeps the blocks whose loss would cost the most, by the quadratic model
that has this diagonal h.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import magnitudes
from jaxl0._problem.problem import Point, Problem


def steepness(problem: Problem, products: Array) -> Array:
    """Per column, from its products with the loss's slope. How a group is coded does not matter."""
    descent = problem.box().usable(-products, 1.0)
    whiteners = problem.statistics.whiteners
    return magnitudes(problem.blocks.whitened(problem.design, whiteners, descent))


def scaled_sizes(
    problem: Problem, point: Point, products: Array, noise: Array, only_adds: Array
) -> Array:
    """Of each column after the scaled step from a fitted point, for the projection to rank.

    `products` is the loss's gradient there. A column that would gain no more than `noise` gets
    zero. If `only_adds`, each member gets infinity.
    """
    design = problem.design
    inverse_root = lax.rsqrt(problem.rough_diagonal(point.z))
    entering = steepness(problem, problem.reduced(point, products)) * inverse_root
    entering = jnp.where(entering**2 > 2 * noise, entering, 0)

    staying = magnitudes(point.values[:, :-1]) / design.take(inverse_root, point.support)
    staying = jnp.where(only_adds & (staying > 0), jnp.inf, staying)
    return design.add_at(entering, point.support, staying - design.take(entering, point.support))
