"""How a ridge falls on columns. The search and the proof share this, so it imports no JAX."""

from typing import Any, NamedTuple


class Penalty(NamedTuple):
    """A ridge, and whether all the columns that it acts on are standardised."""

    ridge: Any
    standardize: bool = True


def column_penalties(ridge: Any, variances: Any, unscaled: Any) -> Any:
    """The weight of `w_j**2 / 2` for each column, in the units of X.

    A ridge on a standardised column is that ridge times its variance on the column as it is.
    `unscaled` is a mask of the columns that are not standardised, or None if all are.
    """
    if unscaled is None:
        return ridge * variances
    return ridge * variances.__array_namespace__().where(unscaled, 1, variances)
