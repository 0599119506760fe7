"""Preconditioned conjugate gradients on a positive semidefinite system."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LinearMap = Callable[[Array], Array]


class _Carry(NamedTuple):
    steps: Array
    solution: Array
    remainder: Array
    direction: Array
    energy: Array  # remainder . precondition(remainder)
    gain: Array  # twice the fall of the quadratic so far
    going: Array


def diagonal_preconditioner(diagonal: Array) -> LinearMap:
    """Coordinates with no curvature, such as padding, stay at zero."""
    inverse = jnp.where(diagonal > jnp.finfo(diagonal.dtype).tiny, 1 / diagonal, 0)
    return lambda r: inverse * r


def block_preconditioner(blocks: Array, free: Array) -> LinearMap:
    """With a matrix for each output. Coordinates that are not `free` stay at zero.

    They are inverted by sweeps: LAPACK's threads make small factorisations slow on a busy machine.
    """
    info, index = jnp.finfo(blocks.dtype), jnp.arange(free.size, dtype=jnp.int32)
    diagonal = jnp.diagonal(blocks, axis1=1, axis2=2)
    scale = jnp.where(free[None, :] & (diagonal > info.tiny), lax.rsqrt(diagonal), 0)
    order = lax.top_k(free.astype(jnp.float32), free.size)[1]

    def sweep(i: Array, swept: Array) -> Array:
        here = (index == order[i])[None, :]
        pivot = jnp.maximum(swept[:, order[i], order[i], None, None], info.eps)
        lever = jnp.where(here, -1, swept[:, order[i]])
        rest = jnp.where(here[:, :, None] | here[:, None, :], 0, swept)
        return rest - lever[:, :, None] * lever[:, None, :] / pivot

    shift = info.eps**0.5 * jnp.eye(free.size, dtype=blocks.dtype)[None]
    unit = blocks * scale[:, :, None] * scale[:, None, :] + shift
    swept = lax.fori_loop(jnp.int32(0), free.sum(dtype=jnp.int32), sweep, unit)
    return lambda r: -scale * jnp.sum(swept * (scale * r)[:, None, :], axis=2)


def conjugate_gradient(
    product: LinearMap,
    right_side: Array,
    precondition: LinearMap,
    forcing: Callable[[Array], Array],
    most_steps: Array | int,
    floor: float,
) -> tuple[Array, Array]:
    """An approximate solution of `product(p) = right_side`, and the number of products used.

    It stops once step i adds no more than a share `forcing(first energy) / i` of the gain so far,
    when the energy has fallen by the factor `floor`, or on a direction with no curvature.
    """
    first = precondition(right_side)
    first_energy = jnp.vdot(right_side, first)
    share = forcing(first_energy)

    def iterate(c: _Carry) -> _Carry:
        image = product(c.direction)
        curvature = jnp.vdot(c.direction, image)
        length = c.energy / curvature
        sound = (curvature > 0) & jnp.isfinite(length)
        length = jnp.where(sound, length, 0)
        remainder = c.remainder - length * image
        preconditioned = precondition(remainder)
        energy = jnp.vdot(remainder, preconditioned)
        steps, gain = c.steps + 1, c.gain + length * c.energy
        worthwhile = steps.astype(gain.dtype) * length * c.energy > share * gain
        return _Carry(
            steps,
            c.solution + length * c.direction,
            remainder,
            preconditioned + energy / c.energy * c.direction,
            energy,
            gain,
            sound & worthwhile & (energy > floor * first_energy),
        )

    zero = jnp.zeros_like(first_energy)
    start = _Carry(
        jnp.int32(0), jnp.zeros_like(first), right_side, first, first_energy, zero, first_energy > 0
    )
    end = lax.while_loop(lambda c: c.going & (c.steps < jnp.int32(most_steps)), iterate, start)
    return end.solution, end.steps
