"""Progress on standard error."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 2


@contextlib.contextmanager
def progress_bar(
    total: int | None, label: str, wanted: bool = True, anywhere: bool = False
) -> Iterator[Callable[[], object]]:
    """Yields a function to call after each of the `total` steps.

    A bar needs a terminal and tqdm. Without them, `anywhere` prints a line now and then.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted and terminal and importlib.util.find_spec("tqdm"):
        from tqdm import tqdm

        with tqdm(total=total, desc=label, leave=False) as bar:
            yield bar.update
    else:
        yield _lines(total, label) if wanted and anywhere else lambda: None


def _lines(total: int | None, label: str) -> Callable[[], None]:
    done, began = 0, time.monotonic()
    shown = began
    print(f"{label}: started", file=sys.stderr, flush=True)

    def advance() -> None:
        nonlocal done, shown
        done, now = done + 1, time.monotonic()
        if done == total or now - shown >= _SECONDS_BETWEEN_LINES:
            steps, shown = f"{done} of {total}" if total else done, now
            print(f"{label}: step {steps}, {now - began:.0f} s", file=sys.stderr, flush=True)

    return advance
