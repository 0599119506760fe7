"""The constants of the methods."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Constants of the methods, with the paper's defaults. Changing one compiles anew.

    Attributes:
        effort: how hard "auto" searches. Its budgets for candidates, restarts and the full check
            of swaps grow with it. At 0 it runs only APG+ on scaled columns.
        step_fraction: the PG step is this over L.
        extrapolation_decrease: sigma, the decrease that an extrapolation must bring.
        extrapolation_shrink: eta, by which a rejected extrapolation is shortened.
        min_cosine: epsilon; no extrapolation along a direction less steep than this.
        min_extrapolation: alpha_min, the lower safeguard on the first trial.
        max_extrapolation: alpha_max, the upper safeguard.
        initial_step: "exact" takes the first trial from the curvature, "spectral" from the last
            two gradients. The default is spectral for `smooth`, and exact otherwise.
        newton_after: S, the iterations on one support before Newton steps begin.
        newton_steps: t, the Newton steps between two PG steps.
        armijo_shrink: beta, by which a rejected Newton step is shortened.
        armijo_decrease: sigma_2, the decrease that a Newton step must bring.
        damping: c in the term `c * ||gradient|| ** rho` added to the Hessian's diagonal.
        damping_power: rho in that term.
        prune: whether the paper's methods skip the passes over X that a bound shows to be
            needless. The iterates are the same either way, but for rounding.

    >>> import jaxl0
    >>> jaxl0.Options(effort=4).newton_after
    5
    """

    effort: float = 1.0
    step_fraction: float = 0.999
    extrapolation_decrease: float = 0.05
    extrapolation_shrink: float = 0.5
    min_cosine: float = 1e-20
    min_extrapolation: float = 1.0
    max_extrapolation: float = 100.0
    initial_step: Literal["exact", "spectral"] | None = None
    newton_after: int = 5
    newton_steps: int = 1
    armijo_shrink: float = 0.5
    armijo_decrease: float = 0.001
    damping: float = 0.0
    damping_power: float = 0.5
    prune: bool = True

    holds_no_users_code: ClassVar[bool] = True  # so its programs may be stored

    def __post_init__(self) -> None:
        def check(name: str, holds: bool, expected: str) -> None:
            if not holds:
                raise ValueError(f"options.{name} must be {expected}; got {getattr(self, name)!r}")

        check(
            "initial_step",
            self.initial_step in ("exact", "spectral", None),
            "'exact', 'spectral' or None",
        )
        check("prune", isinstance(self.prune, bool | np.bool_), "True or False")
        for name, value in vars(self).items():
            if name not in ("initial_step", "prune"):
                number = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
                check(name, number, "a finite number, zero or more")
        for name in _FRACTIONS:
            check(name, 0 < getattr(self, name) < 1, "strictly between 0 and 1")
        for name in ("newton_after", "newton_steps"):
            count = getattr(self, name)
            check(
                name, isinstance(count, numbers.Integral) and int(count) >= 1, "an integer from 1"
            )
        check("damping_power", 0 < self.damping_power <= 1, "above 0 and at most 1")
        check(
            "min_extrapolation",
            0 < self.min_extrapolation <= self.max_extrapolation,
            "above 0 and at most max_extrapolation",
        )


_FRACTIONS = (
    "step_fraction",
    "extrapolation_decrease",
    "extrapolation_shrink",
    "min_cosine",
    "armijo_shrink",
    "armijo_decrease",
)


def as_options(options: Options | Mapping[str, Any] | None) -> Options:
    if options is None or isinstance(options, Options):
        return options or Options()
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be jaxl0.Options or a dict; got {type(options).__name__}")
    known = [field.name for field in dataclasses.fields(Options)]
    for name in options:
        if name not in known:
            raise ValueError(f"options has no {name!r}; choose from {', '.join(known)}")
    return Options(**options)
