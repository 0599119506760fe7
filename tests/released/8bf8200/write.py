"""Writes the stored files here. Run it with jaxl0 at commit 8bf8200."""

import json
import pickle
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxl0
from jaxl0._cli.main import main
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.parent / "c6d8fc0" / "write.py"))
NUMBERS = list("abcdef")
MODELS = {
    "grades": "--target grade --grades low,mid,top -s 2 --ridge 1 --standardize no",
    "times": "--target amount --keep stay,clock -s 4 --method auto --effort 2",
    "entry": "--time time --event died --entry entered --keep stay -s 3 --bounds=-0.5,0.5",
    "own": "--target amount,count --no-shared-support --keep stay -s 3",
}
ROLES = {"amount", "count", "state", "grade", "time", "died", "years", "entered", "subject"}


def table():
    frame, rng = EARLIER["table"](), np.random.default_rng(2)
    frame["entered"] = (frame.time * rng.uniform(0, 0.5, 60)).round(3)
    frame["subject"] = np.arange(60) // 2
    frame["stay"] = [f"{hours}:{hours % 6}0:00" for hours in rng.integers(25, 90, 60)]
    frame["clock"] = [f"{hour:02}:{hour % 6}5" for hour in rng.integers(24, size=60)]
    return frame


def estimators(frame):
    """Each with what it is fitted to, and the further arguments of `fit`."""
    grades = pd.Categorical(frame.grade, ["low", "mid", "top"], ordered=True)
    own = BestSubsetRegressor(shared_support=False, criterion="ebic", candidates=20)
    scored = BestSubsetRegressor([1, 2], ridge=2, standardize=False, scoring="r2")
    return {
        "ordered": (BestSubsetClassifier(2, ridge=1, ordered=True), grades, {}),
        "own": (own, frame[["amount", "count"]], {}),
        "scored": (scored, frame.amount, {"groups": frame.subject}),
        "entry": (BestSubsetCox(2), frame[["time", "died"]], {"entry": frame.entered}),
    }


def results(frame):
    X, y = frame[NUMBERS].to_numpy(), frame.amount.to_numpy()
    squares = jaxl0.least_squares(X, y, intercept=True)
    problems = {
        "squares": squares,
        "ordinal": jaxl0.ordinal(X, np.unique(frame.grade, return_inverse=True)[1], ridge=1.0),
        "entry": jaxl0.cox(X, frame.time, frame.died, entry=frame.entered),
    }
    both = jaxl0.least_squares(X, frame[["amount", "count"]], intercept=True)
    return {
        "problems": problems,
        "solutions": {name: jaxl0.solve(problem, 2) for name, problem in problems.items()},
        "states": {
            method: jaxl0.step(squares, jaxl0.init(squares, 2, method=method))
            for method in ("auto", "apg-ll+", "grasp")
        },
        "each": jaxl0.solve_each(both, 2),
        "selection": jaxl0.select(squares, [1, 2, 3], criterion="ebic", candidates=20),
        "certificate": jaxl0.certify(squares, 2),
        "inference": jaxl0.infer(squares, 3, splits=6),
        "named inference": BestSubsetRegressor(3).fit(frame[NUMBERS], y).infer(frame[NUMBERS], y),
    }


def signatures():
    yield from EARLIER["signatures"]()
    for name in jaxl0.sklearn.__all__:
        parameters = EARLIER["inspect"].signature(getattr(jaxl0.sklearn, name).infer).parameters
        each = [(p.name, p.kind.name, repr(p.default)) for p in parameters.values()]
        yield f"sklearn.{name}.infer", each


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    printed = EARLIER["printed"]
    lines = ",\n".join(f'"{name}": {json.dumps(each)}' for name, each in signatures())
    (HERE / "signatures.json").write_text(f"{{\n{lines}\n}}\n")
    data = str(HERE / "table.csv")
    table().to_csv(data, index=False)
    frame = pd.read_csv(data)
    facts = {"names": jaxl0.__all__, "flags": {}, "estimators": {}, "reports": {}}
    for command in ("fit", "predict", "transition"):
        facts["flags"][command] = sorted(set(re.findall(r"--[\w-]+", printed(command, "--help"))))

    for name, (estimator, y, per_row) in estimators(frame).items():
        estimator.fit(frame[NUMBERS], y, **per_row)
        facts["estimators"][name] = {
            "attributes": [key for key in vars(estimator) if re.fullmatch("[a-z].*_", key)],
            "predictions": estimator.predict(frame[NUMBERS]).tolist(),
            "summary": estimator.summary(),
        }
        (HERE / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    found = results(frame)
    facts["p_values"] = found["inference"].p_values.tolist()
    (HERE / "results.pickle").write_bytes(pickle.dumps(found))

    for name, options in MODELS.items():
        unused = ROLES - set(re.split("[ ,]", options))
        words = [*options.split(), "--drop", ",".join(sorted(unused))]
        model = str(HERE / f"{name}.json")
        report = json.loads(printed("fit", data, *words, "--json", "-o", model))
        facts["reports"][name] = {"words": words, "report": report}
        main(["predict", model, data, "-o", str(HERE / f"{name}.csv")])
    (HERE / "facts.json").write_text(json.dumps(facts).replace(data, "table.csv") + "\n")
