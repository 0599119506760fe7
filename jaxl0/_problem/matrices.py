"""Checking the caller's X, in any of its forms."""

from typing import Any

import jax
import numpy as np
import scipy

from jaxl0._checks import inputs
from jaxl0._design.distribute import LocalColumns


def as_matrix(X: Any) -> Any:
    """X as a NumPy or JAX array, a SciPy sparse matrix, or `LocalColumns` of one."""
    if isinstance(X, LocalColumns):
        block = (
            X.block
            if inputs.is_scipy_sparse(X.block)
            else np.asarray(inputs.as_numbers("X", X.block))
        )
        if block.ndim != 2 or not block.shape[0] or X.n < 1:
            raise ValueError(f"X must be a matrix with rows and columns; got shape {block.shape}")
        return LocalColumns(block, X.n)
    inputs.refuse_operator(X)
    if inputs.is_jax_sparse(X):
        X = _scipy_from_jax(X)
    elif hasattr(X, "sparse") and hasattr(X.sparse, "to_coo"):  # a sparse DataFrame
        X = X.sparse.to_coo()
    if inputs.is_scipy_sparse(X):
        inputs.require_real("X", X.dtype)
    else:
        X = inputs.as_numbers("X", X)
    if X.ndim != 2:
        raise ValueError(
            f"X must have two dimensions (rows, features), but its shape is {X.shape}; "
            "for a single feature use X.reshape(-1, 1)"
        )
    if 0 in X.shape:
        raise ValueError(f"X is empty (shape {X.shape}); it needs at least one row and one column")
    return X


def _scipy_from_jax(X: Any) -> Any:
    if inputs.has_tracer(X):
        raise TypeError(
            "a sparse X cannot be traced, since its layout depends on its contents; "
            "build the problem outside jit and pass the problem in"
        )
    with jax.ensure_compile_time_eval():
        X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, but its shape is {X.shape}")
        batch = X.shape[: X.n_batch]  # a batch axis of length one stands for all
        parts = [
            jax.numpy.broadcast_to(a, (*batch, *a.shape[X.n_batch :])) for a in (X.data, X.indices)
        ]
        X = type(X)(tuple(parts), shape=X.shape).update_layout(n_batch=0, n_dense=0)
    data, indices = np.asarray(X.data), np.asarray(X.indices, np.int64)
    if "float" in data.dtype.name and data.dtype.itemsize < 4:  # SciPy has no such type
        data = data.astype(np.float32)
    indices = np.where(indices < 0, indices + X.shape, indices)
    stored = ((indices >= 0) & (indices < X.shape)).all(
        axis=1
    )  # JAX pads with indices out of range
    return scipy.sparse.coo_array((data[stored], tuple(indices[stored].T)), shape=X.shape)


def working_dtype(X: Any, y: Any) -> np.dtype:
    """float32 if X is a narrow float and y is no wider, else the widest that JAX allows."""
    narrow = jax.numpy.issubdtype(X.dtype, np.floating) and X.dtype.itemsize <= 4
    single = narrow and not (y.dtype.kind == "f" and y.dtype.itemsize > 4)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))
