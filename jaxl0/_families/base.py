"""What the rest of the package may ask of a loss. No code elsewhere compares a loss's name."""

import dataclasses
from typing import ClassVar, NamedTuple, dataclass_transform

import numpy as np

from jaxl0._checks import inputs
from jaxl0._runtime.arrays import A, EitherArray

TINY_RIDGE = 1e-10


class Observed(NamedTuple):
    """Some rows, without their X."""

    y: np.ndarray  # (m, outputs); class numbers from 0; or a time and an event
    weights: np.ndarray | None = None
    strata: np.ndarray | None = None
    entry: np.ndarray | None = None


@dataclass_transform(frozen_default=True)
class Family:
    """A loss, with its link and the values that y may take.

    A subclass is a frozen dataclass whose fields are its parameters. One that sets `name` is on
    offer under that name. A linear predictor z has a row for each case, and a column for each
    output.
    """

    named: ClassVar[dict[str, type["Family"]]] = {}

    name: ClassVar[str]
    domain: ClassVar[str] = "numbers"  # the values of y that `allows` takes, in words
    least_ridge: ClassVar[float] = 0.0  # keeps coefficients finite where no ridge is asked for
    curvature_bound: ClassVar[float | None] = None  # of one row's loss, if it has one
    has_likelihood: ClassVar[bool] = True  # so that information criteria and tests apply
    has_dispersion: ClassVar[bool] = False  # the variance of y has a factor that must be estimated
    mean_fixes_variance: ClassVar[bool] = False  # as for classes: y cannot be overdispersed
    ratio: ClassVar[str | None] = None  # what the exponential of a coefficient is
    classifies: ClassVar[bool] = False
    couples_rows: ClassVar[bool] = False  # it is no sum over rows, and has no intercept to fit
    cases: ClassVar[str] = "rows"  # what `events` counts
    measure: ClassVar[str]  # the name of `held_out_score`
    prediction: ClassVar[str] = "prediction"  # the heading of what `mean` gives
    # What columns do if their coefficients have no finite estimate, and what is then too sure.
    separation: ClassVar[tuple[str, str]] = ("single out rows with one outcome", "predictions")

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        if isinstance(name := vars(cls).get("name"), str):
            Family.named[name] = cls

    @property
    def parameters(self) -> dict[str, float]:
        return dict(vars(self))

    def with_parameters(self, **given: float | None) -> "Family":
        """With those that are not None. It may then amount to another family."""
        values = {}
        for name, value in given.items():
            if value is None:
                continue
            if name not in self.parameters:
                owner = next(kind for kind in Family.named.values() if name in kind().parameters)
                raise ValueError(
                    f"{name} is for the {owner.name} loss, and has no effect on {self.name}"
                )
            if inputs.has_tracer(value):
                raise TypeError(f"{name} decides the form of the loss, so it cannot be traced")
            values[name] = float(inputs.as_scalar(name, value, np.float64, positive=True))
        return type(self)(**self.parameters | values)._simplest()

    def _simplest(self) -> "Family":
        return self

    # The target

    def allows(self, y: A) -> A:
        """A mask of the entries that lie in the `domain`."""
        return y == y

    def in_domain(self, y: EitherArray) -> "EitherArray | np.bool_":
        """Whether all of a traced y is; a concrete y raises if not."""
        good = self.allows(y)  # type: ignore[type-var]
        if not inputs.has_tracer(y):
            remedy = f"the {self.name} loss needs {self.domain}"
            inputs.require("y", np.asarray(y), np.asarray(good), remedy)
        return good.all()

    def checked(self, rows: Observed) -> Observed:
        """The rows of a fit, in one form."""
        if rows.y.shape[1] > 1:
            raise ValueError(
                f"several outputs need the squared loss to share a subset; fit the {self.name} "
                "loss to each, as shared_support=False does"
            )
        self.in_domain(rows.y[:, 0])
        return rows

    def outputs(self, y: np.ndarray) -> int:
        """Of the linear predictor."""
        return 1

    def events(self, y: np.ndarray) -> np.ndarray:
        """What each row counts for when the size of a sample is judged."""
        return np.ones(len(y))

    def unit(self, y: np.ndarray, weights: np.ndarray, threshold: float | None) -> float:
        """What y is divided by before it is fitted."""
        return 1.0

    def with_offset(
        self, y: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """y and the offset, as they are fitted."""
        return y, offset

    # The automatic ridge

    def row_curvature(self, mean: float) -> float:
        """Of one row's loss with no features, from the mean of y. It sets the ridges' scale."""
        return 1.0

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        """Masks of rows. A column that is zero throughout one of them has no finite estimate."""
        return []

    def least_error(self, weights: np.ndarray) -> float:
        """What one row on the wrong side costs at least. A lower objective shows separation."""
        return 0.0

    # Predictions

    def added(self, intercept: np.ndarray) -> np.ndarray:
        """The constant that a model with this intercept adds to Xw."""
        return intercept

    def intercept_names(self, classes: list[object]) -> list[str]:
        """For the rows that follow the terms in a report."""
        return ["(intercept)"]

    def with_intercept(self, z: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The predictor, from `Xw + offset`."""
        return z + intercept

    def mean(self, z: np.ndarray) -> np.ndarray:
        """Of y, by the inverse of the link."""
        return z

    def null_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """With no features, the one that predicts the mean of y."""
        raise NotImplementedError

    def held_out_score(self, z: np.ndarray, rows: Observed) -> float:
        """Of one fold, before `pooled`."""
        raise NotImplementedError

    def pooled(self, mean_score: float) -> float:
        """The `measure`, from the mean of the folds' scores."""
        return mean_score

    def metrics(self, z: np.ndarray, rows: Observed) -> dict[str, float]:
        """What the command prints of a set of predictions. The rows count equally."""
        raise NotImplementedError
