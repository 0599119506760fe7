"""Moving NumPy and SciPy matrices onto a device, without changing or aliasing the caller's."""

import math
import os
from typing import Any

import jax
import numpy as np
import scipy

from jaxl0._design.base import Design
from jaxl0._design.dense import Dense
from jaxl0._design.sparse import chunk_length, chunks_needed, cut_into_chunks
from jaxl0._runtime.threads import in_threads

_ALIGNMENT = 64
_BYTES_PER_THREAD = 2**23


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Memory that XLA's CPU backend adopts as it is. Its own copy is 20 times slower."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def aligned_copy(X: np.ndarray, dtype: Any, shape: tuple[int, int]) -> np.ndarray:
    """X in row order and the given type, with rows and columns of zeros added up to `shape`."""
    m, n = X.shape
    copy = aligned_empty(shape, dtype)
    copy[m:] = 0
    threads = max(1, min(os.cpu_count() or 1, 8, copy.nbytes // _BYTES_PER_THREAD))
    band = -(-m // threads)

    def copy_band(start: int) -> None:
        with np.errstate(over="ignore"):  # reported later, with its position
            rows = slice(start, min(start + band, m))
            copy[rows, :n], copy[rows, n:] = X[rows], 0

    in_threads(copy_band, range(0, m, band), threads)
    return copy


def canonical_csc(X: Any, dtype: Any) -> Any:
    """A CSC copy with sorted rows and each entry stored once."""
    with np.errstate(over="ignore"):
        if X.format == "coo":  # converting adds repeated entries, which small integers can't hold
            X = scipy.sparse.coo_array((X.data.astype(dtype), X.coords), shape=X.shape)
        csc = scipy.sparse.csc_array(X.tocsc(copy=True), dtype=dtype)
    csc.sum_duplicates()
    csc.eliminate_zeros()
    return csc


def on_one_device(X: Any, dtype: Any) -> Design:
    if isinstance(X, jax.Array):
        return Dense(X.astype(dtype))
    if isinstance(X, np.ndarray):
        return Dense(jax.device_put(aligned_copy(X, dtype, X.shape), may_alias=True))
    csc = canonical_csc(X, dtype)
    length = chunk_length(csc.nnz, csc.shape[1])
    design = cut_into_chunks(csc, length, chunks_needed(csc, length), aligned_empty)
    return jax.device_put(design, may_alias=True)
