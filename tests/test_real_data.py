import numpy as np
import pytest
import scipy.sparse
from reference import LOSSES, expected

import jaxl0
from jaxl0.sklearn import BestSubsetClassifier

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("method", ["pg", "pg-ll", "apg+", "apg-ll+"])
def test_the_papers_table(data_folder, loss, method):
    rows = [r for r in expected("paper_table.csv") if (r["loss"], r["method"]) == (loss, method)]
    rows = [r for r in rows if int(r["s"]) <= 4 or method.endswith("+")]
    assert len(rows) >= 6
    for row in rows:
        data, s = np.load(data_folder / f"{row['dataset']}.npz"), int(row["s"])
        problem = getattr(jaxl0, loss)(data["X"], data["y"])
        solution = jaxl0.solve(problem, s, method=method, max_s=76 if method.endswith("+") else 4)
        z, y = np.asarray(solution.predict(data["X_test"])), data["y_test"]
        score = np.mean(np.sign(z) == y) if loss == "logistic" else np.mean((z - y) ** 2)
        gradients, published = int(solution.stats.gradients), int(row["gradients"])
        if method.endswith("+"):
            assert solution.converged and gradients <= (2 if s <= 4 else 3) * published, row
        else:
            assert gradients == pytest.approx(published, rel=0.01), row
        if s <= 4 and (loss == "least_squares" or not method.endswith("+")):
            assert score == pytest.approx(float(row["test_score"]), abs=0.005), row


def test_the_known_optima(data_folder):
    rows, by_solve, by_path = expected("optima.csv"), [], []
    for name in sorted({row["dataset"] for row in rows}):
        data = np.load(data_folder / f"{name}.npz")
        problem = jaxl0.least_squares(data["X"], data["y"], intercept=True)
        best = {int(row["s"]): float(row["rss"]) / 2 for row in rows if row["dataset"] == name}
        by_solve += [jaxl0.solve(problem, s, max_s=max(best)).objective / best[s] for s in best]
        by_path += list(jaxl0.path(problem, list(best)).objective / np.array(list(best.values())))
    for ratios in (np.array(by_solve), np.array(by_path)):
        assert ratios.size == 42 and np.all(np.abs(ratios - 1) < 1e-7)


@pytest.mark.parametrize(
    ("name", "loss", "s", "bound"),
    [
        ("pcmac", "logistic", 20, 494),
        ("movie_ratings", "least_squares", 51, 44.4),
        ("news20_bigram", "logistic", 189, 2730),
    ],
)
def test_subsets_of_sparse_text_data(data_folder, name, loss, s, bound):
    file = data_folder / f"{name}.npz"
    X, y = scipy.sparse.load_npz(file).astype(float), np.load(file)["y"].astype(float)
    y = y if loss == "logistic" else y - y.mean()
    solution = jaxl0.solve(getattr(jaxl0, loss)(X, y), s)
    z = X @ np.asarray(solution.w)
    value = np.logaddexp(0, -y * z).sum() if loss == "logistic" else np.sum((z - y) ** 2) / 2
    assert solution.converged and solution.size == s and value <= bound


def test_the_default_classifier_predicts_leukemia(data_folder):
    data = np.load(data_folder / "leukemia.npz")
    model = BestSubsetClassifier().fit(data["X"], data["y"])
    assert model.ridge_ > 0 and np.sum(model.predict(data["X_test"]) == data["y_test"]) >= 30


@pytest.mark.filterwarnings("ignore:there is no useful lower bound")
@pytest.mark.parametrize("name", ["hitters", "ozone44", "diabetes64", "eyedata"])
def test_certificates_agree_with_the_known_optima(data_folder, name):
    rows, data = expected("optima.csv"), np.load(data_folder / f"{name}.npz")
    best = {int(row["s"]): row for row in rows if row["dataset"] == name}
    problem = jaxl0.least_squares(data["X"], data["y"], intercept=True)
    must_prove = name in ("hitters", "ozone44")
    proofs = jaxl0.certify(problem, list(best), time_limit=None if must_prove else 15)
    for row, proof in zip(best.values(), proofs, strict=True):
        assert proof.lower_bound <= float(row["rss"]) / 2 * (1 + 1e-10)
        assert proof.optimal or not must_prove
        assert not proof.optimal or " ".join(map(str, proof.subsets[0][0])) == row["support"]
