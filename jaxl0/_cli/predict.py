"""`jaxl0 predict`."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxl0._cli.datasets import TableFile
from jaxl0._cli.model import SavedModel, load
from jaxl0._cli.opening import open_data
from jaxl0._families.classes import likeliest, log_probabilities
from jaxl0._files.writing import csv_text, write_atomically


def run(args: Namespace) -> None:
    model = load(args.model)
    file = open_data(args.file, args, model)
    z = file.linear_predictor(model)
    if isinstance(file, TableFile) and file.table.has_blank_rows:
        warnings.warn(
            f"{file.table.source} has {len(z)} rows, on more lines than that; "
            "blank rows get no prediction",
            stacklevel=1,
        )
    text = csv_text(_rows(model, z))
    if args.output:  # without the mark, a spreadsheet takes UTF-8 for a code page
        write_atomically(args.output, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    else:
        sys.stdout.write(text)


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
