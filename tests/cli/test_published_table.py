"""Reference levels, `--table`, what was left out, and predictions for a clinical file."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from jaxl0._cli.remedies import AS_FLAGS
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

ROOT = Path(__file__).parents[2]
M = 240
pytestmark = pytest.mark.slow


@pytest.fixture
def trial(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(60, 10, M), "sex": rng.choice([*"fm"], M)})
    frame["arm"] = rng.choice(["high", "low", "placebo"], M, p=[0.25, 0.5, 0.25])
    z = (frame.age - 60) / 10 + 2 * (frame.arm == "high") + (frame.sex == "m") - 1
    frame["cured"] = (z + rng.logistic(size=M) > 0).astype(int)
    frame.to_csv(tmp_path / "t.csv", index=False)
    return frame


def test_the_table_has_the_odds_ratios_of_statsmodels(run, trial):
    references = ("--reference", "arm=placebo", "--reference", "sex=m")
    words = ("fit", "t.csv", "--target", "cured", "-s", 3)
    status, out, _ = run(*words, *references, "--table", "o.csv", "-o", "a.json", "--json")
    table = pd.read_csv("o.csv")
    fit = smf.logit("cured ~ age + C(sex, Treatment('m')) + C(arm, Treatment('placebo'))", trial)
    fit = fit.fit(disp=0)
    rows = table[table.level.isna() | (table.level != table.reference)]
    assert status == 0 and rows.level.fillna("").tolist() == ["", "f", "high", "low"]
    order, tests = [4, 1, 2, 3], 5
    np.testing.assert_allclose(rows.odds_ratio, np.exp(fit.params.iloc[order]), rtol=1e-6)
    ends = np.exp(fit.conf_int(0.05 / tests).iloc[order])
    np.testing.assert_allclose(rows[["odds_ratio_lower", "odds_ratio_upper"]], ends, rtol=1e-6)
    adjusted = np.minimum(tests * fit.pvalues.iloc[order], 1)
    np.testing.assert_allclose(rows.p_value, adjusted, rtol=1e-5)
    joint = tests * fit.wald_test(np.eye(5)[2:4], scalar=True).pvalue
    np.testing.assert_allclose(table.joint_p_value[table.term == "arm"], joint, rtol=1e-5)
    assert table.odds_ratio[table.level == table.reference].tolist() == [1, 1]
    assert table.model.str.match(r"logistic loss for cured \(1 against 0\).*all columns").all()
    np.testing.assert_allclose(rows.unadjusted_p_value, fit.pvalues.iloc[order], rtol=1e-5)
    for feature in json.loads(out)["features"]:  # each for the dummy that it names
        assert feature["lower"] < feature["coefficient"] < feature["upper"]

    assert "reference" in run(*words, "--table", "o.md", "-o", "b.json")[1]
    assert "| arm | low | reference | 1 |" in Path("o.md").read_text()
    assert Path("a.json").read_text() == Path("b.json").read_text()

    X, y = trial.drop(columns="cured"), trial.cured
    model = BestSubsetClassifier(2, keep="arm", reference={"arm": "placebo", "sex": "m"}).fit(X, y)
    frame = model.summary(model.infer(X, y)).to_frame()
    figures = ["coefficient", "standard_error", "lower", "upper", "p_value", "joint_p_value"]
    pd.testing.assert_frame_equal(frame[figures], table[figures])
    assert model.summary().to_frame().term.tolist() == [row["term"] for row in model.summary()]
    shares = model.stability(X, y, resamples=4)
    assert dict(zip(model.term_names_, shares, strict=True))["arm=low"] == 1 and shares[0] > 0.7


def test_a_level_that_separates_does_not_hide_its_category(run):
    rng = np.random.default_rng(0)
    job = np.append(rng.integers(3, size=M - 3), [3, 3, 3])
    good = (2 * job - 2 + rng.logistic(size=M) > 0) | (job == 3)
    frame = pd.DataFrame({"job": np.array(["=a", "b|c", "d", "e"])[job], "good": good})
    frame.to_csv("t.csv", index=False)
    terms = json.loads(run("fit", "t.csv", "--table", "o.csv", "--json")[1])["inference"]["terms"]
    assert all(row["joint_p_value"] < 1e-3 for row in terms)
    assert terms[3]["p_value"] is None and terms[3]["odds_ratio"] is None
    frame.assign(copy=frame.job).to_csv("twice.csv", index=False)
    run("fit", "twice.csv", "--target", "good", "--table", "twice.out.csv")
    assert pd.read_csv("twice.out.csv").joint_p_value.isna().all()
    assert "job,'=a," in Path("o.csv").read_text()
    run("fit", "t.csv", "--table", "o.md", "--reference", "job==a")
    assert "| =a | reference |" in (text := Path("o.md").read_text()) and r"| b\|c |" in text


def test_a_wrong_reference_or_table_is_refused_before_the_fit(run, trial):
    for words, cause in [
        ("--reference arm=none", "no level of 'arm'; its levels are high, low, placebo"),
        ("--reference age=1", "holds numbers; list it in --categorical"),
        ("--reference ward=1", "not among the categories"),
        ("--reference arm=low --reference arm=high", "two levels"),
        ("--table t.csv", "would overwrite the input"),
        ("--table o.xlsx", "must end in .csv"),
        ("--table o.csv --positive", "does not take bounds"),
        ("--table o.csv --target arm", "one output"),
    ]:
        status, out, error = run("fit", "t.csv", *words.split())
        assert status and not out and cause in error
    with pytest.raises(ValueError, match="no level of 'arm'"):
        BestSubsetRegressor(1, reference={"arm": 3}).fit(trial[["arm"]], trial.age)


def test_the_report_names_what_it_left_out(run, trial):
    frame = trial.assign(id=range(M), blank=np.nan, w=1.0)
    frame.loc[[0, 1, 2, 7], "age"] = np.nan
    frame.loc[9, "w"] = 0
    Path("t.csv").write_text(frame.to_csv(index=False).replace("\n", "\n\n", 1))
    words = ("fit", "t.csv", "--target", "age", "--weights", "w", "--drop", "sex", "-s", 1)
    left_out = json.loads(run(*words, "--json")[1])["left_out"]
    rows = {each["reason"]: each["numbers"] for each in left_out["rows"]}
    assert rows == {"age is missing": [3, 4, 5, 10], "a weight of zero": [12]}
    assert [column["name"] for column in left_out["columns"]] == ["sex", "id", "blank"]
    assert "4 rows of t.csv (age is missing): lines 3-5, 10" in run(*words)[1]


def test_advice_is_given_as_flags(run, trial):
    files = [file for file in ROOT.glob("jaxl0/**/*.py") if file.parent.name != "_cli"]
    source = "".join(file.read_text() for file in files)
    assert [advice for advice in AS_FLAGS if advice not in source] == []
    trial.assign(age=trial.cured).to_csv("t.csv", index=False)
    _, out, notes = run("fit", "t.csv", "-s", 1, "--json")
    assert "such as --ridge 1" in notes and "such as --ridge 1" in json.loads(out)["warnings"][0]


def test_a_cox_model_file_gives_the_chance_of_lasting(run, trial):
    rng = np.random.default_rng(1)
    time, died = rng.exponential(np.exp((60 - trial.age) / 10)), rng.random(M) < 0.8
    frame = trial[["age", "sex"]].assign(time=time, died=died, id=["007", *range(1, M)])
    frame.to_csv("t.csv", index=False)
    roles = ["--time", "time", "--event", "died", "--strata", "sex", "--drop", "id"]
    assert run("fit", "t.csv", *roles, "-s", 1, "-o", "m.json")[0] == 0
    assert json.loads(Path("m.json").read_text())["version"] == 4
    _, out, notes = run("predict", "m.json", "t.csv", "--id", "id", "--times", "0.5,1,9000")
    found = pd.read_csv(io.StringIO(out), dtype={"id": str})
    assert found.id[:3].tolist() == ["'007", "1", "2"] and "follow-up ended" in notes

    risks = np.exp(frame.age * sm.PHReg(time, frame.age, died, strata=frame.sex).fit().params[0])
    for sex, own in frame.groupby("sex"):
        events = own.time[own.died & (own.time <= 1)]
        baseline = sum(1 / risks[(frame.sex == sex) & (time >= t)].sum() for t in events)
        expected = np.exp(-baseline * risks[own.index])
        np.testing.assert_allclose(found.survival_1[own.index], expected, rtol=1e-5)

    frame.assign(sex="x").to_csv("new.csv", index=False)
    assert "no stratum of the model" in run("predict", "m.json", "new.csv", "--times", 1)[2]
    stored = ROOT / "tests" / "released" / "c6d8fc0"
    error = run("predict", stored / "cox.json", stored / "table.csv", "--times", 1)[2]
    assert "stored no baseline hazard" in error
    document = json.loads(Path("m.json").read_text())
    document["baseline"]["curves"]["f"]["hazards"].pop()
    Path("m.json").write_text(json.dumps(document))
    assert "damaged" in run("predict", "m.json", "t.csv")[2]


def test_the_liver_data_shows_bilirubin_stage_and_age(run, data_folder):
    file = data_folder / "tables" / "pbc.csv"
    run("fit", file, "--time", "time", "--event", "status=2", "-s", 5, "--table", "o.csv")
    table = pd.read_csv("o.csv").dropna(subset="p_value").set_index("term")
    assert set(table.index[table.p_value < 0.05]) == {"bili", "stage", "age"}
    liver = pd.read_csv(file).assign(sex=lambda frame: frame.sex == "m")
    X = liver[table.index].astype(float)
    model = sm.PHReg(liver.time, (X - X.mean()).fillna(0), liver.status == 2, ties="efron")
    fit = model.fit(start_params=0.9 * table.coefficient.to_numpy())  # from zero, it overshoots
    margins = stats.norm.isf(0.025 / 17) * fit.bse / (1 - 17 / np.sum(liver.status == 2)) ** 0.5
    np.testing.assert_allclose(table.hazard_ratio_upper, np.exp(fit.params + margins), rtol=1e-5)
