"""Checking what only some losses take: grades, survival times, offsets and bounds."""

from typing import Any

import numpy as np

from jaxl0._checks import inputs

_TIED = 2.0**-26


def checked_survival(time: Any, event: Any, strata: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Times, events as 0 and 1, and strata as numbers."""
    m = len(weights)
    time, event = inputs.as_vector("time", time, m), inputs.as_vector("event", event, m)
    if not inputs.has_tracer(event):
        inputs.require(
            "event", event, (event == 0) | (event == 1), "it is 1 for an event, and 0 if censored"
        )
        if not inputs.has_tracer(weights) and not np.any(event * weights):
            raise ValueError("event is 0 in every row that counts; a Cox model needs an event")
    if strata is None:
        strata = np.zeros(m, int)
    elif not inputs.has_tracer(strata):
        strata = inputs.label_numbers("strata", strata, m)
    return time if inputs.has_tracer(time) else time.astype(float), event, strata


def _tied(time: Any, entry: Any) -> tuple[Any, Any]:
    """Times and entries that differ only by rounding become equal, as 0.1 + 0.2 and 0.3 do.

    The tolerance is R's, relative to the median distance from the first time.
    """
    xp = (entry if inputs.has_tracer(entry) else time).__array_namespace__()
    both = xp.asarray(time) if entry is None else xp.concatenate([time, entry])
    ordered = xp.sort(both)
    rounding = _TIED * xp.median(time - time.min()) + 4 * xp.finfo(both.dtype).eps * abs(ordered)
    runs = xp.cumsum(xp.diff(ordered, prepend=ordered[:1]) > rounding)
    both = ordered[xp.searchsorted(runs, runs)][xp.searchsorted(ordered, both)]
    return both[: len(time)], None if entry is None else both[len(time) :]


def shares_and_trials(counts: Any, weights: Any) -> tuple[Any, Any]:
    """From two columns, of successes and of failures. The trials multiply any weights."""
    counts = inputs.as_numbers("y", counts) * 1.0
    if not inputs.has_tracer(counts):
        counts = np.asarray(counts)
        are_counts = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
        remedy = (
            "two columns for the binomial loss are counts of successes and of failures, and two "
            "targets need shared_support=False"
        )
        inputs.require("y", counts, are_counts, remedy)
    trials = counts.sum(axis=1)
    shares = counts[:, 0] / (trials + (trials == 0))
    return shares, trials * inputs.row_weights(weights, len(trials))


def checked_times(time: Any, entry: Any) -> tuple[Any, Any]:
    """Tied within rounding."""
    if entry is not None:
        entry = inputs.as_vector("entry", entry, len(time)) * 1.0
    if inputs.has_tracer(time, entry):
        return _tied(time * 1.0, entry)
    time, entry = _tied(
        np.asarray(time, float), None if entry is None else np.asarray(entry, float)
    )
    if entry is not None:
        remedy = "a row is at risk on (entry, time], so its entry must come before its time"
        inputs.require("entry", entry, entry < time, remedy)
    return time, entry


def checked_grades(grades: Any, weights: Any) -> tuple[Any, int, Any]:
    """Each row's grade, the number of grades, and whether traced ones are sound."""
    grades = inputs.as_numbers("grades", grades)
    sound: Any = True
    if inputs.has_tracer(grades) or grades.shape[1:] > (1,):
        indicators = inputs.as_indicators(grades)
        count = indicators.shape[1]
        grades = inputs.as_vector("grades", indicators.argmax(axis=1), len(weights))
        sound = inputs.is_indicator(indicators).all()
    else:
        grades = inputs.as_vector("grades", grades, len(weights))
        numbered = (grades >= 0) & (grades == np.floor(grades)) & (grades < grades.size)
        inputs.require("grades", grades, numbered, "number the grades 0, 1, 2, ... in their order")
        count = int(grades.max()) + 1
    grades = grades.astype(np.int32)

    if inputs.has_tracer(grades, weights):
        xp = (grades if inputs.has_tracer(grades) else weights).__array_namespace__()
        return (
            grades,
            count,
            sound & (count > 1) & (xp.bincount(grades, weights, length=count) > 0).all(),
        )
    totals = np.bincount(grades, weights, count)
    if np.count_nonzero(totals) < 2:
        raise ValueError("grades holds a single grade; ordinal needs two or more")
    if not totals.all():
        raise ValueError(
            f"no row of positive weight has the grade {totals.argmin()}; number the grades that "
            "occur 0, 1, 2, ..., as np.unique(return_inverse=True) does"
        )
    return grades, count, sound


def checked_offset(offset: Any, shape: tuple[int, ...], classes: bool) -> Any:
    """Shaped (m, outputs). Outputs may share one column, but it would cancel among classes."""
    m, outputs = shape
    if not inputs.has_tracer(offset) and np.ndim(offset) == 0:
        offset = np.full(shape, offset)
    offset = inputs.as_outputs("offset", offset, m, many=outputs > 1)
    if offset.shape[1] not in (outputs, outputs if classes else 1):
        raise ValueError(f"offset must have a column for each of {outputs} outputs or classes")
    return offset.__array_namespace__().broadcast_to(offset, (m, outputs))


def checked_bounds(bounds: Any, n: int) -> tuple[Any, Any]:
    """Two vectors of length n. None is no bound."""
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper); got {bounds!r}")
    sides = []
    for name, side, sign in zip(("lower", "upper"), bounds, (-1, 1), strict=True):
        side = inputs.as_numbers("bounds", sign * np.inf if side is None else side)
        if side.shape not in ((), (n,)):
            raise ValueError(
                f"the {name} bounds must be one number or {n}, not of shape {side.shape}"
            )
        if not inputs.has_tracer(side):
            side = np.asarray(side, float)
            inputs.require(
                f"bounds: {name}",
                side,
                sign * side >= 0,
                "zero must lie within the bounds, as a feature left out has it",
            )
        sides.append(side.__array_namespace__().broadcast_to(side, (n,)))
    return sides[0], sides[1]
