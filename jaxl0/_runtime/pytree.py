"""Frozen dataclasses that are pytrees, and helpers for choosing between pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
from jax import Array, lax

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """Mark a field as part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class PyTree:
    """Subclasses become frozen dataclasses and are registered with JAX."""

    def __init_subclass__(cls) -> None:
        own_repr = "__repr__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _register(cls: Any) -> None:
    """With the class among the static data.

    Under `register_dataclass`, classes with like fields have equal tree structures, so only their
    hashes keep `jit` from running one loss's program on another loss.
    """
    fields = dataclasses.fields(cls)
    statics = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in statics]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        fixed = (cls, *(getattr(node, name) for name in statics))
        return [getattr(node, name) for name in children], fixed

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, fixed = flatten(node)
        return list(zip(keys, values, strict=True)), fixed

    def unflatten(fixed: tuple[Any, ...], values: Any) -> Any:
        return cls(**dict(zip(statics + children, (*fixed[1:], *values), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def tree_where(condition: Array, if_true: T, if_false: T) -> T:
    """`where` with one scalar condition, over whole trees."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, a, b), if_true, if_false
    )


def when(condition: Array, update: Callable[[], T], otherwise: T) -> T:
    """Run `update` only if needed. Under vmap it runs anyway, so its loops need own gates."""
    return lax.cond(condition, update, lambda: otherwise)
