"""The files of Stata, SPSS and SAS, and codes for missing values."""

import datetime
import gzip
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

M = 60
LABELS = {1: "placebo", 2: "low", 3: "high"}
FILES = ["t.dta", "t.sav", "t.xpt"]
# Twelve made-up rows, written by ReadStat's converter: y = 2 dose + 5 in the west ward.
WARDS = Path(__file__).parent / "samples" / "wards.sas7bdat"


@pytest.fixture
def coded(run):
    """One table in every format. SPSS declares 999 missing, and SAS's has no value labels."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(20, 80, M) * 1.0, "arm": np.resize([1, 2, 3], M)})
    days = rng.integers(900, size=M)
    frame["seen"] = [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in days]
    frame["y"] = frame.age + 9 * (frame.arm == 3) + days / 50 + rng.normal(size=M)
    frame.loc[[3, 4], "age"] = np.nan
    worded = frame.assign(arm=frame.arm.map(LABELS))
    worded.to_csv("t.csv", index=False)
    pyreadstat.write_xport(worded, "t.xpt")
    labels = {"variable_value_labels": {"arm": LABELS}}
    pyreadstat.write_dta(frame, "t.dta", **labels)
    pyreadstat.write_sav(frame.fillna(999), "t.sav", missing_ranges={"age": [999]}, **labels)
    return frame


def fitted(run, file, *flags):
    status, out, error = run("fit", file, "-s", 3, "--json", *flags)
    assert status == 0, error
    return {each["name"]: each["coefficient"] for each in json.loads(out)["features"]}


def predicted(run, file, *flags):
    return pd.read_csv(io.StringIO(run("predict", "m.json", file, *flags)[1]))


@pytest.mark.parametrize("file", FILES)
def test_a_table_gives_the_fit_and_predictions_of_its_csv(run, coded, file):
    expected = fitted(run, "t.csv", "-o", "m.json")
    predictions = predicted(run, "t.csv")
    assert list(expected) == ["age", "arm=high", "seen"]
    pd.testing.assert_frame_equal(predicted(run, file), predictions)
    Path("packed").write_bytes(gzip.compress(Path(file).read_bytes()))
    assert fitted(run, "packed", "-o", "m.json") == pytest.approx(expected)
    pd.testing.assert_frame_equal(predicted(run, "t.csv"), predictions)


def test_a_sas7bdat_file(run):
    found = fitted(run, WARDS, "-s", 2)
    assert found == {"dose": pytest.approx(2), "ward=west": pytest.approx(5)}


@pytest.mark.parametrize("file", [*FILES, WARDS])
def test_a_file_cut_short_is_refused(run, coded, file):
    raw = Path(file).read_bytes()
    for length in (100, len(raw) // 160 * 80, len(raw) - 160, len(raw) - 50):
        Path("cut").write_bytes(raw[:length])
        status, _, error = run("fit", "cut")
        assert status == 1 and "damaged or cut short" in error


def test_the_extra_is_named(run, coded, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "[readstat] extra" in run("fit", "t.dta")[2]


def test_labels_on_only_some_values_leave_numbers_in_any_batch(run, coded):
    labels = {"variable_value_labels": {"age": {99: "refused", 20: "youngest"}}}
    frame = coded.fillna(99)
    pyreadstat.write_sav(frame, "t.sav", **labels)
    assert "99 is 'refused'" in run("fit", "t.sav", "-s", 1)[2]
    found = fitted(run, "t.sav", "--na", 99, "--categorical", "arm", "-o", "m.json")
    assert found["age"] == pytest.approx(fitted(run, "t.csv")["age"])
    pyreadstat.write_sav(frame[:2].assign(age=20.0), "labelled.sav", **labels)
    frame[:2].assign(age=20).to_csv("plain.csv", index=False)
    pd.testing.assert_frame_equal(predicted(run, "labelled.sav"), predicted(run, "plain.csv"))


def test_a_time_of_more_than_a_day_is_a_duration(run):
    hours = np.arange(0.0, 48, 4)
    frame = pd.DataFrame({"stay": 3600 * hours, "y": hours})
    pyreadstat.write_sav(frame, "t.sav", variable_format={"stay": "TIME8"})
    assert fitted(run, "t.sav", "-s", 1) == {"stay": pytest.approx(24)}


@pytest.mark.slow
def test_codes_give_the_order_of_grades_and_the_event(run, coded):
    coded.assign(arm=pd.Categorical(5 * coded.arm)).to_parquet("t.parquet")
    for file, grades in (("t.dta", [*LABELS.values()]), ("t.parquet", ["5", "10", "15"])):
        out = run("fit", file, "--target", "arm", "--loss", "ordinal", "-s", 1, "--json")[1]
        assert json.loads(out)["classes"] == grades
    by_code, by_label = (
        fitted(run, "t.dta", "--time", "y", "--event", f"arm={event}", "-s", 1)
        for event in (2, "low")
    )
    assert by_code == by_label


@pytest.mark.parametrize("file", ["c.csv", "c.parquet", "c.xlsx"])
def test_a_code_is_missing_in_the_fit_and_in_its_predictions(run, coded, file):
    clean = pd.read_csv("t.csv")
    clean.insert(0, "id", np.arange(M) + 950)
    clean.loc[7, "y"], clean.loc[8, "arm"] = np.nan, None
    clean.to_csv("t.csv", index=False)
    dirty = clean.fillna({"age": -99, "y": 999, "arm": "-99"})
    getattr(dirty, f"to_{file[2:].replace('xlsx', 'excel')}")(file, index=False)
    expected = fitted(run, "t.csv", "-o", "m.json")
    predictions = predicted(run, "t.csv", "--id", "id")
    assert fitted(run, file, "--na", -99, "--na", 999, "-o", "m.json") == pytest.approx(expected)
    assert json.loads(Path("m.json").read_text())["version"] == 4
    pd.testing.assert_frame_equal(predicted(run, file, "--id", "id"), predictions)


def test_a_code_is_not_confused_with_grouped_thousands(run):
    rows = ["999,000", "999", "1,250.5", "2,000", "3,500", "4,100"]
    lines = [f'"{cell}",{cell.replace(",", "")}.5'.replace(".5.5", ".5") for cell in rows]
    Path("t.csv").write_text("\n".join(["x,y", *lines]))
    assert "'x' has 1 cells with a code" in run("fit", "t.csv", "--na", 999, "-s", 1)[2]


def test_labels_and_their_codes_predict_alike(run, coded):
    coded.to_csv("codes.csv", index=False)
    for file, flags in (("t.sav", []), ("codes.csv", ["--categorical", "arm"])):
        fitted(run, file, *flags, "-o", "m.json")
        pd.testing.assert_frame_equal(predicted(run, "codes.csv"), predicted(run, "t.dta"))


def test_labels_that_are_other_numerals_are_the_values(run):
    frame = pd.DataFrame({"cylinders": np.resize([4, 6, 8], 12)})
    frame.assign(y=2.0 * frame.cylinders).to_csv("t.csv", index=False)
    fitted(run, "t.csv", "-s", 1, "-o", "m.json")
    frame.astype(str).astype("category").to_stata("t.dta", write_index=False)
    np.testing.assert_allclose(predicted(run, "t.dta").prediction, 2 * frame.cylinders)


@pytest.mark.slow
def test_the_higher_code_of_two_is_predicted(run, coded):
    labels = {"variable_value_labels": {"y": {0: "control", 1: "case"}}}
    pyreadstat.write_dta(coded.assign(y=np.arange(M) % 2), "t.dta", **labels)
    assert json.loads(run("fit", "t.dta", "-s", 1, "--json")[1])["classes"] == ["control", "case"]


@pytest.mark.parametrize("form", ["%tdDD/NN/CCYY", "%-td", "%tdDDmonCCYY"])
def test_a_date_in_any_of_statas_formats(run, coded, form):
    days = [(day - datetime.date(1960, 1, 1)).days for day in coded.seen]
    labels = {"variable_value_labels": {"arm": LABELS}, "variable_format": {"seen": form}}
    pyreadstat.write_dta(coded.assign(seen=np.array(days, float)), "t.dta", **labels)
    fitted(run, "t.csv", "-o", "m.json")
    pd.testing.assert_frame_equal(predicted(run, "t.dta"), predicted(run, "t.csv"))


def test_codes_match_single_precision_dates_and_decimal_commas(run, coded):
    frame = coded.assign(age=coded.age.fillna(-99.9).astype("float32"))
    frame.loc[5, "seen"] = datetime.date(1900, 1, 1)
    frame.to_parquet("t.parquet")
    notes = run("fit", "t.parquet", "-s", 1, "--na=-99.9", "--na", "1900-01-01", "--na", 777)[2]
    notes = " ".join(notes.split())
    assert "'age' has 2 cells with a code" in notes and "'seen' has 1 cells with a code" in notes
    assert "holds '777'" in notes and "holds '-99.9'" not in notes
    coded.fillna(-99.9).to_csv("t.csv", sep=";", decimal=",", index=False)
    assert "'age' has 2 cells with a code" in run("fit", "t.csv", "-s", 1, "--na=-99,9")[2]


def test_pythons_name_for_an_encoding_serves(run, coded):
    assert fitted(run, "t.xpt", "--encoding", "latin-1") == fitted(run, "t.xpt")


def test_a_declared_level_that_may_mean_missing_gets_a_note(run, coded):
    coded.assign(arm=coded.arm.replace(3, None)).to_csv("t.csv", index=False, na_rep="NA")
    words = "fit", "t.csv", "-s", 1, "--categorical", "arm"
    assert "add --na NA" in run(*words)[2] and "add --na" not in run(*words, "--na", "NA")[2]
