"""What a problem's rows amount to: their weights, their clusters, and the columns they can carry.

Nothing here looks at a fit, so a choice made from it cannot flatter a test.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._checks import inputs
from jaxl0._problem.blocks import Groups
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled
from jaxl0._selection.rows import tallied_cases


class Sample(NamedTuple):
    weights: np.ndarray  # with a mean of 1 or more over the rows that count
    clusters: np.ndarray | None  # numbers the sets of rows that may depend on each other
    varying: np.ndarray  # a mask of the columns that are not constant
    labels: np.ndarray  # each column's block
    rows: int  # or cases, if the rows are tallies
    are_tallies: bool
    events: float  # rows with the rarest outcome; infinite for a loss that has none

    @staticmethod
    def of(problem: Problem, groups: Any) -> "Sample":
        loss, (m, n) = problem.row_loss, problem.shape
        weights = np.asarray(loss.weights)
        counted = weights > 0
        cases = tallied_cases(problem)
        y = np.asarray(loss.y)
        indicators = loss.indicators(y)
        targets = y[0] if indicators is None else np.asarray(indicators).argmax(axis=0)
        outcomes = loss.family.outcomes(targets)
        blocks = problem.blocks
        return Sample(
            weights / min(weights[counted].mean(), 1),
            cases if groups is None else inputs.label_numbers("groups", groups, m),
            np.asarray(_scales(problem))[:n] > 0,
            np.asarray(blocks.labels)[:n] if isinstance(blocks, Groups) else np.arange(n),
            int(counted.sum()) if cases is None else np.unique(cases[counted]).size,
            cases is not None,
            min((float(counted[outcome].sum()) for outcome in outcomes), default=np.inf),
        )

    def room(self, share: float = 1.0) -> int:
        """The most columns that this share of the rows can carry."""
        by_rows = share * self.rows / rules.TEST_ROWS_PER_COLUMN
        return int(min(by_rows, share * self.events / rules.TEST_EVENTS_PER_COLUMN))

    def method(self, how: str) -> str:
        if how != "auto":
            return how
        most = min(self.room(), rules.TEST_MOST_COLUMNS, rules.TEST_MOST_CELLS // self.rows)
        return "full" if self.varying.sum() <= most else "splits"

    @property
    def size(self) -> str:
        """For messages."""
        events = f" ({self.events:,.0f} with the rarest outcome)" * (self.events < self.rows)
        return f"{self.rows:,} {'cases' if self.are_tallies else 'rows'}{events}"

    @property
    def is_plain(self) -> bool:
        """Whether every row is one independent observation."""
        return self.clusters is None and bool(np.allclose(self.weights[self.weights > 0], 1))


@compiled()
def _scales(problem: Problem) -> Array | None:
    return problem.standardised().scales
