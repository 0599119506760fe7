"""The estimators on data frames, their summaries, and stability."""

import io
import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from reference import M, N, data, exhaustive, fit, least_loss, problem_of
from sklearn.linear_model import LinearRegression

import jaxl0
from jaxl0._selection.halves import halves_of
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor


@pytest.fixture
def table():
    X, y = data(n=3, k=1, snr=20)
    frame = pd.DataFrame(X, columns=[*"abc"]).assign(
        ward=pd.Categorical(np.resize([*"pqr"], M)),
        town=np.resize(["Oslo", "None", "Rome", "Oslo"], M),
        smokes=np.arange(M) % 7 < 2,
        beds=pd.array(np.arange(M) % 5, "Int64"),
        day=pd.Timestamp("1970-01-01") + pd.to_timedelta(np.arange(M) * 7 % 31, "D"),
    )
    return frame, y + 4 * (frame.ward == "q") + (np.arange(M) * 7 % 31) / 5


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_frames_category_is_one_feature(table, convert):
    frame, y = table
    with pytest.warns(UserWarning, match="'day' has 60 dates"):
        model = BestSubsetRegressor(3).fit(convert(frame), y)
    number, *others = model.get_feature_names_out()
    assert others == ["ward", "day"] and model.support_.shape == (8,)
    assert (
        model.coef_.shape == model.term_names_.shape == (12,) and "town=None" in model.term_names_
    )
    terms = np.c_[frame[number], pd.get_dummies(frame.ward), np.arange(M) * 7 % 31].astype(float)
    stored = pickle.dumps(model)
    expected = LinearRegression().fit(terms, y).predict(terms)
    np.testing.assert_allclose(pickle.loads(stored).predict(convert(frame)), expected)
    assert b"jaxl0._" not in stored and model.transform(convert(frame)).shape == (M, 3)


def test_gaps_are_an_error_unless_they_are_imputed(table):
    frame, y = table[0].drop(columns="day"), table[1]
    frame.loc[2, "beds"], frame.loc[5:9, "ward"] = pd.NA, np.nan
    with pytest.raises(ValueError, match=r"row 5, column 'ward'.*missing='impute'"):
        BestSubsetRegressor(3).fit(frame, y)
    by_hand = frame.astype({"beds": float, "ward": object}).fillna(
        {"beds": frame.beds.mean(), "ward": "?!"}
    )
    settings = {"s": 3, "keep": "beds"}
    with pytest.warns(UserWarning, match="1 missing|5 cells empty"):
        found = BestSubsetRegressor(missing="impute", **settings).fit(frame, y).predict(frame)
    np.testing.assert_allclose(
        found, BestSubsetRegressor(**settings).fit(by_hand, y).predict(by_hand)
    )


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array, pd.DataFrame])
def test_an_array_is_imputed_too(convert):
    X, y = data()
    X[np.abs(X) > 2] = np.nan
    by_hand = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    with pytest.raises(ValueError, match="missing='impute'"):
        BestSubsetRegressor(3).fit(convert(X), y)
    found = BestSubsetRegressor(3, missing="impute").fit(convert(X), y).predict(convert(X[:9]))
    np.testing.assert_allclose(found, BestSubsetRegressor(3).fit(by_hand, y).predict(by_hand[:9]))


def test_many_levels_stay_sparse(table, monkeypatch):
    frame, y = table[0].drop(columns="day"), table[1]
    dense = BestSubsetRegressor(2).fit(frame, y).coef_
    monkeypatch.setattr("jaxl0._tables.encoder._DENSE_DUMMIES", 0)
    assert sp.issparse(jaxl0._estimators.frames.learn(frame, False, np.ones(M))[0])
    np.testing.assert_allclose(BestSubsetRegressor(2).fit(frame, y).coef_, dense)


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_the_summary_against_refits(loss):
    X, y = data(loss, rho=0.9)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    model = (BestSubsetClassifier if loss == "logistic" else BestSubsetRegressor)(3, ridge=1).fit(
        X, y
    )
    support = np.flatnonzero(model.support_).tolist()
    whole = fit(loss, X, y, support, 1.0)[0]
    for j, row in zip(support, model.summary(), strict=True):
        rest = [k for k in support if k != j]
        assert (row["term"], row["coefficient"]) == (f"x{j}", model.coef_.ravel()[j])
        assert row["exact"] and row["rise"] == pytest.approx(fit(loss, X, y, rest, 1.0)[0] - whole)
        rises = sorted(
            (fit(loss, X, y, [*rest, k], 1.0)[0] - whole, f"x{k}")
            for k in range(N)
            if k not in support
        )
        assert row["stand_in"] in [name for _, name in rises[: 2 if loss == "logistic" else 1]]
        assert loss == "logistic" or row["rise_with_stand_in"] == pytest.approx(rises[0][0])
    assert "rise if dropped" in repr(model.summary())


def test_a_groups_terms_share_its_rise(table):
    frame, y = table[0].drop(columns="day"), table[1].to_numpy()
    *number, first, _, last = BestSubsetRegressor(2).fit(frame, y).summary()
    A = frame[[number[0]["term"]]].to_numpy()
    rise = least_loss("least_squares", A, y, 0) - least_loss(
        "least_squares", np.c_[A, pd.get_dummies(frame.ward)], y, 0
    )
    assert first["rise"] == last["rise"] == pytest.approx(rise)


def test_stability_counts_the_best_subsets_of_half_samples():
    X, y = data(k=2, snr=1)
    halves = halves_of(problem_of("least_squares", X, y), 20, seed=0)
    shares = jaxl0.stability(problem_of("least_squares", X, y), 2, resamples=20)
    supports = [exhaustive("", X[half.train], y[half.train], 2)[1] for half in halves]
    assert len({half.train.tobytes() for half in halves}) == 20 and halves[0].train.sum() == M / 2
    np.testing.assert_allclose(
        shares, np.bincount(np.ravel(supports), minlength=N) / 20, atol=0.051
    )
    bars = jaxl0.plot.stability(shares, Figure().subplots()).patches
    assert [bar.get_width() for bar in bars] == sorted(shares[shares > 0], reverse=True)


def test_plots_show_names_as_they_are_typed():
    names = ["pay_$10k_$20k", "_id"]
    proofs = jaxl0.certify(problem_of("least_squares", *data(n=2, k=2)), [1, 2])
    fits = jaxl0.Solution(*[None] * 9, 2).replace(
        support=np.array([[0, 1]]), values=np.ones((1, 2))
    )
    for draw, given in (("path", fits), ("subsets", proofs), ("stability", [0.5, 1])):
        ax, picture = Figure().subplots(), io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            getattr(jaxl0.plot, draw)(given, ax, feature_names=names).figure.savefig(
                picture, format="svg"
            )
        assert all(f">{name}<" in picture.getvalue() for name in names)


def test_a_copy_stands_in_at_a_rise_of_exactly_zero():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 3))
    X, y = np.column_stack([X, 7 - 3 * X]), X @ [1.0, 2.0, 3.0] + rng.normal(size=50)
    summary = BestSubsetRegressor(3).fit(X, y).summary()
    assert [row["rise_with_stand_in"] for row in summary] == [0, 0, 0]
