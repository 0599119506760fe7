"""What a scorer is, and what it returns. Traced arrays may stand for NumPy's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._runtime.arrays import EitherArray, namespace
from jaxl0._scaling import Penalty
from jaxl0._status import Status


class Scores(NamedTuple):
    """Lower is better. An information criterion counts as a single fold."""

    losses: np.ndarray  # (folds, penalties, sizes): the mean held-out loss
    status: np.ndarray  # (folds, penalties, sizes)
    weights: np.ndarray  # (folds,): held out

    @staticmethod
    def unfitted(weights: np.ndarray, penalties: int, sizes: int) -> "Scores":
        shape = (len(weights), penalties, sizes)
        return Scores(np.full(shape, np.nan), np.full(shape, int(Status.NON_FINITE)), weights)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean over folds, each counted by its held-out weight, and its standard error."""
        xp = namespace(self.losses)
        if len(self.losses) == 1:
            return self.losses[0], xp.zeros_like(self.losses[0])
        share = (self.weights / self.weights.sum())[:, None, None]
        freedom = xp.maximum(xp.count_nonzero(self.weights) - 1, 1).astype(self.losses.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = xp.sum(share * self.losses, axis=0)
            unit = xp.maximum(xp.abs(mean), xp.finfo(mean.dtype).tiny)  # squares may underflow
            deviations = (self.losses - mean[None]) / unit[None]
            return mean, unit * xp.sqrt(xp.sum(share * deviations**2, axis=0) / freedom)


Score = Callable[[Sequence[Penalty], np.ndarray], Scores]


class Scorer(Protocol):
    gave_up: bool  # from then on, it fits nothing

    def score(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> Scores:
        """Of each penalty at each size, in the order given."""

    def fold_models(self, penalty: Penalty, size: int) -> list[LinearModel]:
        """For a pair that has been scored, unless it was traced."""


class Screened(NamedTuple):
    scores: np.ndarray  # to report
    ranked: np.ndarray  # to compare
    failed: np.ndarray


def screened(scores: np.ndarray, status: np.ndarray) -> Screened:
    """`status` has a leading axis with an entry for each fit behind a score."""
    xp = namespace(scores)
    broken = xp.any(status >= int(Status.NON_FINITE), axis=0) | xp.isnan(scores)
    failed = broken | xp.any(status == int(Status.MAX_ITER), axis=0)
    scores = xp.where(broken, xp.inf, scores)
    # Unfinished fits are compared only if there are no others.
    others = xp.any(~failed & (scores < xp.inf))
    return Screened(scores, xp.where(failed & others, xp.inf, scores), failed)


def first_within(ranked: np.ndarray, keys: np.ndarray, margins: np.ndarray, floor: float) -> int:
    """The position of the smallest key that scores within the best one's margin, or the floor."""
    xp = namespace(ranked)
    best = xp.argmin(ranked)
    rounding = float(xp.finfo(ranked.dtype).eps) ** 0.75 * xp.abs(ranked[best])
    limit = xp.maximum(ranked[best] + rounding + margins[best], floor)
    return xp.argmin(xp.where(ranked <= limit, keys.astype(ranked.dtype), xp.inf))


def noise_floor(y: EitherArray, weights: EitherArray) -> float:
    """The mean squared loss below which an exact fit differs from another only by rounding."""
    info = np.finfo(y.dtype)
    floor = (32 * float(info.eps)) ** 2 * (y**2 @ weights).sum() / weights.sum() + float(info.tiny)
    return cast(float, floor)


def require_a_score(scores: np.ndarray, status: np.ndarray) -> None:
    if np.isfinite(scores).any():
        return
    if status.max(initial=0) >= int(Status.NON_FINITE):
        raise ValueError(
            "no size could be fitted: the objective or gradient is not finite; set a ridge, "
            "such as ridge=1, or choose another loss"
        )
    raise ValueError(
        "no size has a finite score: each leaves no row to spare, or its held-out loss overflows; "
        "include smaller sizes"
    )
