"""Generalised linear models, Cox's model and offsets, against statsmodels and exhaustive search."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.stats
from reference import MAX_S, M, N, chosen, data
from sklearn.model_selection import KFold

import jaxl0
from jaxl0._families.concordance import concordance
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

pytestmark = pytest.mark.slow

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import statsmodels.api as sm

LOG = sm.families.links.Log()
FAMILIES = {
    "poisson": ({}, sm.families.Poisson()),
    "gamma": ({}, sm.families.Gamma(LOG)),
    "tweedie": ({"power": 1.3}, sm.families.Tweedie(LOG, 1.3)),
    "negative_binomial": ({"alpha": 0.5}, sm.families.NegativeBinomial(alpha=0.5)),
}
WEIGHTS = 1.0 + np.arange(M) % 3


def rates(family, seed=0):
    rng = np.random.default_rng(seed)
    X, offset = data(seed=seed, rho=0.8)[0], rng.normal(size=M) / 2
    mean = rng.gamma(3, np.exp(X[:, rng.choice(N, 4, replace=False)].sum(axis=1) / 3 + offset))
    return X, mean if family == "gamma" else rng.poisson(mean / 2), offset


def glm_fit(family, X, y, **settings):
    A = np.column_stack([X, np.ones(len(y))])
    return sm.GLM(y, A, FAMILIES[family][1], **settings).fit(
        tol=1e-12, tol_criterion="params", maxiter=500
    )


def lifetimes(seed=0):
    """With only a few distinct times, so that ties are heavy."""
    rng, X = np.random.default_rng(seed), data(seed=seed, rho=0.8)[0]
    time = rng.exponential(np.exp(-X[:, rng.choice(N, 4, replace=False)].sum(axis=1) / 2))
    return X, np.minimum(np.ceil(4 * time), 8), rng.random(M) < 0.75


def partial_loss(z, time, event, weights):
    """Efron's, one event at a time, with weights as R's survival package takes them."""
    total, risks = -np.sum(weights * event * z), weights * np.exp(z)
    for t in np.unique(time[event & (weights > 0)]):
        tied = event & (time == t) & (weights > 0)
        shares = np.arange(tied.sum()) / tied.sum()
        total += (
            weights[tied].mean() * np.log(risks[time >= t].sum() - shares * risks[tied].sum()).sum()
        )
    return total


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_matches_statsmodels_and_finds_the_optimum(family):
    hits = []
    for seed in range(5):
        X, y, offset = rates(family, seed)
        settings = {"intercept": True, "weights": WEIGHTS, "offset": offset, **FAMILIES[family][0]}
        solution = jaxl0.solve(jaxl0.glm(X, y, family, **settings), 2, max_s=MAX_S)
        fits = {
            pair: glm_fit(family, X[:, pair], y, freq_weights=WEIGHTS, offset=offset)
            for pair in itertools.combinations(range(N), 2)
        }
        own = fits[tuple(chosen(solution))]
        np.testing.assert_allclose(
            [*solution.values[:2], solution.intercept], own.params, atol=1e-6
        )
        assert solution.converged and solution.objective == pytest.approx(own.deviance / 2)
        hits.append(own.deviance == min(fit.deviance for fit in fits.values()))
    assert all(hits)


def test_gamma_over_six_orders_of_magnitude_and_its_likelihood():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 5))
    y = rng.gamma(5, np.exp(X @ [1.5, -1, 0.5, 0.2, 0.05]))
    model = BestSubsetRegressor([1, 5], loss="gamma", criterion="aic", certify=False).fit(X, y)
    assert y.max() / y.min() > 1e6
    np.testing.assert_allclose(
        [*model.coef_, model.intercept_], glm_fit("gamma", X, y).params, atol=1e-6
    )

    def least(mean):
        return scipy.optimize.minimize_scalar(
            lambda k: -2 * scipy.stats.gamma.logpdf(y, k, scale=mean / k).sum(), bounds=(0.1, 50)
        ).fun

    one, five = (least(glm_fit("gamma", X[:, :s], y).mu) + 2 * s for s in (1, 5))
    assert np.diff(model.scores_)[0] == pytest.approx(five - one, rel=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_matches_statsmodels_with_strata_an_offset_and_heavy_ties(ties):
    X, time, event = lifetimes()
    settings = {"ties": ties, "strata": np.arange(M) % 3, "offset": X[:, 0] ** 2 / 4}
    solution = jaxl0.solve(jaxl0.cox(X + 100, time, event, **settings), 3, max_s=MAX_S)
    rival = sm.PHReg(time, X[:, chosen(solution)], event, **settings).fit()
    np.testing.assert_allclose(solution.values[:3], rival.params, atol=1e-6)
    assert solution.converged and solution.intercept == 0
    assert solution.objective == pytest.approx(-rival.llf)


def test_cox_with_weights_finds_the_optimum():
    weights = np.arange(M) % 4 / 2
    for seed in range(4):
        X, time, event = lifetimes(seed)
        problem = jaxl0.cox(X, time, event, weights=weights, strata=np.zeros(M), offset=np.zeros(M))
        solution = jaxl0.solve(problem, 2, max_s=MAX_S)
        values = [
            scipy.optimize.minimize(
                lambda w, A, *rest: partial_loss(A @ w, *rest),
                np.zeros(2),
                (X[:, pair], time, event, weights),
            ).fun
            for pair in itertools.combinations(range(N), 2)
        ]
        assert solution.objective == pytest.approx(min(values), rel=1e-8)


def test_cox_is_the_same_sparse_grouped_and_traced():
    X, time, event = lifetimes()
    X[np.abs(X) < 0.5] = 0

    def objective(X, time, s, ridge=0.5):
        problem = jaxl0.cox(X, time, event, ridge=ridge, feature_groups=np.arange(N) // 2)
        return jaxl0.solve(problem, s, max_s=2).objective

    plain = [objective(X, time, s) for s in (1, 2)]
    np.testing.assert_allclose(objective(sp.csr_array(X), time, 2), plain[1])
    slopes = jax.vmap(jax.value_and_grad(objective, 3), (None, None, 0, None))
    values, slopes = jax.jit(slopes)(X, time, np.array([1, 2]), 0.5)
    np.testing.assert_allclose(values, plain)
    difference = (objective(X, time, 2, 0.5001) - objective(X, time, 2, 0.4999)) / 2e-4
    assert slopes[1] == pytest.approx(float(difference), rel=1e-5)


def test_the_cox_estimator_scores_folds_ranks_rows_and_draws_curves():
    X, time, event = lifetimes()
    y, folds = np.rec.fromarrays([event, time], names="status,days"), list(KFold(3).split(X))
    model = BestSubsetCox([2], ridge=0, ties="efron", keep=[1, 5], cv=folds).fit(X, y)
    added = 0
    for train, _ in folds:
        z = (
            X[:, [1, 5]]
            @ sm.PHReg(time[train], X[train][:, [1, 5]], event[train], ties="efron").fit().params
        )
        added += partial_loss(z, time, event, np.ones(M)) - partial_loss(
            z, time, event, np.isin(range(M), train) * 1.0
        )
    assert model.scores_[0] == pytest.approx(added / M, rel=1e-4)

    z = model.predict(X)
    first = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    assert model.score(X, np.c_[time, event]) == pytest.approx(np.mean((z[:, None] > z)[first]))

    hazards = np.zeros(8)
    for t in range(1, 9):
        tied = event & (time == t)
        shares = np.arange(tied.sum()) / max(tied.sum(), 1)
        hazards[t - 1] = np.sum(1 / (np.exp(z[time >= t]).sum() - shares * np.exp(z[tied]).sum()))
    curves = model.predict_survival_function(X, np.arange(9) + 0.5)
    np.testing.assert_allclose(curves, np.exp(-np.outer(np.exp(z), np.cumsum([0, *hazards]))))


def test_the_concordance_index_across_chunks_and_tied_risks(monkeypatch):
    monkeypatch.setattr("jaxl0._families.concordance._CHUNK", 7)
    X, time, event = lifetimes()
    z = np.round(X[:, 0])
    first = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    expected = np.mean((1 + np.sign(z[:, None] - z))[first]) / 2
    assert concordance(z, time, event) == pytest.approx(expected)


def test_an_offset_holds_in_the_folds_the_fit_and_the_prediction():
    X, y, offset = rates("poisson")
    folds = list(KFold(3).split(X))
    model = BestSubsetRegressor([2], loss="poisson", ridge=0, keep=[1, 5], cv=folds)
    model.fit(X, y, offset=offset)
    np.testing.assert_allclose(
        model.predict(X, offset), glm_fit("poisson", X[:, [1, 5]], y, offset=offset).mu
    )
    deviance = 0
    for train, test in folds:
        v = glm_fit("poisson", X[train][:, [1, 5]], y[train], offset=offset[train]).params
        mean = np.exp(X[test][:, [1, 5]] @ v[:2] + v[2] + offset[test])
        deviance += sm.families.Poisson().deviance(y[test], mean)
    assert model.scores_[0] == pytest.approx(deviance / 2 / M, rel=1e-3)


def test_an_offset_for_least_squares_and_for_classes():
    X, y, offset = rates("poisson")
    shifted, plain = (
        BestSubsetRegressor(2).fit(X, y, offset=offset),
        BestSubsetRegressor(2).fit(X, y - offset),
    )
    np.testing.assert_allclose(shifted.predict(X, offset), plain.predict(X) + offset)
    model = BestSubsetClassifier(2).fit(X, y > 1, offset=offset)
    rival = sm.GLM(
        y > 1, sm.add_constant(model.transform(X)), sm.families.Binomial(), offset=offset
    ).fit()
    np.testing.assert_allclose(model.predict_proba(X, offset)[:, 1], rival.mu, atol=1e-6)
    assert model.optimal_


def changed(array, row, value):
    return np.where(np.arange(M) == row, value, array)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X, y: jaxl0.glm(X, changed(y, 4, -1)), r"y\[4\] is -1.*zero or more"),
        (lambda X, y: jaxl0.glm(X, changed(y, 4, 0), "gamma"), r"y\[4\] is 0.*above zero"),
        (lambda X, y: jaxl0.glm(X, y, "beta"), "family must be one of"),
        (lambda X, y: jaxl0.glm(X, y, "tweedie", power=3), "from 1 to 2"),
        (lambda X, y: jaxl0.glm(X, y, alpha=1), "alpha is for the negative_binomial"),
        (lambda X, y: jaxl0.glm(X, y, offset=changed(y, 2, -np.inf)), r"offset\[2\] is -inf"),
        (lambda X, y: jaxl0.multinomial(X, np.arange(M) % 3, offset=y), "each of 3"),
        (lambda X, y: jaxl0.cox(X, y, np.zeros(M)), "needs an event"),
        (lambda X, y: jaxl0.cox(X, y, changed(1, 7, 2)), r"event\[7\] is 2"),
        (lambda X, y: jaxl0.cox(X, changed(y, 3, np.nan), y > 2), r"time\[3\] is nan"),
        (lambda X, y: jaxl0.cox(X, y, y > 2, strata=[1, 2]), "a label for each of 60"),
        (lambda X, y: jaxl0.cox(X, y, y > 2, ties="exact"), "ties must be"),
        (lambda X, y: jaxl0.certify(jaxl0.cox(X, y, y > 2), 1), "does not take a Cox"),
        (lambda X, y: BestSubsetCox().fit(X, y), "structured array"),
    ],
)
def test_bad_input_names_the_argument_and_the_row(build, message):
    with pytest.raises(ValueError, match=message):
        build(*rates("gamma")[:2])


def test_insurance_claims_with_their_exposure(data_folder):
    table = pd.read_csv(data_folder / "tables" / "insurance.csv", dtype={"District": str})
    X = pd.get_dummies(table[["District", "Group", "Age"]], dtype=float).to_numpy()
    offset = np.log(table.Holders.to_numpy())
    solution = jaxl0.solve(jaxl0.glm(X, table.Claims, intercept=True, offset=offset), 5)
    rival = glm_fit("poisson", X[:, chosen(solution)], table.Claims, offset=offset)
    np.testing.assert_allclose([*solution.values, solution.intercept], rival.params, atol=1e-6)


def test_survival_in_primary_biliary_cirrhosis(data_folder):
    table = pd.read_csv(data_folder / "tables" / "pbc.csv").dropna()
    X = pd.get_dummies(table.drop(columns=["id", "time", "status"]), drop_first=True, dtype=float)
    model = BestSubsetCox(6).fit(X, np.c_[table.time, table.status == 2])
    rival = sm.PHReg(table.time, model.transform(X), table.status == 2, ties="efron")
    rival = rival.fit(start_params=0.8 * model.coef_[model.support_])
    np.testing.assert_allclose(model.coef_[model.support_], rival.params, atol=1e-6)
