"""What the estimators and the command ask for. `checks.checked` puts it in one form."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxl0._checks.patterns import PatternLike, first_constraint
from jaxl0._families import Family, Observed, Squared
from jaxl0._proof import policy
from jaxl0._proof.host import HostProblem
from jaxl0._runtime.arrays import Matrix
from jaxl0._runtime.progress import Progress
from jaxl0._scaling import Penalty
from jaxl0._selection.choice import Choice
from jaxl0._selection.ridges import ColumnUse, Standardize


class Data(NamedTuple):
    X: Matrix
    y: np.ndarray  # (m, outputs); for a classifier, class numbers from 0; for Cox, time and event
    weights: Any = None  # as given, until they are checked
    offset: np.ndarray | None = None
    strata: np.ndarray | None = None
    classes: Sequence[object] | None = None  # their labels, for messages
    entry: np.ndarray | None = None
    groups: np.ndarray | None = None  # labels of rows that folds and halves keep together
    sample_weights: Any = None  # those of a score: without the weights of classes

    def observed(self, counts: np.ndarray) -> tuple[np.ndarray, Observed]:
        """The rows that one side of a fold counts, and what they hold."""
        weights = self.sample_weights * counts
        rows = np.flatnonzero(weights)
        per_row = (self.y, weights, self.strata, self.entry)
        return rows, Observed._make(None if each is None else each[rows] for each in per_row)


class Specification(NamedTuple):
    """Which models are allowed, and how they are judged."""

    loss: Family
    intercept: bool = True
    keep: Any = None
    feature_groups: Any = None
    positive: bool = False
    bounds: Any = None
    threshold: float | None = None  # of a loss that has one, in the units of y
    pattern: PatternLike = None
    total: float | None = None

    @property
    def constraint(self) -> str | None:
        bounded = self.bounds is not None or self.positive
        return first_constraint(self.total is not None, self.pattern is not None, bounded)


class Scoring(NamedTuple):
    """A scikit-learn scorer or its name, and the rows as the user gave them."""

    scorer: str | Callable[..., float] | None
    estimator: Any  # that has read the rows; a copy of it holds each fold's model
    X: Any
    y: Any
    weights: ArrayLike | None = None
    offset: ArrayLike | None = None
    strata: np.ndarray | None = None
    classes: Any = None  # what y holds for each class number
    unit: float = 1.0  # of the y that is fitted

    @property
    def name(self) -> str:
        return self.scorer if isinstance(self.scorer, str) else "score"


class Tuning(NamedTuple):
    """The size and the ridge, or how to choose them."""

    s: Any = None  # a size, sizes to compare, or None for an automatic range
    ridge: float | str = "auto"
    standardize: Standardize = "auto"
    criterion: str = "cv"
    folds: Any = 5
    one_se: bool = False
    seed: int = 0
    scoring: Scoring | None = None  # in place of the held-out loss
    candidates: int | None = None

    @property
    def chooses(self) -> bool:
        return self.s is None or np.ndim(self.s) > 0

    @property
    def cross_validates(self) -> bool:
        return self.chooses and self.criterion == "cv"

    @property
    def chooses_ridge(self) -> bool:
        return self.cross_validates and self.ridge == "auto"

    @property
    def given_penalty(self) -> Penalty:
        return Penalty(0.0 if isinstance(self.ridge, str) else self.ridge, bool(self.standardize))

    def decided_by(self, choice: Choice | None) -> tuple[int, Penalty]:
        """The size and the penalty. Without a choice, they are the given ones."""
        return (int(choice.s), choice.penalty) if choice else (int(self.s), self.given_penalty)


class Solving(NamedTuple):
    method: str = "auto"
    effort: float = 1.0
    tol: float | None = None
    max_iter: int = 10_000
    certify: float | Literal["auto", False] = "auto"  # or seconds
    best: int | None = None  # list so many subsets of every size compared
    stability: bool = False
    progress: Progress = False

    @property
    def proof_seconds(self) -> float | None:
        """None unless a proof is asked for."""
        return None if isinstance(self.certify, str) or not self.certify else self.certify


class Task(NamedTuple):
    data: Data
    spec: Specification
    tuning: Tuning
    solving: Solving

    @property
    def labels(self) -> np.ndarray:
        """Each column's block."""
        groups = self.spec.feature_groups
        return np.arange(self.data.X.shape[1]) if groups is None else groups

    @property
    def blocks(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def outputs(self) -> int:
        return self.spec.loss.outputs(self.data.y)

    @property
    def is_least_squares(self) -> bool:
        return self.spec.loss == Squared()

    @property
    def proof_obstacle(self) -> str | None:
        return policy.obstacle(self.spec.constraint, self.spec.loss.couples_rows)

    @property
    def may_be_proved(self) -> bool:
        """By default, a named method's result is left alone."""
        solving = self.solving
        searches = solving.method == "auto" and solving.effort > 0
        wanted = searches if solving.certify == "auto" else solving.certify is not False
        return wanted and not self.proof_obstacle

    def on_host(self) -> HostProblem:
        """Least squares on the task's data, with no ridge."""
        X, y, weights, *_ = self.data
        X = X if isinstance(X, np.ndarray) else X.tocsc().astype(float, copy=False)
        return HostProblem.of(X, y, weights, self.spec.intercept, self.labels, self.spec.keep)

    def unscaled_by(self, penalty: Penalty) -> np.ndarray:
        """A mask of the columns that it does not standardise."""
        if penalty.standardize:
            return np.zeros(self.data.X.shape[1], bool)
        return ColumnUse.of(self.on_host(), self.tuning.standardize).unscaled
