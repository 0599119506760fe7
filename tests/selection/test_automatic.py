"""The automatic range, the choice of scaling, and the routes that must score alike."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from reference import M, N, data, logistic_regression, problem_of
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

import jaxl0
from jaxl0._drivers import lanes
from jaxl0._scaling import Penalty
from jaxl0._selection.automatic import AutomaticRange
from jaxl0._selection.choose import choose
from jaxl0._selection.scores import Scores
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

RIDGES = [Penalty(10.0**power) for power in range(6)]


class Formula:
    """A scorer that fits nothing."""

    def __init__(self, loss):
        self.loss = loss
        self.asked = []

    def score(self, penalties, sizes):
        self.asked += itertools.product(penalties, sizes.tolist())
        losses = np.array([[[self.loss(penalty, s) for s in sizes] for penalty in penalties]])
        return Scores(losses, np.zeros(losses.shape, int), np.ones(1))


def choose_by(loss, penalties=RIDGES):
    scorer = Formula(loss)
    wide = AutomaticRange.of(10**5, 10**6, 10**6, 0, by_loss=True)
    return choose(scorer.score, penalties, wide, False, -np.inf), scorer.asked


@pytest.mark.parametrize("best", [3, 40, 4000])
def test_the_range_finds_a_valley_in_few_steps_and_stops_beyond_it(best):
    def valley(penalty, s):
        return 1 + abs(np.log((s + 1) / (best + 1))) + 0.1 * (np.log10(penalty.ridge) - 3) ** 2

    choice, asked = choose_by(valley)
    assert choice.penalty.ridge == 1000 and choice.s == pytest.approx(best, rel=0.1)
    assert len(set(asked)) == len(asked) < 50 and choice.sizes.max() <= max(5 * best + 17, 34)


def test_a_flat_curve_gives_the_small_model():
    choice = choose_by(lambda penalty, s: 1 + max(0, 10 - s) - 1e-5 * s, RIDGES[:1])[0]
    assert choice.s == 10


def test_a_slowly_falling_curve_gives_a_model_far_smaller_than_the_rows():
    choice = choose_by(lambda penalty, s: 1 + 9 / (1 + s) - 2e-7 * s, RIDGES[:1])[0]
    assert 100 < choice.s < 3000


def test_small_sizes_that_see_only_noise_decide_neither_the_ridge_nor_the_range():
    def hidden(penalty, s):
        found = penalty == RIDGES[0] and s >= 30
        return 0.2 + 0.001 * s if found else 1 + 0.01 * s / penalty.ridge

    choice = choose_by(hidden)[0]
    assert choice.penalty == RIDGES[0] and 30 <= choice.s <= 31


def test_a_scaling_that_trails_is_given_up():
    penalties = [Penalty(1.0), Penalty(1.0, standardize=False)]
    choice, asked = choose_by(lambda p, s: (1 + p.standardize) * (1 + abs(s - 200) / 99), penalties)
    assert not choice.penalty.standardize
    assert max(s for penalty, s in asked if penalty.standardize) == 34


def words(seed, m):
    """Common words tell the class, and rare ones hardly do."""
    rng = np.random.default_rng(seed)
    rates = 0.4 / np.arange(1, 1501) ** 0.6
    X = rng.random((m, rates.size)) < rates
    effects = np.random.default_rng(0).normal(size=rates.size) * (np.arange(rates.size) < 400)
    z = (X - rates) @ effects
    return sp.csr_array(X.astype(float)), z + rng.logistic(size=m) > 0


@pytest.mark.slow
@pytest.mark.optimised
def test_rare_words_are_left_unscaled_and_the_range_reaches_the_hundreds():
    X, y = words(1, 1000)
    X_new, y_new = words(2, 4000)
    model = BestSubsetClassifier().fit(X, y)
    scaled = BestSubsetClassifier(standardize=True).fit(X, y)
    assert not model.standardize_ and scaled.standardize_ and model.sizes_.max() > 200
    losses = [log_loss(y_new, each.predict_proba(X_new)) for each in (model, scaled)]
    assert losses[0] < losses[1]
    rival = logistic_regression(model.ridge_).fit(X[:, model.support_].toarray(), y)
    np.testing.assert_allclose(model.coef_[:, model.support_], rival.coef_, atol=1e-4)


@pytest.mark.parametrize("certify", ["auto", False])
def test_without_standardising_the_ridge_is_scikit_learns(certify):
    X, y = data()
    X = X * np.logspace(-1, 1, N)
    model = BestSubsetRegressor(4, ridge=9, standardize=False, certify=certify).fit(X, y)
    rival = Ridge(9).fit(X[:, model.support_], y)
    np.testing.assert_allclose(model.coef_[model.support_], rival.coef_)
    assert not model.standardize_ and BestSubsetRegressor(4, ridge=9).fit(X, y).standardize_
    with pytest.raises(ValueError, match="standardize must be"):
        BestSubsetRegressor(standardize="yes").fit(X, y)


@pytest.mark.slow
def test_batches_of_lanes_score_as_one_batch_does(monkeypatch):
    problem = problem_of("logistic", *data("logistic"), ridge=0.1)
    together = jaxl0.select(problem, [0, 1, 2, 3, 6]).fold_scores
    monkeypatch.setattr(lanes, "_MOST_LANES", 2)
    np.testing.assert_allclose(jaxl0.select(problem, [0, 1, 2, 3, 6]).fold_scores, together)


@pytest.mark.parametrize("criterion", ["cv", "aic", "bic", "ebic"])
@pytest.mark.parametrize("grouped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_select_and_both_routes_of_the_estimator_give_the_same_scores(criterion, grouped):
    X, y = data()
    groups = None
    if grouped:  # all the dummies of one category, so the group has a dependent column
        X[:, :3] = np.eye(3)[np.arange(M) % 3]
        y = y + 5 * X[:, 0]
        groups = np.maximum(np.arange(N), 2)
    weights = 1.0 + np.arange(M) % 4
    folds = list(KFold(3).split(X))
    sizes = [0, 1, 2, 3, 6]
    problem = problem_of("least_squares", X, y, ridge=1.0, weights=weights, feature_groups=groups)
    expected = jaxl0.select(problem, sizes, criterion=criterion, folds=folds)
    settings = {"ridge": 1, "standardize": False, "feature_groups": groups, "cv": folds}
    for certify in ("auto", False):
        model = BestSubsetRegressor(sizes, criterion=criterion, certify=certify, **settings)
        np.testing.assert_allclose(model.fit(X, y, weights).scores_, expected.scores, rtol=1e-8)
        assert model.s_ == expected.s


@pytest.mark.slow
def test_without_a_ridge_the_range_stops_well_short_of_the_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(37, 75))
    problem = jaxl0.least_squares(X, X[:, 0] + X[:, 1] + rng.normal(size=37), intercept=True)
    choice = jaxl0.select(problem, "auto", criterion="ebic")
    assert (choice.s, choice.sizes.max()) == (2, 37 // 3)


def test_the_range_tries_a_larger_ridge_before_it_ends():
    def text(penalty, s):
        """The least ridge is best up to 48 columns, and from 96 on it overfits."""
        if penalty == RIDGES[0]:
            return 1 + abs(np.log((s + 1) / 49)) * (0.3 if s <= 48 else 0.12)
        return 1.045 - 0.2 * (s > 200) + 0.9 * (s < 48) + 1e-6 * s

    choice = choose_by(text, RIDGES[:2])[0]
    assert choice.penalty == RIDGES[1] and 200 < choice.s < 268
