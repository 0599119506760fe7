"""A program written against commit d38ab5c, and files that it stored. Never edit it to pass."""

import inspect
import io
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import MAX_S, M, N, chosen, data, exhaustive, fit
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file
from sklearn.model_selection import GroupKFold

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

STORED = Path(__file__).parent / "released"
TABLE = pd.read_csv(STORED / "table.csv")
SIGNATURES = json.loads((STORED / "signatures.json").read_text())
OPTIONS = {
    "effort": 1.0,
    "step_fraction": 0.999,
    "extrapolation_decrease": 0.05,
    "extrapolation_shrink": 0.5,
    "min_cosine": 1e-20,
    "min_extrapolation": 1.0,
    "max_extrapolation": 100.0,
    "initial_step": None,
    "newton_after": 5,
    "newton_steps": 1,
    "armijo_shrink": 0.5,
    "armijo_decrease": 0.001,
    "damping": 0.0,
    "damping_power": 0.5,
}
STATS = ("iterations", "gradients", "cg_steps", "extrapolations", "newton_steps", "swaps")
X, y = data()

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_argument_keeps_its_name_place_and_default(name):
    target = jaxl0
    for part in name.split("."):
        target = getattr(target, part)
    now = inspect.signature(target).parameters
    for position, (argument, kind, default) in enumerate(SIGNATURES[name]):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
        if not (name.startswith("sklearn") and argument == "ridge"):  # it became "auto"
            assert repr(now[argument].default) == default
    added = [now[key] for key in now.keys() - {argument for argument, *_ in SIGNATURES[name]}]
    assert all(parameter.default is not parameter.empty for parameter in added)


def test_the_drivers_with_every_keyword():
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("columns",))
    assert jaxl0.distributed.column_range(n=N, mesh=mesh) == slice(0, N)
    local = jaxl0.distributed.LocalColumns(block=X, n=N)
    assert jaxl0.least_squares(local, y, mesh=mesh).shape == (M, N)
    problem = jaxl0.least_squares(X, y, ridge=0.5, intercept=True, weights=np.ones(M), mesh=None)
    assert problem.shape == (M, N) and problem.dtype == np.float64
    settings = {
        "method": "auto",
        "max_s": MAX_S,
        "keep": [1],
        "w0": np.ones(N),
        "tol": 1e-8,
        "max_iter": 200,
        "lipschitz": jaxl0.lipschitz(problem),
        "trace": True,
        "options": jaxl0.Options(**OPTIONS),
    }
    choice = jaxl0.select(
        problem, [3, 3], criterion="cv", folds=3, one_se=True, seed=1, progress=True, **settings
    )
    assert (choice.s, choice.criterion, choice.sizes.tolist()) == (3, "cv", [3, 3])
    assert choice.scores.shape == choice.spread.shape == choice.failed.shape == (2,)
    assert choice.fold_scores.shape == (3, 2) and isinstance(choice, jaxl0.Selection)
    best, support = exhaustive("least_squares", X, y, 3, keep=[1], ridge=0.5)
    for solution in (
        jaxl0.solve(problem, 3, **settings),
        jaxl0.sweep(problem, [3], **settings)[0],
        jaxl0.path(problem, [2, 3], **settings)[1],
        choice.path[0],
        choice.solution,
    ):
        assert isinstance(solution, jaxl0.Solution) and solution.size == 3
        assert solution.support.tolist() == [*support, N, N, N]
        assert solution.values.shape == (MAX_S,) and solution.intercept.shape == ()
        assert solution.objective == pytest.approx(best) and solution.residual <= 1e-8
        assert solution.converged and solution.swap_optimal
        assert jaxl0.Status(int(solution.status)).message == "converged"
        np.testing.assert_allclose(solution.predict(X), X @ solution.w + solution.intercept)
        assert all(getattr(solution.stats, count) >= 0 for count in STATS)
        for field in ("objective", "residual", "gradients", "cg_steps", "unchanged"):
            assert getattr(solution.trace, field).shape == (200,)
    assert jaxl0.plot.path(choice, Figure().subplots(), feature_names=range(N)).lines
    assert jaxl0.plot.selection(choice, Figure().subplots()).lines
    names = "CONVERGED MAX_ITER STALLED NON_FINITE INVALID_SIZE INVALID_INPUT RUNNING"
    assert [int(jaxl0.Status[name]) for name in names.split()] == list(range(7))


@pytest.mark.parametrize("method", ["auto", "pg"])
def test_the_parts(method):
    problem = jaxl0.least_squares(X, y, intercept=True)
    first = jaxl0.init(problem, 3, method=method, max_s=MAX_S)

    @jax.jit
    def own_iteration(state):
        state = jaxl0.extrapolate(problem, jaxl0.pg_step(problem, state), where=True)
        state = jaxl0.newton_step(problem, state, where=state.unchanged >= 0)
        return state, jaxl0.residual(problem, state)

    state, residual = own_iteration(first)
    assert isinstance(state, jaxl0.State) and state.support.shape == (MAX_S,)
    assert state.objective < first.objective and np.isfinite([residual, state.residual]).all()
    assert state.status == jaxl0.Status.RUNNING and state.stats.gradients == 1
    while not state.done:
        state = jaxl0.step(problem, state)
    solution = jaxl0.finish(problem, state)
    assert solution.converged
    assert solution.objective == pytest.approx(fit("least_squares", X, y, chosen(solution))[0])


def test_the_other_builders_and_modules(tmp_path):
    for problem in (
        jaxl0.logistic(X, y > 0, ridge=1.0),
        jaxl0.erm(optax.losses.huber_loss, X, y, ridge=1.0, intercept=True, weights=np.ones(M)),
        jaxl0.smooth(lambda w, X: ((X @ w - 1) ** 2).sum(), N, args=(X,)),
    ):
        assert isinstance(problem, jaxl0.Problem)
        for method in ("auto", "pg", "apg", "pg+", "apg+", "pg-ll", "apg-ll+", "grasp"):
            w = jax.eval_shape(lambda p=problem, m=method: jaxl0.solve(p, 2, method=m).w)
            assert w.shape == (N,)
    assert jaxl0.project([1.0, 3.0, 2.0], 2, max_s=3, keep=[0]).tolist() == [1, 3, 0]
    params = {"a": np.array([1.0, -3.0])}
    assert jaxl0.optax.projection_l0_ball(params, 1)["a"].tolist() == [0, -3]
    sparse = jaxl0.optax.keep_sparse(1, mask={"a": True})
    assert sparse.update(params, sparse.init(params), params)[0]["a"].tolist() == [-1, -3]
    file = str(tmp_path / "t.svm")
    dump_svmlight_file(X, y, file)
    read = jaxl0.io.load_libsvm(file, test_path=file, n_features=N, zero_based=True)
    np.testing.assert_allclose(read[2].toarray(), X)


def test_the_experiments_and_their_plots():
    lab, plot, problem = jaxl0.experiments, jaxl0.plot, jaxl0.least_squares(X, y)
    assert {"pg", "apg+"} < set(lab.PAPER_METHODS)
    drawn = lab.synthetic(
        9, 4, 2, rho=0.1, correlation="constant", snr=3, task="regression", seed=1
    )
    assert drawn.X.shape == (9, 4) and drawn.y.size == 9 and drawn.w[drawn.support].all()
    shared = {"methods": ["pg"], "test": (X, y), "max_iter": 20}
    grid = lab.transition(problem, [2], timed=True, **shared)
    assert lab.comparison(problem, [2], **shared)[0]["objective"] == grid[0]["objective"]
    assert lab.as_csv(grid, columns=["s"]).split() == ["s", "2"]
    assert "| pg |" in lab.as_markdown(grid, columns=["method"])
    run = lab.convergence(problem, 2, time_limit=60, **shared)
    tolerances = lab.tolerance(problem, 2, tolerances=[0.1], **shared)
    shares = lab.recovery(6, [20], [1], ["pg"], trials=2, max_iter=50, seed=1, rho=0.0)
    assert plot.transition(grid, Figure().subplots(), y="gradients").lines
    assert plot.convergence(run, Figure().subplots(), x="gradients").lines
    assert plot.tolerance(tolerances, Figure().subplots()).lines
    assert plot.recovery(shares, Figure().subplots(), method="pg").images


@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_the_estimators_with_every_argument(method):
    frame = pd.DataFrame(X).add_prefix("x")
    settings = {
        "ridge": 1.0,
        "fit_intercept": True,
        "keep": ["x1"],
        "criterion": "cv",
        "cv": GroupKFold(3),
        "one_se": True,
        "random_state": 1,
        "method": method,
        "effort": 1.0,
        "tol": 1e-6,
        "max_iter": 500,
    }
    regressor = BestSubsetRegressor([2, 3], loss="huber", huber_delta=9.0, **settings)
    classifier = BestSubsetClassifier([2, 3], **settings)
    for model, target in ((regressor, y), (classifier, y > 0)):
        model.fit(frame, target, sample_weight=np.ones(M), groups=np.arange(M) % 6)
        assert model.support_[1] and model.support_.sum() == model.s_ and model.n_iter_ > 0
        assert model.sizes_.tolist() == [2, 3] and model.scores_.size == model.spread_.size == 2
        assert model.n_features_in_ == N and model.feature_names_in_[1] == "x1"
        assert model.transform(frame).shape == (M, model.s_) and model.score(frame, target) > 0
        assert "x1" in model.get_feature_names_out()
    assert regressor.coef_.shape == (N,) and isinstance(regressor.intercept_, float)
    assert classifier.coef_.shape == (1, N) and classifier.intercept_.shape == (1,)
    assert classifier.classes_.tolist() == [False, True]
    log_odds = np.diff(classifier.predict_log_proba(frame))[:, 0]
    np.testing.assert_allclose(classifier.decision_function(frame), log_odds)
    np.testing.assert_allclose(classifier.predict_proba(frame).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("name", "target"),
    [("default", "amount"), ("huber", "amount"), ("poisson", "count"), ("classifier", "state")],
)
def test_a_pickle_predicts_prints_clones_and_refits(name, target):
    model, frame = pickle.loads((STORED / f"{name}.pickle").read_bytes()), TABLE[list("abcdef")]
    then = json.loads((STORED / "predictions.json").read_text())[name]
    assert model.predict(frame).tolist() == pytest.approx(then)
    assert repr(model).startswith("BestSubset") and model._repr_html_()
    assert model.transform(frame).shape[1] == model.s_ and model.score(frame, TABLE[target]) > 0
    for again in (clone(model), model):
        assert again.fit(frame, TABLE[target]).predict(frame).tolist() == pytest.approx(then)


def test_an_unfitted_pickle_fits():
    model = pickle.loads((STORED / "unfitted.pickle").read_bytes())
    assert model.fit(TABLE[list("abcdef")], TABLE.amount).get_feature_names_out().tolist() == [
        *"ad"
    ]


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson", "logistic"])
def test_a_model_file_predicts_as_it_did(loss, capsys):
    assert main(["predict", str(STORED / f"{loss}.json"), str(STORED / "table.csv")]) == 0
    now = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(now, pd.read_csv(STORED / f"{loss}.csv"))


def test_the_command_with_every_flag(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    layout = "--format table --encoding utf-8 --delimiter , --decimal . --header-line 1"
    columns = "--target amount --drop count,state --categorical ward --numeric a"
    choosing = "--criterion cv --folds 4 --one-se --seed 2 --keep a --ridge 0 --loss least-squares"
    fitting = f"fit t.csv {layout} {columns} {choosing} -s 1,3-4 --test t.csv --json"
    assert main(f"{fitting} --output m.json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    fields = (
        "loss target classes rows candidates s features intercept train test selection warnings"
    )
    assert set(fields.split()) <= set(report) and report["train"] == report["test"]
    assert {"criterion", "sizes", "scores", "spread"} <= set(report["selection"])
    now, then = (json.loads(Path(file).read_text()) for file in ("m.json", STORED / "squared.json"))
    assert now.keys() == then.keys() and now["version"] == 4
    for new, old in zip(now["features"], then["features"], strict=True):  # keys may be added
        assert new == new | old | {"coefficient": pytest.approx(old["coefficient"])}
    assert main(f"predict m.json t.csv {layout} --output p.csv".split()) == 0
    pd.testing.assert_frame_equal(pd.read_csv("p.csv"), pd.read_csv(STORED / "squared.csv"))
    timing = "--loss squared --methods pg --sizes 1,2 --output p.svg"
    assert main(f"transition t.csv {layout} {columns} {timing}".split()) == 0
    assert Path("p.svg").exists()
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.endswith(f"jaxl0 {jaxl0.__version__}\n")
