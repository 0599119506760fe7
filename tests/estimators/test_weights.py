"""A weight counts as so many copies of its row, and zero as none."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import M, data
from scipy.special import expit

from jaxl0._cli.main import main
from jaxl0._selection.tallies import Labels, folds_of_classes
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor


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
    parts = printed[0].split("\n\n")
    (left_out,) = [part for part in parts if part.startswith("left out:")]
    parts.remove(left_out)
    assert "\n\n".join(parts) == printed[1] and "12 rows" in left_out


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
