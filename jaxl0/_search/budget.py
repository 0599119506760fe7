"""How much searching a problem gets.

Time, storage format and `max_s` play no part, so the same problem always gets the same answer.
Work is counted in entries of X read, and columns of zeros add none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._problem.curvature import LARGEST_PROBED_DIAGONAL
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._search.sizes import LANE_REACH

_WINDOW = 256  # columns; a round costs about the cube of the support that it reconsiders
_LEAST_POOL = 128  # columns
_FEWEST_BLOCKS = 16  # however wide the groups
GROUPS_TO_SWAP = 8  # only the cheapest are considered, since each needs a factorisation
PROMISING = 0.5  # a swap is looked into only if the entry regains this share of the exit's cost
RETURNS = 8  # restarts on the model end once so many have come back to the best subset

_SPARE_WORK = 2**23  # spent on restarts, however small the problem
_MOST_WORK = 2.0**32  # rounds stop at about this much
_GRAM_SPEEDUP = 8  # multiplications in a matrix product, for the time of one entry read
_STEP_OVERHEAD = 2**12  # what the smallest operation costs
_SCANNED, _SCAN_MEMORY = 64, 2**25  # blocks; entries

_RESTARTS, _MODEL_RESTARTS = 12, 48  # the most, at effort 1
_REFITS, _ROUNDS = (10, 64), (8, 1000)  # the least and the most
_ROUNDS_IN_A_LANE, _GAIN_IN_A_LANE = 4, 0.1


class Budget(NamedTuple):
    """What one round may try. A part that is None or a plain zero is not compiled."""

    swaps: Array | int  # on the model, in one descent
    model_restarts: Array | int | None  # after the one from the best pair; None for neither
    returns: int = RETURNS
    refits: int = 0  # single swaps that the model expects to lose, judged on the true objective
    promising: Array | float = 0.0
    scanned: int = 0  # the largest s at which a round that fails scores every swap


def _in_blocks(problem: Problem, columns: int) -> int:
    return max(_FEWEST_BLOCKS, problem.blocks.most_within(columns))


def window(problem: Problem) -> int:
    """The largest size that rounds fill in a lone solve or a path, and all that they reconsider."""
    return _in_blocks(problem, _WINDOW)


def reach(problem: Problem, kept: int, effort: float = 1) -> int:
    """The largest size that rounds fill in a lane: a fold, or a half-sample."""
    columns = int(min(max(effort, 1) * LANE_REACH, _WINDOW))
    return min(kept + _in_blocks(problem, columns), window(problem))


def pool_size(problem: Problem, s: Any, xp: Any = jnp) -> Any:
    """In blocks. It is the same for every small s, so that lanes waste no room."""
    members = xp.clip(s, reach(problem, 0), window(problem))
    return xp.minimum(members * _LEAST_POOL // LANE_REACH, problem.blocks.count)


def pools_every_column(problem: Problem) -> bool:
    return bool(pool_size(problem, 0, np) == problem.blocks.count)


def _live_columns(problem: Problem) -> Array:
    assert problem.scales is not None
    return jnp.sum(problem.scales > 0, dtype=jnp.int32).astype(jnp.float32)


def _pooled_columns(problem: Problem, s: Array) -> Array:
    width = problem.shape[1] / problem.blocks.count
    return jnp.clip(_live_columns(problem), 1, width * pool_size(problem, s).astype(jnp.float32))


def _share_pooled(problem: Problem, s: Array) -> Array:
    return _pooled_columns(problem, s) / jnp.maximum(_live_columns(problem), 1)


def _round_work(problem: Problem, s: Array) -> Array:
    """Outputs that the loss couples make a refit take more steps, and longer ones."""
    classes = 1 if problem.loss.quadratic else problem.loss.outputs
    gram = _pooled_columns(problem, s) ** 2 / _GRAM_SPEEDUP
    return float(problem.shape[0] * classes**2) * (_live_columns(problem) + gram)


def _descent_work(problem: Problem, s: Array) -> Array:
    """Of filling the tableau, and of as many swaps."""
    width = problem.shape[1] / problem.blocks.count
    columns = width * (jnp.minimum(s, window(problem)).astype(jnp.float32) + 2)
    sweeps = 4 * columns * (columns * _pooled_columns(problem, s) + _STEP_OVERHEAD)
    return sweeps * (GROUPS_TO_SWAP if problem.blocks.widest > 1 else 1)


def _count(times: Array) -> Array:
    return jnp.minimum(times, 2**30).astype(jnp.int32)


def rounds(problem: Problem, effort: float) -> Array:
    affordable = jnp.clip(_MOST_WORK / _round_work(problem, jnp.int32(0)), *_ROUNDS)
    return jnp.maximum(2, _count(effort * affordable))


def rounds_in_a_lane(effort: float) -> int:
    """Few, since a lane starts from a smaller size's fit, and a larger size goes on from it."""
    return int(np.clip(effort * _ROUNDS_IN_A_LANE, 2, 2**30))


def gain_in_a_lane(effort: float) -> float:
    """The share of the objective that a round must gain for another to follow. After a smaller
    gain, the next pool would be much the same."""
    return _GAIN_IN_A_LANE / float(np.clip(effort, 1, 1e3)) ** 4


def restarts(problem: Problem, s: Array, effort: float) -> Array:
    affordable = _SPARE_WORK / (_round_work(problem, s) + _descent_work(problem, s))
    if problem.is_quadratic:  # within the pool, restarts on the model do the same for less
        affordable *= 1 - _share_pooled(problem, s)
    # Above the default effort, even a large problem restarts.
    times = jnp.maximum(effort * jnp.minimum(affordable, _RESTARTS), effort - 1)
    return jnp.where(s > 1, _count(times), 0)  # swaps reach every subset of one


def _model_restarts(problem: Problem, s: Array, effort: float, work: Array) -> Array:
    return _count(effort * jnp.minimum(work / _descent_work(problem, s), _MODEL_RESTARTS))


def _refits(problem: Problem, effort: float) -> int:
    return int(min(effort * np.clip(2 * _STEP_OVERHEAD / problem.shape[0], *_REFITS), 2**30))


def largest_scanned(problem: Problem, effort: float) -> int:
    """The largest s at which every swap is scored; 0 if that is needless or cannot be done.
    A scan costs s products with X, and holds s times the longer side of X."""
    unprobed = not isinstance(problem.loss, RowLoss) and problem.shape[1] > LARGEST_PROBED_DIAGONAL
    if pools_every_column(problem) or unprobed or problem.blocks.widest > 1:
        return 0
    fitting = max(effort, 1) * _SCAN_MEMORY / max(problem.shape)
    return int(min(effort * _SCANNED, _WINDOW, fitting))


def alone(problem: Problem, s: Array, effort: float) -> Budget:
    """For a fit that is wanted for its own sake."""
    # The pool deserves about what it cost to model, and more as it nears the whole table.
    gram = problem.shape[0] / _GRAM_SPEEDUP * _pooled_columns(problem, s) ** 2
    work = jnp.maximum(gram, _SPARE_WORK * jnp.maximum(4 * _share_pooled(problem, s) ** 4, 0.25))
    # Where refits are cheap, a crude model, as of many classes, gets no veto over them.
    costly = jnp.clip(1 - _SPARE_WORK / _round_work(problem, s), 0, 1).astype(problem.dtype)
    return Budget(
        swaps=2**30,
        model_restarts=_model_restarts(problem, s, effort, work) if problem.loss.quadratic else 0,
        returns=int(np.clip(effort * RETURNS, 1, 2**30)),
        refits=_refits(problem, effort),
        promising=PROMISING * costly,
        scanned=largest_scanned(problem, effort),
    )


def in_a_lane(problem: Problem, s: Array, effort: float) -> Budget:
    """For one of the hundreds of fits of a cross-validation, which only have to predict well."""
    work = _SPARE_WORK * (16 / _pooled_columns(problem, s)) ** 4
    return Budget(
        swaps=2**30,
        model_restarts=_model_restarts(problem, s, effort, work) if problem.loss.quadratic else 0,
        refits=_refits(problem, max(effort - 1, 0)),
    )


def for_a_target(problem: Problem, s: Array, effort: float) -> Budget:
    """For one of the thousands of targets of `solve_each`. Bounds make its model inexact."""
    refits = 0 if problem.is_quadratic else _refits(problem, effort)
    return Budget(swaps=_count(effort * s.astype(jnp.float32)), model_restarts=None, refits=refits)
