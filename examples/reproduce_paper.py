"""The figures and tables of Alcantara and Lee (NeurIPS 2022).

    python examples/reproduce_paper.py [DATA_FOLDER] [-o OUTPUT_FOLDER]

Without a data folder it runs on generated data, in about a minute.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import real_data
from matplotlib.figure import Figure

import jaxl0
from jaxl0 import experiments, plot

METHODS = (*experiments.PAPER_METHODS, "grasp")
ALSO_PRUNED = ("pg", "apg+")
SMALL_SETS = ("leukemia", "duke", "colon-cancer")
STAND_INS = {"news20_unigram": "rcv1", "news20_bigram": "news20.binary", "movie_ratings": "E2006"}
Panels = dict[str, list[dict[str, Any]]]


def save(panels: Panels, draw: Callable[..., Any], file: Path, columns: int, **how: Any) -> None:
    """One figure with a shared legend, and its records as CSV."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4 * columns + 1, 3.1 * rows), layout="constrained")
    legend = {}
    for i, (title, records) in enumerate(panels.items()):
        ax = draw(records, figure.add_subplot(rows, columns, i + 1), **how)
        ax.set_title(title, fontsize="medium")
        if ax.get_legend():
            ax.get_legend().remove()
            handles, labels = ax.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
    if legend:
        figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
    figure.savefig(file.with_suffix(".png"), dpi=100)
    rows_of_all = [{"panel": title, **record} for title in panels for record in panels[title]]
    file.with_suffix(".csv").write_text(experiments.as_csv(rows_of_all))
    print(f"wrote {file}.png and .csv", flush=True)


def small_problems(problems: dict[str, tuple], out: Path, methods: tuple, **limit: int) -> None:
    transitions, tables = {}, []
    for title, (problem, test) in problems.items():
        transitions[title] = experiments.transition(problem, methods=methods, **limit)
        pruned = [method for method in methods if method in ALSO_PRUNED]
        transitions[title] += experiments.transition(problem, methods=pruned, prune=True, **limit)
        if test:
            m = problem.shape[0]
            sizes = [-(-percent * m // 100) for percent in (1, 5, 10, 50, 100, 110, 150, 200)]
            rows = experiments.comparison(problem, sizes, methods, test=test, **limit)
            tables.append(f"## {title}\n\n{experiments.as_markdown(rows)}\n")
    save(transitions, plot.transition, out / "transition", min(3, len(transitions)))
    (out / "comparison.md").write_text("\n".join(tables))


def large_problems(problems: dict[str, tuple], out: Path, methods: tuple, **limit: int) -> None:
    runs, tolerances = {}, {}
    for title, (problem, test, s, settings) in problems.items():
        title = f"{title}\ns = {s}"
        runs[title] = experiments.convergence(problem, s, methods, time_limit=10, **settings)
        tolerances[title] = experiments.tolerance(
            problem, s, ("pg", "apg+"), test=test, **settings, **limit
        )
    save(runs, plot.convergence, out / "convergence", len(runs))
    save(runs, plot.convergence, out / "convergence_gradients", len(runs), x="gradients")
    save(tolerances, plot.tolerance, out / "tolerance", len(runs))


def recovery(out: Path, methods: tuple, trials: int) -> None:
    rows, sizes = range(20, 121, 20), range(4, 41, 6)
    records = experiments.recovery(200, rows, sizes, methods, trials=trials, max_iter=100)
    panels = {f"{name}, n = 200": [r for r in records if r["method"] == name] for name in methods}
    save(panels, plot.recovery, out / "recovery", len(methods))


def on_real_data(folder: Path, out: Path) -> None:
    small, large = {}, {}
    for loss in ("least_squares", "logistic"):
        for name in SMALL_SETS:
            X, y, test = real_data.load(folder, name)
            small[f"{name}, {loss.replace('_', ' ')}"] = getattr(jaxl0, loss)(X, y), test
    for name, original in STAND_INS.items():
        X, y, test = real_data.load(folder, name)
        if test is None:
            every_fifth = slice(0, None, 5)
            rest = [i for i in range(len(y)) if i % 5]
            X, y, test = X[rest], y[rest], (X[every_fifth], y[every_fifth])
        problem = getattr(jaxl0, real_data.SPARSE_LOSSES[name])(X, y)
        large[f"{name} (stand-in for {original})"] = problem, test, math.ceil(len(y) / 100), {}
    small_problems(small, out, METHODS)
    large_problems(large, out, METHODS, max_iter=500)
    recovery(out, ("apg+", "auto"), trials=20)


def on_generated_data(out: Path, methods: tuple) -> None:
    X, y, _ = experiments.synthetic(240, 1000, 4, rho=0.5)
    problem, test = jaxl0.least_squares(X[:40], y[:40]), (X[40:], y[40:])
    title = "generated, least squares"
    # One max_s for all sizes saves compiling, and adds to the times of the small ones.
    small_problems({title: (problem, test)}, out, methods, max_iter=2000, max_s=120)
    large_problems({title: (problem, test, 8, {"max_s": 120})}, out, methods)
    recovery(out, ("apg+",), trials=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="see docs/paper.md")
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"))
    parser.add_argument("--methods", default=",".join(METHODS), help="for generated data")
    args = parser.parse_args()
    if args.data and not (args.data / "leukemia.npz").exists():
        parser.error(f"{args.data} has no leukemia.npz; docs/paper.md lists the files needed")
    jax.config.update("jax_enable_x64", True)
    args.output.mkdir(parents=True, exist_ok=True)
    if args.data:
        on_real_data(args.data, args.output)
    else:
        on_generated_data(args.output, tuple(args.methods.split(",")))
