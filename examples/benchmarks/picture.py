"""Loss against time as the effort varies, with the peers as points."""

from pathlib import Path
from typing import Any

_PEERS = {"abess": ("s", "C1"), "l0learn": ("^", "C2"), "omp": ("D", "C3")}


def draw(rows: list[dict[str, Any]], file: Path) -> None:
    """From the rows of the section `efforts`."""
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(row["data"] for row in rows))
    figure, handles = Figure((10, 8), layout="constrained"), {}
    for ax, name in zip(figure.subplots(-(-len(names) // 3), 3).flat, names, strict=False):
        here = [row for row in rows if row["data"] == name]
        least, ours = min(float(row["training loss"]) for row in here), []
        for row in here:
            point = row["warm ms"], float(row["training loss"]) / least
            if row["solver"] == "jaxl0":
                ours.append(point)
                ax.annotate(f"{row['effort']:g}", point, (2, 5), textcoords="offset points", c="C0")
            else:
                marker, colour = _PEERS[row["solver"]]
                (handles[row["solver"]],) = ax.plot(*point, marker, color=colour)
        (handles["jaxl0, by effort"],) = ax.plot(*zip(*ours, strict=True), "o-", color="C0")
        ax.set(title=f"{name}, s = {here[0]['s']}", xscale="log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.margins(0.15)
    figure.supxlabel("Warm time, ms")
    figure.supylabel("Training loss, as a multiple of the lowest")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    figure.savefig(file, dpi=90)
