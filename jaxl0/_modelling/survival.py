"""What follows from a fitted Cox model: its baseline hazard, and how well it ranks."""

from typing import Any

import numpy as np

_CHUNK = 1024


class Curves(np.ndarray):
    """Survival or hazard, with a column for each of the times `x`. It is a step function too."""

    x: np.ndarray | None
    initial: float  # the value before them all

    @staticmethod
    def of(values: np.ndarray, times: np.ndarray, initial: float) -> "Curves":
        curves = values.view(Curves)
        curves.initial = initial
        curves.x = times
        return curves

    def __array_finalize__(self, source: Any) -> None:
        self.x = None  # a view may have dropped or reordered the times

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        whole_rows = self.ndim == 2 and isinstance(index, int | np.integer | slice)
        return Curves.of(part, self.x, self.initial) if whole_rows and self.x is not None else part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __call__(self, times: Any) -> np.ndarray:
        """The value at the last of `x` that is not later."""
        if self.x is None:
            raise TypeError("only whole rows of the predicted functions can be called")
        order = np.argsort(self.x)
        values = np.insert(np.asarray(self)[..., order], 0, self.initial, axis=-1)
        return values[..., np.searchsorted(self.x[order], times, "right")]


def cumulative_hazard(
    z: np.ndarray, y: np.ndarray, entry: np.ndarray, weights: np.ndarray, efron: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The event times of one stratum, and the cumulative hazard at each for a predictor of zero."""
    time, event = y.T
    times, group = np.unique(time, return_inverse=True)
    risks, died = weights * np.exp(z), (event * weights > 0)
    at_risk = _covering(risks, np.searchsorted(times, entry, "right"), group + 1, times.size)
    own = np.sort(group[died])
    tied, tied_weight, tied_risk = (
        np.bincount(group[died], values, times.size)
        for values in (None, weights[died], risks[died])
    )
    removed = efron * (np.arange(own.size) - np.searchsorted(own, own)) / tied[own]
    steps = tied_weight[own] / tied[own] / (at_risk[own] - removed * tied_risk[own])
    return times[tied > 0], np.cumsum(np.bincount(own, steps, times.size))[tied > 0]


def _covering(values: np.ndarray, start: np.ndarray, end: np.ndarray, count: int) -> np.ndarray:
    """For each position, the sum of the values whose range holds it. No terms cancel, since each
    range is cut into aligned blocks of 1, 2, 4, ... positions."""
    sums = np.zeros(count)
    for level in range(count.bit_length()):
        odd_start = (start < end) & (start % 2 == 1)
        odd_end = (start < end) & (end % 2 == 1)
        blocks = np.bincount(start, values * odd_start, count + 1)
        blocks += np.bincount(end - odd_end, values * odd_end, count + 1)
        sums += blocks[np.arange(count) >> level]
        start = (start + 1) // 2
        end = end // 2
    return sums


def concordance(
    z: np.ndarray, time: np.ndarray, event: np.ndarray, strata: Any = None, entry: Any = None
) -> float:
    """Harrell's index: of the pairs in which one row fails while the other is at risk, the share in
    which it has the higher risk. Equal risks count half. It is NaN if there is no such pair."""
    parts = [slice(None)] if strata is None else [strata == label for label in np.unique(strata)]
    counts = np.zeros(2)
    for rows in parts:
        counts += _pairs(z[rows], time[rows], event[rows] > 0)
        if entry is not None:
            counts -= _pairs_before_entry(z[rows], time[rows], event[rows] > 0, entry[rows])
    agreeing, pairs = counts
    return float(agreeing / pairs) if pairs else np.nan


def _pairs_before_entry(
    z: np.ndarray, time: np.ndarray, event: np.ndarray, entry: np.ndarray
) -> np.ndarray:
    """The events' pairs with copies of all the rows, censored at their entries."""
    failed = (z[event], time[event], event[event])
    waiting = (z, entry, np.zeros_like(event))
    together = map(np.append, failed, waiting)
    return np.subtract(_pairs(*together), _pairs(*failed))


def _pairs(z: np.ndarray, time: np.ndarray, event: np.ndarray) -> tuple[float, float]:
    # From the last to leave to the first. A row censored at an event's time outlived it.
    order = np.lexsort((event, -time))
    z, keys, event = (
        z[order],
        2 * np.unique(-time, return_inverse=True)[1][order] + event[order],
        event[order],
    )
    outlived, risks = np.searchsorted(keys, keys[event]), z[event]
    agreeing, earlier = 0.0, np.zeros(0)
    for start in range(0, z.size + 1, _CHUNK):
        here, chunk = (outlived >= start) & (outlived < start + _CHUNK), z[start : start + _CHUNK]
        own = risks[here]
        agreeing += sum(np.searchsorted(earlier, own, side).sum() for side in ("left", "right")) / 2  # type: ignore[call-overload]
        counted = start + np.arange(chunk.size) < outlived[here, None]
        agreeing += np.sum(counted * (1 + np.sign(own[:, None] - chunk))) / 2
        earlier = np.sort(np.concatenate([earlier, chunk]), kind="stable")
    return agreeing, float(outlived.sum())
