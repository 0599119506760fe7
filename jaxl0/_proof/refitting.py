"""The dropping tree for any convex loss and for groups, where a node's bound takes a refit."""

from typing import NamedTuple

import numpy as np

from jaxl0._proof.convex import NewtonRefits, SquaresRefits
from jaxl0._proof.host import HostProblem
from jaxl0._proof.ledger import Ledger

_BATCH_WORK = 2e7
_LARGEST_BATCH = 64


class _Node(NamedTuple):
    """It stands for the subsets of `present` that hold all of `fixed`."""

    bound: float
    present: np.ndarray  # a mask of blocks
    fixed: np.ndarray
    start: np.ndarray


class RefittingTree:
    """It goes depth first, so it holds few nodes."""

    def __init__(
        self, host: HostProblem, refits: NewtonRefits | SquaresRefits, ledger: Ledger
    ) -> None:
        self.ledger, self.work, self._refits = ledger, 0.0, refits
        self._members = host.labels[:, None] == np.arange(host.blocks)
        self._batch = int(np.clip(_BATCH_WORK / refits.work_per_fit, 1, _LARGEST_BATCH))
        self._unsettled = np.full(host.blocks + 1, np.inf)  # per size: bounds of unfinished fits
        kept = np.isin(np.arange(host.blocks), host.kept)
        self._open = [_Node(-np.inf, np.ones_like(kept), kept, refits.start)]
        self._leaves: list[_Node] = []

    @property
    def done(self) -> bool:
        return not (self._open or self._leaves)

    def open_bound(self, size: int) -> float:
        nodes = (n for n in self._open + self._leaves if n.fixed.sum() <= size <= n.present.sum())
        return min([self._unsettled[size], *(node.bound for node in nodes)])

    def step(self) -> None:
        stack = self._leaves or self._open
        nodes, stack[-self._batch :] = stack[-self._batch :], []
        bounds, present, fixed, starts = map(np.array, zip(*nodes, strict=True))
        wanted = bounds < self.ledger.loosest(fixed.sum(axis=1), present.sum(axis=1))
        if not wanted.any():
            return
        bounds, present, fixed = bounds[wanted], present[wanted], fixed[wanted]
        fits = self._refits.fit(present @ self._members.T, starts[wanted])
        self.work += fits.work + _BATCH_WORK / 20
        bounds, usefulness = np.maximum(bounds, fits.bounds), fits.usefulness @ self._members
        for i, size in enumerate(present.sum(axis=1)):
            self.ledger.record(fits.values[i], np.flatnonzero(present[i]))
            self._unsettled[size] = min(self._unsettled[size], bounds[i])
        for i in np.argsort(-bounds):
            self._branch(_Node(bounds[i], present[i], fixed[i], fits.starts[i]), usefulness[i])

    def _branch(self, node: _Node, usefulness: np.ndarray) -> None:
        """Child j fixes the j most useful free blocks, and drops the next."""
        free = np.flatnonzero(node.present & ~node.fixed)
        free, sizes = free[np.argsort(-usefulness[free])], node.fixed.sum() + np.arange(free.size)
        most = np.full_like(sizes, node.present.sum() - 1)
        fixed = node.fixed.copy()
        larger = node.bound < self.ledger.loosest(sizes + 1, most)
        for block, size, has_larger in zip(free, sizes, larger, strict=True):
            if has_larger:
                present = node.present.copy()
                present[block] = False
                self._open.append(node._replace(present=present, fixed=fixed.copy()))
            elif node.bound < self.ledger.cutoffs[size]:  # only the fixed blocks alone are left
                self._leaves.append(node._replace(present=fixed.copy(), fixed=fixed.copy()))
            fixed[block] = True
