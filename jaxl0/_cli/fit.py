"""`jaxl0 fit`."""

import copy
import json
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from jaxl0._cli import inference
from jaxl0._cli import model as model_file
from jaxl0._cli.libsvm_file import LibsvmFile
from jaxl0._cli.model import SavedModel, Survival, per_output, side_by_side
from jaxl0._cli.opening import layout_of, open_data
from jaxl0._cli.picture import Picture
from jaxl0._cli.remedies import with_flags
from jaxl0._cli.report import as_text
from jaxl0._cli.table_file import TableFile
from jaxl0._cli.targets import encoded, loss_and_classes
from jaxl0._cli.training import Training
from jaxl0._estimators.effects import Effects
from jaxl0._estimators.fit import fit_task
from jaxl0._estimators.results import Report
from jaxl0._estimators.summary import summarised
from jaxl0._estimators.survival import Baseline
from jaxl0._estimators.task import Data, Scoring, Solving, Specification, Task, Tuning
from jaxl0._families import Cox, Family, Observed, Ordinal, Regression, Squared
from jaxl0._runtime.extras import require_extra

_LISTED_UP_TO = 32  # features

File = TableFile | LibsvmFile


def run(args: Namespace) -> None:
    picture = Picture(args.plot) if args.plot else None
    file = open_data(args.file, args)
    data = file.training(args)
    test = open_data(args.test, args) if args.test else None
    parts = [data] if args.shared_support else _by_target(file, data)
    # Several targets are amounts, even one that has only two values.
    loss = args.loss
    if len(parts) > 1 and not (data.roles.exposure or data.roles.trials):
        loss = loss or Squared.name
    fits = [_fit(args, file, part, loss, copy.copy(test)) for part in parts]
    reports = [fit.report for fit in fits]
    if args.output:
        models = [fit.model for fit in fits]
        model_file.save(side_by_side(models) if len(models) > 1 else models[0], args.output)
    if args.table:
        tables = {fit.report["target"]: fit.effects for fit in fits if fit.effects is not None}
        inference.write_table(args.table, tables)
    if picture:
        picture.draw_fits(reports)
        picture.save()
    args.notes.show()
    if not args.json:
        print("\n\n".join(as_text(fit.report, fit.effects) for fit in fits))
        return
    document = reports[0] if len(reports) == 1 else {"target": data.targets, "outputs": reports}
    print(json.dumps(document | {"notes": list(args.notes.every)}, indent=2))


class _Fit(NamedTuple):
    model: SavedModel
    report: dict[str, Any]
    effects: Effects | None = None


def _by_target(file: File, data: Training) -> list[Training]:
    if not isinstance(file, TableFile) or len(data.targets) < 2:
        raise ValueError("--no-shared-support is for several targets; repeat --target")
    return [file.of_one_target(data, j) for j in range(len(data.targets))]


def _fit(args: Namespace, file: File, data: Training, name: str | None, test: File | None) -> _Fit:
    loss, classes = loss_and_classes(data, name, args.grades)
    if classes and not args.shared_support:
        raise ValueError(f"several targets must be amounts; fit the {loss.name} loss to each")
    y = encoded(data.y, classes, args.file)
    args.notes.show()  # before the wait
    rows = Data(
        data.X, y, data.weights, data.offset, data.strata, classes, data.entry, data.row_groups
    )
    task = _task(args, file, data, loss, rows)
    infers = inference.is_asked_for(args)
    categories = inference.categories_to_test(args, data, task) if infers else []
    fitted = fit_task(task)
    about = "" if args.shared_support else f"{data.targets[0]}: "
    for message in fitted.cautions + fitted.notes:
        warnings.warn(about + message, stacklevel=1)
    model = SavedModel(
        loss,
        data.targets,
        data.first_index,
        classes,
        fitted.model.intercept,
        [data.feature(j) for j in fitted.model.support],
        fitted.model.coefficients,
        data.roles._replace(weights=None, strata=None, groups=None),
        layout_of(file, args),
        na=tuple(dict.fromkeys(args.na)),
    )
    z = model.linear_predictor(data.X[:, fitted.model.support], data.offset)
    if isinstance(loss, Cox):
        model = model._replace(survival=_survival(data, z[:, 0]))
    train = loss.metrics(z, Observed(y, strata=data.strata, entry=data.entry))
    report = _report(args, data, fitted, model, train, test and _scores(model, test, args.test))
    report["left_out"] = {
        "rows": [*data.rows_left_out, *(test.rows_left_out if test else ())],
        "columns": [{"name": name, "reason": why} for name, why in data.columns_left_out.items()],
    }
    if not infers:
        return _Fit(model, report)
    effects, fields = inference.tested(args, data, task, fitted, categories, report)
    return _Fit(model, report | fields, effects)


def _survival(data: Training, z: np.ndarray) -> Survival:
    baseline = Baseline.of(z, Observed(data.y, data.weights, data.strata, data.entry), efron=True)
    labels = baseline.strata_of(data.strata, z.size)
    ends = {label: float(data.y[labels == label, 0].max()) for label in baseline.hazards}
    return Survival(baseline, data.roles.strata, ends)


def _report(
    args: Namespace, data: Training, fitted: Report, model: SavedModel, train: Any, test: Any
) -> dict[str, Any]:
    report: dict[str, Any] = {
        "loss": model.loss.name,
        "target": model.target,
        "classes": model.classes,
        "rows": data.X.shape[0],
        "candidates": data.X.shape[1],
        "s": fitted.s,
        "ridge": fitted.penalty.ridge,
        "standardize": fitted.penalty.standardize,
        "features": _terms(data, fitted),
        "intercept": per_output(model.intercept),
        "cv": fitted.validation and _as_json(fitted.validation._asdict()),
        "train": train,
        "test": test,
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
        "warnings": list(map(with_flags, fitted.cautions + fitted.notes)),
    }
    report |= {role: name for role, name in data.roles._asdict().items() if name}
    if data.groups:
        chosen = list(dict.fromkeys(feature.column for feature in model.features))
        report["columns"] = {"chosen": chosen, "candidates": len(set(data.groups))}
    if fitted.shares is not None:
        ranked = np.argsort(-fitted.shares, kind="stable")[: np.count_nonzero(fitted.shares)]
        report["stability"] = {data.feature(j).name: fitted.shares[j] for j in ranked}
    if fitted.curve:
        curve = {
            name: _plain(getattr(fitted.curve, name)) for name in ("sizes", "scores", "spread")
        }
        report["selection"] = {"criterion": args.criterion, **curve}
    if fitted.scoring:
        report["selection"]["scoring"] = fitted.scoring
    return report


def _as_json(figures: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity and no NaN."""
    return {
        key: None if isinstance(value, float) and not np.isfinite(value) else value
        for key, value in figures.items()
    }


def _task(args: Namespace, file: File, data: Training, loss: Family, rows: Data) -> Task:
    spec = Specification(
        loss.with_parameters(power=args.power, alpha=args.alpha),
        keep=_kept_features(data, file, args.keep),
        feature_groups=data.groups,
        positive=args.positive,
        bounds=_bounds(data, args.bounds),
    )
    tuning = Tuning(
        s=args.s[0] if args.s and len(args.s) == 1 else args.s,
        ridge=args.ridge,
        standardize="auto" if args.standardize == "auto" else args.standardize == "yes",
        criterion=args.criterion,
        folds=args.folds,
        one_se=args.one_se,
        seed=args.seed,
        scoring=_scoring(args.scoring, spec.loss, rows) if args.scoring else None,
        candidates=args.candidates,
    )
    if args.best and args.certify is False:
        raise ValueError("--best needs a proof, so it cannot go with --certify 0")
    certify = True if args.best and args.certify == "auto" else args.certify
    # The best subset of every size is listed if asked for, or if it comes almost free.
    free = loss == Squared() and data.X.shape[1] <= _LISTED_UP_TO
    solving = Solving(
        method=args.method,
        effort=args.effort,
        certify=certify,
        best=args.best or (1 if free or certify != "auto" else None),
        stability=args.stability,
        progress=True,
    )
    return Task(rows, spec, tuning, solving)


def _scoring(name: str, loss: Family, rows: Data) -> Scoring:
    """The scorer sees the classes' numbers, so that the second is the positive one."""
    require_extra("sklearn", "sklearn", "--scoring")
    from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

    estimator: Any = BestSubsetCox()
    if isinstance(loss, Regression):
        estimator = BestSubsetRegressor(loss=loss.name)
    elif loss.classifies:
        estimator = BestSubsetClassifier(ordered=isinstance(loss, Ordinal))
    y = rows.y[:, 0] if rows.y.shape[1] == 1 else rows.y
    reading = estimator._read(rows.X, y, rows.weights, offset=rows.offset)
    return reading.scoring._replace(scorer=name)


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


def _kept_features(data: Training, file: File, given: list[str]) -> list[int]:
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


def _scores(model: SavedModel, file: File, source: str) -> dict[str, float]:
    y = encoded(file.targets_for(model), model.classes, source)
    entry = model.roles.read_entry(file.cells) if isinstance(file, TableFile) else None
    return model.loss.metrics(file.linear_predictor(model), Observed(y, entry=entry))


def _terms(data: Training, fitted: Report) -> list[dict[str, Any]]:
    rows = summarised(fitted, lambda j: data.feature(j).name)
    rows = [{"name": row.pop("term"), **row} for row in rows]
    if fitted.shares is None:
        return rows
    return [
        row | {"stability": fitted.shares[j]}
        for row, j in zip(rows, fitted.model.support, strict=True)
    ]


def _plain(values: np.ndarray) -> list[Any]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
