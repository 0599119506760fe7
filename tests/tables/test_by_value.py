"""Cells are compared by value, whatever their type. Targets may be counts, or have gaps."""

import datetime
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from reference import M, data

import jaxl0
from jaxl0.sklearn import BestSubsetRegressor

STEPS = np.arange(24) % 4
DAYS = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "D"))


def fitted(column, **settings):
    return BestSubsetRegressor(1, **settings).fit(pd.DataFrame({"x": column}), STEPS * 1.0)


@pytest.mark.filterwarnings("ignore:X, column 'x' has 24")
def test_a_number_among_dates_is_refused():
    stray = pd.Series([*(day.to_pydatetime() for day in DAYS[:-1]), 45297], dtype=object)
    with pytest.raises(ValueError, match=r"row 23.*45297.*is not a date"):
        fitted(stray)
    with pytest.raises(ValueError, match=r"row 23.*45297.*is not a date"):
        fitted(DAYS).predict(pd.DataFrame({"x": stray}))


@pytest.mark.filterwarnings("ignore:X, column 'x' has 24")
def test_the_last_date_is_read():
    far = pd.Series([datetime.date(9999, 12, 28 + step) for step in STEPS], dtype=object)
    assert fitted(far).coef_ == pytest.approx([1])


@pytest.mark.filterwarnings("ignore:X, column 'x' has 24")
def test_a_lost_or_gained_zone_is_reported(run):
    zoned = DAYS.dt.tz_localize("America/New_York")
    with pytest.warns(UserWarning, match="has no time zone, though training had one"):
        fitted(zoned).predict(pd.DataFrame({"x": DAYS}))
    with pytest.warns(UserWarning, match="has a time zone, though training had none"):
        fitted(DAYS).predict(pd.DataFrame({"x": zoned}))
    elsewhere = pd.DataFrame({"x": zoned.dt.tz_convert("Asia/Tokyo")})
    np.testing.assert_allclose(fitted(zoned).predict(elsewhere), STEPS, atol=1e-6)

    pd.DataFrame({"x": zoned, "y": STEPS}).to_csv("t.csv", index=False)
    pd.DataFrame({"x": DAYS}).to_parquet("new.parquet")
    run("fit", "t.csv", "-s", 1, "-o", "m.json")
    assert "time zone" in run("predict", "m.json", "new.parquet")[2]
    assert "time zone" not in run("predict", "m.json", "t.csv")[2]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(STEPS + 12345678901),
        DAYS + pd.Timedelta("90min"),
        DAYS.dt.tz_localize("America/New_York"),
        pd.Series([datetime.time(6 * step, 30) for step in STEPS]),
        pd.Series(pd.to_timedelta(STEPS * 30, "h")),
        *(pd.Series(pd.period_range("2020", periods=4, freq=each)[STEPS]) for each in "YQMW"),
    ],
)
def test_levels_are_found_in_a_column_of_their_own_type(column):
    model = fitted(column.astype("category"))
    plain = column.astype(float) if column.dtype == int else column
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": plain})), STEPS, atol=1e-8)


@pytest.mark.filterwarnings("ignore:X, column 'x' has 6 cells empty")
def test_the_nan_of_polars_is_the_missing_level():
    values = np.where(STEPS == 3, np.nan, STEPS)
    model = fitted(pd.Categorical(values), missing="impute")
    np.testing.assert_allclose(model.predict(pl.DataFrame({"x": values})), STEPS, atol=1e-8)


def workbook(rows, change=lambda xml: xml):
    book, raw = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(raw)
    with zipfile.ZipFile(raw) as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return "t.xlsx"


@pytest.mark.parametrize("others", [b"", b"0"])
def test_each_formula_needs_its_own_result(run, others):
    def stored(xml):
        xml = re.sub(rb"<v ?/>|<v></v>", b"<v>7</v>", xml, count=1)
        xml = xml if others else xml.replace(b'fullCalcOnLoad="1"', b"")
        return re.sub(rb"<v ?/>|<v></v>", b"<v>" + others + b"</v>", xml)

    file = workbook([["x", "y"], *[[f"={i}+1", i] for i in range(6, 12)]], stored)
    assert "line 3 has a formula with no stored result" in run("fit", file)[2]


def test_a_formula_may_give_empty_text_and_a_name_may_break_its_line(run):
    rows = [["dose_x000D_\nin mg", "y"], ['=""', 3], *[[i, i] for i in range(6)]]
    file = workbook(rows, lambda xml: re.sub(rb'<c r="A2"[^>]*>', b'<c r="A2" t="str">', xml))
    report = json.loads(run("fit", file, "-s", 1, "--json")[1])
    assert report["features"][0]["name"] == "dose in mg" and report["rows"] == 7


def test_each_target_keeps_its_own_rows(run):
    X, y = data(n=4, k=1, snr=20)
    Y = np.column_stack([y, X[:, 2] + 0.1 * y])
    Y[:25, 0] = Y[35:, 1] = np.nan
    frame = pd.DataFrame(X, columns=[*"abcd"])
    frame.assign(p=Y[:, 0], q=Y[:, 1]).to_csv("t.csv", index=False)
    words = ("fit", "t.csv", "--target", "p,q", "--no-shared-support", "-s", 2, "--json")
    reports = json.loads(run(*words, "--test", "t.csv")[1])["outputs"]
    model = BestSubsetRegressor(2, shared_support=False, missing="impute").fit(frame, Y)
    for report, own, coefficients in zip(reports, Y.T, model.coef_, strict=True):
        alone = BestSubsetRegressor(2).fit(frame[~np.isnan(own)], own[~np.isnan(own)])
        np.testing.assert_allclose(coefficients, alone.coef_)
        found = [feature["coefficient"] for feature in report["features"]]
        assert report["rows"] == 35 and found == pytest.approx(alone.coef_[alone.support_])
        assert report["test"] == pytest.approx(report["train"])


@pytest.mark.slow
def test_counts_of_successes_and_failures(run):
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(M, 2)), rng.integers(12, size=M)
    successes = rng.binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    counts = np.column_stack([successes, trials - successes])
    used = trials > 0
    expected = sm.GLM(counts[used], sm.add_constant(X)[used], sm.families.Binomial()).fit().params
    model = BestSubsetRegressor(2, loss="binomial").fit(X, counts)
    np.testing.assert_allclose(model.coef_, expected[1:], rtol=1e-5)
    of_shares = model.score(X[used], successes[used] / trials[used], trials[used])
    assert model.score(X, counts) == pytest.approx(of_shares)
    solution = jaxl0.solve(jaxl0.glm(X, counts, "binomial", intercept=True), 2)
    np.testing.assert_allclose(solution.w, expected[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="counts of successes and of failures"):
        model.fit(X, counts / 20)

    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "n": trials, "k": successes})
    frame.to_csv("t.csv", index=False)
    words = ("fit", "t.csv", "--target", "k", "--trials", "n", "-s", 2)
    report = json.loads(run(*words, "--test", "t.csv", "-o", "m.json", "--json")[1])
    assert [each["coefficient"] for each in report["features"]] == pytest.approx(model.coef_)
    assert report["test"] == report["train"] and "trials" not in Path("m.json").read_text()
    frame.assign(k=frame.k + 12).to_csv("t.csv", index=False)
    assert "is no count of successes in" in run(*words)[2]
