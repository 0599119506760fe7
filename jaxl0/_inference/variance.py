"""Two covariances of a fit's coefficients: the model's, and the sandwich.

The sandwich holds also under uneven noise, overdispersion, sampling weights and clusters.
"""

from typing import NamedTuple

import numpy as np

from jaxl0._inference.refit import Information
from jaxl0._problem.losses import RowLoss

_ROUNDING_OF_CURVATURE = 100  # in machine epsilons of the largest


class Variance(NamedTuple):
    """The covariances leave out the flat directions."""

    model: np.ndarray
    sandwich: np.ndarray
    allowance: float  # by which errors exceed residuals; both covariances have it already
    freedom: float
    flat: np.ndarray  # a column for each direction in which the fit is arbitrary
    negligible: float  # a part in those directions
    known: np.ndarray  # a mask of the coefficients that can be tested alone
    caution: float = 1.0  # multiplies what the sandwich adds to the model's variance
    widening: float = 1.0  # multiplies the variance in tests, but not in the errors reported

    def inflation(self, sandwich_over_model: np.ndarray) -> np.ndarray:
        """The factor on the model's variance. The less favourable of the two counts."""
        return 1 + self.caution * np.maximum(sandwich_over_model - 1, 0)


def observations(loss: RowLoss, weights: np.ndarray) -> float:
    """Rows, or for Cox's model, events."""
    return float(loss.family.events(np.asarray(loss.y).T) @ (weights > 0))


def variance_of(
    fit: Information, loss: RowLoss, weights: np.ndarray, clusters: np.ndarray | None
) -> Variance | None:
    """None if the fit allows no test at all."""
    is_finite = np.isfinite(np.asarray(fit.hessian + fit.scatter + fit.dispersion)).all()
    if not (fit.converged and is_finite and fit.dispersion > 0):
        return None
    eps = float(np.finfo(fit.hessian.dtype).eps)
    # The loss is flat along collinear columns, and along those that separate the outcomes.
    curvatures, axes = np.linalg.eigh(np.asarray(fit.hessian, float))
    curved = curvatures > _ROUNDING_OF_CURVATURE * eps * max(curvatures[-1], 0)
    inverse = (axes[:, curved] / curvatures[curved]) @ axes[:, curved].T

    # A column that is constant within clusters takes up one of them; another, hardly any.
    counts = [(observations(loss, weights), float(curved.sum()))]
    if clusters is not None:
        taken = max(float(np.vdot(inverse, fit.between)), 1)
        counts.append((np.unique(clusters[weights > 0]).size, taken))
    freedom = min(units - taken for units, taken in counts)
    if freedom < 0.99:
        return None
    allowance = max(units / (units - taken) for units, taken in counts)

    # Even a slight part in a flat direction can outweigh all of a coefficient's other variance.
    negligible = eps ** (2 / 3)
    flat = axes[:, ~curved]
    known = np.linalg.norm(flat, axis=1) < negligible
    known &= np.diagonal(inverse) * curvatures[-1] < eps**-0.5
    model = allowance * float(fit.dispersion) * inverse
    sandwich = allowance * inverse @ np.asarray(fit.scatter) @ inverse
    return Variance(model, sandwich, allowance, freedom, flat, negligible, known)
