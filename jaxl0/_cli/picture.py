"""The command's image files."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from jaxl0._estimators.summary import shortened
from jaxl0._files.writing import write_atomically
from jaxl0._runtime.extras import require_extra

_MOST_TERMS = 25
_BLUE = "#0072B2"
_RED = "#D55E00"
_LOG_SCALE_FROM = 100


class Picture:
    """Made before the work is done, so that a wrong name or a missing package shows at once."""

    def __init__(self, path: str) -> None:
        module = require_extra("matplotlib.figure", "plot", "a plot")
        self.figure = module.Figure(layout="constrained")
        self._path = path
        self._format = Path(path).suffix[1:].lower()
        if self._format not in self.figure.canvas.get_supported_filetypes():
            raise ValueError(f"cannot tell an image format from {path}; end it in .png or .pdf")

    def save(self) -> None:
        image = io.BytesIO()
        self.figure.savefig(image, format=self._format, dpi=150)
        write_atomically(self._path, image.getvalue())

    def draw_fits(self, reports: list[dict[str, Any]]) -> None:
        """For each, the curve over sizes, if sizes were compared, and the chosen terms."""
        panels = 2 if reports[0]["selection"] else 1
        self.figure.set_size_inches(5.5 * panels, 5 * len(reports))
        rows = self.figure.subplots(len(reports), panels, squeeze=False)
        for axes, report in zip(rows, reports, strict=True):
            if report["selection"]:
                _draw_curve(axes[0], report["selection"], report["s"])
            _draw_terms(axes[-1], report["features"])
            if len(reports) > 1:
                axes[0].set_title(
                    f"{shortened(report['target'], 30)}\n", loc="left", parse_math=False
                )
        for ax in rows.flat:
            ax.spines[["top", "right"]].set_visible(False)


def _draw_curve(ax: Any, selection: dict[str, Any], s: int) -> None:
    order = np.argsort(selection["sizes"])
    sizes = np.array(selection["sizes"])[order]
    scores = np.array(selection["scores"], float)[order]
    spread = np.array(selection["spread"], float)[order]
    ax.fill_between(sizes, scores - spread, scores + spread, color=_BLUE, alpha=0.15, linewidth=0)
    ax.plot(sizes, scores, color=_BLUE, marker="o", markersize=3)
    ax.axvline(s, color=_RED, linestyle=":", label=f"chosen: s = {s}")
    criterion = selection["criterion"]
    measure = selection.get("scoring", "loss")
    label = (
        f"held-out {measure}, with its standard error" if criterion == "cv" else criterion.upper()
    )
    ax.set(xlabel="number of features", ylabel=label)
    if sizes.max() >= _LOG_SCALE_FROM:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=sizes.min())
        ax.xaxis.set_major_formatter("{x:,.0f}")
    else:
        ax.locator_params("x", integer=True)
    ax.legend(frameon=False)


def _draw_terms(ax: Any, features: list[dict[str, Any]]) -> None:
    shown = sorted(features, key=lambda feature: -feature["share"])[:_MOST_TERMS]
    negative = [np.ndim(term["coefficient"]) == 0 and term["coefficient"] < 0 for term in shown]
    shares = [100 * term["share"] for term in shown]
    ax.barh(range(len(shown)), shares, color=np.where(negative, _RED, _BLUE).tolist() or _BLUE)
    names = [shortened(term["name"], 30) for term in shown]
    ax.set_yticks(range(len(shown)), names, parse_math=False, fontsize=8)
    ax.invert_yaxis()
    ax.set_xlabel("share of the model's gain that is lost if dropped, %")
    title = f"{len(shown)} of {len(features)} terms"
    ax.set_title(f"{title}; orange has a negative coefficient" if any(negative) else title, size=10)
