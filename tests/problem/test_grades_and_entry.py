"""Proportional odds, and Cox's model with late entry, against statsmodels and direct sums."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from reference import chosen
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxl0
from jaxl0._cli.main import main
from jaxl0._estimators.survival import cumulative_hazard
from jaxl0._families.concordance import concordance
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox

M, N = 60, 6
WORDS = np.array(["poor", "fair", "good", "best"])


def table(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(M, N)) + rng.normal(size=(M, 1)) + 3
    z = (X[:, :3] - 3) @ rng.normal(size=3) * 0.6
    grades = np.append(range(4), np.digitize(z + rng.logistic(size=M), [-1.5, 0, 1])[4:])
    entry = rng.integers(0, 6, M).astype(float)
    time = entry + np.ceil(rng.exponential(4 * np.exp(-z)))  # so that times tie, also with entries
    return X, grades, time, rng.random(M) < 0.8, entry


def chances(z, thresholds):
    return np.diff(expit(np.r_[-np.inf, thresholds, np.inf] - z[:, None]))


def least_ordinal_loss(A, grades):
    def loss(v):
        thresholds = np.cumsum(np.append(v[0], np.exp(v[1:3])))
        return -np.log(chances((A - 3) @ v[3:], thresholds)[range(M), grades] + 1e-300).sum()

    return scipy.optimize.minimize(loss, np.zeros(3 + A.shape[1]), tol=1e-3).fun


def cox_reference(A, time, event, entry, **settings):
    """statsmodels counts a row as at risk at its entry, so that is put a little later."""
    return PHReg(time, A, event, entry=entry + 0.5, ties="efron", **settings).fit()


def best_pair(loss):
    return list(min(itertools.combinations(range(N), 2), key=lambda pair: loss(list(pair))))


@pytest.mark.slow
def test_ordinal_fits_match_statsmodels_and_exhaustive_search():
    best = 0
    for seed in range(20):
        X, grades = table(seed)[:2]
        solution = jaxl0.solve(jaxl0.ordinal(X, grades), 2)
        assert solution.converged
        best += chosen(solution) == best_pair(
            lambda S, X=X, y=grades: least_ordinal_loss(X[:, S], y)
        )
    assert best >= 19
    model = OrderedModel(grades, X[:, chosen(solution)], distr="logit")
    found = model.fit(method="newton", disp=False)
    np.testing.assert_allclose(solution.values, found.params[:2], atol=1e-6)
    thresholds = model.transform_threshold_params(found.params)[1:-1]
    np.testing.assert_allclose(solution.intercept, thresholds, atol=1e-5)
    np.testing.assert_allclose(solution.predict(X), X @ np.asarray(solution.w))
    assert solution.objective == pytest.approx(-found.llf)


@pytest.mark.slow
def test_late_entry_fits_match_statsmodels_and_exhaustive_search():
    best = 0
    for seed in range(20):
        X, _, *times = table(seed)
        solution = jaxl0.solve(jaxl0.cox(X, *times[:2], entry=times[2]), 2)
        assert solution.converged
        best += chosen(solution) == best_pair(
            lambda S, X=X, y=times: -cox_reference(X[:, S], *y).llf
        )
    assert best >= 19
    strata = np.arange(M) % 3
    solution = jaxl0.solve(jaxl0.cox(X, *times[:2], entry=times[2], strata=strata), 2)
    found = cox_reference(X[:, chosen(solution)], *times, strata=strata)
    np.testing.assert_allclose(solution.values, found.params, atol=1e-6)
    assert solution.objective == pytest.approx(-found.llf)


def test_a_small_risk_set_keeps_its_digits_beside_large_ones():
    X, _, time, event, entry = table(0)
    z = X[:, 0] + 6 * entry  # late entrants have e^30 times the risk
    at_risk = (entry < time[:, None]) & (time[:, None] <= time)
    loss = jaxl0.cox(X, time, event, entry=entry, ties="breslow").loss
    totals = at_risk @ np.exp(z)
    value, slope = jax.jit(lambda z: (loss.value(z), loss.slope(z)))(z[None])
    assert value == pytest.approx(event @ (np.log(totals) - z), rel=1e-12)
    np.testing.assert_allclose(slope[0], np.exp(z) * (event / totals @ at_risk) - event, atol=1e-11)
    times, hazards = cumulative_hazard(z, np.column_stack([time, event]), entry, np.ones(M), False)
    np.testing.assert_allclose(hazards, (time <= times[:, None]) @ (event / totals), rtol=1e-12)

    pairs = event[:, None] & at_risk & ((time[:, None] < time) | ~event)
    expected = (X[:, :1] > X[:, 0])[pairs].mean()
    assert concordance(X[:, 0], time, event, None, entry) == pytest.approx(expected)


@pytest.mark.slow
def test_thresholds_have_derivatives_on_sparse_x():
    X, grades = table(1)[:2]

    def solved(ridge):
        problem = jaxl0.ordinal(scipy.sparse.csr_array(X), grades, ridge=ridge)
        return jaxl0.solve(problem, 2, method="apg+", tol=1e-10).intercept[1]

    values, slopes = jax.vmap(jax.value_and_grad(solved))(jnp.array([1.99, 2.0, 2.01]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=1e-3)


@pytest.mark.slow
def test_a_fold_that_lacks_a_grade_fits_the_others():
    X, grades = table(2)[:2]
    loss = jaxl0.ordinal(X, grades).loss
    z = 3 * X[None, :, 0]
    fitted = jax.jit(lambda loss: (loss.value(z), loss.thresholds(z)))
    for absent in (0, 2, 3):
        rows = grades != absent
        value, thresholds = fitted(loss.with_weights(rows.astype(float)))
        own = chances(z[0], thresholds)
        assert value == pytest.approx(-np.log(own[rows, grades[rows]]).sum())
        assert not own[:, absent].any()
        others = np.unique(grades[rows], return_inverse=True)[1]
        assert value == pytest.approx(jaxl0.ordinal(X[rows], others).loss.value(z[:, rows]))


@pytest.mark.slow
def test_the_classifier_and_the_command_keep_the_order_of_words(tmp_path, capsys):
    X, grades = table(3)[:2]
    y = pd.Series(pd.Categorical(WORDS[grades], WORDS, ordered=True))
    model = BestSubsetClassifier(ordered=True).fit(X, y)
    assert model.grades_.tolist() == WORDS.tolist() and model.classes_.tolist() == sorted(WORDS)
    found = OrderedModel(grades, X[:, model.support_], distr="logit").fit(
        method="newton", disp=False
    )
    expected = found.predict()
    np.testing.assert_allclose(model.predict_proba(X), expected[:, np.argsort(WORDS)], atol=1e-6)
    assert model.predict(X).tolist() == WORDS[expected.argmax(axis=1)].tolist()
    assert 0.25 < model.cv_score_ < 1

    file, saved = str(tmp_path / "table.csv"), str(tmp_path / "model.json")
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(file, index=False)
    assert main(["fit", file, "--target", "y", "--loss", "ordinal"]) == 1
    assert "--grades" in capsys.readouterr().err
    assert main(["fit", file, "--target", "y", "--grades", ",".join(WORDS), "-o", saved]) == 0
    assert "(threshold poor | fair)" in capsys.readouterr().out
    assert main(["predict", saved, file]) == 0
    lines = capsys.readouterr().out.splitlines()[1:]
    shares = np.loadtxt(lines, delimiter=",", usecols=range(1, 5))
    np.testing.assert_allclose(shares, expected, atol=1e-6)


@pytest.mark.slow
def test_cutting_each_subject_in_two_changes_nothing(tmp_path, capsys):
    X, _, time, event, entry = table(4)
    middle = (entry + time) / 2 + 0.01
    y = np.column_stack([np.append(middle, time), np.append(0 * event, event)])
    subjects = np.tile(np.arange(M), 2)
    cut = {"entry": np.append(entry, middle), "groups": subjects}
    model = BestSubsetCox(range(4)).fit(X[subjects], y, **cut)
    found = cox_reference(X[:, model.support_], time, event, entry)
    np.testing.assert_allclose(model.coef_[model.support_], found.params, atol=1e-6)
    whole = np.column_stack([time, event])
    score = model.score(X, whole, entry=entry)
    assert model.score(X[subjects], y, entry=cut["entry"]) == pytest.approx(score)
    hazards = model.predict_cumulative_hazard_function(X[:2])
    np.testing.assert_allclose(np.exp(-hazards), model.predict_survival_function(X[:2]))
    assert hazards[0](-1) == 0 and hazards[0](1e9) == hazards[0, -1]

    file = str(tmp_path / "table.csv")
    frame = pd.DataFrame(X[subjects]).add_prefix("x").assign(t=y[:, 0], e=y[:, 1], **cut)
    frame.to_csv(file, index=False)
    words = ["--time", "t", "--event", "e", "--entry", "entry", "--groups", "groups", "-s", "0-3"]
    assert main(["fit", file, *words, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(report["selection"]["scores"], model.scores_)
    assert report["train"]["concordance"] == pytest.approx(score)


def test_bad_grades_and_entries_are_named():
    X, grades, time, event, entry = table(0)
    entry[7] = time[7]
    with pytest.raises(ValueError, match=r"entry\[7\].*before its time"):
        jaxl0.cox(X, time, event, entry=entry)
    with pytest.raises(ValueError, match="a single grade"):
        jaxl0.ordinal(X, np.zeros(M))
    with pytest.raises(ValueError, match="has the grade 0"):
        jaxl0.ordinal(X, grades + 1)
    with pytest.raises(ValueError, match="ordinal"):
        jaxl0.certify(jaxl0.ordinal(X, grades), 2)
    with pytest.raises(ValueError, match="fit_intercept"):
        BestSubsetClassifier(ordered=True, fit_intercept=False).fit(X, grades)
