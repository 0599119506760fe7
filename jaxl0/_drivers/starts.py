"""From a request to the batch and the first fits of a search."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._checks.inputs import has_tracer
from jaxl0._drivers import loop
from jaxl0._drivers.request import Request
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled
from jaxl0._search.batch import COUNTED, Batch, Facts, Fit, Lane, Lanes, live_columns
from jaxl0._search.flow import PerLane, for_each, readable, stage
from jaxl0._status import Status

_null_model = compiled("has_intercept")(loop.null_model)


class Start(NamedTuple):
    """Of each lane."""

    fit: Fit
    s: PerLane  # the nearest that the constraints allow
    status: PerLane  # running, unless the request is refused
    keep: PerLane
    facts: Facts


def start(
    problem: Problem, lanes: Lanes, sizes: PerLane, request: Request, room: int
) -> tuple[Batch, Start]:
    """A lane for each of the sizes, with room for so many blocks."""
    # Newton's method is the same at every effort, so all efforts share its programs.
    options, traced = dataclasses.replace(request.options, effort=1.0), has_tracer(sizes)
    has_features = request.keep.size or request.w0 is not None or problem.total is not None
    if traced or has_features or problem.design.devices > 1 or not _is_plain(problem):
        max_s = request.max_s if traced else room
        own = request.replace(max_s=max_s, options=options, trace_length=None)
        first = _as_any_method(problem, lanes, sizes, own)
    else:
        first = _without_features(problem, lanes, sizes)
    batch = Batch(problem, lanes, first.keep[0], first.facts, options, room, 1, traced)
    return batch, first._replace(fit=first.fit.with_length(batch.length, problem.shape[1]))


def _is_plain(problem: Problem) -> bool:
    return (
        isinstance(problem.loss, RowLoss) and not problem.pattern.restricts and bool(problem.valid)
    )


@stage
def _as_any_method(problem: Problem, lanes: Lanes, sizes: Array, request: Request) -> Start:
    def of_lane(lanes: Lanes, s: Array) -> Start:
        own = lanes.applied_to(problem).standardised()
        state = loop.without_memory(own, s, request)
        counts = jnp.stack([getattr(state.stats, name) for name in COUNTED])
        fit = Lane(own, None, state.unit).fit_at(state.point, state.residual, counts)
        return Start(fit, state.s, state.status, state.keep, Facts.of(own, state.unit, state.keep))

    return for_each(of_lane, jnp.ones(sizes.size, bool), lanes, sizes)


def _without_features(problem: Problem, lanes: Lanes, sizes: np.ndarray) -> Start:
    """The same where it is mostly bookkeeping, which spares a quarter of a table's compiling."""
    # The squared loss takes NumPy's arrays, and so needs no program at all.
    null_model = loop.null_model if problem.loss.quadratic else _null_model
    problem = problem.replace(loss=readable(problem.loss), statistics=readable(problem.statistics))
    zeros = np.zeros((problem.loss.outputs, problem.shape[0]), problem.dtype)
    zero, most = problem.dtype.type(0), np.int32(problem.blocks.count)

    def of_lane(lanes: Lanes, s: np.int32) -> Start:
        own = lanes.applied_to(problem)
        level, _, objective, unit = null_model(
            own.row_loss, own.offset, zeros, has_intercept=own.has_intercept
        )
        level, none, counts = np.asarray(level), np.int32([]), np.zeros(len(COUNTED), np.int32)
        fit = Fit(none, level[:, None], zeros[0, :0], level, objective, zero + np.inf, zero, counts)
        constant = own.row_loss.weights.sum() ** -0.5 * own.has_intercept
        facts = Facts(unit, constant, live_columns(own), np.int32(0), most)
        status = np.int32(Status.INVALID_SIZE if s < 0 else Status.RUNNING)
        return Start(fit, s.clip(0, most), status, none, facts)

    return for_each(of_lane, np.ones(sizes.size, bool), readable(lanes), sizes)
