"""The public constructors of problems."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxl0 import _fork, _memory
from jaxl0._compiled import compiled
from jaxl0._design.base import Design
from jaxl0._design.distribute import LocalColumns, on_mesh
from jaxl0._design.identity import Identity
from jaxl0._design.transfer import on_one_device
from jaxl0._problem import inputs
from jaxl0._problem.blocks import Blocks, Groups
from jaxl0._problem.labels import group_labels
from jaxl0._problem.losses import (
    ElementwiseLoss,
    FunctionLoss,
    LogisticLoss,
    MultinomialLoss,
    RowLoss,
    SquaredLoss,
)
from jaxl0._problem.matrices import as_matrix, working_dtype
from jaxl0._problem.problem import Problem, Statistics


def least_squares(
    X: Any,
    y: Any,
    *,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    weights: Any = None,
    feature_groups: Any = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * (y - Xw - b)**2) / 2 + ridge * ||w||**2 / 2`.

    Args:
        X: m rows by n features. A NumPy or JAX array, any SciPy sparse matrix, BCOO or BCSR.
        y: m targets, or an (m, k) array of k outputs that share one support.
        ridge: the weight of the penalty, in the units of the coefficients.
        intercept: whether to fit b. It is not penalised and does not count towards s.
        weights: m weights, zero or more. An integer weight acts as that many copies of the row.
        feature_groups: a label for each column, or lists of column indices. A group enters and
            leaves as one, and s counts groups.
        mesh: a mesh with one axis, over which the columns of X are split.

    >>> import jaxl0, numpy as np
    >>> jaxl0.least_squares(np.eye(4), [3.0, 0.5, -2.0, 1.0], intercept=True).shape
    (4, 4)
    """
    return _on_rows(SquaredLoss, X, y, ridge, intercept, weights, feature_groups, mesh, many=True)


def logistic(
    X: Any,
    y: Any,
    *,
    ridge: ArrayLike = 1e-10,
    intercept: bool = False,
    weights: Any = None,
    feature_groups: Any = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * log(1 + exp(-y * (Xw + b)))) + ridge * ||w||**2 / 2`.

    `y` holds -1 and 1, or 0 and 1, or booleans. The tiny default ridge keeps the coefficients
    finite when the classes can be separated. The other arguments are those of `least_squares`.
    """
    problem = _on_rows(LogisticLoss, X, y, ridge, intercept, weights, feature_groups, mesh)
    assert isinstance(problem.loss, RowLoss)
    y = problem.loss.y
    traced = inputs.is_traced(y)
    xp: Any = jnp if traced else np
    y = xp.asarray(y)[0]
    positive = y == 1
    labelled = positive | (y == y[xp.argmin(positive)]) & ((y == 0) | (y == -1))
    both_classes = (positive.any() & ~positive.all()) | (y.size == 1)
    if traced:
        problem = problem.replace(valid=problem.valid & labelled.all() & both_classes)
    else:
        inputs.require("y", y, labelled, "logistic takes two classes, labelled -1 and 1 or 0 and 1")
        if not both_classes:
            raise ValueError(f"y has only one class ({y[0]:g}); logistic needs rows of both")
    signs = xp.where(positive, 1, -1).astype(y.dtype)
    return problem.replace(loss=problem.loss.replace(y=signs[None, :]))


def multinomial(
    X: Any,
    y: Any,
    *,
    ridge: ArrayLike = 1e-10,
    intercept: bool = False,
    weights: Any = None,
    feature_groups: Any = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `-sum(weights * log(softmax(XW + b)[y])) + ridge * ||W||**2 / 2`.

    `y` numbers the k classes from 0. W is (n, k), and each of its rows sums to zero. A feature is
    in the model for all classes or for none. A traced `y` cannot tell k, so give it as an (m, k)
    array of indicators. The other arguments are those of `logistic`.

    >>> import jaxl0, numpy as np
    >>> X = np.array([[0.0, 1], [0, 2], [1, 3], [0, 4], [0, 5], [1, 6]])
    >>> solution = jaxl0.solve(jaxl0.multinomial(X, [0, 0, 1, 1, 2, 2], intercept=True), 1)
    >>> solution.support.tolist(), solution.predict(X).argmax(axis=1).tolist()
    ([1], [0, 0, 1, 1, 2, 2])
    """
    y = inputs.as_indicators(y)
    problem = _on_rows(
        MultinomialLoss, X, y, ridge, intercept, weights, feature_groups, mesh, many=True
    )
    if inputs.is_traced(y):
        return problem.replace(valid=problem.valid & inputs.is_indicator(y).all())
    return problem


def erm(
    loss: Callable[[Array, Array], Array],
    X: Any,
    y: Any,
    *,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    weights: Any = None,
    feature_groups: Any = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * loss(Xw + b, y)) + ridge * ||w||**2 / 2`.

    `loss(predictions, targets)` returns one value per row, and is convex and differentiable in
    the predictions, as `optax.losses.huber_loss` is. A new function object compiles anew, so
    define it once. The other arguments are those of `least_squares`.
    """
    if not callable(loss):
        raise TypeError("loss must be a function of (predictions, targets), and comes before X")

    def make(y: Array, weights: Array) -> RowLoss:
        rows = jax.ShapeDtypeStruct(weights.shape, y.dtype)
        shape = jax.eval_shape(loss, rows, rows).shape
        if shape != rows.shape:
            raise ValueError(
                f"loss must return one value per row, shape {rows.shape}, but returns shape "
                f"{shape}; leave out the sum or mean, or use jaxl0.smooth"
            )
        return ElementwiseLoss(y, weights, loss)

    return _on_rows(make, X, y, ridge, intercept, weights, feature_groups, mesh)


def smooth(f: Callable[..., Array], n: int, *, args: tuple[Any, ...] = ()) -> Problem:
    """The problem `f(w, *args)` for `w` of length `n`, with derivatives by autodiff.

    Pass data through `args`, a tuple of arrays or pytrees of arrays. Data that `f` captures is
    compiled into the program, and cannot be batched or differentiated.

    >>> import jaxl0, jax.numpy as jnp
    >>> def distance(w, target):
    ...     return jnp.sum((w - target) ** 2)
    >>> problem = jaxl0.smooth(distance, 3, args=(jnp.array([1.0, -4.0, 2.0]),))
    >>> jaxl0.solve(problem, 1, method="apg+").support.tolist()
    [1]
    """
    if not callable(f):
        raise TypeError("f must be a function of (w, *args)")
    _fork.require_no_fork()
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive integer, the length of w; got {n!r}")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for a single argument write args=(data,)")
    args = jax.tree.map(lambda leaf: inputs.as_numbers("args", leaf), tuple(args))
    args = jax.tree.map(jnp.asarray, args)
    floats = {a.dtype for a in jax.tree.leaves(args) if a.dtype.kind == "f" and a.ndim}
    single = floats == {np.dtype(np.float32)}
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))
    shape = getattr(jax.eval_shape(f, jax.ShapeDtypeStruct((n,), dtype), *args), "shape", None)
    if shape != ():
        raise ValueError(f"f must return a single number, but returns shape {shape}; sum it")
    zero: Any = np.zeros((), dtype)
    valid: Any = np.array(True)
    design, statistics = Identity(int(n), dtype), Statistics(None, None, zero)
    return Problem(design, Blocks(int(n)), FunctionLoss(args, f), zero, statistics, valid)


def _on_rows(
    make_loss: Callable[[Array, Array], RowLoss],
    X: Any,
    y: Any,
    ridge: ArrayLike,
    intercept: bool,
    weights: Any,
    feature_groups: Any,
    mesh: Mesh | None,
    many: bool = False,
) -> Problem:
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False; got {intercept!r}")
    _fork.require_no_fork()
    X = as_matrix(X)
    if isinstance(X, LocalColumns) and mesh is None:
        raise ValueError("X holds only local columns, so mesh= is needed too")
    held = X.block if isinstance(X, LocalColumns) else X
    y = inputs.as_outputs("y", y, held.shape[0], many)
    dtype = working_dtype(held, y)
    weights = inputs.row_weights(weights, held.shape[0])
    ridge = inputs.as_scalar("ridge", ridge, dtype)
    if mesh is None:
        _require_room(held, dtype)
    with np.errstate(over="ignore"):
        y, weights = y.astype(dtype).T, weights.astype(dtype)

    design = on_one_device(X, dtype) if mesh is None else on_mesh(X, dtype, mesh)
    blocks = Blocks(n := design.shape[1])
    if feature_groups is not None and (labels := group_labels(feature_groups, n)).max() < n - 1:
        blocks = Groups.of(labels, design.width)
    statistics, valid = _survey(design, blocks, y, weights, ridge, intercept=bool(intercept))
    if not inputs.is_traced(valid) and not valid:
        # The norms see every entry, so X is searched only when something is known to be wrong.
        inputs.require_finite("X", np.asarray(held) if isinstance(held, jax.Array) else held)
        raise ValueError(
            f"X, y or weights hold values too large for {dtype}, or another process has a missing "
            "value; rescale the data" + (", or turn on jax_enable_x64" * (dtype == np.float32))
        )
    return Problem(design, blocks, make_loss(y, weights), jax.device_put(ridge), statistics, valid)


def with_rows(problem: Problem, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Problem:
    """The same problem on other rows. y has a column for each output."""
    loss = problem.loss.replace(y=y.astype(problem.dtype).T)
    problem = problem.replace(design=on_one_device(X, problem.dtype), loss=loss)
    return reweighted(problem, weights.astype(problem.dtype))


def reweighted(problem: Problem, weights: Any) -> Problem:
    """The same rows with other weights. X is shared, not copied."""
    assert isinstance(problem.loss, RowLoss)
    data = (problem.design, problem.blocks, problem.loss.y, weights, problem.ridge)
    statistics = _survey(*data, intercept=problem.means is not None)[0]
    return problem.replace(loss=problem.loss.replace(weights=weights), statistics=statistics)


@compiled("intercept")
def _survey(
    design: Design, blocks: Blocks, y: Array, weights: Array, ridge: Array, intercept: bool
) -> tuple[Statistics, Array]:
    statistics = Statistics.of(design, blocks, weights, intercept)
    assert statistics.norms is not None
    rows, total = jnp.all(jnp.isfinite(y) & (weights >= 0)[None, :]), weights.sum()
    finite = jnp.isfinite(statistics.norms).all() & jnp.isfinite(total + ridge)
    return statistics, finite & rows & (total > 0) & (ridge >= 0)


def _require_room(X: Any, dtype: np.dtype) -> None:
    if isinstance(X, np.ndarray):
        needed = math.prod(X.shape) * dtype.itemsize
    elif isinstance(X, jax.Array):
        return
    else:
        needed = 3 * (X.nnz * (dtype.itemsize + 4) + X.shape[1] * dtype.itemsize)
    _memory.require(
        needed, f"X of shape {X.shape}", "use fewer columns, sparse X, float32 or mesh="
    )
