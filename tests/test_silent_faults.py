"""Fits, scores and summaries that could be wrong without a word."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from reference import M, N, data, fit
from scipy.special import expit
from sklearn import config_context
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline

import jaxl0
from jaxl0 import _compiled, _source, _store
from jaxl0._cli.main import main
from jaxl0._selection.tallies import Labels, folds_of_classes
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor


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


@pytest.mark.filterwarnings("ignore:X, column")
@pytest.mark.parametrize("form", ["array", "sparse", "frame"])
def test_a_row_of_weight_zero_is_a_deleted_row(form):
    X, y = data(n=6)
    X[::4, 1] = np.nan
    counted = np.arange(M) % 7 != 2
    X[~counted] = 1e200
    if form == "frame":
        X = pd.DataFrame(X, columns=[*"abcdef"]).assign(g=np.where(counted, "p", "only here"))
        X.loc[::3, "g"] = "q"
    X = sp.csr_array(X) if form == "sparse" else X
    weighted = BestSubsetRegressor(missing="impute").fit(X, y, counted)
    deleted = BestSubsetRegressor(missing="impute").fit(X[counted], y[counted])
    np.testing.assert_allclose(weighted.scores_, deleted.scores_)
    np.testing.assert_allclose(weighted.predict(X[counted]), deleted.predict(X[counted]))


def test_a_class_of_weight_zero_is_a_deleted_class():
    X, y = data("logistic")
    counted = np.arange(M) >= 8
    weighted = BestSubsetClassifier(2).fit(X, np.where(counted, y, 7), counted)
    deleted = BestSubsetClassifier(2).fit(X[counted], y[counted])
    np.testing.assert_allclose(weighted.predict_proba(X), deleted.predict_proba(X), atol=1e-7)


def year_and_its_square():
    rng = np.random.default_rng(1)
    year = rng.uniform(1990, 2020, 50)
    X = np.column_stack([year, year**2, rng.normal(size=(50, 4))])
    return X, rng.poisson(np.exp(3 - ((year - 2005) / 10) ** 2))


def test_columns_that_help_only_together_are_found():
    assert BestSubsetRegressor().fit(*year_and_its_square()).support_[:2].all()


@pytest.mark.slow
def test_the_rise_of_a_column_that_cancels_another():
    X, y = year_and_its_square()
    centred = X[:, :2] - X[:, :2].mean(axis=0)

    def loss(columns):
        A = sm.add_constant(centred[:, columns])
        return sm.GLM(y, A, sm.families.Poisson()).fit().deviance / 2

    rises = [row["rise"] for row in BestSubsetRegressor(2, loss="poisson").fit(X, y).summary()]
    assert rises == pytest.approx([loss([1]) - loss([0, 1]), loss([0]) - loss([0, 1])], rel=1e-5)


@pytest.mark.filterwarnings("ignore:the fit stalled")
def test_the_searchs_tiny_ridge_does_not_decide_a_proof():
    rng = np.random.default_rng(2)
    X, hidden = rng.normal(size=(M, 6)), rng.normal(size=M)
    X[:, 1] = X[:, 0] + 1e-6 * hidden
    model = BestSubsetClassifier(3).fit(X, rng.random(M) < expit(2 * hidden + X[:, 2]))
    assert model.get_support(indices=True).tolist() == [0, 1, 2] or not model.optimal_


def test_the_command_deletes_a_row_of_weight_zero(tmp_path, capsys):
    X, y = data(n=3, k=2)
    frame = pd.DataFrame(X, columns=[*"abc"]).assign(w=np.arange(M) % 5, y=y)
    frame.loc[frame.w == 0, "a"] = 999
    frame.loc[1::5, "a"] = np.nan
    printed = []
    for rows in (frame, frame[frame.w > 0]):
        rows.to_csv(tmp_path / "t.csv", index=False)
        assert main(["fit", str(tmp_path / "t.csv"), "--weights", "w"]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_counts_as_weights_find_the_true_column(unit):
    X = data(m=30)[0]
    successes = np.random.default_rng(0).binomial(1000, expit(X[:, 4] / 2))
    weights = unit * np.append(successes, 1000 - successes)
    model = BestSubsetClassifier([0, 1], ridge=0).fit(np.vstack([X, X]), np.arange(M) < 30, weights)
    assert model.get_support(indices=True).tolist() == [4]


def test_weighted_rows_that_merely_repeat_get_ordinary_folds():
    rng = np.random.default_rng(0)
    for columns in (2, 7, 12):
        X, y = rng.integers(2, size=(200, columns)), rng.integers(2, size=200)
        folds = folds_of_classes(5, X.dot, columns, Labels(y, 1.0 + 9 * y, "ab"), 0)
        assert all(fold.test.dtype == bool and fold.test.sum() == 40 for fold in folds)


@pytest.mark.slow
@pytest.mark.parametrize("builder", ["smooth", "erm"])
def test_a_value_that_the_function_closes_over_has_its_derivative(builder):
    y = jnp.array([1.0, 5.0, 2.0])

    def coefficient(t):
        if builder == "smooth":
            problem = jaxl0.smooth(lambda w: jnp.sum((w - t * y) ** 2), 3)
        else:
            problem = jaxl0.erm(lambda z, y: (z - t * y) ** 2, np.eye(3), y)
        return jaxl0.solve(problem, 1, method="pg+").values[0]

    assert jax.grad(coefficient)(2.0) == pytest.approx(5)


def without_a_finite_estimate(loss):
    """Column 0 is a level whose rows have no count, or no event."""
    X = data()[0]
    rng = np.random.default_rng(0)
    X[:, 0] = np.arange(M) < 15
    if loss == "poisson":
        y = (1 + rng.poisson(np.exp(X[:, 3] / 2))) * (1 - X[:, 0])
        return X, y, lambda *s, **settings: BestSubsetRegressor(*s, loss=loss, **settings)
    return X, np.column_stack([rng.exponential(np.exp(X[:, 3])), 1 - X[:, 0]]), BestSubsetCox


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "cox"])
def test_a_level_with_no_finite_estimate_gets_a_warning_or_a_ridge(loss):
    X, y, estimator = without_a_finite_estimate(loss)
    with pytest.warns(ConvergenceWarning) as caught:
        estimator(2, keep=[0]).fit(X, y)
    assert any("arbitrarily large" in str(warning.message) for warning in caught)
    model = estimator().fit(X[:, :5], y)
    assert model.ridge_ > 0 and -12 < model.coef_[0] < 0


@pytest.mark.slow
def test_the_time_itself_as_a_column_calls_for_a_ridge():
    X, y, _ = without_a_finite_estimate("cox")
    X[:, 0] = y[:, 0]
    with pytest.raises((ConvergenceWarning, ValueError), match="ridge"):
        BestSubsetCox(1).fit(X, y)
    assert BestSubsetCox().fit(X[:, :5], y).ridge_ > 0


def test_a_fold_that_lacks_a_class_is_named():
    X, y = load_iris(return_X_y=True)
    with pytest.raises(ValueError, match="fold 0 holds out every row of the class 'setosa'"):
        BestSubsetClassifier(cv=KFold(2)).fit(X, load_iris().target_names[y])
    with pytest.raises(ValueError, match="fold 0 holds out every row of the class 0"):
        jaxl0.select(jaxl0.multinomial(X, y), [1, 2], folds=KFold(2))


def test_a_size_with_an_idle_place_is_the_smaller_size():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=(M, 3)), np.eye(3)[np.arange(M) % 3]])
        model = BestSubsetRegressor().fit(X, X @ [1, 1, 1, 0, 2, 4] + rng.normal(size=M))
        assert model.s_ == model.support_.sum() <= 5


def test_the_rise_with_a_stand_in_is_that_of_a_refit():
    X, y = data("logistic")
    X[:, :2] = 0
    X[np.flatnonzero(y > 0)[:4], 0] = X[np.flatnonzero(y > 0)[4:8], 1] = 1
    X[:, 2:] = 0
    (row,) = BestSubsetClassifier(1, ridge=5).fit(X, y).summary()
    scaled = X[:, :2] / X[:, :2].std(axis=0)
    rise = fit("logistic", scaled, y, [], 5.0)[0] - fit("logistic", scaled, y, [0], 5.0)[0]
    assert row["exact"] and row["rise_with_stand_in"] == 0 and row["rise"] == pytest.approx(rise)


@pytest.mark.slow
def test_a_stand_in_keeps_within_the_bounds():
    X, _ = data()
    noise = np.random.default_rng(0).normal(size=(2, M))
    X[:, 1] = 0.1 * noise[0] - X[:, 0]
    y = 3 * X[:, 0] + X[:, 5] + noise[1]
    first, _ = BestSubsetRegressor(2, positive=True).fit(X, y).summary()

    def least(columns):
        A = X[:, columns] - X[:, columns].mean(axis=0)
        return scipy.optimize.nnls(A, y - y.mean())[1] ** 2 / 2

    rises = {f"x{j}": least([j, 5]) - least([0, 5]) for j in range(1, N) if j != 5}
    assert first["stand_in"] == min(rises, key=rises.get) != "x1"
    assert first["rise_with_stand_in"] == pytest.approx(min(rises.values()))


def test_a_failed_fit_leaves_the_old_model():
    X, y = data(n=4, k=2)
    frame = pd.DataFrame(X, columns=[*"abcd"])
    model = BestSubsetRegressor(2).fit(frame, y)
    before = model.predict(frame)
    with pytest.raises(ValueError, match="negative"):
        model.fit(frame[[*"dcba"]], y, -np.ones(M))
    np.testing.assert_array_equal(model.predict(frame), before)


def test_select_from_model_takes_columns_and_is_refused_terms():
    X, y = data(n=4, k=1, snr=20)
    frame = pd.DataFrame(X, columns=[*"abcd"])
    expected = BestSubsetRegressor(1).fit(frame, y).support_
    selector = SelectFromModel(BestSubsetRegressor(1))
    np.testing.assert_array_equal(selector.fit(frame, y).get_support(), expected)
    frame.insert(0, "ward", pd.Categorical(np.resize([*"pqr"], M)))
    with pytest.raises(ValueError, match="feature selector itself"):
        selector.fit(frame, y).get_support()


@pytest.mark.slow
def test_survival_curves_are_an_array_whose_rows_can_be_called():
    X, y, _ = without_a_finite_estimate("cox")
    model = BestSubsetCox(1, ridge=1).fit(X, y)
    curves = model.predict_survival_function(X[:3])
    times = [0, 0.5, 1, 1e9]
    expected = model.predict_survival_function(X[:3], times)
    np.testing.assert_array_equal([curve(times) for curve in curves], expected)
    assert curves.shape == (3, 45) and type(curves[:, 1]) is type(1 - curves) is np.ndarray
    assert b"jaxl0" not in pickle.dumps(curves)


def test_groups_are_routed_to_a_middle_step_of_a_pipeline():
    X, y = data()
    groups = np.arange(M) // 6
    selector = BestSubsetRegressor([1, 4], cv=GroupKFold(3))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(selector, LinearRegression()).fit(X, y, groups=groups)
    routed = pipeline[0].scores_.copy()
    np.testing.assert_array_equal(routed, selector.fit(X, y, groups=groups).scores_)


def test_programs_are_bounded_and_clear_caches_frees_them(monkeypatch):
    class Held:
        pass

    recent = _compiled._Recent(2)
    held = [weakref.ref(recent.get(key, Held)) for key in (0, 1, 0, 2)]
    gc.collect()
    assert [each() is not None for each in held] == [True, False, True, True]
    # Clearing JAX's own caches would make later tests compile again.
    assert recent in jax._src.util._caches


def test_no_program_is_stored_once_the_source_has_changed(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _store.entry("program")
    changed = dict.fromkeys(_source._stamps(), (0, 0))
    monkeypatch.setattr(_source, "_stamps", lambda: changed)
    assert _store.entry("program") is None
