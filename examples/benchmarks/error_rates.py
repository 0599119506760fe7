"""How often `infer` errs, on generated tables with correlated columns and four true ones."""

import types
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

MODELS = ("least_squares", "logistic", "poisson", "ordinal", "cox")
CASES = [
    *(("narrow", model, how) for how in ("full", "splits") for model in MODELS),
    *(("clusters", model, how) for how in ("full", "splits") for model in MODELS),
    *(("tallies", "logistic", how) for how in ("full", "splits")),
    *(("uneven", model, "full") for model in ("least_squares", "poisson")),
    *(("wide", model, "splits") for model in ("least_squares", "logistic", "cox")),
]
TRUE = [2, 5, 8, 11]
STRENGTHS = {"least_squares": 0.25, "logistic": 0.6, "poisson": 0.2, "ordinal": 0.5, "cox": 0.3}
LEVELS = 5
CLUSTER = 5
TRIALS = 200
S = 8


class Drawn(NamedTuple):
    X: np.ndarray
    w: np.ndarray
    y: Any
    settings: dict[str, Any]  # of the builder
    groups: np.ndarray | None = None


def drawn(kind: str, model: str, seed: int) -> Drawn:
    """Column 0 is a noisy total of the true ones, and the last four are the dummies of an idle
    category. Noise is tied within a cluster by a copula, so each row's model stays right."""
    rng = np.random.default_rng([seed, MODELS.index(model)])
    m, n = {"wide": (240, 600), "tallies": (60, 17)}.get(kind, (350, 25))
    groups = np.arange(m) // CLUSTER if kind == "clusters" else None

    def normal(*shape: int) -> np.ndarray:
        own = rng.normal(size=shape)
        return own if groups is None else (own + rng.normal(size=shape)[groups]) / np.sqrt(2)

    X = normal(m, n)
    for j in range(1, n):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    total = X[:, TRUE].sum(axis=1)
    X[:, 0] = 0.8 * total / total.std() + 0.6 * normal(m)
    X[:, 1 - LEVELS :] = rng.integers(LEVELS, size=m)[:, None] == np.arange(1, LEVELS)
    w = np.zeros(n)
    w[TRUE] = STRENGTHS[model] * {"wide": 3, "clusters": 1.5}.get(kind, 1)
    z, chance = X @ w, special.ndtr(normal(m))
    settings: dict[str, Any] = {"feature_groups": np.minimum(np.arange(n), n - LEVELS + 1)}

    if kind == "tallies":
        shares = rng.beta(20 * special.expit(z), 20 * special.expit(-z))
        successes = rng.binomial(TRIALS, shares)
        settings["weights"] = np.append(successes, TRIALS - successes)
        return Drawn(np.vstack([X, X]), w, np.repeat([1, 0], m), settings)
    return Drawn(
        X, w, _outcome(model, z, chance, X[:, 1] if kind == "uneven" else None), settings, groups
    )


def _outcome(model: str, z: np.ndarray, chance: np.ndarray, spread: np.ndarray | None) -> Any:
    """With a `spread`, the noise of amounts grows with it, and counts are overdispersed."""
    if model == "least_squares":
        return z + special.ndtri(chance) * (1 if spread is None else np.exp(spread / 2) / 1.3)
    if model == "poisson" and spread is None:
        return stats.poisson.ppf(chance, np.exp(z + 0.5))
    if model == "poisson":
        return stats.nbinom.ppf(chance, 2, 2 / (2 + np.exp(z + 0.5)))
    if model == "cox":
        time, censored_at = -np.log(chance) * np.exp(-z), np.linspace(0.1, 4, z.size)
        return np.minimum(time, censored_at), time < censored_at
    return np.digitize(z + special.logit(chance), [-1.5, 0, 1.5] if model == "ordinal" else [0])


def problem_of(model: str, table: Drawn) -> Any:
    import jaxl0

    X, _, y, settings, _ = table
    if model == "cox":
        return jaxl0.cox(X, *y, **settings)
    if model == "ordinal":
        return jaxl0.ordinal(X, y, **settings)
    return getattr(jaxl0, model.replace("poisson", "glm"))(X, y, intercept=True, **settings)


def _density(z: np.ndarray) -> np.ndarray:
    return special.expit(z) * special.expit(-z)


def textbook(model: str, table: Drawn) -> Any:
    """The model with all the columns, from statsmodels."""
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    X, y = table.X, table.y
    if model == "cox":
        return sm.PHReg(y[0], X, y[1], ties="efron").fit()
    if model == "ordinal":
        # SciPy's own distribution is slow.
        ordered = OrderedModel(y, X, distr="logit")
        ordered.distr = types.SimpleNamespace(cdf=special.expit, ppf=special.logit, pdf=_density)
        return ordered.fit(method="bfgs", gtol=1e-7, disp=False)
    kind = {"least_squares": sm.OLS, "logistic": sm.Logit, "poisson": sm.Poisson}[model]
    return kind(y, sm.add_constant(X, prepend=False)).fit(disp=False)


def one_table(kind: str, model: str, how: str, seed: int) -> dict[str, float]:
    """Whether a false column is found, whether all intervals cover, and the share of true ones."""
    import jax

    import jaxl0

    table = drawn(kind, model, seed)
    with jax.enable_x64(True):
        result = jaxl0.infer(problem_of(model, table), S, how=how, seed=seed, groups=table.groups)
    w, found = table.w, np.minimum(result.p_values, result.own_p_values) < 0.05
    by_the_book = np.nan
    if (kind, how) == ("narrow", "full"):
        by_the_book = np.mean(w.size * textbook(model, table).pvalues[TRUE] < 0.05)
    return {
        "false": found[w == 0].any(),
        "covered": np.all((result.lower <= w) & (w <= result.upper)),
        "found": found[TRUE].mean(),
        "textbook found": by_the_book,
    }
