"""What a step does under `vmap`.

Only the product with X gains from being batched on a CPU. The rest of a batched step would take
every branch for every element, loop as long as the slowest, and go on for those that have finished.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxl0._pytree import when
from jaxl0._steps.state import State


def in_turn(step: Callable[..., State]) -> Callable[..., State]:
    """The same `step(problem, state, ...)`, but `vmap` takes the unfinished states one by one."""
    if jax.default_backend() != "cpu":
        return step
    mappable = custom_vmap(lambda *arguments: step(*arguments))

    @mappable.def_vmap
    def one_by_one(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def of_one(own: dict[int, Any]) -> State:
            one = structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)])
            state = one[1]
            return when(~state.done, lambda: mappable(*one), state)

        states = lax.map(of_one, own)
        return states, jax.tree.map(lambda _: True, states)

    return mappable
