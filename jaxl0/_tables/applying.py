"""Computing a model's terms for other rows. A cell is read as the fit decided, in any batch."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxl0._checks.labels import matching
from jaxl0._files.table import is_text
from jaxl0._tables.cells import Cells
from jaxl0._tables.levels import as_in_training
from jaxl0._tables.terms import DURATION, MISSING_LEVEL, NUMBER, TIME_OF_DAY, Term


def encode(cells: Cells, terms: Sequence[Term], if_missing: str | None) -> np.ndarray:
    """Terms of one column stand together. `if_missing` is a remedy to refuse a gap with."""
    if not cells.table.rows.size:
        raise ValueError(f"{cells.table.source} has no rows")
    cells.expect_marks({term.column: term.decimal for term in terms if term.decimal})
    parts = [np.empty((cells.table.rows.size, 0))]
    for column, group in itertools.groupby(terms, lambda term: term.column):
        own = list(group)
        name = cells.table.name_of(column)
        remedy = if_missing if own[0].fill is not None else "fill it in, or fit the model again"
        if remedy:
            cells.refuse_gaps(name, remedy, declared=own[0].levels is not None)
        if own[0].levels is not None:
            parts.append(_dummies(cells, name, own))
        else:
            parts.append(filled(cells, own[0], _values(cells, name, own[0]))[:, None])
    return np.hstack(parts)


def _values(cells: Cells, name: str, term: Term) -> np.ndarray:
    if term.kind in (DURATION, TIME_OF_DAY):
        return cells.times(name, term.kind)
    if term.date:
        days = cells.days(name, term.date, strict=term.kind is not None)[0]
        if (
            term.zoned is not None
            and not np.isnan(days).all()
            and cells.has_zone(name) != term.zoned
        ):
            now, then = ("no", "one") if term.zoned else ("a", "none")
            remark = (
                f"has {now} time zone, though training had {then}; times without one count as UTC"
            )
            cells.note(name, f"{remark}, so give these as training had them")
        return days
    if term.kind != NUMBER:
        return cells.numbers(name)
    cells.count_booleans_as_numbers(name)
    if not is_text(cells.table.columns[name]):
        cells.require_numeric_type(name)
    values = cells.numbers(name)
    symbol = cells.symbol(name)
    if symbol and term.symbol and symbol != term.symbol:
        cells.refuse(name, lambda cell: symbol in cell, f"is not in {term.symbol}, as training was")
    if term.symbol == "%" and not symbol:
        doubtful = cells.untyped(name) & (np.abs(values) > 1)
        if doubtful.any():
            cause = "has no %, as the column had in training; add it, or write a fraction"
            cells.refuse_row(name, int(doubtful.argmax()), cause)
    return values


def filled(cells: Cells, term: Term, values: np.ndarray) -> np.ndarray:
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    cells.filled.append(term.column)
    remark = f"has {gaps.sum()} missing, filled with the training mean, {term.fill:.6g}"
    cells.note(term.column, remark, "have missing numbers, filled with the training mean")
    return np.where(gaps, term.fill or 0.0, values)


def _through_value_labels(cells: Cells, name: str, levels: list[str], term: Term) -> list[str]:
    """One file may have value labels where the other has only their codes."""
    other = {label: code for code, label in cells.labels_by_code(name).items()} | (term.codes or {})
    known = set(term.levels or ())
    meant = {
        level: other[spelling]
        for level, spelling in zip(levels, matching(levels, list(other)), strict=True)
        if level not in known and other.get(spelling) in known
    }
    if meant:
        remark = "is matched through value labels, so that {!r} is {!r}".format(*min(meant.items()))
        cells.note(name, remark, "are matched through value labels")
    return [meant.get(level, level) for level in levels]


def _dummies(cells: Cells, name: str, terms: list[Term]) -> np.ndarray:
    levels, codes = cells.words(name)
    levels = [level or MISSING_LEVEL for level in levels]
    known = set(terms[0].levels or ())
    if terms[0].kind:
        levels = as_in_training(levels, cells.table.columns[name].type, terms[0])
    levels = _through_value_labels(cells, name, levels, terms[0])
    table = np.array([[level == term.level for term in terms] for level in levels], float)
    unseen = np.array([level not in known for level in levels])
    if unseen.any():
        if terms[0].fill is None:  # a file from before the means were stored
            shown = ", ".join((terms[0].levels or [])[:20])
            cause = f"did not occur in training; use one of {shown}, or fit again"
            cells.refuse(name, lambda cell: cell not in known, cause)
        table[unseen] = [term.fill for term in terms]
        cells.note(
            name,
            f"has {unseen[codes].sum()} cells, such as {levels[unseen.argmax()]!r}, of levels not "
            "seen in training; they get the average effect",
            "have levels not seen in training, which get the average effect",
        )
    return table[codes]
