"""The sizes through which a path passes. It imports no JAX."""

from typing import Any

from jaxl0 import _rules as rules


def next_size(size: Any) -> Any:
    """About 1.4 times as large at first: 0, 1, 2, 3, 5, 8, 12, 17, 24, ..., 267, 535, 1071, ...

    It takes a number or a traced array.
    """
    doubles = size >= rules.DOUBLES_FROM
    fifths = 2 + 3 * (doubles.astype("int32") if hasattr(doubles, "astype") else doubles)
    return size + fifths * size // 5 + 1


def size_grid(kept: int, largest: int) -> list[int]:
    """`next_size` of the blocks beside the kept ones, from none of them up to `largest` in all."""
    sizes = [kept]
    while (size := kept + next_size(sizes[-1] - kept)) <= largest:
        sizes.append(size)
    return sizes


def round_up(count: int, steps: int) -> int:
    """To one of `steps` evenly spaced numbers between two powers of two."""
    grain = max(1, (1 << (count - 1).bit_length()) // (2 * steps))
    return -(-count // grain) * grain
