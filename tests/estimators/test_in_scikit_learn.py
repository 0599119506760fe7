"""The estimators inside pipelines, selectors and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from reference import M, data
from sklearn import config_context
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline

from jaxl0.sklearn import BestSubsetRegressor


def test_an_offset_reaches_the_score_or_its_loss_is_reported():
    X, y = data(snr=20)
    offset = 30 * np.sin(np.arange(M))
    y = y + offset
    model = BestSubsetRegressor(4).fit(X, y, offset=offset)
    assert model.score(X, y, offset=offset) == r2_score(y, model.predict(X, offset)) > 0.99
    with pytest.warns(UserWarning, match="scored without"):
        model.score(X, y)
    with config_context(enable_metadata_routing=True):
        scores = cross_validate(model, X, y, params={"offset": offset})["test_score"]
        search = GridSearchCV(model, {"s": [1, 4]}).fit(X, y, offset=offset)
    assert scores.min() > 0.99 and search.best_score_ == pytest.approx(scores.mean())


def test_a_failed_fit_leaves_the_old_model():
    X, y = data(n=4, k=2)
    frame = pd.DataFrame(X, columns=[*"abcd"])
    model = BestSubsetRegressor(2).fit(frame, y)
    before = model.predict(frame)
    with pytest.raises(ValueError, match="negative"):
        model.fit(frame[[*"dcba"]], y, -np.ones(M))
    np.testing.assert_array_equal(model.predict(frame), before)


def test_select_from_model_takes_columns_and_fails_on_terms():
    X, y = data(n=4, k=1, snr=20)
    frame = pd.DataFrame(X, columns=[*"abcd"])
    expected = BestSubsetRegressor(1).fit(frame, y).support_
    selector = SelectFromModel(BestSubsetRegressor(1))
    np.testing.assert_array_equal(selector.fit(frame, y).get_support(), expected)
    frame.insert(0, "ward", pd.Categorical(np.resize([*"pqr"], M)))
    with pytest.raises((IndexError, ValueError)):
        selector.fit(frame, y).transform(frame)


def test_groups_are_routed_to_a_middle_step_of_a_pipeline():
    X, y = data()
    groups = np.arange(M) // 6
    selector = BestSubsetRegressor([1, 4], cv=GroupKFold(3))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(selector, LinearRegression()).fit(X, y, groups=groups)
    routed = pipeline[0].scores_.copy()
    np.testing.assert_array_equal(routed, selector.fit(X, y, groups=groups).scores_)
