"""What a step does under `vmap`.

Only the product with X gains from being batched on a CPU. The rest of a batched step would take
every branch for every element, loop as long as the slowest, and go on for those that have finished.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxl0._problem.problem import Problem
from jaxl0._pytree import when
from jaxl0._steps.state import State

T = TypeVar("T")

_FEWEST_TOGETHER = 6  # a matrix product costs about as much as five products with a vector


def in_turn(step: Callable[..., State]) -> Callable[..., State]:
    """The same `step(problem, state, ...)`, but `vmap` takes the unfinished states one by one."""
    if jax.default_backend() != "cpu":
        return step
    mappable = _mappable(step)

    def unless_done(problem: Problem, state: State, *more: Any) -> State:
        return when(~state.done, lambda: mappable(problem, state, *more), state)

    @mappable.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
        states = lax.map(*_of_own_leaves(unless_done, batched, arguments))
        return states, jax.tree.map(lambda _: True, states)

    return mappable


def together(product: Callable[[Problem, State], T]) -> Callable[[Problem, State], T]:
    """The same pass over X. Under `vmap` it serves all the states, until few are unfinished."""
    if jax.default_backend() != "cpu":
        return product
    mappable = _mappable(product)

    def unless_done(problem: Problem, state: State) -> T:
        unused = jax.tree.map(jnp.zeros_like, jax.eval_shape(product, problem, state))
        return when(~state.done, lambda: product(problem, state), unused)

    @mappable.def_vmap
    def rule(size: int, batched: Any, problem: Problem, state: State) -> tuple[T, Any]:
        of_one, own = _of_own_leaves(product, batched, (problem, state))
        products = lax.cond(
            jnp.broadcast_to(~state.done, size).sum() >= _FEWEST_TOGETHER,
            lambda: jax.vmap(of_one)(own),
            lambda: lax.map(*_of_own_leaves(unless_done, batched, (problem, state))),
        )
        return products, jax.tree.map(lambda _: True, products)

    return mappable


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
