"""Reading LIBSVM files."""

import warnings
from typing import Any

from jaxl0._files.libsvm import first_index, parse_libsvm
from jaxl0._files.text import PathLike, read_text

__all__ = ["load_libsvm"]


def load_libsvm(
    path: PathLike,
    test_path: PathLike | None = None,
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
) -> tuple[Any, ...]:
    """`(X, y)` from a LIBSVM file, or `(X, y, X_test, y_test)` from two. X is a CSR array.

    Files may be compressed with bzip2, gzip or xz. The test file gets the training file's width:
    its entries beyond that, which no fitted model can use, are left out with a warning.

    Args:
        n_features: the width, if the last features may be absent from the training file.
        zero_based: whether indices start at 0. By default they do if either file has an index 0.

    >>> import jaxl0, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "small.txt")
    ...     _ = file.write_text("-1 1:0.5 3:2")
    ...     X, y = jaxl0.io.load_libsvm(file)
    >>> X.toarray().tolist(), y.tolist()
    ([[0.5, 0.0, 2.0]], [-1.0])
    """
    paths = [path] if test_path is None else [path, test_path]
    parsed = [parse_libsvm(read_text(p), p) for p in paths]
    found = first_index(*(X for X, _ in parsed))
    if zero_based is False and found == 0:
        raise ValueError(f"zero_based is False, but {' or '.join(map(str, paths))} has an index 0")
    if zero_based is None and len({first_index(X) for X, _ in parsed}) > 1:
        warnings.warn(
            f"only one of {path} and {test_path} has an index 0, and both are read as numbered "
            "from 0; if that is right, pass zero_based=True",
            stacklevel=2,
        )
    first = 0 if zero_based else found
    width = parsed[0][0].shape[1] - first
    if n_features is not None:
        if n_features < width:
            raise ValueError(f"n_features is {n_features}, but {path} has {width} features")
        width = n_features

    arrays = []
    for (X, y), source in zip(parsed, paths, strict=True):
        if beyond := int((X.indices >= first + width).sum()):
            warnings.warn(
                f"{source} has {beyond} entries beyond the {width} features of {path}; they are "
                "left out. Pass n_features to keep them",
                stacklevel=2,
            )
        X.resize((X.shape[0], first + width))
        arrays += [X[:, first:], y]
    return tuple(arrays)
