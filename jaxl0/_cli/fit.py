"""`jaxl0 fit`."""

import json
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxl0._checks.domains import with_parameters
from jaxl0._cli import model as model_file
from jaxl0._cli.datasets import (
    LibsvmFile,
    TableFile,
    Training,
    encoded,
    loss_and_classes,
)
from jaxl0._cli.model import Model, per_output
from jaxl0._cli.opening import layout_of, open_data
from jaxl0._cli.picture import Picture
from jaxl0._cli.report import as_text
from jaxl0._kinds import Kind
from jaxl0._modelling.fit import fit_linear_model
from jaxl0._modelling.responses import scores
from jaxl0._modelling.results import LinearModel
from jaxl0._modelling.summary import summarised
from jaxl0._modelling.task import Data, Form, Solving, Task, Tuning

_LISTED_UP_TO = 32  # features


def run(args: Namespace) -> None:
    picture = Picture(args.plot) if args.plot else None
    report = _fit(args)
    if picture:
        picture.draw_fit(report)
        picture.save()
    args.notes.show()
    report["notes"] = list(args.notes.every)
    print(json.dumps(report, indent=2) if args.json else as_text(report))


def _fit(args: Namespace) -> dict[str, Any]:
    file = open_data(args.file, args)
    data = file.training(args)
    loss, classes = loss_and_classes(data, args.loss)
    test = open_data(args.test, args) if args.test else None
    y = encoded(data.y, classes, args.file)
    args.notes.show()  # before the wait
    rows = Data(data.X, y, data.weights, data.offset, data.strata, classes)
    fitted = fit_linear_model(_task(args, file, data, loss, rows))
    for message in fitted.cautions + fitted.notes:
        warnings.warn(message, stacklevel=1)
    features = [data.feature(j) for j in fitted.support]
    coefficients = fitted.coefficients[fitted.support]
    model = Model(
        loss,
        data.targets,
        data.first_index,
        classes,
        fitted.intercept,
        features,
        coefficients,
        data.roles._replace(weights=None, strata=None),
        layout_of(file, args),
    )

    report: dict[str, Any] = {
        "loss": loss.name,
        "target": model.target,
        "classes": classes,
        "rows": data.X.shape[0],
        "candidates": data.X.shape[1],
        "s": fitted.s,
        "ridge": fitted.penalty.ridge,
        "standardize": fitted.penalty.standardize,
        "features": _terms(data, fitted),
        "intercept": per_output(model.intercept),
        "cv": fitted.validation and fitted.validation._asdict(),
        "train": scores(loss, _training_predictor(data, fitted.support, model), y, data.strata),
        "test": test and _scores(model, test, args.test),
        "selection": None,
        "optimal": fitted.optimal,
        "gap": fitted.gap if np.isfinite(fitted.gap) else None,
        "subsets": [
            {
                "size": size,
                "rank": rank,
                "objective": objective,
                "optimal": optimal,
                "features": _names(data, columns),
            }
            for size, rank, columns, objective, optimal in fitted.subsets
        ],
        "warnings": fitted.cautions + fitted.notes,
    }
    report |= {role: name for role, name in data.roles._asdict().items() if name}
    if data.groups:
        chosen = list(dict.fromkeys(feature.column for feature in features))
        report["columns"] = {"chosen": chosen, "candidates": len(set(data.groups))}
    if fitted.shares is not None:
        ranked = np.argsort(-fitted.shares, kind="stable")[: np.count_nonzero(fitted.shares)]
        report["stability"] = {data.feature(j).name: fitted.shares[j] for j in ranked}
    if fitted.curve:
        curve = {name: _plain(values) for name, values in fitted.curve._asdict().items()}
        report["selection"] = {"criterion": args.criterion, **curve}
    if args.output:
        model_file.save(model, args.output)
    return report


def _task(
    args: Namespace, file: TableFile | LibsvmFile, data: Training, loss: Kind, rows: Data
) -> Task:
    form = Form(
        with_parameters(loss, args.power, args.alpha),
        keep=_kept_features(data, file, args.keep),
        feature_groups=data.groups,
        positive=args.positive,
        bounds=_bounds(data, args.bounds),
    )
    tuning = Tuning(
        s=args.s[0] if args.s and len(args.s) == 1 else args.s,
        ridge=args.ridge,
        standardize={"auto": "auto", "yes": True, "no": False}[args.standardize],
        criterion=args.criterion,
        folds=args.folds,
        one_se=args.one_se,
        seed=args.seed,
    )
    if args.best and args.certify is False:
        raise ValueError("--best needs a proof, so it cannot go with --certify 0")
    certify = True if args.best and args.certify == "auto" else args.certify
    # The best subset of every size is listed if asked for, or if it comes almost free.
    free = loss.quadratic and data.X.shape[1] <= _LISTED_UP_TO
    solving = Solving(
        method=args.method,
        effort=args.effort,
        certify=certify,
        best=args.best or (1 if free or certify != "auto" else None),
        stability=args.stability,
        verbose=None,
    )
    return Task(rows, form, tuning, solving)


def _names(data: Training, columns: np.ndarray) -> list[str]:
    features = map(data.feature, columns)
    return list(
        dict.fromkeys(feature.column if data.groups else feature.name for feature in features)
    )


def _features_named(data: Training, name: str, option: str) -> list[int]:
    if data.features is None:
        j = int(name) - (data.first_index or 0) if name.isdecimal() else -1
        found = [j] if 0 <= j < data.X.shape[1] else []
    else:
        found = [j for j, f in enumerate(data.features) if name in (f.column, f.name)]
    if not found:
        raise ValueError(f"{option} names {name!r}, which is not among the features")
    return found


def _kept_features(data: Training, file: TableFile | LibsvmFile, given: list[str]) -> list[int]:
    keep = []
    for name in file.names(given):
        found = _features_named(data, name, "--keep")
        keep += found[1:] or found  # beside the intercept, one dummy of a full set is idle
    return keep


def _bounds(data: Training, given: list[tuple[str | None, float, float]]) -> Any:
    """A column's own bounds take the place of those for all."""
    if not given:
        return None
    lower = np.full(data.X.shape[1], -np.inf)
    upper = np.full(data.X.shape[1], np.inf)
    for name, low, high in sorted(given, key=lambda each: each[0] is not None):
        columns = slice(None) if name is None else _features_named(data, name, "--bounds")
        lower[columns] = low
        upper[columns] = high
    return lower, upper


def _scores(model: Model, file: TableFile | LibsvmFile, source: str) -> dict[str, float]:
    y = encoded(file.targets_for(model), model.classes, source)
    return scores(model.loss, file.linear_predictor(model), y)


def _training_predictor(data: Training, support: np.ndarray, model: Model) -> np.ndarray:
    z = model.linear_predictor(data.X[:, support])
    return z if data.offset is None else z + data.offset


def _terms(data: Training, fitted: LinearModel) -> list[dict[str, Any]]:
    rows = summarised(fitted, lambda j: data.feature(j).name)
    rows = [{"name": row.pop("term"), **row} for row in rows]
    if fitted.shares is None:
        return rows
    return [
        row | {"stability": fitted.shares[j]} for row, j in zip(rows, fitted.support, strict=True)
    ]


def _plain(values: np.ndarray) -> list[Any]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
