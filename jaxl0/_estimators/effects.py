"""An `Inference` as the table of a paper: a row for each number, and for each level."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxl0._estimators.summary import Summary, aligned, in_panels, shortened
from jaxl0._inference.result import Inference, explanation
from jaxl0._tables.terms import Term

_MARKDOWN_SIGNS = re.compile(r"[\\`*_~|<>\[\]&$]")
_TEXT_COLUMNS = ("term", "level")
_UNTESTED = {
    "full": [
        "An untested term is constant or collinear with others, or it has only one outcome. If the",
        "reference level has only one, no level can be compared with it, so choose another.",
    ],
    "splits": ["An untested term was passed over, or could not be tested, in half of the splits."],
}


class Effects(Summary):
    """A figure that does not apply, or could not be estimated, is None."""

    level: float
    ratio: str | None
    notes: list[str]
    subject = ""  # a caption for a file

    @staticmethod
    def of(found: Inference, terms: Sequence[Term], chosen: np.ndarray) -> "Effects":
        """`chosen` masks the terms of the fitted subset. Of splits, idle columns are not listed."""
        _require_same_terms(found, terms)

        def columns_with(mask: np.ndarray) -> set[str]:
            return {term.column for term, wanted in zip(terms, mask, strict=True) if wanted}

        chosen_columns = columns_with(chosen)
        tested = columns_with((found.p_values < 1) | np.isfinite(found.upper) & (found.upper != 0))
        listed = {term.column for term in terms} if found.how == "full" else tested | chosen_columns
        effects = Effects()
        for j, term in enumerate(terms):
            if term.column in listed:
                joint = (
                    found.p_values[j] if found.grouped[j] and term.column in tested else math.nan
                )
                about = {"chosen": term.column in chosen_columns, "model": _model(found)}
                effects += [row | about for row in _rows_of(found, j, term, joint)]
        effects.level, effects.ratio = found.level, found.ratio
        effects.notes = explanation(found)
        if any(row["coefficient"] is None for row in effects):
            effects.notes += _UNTESTED[found.how]
        if any(term.column not in listed for term in terms):
            effects.notes.append("The terms that are not listed have a p-value of 1.")
        return effects

    def __repr__(self) -> str:
        return "\n".join(self.as_lines())

    def as_lines(self) -> list[str]:
        columns = []
        for heading, cells in self._columns().items():
            align = str.ljust if heading in _TEXT_COLUMNS else str.rjust
            columns.append(aligned([heading, *(shortened(cell, 30) for cell in cells)], align))
        if any(row["level"] for row in self):  # so that each panel repeats the levels too
            columns[:2] = [list(map("  ".join, zip(*columns[:2], strict=True)))]
        return in_panels(columns) + self.notes

    def as_markdown(self) -> str:
        columns = self._columns()
        rules = ["---" if heading in _TEXT_COLUMNS else "---:" for heading in columns]
        body = [list(map(_literal, row)) for row in zip(*columns.values(), strict=True)]
        rows = [[heading.capitalize() for heading in columns], rules, *body]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join([_literal(self.subject), table, " ".join(self.notes)]).lstrip() + "\n"

    def _columns(self) -> dict[str, list[str]]:
        """For a reader. Where there is a ratio, the interval is the ratio's."""
        plain = [_shown(row, "coefficient", "") for row in self]
        ratios = [_shown(row, self.ratio, f"{self.ratio}_") for row in self] if self.ratio else []
        columns = {
            "term": [row["term"] for row in self],
            "level": [row["level"] or "" for row in self],
            "coefficient": [figure for figure, _ in plain],
            str(self.ratio).replace("_", " "): [figure for figure, _ in ratios],
            f"{100 * self.level:g}% interval": [interval for _, interval in ratios or plain],
            "p-value": [_p_value(row["p_value"]) for row in self],
            "joint p": [_p_value(row["joint_p_value"]) for row in self],
            "chosen": ["yes" * row["chosen"] for row in self],
        }
        return {key: cells for key, cells in columns.items() if any(cells) or key == "term"}


def _require_same_terms(found: Inference, terms: Sequence[Term]) -> None:
    names = [term.column for term in terms] if found.names is None else found.names
    if found.p_values.size != len(terms) or not all(
        name == term.column or name.startswith(f"{term.column}=")
        for name, term in zip(names, terms, strict=True)
    ):
        raise ValueError("the inference is of other terms; give summary the result of this infer")


def _rows_of(found: Inference, j: int, term: Term, joint_p_value: float) -> list[dict[str, Any]]:
    """One; or for the only dummy of two levels, the reference and then the other level."""
    reference = None if found.references is None else found.references[j]
    levels = [term.level]
    if reference is not None and len(term.levels or ()) == 2:
        levels = sorted(term.levels or (), key=lambda level: level != reference)
    figures = {
        "coefficient": found.estimates[j],
        "standard_error": found.standard_errors[j],
        "lower": found.lower[j],
        "upper": found.upper[j],
        "p_value": found.own_p_values[j] if np.isfinite(found.upper[j]) else math.nan,
        "unadjusted_p_value": found.unadjusted_p_values[j],
    }
    of_reference = dict.fromkeys(figures, math.nan) | {"coefficient": 0.0}
    rows = []
    for level in levels:
        own = dict(of_reference if level is not None and level == reference else figures)
        own["joint_p_value"] = joint_p_value
        if found.ratio:
            for suffix, key in (("", "coefficient"), ("_lower", "lower"), ("_upper", "upper")):
                with np.errstate(over="ignore"):
                    own[found.ratio + suffix] = (
                        np.exp(own[key]) if np.isfinite(own[key]) else np.nan
                    )
        known = {key: float(value) if np.isfinite(value) else None for key, value in own.items()}
        names = {"term": term.column, "level": level, "reference": reference}
        rows.append(names | known)
    return rows


def _model(found: Inference) -> str:
    if found.how == "splits":
        return f"subsets on half of the rows; {100 * found.level:g}% adjusted for all columns"
    return f"all columns; {100 * found.level:g}% adjusted for {found.tests} tests by Bonferroni"


def _shown(row: dict[str, Any], key: str, prefix: str) -> tuple[str, str]:
    """A figure and its interval, with decimals enough for two digits of the interval's width."""
    if row["level"] is not None and row["level"] == row["reference"]:
        return "1" if prefix else "reference", ""
    figures = [row[key], row[prefix + "lower"], row[prefix + "upper"]]
    if None in figures:
        return "" if prefix else "untested", ""
    decimals = 1 - math.floor(math.log10(max(figures[2] - figures[1], 1e-12)))
    decimals = max(decimals, 2 if figures[2] - figures[1] < 100 or prefix else 0)
    # A ratio of 0.002 must not look like zero.
    estimate, lower, upper = (
        f"{value:.2g}"
        if abs(value) >= 1e9 or (prefix and value < 10**-decimals)
        else f"{value:z,.{decimals}f}"
        for value in figures
    )
    return estimate, f"{lower} to {upper}"


def _p_value(value: float | None) -> str:
    """With more digits where two would round it to the usual 0.05 or 0.01."""
    if value is None:
        return ""
    return f"{value:.4g}" if f"{value:.2g}" in ("0.05", "0.01") else f"{value:.2g}"


def _literal(cell: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", " ".join(cell.split()))
