"""Writes the stored files here, except version1.json. Run it with jaxl0 at commit d38ab5c."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

HERE = Path(__file__).parent


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 6)).round(3), columns=list("abcdef"))
    frame["ward"] = np.resize(["p", "q", "r"], 60)
    signal = frame.a - frame.d + (frame.ward == "q")
    frame["amount"] = (signal + 0.3 * rng.normal(size=60)).round(3)
    frame["count"] = rng.poisson(np.exp(signal / 2))
    frame["state"] = np.where(signal + rng.logistic(size=60) > 0, "well", "ill")
    return frame


def signatures():
    found = {name: getattr(jaxl0, name) for name in jaxl0.__all__ if name.islower()}
    found["Options"] = jaxl0.Options
    for name in ("distributed", "experiments", "io", "optax", "plot", "sklearn"):
        module = getattr(jaxl0, name)
        found |= {f"{name}.{key}": getattr(module, key) for key in module.__all__}
    for name in ("sklearn.BestSubsetRegressor", "sklearn.BestSubsetClassifier"):
        found[f"{name}.fit"] = found[name].fit
    for name, target in found.items():
        if callable(target):
            parameters = inspect.signature(target).parameters.values()
            yield name, [(p.name, p.kind.name, repr(p.default)) for p in parameters]


if __name__ == "__main__":
    lines = ",\n".join(f'"{name}": {json.dumps(each)}' for name, each in signatures())
    (HERE / "signatures.json").write_text(f"{{\n{lines}\n}}\n")
    table().to_csv(HERE / "table.csv", index=False)
    frame, predictions = pd.read_csv(HERE / "table.csv"), {}
    X = frame[list("abcdef")]
    for name, estimator, target in [
        ("default", BestSubsetRegressor(), "amount"),
        ("huber", BestSubsetRegressor(2, loss="huber", ridge=2.0, keep=["b"]), "amount"),
        ("poisson", BestSubsetRegressor([1, 2], loss="poisson", criterion="bic"), "count"),
        ("classifier", BestSubsetClassifier([1, 2], cv=3), "state"),
    ]:
        predictions[name] = estimator.fit(X, frame[target]).predict(X).tolist()
        (HERE / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    (HERE / "unfitted.pickle").write_bytes(pickle.dumps(BestSubsetRegressor(2)))
    (HERE / "predictions.json").write_text(json.dumps(predictions) + "\n")

    targets = {"squared": "amount", "huber": "amount", "poisson": "count", "logistic": "state"}
    for loss, target in targets.items():
        others = ",".join({*targets.values()} - {target})
        data, model = str(HERE / "table.csv"), str(HERE / f"{loss}.json")
        main(
            ["fit", data, "--target", target, "--drop", others, "--loss", loss, "-s3", "-o", model]
        )
        main(["predict", model, data, "-o", str(HERE / f"{loss}.csv")])
