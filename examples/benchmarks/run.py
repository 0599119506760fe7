"""jaxl0 beside abess, L0Learn, OMP and the lasso, and on its own. Prints Markdown tables.

python examples/benchmarks/run.py [SECTION ...] [--data FOLDER]
"""

import argparse
import itertools
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import constraints
import default_fit
import error_rates
import hard_tables
import prediction
import proofs
import pruning
import races
from bench import Bench
from races import LOSSES, Rows

from jaxl0.experiments import as_markdown


def quality(bench: Bench) -> Rows:
    for loss in LOSSES:
        for m, n, k in ((100, 50, 8), (200, 1000, 10), (500, 2000, 20), (1000, 500, 40)):
            ratios = bench.measure("quality", loss=loss, m=m, n=n, k=k, seeds=3)["ratios"]
            yield {
                "problem": f"{m, n, k} {loss}",
                "cases": len(ratios),
                "within 1%": sum(ratio <= 1.01 for ratio in ratios),
                "over 1% lower": sum(ratio < 0.99 for ratio in ratios),
                "geometric mean": statistics.geometric_mean(ratios),
                "worst": max(ratios),
            }


def start(bench: Bench) -> Rows:
    """Each repeat has a store of its own. It meets one shape twice, and then another."""
    shapes = (("230", "4200"), ("400", "600"), ("2000", "5000"))
    for job, i in itertools.product(("solve", "sweep", "regressor", "classifier"), range(3)):
        shape, another = shapes[i], [str(int(side) * 9 // 10) for side in shapes[i]]
        scripts = [("jaxl0", job, *each) for each in (shape, shape, another)]
        scripts.append(("abess", job, *shape))
        runs = [
            [bench.script("first_fit.py", *words, cache=f"{job}{i}{run}")[0] for words in scripts]
            for run in range(bench.repeats)
        ]
        *ours, abess = (statistics.median(times) for times in zip(*runs, strict=True))
        times = dict(zip(("empty store s", "same shape s", "new shape s"), ours, strict=True))
        yield {"job": job, "table": " x ".join(shape), **times, "abess s": abess}


def predictions(bench: Bench) -> Rows:
    ratios = []
    for name in (*(prediction.REAL if bench.data else ()), *prediction.GENERATED):
        found = bench.measure("predicting", name=name, folder=str(bench.data), splits=12)
        ours, lasso, abess = found["jaxl0"], found["lasso"], found["abess"]
        ratios.append(
            {
                "loss / lasso": ours[0] / lasso[0],
                "loss / abess": ours[0] / abess[0],
                "time / lasso": ours[2] / lasso[2],
            }
        )
        sizes = {"features": ours[1], "lasso's": lasso[1], "warm s": ours[2]}
        yield {"data": name, **ratios[-1], **sizes}
    means = {key: statistics.geometric_mean(row[key] for row in ratios) for key in ratios[0]}
    yield {"data": "geometric mean", **means}


def defaults(bench: Bench) -> Rows:
    """The default cross-validated fit on large real tables, beside each peer's."""
    for table in default_fit.SPLITS if bench.data else ():
        for solver in ("jaxl0", *(name for name in default_fit.PEERS if name in bench.solvers)):
            yield {"table": table, "solver": solver, **bench.default_fit(solver, table)}


def correlated(bench: Bench) -> Rows:
    """The default fit on generated tables whose true columns help only together."""
    peers = [name for name, peer in default_fit.HARD_PEERS.items() if peer in bench.solvers]
    for table in hard_tables.ALL_TABLES:
        for solver in ("jaxl0", *peers):
            yield {"table": table, "solver": solver, **bench.default_fit(solver, table)}


def tall(bench: Bench) -> Rows:
    """The default fit of counts and of survival times, beside the classifier's on the same X."""
    for model, m in (("poisson", 50_000), ("cox", 10_000)):
        found = bench.measure("beside_the_classifier", model=model, m=m, n=80, s=25)
        times = {"warm s": found["own"], "classifier s": found["classifier"]}
        yield {"model": model, "rows": m, **times, "ratio": found["own"] / found["classifier"]}


def cosine(bench: Bench) -> Rows:
    found = bench.measure("cosine", n=65_536, rows=8192, s=400)
    times = {"auto s": found["auto"], "apg+ s": found["apg+"]}
    yield {**times, "ratio": found["auto"] / found["apg+"], "planted found": found["recovered"]}


def growth(bench: Bench) -> Rows:
    """At ten times the rows, and at ten times the columns."""
    tasks = [(loss, estimator, (1000, 3000)) for loss in LOSSES for estimator in (False, True)]
    for model, estimator, (m, n) in [*tasks, ("cox", False, (10_000, 300))]:
        base, *larger = (
            bench.measure("growing", file=bench.case(model, shape, 10), estimator=estimator)
            for shape in ((m, n), (10 * m, n), (m, 10 * n))
        )
        row = {"model": model, "call": "estimator" if estimator else "solve", "data": (m, n)}
        row |= {"warm s": base["warm"], "peak GB": base["peak"] / 1e9}
        for side, found in zip(("rows", "columns"), larger, strict=True):
            row[f"{side}: time"] = found["warm"] / base["warm"]
            row[f"{side}: memory"] = found["peak"] / base["peak"]
        yield row
    base, larger = (bench.measure("sizes_up_to", largest=largest) for largest in (100, 1000))
    yield {
        "model": "logistic",
        "call": "estimator, sizes to 100 and to 1,000",
        "warm s": base["warm"],
        "peak GB": base["peak"] / 1e9,
        "size: time": larger["warm"] / base["warm"],
        "size: memory": larger["peak"] / base["peak"],
    }


def reading(bench: Bench) -> Rows:
    """The command, beside a script that only reads the file with pandas, or only imports it."""

    def race(label: str, ours: list[str], theirs: str, repeats: int) -> dict[str, Any]:
        runs = [
            [bench.script("reading.py", *words) for words in (["jaxl0", *ours], ["pandas", theirs])]
            for _ in range(repeats)
        ]
        seconds = [statistics.median(run[i][0] for run in runs) for i in (0, 1)]
        peaks = [int(runs[-1][i][1]) * 1024 / 1e9 for i in (0, 1)]
        return {
            "file": label,
            "s": seconds[0],
            "times pandas": seconds[0] / seconds[1],
            "peak GB": peaks[0],
            "peak / pandas": peaks[0] / peaks[1],
        }

    if bench.data:
        yield race("hitters", [str(bench.data / "hitters.csv"), "--target", "Salary"], "", 5)
    file = str(bench.scratch / "table.csv")
    for m, n in ((200_000, 50), (2_000_000, 50), (500, 2000), (500, 20_000)):
        bench.script("reading.py", "write", file, str(m), str(n))
        yield race(f"{m:,} x {n:,}", [file, "-s", "5"], file, 1 if m > 1e6 else 3)


def statistical(bench: Bench) -> Rows:
    """Reading 200,000 x 50 into a table, beside pyreadstat's own reader."""
    for kind in ("dta", "sav", "xport"):
        found = bench.measure("reading_statistical", kind=kind, folder=str(bench.scratch))
        yield {"format": kind, "s": found["own"], "times pyreadstat": found["own"] / found["its"]}


def certify(bench: Bench) -> Rows:
    cases = [
        (name, "jaxl0")
        for name, case in proofs.CASES.items()
        if bench.data or not isinstance(case[1], str)
    ]
    for name, solver in cases + [(proofs.RACED, "okridge")] * ("okridge" in bench.solvers):
        found = bench.measure(
            "proving", 6 * bench.limit, name=name, solver=solver, folder=str(bench.data)
        )
        yield {"problem": name, "solver": solver, **found}


def _iteration(bench: Bench, label: str, file: str, s: int, **settings: Any) -> dict[str, Any]:
    found = bench.measure("iteration", file=file, s=s, **settings)
    return {
        "problem": label,
        "s": s,
        **settings,
        "iterations": found["iterations"],
        "ended": found["status"],
        "ms each": 1e3 * found["iteration"],
        "passes each": round(found["iteration"] / found["pass"], 2),
        "compile s": round(found["compile"], 1),
        "peak GB": round(found["peak"] / 1e9, 2),
    }


def iterations(bench: Bench) -> Rows:
    yield _iteration(bench, "(1000, 50000)", bench.case("logistic", (1000, 50_000), 20), 20)
    if bench.data:
        file = bench.case("logistic", "news20_bigram", 189)
        for s in (189, 1885, 37_692):
            yield _iteration(bench, "news20_bigram", file, s, max_iter=300)


def scaling(bench: Bench) -> Rows:
    for shape in ((1000, 20_000), (10_000, 20_000), (1000, 200_000)):
        file = bench.case("logistic", shape, 20)
        for method in ("apg+", "auto"):
            yield _iteration(bench, str(shape), file, 20, method=method)


def sweeps(bench: Bench) -> Rows:
    for method in ("apg+", "auto"):
        found = bench.measure("sweep", m=1000, n=50_000, method=method)
        times = {"sweep s": found["sweep"], "16 solves s": found["loop"]}
        ratio = found["loop"] / found["sweep"]
        yield {"method": method, **times, "ratio": ratio, "same supports": found["same"]}


def batches(bench: Bench) -> Rows:
    yield {"problems": "1,000 of 50 x 200", **bench.measure("mapped", count=1000, m=50, n=200, s=5)}


def patches(bench: Bench) -> Rows:
    for side in (8, 10):
        found = bench.measure("patches", count=10_000, side=side)
        seconds, errors = found["seconds"], found["errors"]
        shape = {"dictionary": f"{side**2} x {4 * side**2}"}
        for name in seconds:
            ratios = {
                "OMP / time": seconds["OMP"] / seconds[name],
                "error": errors[name] / errors["OMP"],
            }
            yield {**shape, "solver": name, "warm s": seconds[name], **ratios}
        yield {**shape, "solver": "effort 1, ten times the targets", "growth": found["growth"]}
    found = bench.measure("beside_solve", count=200, effort=2)
    yield {"solver": "effort 2, beside solve", "as good": found["as good"], "error": found["sum"]}


def inference(bench: Bench) -> Rows:
    for kind, model, how in error_rates.CASES:
        found = bench.measure("inferring", kind=kind, model=model, how=how, tables=200)
        shares = {name: found[name] for name in ("false", "covered", "found", "textbook found")}
        yield {"tables": kind, "model": model, "how": how, **shares}


def inference_time(bench: Bench) -> Rows:
    found = bench.measure("infer_beside_solve", m=1000, n=5000, s=10)
    yield {"case": "splits over solve, 1,000 x 5,000", "warm": found["infer"] / found["solve"]}
    found = bench.measure("infer_beside_fit", m=500_000, n=10)
    ratios = {"warm": found["infer"] / found["fit"], "cold": found["cold"][1] / found["cold"][0]}
    yield {"case": "the full model over fit, 500,000 x 10", **ratios}


def memory(bench: Bench) -> Rows:
    found = bench.measure("huge", m=1_000_000, n=10_000_000, per_column=10, s=50)
    outcome = "build {build:.0f} s, solve {warm:.0f} s ({cold:.0f} s cold), {recovered:.0%} found"
    yield _memory_row("sparse 10^6 x 10^7, 10^8 nonzeros, s = 50", found, outcome)
    found = bench.measure("tall", m=2_000_000, n=100)
    found["ratio"] = found["peak"] / found["x_bytes"]
    outcome = "{ratio:.1f} times X, the caller's copy included; "
    outcome += "{warm:.1f} s, or {grams:.1f} times X.T @ X; {cold:.0f} s cold"
    yield _memory_row("select on 2,000,000 x 100, 5 folds, 20 sizes", found, outcome)
    found = bench.measure("many_classes", m=20_000, n=50_000, classes=20, s=100)
    outcome = "{cold:.0f} s cold, {recovered:.0%} found"
    yield _memory_row("sparse 20,000 x 50,000, 20 classes, s = 100", found, outcome)
    found = bench.measure("repeated", fits=200)
    found["growth"] = (found["after"] - found["before"]) / 1e6
    yield _memory_row(
        "200 fits, each with another alpha", found, "resident memory changes by {growth:.1f} MB"
    )


def _memory_row(task: str, found: dict[str, Any], outcome: str) -> dict[str, Any]:
    return {
        "task": task,
        "peak GB": round(found["peak"] / 1e9, 2),
        "outcome": outcome.format(**found),
    }


SECTIONS = {
    f.__name__: f
    for f in (
        start,
        predictions,
        correlated,
        defaults,
        tall,
        cosine,
        races.dense,
        races.real,
        races.sparse,
        races.models,
        races.grades,
        races.efforts,
        races.paths,
        growth,
        reading,
        statistical,
        certify,
        quality,
        iterations,
        scaling,
        sweeps,
        batches,
        pruning.pruning,
        constraints.constraints,
        patches,
        inference,
        inference_time,
        memory,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--data", type=Path, help="the folder of real data; see docs/paper.md")
    parser.add_argument("--limit", type=float, default=30, help="seconds allowed to each peer")
    parser.add_argument(
        "--peers", default="abess,l0learn,omp,lasso,okridge,pycasso", help="or skscope"
    )
    parser.add_argument("--adelie", help="the Python of an environment that has adelie")
    parser.add_argument("--prototype", help="the file of that peer; see default_fit.py")
    parser.add_argument("--rounds", help="likewise, for the section correlated")
    parser.add_argument("--repeats", type=int, default=3, help="of each script in start")
    parser.add_argument("--quick", action="store_true", help="one small problem, as a check")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    with tempfile.TemporaryDirectory() as scratch:
        peers = args.peers.split(",")
        peers += [name for name in ("adelie", "prototype", "rounds") if getattr(args, name)]
        sources = (args.adelie, args.prototype, args.rounds)
        bench = Bench(
            Path(scratch), args.data, args.limit, peers, args.quick, args.repeats, *sources
        )
        for name in args.sections or (["dense"] if args.quick else SECTIONS):
            rows = []
            for row in SECTIONS[name](bench):
                print(name, *row.values(), file=sys.stderr, flush=True)
                rows.append(row)
            print(f"## {name}\n\n{as_markdown(rows) if rows else 'Needs --data.'}\n", flush=True)
