"""Wald tests and intervals from one fit, adjusted by Bonferroni's rule."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxl0._inference.refit import Information
from jaxl0._inference.variance import Variance

_LEAST_SANDWICH = 1e-9  # of the model's covariance; it is singular where a level has one row


class Tests(NamedTuple):
    """For each column of a support. One that cannot be tested has a p-value of 1 and no limits."""

    estimates: np.ndarray
    errors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    unadjusted_p_values: np.ndarray
    own_p_values: np.ndarray
    joint_p_values: np.ndarray  # of its block

    @staticmethod
    def blank(k: int) -> "Tests":
        values = (np.nan, np.nan, -np.inf, np.inf, np.nan, 1.0, 1.0)
        return Tests(*(np.full(k, value) for value in values))


def number_of_tests(labels: np.ndarray) -> int:
    """One for each column, and a joint one for each block of several."""
    return labels.size + int(np.sum(np.unique(labels, return_counts=True)[1] > 1))


def critical_value(variance: Variance, miss: float) -> float:
    """An interval's half-width in standard errors, if it may miss with this chance."""
    return float(-special.stdtrit(variance.freedom, miss / 2) * np.sqrt(variance.widening))


def tested(
    fit: Information,
    variance: Variance | None,
    positions: np.ndarray,
    labels: np.ndarray,
    miss: float,
) -> Tests:
    """Of the fit's columns at these positions, whose blocks `labels` gives.

    Any of the intervals misses with a chance of `miss` at most.
    """
    tests = Tests.blank(labels.size)
    if variance is None or not labels.size:
        return tests
    count = number_of_tests(labels)
    known = variance.known[positions]
    at = positions[known]
    w, scales = np.asarray(fit.values, float), np.asarray(fit.scales, float)[at]
    model, sandwich = variance.model[at, at], variance.sandwich[at, at]
    errors = np.sqrt(model * variance.inflation(sandwich / model))
    margins = critical_value(variance, miss / count) * errors
    statistics = np.abs(w[at]) / errors / np.sqrt(variance.widening)
    p_values = 2 * special.stdtr(variance.freedom, -statistics)
    tests.estimates[known] = w[at] * scales
    tests.errors[known] = errors * scales
    tests.lower[known] = (w[at] - margins) * scales
    tests.upper[known] = (w[at] + margins) * scales
    tests.unadjusted_p_values[known] = p_values
    tests.own_p_values[known] = tests.joint_p_values[known] = np.minimum(count * p_values, 1)

    blocks, widths = np.unique(labels, return_counts=True)
    for block in blocks[widths > 1]:
        own = labels == block
        tests.joint_p_values[own] = min(count * _joint_p_value(w, positions[own], variance), 1)
    return tests


def _joint_p_value(w: np.ndarray, own: np.ndarray, variance: Variance) -> float:
    """Of a group, in the contrasts that have no part in a flat direction.

    A full set of dummies, for one, trades a direction with the intercept. The model's covariance
    gives an F test, and the sandwich Hotelling's.
    """
    directions, parts, _ = np.linalg.svd(np.pad(variance.flat[own], ((0, 0), (0, own.size))))
    contrasts = directions[:, parts < variance.negligible].T
    rank, freedom = len(contrasts), variance.freedom
    estimates = contrasts @ w[own] / np.sqrt(variance.widening)
    if rank > freedom or not estimates.any():
        return 1.0
    model, sandwich = (
        contrasts @ covariance[np.ix_(own, own)] @ contrasts.T
        for covariance in (variance.model, variance.sandwich)
    )
    by_model = estimates @ np.linalg.solve(model, estimates)
    by_sandwich = estimates @ np.linalg.solve(sandwich + _LEAST_SANDWICH * model, estimates)
    statistic = by_model / variance.inflation(by_model / by_sandwich)
    if freedom == np.inf:
        return float(special.chdtrc(rank, statistic))
    if by_sandwich >= by_model:
        return float(special.fdtrc(rank, freedom, by_model / rank))
    spare = freedom - rank + 1
    return float(special.fdtrc(rank, spare, statistic * spare / (rank * freedom)))
