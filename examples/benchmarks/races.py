"""The sections in which every solver gets the same problem and the same s."""

from collections.abc import Iterator
from typing import Any

import solvers
from bench import Bench

Rows = Iterator[dict[str, Any]]
LOSSES = ("least_squares", "logistic")
SHAPES = ((500, 8000, 10), (2500, 5000, 50), (1000, 20000, 30), (5000, 10000, 100))
SMALLER_SHAPES = ((500, 2000, 10), (1000, 5000, 20), (2000, 10000, 30))
EFFORTS = (0, 0.1, 1, 4)
TABLES = (
    ("least_squares", "hitters", 8),
    ("least_squares", "ozone44", 10),
    ("least_squares", "diabetes64", 10),
    ("least_squares", "eyedata", 10),
    ("logistic", "colon-cancer", 3),
    ("logistic", "duke", 2),
    ("logistic", "leukemia", 1),
    ("classes", "glioma", 3),
)
TEXTS = (
    ("logistic", "pcmac", 20),
    ("least_squares", "movie_ratings", 51),
    ("logistic", "news20_unigram", 189),
    ("logistic", "news20_bigram", 189),
)


def _race(
    bench: Bench, model: str, source: Any, s: int, job: str = "solve", peers: Any = None
) -> Rows:
    file, ours = bench.case(model, source, s, job), None
    rivals = [name for name in peers or solvers.peers(model) if name in bench.solvers]
    for solver in ("jaxl0", *rivals):
        row = {"model": model, "data": source, "s": s, "solver": solver}
        if solver == "jaxl0":
            row["empty cache s"] = bench.measure("first_fit", file=file, solver=solver)["start"]
        limit = None if solver == "jaxl0" else bench.limit
        found = bench.measure("fit", limit, file=file, solver=solver)
        ours = ours or found
        if "failure" in found:
            yield row | {"warm s": found["failure"]}
            continue
        row |= {"from start s": found["start"], "warm s": found["warm"]}
        row |= {"times jaxl0": found["warm"] / ours["warm"], "size": found["size"]}
        row |= {"training loss": f"{found['loss']:.7g}", "test loss": found.get("test", "")}
        yield row | {"peak GB": round(found["peak"] / 1e9, 2)}


def dense(bench: Bench) -> Rows:
    for m, n, s in ((100, 200, 5),) if bench.quick else SHAPES:
        for loss in LOSSES[: 2 - bench.quick]:
            yield from _race(bench, loss, (m, n), s)


def real(bench: Bench) -> Rows:
    for case in TABLES if bench.data else ():
        yield from _race(bench, *case)


def sparse(bench: Bench) -> Rows:
    for case in TEXTS if bench.data else ():
        yield from _race(bench, *case, peers=("abess", "l0learn", "lasso"))


def models(bench: Bench) -> Rows:
    for model in ("groups", "outputs", "classes", "cox", "poisson", "gamma"):
        for m, n, s in SMALLER_SHAPES:
            yield from _race(bench, model, (m, n), s)
    yield from _race(bench, "classes", "digits", 10)


def grades(bench: Bench) -> Rows:
    yield from _race(bench, "grades", (1000, 5000), 20)


def paths(bench: Bench) -> Rows:
    for m, n, s in SHAPES[:2]:
        for loss in LOSSES:
            for job in ("path", "select"):
                yield from ({"job": job} | r for r in _race(bench, loss, (m, n), s, job, ["abess"]))


def efforts(bench: Bench) -> Rows:
    for model, name, s in (*TABLES, TEXTS[0]) if bench.data else ():
        rivals = [p for p in solvers.peers(model) if p in bench.solvers]
        rivals = [p for p in rivals if p not in ("lasso", "skscope")]
        file = bench.case(model, name, s)
        for row in bench.measure("efforts", file=file, efforts=EFFORTS, peers=rivals)["rows"]:
            yield {"data": name, "s": s, **row}
