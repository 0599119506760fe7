"""The Lipschitz constant of the gradient, by Lanczos iteration."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import ratio
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime.compiled import compiled

_MOST_STEPS = 96
_STEPS_PER_CHECK = 4
_RELATIVE_GROWTH = 2e-5  # well inside the 1e-3 by which the step falls short of 1 / L


def lipschitz(problem: Problem) -> Array:
    """`||X||_2**2 + ridge` for least squares, and `||X||_2**2 / 4 + ridge` for logistic.

    For multinomial and ordinal the divisor is 2. X is weighted, and centred if there is an
    intercept. This takes tens of passes over X, so compute it once and give it to
    `solve(..., lipschitz=)`.

    >>> import jaxl0, numpy as np
    >>> round(float(jaxl0.lipschitz(jaxl0.least_squares(np.diag([3.0, 1.0]), np.ones(2)))), 3)
    9.0
    """
    require_problem(problem)
    if problem.loss.curvature_bound is None:
        raise ValueError(
            "the Lipschitz constant is known only for least_squares and for classes; "
            "for this problem leave lipschitz=None, and solve will backtrack"
        )
    return estimate(problem, standardised=False)


@compiled("standardised")
def estimate(problem: Problem, standardised: bool) -> Array:
    problem = lax.stop_gradient(problem.standardised() if standardised else problem)
    scales = 1 if problem.scales is None else problem.scales
    loss, dtype = problem.row_loss, problem.dtype
    assert loss.curvature_bound is not None
    root = jnp.sqrt(loss.weights)

    def outer_product(u: Array) -> Array:  # X X' u: only row vectors are stored
        w = problem.correlate((root * u)[None, :])[0] * scales
        offset = 0 if problem.means is None else jnp.sum(problem.means * w)
        return root * (problem.design.matvec(w) - offset)

    def extend(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, previous, beta, alphas, betas = carry
        product = outer_product(u) - beta * previous
        alpha = jnp.vdot(u, product)
        product -= alpha * u
        alphas, betas = alphas.at[i].set(alpha), betas.at[i].set(beta)
        unit = jnp.maximum(jnp.abs(product).max(), jnp.finfo(dtype).tiny)  # squares may overflow
        beta = unit * jnp.linalg.norm(product / unit)
        beta = jnp.where(beta > 100 * jnp.finfo(dtype).eps * jnp.abs(alpha), beta, 0)
        return jnp.where(beta > 0, product / beta, 0), u, beta, alphas, betas

    def refine(carry: tuple) -> tuple:
        steps, lanczos, largest, _ = carry
        lanczos = lax.fori_loop(steps, steps + _STEPS_PER_CHECK, extend, lanczos)
        steps += _STEPS_PER_CHECK
        better = _largest_eigenvalue(lanczos[-2], lanczos[-1], steps)
        return steps, lanczos, better, better > largest * (1 + _RELATIVE_GROWTH)

    u = jax.random.normal(jax.random.key(0), root.shape, dtype)
    zero, zeros = jnp.zeros((), dtype), jnp.zeros(_MOST_STEPS, dtype)
    start = (jnp.int32(0), (u / jnp.linalg.norm(u), u, zero, zeros, zeros), zero, jnp.array(True))
    largest = lax.while_loop(lambda c: c[-1] & (c[0] < _MOST_STEPS), refine, start)[2]
    largest = jnp.maximum(largest, problem.constant**2 * loss.weights.sum())
    return loss.curvature_bound * largest + jnp.max(problem.penalties() * scales**2)


def _largest_eigenvalue(diagonal: Array, beside: Array, size: Array) -> Array:
    """Of a semidefinite tridiagonal matrix, whose row i has `beside[i]` left of the diagonal.

    By bisection, since LAPACK's threads make a small eigenproblem slow on a busy machine. A shift
    is above every eigenvalue if the shift less the matrix has only positive pivots.
    """
    unit = jnp.maximum(diagonal, beside).max()  # the eigenvalue is from one to three times this
    diagonal, beside = ratio(diagonal, unit), ratio(beside, unit)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        shift = (low + high) / 2

        def next_pivot(i: Array, pivot: Array) -> Array:
            return jnp.where(pivot > 0, shift - diagonal[i] - beside[i] ** 2 / pivot, 0)

        above = lax.fori_loop(jnp.int32(0), size, next_pivot, jnp.ones_like(shift)) > 0
        return jnp.where(above, low, shift), jnp.where(above, shift, high)

    one, digits = jnp.ones_like(unit), jnp.finfo(unit.dtype).nmant + 2
    return unit * lax.fori_loop(0, digits, halve, (one, 3 * one))[0]
