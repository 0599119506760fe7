"""A file in LIBSVM format as the command sees it. A feature is named by its index."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from jaxl0._cli.model import SavedModel
from jaxl0._cli.roles import OPTIONS
from jaxl0._cli.training import Training
from jaxl0._files.libsvm import first_index, parse_libsvm


class LibsvmFile:
    rows_left_out: tuple[dict[str, Any], ...] = ()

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

    def _columns_for(self, model: SavedModel) -> Any:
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
        return self.X[:, indices]

    def linear_predictor(self, model: SavedModel) -> np.ndarray:
        return model.linear_predictor(self._columns_for(model))

    def targets_for(self, model: SavedModel) -> np.ndarray:
        return self.y[:, None]
