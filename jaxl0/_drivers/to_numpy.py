"""A problem's data on the host, for branch and bound and the automatic range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._problem.blocks import Groups
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._proof import policy
from jaxl0._proof.host import Derivatives, HostProblem
from jaxl0._runtime.compiled import compiled

_BATCH = 8  # one shape, so one program


def on_host(problem: Problem, keep: np.ndarray) -> HostProblem:
    """Its data, with no ridge and in its own precision. y numbers any classes."""
    loss, n = problem.row_loss, problem.shape[1]
    y = np.asarray(loss.y)
    if (indicators := loss.indicators(y)) is not None:
        y = np.argmax(indicators, axis=0)[None]
    blocks = problem.blocks
    labels = np.asarray(blocks.labels)[:n] if isinstance(blocks, Groups) else np.arange(n)
    weights = np.asarray(loss.weights, float)
    return HostProblem.of(
        problem.design.on_host(),
        y.T.astype(float),
        weights,
        problem.means is not None,
        labels,
        keep,
    )


def host_problem(problem: Problem, keep: np.ndarray) -> HostProblem:
    """With all that a proof needs."""
    loss, n = problem.row_loss, problem.shape[1]
    if obstacle := policy.obstacle(problem.constraint, loss.family.couples_rows):
        raise ValueError(f"certify does not take {obstacle}")
    loss = jax.tree.map(lambda leaf: np.asarray(leaf, float), loss)
    penalties = problem.replace(
        loss=loss, statistics=jax.device_get(problem.statistics)
    ).penalties()
    host = on_host(problem, keep)
    host = host._replace(
        X=host.X.astype(float, copy=False),
        y=np.asarray(loss.y).T,
        penalties=np.broadcast_to(penalties, problem.design.width)[:n].astype(float),
    )
    if loss.quadratic:
        return host
    offset = np.zeros_like(loss.y) if problem.offset is None else np.asarray(problem.offset, float)
    with jax.enable_x64(True):
        level = np.asarray(_level(loss, offset))
    return host._replace(
        derivatives=_in_batches(loss, offset),
        curvature_bound=loss.curvature_bound,
        nonnegative=loss.nonnegative,
        level=level,
    )


@compiled()
def _level(loss: RowLoss, offset: Array) -> Array:
    return loss.best_constant(offset)


def _in_batches(loss: RowLoss, offset: np.ndarray) -> Derivatives:
    @jax.enable_x64(True)
    def derivatives(z: np.ndarray) -> Any:
        padded = np.concatenate([z + offset, np.zeros((-len(z) % _BATCH, *z.shape[1:]))])
        parts = [_derivatives(loss, some) for some in np.split(padded, len(padded) // _BATCH)]
        return tuple(np.concatenate(field)[: len(z)] for field in zip(*parts, strict=True))

    return derivatives


@compiled()
def _derivatives(loss: RowLoss, predictors: Array) -> tuple[Array, Array, Array]:
    def at(z: Array) -> tuple[Array, Array, Array]:
        units = jnp.broadcast_to(jnp.eye(len(z), dtype=z.dtype)[:, :, None], (len(z), *z.shape))
        return loss.value(z), loss.slope(z), jax.vmap(loss.curvature(z).apply)(units)

    return jax.vmap(at)(predictors)
