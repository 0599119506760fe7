"""What the command prints for a person, and the cross-validated score behind it."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import M, data, exhaustive, fit
from sklearn.model_selection import KFold

from jaxl0._cli.main import main
from jaxl0._estimators.summary import as_percentage, as_table
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

FOLDS = list(KFold(3).split(np.arange(M)))


@pytest.mark.parametrize("certify", ["auto", False])
def test_cv_score_is_the_rmse_of_the_folds_best_subsets(certify):
    X, y = data()
    errors = []
    for train, test in FOLDS:
        support = exhaustive("", X[train], y[train], 2)[1]
        v = fit("", X[train], y[train], support)[1]
        errors += list(X[test][:, support] @ v[:-1] + v[-1] - y[test])
    model = BestSubsetRegressor([2], ridge=0, cv=FOLDS, certify=certify).fit(X, y)
    assert model.cv_score_ == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert BestSubsetRegressor(2).fit(X, y).cv_score_ is None


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [BestSubsetClassifier, BestSubsetCox])
def test_cv_score_is_the_accuracy_or_concordance_of_fits_on_the_folds(estimator):
    X, y = data("logistic", n=2, k=2)
    if estimator is BestSubsetCox:
        y = np.column_stack([np.exp(X[:, 0] + y), np.arange(M) % 4 > 0])
    fits = [estimator(2, ridge=1).fit(X[train], y[train]) for train, _ in FOLDS]
    scores = [model.score(X[test], y[test]) for model, (_, test) in zip(fits, FOLDS, strict=True)]
    assert estimator([2], ridge=1, cv=FOLDS).fit(X, y).cv_score_ == pytest.approx(np.mean(scores))


@pytest.fixture
def table(tmp_path):
    X, y = data(n=8, snr=10)
    X[np.arange(8), np.arange(8)] = np.nan
    frame = pd.DataFrame(X, columns=[f"{'a long name ' * 9}{j}" for j in range(8)])
    frame.assign(y=1e5 * y).to_csv(tmp_path / "t.csv", index=False)
    return str(tmp_path / "t.csv")


def test_the_report_leads_with_held_out_error_and_stays_narrow(table, capsys):
    assert main(["fit", table, "--target", "y", "--plot", f"{table}.png"]) == 0
    out, err = capsys.readouterr()
    assert re.match(
        r"cross-validated RMSE [\d,]+, against [\d,]+ with no features\n.*flatters", out
    )
    assert max(map(len, (out + err).splitlines())) <= 100
    assert err.count("jaxl0: note") == 1 and "8 columns have missing numbers" in err
    assert Path(f"{table}.png").read_bytes().startswith(b"\x89PNG")


def test_json_keeps_every_note_and_gives_shares_of_the_gain(table, capsys):
    assert main(["fit", table, "--target", "y", "--ridge", "0", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len(report["notes"]) == 8
    y = pd.read_csv(table).y
    gain = M * (y.var(ddof=0) - report["train"]["mse"]) / 2
    assert all(term["share"] == pytest.approx(term["rise"] / gain) for term in report["features"])
    assert report["cv"]["no_features"] == pytest.approx(
        np.sqrt(2 * report["selection"]["scores"][0])
    )


def test_many_classes_are_printed_in_panels():
    lines = as_table([{"term": "x", "coefficient": np.arange(26) + 0.12345}])
    assert max(map(len, lines)) <= 98 and sum(line.count(".123") for line in lines) == 26


def test_percentages_have_no_exponent():
    shares = [1, 12.5, 0.456, 0.0456, 1e-9, 0]
    assert [*map(as_percentage, shares)] == ["100%", "1,250%", "46%", "4.6%", "<0.01%", "0%"]
