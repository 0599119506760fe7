"""Redraws the manual's pictures that its own code blocks make: manual_pictures.py FOLDER."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[2]
# The names of a page's figures, in the order in which its code opens them.
PAGES = {
    "tutorial": ("tutorial_selection", "tutorial_stability"),
    "selection": ("selection", "path"),
    "inference": ("intervals",),
    "proof": ("subsets",),
}
EXAMPLES = ("denoise", "fast_transform", "index_tracking", "lorenz", "own_methods")

folder = Path(sys.argv[1]).resolve()
with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    for page, names in PAGES.items():
        text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)), {})
        for name, number in zip(names, pyplot.get_fignums(), strict=True):
            pyplot.figure(number).savefig(folder / f"{name}.png", dpi=80)
        pyplot.close("all")
with contextlib.chdir(folder):
    for example in EXAMPLES:
        sys.argv = [example]
        runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")
