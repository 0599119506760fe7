"""Deciding a table's terms, and computing them again for other rows. Each decision gets a note."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxl0._files.numbers import is_missing
from jaxl0._tables.cells import Cells
from jaxl0._tables.terms import MISSING_LEVEL, Term

_DENSE_DUMMIES = 2**24
_FEW_LEVELS = 10
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key|row(names?)?|no|nr)\.?|#|id[\W_].*|Unnamed: \d+)"
    r"|.*[a-z](Id|ID)"
)
_NUMBER_LIKE = re.compile(r"\(?[-+]?[<>=']*\s*-?\d[\d\s.,:/T-]*\)?")

Block = np.ndarray | tuple[np.ndarray, int]  # a column's values; or each row's dummy, and how many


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
    terms, blocks = [], []
    for name in names:
        kind = (
            "category"
            if name in categorical
            else "number"
            if name in numeric
            else _kind(cells, name)
        )
        learner = _learn_levels if kind in ("words", "category") else _learn_numbers
        if found := learner(cells, name, kind, if_missing, name in numeric, weights):
            terms += found[0]
            blocks.append(found[1])
    if not blocks:
        raise ValueError(f"{cells.table.source} has no column left to choose from")
    return _assembled(blocks, cells.table.rows.size, len(terms)), terms


def _kind(cells: Cells, name: str) -> str:
    kind = cells.kind(name)
    if kind == "number" and not cells.is_wholly_numeric(name):
        levels, codes = cells.words(name)
        strays = [level for level in levels if not (is_missing(level) or re.search(r"\d", level))]
        if strays and len(levels) <= min(_FEW_LEVELS, codes.size / 5):
            cells.note(
                name,
                f"is read as {len(levels)} categories, since it holds {strays[0]!r} among numbers",
            )
            return "category"
    if kind == "date" and cells.table.delimiter and (levels := cells.words(name)[0]):
        in_words = 2 * sum(bool(re.search("[A-Za-z]{3}", level)) for level in levels) > len(levels)
        return (
            "words" if in_words and not _is_identifier(len(levels), cells.table.rows.size) else kind
        )
    return kind


def _is_identifier(distinct: int, rows: int) -> bool:
    return distinct > max(rows / 2, _FEW_LEVELS) or distinct == rows > 4


def _learn_numbers(
    cells: Cells, name: str, kind: str, if_missing: str | None, declared: bool, weights: Any
) -> tuple[list[Term], Block] | None:
    values, order = cells.days(name) if kind == "date" else (None, None)
    if values is None:
        values = cells.numbers(name, f"correct it, or {cells.declaring(name)}")
    gaps, rows = np.isnan(values), values.size
    if gaps.any() and if_missing:
        cells.refuse_gaps(name, if_missing)
    if gaps.all():
        cells.note(name, f"is left out, since all its {rows} cells are missing")
        return None
    if kind == "number" and not declared and rows > 4 and np.all(values == np.round(values)):
        named = bool(_ID_NAME.fullmatch(name))
        if (named or np.ptp(values) == rows - 1 or name.lower().endswith("id")) and np.unique(
            values
        ).size == rows:
            use = f"; pass --numeric {name!r} to use it" * cells.on_command_line
            if named:
                cells.note(
                    name,
                    f"is left out as an ID, with a different whole number in each of {rows} "
                    f"rows{use}",
                )
                return None
            cells.note(name, f"could be an ID; if it is one, {cells.dropping(name)}")
    if order:
        cells.note(
            name, f"has {rows - gaps.sum()} dates, read as days since 1970 in the order {order}"
        )
    elif symbol := cells.symbol(name):
        how = "as fractions" if symbol == "%" else "without it"
        cells.note(name, f"has {rows - gaps.sum()} numbers with {symbol}, read {how}")
    term = Term(name, fill=float(np.average(values[~gaps], weights=weights[~gaps])), date=order)
    return [term], _filled(cells, term, values)


def _filled(cells: Cells, term: Term, values: np.ndarray) -> np.ndarray:
    if not (gaps := np.isnan(values)).any():
        return values
    cells.note(
        term.column, f"has {gaps.sum()} missing, filled with the training mean, {term.fill:.6g}"
    )
    return np.where(gaps, term.fill or 0.0, values)


def _learn_levels(
    cells: Cells, name: str, kind: str, if_missing: str | None, declared: bool, weights: Any
) -> tuple[list[Term], Block] | None:
    levels, codes = cells.words(name)
    counts = np.bincount(codes)
    if kind == "words":
        absent = [is_missing(level) for level in levels]
        distinct, rows = len(levels) - sum(absent), codes.size - int(counts[absent].sum())
        if _is_identifier(distinct, rows):
            cells.note(
                name,
                f"is left out as an ID or free text, with {distinct} different texts in {rows} "
                f"rows; {cells.declaring(name)} to use it",
            )
            return None
        check_words(cells, name, [level for level in levels if not is_missing(level)])
    if if_missing:
        cells.refuse_gaps(name, if_missing, declared=kind == "category")
    for level, count in zip(levels, counts, strict=True):
        if not level or (kind == "words" and is_missing(level)):
            cells.note(
                name,
                f"has {count} cells {f'of {level!r}' if level else 'empty'}, kept as the level "
                f"{level or MISSING_LEVEL!r}",
            )
    # A dummy for every level, so that no baseline is imposed; of two, either says it all.
    levels, skipped = [level or MISSING_LEVEL for level in levels], int(len(levels) == 2)
    terms = [
        Term(name, level, levels, float(total / weights.sum()))
        for level, total in zip(levels, np.bincount(codes, weights), strict=True)
    ]
    return terms[skipped:], (codes - skipped, len(levels) - skipped)


def check_words(cells: Cells, name: str, words: list[str]) -> None:
    remedy = f"or {cells.declaring(name)} to take each spelling as a category"
    if len(words) > _FEW_LEVELS and 2 * sum(bool(_NUMBER_LIKE.fullmatch(w)) for w in words) > len(
        words
    ):
        cells.refuse(
            name, _NUMBER_LIKE.fullmatch, f"is almost a number; make it a plain one, {remedy}"
        )
    if words and all(word.lstrip("-+")[:1].isdigit() or word[1:].isdigit() for word in words):
        cells.note(name, f"is read as {len(words)} categories, though {words[0]!r} holds a number")
    if len({word.casefold() for word in words}) < len(words):
        first = {cell.casefold(): cell for cell in reversed(cells.texts(name))}
        cause = f"is spelt in another case further up; correct it, {remedy}"
        cells.refuse(
            name, lambda cell: not is_missing(cell) and first[cell.casefold()] != cell, cause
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


def encode(cells: Cells, terms: Sequence[Term], if_missing: str | None) -> np.ndarray:
    """These terms on other rows. Those of one column stand together."""
    parts = [np.empty((cells.table.rows.size, 0))]
    for column, group in itertools.groupby(terms, lambda term: term.column):
        own, name = list(group), cells.table.name_of(column)
        remedy = if_missing if own[0].fill is not None else "fill it in, or fit the model again"
        if remedy:
            cells.refuse_gaps(name, remedy, declared=own[0].levels is not None)
        if own[0].levels is not None:
            parts.append(_dummies(cells, name, own))
        else:
            values = cells.days(name, own[0].date)[0] if own[0].date else cells.numbers(name)
            parts.append(_filled(cells, own[0], values)[:, None])
    return np.hstack(parts)


def _dummies(cells: Cells, name: str, terms: list[Term]) -> np.ndarray:
    (levels, codes), known = cells.words(name), set(terms[0].levels or ())
    levels = [level or MISSING_LEVEL for level in levels]
    table = np.array([[level == term.level for term in terms] for level in levels], float)
    if (unseen := np.array([level not in known for level in levels])).any():
        if terms[0].fill is None:  # a file from before the means were stored
            shown = ", ".join((terms[0].levels or [])[:20])
            cells.refuse(
                name,
                lambda cell: cell not in known,
                f"did not occur in training; use one of {shown}, or fit again",
            )
        table[unseen], example = [term.fill for term in terms], levels[unseen.argmax()]
        cells.note(
            name,
            f"has {unseen[codes].sum()} cells, such as {example!r}, of levels not seen in "
            "training; they get the average effect",
        )
    return table[codes]
