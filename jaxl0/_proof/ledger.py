"""The best subsets found so far, and what a node must promise to be worth opening."""

import bisect
from collections.abc import Iterable

import numpy as np

from jaxl0._proof.host import Subset

_TIE = 1e-10  # of the objective


class Ledger:
    """`cutoffs[k]` is what a subset of k blocks must beat; minus infinity if k is not wanted."""

    def __init__(self, sizes: Iterable[int], blocks: int, best: int, floor: float) -> None:
        """Objectives that differ by `floor` or less are ties, however small they are."""
        self.best, self.floor = best, floor
        self.entries: dict[int, list[tuple[float, Subset]]] = {int(size): [] for size in sizes}
        self.cutoffs = np.full(blocks + 3, -np.inf)
        self.cutoffs[list(self.entries)] = np.inf

    def record(self, value: float, blocks: Iterable[int]) -> None:
        subset = tuple(sorted(map(int, blocks)))
        if not value < self.cutoffs[len(subset)]:
            return
        entries = self.entries[len(subset)]
        if all(subset != known for _, known in entries):
            bisect.insort(entries, (float(value), subset))
            del entries[self.best :]
        if len(entries) == self.best:
            worst = entries[-1][0]
            self.cutoffs[len(subset)] = worst - _TIE * abs(worst) - self.floor

    def loosest(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """The highest cutoff over each range of sizes, ends included."""
        sizes = np.arange(self.cutoffs.size)
        ranges = np.maximum.accumulate(
            np.where(sizes >= sizes[:, None], self.cutoffs, -np.inf), axis=1
        )
        return ranges[least, most]

    def lowest(self, size: int) -> float:
        """A bound on every subset of this size that was recorded or cut."""
        value = self.entries[size][0][0] if self.entries[size] else np.inf
        return value - _TIE * abs(value) - self.floor if np.isfinite(value) else value
