"""From scores to a choice of ridge and size. It works on NumPy arrays and on traced ones."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_HIT_MAX_ITER, _BROKE_DOWN = 1, 3  # `Status` codes; from the second up, there is no fit


class FoldScores(NamedTuple):
    losses: Any  # (folds, ridges, sizes): the mean held-out loss
    status: Any  # (folds, ridges, sizes)
    objectives: Any  # (folds, ridges): on the training rows, at the largest size
    weights: Any  # (folds,): held out
    supports: Any = None  # (folds, ridges, length): at the largest size

    def pooled(self) -> tuple[Any, Any]:
        """The mean over folds, each counted by its held-out weight, and its standard error."""
        xp = self.losses.__array_namespace__()
        share = (self.weights / self.weights.sum())[:, None, None]
        freedom = xp.maximum(xp.count_nonzero(self.weights) - 1, 1).astype(self.losses.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = xp.sum(share * self.losses, axis=0)
            unit = xp.maximum(xp.abs(mean), xp.finfo(mean.dtype).tiny)  # squares may underflow
            deviations = (self.losses - mean[None]) / unit[None]
            return mean, unit * xp.sqrt(xp.sum(share * deviations**2, axis=0) / freedom)


def screened(scores: Any, status: Any) -> tuple[Any, Any, Any]:
    """The scores to report, those to rank by, and which failed. `status` has a row for each fit."""
    xp = scores.__array_namespace__()
    broken = xp.any(status >= _BROKE_DOWN, axis=0) | xp.isnan(scores)
    failed = broken | xp.any(status == _HIT_MAX_ITER, axis=0)
    scores = xp.where(broken, xp.inf, scores)
    # Unfinished fits are compared only if there are no others.
    return scores, xp.where(failed & xp.any(~failed & (scores < xp.inf)), xp.inf, scores), failed


def first_within(ranked: Any, keys: Any, margins: Any, floor: Any) -> Any:
    """The position of the smallest key that scores within the best one's margin, or the floor."""
    xp = ranked.__array_namespace__()
    best = xp.argmin(ranked)
    rounding = 64 * xp.finfo(ranked.dtype).eps * xp.abs(ranked[best])
    limit = xp.maximum(ranked[best] + rounding + margins[best], floor)
    return xp.argmin(xp.where(ranked <= limit, keys.astype(ranked.dtype), xp.inf))


def best_ridge(found: FoldScores, ridges: Any, floor: Any) -> Any:
    """The position of the ridge with the lowest score at any size. Ties go to the smaller."""
    lowest = screened(found.pooled()[0], found.status)[1].min(axis=1)
    return first_within(lowest, ridges, lowest.__array_namespace__().zeros_like(lowest), floor)


def noise_floor(y: Any, weights: Any) -> Any:
    """The mean squared loss below which an exact fit differs from another only by rounding."""
    info = np.finfo(y.dtype)
    return (32 * float(info.eps)) ** 2 * (y**2 @ weights).sum() / weights.sum() + float(info.tiny)


class Counts(NamedTuple):
    """What an information criterion counts. The first two have an entry for each fit."""

    columns: Any  # independent ones
    blocks: Any
    kept: Any
    candidates: Any


def gaussian_deviance(
    mean_loss: Any, weights: Any, outputs: int, intercept: bool, counts: Counts
) -> Any:
    """The noise variance is estimated, which needs a row to spare."""
    xp = mean_loss.__array_namespace__()
    spare = counts.columns + int(intercept) < xp.sum(weights != 0, dtype=counts.columns.dtype)
    deviance = weights.sum() * outputs * xp.log(2 * mean_loss / outputs)
    return xp.where(spare | (counts.blocks == counts.kept), deviance, xp.inf)


def information(
    criterion: str, deviance: Any, rows: Any, per_column: int, counts: Counts, log_gamma: Callable
) -> Any:
    xp = deviance.__array_namespace__()
    columns, blocks, kept, candidates = (xp.asarray(count, deviance.dtype) for count in counts)
    scores = deviance + per_column * columns * (2 if criterion == "aic" else xp.log(rows))
    if criterion != "ebic":
        return scores
    free, chosen = candidates - kept, blocks - kept
    return scores + 2 * (log_gamma(free + 1) - log_gamma(chosen + 1) - log_gamma(free - chosen + 1))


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


def require_a_score(scores: np.ndarray, status: np.ndarray) -> None:
    if np.isfinite(scores).any():
        return
    if status.max(initial=0) >= _BROKE_DOWN:
        raise ValueError(
            "no size could be fitted: the objective or gradient is not finite; check the loss"
        )
    raise ValueError(
        "no size has a finite score: each leaves no row to spare, or its held-out loss overflows; "
        "include smaller sizes"
    )
