"""Inputs on which a bound could be false, against exhaustive search."""

import numpy as np
import pytest
import scipy.sparse as sp
from drawn_problems import LOSSES, Drawn, M, N, drawn, exhaustive, proved, response, verdict
from reference import chosen

import jaxl0
from jaxl0._proof import convex, prover


def plain(loss, seed, s, keep=(), **settings):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(M, N))
    y = response(loss, X[:, 1:3] @ rng.normal(size=(2, 3 if loss == "multinomial" else 1)), rng)
    ridge = 1e-10 if loss in ("logistic", "multinomial") else 0.0
    settings = {"intercept": True, "ridge": ridge, **settings}
    return Drawn(loss, X, y, s, list(keep), settings, False, None)


@pytest.mark.parametrize("loss", LOSSES)
def test_drawn_problems_get_no_false_bound_and_the_plain_ones_are_proved(loss):
    for seed in range(6):
        case = drawn(seed, loss)._replace(sparse=False)
        assert verdict(case) in (["proved", "not proved"] if case.trouble else ["proved"]), seed


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [100, 0])
def test_more_drawn_problems_on_both_trees(narrow, monkeypatch):
    monkeypatch.setattr(prover, "NARROW", narrow)
    found = [verdict(drawn(seed)) for seed in range(100, 145)]
    assert set(found) <= {"proved", "not proved"} and found.count("proved") > 30


@pytest.mark.parametrize("loss", ["poisson", "gamma", "logistic"])
def test_a_constant_offset_changes_nothing(loss):
    for seed in range(4):
        bare = proved(plain(loss, seed, 3))[0]
        shifted = proved(plain(loss, seed, 3, offset=np.full((M, 1), np.log(1e9))))[0]
        assert shifted.optimal and shifted.fitted.objective == pytest.approx(bare.fitted.objective)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_y_do_not_matter_to_gamma(unit):
    case = plain("gamma", 0, 2)
    bare, scaled = (proved(each)[0] for each in (case, case._replace(y=case.y * unit)))
    assert scaled.optimal and scaled.fitted.objective == pytest.approx(bare.fitted.objective)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "keep"), [("multinomial", []), ("poisson", []), ("poisson", [1])])
def test_near_copies(loss, keep):
    for seed in range(4):
        case = plain(loss, seed, 1 if keep else 2, keep)
        case.X[:, 5] = np.float32(case.X[:, 1]) if seed % 2 else case.X[:, 1].round(4)
        proof = proved(case)[0]
        assert proof.lower_bound <= exhaustive(case)
        assert proof.fitted.objective <= exhaustive(case) * (1 + 1e-6) or not proof.optimal
        assert proof.optimal or seed % 2


@pytest.mark.parametrize("cell", [1e13, -1e13])
def test_one_extreme_cell(cell):
    for seed in range(4):
        case = plain("logistic", seed, 1)
        case.X[7, 1] = cell
        assert verdict(case) == "proved"


@pytest.mark.parametrize("ridge", [0.0, 50.0])
def test_a_sparse_column_with_a_large_mean_is_proved_as_a_dense_one(ridge):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 101))
    y = X[:, 60] + rng.normal(size=200)
    X[:, 60] += 1e8
    for given in (X, sp.csr_array(X)):
        proof = jaxl0.certify(jaxl0.least_squares(given, y, intercept=True, ridge=ridge), 1)
        assert proof.optimal and chosen(proof.solution) == [60]


@pytest.mark.slow
def test_refits_that_are_cut_short_prove_nothing_and_lose_nothing_to_solve(monkeypatch):
    monkeypatch.setattr(convex, "_MOST_STEPS", 1)
    problem = plain("poisson", 0, 2).problem()
    proof, solution = jaxl0.certify(problem, 2), jaxl0.solve(problem, 2)
    assert not proof.optimal and proof.solution.converged
    assert proof.lower_bound <= proof.objective == pytest.approx(float(solution.objective))
    assert not proved(plain("poisson", 0, 2))[0].converged
