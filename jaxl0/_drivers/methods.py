"""The one table of methods."""

import copyreg
from typing import Any

from jaxl0._search.auto import AUTO
from jaxl0._steps.method import BuiltIn, Method, Step
from jaxl0._steps.paper import PAPER_AND_RIVALS

METHODS: dict[str, Method] = {method.name: method for method in (AUTO, *PAPER_AND_RIVALS)}

MethodLike = str | Method | Step


def as_method(method: MethodLike) -> Method:
    if isinstance(method, Method):
        return method
    if callable(method):
        return Method(method)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be one of {', '.join(METHODS)}, or a jaxl0.Method; got {method!r}"
        )
    return METHODS[method]


def reference_to(method: Method) -> str | Method:
    """A state holds a built-in method by name, so that its pickle names no private function."""
    return method.name if METHODS.get(method.name) is method else method


def _by_name(method: Method) -> tuple[Any, ...]:
    return as_method, (method.name,)


# A stored program's key holds its method, whose step may be a closure. So it pickles by name.
for _method in METHODS.values():
    if isinstance(_method, BuiltIn):
        copyreg.pickle(type(_method), _by_name)
