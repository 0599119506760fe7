"""What `infer` returns. Pickles name this module, so the class stays here."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Inference:
    """The outcome of `infer`. Arrays have an entry for each column. It prints as a table.

    Attributes:
        p_values: for a coefficient of zero, adjusted for all the tests. The columns of a group or
            a category share the p-value of their joint test.
        own_p_values: of each column alone, adjusted likewise. One is below `1 - level` exactly
            when the column's interval leaves out zero. Outside groups they are the `p_values`.
        unadjusted_p_values: of the full model, for a term that was named before the data were
            seen; NaN for splits.
        grouped: a mask of the columns that share a joint test.
        lower, upper: intervals that all hold together with the chance `level`. They are infinite
            for a column that could not be tested, or that half of the splits did not choose.
        estimates: the unpenalised coefficients that the intervals are for; NaN where those are
            infinite. From splits, they are the median over the halves that tested the column.
        standard_errors: of the estimates of the full model; NaN for splits.
        level: as it was given.
        how: "full" or "splits", whichever was used.
        tests: the number by which the full model's p-values were multiplied; 0 for splits.
        critical_value: the standard errors that the full model's intervals reach to each side.
        ratio: what the exponential of a coefficient is, such as "odds_ratio", or None.
        names, coefficients: from an estimator, its terms and `coef_`; otherwise None.
        references: from an estimator, the level that each level is compared with, or None for a
            number. A reference level has an estimate of 0, and the interval from 0 to 0.

    >>> import jaxl0
    >>> X, y, _ = jaxl0.experiments.synthetic(60, 14, 2, snr=20)
    >>> jaxl0.infer(jaxl0.least_squares(X, y), 2).how
    'full'
    """

    p_values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    names: np.ndarray | None
    coefficients: np.ndarray | None
    how: str
    own_p_values: np.ndarray
    unadjusted_p_values: np.ndarray
    grouped: np.ndarray
    estimates: np.ndarray
    standard_errors: np.ndarray
    tests: int
    critical_value: float
    ratio: str | None
    references: np.ndarray | None

    def __init__(
        self,
        p_values: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        level: float,
        names: np.ndarray | None = None,
        coefficients: np.ndarray | None = None,
        **others: Any,
    ) -> None:
        given = {"p_values": p_values, "lower": lower, "upper": upper, "level": level}
        self.__setstate__(given | {"names": names, "coefficients": coefficients} | others)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """An earlier release had only splits, and the first six fields."""
        n = len(fields["p_values"])
        vars(self).update(
            how="splits",
            own_p_values=fields["p_values"],
            unadjusted_p_values=np.full(n, np.nan),
            grouped=np.zeros(n, bool),
            estimates=np.full(n, np.nan),
            standard_errors=np.full(n, np.nan),
            tests=0,
            critical_value=np.nan,
            ratio=None,
            references=None,
        )
        vars(self).update(fields)

    def __repr__(self) -> str:
        shown = (self.p_values < 1) | np.isfinite(self.lower)
        columns = {"estimate": self.estimates, "lower": self.lower, "upper": self.upper}
        columns["p-value"] = self.own_p_values
        if self.grouped.any():
            columns["joint p"] = np.where(self.grouped, self.p_values, np.nan)
        if self.coefficients is not None:
            shown |= self.coefficients != 0
            columns = {"coefficient": self.coefficients, **columns}
        rows = np.flatnonzero(shown)
        names = [str(j if self.names is None else self.names[j]) for j in rows]
        width = max(map(len, ["term", *names]))
        lines = ["term".ljust(width) + "".join(f"{heading:>13}" for heading in columns)]
        for j, name in zip(rows, names, strict=True):
            cells = ("" if np.isnan(own[j]) else f"{own[j]:.4g}" for own in columns.values())
            lines.append((name.ljust(width) + "".join(f"{cell:>13}" for cell in cells)).rstrip())
        lines += explanation(self)
        if self.coefficients is not None:
            lines.append("The coefficients are those of the fitted subset.")
        if not shown.all():
            lines.append("The other terms have a p-value of 1, and no finite interval.")
        return "\n".join(lines)


def explanation(found: Inference) -> list[str]:
    """Sentences that say which model the figures belong to."""
    figures = f"The estimates, {100 * found.level:g}% intervals and p-values are"
    if found.how == "splits":
        return [
            f"{figures} from subsets chosen on half of the rows and",
            "fitted on the other half. They are adjusted for all columns, so the intervals hold "
            "together.",
        ]
    lines = [
        f"{figures} those of the unpenalised model with all columns.",
        f"They are adjusted for {found.tests:,} tests by Bonferroni's rule, so the intervals hold "
        "together.",
    ]
    if np.isfinite(found.critical_value):
        reach = f"{found.critical_value:.3f} standard errors"
        lines.append(f"An interval reaches {reach} to each side of its coefficient.")
        lines.append(
            "That figure, like every p-value, includes any widening for few rows or events."
        )
    return lines
