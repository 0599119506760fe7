"""Sparsity for models trained with optax."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxl0._drivers.project import project_any

__all__ = ["keep_sparse", "projection_l0_ball"]


def projection_l0_ball(tree: Any, s: ArrayLike) -> Any:
    """The nearest pytree with at most `s` nonzeros over all its leaves.

    It is called like the functions in `optax.projections`. Ties go to the earlier leaf, then to
    the lower index.

    >>> import jax.numpy as jnp
    >>> tree = projection_l0_ball({"a": jnp.array([1.0, -3.0]), "b": jnp.array([2.0])}, 2)
    >>> tree["a"].tolist(), tree["b"].tolist()
    ([0.0, -3.0], [2.0])
    """
    flat, unravel = ravel_pytree(tree)
    return unravel(project_any(flat, s).astype(flat.dtype)) if flat.size else tree


def keep_sparse(s: ArrayLike, mask: Any = None) -> optax.GradientTransformation:
    """Change the updates so that applying them leaves at most `s` nonzero parameters.

    Put it last in an `optax.chain`, and pass `params` to `update`.

    Args:
        s: the most nonzeros, over all constrained leaves together.
        mask: as in `optax.masked`, a pytree of booleans, or a function from the parameters to
            one. Leaves marked False are left alone and do not count towards `s`.

    >>> import jax.numpy as jnp, optax
    >>> optimiser = optax.chain(optax.sgd(1.0), keep_sparse(1))
    >>> params = jnp.array([1.0, 1.0])
    >>> updates, _ = optimiser.update(jnp.array([0.5, -1.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [0.0, 2.0]
    """

    def update(updates: Any, params: Any) -> Any:
        if params is None:
            raise ValueError("keep_sparse needs the parameters: call update(grads, state, params)")
        sparse = projection_l0_ball(optax.apply_updates(params, updates), s)
        return jax.tree.map(_towards, params, updates, sparse, is_leaf=lambda leaf: leaf is None)

    transformation = optax.stateless(update)
    return transformation if mask is None else optax.masked(transformation, mask)


def _towards(parameter: Any, update: Any, projected: Any) -> Any:
    """Kept entries get their update unchanged, and p + (-p) is exactly zero. NaN is passed on."""
    if parameter is None:
        return update
    return jnp.where((projected == 0) & ~jnp.isnan(update), -parameter, update)
