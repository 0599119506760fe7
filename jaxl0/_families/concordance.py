"""How well risk scores rank survival times."""

import numpy as np

_CHUNK = 1024


def concordance(
    z: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    strata: np.ndarray | None = None,
    entry: np.ndarray | None = None,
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
