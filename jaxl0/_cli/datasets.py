"""A data file of either format, as a matrix with named features."""

import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxl0._cli.cells import Cells
from jaxl0._cli.model import Feature, Model
from jaxl0._cli.roles import OPTIONS, Roles
from jaxl0._files.libsvm import first_index, looks_like_libsvm, parse_libsvm
from jaxl0._files.table import parse_table
from jaxl0._files.text import read_text
from jaxl0._modelling.responses import CLASS_LOSSES
from jaxl0._problem.domains import FAMILIES

_DENSE_DUMMIES = 2**24


class Training(NamedTuple):
    X: Any
    y: np.ndarray  # numbers or strings, with a column for each target
    targets: list[str]  # none for LIBSVM
    features: list[Feature] | None  # None for LIBSVM, where a feature is named by its index
    first_index: int | None
    groups: list[str] | None = None  # each feature's column, if columns are to be chosen whole
    roles: Roles = Roles()
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None

    def feature(self, j: int) -> Feature:
        if self.features is None:
            return Feature(str(j + (self.first_index or 0)))
        return self.features[j]


class TableFile:
    def __init__(self, text: str, path: str, args: Namespace) -> None:
        self.table = parse_table(text, path, args.delimiter, args.header_line)
        self.cells = Cells(self.table, args.decimal)

    def training(self, args: Namespace) -> Training:
        table, cells = self.table, self.cells
        if len(table.columns) < 2:
            raise ValueError(f"{table.source} seems to have one column; give its --delimiter")
        dropped, categorical, numeric = (
            {table.name_of(name) for name in self.names(given)}
            for given in (args.drop, args.categorical, args.numeric)
        )
        targets = [table.name_of(name) for name in self.names(args.target) or [*table.columns][-1:]]
        roles = Roles.of(args, cells)
        targets = [roles.time] if roles.time else list(dict.fromkeys(targets))
        if not args.target and not roles.time:
            warnings.warn(
                f"no --target is given, so it is the last column, {targets[0]!r}", stacklevel=2
            )

        def read(name: str) -> np.ndarray:
            if name in numeric or (name not in categorical and cells.is_numeric(name)):
                return cells.numbers(name, f"correct it, or pass --categorical {name!r}")
            return cells.words(name, declared=name in categorical)

        blocks: list[Any]
        outputs, features, blocks = [read(name) for name in targets], [], []
        for name, output in zip(targets, outputs, strict=True):
            if len(targets) > 1 and output.dtype == object:
                raise ValueError(f"several targets must all be numbers, but {name!r} holds text")
        for name in table.columns:
            if name in {*targets, *dropped, *roles.columns}:
                continue
            values = read(name)
            if name not in numeric | categorical:
                cells.refuse_identifier(name, values)
            if values.dtype != object:
                features.append(Feature(name))
                blocks.append(values[:, None])
                continue
            # A dummy for every level, so that no baseline is imposed; of two, either says it all.
            levels, codes = np.unique(values, return_inverse=True)
            skipped = int(levels.size == 2)
            features += [Feature(name, level, levels.tolist()) for level in levels[skipped:]]
            blocks.append(scipy.sparse.eye_array(levels.size, format="csr")[codes][:, skipped:])
        if not blocks:
            raise ValueError(f"{table.source} has no column left to choose from")
        if (
            sum(b.shape[0] * b.shape[1] for b in blocks if scipy.sparse.issparse(b))
            > _DENSE_DUMMIES
        ):
            X = scipy.sparse.hstack([scipy.sparse.csc_array(block) for block in blocks])
        else:
            X = np.hstack([b if isinstance(b, np.ndarray) else b.toarray() for b in blocks])
        groups = [feature.column for feature in features] if args.whole_columns else None
        y = roles.read_survival(cells) if roles.time else np.column_stack(outputs)
        per_row = roles.read_offset(cells), roles.read_weights(cells)
        return Training(X, y, targets, features, None, groups, roles, *per_row)

    def names(self, given: list[str]) -> list[str]:
        """Options may be repeated, or list names with commas."""
        whole = self.table.columns
        return [name for item in given for name in ([item] if item in whole else item.split(","))]

    def columns_for(self, model: Model) -> np.ndarray:
        if not model.targets:
            raise ValueError(
                f"the model was fitted on LIBSVM data, but {self.table.source} is a table"
            )
        X = np.empty((len(self.table.lines), len(model.features)))
        for j, feature in enumerate(model.features):
            name = self.table.name_of(feature.column)
            if feature.levels is None:
                X[:, j] = self.cells.numbers(name)
            else:
                X[:, j] = self._known_words(name, feature.levels) == feature.level
        return X

    def linear_predictor(self, model: Model) -> np.ndarray:
        z, offset = (
            model.linear_predictor(self.columns_for(model)),
            model.roles.read_offset(self.cells),
        )
        return z if offset is None else z + offset

    def targets_for(self, model: Model) -> np.ndarray:
        if model.roles.time:
            return model.roles.read_survival(self.cells)
        names = [self.table.name_of(name) for name in model.targets]
        if model.classes and isinstance(model.classes[0], str):
            return self._known_words(names[0], model.classes)[:, None]
        return np.column_stack([self.cells.numbers(name) for name in names])

    def _known_words(self, name: str, known: list[str]) -> np.ndarray:
        words = self.cells.words(name, declared=True)
        if unseen := set(words) - set(known):
            row = next(i for i, word in enumerate(words) if word in unseen)
            raise ValueError(
                f"{self.table.place(name, row)}: {words[row]!r} did not occur in training; "
                f"use one of {', '.join(known[:20])}, or fit again"
            )
        return words


class LibsvmFile:
    def __init__(self, text: str, path: str) -> None:
        self.path = path
        self.X, self.y = parse_libsvm(text, path)

    def training(self, args: Namespace) -> Training:
        for option in ("target", "drop", "categorical", "numeric", "whole-columns", *OPTIONS):
            if getattr(args, option.replace("-", "_"), None):
                raise ValueError(f"--{option} is for tables, and {self.path} is in LIBSVM format")
        first = first_index(self.X)
        X = self.X[:, first:]
        return Training(
            X.toarray() if 2 * X.nnz > np.prod(X.shape) else X, self.y[:, None], [], None, first
        )

    def names(self, given: list[str]) -> list[str]:
        return [name for item in given for name in item.split(",")]

    def columns_for(self, model: Model) -> np.ndarray:
        if model.first_index is None:
            raise ValueError(
                f"the model was fitted on a table, but {self.path} is in LIBSVM format"
            )
        if first_index(self.X) < model.first_index:
            raise ValueError(
                f"{self.path} numbers its features from 0, but the training file did from 1; "
                "renumber one of them"
            )
        if first_index(self.X) > model.first_index:
            warnings.warn(
                f"{self.path} has no index 0, but is numbered from 0 like the training file",
                stacklevel=2,
            )
        indices = [int(feature.column) for feature in model.features]
        self.X.resize((self.X.shape[0], max([self.X.shape[1] - 1, *indices]) + 1))
        return self.X[:, indices].toarray()

    def linear_predictor(self, model: Model) -> np.ndarray:
        return model.linear_predictor(self.columns_for(model))

    def targets_for(self, model: Model) -> np.ndarray:
        return self.y[:, None]


def open_data(path: str, args: Namespace) -> TableFile | LibsvmFile:
    text = read_text(path, args.encoding)
    if args.format == "libsvm" or (args.format is None and looks_like_libsvm(text)):
        return LibsvmFile(text, path)
    return TableFile(text, path, args)


def loss_and_classes(data: Training, asked: str | None) -> tuple[str, list[Any] | None]:
    """Unless asked otherwise, a target with two values is classified, and so is one of words."""
    if data.roles.time:
        return "cox", None
    if data.roles.exposure and (asked := asked or "poisson") not in FAMILIES:
        raise ValueError(f"--exposure needs a loss with the log link, not {asked}; or use --offset")
    if len(data.targets) > 1:
        if asked not in (None, "squared"):
            raise ValueError(f"several targets need --loss squared; fit the {asked} loss to each")
        return "squared", None
    distinct, words = np.unique(data.y).tolist(), data.y.dtype == object
    target = f"the target {(data.targets or ['label'])[0]!r}"
    loss = asked or ("logistic" if len(distinct) == 2 else "multinomial" if words else "squared")
    if loss not in CLASS_LOSSES:
        if words:
            raise ValueError(f"{target} holds text, but --loss {loss} needs numbers")
        if loss == "poisson" and distinct[0] < 0:
            raise ValueError(
                f"{target} goes down to {distinct[0]:g}, but --loss poisson needs counts"
            )
        return loss, None
    shown = ", ".join(map(str, distinct[:5])) + ", ..." * (len(distinct) > 5)
    found = f"{target} has {len(distinct)} ({shown})"
    if len(distinct) < 2 or (loss == "logistic" and len(distinct) > 2):
        remedy = "--loss multinomial" if len(distinct) > 2 else "another --target"
        raise ValueError(f"the logistic loss needs two classes, but {found}; choose {remedy}")
    if len(distinct) > max(len(data.y) / 2, 3):
        raise ValueError(
            f"classes must recur, but {found} in {len(data.y)} rows; choose another --target"
        )
    classes = [int(c) if isinstance(c, float) and c.is_integer() else c for c in distinct]
    return "logistic" if len(classes) == 2 else loss, classes


def encoded(y: np.ndarray, classes: list[Any] | None, source: str) -> np.ndarray:
    """Classes become their numbers."""
    if classes is None:
        return y
    numbers, labels = {label: i for i, label in enumerate(classes)}, y[:, 0].tolist()
    if strangers := set(labels) - numbers.keys():
        raise ValueError(f"{source} has the label {min(strangers)}, but the classes are {classes}")
    return np.array([numbers[label] for label in labels], float)[:, None]
