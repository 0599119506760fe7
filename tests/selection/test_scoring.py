"""Choosing by a scikit-learn scorer, by EBIC after screening, and with rows in groups."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from reference import M, N, data, logistic_regression
from sklearn.linear_model import LinearRegression
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, cross_val_score

from jaxl0._cli.main import main
from jaxl0._selection import criteria
from jaxl0._selection.folds import folds_of_groups
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

FOLDS = KFold(4, shuffle=True, random_state=0)


def test_the_curve_is_scikit_learns_on_the_same_folds():
    X, y = data()
    sizes, name = [1, 2, 4, 6], "neg_median_absolute_error"
    model = BestSubsetRegressor(sizes, scoring=name, cv=FOLDS, ridge=0).fit(X, y)
    expected = [
        cross_val_score(BestSubsetRegressor(s), X, y, scoring=name, cv=FOLDS).mean() for s in sizes
    ]
    np.testing.assert_allclose(model.scores_, expected)
    assert model.s_ == sizes[np.argmax(expected)]
    assert model.cv_score_ == pytest.approx(max(expected))


def test_a_scorer_sees_the_weights_and_the_offset():
    X, y = data()
    weights, offset = np.random.default_rng(0).uniform(1, 3, (2, M))
    model = BestSubsetRegressor([N], scoring="neg_mean_absolute_error", cv=FOLDS, ridge=0)
    model.fit(X, y + offset, weights, offset=offset)
    scores = [
        get_scorer(model.scoring)(
            LinearRegression().fit(X[train], y[train], weights[train]),
            X[test],
            y[test],
            sample_weight=weights[test],
        )
        for train, test in FOLDS.split(X)
    ]
    assert model.scores_[0] == pytest.approx(np.mean(scores))


@pytest.mark.slow
def test_roc_auc_is_that_of_the_folds_own_fits(tmp_path, capsys):
    X, signs = data("logistic")
    y = np.where(signs > 0, "yes", "no")
    supports = []

    def recording(estimator, X, y):
        supports.append(np.flatnonzero(estimator.coef_))
        return get_scorer("roc_auc")(estimator, X, y)

    settings = {"cv": FOLDS, "ridge": 1.0, "standardize": False}
    model = BestSubsetClassifier([1, 2, 3], scoring="roc_auc", **settings).fit(X, y)
    BestSubsetClassifier([1, 2, 3], scoring=recording, **settings).fit(X, y)
    scores = []
    for k, (train, test) in enumerate(FOLDS.split(X)):
        for columns in supports[3 * k : 3 * k + 3]:
            refit = logistic_regression(1.0).fit(X[train][:, columns], y[train])
            scores.append(get_scorer("roc_auc")(refit, X[test][:, columns], y[test]))
    np.testing.assert_allclose(model.scores_, np.reshape(scores, (4, 3)).mean(axis=0))

    file = str(tmp_path / "table.csv")
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(file, index=False)
    assert main(["fit", file, "--target", "y", "--scoring", "roc_auc", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    best = max(report["selection"]["scores"])
    assert report["cv"] == {"measure": "roc_auc", "score": pytest.approx(best), "no_features": 0.5}


def test_candidates_are_counted_exactly_even_in_float32():
    X, y = data()
    plain = BestSubsetRegressor(range(6), criterion="bic").fit(X, y)
    screened = BestSubsetRegressor(range(6), criterion="ebic", candidates=10**9).fit(X, y)
    prices = [2 * math.log(math.comb(10**9, s)) for s in range(6)]
    np.testing.assert_allclose(screened.scores_, plain.scores_ + prices)
    counts = criteria.Counts(np.zeros(6), np.arange(6), 0, 10**9)
    single = criteria.information("ebic", np.zeros(6, np.float32), 1, 1, counts, 5)
    np.testing.assert_allclose(single, prices, rtol=1e-6)


def test_shuffled_folds_keep_a_group_together():
    X, y = data()
    groups = np.random.default_rng(0).choice([*"abcdefghijk"], M)
    folds = folds_of_groups(5, groups, np.ones(M), 0)
    labels = np.argmax([fold.test for fold in folds], axis=0)
    assert len(set(zip(groups, labels, strict=True))) == 11 and set(labels) == set(range(5))
    by_groups = BestSubsetRegressor([1, 2], ridge=0).fit(X, y, groups=groups)
    by_labels = BestSubsetRegressor([1, 2], ridge=0, cv=labels).fit(X, y)
    np.testing.assert_allclose(by_groups.scores_, by_labels.scores_)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scoring": "r2", "criterion": "bic"}, "scoring needs folds"),
        ({"scoring": "r2", "s": 2}, "scoring needs folds"),
        ({"scoring": "auc"}, "get_scorer_names"),
        ({"scoring": "roc_auc"}, "must suit the target"),
        ({"candidates": 100}, "needs criterion='ebic'"),
        ({"candidates": 3, "criterion": "ebic"}, "X alone has 14"),
    ],
)
def test_a_setting_without_effect_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        BestSubsetRegressor(**settings).fit(*data())
