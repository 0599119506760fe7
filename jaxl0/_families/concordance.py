"""How well risk scores rank survival times."""

from typing import NamedTuple

import numpy as np

_CHUNK = 1024
_ROUNDING = 1e-12


class _Rows(NamedTuple):
    z: np.ndarray
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray


def concordance(
    z: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    strata: np.ndarray | None = None,
    entry: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> float:
    """Harrell's index: of the pairs in which one row fails while the other is at risk, the share in
    which it has the higher risk. Equal risks count half, and a pair counts for the product of its
    weights. It is NaN if there is no such pair."""
    parts = [slice(None)] if strata is None else [strata == label for label in np.unique(strata)]
    weights = np.ones(z.size) if weights is None else weights
    counts, scale = np.zeros(2), 0.0
    for part in parts:
        rows = _Rows(z[part], time[part], event[part] > 0, weights[part])
        counts += (pairs := _pairs(rows))
        scale += pairs[1]
        if entry is not None:
            counts -= _pairs_before_entry(rows, entry[part])
    agreeing, total = counts
    return float(agreeing / total) if total > _ROUNDING * scale else np.nan


def _pairs_before_entry(rows: _Rows, entry: np.ndarray) -> np.ndarray:
    """The events' pairs with copies of all the rows, censored at their entries."""
    failed = _Rows._make(each[rows.event] for each in rows)
    waiting = rows._replace(time=entry, event=np.zeros_like(rows.event))
    return np.subtract(_pairs(_Rows._make(map(np.append, failed, waiting))), _pairs(failed))


def _pairs(rows: _Rows) -> tuple[float, float]:
    """The weight of those that agree, and of all."""
    # From the last to leave to the first. A row censored at an event's time outlived it.
    order = np.lexsort((rows.event, -rows.time))
    z, time, event, weights = (each[order] for each in rows)
    keys = 2 * np.unique(-time, return_inverse=True)[1] + event
    outlived = np.searchsorted(keys, keys[event])
    agreeing, earlier = 0.0, np.zeros(0, int)  # the rows before the chunk, by risk
    for start in range(0, z.size + 1, _CHUNK):
        chunk = np.arange(start, min(start + _CHUNK, z.size))
        here = (outlived >= start) & (outlived < start + _CHUNK)
        own = z[event][here]
        sums, ranked = np.append(0, np.cumsum(weights[earlier])), z[earlier]
        lower = sums[ranked.searchsorted(own, "left")] + sums[ranked.searchsorted(own, "right")]
        counted = chunk < outlived[here, None]
        lower += (counted * (1 + np.sign(own[:, None] - z[chunk]))) @ weights[chunk]
        agreeing += weights[event][here] @ lower / 2
        earlier = np.append(earlier, chunk)
        earlier = earlier[np.argsort(z[earlier], kind="stable")]
    return agreeing, float(weights[event] @ np.append(0, np.cumsum(weights))[outlived])
