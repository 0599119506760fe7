"""Derivatives of a solution with its support held fixed, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxl0._problem.columns import append
from jaxl0._problem.problem import Problem
from jaxl0._steps.conjugate_gradient import LinearMap, conjugate_gradient, diagonal_preconditioner


@jax.custom_jvp
def attach_derivatives(
    problem: Problem, support: Array, w: Array, intercept: Array, objective: Array
) -> tuple[Array, Array, Array]:
    """The identity on a solution, but with the derivatives of the minimiser on `support`."""
    return w, intercept, objective


def _jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, support = primals[:2]
    w, intercept, objective = attach_derivatives(*primals)
    problem = _with_fixed_coordinates(problem)
    # A refused solution has NaN, which would spoil the derivatives that it shares with others.
    values = problem.from_user(support, w, jnp.nan_to_num(intercept))

    # A coefficient that is at a bound moves only with that bound.
    pinned = append(problem.bounds.take(problem.design, support).touches(w), False)

    def freed(v: Array) -> Array:
        return problem.plane_on(support).tangent(v, pinned)

    # Only the leaves that move, so that a constant X never gets a tangent of zeros.
    structure: Any
    leaves, structure = jax.tree.flatten(problem)
    moving = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def gradient_and_objective(moved: dict[int, Any]) -> tuple[Array, Array, Array]:
        changed = structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        changed = _with_fixed_coordinates(changed)
        sides = changed.bounds.take(changed.design, support).nearest_side(w)
        held = jnp.where(pinned, append(sides, 0), values)
        held = changed.plane_on(support).restored(held, pinned)
        point = changed.restrict(support).point(held)
        gradient = changed.gradient(point)  # the full pass transposes; a sparse block's loop won't
        on_support = changed.design.take(gradient.features, support)
        return append(on_support, gradient.intercept), point.objective, held

    at = {i: jnp.asarray(leaves[i]) for i in moving}
    gradient_change, objective_change, with_bounds = jax.jvp(
        gradient_and_objective, (at,), (moving,)
    )[1]

    subspace = problem.restrict(support)
    curvature = problem.curvature(subspace.point(values).z)
    by_diagonal = diagonal_preconditioner(lax.stop_gradient(subspace.hessian_diagonal(curvature)))

    def precondition(r: Array) -> Array:
        return freed(problem.loss.identified(by_diagonal(problem.loss.identified(freed(r)))))

    def solve(product: LinearMap, right_side: Array) -> Array:
        floor = (4 * float(jnp.finfo(values.dtype).eps)) ** 2
        limit = 20 * values.size + 100
        found, _ = conjugate_gradient(
            product, right_side, precondition, jnp.zeros_like, limit, floor
        )
        return found

    change = lax.custom_linear_solve(
        lambda v: freed(subspace.hessian_product(curvature, freed(v))),
        -freed(gradient_change),
        solve,
        symmetric=True,
    )
    # Reverse mode runs this `freed` first, and so gives `solve` a right side that it can reach.
    return (w, intercept, objective), (
        *problem.to_user(support, freed(change) + with_bounds),
        objective_change,
    )


def _with_fixed_coordinates(problem: Problem) -> Problem:
    return problem.replace(statistics=lax.stop_gradient(problem.statistics))


attach_derivatives.defjvp(_jvp, symbolic_zeros=True)


@jax.custom_jvp
def undefined_if(condition: Array, results: dict[str, Array], cause: Array) -> dict[str, Array]:
    """The identity on `results`. Where `condition` holds, their derivative is NaN in everything on
    which the scalar `cause` depends."""
    return results


@undefined_if.defjvp
def _undefined_jvp(primals: tuple, tangents: tuple) -> tuple[dict[str, Array], dict[str, Array]]:
    condition, _, cause = primals
    nan_or_zero = jnp.where(condition, jnp.inf, 0).astype(cause.dtype) * 0
    changes = {name: change + nan_or_zero * tangents[2] for name, change in tangents[1].items()}
    return undefined_if(*primals), changes
