"""What follows from a fitted Cox model: its baseline hazard, and curves of survival."""

from typing import Any, NamedTuple

import numpy as np

from jaxl0._checks.inputs import label_texts, row_weights
from jaxl0._checks.labels import matching
from jaxl0._families import Cox, Observed


class Baseline(NamedTuple):
    """The hazard of a row whose predictor is `level`. Without strata, the only label is ""."""

    level: float
    hazards: dict[str, tuple[np.ndarray, np.ndarray]]  # event times, and the sum up to each

    @staticmethod
    def of(z: np.ndarray, rows: Observed, efron: bool) -> "Baseline":
        labels = _labels(rows.strata, z.size)
        weights = row_weights(rows.weights, z.size)
        y, _, _, entry = Cox().checked(rows._replace(weights=weights))
        entry = np.full(z.size, -np.inf) if entry is None else entry
        level = float(np.average(z, weights=weights))
        hazards = {}
        for label in np.unique(labels[weights > 0]).tolist():
            own = (labels == label) & (weights > 0)
            hazards[label] = cumulative_hazard(
                z[own] - level, y[own], entry[own], weights[own], efron
            )
        return Baseline(level, hazards)

    def strata_of(self, strata: Any, count: int) -> np.ndarray:
        """The label of each of so many rows, as `hazards` spells it."""
        given, places = np.unique(_labels(strata, count), return_inverse=True)
        labels = matching(given.tolist(), list(self.hazards))
        if strangers := [label for label in labels if label not in self.hazards]:
            if strata is None:
                raise ValueError("strata must be given, as it was to fit")
            raise ValueError(f"strata holds {strangers[0]!r}, which fit did not see")
        return np.array(labels)[places]

    def cumulative_hazards(self, z: np.ndarray, times: np.ndarray, strata: Any) -> np.ndarray:
        """With a row for each predictor, and a column for each time."""
        labels, curves = self.strata_of(strata, z.size), np.empty((z.size, times.size))
        for label in np.unique(labels).tolist():
            steps, hazards = self.hazards[label]
            baseline = np.append(0, hazards)[_passed(steps, times)]
            curves[labels == label] = np.outer(np.exp(z[labels == label] - self.level), baseline)
        return curves


def _passed(steps: np.ndarray, times: Any) -> np.ndarray:
    """How many ascending steps each time has passed. One at 0.1 + 0.2 is passed by 0.3."""
    return np.searchsorted(steps * (1 - 1e-12 * np.sign(steps)), times, "right")


def _labels(strata: Any, count: int) -> np.ndarray:
    return np.full(count, "") if strata is None else label_texts("strata", strata, count)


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
        return values[..., _passed(self.x[order], times)]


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
