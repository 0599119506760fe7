"""The problems on which `certify` is timed, and OKRidge on one of them."""

from pathlib import Path
from typing import Any

import numpy as np

# Loss, data (a name, or rows, columns and planted features), sizes, ridge.
CASES: dict[str, tuple[str, Any, Any, float]] = {
    "hitters, all sizes": ("least_squares", "hitters", range(1, 20), 0),
    "300 x 30, all sizes": ("least_squares", (300, 30, 10), range(1, 31), 0),
    "300 x 40, all sizes": ("least_squares", (300, 40, 10), range(1, 41), 0),
    "ozone44, s <= 8": ("least_squares", "ozone44", range(1, 9), 0),
    "ozone44, all sizes": ("least_squares", "ozone44", range(1, 45), 0),
    "diabetes64, s <= 6": ("least_squares", "diabetes64", range(1, 7), 0),
    "logistic 1,000 x 20, all sizes": ("logistic", (1000, 20, 8), range(1, 21), 1e-10),
    "6,000 x 3,000, s = 10": ("least_squares", (6000, 3000, 10), [10], 0.002),
    "logistic 500 x 2,000, s = 5, ridge 30": ("logistic", (500, 2000, 5), [5], 30),
}
RACED = "6,000 x 3,000, s = 10"


def data(name: str, folder: str) -> tuple[np.ndarray, np.ndarray]:
    from jaxl0.experiments import synthetic

    loss, source = CASES[name][:2]
    if isinstance(source, str):
        arrays = np.load(Path(folder) / f"{source}.npz")
        return arrays["X"], arrays["y"]
    task = "classification" if loss == "logistic" else "regression"
    return synthetic(*source, rho=0.5, snr=5 if source[1] > 100 else 1, task=task)[:2]


def jaxl0(name: str, X: np.ndarray, y: np.ndarray) -> float:
    """The largest gap."""
    import jaxl0

    loss, _, sizes, ridge = CASES[name]
    problem = getattr(jaxl0, loss)(X, y, ridge=ridge, intercept=name != RACED)
    return max(proof.gap for proof in jaxl0.certify(problem, sizes))


def okridge(name: str, X: np.ndarray, y: np.ndarray) -> float:
    """It has no intercept, and does not halve its objective."""
    from okridge.tree import BNBTree

    _, _, sizes, ridge = CASES[name]
    return float(BNBTree(X, y, lambda2=ridge).solve(k=sizes[0], gap_tol=1e-6, time_limit=100)[2])
