import io
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import M, data, exhaustive, fit, logistic_regression
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file

from jaxl0.sklearn import BestSubsetCox, BestSubsetRegressor

VERSION_1 = Path(__file__).parents[1] / "released" / "version1.json"


@pytest.fixture
def frame(tmp_path):
    X, y = data(n=6, k=2, snr=20)
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(ward=np.resize(["p", "q", "r"], M))
    frame["y"] = y + 5 * (frame.ward == "q")
    frame.to_csv(tmp_path / "t.csv", index=False)
    return frame


def test_fit_save_and_predict_by_column_name(run, frame):
    status, out, _ = run("fit", "t.csv", "-s", 3, "--test", "t.csv", "-o", "m.json", "--json")
    report, dummies = json.loads(out), pd.get_dummies(frame.drop(columns="y"), prefix_sep="=")
    X, y = dummies.to_numpy(float), frame.y.to_numpy()
    loss, support = exhaustive("least_squares", X, y, 3)
    assert status == 0 and report["loss"] == "squared"
    assert [feature["name"] for feature in report["features"]] == list(dummies.columns[support])
    assert report["test"]["mse"] == pytest.approx(2 * loss / M)

    frame.iloc[:, -2::-1].assign(notes="").to_csv("new.csv", index=False, sep=";", decimal=",")
    v = fit("least_squares", X, y, support)[1]
    predictions = pd.read_csv(io.StringIO(run("predict", "m.json", "new.csv")[1])).prediction
    np.testing.assert_allclose(predictions, X[:, support] @ v[:-1] + v[-1])


@pytest.mark.slow
def test_text_classes_are_fitted_saved_as_version_2_and_predicted(run, frame):
    report = json.loads(
        run("fit", "t.csv", "--target", "ward", "-s", 2, "--ridge", 1, "-o", "m.json", "--json")[1]
    )
    assert (report["loss"], report["classes"], report["ridge"]) == ("multinomial", [*"pqr"], 1)
    assert json.loads(Path("m.json").read_text())["version"] == 4
    X = frame[[feature["name"] for feature in report["features"]]]
    X = (X - X.mean()) / X.std(ddof=0)
    rival, written = (
        logistic_regression(1).fit(X, frame.ward),
        pd.read_csv(io.StringIO(run("predict", "m.json", "t.csv")[1])),
    )
    assert written.columns.tolist() == ["prediction", *(f"probability_{c}" for c in "pqr")]
    np.testing.assert_allclose(written.iloc[:, 1:], rival.predict_proba(X), atol=1e-5)
    assert report["train"]["accuracy"] == np.mean(written.prediction == frame.ward)
    out = run("fit", "t.csv", "--target", "ward", "-s", 2, "--ridge", 1)[1]
    assert re.search(r"term +p +q +r +rise", out)


@pytest.mark.parametrize("targets", [["y"], ["y", "a"]])
def test_whole_columns_with_one_target_or_several(run, frame, targets):
    flags = [word for target in targets for word in ("--target", target)]
    out = run("fit", "t.csv", *flags, "--whole-columns", "-s", 2, "-o", "m.json")[1]
    stored = json.loads(Path("m.json").read_text())
    names = [f["column"] + f"={f.get('level')}" * ("level" in f) for f in stored["features"]]
    assert stored["version"] == 4 and names[1:] == ["ward=p", "ward=q", "ward=r"]
    assert f"2 of {8 - len(targets)} columns (4 of" in out
    A = pd.get_dummies(frame, prefix_sep="=")[names].to_numpy(float)
    written = pd.read_csv(io.StringIO(run("predict", "m.json", "t.csv")[1]))
    np.testing.assert_allclose(written, A @ np.linalg.lstsq(A, frame[targets])[0], atol=1e-9)


def test_the_best_subsets_of_each_size_are_listed(run, frame):
    X = pd.get_dummies(frame.drop(columns="y"), prefix_sep="=")
    report = json.loads(run("fit", "t.csv", "-s", "1-2", "--ridge", 0, "--best", 3, "--json")[1])
    assert report["optimal"] and report["gap"] < 1e-6
    for size in (1, 2):
        subsets = itertools.combinations(range(X.shape[1]), size)
        ranked = sorted((fit("", X.to_numpy(float), frame.y, c)[0], c) for c in subsets)[:3]
        listed = [row for row in report["subsets"] if row["size"] == size]
        assert [row["objective"] for row in listed] == pytest.approx([v for v, _ in ranked])
        assert listed[0]["features"] == list(X.columns[list(ranked[0][1])])
    out = run("fit", "t.csv", "--one-se")[1]
    assert "\nproved to be the best" in out and re.search(
        r"\* +3 +[\d.]+ +yes +\w, \w, ward=q", out
    )
    assert "not proved" in run("fit", "t.csv", "-s", 3, "--certify", 0)[1]
    assert "8 of the 9 features asked for, because each" in run("fit", "t.csv", "-s", 9)[2]


@pytest.mark.slow
def test_survival_with_an_event_named_by_its_value(run, frame):
    frame = frame.assign(
        days=np.exp(frame.pop("y") / 4).round(1), state=np.resize([2, 2, 0, 1, 2], M)
    )
    frame.to_csv("t.csv", index=False)
    assert (
        "line 2, column 'state': 2 is neither"
        in run("fit", "t.csv", "--time", "days", "--event", "state")[2]
    )
    words = ("--time", "days", "--event", "state=2", "-s", 2, "--drop", "ward", "-o", "m.json")
    out = run("fit", "t.csv", *words)[1]
    X, y = frame[[*"abcdef"]], np.c_[frame.days, frame.state == 2]
    model = BestSubsetCox(2).fit(X, y)
    assert f"concordance {model.score(X, y):.6g}" in out and "intercept" not in out
    written = pd.read_csv(io.StringIO(run("predict", "m.json", "t.csv")[1]))
    np.testing.assert_allclose(written.risk_score, model.predict(X))


@pytest.mark.slow
def test_exposure_offset_weights_and_positive(run, frame):
    rng = np.random.default_rng(0)
    frame = frame.drop(columns="ward").assign(years=rng.uniform(1, 9, M), w=np.arange(M) % 3)
    frame["y"] = rng.poisson(frame.years * np.exp(frame.f + frame.a / 2 - frame.b / 2))
    frame.to_csv("t.csv", index=False)
    words = (
        "--target",
        "y",
        "--exposure",
        "years",
        "--offset",
        "f",
        "--weights",
        "w",
        "--positive",
    )
    assert "poisson loss" in run("fit", "t.csv", *words, "-s", 1, "-o", "m.json")[1]
    X, offset = frame[[*"abcde"]], np.log(frame.years) + frame.f
    model = BestSubsetRegressor(1, loss="poisson", positive=True).fit(
        X, frame.y, frame.w, offset=offset
    )
    frame.drop(columns=["w", "y"]).to_csv("new.csv", index=False)
    written = pd.read_csv(io.StringIO(run("predict", "m.json", "new.csv")[1]))
    np.testing.assert_allclose(written.prediction, model.predict(X, offset))
    assert json.loads(Path("m.json").read_text())["version"] == 4
    assert "line 2, column 'w': 0 is no exposure" in run("fit", "t.csv", *words[:3], "w")[2]


def test_gaps_give_the_model_of_the_table_filled_by_hand(run, frame, monkeypatch):
    frame.loc[:4, "a"], frame.loc[3:9, "ward"], frame.loc[20, "y"] = np.nan, None, np.nan
    by_hand = frame.dropna(subset="y")
    by_hand.fillna({"a": by_hand.a.mean(), "ward": "(missing)"}).to_csv("filled.csv", index=False)
    piped = io.TextIOWrapper(io.BytesIO(frame.to_csv(index=False, header=False).encode()))
    monkeypatch.setattr(sys, "stdin", piped)
    words = ("-s", 8, "--json", "--keep", "1,7=(missing)", "-o", "m.json")
    _, out, err = run("fit", "-", "--target", 8, *words)
    report = json.loads(out)
    filled = json.loads(run("fit", "filled.csv", *words[:4], "a,ward=(missing)")[1])
    for key in ("coefficient", "rise"):
        assert [f[key] for f in report["features"]] == pytest.approx(
            [f[key] for f in filled["features"]]
        )
    assert err.splitlines() == [f"jaxl0: note: {note}" for note in report["notes"]]
    assert len(report["notes"]) == len(set(report["notes"])) == 4


def test_an_unseen_level_and_a_gap_get_the_training_average(run, frame):
    run("fit", "t.csv", "--target", "y", "-s", 3, "-o", "m.json")
    pd.concat([frame.assign(ward="new"), frame.assign(**dict.fromkeys("abcdef", np.nan))]).to_csv(
        "new.csv", index=False
    )
    _, out, err = run("predict", "m.json", "new.csv")
    means = pd.read_csv(io.StringIO(out)).prediction.to_numpy().reshape(2, M).mean(axis=1)
    np.testing.assert_allclose(means, frame.y.mean())
    assert "60 cells, such as 'new'" in err and "60 missing" in err


def test_writing_to_standard_output_appends_to_a_log(tmp_path):
    (log := tmp_path / "log.txt").write_text("earlier\n")
    (tmp_path / "new.csv").write_text("ward,dose\nb,2\n")
    command = [sys.executable, "-m", "jaxl0", "predict", VERSION_1, "new.csv", "-o", "/dev/stdout"]
    with log.open("a") as stream:
        subprocess.run(command, stdout=stream, cwd=tmp_path, check=True)
    assert log.read_text().startswith("earlier\nprediction,")


def test_a_replaced_file_has_its_mode_and_owner_before_its_content(run, frame, monkeypatch):
    (old := Path("m.json")).write_text("old")
    old.chmod(0o640)
    owner = (1234, 4321) if os.getuid() == 0 else (os.getuid(), old.stat().st_gid)
    os.chown(old, *owner)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor)))
    assert run("fit", "t.csv", "-s", 3, "-o", "m.json")[0] == 0
    assert [(s.st_mode & 0o777, s.st_uid, s.st_gid) for s in (*seen, old.stat())] == [
        (0o640, *owner)
    ] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("titanic.csv", "--target survived --drop alive"),
        ("mpg.csv", "--target mpg"),
        ("taxis.csv", "--target tip"),
        ("auto_imports.csv", ""),
        ("horse-colic.data", "--target 24"),
        ("cars93.csv", "--target Price"),
        ("glass.csv", "--target type"),
        ("insurance.csv", "--target Claims --exposure Holders"),
        ("pbc.csv", "--time time --event status=2"),
    ],
)
def test_public_tables_fit_and_their_saved_models_reproduce_the_score(
    run, data_folder, name, words
):
    file = data_folder / "tables" / name
    status, out, err = run("fit", file, *words.split(), "--test", file, "--json", "-o", "m.json")
    assert status == 0, err
    report = json.loads(out)
    assert report["features"] and report["test"] == pytest.approx(report["train"])
    written = pd.read_csv(io.StringIO(run("predict", "m.json", file)[1]))
    assert len(written) >= report["rows"] and written.notna().all(axis=None)
    if report["loss"] == "squared":
        table = pd.read_csv(file, header=0 if words else None, na_values="?")
        target = table[words.split()[1]] if words else table.iloc[:, -1]
        assert np.mean((written.prediction - target) ** 2) == pytest.approx(report["train"]["mse"])


def test_every_form_of_tips_gives_one_model(run, data_folder):
    names, folder = (
        ("tips.xlsx", "tips.parquet", "tips_write_csv.csv", "tips_write_table.txt"),
        data_folder / "tables",
    )
    frames = [pd.read_parquet(folder / names[1]), pl.read_parquet(folder / names[1])]
    models = [
        BestSubsetRegressor(4).fit(f[[c for c in f.columns if c != "tip"]], f["tip"])
        for f in frames
    ]
    found = [{row["term"]: row["coefficient"] for row in model.summary()} for model in models]
    for name in names:
        out = run("fit", folder / name, "--target", "tip", "-s", 4, "--whole-columns", "--json")[1]
        found.append({term["name"]: term["coefficient"] for term in json.loads(out)["features"]})
    assert all(each == pytest.approx(found[0]) for each in found)


def test_s_is_chosen_when_none_is_given(run, frame):
    status, out, err = run("fit", "t.csv", "--one-se")
    assert status == 0 and "last column, 'y'" in err
    assert "squared loss" in out and "3 of 9 features, by cross-validation" in out
    assert "ward=q" in out


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1])
def test_libsvm_features_are_named_by_their_index(run, first):
    X, y = data("logistic", n=6)
    dump_svmlight_file(X, y, "t.svm", zero_based=not first, comment="made for a test")
    report = json.loads(run("fit", "t.svm", "-s", "2,2", "-o", "m.json", "--json")[1])
    support = exhaustive("logistic", X, y, 2)[1]
    assert [feature["name"] for feature in report["features"]] == [str(j + first) for j in support]
    predictions = pd.read_csv(io.StringIO(run("predict", "m.json", "t.svm")[1])).prediction
    assert np.mean(predictions == y) == report["train"]["accuracy"] > 0.7


def test_a_version_1_model_opens_and_its_labels_stay_text(run):
    Path("new.csv").write_text("ward,dose\nb,2\nc,0\n")
    assert run("predict", VERSION_1, "new.csv", "-o", "out.csv")[0] == 0
    written = pd.read_csv("out.csv")
    assert written.prediction.tolist() == ["well", "'=cmd()"]
    np.testing.assert_allclose(written.probability_well, expit([2, -1]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv"], "absent.csv: No such file"),
        (["fit", "t.csv", "-s", "-1"], "not a whole number"),
        (["fit", "t.csv", "--target", "ward", "--loss", "logistic"], "needs two classes"),
        (["fit", "t.csv", "--target", "y", "--loss", "multinomial"], "classes must recur"),
        (["fit", "t.csv", "--target", "y", "--target", "ward"], "'ward' holds text"),
        (["fit", "t.csv", "--target", "y,a", "--loss", "huber"], "need --loss squared"),
        (["fit", "t.csv", "--certify", "soon"], "not a number of seconds"),
        (["fit", "t.csv", "--ridge", "best"], "neither a number nor 'auto'"),
        (["fit", "t.csv", "--target", "y", "--loss", "poisson"], "needs counts"),
        (["fit", "t.csv", "--target", "y", "--keep", "z"], "--keep names 'z'"),
        (["fit", "t.csv", "--target", "y", "--ridge", "-1"], "ridge must be"),
        (["fit", "t.csv", "-o", "t.csv"], "overwrite the input"),
        (["fit", "t.csv", "-o", "nowhere/m.json"], "folder that exists"),
        (["predict", "t.csv", "t.csv"], "not a whole jaxl0 model"),
        (["predict", "newer.json", "t.csv"], "format version 99"),
        (["predict", "damaged.json", "t.csv"], "damaged"),
        (["predict", VERSION_1, "t.csv"], "no column 'dose'"),
        (["predict", VERSION_1, "unseen.csv"], "line 2, column 'ward': 'z' did not occur"),
        (
            ["transition", "t.csv", "--target", "y", "--methods", "x", "-o", "p.png"],
            "must be one of",
        ),
        (["transition", "t.csv", "-o", "plot"], "image format"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(run, frame, words, message):
    Path("newer.json").write_text(VERSION_1.read_text().replace('"version": 1', '"version": 99'))
    Path("damaged.json").write_text(VERSION_1.read_text().replace("-1.0", "null"))
    Path("unseen.csv").write_text("ward,dose\nz,1\n")
    status, out, err = run(*words)
    assert status and not out and message in err and err.count("\n") == 1


def test_a_failed_write_leaves_the_old_model(run, frame, monkeypatch):
    def disk_is_full(descriptor):
        raise OSError(28, "No space left on device")

    Path("m.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_is_full)
    status, _, err = run("fit", "t.csv", "-s", 3, "-o", "m.json")
    assert status == 1 and "m.json: No space left" in err
    assert Path("m.json").read_text() == "old" and sorted(os.listdir()) == ["m.json", "t.csv"]


@pytest.mark.slow
def test_transition_draws_a_plot(run, frame):
    status, out, _ = run("transition", "t.csv", "--methods", "pg", "--sizes", "1-3", "-o", "p.png")
    assert status == 0 and out.count("| pg |") == 3
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_help_loads_neither_jax_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxl0", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--target" in done.stdout and "numpy" not in done.stderr


def test_hitters(run, data_folder):
    out = run("fit", data_folder / "hitters.csv", "--target", "Salary", "-s", 6, "--json")[1]
    names = [feature["name"] for feature in json.loads(out)["features"]]
    assert names == ["AtBat", "Hits", "Walks", "CRBI", "Division=W", "PutOuts"]
