"""What the estimators and the command get back."""

from typing import NamedTuple

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._scaling import Penalty
from jaxl0._selection.choice import Choice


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


class Importance(NamedTuple):
    """Of a chosen block."""

    columns: list[int]
    rise: float  # in the objective, if they were dropped and the rest refitted
    exact: bool  # otherwise the rise is an estimate
    stand_in: int | None
    rise_with_stand_in: float


class Report(NamedTuple):
    """A model, and all that is said of it."""

    model: LinearModel
    s: int
    penalty: Penalty
    curve: Choice | None  # None if s was given
    validation: Validation | None  # None unless cross-validation chose s
    scoring: str | None  # the name of what those two hold, if a scorer chose s; higher is better
    gain: float  # the objective with no features, less this model's
    gap: float  # NaN if no proof was tried
    optimal: bool
    subsets: list[ListedSubset]
    importances: list[Importance]
    shares: np.ndarray | None  # of half-samples that chose each column
    cautions: list[str]  # reasons to doubt that the fit is the minimiser
    notes: list[str]  # other things that the caller would not expect

    def in_units_of(self, unit: float) -> "Report":
        """For a y that is `unit` times the one that was fitted."""
        square = unit**2
        curve = self.curve
        if curve and not self.scoring:
            curve = curve._replace(scores=square * curve.scores, spread=square * curve.spread)
        validation = self.validation
        if validation and not self.scoring:  # only numbers have a unit other than 1
            validation = Validation(
                validation.measure, unit * validation.score, unit * validation.no_features
            )
        return self._replace(
            validation=validation,
            gain=square * self.gain,
            model=self.model.in_units_of(unit),
            curve=curve,
            subsets=[row._replace(objective=square * row.objective) for row in self.subsets],
            importances=[
                row._replace(
                    rise=square * row.rise, rise_with_stand_in=square * row.rise_with_stand_in
                )
                for row in self.importances
            ],
        )
