"""Importing a package that only an extra installs."""

from types import ModuleType

from jaxl0._runtime.threads import imported


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return imported(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}; install jaxl0 with its [{extra}] extra",
            name=error.name,
        ) from error
