"""Deciding a table's terms. Each decision gets a note."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._files.numbers import is_missing
from jaxl0._tables.applying import filled
from jaxl0._tables.cells import Cells
from jaxl0._tables.inference import feature_kind, is_identifier
from jaxl0._tables.terms import (
    BOOLEAN,
    CATEGORY,
    DATE,
    DURATION,
    MISSING_LEVEL,
    NUMBER,
    WORDS,
    Term,
)

_DENSE_DUMMIES = 2**24
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key|row(names?)?|no|nr)\.?|#|id[\W_].*|Unnamed: \d+)"
    r"|.*[a-z](Id|ID)"
)

Block = np.ndarray | tuple[np.ndarray, int]  # a column's values; or each row's dummy, and how many


class _Learnt(NamedTuple):
    terms: list[Term]
    block: Block


def learn(
    cells: Cells,
    names: Sequence[str],
    if_missing: str | None,
    categorical: Collection[str] = (),
    numeric: Collection[str] = (),
    weights: np.ndarray | None = None,
) -> tuple[Any, list[Term]]:
    """X and its terms. A gap is filled, unless `if_missing` gives a remedy to refuse it with."""
    weights = np.ones(cells.table.rows.size) if weights is None else weights
    declared = dict.fromkeys(numeric, NUMBER) | dict.fromkeys(categorical, CATEGORY)
    terms = []
    blocks = []
    for name in names:
        try:
            kind = declared.get(name) or feature_kind(cells, name)
            if kind in (WORDS, CATEGORY):
                found = _learn_levels(cells, name, kind, if_missing, weights)
            else:
                found = _learn_values(cells, name, kind, if_missing, weights, name in numeric)
        except ValueError as error:
            if cells.dropping(name) in str(error):
                raise
            raise ValueError(f"{error}; or {cells.dropping(name)}") from None
        if found:
            terms += found.terms
            blocks.append(found.block)
    if not blocks:
        raise ValueError(f"{cells.table.source} has no column left to choose from")
    return _assembled(blocks, cells.table.rows.size, len(terms)), terms


def _learn_values(
    cells: Cells, name: str, kind: str, if_missing: str | None, weights: np.ndarray, declared: bool
) -> _Learnt | None:
    term = Term(name, kind=kind)
    if kind == NUMBER:
        values = cells.numbers(name, f"correct it, or {cells.declaring(name)}")
        term = term._replace(decimal=cells.mark(name), symbol=cells.symbol(name) or None)
    elif kind == DATE:
        values, order = cells.days(name)
        term = term._replace(date=order, zoned=cells.has_zone(name))
    else:
        values = cells.times(name, kind)
    gaps = np.isnan(values)
    if gaps.any() and if_missing:
        cells.refuse_gaps(name, if_missing)
    if gaps.all():
        remark = f"is left out, since all its {gaps.size} cells are missing"
        cells.note(name, remark, "are left out, since all their cells are missing")
        cells.left_out[name] = "every cell is missing"
        return None
    if kind == NUMBER and not declared and _is_numbered_id(cells, name, values):
        return None
    _note_reading(cells, term, int(np.sum(~gaps)))
    term = term._replace(fill=float(np.average(values[~gaps], weights=weights[~gaps])))
    return _Learnt([term], filled(cells, term, values))


def _is_numbered_id(cells: Cells, name: str, values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    rows = values.size
    if rows <= 4 or np.any(values != np.round(values)):
        return False
    named = bool(_ID_NAME.fullmatch(name))
    suspect = named or np.ptp(values) == rows - 1 or name.lower().endswith("id")
    if not suspect or np.unique(values).size < rows:
        return False
    if named:
        remark = f"is left out as an ID, with a different whole number in each of {rows} rows"
        if cells.on_command_line:
            remark += f"; pass --numeric {name!r} to use it"
        cells.note(name, remark, "are left out as IDs")
        cells.left_out[name] = "taken for an ID"
    else:
        cells.note(name, f"could be an ID; if it is one, {cells.dropping(name)}", "could be IDs")
    return named


def _note_reading(cells: Cells, term: Term, count: int) -> None:
    if term.kind == DATE:
        what = f"dates, read as days since 1970 in the order {term.date}"
    elif term.kind == DURATION:
        what = "durations, read as days, with 1:30 as an hour and a half"
    elif term.kind != NUMBER:
        what = "times of day, read as hours since midnight"
    elif term.symbol == "%":
        what = "numbers with %, read as fractions"
    elif term.symbol:
        what = f"numbers with {term.symbol}, read without it"
    else:
        return
    cells.note(term.column, f"has {count} {what}", f"have {what}")


def _learn_levels(
    cells: Cells, name: str, kind: str, if_missing: str | None, weights: np.ndarray
) -> _Learnt | None:
    levels, codes = cells.words(name)
    counts = np.bincount(codes)
    absent = [not level or (kind == WORDS and is_missing(level)) for level in levels]
    words = [level for level, lacking in zip(levels, absent, strict=True) if not lacking]
    if kind == WORDS:
        rows = codes.size - int(counts[absent].sum())
        if is_identifier(len(words), rows):
            cells.note(
                name,
                f"is left out as an ID or free text, with {len(words)} different texts in {rows} "
                f"rows; {cells.declaring(name)} to use it",
                "are left out as IDs or free text",
            )
            cells.left_out[name] = "taken for an ID or free text"
            return None
        check_words(cells, name, words)
    if if_missing:
        cells.refuse_gaps(name, if_missing, declared=kind == CATEGORY)
    for j in np.flatnonzero(absent):
        what = f"of {levels[j]!r}" if levels[j] else "empty"
        remark = f"has {counts[j]} cells {what}, kept as the level {levels[j] or MISSING_LEVEL!r}"
        cells.note(name, remark, "have missing cells, kept as a level of their own")
    marks = [word for word in words if is_missing(word)]
    if marks and cells.on_command_line:
        remark = f"has the level {marks[0]!r}; if that means missing, add --na {marks[0]}"
        cells.note(name, remark, f"have a level that may mean missing; if so, add --na {marks[0]}")

    is_boolean = {word.casefold() for word in words} <= {"true", "false"}
    levels = [level or MISSING_LEVEL for level in levels]
    shares = np.bincount(codes, weights) / weights.sum()
    kind, labels = BOOLEAN if is_boolean else CATEGORY, cells.labels_by_code(name) or None
    terms = [
        Term(name, level, levels, float(share), kind=kind, codes=labels)
        for level, share in zip(levels, shares, strict=True)
    ]
    # A dummy for every level, so that no baseline is imposed; of two, either says it all.
    skipped = int(len(levels) == 2)
    return _Learnt(terms[skipped:], (codes - skipped, len(levels) - skipped))


def check_words(cells: Cells, name: str, words: list[str]) -> None:
    if words and all(word.lstrip("-+")[:1].isdigit() or word[1:].isdigit() for word in words):
        remark = f"is read as {len(words)} categories, though {words[0]!r} holds a number"
        cells.note(name, remark, "hold numbers, but are read as categories")
    if len({word.casefold() for word in words}) < len(words):
        first = {cell.casefold(): cell for cell in reversed(cells.texts(name))}
        remedy = f"correct it, or {cells.declaring(name)} to take each spelling as a category"
        cells.refuse(
            name,
            lambda cell: not is_missing(cell) and first[cell.casefold()] != cell,
            f"is spelt in another case further up; {remedy}",
        )
    spellings: dict[str, str] = {}
    for word in words:
        other = spellings.setdefault(unicodedata.normalize("NFKC", word).rstrip("."), word)
        if other != word:
            cells.note(name, f"keeps {other!r} and {word!r} apart; if they are one, spell it alike")
            break


def _assembled(blocks: list[Block], rows: int, width: int) -> Any:
    """Many dummies stay sparse."""
    if rows * sum(block[1] for block in blocks if isinstance(block, tuple)) > _DENSE_DUMMIES:
        import scipy.sparse  # slow to import, and seldom needed

        def sparse(block: Block) -> Any:
            if not isinstance(block, tuple):
                return scipy.sparse.csc_array(block[:, None])
            used = np.flatnonzero(block[0] >= 0)
            return scipy.sparse.csc_array(
                (np.ones(used.size), (used, block[0][used])), (rows, block[1])
            )

        return scipy.sparse.hstack(list(map(sparse, blocks)), "csc")
    X, start = np.empty((rows, width), order="F"), 0
    while blocks:  # emptied as it goes, so that the columns are not held twice
        block = blocks.pop(0)
        part = (
            block[0][:, None] == np.arange(block[1]) if isinstance(block, tuple) else block[:, None]
        )
        X[:, start : start + part.shape[1]] = part
        start += part.shape[1]
    return X
