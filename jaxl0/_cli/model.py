"""A fitted model by feature names, and its file."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxl0._cli.roles import Roles
from jaxl0._estimators.survival import Baseline
from jaxl0._families import FAMILIES, Family, Ordinal, for_classes
from jaxl0._files.writing import write_atomically
from jaxl0._tables import terms
from jaxl0._tables.terms import Term

FORMAT = "jaxl0-model"
VERSION = 4


class Layout(NamedTuple):
    """How the training file was read. None leaves a setting to be detected."""

    delimiter: str | None = ","
    header_line: int | None = None  # 0 if there was none
    encoding: str | None = None
    sheet: str | None = None
    columns: int | None = None  # how many, if there was no header


class Survival(NamedTuple):
    """What a Cox model needs, beside its coefficients, to give the chance of lasting."""

    baseline: Baseline
    strata: str | None  # the column
    ends: dict[str, float]  # the last time that was observed in each stratum

    def as_json(self) -> dict[str, Any]:
        curves = {
            label: {"times": times.tolist(), "hazards": sums.tolist(), "end": self.ends[label]}
            for label, (times, sums) in self.baseline.hazards.items()
        }
        return {"strata": self.strata, "risk_score": self.baseline.level, "curves": curves}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Survival":
        """It raises unless they are sound."""
        hazards, ends = {}, {}
        for label, curve in stored["curves"].items():
            steps = np.array([curve["times"], curve["hazards"]], float)
            if not (np.isfinite(steps).all() and np.all(np.diff(steps) >= 0)):
                raise ValueError(label)
            hazards[label] = (steps[0], steps[1])
            ends[label] = float(curve["end"])
        level = float(stored["risk_score"])
        if not (hazards and math.isfinite(level) and isinstance(stored["strata"], str | None)):
            raise ValueError("baseline")
        return Survival(Baseline(level, hazards), stored["strata"], ends)


class SavedModel(NamedTuple):
    loss: Family
    targets: list[str]  # none for LIBSVM
    first_index: int | None  # None for a table
    classes: list[Any] | None
    intercept: np.ndarray  # (outputs,); for grades, the thresholds
    features: list[Term]
    coefficients: np.ndarray  # (features, outputs)
    roles: Roles = Roles()
    layout: Layout = Layout()
    survival: Survival | None = None  # None in a file from before version 4
    na: tuple[str, ...] = ()  # codes for a missing value

    @property
    def target(self) -> str | list[str] | None:
        return self.targets if len(self.targets) > 1 else next(iter(self.targets), None)

    def linear_predictor(self, columns: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        if isinstance(columns, np.ndarray):  # in one order, so that equal rows round equally
            columns = np.ascontiguousarray(columns)
        z = columns @ self.coefficients
        return self.loss.with_intercept(z if offset is None else z + offset, self.intercept)


def side_by_side(models: list[SavedModel]) -> SavedModel:
    """One model of all their targets. A feature has a zero for each that did not choose it."""
    features = list({term.name: term for model in models for term in model.features}.values())
    rows = {term.name: i for i, term in enumerate(features)}
    coefficients = np.zeros((len(features), len(models)))
    for j, model in enumerate(models):
        coefficients[[rows[term.name] for term in model.features], j] = model.coefficients[:, 0]
    return models[0]._replace(
        targets=[target for model in models for target in model.targets],
        intercept=np.concatenate([model.intercept for model in models]),
        features=features,
        coefficients=coefficients,
    )


def per_output(values: np.ndarray) -> float | list[float]:
    """As files and reports give them: a single output has no list."""
    return values.tolist() if values.size > 1 else values.item()


def save(model: SavedModel, path: str) -> None:
    features = [
        {key: value for key, value in feature._asdict().items() if value is not None}
        | {"coefficient": per_output(row)}
        for feature, row in zip(model.features, model.coefficients, strict=True)
    ]
    roles = model.roles._replace(entry=None, trials=None)._asdict()  # no prediction needs them
    document = {
        "format": FORMAT,
        "version": VERSION,
        "loss": model.loss.name,
        "target": model.target,
        "first_index": model.first_index,
        "classes": model.classes,
        "intercept": per_output(model.intercept),
        "features": features,
        **{role: name for role, name in roles.items() if name},
    }
    if model.survival:
        document["baseline"] = model.survival.as_json()
    if model.na:
        document["na"] = model.na
    if features and model.layout != Layout():  # the fields at the top are fixed for each version
        features[0]["layout"] = model.layout._asdict()
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    write_atomically(path, f"{text}\n".encode())


def load(path: str) -> SavedModel:
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError:
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a whole jaxl0 model; make one with jaxl0 fit -o")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')}, and this jaxl0 reads versions "
            f"up to {VERSION}; upgrade jaxl0"
        )
    try:
        entries, target = document["features"], document["target"]
        intercept = np.array(document["intercept"], float, ndmin=1)
        coefficients = np.array([entry["coefficient"] for entry in entries], float)
        loss = FAMILIES[document["loss"]]
        model = SavedModel(
            loss=loss,
            first_index=document["first_index"],
            classes=document["classes"],
            targets=[target] if isinstance(target, str) else list(target or ()),
            intercept=intercept,
            roles=Roles(*map(document.get, Roles._fields)),
            layout=Layout(**entries[0].get("layout", {})) if entries else Layout(),
            features=[Term(e["column"], *map(e.get, Term._fields[1:])) for e in entries],
            coefficients=coefficients.reshape(len(entries), loss.added(intercept).size),
            survival=Survival.from_json(document["baseline"]) if "baseline" in document else None,
            na=tuple(document.get("na", ())),
        )
        sound = _is_sound(model)
    except (AttributeError, KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(f"{path} is damaged: a field is missing or wrong; fit the model again")
    return model


def _is_sound(model: SavedModel) -> bool:
    classes = len(model.classes or ())
    if isinstance(model.loss, Ordinal):
        fits_loss = classes >= 2 and bool(np.all(np.diff(model.intercept) >= 0))
        outputs = classes - 1
    elif model.loss.classifies:
        fits_loss = classes >= 2 and model.loss == for_classes(classes)
        outputs = 1 if classes == 2 else classes
    else:
        fits_loss = classes == 0
        outputs = max(len(model.targets), 1)
    return (
        fits_loss
        and model.intercept.size == outputs
        and bool(np.isfinite(np.append(model.coefficients, model.intercept)).all())
        and all(
            value is None or isinstance(value, kind)
            for value, kind in zip(model.layout, (str, int, str, str, int), strict=True)
        )
        and all(isinstance(name, str) for name in [*model.targets, *model.roles.columns, *model.na])
        and all(
            isinstance(f.column, str)
            and (f.levels is None or f.level in f.levels)
            and math.isfinite(f.fill or 0)
            and f.date in (None, "ymd", "dmy", "mdy")
            and f.kind in (None, *terms.KINDS)
            and isinstance(f.codes, dict | None)
            and f.zoned in (None, False, True)
            and f.decimal in (None, ".", ",")
            for f in model.features
        )
    )
