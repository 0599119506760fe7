"""Information criteria, for the search and the proof alike. Arrays may be NumPy's or traced."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxl0._checks.sizes import whole_number
from jaxl0._runtime.arrays import A, EitherArray, namespace


class Counts(NamedTuple):
    """What a criterion counts. The first two have an entry for each fit."""

    columns: EitherArray  # independent ones
    blocks: EitherArray
    kept: "EitherArray | int"  # blocks
    candidates: "EitherArray | int"  # blocks


def independent_columns(gram: A) -> A:
    """The rank of some columns, from their weighted Gram matrix. A ridge has no part in it."""
    xp = namespace(gram)
    norms = xp.diagonal(gram)
    scale = xp.where(norms > 0, norms, xp.inf) ** -0.5
    variances = xp.linalg.eigvalsh(gram * scale[:, None] * scale[None, :])
    return xp.sum(variances > float(xp.finfo(gram.dtype).eps) ** (2 / 3), dtype=xp.int32)


def gaussian_deviance(mean_loss: A, weights: A, outputs: int, intercept: bool, counts: Counts) -> A:
    """The noise variance is estimated, which needs a row to spare."""
    xp = namespace(mean_loss)
    spare = counts.columns + int(intercept) < xp.sum(weights != 0, dtype=counts.columns.dtype)
    deviance = weights.sum() * outputs * xp.log(2 * mean_loss / outputs)
    return xp.where(spare | (counts.blocks == counts.kept), deviance, xp.inf)


def information(
    criterion: str, deviance: A, rows: A | float, per_column: int, counts: Counts, most_blocks: int
) -> A:
    """`per_column` is the number of free coefficients that a column has."""
    xp = namespace(deviance)
    price = 2 if criterion == "aic" else xp.log(rows)
    scores = deviance + price * per_column * xp.asarray(counts.columns, deviance.dtype)
    if criterion != "ebic":
        return scores
    # The log of a binomial coefficient, term by term: log-gammas of a million cancel in float32.
    free = xp.asarray(counts.candidates, deviance.dtype) - xp.asarray(counts.kept, deviance.dtype)
    taken = xp.arange(most_blocks, dtype=deviance.dtype)
    logs = xp.cumsum(xp.log(xp.maximum(free - taken, 1) / (taken + 1)))
    chosen = xp.maximum(counts.blocks - counts.kept, 0)
    return scores + 2 * xp.concatenate([xp.zeros(1, deviance.dtype), logs])[chosen]


def checked_candidates(candidates: int | None, criterion: str, blocks: int) -> int:
    """The number of blocks that were on offer, by default those in X."""
    if candidates is None:
        return blocks
    if criterion != "ebic":
        raise ValueError("candidates needs criterion='ebic': no other counts the columns on offer")
    if whole_number("candidates", candidates) < blocks:
        raise ValueError(
            f"candidates is {candidates}, but X alone has {blocks} features or groups; it counts "
            "those, and the ones that were screened out"
        )
    return int(candidates)


def require_criterion(criterion: str, one_se: bool) -> None:
    if criterion not in ("cv", "aic", "bic", "ebic"):
        raise ValueError(f"criterion must be 'cv', 'aic', 'bic' or 'ebic'; got {criterion!r}")
    if one_se and criterion != "cv":
        raise ValueError("one_se needs criterion='cv': only folds give a standard error")


def warn_if_not_counts(weights: np.ndarray, criterion: str) -> None:
    if weights.sum() < np.count_nonzero(weights) / 5:
        warnings.warn(
            f"the weights sum to {weights.sum():.3g}, which {criterion} takes as the number of "
            "rows; rescale them to a mean of 1",
            stacklevel=3,
        )
