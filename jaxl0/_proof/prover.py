"""Choosing a tree for a table, running it, and reading off what it has proved."""

import functools
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._proof import relaxation
from jaxl0._proof.convex import NewtonRefits, SquaresRefits
from jaxl0._proof.dropping import DroppingTree
from jaxl0._proof.dual import DualTree
from jaxl0._proof.duality import ROUNDING_OF_SUMS
from jaxl0._proof.host import HostProblem, Subset
from jaxl0._proof.ledger import Ledger
from jaxl0._proof.refitting import RefittingTree
from jaxl0._proof.squares import Squares

OPTIMAL_GAP = 1e-6
NARROW = 100  # columns
_FITS_KEPT = 1024
_WIDEST_ENUMERATED = 1000
_MOST_ENUMERATED = 1e12  # in work, which is about nanoseconds

NO_BOUND = (
    "there is no useful lower bound for a table this wide, so the subset is not proved; add a "
    "ridge, lower s, or use fewer columns (with a ridge, only least squares and logistic have one)"
)


class Proof(NamedTuple):
    fitted: LinearModel
    lower_bound: float
    gap: float
    subsets: list[tuple[np.ndarray, float]]  # columns and objective, best first

    @property
    def optimal(self) -> bool:
        return self.gap <= OPTIMAL_GAP

    @property
    def converged(self) -> bool:
        """Whether the subset's refit did. One that did not has an infinite residual."""
        return self.fitted.residual < math.inf


class _Fits:
    """The fit of each subset. A tree may hold this, since it refers to no tree."""

    def __init__(self, host: HostProblem, squares: Squares | None) -> None:
        self.offered: dict[Subset, LinearModel] = {}
        self._refit = functools.lru_cache(_FITS_KEPT)(functools.partial(_refit, host, squares))

    def of(self, subset: Subset) -> LinearModel:
        own = self._refit(subset)
        offered = self.offered.get(subset, own)
        return offered if offered.objective < own.objective - 1e-9 * abs(own.objective) else own

    def objective(self, subset: Subset) -> float:
        return self.of(subset).objective


def _refit(host: HostProblem, squares: Squares | None, subset: Subset) -> LinearModel:
    columns = host.columns_of(subset)
    if host.derivatives is None and squares:
        return squares.fit(columns)
    small = host.restricted(columns)
    found = (
        NewtonRefits(small).fitted()
        if small.derivatives
        else Squares(small).fit(np.arange(columns.size))
    )
    return found._replace(support=columns)


class Prover:
    """`tree` is None if no useful bound exists. Work is counted in rough nanoseconds."""

    def __init__(self, host: HostProblem, sizes: Iterable[int], best: int = 1) -> None:
        self.host = host
        n = host.X.shape[1]
        sizes = [min(int(size), host.blocks) for size in sizes]
        null = host.restricted(np.zeros(0, int))
        floor = NewtonRefits(null).floor if host.derivatives else Squares(null).floor
        self.ledger = Ledger(sizes, host.blocks, best, floor)
        self.tree: DroppingTree | RefittingTree | DualTree | None = None
        self._smooth = _smooth_part(host) if n > NARROW else None
        enumerable = not self._smooth and n <= _WIDEST_ENUMERATED
        enumerable = enumerable and _has_bounds_or_few_subsets(host, max(sizes))
        self._squares = Squares(host) if enumerable else None
        self._fits = _Fits(host, self._squares)

        if self._smooth:
            self.tree = DualTree(host, self._smooth, self._fits.objective, self.ledger)
        elif self._squares:
            if host.derivatives is not None:
                self.tree = RefittingTree(host, NewtonRefits(host), self.ledger)
            elif host.blocks < n:
                self.tree = RefittingTree(host, SquaresRefits(self._squares), self.ledger)
            else:
                self.tree = DroppingTree(host, self._squares, self.ledger)

    def run(
        self,
        work: float = math.inf,
        until: float = math.inf,
        advance: Callable[[], object] = lambda: None,
    ) -> bool:
        """Up to a total of `work`, or the time `until` on the monotonic clock. True if it ended.

        It goes on at least until every size has a subset.
        """
        tree = self.tree
        while tree and not tree.done:
            spent = tree.work >= work or time.monotonic() >= until
            if spent and all(self.ledger.entries.values()):
                break
            tree.step()
            advance()
        return tree is not None and tree.done

    def offer(self, fit: LinearModel, size: int) -> None:
        """A fit found by other means. If it is short of the size, any blocks fill it.

        It stands for its subset wherever a refit here falls short of it.
        """
        listed = [*self.host.kept, *self.host.labels[fit.support].tolist(), *range(size)]
        subset = tuple(sorted(list(dict.fromkeys(listed))[: min(size, self.host.blocks)]))
        fit = fit._replace(coefficients=fit.coefficients.astype(float))
        self._fits.offered[subset] = fit._replace(objective=self.host.objective(fit))
        self.ledger.record(self._fits.of(subset).objective, subset)

    def has_proved(self, size: int) -> bool:
        if not (self.tree and self.ledger.entries[size]):
            return False
        return self._bound_and_gap(size, self.best_fit(size).objective)[1] <= OPTIMAL_GAP

    def best_fit(self, size: int) -> LinearModel:
        return self._fits.of(self.ledger.entries[size][0][1])

    def proof(self, size: int) -> Proof:
        size = min(size, self.host.blocks)
        entries = [subset for _, subset in self.ledger.entries[size]]
        fits = sorted(
            ((self._fits.of(subset), subset) for subset in entries),
            key=lambda each: each[0].objective,
        )
        fitted = self._tidied(*fits[0])
        bound, gap = self._bound_and_gap(size, fitted.objective)
        return Proof(fitted, bound, gap, [(fit.support, fit.objective) for fit, _ in fits])

    def _bound_and_gap(self, size: int, objective: float) -> tuple[float, float]:
        bound = min(
            self.ledger.lowest(size),
            self.tree.open_bound(size) if self.tree else -np.inf,
            objective,
        )
        if size not in (len(self.host.kept), self.host.blocks):  # else there is no rival
            bound -= self._rounding(objective)
        if self.host.nonnegative:
            bound = max(bound, 0.0)
        excess = max(objective - bound - 4 * self.ledger.floor, 0)
        return float(bound), float(excess / max(abs(objective), np.finfo(float).tiny))

    def _rounding(self, objective: float) -> float:
        """How far rounding can have raised the bound."""
        if self._squares is None:
            return self._smooth.rounding if self._smooth else 0.0
        if self.host.derivatives is None:
            return self._squares.error(objective)
        # A slope that passes for rounding may hide a gain along a direction that is nearly flat.
        hidden = ROUNDING_OF_SUMS / self._squares.least_singular_value
        return hidden**2 * self.host.X.size * abs(objective)

    def _tidied(self, fitted: LinearModel, subset: Subset) -> LinearModel:
        """Without blocks that add nothing, and with the first of any copies."""
        limit, kept = (
            fitted.objective + 1e-11 * abs(fitted.objective) + self.ledger.floor,
            self.host.kept,
        )
        if self._squares and self.host.blocks == self.host.labels.size:
            firsts = self._squares.first_copies
            earlier = tuple({block if block in kept else int(firsts[block]) for block in subset})
            if set(earlier) != set(subset) and (rival := self._fits.of(earlier)).objective <= limit:
                fitted, subset = rival, earlier
        doubtful = set(subset) - set(kept)
        if self._squares and self.host.derivatives is None:  # most are plainly needed
            costs = self._squares.drop_costs(fitted.support)
            needed = fitted.support[costs > 1e-5 * limit + self.ledger.floor]
            doubtful -= set(self.host.labels[needed].tolist())
        for block in sorted(doubtful, reverse=True):
            rest = tuple(other for other in subset if other != block)
            if (rival := self._fits.of(rest)).objective <= limit:
                fitted, subset = rival, rest
        return fitted


def _smooth_part(host: HostProblem) -> relaxation.OnGram | relaxation.OnRows | None:
    smooth: relaxation.OnGram | relaxation.OnRows
    if relaxation.has_gram(host):
        smooth = relaxation.OnGram(host)
    elif host.derivatives is None or (host.curvature_bound and host.y.shape[1] == 1):
        smooth = relaxation.OnRows(host)
    else:
        return None
    return smooth if smooth.useful else None


def _has_bounds_or_few_subsets(host: HostProblem, size: int) -> bool:
    """With as many columns as rows, a superset fits exactly, and the tree can only enumerate."""
    n = host.X.shape[1]
    if n <= NARROW or n < np.count_nonzero(host.weights) / 2:
        return True
    levels = size - len(host.kept) - (host.derivatives is None and host.blocks == n)
    return math.comb(host.blocks, min(max(levels, 0), 9)) * n**3 / 4 <= _MOST_ENUMERATED
