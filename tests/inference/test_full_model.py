"""`infer(how="full")` against statsmodels, and the tables on which tests could mislead."""

import error_rates
import numpy as np
import pytest
import statsmodels.api as sm
from error_rates import TRUE, drawn, problem_of
from scipy.special import expit
from scipy.stats import norm

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

slow = pytest.mark.slow
MODELS = [pytest.param(m, marks=[slow] * (m != "least_squares")) for m in error_rates.MODELS]


@pytest.mark.parametrize("model", MODELS)
def test_estimates_and_errors_are_those_of_statsmodels(model):
    table = drawn("narrow", model, 0)
    found, fit = jaxl0.infer(problem_of(model, table), 4), error_rates.textbook(model, table)
    m, n = table.X.shape
    errors = fit.bse
    if model in ("least_squares", "poisson"):  # their variance may not be the model's
        errors = np.maximum(errors, fit.model.fit(cov_type="HC0", disp=0).bse / (1 - 26 / m) ** 0.5)
    assert (found.how, found.tests) == ("full", n + 1)
    np.testing.assert_allclose(found.estimates, fit.params[:n], atol=1e-5)
    np.testing.assert_allclose(found.standard_errors, errors[:n], rtol=1e-4)
    if model in ("logistic", "ordinal", "cox"):
        counts = {"ordinal": m, "cox": np.sum(table.y[1])}
        widening = 1 - n / counts.get(model, np.inf)
        adjusted = np.minimum((n + 1) * 2 * norm.sf(np.abs(fit.tvalues[:n]) * widening**0.5), 1)
        np.testing.assert_allclose(found.own_p_values, adjusted, rtol=1e-2)
    if model == "logistic":
        joint = fit.wald_test(np.eye(n + 1)[n - 4 : n], scalar=True).pvalue
        np.testing.assert_allclose(found.p_values[-4:], min((n + 1) * joint, 1), rtol=1e-4)


@slow
def test_strata_late_entry_and_offsets_reach_the_full_model():
    X, _, (time, event), *_ = drawn("narrow", "cox", 1)
    rng = np.random.default_rng(0)
    rows = {"strata": rng.integers(3, size=350), "offset": rng.normal(size=350)}
    rows["entry"] = time * rng.uniform(0, 0.6, 350)
    found = jaxl0.infer(jaxl0.cox(X[:, :6], time, event, ridge=9.0, **rows), 2)
    fit = sm.PHReg(time, X[:, :6], event, ties="efron", **rows).fit()
    np.testing.assert_allclose(found.estimates, fit.params, atol=1e-6)
    np.testing.assert_allclose(found.standard_errors, fit.bse, rtol=1e-5)


@slow
def test_clusters_get_at_least_the_errors_of_the_cluster_sandwich():
    table = drawn("clusters", "least_squares", 0)
    found = jaxl0.infer(problem_of("least_squares", table), 4, groups=table.groups)
    plain = error_rates.textbook("least_squares", table)
    robust = plain.model.fit(cov_type="cluster", cov_kwds={"groups": table.groups})
    ratios = found.standard_errors / np.maximum(plain.bse, robust.bse)[:-1]
    assert ratios.min() > 0.999 and ratios.max() < 1.3


@pytest.mark.parametrize("how", ["full", pytest.param("splits", marks=slow)])
def test_a_p_value_is_small_exactly_when_its_interval_leaves_out_zero(how):
    outcomes = set()
    for seed, level in enumerate([0.5, 0.8, 0.95, 0.99] * 3):
        problem = problem_of("least_squares", drawn("narrow", "least_squares", seed))
        found = jaxl0.infer(problem, 8, how=how, level=level, splits=3 + seed % 2, seed=seed)
        leaves_out_zero = (found.lower > 0) | (found.upper < 0)
        np.testing.assert_array_equal(found.own_p_values < 1 - level, leaves_out_zero)
        alone = ~found.grouped
        np.testing.assert_array_equal(found.p_values[alone], found.own_p_values[alone])
        outcomes |= set(leaves_out_zero[TRUE])
    assert outcomes == {False, True}


def with_a_noisy_total(m, n, true, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(m, n))
    total = X[:, 1 : true + 1].sum(axis=1)
    X[:, 0] = 0.95 * total / true**0.5 + 0.31 * rng.normal(size=m)
    return X, total, rng


@slow
def test_halves_that_cannot_carry_the_model_say_so():
    X, total, rng = with_a_noisy_total(60, 12, 8, 0)
    y = 2 * total + rng.normal(size=60)
    model = BestSubsetRegressor().fit(X, y)
    for how in ("auto", "splits"):
        found = model.infer(X, y, how=how)
        assert found.p_values[0] > 0.5 and found.p_values[1:9].max() < 1e-3
    with pytest.warns(UserWarning, match="half of the 24 rows can carry 6 columns"):
        found = BestSubsetRegressor(8).fit(X[:24], y[:24]).infer(X[:24], y[:24], how="splits")
    assert np.all(found.p_values == 1) and np.all(np.isinf(found.upper))


@slow
@pytest.mark.parametrize("how", ["full", "splits"])
def test_a_stand_in_is_not_found(how):
    false = 0
    for seed in range(6):
        X, total, rng = with_a_noisy_total(400, 30, 4, seed)
        problem = jaxl0.logistic(X, total + rng.logistic(size=400) > 0, intercept=True)
        false += jaxl0.infer(problem, 10, how=how, splits=10).p_values[0] < 0.05
    assert false == 0


@slow
@pytest.mark.parametrize("how", ["full", "splits"])
def test_a_tallied_case_counts_once(how):
    false = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, successes = rng.normal(size=(30, 4)), rng.binomial(200, expit(rng.normal(size=30)))
        X, y = np.vstack([X, X]), np.repeat([1, 0], 30)
        problem = jaxl0.logistic(X, y, weights=[*successes, *200 - successes], intercept=True)
        false += jaxl0.infer(problem, 2, how=how, splits=10).p_values.min() < 0.05
    assert false <= 1


@slow
def test_weights_make_no_events_and_few_tallies_draw_a_warning():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 4)), np.arange(60) < 6
    with pytest.warns(UserWarning, match=r"no term is tested.*\(6 with the rarest.*how='full'"):
        jaxl0.infer(jaxl0.logistic(X, y, weights=rng.integers(50, 150, 60), intercept=True), 2)
    X, y = np.tile(X[:15], (4, 1)), np.arange(60) < 30
    with pytest.warns(UserWarning, match="tallies of only 15 cases"):
        problem = jaxl0.logistic(X[:, :2], y, weights=rng.integers(50, 150, 60), intercept=True)
        jaxl0.infer(problem, 2, how="full")


@slow
def test_weights_that_sum_to_one_are_as_weights_of_one():
    X, _, y, *_ = drawn("narrow", "logistic", 1)
    weights = np.full(350, 1 / 350)
    plain = BestSubsetClassifier(4).fit(X, y).infer(X, y)
    found = BestSubsetClassifier(4).fit(X, y, weights).infer(X, y, weights)
    assert plain.p_values.min() < 0.05
    np.testing.assert_allclose(found.p_values, plain.p_values, rtol=1e-5)
