"""Reference levels. A fit has a dummy for every level, and a test compares each with one level."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._checks.labels import label_text, matching
from jaxl0._files.numbers import is_missing
from jaxl0._tables.terms import MISSING_LEVEL, Term


class Category(NamedTuple):
    column: str
    levels: list[str]
    positions: list[int]  # of its dummies among the terms; of two levels, only the second has one
    reference: str

    @property
    def has_every_dummy(self) -> bool:
        return len(self.positions) == len(self.levels)

    @property
    def is_reversed(self) -> bool:
        """Whether its only dummy is that of the reference."""
        return not self.has_every_dummy and self.reference == self.levels[1]


def categories_of(terms: Sequence[Term], reference: Mapping[str, Any] | None) -> list[Category]:
    """`reference` maps some of the columns to a level."""
    if reference is not None and not isinstance(reference, Mapping):
        raise TypeError(
            f"reference must map columns to levels, as {{'arm': 'placebo'}} does; got {reference!r}"
        )
    given = {str(column): level for column, level in (reference or {}).items()}
    positions: dict[str, list[int]] = {}
    for j, term in enumerate(terms):
        if term.levels:
            positions.setdefault(term.column, []).append(j)
    if strangers := sorted(given.keys() - positions.keys()):
        is_term = any(term.column == strangers[0] for term in terms)
        cause = "holds numbers; make it categorical" if is_term else "is not among the categories"
        raise ValueError(f"a reference is given for {strangers[0]!r}, which {cause}")

    categories = []
    for column, own in positions.items():
        dummies = [terms[j] for j in own]
        level = _named(dummies[0], given[column]) if column in given else _default(dummies)
        categories.append(Category(column, dummies[0].levels or [], own, level))
    return categories


def _named(term: Term, level: Any) -> str:
    levels = term.levels or []
    (found,) = matching([label_text(level)], levels)
    if found not in levels:
        shown = ", ".join(levels[:20]) + ", ..." * (len(levels) > 20)
        raise ValueError(
            f"the reference {level!r} is no level of {term.column!r}; its levels are {shown}"
        )
    return found


def _default(dummies: list[Term]) -> str:
    """Of two levels the first; of more, the commonest, which gives the narrowest intervals."""
    if len(dummies) == 1:
        return (dummies[0].levels or [])[0]
    shares = {term.level or "": term.fill or 0.0 for term in dummies}
    known = [level for level in shares if level != MISSING_LEVEL and not is_missing(level)]
    return max(known or shares, key=shares.__getitem__)


def reference_dummies(categories: Sequence[Category]) -> np.ndarray:
    """The positions of those that the tested model leaves out."""
    full = [category for category in categories if category.has_every_dummy]
    return np.array([own.positions[own.levels.index(own.reference)] for own in full], int)
