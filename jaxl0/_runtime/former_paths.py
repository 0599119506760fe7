"""The one table of the paths under which earlier releases pickled classes that have since moved.

A pickle imports a module and asks it for a name. A module of this table is made when that happens.
"""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _moved(module: str, **renamed: str) -> Callable[[str], object]:
    return lambda name: getattr(importlib.import_module(module), renamed.get(name, name))


def _loss_of_family(name: str) -> type:
    """Each family had a class of loss to itself. A pickle calls it, and then sets the fields."""
    family = _moved("jaxl0._families.glm")(name)
    shared: Any = _moved("jaxl0._problem.losses")("GlmLoss")
    return type(name, (), {"__new__": lambda _: shared(None, None, family, {})})


_FORMER: dict[str, Callable[[str], object]] = {
    "jaxl0._drivers.select": _moved("jaxl0._selection.result"),
    "jaxl0._modelling": _moved("jaxl0._estimators"),
    "jaxl0._modelling.summary": _moved("jaxl0._estimators.summary"),
    "jaxl0._problem.families": _loss_of_family,
    "jaxl0._problem.passages": _moved("jaxl0._problem.late_entry", Passages="LateEntry"),
}


class _Importer:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _FORMER else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> object:
            if not name[0].isupper():
                raise AttributeError(name)
            return _FORMER[module.__name__](name)

        vars(module)["__getattr__"] = find


sys.meta_path.append(_Importer())
