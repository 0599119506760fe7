"""How a ridge falls on columns. The search and the proof share this, so it imports no JAX."""

from typing import NamedTuple

import numpy as np

from jaxl0._runtime.arrays import A, namespace


class Penalty(NamedTuple):
    """A ridge, and whether all the columns that it acts on are standardised."""

    ridge: float
    standardize: bool = True

    def among(self, unscaled: np.ndarray) -> np.ndarray:
        """From a mask of the columns that may be left unscaled, one of those that are."""
        return unscaled & (not self.standardize)


def column_penalties(ridge: A | float, variances: A, unscaled: A | None) -> A:
    """The weight of `w_j**2 / 2` for each column, in the units of X.

    A ridge on a standardised column is that ridge times its variance on the column as it is.
    `unscaled` is a mask of the columns that are not standardised, or None if all are.
    """
    if unscaled is None:
        return ridge * variances
    return ridge * namespace(variances).where(unscaled, 1, variances)
