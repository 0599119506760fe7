"""Progress on standard error."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from typing import Literal

_SECONDS_BETWEEN_LINES = 2

Progress = bool | Literal["always"]
Advance = Callable[..., object]  # call it after each step, and if you like, say where that led


@contextlib.contextmanager
def progress_bar(total: int | None, label: str, wanted: Progress = True) -> Iterator[Advance]:
    """A bar needs a terminal and tqdm. Without them, "always" prints a line now and then."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted and terminal and importlib.util.find_spec("tqdm"):
        from tqdm import tqdm

        with tqdm(total=total, desc=label, leave=False) as bar:

            def advance(place: str = "") -> None:
                bar.set_postfix_str(place, refresh=False)
                bar.update()

            yield advance
    elif wanted == "always":
        lines = _Lines(total, label)
        yield lines.advance
        lines.show()
    else:
        yield lambda place="": None


class _Lines:
    def __init__(self, total: int | None, label: str) -> None:
        self._total = total
        self._label = label
        self._done = 0
        self._unshown = ""
        self._began = self._shown = time.monotonic()
        print(f"{label}: started", file=sys.stderr, flush=True)

    def advance(self, place: str = "") -> None:
        self._done += 1
        steps = f"step {self._done} of {self._total}" if self._total else f"step {self._done}"
        self._unshown = f"{steps}, {place}" if place else steps
        if time.monotonic() - self._shown >= _SECONDS_BETWEEN_LINES:
            self.show()

    def show(self) -> None:
        if self._unshown:
            self._shown = time.monotonic()
            seconds = self._shown - self._began
            print(f"{self._label}: {self._unshown}, {seconds:.0f} s", file=sys.stderr, flush=True)
            self._unshown = ""
