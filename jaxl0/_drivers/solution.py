"""What a solve returns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._checks import inputs
from jaxl0._design.base import dot
from jaxl0._design.support import densify
from jaxl0._problem.matrices import as_matrix
from jaxl0._runtime.pytree import PyTree, static
from jaxl0._status import Status
from jaxl0._steps.state import Stats

_SHOWN = 12


class Trace(NamedTuple):
    """One entry per iteration, in arrays of length `max_iter`.

    Entries from `stats.iterations` on are NaN, or -1 in the integer arrays. Under
    `jax_debug_nans`, infinity takes the place of NaN.
    """

    objective: Array
    residual: Array
    gradients: Array  # so far
    cg_steps: Array  # so far
    unchanged: Array  # iterations since the support last changed


class Solution(PyTree):
    """A fitted subset, or a batch of them with leading axes on every field.

    Attributes:
        support: the chosen features, ascending, padded with n to the room that `max_s` needs.
        values: their coefficients; zero for padding. With k outputs or classes, a row of k each.
        intercept: zero unless the problem has one. With k outputs or classes, k of them. For
            `ordinal`, the ascending thresholds.
        objective: the loss plus the ridge penalty.
        residual: the method's measure of stationarity, which is compared with `tol`.
        status: a `Status` code.
        swap_optimal: true only if every swap of one feature was checked and none gains.
        stats: counts of the work done.
        trace: a `Trace` if one was asked for.
        n: the number of features.
        passes: the passes over X that the gradients took. Pruning makes it less than
            `stats.gradients`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> solution = jaxl0.solve(problem, 1, method="pg")
    >>> solution.support.tolist(), bool(solution.converged)
    ([1], True)
    """

    support: Array
    values: Array
    intercept: Array
    objective: Array
    residual: Array
    status: Array
    swap_optimal: Array
    stats: Stats
    trace: Trace | None
    n: int = static()
    passes: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """In earlier releases every gradient took a pass."""
        vars(self).update({"passes": fields["stats"].gradients} | fields)

    @property
    def size(self) -> Array:
        """The number of columns chosen. Without groups it is s, unless no further one helps."""
        return (self.support < self.n).sum(axis=-1)

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)

    @property
    def w(self) -> Array:
        """All n coefficients; with k outputs or classes, shaped (n, k)."""
        return densify(self.support, self.values, self.n)

    def predict(self, X: Any) -> Array:
        """The linear predictor `X @ w + intercept`, or for `ordinal`, `X @ w`.

        A batch adds its axes in front.
        """
        if self.values.ndim > self.support.ndim:
            outputs = self.replace(
                support=self.support[..., None, :], values=jnp.swapaxes(self.values, -1, -2)
            )
            return jnp.swapaxes(outputs.predict(X), -1, -2)
        constant = added_constant(self)[..., None]
        if inputs.is_jax_sparse(X) and inputs.has_tracer(X):
            products = jnp.vectorize(lambda w: X @ w, signature="(n)->(m)")(self.w)
            return products + constant
        X = as_matrix(X)
        if X.shape[1] != self.n:
            raise ValueError(f"X has {X.shape[1]} columns, but the model was fitted on {self.n}")
        if not inputs.has_tracer(X):
            inputs.require_finite("X", np.asarray(X) if isinstance(X, Array) else X)
        if inputs.is_scipy_sparse(X):
            entries = X.tocoo()
            X = (entries.data.astype(self.values.dtype), *entries.coords)
            return _predict_sparse(X, self.w, entries.shape[0]) + constant
        support = self.support
        if isinstance(X, np.ndarray) and not inputs.has_tracer(support):  # move only what is used
            used, position = np.unique(np.minimum(support, self.n - 1), return_inverse=True)
            X, support = X[:, used], position.reshape(support.shape)  # type: ignore[assignment]
        return _predict_dense(X, support, self.values) + constant

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("this is a single solution, not a batch; its feature count is .size")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        count = len(self)
        if isinstance(index, int | np.integer) and not -count <= index < count:
            raise IndexError(f"index {index} is out of range for a batch of {count} solutions")
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda field: field[index], self)

    def __iter__(self) -> Iterator["Solution"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        if inputs.has_tracer(self) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Solution(n={self.n}, support={self.support!r})"
        host = jax.device_get(self)
        if np.ndim(host.status):
            return (
                f"Solution(batch of {' x '.join(map(str, host.status.shape))}, "
                f"{np.sum(host.converged)} converged)\n"
                f"  size       {_brief(host.size)}\n  objective  {_brief(host.objective)}"
            )
        verdict = Status(int(host.status)).message + ", swap-optimal" * bool(host.swap_optimal)
        values = host.values[: host.size]
        lines = [
            f"Solution({host.size} of {self.n} features, "
            f"objective {host.objective:.6g}, {verdict})",
            f"  support    {_brief(host.support[: host.size])}",
            f"  values     {_brief(values) if values.ndim == 1 else f'shaped {values.shape}'}",
        ]
        level = _brief(host.intercept) if host.intercept.ndim else f"{host.intercept:.4g}"
        return "\n".join(lines + [f"  intercept  {level}"] * bool(host.intercept.any()))


def added_constant(solution: Solution) -> Array:
    """The intercept; or zero where a single output has several, which are ordinal thresholds."""
    if solution.intercept.ndim == solution.values.ndim:
        return 0 * solution.intercept[..., 0]
    return solution.intercept


def _brief(array: Any) -> str:
    flat = np.ravel(array)
    shown = [str(x) if flat.dtype.kind == "i" else f"{x:.4g}" for x in flat[:_SHOWN]]
    return "[" + ", ".join(shown + ["..."] * (flat.size > _SHOWN)) + "]"


@jax.jit
def _predict_dense(X: Array, support: Array, values: Array) -> Array:
    def predict(support: Array, values: Array) -> Array:
        return dot(jnp.take(X, support, axis=1, mode="clip").astype(values.dtype), values)

    return jnp.vectorize(predict, signature="(k),(k)->(m)")(support, values)


@jax.jit(static_argnames="m")
def _predict_sparse(entries: tuple[Array, Array, Array], w: Array, m: int) -> Array:
    data, rows, columns = entries
    products = jax.lax.map(
        lambda w: jax.ops.segment_sum(data * w[columns], rows, m), w.reshape(-1, w.shape[-1])
    )
    return products.reshape(*w.shape[:-1], m)
