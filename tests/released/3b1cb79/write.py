"""Writes the stored files here. Run it with jaxl0 at commit 3b1cb79."""

import inspect
import json
import pickle
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyreadstat

import jaxl0
from jaxl0._cli.main import main
from jaxl0._drivers.loop import resume
from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

HERE = Path(__file__).parent
EARLIER = runpy.run_path(str(HERE.parent / "8bf8200" / "write.py"))
NUMBERS = list("abcdef")
CAPS = jaxl0.at_most(1, [0, 1, 1, 0, 2, 2])
# The file to fit, the columns that play a part, the options of `fit`, and those of `predict`.
MODELS = {
    "baseline": ("table.csv", "a b d time died", "--time time --event died -s 2", "--times 0.5,2"),
    "strata": (
        "table.csv",
        "a b coded time died entered state",
        "--time time --event died --entry entered --strata state --na -99 --na 999 -s 2",
        "--times 0.5,2,1000 --id subject",
    ),
    "na": ("table.csv", "a b coded amount", "--target amount --na -99 --na 999 -s 3", ""),
    "zoned": ("table.csv", "a b seen amount", "--target amount --keep seen -s 2", ""),
    "labelled": ("labelled.dta", "a arm amount", "--target amount -s 2", ""),
    "trials": ("table.csv", "a b d count tries", "--target count --trials tries -s 2", ""),
}
FIELDS = {
    jaxl0.Solution: "support values size w intercept objective residual status converged "
    "swap_optimal stats passes",
    jaxl0.State: "w intercept support objective residual step_size status done unchanged stats",
    jaxl0.Selection: "s ridge standardize solution sizes scores spread fold_scores failed path "
    "fold_fits criterion",
    jaxl0.Certificate: "solution objective lower_bound gap optimal subsets",
    jaxl0.Inference: "p_values own_p_values unadjusted_p_values grouped estimates standard_errors "
    "lower upper level how tests critical_value ratio names coefficients references",
}


def table():
    frame, rng = EARLIER["table"](), np.random.default_rng(3)
    frame["coded"] = frame.d.mask(frame.index % 9 == 0, -99).mask(frame.index % 25 == 1, 999)
    frame["arm"] = rng.integers(1, 4, 60)
    frame["tries"] = frame["count"] + rng.integers(1, 6, 60)
    frame["seen"] = frame.day.dt.strftime("%Y-%m-%dT08:30:00+02:00")
    return frame.drop(columns=["gappy", "day", "grade", "years", "stay", "clock"])


def estimators(frame):
    """Each with the columns that it reads, what it is fitted to, and more arguments of `fit`."""
    survival, strata = frame[["time", "died"]], {"strata": frame.state}
    caps = jaxl0.at_most({"one": 1}, {"one": ["a", "d"]})
    named = BestSubsetRegressor(2, reference={"state": "well"}, keep=["state"])
    return {
        "default": (BestSubsetRegressor(), NUMBERS, frame.amount, {}),
        "total": (BestSubsetRegressor(2, total=2.0, positive=True), NUMBERS, frame.amount, {}),
        "capped": (BestSubsetClassifier(2, ridge=1, pattern=caps), NUMBERS, frame.state, {}),
        "reference": (named, [*"abcde", "state"], frame.amount, {}),
        "cox": (BestSubsetCox(2), NUMBERS, survival, strata),
    }


def results(frame):
    X, y = frame[NUMBERS].to_numpy(), frame.amount.to_numpy()
    constraints = {
        "squares": {},
        "bounds": {"bounds": (-0.25, 0.5)},
        "pattern": {"pattern": CAPS},
        "total": {"total": 1.0},
        "simplex": {"total": 2.0, "bounds": (0, None), "pattern": CAPS},
    }
    problems = {
        name: jaxl0.least_squares(X, y, intercept=True, **own) for name, own in constraints.items()
    }
    solutions = {name: jaxl0.solve(problem, 2) for name, problem in problems.items()}
    squares = problems["squares"]
    states = {
        method: jaxl0.step(squares, jaxl0.init(squares, 2, method=method))
        for method in ("auto", "apg+")
    }
    states["fresh"] = jaxl0.init(squares, 2)

    # Pruning needs a wide table. A single `step` skips no pass, so the run is paused instead.
    wide = np.column_stack([np.roll(X, k, axis=0) for k in range(6)])
    wide = problems["wide"] = jaxl0.least_squares(wide, y)
    solutions["wide"] = jaxl0.solve(wide, 2, method="pg")
    paused = resume(wide, jaxl0.init(wide, 2, method="pg"), np.int32(8))[0]
    states["pruned"] = jaxl0.step(wide, paused)
    assert states["pruned"].spared > 0 and not any(state.done for state in states.values())

    mixed = frame[[*"abcde", "ward"]].fillna("q")
    named = BestSubsetRegressor(2, reference={"ward": "r"}).fit(mixed, y)
    inference = named.infer(mixed, y)
    return {
        "problems": problems,
        "solutions": solutions,
        "states": states,
        "selections": {
            "listed": jaxl0.select(squares, [1, 2, 3], path=False),
            "auto": jaxl0.select(squares, "auto", ridges="auto", certify="auto"),
        },
        "certificates": {"best": jaxl0.certify(squares, 2, best=2)},
        "inferences": {
            "full": jaxl0.infer(squares, 2, how="full"),
            "splits": jaxl0.infer(squares, 3, how="splits", splits=6),
            "named": inference,
        },
        "summary": named.summary(inference),
        "caps": CAPS,
        "options": jaxl0.Options(prune=False),
    }


def plain(value):
    """In the types of JSON. A result becomes a dict of its public fields."""
    if names := FIELDS.get(type(value), "").split() or getattr(value, "_fields", None):
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def signatures():
    yield from EARLIER["signatures"]()
    parameters = inspect.signature(jaxl0.Method).parameters.values()
    yield "Method", [(p.name, p.kind.name, repr(p.default)) for p in parameters]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    printed = EARLIER["EARLIER"]["printed"]
    lines = ",\n".join(f'"{name}": {json.dumps(each)}' for name, each in signatures())
    (HERE / "signatures.json").write_text(f"{{\n{lines}\n}}\n")
    data = str(HERE / "table.csv")
    table().to_csv(data, index=False)
    frame = pd.read_csv(data)
    labels = {"arm": {1: "placebo", 2: "low", 3: "high"}}
    labelled = frame[["a", "arm", "amount"]]
    pyreadstat.write_dta(labelled, str(HERE / "labelled.dta"), variable_value_labels=labels)
    facts = {"names": {"": jaxl0.__all__}, "flags": {}, "estimators": {}, "reports": {}}
    for name in ("distributed", "experiments", "io", "optax", "plot", "sklearn"):
        facts["names"][name] = getattr(jaxl0, name).__all__
    for command in ("fit", "predict", "transition"):
        facts["flags"][command] = sorted(set(re.findall(r"--[\w-]+", printed(command, "--help"))))

    for name, (estimator, columns, y, per_row) in estimators(frame).items():
        estimator.fit(frame[columns], y, **per_row)
        keys = [key for key in vars(estimator) if re.fullmatch("[a-z].*_", key)]
        facts["estimators"][name] = {
            "attributes": {key: plain(getattr(estimator, key)) for key in keys},
            "predictions": estimator.predict(frame[columns]).tolist(),
            "summary": estimator.summary(),
        }
        (HERE / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    curves = estimator.predict_survival_function(frame[NUMBERS], [0.5, 2], **per_row)
    facts["survival"] = curves.tolist()

    found = results(frame)
    facts["results"] = {
        kind: {name: plain(each) for name, each in found[kind].items()}
        for kind in ("solutions", "states", "selections", "certificates", "inferences")
    }
    facts["summary"] = found["summary"]
    (HERE / "results.pickle").write_bytes(pickle.dumps(found))

    for name, (file, columns, options, asked) in MODELS.items():
        unused = sorted(set(frame if file == "table.csv" else labelled) - set(columns.split()))
        words = options.split() + (["--drop", ",".join(unused)] if unused else [])
        model = str(HERE / f"{name}.json")
        report = json.loads(printed("fit", str(HERE / file), *words, "--json", "-o", model))
        facts["reports"][name] = {
            "file": file,
            "words": words,
            "report": report,
            "predict": asked.split(),
        }
        main(["predict", model, data, *asked.split(), "-o", str(HERE / f"{name}.csv")])
    (HERE / "facts.json").write_text(json.dumps(facts).replace(f"{HERE}/", "") + "\n")
