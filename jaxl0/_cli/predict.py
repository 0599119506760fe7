"""`jaxl0 predict`."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxl0._checks.labels import label_text, matching
from jaxl0._cli.libsvm_file import LibsvmFile
from jaxl0._cli.model import SavedModel, Survival, load
from jaxl0._cli.opening import open_data
from jaxl0._cli.table_file import TableFile
from jaxl0._families import Cox
from jaxl0._families.classes import likeliest, log_probabilities
from jaxl0._files.writing import csv_text, number_or_text, write_csv
from jaxl0._tables.cells import Cells


def run(args: Namespace) -> None:
    model = load(args.model)
    survival = _survival_of(model, args.model) if args.times else None
    file = open_data(args.file, args, model)
    parts = [_identifiers(file, args.id)] if args.id else []
    z = file.linear_predictor(model)
    if isinstance(file, TableFile) and file.table.has_blank_rows:
        warnings.warn(
            f"{file.table.source} has {len(z)} rows, on more lines than that; "
            "blank rows get no prediction",
            stacklevel=1,
        )
    parts.append(_rows(model, z))
    if survival and isinstance(file, TableFile):
        parts.append(_chances_of_lasting(survival, file.cells, z[:, 0], args.times))
    rows = [[cell for part in row for cell in part] for row in zip(*parts, strict=True)]
    if repeated := [name for name in rows[0] if rows[0].count(name) > 1]:
        raise ValueError(f"the output would have two columns {repeated[0]!r}; choose another --id")
    if args.output:
        write_csv(args.output, csv_text(rows))
    else:
        sys.stdout.write(csv_text(rows))


def _identifiers(file: TableFile | LibsvmFile, given: list[str]) -> list[list[Any]]:
    if not isinstance(file, TableFile):
        raise ValueError(f"--id is for tables, and {file.path} is in LIBSVM format")
    names = list(dict.fromkeys(map(file.table.name_of, file.names(given))))
    columns = [map(number_or_text, file.as_written.texts(name)) for name in names]
    return [names, *map(list, zip(*columns, strict=True))]


def _survival_of(model: SavedModel, path: str) -> Survival:
    if not isinstance(model.loss, Cox):
        raise ValueError(f"--times is for Cox's model, and {path} has the {model.loss.name} loss")
    if not model.survival:
        raise ValueError(
            f"{path} is from an earlier release, which stored no baseline hazard; fit the model "
            "again to use --times"
        )
    return model.survival


def _chances_of_lasting(
    survival: Survival, cells: Cells, z: np.ndarray, times: list[float]
) -> list[list[Any]]:
    strata, known = None, list(survival.ends)
    if survival.strata:
        name = cells.table.name_of(survival.strata)
        cause = f"is no stratum of the model; use one of {', '.join(known[:20])}"
        cells.refuse(name, lambda cell: matching([cell], known)[0] not in known, cause)
        strata = cells.texts(name).astype(str)
    labels = np.unique(survival.baseline.strata_of(strata, z.size)).tolist()
    first = min(labels, key=survival.ends.__getitem__)
    if max(times) > survival.ends[first]:
        where = f" in the stratum {first!r}" if survival.strata else ""
        warnings.warn(
            f"follow-up ended at {survival.ends[first]:g}{where}, so the chance of lasting to "
            f"{max(times):g} is only that of lasting so long; choose earlier --times",
            stacklevel=1,
        )
    chances = np.exp(-survival.baseline.cumulative_hazards(z, np.array(times), strata))
    return [[f"survival_{label_text(time)}" for time in times], *chances.tolist()]


def _rows(model: SavedModel, z: np.ndarray) -> list[list[Any]]:
    if not model.classes:
        names = [f"prediction_{name}" for name in model.targets]
        return [names if len(names) > 1 else [model.loss.prediction], *model.loss.mean(z).tolist()]
    shown = slice(1 if len(model.classes) == 2 else 0, None)  # of two, the second says it all
    header = ["prediction", *(f"probability_{label}" for label in model.classes[shown])]
    rows = zip(likeliest(z), np.exp(log_probabilities(z))[:, shown].tolist(), strict=True)
    labels = model.classes
    if labels == ["False", "True"]:  # as booleans, which a spreadsheet may well take them for
        labels = [False, True]
    return [header, *([labels[best], *shares] for best, shares in rows)]
