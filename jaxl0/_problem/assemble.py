"""What the builders share: checking the data, moving X to the device, and surveying its columns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxl0._checks import domains, inputs
from jaxl0._design.base import Design
from jaxl0._design.distribute import LocalColumns, on_mesh
from jaxl0._design.transfer import on_one_device
from jaxl0._problem.blocks import Blocks
from jaxl0._problem.constraints import Constraints
from jaxl0._problem.losses import MultinomialLoss, RowLoss, SquaredLoss
from jaxl0._problem.matrices import as_matrix, working_dtype
from jaxl0._problem.problem import Problem, Statistics
from jaxl0._runtime import fork, memory
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.compiled import compiled


def on_rows(
    make_loss: Callable[[Array, Array], RowLoss],
    X: Any,
    y: Any,
    ridge: ArrayLike,
    intercept: bool,
    weights: Any,
    constraints: Constraints,
    offset: Any,
    mesh: Mesh | None,
) -> Problem:
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False; got {intercept!r}")
    fork.require_no_fork()
    X = as_matrix(X)
    if isinstance(X, LocalColumns) and mesh is None:
        raise ValueError("X holds only local columns, so mesh= is needed too")
    held = X.block if isinstance(X, LocalColumns) else X
    y = inputs.as_outputs("y", y, held.shape[0], make_loss in (SquaredLoss, MultinomialLoss))
    dtype = working_dtype(held, y)
    weights = inputs.row_weights(weights, held.shape[0])
    ridge = inputs.as_scalar("ridge", ridge, dtype)
    if mesh is None:
        _require_room(held, dtype)
    if offset is not None:
        offset = domains.checked_offset(offset, y.shape, classes=make_loss is MultinomialLoss)
        y, offset = (
            (y.astype(dtype) - offset.astype(dtype), None)
            if make_loss is SquaredLoss
            else (y, offset.astype(dtype).T)
        )
    with np.errstate(over="ignore"):
        y, weights = y.astype(dtype).T, weights.astype(dtype)

    design = on_one_device(X, dtype) if mesh is None else on_mesh(X, dtype, mesh)
    blocks = constraints.blocks(design)
    statistics, valid = _survey(design, blocks, y, weights, ridge, intercept=bool(intercept))
    if not inputs.has_tracer(valid) and not valid:
        # The norms see every entry, so X is searched only when something is known to be wrong.
        for name, array in (("X", held), ("y", y.T), ("weights", weights)):
            if isinstance(array, jax.Array):  # under `grad` alone, it still has its values
                inputs.require_finite(name, np.asarray(jax.lax.stop_gradient(array)))
        if not isinstance(held, jax.Array):
            inputs.require_finite("X", held)
        raise ValueError(
            f"X, y or weights hold values too large for {dtype}, or another process has a missing "
            "value; rescale the data" + (", or turn on jax_enable_x64" * (dtype == np.float32))
        )
    problem = Problem(design, blocks, make_loss(y, weights), ridge, statistics, valid, offset)
    return constraints.imposed_on(problem)


def with_rows(problem: Problem, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Problem:
    """The same problem on other rows. y has a column for each output."""
    loss = problem.loss.replace(y=y.astype(problem.dtype).T)
    problem = problem.replace(design=on_one_device(X, problem.dtype), loss=loss)
    return reweighted(problem, weights.astype(problem.dtype))


def reweighted(problem: Problem, weights: Any) -> Problem:
    """The same rows with other weights. X is shared, not copied."""
    data = (problem.design, problem.blocks, problem.row_loss.y, weights, problem.ridge)
    statistics = _survey(*data, intercept=problem.means is not None)[0]
    return problem.replace(loss=problem.row_loss.with_weights(weights), statistics=statistics)


@compiled("intercept")
def _survey(
    design: Design, blocks: Blocks, y: Array, weights: Array, ridge: Array, intercept: bool
) -> tuple[Statistics, Array]:
    statistics = Statistics.of(design, blocks, weights, intercept)
    return statistics, _is_sound(statistics, y, weights, ridge)


def _is_sound(statistics: Statistics, y: Array, weights: Array, ridge: Array) -> Array:
    assert statistics.norms is not None
    total = weights.sum()
    rows = jnp.all(jnp.isfinite(y) & (weights >= 0)[None, :])
    finite = jnp.isfinite(statistics.norms).all() & jnp.isfinite(total + ridge)
    return finite & rows & (total > 0) & (ridge >= 0)


def _is_valid(problem: Problem) -> Array:
    assert isinstance(problem.loss, SquaredLoss)
    sound = _is_sound(problem.statistics, problem.loss.y, problem.loss.weights, problem.ridge)
    return sound & problem.bounds.holds_zero()


def without_targets(problem: Problem) -> Problem:
    """Least squares with a single y of zeros. It is valid whatever the given y held."""
    assert isinstance(problem.loss, SquaredLoss)
    zeros = np.zeros((1, problem.shape[0]), problem.dtype)
    problem = problem.replace(loss=problem.loss.replace(y=zeros))
    # Concrete data has been checked already.
    return problem.replace(valid=_is_valid(problem)) if inputs.has_tracer(problem) else problem


def with_target(problem: Problem, y: Array) -> Problem:
    """From `without_targets`. A y that is not finite must not spoil shared derivatives."""
    xp = namespace(y)
    finite = xp.isfinite(y).all()
    loss = problem.loss.replace(y=xp.where(finite, y, 0)[None, :])
    return problem.replace(loss=loss, valid=finite & xp.asarray(problem.valid))


def _require_room(X: Any, dtype: np.dtype) -> None:
    if isinstance(X, np.ndarray):
        needed = math.prod(X.shape) * dtype.itemsize
    elif isinstance(X, jax.Array):
        return
    else:
        needed = 3 * (X.nnz * (dtype.itemsize + 4) + X.shape[1] * dtype.itemsize)
    memory.require(
        needed,
        f"X of shape {X.shape}",
        "use fewer columns, sparse X, float32 or mesh=",
        on_device=True,
    )
