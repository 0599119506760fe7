"""A loss is one class. Binomial shares and a user's function are its test."""

import json
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from reference import M, N, chosen, data
from scipy.optimize import minimize
from scipy.special import expit

import jaxl0
from jaxl0._cli.main import main
from jaxl0._families import FAMILIES, Family, Glm
from jaxl0.sklearn import BestSubsetRegressor


@pytest.fixture
def shares():
    X = data()[0]
    trials = 1 + np.arange(M) % 20
    successes = np.random.default_rng(0).binomial(trials, expit(X[:, 2] - X[:, 9] + 0.3))
    counts = np.column_stack([successes, trials - successes])
    rival = sm.GLM(counts, sm.add_constant(X[:, [2, 9]]), sm.families.Binomial()).fit(tol=1e-12)
    return X, successes / trials, trials, rival


@pytest.mark.slow
def test_binomial_shares_match_statsmodels(shares):
    X, y, trials, rival = shares
    solution = jaxl0.solve(jaxl0.glm(X, y, "binomial", weights=trials, intercept=True), 2)
    assert chosen(solution) == [2, 9] and solution.objective == pytest.approx(rival.deviance / 2)
    np.testing.assert_allclose([solution.intercept, *solution.values], rival.params, rtol=1e-6)


@pytest.mark.slow
def test_binomial_shares_in_the_regressor_the_command_and_the_model_file(shares, tmp_path, capsys):
    X, y, trials, rival = shares
    model = BestSubsetRegressor(2, loss="binomial").fit(X, y, trials)
    np.testing.assert_allclose(model.predict(X), rival.fittedvalues, rtol=1e-6)

    table, file, out = (str(tmp_path / name) for name in ("t.csv", "m.json", "p.csv"))
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(N)])
    frame.assign(n=trials, share=y).to_csv(table, index=False)
    assert main(["fit", table, "--loss", "binomial", "--weights", "n", "-s", "2", "-o", file]) == 0
    assert json.loads(Path(file).read_text())["loss"] == "binomial"
    assert main(["predict", file, table, "-o", out]) == 0
    np.testing.assert_allclose(pd.read_csv(out).prediction, rival.fittedvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="shares from 0 to 1"):
        BestSubsetRegressor(2, loss="binomial").fit(X, y * trials)


@pytest.mark.slow
def test_two_functions_of_one_name_each_get_their_own_program():
    def expectile(share):
        return lambda z, y: jnp.where(y > z, share, 1 - share) * (z - y) ** 2

    X, y = data()
    for share in (0.1, 0.9):
        errors = y - BestSubsetRegressor(2, loss=expectile(share)).fit(X, y).predict(X)
        assert np.where(errors > 0, share, 1 - share) @ errors == pytest.approx(0, abs=1e-5)


def test_no_code_compares_the_name_of_a_loss():
    names = "|".join(FAMILIES)
    comparison = re.compile(rf"""(==|!=|\bin|\bcase) [(\[{{]?["']({names})["']""")
    files = Path(jaxl0.__file__).parent.rglob("*.py")
    assert [file.name for file in files if comparison.search(file.read_text())] == []


@pytest.mark.slow
def test_the_commands_bounds_method_and_effort(tmp_path, capsys):
    X, _ = data()
    frame = pd.DataFrame(X[:, :3], columns=[*"abc"]).assign(y=3 * X[:, 0] - 2 * X[:, 1])
    frame.to_csv(table := str(tmp_path / "t.csv"), index=False)
    assert main(["fit", table, "-s", "2", "--bounds", "a=0,1", "--bounds=-0.5,", "--json"]) == 0
    found = {f["name"]: f["coefficient"] for f in json.loads(capsys.readouterr().out)["features"]}
    assert found["a"] == 1 and min(found.values()) >= -0.5
    for option, message in (("--method=best", "method must be"), ("--effort=-1", "effort must")):
        assert main(["fit", table, "-s", "2", option]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_commands_strata(tmp_path, capsys):
    X, _ = data()
    ward = np.arange(M) % 2
    time = np.random.default_rng(0).exponential(np.exp(X[:, 1] + 3 * ward))
    frame = pd.DataFrame(X[:, :3], columns=[*"abc"]).assign(t=time, e=1, ward=ward)
    frame.to_csv(table := str(tmp_path / "t.csv"), index=False)
    words = ["fit", table, "--time", "t", "--event", "e", "--strata", "ward", "-s", "1", "--json"]
    assert main(words) == 0
    (term,) = json.loads(capsys.readouterr().out)["features"]
    rival = sm.PHReg(time, X[:, [1]], strata=ward, ties="efron").fit()
    assert term["coefficient"] == pytest.approx(rival.params[0], rel=1e-6)


@pytest.mark.slow
def test_a_new_loss_is_one_class_and_may_have_flat_tails(monkeypatch):
    monkeypatch.setattr(Family, "named", {})

    class LogCosh(Glm):
        name = "logcosh"
        has_likelihood = False

        def pointwise(self, z, y):
            return jnp.logaddexp(z - y, y - z) - np.log(2)

    monkeypatch.setitem(FAMILIES, LogCosh.name, Family.named["logcosh"]())
    X = data()[0]
    y = 1000 * (2 * X[:, 1] - X[:, 8] + 0.1 * np.random.default_rng(0).normal(size=M))
    model = BestSubsetRegressor(2, loss="logcosh", certify=False).fit(X, y)
    A = sm.add_constant(X[:, [1, 8]])

    def loss(z):
        return np.logaddexp(z - y, y - z).sum()

    best = minimize(lambda v: loss(A @ v), np.linalg.lstsq(A, y)[0], method="Nelder-Mead")
    assert model.get_support(indices=True).tolist() == [1, 8]
    assert loss(model.predict(X)) <= best.fun * (1 + 1e-6)
