"""Plots of experiments and selections.

Each draws on `ax`, or on a new figure, and returns the Axes. Records may be dicts or a DataFrame.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxl0._checks.labels import group_labels
from jaxl0._runtime.extras import require_extra
from jaxl0.experiments._records import as_records

require_extra("matplotlib", "plot", "jaxl0.plot")

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxl0 import Inference, Selection, Solution

__all__ = [
    "convergence",
    "intervals",
    "path",
    "recovery",
    "selection",
    "stability",
    "subsets",
    "tolerance",
    "transition",
]

# The colours of Okabe and Ito. Markers and dashes differ too, for print.
_STYLES = {
    "pg": ("#000000", "o", ":"),
    "pg-ll": ("#E69F00", "s", ":"),
    "apg": ("#56B4E9", "^", "--"),
    "apg+": ("#0072B2", "D", "-"),
    "apg-ll+": ("#009E73", "v", "-"),
    "grasp": ("#CC79A7", "P", "-."),
    "auto": ("#D55E00", "*", "-"),
    "pg+": ("#8C8C8C", "h", "--"),
}
_OWN_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499")  # for users' methods
_OWN_MARKERS = ("X", "<", ">", "p", "d", "8", "H")
_PRUNED: dict[str, Any] = {"markerfacecolor": "white", "linewidth": 0.8, "markersize": 5}
_ENDINGS = {"max_iter": ("x", "iteration limit"), "stalled": ("+", "stalled")}
_LABELS = {
    "seconds": "time (s)",
    "cg_steps": "CG steps",
    "passes": "passes over X",
    "tol": "stopping tolerance",
}
_MOST_NAMED, _MOST_BARS = 12, 20


def transition(records: Any, ax: "Axes | None" = None, *, y: str | None = None) -> "Axes":
    """Time against s, on a log axis. `y` names another field; untimed records show gradients.

    Pruned runs get lines of their own, with hollow markers.

    It takes the records of `jaxl0.experiments.transition`, draws on `ax` or on a new figure, and
    returns the axes.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> ax = jaxl0.plot.transition(jaxl0.experiments.transition(problem, [1, 2], "pg"))
    """
    records = as_records(records)
    y = y or ("seconds" if np.isfinite(records[0].get("seconds", np.nan)) else "gradients")
    ax = _lines(records, "s", y, ax)
    ax.set_yscale("log")
    ax.locator_params("x", integer=True)
    return ax


def convergence(records: Any, ax: "Axes | None" = None, *, x: str = "seconds") -> "Axes":
    """The residual against time, or against `x="gradients"`, on log axes.

    It takes the records of `jaxl0.experiments.convergence`, draws on `ax` or on a new figure, and
    returns the axes.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> ax = jaxl0.plot.convergence(jaxl0.experiments.convergence(problem, 1, "pg"))
    """
    ax = _lines(as_records(records), x, "residual", ax, markevery=0.15)
    ax.set(xscale="log", yscale="log")
    return ax


def tolerance(records: Any, ax: "Axes | None" = None) -> "Axes":
    """The test score as the stopping tolerance tightens.

    It takes the records of `jaxl0.experiments.tolerance`, draws on `ax` or on a new figure, and
    returns the axes.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> test = np.eye(3), np.ones(3)
    >>> records = jaxl0.experiments.tolerance(problem, 1, "pg", test=test, tolerances=[0.1, 0.01])
    >>> ax = jaxl0.plot.tolerance(records)
    """
    records = as_records(records)
    ax = _lines(records, "tol", "test_score", ax)
    ax.set(xscale="log", ylabel=f"test {records[0].get('test_metric', 'score')}")
    ax.xaxis.set_inverted(True)
    return ax


def recovery(records: Any, ax: "Axes | None" = None, *, method: str | None = None) -> "Axes":
    """The share of supports recovered over m and s, for `method` or else the first one.

    It takes the records of `jaxl0.experiments.recovery`, draws on `ax` or on a new figure, and
    returns the axes.

    >>> import jaxl0
    >>> ax = jaxl0.plot.recovery(jaxl0.experiments.recovery(8, [40], [1], "pg", trials=2))
    """
    records = as_records(records)
    method = method or records[0]["method"]
    shares = {(r["m"], r["s"]): r["recovered"] for r in records if r["method"] == method}
    if not shares:
        raise ValueError(f"no record has the method {method!r}")
    rows, sizes = (sorted(set(axis)) for axis in zip(*shares, strict=True))
    grid = [[shares.get((m, s), np.nan) for m in rows] for s in sizes]
    ax = _axes(ax)
    image = ax.imshow(grid, origin="lower", aspect="auto", vmin=0, vmax=1, cmap="cividis")
    ax.figure.colorbar(image, ax=ax, label="share of supports recovered")
    for axis, values in ((ax.xaxis, rows), (ax.yaxis, sizes)):
        stride = -(-len(values) // 10)
        axis.set_ticks(range(0, len(values), stride), map(str, values[::stride]))
    ax.set(xlabel="rows m", ylabel="planted features s", title=method)
    return ax


def path(
    solutions: "Solution | Selection",
    ax: "Axes | None" = None,
    *,
    feature_names: Sequence[str] | None = None,
    feature_groups: Any = None,
) -> "Axes":
    """Each chosen feature's coefficient against the size. The first twelve to enter are named.

    With several outputs, or given a label for each column, a line is the norm of a block.

    It draws on `ax` or on a new figure, labels the columns by `feature_names`, and returns the
    axes.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> ax = jaxl0.plot.path(jaxl0.sweep(problem, [1, 2], method="pg"))
    """
    fits: Any = getattr(solutions, "path", solutions)
    if np.ndim(getattr(fits, "support", 0)) != 2:
        raise ValueError("solutions must come from jaxl0.path, sweep, or select with a path")
    names = _names(feature_names, fits.n)
    labels, unit = np.arange(fits.n), "features"
    if feature_groups is not None:
        labels, unit = group_labels(feature_groups, fits.n, names), "groups"
        names = _group_names(feature_groups, labels, names)
    values, blocks = np.asarray(fits.values), np.append(labels, -1)[np.asarray(fits.support)]
    as_norms = values.ndim == 3 or feature_groups is not None
    sizes = np.array([len(set(row) - {-1}) for row in blocks.tolist()])
    order = np.argsort(sizes, kind="stable")
    sizes, blocks, values = sizes[order], blocks[order], np.atleast_3d(values)[order]
    ax, colours = _axes(ax), [style[0] for style in _STYLES.values()][:6]
    named: list[Any] = []
    ax.axhline(0, color="0.8", linewidth=0.8)
    for i, j in enumerate(dict.fromkeys(blocks[blocks >= 0].tolist())):
        style: dict[str, Any] = {"color": "0.75", "linewidth": 0.8, "zorder": 1}
        if i < _MOST_NAMED:
            style = {
                "color": colours[i % 6],
                "linestyle": "-" if i < 6 else "--",
                "label": str(names[j]),
            }
        own = values * (blocks == j)[..., None]
        heights = np.linalg.norm(own, axis=(1, 2)) if as_norms else own.sum(axis=(1, 2))
        named += ax.plot(sizes, heights, marker=".", **style)[: i < _MOST_NAMED]
    if fits is not solutions:
        support = np.asarray(solutions.solution.support)  # type: ignore[union-attr]
        named.append(
            ax.axvline(
                len(set(labels[support[support < fits.n]])),
                color="0.4",
                linestyle=":",
                label="chosen",
            )
        )
    ax.set(
        xlabel=f"{unit} in the model",
        ylabel="norm of the coefficients" if as_norms else "coefficient",
    )
    ax.locator_params("x", integer=True)
    if named:
        _legend(ax, named)
    return ax


def _group_names(given: Any, labels: np.ndarray, names: list[Any]) -> list[Any]:
    """A group goes by its label if it has one, and otherwise by its first column."""
    firsts, sizes = np.unique(labels, return_index=True, return_counts=True)[1:]
    if (
        not isinstance(given, Mapping)
        and all(map(np.isscalar, np.asarray(given, object)))
        and len(given) == labels.size
    ):
        return np.asarray(given, object)[firsts].tolist()
    return [f"{names[j]}{', ...' * int(size > 1)}" for j, size in zip(firsts, sizes, strict=True)]


def selection(choice: Any, ax: "Axes | None" = None) -> "Axes":
    """The scores, with their standard errors, of a `Selection` or of a fitted estimator.

    It draws on `ax`, or on a new figure, and returns the axes.

    >>> import jaxl0
    >>> X, y, _ = jaxl0.experiments.synthetic(60, 14, 2, snr=20)
    >>> ax = jaxl0.plot.selection(jaxl0.sklearn.BestSubsetRegressor().fit(X, y))
    """
    suffix = "_" if hasattr(choice, "s_") else ""
    s, *curve = (getattr(choice, name + suffix) for name in ("s", "sizes", "scores", "spread"))
    if curve[0] is None:
        raise ValueError("this estimator was given one s, so it compared no sizes")
    if np.ndim(s):
        raise ValueError("this estimator has a curve for each output; fit one output to draw it")
    sizes, scores, spread = (np.asarray(a)[np.argsort(curve[0])] for a in curve)
    finite, ax = np.isfinite(scores), _axes(ax)
    errors = spread[finite] if choice.criterion == "cv" else None
    ax.errorbar(
        sizes[finite], scores[finite], errors, color="#0072B2", marker="o", markersize=4, capsize=2
    )
    ax.axvline(int(s), color="#D55E00", linestyle=":", label=f"chosen: s = {s}")
    label = "mean held-out loss" if choice.criterion == "cv" else choice.criterion.upper()
    if scoring := getattr(choice, "scoring", None):
        label = f"held-out {scoring if isinstance(scoring, str) else 'score'}"
    ax.set(xlabel="s", ylabel=label)
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def subsets(
    found: Any, ax: "Axes | None" = None, *, feature_names: Sequence[str] | None = None
) -> "Axes":
    """Which features are in which subset: a row for each, from `certify`, `path` or `select`.

    Features stand in the order in which they first appear. A size that is not proved is paler.

    It draws on `ax` or on a new figure, labels the columns by `feature_names`, and returns the
    axes.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.5, -2.0, 1.0]))
    >>> ax = jaxl0.plot.subsets(jaxl0.certify(problem, [1, 2]))
    """
    found = getattr(found, "path", found)
    single = hasattr(found, "subsets") or (
        np.ndim(getattr(found, "support", ())) == 1 and hasattr(found, "support")
    )
    rows, n = [], 0
    for one in [found] if single else found:
        solution = getattr(one, "solution", one)
        n, listed = (
            solution.n,
            [(solution.support[: int(solution.size)].tolist(), solution.objective)],
        )
        proved = getattr(one, "optimal", True)
        rows += [
            (list(columns), float(value), proved)
            for columns, value in getattr(one, "subsets", listed)
        ]
    names, used = _names(feature_names, n), list(dict.fromkeys(j for row in rows for j in row[0]))
    if ax is None:
        ax = _axes(ax)
        ax.figure.set_size_inches(max(5, 2.5 + 0.25 * len(used)), max(3, 1.8 + 0.22 * len(rows)))  # type: ignore[union-attr]
    for i, (columns, _, proved) in enumerate(rows):
        spans = [(used.index(j) - 0.42, 0.84) for j in columns]
        ax.broken_barh(spans, (i - 0.42, 0.84), color="#0072B2", alpha=1 if proved else 0.45)
    ax.set_xticks(range(len(used)), [_literal(names[j]) for j in used], rotation=90)
    ax.set_yticks(range(len(rows)), [f"{len(columns)}:  {value:.6g}" for columns, value, _ in rows])
    ax.set(
        xlim=(-0.6, len(used) - 0.4), ylim=(len(rows) - 0.4, -0.6), ylabel="features:  objective"
    )
    return ax


def stability(
    shares: Any, ax: "Axes | None" = None, *, feature_names: Sequence[str] | None = None
) -> "Axes":
    """The shares from `jaxl0.stability`, for the twenty columns that were chosen most often.

    It draws on `ax` or on a new figure, labels the columns by `feature_names`, and returns the
    axes.

    >>> import jaxl0
    >>> ax = jaxl0.plot.stability([0.9, 0.1, 0.4], feature_names=["age", "sex", "dose"])
    """
    shares = np.asarray(shares)
    names, ax = _names(feature_names, shares.size), _axes(ax)
    shown = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _MOST_BARS)]
    ax.barh(range(shown.size), shares[shown], color="#0072B2")
    ax.set_yticks(range(shown.size), [_literal(names[j]) for j in shown])
    ax.set(xlim=(0, 1), xlabel="share of half-samples that chose it")
    ax.yaxis.set_inverted(True)
    return ax


def intervals(
    found: "Inference", ax: "Axes | None" = None, *, feature_names: Sequence[str] | None = None
) -> "Axes":
    """The twenty finite intervals from `infer` with the lowest p-values. Grey ones hold zero.

    It draws on `ax` or on a new figure, labels the columns by `feature_names`, and returns the
    axes.

    >>> import jaxl0
    >>> X, y, _ = jaxl0.experiments.synthetic(60, 14, 2, snr=20)
    >>> ax = jaxl0.plot.intervals(jaxl0.infer(jaxl0.least_squares(X, y), 2))
    """
    names = _names(found.names if feature_names is None else feature_names, found.p_values.size)
    ranked = np.argsort(found.own_p_values, kind="stable")
    has_interval = np.isfinite(found.upper) & (found.lower < found.upper)  # a reference has none
    shown = ranked[has_interval[ranked]][:_MOST_BARS]
    lower = found.lower[shown]
    upper = found.upper[shown]
    colours = np.where((lower > 0) | (upper < 0), "#0072B2", "#8C8C8C").tolist()
    ax = _axes(ax)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(range(shown.size), lower, upper, colours, linewidth=3)
    labels = [f"{_literal(names[j])}  (p = {found.own_p_values[j]:.2g})" for j in shown]
    ax.set_yticks(range(shown.size), labels)
    ax.set(
        xlabel=f"coefficient, with intervals that hold together at {100 * found.level:g}%",
        ylim=(max(shown.size, 1) - 0.5, -0.5),
    )
    if not shown.size:
        ax.set_title("no column has a finite interval")
    return ax


def _legend(ax: "Axes", handles: list[Any]) -> None:
    """Beside the axes. Given to Matplotlib as labels, names such as _id would be hidden."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = ax.legend(handles, ["-"] * len(handles), fontsize="small", frameon=False, **place)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(_literal(handle.get_label()))


def _names(given: Any, n: int) -> list[Any]:
    names: list[Any] = list(range(n) if given is None else given)
    if len(names) != n:
        raise ValueError(f"feature_names has {len(names)} names, but there are {n} features")
    return names


def _literal(name: object) -> str:
    """Matplotlib typesets what stands between dollar signs."""
    return str(name).replace("$", r"\$")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a window system, which a given ax does not need

    return pyplot.subplots(layout="constrained")[1]


def _lines(
    records: list[dict[str, Any]], x: str, y: str, ax: "Axes | None", **extra: Any
) -> "Axes":
    for field in (x, y):
        if field not in records[0]:
            raise ValueError(f"the records have no {field!r}; they have {', '.join(records[0])}")
    ax = _axes(ax)
    own_styles = zip(cycle(_OWN_COLOURS), cycle(_OWN_MARKERS), cycle(["-."]))
    for method in dict.fromkeys(record["method"] for record in records):
        own = [record for record in records if record["method"] == method]
        colour, marker, dashes = _STYLES.get(method) or next(own_styles)
        style = {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 4, **extra}
        for pruned in sorted(set(map(_is_pruned, own))):
            points = sorted((r[x], r[y]) for r in own if _is_pruned(r) == pruned)
            label = f"{method}, pruned" if pruned else method
            ax.plot(*zip(*points, strict=True), label=label, **style | (_PRUNED if pruned else {}))
    for status, (marker, label) in _ENDINGS.items():
        if points := [(r[x], r[y]) for r in records if _status(r) == status]:
            xs, ys = zip(*points, strict=True)
            ax.scatter(
                xs, ys, s=70, marker=marker, color="0.15", linewidths=1, zorder=3, label=label
            )
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    ax.grid(color="0.92")
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _is_pruned(record: dict[str, Any]) -> bool:
    return record.get("pruned") in (True, "True")  # a frame has NaN where older records lack it


def _status(record: dict[str, Any]) -> str:
    return record.get("status", "converged" if record.get("converged", True) else "max_iter")
