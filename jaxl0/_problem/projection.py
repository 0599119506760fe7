"""The support of the nearest feasible point."""

import jax.numpy as jnp
from jax import Array

from jaxl0._design.support import among, without_repeats
from jaxl0._problem.columns import append, magnitudes
from jaxl0._problem.problem import Problem
from jaxl0._problem.total import Plane, best_split


def nearest_support(problem: Problem, w: Array, s: Array, most: int, keep: Array) -> Array:
    """The kept blocks, and up to s, those that bring the projection nearest to w."""
    if problem.total is None:
        return problem.largest_allowed(magnitudes(problem.box().usable(w, 1.0)), s, most, keep)
    n, length = problem.shape[1], problem.blocks.columns_in(most)
    real = jnp.arange(problem.design.width, dtype=jnp.int32) < n

    def highest(entries: Array) -> Array:
        """However low they are, since a total may lift them."""
        heights = entries - jnp.min(entries, where=real, initial=jnp.inf) + jnp.finfo(w.dtype).tiny
        return problem.largest_allowed(jnp.where(real, heights, 0), s, most, keep)

    columns = highest(w[0])
    if problem.total.signed:
        columns = without_repeats(jnp.concatenate([columns, highest(-w[0])]), n)
    plane, box = problem.plane_on(columns), problem.box_on(columns)
    assert isinstance(plane, Plane)
    values = append(problem.design.take(w, columns), 0)
    kept = append(among(keep, columns), False)[None, :] & plane.members
    if problem.total.signed:
        plane = plane._replace(members=best_split(plane, box, values, kept, s))
    used = kept | (plane.members & (plane.nearest(box, values) != 0))
    return jnp.sort(jnp.where(used[0, :-1], columns, n))[:length]
