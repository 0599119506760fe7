"""The pool: the columns among which a round looks for a better subset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxl0._design.support import among
from jaxl0._problem.problem import Point, Problem
from jaxl0._search import budget
from jaxl0._steps.state import State


class Pool(NamedTuple):
    columns: Array  # a support
    fixed: Array  # the support's columns outside the pool; of length zero unless s may be large


def screen(
    problem: Problem, state: State, point: Point, scores: Array, size: Array | int, capacity: int
) -> Pool:
    """`size` blocks: the support, or its weakest if it is large, and the best-scoring others."""
    n, most, window = problem.shape[1], problem.blocks.limit(state.max_s), budget.window(problem)
    members, fixed = point.support, point.support[:0]
    if isinstance(size, int) and size >= problem.blocks.count and most <= window:
        return Pool(jnp.arange(n, dtype=jnp.int32), fixed)

    # Ranking needs few digits, and float32 is much the quicker. Every column keeps some score,
    # since one with no gradient can still gain in a swap.
    info = jnp.finfo(jnp.float32)
    scores = jnp.fmin((scores / state.unit).astype(jnp.float32) + info.tiny, info.max)
    if most > window:
        held = problem.blocks.size(members)
        room = jnp.clip(state.s - held, 0, window // 2)
        fixed = problem.strongest(point, jnp.maximum(held + room - window, 0), most, state.keep)
        members = jnp.where(among(fixed, members), n, members)
        scores *= 1 - problem.design.add_at(0 * scores, fixed, jnp.ones(fixed.shape, jnp.float32))
    size = jnp.maximum(size, problem.blocks.size(members))
    return Pool(problem.largest(scores, size, capacity, members), fixed)
