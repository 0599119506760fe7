"""What a scorer is, and what it returns. Arrays may be NumPy's or traced."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxl0._scaling import Penalty

FITTED, HIT_MAX_ITER, BROKE_DOWN = 0, 1, 3  # `Status` codes; from the last up, there is no fit


class SeparatedError(Exception):
    """Some fold's fit foretells its outcomes, so it has no finite estimate without a ridge."""


class Scores(NamedTuple):
    """Lower is better. An information criterion counts as a single fold."""

    losses: Any  # (folds, penalties, sizes): the mean held-out loss
    status: Any  # (folds, penalties, sizes)
    weights: Any  # (folds,): held out

    def pooled(self) -> tuple[Any, Any]:
        """The mean over folds, each counted by its held-out weight, and its standard error."""
        xp = self.losses.__array_namespace__()
        if len(self.losses) == 1:
            return self.losses[0], xp.zeros_like(self.losses[0])
        share = (self.weights / self.weights.sum())[:, None, None]
        freedom = xp.maximum(xp.count_nonzero(self.weights) - 1, 1).astype(self.losses.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = xp.sum(share * self.losses, axis=0)
            unit = xp.maximum(xp.abs(mean), xp.finfo(mean.dtype).tiny)  # squares may underflow
            deviations = (self.losses - mean[None]) / unit[None]
            return mean, unit * xp.sqrt(xp.sum(share * deviations**2, axis=0) / freedom)


class Start(NamedTuple):
    """A model that came of scoring, on the columns as they were given."""

    support: np.ndarray  # may be padded with n
    w: np.ndarray  # (outputs, support)
    intercept: np.ndarray  # (outputs,); NaN for the best constant
    searched: Any = None  # the `Solution`, if it has had the whole search already

    @staticmethod
    def of(solution: Any) -> "Start":
        """From a `Solution` on the host."""
        intercept = solution.intercept.reshape(-1)
        if solution.intercept.ndim == solution.values.ndim:  # ordinal thresholds follow from w
            intercept = np.zeros(1)
        return Start(solution.support, solution.values.reshape(-1, intercept.size).T, intercept)

    @staticmethod
    def empty(outputs: int) -> "Start":
        return Start(np.zeros(0, np.int32), np.zeros((outputs, 0)), np.full(outputs, np.nan))


class Scorer(Protocol):
    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        """Of each penalty at each size, in the order given."""

    def start(self, penalty: Penalty, size: int) -> Start | None:
        """For a pair that has been scored, if a model on all rows was fitted on the way."""

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        """For a pair that has been scored, each fold's model; or none, if they were not kept."""


class Screened(NamedTuple):
    scores: Any  # to report
    ranked: Any  # to compare
    failed: Any


def screened(scores: Any, status: Any) -> Screened:
    """`status` has a leading axis with an entry for each fit behind a score."""
    xp = scores.__array_namespace__()
    broken = xp.any(status >= BROKE_DOWN, axis=0) | xp.isnan(scores)
    failed = broken | xp.any(status == HIT_MAX_ITER, axis=0)
    scores = xp.where(broken, xp.inf, scores)
    # Unfinished fits are compared only if there are no others.
    others = xp.any(~failed & (scores < xp.inf))
    return Screened(scores, xp.where(failed & others, xp.inf, scores), failed)


def first_within(ranked: Any, keys: Any, margins: Any, floor: Any) -> Any:
    """The position of the smallest key that scores within the best one's margin, or the floor."""
    xp = ranked.__array_namespace__()
    best = xp.argmin(ranked)
    rounding = float(xp.finfo(ranked.dtype).eps) ** 0.75 * xp.abs(ranked[best])
    limit = xp.maximum(ranked[best] + rounding + margins[best], floor)
    return xp.argmin(xp.where(ranked <= limit, keys.astype(ranked.dtype), xp.inf))


def noise_floor(y: Any, weights: Any) -> Any:
    """The mean squared loss below which an exact fit differs from another only by rounding."""
    info = np.finfo(y.dtype)
    return (32 * float(info.eps)) ** 2 * (y**2 @ weights).sum() / weights.sum() + float(info.tiny)


def require_a_score(scores: np.ndarray, status: np.ndarray) -> None:
    if np.isfinite(scores).any():
        return
    if status.max(initial=0) >= BROKE_DOWN:
        raise ValueError(
            "no size could be fitted: the objective or gradient is not finite; set a ridge, "
            "such as 1, or check the loss"
        )
    raise ValueError(
        "no size has a finite score: each leaves no row to spare, or its held-out loss overflows; "
        "include smaller sizes"
    )
