"""Tests in the model with all the columns. They are valid whatever was selected."""

import warnings

import numpy as np

from jaxl0._inference.refit import refitted
from jaxl0._inference.sample import Sample
from jaxl0._inference.variance import Variance, observations, variance_of
from jaxl0._inference.wald import Tests, critical_value, number_of_tests, tested
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime import memory
from jaxl0._search.sizes import round_up

_COPIES = 6  # of the dense columns, and of the Hessian


def tests_of_full_model(problem: Problem, sample: Sample, level: float) -> tuple[Tests, float]:
    """For each varying column; and the intervals' half-width, in standard errors."""
    loss, columns = problem.row_loss, np.flatnonzero(sample.varying)
    m, k = problem.shape[0], columns.size
    if (found := observations(loss, sample.weights)) <= k + problem.has_intercept:
        raise ValueError(
            f"the model with all {k:,} columns needs more than {found:,.0f} {loss.family.cases}; "
            "leave some columns out, or pass how='splits'"
        )
    needed = _COPIES * k * (m + k) * problem.dtype.itemsize
    memory.require(needed, f"the model with all {k:,} columns", "pass how='splits'", on_device=True)

    length = round_up(max(k, 8), 2)
    (fit,) = refitted(problem, [columns], [sample.weights], sample.clusters, length)
    variance = variance_of(fit, loss, sample.weights, sample.clusters)
    labels, multiple = sample.labels[columns], np.nan
    if variance and k:
        variance = _as_published(variance, loss, sample)
        multiple = critical_value(variance, (1 - level) / number_of_tests(labels))
    tests = tested(fit, variance, np.arange(k), labels, 1 - level)
    if k and np.isnan(tests.estimates).all() and np.all(tests.joint_p_values == 1):
        cause = "the columns separate the outcomes, or are collinear"
        if sample.clusters is not None:
            cause = f"the groups or tallied cases are too few, or {cause}"
        warnings.warn(
            f"no term can be tested in the model with all columns, since {cause}"
            + "; leave some columns out" * (k > 1),
            stacklevel=3,
        )
    elif k > sample.room() and sample.events < np.inf:
        warnings.warn(
            f"the model has {k:,} columns for {sample.size}, so its tests are rough; "
            "leave some columns out, or pass how='splits'",
            stacklevel=3,
        )
    return tests, multiple


def _as_published(variance: Variance, loss: RowLoss, sample: Sample) -> Variance:
    """The textbook's variance, which the sandwich may raise wherever that can be wrong.

    With clusters or weights the sandwich is noisy, so what it adds is enlarged as a jackknife
    would enlarge it. Splits have caution to spare, and need no such care.
    """
    if not loss.family.has_dispersion:  # so nothing in it came from residuals
        variance = variance._replace(model=variance.model / variance.allowance)
    if not sample.is_plain:
        return variance._replace(caution=variance.allowance)
    if not loss.family.mean_fixes_variance:
        return variance
    # Ranks fix no scale, so many columns inflate all the estimates. Without this allowance, Cox's
    # model with 25 columns and 150 events makes a false finding in 11% of tables.
    widening = variance.allowance if loss.family.couples_rows else 1.0
    return variance._replace(sandwich=variance.model, freedom=np.inf, widening=widening)
