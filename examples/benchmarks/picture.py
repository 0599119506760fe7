"""Loss against time as the effort varies, with the peers as points."""

from pathlib import Path
from typing import Any

_PEERS = {"abess": ("abess", "sC1"), "l0learn": ("L0Learn", "^C2"), "omp": ("OMP", "DC3")}


def draw(rows: list[dict[str, Any]], file: Path) -> None:
    """From the rows of the section `efforts`."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    def point(row: dict[str, Any]) -> tuple[float, float]:
        return row["warm ms"], float(row["training loss"])

    names = list(dict.fromkeys(row["data"] for row in rows))
    figure, handles = Figure((10, 8), layout="constrained"), {}
    for ax, name in zip(figure.subplots(-(-len(names) // 3), 3).flat, names, strict=False):
        here = [row for row in rows if row["data"] == name]
        ours = [row for row in here if row["solver"] == "jaxl0"]
        ax.plot(*zip(*map(point, ours), strict=True), color="C0", linewidth=1)
        for i, row in enumerate(ours):
            shade, label = colormaps["Blues"](i / (len(ours) - 1)), f"effort {row['effort']:g}"
            (handles[label],) = ax.plot(*point(row), "o", mfc=shade, mec="C0", ms=8)
        for row in here[len(ours) :]:
            label, style = _PEERS[row["solver"]]
            (handles[label],) = ax.plot(*point(row), style)
        ax.set(title=f"{name}, s = {here[0]['s']}", xscale="log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.margins(0.1)
    figure.supxlabel("Warm time, ms")
    figure.supylabel("Training loss")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    figure.savefig(file, dpi=90)
