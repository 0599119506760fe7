"""Cox's proportional hazards. y has two columns: the time and the event."""

import numpy as np

from jaxl0._checks import domains
from jaxl0._families.base import TINY_RIDGE, Family, Observed
from jaxl0._families.concordance import concordance


class Cox(Family):
    name = "cox"
    least_ridge = TINY_RIDGE
    mean_fixes_variance = True
    ratio = "hazard_ratio"
    couples_rows = True
    cases = "events"
    measure = "concordance"
    prediction = "risk_score"
    ties: str = "efron"

    def checked(self, rows: Observed) -> Observed:
        time, event = rows.y.T
        strata = domains.checked_survival(time, event, rows.strata, rows.weights)[2]
        time, entry = domains.checked_times(time, rows.entry)
        return Observed(np.column_stack([time, event]), rows.weights, strata, entry)

    def events(self, y: np.ndarray) -> np.ndarray:
        return y[:, -1]

    def row_curvature(self, mean: float) -> float:
        return mean

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return [y > 0]

    def least_error(self, weights: np.ndarray) -> float:
        return float(np.log(2) * weights[weights > 0].min())

    def intercept_names(self, classes: list[object]) -> list[str]:
        return []

    def held_out_score(self, z: np.ndarray, rows: Observed) -> float:
        time, entry = domains.checked_times(rows.y[:, 0], rows.entry)
        return concordance(z[:, 0], time, rows.y[:, 1], rows.strata, entry, rows.weights)

    def metrics(self, z: np.ndarray, rows: Observed) -> dict[str, float]:
        index = self.held_out_score(z, rows)
        return {} if np.isnan(index) else {"concordance": index}
