"""Writes the stored files here. Run it with jaxl0 at commit c6d8fc0."""

import contextlib
import inspect
import io
import json
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.sparse as sp

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

HERE = Path(__file__).parent
NUMBERS = list("abcdef")
MIXED = [*"abcd", "gappy", "ward", "day"]
MODELS = {
    "multinomial": "--target grade -s 2 --ridge 1",
    "outputs": "--target amount --target count -s 3",
    "cox": "--time time --event died -s 2",
    "rate": "--target count --exposure years -s 2",
    "gamma": "--target time --loss gamma --offset years -s 2",
    "tweedie": "--target count --loss tweedie --power 1.3 --weights years -s 2",
    "negative_binomial": "--target count --loss negative_binomial --alpha 0.5 --positive -s 2",
    "whole": "--target amount --whole-columns --keep day,gappy,ward -s 4",
}
TARGETS = {"amount", "count", "state", "grade", "time", "died", "years"}


def table():
    rng, frame = np.random.default_rng(1), pd.read_csv(HERE.parent / "table.csv")
    frame["gappy"] = frame.e.where(np.arange(60) % 7 > 0)
    frame["ward"] = frame.ward.where(np.arange(60) % 11 > 0)
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(400, size=60), "D")
    frame["grade"] = np.array(["low", "mid", "top"])[np.digitize(frame.amount, [-0.5, 1])]
    frame["time"] = (0.1 + rng.exponential(np.exp(frame.d - frame.a))).round(1)
    frame["died"] = (rng.random(60) < 0.8).astype(int)
    frame["years"] = rng.uniform(1, 2, 60).round(2)
    return frame


def signatures():
    found = {name: getattr(jaxl0, name) for name in jaxl0.__all__ if name.islower()}
    found |= {"Options": jaxl0.Options, "Solution.predict": jaxl0.Solution.predict}
    for name in ("distributed", "experiments", "io", "optax", "plot", "sklearn"):
        module = getattr(jaxl0, name)
        found |= {f"{name}.{key}": getattr(module, key) for key in module.__all__}
    for name in jaxl0.sklearn.__all__:
        kind = getattr(jaxl0.sklearn, name)
        for key in dir(kind):
            if re.match("fit$|predict|decision|score|summary|transform", key):
                found[f"sklearn.{name}.{key}"] = getattr(kind, key)
    for name, target in found.items():
        if callable(target):
            parameters = inspect.signature(target).parameters.values()
            yield name, [(p.name, p.kind.name, repr(p.default)) for p in parameters]


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(words))
    return output.getvalue()


def estimators(frame):
    """Each with the columns that it reads, and what it is fitted to."""
    survival = frame[["time", "died"]].to_numpy()
    return {
        "frame": (BestSubsetRegressor(5, missing="impute", keep=MIXED[4:]), MIXED, frame.amount),
        "imputed": (BestSubsetRegressor(2, missing="impute", keep=[4]), MIXED[:5], frame.amount),
        "default": (BestSubsetRegressor(), NUMBERS, frame.amount),
        "outputs": (BestSubsetRegressor(2, ridge=3.0), NUMBERS, frame[["amount", "count"]]),
        "tweedie": (BestSubsetRegressor(2, loss="tweedie", power=1.3), NUMBERS, frame["count"]),
        "classes": (
            BestSubsetClassifier(2, ridge=1, class_weight="balanced"),
            NUMBERS,
            frame.grade,
        ),
        "cox": (BestSubsetCox(2, ties="breslow"), NUMBERS, survival),
    }


def problems(frame):
    X, y = frame[NUMBERS].to_numpy(), frame.amount.to_numpy()
    grades = np.unique(frame.grade, return_inverse=True)[1]
    return {
        "squares": jaxl0.least_squares(X, y, intercept=True),
        "bounded": jaxl0.least_squares(sp.csr_array(X), y, bounds=(0, 0.5), ridge=1.0),
        "logistic": jaxl0.logistic(X, y > 0, ridge=1.0, feature_groups=[0, 0, 1, 1, 2, 2]),
        "multinomial": jaxl0.multinomial(X, grades, ridge=1.0),
        "poisson": jaxl0.glm(X, frame["count"], offset=np.log(frame.years)),
        "gamma": jaxl0.glm(X, frame.time, "gamma"),
        "tweedie": jaxl0.glm(X, frame["count"], "tweedie", power=1.3),
        "negative_binomial": jaxl0.glm(X, frame["count"], "negative_binomial", alpha=0.5),
        "cox": jaxl0.cox(X, frame.time, frame.died, strata=np.arange(60) % 2),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = ",\n".join(f'"{name}": {json.dumps(each)}' for name, each in signatures())
    (HERE / "signatures.json").write_text(f"{{\n{lines}\n}}\n")
    data = str(HERE / "table.csv")
    table().to_csv(data, index=False)
    frame = pd.read_csv(data, parse_dates=["day"])
    facts = {"flags": {}, "predictions": {}, "summaries": {}, "objectives": {}, "reports": {}}
    for command in ("fit", "predict", "transition"):
        facts["flags"][command] = sorted(set(re.findall(r"--[\w-]+", printed(command, "--help"))))

    for name, (estimator, columns, y) in estimators(frame).items():
        facts["predictions"][name] = (
            estimator.fit(frame[columns], y).predict(frame[columns]).tolist()
        )
        facts["summaries"][name] = estimator.summary()
        (HERE / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    facts["survival"] = estimator.predict_survival_function(frame[NUMBERS][:2], [0.5, 2]).tolist()

    built = problems(frame)
    for name, problem in built.items():
        facts["objectives"][name] = float(jaxl0.solve(problem, 2).objective)
    squares = built["squares"]
    results = {
        "problems": built,
        "solution": jaxl0.solve(squares, 2, trace=True, max_iter=5),
        "selection": jaxl0.select(squares, [1, 2, 3], ridges=[0, 1]),
        "certificate": jaxl0.certify(squares, 2, best=2),
        "state": jaxl0.step(squares, jaxl0.init(squares, 2)),
        "summary": estimator.summary(),
        "options": jaxl0.Options(effort=2),
        "status": jaxl0.Status.STALLED,
    }
    (HERE / "results.pickle").write_bytes(pickle.dumps(results))

    for name, options in MODELS.items():
        words = [*options.split(), "--drop", ",".join(sorted(TARGETS - set(options.split())))]
        model = str(HERE / f"{name}.json")
        report = json.loads(printed("fit", data, *words, "--json", "-o", model))
        facts["reports"][name] = {"words": words, "report": report}
        main(["predict", model, data, "-o", str(HERE / f"{name}.csv")])
    (HERE / "facts.json").write_text(json.dumps(facts).replace(data, "table.csv") + "\n")
