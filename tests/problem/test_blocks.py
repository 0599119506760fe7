"""Groups of columns, many classes and many outputs, against exhaustive search."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from reference import M, N, chosen, data, least_loss, logistic_regression
from scipy.special import comb, softmax
from sklearn.linear_model import LinearRegression, Ridge

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

pytestmark = pytest.mark.slow

GROUPS = np.array([*"dcadbeacfgdfh", "i"])  # nine groups of one to three columns, in no order
SINGLES = np.arange(N)
FAMILIES = {
    "groups": ("least_squares", 1, GROUPS),
    "logistic groups": ("logistic", 2, GROUPS),
    "outputs": ("least_squares", 3, SINGLES),
    "classes": ("multinomial", 3, SINGLES),
    "outputs and groups": ("least_squares", 3, GROUPS),
    "classes and groups": ("multinomial", 3, GROUPS),
}


def drawn(kind, seed=0, m=M, n=N):
    loss, k, _ = FAMILIES[kind]
    X, rng = data(seed=seed, m=m, n=n, rho=(0.5, 0.9)[seed % 2])[0], np.random.default_rng(seed)
    z = X[:, rng.choice(n, 5, replace=False)] @ rng.normal(size=(5, k))
    z += 1.5 * rng.normal(size=z.shape)
    return X, z.squeeze() if loss == "least_squares" else z.argmax(axis=1)


def built(kind, X, y, **settings):
    loss, _, groups = FAMILIES[kind]
    settings = {"intercept": True, "ridge": 0.1, "feature_groups": groups, **settings}
    return getattr(jaxl0, loss)(X, y, **settings)


def optimum(loss, X, y, groups, s, ridge):
    subsets = itertools.combinations(np.unique(groups), s)
    return min(least_loss(loss, X[:, np.isin(groups, subset)], y, ridge) for subset in subsets)


def assert_mostly_optimal(ratios):
    ratios = np.array(ratios)
    assert np.mean(ratios < 1 + 1e-6) >= 0.95 and 1 - 1e-6 < ratios.min() <= ratios.max() < 1.02


@pytest.mark.parametrize("kind", FAMILIES)
def test_finds_the_exhaustive_optimum(kind):
    (loss, _, groups), ratios = FAMILIES[kind], []
    for seed in range(20):
        (X, y), s = drawn(kind, seed), 2 + seed % (2 if groups is SINGLES else 3)
        solution = jaxl0.solve(built(kind, X, y), s, max_s=4)
        taken = np.unique(groups[chosen(solution)])
        assert solution.converged and solution.swap_optimal and taken.size == s
        assert chosen(solution) == np.flatnonzero(np.isin(groups, taken)).tolist()
        ratios.append(solution.objective / optimum(loss, X, y, groups, s, 0.1))
    assert_mostly_optimal(ratios)


@pytest.mark.parametrize("kind", ["outputs and groups", "classes and groups"])
def test_coefficients_match_scikit_learn(kind):
    X, y = drawn(kind)
    solution = jaxl0.solve(built(kind, X, y), 3, max_s=4)
    rival = Ridge(0.1) if y.ndim == 2 else logistic_regression(0.1)
    rival.fit(X[:, chosen(solution)], y)
    assert solution.w.shape == (N, 3) and "shaped" in repr(solution)
    np.testing.assert_allclose(solution.w[np.array(chosen(solution))], rival.coef_.T, atol=1e-5)
    np.testing.assert_allclose(solution.intercept, rival.intercept_, atol=1e-5)
    for convert in (np.asarray, sp.csr_array):
        np.testing.assert_allclose(
            solution.predict(convert(X)), X @ solution.w + solution.intercept[None]
        )


def test_how_a_category_is_coded_does_not_matter():
    """There are too many columns for one pool, so this holds the screening to it too."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        levels = rng.choice(4, size=(150, 100), p=[0.55, 0.3, 0.1, 0.05])
        y = rng.normal(size=(4, 100))[levels, np.arange(100)][:, :6].sum(axis=1) + rng.normal(
            size=150
        )
        full, found = np.eye(4)[levels], []
        for coding in (np.eye(4), np.eye(4) * [0, 1, 1, 1], np.tri(4), rng.normal(size=(4, 4)) + 5):
            groups = np.arange(400) // 4
            problem = built(
                "groups", (full @ coding).reshape(150, 400), y, ridge=0, feature_groups=groups
            )
            solution = jaxl0.solve(problem, 7)
            found.append((chosen(solution), pytest.approx(float(solution.objective))))
        assert all(each == found[0] for each in found)


@pytest.mark.parametrize("method", ["apg+", "apg-ll+", "grasp"])
def test_a_named_method_ends_at_a_fixed_point_of_the_block_projection(method):
    X, y = drawn("classes and groups")
    problem = built("classes and groups", X, y, intercept=False)
    solution = jaxl0.solve(problem, 2, method=method, keep=[0], tol=1e-8)
    w = np.asarray(solution.w)
    gradient = X.T @ (softmax(X @ w, axis=1) - np.eye(3)[y]) + 0.1 * w
    trial = w - 0.999 / (np.linalg.norm(X, 2) ** 2 / 2 + 0.1) * gradient
    norms = {group: np.linalg.norm(trial[group == GROUPS]) for group in set(GROUPS) - {"d"}}
    inside = np.isin(GROUPS, ["d", max(norms, key=norms.get)])
    assert chosen(solution) == np.flatnonzero(inside).tolist()
    if method != "grasp":  # it may rest elsewhere, and says so
        np.testing.assert_allclose(w, trial * inside[:, None], atol=1e-6)


@pytest.mark.parametrize(("convert", "devices"), [(sp.csr_array, 0), (np.asarray, 4)])
def test_sparse_and_split_columns_equal_dense(convert, devices):
    X, y = drawn("classes", m=80, n=301)
    X[np.abs(X) < 1] = 0
    groups = np.random.default_rng(0).integers(120, size=301)
    mesh = jax.sharding.Mesh(jax.devices()[:devices], ("devices",)) if devices else None
    other, plain = (
        jaxl0.solve(built("classes", A, y, feature_groups=groups, mesh=on), 3, keep=[300])
        for A, on in ((convert(X), mesh), (X, None))
    )
    assert chosen(other) == chosen(plain) and 300 in chosen(plain)
    np.testing.assert_allclose(other.w, plain.w, atol=1e-5)


def test_jit_vmap_over_s_and_grad():
    X, y = drawn("classes and groups")

    def summary(ridge, s):
        solution = jaxl0.solve(built("classes and groups", X, y, ridge=ridge), s, max_s=4)
        return (solution.w**2).sum() + solution.intercept[0] + solution.objective

    sizes = np.array([0, 1, 3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary), (None, 0)))(0.1, sizes)
    np.testing.assert_allclose(values, [summary(0.1, s) for s in sizes])
    differences = [(summary(0.1 + 1e-5, s) - summary(0.1 - 1e-5, s)) / 2e-5 for s in sizes]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "kind", ["outputs and groups", pytest.param("classes and groups", marks=pytest.mark.slow)]
)
def test_criteria_count_coefficients_and_plots_draw_blocks(kind):
    X, y = drawn(kind)
    X[:, 3] = X[:, 0] - X[:, 10]  # redundant in its group
    loss, sizes, problem = FAMILIES[kind][0], np.arange(4), built(kind, X, y, ridge=0)
    choice = jaxl0.select(problem, sizes, criterion="ebic", keep=[])
    losses = np.array([optimum(loss, X, y, GROUPS, s, 0) for s in sizes])
    ranks = np.array(
        [np.linalg.matrix_rank(np.c_[X[:, chosen(f)], np.ones(M)]) - 1 for f in choice.path]
    )
    deviance, each = (2 * losses, 2) if y.ndim == 1 else (3 * M * np.log(2 * losses / 3 / M), 3)
    expected = deviance + each * ranks * np.log(M) + 2 * np.log(comb(9, sizes))
    np.testing.assert_allclose(choice.scores, expected, rtol=1e-7)
    assert choice.path.predict(X).shape == (4, M, 3)
    swept = jaxl0.sweep(problem, sizes, method="pg", max_iter=3)
    assert [np.unique(GROUPS[chosen(one)]).size for one in swept] == sizes.tolist()

    ax = jaxl0.plot.path(choice, Figure().subplots(), feature_groups=GROUPS)
    line = next(line for line in ax.lines if line.get_label() in set(GROUPS))
    norms = np.linalg.norm(np.asarray(choice.path.w)[:, line.get_label() == GROUPS], axis=(1, 2))
    np.testing.assert_allclose(line.get_xydata(), np.c_[sizes, norms])


@pytest.mark.optimised
def test_one_wide_group_among_many_single_columns():
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(900, 1500)), np.maximum(np.arange(1500), 499)
    y = 0.3 * X[:, :500].sum(axis=1) + 3 * X[:, [700, 1200]].sum(axis=1) + rng.normal(size=900)
    solution = jaxl0.solve(built("groups", X, y, feature_groups=groups), 3)
    assert chosen(solution) == [*range(500), 700, 1200] and solution.support.size == 502


def test_the_regressor_takes_outputs_and_groups_by_name():
    X, Y = drawn("outputs and groups")
    frame = pd.DataFrame(X).add_prefix("x")
    members = {group: frame.columns[group == GROUPS].tolist() for group in "acdf"}
    indices = [np.flatnonzero(group == GROUPS) for group in "acdf"]
    by_column = dict(zip(frame.columns, GROUPS, strict=True))
    for groups in (GROUPS, members, indices, by_column, pd.Series(by_column)[::-1]):
        model = BestSubsetRegressor(3, feature_groups=groups, keep="x0").fit(frame, Y)
        assert model.support_[GROUPS == "d"].all() and np.unique(GROUPS[model.support_]).size == 3
        rival = LinearRegression().fit(model.transform(frame), Y)
        np.testing.assert_allclose(model.coef_[:, model.support_], rival.coef_)
        np.testing.assert_allclose(model.predict(frame), rival.predict(model.transform(frame)))
    with pytest.raises(ValueError, match="several outputs need the squared loss"):
        BestSubsetRegressor(loss="huber").fit(X, Y)
    with pytest.raises(ValueError, match="names 'z', but X has no such column"):
        BestSubsetRegressor(feature_groups=[["x0", "z"]]).fit(frame, Y)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"b": 3}])
def test_the_classifier_takes_many_classes_and_their_weights(class_weight):
    X, y = drawn("classes")
    y = np.array([*"cab"])[y]
    model = BestSubsetClassifier(2, class_weight=class_weight).fit(X, y)
    rival = logistic_regression(0).set_params(class_weight=class_weight).fit(model.transform(X), y)
    assert model.coef_.shape == (3, N) and model.classes_.tolist() == [*"abc"]
    np.testing.assert_array_equal(model.predict(X), rival.predict(model.transform(X)))
    np.testing.assert_allclose(
        model.predict_proba(X), rival.predict_proba(model.transform(X)), atol=1e-5
    )
    with pytest.raises(ValueError, match="class_weight names 'z'"):
        BestSubsetClassifier(2, class_weight={"z": 2}).fit(X, y)


def test_a_class_of_one_row_gives_a_finite_fit():
    X, y = drawn("classes")
    y = np.where(np.arange(M) == 0, 2, y == 0)
    model = BestSubsetClassifier().fit(X, y)
    assert np.isfinite([*model.coef_.ravel(), *model.intercept_, *model.scores_]).all()
    assert model.s_ > 0 and model.scores_.max() < 1.5


@pytest.mark.parametrize("name", ["glass", "cars93"])
@pytest.mark.optimised
def test_real_tables_reach_the_exhaustive_optimum(data_folder, name):
    table = pd.read_csv(
        data_folder / "tables" / f"{name}.csv", keep_default_na=False, na_values=["", "NA"]
    )
    table = table.drop(
        columns=["rownames", "Unnamed: 0", "Model", "Make", "Min.Price", "Max.Price"],
        errors="ignore",
    )
    if name == "glass":
        loss, sizes, y = "multinomial", range(1, 9), pd.factorize(table.pop("type"))[0]
    else:
        loss, sizes, y = "least_squares", range(1, 6), table.pop("Price").to_numpy()
    terms = pd.get_dummies(table.fillna(table.mean(numeric_only=True)), prefix_sep="=", dtype=float)
    X, groups = (
        ((terms - terms.mean()) / terms.std()).to_numpy(),
        terms.columns.str.split("=").str[0],
    )
    ratios = []
    for ridge in (1e-10, 0.1) if name == "glass" else (0,):
        problem = getattr(jaxl0, loss)(X, y, intercept=True, ridge=ridge, feature_groups=groups)
        for s in sizes:
            found = jaxl0.solve(problem, s, max_s=max(sizes)).objective
            ratios.append(found / optimum(loss, X, y, groups, s, ridge))
    assert_mostly_optimal(ratios)
