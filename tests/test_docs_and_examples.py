"""Runs every example, and every code block in the README and docs."""

import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxl0
from jaxl0._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    pyplot.close("all")


def run_example(script, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend((ROOT / script).parent)
        patch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / script), run_name="__main__")


def run_command(command):
    """What installs or starts the tests is checked here, and run by .ci/run and test_packaging."""
    match shlex.split(command):
        case ["jaxl0", *arguments]:
            assert main(arguments) == 0
        case [_, "-m", "venv", _] | [".", ".venv/bin/activate"]:
            pass
        case ["pip", "install", target]:
            assert target.removeprefix(".[").removesuffix("]") in EXTRAS
        case ["python", "-m", "pytest"]:
            assert command in (ROOT / ".ci" / "run").read_text()
        case ["python", script, *arguments]:
            run_example(script, *arguments)
        case _:
            pytest.fail(f"no way to run {command!r}")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "sh", "text")
        if language == "python":
            with jax.enable_x64(False):  # as a reader has it
                exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for command in re.split(r"\n| && ", code.strip()):
                run_command(command)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_no_example_is_left_unrun():
    mentioned = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    run = set(re.findall(r"python examples/(\w+)\.py", mentioned))
    tested_below = {"tune_ridge", "sparse_network", "real_data"}
    assert {file.stem for file in (ROOT / "examples").glob("*.py")} == run | tested_below


@pytest.mark.slow
@jax.enable_x64(False)
def test_tuning_the_ridge_lowers_the_validation_loss(capsys):
    run_example("examples/tune_ridge.py")
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert losses[-1] < 0.9 * losses[0]


@pytest.mark.slow
@jax.enable_x64(False)
def test_the_sparse_network_still_fits(capsys):
    run_example("examples/sparse_network.py")
    last = capsys.readouterr().out.splitlines()[-1].split()
    assert int(last[0]) <= 40 and float(last[-1]) < 0.05


def test_the_outline_of_the_search_names_its_functions():
    outline = (ROOT / "docs" / "search.md").read_text().split("```text\n")[1].split("```")[0]
    code = "".join(file.read_text() for file in (ROOT / "jaxl0" / "_search").glob("*.py"))
    names = re.findall(r"^\w+(?=:)|\w+_\w+|\w+(?=\()", outline, re.MULTILINE)
    assert len(outline.splitlines()) <= 20 and len(names) > 20
    assert [name for name in names if f"def {name}(" not in code] == []


def test_the_reference_names_every_export():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [jaxl0, *(getattr(jaxl0, name) for name in jaxl0._OPTIONAL_MODULES)]
    assert [name for m in modules for name in m.__all__ if f"`{name}" not in reference] == []
