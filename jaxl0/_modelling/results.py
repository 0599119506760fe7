"""What the estimators and the command get back."""

from typing import NamedTuple

import numpy as np

from jaxl0._proof.prover import Proof
from jaxl0._scaling import Penalty


class Curve(NamedTuple):
    sizes: np.ndarray
    scores: np.ndarray
    spread: np.ndarray


class Predictor(NamedTuple):
    columns: np.ndarray
    coefficients: np.ndarray  # (columns, outputs)
    intercept: np.ndarray  # for grades, the thresholds


class Validation(NamedTuple):
    """The chosen size's error on held-out rows, in the user's terms."""

    measure: str  # "RMSE", "accuracy", "concordance", or a scorer's name
    score: float
    no_features: float


class ListedSubset(NamedTuple):
    size: int
    rank: int
    columns: np.ndarray
    objective: float
    optimal: bool  # whether the best subset of this size is proved


class Worth(NamedTuple):
    """Of a chosen block."""

    columns: list[int]
    rise: float  # in the objective, if they were dropped and the rest refitted
    exact: bool  # otherwise the rise is an estimate
    stand_in: int | None
    rise_with_stand_in: float


class SubsetFit(NamedTuple):
    """The fit of one size, on all rows."""

    support: np.ndarray
    coefficients: np.ndarray  # (support, outputs)
    intercept: np.ndarray
    objective: float
    iterations: int
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    proofs: dict[int, Proof] | None = None  # by size

    def subsets(self) -> list[ListedSubset]:
        return [
            ListedSubset(size, rank, columns, objective, proof.optimal)
            for size, proof in (self.proofs or {}).items()
            for rank, (columns, objective) in enumerate(proof.subsets, start=1)
        ]


class LinearModel(NamedTuple):
    coefficients: np.ndarray  # (n, outputs)
    support: np.ndarray  # indices
    intercept: np.ndarray  # (outputs,); for grades, the thresholds
    s: int
    penalty: Penalty
    iterations: int
    curve: Curve | None  # None if s was given
    validation: Validation | None  # None unless cross-validation chose s
    scoring: str | None  # the name of what those two hold, if a scorer chose s; higher is better
    gain: float  # the objective with no features, less this model's
    gap: float  # NaN if no proof was tried
    optimal: bool
    subsets: list[ListedSubset]
    worths: list[Worth]
    shares: np.ndarray | None  # of half-samples that chose each column
    cautions: list[str]  # reasons to doubt that the fit is the minimiser
    notes: list[str]  # other things that the caller would not expect

    def in_units_of(self, unit: float) -> "LinearModel":
        """For a y that is `unit` times the one that was fitted."""
        square = unit**2
        curve = self.curve
        if curve and not self.scoring:
            curve = Curve(curve.sizes, square * curve.scores, square * curve.spread)
        validation = self.validation
        if validation and not self.scoring:  # only numbers have a unit other than 1
            validation = Validation(
                validation.measure, unit * validation.score, unit * validation.no_features
            )
        return self._replace(
            validation=validation,
            gain=square * self.gain,
            coefficients=unit * self.coefficients,
            intercept=unit * self.intercept,
            curve=curve,
            subsets=[row._replace(objective=square * row.objective) for row in self.subsets],
            worths=[
                row._replace(
                    rise=square * row.rise, rise_with_stand_in=square * row.rise_with_stand_in
                )
                for row in self.worths
            ],
        )
