"""Lanes of folds and ridges, condensed rows, and the estimators' automatic ridge."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import M, N, chosen, data, exhaustive, fit, objective, problem_of
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.preprocessing import StandardScaler

import jaxl0
from jaxl0._proof.host import HostProblem
from jaxl0._selection.condense import condensed
from jaxl0._selection.folds import make_folds
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

SIZES, RIDGES = [0, 1, 2, 3, 6], [50.0, 0.1, 5.0]


def fold_losses(problem, sizes, ridges, splits, **settings):
    """Shaped (folds, ridges, sizes)."""
    choices = [jaxl0.select(problem, sizes, ridges=[r], folds=splits, **settings) for r in ridges]
    return np.stack([choice.fold_scores for choice in choices], axis=1)


def by_hand(loss, X, y, splits, s, ridge):
    for train, test in splits:
        support = exhaustive(loss, X[train], y[train], s, ridge=ridge)[1]
        v = fit(loss, X[train], y[train], support, ridge)[1]
        yield objective(loss, X[test][:, support] @ v[:-1] + v[-1], y[test], v) / len(test)


@pytest.mark.slow
def test_select_chooses_the_ridge_with_the_size():
    X, y = data(snr=0.5, k=8, rho=0.8)
    splits = list(KFold(3).split(X))
    grid = np.array(
        [[list(by_hand("", X, y, splits, s, ridge)) for s in SIZES[:4]] for ridge in RIDGES]
    )
    problem = problem_of("least_squares", X, y)
    choice = jaxl0.select(problem, [*SIZES[:4], 3], ridges=RIDGES, folds=splits, max_s=6)
    which, at = np.unravel_index(grid.mean(axis=2).argmin(), grid.shape[:2])
    assert which > 0 and (choice.ridge, choice.s) == (RIDGES[which], SIZES[at])
    np.testing.assert_allclose(choice.fold_scores[:, :4], grid[which].T)
    best = exhaustive("least_squares", X, y, choice.s, ridge=choice.ridge)[0]
    assert choice.solution.objective == pytest.approx(best)


@pytest.mark.slow
def test_the_folds_of_a_classifier_are_searched_at_any_effort():
    X, y = data("logistic", seed=2, rho=0.9, k=6)
    splits, problem = list(KFold(3).split(X)), problem_of("logistic", X, y)
    light, deep = (
        fold_losses(problem, [2, 3], [1.0], splits, options={"effort": effort})[:, 0]
        for effort in (1, 16)
    )
    exact = np.transpose([list(by_hand("logistic", X, y, splits, s, 1.0)) for s in (2, 3)])
    reached = [np.isclose(found, exact, rtol=1e-3).sum() for found in (light, deep)]
    assert reached[0] >= 4 and reached[1] >= max(reached[0], 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "convert"), [("least_squares", sp.csr_array), ("logistic", np.asarray)]
)
def test_other_held_out_rows_cannot_change_a_folds_prediction(loss, convert):
    """One held-out row is scored. The others are made to shout, and the score must stay."""
    X, y = data(loss, m=80, n=300)
    X[np.abs(X) < 0.5] = 0
    splits, loud_X, loud_y = [(np.arange(60), [60])], X.copy(), y.copy()
    loud_y[61:] = np.sign(X[61:, 7] + 0.1)
    loud_X[61:] = X[61:] * np.linspace(1, 1e3, 300)
    quiet, loud = (
        fold_losses(
            problem_of(loss, convert(A), b).replace(unit_free=True), range(10), RIDGES, splits
        )
        for A, b in ((X, y), (loud_X, loud_y))
    )
    np.testing.assert_allclose(quiet, loud, rtol=1e-9)
    assert np.unique(quiet).size > 20


@pytest.mark.parametrize("certify", ["auto", False])
def test_a_fold_is_standardised_on_its_own_rows(certify):
    X, y = data()
    X[:20] *= np.logspace(0, 2, N)
    splits, expected = list(KFold(3).split(X)), []
    for train, test in splits:
        scaled = StandardScaler().fit(X[train]).transform(X)
        expected += by_hand("", scaled, y, [(train, test)], 2, 20.0)
    model = BestSubsetRegressor([2], ridge=20, cv=splits, certify=certify).fit(X, y)
    assert model.scores_[0] == pytest.approx(np.mean(expected))


@pytest.mark.slow
def test_folds_beyond_the_pool_find_a_planted_model():
    X, y, w = jaxl0.experiments.synthetic(200, 600, 12, rho=0.5, snr=30)
    model = BestSubsetRegressor().fit(X, y)
    assert model.support_[w != 0].all() and model.s_ <= 16


@pytest.mark.parametrize("splitter", [KFold(4), ShuffleSplit(2, train_size=0.5, random_state=0)])
def test_condensed_rows_have_the_same_loss_in_every_fold(splitter):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(5000, 6)) * np.logspace(-4, 4, 6) + 50, rng.normal(size=(5000, 2))
    X[:, 1], X[:1250, 2], weights = 3 * X[:, 4], 0.1, rng.integers(3, size=5000) / 2
    host = HostProblem.of(X, y, weights, True, np.arange(6), [])
    tall = host, make_folds(splitter, y, weights, False, 0)
    short = condensed(*tall)
    assert len(short[0].X) < 200
    w, level = rng.normal(size=(6, 2)) / X.std(axis=0)[:, None], rng.normal(size=2)
    level = level - X.mean(axis=0) @ w

    def losses(rows, folds):
        terms = rows.weights * np.sum((rows.X @ w + level - rows.y) ** 2, axis=1)
        return [terms.sum(), *(terms @ counts for fold in folds for counts in fold)]

    np.testing.assert_allclose(losses(*short), losses(*tall), rtol=1e-8)


@pytest.mark.slow
def test_a_tall_selection_matches_the_fits_on_the_rows_themselves():
    X, y = data(m=6000, n=8, k=3)
    splits = list(KFold(3).split(X))
    choice = jaxl0.select(problem_of("least_squares", X, y), SIZES, folds=splits)
    expected = [list(by_hand("", X, y, splits, s, 0.0)) for s in SIZES]
    np.testing.assert_allclose(choice.fold_scores.T, expected)
    assert choice.solution.objective == pytest.approx(fit("", X, y, chosen(choice.solution))[0])
    assert jaxl0.select(problem_of("least_squares", X, X[:, 1] - X[:, 5]), SIZES, folds=3).s == 2


@pytest.mark.slow
def test_select_under_jit_equals_select_outside():
    X, y = data("logistic")

    def choose(y, ridges):
        return jaxl0.select(problem_of("logistic", X, y), SIZES, ridges=ridges)

    inside, outside = (f(y, np.array(RIDGES)) for f in (jax.jit(choose), choose))
    assert (inside.s, inside.ridge) == (outside.s, outside.ridge)
    np.testing.assert_allclose(inside.scores, outside.scores)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ridges": [1, -1]}, r"ridges\[1\] is -1"),
        ({"ridges": []}, "at least one"),
        ({"ridges": [1], "criterion": "bic"}, "ridges needs criterion='cv'"),
    ],
)
def test_bad_ridges(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxl0.select(problem_of("least_squares", *data()), SIZES, **settings)


def test_the_ridge_is_chosen_only_with_s_and_among_few_rows():
    X, y = data(snr=0.5, k=8, rho=0.8)
    model = BestSubsetRegressor().fit(X, y)
    again = BestSubsetRegressor(model.s_, ridge=model.ridge_).fit(X, y)
    assert model.ridge_ > 0 and again.ridge_ == model.ridge_
    np.testing.assert_allclose(model.coef_, again.coef_)
    for settings in ({"s": 3}, {"criterion": "bic"}, {"ridge": 0}):
        assert BestSubsetRegressor(**settings).fit(X, y).ridge_ == 0
    assert BestSubsetRegressor().fit(X[:, :6], y).ridge_ == 0
    with pytest.raises(ValueError, match="'auto' or a number"):
        BestSubsetRegressor(ridge="best").fit(X, y)


def test_among_many_rows_a_classifier_gets_a_ridge_only_if_the_classes_separate():
    X, y = data("logistic", n=4, k=2, snr=0.5)
    assert BestSubsetClassifier().fit(X, y).ridge_ == 0
    assert BestSubsetClassifier().fit(X, X[:, 0] > X[:, 1]).ridge_ > 0
    X[:, 0] = (y > 0) & (np.arange(M) < 25)  # in part
    assert BestSubsetClassifier(keep=[0]).fit(X, y).ridge_ > 0
