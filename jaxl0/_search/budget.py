"""How much searching a problem gets.

Time, storage format and `max_s` play no part, so the same problem always gets the same answer.
Work is counted in entries of X read, and columns of zeros add none.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxl0 import _rules as rules
from jaxl0._problem.curvature import LARGEST_PROBED_DIAGONAL
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import namespace
from jaxl0._search.flow import PerLane

UNLIMITED = 2**30


class Budget(NamedTuple):
    """What a search may try. A count is one number, or one for each lane."""

    rounds: PerLane
    swaps: PerLane  # on the model, in one descent
    tries_pair: PerLane = True  # as in `Goal`
    model_restarts: PerLane = 0
    restarts: PerLane = 0  # from a part of the best subset, with new pools
    returns: int = rules.RETURNS
    refits: int = 0  # single swaps that the model expects to lose, judged on the true objective
    promising: PerLane = 0.0
    scanned: int = 0  # the largest s at which a round that fails scores every swap


def _in_blocks(problem: Problem, columns: int) -> int:
    return max(rules.LEAST_SWAP_BLOCKS, problem.blocks.most_within(columns))


def max_swap_size(problem: Problem) -> int:
    """The largest size that rounds fill in a lone solve or a path, and all that they reconsider."""
    return _in_blocks(problem, rules.MAX_SWAP_COLUMNS)


def max_swap_size_in_fold(problem: Problem, kept: int, effort: float = 1) -> int:
    """The largest size that rounds fill in a lane: a fold, or a half-sample."""
    columns = int(min(max(effort, 1) * rules.MAX_SWAP_COLUMNS_IN_FOLD, rules.MAX_SWAP_COLUMNS))
    return min(kept + _in_blocks(problem, columns), max_swap_size(problem))


def pool_size(problem: Problem, s: Any) -> Any:
    """In blocks. It is the same for every small s, so that lanes waste no room."""
    xp = np if isinstance(s, int) else namespace(s)
    members = xp.minimum(xp.maximum(s, max_swap_size_in_fold(problem, 0)), max_swap_size(problem))
    size = members * rules.LEAST_POOL // rules.MAX_SWAP_COLUMNS_IN_FOLD
    return xp.minimum(size, problem.blocks.count)


def pools_every_column(problem: Problem) -> bool:
    return bool(pool_size(problem, 0) == problem.blocks.count)


class Work(NamedTuple):
    """What the parts of a round cost, for each lane."""

    pooled: PerLane  # columns
    share_pooled: PerLane
    of_round: PerLane
    of_descent: PerLane  # filling the tableau, and as many swaps

    @staticmethod
    def at(problem: Problem, live: PerLane, s: PerLane) -> "Work":
        """`live` counts the columns that are not constant."""
        xp, live = namespace(live), live.astype("float32")
        width = problem.shape[1] / problem.blocks.count
        pooled = xp.maximum(xp.minimum(live, width * pool_size(problem, s).astype("float32")), 1)
        # Outputs that the loss couples make a refit take more steps, and longer ones.
        classes = 1 if problem.loss.quadratic else problem.loss.outputs
        of_round = float(problem.shape[0] * classes**2) * (live + pooled**2 / rules.GRAM_SPEEDUP)
        columns = width * (xp.minimum(s, max_swap_size(problem)).astype("float32") + 2)
        sweeps = 4 * columns * (columns * pooled + rules.STEP_OVERHEAD)
        of_descent = sweeps * (rules.GROUPS_TO_SWAP if problem.blocks.widest > 1 else 1)
        return Work(pooled, pooled / xp.maximum(live, 1), of_round, of_descent)


def _count(times: PerLane) -> PerLane:
    return namespace(times).minimum(times, UNLIMITED).astype("int32")


def _model_restarts(problem: Problem, work: Work, effort: float, spent: PerLane) -> PerLane:
    if not problem.loss.quadratic:
        return 0
    return _count(effort * namespace(spent).minimum(spent / work.of_descent, rules.MODEL_RESTARTS))


def _refits(problem: Problem, effort: float) -> int:
    fewest, most = rules.REFITS
    return int(
        min(effort * min(max(2 * rules.STEP_OVERHEAD / problem.shape[0], fewest), most), UNLIMITED)
    )


def largest_scanned(problem: Problem, effort: float) -> int:
    """The largest s at which every swap is scored; 0 if that is needless or cannot be done.
    A scan costs s products with X, and holds s times the longer side of X."""
    unprobed = not isinstance(problem.loss, RowLoss) and problem.shape[1] > LARGEST_PROBED_DIAGONAL
    if pools_every_column(problem) or unprobed or problem.blocks.widest > 1:
        return 0
    fitting = max(effort, 1) * rules.SCAN_ENTRIES / max(problem.shape)
    return int(min(effort * rules.MAX_SCANNED, rules.MAX_SWAP_COLUMNS, fitting))


def single_fit_budget(problem: Problem, live: PerLane, s: PerLane, effort: float) -> Budget:
    """For a fit that is wanted for its own sake."""
    xp, work = namespace(live), Work.at(problem, live, s)
    rounds = xp.clip(rules.MOST_WORK / Work.at(problem, live, 0 * s).of_round, *rules.ROUNDS)

    affordable = rules.SPARE_WORK / (work.of_round + work.of_descent)
    if problem.is_quadratic:  # within the pool, restarts on the model do the same for less
        affordable *= 1 - work.share_pooled
    # Above the default effort, even a large problem restarts.
    restarts = xp.maximum(effort * xp.minimum(affordable, rules.RESTARTS), effort - 1)

    # The pool deserves about what it cost to model, and more as it nears the whole table.
    gram = problem.shape[0] / rules.GRAM_SPEEDUP * work.pooled**2
    on_the_model = xp.maximum(gram, rules.SPARE_WORK * xp.maximum(4 * work.share_pooled**4, 0.25))
    # Where refits are cheap, a crude model, as of many classes, gets no veto over them.
    costly = xp.clip(1 - rules.SPARE_WORK / work.of_round, 0, 1).astype(problem.dtype)
    return Budget(
        rounds=xp.maximum(2, _count(effort * rounds)),
        swaps=UNLIMITED,
        model_restarts=_model_restarts(problem, work, effort, on_the_model),
        restarts=xp.where(s > 1, _count(restarts), 0),  # swaps reach every subset of one
        returns=int(min(max(effort * rules.RETURNS, 1), UNLIMITED)),
        refits=_refits(problem, effort),
        promising=rules.PROMISING * costly,
        scanned=largest_scanned(problem, effort),
    )


def fold_budget(problem: Problem, live: PerLane, s: PerLane, effort: float) -> Budget:
    """For one of the hundreds of fits of a cross-validation, which only have to predict well. It
    gets few rounds, since it starts from a smaller size's fit, and a larger one goes on from it."""
    work = Work.at(problem, live, s)
    on_the_model = rules.SPARE_WORK * (16 / work.pooled) ** 4
    return Budget(
        rounds=int(min(max(effort * rules.ROUNDS_IN_FOLD, 2), UNLIMITED)),
        swaps=UNLIMITED,
        model_restarts=_model_restarts(problem, work, effort, on_the_model),
        refits=refits_in_a_lane(problem, effort),
    )


def refits_in_a_lane(problem: Problem, effort: float) -> int:
    return _refits(problem, max(effort - 1, 0))


def gain_in_a_lane(effort: float) -> float:
    """The share of the objective that a round must gain for another to follow. After a smaller
    gain, the next pool would be much the same."""
    return rules.GAIN_IN_FOLD / min(max(effort, 1), 1e3) ** 4


def target_budget(problem: Problem, live: PerLane, s: PerLane, effort: float) -> Budget:
    """For one of the thousands of targets of `solve_each`. Bounds make its model inexact."""
    return Budget(
        rounds=rules.ROUNDS_FOR_A_TARGET,
        swaps=_count(effort * s.astype("float32")),
        tries_pair=False,
        refits=0 if problem.is_quadratic else _refits(problem, effort),
    )
