"""What a step does under `vmap`.

Only the product with X gains from being batched on a CPU. The rest of a batched step would take
every branch for every element, loop as long as the slowest, and go on for those that have finished.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxl0._problem.problem import Problem
from jaxl0._runtime.pytree import when


class _Ending(Protocol):
    """A state, or anything else that is stepped until it is done."""

    @property
    def done(self) -> jax.Array: ...


A = TypeVar("A")
S = TypeVar("S", bound=_Ending)
T = TypeVar("T")

_FEWEST_TOGETHER = 6  # a matrix product costs about as much as five products with a vector


def in_turn(step: Callable[..., S]) -> Callable[..., S]:
    """The same `step(problem, state, ...)`, but `vmap` takes the unfinished states one by one."""
    if jax.default_backend() != "cpu":
        return step
    mappable = _mappable(step)

    def unless_done(problem: Problem, state: S, *more: Any) -> S:
        return when(~state.done, lambda: mappable(problem, state, *more), state)

    @mappable.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[S, Any]:
        states = lax.map(*_of_own_leaves(unless_done, batched, arguments))
        return states, jax.tree.map(lambda _: True, states)

    return mappable


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, but `vmap` takes its elements in turn."""
    if jax.default_backend() != "cpu":
        return jax.jit(function)
    mappable = _mappable(function)

    @mappable.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        results = lax.map(*_of_own_leaves(mappable, batched, arguments))
        return results, jax.tree.map(lambda _: True, results)

    return mappable


def together(
    product: Callable[[Problem, A], T], problem: Problem, operands: Sequence[A], done: jax.Array
) -> list[T]:
    """A pass over X for each operand. Under `vmap` one serves all the elements, until few are not
    `done`. Elements that are all at one point, as a sweep's are at first, cost no more than one."""

    def passes(problem: Problem, operands: Sequence[A], done: jax.Array) -> list[T]:
        return [product(problem, operand) for operand in operands]

    if jax.default_backend() != "cpu":
        return passes(problem, operands, done)
    mappable = _mappable(passes)

    def unless_done(*arguments: Any) -> list[T]:
        unused = jax.tree.map(jnp.zeros_like, jax.eval_shape(passes, *arguments))
        return when(~arguments[-1], lambda: passes(*arguments), unused)

    @mappable.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[list[T], Any]:
        of_one, own = _of_own_leaves(passes, batched, arguments)

        def of_the_first() -> list[T]:
            first = of_one({i: leaf[0] for i, leaf in own.items()})
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), first)

        def of_each() -> list[T]:
            return lax.cond(
                jnp.broadcast_to(~arguments[-1], size).sum() >= _FEWEST_TOGETHER,
                lambda: jax.vmap(of_one)(own),
                lambda: lax.map(*_of_own_leaves(unless_done, batched, arguments)),
            )

        if any(jax.tree.leaves(batched[0])):
            products = of_each()
        else:
            varying = _of_own_leaves(passes, batched[1], arguments[1])[1].values()
            alike = jnp.array([jnp.all(leaf == leaf[:1]) for leaf in varying], bool).all()
            products = lax.cond(alike, of_the_first, of_each)
        return products, jax.tree.map(lambda _: True, products)

    return mappable(problem, operands, done)


def _mappable(f: Callable[..., T]) -> custom_vmap:
    """`jit` keeps f's constants inside. Outside, a batched `cond` would batch them too, which
    `custom_vmap` refuses. The lambda hides any keywords, which it refuses as well."""
    return custom_vmap(jax.jit(lambda *arguments: f(*arguments)))


def _of_own_leaves(f: Callable[..., T], batched: Any, arguments: Any) -> tuple[Callable, Any]:
    """f as a function of the batched leaves alone, and those leaves. So X is never repeated."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

    def of_one(slices: dict[int, Any]) -> T:
        return f(*structure.unflatten([slices.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return of_one, own
