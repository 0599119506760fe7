"""Padding X with zeros to a few common shapes, so that tables of about one size share programs."""

import jax
import numpy as np

from jaxl0 import _memory
from jaxl0._arrays import Matrix
from jaxl0._checks.inputs import is_scipy_sparse
from jaxl0._design.transfer import aligned_copy, canonical_csc
from jaxl0._search.sizes import round_up

_LEAST_ROWS, _LEAST_COLUMNS = 64, 32
_POWERS_OF_TWO_UP_TO = 256
_COARSE_UP_TO = 2**20  # entries, times the outputs
_COARSE_ROWS = 2**12  # with more, a Gram matrix of the padding would cost more than all else
_PADDED_UP_TO = 2**26  # beyond that, the zeros cost more than compiling does


def padded(X: Matrix, outputs: int, pad_columns: bool) -> "Matrix | jax.Array":
    (m, n), entries = X.shape, X.shape[0] * X.shape[1]

    def rounded(count: int, least: int) -> int:
        if entries > _PADDED_UP_TO:
            return count
        if entries * outputs > _COARSE_UP_TO or m > _COARSE_ROWS:
            return round_up(count, 8)
        return round_up(max(count, least), 1 if count <= _POWERS_OF_TWO_UP_TO else 2)

    shape = rounded(m, _LEAST_ROWS), rounded(n, _LEAST_COLUMNS) if pad_columns else n
    if is_scipy_sparse(X):
        csc = canonical_csc(X, np.float64)
        csc.resize(shape)
        return csc
    _memory.require(
        8 * shape[0] * shape[1],
        f"X of shape {X.shape}",
        "use fewer columns or sparse X",
        on_device=True,
    )
    return jax.device_put(aligned_copy(X, np.float64, shape), may_alias=True)
