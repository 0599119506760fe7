"""The sizes by which a support grows. It imports no JAX, and takes numbers or traced arrays."""

from typing import Any

_DOUBLES_FROM = 256  # by then single columns matter little, and steps are costly


def next_size(size: Any) -> Any:
    """About 1.4 times as large at first: 0, 1, 2, 3, 5, 8, 12, 17, 24, ..., 267, 535, 1071, ..."""
    doubles = size >= _DOUBLES_FROM
    fifths = 2 + 3 * (doubles.astype("int32") if hasattr(doubles, "astype") else doubles)
    return size + fifths * size // 5 + 1
