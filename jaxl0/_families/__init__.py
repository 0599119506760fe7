"""A class for each loss, as the builders, the estimators, the command and the model file see it.

Nothing here imports JAX, so that narrow least squares and `jaxl0 predict` start without it.
"""

from collections.abc import Callable

from jaxl0._families.base import Family, Observed
from jaxl0._families.classes import Classes, Logistic, Multinomial, Ordinal, for_classes
from jaxl0._families.cox import Cox
from jaxl0._families.glm import Binomial, Glm, LogLinear, Poisson
from jaxl0._families.regression import Huber, Regression, Squared, UserLoss

__all__ = [
    "FAMILIES",
    "Binomial",
    "Classes",
    "Cox",
    "Family",
    "Glm",
    "Huber",
    "LogLinear",
    "Logistic",
    "Multinomial",
    "Observed",
    "Ordinal",
    "Poisson",
    "Regression",
    "Squared",
    "UserLoss",
    "for_classes",
    "names",
]

FAMILIES = {name: kind() for name, kind in Family.named.items()}


def names(wanted: Callable[[Family], object]) -> list[str]:
    return [name for name, family in FAMILIES.items() if wanted(family)]
