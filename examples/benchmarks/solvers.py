"""Each library behind one call: NumPy or SciPy in, coefficients and an intercept out."""

import warnings
from typing import Any

import numpy as np
from cases import GROUP, Case

Fit = tuple[np.ndarray, Any]
MODULES = {"omp": "sklearn.linear_model", "lasso": "sklearn.linear_model"}
MODULES |= {"l0learn": "fastsparsegams"}


def peers(model: str) -> list[str]:
    more = {"least_squares": ["l0learn", "omp", "lasso"], "logistic": ["l0learn", "lasso"]}
    return ["abess", *more.get(model, []), *["skscope"] * (model in more)]


def jaxl0(case: Case, effort: float = 1) -> Fit:
    import jaxl0

    model, X, y, s, intercept = case[:5]
    if model == "cox":
        problem = jaxl0.cox(X, *y.T)
    elif model == "grades":
        problem = jaxl0.ordinal(X, y)
    elif model in ("poisson", "gamma"):
        problem = jaxl0.glm(X, y, model, intercept=intercept)
    else:
        build: Any = {"logistic": jaxl0.logistic, "classes": jaxl0.multinomial}
        groups = np.arange(X.shape[1]) // GROUP if model == "groups" else None
        problem = build.get(model, jaxl0.least_squares)(
            X, y, intercept=intercept, feature_groups=groups
        )
    if case.job == "solve":
        solution = jaxl0.solve(problem, s, options={"effort": effort})
    elif case.job == "path":
        solution = jaxl0.path(problem, range(1, 2 * s + 1))[-1]
    else:
        solution = jaxl0.select(problem, range(1, 2 * s + 1), folds=5).solution
    return np.asarray(solution.w), np.asarray(solution.intercept)


def abess(case: Case) -> Fit:
    import abess

    kind = {
        "logistic": abess.LogisticRegression,
        "outputs": abess.MultiTaskRegression,
        "classes": abess.MultinomialRegression,
        "grades": abess.OrdinalRegression,
        "cox": abess.CoxPHSurvivalAnalysis,
        "poisson": abess.PoissonRegression,
        "gamma": abess.GammaRegression,
    }.get(case.model, abess.LinearRegression)
    sizes = [case.s] if case.job == "solve" else list(range(1, 2 * case.s + 1))
    settings = {"support_size": sizes, "cv": 5 if case.job == "select" else 1, "thread": 0}
    if case.model == "groups":
        settings["group"] = np.arange(case.X.shape[1]) // GROUP
    if not case.intercept:
        settings["fit_intercept"] = False
    y = (case.y > 0).astype(int) if case.model == "logistic" else case.y
    model = kind(**settings).fit(case.X, y)
    return np.squeeze(model.coef_), np.squeeze(model.intercept_)


def omp(case: Case) -> Fit:
    from sklearn.linear_model import OrthogonalMatchingPursuit

    model = OrthogonalMatchingPursuit(n_nonzero_coefs=case.s, fit_intercept=case.intercept)
    model.fit(case.X, case.y)
    return model.coef_, model.intercept_


def lasso(case: Case) -> Fit:
    """On standardised columns. Cross-validation chooses its size, so it is not held to s."""
    import prediction

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pipeline = prediction.estimator("lasso", case.model == "logistic", case.X.shape)
        pipeline[0].set_params(with_mean=isinstance(case.X, np.ndarray))
        scaler, model = pipeline.fit(case.X, case.y)
    w = np.ravel(model.coef_) / scaler.scale_
    return w, np.squeeze(model.intercept_) - scaler.with_mean * scaler.mean_ @ w


def l0learn(case: Case) -> Fit:
    """It follows a penalty, not a size, so this is its last model with at most s features."""
    import fastsparsegams

    # It wants columns in order, in memory that it may take over.
    X = np.array(case.X, order="F") if isinstance(case.X, np.ndarray) else case.X.tocsc()
    name = "Logistic" if case.model == "logistic" else "SquaredError"
    model = fastsparsegams.fit(
        X, case.y.copy(), loss=name, penalty="L0", max_support_size=case.s, intercept=case.intercept
    )
    at = max(i for i, size in enumerate(model.support_size[0]) if size <= case.s)
    return model.coeffs[0][:, [at]].toarray().ravel(), float(model.intercepts[0][at])


def skscope(case: Case) -> Fit:
    import jax.numpy as jnp
    from skscope import ScopeSolver

    def objective(v: Any, data: Any) -> Any:
        z, y = data[0] @ v[:-1] + v[-1] * case.intercept, data[1]
        return jnp.sum(jnp.logaddexp(0, -y * z) if case.model == "logistic" else (z - y) ** 2)

    n, data = case.X.shape[1], (jnp.asarray(case.X), jnp.asarray(case.y))
    solver = ScopeSolver(n + 1, case.s + 1, preselect=[n])
    v = np.asarray(solver.solve(objective, data=data, jit=True))
    return v[:-1], float(v[-1]) * case.intercept
