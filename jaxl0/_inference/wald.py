"""Wald tests and intervals from one half's fit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxl0._inference.refit import Refit


class Tests(NamedTuple):
    """For each column of a support. One that cannot be tested has a p-value of 1 and no limits."""

    p_values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def tested(fit: Refit, labels: np.ndarray, observations: float, units: float, miss: float) -> Tests:
    """Adjusted by Bonferroni's rule, so that any interval misses with a chance of `miss` at most.

    `labels` gives the block of each chosen column. Of the model's variance and the sandwich, which
    holds also under overdispersion and sampling weights, the less favourable counts.
    """
    k = labels.size
    tests = Tests(np.ones(k), np.full(k, -np.inf), np.full(k, np.inf))
    if not (k and fit.converged and np.isfinite(fit.hessian + fit.scatter + fit.dispersion).all()):
        return tests
    eps = float(np.finfo(fit.hessian.dtype).eps)
    # The loss is flat along collinear columns, and along those that separate the outcomes.
    curvatures, axes = np.linalg.eigh(fit.hessian.astype(float))
    curved = curvatures > eps**0.5 * max(curvatures[-1], 0)
    spare = observations - curved.sum()
    freedom = min(spare, units - 1)
    if freedom < 1:
        return tests
    inverse = (axes[:, curved] / curvatures[curved]) @ axes[:, curved].T
    allowance = observations / spare * max(1, (1 - 1 / observations) / (1 - 1 / units))
    covariances = allowance * np.array([fit.dispersion * inverse, inverse @ fit.scatter @ inverse])

    flat = axes[:k, ~curved]
    w = fit.values[:k].astype(float)
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).max(axis=0)[:k])
    known = (np.linalg.norm(flat, axis=1) < eps**0.25) & (errors > 0)
    margins = -special.stdtrit(freedom, miss / (2 * k)) * errors
    tests.lower[known] = ((w - margins) * fit.scales[:k])[known]
    tests.upper[known] = ((w + margins) * fit.scales[:k])[known]
    tests.p_values[known] = 2 * special.stdtr(freedom, -np.abs(w[known]) / errors[known])

    blocks, widths = np.unique(labels, return_counts=True)
    for block in blocks[widths > 1]:
        own = np.flatnonzero(labels == block)
        # Only these contrasts are known. A full set of dummies, for one, trades with the intercept.
        directions, sizes, _ = np.linalg.svd(np.pad(flat[own], ((0, 0), (0, own.size))))
        contrasts = directions[:, sizes < eps**0.25].T
        within = contrasts @ covariances[:, own[:, None], own] @ contrasts.T
        tests.p_values[own] = _joint_p_value(contrasts @ w[own], within, freedom)
    return tests._replace(p_values=np.minimum(tests.p_values * blocks.size, 1))


def _joint_p_value(estimates: np.ndarray, covariances: np.ndarray, freedom: float) -> float:
    """Hotelling's test, with the less favourable of the covariances."""
    rank = estimates.size
    if not 0 < rank <= freedom or not covariances[0].any():
        return 1.0
    # The sandwich is singular where a level has one row. The model then decides that direction.
    statistic = min(
        estimates @ np.linalg.solve(covariance + 1e-9 * covariances[0], estimates)
        for covariance in covariances
    )
    spare = freedom - rank + 1
    return float(special.fdtrc(rank, spare, statistic * spare / (rank * freedom)))
