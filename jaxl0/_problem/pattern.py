"""Which subsets of at most s blocks are allowed. A part of an allowed subset is allowed too.

The projection and the search's moves ask a pattern whether or not there is one. Blocks go by their
numbers here, and a number out of range is padding.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._runtime.pytree import PyTree, static

_MOST_MOVES_TRIED = 256  # each costs a call of the user's rule


class Pattern(PyTree):
    """Any s blocks. It costs nothing in the compiled program."""

    restricts: ClassVar[bool] = False
    # Whether it is known in full, and does not change with s.
    is_explicit: ClassVar[bool] = True

    def best(self, sizes: Array, s: Array | int) -> Array:
        """A mask of blocks, whose s largest are the allowed subset of the greatest size."""
        raise NotImplementedError

    def admits(self, held: Array, s: Array) -> Any:
        return np.True_

    def masked(self, gains: Array, held: Array, leaving: Array, entering: Array, s: Array) -> Array:
        """Of the moves in which a block leaves (first axis) and one enters (second axis), those
        that would break the pattern get minus infinity."""
        return gains

    def attainable(self, s: Array) -> Array:
        """s, or the size of the largest allowed subset if that is known to be less."""
        return s

    def is_sound(self, s: Array) -> Any:
        return np.True_


class Caps(Pattern):
    """At most so many blocks with each label."""

    labels: Array  # (blocks,)
    caps: Array  # (labels,): none is above the number of its blocks
    is_open: Array  # (blocks,): whether a place is within its cap, the blocks laid out by label

    restricts = True

    @staticmethod
    def of(labels: np.ndarray, caps: np.ndarray) -> "Caps":
        counts = np.bincount(labels, minlength=caps.size)
        ordered = np.sort(labels)
        rank = np.arange(labels.size) - (np.cumsum(counts) - counts)[ordered]
        fields: Any = labels.astype(np.int32), np.minimum(caps, counts).astype(np.int32)
        return Caps(*fields, rank < caps[ordered])  # type: ignore[call-arg]

    def best(self, sizes: Array, s: Array | int) -> Array:
        index = jnp.arange(sizes.size, dtype=jnp.int32)
        order = lax.sort((self.labels, -sizes, index), num_keys=2)[2]
        return jnp.zeros(sizes.size, bool).at[order].set(self.is_open, unique_indices=True)

    def _labels_of(self, blocks: Array) -> Array:
        return jnp.take(self.labels, blocks, mode="fill", fill_value=self.caps.size)

    def _room(self, held: Array, labels: Array) -> Array:
        taken = jnp.sum(self._labels_of(held)[:, None] == labels[None, :], axis=0, dtype=jnp.int32)
        return jnp.take(self.caps, labels, mode="fill", fill_value=held.size) - taken

    def admits(self, held: Array, s: Array) -> Array:
        return jnp.all(self._room(held, self._labels_of(held)) >= 0)

    def masked(self, gains: Array, held: Array, leaving: Array, entering: Array, s: Array) -> Array:
        labels = self._labels_of(entering)
        replaces = self._labels_of(leaving)[:, None] == labels[None, :]
        return jnp.where(replaces | (self._room(held, labels) > 0)[None, :], gains, -jnp.inf)

    def attainable(self, s: Array) -> Array:
        return jnp.minimum(s, self.caps.sum(dtype=jnp.int32))


class Rule(Pattern):
    """The user's own projection. A subset is allowed if projecting its indicator keeps it whole."""

    function: Callable[[Array, Array], Array] = static()
    count: int = static()  # of blocks
    dtype: np.dtype = static()

    restricts = True
    is_explicit = False

    def _mask(self, squares: Array, s: Array | int) -> Array:
        mask = jnp.asarray(self.function(squares.astype(self.dtype), jnp.asarray(s, jnp.int32)))
        if mask.shape != (self.count,) or mask.dtype != bool:
            raise TypeError(
                f"a pattern's rule must return a boolean mask of shape ({self.count},), but "
                f"returned {mask.dtype} of shape {mask.shape}"
            )
        return mask

    def best(self, sizes: Array, s: Array | int) -> Array:
        # A rule may add its squares up, so a kept block's is finite, and none overflows.
        kept = jnp.isinf(sizes)
        unit = jnp.max(sizes, where=~kept, initial=jnp.finfo(sizes.dtype).tiny)
        squares = jnp.where(kept, 0, sizes / unit) ** 2
        return self._mask(jnp.where(kept, 1 + 2 * squares.sum(), squares), s)

    def admits(self, held: Array, s: Array) -> Array:
        members = jnp.zeros(self.count, bool).at[held].set(True, mode="drop")
        return jnp.all(self._mask(members, s) | ~members)

    def masked(self, gains: Array, held: Array, leaving: Array, entering: Array, s: Array) -> Array:
        """Moves are tried from the best down, and only the first that is allowed is left."""
        tries = min(gains.size, _MOST_MOVES_TRIED)
        ranked = lax.top_k(gains.ravel(), tries)[1]
        rows, columns = jnp.divmod(ranked, gains.shape[1])
        wanted = jnp.sum(gains[rows, columns] > -jnp.inf, dtype=jnp.int32)

        def breaks_it(i: Array) -> Array:
            rest = jnp.where(held == leaving[rows[i]], self.count, held)
            return (i < wanted) & ~self.admits(jnp.append(rest, entering[columns[i]]), s)

        first = lax.while_loop(breaks_it, lambda i: i + 1, jnp.int32(0))
        position = jnp.arange(gains.size, dtype=jnp.int32).reshape(gains.shape)
        return jnp.where((position == ranked[first]) & (first < wanted), gains, -jnp.inf)

    def is_sound(self, s: Array) -> Array:
        """Whether it keeps to s on a trial with no ties."""
        squares = jnp.arange(self.count, 0, -1, dtype=self.dtype)
        return self._mask(squares, s).sum(dtype=jnp.int32) <= s


def require_room_in(pattern: Pattern, kept: Any, sizes: Any) -> None:
    """For concrete sizes and numbers of kept blocks."""
    for s in map(jnp.int32, {np.min(sizes), np.max(sizes)}):
        if not pattern.is_sound(s):
            raise ValueError(f"the pattern's rule marks more than s={s} columns")
        if kept.size and not pattern.admits(jnp.asarray(kept), s):
            raise ValueError("keep breaks the pattern, which does not allow those columns together")
