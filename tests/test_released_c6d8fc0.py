"""A program written against commit c6d8fc0, and files that it stored. Never edit it to pass."""

import inspect
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import MAX_S, M, N, data, exhaustive
from sklearn.base import clone

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetRegressor

STORED = Path(__file__).parent / "released" / "c6d8fc0"
TABLE = pd.read_csv(STORED / "table.csv", parse_dates=["day"])
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
FACTS = json.loads((STORED / "facts.json").read_text())
TARGETS = {
    "frame": "amount",
    "imputed": "amount",
    "default": "amount",
    "outputs": ["amount", "count"],
    "tweedie": "count",
    "classes": "grade",
    "cox": ["time", "died"],
}

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore:X, column"
)


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_holds(now, then):
    """Keys may be added, and numbers may differ by a solver's tolerance."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-4, abs=1e-6)
    else:
        assert now == then


def without_estimates(terms):
    """A new fit may estimate a stand-in better, but must still give one."""
    return [{key: term[key] for key in term if "stand_in" not in key} for term in terms]


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_keeps_its_name_place_and_default(name):
    target = jaxl0
    for part in name.split("."):
        target = getattr(target, part)
    now = inspect.signature(target).parameters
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


def test_the_new_drivers_and_their_plots():
    X, y = data()
    problem = jaxl0.least_squares(X, y + 1, intercept=True, offset=np.ones(M))
    best, support = exhaustive("least_squares", X, y, 3, keep=[1])
    proof = jaxl0.certify(problem, 3, keep=[1], best=2, time_limit=None, progress=False)
    assert isinstance(proof, jaxl0.Certificate) and proof.optimal and proof.gap <= 1e-6
    assert proof.lower_bound <= proof.objective == pytest.approx(best)
    assert proof.solution.support.tolist() == support == list(proof.subsets[0][0])
    shares = jaxl0.stability(problem, 3, resamples=6, seed=1, progress=False, max_s=MAX_S)
    assert shares.shape == (N,) and shares.sum() == pytest.approx(3)
    choice = jaxl0.select(problem, [0, 1, 2, 3, 6], ridges=[0.5, 1e6])
    assert choice.ridge == 0.5
    assert jaxl0.plot.subsets(proof, Figure().subplots(), feature_names=range(N)).collections
    assert jaxl0.plot.stability(shares, Figure().subplots(), feature_names=range(N)).patches
    assert jaxl0.plot.path(choice, Figure().subplots(), feature_groups=np.arange(N) // 2).lines


def test_the_regressors_new_arguments_and_attributes():
    X, y = data()
    model = BestSubsetRegressor(2, ridge="auto", missing="impute", certify=5, verbose=False)
    model.fit(X, y + 1, offset=np.ones(M))
    assert model.optimal_ and model.gap_ <= 1e-6 and model.ridge_ == 0
    assert model.term_names_.tolist() == [f"x{j}" for j in range(N)]
    np.testing.assert_allclose(model.predict(X, offset=np.ones(M)), model.predict(X) + 1)


@pytest.mark.parametrize("name", TARGETS)
def test_a_pickle_predicts_prints_and_summarises(name):
    model = stored(name)
    frame = TABLE[model.feature_names_in_.tolist()]
    assert_holds(model.predict(frame).tolist(), FACTS["predictions"][name])
    assert_holds(model.summary(), FACTS["summaries"][name])
    assert repr(model).startswith("BestSubset") and "rise" in repr(model.summary())
    assert model.transform(frame).shape[1] == model.s_
    assert model.score(frame, TABLE[TARGETS[name]]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_a_pickle_clones_and_refits(name):
    model = stored(name)
    frame = TABLE[model.feature_names_in_.tolist()]
    for again in (clone(model), model):
        again.fit(frame, TABLE[TARGETS[name]])
        assert_holds(again.predict(frame).tolist(), FACTS["predictions"][name])
        assert again.summary()[0].keys() >= FACTS["summaries"][name][0].keys()
        assert_holds(again.summary(), without_estimates(FACTS["summaries"][name]))


def test_a_pickled_cox_model_keeps_its_baseline():
    model = stored("cox")
    curves = model.predict_survival_function(TABLE[list("abcdef")][:2], [0.5, 2])
    assert_holds(curves.tolist(), FACTS["survival"])
    assert model.event_times_.tolist() == sorted(set(TABLE.time[TABLE.died == 1]))


def test_pickled_results_open_whole():
    results, X = stored("results"), TABLE[list("abcdef")].to_numpy()
    best, support = exhaustive("least_squares", X, TABLE.amount.to_numpy(), 2)
    choice, proof = results["selection"], results["certificate"]
    assert isinstance(choice, jaxl0.Selection) and choice.fold_scores.shape == (5, 3)
    assert isinstance(proof, jaxl0.Certificate) and proof.optimal and len(proof.subsets) == 2
    assert repr(choice).startswith("Selection") and repr(proof).startswith("Certificate")
    problem, state = results["problems"]["squares"], results["state"]
    while not state.done:
        state = jaxl0.step(problem, state)
    for solution in (results["solution"], proof.solution, jaxl0.finish(problem, state)):
        assert isinstance(solution, jaxl0.Solution) and solution.support.tolist() == support
        assert np.sum((solution.predict(X) - TABLE.amount.to_numpy()) ** 2) / 2 == pytest.approx(
            best
        )
    assert results["solution"].trace.objective.shape == (5,)
    assert_holds(results["summary"], FACTS["summaries"]["cox"])
    assert results["options"] == jaxl0.Options(effort=2)
    assert results["status"] is jaxl0.Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTS["objectives"])
def test_a_pickled_problem_is_solved_as_it_was(name):
    problem = stored("results")["problems"][name]
    assert isinstance(problem, jaxl0.Problem) and problem.shape == (60, 6)
    assert jaxl0.solve(problem, 2).objective == pytest.approx(FACTS["objectives"][name])


@pytest.mark.parametrize("name", FACTS["reports"])
def test_a_model_file_predicts_as_it_did(name, capsys):
    assert json.loads((STORED / f"{name}.json").read_text())["version"] == 2
    assert main(["predict", str(STORED / f"{name}.json"), str(STORED / "table.csv")]) == 0
    now = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(now, pd.read_csv(STORED / f"{name}.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTS["reports"])
def test_a_report_keeps_its_fields_and_figures(name, capsys):
    then = FACTS["reports"][name]
    assert main(["fit", str(STORED / "table.csv"), *then["words"], "--json"]) == 0
    now = json.loads(capsys.readouterr().out)
    assert now.keys() >= then["report"].keys()
    assert now["features"][0].keys() >= then["report"]["features"][0].keys()
    figures = {key: then["report"][key] for key in then["report"].keys() - {"notes", "warnings"}}
    assert_holds(now, figures | {"features": without_estimates(figures["features"])})


def test_the_commands_other_new_flags(tmp_path, capsys):
    file = str(tmp_path / "t.xlsx")
    TABLE[[*"abcd", "gappy", "amount"]].to_excel(file, sheet_name="first", index=False)
    flags = "--sheet first --missing drop --certify 5 --best 2 --stability --ridge auto -s 2 --json"
    assert main(["fit", file, "--target", "amount", *flags.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["optimal"] and report["rows"] == 51 and len(report["subsets"]) == 2
    assert report["stability"]["a"] == report["features"][0]["stability"] == 1
