"""Work on several threads, and imports from several threads. It imports no JAX."""

import importlib
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor  # it cannot be imported once the main thread ends
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")

_importing = threading.RLock()


def imported(name: str) -> ModuleType:
    """Two threads that enter JAX's circular imports together can each get half of a module."""
    with _importing:
        return importlib.import_module(name)


def if_imported(name: str) -> Any:
    """The module, or None while it is absent or still being imported by some thread."""
    module = sys.modules.get(name)
    return None if getattr(getattr(module, "__spec__", None), "_initializing", False) else module


def in_threads(function: Callable[[Any], T], items: Iterable[Any], count: int) -> list[T]:
    """In the calling thread if Python refuses others, as it does once the main thread has ended."""
    items = list(items)
    futures = []
    if count > 1:
        with ThreadPoolExecutor(count) as threads:
            try:
                for item in items:
                    futures.append(threads.submit(function, item))
            except RuntimeError:
                pass
            try:
                for future in futures:
                    future.result()
            finally:  # an interruption must not wait for all the rest
                threads.shutdown(cancel_futures=True)
    return [future.result() for future in futures] + list(map(function, items[len(futures) :]))
