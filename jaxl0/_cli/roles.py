"""Columns that are neither features nor plain targets: survival, offsets and weights."""

from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxl0._families import Binomial
from jaxl0._files.numbers import is_number
from jaxl0._tables.cells import Cells
from jaxl0._tables.inference import apparent_kind
from jaxl0._tables.terms import DURATION, NUMBER, TIME_OF_DAY

OPTIONS = ("time", "event", "offset", "exposure", "weights", "strata", "entry", "groups", "trials")


class Roles(NamedTuple):
    """Column names. A saved model holds those up to the exposure."""

    time: str | None = None
    event: str | None = None
    event_value: str | None = None
    offset: str | None = None
    exposure: str | None = None
    weights: str | None = None
    strata: str | None = None
    entry: str | None = None
    groups: str | None = None
    trials: str | None = None

    @staticmethod
    def of(args: Namespace, cells: Cells) -> "Roles":
        given = {name: value for name in OPTIONS if (value := getattr(args, name, None))}
        if ("time" in given) != ("event" in given):
            raise ValueError("--time and --event go together; give both")
        if "time" in given and (args.target or args.loss):
            raise ValueError("--time and --event fit Cox's model, so leave out --target and --loss")
        for option in ("strata", "entry"):
            if option in given and "time" not in given:
                raise ValueError(f"--{option} is for Cox's model, so give --time and --event too")
        if "trials" in given and ("time" in given or args.loss not in (None, Binomial.name)):
            raise ValueError("--trials is for the binomial loss; leave out --loss and --time")
        value = None
        if "=" in given.get("event", "") and given["event"] not in cells.table.columns:
            given["event"], value = given["event"].split("=", 1)
        names = {role: cells.table.name_of(name) for role, name in given.items()}
        return Roles(event_value=value, **names)

    @property
    def columns(self) -> set[str]:
        return {name for role in OPTIONS if (name := getattr(self, role))}

    def read_survival(self, cells: Cells) -> np.ndarray:
        time_name = cells.table.name_of(self.time or "")
        cells.refuse_gaps(time_name, "fill it in, or delete the row")
        time = amounts(cells, time_name)
        name = cells.table.name_of(self.event or "")
        words = np.char.lower(cells.texts(name).astype(str))
        cells.refuse_gaps(name, "fill it in, or delete the row")
        if self.event_value is not None:
            event = words == self.event_value.lower()
            if name in cells.table.codes:  # a label wins over a code that is spelt alike
                are_numbers = not event.any()
            else:
                are_numbers = apparent_kind(cells, name) == NUMBER
            if are_numbers and is_number(self.event_value, "."):
                event = cells.complete_numbers(name) == float(self.event_value)
        elif np.isin(words, ["true", "false"]).all():
            event = words == "true"
        else:
            remedy = f"name the value that is the event, as in --event {name}=VALUE"
            event = _require(
                cells, name, lambda x: (x == 0) | (x == 1), f"is neither 0 nor 1; {remedy}", remedy
            )
        return np.column_stack([time, event])

    def read_offset(self, cells: Cells) -> np.ndarray | None:
        parts = [cells.complete_numbers(cells.table.name_of(self.offset))] if self.offset else []
        if self.exposure:
            cause = "is no exposure, which must be above zero; delete the row"
            parts.append(np.log(_require(cells, self.exposure, lambda x: x > 0, cause)))
        return np.sum(parts, axis=0)[:, None] if parts else None

    def read_strata(self, cells: Cells) -> np.ndarray | None:
        return cells.texts(self.strata).astype(str) if self.strata else None

    def read_groups(self, cells: Cells) -> np.ndarray | None:
        return cells.texts(self.groups).astype(str) if self.groups else None

    def read_entry(self, cells: Cells) -> np.ndarray | None:
        if not self.entry:
            return None
        name = cells.table.name_of(self.entry)
        entry = amounts(cells, name)
        time = amounts(cells, cells.table.name_of(self.time or ""))
        if not (entry < time).all():
            row = int(np.argmin(entry < time))
            raise ValueError(
                f"{cells.table.place(name, row)}: {entry[row]:g} is not before the row's time, "
                f"{time[row]:g}; correct it, or delete the row"
            )
        return entry

    def read_weights(self, cells: Cells) -> np.ndarray | None:
        """Times any trials."""
        cause = "is negative, and neither a weight nor a number of trials can be"
        names = filter(None, (self.weights, self.trials))
        parts = [_require(cells, name, lambda x: x >= 0, cause) for name in names]
        return np.prod(parts, axis=0) if parts else None

    def as_shares(self, cells: Cells, targets: list[str], y: np.ndarray) -> np.ndarray:
        """Of the trials, if there are any. A row of no trials has a share of zero."""
        if not self.trials:
            return y
        trials = cells.complete_numbers(cells.table.name_of(self.trials))[:, None]
        if y.dtype == object:
            raise ValueError(f"with --trials, the target {targets[0]!r} must count successes")
        if (wrong := (y < 0) | (y > trials) | (np.abs(y - np.round(y)) > 0)).any():
            row, j = np.argwhere(wrong)[0].tolist()
            cause = f"is no count of successes in {trials[row, 0]:g} trials; correct it"
            cells.refuse_row(targets[j], row, cause)
        return y / np.where(trials > 0, trials, 1)


def amounts(cells: Cells, name: str) -> np.ndarray:
    """Numbers; or durations in days, or times of day in hours."""
    kind = NUMBER if name in cells.table.codes else apparent_kind(cells, name)
    return cells.times(name, kind) if kind in (DURATION, TIME_OF_DAY) else cells.numbers(name)


def _require(
    cells: Cells,
    name: str,
    holds: Callable[[np.ndarray], np.ndarray],
    cause: str,
    remedy: str = "correct it",
) -> np.ndarray:
    values = cells.complete_numbers(name := cells.table.name_of(name), remedy)
    if not (good := holds(values)).all():
        row = int(np.argmin(good))
        raise ValueError(f"{cells.table.place(name, row)}: {values[row]:g} {cause}")
    return values
