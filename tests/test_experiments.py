import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import MAX_S, N, data, problem_of

import jaxl0
from jaxl0 import experiments, plot

pytestmark = pytest.mark.slow

X, y = data(m=90)
TEST = X[60:], y[60:]
METHODS = ("pg", "apg+")


@pytest.fixture(scope="module")
def problem():
    return problem_of("least_squares", X[:60], y[:60])


@pytest.fixture
def ax():
    return Figure().subplots()


def test_transition_records_match_solve_and_mark_the_limit(problem, ax, capsys):
    settings = {"test": TEST, "max_iter": 40}
    records = experiments.transition(problem, [2, 6], METHODS, **settings)
    frame = pd.DataFrame(json.loads(json.dumps(records)))
    solution = jaxl0.solve(problem, 6, method="apg+")
    assert frame.converged.tolist() == [False, False, True, True] and (frame.seconds > 0).all()
    assert records[-1]["gradients"] == solution.stats.gradients
    assert records[-1]["test_score"] == pytest.approx(
        np.mean((X[60:] @ np.asarray(solution.w) + float(solution.intercept) - y[60:]) ** 2)
    )
    assert not capsys.readouterr().err

    assert plot.transition(frame, ax) is ax and ax.get_yscale() == "log"
    assert ax.get_legend_handles_labels()[1] == [*METHODS, "iteration limit"]
    assert ax.collections[0].get_offsets().tolist() == frame[["s", "seconds"]][:2].values.tolist()

    swept = experiments.transition(problem, [2, 6], "apg+", timed=False, **settings)
    assert [record["gradients"] for record in swept] == frame.gradients[2:].tolist()
    assert plot.transition(swept, Figure().subplots()).get_ylabel() == "gradients"


def test_the_default_grids_are_the_papers(monkeypatch):
    problem = jaxl0.least_squares(*data(m=38, n=120))
    solution = jaxl0.solve(problem_of("least_squares", *data()), 1, max_s=MAX_S, method="apg+")
    monkeypatch.setattr("jaxl0.experiments._grids.timed_solve", lambda *_: (1.0, solution))
    sizes = [record["s"] for record in experiments.transition(problem, methods="pg")]
    assert sizes == [8, 16, 23, 31, 38, 46, 54, 61, 69, 76, 84, 92, 99, 107, 114]
    assert [record["s"] for record in experiments.comparison(problem, methods="pg")] == [1, 2, 4]


def test_convergence_follows_one_run(problem, ax):
    records = experiments.convergence(problem, MAX_S, "pg")
    frame, whole = pd.DataFrame(records), jaxl0.solve(problem, MAX_S, method="pg")
    assert frame.seconds.is_monotonic_increasing and frame.objective.is_monotonic_decreasing
    assert frame.converged.tolist() == [False] * (len(frame) - 1) + [True]
    assert records[-1]["gradients"] == whole.stats.gradients > len(records)
    line = plot.convergence(records, ax, x="gradients").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), frame.residual)
    assert len(experiments.convergence(problem, MAX_S, "pg", time_limit=1e-9)) == 1


def test_runs_are_pruned_only_on_request_and_drawn_apart(ax):
    wide, settings = jaxl0.least_squares(*data(n=200)), {"max_iter": 60}
    full = experiments.transition(wide, [2, 3], "pg", **settings)
    pruned = experiments.transition(wide, [2, 3], "pg", prune=True, **settings)
    for one, other in zip(full, pruned, strict=True):
        assert other["passes"] < other["gradients"] == one["gradients"] == one["passes"]
        assert other["pruned"] and not one["pruned"]
    assert not experiments.transition(wide, [2], "pg", options=jaxl0.Options(), **settings)[0][
        "pruned"
    ]
    older = [{key: value for key, value in one.items() if key != "pruned"} for one in full]
    lines = plot.transition(pd.DataFrame(older + pruned), ax, y="passes").lines
    assert [line.get_label() for line in lines] == ["pg", "pg, pruned"]
    assert lines[1].get_ydata().tolist() == [record["passes"] for record in pruned]

    run = experiments.convergence(wide, 3, "pg", max_s=4, prune=True, **settings)
    assert run[-1] | {"seconds": 0} == pruned[-1] | {"seconds": 0}
    assert [record["status"] for record in run] == ["running"] * (len(run) - 1) + ["max_iter"]


def test_a_size_is_timed_with_the_same_room_in_any_grid(problem, monkeypatch):
    solution, rooms = jaxl0.solve(problem, 1, max_s=MAX_S, method="apg+"), []

    def timed(problem, s, method, settings):
        rooms.append(settings["max_s"])
        return 1.0, solution

    monkeypatch.setattr("jaxl0.experiments._grids.timed_solve", timed)
    for sizes, settings in (([5], {}), ([5, N], {}), ([5], {"max_s": 9})):
        experiments.transition(problem, sizes, "pg", **settings)
    assert rooms == [6, 6, N, 9]


def test_tolerance(problem, ax):
    frame = pd.DataFrame(experiments.tolerance(problem, MAX_S, "pg", test=TEST))
    assert frame.tol.tolist() == [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    assert (frame.residual < frame.tol).all() and frame.gradients.is_monotonic_increasing
    assert plot.tolerance(frame, ax).get_ylabel() == "test mean squared error"


def test_tables(problem):
    records = experiments.comparison(problem, [6, 2], METHODS, test=TEST)
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(experiments.as_csv(records))), pd.DataFrame(records)
    )
    assert experiments.as_markdown(records, ["s", "method"]).splitlines()[2:4] == [
        "| 2 | pg |",
        "| 2 | apg+ |",
    ]


def test_recovery_goes_from_never_to_always(ax):
    records = experiments.recovery(30, [4, 400], [1, 4], "apg+", trials=5)
    shares = {(record["m"], record["s"]): record["recovered"] for record in records}
    assert (shares[4, 4], shares[400, 1], shares[400, 4]) == (0, 1, 1)
    assert plot.recovery(records, ax).images[0].get_array()[1].tolist() == [0, 1]


def test_the_plots_of_a_selection(problem, ax):
    choice = jaxl0.select(problem, [6, 0, 1, 2, 3])
    np.testing.assert_array_equal(
        plot.selection(choice, ax).lines[0].get_ydata(), np.roll(choice.scores, -1)
    )
    lines = plot.path(choice, Figure().subplots(), feature_names=list("abcdefghijklmn")).lines
    first = int(choice.path.support[2, 0])
    assert lines[1].get_label() == "abcdefghijklmn"[first]
    np.testing.assert_array_equal(lines[1].get_ydata(), np.roll(choice.path.w[:, first], -1))


def test_a_terminal_gets_a_progress_bar(problem, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    experiments.transition(problem, [MAX_S], "apg+")
    assert "solving" in sys.stderr.getvalue()


@pytest.mark.parametrize(("correlation", "far"), [("ar1", 0.6**3), ("constant", 0.6)])
def test_the_generator_has_the_stated_correlation_and_noise(correlation, far):
    X, y, w = experiments.synthetic(50_000, N, 5, rho=0.6, correlation=correlation, snr=3)
    np.testing.assert_allclose(np.cov(X.T)[4, [4, 5, 7]], [1, 0.6, far], atol=0.02)
    assert np.var(X @ w) / np.var(y - X @ w) == pytest.approx(3, rel=0.05)
    np.testing.assert_array_equal(
        experiments.synthetic(9, 4, 2).y, experiments.synthetic(9, 4, 2).y
    )
