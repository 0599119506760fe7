"""The stage that proposes subsets. It sees a pool's quadratic model and never X, so one compiled
program serves every table, loss and driver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._compiled import compiled
from jaxl0._design.base import PLAIN_SUMS, dot
from jaxl0._design.support import pick
from jaxl0._problem.box import Bounds, Box
from jaxl0._problem.columns import append
from jaxl0._problem.pattern import Pattern
from jaxl0._problem.total import NoPlane, Plane
from jaxl0._search.local_search import Descent, Goal, local_search
from jaxl0._search.tableau import NONE, Allowed, QuadraticModel, Tableau, at, unresolved

TASKS = 8  # the most in one call


class Expansion(NamedTuple):
    """The loss to second order about a fit, on the pool's standardised columns and the intercept.
    It leaves out the ridge, so that several ridges can share it."""

    values: Array  # (outputs, p + 1)
    gradient: Array
    hessian: Array
    penalties: Array  # what a ridge of 1 adds to the Hessian's diagonal
    box: Bounds
    plane: Plane | NoPlane


class Roles(NamedTuple):
    """Of each position in the pool."""

    members: Array  # a mask of the support at which the loss was expanded, and the intercept
    movable: Array  # the others are as in `QuadraticModel` and `Allowed`
    leader: Array | None  # None without groups
    understatement: Array
    numbers: Array
    fixed: Array


class Tasks(NamedTuple):
    """Searches on one model. Fields that are marked have an entry for each of `TASKS`."""

    count: Array
    start: Array  # a mask of the pool
    ridge: Array  # (tasks,)
    s: Array
    goal: Goal  # with `below` for the first task
    is_ranked: Array  # whether each task must find a swap that gains less than the last one's
    threshold: Array
    ceiling: Array
    worthless: Array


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


@compiled("length", "widest", settings=PLAIN_SUMS)
def propose(
    pattern: Pattern, expansion: Expansion, roles: Roles, tasks: Tasks, length: int, widest: int
) -> Proposal:
    """A proposal for each task, of at most `length` columns in groups of at most `widest`."""
    bins = None if roles.leader is None else _bins(roles.leader, widest)

    def of_task(ridge: Array, below: Array) -> Proposal:
        model, sides = _model(pattern, expansion, roles, tasks, ridge, bins)
        # A pair may enter beyond s.
        empty = Tableau.empty(model, sides, min(length + 2 * widest + 1, roles.members.size))
        found = local_search(model, empty, tasks.start, tasks.goal._replace(below=below))
        return as_proposal(model, found, length)

    def add_task(i: Array, carry: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
        proposals, below = carry
        new = traced_once(at(tasks.ridge, i), below)
        proposals = jax.tree.map(
            lambda every, one: lax.dynamic_update_index_in_dim(every, one, i, 0), proposals, new
        )
        return proposals, jnp.where(tasks.is_ranked, new.swap_gain, below)

    traced_once = jax.jit(of_task)
    shapes = jax.eval_shape(traced_once, at(tasks.ridge, tasks.count), tasks.goal.below)
    blank = jax.tree.map(lambda one: jnp.zeros((tasks.ridge.size, *one.shape), one.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), tasks.count, add_task, (blank, tasks.goal.below))[0]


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
    pattern: Pattern,
    expansion: Expansion,
    roles: Roles,
    tasks: Tasks,
    ridge: Array,
    bins: Array | None,
) -> tuple[QuadraticModel, Array]:
    """With this ridge; and minus the model's gradient at zero."""
    values, gradient, hessian, penalties, box, plane = expansion
    hessian += jnp.diag(ridge * penalties)
    gradient += (ridge * penalties)[None, :] * values
    stiffness: Array | float = 0.0
    if isinstance(plane, Plane):
        held = plane._replace(members=plane.members & roles.members[None, :])
        gradient -= jnp.where(plane.members, held.multiplier(box, values, gradient), 0)
        stiffness = _stiffness(hessian, plane)
        hessian += jnp.where(plane.members & plane.members.T, stiffness, 0)
        box = _with_signs_that_balance(box, held.members, values)
    # The model takes a member to be at rest where its bound holds it.
    is_held = roles.members[None, :] & expansion.box.blocks(values, -gradient)
    gradient = jnp.where(is_held, 0, gradient)

    model = QuadraticModel(
        hessian=hessian,
        row=lambda j: at(hessian, j),
        diagonal=jnp.diagonal(hessian),
        leader=roles.leader,
        movable=roles.movable,
        understatement=roles.understatement,
        threshold=tasks.threshold,
        ceiling=tasks.ceiling,
        worthless=tasks.worthless,
        bins=bins,
        box=box,
        allowed=Allowed(pattern, roles.numbers, roles.fixed, tasks.s),
        stiffness=stiffness,
    )
    return model, dot(values, hessian) - gradient


def _stiffness(hessian: Array, plane: Plane) -> Array:
    """A stiff penalty on any change in the sum lets the model's moves stay as they are. It takes a
    quarter of the digits, and lets the model err by as small a share. A refit is exact."""
    largest = jnp.max(jnp.diagonal(hessian), where=plane.members[0], initial=0)
    return float(jnp.finfo(hessian.dtype).eps) ** -0.25 * jnp.where(largest > 0, largest, 1)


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
    order = jnp.argsort(leader).astype(jnp.int32)
    begins = jnp.argsort(order).astype(jnp.int32)[leader]
    bins = jnp.arange(-(-leader.size // widest), dtype=jnp.int32)[:, None]
    places = bins * widest + jnp.arange(min(2 * widest - 1, leader.size), dtype=jnp.int32)[None, :]
    positions = jnp.take(order, places, mode="clip")
    return jnp.where(
        (places < leader.size) & (begins[positions] // widest == bins), positions, NONE
    )
