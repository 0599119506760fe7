"""What `infer` returns. Pickles name this module, so the class stays here."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Inference:
    """The outcome of `infer`. Arrays have an entry for each column. It prints as a table.

    Attributes:
        p_values: for a coefficient of zero, adjusted for all the columns. A group shares one.
        lower, upper: intervals that all hold together with the chance `level`. They are infinite
            for a column that half of the splits or more did not choose, or could not test.
        level: as it was given.
        names, coefficients: from an estimator, its `term_names_` and `coef_`; otherwise None.
    """

    p_values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    names: np.ndarray | None = None
    coefficients: np.ndarray | None = None

    def __repr__(self) -> str:
        shown = (self.p_values < 1) | np.isfinite(self.lower)
        columns = {"p-value": self.p_values, "lower": self.lower, "upper": self.upper}
        if self.coefficients is not None:
            shown |= self.coefficients != 0
            columns = {"coefficient": self.coefficients, **columns}
        rows = np.flatnonzero(shown)
        names = [str(j if self.names is None else self.names[j]) for j in rows]
        width = max(map(len, ["term", *names]))
        lines = ["term".ljust(width) + "".join(f"{heading:>13}" for heading in columns)]
        for j, name in zip(rows, names, strict=True):
            lines.append(name.ljust(width) + "".join(f"{own[j]:13.4g}" for own in columns.values()))
        lines.append(
            f"Adjusted for all {shown.size:,} terms; the intervals are at {100 * self.level:g}%."
        )
        if not shown.all():
            lines.append("The others have a p-value of 1, and no finite interval.")
        return "\n".join(lines)
