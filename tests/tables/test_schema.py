"""A column's kind is decided at the fit, and only applied afterwards."""

import datetime
import decimal
import io
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxl0._cli.main import main
from jaxl0._files.writing import csv_text
from jaxl0.sklearn import BestSubsetRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = 24
STEPS = np.arange(ROWS) % 4
SECONDS = pd.to_timedelta(STEPS * 5400, "s")
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "D")
TIMES = [datetime.time(6 * step, 30) for step in STEPS]
WORDS = np.array([*"pqrs"])[STEPS]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        if status:
            assert err.splitlines()[-1].startswith("jaxl0: error")
            raise ValueError(err)
        return out

    return run


def written(name, rows):
    Path(name).write_text("".join(f"{row}\n" for row in rows), "utf-8")
    return name


def predictions(run, file, *flags):
    return pd.read_csv(io.StringIO(run("predict", "m.json", file, *flags))).prediction.to_numpy()


def fit_identity(run, cells, values, delimiter=";"):
    """A model whose prediction is the value that its one column was read as."""
    rows = [f"{cell}{delimiter}{value}" for cell, value in zip(cells, values, strict=True)]
    file = written("t.csv", [f"x{delimiter}y", *rows * 3])
    run("fit", file, "--loss", "squared", "-s", 1, "-o", "m.json")


def drawn_frame(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "amount": rng.integers(1000, 9999, ROWS) / 1000,
            "count": rng.integers(5, size=ROWS),
            "flag": rng.random(ROWS) < 0.5,
            "town": rng.choice(["Köln", "Nice", "a, b"], ROWS),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(9000, size=ROWS), "h"),
            "wait": pd.to_timedelta(rng.integers(4000, size=ROWS), "min"),
            "hour": [datetime.time(*rng.integers(24, size=2)) for _ in range(ROWS)],
        }
    )
    for name in ("amount", "town", "day", "wait", "hour"):
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.1)
    return frame.assign(y=rng.normal(size=ROWS))


def saved(frame, form):
    if form == "xlsx":  # pandas would write a duration as a plain number
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy()]:
            book.active.append(list(row))
        book.save("rows.xlsx")
    else:
        getattr(frame, f"to_{form}")(f"rows.{form}", index=False)
    return f"rows.{form}"


@pytest.mark.parametrize("seed", range(6))
def test_a_rows_prediction_is_the_same_alone_in_any_batch_and_from_any_form(run, seed):
    frame = drawn_frame(seed)
    forms = ("csv", "xlsx", "parquet")
    run("fit", saved(frame, forms[seed % 3]), "-s", 7, "--whole-columns", "-o", "m.json")
    X = frame.drop(columns="y")
    model = pickle.loads(pickle.dumps(BestSubsetRegressor(7, missing="impute").fit(X, frame.y)))
    expected = model.predict(X)
    rng = np.random.default_rng(seed)
    gaps = np.flatnonzero(X.isna().any(axis=1))
    for rows in (np.arange(ROWS), rng.permutation(ROWS)[:5], [0], gaps[:1], gaps[-1:]):
        some = X.iloc[rows]
        found = [predictions(run, saved(some, form)) for form in forms]
        frames = (some, pa.Table.from_pandas(some, preserve_index=False), pl.from_pandas(some))
        for each in found + [model.predict(given) for given in frames]:
            np.testing.assert_allclose(each, expected[rows], atol=1e-7)


@pytest.mark.parametrize(
    ("cells", "values", "new", "value"),
    [
        (["1.200,50", "7,25", "3"], [1200.5, 7.25, 3], "2.977", 2977),
        (["1,200.50", "7.25", "3"], [1200.5, 7.25, 3], "2,977", 2977),
        (["0", "1"], [0, 1], "TRUE", 1),
        (["False", "True"], [0, 1], "1", 1),
        (["FALSE", "TRUE"], [0, 1], "false", 0),
        (["31/01/1970", "03/01/1970"], [30, 2], "01/02/1970", 31),
        (["01/31/1970", "01/03/1970"], [30, 2], "1970-02-01", 31),
        (["18:00:00", "06:30:00"], [36, 13], "9:15 PM", 42.5),
        (["18.00.00", "06.30.00"], [36, 13], "10.11.00", 20 + 22 / 60),
        (["36:00:00", "0 days 12:00:00"], [3, 1], "06:00:00", 0.5),
    ],
)
def test_one_new_cell_is_read_as_training_was(run, cells, values, new, value):
    fit_identity(run, cells, values)
    assert predictions(run, written("new.csv", ["x;y", f"{new};"])) == pytest.approx([value])


@pytest.mark.parametrize(
    ("cells", "new", "message"),
    [
        (["31/01/1970", "03/01/1970"], "01/31/1970", "not a date in the order dmy"),
        (["5%", "7%"], "6", "has no %"),
        (["$5", "$7"], "6 €", r"is not in \$"),
        (["18:00:00", "06:30:00"], "soon", "not a time of day"),
    ],
)
def test_a_cell_that_contradicts_training_is_refused(run, cells, new, message):
    fit_identity(run, cells, [1, 5] if new != "6" else [0.5, 9])
    with pytest.raises(ValueError, match=message):
        predictions(run, written("new.csv", ["x;y", f"{new};"]))


def test_a_level_called_total_is_no_row_of_totals(run):
    fit_identity(run, ["Total", "Part"] * 4, [7, 2] * 4)
    np.testing.assert_allclose(predictions(run, written("new.csv", ["x;y", "Total;0"])), [7])


def test_a_respelt_file_is_not_read_with_the_old_mark(run):
    fit_identity(run, ["1.5", "2.25", "4"], [1.5, 2.25, 4], delimiter=",")
    with pytest.raises(ValueError, match="--decimal"):
        predictions(run, written("new.csv", ["x;y", "2,977;"]))
    assert predictions(run, "new.csv", "--decimal", ",") == pytest.approx([2.977])


@pytest.mark.parametrize(
    ("first", "flags"), [("2019,2020,2021", ["--header-line", 1]), ("1,2,3", ["--no-header"])]
)
def test_predict_reads_the_training_file_as_fit_did(run, first, flags):
    file = written("t.csv", [first, "4,0,9", "2,7,5", "8,1,17", "3,3,7"])
    run("fit", file, *flags, "-s", 1, "-o", "m.json")
    assert predictions(run, file) == pytest.approx([3, 9, 5, 17, 7][len(flags) - 1 :])


def test_without_a_header_no_column_may_be_left_out(run):
    run(
        "fit",
        written("t.csv", ["9,5,4", "5,1,2", "17,7,8"]),
        "--target",
        1,
        "-s",
        1,
        "-o",
        "m.json",
    )
    with pytest.raises(ValueError, match="keep every column in its place"):
        predictions(run, written("new.csv", ["5,4", "1,9"]))


LINEAR = {
    "Int8": pd.array(STEPS, "Int8"),
    "float16": STEPS.astype(np.float16),
    "sparse": pd.arrays.SparseArray(STEPS * 1.0, fill_value=0),
    "decimal": [decimal.Decimal(int(step)) for step in STEPS],
    "arrow": pd.array(STEPS, pd.ArrowDtype(pa.int16())),
    "timedelta": SECONDS,
    "time": TIMES,
    "date": DAYS.date,
    "zone": DAYS.tz_localize("Asia/Tokyo"),
    "dates and times": [DAYS[0].date(), *(DAYS[0] + SECONDS[1:]).to_pydatetime()],
    "period": DAYS.to_period("D"),
}
LEVELS = {
    "cut": pd.cut(STEPS, 4),
    "interval": pd.arrays.IntervalArray.from_arrays(STEPS, STEPS + 1),
    "numbered": pd.Categorical(STEPS),
    "days": pd.Categorical(DAYS),
    "string": pd.array(WORDS, "string"),
    "objects": np.array([4, 6, "rotary", 8], object)[STEPS],
    "more": np.array(["1", "2", "3", "4+"])[STEPS],
    "ratios": np.array(["1:10", "1:20", "1:50", "50:50"])[STEPS],
    "terms": np.array(["30 days", "60 days", "90 days", "Cash"])[STEPS],
    "versions": np.array(["1.2.3", "1.2.4", "2.0.0", "2.1.0"])[STEPS],
}


def terms_of(frame):
    model = BestSubsetRegressor(1).fit(frame, STEPS)
    np.testing.assert_allclose(model.predict(frame), STEPS, atol=1e-6)
    return sum(name.startswith("x") for name in model.term_names_)


@pytest.mark.parametrize("name", [*LINEAR, *LEVELS])
def test_the_types_of_pandas(name):
    frame = pd.DataFrame({"x": (LINEAR | LEVELS)[name], "other": pd.Categorical(["a"] * ROWS)})
    assert terms_of(frame) == (1 if name in LINEAR else 4)


@pytest.mark.parametrize(
    ("column", "terms"),
    [
        (pa.array(STEPS, pa.int32()).cast(pa.time32("s")), 1),
        (pa.array(STEPS).cast(pa.duration("ns")), 1),
        (pa.array(DAYS.date, pa.date64()), 1),
        (pa.array(WORDS.tolist(), pa.string_view()), 4),
        (pa.array(STEPS).dictionary_encode(), 4),
        (pl.Series(WORDS, dtype=pl.Enum([*"pqrs"])), 4),
        (pl.Series(WORDS, dtype=pl.Categorical), 4),
        (pl.Series(TIMES), 1),
    ],
    ids=range(8),
)
def test_the_types_of_arrow_and_polars(column, terms):
    make = pl.DataFrame if isinstance(column, pl.Series) else pa.table
    assert terms_of(make({"x": column, "other": ["a"] * ROWS})) == terms


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"x": STEPS * 1j, "other": WORDS}),
        pd.DataFrame({"x": [[1]] * ROWS}),
        pa.table({"x": [b"a"] * ROWS}),
        pa.table({"x": pa.array([(1, 2, 3)] * ROWS, pa.month_day_nano_interval())}),
        pl.DataFrame({"x": [{"a": 1}] * ROWS}),
    ],
    ids=range(5),
)
def test_a_type_that_cannot_be_read_is_refused_by_name(frame):
    with pytest.raises(ValueError, match=r"column 'x' holds \w+.*drop the column"):
        BestSubsetRegressor(1).fit(frame, STEPS)


def test_what_an_estimator_cannot_take_gets_one_line():
    frame = pd.DataFrame({"x": WORDS})
    with pytest.raises(ValueError, match=r"y\[0\] is NaT"):
        BestSubsetRegressor(1).fit(frame, pd.Series(SECONDS).mask(STEPS == 0))
    model = BestSubsetRegressor(1).fit(frame, STEPS)
    with pytest.raises(ValueError, match="no rows"):
        model.predict(frame[:0])
    with pytest.raises(ValueError, match="must be a frame too"):
        model.transform(frame.to_numpy())


def features(run, file, *flags):
    report = json.loads(run("fit", file, "--json", *flags))
    return {feature["name"]: feature["coefficient"] for feature in report["features"]}


def test_numbered_categories_stay_categories_in_parquet(run):
    pd.DataFrame({"x": pd.Categorical(STEPS), "y": 7 * (STEPS == 2) + STEPS / 9}).to_parquet("t.pq")
    assert list(features(run, "t.pq", "-s", 1, "-o", "m.json")) == ["x=2"]
    first, second = predictions(run, written("new.csv", ["x,y", "2.0,", "1,"]))
    assert first > 7 > second


@pytest.mark.parametrize(("kind", "term"), [("period", "x"), ("interval", "x=(2, 3]")])
def test_periods_and_intervals_in_parquet(tmp_path, kind, term):
    """In a process of its own, since pandas teaches Arrow these types once it is imported."""
    y = STEPS * 2 if kind == "period" else 7 * (STEPS == 2) + STEPS / 9
    pd.DataFrame({"x": (LINEAR | LEVELS)[kind], "y": y}).to_parquet(tmp_path / "t.pq")
    command = [sys.executable, "-m", "jaxl0", "fit", tmp_path / "t.pq", "-s", "1", "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert report["features"][0]["name"] == term
    assert kind == "interval" or "24 dates" in str(report["notes"])


def test_a_decimal_comma_from_training_is_not_dropped_for_another_file(run):
    fit_identity(run, ["1.200,50", "7,25", "3"], [1200.5, 7.25, 3])
    with pytest.raises(ValueError, match="--decimal"):
        predictions(run, written("new.csv", ["x,y", "2.977,"]))


def test_booleans_with_gaps_are_imputed():
    frame = pl.DataFrame({"x": [None, True, False] * 2})
    model = BestSubsetRegressor(1, missing="impute").fit(frame, [1, 2, 0] * 2)
    assert model.predict(frame) == pytest.approx([1, 2, 0] * 2)


def test_bands_are_a_category(run):
    rows = [f"{5 * band}-{5 * band + 4},{9 * (band == 3) + band / 99}" for band in range(12)]
    assert list(features(run, written("t.csv", ["x,y", *rows * 3]), "-s", 1)) == ["x=15-19"]


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("t.xlsx")
    return "t.xlsx"


def test_a_typed_number_is_not_guessed_again_from_its_text(run):
    rows = [[1.125, 1.125], ["2,5", 2.5], [4, 4], ["1.234", 1234]]
    assert features(run, workbook([["x", "y"], *rows]), "-s", 1) == {"x": pytest.approx(1)}
    frame = pd.DataFrame(rows, columns=["x", "y"])
    assert BestSubsetRegressor(1).fit(frame[["x"]], frame.y).coef_ == pytest.approx([1])


def test_merged_cells_have_their_value_and_a_merged_title_is_no_header(run):
    rows = [
        ["Survey"],
        ["x", "z", "y"],
        [1, 5, 2],
        [None, 3, 2],
        [4, 3, 8],
        [None, 9, 8],
        [6, 1, 12],
    ]
    file = workbook(rows, merged=["A1:C1", "A3:A4", "A5:A6"])
    assert features(run, file, "-s", 1) == {"x": pytest.approx(2)}


def rewritten(file, change):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if "worksheets/" in name else content)


@pytest.mark.parametrize("stored", [b"", b"0", b"2"])
def test_formulas_need_their_results(run, stored):
    file = workbook([["x", "y"], [1, "=2*A2"], [2, 4], [3, 6], [5, 10]])
    rewritten(file, lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>" + stored + b"</v>", xml))
    if stored == b"2":
        assert features(run, file, "-s", 1) == {"x": pytest.approx(2)}
    else:
        with pytest.raises(ValueError, match="line 2 has a formula with no stored result; open"):
            run("fit", file)


def test_a_workbook_cut_short(run):
    file = workbook([["x", "y"], *[[i, i] for i in range(50)]])
    rewritten(file, lambda xml: xml[: len(xml) // 2])
    with pytest.raises(ValueError, match="no whole xlsx workbook"):
        run("fit", file)


def test_a_first_row_of_recurring_words_is_kept(run):
    rows = ["red,small,1.5", "red,big,2", "blue,small,3", "blue,big,5"]
    assert json.loads(run("fit", written("t.csv", rows), "-s", 1, "--json"))["rows"] == 4
    rows = ["red,small,round,no", "red,big,flat,yes", "blue,small,round,no", "blue,big,flat,yes"]
    with pytest.raises(ValueError, match=r"has no header[\s\S]*holds text"):
        run("fit", written("t.csv", rows), "--loss", "squared")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["% iris", "@RELATION iris", "@ATTRIBUTE a REAL", "@DATA", "1,2"], "ARFF"),
        (["x,y", "1.25,2.5", "3.5\0,4.75", "5.5,6.25"], "line 3 holds a NUL"),
        (["x,y", "59:04,1", "1:00:05,2", "58:00,4"], "minutes and seconds, or hours"),
        (["x,y", *[f"{i:02}.03.24,{i}" for i in range(1, 12)], "00.00.00,1"], "not a date"),
        (["x,y", "1,2024-01-01", "2,2024-01-05"], "dates, which cannot be a target"),
        (["x,y", *[f"{i}.5,1" for i in range(20)], "1O.5,2"], "not a number.*--drop 'x'"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(run, rows, message):
    with pytest.raises(ValueError, match=message):
        run("fit", written("t.csv", rows))


@pytest.mark.slow
def test_a_duration_is_a_survival_time(run):
    frame = drawn_frame(0).dropna()[["amount", "wait"]].assign(died=1)
    flags = ("--time", "wait", "--event", "died", "-s", 1)
    in_minutes = features(
        run, saved(frame.assign(wait=frame.wait.dt.total_seconds()), "csv"), *flags
    )
    for form in ("csv", "parquet"):
        assert features(run, saved(frame, form), *flags) == pytest.approx(in_minutes)


@pytest.mark.parametrize("label", ["SEPT2", "2-Mar", "$5", "TRUE", "(5)", "1E5", "=1", "#N/A"])
def test_text_that_a_spreadsheet_would_change_is_guarded(label):
    assert csv_text([[label, "marble2", "a\r=1+1"]]) == f'\'{label},marble2,"a\r=1+1"\n'


def test_names_cannot_command_the_terminal_and_come_out_as_utf8(tmp_path, monkeypatch):
    file = written(tmp_path / "t.csv", ["東京\x1b[2J,y", "1,2", "2,5", "4,8", ",3"])
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    command = [sys.executable, "-m", "jaxl0", "fit", file, "-s", "1"]
    done = subprocess.run(command, capture_output=True, check=True)
    assert "東京\\x1b[2J" in done.stdout.decode() and b"\x1b" not in done.stdout + done.stderr
