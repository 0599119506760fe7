"""Branch and bound, against brute force."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse as sp
from matplotlib.figure import Figure
from reference import M, N, chosen, data, exhaustive, least_loss, problem_of

import jaxl0
from jaxl0._drivers.to_numpy import host_problem
from jaxl0._proof import dropping, dual, prover
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

AWKWARD = ("plain", "copies", "collinear", "ties", "few rows", "constant")
NOTHING = np.zeros(0, int)


def awkward(kind, seed, loss="least_squares", outputs=1):
    rng = np.random.default_rng(seed)
    X = data(seed=seed, m=30, n=9, rho=0.8)[0]
    z = X @ (rng.normal(size=(9, outputs)) * (rng.random((9, 1)) < 0.5))
    z += 2 * rng.normal(size=z.shape)
    weights = np.where(np.arange(30) < (7 if kind == "few rows" else 30), 1, 0)
    if kind == "copies":
        X[:, 5], X[:, 8] = X[:, 1], -3 * X[:, 2]
    if kind == "collinear":
        X[:, 4], X[:, 6:] = X[:, 0] - X[:, 1], np.eye(3)[np.arange(30) % 3]
    if kind == "ties":
        X, z = np.eye(30, 9), np.sign(z)
    if kind == "constant":
        X[:, 3], X[:, 7] = 0, 0.1
    return X, z.squeeze() if loss == "least_squares" else z.argmax(axis=1), weights


def ranked(loss, X, y, groups, s, ridge, keep=()):
    """The objectives of all subsets of s groups, ascending."""
    subsets = itertools.combinations(np.unique(groups), s)
    masks = (np.isin(groups, subset) for subset in subsets)
    return sorted(
        least_loss(loss, X[:, mask], y, ridge) for mask in masks if mask[list(keep)].all()
    )


def assert_agrees(proof, loss, X, y, ridge, truth, best):
    near = {"rel": 1e-6, "abs": 1e-9}
    assert proof.optimal and proof.lower_bound <= truth[0] + 1e-12
    assert proof.objective == pytest.approx(truth[0], **near)
    assert [value for _, value in proof.subsets] == pytest.approx(truth[:best], **near)
    assert len({columns for columns, _ in proof.subsets}) == len(proof.subsets)
    for columns, value in [*proof.subsets, (chosen(proof.solution), proof.objective)]:
        assert least_loss(loss, X[:, list(columns)], y, ridge) == pytest.approx(value, **near)


@pytest.mark.parametrize("kind", AWKWARD)
def test_least_squares_lists_the_best_subsets_of_every_size(kind):
    for seed in range(8):
        ridge, keep, outputs = seed % 2 * 0.5, [8, 2][: seed % 3], 1 + (seed % 4 == 3)
        groups = np.array([0, 1, 2, 0, 3, 4, 5, 5, 5]) if seed > 5 else np.arange(9)
        X, y, weights = awkward(kind, seed, outputs=outputs)
        problem = problem_of(
            "least_squares", X, y, ridge=ridge, weights=weights, feature_groups=groups
        )
        X, y, sizes = X[weights > 0], y[weights > 0], range(len(keep), groups.max() + 2)
        for s, proof in zip(sizes, jaxl0.certify(problem, sizes, keep=keep, best=3), strict=True):
            truth = ranked("least_squares", X, y, groups, s, ridge, keep)
            assert_agrees(proof, "least_squares", X, y, ridge, truth, 3)
            assert set(keep) <= set(chosen(proof.solution))
            errors, w = np.asarray(proof.solution.predict(X)) - y, np.asarray(proof.solution.w)
            value = (np.sum(errors**2) + ridge * np.sum(w**2)) / 2
            assert value == pytest.approx(proof.objective, abs=1e-9)


@pytest.mark.parametrize("kind", AWKWARD[:3])
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
def test_classifiers_list_the_best_subsets(kind, loss, classes):
    for seed in range(2):
        X, y, _ = awkward(kind, seed, loss, classes)
        groups, keep = (np.arange(9), []) if seed else (np.arange(9) // 2, [4])
        problem = problem_of(loss, X, y, ridge=0.1, feature_groups=groups)
        for s, proof in zip((1, 3), jaxl0.certify(problem, [1, 3], keep=keep, best=2), strict=True):
            assert_agrees(proof, loss, X, y, 0.1, ranked(loss, X, y, groups, s, 0.1, keep), 2)


def test_a_loss_of_ones_own():
    X, y = data(n=6)
    proof = jaxl0.certify(jaxl0.erm(optax.losses.huber_loss, X, y), 2)
    values = {
        pair: scipy.optimize.minimize(
            lambda w, A: scipy.special.huber(1, A @ w - y).sum(), np.zeros(2), (X[:, pair],)
        ).fun
        for pair in itertools.combinations(range(6), 2)
    }
    assert proof.optimal and tuple(chosen(proof.solution)) == min(values, key=values.get)
    assert proof.objective == pytest.approx(min(values.values()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "ridge", "kind", "convert"),
    [
        ("least_squares", 0.0, "plain", np.asarray),  # the least eigenvalue is the ridge
        ("least_squares", 2.0, "copies", sp.csr_array),
        ("least_squares", 2.0, "few rows", np.asarray),
        ("logistic", 2.0, "collinear", sp.csr_array),
    ],
)
def test_dual_bounds_list_the_best_subsets(loss, ridge, kind, convert, monkeypatch):
    monkeypatch.setattr(prover, "NARROW", 0)
    monkeypatch.setattr(dual, "_MOST_NODES", 4)  # so that it goes depth first too
    for seed in range(4):
        X, y, weights = awkward(kind, seed, loss, 2 if loss == "logistic" or seed == 2 else 1)
        groups, keep = (np.arange(9) // 2, [4]) if seed == 3 else (np.arange(9), [])
        problem = problem_of(
            loss, convert(X), y, ridge=ridge, weights=weights, feature_groups=groups
        )
        assert isinstance(prover.Prover(host_problem(problem, NOTHING), [2]).tree, dual.DualTree)
        X, y = X[weights > 0], y[weights > 0]
        for s, proof in zip((1, 3), jaxl0.certify(problem, [1, 3], keep=keep, best=2), strict=True):
            assert_agrees(proof, loss, X, y, ridge, ranked(loss, X, y, groups, s, ridge, keep), 2)


@pytest.mark.slow
@pytest.mark.parametrize("tree", ["dropping", "refitting", "dual"])
def test_the_bound_holds_after_every_step(tree, monkeypatch):
    monkeypatch.setattr(prover, "NARROW", 0 if tree == "dual" else 100)
    monkeypatch.setattr(dropping, "_STORED_ENTRIES", 100)
    monkeypatch.setattr(dropping, "_BATCH_ENTRIES", 100)
    loss, unproved = "logistic" if tree == "refitting" else "least_squares", 0
    for seed, kind in enumerate(AWKWARD[:3] * 2):
        X, y, _ = awkward(kind, seed, loss, 1 + (loss == "logistic"))
        truth = ranked(loss, X, y, np.arange(9), 4, 0.5)[0]
        proving, work = (
            prover.Prover(host_problem(problem_of(loss, X, y, ridge=0.5), NOTHING), [4]),
            0,
        )
        while not proving.run(work):
            proof, work = proving.proof(4), proving.tree.work + 1
            assert proof.lower_bound <= truth <= proof.fitted.objective * (1 + 1e-9)
            unproved += not proof.optimal
        assert proving.proof(4).fitted.objective == pytest.approx(truth)
    assert unproved > 5


@pytest.mark.slow
def test_no_time_gives_a_subset_and_an_honest_gap(capsys):
    problem = problem_of("least_squares", *data(n=30, snr=0.5))
    short, whole = (jaxl0.certify(problem, 8, time_limit=t, progress=True) for t in (0, None))
    assert whole.optimal and not short.optimal and "not proved" in repr(short)
    assert short.lower_bound <= whole.objective <= short.objective
    assert short.gap == pytest.approx(1 - short.lower_bound / short.objective)
    assert "proving" in capsys.readouterr().err


@pytest.mark.slow
def test_a_wide_table_needs_a_ridge():
    X, y, w = jaxl0.experiments.synthetic(80, 300, 6, snr=50)
    with pytest.warns(UserWarning, match="no useful lower bound.*add a ridge"):
        proof = jaxl0.certify(problem_of("least_squares", X, y), 6, time_limit=None)
    assert (proof.lower_bound, proof.gap) == (0, pytest.approx(1))
    assert chosen(proof.solution) == np.flatnonzero(w).tolist()
    assert jaxl0.certify(problem_of("least_squares", X, y, ridge=60.0), 6, time_limit=None).optimal


def test_copies_take_no_slot_and_ties_go_to_the_lower_index():
    half, y = data(n=7)
    problem = problem_of("least_squares", np.hstack([half, half * [1, -1, 2, 1, 1e3, 1, 1]]), y)
    few, many = jaxl0.certify(problem, [4, 10])
    assert chosen(few.solution) == exhaustive("", half, y, 4)[1]
    assert chosen(many.solution) == list(range(7))


def test_float32_and_a_mesh():
    X, y = data()
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("devices",))
    with jax.enable_x64(False):
        proof = jaxl0.certify(problem_of("least_squares", sp.csr_array(X), y, mesh=mesh), 3)
    assert proof.optimal and proof.solution.values.dtype == np.float32
    assert chosen(proof.solution) == exhaustive("", X, y, 3)[1]


@pytest.mark.slow
def test_high_powers_reach_the_least_squares_and_are_not_proved_past_rounding():
    x = np.linspace(-8.8, -3.1, 82)
    X = x[:, None] ** np.arange(1, 11)
    y = np.tanh(2 * (x + 6)) + 0.003 * np.random.default_rng(0).normal(size=82)
    least = np.sum((np.polynomial.Chebyshev.fit(x, y, 10)(x) - y) ** 2)
    model = BestSubsetRegressor(10).fit(X, y)
    assert model.support_.all() and np.sum((model.predict(X) - y) ** 2) < 1.001 * least
    assert not jaxl0.certify(problem_of("least_squares", X, y), 9).optimal


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"best": 0}, "best must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"s": -1}, "negative"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxl0.certify(problem_of("least_squares", *data()), **{"s": 2, **settings})


def test_what_cannot_be_certified():
    with pytest.raises(TypeError, match="needs rows"):
        jaxl0.certify(jaxl0.smooth(lambda w: w @ w, 3), 1)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda p: jaxl0.certify(p, 1))(problem_of("least_squares", *data()))


def test_the_estimators_say_whether_they_proved_their_subset():
    X, y = data("logistic")
    for model in (BestSubsetRegressor(), BestSubsetClassifier(3, ridge=1)):
        assert model.fit(X, y).optimal_ and model.gap_ <= 1e-6
    model = BestSubsetRegressor(3, certify=False).fit(X, y)
    assert not model.optimal_ and np.isnan(model.gap_)
    with pytest.raises(ValueError, match="certify must be"):
        BestSubsetRegressor(certify="yes").fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["cv", "ebic"])
def test_the_trees_and_the_search_choose_alike(criterion):
    X, y = data(n=8)
    exact, searched = (
        BestSubsetRegressor(criterion=criterion, certify=certify).fit(X, y, 1 + np.arange(M) % 2)
        for certify in ("auto", False)
    )
    np.testing.assert_allclose(exact.coef_, searched.coef_)
    np.testing.assert_allclose(exact.scores_, searched.scores_, rtol=1e-8)


@pytest.mark.parametrize("certify", ["auto", False])
def test_a_short_fit_says_why(certify):
    X, y = data()
    for given, target, s, cause in [
        (X, y, N + 1, "14 of the 15 features asked for, because there are no more"),
        (X, X[:, 0] - X[:, 3], 4, "2 of the 4.*already fit y exactly"),
        (np.tile(X[:, :2], 7), y, 4, "2 of the 4.*a combination of these"),
    ]:
        with pytest.warns(UserWarning, match=cause):
            BestSubsetRegressor(s, certify=certify).fit(given, target)


def test_narrow_least_squares_never_imports_jax(tmp_path):
    np.savetxt(
        tmp_path / "t.csv",
        np.c_[data()],
        delimiter=",",
        header=",".join("abcdefghijklmny"),
        comments="",
    )
    code = (
        "import sys; from sklearn.datasets import load_diabetes; from jaxl0.sklearn import *; "
        "assert BestSubsetRegressor().fit(*load_diabetes(return_X_y=True)).optimal_; "
        "from jaxl0._cli.main import main; assert main(['fit', 't.csv']) == 0; "
        "assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


def test_the_plot_marks_each_subsets_features():
    proofs = jaxl0.certify(problem_of("least_squares", *data()), [1, 2], best=2)
    ax = jaxl0.plot.subsets(proofs, Figure().subplots())
    names = [int(label.get_text()) for label in ax.get_xticklabels()]
    drawn = [
        tuple(sorted(names[round(path.vertices[:4, 0].mean())] for path in row.get_paths()))
        for row in ax.collections
    ]
    assert drawn == [columns for proof in proofs for columns, _ in proof.subsets]
