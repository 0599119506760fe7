"""How much searching a problem gets.

Every figure follows from the shape, s and the effort. Time, storage format and `max_s` play no
part, so the same problem always gets the same answer. Work is counted in entries of X read.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._problem.curvature import LARGEST_PROBED_DIAGONAL
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem

WINDOW = 256  # the most columns of the support that a round reconsiders
WHOLE_POOL = 256  # up to this many columns, the pool is all of them
LARGEST_GRAM = 4096  # columns
CANDIDATES = 96  # the least number of columns that the pool adds to the support
FEWEST_BLOCKS = 16  # in the window and among the candidates, however wide the groups
GROUPS_TO_SWAP = 8  # only the cheapest are considered, since each needs a factorisation
PROMISING = 0.5  # a swap is looked into only if the entry regains this share of the exit's cost

SPARE_WORK = 2**23  # spent on restarts, however small the problem
MOST_WORK = 2**32  # rounds stop at about this much
GRAM_SPEEDUP = 8  # multiplications in a matrix product, for the time of one entry read
STEP_OVERHEAD = 2**12  # what the smallest operation costs
SCAN_WORK, SCAN_MEMORY = 3e8, 2**25

RESTARTS, MODEL_RESTARTS = 12, 48  # the most, at effort 1
RETURNS = 8  # restarts on the model end once so many have come back to the best subset
REFITS, ROUNDS, SCANNED = (10, 64), (8, 1000), (64, WINDOW)  # the least and the most


def _in_blocks(problem: Problem, columns: int) -> int:
    return max(FEWEST_BLOCKS, columns * problem.blocks.count // problem.shape[1])


def window(problem: Problem) -> int:
    """The most blocks of the support that a round reconsiders."""
    return _in_blocks(problem, WINDOW)


def pool_size(problem: Problem, s: Any, effort: float, xp: Any = jnp) -> Any:
    """Blocks in the pool: those open to change, and the candidates."""
    members = xp.minimum(s, window(problem))
    candidates = xp.maximum(2 * members, _in_blocks(problem, CANDIDATES))
    scaled = (xp.asarray(candidates, xp.float32) * min(max(effort, 0.25), 16) ** 0.5).astype(
        xp.int32
    )
    return xp.minimum(members + scaled, problem.blocks.count)


def round_pool_size(problem: Problem, s: Any, effort: float, xp: Any = jnp) -> Any:
    whole = problem.shape[1] <= WHOLE_POOL
    return problem.blocks.count if whole else pool_size(problem, s, effort, xp)


def model_is_exact(problem: Problem) -> bool:
    return problem.is_quadratic and problem.shape[1] <= WHOLE_POOL


def shares_gram(problem: Problem, max_s: int, targets: int) -> bool:
    """Whether one Gram matrix of all the columns fits, and repays its cost over the targets."""
    m, n = problem.shape
    fits = n <= LARGEST_GRAM and problem.blocks.limit(max_s) <= window(problem)
    repays = m * n * n / GRAM_SPEEDUP <= MOST_WORK or n <= CANDIDATES * targets
    return problem.is_quadratic and fits and repays


def _classes(problem: Problem) -> int:
    """Outputs that the loss couples. Each makes a refit take more steps, and longer ones."""
    return 1 if problem.loss.quadratic else problem.loss.outputs


def round_work(problem: Problem, effort: float) -> float:
    m, n = problem.shape
    pool = problem.blocks.columns_in(int(round_pool_size(problem, 0, effort, np)))
    return m * (n + pool**2 / GRAM_SPEEDUP) * _classes(problem) ** 2


def _afford(times: float, bounds: tuple[int, int], effort: float) -> int:
    return int(min(effort * np.clip(times, *bounds), 2**30))


def rounds(problem: Problem, effort: float) -> int:
    return max(2, _afford(MOST_WORK / round_work(problem, effort), ROUNDS, effort))


def rounds_after_lanes(problem: Problem, s: int) -> int:
    """For the fit that follows a cross-validation. Two rounds cost less than its folds did.

    A longer search fits noise that the folds never had to, and predicts worse.
    """
    return 2 if s <= window(problem) else 0


def refits(problem: Problem, effort: float) -> int:
    """Single swaps that are judged on the true objective, before a round gives up."""
    return _afford(2 * STEP_OVERHEAD / problem.shape[0], REFITS, effort)


def restarts(problem: Problem, s: Any, effort: float, xp: Any = jnp) -> Any:
    if model_is_exact(problem):
        return xp.int32(0)
    work = round_work(problem, effort) + _descent_work(problem, s, effort, xp)
    # Above the default effort, even a large problem restarts.
    times = xp.clip(effort * xp.minimum(SPARE_WORK / work, RESTARTS), min(effort - 1, 2**30), 2**30)
    return xp.where(s > 1, times, 0).astype(xp.int32)  # swaps reach every subset of one


def may_restart(problem: Problem, effort: float) -> bool:
    """False if no s can afford a restart, so that none need be compiled."""
    return bool(restarts(problem, 2, effort, np))


def _descent_work(problem: Problem, s: Any, effort: float, xp: Any = jnp) -> Any:
    """Of filling the tableau, and of as many swaps."""
    width = problem.shape[1] / problem.blocks.count
    pool = width * xp.asarray(round_pool_size(problem, s, effort, xp), xp.float32)
    columns = width * (xp.minimum(xp.asarray(s, xp.float32), window(problem)) + 2)
    return (GROUPS_TO_SWAP if width > 1 else 1) * columns * (4 * columns * pool + 4 * STEP_OVERHEAD)


def model_restarts(problem: Problem, s: Array, effort: float) -> Array:
    allowance: Any = 4 * SPARE_WORK
    if not model_is_exact(problem):  # the pool is a guess, and deserves about what it cost to model
        pool = jnp.asarray(round_pool_size(problem, s, effort), jnp.float32)
        allowance = jnp.maximum(SPARE_WORK / 4, problem.shape[0] / GRAM_SPEEDUP * pool**2)
    times = jnp.minimum(allowance / _descent_work(problem, s, effort), MODEL_RESTARTS)
    return jnp.minimum(effort * times, 2**30).astype(jnp.int32)


def returns(effort: float) -> int:
    return int(np.clip(effort * RETURNS, 1, 2**30))


def promising(problem: Problem) -> float:
    """With few columns refits are cheap, and a crude model, as of many classes, gets no veto."""
    return PROMISING * (problem.shape[1] > WHOLE_POOL)


def largest_scanned(problem: Problem, effort: float) -> int:
    """The largest s at which every swap is scored; 0 if that is needless or too costly."""
    m, n = problem.shape
    unprobed = not isinstance(problem.loss, RowLoss) and n > LARGEST_PROBED_DIAGONAL
    if n <= WHOLE_POOL or unprobed or problem.blocks.widest > 1:
        return 0
    fitting = max(effort, 1) * SCAN_MEMORY / max(m, n)
    return int(min(effort * max(SCANNED[0], SCAN_WORK / (m * n)), SCANNED[1], fitting))
