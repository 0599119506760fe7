"""A program written against commit 8bf8200, and files that it stored. Never edit it to pass."""

import functools
import inspect
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import chosen, exhaustive
from sklearn.base import clone
from test_released_c6d8fc0 import assert_holds, without_estimates

import jaxl0
from jaxl0._cli.main import main

STORED = Path(__file__).parent / "released" / "8bf8200"
TABLE = pd.read_csv(STORED / "table.csv")
FRAME = TABLE[list("abcdef")]
X, Y = FRAME.to_numpy(), TABLE[["amount", "count"]].to_numpy()
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
FACTS = json.loads((STORED / "facts.json").read_text())
FITTED_TO = {
    "ordered": (pd.Categorical(TABLE.grade, ["low", "mid", "top"], ordered=True), {}),
    "own": (TABLE[["amount", "count"]], {}),
    "scored": (TABLE.amount, {"groups": TABLE.subject}),
    "entry": (TABLE[["time", "died"]], {"entry": TABLE.entered}),
}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_same_report(now, then):
    assert now.keys() >= then.keys()
    for new, old in zip(now.get("outputs", []), then.get("outputs", []), strict=True):
        assert_same_report(new, old)
    figures = {key: then[key] for key in then.keys() - {"notes", "warnings", "outputs"}}
    if "features" in figures:
        assert now["features"][0].keys() >= then["features"][0].keys()
        figures["features"] = without_estimates(figures["features"])
    assert_holds(now, figures)


def test_every_name_is_still_exported():
    assert set(FACTS["names"]) <= set(jaxl0.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_keeps_its_name_place_and_default(name):
    now = inspect.signature(functools.reduce(getattr, name.split("."), jaxl0)).parameters
    for position, (argument, kind, default) in enumerate(SIGNATURES[name]):
        assert (now[argument].kind.name, repr(now[argument].default)) == (kind, default)
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = now.keys() - {argument for argument, *_ in SIGNATURES[name]}
    assert all(now[key].default is not inspect.Parameter.empty for key in added)


@pytest.mark.parametrize("command", FACTS["flags"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = capsys.readouterr().out
    assert [flag for flag in FACTS["flags"][command] if flag not in offered] == []


def test_the_new_drivers_and_their_plot():
    both = jaxl0.least_squares(X, Y, intercept=True)
    each = jaxl0.solve_each(both, [2, 3], keep=[1], max_s=4, options={"effort": 1})
    for one, y, s in zip(each, Y.T, (2, 3), strict=True):
        assert chosen(one) == exhaustive("least_squares", X, y, s, keep=[1])[1]
    problem = jaxl0.least_squares(X, Y[:, 0], intercept=True)
    found = jaxl0.infer(problem, 3, splits=6, level=0.9, seed=1, groups=TABLE.subject)
    assert isinstance(found, jaxl0.Inference) and found.level == 0.9
    assert found.p_values.shape == (6,) and found.p_values.min() < 0.01
    assert np.all(found.lower < found.upper)
    assert jaxl0.plot.intervals(found, Figure().subplots()).has_data()


@pytest.mark.parametrize("name", FITTED_TO)
def test_a_pickle_predicts_summarises_and_refits(name):
    model, then = stored(name), FACTS["estimators"][name]
    assert_holds(model.summary(), then["summary"])
    y, per_row = FITTED_TO[name]
    for each in (model, clone(model).fit(FRAME, y, **per_row)):
        assert [key for key in then["attributes"] if not hasattr(each, key)] == []
        assert_holds(each.predict(FRAME).tolist(), then["predictions"])
        assert_holds(each.summary(), without_estimates(then["summary"]))


def test_a_pickle_infers():
    y, per_row = FITTED_TO["entry"]
    found = stored("entry").infer(FRAME, y, splits=4, **per_row)
    assert found.names.tolist() == list("abcdef") and found.coefficients.shape == (6,)
    np.testing.assert_array_equal(found.coefficients, stored("entry").coef_)
    refitted = clone(stored("entry")).fit(FRAME, y, **per_row)
    np.testing.assert_allclose(
        found.p_values, refitted.infer(FRAME, y, splits=4, **per_row).p_values
    )


def test_pickled_results_open_whole():
    results = stored("results")
    for one, y in zip(results["each"], Y.T, strict=True):
        assert chosen(one) == exhaustive("least_squares", X, y, 2)[1]
    assert results["selection"].path.w.shape == (3, 6) and results["certificate"].optimal
    assert results["inference"].p_values.tolist() == FACTS["p_values"]
    assert isinstance(results["named inference"], jaxl0.Inference)
    assert "coefficient" in repr(results["named inference"])


@pytest.mark.parametrize("name", ["squares", "ordinal", "entry"])
def test_a_pickled_problem_is_solved_as_it_was(name):
    results = stored("results")
    now, then = jaxl0.solve(results["problems"][name], 2), results["solutions"][name]
    np.testing.assert_allclose(now.predict(X), then.predict(X), atol=1e-6)
    np.testing.assert_allclose(now.intercept, then.intercept, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "apg-ll+", "grasp"])
def test_a_pickled_state_runs_on(method):
    results = stored("results")
    problem, state = results["problems"]["squares"], results["states"][method]
    while not state.done:
        state = jaxl0.step(problem, state)
    whole = jaxl0.solve(problem, 2, method=method)
    assert jaxl0.finish(problem, state).objective == pytest.approx(whole.objective)


@pytest.mark.parametrize("name", FACTS["reports"])
def test_a_model_file_predicts_as_it_did(name, capsys):
    assert json.loads((STORED / f"{name}.json").read_text())["version"] == 3
    assert main(["predict", str(STORED / f"{name}.json"), str(STORED / "table.csv")]) == 0
    now = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(now, pd.read_csv(STORED / f"{name}.csv"))


@pytest.mark.parametrize("name", FACTS["reports"])
def test_a_report_keeps_its_fields_and_figures(name, capsys):
    then = FACTS["reports"][name]
    assert main(["fit", str(STORED / "table.csv"), *then["words"], "--json"]) == 0
    assert_same_report(json.loads(capsys.readouterr().out), then["report"])


def test_the_commands_other_new_flags(tmp_path, capsys):
    file = str(tmp_path / "t.csv")
    TABLE[[*"abcd", "subject", "amount"]].to_csv(file, index=False)
    for flags in ("--groups subject --scoring r2 --infer", "--criterion ebic --candidates 50"):
        assert main(["fit", file, "--target", "amount", *flags.split(), "--json"]) == 0
        features = json.loads(capsys.readouterr().out)["features"]
        assert ("--infer" in flags) == (features[0].keys() >= {"p_value", "lower", "upper"})
