"""When a proof is tried, and for how long. Work is counted in rough nanoseconds, not by a clock."""

import math
from typing import NamedTuple

from jaxl0 import _rules as rules
from jaxl0._proof.convex import newton_work

SECONDS_IF_ASKED = 60.0
WORK_TO_COMPILE = 5e9  # about what the search takes, so a proof within this makes it needless


def obstacle(constraint: str | None, couples_rows: bool) -> str | None:
    """What rules out any proof, if anything does. A proof needs a term for each row."""
    return "a Cox model or an ordinal one" if couples_rows else constraint


class Allowance(NamedTuple):
    before_search: float  # work
    in_all: float = math.inf
    seconds: float = math.inf


class Shape(NamedTuple):
    """Of a problem that may be proved unasked."""

    rows: int
    columns: int
    blocks: int
    outputs: int
    quadratic: bool

    @property
    def needs_no_jax(self) -> bool:
        qr_work = self.rows * self.columns**2
        is_narrow = self.columns <= rules.WIDEST_WITHOUT_JAX
        return self.quadratic and is_narrow and qr_work <= rules.MOST_QR_WORK

    def work_to_score(self, trees: int) -> float:
        """For each of the trees that choose a size. Zero if the search should score instead."""
        blocks = min(self.blocks, rules.WIDEST_WITHOUT_JAX)
        guess = rules.SMALLEST_TREE * rules.TREE_GROWTH_FOR_ALL_SIZES**blocks
        if self.blocks < self.columns:
            guess *= rules.GROUPS_COST
        allowed = rules.WORK_TO_CHOOSE / trees
        return allowed if self.needs_no_jax and 3 * guess <= allowed else 0

    def allowance(self, sizes: int, seconds: float | None) -> Allowance:
        """To prove so many sizes. If `seconds` are given, only they limit the whole."""
        before = self._work_before_search(sizes)
        if seconds is None:
            return Allowance(before, self._work_in_all(sizes))
        return Allowance(before, seconds=seconds)

    def _work_before_search(self, sizes: int) -> float:
        if not self.needs_no_jax:
            return 0
        return rules.CHEAP_PROOF * sizes * (100 if self.blocks <= rules.SURELY_CHEAP else 1)

    def _work_in_all(self, sizes: int) -> float:
        if self.quadratic:
            cheap = self.needs_no_jax
        else:
            refit = newton_work(self.rows, self.columns + 1, self.outputs)
            cheap = (
                self.blocks <= 2 * rules.SURELY_CHEAP
                and rules.TREE_GROWTH**self.blocks * refit <= 2 * rules.CHEAP_PROOF
            )
        return 2 * rules.CHEAP_PROOF * sizes if cheap else 0
