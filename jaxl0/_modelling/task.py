"""What the estimators and the command ask for, and what they get back."""

from typing import Any, NamedTuple

import numpy as np

from jaxl0._modelling.responses import CLASS_LOSSES


class Task(NamedTuple):
    X: Any
    y: np.ndarray  # (m, outputs); for a classifier, one column of class numbers from 0
    loss: str
    s: Any = None  # a size, sizes to compare, or None for an automatic range
    ridge: Any = "auto"  # on standardised columns
    intercept: bool = True
    weights: Any = None
    keep: Any = None
    feature_groups: Any = None
    huber_delta: float | None = None
    criterion: str = "cv"
    folds: Any = 5
    one_se: bool = False
    seed: int = 0
    method: str = "auto"
    effort: float = 1.0
    tol: float | None = None
    max_iter: int = 10_000
    verbose: bool | None = False  # None: on a terminal only

    @property
    def classifies(self) -> bool:
        return self.loss in CLASS_LOSSES

    @property
    def chooses(self) -> bool:
        return self.s is None or np.ndim(self.s) > 0


class Curve(NamedTuple):
    sizes: np.ndarray
    scores: np.ndarray
    spread: np.ndarray


class LinearModel(NamedTuple):
    coefficients: np.ndarray  # (n, outputs)
    support: np.ndarray  # indices
    intercept: np.ndarray  # (outputs,)
    s: int
    ridge: float
    iterations: int
    curve: Curve | None  # None if s was given
    cautions: list[str]  # reasons to doubt that the fit is the minimiser
