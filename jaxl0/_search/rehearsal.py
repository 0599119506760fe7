"""Compiling all the stages of a round at once, before the first is needed."""

import numpy as np

from jaxl0._runtime.compiled import rehearse
from jaxl0._search.batch import Batch, Fit
from jaxl0._search.budget import Budget, max_swap_size
from jaxl0._search.flow import PerLane
from jaxl0._search.model import neighbourhood, proposals, with_true_drop_costs
from jaxl0._search.pool import screen
from jaxl0._search.proposals import Aim, goal_of
from jaxl0._search.refit import refit
from jaxl0._search.scan import scan


def compile_round(batch: Batch, fit: Fit, s: PerLane, budget: Budget) -> None:
    """It changes only the speed. A stage that is left out compiles when it is first called."""

    def every_stage(batch: Batch, fit: Fit) -> None:
        active, aim = batch.full(True, bool), Aim.plain(batch, s, batch.full(1))
        near = neighbourhood(batch, active, fit, screen(batch, active, fit, s))
        ridges = np.zeros(batch.tasks, aim.tol.dtype)
        goal, count = goal_of(batch, near, aim, budget), batch.full(1, "int32")
        found = proposals(batch, near, fit, s, goal, ridges, count, ~active)
        to_beat = np.zeros((s.size, batch.tasks), aim.tol.dtype)
        if not batch.problem.is_quadratic:  # an exact refit only evaluates
            refit(batch, near, fit, found, ridges, aim.tol, to_beat, to_beat > 0)
        if budget.refits:
            with_true_drop_costs(batch, active, near, fit)
        if budget.scanned and np.any(s <= budget.scanned):
            scan(batch, active, near, fit, aim, budget)

    if not batch.is_traced and batch.room <= max_swap_size(batch.problem):
        rehearse(every_stage, batch, fit)
