import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import M, N, data, exhaustive, logistic_regression
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxl0
from jaxl0.experiments import synthetic
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

NAMES = [f"x{j}" for j in range(N)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        BestSubsetRegressor(),
        BestSubsetClassifier(cv=2),
        # The checks vary the width of X, so only its first column can be named.
        BestSubsetRegressor(cv=2, pattern=jaxl0.at_most(1, {"first": [0]})),
    ],
    ids=["regressor", "classifier", "with a pattern"],
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 50


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [BestSubsetRegressor, BestSubsetClassifier])
def test_thousands_of_columns_go_to_the_search(estimator):
    X = np.random.default_rng(0).standard_normal((60, 4000))
    y = X[:, 7] > 0
    assert estimator([1], cv=2, ridge=1).fit(X, y.astype(int)).get_support(True).tolist() == [7]


def test_alpha_is_not_taken_for_a_penalty():
    X, y = data()
    with pytest.warns(UserWarning, match="the penalty is called ridge"):
        model = BestSubsetRegressor(3, alpha=10).fit(X, y)
    np.testing.assert_array_equal(model.coef_, BestSubsetRegressor(3).fit(X, y).coef_)


@pytest.mark.slow
@pytest.mark.parametrize("certify", ["auto", False])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_ridge_acts_on_standardised_columns(convert, certify):
    X, y = data()
    X = (X + 3) * np.logspace(-3, 3, N)
    X[:, 0] = 0.1
    weights = 1.0 + np.arange(M) % 4
    model = BestSubsetRegressor([3], ridge=20, criterion="bic", certify=certify).fit(
        convert(X), y, weights
    )
    scaled = StandardScaler().fit(X, sample_weight=weights).transform(X)
    support = exhaustive("least_squares", scaled, y, 3, ridge=20.0, weights=weights)[1]
    rival = Ridge(20).fit(scaled[:, support], y, weights)
    assert np.flatnonzero(model.support_).tolist() == support
    np.testing.assert_allclose(model.predict(convert(X)), rival.predict(scaled[:, support]))


def test_works_in_float64_while_x64_is_off():
    X, y = data()
    with jax.enable_x64(False):
        model = BestSubsetRegressor(3, certify=False).fit(X + 1e6, y)
        assert not jax.config.jax_enable_x64
    rival = LinearRegression().fit(X[:, model.support_], y)
    np.testing.assert_allclose(model.coef_[model.support_], rival.coef_, rtol=1e-8)


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (False, True), ("no", "yes")])
def test_the_classifier_returns_the_users_labels(labels):
    X, y = data("logistic")
    y = np.array(labels)[(y > 0).astype(int)]
    model = BestSubsetClassifier([3], criterion="aic").fit(X, y)
    rival = logistic_regression(0).fit(X[:, model.support_], y)
    np.testing.assert_array_equal(model.predict(X), rival.predict(X[:, model.support_]))
    np.testing.assert_allclose(
        model.predict_proba(X), rival.predict_proba(X[:, model.support_]), atol=1e-5
    )


def test_one_class():
    with pytest.raises(ValueError, match="only one class"):
        BestSubsetClassifier(2).fit(data()[0], np.zeros(M))


def test_separable_classes_warn_until_there_is_a_ridge():
    X = data()[0]
    with (
        pytest.warns(UserWarning, match="1 of the 2 features.*already separate"),
        pytest.warns(ConvergenceWarning, match="set a ridge"),
    ):
        model = BestSubsetClassifier([2], ridge=0).fit(X, X[:, 4] > 0)
    assert np.isfinite(model.coef_).all()
    assert BestSubsetClassifier([2], ridge=1).fit(X, X[:, 4] > 0).support_[4]


def test_a_level_seen_in_one_class_only_warns_too():
    X, y = data("logistic")
    X[:, 0] = (y > 0) & (np.arange(M) < 12)
    with pytest.warns(ConvergenceWarning, match="in part"):
        BestSubsetClassifier([2], ridge=0, keep=[0]).fit(X, y)


def test_the_automatic_range_covers_a_design_with_few_distinct_rows():
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(200, 3))
    model = BestSubsetRegressor(cv=np.arange(200) % 4).fit(X, X.sum(axis=1) + rng.normal(size=200))
    assert model.s_ == 3


def test_information_criteria_need_a_likelihood_and_counts():
    with pytest.raises(ValueError, match="criterion cv"):
        BestSubsetRegressor(loss="huber", criterion="bic").fit(*data())
    with pytest.warns(UserWarning, match="weights sum to 1"):
        BestSubsetRegressor([1, 2], criterion="bic").fit(*data(), np.full(M, 1 / M))


@pytest.mark.slow
def test_poisson_matches_a_glm_on_large_counts():
    X = data()[0]
    y = np.random.default_rng(0).poisson(np.exp(8 + 3 * X[:, 2] - X[:, 8]))
    y[np.argmin(y)] = 0
    model = BestSubsetRegressor(2, loss="poisson").fit(X, y)
    rival = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9).fit(X[:, [2, 8]], y)
    np.testing.assert_allclose(model.predict(X), rival.predict(X[:, [2, 8]]), rtol=1e-6)


@pytest.mark.slow
def test_huber_matches_scipy_and_is_free_of_units():
    X, y, w = synthetic(M, N, 3, snr=50)
    y[:4] += 500
    model = BestSubsetRegressor(3, loss="huber", huber_delta=0.5).fit(X, y)
    A = np.column_stack([X[:, w != 0], np.ones(M)])
    best = scipy.optimize.minimize(lambda v: scipy.special.huber(0.5, A @ v - y).sum(), np.zeros(4))
    np.testing.assert_allclose(model.predict(X), A @ best.x, atol=1e-4)
    small, large = (BestSubsetRegressor(3, loss="huber").fit(X, y * k) for k in (1e-6, 1e6))
    np.testing.assert_allclose(small.coef_ * 1e12, large.coef_, rtol=1e-6)


def test_names_keep_and_pickling():
    X, y = data()
    frame = pd.DataFrame(X, columns=NAMES)
    model = BestSubsetRegressor(3, keep=["x5", 7]).fit(frame, y)
    stored = pickle.dumps(model)
    support = exhaustive("least_squares", X, y, 3, keep=(5, 7))[1]
    assert pickle.loads(stored).get_feature_names_out().tolist() == [NAMES[j] for j in support]
    np.testing.assert_array_equal(pickle.loads(stored).predict(frame), model.predict(frame))
    assert b"jaxl0._" not in stored and b"jax._src" not in stored
    with pytest.raises(ValueError, match="keep names 'z'"):
        BestSubsetRegressor(3, keep="z").fit(frame, y)


@pytest.mark.slow
def test_a_grid_search_over_a_pipeline_compiles_once_for_each_shape(compilations):
    X, y, w = synthetic(103, N, 3, snr=30)
    pipeline = make_pipeline(BestSubsetRegressor(1, certify=False), LinearRegression())
    for rows in (82, 83, 103):  # of the folds, and of the refit
        pipeline.fit(X[:rows], y[:rows])
    compilations.clear()
    grid = {"bestsubsetregressor__s": [1, 2, 3], "bestsubsetregressor__ridge": [0, 1]}
    search = GridSearchCV(pipeline, grid, error_score="raise").fit(X, y)
    assert not compilations
    np.testing.assert_array_equal(search.best_estimator_[0].get_support(), w != 0)


def test_the_automatic_range_grows_while_its_largest_size_wins():
    X, y, w = synthetic(M, 30, 15, snr=1e4)
    model = BestSubsetRegressor(criterion="bic").fit(X, y)
    assert model.support_[w != 0].all() and model.s_ == model.sizes_[np.argmin(model.scores_)]


def test_groups_reach_the_splitter():
    X, y = data()
    groups = np.arange(M) // 10
    given = BestSubsetRegressor([1, 4], cv=GroupKFold(3)).fit(X, y, groups=groups)
    listed = BestSubsetRegressor([1, 4], cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    np.testing.assert_array_equal(given.scores_, listed.scores_)


def test_warns_at_max_iter_and_names_bad_places():
    X, y = data()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        BestSubsetRegressor(3, max_iter=1, certify=False).fit(X, y)
    with pytest.raises(ValueError, match=r"sample_weight\[3\] is -1"):
        BestSubsetRegressor(3).fit(X, y, np.where(np.arange(M) == 3, -1, 1))
    with pytest.raises(ValueError, match=r"s is 2\.5"):
        BestSubsetRegressor(2.5).fit(X, y)
    X[4, 2] = np.nan
    with pytest.raises(ValueError, match=r"X\[4, 2\] is nan"):
        BestSubsetRegressor(3).fit(X, y)


@pytest.mark.parametrize("certify", ["auto", False])
def test_folds_are_checked_against_the_real_rows(certify):
    X, y, mask = *data(m=30), np.arange(30) < 20
    by_mask, by_index = (
        BestSubsetRegressor([1, 2], cv=[pair], certify=certify).fit(X, y).scores_
        for pair in ((mask, ~mask), (np.arange(20), np.arange(20, 30)))
    )
    np.testing.assert_array_equal(by_mask, by_index)
    with pytest.raises(ValueError, match="outside 0 to 29"):
        BestSubsetRegressor(cv=[(np.arange(20), np.arange(20, 40))], certify=certify).fit(X, y)


def test_a_fold_label_of_minus_one_is_a_fold():
    first, second = (BestSubsetRegressor([2], cv=np.arange(M) % 3 - i).fit(*data()) for i in (0, 1))
    assert first.scores_ == second.scores_


@pytest.mark.parametrize("inner", [3, GroupKFold(2)], ids=str)
def test_metadata_routing_sends_groups_to_the_splitters_that_ask(inner):
    (X, y), groups, model = data(), np.arange(M) // 6, BestSubsetRegressor([1, 4], cv=inner)
    with config_context(enable_metadata_routing=True):
        settings = {"cv": GroupKFold(2), "params": {"groups": groups}, "error_score": "raise"}
        found = cross_validate(model, X, y, return_estimator=True, return_indices=True, **settings)
    rows = found["indices"]["train"][0]
    model.fit(X[rows], y[rows], groups=groups[rows])
    np.testing.assert_array_equal(found["estimator"][0].scores_, model.scores_)
