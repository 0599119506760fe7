"""The support as a fixed-size index array: ascending, and padded with n."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_GROUP = 16
_GROUPED_FROM = 2**17
_SORTED_UP_TO = 128  # so few sort as quickly as they are selected, and that compiles sooner
_ENTRIES_PER_SELECTED = 128  # to select more is slower than a bisection on the bits
_DIGIT_BITS = 30
_SMALLEST_NORMAL = 0x00800000  # float32 bit patterns from here up order as their integers do


def largest(magnitudes: Array, count: Array | int, capacity: int) -> Array:
    """The support of the `count` largest positive entries. Ties go to the lower index."""
    n = magnitudes.shape[0]
    k = min(capacity, n)
    if n >= max(_GROUPED_FROM, 8 * _GROUP * k):
        return _largest_by_groups(magnitudes, count, capacity)
    if magnitudes.dtype == jnp.float64 and n > _SORTED_UP_TO:
        # Given a constant count, XLA rearranges the selection into a full sort.
        ranked = _rank_float64(magnitudes, lax.optimization_barrier(jnp.clip(count, 1, k)), k)
    else:
        ranked = lax.top_k(magnitudes, k)[1]
    chosen = (jnp.arange(k, dtype=jnp.int32) < jnp.int32(count)) & (magnitudes[ranked] != 0)
    support = lax.sort(jnp.where(chosen, ranked, n), is_stable=False)
    return jnp.pad(support, (0, capacity - k), constant_values=n)


def _largest_by_groups(magnitudes: Array, count: Array | int, capacity: int) -> Array:
    """The largest entries lie in the groups with the largest maxima, which are quick to find."""
    n = magnitudes.shape[0]
    whole = n - n % _GROUP
    # Unrolled, because XLA's reduction along a short axis is three times slower.
    members = [lax.slice(magnitudes, [i], [whole], [_GROUP]) for i in range(_GROUP)]
    maxima = jnp.append(functools.reduce(jnp.maximum, members), magnitudes[whole:].max(initial=0))
    best = largest(maxima, count, capacity)
    candidates = (best[:, None] * _GROUP + jnp.arange(_GROUP, dtype=jnp.int32)[None, :]).ravel()
    winners = largest(jnp.take(magnitudes, candidates, mode="fill", fill_value=0), count, capacity)
    return jnp.take(candidates, winners, mode="fill", fill_value=n)


def _rank_float64(magnitudes: Array, count: Array, k: int) -> Array:
    """`k` indices, of which the first `count` are exactly the largest.

    XLA's top_k is a full sort in float64 and a fast selection in float32. So the bit pattern is
    compared 30 bits at a time, disguised as float32, going on only while the cut is tied.
    """
    n = magnitudes.shape[0]
    with_runner_up = min(k + 1, n)

    def bits() -> Array:  # recomputed where used, so that no copy of length n is stored
        return lax.bitcast_convert_type(magnitudes, jnp.int64) & (2**63 - 1)

    def refine(carry: tuple) -> tuple:
        settled_above, cut, _, _ = carry
        shift = jnp.maximum(settled_above - _DIGIT_BITS, 0)
        prefix = (cut >> settled_above) << (settled_above - shift)
        digit = jnp.clip((bits() >> shift) - prefix, -1, 2**_DIGIT_BITS).astype(jnp.int32)
        keys = lax.bitcast_convert_type(digit + (_SMALLEST_NORMAL + 1), jnp.float32)
        top, ranked = lax.top_k(keys, with_runner_up)
        cut = lax.bitcast_convert_type(jnp.abs(magnitudes[ranked[count - 1]]), jnp.int64)
        tied = (count < n) & (top[count - 1] == top[jnp.minimum(count, n - 1)])
        unsettled = lax.cond(
            tied,
            lambda: jnp.any((bits() >> shift == cut >> shift) & (bits() != cut)),
            lambda: jnp.array(False),
        )
        return shift, cut, ranked, unsettled

    start = (jnp.int64(63), jnp.int64(0), jnp.zeros(with_runner_up, jnp.int32), jnp.array(True))
    return lax.while_loop(lambda carry: carry[-1], refine, start)[2][:k]


def is_largest(magnitudes: Array, count: Array, capacity: int) -> Array:
    """`largest` as a mask, which is quick however many entries it marks."""
    n = magnitudes.shape[0]
    if capacity * _ENTRIES_PER_SELECTED <= n:
        return jnp.zeros(n, bool).at[largest(magnitudes, count, capacity)].set(True, mode="drop")
    width = 8 * magnitudes.dtype.itemsize
    bits = lax.bitcast_convert_type(magnitudes, f"int{width}") & (2 ** (width - 1) - 1)
    index = jnp.arange(n, dtype=jnp.int32)

    def counted(mask: Array) -> Array:
        return jnp.sum(mask, dtype=jnp.int32)

    cut = _greatest(lambda cut: counted(bits >= cut) >= count, width - 1, bits.dtype)

    def marked(end: Array) -> Array:
        return (bits > cut) | ((bits == cut) & (index < end))

    def end_of_ties() -> Array:
        return _greatest(lambda end: counted(marked(end)) <= count, n.bit_length(), jnp.int32)

    end = lax.cond(counted(bits >= cut) > count, end_of_ties, lambda: jnp.int32(n))
    return marked(end) & (magnitudes != 0)


def _greatest(holds: Callable[[Array], Array], digits: int, dtype: Any) -> Array:
    """The greatest integer of so many binary digits for which it holds, by bisection."""

    def settle(found: Array, digit: Array) -> tuple[Array, None]:
        return jnp.where(holds(found | digit), found | digit, found), None

    return lax.scan(settle, jnp.zeros((), dtype), 1 << jnp.arange(digits, dtype=dtype)[::-1])[0]


def pick(array: Array, indices: Array, axis: int = 0) -> Array:
    """An index out of range picks the nearest entry, so -1 picks the first."""
    return jnp.take(array, indices, axis, mode="clip")


def locate(support: Array, columns: Array) -> tuple[Array, Array]:
    """Where each of `columns` stands in the ascending `support`, and whether it is there."""
    method = "compare_all" if support.size * columns.size <= 2**16 else "scan"
    position = jnp.minimum(jnp.searchsorted(support, columns, method=method), support.size - 1)
    return position, support[position] == columns


def among(support: Array, columns: Array) -> Array:
    return locate(support, columns)[1] if support.size else jnp.zeros(columns.shape, bool)


def values_at(support: Array, values: Array, columns: Array) -> Array:
    """Entries of sparse rows, zero off their support."""
    position, found = locate(support, columns)
    return jnp.where(found[None, :], jnp.take(values, position, axis=1, mode="clip"), 0)


def without_repeats(columns: Array, n: int) -> Array:
    """`columns` as a support of the same length, each index once."""
    ordered = jnp.sort(columns)
    repeat = jnp.concatenate([jnp.array([False]), ordered[1:] == ordered[:-1]])
    return jnp.sort(jnp.where(repeat, n, ordered))


@jax.jit(static_argnames="n")
def densify(support: Array, values: Array, n: int) -> Array:
    """All n coefficients, from those on a support. Outputs come last, and a batch's axes first."""

    def scatter(support: Array, values: Array) -> Array:
        return jnp.zeros((n, *values.shape[1:]), values.dtype).at[support].add(values, mode="drop")

    signature = "(k),(k,o)->(n,o)" if values.ndim > support.ndim else "(k),(k)->(n)"
    return jnp.vectorize(scatter, signature=signature)(support, values)


def outputs_last(array: Array) -> Array:
    """From the solver's layout to the user's, in which a single output has no axis."""
    return array[0] if len(array) == 1 else array.T
