"""The sizes by which a support grows. It imports no JAX, and takes numbers or traced arrays."""

from typing import Any


def next_size(size: Any) -> Any:
    """About 1.4 times as large: 0, 1, 2, 3, 5, 8, 12, 17, 24, 34, 48, ..."""
    return size + 2 * size // 5 + 1
