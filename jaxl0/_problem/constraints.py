"""Checking what the caller asks of the coefficients, and putting it in a problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxl0._checks import domains, inputs
from jaxl0._checks.labels import group_labels
from jaxl0._checks.patterns import AtMost, PatternLike, require_pattern
from jaxl0._design.base import Design
from jaxl0._problem.blocks import Blocks, Groups
from jaxl0._problem.box import Box
from jaxl0._problem.pattern import Caps, Pattern, Rule
from jaxl0._problem.problem import Problem
from jaxl0._problem.total import Total
from jaxl0._runtime.arrays import BoundsLike, FeatureGroups, namespace


class Constraints(NamedTuple):
    """As they were given to a builder."""

    feature_groups: FeatureGroups
    bounds: BoundsLike
    pattern: PatternLike
    total: ArrayLike | None = None

    def blocks(self, design: Design) -> Blocks:
        n = design.shape[1]
        if self.feature_groups is None:
            return Blocks(n)
        labels = group_labels(self.feature_groups, n)
        return Groups.of(labels, design.width) if labels.max() < n - 1 else Blocks(n)

    def imposed_on(self, problem: Problem) -> Problem:
        """It has the blocks already."""
        problem = problem.replace(pattern=as_pattern(self.pattern, problem.blocks, problem.dtype))
        if self.bounds is not None:
            box = _box(self.bounds, problem.design, problem.dtype)
            valid = problem.valid & box.holds_zero() if inputs.has_tracer(box) else problem.valid
            problem = problem.replace(bounds=box, valid=valid)
        return problem if self.total is None else _with_total(problem, self.total, self.bounds)


def _box(bounds: BoundsLike, design: Design, dtype: Any) -> Box:
    padding = (0, design.width - design.shape[1])
    lower, upper = (
        namespace(side).pad(side.astype(dtype), padding)[None]
        for side in domains.checked_bounds(bounds, design.shape[1])
    )
    return Box(lower, upper)


def as_pattern(pattern: PatternLike, blocks: Blocks, dtype: Any) -> Pattern:
    require_pattern(pattern)
    if pattern is None:
        return Pattern()
    if not isinstance(pattern, AtMost):
        return Rule(pattern, blocks.count, np.dtype(dtype))
    labels, caps = pattern.numbered(blocks.n)
    if not isinstance(blocks, Groups):
        return Caps.of(labels, caps)
    groups: np.ndarray = np.asarray(blocks.labels)[: blocks.n]
    of_groups: np.ndarray = labels[np.unique(groups, return_index=True)[1]]
    # Two labels with no cap come to the same.
    least_cap: np.ndarray = caps[labels].clip(max=caps[of_groups[groups]])
    differs: np.ndarray = (of_groups[groups] != labels) & (least_cap < blocks.n)
    if differs.any():
        raise ValueError(
            f"column {differs.argmax()} has another label in at_most than the rest of its feature "
            "group; a group enters as one, so its columns must share a label"
        )
    return Caps.of(of_groups, caps)


def _with_total(problem: Problem, given: ArrayLike, bounds: BoundsLike) -> Problem:
    total = inputs.as_numbers("total", given)
    if total.ndim:
        raise ValueError("total must be a single number; to try several, use jax.vmap")
    lower, upper = _shared_bounds(bounds, problem.shape[1])
    signed = inputs.has_tracer(lower) or bool(lower < 0)
    _require_a_projection(problem, signed)

    xp: Any = jnp if inputs.has_tracer(total, lower, upper) else np
    total, n = xp.asarray(total, problem.dtype), problem.shape[1]
    largest = xp.abs(xp.where(total > 0, upper, lower))
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = xp.abs(total) / largest * (1 - 4 * np.finfo(problem.dtype).eps)
    fewest = xp.where(total == 0, 0, xp.clip(xp.ceil(needed), 1, n + 1))
    most = n if not isinstance(problem.pattern, Caps) else int(np.sum(problem.pattern.caps))
    valid = xp.isfinite(total) & (fewest <= most)
    if xp is jnp:
        problem = problem.replace(valid=problem.valid & valid)
    elif not np.isfinite(total):
        raise ValueError(f"total must be finite; got {total}")
    elif not valid:
        raise ValueError(
            f"total={total:g} is out of reach at any s: even {most} coefficients between the "
            f"bounds {lower:g} and {upper:g} cannot sum to it"
        )
    return problem.replace(total=Total(total, xp.asarray(fewest).astype(np.int32), signed))


def _shared_bounds(bounds: Any, n: int) -> tuple[Any, Any]:
    """With bounds that differ, choosing the nearest subset is a knapsack problem."""
    bounds = (None, None) if bounds is None else bounds
    sides = domains.checked_bounds(bounds, n)
    for given, side in zip(bounds, sides, strict=True):
        if np.ndim(given) and (inputs.has_tracer(side) or side.min() < side.max()):
            raise ValueError(
                "total needs bounds that are the same for all columns; give two numbers"
            )
    return sides[0][0], sides[1][0]


def _require_a_projection(problem: Problem, signed: bool) -> None:
    """For these combinations, no quick and exact one is known."""
    if problem.loss.outputs > 1:
        raise ValueError("total takes one output; give one target at a time")
    if problem.blocks.widest > 1:
        raise ValueError(
            "total does not take feature_groups, nor a category of three or more levels"
        )
    if isinstance(problem.pattern, Rule):
        raise ValueError("total does not take a rule of your own as pattern; it takes at_most")
    if problem.pattern.restricts and signed:
        raise ValueError("total takes a pattern only with a lower bound of 0, as in (0, None)")
