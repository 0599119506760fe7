"""`jaxl0 fit --infer`: its part of the report, and the file of `--table`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxl0._cli.report import subject_of
from jaxl0._cli.training import Training
from jaxl0._estimators.contrasts import Category, categories_of
from jaxl0._estimators.effects import Effects
from jaxl0._estimators.inferring import FittedTerms, inferred, require_testable
from jaxl0._estimators.results import Report
from jaxl0._estimators.task import Task
from jaxl0._files.writing import csv_text, write_atomically, write_csv
from jaxl0._inference.result import Inference


def is_asked_for(args: Namespace) -> bool:
    return bool(args.infer or args.infer_by or args.table or args.reference)


def categories_to_test(args: Namespace, data: Training, task: Task) -> list[Category]:
    """It raises for what cannot be tested, so call it before the fit."""
    require_testable(task.spec.loss, task.outputs, task.spec.constraint)
    columns = {term.column for term in data.features or ()}
    reference: dict[str, str] = {}
    for given in args.reference:
        # Either side may hold the sign, as the level ">=65" does.
        named = [
            column for column in columns if given.casefold().startswith(f"{column}=".casefold())
        ]
        column = max(
            named,
            key=lambda name: (len(name), given.startswith(name)),
            default=given.partition("=")[0],
        )
        if reference.setdefault(column, given[len(column) + 1 :]) != given[len(column) + 1 :]:
            raise ValueError(f"--reference gives two levels for {column!r}")
    return categories_of(data.features or (), reference)


def tested(
    args: Namespace,
    data: Training,
    task: Task,
    fitted: Report,
    categories: list[Category],
    report: dict[str, Any],
) -> tuple[Effects, dict[str, Any]]:
    """The table, and the report's fields."""
    terms = [data.feature(j) for j in range(data.X.shape[1])]
    names = np.array([term.name for term in terms], object)
    model = FittedTerms(names, fitted.model.dense(names.size)[:, 0], categories, fitted.penalty)
    found = inferred(task, model, how=args.infer_by or "auto", seed=args.seed)
    chosen = np.isin(np.arange(names.size), fitted.model.support)
    effects = Effects.of(found, terms, chosen)
    effects.subject = _subject(data, report)  # so that a table can be read without the report
    for row in effects:
        row["model"] = f"{effects.subject}; {row['model']}"

    # The levels share their joint test if they entered the model together.
    p_values = found.p_values if data.groups else found.own_p_values

    def test_of(j: int) -> dict[str, Any]:
        return {"p_value": p_values[j], **_interval(found, j, names[j])}

    others = np.flatnonzero((p_values < 1 - found.level) & ~chosen).tolist()
    return effects, {
        "features": [
            {"name": term["name"], "coefficient": term["coefficient"], **test_of(j), **term}
            for term, j in zip(report["features"], fitted.model.support, strict=True)
        ],
        "inference": {
            "level": found.level,
            "how": found.how,
            "others": [{"name": names[j], **test_of(j)} for j in others],
            "terms": list(effects),
        },
    }


def _subject(data: Training, report: dict[str, Any]) -> str:
    parts = [subject_of(report)]
    if data.roles.time:
        value = f" ({data.roles.event}={data.roles.event_value})" * bool(data.roles.event_value)
        parts.append(f"{int(data.y[:, 1].sum())} events{value}")
    if data.filled:
        parts.append(f"gaps filled with the mean in {', '.join(data.filled)}")
    return "; ".join(parts)


def _interval(found: Inference, j: int, name: str) -> dict[str, float | None]:
    """Of the dummy that the fit has, even where that is the reference's. JSON has no infinity."""
    assert found.names is not None
    ends = [found.lower[j], found.upper[j]]
    ends = ends if found.names[j] == name else [-ends[1], -ends[0]]
    return {
        key: end if np.isfinite(end) else None
        for key, end in zip(("lower", "upper"), ends, strict=True)
    }


def write_table(path: str, tables: dict[str, Effects]) -> None:
    """`tables` has one for each target. A column, or their captions, tell several apart."""
    several = len(tables) > 1
    if Path(path).suffix.lower() != ".csv":
        parts = [each.as_markdown() for each in tables.values()]
        write_atomically(path, "\n".join(parts).encode())
        return
    rows = [
        ({"target": name} if several else {}) | row for name, own in tables.items() for row in own
    ]
    header = list(rows[0]) if rows else ["term", "level"]
    write_csv(path, csv_text([header, *(list(row.values()) for row in rows)]))
