"""Sparsity for models trained with optax."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxl0._checks.patterns import PatternLike, require_pattern
from jaxl0._drivers.project import project_any
from jaxl0._problem.blocks import Blocks
from jaxl0._problem.constraints import as_pattern
from jaxl0._problem.pattern import Pattern

__all__ = ["keep_sparse", "projection_l0_ball"]


def projection_l0_ball(tree: Any, s: ArrayLike, pattern: PatternLike = None) -> Any:
    """The nearest pytree with at most `s` nonzeros over all its leaves.

    It is called like the functions in `optax.projections`. A complex entry counts as one, and
    ranks by its modulus. Ties go to the earlier leaf, then to the lower index. A `pattern` sees
    the entries of all leaves laid end to end, as `jax.flatten_util.ravel_pytree` orders them.

    >>> import jax.numpy as jnp
    >>> tree = projection_l0_ball({"a": jnp.array([1.0, -3.0]), "b": jnp.array([2.0])}, 2)
    >>> tree["a"].tolist(), tree["b"].tolist()
    ([0.0, -3.0], [2.0])
    """
    return _projection(pattern)(tree, s)


def _projection(pattern: PatternLike) -> Callable[[Any, ArrayLike], Any]:
    require_pattern(pattern)

    @functools.cache  # reading a million labels takes longer than a step
    def pattern_for(size: int, dtype: Any) -> Pattern:
        return as_pattern(pattern, Blocks(size), jnp.promote_types(dtype, jnp.float32))

    def project(tree: Any, s: ArrayLike) -> Any:
        flat, unravel = ravel_pytree(tree)
        if not flat.size:
            return tree
        own = pattern_for(flat.size, jax.eval_shape(jnp.abs, flat).dtype)
        return unravel(project_any(flat, s, pattern=own).astype(flat.dtype))

    return project


def keep_sparse(
    s: ArrayLike | optax.Schedule, mask: Any = None, pattern: PatternLike = None
) -> optax.GradientTransformation:
    """Change the updates so that applying them leaves at most `s` nonzero parameters.

    Put it last in an `optax.chain`, and pass `params` to `update`.

    Args:
        s: the most nonzeros, over all constrained leaves together. For gradual pruning, a schedule:
            a function from the number of updates made so far to s, which is then rounded.
        mask: as in `optax.masked`, a pytree of booleans, or a function from the parameters to
            one. Leaves marked False are left alone and do not count towards `s`.
        pattern: as in `projection_l0_ball`, over the constrained leaves.

    >>> import jax.numpy as jnp, optax
    >>> optimiser = optax.chain(optax.sgd(1.0), keep_sparse(1))
    >>> params = jnp.array([1.0, 1.0])
    >>> updates, _ = optimiser.update(jnp.array([0.5, -1.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [0.0, 2.0]
    """

    project = _projection(pattern)

    def sparse_updates(updates: Any, params: Any, s: ArrayLike) -> Any:
        if params is None:
            raise ValueError("keep_sparse needs the parameters: call update(grads, state, params)")
        sparse = project(optax.apply_updates(params, updates), s)
        return jax.tree.map(_towards, params, updates, sparse, is_leaf=lambda leaf: leaf is None)

    if callable(s):
        transformation = _scheduled(sparse_updates, s)
    else:
        transformation = optax.stateless(lambda updates, params: sparse_updates(updates, params, s))
    return transformation if mask is None else optax.masked(transformation, mask)


def _scheduled(
    update: Callable[..., Any], schedule: optax.Schedule
) -> optax.GradientTransformation:
    def init(params: Any) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def counting(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        # Within jit, so that a new s compiles nothing in a loop that is not compiled itself.
        updates = traced(updates, params, jnp.round(jnp.maximum(schedule(state.count), 0)))
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    traced = jax.jit(update)
    return optax.GradientTransformation(init, counting)


def _towards(parameter: Any, update: Any, projected: Any) -> Any:
    """Kept entries get their update unchanged, and p + (-p) is exactly zero. NaN is passed on."""
    if parameter is None:
        return update
    return jnp.where((projected == 0) & ~jnp.isnan(update), -parameter, update)
