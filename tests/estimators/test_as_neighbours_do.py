"""The estimators beside scikit-learn's scorers and wrappers, and R's conventions for survival."""

import itertools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference import M, N, data
from sklearn import clone, config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, VotingClassifier
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ShuffleSplit,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)

import jaxl0
from jaxl0._estimators.survival import Curves
from jaxl0._families.concordance import concordance
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

slow = pytest.mark.slow
FOLDS = KFold(5, shuffle=True, random_state=0)
GRADES = ["low", "medium", "high"]


def outcome(kind, z, rng):
    if kind == "cox":
        return np.column_stack([rng.exponential(np.exp(-z)), rng.random(M) < 0.8])
    if kind == "poisson":
        return rng.poisson(np.exp(z / 2))
    if kind in ("logistic", "ordinal"):
        cuts = [0] if kind == "logistic" else [-1, 1]
        return np.array(GRADES)[np.digitize(z + rng.logistic(size=M), cuts)]
    return z + rng.normal(size=M)


def own_score(estimator, X, y, sample_weight=None):
    return estimator.score(X, y, sample_weight=sample_weight)


def lasting(estimator, X, y, sample_weight=None):
    errors = estimator.predict_survival_function(X, [1.0])[:, 0] - (y[:, 0] > 1)
    return -np.average(errors**2, weights=sample_weight)


def by_column_name(estimator, X, y, sample_weight=None):
    return -np.average(np.abs(estimator.predict(X) - y) * X["x0"] ** 2, weights=sample_weight)


KINDS = {
    "squared": (BestSubsetRegressor(), ["r2", "neg_mean_absolute_error", by_column_name]),
    "huber": (BestSubsetRegressor(loss="huber", huber_delta=2.0), ["r2", own_score]),
    "poisson": (BestSubsetRegressor(loss="poisson"), ["neg_mean_poisson_deviance", own_score]),
    "logistic": (BestSubsetClassifier(class_weight={"low": 3}), ["neg_log_loss", "accuracy"]),
    "ordinal": (BestSubsetClassifier(ordered=GRADES), ["f1_macro", own_score]),
    "cox": (BestSubsetCox(ties="breslow"), [own_score, lasting]),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[slow] * (kind != "squared")) for kind in KINDS]
)
def test_the_scores_in_fit_are_those_of_a_loop_over_the_folds(kind):
    """Every column is kept, so both fit one model. Whole weights are then copies of the rows."""
    estimator, scorers = KINDS[kind]
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(M, 3))).add_prefix("x")
        y, scoring = outcome(kind, X.x0.to_numpy(), rng), scorers[seed % len(scorers)]
        weights = rng.integers(1, 3, M) if rng.random() < 0.7 else None
        splitters = (FOLDS, GroupKFold(5), ShuffleSplit(5, test_size=0.3, random_state=seed))
        groups = rng.permutation(M) // 4 if seed % 3 == 1 else None
        folds = list(splitters[seed % 3].split(X, y, groups))
        alone = clone(estimator).set_params(s=3, ridge=0)
        model = clone(alone).set_params(s=[3], scoring=scoring, cv=folds).fit(X, y, weights)

        if weights is None:
            expected = cross_val_score(alone, X, y, scoring=scoring, cv=folds)
        else:
            expected = []
            for train, test in folds:
                train, test = (np.repeat(rows, weights[rows]) for rows in (train, test))
                copied = clone(alone).fit(X.iloc[train], y[train])
                expected.append(get_scorer(scoring)(copied, X.iloc[test], y[test]))
        np.testing.assert_allclose([model.cv_score_, *model.scores_], np.mean(expected), atol=2e-3)


def test_a_scorer_that_takes_no_weights_is_called_without_them():
    X, y = data()
    weights = np.random.default_rng(0).uniform(1, 3, M)
    for scoring in ("neg_max_error", lambda estimator, X, y: estimator.score(X, y)):
        with pytest.warns(UserWarning, match="takes no sample_weight"):
            model = BestSubsetRegressor([N], scoring=scoring, cv=FOLDS, ridge=0).fit(X, y, weights)
        params = {"sample_weight": weights}
        scores = cross_val_score(
            BestSubsetRegressor(N), X, y, scoring=scoring, cv=FOLDS, params=params
        )
        assert model.cv_score_ == pytest.approx(scores.mean())


def test_a_lost_offset_is_reported_by_predict():
    X, y = data()
    offset = np.sin(np.arange(M))
    with config_context(enable_metadata_routing=True):
        with pytest.warns(UserWarning, match="fitted with offset="):
            GridSearchCV(BestSubsetRegressor(), {"s": [1]}, scoring="r2").fit(X, y, offset=offset)
        with pytest.warns(UserWarning, match="fitted with offset="):
            cross_val_predict(BestSubsetRegressor(1), X, y, params={"offset": offset})
    model = BestSubsetRegressor(1).fit(X, y, offset=offset)
    np.testing.assert_allclose(model.predict(X, offset), model.predict(X, 0) + offset)


def test_groups_reach_the_inner_folds():
    X, y = data()
    groups, model = np.arange(M) // 3, BestSubsetRegressor([1, 4], ridge=0)
    asked = {"params": {"groups": groups}, "return_estimator": True, "return_indices": True}
    with config_context(enable_metadata_routing=True):
        found = cross_validate(model, X, y, cv=GroupKFold(2), **asked)
    rows = found["indices"]["train"][0]
    expected = model.fit(X[rows], y[rows], groups=groups[rows]).scores_
    np.testing.assert_array_equal(found["estimator"][0].scores_, expected)


@slow
def test_class_weights_do_not_weigh_the_score():
    X, signs = data("logistic")
    settings = {"class_weight": {-1: 1, 1: 50}, "ridge": 1.0, "standardize": False}
    model = BestSubsetClassifier([N], cv=FOLDS, **settings).fit(X, signs)
    scores = cross_val_score(BestSubsetClassifier(N, **settings), X, signs, cv=FOLDS)
    assert model.cv_score_ == pytest.approx(scores.mean())


@slow
def test_listed_grades_keep_their_order_or_are_refused():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(M, 3))
    y, model = outcome("ordinal", 3 * X[:, 0], rng), BestSubsetClassifier(3, ordered=GRADES)
    assert model.fit(X, y).grades_.tolist() == GRADES and model.score(X, y) > 0.6
    assert CalibratedClassifierCV(model, cv=2).fit(X, y).score(X, y) > 0.6
    for wrapper in (VotingClassifier([("ours", model)]), BaggingClassifier(model, 2)):
        with pytest.raises(ValueError, match=r"y holds 0, but ordered lists.*renumbered"):
            wrapper.fit(X, y)
    with pytest.raises(ValueError, match="each grade once"):
        BestSubsetClassifier(ordered="low").fit(X, y)


@slow
def test_log_loss_scores_a_fold_that_lacks_a_grade():
    X, z = data(n=3, k=1)
    y = np.digitize(z, [np.median(z), np.sort(z)[-3]])
    settings = {"ordered": True, "ridge": 1.0, "standardize": False}
    model = BestSubsetClassifier([3], scoring="neg_log_loss", cv=FOLDS, **settings).fit(X, y)
    losses = []
    for train, test in FOLDS.split(X):
        alone = BestSubsetClassifier(3, **settings).fit(X[train], y[train])
        losses.append(log_loss(y[test], alone.predict_proba(X[test]), labels=[0, 1, 2]))
    assert model.cv_score_ == pytest.approx(-np.mean(losses), rel=1e-3)


def test_concordance_weighs_a_pair_by_the_product_of_its_weights():
    rng = np.random.default_rng(0)
    z, time, weights = rng.integers(9, size=(3, 1500)) + 1.0
    event, entry = rng.random(1500) < 0.7, time - rng.integers(1, 6, 1500)
    outlives = (time[:, None] < time) | (time[:, None] == time) & ~event
    pairs = np.outer(event * weights, weights) * outlives * (entry < time[:, None])
    expected = np.sum(pairs * (1 + np.sign(z[:, None] - z)) / 2) / pairs.sum()
    assert concordance(z, time, event, None, entry, weights) == pytest.approx(expected)


@slow
def test_times_are_tied_within_rounding_and_a_lost_entry_is_reported():
    rng = np.random.default_rng(0)
    X, event = rng.normal(size=(M, 3)), rng.random(M) < 0.8
    entry, stay = rng.integers(9, size=M), 1 + rng.poisson(3 * np.exp(-X[:, 0] / 2))
    whole, tenths = np.c_[entry + stay, event], np.c_[entry / 10 + stay / 10, event]
    strata = np.arange(M) % 2
    exact = BestSubsetCox(3).fit(X, whole, entry=entry, strata=strata)
    model = BestSubsetCox(3).fit(X, tenths, entry=entry / 10, strata=strata)
    assert np.unique(tenths[:, 0]).size > np.unique(whole[:, 0]).size
    np.testing.assert_allclose(model.coef_, exact.coef_)
    expected = exact.score(X, whole, entry=entry, strata=strata)
    assert model.score(X, tenths, entry=entry / 10, strata=strata) == pytest.approx(expected)
    np.testing.assert_allclose(
        model.predict_survival_function(X, np.arange(12) / 10, strata=strata * 1.0),
        exact.predict_survival_function(X, np.arange(12), strata=strata),
    )
    for lost, given in itertools.permutations([("entry", entry / 10), ("strata", strata)]):
        with pytest.warns(UserWarning, match=f"fitted with {lost[0]}="):
            model.score(X, tenths, **dict([given]))

    def value(time, entry):
        return jaxl0.cox(X, time, event, entry=entry).loss.value(X[None, :, 0])

    expected = value(whole[:, 0], entry)
    assert value(tenths[:, 0], entry / 10) == pytest.approx(expected)
    assert jax.jit(value)(tenths[:, 0], entry / 10) == pytest.approx(expected)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("ward", [np.resize([*"pq"], M), np.arange(M) % 2])
def test_frames_come_out_with_their_types(make, ward):
    X = data()[0]
    frame = make({"idle": X[:, 0], "ward": ward.tolist(), "dose": X[:, 1]})
    model = BestSubsetRegressor(2).fit(frame, np.arange(M) % 2 + X[:, 1])
    expected = pd.DataFrame({"ward": ward.tolist(), "dose": X[:, 1]})
    pd.testing.assert_frame_equal(model.set_output(transform="pandas").transform(frame), expected)
    assert model.set_output(transform="polars").transform(frame).equals(pl.from_pandas(expected))


def test_columns_with_two_levels_of_names_are_transformed():
    X = data()[0]
    frame = pd.DataFrame({("a", "x"): X[:, 0], ("a", "y"): np.resize([*"pq"], M)})
    chosen = BestSubsetRegressor(1).fit(frame, np.arange(M) % 2).transform(frame)
    assert chosen.iloc[:, 0].tolist() == frame["a", "y"].tolist() and chosen.shape == (M, 1)


@pytest.mark.parametrize(
    "estimator", [BestSubsetRegressor, pytest.param(BestSubsetClassifier, marks=slow)]
)
def test_a_kept_copy_can_be_dropped_at_no_cost(estimator):
    X, y = data(snr=1)
    X[:, 1] = X[:, 0]
    rows = estimator(3, keep=[0, 1]).fit(X, y > 0).summary()
    assert [row["rise"] for row in rows[:2]] == [0, 0] and rows[2]["rise"] > 0.5


def test_a_scorer_knows_an_offset_that_is_one_number():
    X, y = data()
    model = BestSubsetRegressor([2], cv=FOLDS, scoring="r2")
    assert model.fit(X, y + 5, offset=5.0).cv_score_ == pytest.approx(model.fit(X, y).cv_score_)


def test_a_splitter_sees_the_frame_as_it_was_given():
    X, y = data()
    frame = pd.DataFrame({"site": np.resize(["a", "b", "c"], M), "x": X[:, 0]})

    class BySite(KFold):
        def split(self, X, y, groups=None):
            return GroupKFold(3).split(X, y, X["site"])

    by_site = BestSubsetRegressor([1], cv=BySite(3), ridge=0).fit(frame, y)
    assert by_site.cv_score_ == clone(by_site).set_params(cv=frame.site).fit(frame, y).cv_score_


def test_outputs_with_gaps_are_scored_on_their_own_rows():
    X, y = data()
    Y = pd.DataFrame({"a": y, "b": y + X[:, 0]}, dtype="Float64")
    Y.loc[:9, "a"] = pd.NA
    model = BestSubsetRegressor(2, shared_support=False, missing="impute").fit(X, Y)
    alone = [
        BestSubsetRegressor(2).fit(*rows).score(*rows)
        for rows in ((X[10:], y[10:]), (X, y + X[:, 0]))
    ]
    assert model.score(X, Y) == pytest.approx(np.mean(alone))


def test_a_called_curve_counts_an_event_within_rounding():
    curve = Curves.of(np.array([0.9, 0.8]), np.array([0.1, 0.1 + 0.2]), initial=1.0)
    assert curve([0.05, 0.2, 0.3]).tolist() == [1, 0.9, 0.8]
