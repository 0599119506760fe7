"""What the estimators and the command ask for. `checks.checked` puts it in one form."""

from typing import Any, NamedTuple

import numpy as np

from jaxl0._kinds import Kind
from jaxl0._progress import progress_bar
from jaxl0._proof import policy


class Data(NamedTuple):
    X: Any
    y: np.ndarray  # (m, outputs); for a classifier, class numbers from 0; for Cox, time and event
    weights: Any = None
    offset: Any = None
    strata: Any = None
    classes: Any = None  # their labels, for messages
    entry: Any = None
    groups: Any = None  # labels of rows that folds and halves keep together


class Form(NamedTuple):
    """Which models are allowed, and how they are judged."""

    loss: Kind
    intercept: bool = True
    keep: Any = None
    feature_groups: Any = None
    positive: bool = False
    bounds: Any = None
    threshold: float | None = None  # of a loss that has one, in the units of y


class Scoring(NamedTuple):
    """A scikit-learn scorer or its name, and the rows as it is to see them."""

    scorer: Any
    y: np.ndarray
    weights: Any = None
    offset: Any = None
    classes: Any = None  # what y holds for each class number
    unit: float = 1.0  # of the y that is fitted

    @property
    def name(self) -> str:
        return self.scorer if isinstance(self.scorer, str) else "score"


class Tuning(NamedTuple):
    """The size and the ridge, or how to choose them."""

    s: Any = None  # a size, sizes to compare, or None for an automatic range
    ridge: Any = "auto"
    standardize: Any = "auto"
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
    def may_choose_ridge(self) -> bool:
        return self.cross_validates and self.ridge == "auto"


class Solving(NamedTuple):
    method: str = "auto"
    effort: float = 1.0
    tol: float | None = None
    max_iter: int = 10_000
    certify: Any = "auto"  # or False, or seconds
    best: int | None = None  # list so many subsets of every size compared
    stability: bool = False
    verbose: bool | None = False  # None: on a terminal only

    @property
    def searches(self) -> bool:
        return self.method == "auto" and self.effort > 0

    @property
    def proof_is_asked(self) -> bool:
        return self.certify not in ("auto", False)

    def progress(self, label: str) -> Any:
        return progress_bar(None, label, self.verbose is not False, bool(self.verbose))


class Task(NamedTuple):
    data: Data
    form: Form
    tuning: Tuning
    solving: Solving

    @property
    def labels(self) -> np.ndarray:
        """Each column's block."""
        groups = self.form.feature_groups
        return np.arange(self.data.X.shape[1]) if groups is None else groups

    @property
    def blocks(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def outputs(self) -> int:
        """Of the linear predictor."""
        if self.form.loss.quadratic:
            return self.data.y.shape[1]
        if not self.form.loss.classifies or self.form.loss.ordered:
            return 1
        classes = int(self.data.y.max()) + 1
        return classes if classes > 2 else 1

    @property
    def proof_obstacle(self) -> str | None:
        return policy.obstacle(self.form.bounds is not None, self.form.loss.couples_rows)

    @property
    def proof_shape(self) -> policy.Shape | None:
        """None if no proof is to be tried. By default, a named method's result is left alone."""
        certify = self.solving.certify
        wanted = self.solving.searches if certify == "auto" else certify is not False
        if self.proof_obstacle or not wanted:
            return None
        rows, columns = self.data.X.shape
        return policy.Shape(rows, columns, self.blocks, self.outputs, self.form.loss.quadratic)
