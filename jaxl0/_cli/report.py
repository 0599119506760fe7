"""The report of `jaxl0 fit` as text. The same dict is what --json prints."""

from typing import Any

import numpy as np

from jaxl0._cli import left_out
from jaxl0._cli.terminal import escaped, wrapped
from jaxl0._estimators.effects import Effects
from jaxl0._estimators.summary import as_percentage, as_table
from jaxl0._families import FAMILIES, Ordinal

_MOST_RIVALS = 8
_MOST_TERMS = 60
_NOT_SHOWN = ("name", "p_value", "lower", "upper")  # the tests have a table of their own


def as_text(report: dict[str, Any], effects: Effects | None) -> str:
    prose = [*_validation(report), subject_of(report), _choice(report), _verdict(report)]
    scores = [
        f"{part:<5}  " + "  ".join(f"{name} {value:.6g}" for name, value in report[part].items())
        for part in ("train", "test")
        if report[part]
    ]
    tests = [] if effects is None else ["", *(f"  {line}".rstrip() for line in effects.as_lines())]
    lines = [*prose, "", *_terms(report), *tests, "", *scores]
    lines += left_out.as_lines(report["left_out"])
    lines = [part for line in lines for part in wrapped(escaped(line))]
    return "\n".join(lines + _subsets(report))


def _validation(report: dict[str, Any]) -> list[str]:
    if not (cv := report["cv"]):
        return []
    score, baseline = (_figure(cv[key], cv["measure"]) for key in ("score", "no_features"))
    return [
        f"cross-validated {cv['measure']} {score}, against {baseline} with no features",
        "(the same folds chose the size, which flatters it a little)",
        "",
    ]


def _figure(value: float | None, measure: str) -> str:
    if value is None:
        return "none"
    if measure == "accuracy":
        return f"{value:.1%}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _has_grades(report: dict[str, Any]) -> bool:
    return isinstance(FAMILIES[report["loss"]], Ordinal)


def subject_of(report: dict[str, Any]) -> str:
    subject = ", ".join(np.atleast_1d(report["target"] or "the label"))
    if _has_grades(report):
        subject += f" ({' < '.join(map(str, report['classes']))})"
    elif len(report["classes"] or ()) == 2:
        subject += " ({1} against {0})".format(*report["classes"])
    roles = "".join(
        f", {role} {report[role]}"
        for role in (
            "event",
            "entry",
            "strata",
            "offset",
            "exposure",
            "trials",
            "weights",
            "groups",
        )
        if role in report
    )
    return f"{report['loss']} loss for {subject}, on {report['rows']} rows{roles}"


def _choice(report: dict[str, Any]) -> str:
    line = f"{len(report['features'])} of {report['candidates']} features"
    if columns := report.get("columns"):
        line = f"{len(columns['chosen'])} of {columns['candidates']} columns ({line})"
    if selection := report["selection"]:
        how = selection["criterion"].upper().replace("CV", "cross-validation")
        line += f", by {how} over sizes {min(selection['sizes'])} to {max(selection['sizes'])}"
    if report["ridge"]:
        line += f", with ridge {report['ridge']:.4g}"
        line += "" if report["standardize"] else " (unscaled)"
    return line


def _verdict(report: dict[str, Any]) -> str:
    if report["optimal"]:
        return "proved to be the best subset of its size"
    if FAMILIES[report["loss"]].couples_rows:
        return "not proved to be the best subset of its size, since this model has no proof"
    if report["gap"] is None or report["gap"] >= 1:  # such a bound says nothing
        return "not proved to be the best subset of its size"
    return (
        f"not proved to be the best subset of its size; the gap is {as_percentage(report['gap'])}"
    )


def _subsets(report: dict[str, Any]) -> list[str]:
    if len(report["subsets"]) < 2:
        return []
    lines = ["", f"  {'size':>4}  {'objective':>12}  proved  features"]
    for row in report["subsets"]:
        first, names = row["rank"] == 1, ", ".join(row["features"]) or "(none)"
        mark = "*" if first and row["size"] == report["s"] else " "
        size, proved = (row["size"], "yes" if row["optimal"] else "no") if first else ("", "")
        line = f"{mark} {size:>4}  {row['objective']:>12.6g}  {proved:<6}  {names}"
        lines += wrapped(escaped(line), indent=30)
    return lines


def _intercepts(report: dict[str, Any]) -> list[tuple[str, Any]]:
    names = FAMILIES[report["loss"]].intercept_names(report["classes"])
    values = np.atleast_1d(report["intercept"]) if _has_grades(report) else [report["intercept"]]
    return list(zip(names, values, strict=False))


def _terms(report: dict[str, Any]) -> list[str]:
    features = report["features"]
    hidden = max(len(features) - _MOST_TERMS, 0)
    if hidden:
        features = sorted(features, key=lambda feature: -feature["share"])[:_MOST_TERMS]
    rows = [{"term": feature["name"], **feature} for feature in features]
    blank = dict.fromkeys(rows[0] if rows else ["term"])
    rows += [blank | {"term": name, "coefficient": value} for name, value in _intercepts(report)]
    several = isinstance(report["intercept"], list) and not _has_grades(report)
    outputs = report["classes"] or report["target"] if several else None
    lines = as_table(
        [{k: v for k, v in row.items() if k not in _NOT_SHOWN} for row in rows], outputs
    )
    chosen = {feature["name"] for feature in report["features"]}
    rivals = [
        f"{name} {share:.2f}"
        for name, share in report.get("stability", {}).items()
        if name not in chosen
    ]
    if hidden:
        lines.append(f"and {hidden:,} terms that are worth less, which --json lists")
    if features:
        lines.append("A rise in the loss is shown as a share of what all the terms gain together.")
    if rivals:
        lines += ["", f"often chosen instead: {', '.join(rivals[:_MOST_RIVALS])}"]
    return [f"  {line}".rstrip() for line in lines]
