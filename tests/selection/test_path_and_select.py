import jax
import numpy as np
import pytest
from reference import LOSSES, M, N, chosen, data, exhaustive, fit, objective, problem_of
from scipy.special import comb
from sklearn.model_selection import KFold

import jaxl0
from jaxl0._selection.by_lanes import ByLanes
from jaxl0._selection.folds import make_folds

SIZES = [0, 1, 2, 3, 6]  # five sizes up to 6, here and below, share a compiled path


@pytest.mark.parametrize("loss", LOSSES)
def test_path_reaches_the_optimum_at_each_size_in_the_order_given(loss):
    X, y = data(loss, rho=0.9)
    sizes = [3, 6, 0, 3, 2]
    fits = jaxl0.path(problem_of(loss, X, y, ridge=0.01), sizes)
    assert fits.size.tolist() == sizes and fits.converged.all()
    np.testing.assert_array_equal(fits.w[0], fits.w[3])
    for i in (0, 2, 4):
        assert fits.objective[i] == pytest.approx(exhaustive(loss, X, y, sizes[i], ridge=0.01)[0])


def test_one_size_keeps_the_batch_axis():
    problem = problem_of("least_squares", *data())
    for driver in (jaxl0.path, jaxl0.sweep):
        assert jax.eval_shape(lambda driver=driver: driver(problem, [3]).w).shape == (1, N)


@pytest.mark.slow
def test_a_named_method_never_rises_along_the_path_and_keeps_keep():
    for seed in range(6):
        problem = problem_of("least_squares", *data(seed=seed, rho=0.9))
        fits = jaxl0.path(problem, range(1, 12), method="apg+", keep=[4])
        assert np.all(np.diff(fits.objective) <= 0) and np.all(fits.size <= np.arange(1, 12))
        assert (fits.support == 4).any(axis=1).all()


@pytest.mark.slow
def test_a_large_path_takes_few_rounds_at_each_size_and_finds_the_planted_model():
    X, y, w = jaxl0.experiments.synthetic(500, 6000, 12, rho=0.5)
    fits = jaxl0.path(problem_of("least_squares", X, y), range(1, 31))
    assert fits.converged.all() and np.all(np.diff(fits.objective) <= 0)
    assert fits.size.tolist() == list(range(1, 31))
    assert fits.stats.gradients.sum() <= 4 * 30
    assert chosen(fits[11]) == np.flatnonzero(w).tolist()
    for one in (fits[4], fits[20]):
        assert one.objective == pytest.approx(fit("least_squares", X, y, chosen(one))[0])


@pytest.mark.parametrize("loss", LOSSES)
def test_information_criteria_by_hand(loss):
    X, y = data(loss)
    weights = 1.0 + np.arange(M) % 3
    problem, rows, k = problem_of(loss, X, y, weights=weights), weights.sum(), np.array(SIZES)
    supports = [chosen(one) for one in jaxl0.path(problem, SIZES)]
    losses = np.array([fit(loss, X, y, support, weights=weights)[0] for support in supports])
    deviance = 2 * losses if loss == "logistic" else rows * np.log(2 * losses / rows)
    bic = deviance + k * np.log(rows)
    by_hand = {"aic": deviance + 2 * k, "bic": bic, "ebic": bic + 2 * np.log(comb(N, k))}
    for criterion, scores in by_hand.items():
        choice = jaxl0.select(problem, SIZES, criterion=criterion)
        np.testing.assert_allclose(choice.scores, scores, rtol=1e-8)
        assert choice.s == SIZES[np.argmin(scores)] == choice.solution.size


def test_weighted_cross_validation_by_hand():
    X, y = data(seed=3, k=2)
    X[:, 0] = np.arange(M) < 3  # constant in the first fold's training rows
    weights = 1.0 + np.arange(M) // 25
    splits, sizes = list(KFold(3).split(X)), SIZES[:4]
    by_hand = np.zeros((3, 4))
    for i, (train, test) in enumerate(splits):
        for s in sizes:
            support = exhaustive("least_squares", X[train], y[train], s, weights=weights[train])[1]
            v = fit("least_squares", X[train], y[train], support, weights=weights[train])[1]
            z = X[test][:, support] @ v[:-1] + v[-1]
            by_hand[i, s] = objective("", z, y[test], v, 0, weights[test]) / weights[test].sum()
    shares = [weights[test].sum() for _, test in splits]
    mean = np.average(by_hand, axis=0, weights=shares)
    spread = np.sqrt(np.average((by_hand - mean) ** 2, axis=0, weights=shares) / 2)

    problem = problem_of("least_squares", X, y, weights=weights)
    for folds in (splits, KFold(3), np.arange(M) // 20, [*"a" * 20, *"b" * 20, *"c" * 20]):
        choice = jaxl0.select(problem, SIZES, folds=folds)
        np.testing.assert_allclose(choice.fold_scores[:, :4], by_hand)
        np.testing.assert_allclose(choice.scores[:4], mean)
        np.testing.assert_allclose(choice.spread[:4], spread)
    assert choice.s == SIZES[np.argmin(choice.scores)]
    assert choice.solution.objective == pytest.approx(
        exhaustive("least_squares", X, y, choice.s, weights=weights)[0]
    )


def test_one_standard_error_rule():
    moved = 0
    for seed in range(5):
        problem = problem_of("least_squares", *data(seed=seed, snr=1))
        best, careful = (jaxl0.select(problem, SIZES, one_se=rule) for rule in (False, True))
        at = np.argmin(best.scores)
        assert careful.s == SIZES[np.argmax(best.scores <= best.scores[at] + best.spread[at])]
        moved += careful.s < best.s
    assert moved


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_an_exact_fit_chooses_the_smallest_size(criterion):
    X = data()[0]
    problem = problem_of("least_squares", X, X[:, 1] - X[:, 8])
    assert jaxl0.select(problem, SIZES[::-1], criterion=criterion).s == 2


def test_folds_are_stratified():
    y = np.arange(M) < 10
    for fold in make_folds(5, y, np.ones(M), stratified=True, seed=0):
        assert fold.test.sum() == 12 and y[fold.test].sum() == 2


@pytest.mark.parametrize("status", [jaxl0.Status.NON_FINITE, jaxl0.Status.MAX_ITER])
def test_a_size_that_failed_in_one_fold_cannot_win(status, monkeypatch):
    problem = problem_of("least_squares", *data())
    winner = SIZES.index(jaxl0.select(problem, SIZES).s)

    score = ByLanes.score

    def fails_once(*args):
        found = score(*args)
        found.status[1, 0, winner] = status
        return found

    monkeypatch.setattr(ByLanes, "score", fails_once)
    choice = jaxl0.select(problem, SIZES)
    assert choice.s != SIZES[winner] and np.flatnonzero(choice.failed).tolist() == [winner]


@pytest.mark.slow
def test_select_can_be_traced():
    X, y = data("logistic")

    def chosen_for(y):
        return jaxl0.select(problem_of("logistic", X, y), SIZES, folds=np.arange(M) % 5)

    traced, plain = jax.jit(chosen_for)(y), chosen_for(y)
    assert traced.s == plain.s and traced.fold_scores.shape == (5, 5)
    np.testing.assert_allclose(traced.fold_scores, plain.fold_scores, rtol=1e-3)
    assert chosen(traced.solution) == exhaustive("logistic", X, y, plain.s)[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 1}, "from 2 to the number of rows"),
        ({"folds": [0, 1]}, "2 labels, but there are 60 rows"),
        ({"folds": np.zeros(M)}, "no row of positive weight to fit on"),
        ({"folds": [([0, 1], [M])]}, "outside 0 to 59"),
        ({"folds": 2.5}, "folds must be a count"),
        ({"criterion": "gcv"}, "criterion must be"),
        ({"criterion": "bic", "one_se": True}, "one_se needs"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxl0.select(problem_of("least_squares", *data()), SIZES, **settings)


@pytest.mark.slow
def test_a_large_path_fits_every_size_exactly_with_keep_and_a_duplicate_column():
    X, y, _ = jaxl0.experiments.synthetic(500, 6000, 12, rho=0.9, snr=2)
    X[:, 8] = X[:, 7]
    fits = jaxl0.path(problem_of("least_squares", X, y, ridge=0.1), range(2, 26), keep=[7, 8])
    assert fits.converged.all() and fits.stats.gradients.sum() <= 4 * 24
    for s, one in enumerate(fits, start=2):
        assert one.size == s and {7, 8} <= set(chosen(one))
        assert one.objective == pytest.approx(fit("least_squares", X, y, chosen(one), 0.1)[0])
