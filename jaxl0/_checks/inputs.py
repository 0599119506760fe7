"""Checking the caller's arrays, with errors that name the argument and the place.

It does not import JAX: a value can be one of JAX's only if the caller has.
"""

from typing import Any

import numpy as np

from jaxl0._checks.labels import label_text
from jaxl0._runtime import memory
from jaxl0._runtime.arrays import EitherArray
from jaxl0._runtime.threads import if_imported


def has_tracer(*values: Any) -> bool:
    jax = if_imported("jax")
    return bool(jax) and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def on_host_unless_traced(array: EitherArray) -> EitherArray:
    """Eager arithmetic on a JAX array would compile a program for each operation."""
    return array if has_tracer(array) else np.asarray(array)


def as_numbers(name: str, value: Any, complex_too: bool = False) -> Any:
    """A NumPy or JAX array, by default a real one, without copying one that is so already."""
    array: Any
    jax = if_imported("jax")
    if jax and isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and has_tracer(value):
        array = jax.numpy.asarray(value)
    else:
        if np.ma.is_masked(value):
            where = _position(np.ma.getmaskarray(value))
            raise ValueError(f"{name}{where} is masked; drop or fill the masked entries")
        try:
            array = np.asarray(value)
            if array.dtype == object:
                array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if not (complex_too and array.dtype.kind == "c"):
        require_real(name, array.dtype)
    return array


def require_real(name: str, dtype: Any) -> None:
    if dtype.kind not in "biuf" and "float" not in dtype.name:  # as bfloat16 has
        raise TypeError(
            f"{name} must hold real numbers, but its type is {dtype}; encode it as numbers first"
        )


def is_scipy_sparse(X: Any) -> bool:
    return bool(sparse := if_imported("scipy.sparse")) and sparse.issparse(X)


def is_jax_sparse(X: Any) -> bool:
    return type(X).__name__ in ("BCOO", "BCSR")  # by name: their module is slow to import


def refuse_operator(X: Any) -> None:
    if hasattr(X, "matvec") and hasattr(X, "rmatvec"):
        raise TypeError(
            "X is a LinearOperator, which JAX cannot compile; write its product in jax.numpy and "
            "give the loss to jaxl0.smooth, as examples/fast_transform.py does"
        )


def as_vector(name: str, value: Any, length: int, counted: str = "rows in X") -> Any:
    """A finite vector of the given length; a single column counts as one."""
    vector = as_numbers(name, value)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must be a vector, but its shape is {vector.shape}")
    if vector.shape[0] != length:
        raise ValueError(f"{name} has {vector.shape[0]} entries, but there are {length} {counted}")
    if not has_tracer(vector):
        vector = np.asarray(vector)
        require_finite(name, vector)
    return vector


def as_outputs(name: str, value: Any, length: int, many: bool, counted: str = "rows in X") -> Any:
    """A finite matrix with a column for each output. Unless `many`, there is only one."""
    matrix = as_numbers(name, value)
    if not many or matrix.ndim != 2 or matrix.shape[1] < 2:
        return as_vector(name, matrix, length, counted)[:, None]
    if len(matrix) != length:
        raise ValueError(f"{name} has {len(matrix)} rows, but there are {length} {counted}")
    if not has_tracer(matrix):
        matrix = np.asarray(matrix)
        require_finite(name, matrix)
    return matrix


def is_indicator(y: Any) -> Any:
    return ((y == 0) | (y == 1)).all(axis=1) & (y.sum(axis=1) == 1)


def as_indicators(y: Any) -> Any:
    """Classes as an (m, k) matrix with a single 1 in each row."""
    y = as_numbers("y", y)
    if y.ndim == 2 and y.shape[1] > 1:
        if not has_tracer(y):
            y = np.asarray(y)
            require("y", y, is_indicator(y), "a row of indicators holds a single 1, and zeros")
        return y
    if has_tracer(y):
        raise TypeError(
            "a traced y cannot tell how many classes there are; pass jax.nn.one_hot(y, k)"
        )
    y = as_vector("y", y, y.size)
    numbered = (y >= 0) & (y == np.floor(y)) & (y < y.size)
    require(
        "y", y, numbered, "number the classes 0, 1, 2, ..., as np.unique(return_inverse=True) does"
    )
    if np.unique(y).size < 2:
        raise ValueError("y has only one class; multinomial needs two or more")
    memory.require(8 * y.size * (y.max() + 1.0), f"y with classes up to {y.max()}", "merge classes")
    return y[:, None] == np.arange(int(y.max()) + 1)


def label_texts(name: str, given: Any, m: int) -> np.ndarray:
    """A label for each row, as text. Equal numbers are one label, as 1 and 1.0 are."""
    labels = np.asarray(given)
    if labels.shape != (m,):
        raise ValueError(
            f"{name} must have a label for each of {m} rows; its shape is {labels.shape}"
        )
    if labels.dtype.kind == "U":
        return labels
    texts = np.array(list(map(label_text, labels))) if labels.dtype.kind in "fO" else labels
    texts = texts.astype(str)
    require(name, texts, ~np.isin(texts, ["nan", "None", "<NA>", "NaT"]), "every row needs a label")
    return texts


def label_numbers(name: str, given: Any, m: int) -> np.ndarray:
    """A label for each row, numbered from 0."""
    return np.unique(label_texts(name, given, m), return_inverse=True)[1]


def row_weights(weights: Any, m: int, name: str = "weights") -> Any:
    if weights is None:
        return np.ones(m)
    weights = as_vector(name, weights, m)
    if not has_tracer(weights):
        require(name, weights, weights >= 0, "weights cannot be negative")
        if not weights.any():
            raise ValueError("the weights are all zero; at least one row must count")
        return weights.astype(float)
    return weights


def as_scalar(name: str, value: Any, dtype: Any, positive: bool = False) -> Any:
    """A finite number that is at least zero, or above zero if `positive`."""
    scalar = as_numbers(name, value)
    if scalar.ndim:
        raise ValueError(f"{name} must be a single number; to try several, use jax.vmap")
    if has_tracer(scalar):
        return scalar.astype(dtype)
    scalar = np.asarray(scalar)
    if not np.isfinite(scalar) or scalar < 0 or (positive and scalar == 0):
        bound = "above zero" if positive else "zero or more"
        raise ValueError(f"{name} must be finite and {bound}; got {scalar}")
    return scalar.astype(dtype)


def require(name: str, values: np.ndarray, good: np.ndarray, remedy: str) -> None:
    if not good.all():
        raise ValueError(f"{name}{_position(~good)} is {values[~good][0]}; {remedy}")


def require_finite(
    name: str, values: Any, remedy: str = "drop or fill NaN and infinite values"
) -> None:
    if is_scipy_sparse(values):
        entries = values.tocoo()
        bad = np.flatnonzero(~np.isfinite(entries.data))
        if bad.size:
            k = bad[np.lexsort((entries.col[bad], entries.row[bad]))[0]]
            place = f"[{entries.row[k]}, {entries.col[k]}]"
            raise ValueError(f"{name}{place} is {entries.data[k]}; {remedy}")
    else:
        require(name, values, np.isfinite(values), remedy)


def _position(flags: np.ndarray) -> str:
    index = [int(i) for i in np.unravel_index(np.argmax(flags), flags.shape)]
    return str(index) if index else ""
