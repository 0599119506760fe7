"""Types of arrays, and how code serves NumPy's and JAX's alike. It imports no JAX."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import jax
    from scipy.sparse import sparray, spmatrix


class HasShape(Protocol):
    """As a sparse matrix has, of SciPy's or of JAX's."""

    @property
    def shape(self) -> tuple[int, ...]: ...


EitherArray: TypeAlias = "np.ndarray | jax.Array"
Matrix: TypeAlias = "np.ndarray | sparray | spmatrix"
MatrixLike: TypeAlias = ArrayLike | HasShape
# A label for each column, or lists of columns by index or name, alone or in a mapping.
FeatureGroups: TypeAlias = ArrayLike | Iterable[object] | None
BoundsLike: TypeAlias = Sequence[ArrayLike | None] | np.ndarray | None  # (lower, upper)
A = TypeVar("A", np.ndarray, "jax.Array")


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these belongs to it, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | int | float):
            return array.__array_namespace__()  # type: ignore[attr-defined]
    return np
