"""The steps of `ByLanes` as loops that a transformation can trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._drivers import lanes
from jaxl0._drivers.lanes import LaneFits, Lanes
from jaxl0._drivers.request import Request
from jaxl0._linear_model import LinearModel
from jaxl0._problem.problem import Problem
from jaxl0._search.sizes import size_grid


def fit_every_pair(
    problem: Problem, batch: Lanes, request: Request, ridges: Array, sizes: Array
) -> tuple[Array, Array]:
    """Held-out losses and objectives, each shaped (lanes, ridges, sizes)."""
    held_out, objective = lax.map(functools.partial(_along, problem, batch, request, sizes), ridges)
    return held_out.transpose(2, 0, 1), objective.transpose(2, 0, 1)


def _along(
    problem: Problem, batch: Lanes, request: Request, sizes: Array, ridge: Array
) -> tuple[Array, Array]:
    problem = problem.replace(ridge=ridge)
    most = problem.blocks.limit(request.max_s)
    grid = np.array(size_grid(request.keep.size, most - 1), np.int32)

    def step(reached: LinearModel, size: Array) -> tuple[LinearModel, tuple[Array, Array]]:
        """`reached` holds a blank, the models of each grid size, and a place for any other."""
        below = jnp.sum(grid < size)
        start = jax.tree.map(lambda field: field[below], reached)
        fits = _fit(problem, batch, request, start, size)
        place = jnp.where(jnp.any(grid == size), below + 1, grid.size + 1)
        reached = jax.tree.map(lambda every, one: every.at[place].set(one), reached, fits.models)
        return reached, (fits.held_out, jnp.asarray(fits.models.objective))

    blank = lanes.with_room(lanes.blank_models(problem, len(batch.train)), problem, most)
    reached = jax.tree.map(lambda field: jnp.stack([field] * (grid.size + 2)), blank)
    held_out, objective = lax.scan(step, reached, jnp.append(grid, jnp.minimum(sizes, most)))[1]
    return held_out[grid.size :], objective[grid.size :]


def _fit(
    problem: Problem, batch: Lanes, request: Request, start: LinearModel, size: Array
) -> LaneFits:
    most, last = problem.blocks.limit(request.max_s), lanes.reach_of(problem, request)
    tolerances = lanes.fold_tolerances(problem, batch, size)

    def within(room: int) -> LaneFits:
        own = lanes.with_room(start, problem, room)
        fits = lanes.fit_lanes(problem, batch, request.replace(max_s=room), own, tolerances, size)
        return fits._replace(models=lanes.with_room(fits.models, problem, most))

    if most <= last:
        return within(most)
    return lax.cond(size <= last, lambda: within(last), lambda: within(most))
