"""LIBSVM text, parsed by scikit-learn."""

import io
import re
from typing import Any

import numpy as np
import scipy

from jaxl0._files.text import PathLike
from jaxl0._runtime.extras import require_extra

_LABEL = r"[-+]?[.\d][-+.\deE]*"
_BARE_LABELS_THEN_A_ROW = re.compile(
    rf"(?:[ \t]*(?:{_LABEL})?[ \t]*(?:#.*)?\n)*+"
    r"[ \t]*[-+.\d][^\s;:]*[ \t]+(?:qid|\d+):[^\s:;]+(?!\S)"
)


def looks_like_libsvm(text: str) -> bool:
    return bool(_BARE_LABELS_THEN_A_ROW.match(text))


def parse_libsvm(text: str, source: PathLike) -> tuple[Any, np.ndarray]:
    """A CSR array whose column j holds the entries written with index j, and the labels."""
    reader = require_extra("sklearn.datasets", "sklearn", "reading LIBSVM").load_svmlight_file

    def parse(part: str) -> tuple[Any, np.ndarray]:
        X, y = reader(io.BytesIO(part.encode()), zero_based=True)
        if not (np.isfinite(X.data).all() and np.isfinite(y).all()):
            raise ValueError("a value is NaN or infinite")
        return X, y

    try:
        X, y = parse(text)
    except (ValueError, OverflowError) as error:
        lines, cause = text.split("\n"), error
        low, high = 0, len(lines)
        while high - low > 1:  # the reader does not say where
            middle = (low + high) // 2
            try:
                parse("\n".join(lines[low:middle]))
                low = middle
            except (ValueError, OverflowError) as earlier:
                high, cause = middle, earlier
        raise ValueError(
            f"{source}, line {low + 1}: {str(cause).rstrip('.')}; a line must read "
            "'label index:value index:value ...' with ascending indices"
        ) from None
    if not y.size:
        raise ValueError(f"{source} has only comments")
    return scipy.sparse.csr_array(X), y


def first_index(*matrices: Any) -> int:
    """0 if any entry is written with index 0, and otherwise 1, as is usual."""
    return int(not any((X.indices == 0).any() for X in matrices))
