"""The stage that proposes subsets. It sees a pool's quadratic model and never X, so one compiled
program serves every table, loss and driver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import FOR_SMALL_KERNELS
from jaxl0._design.support import pick
from jaxl0._problem.box import Bounds, Box
from jaxl0._problem.columns import append
from jaxl0._problem.pattern import Pattern
from jaxl0._problem.total import NoPlane, Plane
from jaxl0._runtime.compiled import compiled
from jaxl0._search.local_search import Descent, Goal, local_search
from jaxl0._search.tableau import (
    NONE,
    Allowed,
    QuadraticModel,
    Tableau,
    at,
    first_largest,
    unresolved,
)

# One call has room for so many lanes and tasks, whatever the driver, so that all share a program.
LANES, TASKS = 6, 12


class Expansion(NamedTuple):
    """The loss to second order about a fit, on the pool's standardised columns and the intercept.
    It leaves out the ridge, so that several ridges can share it."""

    values: Array  # (outputs, p + 1)
    gradient: Array
    sides: Array  # minus the gradient at zero
    hessian: Array  # on the columns before they are scaled
    scales: Array
    diagonal: Array
    penalties: Array  # what a ridge of 1 adds to it
    box: Bounds
    plane: Plane | NoPlane


class Roles(NamedTuple):
    """Of each position in the pool."""

    members: Array  # a mask of the support at which the loss was expanded, and the intercept
    movable: Array  # the others are as in `QuadraticModel` and `Allowed`
    leader: Array | None  # None without groups
    drop_cost_correction: Array
    numbers: Array
    fixed: Array


class Search(NamedTuple):
    """What a lane asks of its model."""

    start: Array  # a mask of the pool
    s: Array
    goal: Goal
    threshold: Array  # these three are as in `QuadraticModel`
    ceiling: Array
    worthless: Array


class Tasks(NamedTuple):
    lane: Array
    ridge: Array
    is_needed: Array
    is_ranked: Array  # whether its swap must gain less than that of the task before


class Proposal(NamedTuple):
    """A subset of the pool, and the model minimised on it."""

    chosen: Array  # (p + 1,)
    values: Array  # (outputs, p + 1)
    positions: Array  # (k + 1,): of the chosen columns, then NONE, and last of the intercept
    inverse: Array  # (k + 1, k + 1); in the column of a spanned one, minus its regression
    diagonal: Array  # (k + 1,): of the Hessian
    swap_gain: Array  # as in `Descent`
    is_resolved: Array  # whether no gain was lost in the Hessian's rounding
    stiffness: Array


@compiled("length", "widest", settings=FOR_SMALL_KERNELS)
def propose(
    pattern: Pattern,
    lanes: tuple[Expansion, Roles, Search],
    tasks: Tasks,
    length: int,
    widest: int,
) -> Proposal:
    """A proposal for each needed task, of at most `length` columns in groups of up to `widest`."""

    @jax.jit
    def of_task(i: Array, last_gain: Array) -> Proposal:
        task = jax.tree.map(lambda field: at(field, i), tasks)
        expansion, roles, search = jax.tree.map(lambda field: at(field, task.lane), lanes)
        model, sides = _model(pattern, expansion, roles, search, task.ridge, widest)
        # A pair may enter beyond s.
        empty = Tableau.empty(model, sides, min(length + 2 * widest + 1, roles.members.size))
        goal = search.goal._replace(below=jnp.where(task.is_ranked, last_gain, search.goal.below))
        return as_proposal(model, local_search(model, empty, search.start, goal), length)

    def first_after(i: Array | int) -> Array:
        later = tasks.is_needed & (jnp.arange(tasks.lane.size, dtype=jnp.int32) > i)
        return first_largest(later.astype(jnp.int32), above=0)

    def add_task(carry: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
        proposals, i = carry
        new = of_task(i, at(proposals.swap_gain, i - 1))
        proposals = jax.tree.map(
            lambda every, one: lax.dynamic_update_index_in_dim(
                every, one, i, 0, allow_negative_indices=False
            ),
            proposals,
            new,
        )
        return proposals, first_after(i)

    first = first_after(NONE)
    shapes = of_task.eval_shape(first, at(tasks.ridge, first))
    blank = jax.tree.map(lambda one: jnp.zeros((tasks.lane.size, *one.shape), one.dtype), shapes)
    return lax.while_loop(lambda carry: carry[1] != NONE, add_task, (blank, first))[0]


def as_proposal(model: QuadraticModel, found: Descent, length: int) -> Proposal:
    t = found.tableau
    present, positions = lax.top_k(t.chosen[:-1].astype(jnp.float32), length)
    positions = append(jnp.where(present > 0, positions, NONE), t.chosen.size - 1)
    is_swept = (positions != NONE) & pick(t.swept, positions)
    rows = pick(pick(t.rows, pick(t.slot, positions)), positions, 1)
    return Proposal(
        chosen=t.chosen,
        values=jnp.where(t.swept[None, :], t.sides, 0 * t.sides),  # a NaN anywhere must show
        positions=positions,
        inverse=jnp.where(is_swept[:, None] & (positions != NONE)[None, :], -rows, 0),
        diagonal=pick(model.diagonal, positions),
        swap_gain=found.swap_gain,
        is_resolved=~unresolved(model, t),
        stiffness=jnp.asarray(model.stiffness, t.sides.dtype),
    )


def _model(
    pattern: Pattern, expansion: Expansion, roles: Roles, search: Search, ridge: Array, widest: int
) -> tuple[QuadraticModel, Array]:
    """With this ridge; and minus the model's gradient at zero."""
    values, gradient, sides, hessian, scales, diagonal, penalties, box, plane = expansion
    hessian = hessian * scales[:, None] * scales[None, :]
    penalties *= ridge
    gradient += penalties[None, :] * values
    diagonal += penalties
    stiffness: Array | float = 0.0
    if isinstance(plane, Plane):
        held = plane._replace(members=plane.members & roles.members[None, :])
        multiplier = jnp.where(plane.members, held.multiplier(box, values, gradient), 0)
        # A stiff penalty on any change in the sum lets the model's moves stay as they are. It takes
        # a quarter of the digits, and lets the model err by as small a share. A refit is exact.
        largest = jnp.max(diagonal, where=plane.members[0], initial=0)
        stiffness = float(jnp.finfo(values.dtype).eps) ** -0.25 * jnp.where(largest > 0, largest, 1)
        stiff = jnp.where(plane.members, stiffness, 0)
        gradient -= multiplier
        sides += multiplier + stiff * jnp.sum(values, where=plane.members)
        hessian += jnp.where(plane.members.T, stiff, 0)
        diagonal += stiff[0]
        box = _with_signs_that_balance(box, held.members, values)
    if box.limits:  # the model takes a member to be at rest where its bound holds it
        is_held = roles.members[None, :] & expansion.box.blocks(values, -gradient)
        sides += jnp.where(is_held, gradient, 0)

    # Outside groups, no move reads the Hessian's diagonal but through `diagonal`.
    model = QuadraticModel(
        hessian=hessian if roles.leader is None else hessian + jnp.diag(penalties),
        row=lambda j: at(hessian, j),
        diagonal=diagonal,
        leader=roles.leader,
        movable=roles.movable,
        drop_cost_correction=roles.drop_cost_correction,
        threshold=search.threshold,
        ceiling=search.ceiling,
        worthless=search.worthless,
        bins=None if roles.leader is None else _bins(roles.leader, widest),
        box=box,
        allowed=Allowed(pattern, roles.numbers, roles.fixed, search.s),
        stiffness=stiffness,
    )
    return model, sides


def _with_signs_that_balance(box: Bounds, held: Array, values: Array) -> Bounds:
    """Under a total, a column can enter below zero only if a member can rise, and the reverse."""
    if not isinstance(box, Box):
        return box
    at_upper = held.any() & jnp.all(values >= box.upper, where=held)
    at_lower = held.any() & jnp.all(values <= box.lower, where=held)
    lower, upper = jnp.where(at_upper, 0, box.lower), jnp.where(at_lower, 0, box.upper)
    return Box(lower[:, :-1], upper[:, :-1]).with_free_intercept()


def _bins(leader: Array, widest: int) -> Array:
    """With the groups laid end to end, bin i takes those that begin in its `widest` places."""
    if leader.size < 2 * widest:  # one bin holds them all
        return jnp.arange(leader.size, dtype=jnp.int32)[None, :]
    order = jnp.argsort(leader).astype(jnp.int32)
    begins = jnp.argsort(order).astype(jnp.int32)[leader]
    bins = jnp.arange(-(-leader.size // widest), dtype=jnp.int32)[:, None]
    places = bins * widest + jnp.arange(2 * widest - 1, dtype=jnp.int32)[None, :]
    positions = jnp.take(order, places, mode="clip")
    return jnp.where(
        (places < leader.size) & (begins[positions] // widest == bins), positions, NONE
    )
