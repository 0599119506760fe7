"""The one table of methods."""

from jaxl0._search.auto import AUTO
from jaxl0._steps.method import Method, Step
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
