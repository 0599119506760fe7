"""Prints the `oldest` or `newest` supported Python on this machine, or the declared `floors`."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
OLDEST = int(PROJECT["requires-python"].split(".")[1])


def pythons() -> dict[int, Path]:
    """By minor version, from PATH and from pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    found = {}
    for folder in [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]:
        for file in folder.glob("python3.[1-9][0-9]"):
            if not subprocess.run([file, "-c", "import ensurepip"], capture_output=True).returncode:
                found[int(file.suffix[1:])] = file
    return found


def floors() -> list[str]:
    extras = PROJECT["optional-dependencies"].values()
    wanted = [*PROJECT["dependencies"], *(name for extra in extras for name in extra)]
    return sorted({name.replace(">=", "==") for name in wanted if ">=" in name})


if __name__ == "__main__":
    if sys.argv[1] == "floors":
        print(*floors(), sep="\n")
    elif OLDEST not in (found := pythons()) or max(found) == OLDEST:
        sys.exit(f"CI needs Python 3.{OLDEST} and a newer one, on PATH or in pyenv")
    else:
        print(found[OLDEST if sys.argv[1] == "oldest" else max(found)])
