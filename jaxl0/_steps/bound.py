"""How large the gradient can be on the columns that are not watched, without a pass over them.

Let r be the loss's slope in each row, and g = X'r. From one pass at a reference, for any a >= 0,

    |g_j - a g_j(reference)| <= ||x_j|| ||r - a r(reference)||.

The a that makes the right side least lets the bound shrink with r, as it does in a close fit. With
row weights, the norm of a column is weighted by them, and that of a slope by their inverses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import magnitudes
from jaxl0._problem.problem import Problem


class Extent(NamedTuple):
    """Two measures of a vector with an entry for each column that is not watched."""

    largest: Array  # of its blocks' norms; this decides the projection
    squares: Array  # their sum; this enters the residual


class Reference(NamedTuple):
    """What a pass showed of the columns that are not watched."""

    slope: Array
    gradient: Extent  # `largest` leaves out the directions that bounds forbid
    lengths: Extent  # of the centred columns
    means: Extent  # as lengths of constant columns; they add to the rounding error


class Enclosure(NamedTuple):
    """Of the gradient on the columns that are not watched."""

    largest: Array
    squared_norms: Array  # the least and the most


def reference_at(problem: Problem, slope: Array, products: Array, watched: Array) -> Reference:
    """`products` are those of the slope with every column."""
    assert problem.statistics.norms is not None
    design, dtype = problem.design, problem.dtype
    scales = 1 if problem.scales is None else problem.scales
    underflow = problem.shape[0] * jnp.finfo(dtype).tiny
    lengths = jnp.sqrt(problem.statistics.norms + underflow) * scales
    means = 0 if problem.means is None else jnp.abs(problem.means) * scales
    means = means * jnp.sqrt(problem.row_loss.weights.sum())
    allowed = jnp.where(problem.box().blocks(jnp.zeros_like(products), -products), 0, products)

    marks = design.add_at(jnp.zeros(design.width, dtype), watched, jnp.ones(watched.size, dtype))

    def extents(*vectors: Array) -> tuple[Array, ...]:
        return tuple(problem.blocks.norms(jnp.where(marks == 0, v, 0)) for v in vectors)

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return (*map(jnp.maximum, a[:3], b[:3]), *map(jnp.add, a[3:], b[3:]))

    # One reduction for all six, since each would be compiled apart and read the marks again.
    sizes = extents(magnitudes(allowed), lengths, means)
    squares = tuple(v**2 for v in extents(magnitudes(products), lengths, means))
    found = lax.reduce(sizes + squares, (dtype.type(0),) * 6, combine, (0,))
    gradient, of_lengths, of_means = map(Extent, found[:3], found[3:])
    if len(products) > 1:  # a norm over the outputs loses entries whose squares underflow
        lost = (len(products) * problem.blocks.widest * jnp.finfo(dtype).tiny) ** 0.5
        gradient = gradient._replace(largest=gradient.largest + lost)
    return Reference(slope, gradient, of_lengths, of_means)


def enclosure(problem: Problem, reference: Reference, slope: Array, at_pass: Array) -> Enclosure:
    """It holds for the gradient that a pass with this slope would compute, rounding and all.
    `at_pass` says that the slope is the reference's own, so that the norm is known."""
    info, weights, m = jnp.finfo(problem.dtype), problem.row_loss.weights, problem.shape[0]
    roots = jnp.where(weights > 0, lax.rsqrt(weights), 0)[None, :]
    now, then = slope * roots, reference.slope * roots

    square = jnp.sum(then**2) + now.size * info.tiny
    share = jnp.maximum(jnp.sum(now * then) / square, 0)
    drift = jnp.sqrt(jnp.sum((now - share * then) ** 2) + now.size * info.tiny)
    # A sum of m products errs by at most m eps / 2 times the norms of its two factors.
    rounding = (m + 16) * info.eps * (drift + 2 * share * jnp.sqrt(square))

    def error(length: Array, mean: Array) -> Array:
        return length * (drift + rounding) + mean * rounding

    _, gradient, lengths, means = reference
    spread = jnp.array([-1, 1], slope.dtype) * error(lengths.squares**0.5, means.squares**0.5)
    norms = jnp.maximum(share * gradient.squares**0.5 + spread, 0)
    return Enclosure(
        share * gradient.largest + error(lengths.largest, means.largest),
        jnp.where(at_pass, gradient.squares, norms**2),
    )
