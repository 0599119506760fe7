"""Bounds on the coefficients, against SciPy and exhaustive search."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import MAX_S, N, chosen, data, objective, problem_of
from scipy.optimize import lsq_linear, minimize, nnls

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

pytestmark = pytest.mark.slow

SCALES = np.logspace(-1, 1, N)
BOUNDS = {
    "positive": (np.zeros(N), np.full(N, np.inf)),
    "box": (-0.7 / SCALES, 1 / SCALES),
    "mixed": (np.resize([0, -np.inf, -0.5], N) / SCALES, np.resize([1.5, 0, np.inf], N) / SCALES),
}


def bounded_fit(X, y, support, bounds):
    """The objective and the coefficients, intercept last."""
    support = list(support)
    sides = np.append(bounds[0][support], -np.inf), np.append(bounds[1][support], np.inf)
    found = lsq_linear(np.c_[X[:, support], np.ones(len(y))], y, sides, "bvls", tol=1e-14)
    return found.cost, found.x


@pytest.mark.parametrize("kind", BOUNDS)
def test_least_squares_matches_scipy_and_finds_the_optimum(kind):
    bounds, ratios = BOUNDS[kind], []
    for seed in range(20):
        (X, y), s = data(seed=seed, k=6, rho=(0.5, 0.9)[seed % 2]), 2 + seed % 2
        X = X * SCALES
        solution = jaxl0.solve(problem_of("least_squares", X, y, bounds=bounds), s, max_s=MAX_S)
        w, support = np.asarray(solution.w), chosen(solution)
        assert (
            solution.converged and np.all((bounds[0] <= w) & (w <= bounds[1])) and w[support].all()
        )
        np.testing.assert_allclose(
            [*w[support], solution.intercept], bounded_fit(X, y, support, bounds)[1], atol=1e-6
        )
        best = min(bounded_fit(X, y, c, bounds)[0] for c in itertools.combinations(range(N), s))
        ratios.append(float(solution.objective) / best)
    assert np.mean(np.array(ratios) < 1 + 1e-9) >= 0.95 and max(ratios) < 1.01


@pytest.mark.parametrize("method", ["pg", "apg+"])
def test_the_projection_ranks_by_what_is_gained_after_clipping(method):
    problem = jaxl0.least_squares(np.eye(4), [-9.0, 5, 3, 2.5], bounds=(0, [9, 0.5, 2, 9]))
    solution = jaxl0.solve(problem, 2, method=method, tol=1e-10)
    np.testing.assert_allclose(solution.w, [0, 0, 2, 2.5], atol=1e-8)


def test_a_classifier_with_groups_on_sparse_x():
    X, y = data("logistic", k=6)
    X[np.abs(X) < 0.5] = 0
    model = BestSubsetClassifier(2, bounds=(0, 1.2), feature_groups=np.arange(N) // 2).fit(
        sp.csr_array(X), y
    )
    values = [
        minimize(
            lambda v, A: objective("logistic", A @ v[:4] + v[4], y, v),
            np.zeros(5),
            (X[:, np.isin(np.arange(N) // 2, pair)],),
            bounds=[(0, 1.2)] * 4 + [(None, None)],
            tol=1e-14,
        ).fun
        for pair in itertools.combinations(range(N // 2), 2)
    ]
    assert 0 <= model.coef_.min() <= model.coef_.max() <= 1.2 and not model.optimal_
    assert objective("logistic", model.decision_function(X), y, np.zeros(1)) == pytest.approx(
        min(values)
    )


def test_positive_holds_in_the_folds_and_the_fit():
    X, y = data(k=6)
    model = BestSubsetRegressor(positive=True, ridge=0).fit(X, y)
    expected = bounded_fit(X, y, np.flatnonzero(model.support_), BOUNDS["positive"])[1]
    np.testing.assert_allclose([*model.coef_[model.support_], model.intercept_], expected)
    assert model.scores_.min() > 1.5 * BestSubsetRegressor(ridge=0).fit(X, y).scores_.min()


def test_derivatives_under_vmap_follow_the_bound_and_the_data():
    X, y = data(k=6)

    def summary(upper, scale, s):
        problem = problem_of("least_squares", X, scale * y, bounds=(-np.inf, upper))
        solution = jaxl0.solve(problem, s, max_s=MAX_S)
        return (solution.w**2).sum() + solution.objective + solution.intercept

    slopes = jax.jit(jax.vmap(jax.grad(summary, (0, 1)), (None, None, 0)))(
        0.9, 1.0, np.array([3, 5])
    )
    for slope, (a, b) in zip(slopes, 1e-6 * np.eye(2), strict=True):
        expected = [
            (summary(0.9 + a, 1 + b, s) - summary(0.9 - a, 1 - b, s)) / 2e-6 for s in (3, 5)
        ]
        np.testing.assert_allclose(slope, expected, rtol=1e-5)
        assert np.all(slope != 0)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.optimised
def test_non_negative_deconvolution(seed):
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 1000)
    X = np.exp(-0.5 * ((np.linspace(0, 1, 600)[:, None] - grid) / 0.015) ** 2)
    y = X[:, rng.choice(1000, 12, replace=False)] @ rng.uniform(1, 3, 12) + 0.02 * rng.normal(
        size=600
    )
    problem, dense = jaxl0.least_squares(X, y, bounds=(0, np.inf)), nnls(X, y, maxiter=10**5)[0]
    rivals = [nnls(X[:, np.argsort(-dense)[:s]], y)[1] ** 2 / 2 for s in range(1, 13)]
    for fits in (jaxl0.path(problem, range(1, 13)), jaxl0.sweep(problem, range(1, 13))):
        assert np.all(np.diff(fits.objective) < 0) and fits.values.min() >= 0
        assert np.all(fits.objective <= np.array(rivals) * (1 + 1e-9))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X, y: jaxl0.least_squares(X, y, bounds=(1, 2)), "lower is 1.0; zero must lie"),
        (lambda X, y: jaxl0.least_squares(X, y, bounds=(0, 3.5 - np.arange(N))), r"upper\[4\]"),
        (lambda X, y: jaxl0.least_squares(X, y, bounds=(0, [1, 2])), "one number or 14"),
        (lambda X, y: jaxl0.least_squares(X, y, bounds=0), "must be a pair"),
        (lambda X, y: jaxl0.multinomial(X, y > 0, bounds=(0, 1)), "takes no bounds"),
        (
            lambda X, y: jaxl0.solve(jaxl0.least_squares(X, y, bounds=(0, 1)), 1, method="grasp"),
            "grasp",
        ),
        (lambda X, y: BestSubsetRegressor(positive=True, certify=5).fit(X, y), "not take bounds"),
    ],
)
def test_bad_bounds(build, message):
    with pytest.raises(ValueError, match=message):
        build(*data())


@pytest.mark.parametrize("means", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_a_full_set_of_dummies_is_fitted_whichever_level_is_lowest(means):
    rng, level = np.random.default_rng(0), np.arange(60) % 3
    X = np.c_[np.eye(3)[level], rng.normal(size=(60, 3))]
    y = np.take(means, level) + 0.1 * rng.normal(size=60)
    settings = {"feature_groups": [0, 0, 0, 1, 2, 3], "bounds": (0, None)}
    solution = jaxl0.solve(jaxl0.least_squares(X, y, intercept=True, **settings), 1)
    best = np.sum((y - np.array([y[level == k].mean() for k in level])) ** 2) / 2
    assert solution.objective == pytest.approx(best)
    assert np.sum((solution.predict(X) - y) ** 2) / 2 == pytest.approx(best)


def test_no_single_change_gains_when_members_rest_on_their_bounds():
    bounds = np.zeros(N), np.full(N, 0.3)
    for seed in range(12):
        X, y = data(seed=seed, k=6, rho=0.9)
        problem = problem_of("least_squares", X, y, bounds=bounds)
        for fit in (jaxl0.solve(problem, 4, keep=[2]), jaxl0.solve_each(problem, 4, keep=[2])[0]):
            free = set(chosen(fit)) - {2}
            rests = [free - {i} for i in free] + [free] * (len(free) < 3)
            changed = [{2, j, *rest} for rest in rests for j in range(N)]
            best = min(bounded_fit(X, y, support, bounds)[0] for support in changed)
            assert fit.objective <= best * (1 + 1e-8)
