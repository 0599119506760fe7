"""Checking sizes and kept features. It does not import JAX."""

import operator
from typing import Any

import numpy as np

from jaxl0._checks import inputs


def whole_number(name: str, value: Any) -> int:
    if inputs.has_tracer(value):
        raise TypeError(f"{name} sets an array's length, so it cannot be traced; make it static")
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}") from None
    if number < 0:
        raise ValueError(f"{name} cannot be negative; got {number}")
    return number


def checked_keep(keep: Any, n: int) -> Any:
    """`keep` as indices, each once if it is concrete."""
    if keep is None:
        return np.zeros(0, np.int32)
    keep = inputs.as_numbers("keep", sorted(keep) if isinstance(keep, set) else keep)
    if keep.ndim > 1:
        raise ValueError(f"keep must be a list of feature indices, but its shape is {keep.shape}")
    if keep.size and keep.dtype.kind not in "iu":
        raise TypeError(
            f"keep must hold integer indices, not {keep.dtype}; for a mask use np.flatnonzero(mask)"
        )
    if inputs.has_tracer(keep):
        return keep.reshape(-1).astype(np.int32)
    keep = np.asarray(keep).reshape(-1)
    inputs.require("keep", keep, (keep >= 0) & (keep < n), f"features run from 0 to {n - 1}")
    return np.unique(keep).astype(np.int32)


def checked_sizes(sizes: Any, max_s: Any, keep: Any, many: bool) -> tuple[Any, int]:
    """Sizes as int32, and `max_s`. A traced size that is not a whole number becomes -1."""
    name = "sizes" if many else "s"
    sizes = inputs.as_numbers(name, sizes)
    if sizes.dtype == bool:
        raise TypeError(f"{name} must be a number of features, not a boolean")
    if many:
        sizes = sizes.reshape(1) if sizes.ndim == 0 else sizes
        if sizes.ndim != 1 or not sizes.size:
            raise ValueError(f"sizes must list at least one size, but its shape is {sizes.shape}")
    elif sizes.ndim:
        raise TypeError("s must be a single number; for several sizes use jaxl0.path or sweep")
    if max_s is not None:
        max_s = whole_number("max_s", max_s)
    if inputs.has_tracer(sizes):
        if max_s is None:
            raise ValueError(
                f"{name} is traced, so max_s must be given: it is the support's length"
            )
        whole = sizes.astype(np.int32)
        return sizes.__array_namespace__().where(
            whole.astype(sizes.dtype) == sizes, whole, -1
        ), max_s

    sizes = np.asarray(sizes)

    def require(good: np.ndarray, remedy: str) -> None:
        inputs.require(name, sizes, good, remedy)

    require(np.isfinite(sizes) & (sizes == np.round(sizes)), "it must be a whole number")
    require(sizes >= 0, "it cannot be negative")
    require(sizes < 2**31, "that is too large; the number of features has the same effect")
    if max_s is not None:
        require(sizes <= max_s, f"that is above max_s={max_s}; raise max_s")
    if not inputs.has_tracer(keep):
        require(
            sizes >= keep.size, f"keep has {keep.size} features or groups, which count towards s"
        )
    return sizes.astype(np.int32), int(sizes.max()) if max_s is None else max_s
