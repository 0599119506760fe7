"""Checking what only some losses take: grades, survival times, offsets and bounds."""

from typing import Any

import numpy as np

from jaxl0._checks import inputs


def checked_survival(time: Any, event: Any, strata: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Times, events as 0 and 1, and strata as numbers."""
    m = len(weights)
    time, event = inputs.as_vector("time", time, m), inputs.as_vector("event", event, m)
    if not inputs.is_traced(event):
        inputs.require(
            "event", event, (event == 0) | (event == 1), "it is 1 for an event, and 0 if censored"
        )
        if not inputs.is_traced(weights) and not np.any(event * weights):
            raise ValueError("event is 0 in every row that counts; a Cox model needs an event")
    if strata is None:
        strata = np.zeros(m, int)
    elif not inputs.is_traced(strata):
        strata = inputs.label_numbers("strata", strata, m)
    return time if inputs.is_traced(time) else time.astype(float), event, strata


def checked_entry(entry: Any, time: Any) -> Any:
    if entry is None:
        return None
    entry = inputs.as_vector("entry", entry, len(time))
    if inputs.is_traced(entry):
        return entry
    if not inputs.is_traced(time):
        remedy = "a row is at risk on (entry, time], so its entry must come before its time"
        inputs.require("entry", entry, entry < time, remedy)
    return entry.astype(float)


def checked_grades(grades: Any, weights: Any) -> tuple[Any, int, Any]:
    """Each row's grade, the number of grades, and whether traced ones are sound."""
    grades = inputs.as_numbers("grades", grades)
    sound: Any = True
    if inputs.is_traced(grades) or grades.shape[1:] > (1,):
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

    if inputs.is_traced(grades, weights):
        xp = (grades if inputs.is_traced(grades) else weights).__array_namespace__()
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
        if not inputs.is_traced(side):
            side = np.asarray(side, float)
            inputs.require(
                f"bounds: {name}",
                side,
                sign * side >= 0,
                "zero must lie within the bounds, as a feature left out has it",
            )
        sides.append(side.__array_namespace__().broadcast_to(side, (n,)))
    return sides[0], sides[1]
