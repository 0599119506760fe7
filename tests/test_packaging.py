import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jaxl0 import _rules

ROOT = Path(__file__).parents[1]
LAYERS = (
    "_checks",
    "_families",
    "_proof",
    "_design",
    "_problem",
    "_steps",
    "_search",
    "_drivers",
    "_selection",
    "_inference",
)
HELPERS = ("_runtime", "_linear_model", "_rules", "_scaling", "_status")
SOLVE = (
    "import jaxl0; problem = jaxl0.least_squares([[1., 0.], [0., 1.]], [1., 2.]); "
    "print(jaxl0.solve(problem, 1, method='pg', lipschitz=1).support, jaxl0.__file__)"
)


def call(*command, **settings):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installs_outside_the_checkout_and_solves(route, tmp_path):
    """Dependencies come from the running environment, so that no network is needed."""
    source, site, pip = tmp_path / "source", tmp_path / "site", (sys.executable, "-m", "pip", "-q")
    shutil.copytree(ROOT / "jaxl0", source / "jaxl0", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    if route == "wheel":
        call(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost")
        for words in (("init", "-q"), ("add", "."), ("commit", "-q", "--no-gpg-sign", "-m", "All")):
            call(*git, *words)
        package = f"git+{source.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)
    output = call(
        sys.executable, "-c", SOLVE, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}
    )
    assert output.strip() == f"[1] {site / 'jaxl0' / '__init__.py'}"
    assert (site / "jaxl0" / "py.typed").exists()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], *HELPERS}
    for file in (ROOT / "jaxl0" / layer).glob("*.py"):
        imported = re.findall(r"^\s*from jaxl0(?:\.| import )(\w+)", file.read_text(), re.MULTILINE)
        assert set(imported) <= allowed, file


def test_no_code_looks_at_its_callers_frame():
    files = (ROOT / "jaxl0").rglob("*.py")
    assert [f.name for f in files if re.search("_getframe|currentframe", f.read_text())] == []


def test_the_manual_gives_the_true_value_of_every_threshold():
    table = (ROOT / "docs" / "search.md").read_text().partition("## Thresholds")[2]
    listed = re.findall(r"`([A-Z_]+)` (\(.*?\)|[\d.e^-]+)", table)
    values = {name: eval(value.replace("^", "**")) for name, value in listed}
    assert values == {name: value for name, value in vars(_rules).items() if name.isupper()}
