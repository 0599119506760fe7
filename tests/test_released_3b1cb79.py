"""A program written against commit 3b1cb79, and files that it stored. Never edit it to pass."""

import functools
import inspect
import io
import itertools
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from reference import chosen, exhaustive, fit
from scipy import stats
from sklearn.base import clone
from test_released_8bf8200 import assert_same_report
from test_released_c6d8fc0 import assert_holds

import jaxl0
from jaxl0._cli.main import main
from jaxl0.optax import keep_sparse, projection_l0_ball

STORED = Path(__file__).parent / "released" / "3b1cb79"
TABLE = pd.read_csv(STORED / "table.csv")
FRAME = TABLE[list("abcdef")]
X, Y = FRAME.to_numpy(), TABLE.amount.to_numpy()
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
FACTS = json.loads((STORED / "facts.json").read_text())
FITTED_TO = {
    "total": (TABLE.amount, {}),
    "capped": (TABLE.state, {}),
    "reference": (TABLE.amount, {}),
    "cox": (TABLE[["time", "died"]], {"strata": TABLE.state}),
}
VERSIONS = {"baseline": 4, "strata": 4, "na": 4, "zoned": 2, "labelled": 1, "trials": 2}
LABELS = [0, 1, 1, 0, 2, 2]
PAIRS = [list(pair) for pair in itertools.combinations(range(6), 2)]
CAPPED_PAIRS = [[i, j] for i, j in PAIRS if LABELS[i] != LABELS[j]]
BEST, SUPPORT = exhaustive("least_squares", X, Y, 2)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def squares(**constraints):
    return jaxl0.least_squares(X, Y, intercept=True, **constraints)


def assert_stored(now, then):
    """Fields and keys may be added, but every stored value is exactly as it was."""
    if isinstance(then, dict):
        for key in then:
            assert_stored(now[key] if isinstance(now, dict) else getattr(now, key), then[key])
    elif isinstance(then, list):
        for new, old in zip(now.tolist() if hasattr(now, "tolist") else now, then, strict=True):
            assert_stored(new, old)
    else:
        np.testing.assert_equal(now.tolist() if hasattr(now, "tolist") else now, then)


def least_on(pair, total=None, bounds=(-np.inf, np.inf)):
    """The least objective on two columns, with their sum fixed or else within a box."""
    (u, v), y = (X - X.mean(0))[:, pair].T, Y - Y.mean()
    if total is not None:
        lower, upper = max(bounds[0], total - bounds[1]), min(bounds[1], total - bounds[0])
        first = np.clip((u - v) @ (y - total * v) / np.sum((u - v) ** 2), lower, upper)
        return np.sum((y - first * u - (total - first) * v) ** 2) / 2
    first = second = 0.0
    for _ in range(100):
        first = np.clip(u @ (y - second * v) / (u @ u), *bounds)
        second = np.clip(v @ (y - first * u) / (v @ v), *bounds)
    return np.sum((y - first * u - second * v) ** 2) / 2


def long_steps(problem, state):
    g, state = jaxl0.gradient(problem, state)
    return jaxl0.move_to(problem, state, state.w - 1.5 * state.step_size * g)


def with_momentum(problem, state):
    ahead = state.w + 0.3 * (state.w - state.memory)
    g, state = jaxl0.gradient(problem, state, at=ahead)
    return jaxl0.move_to(problem, state, ahead - state.step_size * g, memory=state.w)


def neighbours(squared_sizes, s):
    index = jnp.arange(squared_sizes.size)
    windows = (index[None, :] >= index[:, None]) & (index[None, :] < index[:, None] + s)
    return windows[jnp.argmax(windows @ squared_sizes)]


@pytest.mark.parametrize("module", FACTS["names"])
def test_every_name_is_still_exported(module):
    now = getattr(jaxl0, module) if module else jaxl0
    assert set(FACTS["names"][module]) <= set(now.__all__)
    assert all(hasattr(now, name) for name in FACTS["names"][module])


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


@pytest.mark.parametrize("name", FACTS["estimators"])
def test_a_pickle_keeps_its_attributes_predictions_and_summary(name):
    model, then = stored(name), FACTS["estimators"][name]
    assert_stored(model, then["attributes"])
    assert_stored(model.summary(), then["summary"])
    predictions = pd.Series(model.predict(TABLE[model.feature_names_in_]))
    pd.testing.assert_series_equal(predictions, pd.Series(then["predictions"]), rtol=0, atol=1e-12)
    assert repr(model).startswith("BestSubset") and "rise" in repr(model.summary())


@pytest.mark.parametrize("name", FITTED_TO)
def test_a_pickle_clones_and_refits(name):
    model, then = stored(name), FACTS["estimators"][name]
    frame, (y, per_row) = TABLE[model.feature_names_in_], FITTED_TO[name]
    again = clone(model).fit(frame, y, **per_row)
    assert [key for key in then["attributes"] if not hasattr(again, key)] == []
    assert_holds(again.coef_.tolist(), then["attributes"]["coef_"])
    assert_holds(again.predict(frame).tolist(), then["predictions"])


def test_a_pickled_cox_model_keeps_the_baseline_of_each_stratum():
    curves = stored("cox").predict_survival_function(FRAME, [0.5, 2], strata=TABLE.state)
    np.testing.assert_allclose(curves, FACTS["survival"], rtol=1e-12)


def test_a_pickle_infers_against_its_reference_level():
    model = stored("reference")
    found = model.infer(TABLE[model.feature_names_in_], Y, how="full")
    table = model.summary(found).to_frame()
    ill = table[table.level == "ill"].iloc[0]
    columns = np.column_stack([X[:, :5], TABLE.state == "ill"])
    assert (ill.term, ill.reference, ill.chosen) == ("state", "well", True)
    assert ill.coefficient == pytest.approx(fit("least_squares", columns, Y, range(6))[1][5])
    assert ill.lower < ill.coefficient < ill.upper


@pytest.mark.parametrize("kind", FACTS["results"])
def test_pickled_results_keep_every_public_field(kind):
    results = stored("results")[kind]
    assert_stored(results, FACTS["results"][kind])
    for result in results.values():
        assert isinstance(result, getattr(jaxl0, kind[:-1].title())) and repr(result)


def test_the_other_pickled_results_open_whole():
    results = stored("results")
    assert_stored(results["summary"], FACTS["summary"])
    assert len(results["summary"].to_frame()) == len(FACTS["summary"]) and repr(results["summary"])
    assert results["options"] == jaxl0.Options(prune=False)
    for one in results["selections"]["listed"].fold_fits:
        np.testing.assert_allclose(one.predict(X), X @ one.w + one.intercept, atol=1e-12)
    capped = jaxl0.solve(squares(pattern=results["caps"]), 2)
    assert chosen(capped) == min(CAPPED_PAIRS, key=least_on)


@pytest.mark.parametrize(
    ("name", "limits", "is_capped"),
    [
        ("squares", {}, False),
        ("bounds", {"bounds": (-0.25, 0.5)}, False),
        ("pattern", {}, True),
        ("total", {"total": 1.0}, False),
        ("simplex", {"total": 2.0, "bounds": (0, np.inf)}, True),
    ],
)
def test_a_constrained_problem_reaches_its_optimum_pickled_or_new(name, limits, is_capped):
    best = min(least_on(pair, **limits) for pair in (CAPPED_PAIRS if is_capped else PAIRS))
    new = squares(**limits, pattern=jaxl0.at_most(1, LABELS) if is_capped else None)
    for problem in (stored("results")["problems"][name], new):
        solution = jaxl0.solve(problem, 2)
        assert solution.converged and solution.objective == pytest.approx(best)
        assert_holds(solution.w.tolist(), FACTS["results"]["solutions"][name]["w"])


@pytest.mark.parametrize("name", FACTS["results"]["states"])
def test_a_pickled_state_runs_on(name):
    results, of = stored("results"), "wide" if name == "pruned" else "squares"
    problem, state = results["problems"][of], results["states"][name]
    while not state.done:
        state = jaxl0.step(problem, state)
    solution = jaxl0.finish(problem, state)
    assert solution.converged and chosen(solution) == SUPPORT
    np.testing.assert_allclose(solution.w, FACTS["results"]["solutions"][of]["w"], atol=1e-4)
    assert name != "pruned" or solution.passes < solution.stats.gradients


def test_pruning_changes_no_answer():
    problem = stored("results")["problems"]["wide"]
    pruned = jaxl0.solve(problem, 2, method="pg")
    full = jaxl0.solve(problem, 2, method="pg", options={"prune": False})
    assert pruned.passes <= full.passes == full.stats.gradients
    for solution in (pruned, full):
        assert_holds(solution.w.tolist(), FACTS["results"]["solutions"]["wide"]["w"])


def test_methods_of_ones_own():
    momentum = jaxl0.Method(with_momentum, "momentum", lambda problem, state: state.w)
    assert (momentum.name, jaxl0.Method(long_steps).name) == ("momentum", "long_steps")
    for method in (long_steps, momentum):
        solution = jaxl0.solve(squares(), 2, method=method, max_iter=500)
        assert solution.converged and chosen(solution) == SUPPORT
        assert solution.objective == pytest.approx(BEST)


def test_the_gradient_and_a_move_are_in_the_units_of_x():
    problem, w = jaxl0.least_squares(X, Y), np.array([0.5, -3, 0, 1, 2, 0])
    g, state = jaxl0.gradient(problem, jaxl0.init(problem, 2, method="pg"), at=w)
    np.testing.assert_allclose(g, X.T @ (X @ w - Y))
    moved = jaxl0.move_to(problem, state, w)
    assert moved.w.tolist() == [0, -3, 0, 0, 2, 0] and moved.stats.gradients == 1
    assert moved.objective == pytest.approx(np.sum((X @ moved.w - Y) ** 2) / 2)


def test_a_rule_of_ones_own():
    solution = jaxl0.solve(squares(pattern=neighbours), 2, method="apg+")
    first, second = chosen(solution)
    assert second == first + 1 and solution.objective == pytest.approx(least_on([first, second]))


def test_optax_takes_a_pattern_and_a_schedule():
    params = {"bias": jnp.array(0.5), "weights": jnp.array([3.0, -4.0, 2.0, 1.0])}
    caps = jaxl0.at_most(1, [0, 0, 1, 1])
    assert projection_l0_ball(params["weights"], 2, caps).tolist() == [0, -4, 2, 0]
    assert projection_l0_ball(params["weights"], 3, neighbours).tolist() == [3, -4, 2, 0]
    sparse = keep_sparse(lambda count: 2 - count, {"bias": False, "weights": True}, pattern=caps)
    optimiser = optax.chain(optax.sgd(0.5), sparse)
    state = optimiser.init(params)
    for weights, bias in (([0, -2, 1, 0], 0.25), ([0, -1, 0, 0], 0.125)):
        updates, state = optimiser.update(params, state, params)
        params = optax.apply_updates(params, updates)
        assert (params["weights"].tolist(), params["bias"]) == (weights, bias)


def test_select_takes_a_score_and_gives_the_folds_fits():
    def score(solution, held_out):
        return -np.average(np.abs(np.asarray(solution.predict(X)) - Y), weights=held_out)

    folds = np.arange(60) % 5
    choice = jaxl0.select(squares(), [1, 2], folds=folds, scoring=score, path=False)
    assert (choice.s, choice.path, chosen(choice.solution)) == (2, None, SUPPORT)
    errors = []
    for fold, one in zip(range(5), choice.fold_fits, strict=True):
        train = folds != fold
        support = exhaustive("least_squares", X[train], Y[train], 2)[1]
        *w, intercept = fit("least_squares", X[train], Y[train], support)[1]
        np.testing.assert_allclose(one.predict(X), X[:, support] @ w + intercept, atol=1e-6)
        errors.append(np.abs(X[:, support] @ w + intercept - Y)[~train].mean())
    assert choice.scores[1] == pytest.approx(-np.mean(errors))


def test_select_puts_a_ridge_on_standardised_columns():
    choice = jaxl0.select(squares(), [1, 2], ridges=[5.0, 1e6], standardize=True, path=False)
    v = np.zeros(7)
    v[[*SUPPORT, 6]] = fit("least_squares", X / X.std(0), Y, SUPPORT, ridge=5.0)[1]
    assert (choice.s, choice.ridge, choice.standardize) == (2, 5.0, True)
    np.testing.assert_allclose(choice.solution.w, v[:6] / X.std(0), rtol=1e-6)


def test_select_chooses_as_the_estimators_do():
    choice = jaxl0.select(squares(), "auto", ridges="auto", certify="auto")
    model = clone(stored("default")).fit(FRAME, Y)
    assert (choice.s, choice.ridge) == (model.s_, model.ridge_) and choice.path is None
    assert chosen(choice.solution) == exhaustive("least_squares", X, Y, model.s_)[1]
    np.testing.assert_allclose(choice.solution.w, model.coef_, atol=1e-8)


def test_inference_in_the_full_model():
    found = jaxl0.infer(squares(), 2, how="full")
    v, A = fit("least_squares", X, Y, range(6))[1], np.column_stack([X, np.ones(60)])
    errors, inverse = Y - A @ v, np.linalg.pinv(A)
    variances = np.maximum(inverse**2 @ np.full(60, np.mean(errors**2)), inverse**2 @ errors**2)
    standard_errors = np.sqrt(variances[:6] * 60 / 53)
    p_values = 2 * stats.t.sf(np.abs(v[:6]) / standard_errors, 53)
    assert (found.how, found.tests, found.ratio) == ("full", 6, None)
    np.testing.assert_allclose(found.estimates, v[:6], rtol=1e-6)
    np.testing.assert_allclose(found.standard_errors, standard_errors, rtol=1e-6)
    np.testing.assert_allclose(found.p_values, np.minimum(6 * p_values, 1), rtol=1e-4)
    np.testing.assert_allclose(found.upper, v[:6] + stats.t.isf(0.025 / 6, 53) * standard_errors)


def test_stability_takes_groups():
    shares = jaxl0.stability(squares(), 2, resamples=4, groups=TABLE.subject)
    assert shares.tolist() == [j in SUPPORT for j in range(6)]


@pytest.mark.parametrize("name", VERSIONS)
def test_a_model_file_predicts_as_it_did(name, capsys):
    model, asked = STORED / f"{name}.json", FACTS["reports"][name]["predict"]
    assert json.loads(model.read_text())["version"] == VERSIONS[name]
    assert main(["predict", str(model), str(STORED / "table.csv"), *asked]) == 0
    now = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(now, pd.read_csv(STORED / f"{name}.csv"), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", VERSIONS)
def test_a_new_fit_keeps_the_fields_and_figures_of_its_report_and_file(name, tmp_path, capsys):
    then, model = FACTS["reports"][name], tmp_path / "model.json"
    assert main(["fit", str(STORED / then["file"]), *then["words"], "--json", f"-o{model}"]) == 0
    report = json.loads(capsys.readouterr().out)
    # A later release may prove more than this one did.
    unproved = () if then["report"]["optimal"] else ("optimal", "gap", "subsets")
    assert_same_report(report, then["report"] | {key: report[key] for key in unproved})
    stored_file = json.loads((STORED / f"{name}.json").read_text())
    assert_holds(json.loads(model.read_text()), stored_file | {"version": 4})


def test_the_command_writes_a_table_of_effects(tmp_path, capsys):
    file, effects = str(tmp_path / "t.csv"), tmp_path / "effects.csv"
    TABLE[[*"abcde", "state", "amount"]].to_csv(file, index=False)
    flags = "--target amount -s 2 --infer-by full --reference state=well --json"
    assert main(["fit", file, *flags.split(), "--table", str(effects)]) == 0
    inference, table = json.loads(capsys.readouterr().out)["inference"], pd.read_csv(effects)
    assert (inference["how"], inference["level"]) == ("full", 0.95)
    headings = "term level reference coefficient standard_error lower upper p_value chosen model"
    assert {*headings.split(), "unadjusted_p_value"} <= set(table) & set(inference["terms"][0])
    columns = np.column_stack([X[:, :5], TABLE.state == "ill"])
    expected = fit("least_squares", columns, Y, range(6))[1][:6]
    np.testing.assert_allclose(table.coefficient[table.level != "well"], expected, rtol=1e-6)
