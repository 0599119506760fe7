"""What the estimators and the command ask for, and what they get back."""

from typing import Any, NamedTuple

import numpy as np

from jaxl0._drivers import choosing
from jaxl0._modelling.responses import CLASS_LOSSES
from jaxl0._progress import progress_bar
from jaxl0._proof.prover import Proof

LEAST_RIDGE_FOR_CLASSES = 1e-10


class Task(NamedTuple):
    X: Any
    y: np.ndarray  # (m, outputs); for a classifier, class numbers from 0; for Cox, time and event
    loss: str
    s: Any = None  # a size, sizes to compare, or None for an automatic range
    ridge: Any = "auto"  # on standardised columns
    intercept: bool = True
    weights: Any = None
    keep: Any = None
    feature_groups: Any = None
    positive: bool = False
    bounds: Any = None
    offset: Any = None
    strata: Any = None
    ties: str = "efron"
    power: float | None = None
    alpha: float | None = None
    huber_delta: float | None = None
    criterion: str = "cv"
    folds: Any = 5
    one_se: bool = False
    seed: int = 0
    method: str = "auto"
    effort: float = 1.0
    tol: float | None = None
    max_iter: int = 10_000
    certify: Any = "auto"  # or False, or seconds
    best: int | None = None  # list so many subsets of every size compared
    stability: bool = False
    verbose: bool | None = False  # None: on a terminal only

    @property
    def classifies(self) -> bool:
        return self.loss in CLASS_LOSSES

    @property
    def chooses(self) -> bool:
        return self.s is None or np.ndim(self.s) > 0

    @property
    def searches(self) -> bool:
        return self.method == "auto" and self.effort > 0

    @property
    def proves(self) -> bool:
        """By default, a named method's result is left as that method gave it."""
        if self.bounds is not None or self.loss == "cox":
            return False
        return self.searches if self.certify == "auto" else self.certify is not False

    @property
    def blocks(self) -> int:
        return (
            self.X.shape[1] if self.feature_groups is None else int(self.feature_groups.max()) + 1
        )

    def progress(self, total: int | None, label: str) -> Any:
        return progress_bar(total, label, self.verbose is not False, bool(self.verbose))


class Curve(NamedTuple):
    sizes: np.ndarray
    scores: np.ndarray
    spread: np.ndarray


class Choice(NamedTuple):
    s: int
    ridge: float
    curve: Curve | None = None  # None if s was given
    failed: list[int] | None = None  # sizes
    worst_objective: float = np.inf  # of the folds' fits at the largest size
    start: Any = None  # a `Solution` on all rows, if choosing made one

    @staticmethod
    def by_folds(
        task: Task, found: choosing.FoldScores, sizes: np.ndarray, ridges: np.ndarray, floor: float
    ) -> "Choice":
        which = choosing.best_ridge(found, ridges, floor)
        scores, spread = (field[which] for field in found.pooled())
        choice = Choice.by_scores(
            task, scores, spread, found.status[:, which], sizes, ridges[which], floor
        )
        return choice._replace(worst_objective=found.objectives[:, which].max())

    @staticmethod
    def by_scores(
        task: Task,
        scores: np.ndarray,
        spread: np.ndarray,
        status: np.ndarray,
        sizes: np.ndarray,
        ridge: float,
        floor: float = -np.inf,
    ) -> "Choice":
        """Scores beyond `sizes` are padding."""
        spread, status = spread[: sizes.size], status[:, : sizes.size]
        scores, ranked, failed = choosing.screened(scores[: sizes.size], status)
        choosing.require_a_score(scores, status)
        at = choosing.first_within(
            ranked, sizes, spread if task.one_se else np.zeros_like(spread), floor
        )
        return Choice(
            int(sizes[at]),
            float(ridge),
            Curve(sizes, scores, spread),
            np.unique(sizes[failed]).tolist(),
        )


class ListedSubset(NamedTuple):
    size: int
    rank: int
    columns: np.ndarray
    objective: float
    optimal: bool  # whether the best subset of this size is proved


class Result(NamedTuple):
    """The fit of one size."""

    support: np.ndarray
    coefficients: np.ndarray  # (support, outputs)
    intercept: np.ndarray
    objective: float
    iterations: int
    cautions: list[str]
    notes: list[str]
    proofs: dict[int, Proof] | None = None  # by size

    def subsets(self) -> list[ListedSubset]:
        return [
            ListedSubset(size, rank, *subset, proof.optimal)
            for size, proof in (self.proofs or {}).items()
            for rank, subset in enumerate(proof.subsets, start=1)
        ]


class LinearModel(NamedTuple):
    coefficients: np.ndarray  # (n, outputs)
    support: np.ndarray  # indices
    intercept: np.ndarray  # (outputs,)
    s: int
    ridge: float
    iterations: int
    curve: Curve | None  # None if s was given
    gap: float  # NaN if no proof was tried
    optimal: bool
    subsets: list[ListedSubset]
    worths: list[Any]  # a `Worth` for each chosen block
    shares: np.ndarray | None  # of half-samples that chose each column
    cautions: list[str]  # reasons to doubt that the fit is the minimiser
    notes: list[str]  # other things that the caller would not expect
