"""`infer`: its error rate on generated tables, and its tests against statsmodels."""

import json
import types

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from matplotlib import pyplot

import jaxl0
from jaxl0._cli.main import main
from jaxl0._selection.halves import halves_of
from jaxl0.experiments import synthetic
from jaxl0.sklearn import BestSubsetRegressor

M, N = 200, 6


def test_false_findings_are_rare_and_strong_columns_are_found():
    false = missed = found = 0
    for seed in range(20):
        X, y, w = synthetic(120, 300, 3, rho=0.5, snr=5, seed=seed)
        if seed % 2:
            y, w = np.random.default_rng(seed).normal(size=120), 0 * w
        result = jaxl0.infer(jaxl0.least_squares(X, y, intercept=True), 6, splits=10, seed=seed)
        rejected = result.p_values <= 0.05
        np.testing.assert_array_equal(rejected, (result.lower > 0) | (result.upper < 0))
        false += rejected[w == 0].any()
        missed += np.any((w < result.lower) | (w > result.upper))
        found += rejected[w != 0].sum()
    assert false <= 1 and missed <= 1 and found >= 27


@pytest.mark.slow
@jax.enable_x64(False)
def test_a_small_part_of_a_near_dependency_is_not_found():
    """The column's own variance lies along a direction too flat for float32 to measure."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(M, N)) * [1, 0.01, 1, 1, 1, 1]
    X[:, 2] = X[:, 0] + X[:, 1] + 1e-3 * rng.normal(size=M)
    y = X[:, 2] + 0.003 * rng.normal(size=M)
    result = jaxl0.infer(
        jaxl0.least_squares(X, y, intercept=True), 3, how="splits", splits=4, keep=[0, 1, 2]
    )
    assert result.p_values[1] == 1 and result.lower[1] < 0 < result.upper[1]


def small_table(seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(M, N)) * np.logspace(-3, 3, N) + 10
    return X, (X[:, :2] - 10) / np.logspace(-3, 3, N)[:2] @ [0.8, -0.4], rng


def assert_is_the_wider_test(result, fits, rows):
    """One split with every column kept is a Wald test, at half of 5% over N columns."""
    estimates = fits[0].params[:N]
    freedom = rows - len(fits[0].params)
    errors = np.max([fit.bse[:N] for fit in fits], axis=0) * np.sqrt(rows / freedom)
    margins = scipy.stats.t.isf(0.05 / 4 / N, freedom) * errors
    np.testing.assert_allclose(result.lower, estimates - margins, rtol=1e-5)
    np.testing.assert_allclose(result.upper, estimates + margins, rtol=1e-5)
    p_values = 4 * N * scipy.stats.t.sf(np.abs(estimates) / errors, freedom)
    np.testing.assert_allclose(result.p_values, np.minimum(p_values, 1), rtol=1e-4)


@pytest.mark.slow
def test_one_split_is_a_wald_test_on_the_other_half():
    X, z, rng = small_table()
    offset = rng.normal(size=M)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(z + offset)))
    problem = jaxl0.glm(X, y, intercept=True, offset=offset, ridge=5.0)
    result = jaxl0.infer(problem, N, how="splits", splits=1, keep=range(N))
    rows = halves_of(problem, 1, 0)[0].test
    A = np.column_stack([X, np.ones(M)])[rows]
    model = sm.GLM(y[rows], A, sm.families.Poisson(), offset[rows])
    fits = [model.fit(tol=1e-12, cov_type=kind) for kind in ("nonrobust", "HC0")]
    assert_is_the_wider_test(result, fits, rows.sum())


@pytest.mark.slow
def test_coxs_model_is_tested_by_its_partial_likelihood():
    X, z, rng = small_table(1)
    time, event = rng.exponential(np.exp(-z)), rng.random(M) < 0.8
    problem = jaxl0.cox(X, time, event)
    result = jaxl0.infer(problem, N, how="splits", splits=1, keep=range(N))
    rows = halves_of(problem, 1, 0)[0].test
    model = sm.PHReg(time[rows], X[rows] - 10, event[rows])
    fit = model.fit()
    # The score residuals, summed directly.
    risks = np.exp(model.exog @ fit.params)
    shares = (time[rows][:, None] <= time[rows]) * risks
    shares /= shares.sum(axis=1, keepdims=True)
    deviations = model.exog[None] - (shares @ model.exog)[:, None]
    own = event[rows][:, None] * (np.eye(rows.sum()) - shares)
    influence = np.einsum("ei,eij->ij", own, deviations) @ fit.cov_params()
    sandwich = types.SimpleNamespace(bse=np.linalg.norm(influence, axis=0))
    assert_is_the_wider_test(result, [fit, sandwich], event[rows].sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no term can be tested")
@pytest.mark.parametrize("how", ["full", "splits"])
def test_columns_that_separate_or_repeat_are_not_found(how):
    X, z, rng = small_table(2)
    y = z + rng.logistic(size=M) > 0
    X[:, 2] = y & (rng.random(M) < 0.5)
    X[:, 3] = 2 * X[:, 1]
    result = jaxl0.infer(jaxl0.logistic(X, y, intercept=True), N, how=how, splits=4, keep=range(N))
    assert np.all(result.p_values[1:4] == 1) and np.all(result.lower[1:4] == -np.inf)
    assert np.isfinite(result.upper[[0, 4, 5]]).all()
    X[:, 2] = y
    result = jaxl0.infer(jaxl0.logistic(X, y, intercept=True), N, how=how, splits=4, keep=range(N))
    assert np.all(result.p_values == 1)


@pytest.mark.slow
def test_the_estimator_and_the_command_test_a_category_as_one(tmp_path, capsys):
    X, z, rng = small_table(3)
    frame = pd.DataFrame(X[:, :4]).add_prefix("x").assign(kind=rng.choice([*"abc"], M))
    y = z + 2 * (frame.kind == "b") + rng.normal(size=M)
    model = BestSubsetRegressor().fit(frame, y)
    result = model.infer(frame, y)
    p_values = dict(zip(model.term_names_, result.p_values, strict=True))
    assert p_values["kind=a"] == p_values["kind=c"] < 1e-6 and p_values["x0"] < 1e-4
    assert min(p_values["x2"], p_values["x3"]) > 0.05 and result.lower[0] < 800 < result.upper[0]
    assert "kind=b" in repr(result)
    labels = [
        label.get_text().split()[0] for label in jaxl0.plot.intervals(result).get_yticklabels()
    ]
    assert labels[:2] == ["kind=b", "x0"] and len(labels) == 6  # the reference has no interval
    pyplot.close("all")

    file = str(tmp_path / "table.csv")
    frame.assign(y=y).to_csv(file, index=False)
    assert main(["fit", file, "--target", "y", "--whole-columns", "--infer", "--json"]) == 0
    for term in json.loads(capsys.readouterr().out)["features"]:
        assert term["p_value"] == pytest.approx(p_values[term["name"]])


def test_what_infer_does_not_take_is_named():
    X, z, _ = small_table()
    problem = jaxl0.least_squares(X, z)
    with pytest.raises(ValueError, match="too few rows"):
        jaxl0.infer(jaxl0.least_squares(X[:9], z[:9]), 3, how="splits")
    with pytest.raises(ValueError, match="bounds"):
        jaxl0.infer(jaxl0.least_squares(X, z, bounds=(0, None)), 3)
    with pytest.raises(ValueError, match="one output"):
        jaxl0.infer(jaxl0.least_squares(X, X[:, :2]), 3)
    with pytest.raises(ValueError, match="fitted with groups="):
        BestSubsetRegressor(2).fit(X, z, groups=np.arange(M) // 4).infer(X, z)
    with pytest.raises(ValueError, match="how must be"):
        jaxl0.infer(problem, 3, how="both")
    with pytest.raises(ValueError, match="all 6 columns needs more than 6 rows"):
        jaxl0.infer(jaxl0.least_squares(X[:6], z[:6]), 3, how="full")
    with pytest.raises(ValueError, match="level"):
        jaxl0.infer(problem, 3, level=95)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda problem: jaxl0.infer(problem, 3))(problem)
