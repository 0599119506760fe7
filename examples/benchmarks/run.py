"""jaxl0 beside abess, skscope, OMP and L0Learn, and on its own. Prints Markdown tables.

python examples/benchmarks/run.py [SECTION ...] [--data FOLDER]
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import prediction
import proofs
from bench import Bench

from jaxl0.experiments import as_markdown

Rows = Iterator[dict[str, Any]]
LOSSES = ("least_squares", "logistic")
SHAPES = ((500, 8000, 10), (2500, 5000, 50), (1000, 20000, 30), (5000, 10000, 100))
SMALL = (100, 200, 5)
TEXT = (
    ("pcmac", "logistic", 20),
    ("movie_ratings", "least_squares", 51),
    ("news20_unigram", "logistic", 189),
    ("news20_bigram", "logistic", 189),
)


def race(bench: Bench, label: str, file: str, solvers: tuple[str, ...], **task: Any) -> Rows:
    ours = None
    for solver in ("jaxl0", *(name for name in solvers if name in bench.solvers)):
        if solver == "omp" and task["loss"] == "logistic":
            continue
        limit = None if solver == "jaxl0" else bench.limit
        found = bench.measure("fit", limit, file=file, solver=solver, **task)
        ours = ours or found
        row = {"problem": label, "solver": solver}
        if found.get("failure") == "time limit":
            yield row | {"warm s": f"> {limit:g}", "times jaxl0": f"> {limit / ours['warm']:.0f}"}
        elif "failure" in found:
            yield row | {"warm s": found["failure"]}
        else:
            row |= {"warm s": found["warm"], "times jaxl0": round(found["warm"] / ours["warm"], 1)}
            row |= {
                "passes": round(found["warm"] / ours["pass"]),
                "cold s": round(found["cold"], 1),
            }
            row |= {"peak GB": round(found["peak"] / 1e9, 2), "objective": f"{found['loss']:.6g}"}
            yield row | {key: found[key] for key in ("size", "recovered") if key in found}


def dense(bench: Bench) -> Rows:
    for shape in (SMALL,) if bench.quick else (*SHAPES, SMALL):
        for loss in LOSSES[: 2 - bench.quick]:
            task = {"loss": loss, "s": shape[2], "intercept": True, "job": "solve"}
            peers = ("abess", "omp", "l0learn", "skscope")
            yield from race(bench, f"{shape} {loss}", bench.case(loss, shape), peers, **task)


def paths(bench: Bench) -> Rows:
    for shape in SHAPES[:2]:
        for loss in LOSSES:
            file = bench.case(loss, shape)
            for job in ("path", "select"):
                task = {"loss": loss, "s": shape[2], "intercept": True, "job": job}
                yield from race(bench, f"{job} {shape} {loss}", file, ("abess",), **task)


def sparse(bench: Bench) -> Rows:
    for name, loss, s in TEXT if bench.data else ():
        task = {"loss": loss, "s": s, "intercept": False, "job": "solve"}
        file = bench.case(loss, name=name)
        yield from race(bench, f"{name}, s = {s}", file, ("abess", "l0learn"), **task)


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
    """Each repeat has a folder of its own, and runs the three scripts in turn."""
    for case in ("diabetes", "cancer", "200x5000", "2000x10000"):
        scripts = (("jaxl0", case, "0"), ("jaxl0", case, "0.03"), ("abess", case, "0"))
        runs = [
            [bench.script("first_fit.py", *words, cache=f"{case}{i}")[0] for words in scripts]
            for i in range(3)
        ]
        empty, later, abess = (statistics.median(times) for times in zip(*runs, strict=True))
        times = {"empty cache s": empty, "later s": later, "abess s": abess}
        yield {
            "table": case,
            **times,
            "empty / abess": empty / abess,
            "later / abess": later / abess,
        }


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


def blocks(bench: Bench) -> Rows:
    shapes = ((500, 2000, 10), (1000, 5000, 20), (2000, 10000, 30))
    cases = [
        (kind, shape, shape[2]) for kind in ("groups", "outputs", "classes") for shape in shapes
    ]
    cases += [("classes", "digits", s) for s in (5, 10, 20)]
    cases += [("classes", "glioma", s) for s in (2, 3, 5) if bench.data]
    for kind, source, s in cases:
        found = bench.measure("block_race", kind=kind, source=source, s=s, folder=str(bench.data))
        (ours, theirs), (loss, their_loss) = found["seconds"], found["losses"]
        row = {
            "blocks": kind,
            "problem": str(source),
            "s": s,
            "warm s": ours,
            "abess": theirs / ours,
        }
        yield row | {"loss": f"{loss:.7g}", "abess's loss": f"{their_loss:.7g}"}


def families(bench: Bench) -> Rows:
    for family in ("cox", "poisson", "gamma"):
        for m, n, s in ((500, 2000, 10), (1000, 5000, 20), (2000, 10000, 30)):
            found = bench.measure("family_race", family=family, m=m, n=n, s=s)
            (ours, theirs), (loss, their_loss) = found["seconds"], found["losses"]
            row = {
                "model": family,
                "problem": str((m, n, s)),
                "warm s": ours,
                "abess": theirs / ours,
            }
            yield row | {"loss": f"{loss:.7g}", "abess's loss": f"{their_loss:.7g}"}
    for m in (10_000, 100_000):
        found = bench.measure("family_race", family="cox", m=m, n=300, s=10, peer=False)
        yield {"model": "cox", "problem": str((m, 300, 10)), "warm s": found["seconds"][0]}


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


def certify(bench: Bench) -> Rows:
    cases = [
        (name, "jaxl0")
        for name, case in proofs.CASES.items()
        if bench.data or not isinstance(case[1], str)
    ]
    for name, solver in cases + [(proofs.RACED, "okridge")] * ("okridge" in bench.solvers):
        found = bench.measure(
            "proving", 4 * bench.limit, name=name, solver=solver, folder=str(bench.data)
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
    yield _iteration(bench, "(1000, 50000)", bench.case("logistic", (1000, 50_000, 20)), 20)
    if bench.data:
        file = bench.case("logistic", name="news20_bigram")
        for s in (189, 1885, 37_692):
            yield _iteration(bench, "news20_bigram", file, s, max_iter=300)


def scaling(bench: Bench) -> Rows:
    for shape in ((1000, 20_000), (10_000, 20_000), (1000, 200_000)):
        file = bench.case("logistic", (*shape, 20))
        for method in ("apg+", "auto"):
            yield _iteration(bench, str(shape), file, 20, method=method)


def sweeps(bench: Bench) -> Rows:
    for m, n in ((1000, 50_000), (1000, 10_000), (1000, 5000), (100, 500)):
        found = bench.measure("sweep", m=m, n=n, method="apg+")
        times = {"sweep s": found["sweep"], "16 solves s": found["loop"]}
        yield {"problem": str((m, n)), **times, "ratio": round(found["loop"] / found["sweep"], 2)}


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
    yield _memory_row("200 estimator fits", found, "resident memory changes by {growth:.1f} MB")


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
        dense,
        paths,
        sparse,
        blocks,
        families,
        reading,
        certify,
        quality,
        iterations,
        scaling,
        sweeps,
        memory,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--data", type=Path, help="the folder of real data; see docs/paper.md")
    parser.add_argument("--limit", type=float, default=100, help="seconds allowed to each peer")
    parser.add_argument("--peers", default="abess,omp,l0learn,skscope,okridge")
    parser.add_argument("--quick", action="store_true", help="one small problem, as a check")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), args.data, args.limit, args.peers.split(","), args.quick)
        for name in args.sections or (["dense"] if args.quick else SECTIONS):
            rows = []
            for row in SECTIONS[name](bench):
                print(name, *row.values(), file=sys.stderr, flush=True)
                rows.append(row)
            print(f"## {name}\n\n{as_markdown(rows) if rows else 'Needs --data.'}\n", flush=True)
