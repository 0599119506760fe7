"""Plain least squares for many targets, with no screening: all of X is their pool.

The targets share its Gram matrix, and each product with X serves a batch of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import even_batch
from jaxl0._drivers.request import Request
from jaxl0._drivers.solution import Solution
from jaxl0._problem.assemble import with_target
from jaxl0._problem.box import Unbounded
from jaxl0._problem.columns import append
from jaxl0._problem.losses import SquaredLoss
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._runtime.compiled import compiled
from jaxl0._search import budget
from jaxl0._search.evaluate import Evaluation
from jaxl0._search.flow import for_each, repeat, where
from jaxl0._search.local_search import Goal, descend
from jaxl0._search.newton import precision_at
from jaxl0._search.propose import Proposal, as_proposal
from jaxl0._search.refinement import Refinement, refined
from jaxl0._search.tableau import NONE, Allowed, QuadraticModel, Tableau, at
from jaxl0._status import Status
from jaxl0._steps.state import State

_BATCH_ENTRIES = 2**20
_MOST_TARGETS = 256
_LARGEST_GRAM = 4096  # columns
_COLUMNS_PER_TARGET = 96  # a Gram matrix of so many costs about what one target's rows of it do


@compiled()
def on_every_column(problem: Problem, targets: Array, sizes: Array, request: Request) -> Solution:
    """A solution for each target. The problem is from `without_targets`."""
    problem, count, n = problem.standardised(), len(targets), problem.shape[1]
    assert isinstance(problem.loss, SquaredLoss)
    pool = problem.restrict(jnp.arange(n, dtype=jnp.int32))
    curvature = problem.curvature(problem.loss.y)
    is_shared = n <= min(_LARGEST_GRAM, _COLUMNS_PER_TARGET * count)
    hessian = pool.hessian(curvature) if is_shared else None
    diagonal = pool.hessian_diagonal(curvature)[0] if hessian is None else jnp.diagonal(hessian)
    shared = _Shared(problem, request, pool, hessian, diagonal)

    size = even_batch(count, min(_BATCH_ENTRIES // sum(problem.shape), _MOST_TARGETS))
    # An invalid size ends at once, so it is a free filler for the last batch.
    sizes = jnp.pad(sizes, (0, -count % size), constant_values=-1).reshape(-1, size)
    targets = jnp.pad(targets, ((0, -count % size), (0, 0))).reshape(*sizes.shape, -1)
    found = lax.map(lambda batch: shared.solved(*batch), (targets, sizes))
    return jax.tree.map(lambda field: lax.collapse(field, 0, 2)[:count], found)


class _Round(NamedTuple):
    """Of each target, which is a lane with a single task."""

    found: Proposal
    fit: Refinement
    rounds: Array
    going: Array


class _Shared(NamedTuple):
    problem: Problem
    request: Request
    pool: Subspace
    hessian: Array | None  # without it, each row costs a product when it is needed
    diagonal: Array

    def solved(self, targets: Array, sizes: Array) -> Solution:
        problem, request = self.problem, self.request
        states = jax.vmap(lambda y, s: loop.without_memory(with_target(problem, y), s, request))(
            targets, sizes
        )
        zeros = jnp.zeros((len(targets), 1, 1, problem.shape[1]), problem.dtype)
        values = jnp.concatenate([zeros, states.point.values[:, None, :, -1:]], axis=-1)

        def evaluation(_: Array, values: Array) -> Evaluation:
            each = jax.vmap(self._evaluated)(targets, states.unit, values[:, 0])
            return jax.tree.map(lambda field: field[:, None], each)

        first = evaluation(sizes, values)
        sides = -first.gradient[:, 0]  # so the model's coefficients are steps from `values`
        resolution = float(jnp.finfo(problem.dtype).eps) ** 0.4
        allowance = budget.target_budget(problem, sizes, states.s, request.options.effort)

        def another(last: _Round, active: Array) -> _Round:
            before = last.fit.objective[:, 0], last.fit.threshold[:, 0]
            per_target = last.found.chosen[:, 0], sides, *before, states.s, states.keep
            found = for_each(self._proposed, active, *per_target, allowance.swaps)
            found = jax.tree.map(lambda field: field[:, None], found)
            found = found._replace(values=values + found.values)
            fit = refined(
                evaluation, active[:, None], found, self.pool.ridge[None, None], request.tol
            )
            stands = (fit.objective <= last.fit.objective + last.fit.threshold)[:, 0]
            found, fit = where(stands, (found, fit), (last.found, last.fit))
            # It has seen every column, so it is repeated only if the objective fell so far that
            # what passed for rounding may now matter.
            fell = (fit.objective < last.fit.objective - last.fit.threshold)[:, 0]
            again = fell & (before[1] > resolution * fit.objective[:, 0])
            return _Round(found, fit, last.rounds + 1, again & (last.rounds + 1 < allowance.rounds))

        last = repeat(lambda round: round.going, another, self._first_round(states, first))
        return jax.vmap(self._concluded)(
            states, jax.tree.map(lambda field: field[:, 0], last[:2]), last.rounds
        )

    def _first_round(self, states: State, first: Evaluation) -> _Round:
        support, values, _, objective = jax.tree.map(lambda field: field[:, None], states.point)
        n, length, zero = self.problem.shape[1], self._length, jnp.zeros_like(objective)
        support, values = support[..., :length], append(values[..., :length], values[..., -1])
        chosen = jax.vmap(among, (0, None))(support[:, 0], jnp.arange(n, dtype=jnp.int32))[:, None]
        found = Proposal(
            chosen=append(chosen, True),
            values=jnp.zeros_like(first.gradient),
            positions=append(jnp.where(support < n, support, NONE), n),
            inverse=jnp.zeros((*zero.shape, length + 1, length + 1), zero.dtype),
            diagonal=jnp.zeros_like(values[:, :, 0]),
            swap_gain=zero,
            is_resolved=zero > 0,
            stiffness=zero,
        )
        steps = jnp.zeros(zero.shape, jnp.int32)
        threshold = first.precision.threshold
        fit = Refinement(
            values, values, zero, objective, zero, zero + jnp.inf, threshold, steps, zero > 0
        )
        return _Round(found, fit, steps[:, 0], ~states.done)

    @property
    def _length(self) -> int:
        return min(
            self.problem.blocks.limit(self.request.max_s), budget.max_swap_size(self.problem)
        )

    def _evaluated(self, y: Array, unit: Array, values: Array) -> Evaluation:
        problem = with_target(self.problem, y)
        point = self.pool.replace(loss=problem.loss).point(values)
        gradient = self.pool.columns.rmatvec(problem.loss.slope(point.z))
        precision = precision_at(problem, unit, point, problem.curvature(point.z))
        return Evaluation(point.objective, jnp.zeros_like(unit), gradient, precision)

    def _row(self, j: Array) -> Array:
        if self.hessian is not None:
            return at(self.hessian, j)
        problem, n = self.problem, self.problem.shape[1]
        z = problem.restrict(j[None]).columns.matvec(
            jnp.stack([j < n, j == n])[None].astype(problem.dtype)
        )
        ridge = jnp.where(jnp.arange(n + 1, dtype=jnp.int32)[None] == j, self.pool.ridge, 0)
        return (self.pool.columns.rmatvec(problem.curvature(z).apply(z)) + ridge)[0]

    def _proposed(
        self,
        start: Array,
        sides: Array,
        objective: Array,
        threshold: Array,
        s: Array,
        keep: Array,
        swaps: Array,
    ) -> Proposal:
        problem, columns = self.problem, self.pool.columns.indices
        model = QuadraticModel(
            hessian=self.hessian,
            row=self._row,
            diagonal=self.diagonal,
            leader=None,
            movable=append(~among(keep, columns), False),
            drop_cost_correction=jnp.ones_like(self.diagonal),
            threshold=threshold,
            ceiling=objective - threshold,
            worthless=0.5 * threshold,
            bins=None,
            box=Unbounded(),
            allowed=Allowed(problem.pattern, append(columns, columns.size), columns[:0], s),
            stiffness=0.0,
        )
        goal = Goal(
            quota=s - problem.blocks.size(keep),
            barred=jnp.zeros_like(start),
            above=threshold,
            below=jnp.full_like(threshold, jnp.inf),
            promising=jnp.zeros_like(threshold),
            swaps=jnp.where(objective > threshold, swaps, 0),
            tries_pair=jnp.array(False),
            restarts=jnp.int32(0),
            returns=jnp.int32(0),
            seed=jnp.int32(0),
            drops_wrong_signs=jnp.array(False),
        )
        empty = Tableau.empty(model, sides, self._length + 1)
        return as_proposal(model, descend(model, empty, start, goal), self._length)

    def _concluded(
        self, state: State, last: tuple[Proposal, Refinement], rounds: Array
    ) -> Solution:
        (found, fit), n = last, self.problem.shape[1]
        support = jnp.where(found.positions[:-1] == NONE, n, found.positions[:-1])
        point = Point(support, fit.values, state.point.z, fit.objective)
        state = state.replace(point=point, residual=fit.residual)
        state = state.counting(iterations=rounds, gradients=rounds, newton_steps=fit.steps)
        state = state.ending(~jnp.isfinite(fit.objective), Status.NON_FINITE)
        state = state.ending(fit.residual <= state.tol, Status.CONVERGED)
        solution = loop.conclude(self.problem, state.ending(jnp.array(True), Status.STALLED), None)
        scored = (
            (found.swap_gain == -jnp.inf) & found.is_resolved & self.problem.pattern.is_explicit
        )
        return solution.replace(swap_optimal=scored & solution.converged)
