"""Wald tests and intervals from one half's fit.

Of the model's variance and the sandwich, which holds also under overdispersion and sampling
weights, the less favourable counts.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxl0._inference.refit import Information

_ROUNDING_OF_CURVATURE = 100  # in machine epsilons of the largest
_LEAST_SANDWICH = 1e-9  # of the model's covariance; it is singular where a level has one row


class Tests(NamedTuple):
    """For each column of a support. One that cannot be tested has a p-value of 1 and no limits."""

    p_values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class _Uncertainty(NamedTuple):
    covariances: np.ndarray  # the model's and the sandwich, leaving out the flat directions
    flat: np.ndarray  # a column for each direction in which the fit is arbitrary
    negligible: float  # a part in those directions
    known: np.ndarray  # a mask of the coefficients that can be tested alone
    freedom: float


def tested(
    fit: Information, labels: np.ndarray, rows: float, clusters: float, miss: float
) -> Tests:
    """Adjusted by Bonferroni's rule, so that any interval misses with a chance of `miss` at most.

    `labels` gives the block of each chosen column. `rows` counts the observations, and `clusters`
    the independent sets of them.
    """
    k = labels.size
    tests = Tests(np.ones(k), np.full(k, -np.inf), np.full(k, np.inf))
    doubt = _uncertainty(fit, rows, clusters) if k else None
    if doubt is None:
        return tests

    known = np.flatnonzero(doubt.known[:k])
    w = fit.values.astype(float)
    errors = np.sqrt(doubt.covariances[:, known, known].max(axis=0))
    margins = -special.stdtrit(doubt.freedom, miss / (2 * k)) * errors
    tests.lower[known] = (w[known] - margins) * fit.scales[known]
    tests.upper[known] = (w[known] + margins) * fit.scales[known]
    tests.p_values[known] = 2 * special.stdtr(doubt.freedom, -np.abs(w[known]) / errors)

    blocks, widths = np.unique(labels, return_counts=True)
    for block in blocks[widths > 1]:
        own = np.flatnonzero(labels == block)
        tests.p_values[own] = _joint_p_value(w, own, doubt)
    return tests._replace(p_values=np.minimum(tests.p_values * blocks.size, 1))


def _uncertainty(fit: Information, rows: float, clusters: float) -> _Uncertainty | None:
    """None if the fit allows no test at all."""
    is_finite = np.isfinite(fit.hessian + fit.scatter + fit.dispersion).all()
    if not (fit.converged and is_finite and fit.dispersion > 0):
        return None
    eps = float(np.finfo(fit.hessian.dtype).eps)
    # The loss is flat along collinear columns, and along those that separate the outcomes.
    curvatures, axes = np.linalg.eigh(fit.hessian.astype(float))
    curved = curvatures > _ROUNDING_OF_CURVATURE * eps * max(curvatures[-1], 0)
    spare = rows - curved.sum()
    freedom = min(spare, clusters - 1)
    if freedom < 1:
        return None

    inverse = (axes[:, curved] / curvatures[curved]) @ axes[:, curved].T
    # Residuals are smaller than errors, by what the fit and the clusters' means take up.
    allowance = rows / spare * max(1, (1 - 1 / rows) / (1 - 1 / clusters))
    covariances = allowance * np.array([fit.dispersion * inverse, inverse @ fit.scatter @ inverse])

    # Even a slight part in a flat direction can outweigh all of a coefficient's other variance.
    negligible = eps ** (2 / 3)
    flat = axes[:, ~curved]
    known = np.linalg.norm(flat, axis=1) < negligible
    known &= np.diagonal(inverse) * curvatures[-1] < eps**-0.5
    return _Uncertainty(covariances, flat, negligible, known, freedom)


def _joint_p_value(w: np.ndarray, own: np.ndarray, doubt: _Uncertainty) -> float:
    """Hotelling's test of a group, in the contrasts that have no part in a flat direction.

    A full set of dummies, for one, trades a direction with the intercept.
    """
    directions, parts, _ = np.linalg.svd(np.pad(doubt.flat[own], ((0, 0), (0, own.size))))
    contrasts = directions[:, parts < doubt.negligible].T
    rank = len(contrasts)
    if not 0 < rank <= doubt.freedom:
        return 1.0
    estimates = contrasts @ w[own]
    model, sandwich = contrasts @ doubt.covariances[:, own[:, None], own] @ contrasts.T
    statistics = [
        estimates @ np.linalg.solve(covariance, estimates)
        for covariance in (model, sandwich + _LEAST_SANDWICH * model)
    ]
    spare = doubt.freedom - rank + 1
    ratio = max(min(statistics), 0) * spare / (rank * doubt.freedom)
    return float(special.fdtrc(rank, spare, ratio))
