"""The projection of a plain vector onto the sparse vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxl0._checks import inputs
from jaxl0._checks.sizes import checked_keep, checked_sizes
from jaxl0._design.support import is_largest
from jaxl0._problem.pattern import Pattern, require_room_in
from jaxl0._runtime.compiled import inside_transform


def project(w: Any, s: ArrayLike, *, max_s: int | None = None, keep: Any = None) -> Array:
    """`w` with all but `s` entries set to zero: those in `keep`, and the largest in magnitude.

    It is exact in float64, and ties go to the lower index. For a traced `s`, giving `max_s` makes
    it faster. A traced `s` that is not valid gives NaN.

    >>> import jaxl0
    >>> jaxl0.project([1.0, -3.0, 2.0, -2.0], 2).tolist()
    [0.0, -3.0, 2.0, 0.0]
    """
    w = inputs.as_numbers("w", w)
    if w.ndim != 1 or not w.size:
        raise ValueError(f"w must be a vector with at least one entry, but its shape is {w.shape}")
    if not inputs.has_tracer(w):
        inputs.require_finite("w", np.asarray(w))
    return project_any(w, s, max_s, keep)


def project_any(
    w: Array,
    s: ArrayLike,
    max_s: int | None = None,
    keep: Any = None,
    pattern: Pattern | None = None,
) -> Array:
    """`project` for a vector that need not be finite, or real."""
    keep, pattern = checked_keep(keep, w.size), pattern or Pattern()
    unbounded = max_s is None and inputs.has_tracer(s)
    s, max_s = checked_sizes(s, 2**31 - 1 if unbounded else max_s, keep, many=False)
    if pattern.restricts and not inside_transform(s, keep):
        require_room_in(pattern, keep, s)
    return _project(w, s, keep, pattern, max_s)


@jax.jit(static_argnames="max_s")
def _project(w: Array, s: Array, keep: Array, pattern: Pattern, max_s: int) -> Array:
    w = w if jnp.issubdtype(w.dtype, jnp.inexact) else w.astype(float)
    # The modulus of a complex NaN keeps its sign, which would rank it last.
    magnitudes = jnp.where(jnp.isnan(w), jnp.nan, jnp.abs(jax.lax.stop_gradient(w)))
    magnitudes = magnitudes.at[keep].set(jnp.inf)
    if pattern.restricts:
        magnitudes = jnp.where(pattern.best(magnitudes, s) | jnp.isnan(w), magnitudes, 0)
    chosen = is_largest(magnitudes, s, max(1, min(max_s, w.size)))
    valid = (s >= keep.size) & (s <= max_s) & pattern.is_sound(s)
    return jnp.where(valid, jnp.where(chosen, w, 0), jnp.nan)
