"""How often `infer` errs, on generated tables with correlated columns and four true ones."""

import numpy as np

ROWS, COLUMNS, TRUE, S = 240, 600, 4, 8


def one_table(model: str, strength: float, seed: int) -> tuple[bool, bool, float]:
    """Whether a false column is found, whether all intervals cover, and the share of true ones."""
    import jaxl0

    X, _, planted = jaxl0.experiments.synthetic(ROWS, COLUMNS, TRUE, rho=0.5, seed=seed)
    rng = np.random.default_rng([seed, 1])
    w = strength * np.sign(planted)
    z = X @ w
    if model == "least_squares":
        problem = jaxl0.least_squares(X, z + rng.normal(size=ROWS), intercept=True)
    elif model == "logistic":
        problem = jaxl0.logistic(X, z + rng.logistic(size=ROWS) > 0, intercept=True)
    else:
        time = rng.exponential(np.exp(-z))
        censored_at = rng.exponential(4, ROWS)
        problem = jaxl0.cox(X, np.minimum(time, censored_at), time < censored_at)
    result = jaxl0.infer(problem, S, seed=seed)
    found = result.p_values <= 0.05
    covers = np.all((result.lower <= w) & (w <= result.upper))
    return found[w == 0].any(), covers, found[w != 0].sum() / TRUE
