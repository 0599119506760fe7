"""The report of `jaxl0 fit` as text. The same dict is what --json prints."""

from typing import Any

import numpy as np

from jaxl0._kinds import KINDS
from jaxl0._modelling.summary import as_table

_MOST_RIVALS = 8


def as_text(report: dict[str, Any]) -> str:
    scores = [
        f"{part:<5}  " + "  ".join(f"{name} {value:.6g}" for name, value in report[part].items())
        for part in ("train", "test")
        if report[part]
    ]
    return "\n".join(
        [
            _subject(report),
            _choice(report),
            _verdict(report),
            "",
            *_terms(report),
            "",
            *scores,
            *_subsets(report),
        ]
    )


def _subject(report: dict[str, Any]) -> str:
    subject = ", ".join(np.atleast_1d(report["target"] or "the label"))
    if len(report["classes"] or ()) == 2:
        subject += " ({1} against {0})".format(*report["classes"])
    roles = "".join(
        f", {role} {report[role]}"
        for role in ("event", "strata", "offset", "exposure", "weights")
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
    if report["gap"] is None:
        return "not proved to be the best subset of its size"
    return f"not proved to be the best subset of its size; the gap is {100 * report['gap']:.2g}%"


def _subsets(report: dict[str, Any]) -> list[str]:
    if len(report["subsets"]) < 2:
        return []
    lines = ["", f"  {'size':>4}  {'objective':>12}  proved  features"]
    for row in report["subsets"]:
        first, names = row["rank"] == 1, ", ".join(row["features"]) or "(none)"
        mark = "*" if first and row["size"] == report["s"] else " "
        size, proved = (row["size"], "yes" if row["optimal"] else "no") if first else ("", "")
        lines.append(f"{mark} {size:>4}  {row['objective']:>12.6g}  {proved:<6}  {names}")
    return lines


def _terms(report: dict[str, Any]) -> list[str]:
    rows = [{"term": feature["name"], **feature} for feature in report["features"]]
    if not KINDS[report["loss"]].survives:
        blank = dict.fromkeys(rows[0] if rows else ["term"])
        rows.append(blank | {"term": "(intercept)", "coefficient": report["intercept"]})
    outputs = (
        report["classes"] or report["target"] if isinstance(report["intercept"], list) else None
    )
    lines = as_table([{k: v for k, v in row.items() if k != "name"} for row in rows], outputs)
    chosen = {feature["name"] for feature in report["features"]}
    rivals = [
        f"{name} {share:.2f}"
        for name, share in report.get("stability", {}).items()
        if name not in chosen
    ]
    lines += ["", f"often chosen instead: {', '.join(rivals[:_MOST_RIVALS])}"] * bool(rivals)
    return [f"  {line}".rstrip() for line in lines]
