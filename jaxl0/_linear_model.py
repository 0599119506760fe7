"""The one record of a fitted model, outside the solver's coordinates. It imports no JAX."""

import math
from typing import NamedTuple

import numpy as np

from jaxl0._status import Status


class LinearModel(NamedTuple):
    """Coefficients on the columns as they were given."""

    support: np.ndarray  # ascending; it may be padded with n
    coefficients: np.ndarray  # (support, outputs)
    intercept: np.ndarray  # (outputs,); for grades, the thresholds once they have been found
    objective: float = math.nan
    residual: float = 0.0  # these three are as in a `Solution`
    status: Status = Status.CONVERGED
    iterations: int = 0

    @staticmethod
    def constant(intercept: np.ndarray) -> "LinearModel":
        """With no features. As a start, an intercept of NaN stands for the best one."""
        coefficients = np.zeros((0, intercept.size), intercept.dtype)
        return LinearModel(np.zeros(0, np.int32), coefficients, intercept)

    def within(self, n: int) -> "LinearModel":
        """Without padding, for an X of n columns."""
        used = self.support < n
        return self._replace(support=self.support[used], coefficients=self.coefficients[used])

    def in_units_of(self, unit: float) -> "LinearModel":
        """For a y that is `unit` times the one that was fitted."""
        return self._replace(
            coefficients=unit * self.coefficients,
            intercept=unit * self.intercept,
            objective=unit**2 * self.objective,
        )

    def dense(self, n: int) -> np.ndarray:
        """All the coefficients, shaped (n, outputs)."""
        model = self.within(n)
        coefficients = np.zeros((n, self.coefficients.shape[1]), self.coefficients.dtype)
        coefficients[model.support] = model.coefficients
        return coefficients
