"""Control flow between the stages, for several lanes in step.

On concrete arrays it runs in Python, and the bookkeeping between two stages is done by NumPy, so
that it compiles nothing. Under a trace the same code becomes `lax.while_loop` and `lax.cond`.
Every array that passes through here has a leading axis of lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxl0._design.base import dot
from jaxl0._runtime.compiled import compiled, inside_transform
from jaxl0._steps.batching import one_by_one

T = TypeVar("T")
# Lanes that have ended or broken down take part in the bookkeeping, and NumPy would warn of them.
quietly = np.errstate(all="ignore")
PerLane: TypeAlias = Any  # a NumPy array, or under a trace, JAX's


def stage(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function that is compiled by itself, and whose results the flow reads."""
    program = compiled()(function)

    @functools.wraps(function)
    def run(*args: Any) -> T:
        return readable(program(*args))

    return run


def staged(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a flow of stages that a user may trace. No derivative passes through it."""
    traced = functools.cache(lambda: one_by_one(function))

    @functools.wraps(function)
    def run(*args: Any) -> T:
        if inside_transform(args):
            return traced()(*lax.stop_gradient(args))
        return quietly(function)(*args)

    return run


def readable(tree: T) -> T:
    """With NumPy's arrays for any of JAX's that are not traced. On a CPU that copies nothing."""

    def read(leaf: Any) -> Any:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf) if is_concrete else leaf

    return jax.tree.map(read, tree)


def product(a: PerLane, b: PerLane) -> PerLane:
    return a @ b if isinstance(a, np.ndarray) else dot(a, b)


def where(mask: PerLane, if_true: T, if_false: T) -> T:
    """Over whole trees. The mask's axes are the leading ones of every array."""
    xp = jnp if isinstance(mask, jax.Array) else np
    if xp is np and (chosen := np.count_nonzero(mask)) in (0, mask.size):
        return if_true if chosen else if_false

    def select(a: PerLane, b: PerLane) -> PerLane:
        return (
            a if a is b else xp.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)
        )

    return jax.tree.map(select, if_true, if_false)


def when(mask: PerLane, update: Callable[[], T], otherwise: T) -> T:
    """The lanes of the mask take the update, which is not run if there are none."""
    if isinstance(mask, jax.Array):
        return lax.cond(mask.any(), lambda: where(mask, update(), otherwise), lambda: otherwise)
    return where(mask, update(), otherwise) if mask.any() else otherwise


def repeat(going: Callable[[T], PerLane], step: Callable[[T, PerLane], T], carry: T) -> T:
    """`step(carry, active)` while any lane is going. The others keep their part of the carry."""

    def turn(carry: T, active: PerLane) -> T:
        return where(active, step(carry, active), carry)

    active = going(carry)
    if isinstance(active, jax.Array):
        return lax.while_loop(
            lambda now: going(now).any(), lambda now: turn(now, going(now)), carry
        )
    while active.any():
        carry = turn(carry, active)
        active = going(carry)
    return carry


def for_each(function: Callable[..., T], active: PerLane, *args: Any) -> T:
    """The function of each active lane's arguments. The results of the other lanes mean nothing."""
    if isinstance(active, jax.Array):
        return _mapped(function, active, args)
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    # All the calls are made before any result is read, so that Python works while XLA does.
    found = {
        lane: function(*structure.unflatten([leaf[lane] for leaf in leaves]))
        for lane in np.flatnonzero(active).tolist()
    }
    filler = next(iter(found.values()))
    every = [found.get(lane, filler) for lane in range(active.size)]
    return jax.tree.map(lambda *fields: np.array([np.asarray(each) for each in fields]), *every)


def _mapped(function: Callable[..., T], active: jax.Array, args: tuple[Any, ...]) -> T:
    if active.size == 1:
        found = function(*jax.tree.map(lambda leaf: leaf[0], args))
        return jax.tree.map(lambda field: jnp.asarray(field)[None], found)
    traced_once = jax.jit(function)

    def if_active(each: tuple[Any, ...]) -> T:
        needed, *own = each
        return lax.cond(needed, traced_once, lambda *own: zeros_like(traced_once, *own), *own)

    return lax.map(if_active, (active, *args))


def zeros_like(function: Callable[..., T], *args: Any) -> T:
    """A stand-in for the function's result, where a trace needs one of the same shape."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
