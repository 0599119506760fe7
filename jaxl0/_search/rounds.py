"""A round of a lone search: screen a pool, model the objective there, and find a better subset."""

import numpy as np

from jaxl0._search.batch import Batch, Fit
from jaxl0._search.budget import Budget
from jaxl0._search.flow import PerLane, repeat, when
from jaxl0._search.model import neighbourhood, with_true_drop_costs
from jaxl0._search.pool import Pool, screen
from jaxl0._search.proposals import Aim, Outcome, improve
from jaxl0._search.scan import scan

_Pools = tuple[Outcome, Pool, PerLane]  # the last counts the pools still allowed


def search_round(batch: Batch, active: PerLane, fit: Fit, aim: Aim, budget: Budget) -> Outcome:
    """If the first pool fails, a scan looks for columns beyond it that deserve a second one."""
    xp = batch.xp
    may_drop = (fit.residual < np.inf) | (batch.problem.blocks.size(fit.support) > aim.s)

    def on_pool(carry: _Pools, active: PerLane) -> _Pools:
        before, pool, pools_left = carry
        near = neighbourhood(batch, active, before.fit, pool)
        if budget.refits:  # it ranks the swaps that get those refits
            near = with_true_drop_costs(batch, active & may_drop, near, before.fit)
        outcome = improve(batch, active, near, before.fit, aim, budget)
        again = active & (pools_left > 1) & ~outcome.improved & ~outcome.perfect
        if budget.scanned:
            pool, again = when(
                again, lambda: scan(batch, again, near, outcome.fit, aim, budget), (pool, again)
            )
        return outcome, pool, again.astype("int32")

    scans = ~aim.is_restart & (aim.s <= budget.scanned) & (budget.scanned > 0)
    pools = xp.where(active, 1 + scans.astype("int32"), 0)
    first = Outcome.before(batch, fit.counting(gradients=active))
    return repeat(
        lambda carry: carry[2] > 0, on_pool, (first, screen(batch, active, fit, aim.s), pools)
    )[0]
