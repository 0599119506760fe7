"""Runs measurements in fresh processes, with a time limit."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")


def _last_report(command: list[str], env: dict[str, str], limit: float | None) -> dict[str, Any]:
    """The last line of JSON that the command prints. Without one, `failure` says why."""
    try:
        done = subprocess.run(command, env=env, capture_output=True, timeout=limit)
        output = done.stdout
        failure = (done.stderr.decode().splitlines() or [f"exit {done.returncode}"])[-1]
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
        failure = f"> {limit:g}"
    reports = [line for line in output.splitlines() if line.startswith(b"{")]
    return json.loads(reports[-1]) if reports else {"failure": failure[:60]}


class Bench(NamedTuple):
    scratch: Path
    data: Path | None
    limit: float  # seconds, for a peer
    solvers: list[str]
    quick: bool
    repeats: int
    adelie_python: str | None
    prototype: str | None
    rounds: str | None

    def measure(self, what: str, limit: float | None = None, **arguments: Any) -> dict[str, Any]:
        """The measurement's last figures. Without any, `failure` says why."""
        env = {key: value for key, value in os.environ.items() if key not in _UNSET}
        env |= {"JAX_ENABLE_X64": "1", "XDG_CACHE_HOME": str(self.scratch / "programs")}
        env["BENCH_STARTED"] = str(time.time())
        command = [sys.executable, str(Path(__file__).with_name("measurements.py")), what]
        figures = _last_report([*command, json.dumps(arguments)], env, limit)
        if "failure" in figures and limit is None:
            raise RuntimeError(f"{what} failed: {figures['failure']}")
        return figures

    def default_fit(self, solver: str, table: str) -> dict[str, Any]:
        """With an empty store. A peer that reaches the limit reports the splits made so far."""
        env = {key: value for key, value in os.environ.items() if key not in _UNSET}
        env["XDG_CACHE_HOME"] = str(self.scratch / table)
        python = self.adelie_python if solver == "adelie" else sys.executable
        script = Path(__file__).with_name("default_fit.py")
        source = self.rounds if solver == "rounds" else self.prototype
        command = [str(word) for word in (python, script, solver, table, self.data, source)]
        return _last_report(command, env, None if solver == "jaxl0" else self.limit)

    def script(self, script: str, *arguments: str, cache: str = "programs") -> tuple[float, str]:
        """Seconds from the start of the process to its end, and its last line of output."""
        env = {key: value for key, value in os.environ.items() if key not in _UNSET}
        env["XDG_CACHE_HOME"] = str(self.scratch / cache)
        command, began = (
            [sys.executable, str(Path(__file__).with_name(script))],
            time.perf_counter(),
        )
        done = subprocess.run([*command, *arguments], env=env, check=True, capture_output=True)
        return time.perf_counter() - began, done.stdout.decode().rstrip().rpartition("\n")[2]

    def case(self, model: str, source: Any, s: int, job: str = "solve") -> str:
        """The file that holds it. `source` is a name or a shape. The store is left empty."""
        file = str(self.scratch / "case.pickle")
        task = {"model": model, "source": source, "s": s, "job": job}
        self.measure("write_case", file=file, folder=str(self.data), **task)
        shutil.rmtree(self.scratch / "programs", ignore_errors=True)
        return file
