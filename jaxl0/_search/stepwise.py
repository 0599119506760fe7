"""Stepwise selection over ascending sizes: a light search for folds and for large paths.

The sizes are cut into stages. A stage screens one pool, and its sizes need no other pass over X.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._problem.problem import Problem
from jaxl0._search import budget, moves
from jaxl0._search.model import quadratic_model
from jaxl0._search.pool import screen, steepness
from jaxl0._search.proposals import Neighbourhood, entered, try_subset, try_swaps
from jaxl0._search.refit import Fit, minimiser, refit
from jaxl0._search.tableau import Tableau
from jaxl0._steps.state import State

T = TypeVar("T")
FIRST_STAGE = 4  # blocks; each later stage doubles the size
SWAPS, EXACT_SWAPS = 2, 8  # per size at effort 1; more where the model is the whole problem


def stages(problem: Problem, largest: int, effort: float) -> np.ndarray:
    """Rows (lower, upper): a stage fits the sizes above its lower end, up to its upper."""
    most, window = problem.blocks.limit(largest), budget.window(problem)
    whole = budget.pool_size(problem, 0, effort, np) >= problem.blocks.count
    ends = [-1, most if whole and problem.is_quadratic and most <= window else FIRST_STAGE]
    while ends[-1] < most:
        ends.append(ends[-1] + min(ends[-1], window // 2))
    ends[-1] = 2**31 - 1
    return np.column_stack([ends[:-1], ends[1:]]).astype(np.int32)


def run_stage(
    problem: Problem,
    state: State,
    fit: Fit,
    products: Array,
    sizes: Array,
    stage: Array,
    effort: float,
    record: Callable[[T, Array, Fit], T],
    records: T,
    polish: bool,
) -> tuple[Fit, T]:
    """Take `fit` through the stage, with `record(records, position, fit)` at each of its sizes.

    Of equal sizes only the last is recorded. `products` is the loss's gradient at the fit. Unless
    `polish` is set, least squares takes its coefficients from the model alone.
    """
    most, exact = problem.blocks.limit(state.max_s), problem.is_quadratic
    upper = jnp.minimum(jnp.minimum(stage[1], sizes[-1]), most)
    upper = jnp.maximum(upper, problem.blocks.size(fit.point.support))
    capacity = int(budget.pool_size(problem, most, effort, np))
    size = budget.pool_size(problem, upper, effort)
    if budget.pool_size(problem, 0, effort, np) >= problem.blocks.count:
        size = capacity
    scores = steepness(problem, products)
    columns, fixed = screen(problem, state.replace(s=upper), fit.point, scores, size, capacity)
    pool = problem.restrict(columns)

    swaps = int(min(effort * (EXACT_SWAPS if budget.model_is_exact(problem) else SWAPS), 2 * most))

    def neighbourhood(fit: Fit) -> Neighbourhood:
        measures = fit.residual < jnp.inf if swaps else None
        return Neighbourhood(
            pool, fixed, *quadratic_model(problem, state, fit.point, pool, measures)
        )

    def by_exact_model(fit: Fit, t: Tableau, s: Array) -> tuple[Fit, Tableau]:
        model = shared.model
        t = resized = moves.resize(model, t, shared.quota(problem, s))
        if swaps:
            t = moves.swap_while_gaining(model, resized, swaps, model.threshold)[0]
            fit = fit.counting(swaps=entered(model, resized, t))
        if polish or fixed.size:
            return refit(problem, state, fit, pool, fixed, model, t, jnp.array(jnp.inf)), t
        return fit._replace(point=minimiser(problem, fit.point, pool, fixed, t)[1]), t

    def by_refits(fit: Fit, s: Array) -> Fit:
        """One round to grow, and at the stage's end, more to swap."""
        sized = state.replace(s=s)

        def one_round(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
            fit, left = carry
            near = neighbourhood(fit)
            resized = moves.resize(near.model, near.tableau, near.quota(problem, s))
            if not swaps:
                return try_subset(problem, sized, fit, near, resized)[0], left - 1
            refits = jnp.int32(swaps)
            fit, improved = try_swaps(problem, sized, fit, near, resized, refits, left == 1)
            return fit, jnp.where(improved, left - 1, 0)

        first = (
            Fit.unfitted(fit.point)._replace(counts=fit.counts),
            jnp.where(s == upper, 1 + 2 * swaps, 1),
        )
        return (
            lax.while_loop(lambda c: c[1] > 0, one_round, first) if swaps else one_round(first)
        )[0]

    def visit(carry: tuple) -> tuple:
        position, fit, t, records = carry
        position = jnp.sum(sizes <= sizes[position], dtype=jnp.int32) - 1
        s = jnp.minimum(sizes[position], upper)
        fit, t = by_exact_model(fit, t, s) if exact else (by_refits(fit, s), None)
        records = record(records, position, fit)
        return position + 1, fit._replace(counts=jnp.zeros_like(fit.counts)), t, records

    # A size beyond the stage is visited as far as the stage's end, and again by the next stage.
    first = jnp.sum(sizes <= stage[0], dtype=jnp.int32)
    last = jnp.maximum(jnp.sum(sizes < stage[1]), jnp.sum(sizes <= stage[1]) - 1).astype(jnp.int32)
    if exact:
        shared = neighbourhood(fit)
    start = (first, fit.counting(gradients=1), shared.tableau if exact else None, records)
    _, fit, _, records = lax.while_loop(
        lambda c: c[0] <= jnp.minimum(last, sizes.size - 1), visit, start
    )
    return fit, records
