"""What a selection compares, and how it judges. It imports no JAX."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxl0._families import Family
from jaxl0._linear_model import LinearModel
from jaxl0._proof.host import HostProblem
from jaxl0._runtime.arrays import EitherArray
from jaxl0._scaling import Penalty
from jaxl0._selection import ridges as automatic_ridges
from jaxl0._selection.automatic import AutomaticRange, distinct_rows
from jaxl0._selection.criteria import warn_if_not_counts
from jaxl0._selection.folds import Fold
from jaxl0._selection.ridges import Standardize
from jaxl0._selection.scores import noise_floor

FoldScoring = Callable[[LinearModel, Fold], float]


class Plan(NamedTuple):
    """The fields after `floor` come from `completed`."""

    folds: list[Fold]  # none for an information criterion
    criterion: str
    candidates: int
    one_se: bool
    scoring: FoldScoring | None = None  # in place of the held-out loss; higher is better
    floor: float = -np.inf  # losses up to this are exact fits
    sizes: np.ndarray | AutomaticRange = np.zeros(0, int)
    penalties: Sequence[Penalty] = ()
    if_separated: Sequence[Penalty] = ()  # compared instead if some coefficient runs off
    least_ridge: float = 0.0  # what is fitted for a ridge of zero
    # A mask of the columns that a penalty may leave unscaled, while it standardises the others.
    # With None, the ridge is in the units of X.
    unscaled: np.ndarray | None = None

    @staticmethod
    def judging(
        y: EitherArray,
        weights: EitherArray,
        is_squares: bool,
        folds: list[Fold],
        criterion: str,
        candidates: int,
        one_se: bool,
        scoring: FoldScoring | None,
    ) -> "Plan":
        """Without its sizes and penalties. y has a row for each output."""
        if not folds and isinstance(weights, np.ndarray):
            warn_if_not_counts(weights, criterion)
        has_floor = is_squares and folds and not scoring
        floor = noise_floor(y, weights) if has_floor else -np.inf
        return Plan(folds, criterion, candidates, one_se, scoring, floor)

    @property
    def activity(self) -> str:
        return "cross-validating" if self.folds else "comparing sizes"

    @property
    def largest(self) -> int:
        if isinstance(self.sizes, AutomaticRange):
            penalties = [*self.penalties, *self.if_separated]
            return max(self.sizes.largest(penalty.standardize) for penalty in penalties)
        return int(self.sizes.max())

    def completed(
        self,
        host: HostProblem,
        family: Family,
        sizes: np.ndarray | None,
        ridges: Sequence[float] | Literal["auto"],
        standardize: Standardize | None,
        max_s: int | None = None,
        fewest: int = 0,
    ) -> "Plan":
        """From the arguments of `select`. Columns of zeros play no part. An automatic range starts
        at the `fewest` blocks that reach a total."""
        columns = automatic_ridges.ColumnUse.of(host, standardize)
        plan = self._replace(unscaled=None if standardize is None else columns.unscaled)
        if sizes is None:
            blocks = np.union1d(host.labels[columns.nonzero], host.kept).size
            rows = distinct_rows(host.X, host.y, host.weights)
            by_loss = bool(self.folds) and not self.scoring
            kept = max(len(host.kept), fewest)
            blocks = host.blocks if fewest else blocks  # a column of zeros can hold a part of it
            sizing = AutomaticRange.of(rows, columns.used, blocks, kept, by_loss)
            if not any(ridges):  # without a ridge, scaling makes no difference
                sizing = sizing._replace(rows=sizing.identified)
            free = sizing.free if max_s is None else min(sizing.free, max_s - kept)
            plan = plan._replace(sizes=sizing._replace(free=free))
        else:
            plan = plan._replace(sizes=sizes)
        if not isinstance(ridges, str):
            ridges = sorted(set(ridges))  # an automatic range walks among neighbours
            return plan._replace(penalties=[Penalty(ridge, bool(standardize)) for ridge in ridges])

        compared = penalties = automatic_ridges.compared(host, family, columns, standardize)
        if not automatic_ridges.is_needed(host, family, columns):
            penalties = [Penalty(0.0, bool(standardize))]
        may_separate = family.outcomes(host.y[:, -1]) and not penalties[0].ridge
        return plan._replace(
            penalties=penalties,
            if_separated=[each for each in compared if each.ridge and may_separate],
            least_ridge=automatic_ridges.least(family, host.weights),
        )
