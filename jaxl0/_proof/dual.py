"""Branch and bound for a wide table with a ridge, with bounds from the dual.

The loss F lies above its tangent at any w. With c = -grad F(w), and a ridge of 1, no subset of s
blocks can therefore fall below `F(w) + c . w - (the sum of the s largest ||c_j||**2) / 2`. The best
such bound is the minimum of the perspective relaxation, which FISTA approaches in batches.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxl0._proof.host import HostProblem, Subset
from jaxl0._proof.ledger import Ledger
from jaxl0._proof.relaxation import OnGram, OnRows

_LARGEST_BATCH = 16
_BATCH_ENTRIES = 2**20
_STEPS = 40  # for each node
_BISECTIONS = 24
_MOST_NODES = 2**15  # beyond this, the tree goes depth first
_START_ENTRIES = 128


class _Node(NamedTuple):
    bound: float
    serial: int
    size: int
    inside: Subset
    outside: Subset
    start: tuple[np.ndarray, np.ndarray]  # the largest coefficients: flat indices, and values


class DualTree:
    def __init__(
        self,
        host: HostProblem,
        smooth: OnGram | OnRows,
        objective: Callable[[Subset], float],
        ledger: Ledger,
    ) -> None:
        self.ledger, self.work = ledger, 0.0
        self._host, self._smooth, self._objective = host, smooth, objective
        self._shape, self._serials = (host.y.shape[1], host.labels.size), itertools.count()
        self._order = np.argsort(host.labels, kind="stable")
        self._firsts = np.searchsorted(host.labels[self._order], np.arange(host.blocks))
        self._batch = int(np.clip(_BATCH_ENTRIES // np.prod(self._shape), 1, _LARGEST_BATCH))
        self._heap: list[_Node] = []
        self._stack: list[_Node] = []
        self._tried: dict[Subset, None] = {}
        for size in ledger.entries:
            self._add(_Node(-np.inf, 0, size, host.kept, (), (np.zeros(0, int), np.zeros(0))))

    @property
    def done(self) -> bool:
        return not (self._heap or self._stack)

    def open_bound(self, size: int) -> float:
        return min((n.bound for n in self._heap + self._stack if n.size == size), default=np.inf)

    def _try(self, subset: Subset) -> None:
        if len(self._tried) > _MOST_NODES:
            self._tried.clear()
        if (subset := tuple(sorted(subset))) not in self._tried:
            self._tried[subset] = None
            self.ledger.record(self._objective(subset), subset)

    def _add(self, node: _Node) -> None:
        if len(node.inside) == node.size:
            self._try(node.inside)
        elif self._host.blocks - len(node.outside) == node.size:
            self._try(tuple(set(range(self._host.blocks)) - set(node.outside)))
        elif len(self._heap) < _MOST_NODES:
            heapq.heappush(self._heap, node._replace(serial=next(self._serials)))
        else:
            self._stack.append(node)

    def step(self) -> None:
        nodes: list[_Node] = []
        while len(nodes) < self._batch and not self.done:
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            nodes += [node] * int(node.bound < self.ledger.cutoffs[node.size])
        if not nodes:
            return
        inside, free = np.zeros((2, len(nodes), self._host.blocks), bool)
        w = np.zeros((len(nodes), *self._shape))
        for i, node in enumerate(nodes):
            inside[i, list(node.inside)], free[i] = True, True
            free[i, [*node.inside, *node.outside]] = False
            w[i].flat[node.start[0]] = node.start[1]
        room = np.array([node.size - len(node.inside) for node in nodes])
        cutoffs = self.ledger.cutoffs[[node.size for node in nodes]]
        w, bounds = self._relax(w, inside, free, room, cutoffs)

        for node, own, bound, ranks in zip(
            nodes, w, bounds, np.where(free, self._squares(w), -1), strict=True
        ):
            if bound >= self.ledger.cutoffs[node.size]:
                continue
            leading = np.argsort(-ranks)[: node.size - len(node.inside)].tolist()
            self._try((*node.inside, *leading))
            largest = np.argsort(-np.abs(own), axis=None)[: _START_ENTRIES + 2 * node.size].copy()
            child = node._replace(bound=max(node.bound, bound), start=(largest, own.flat[largest]))
            self._add(child._replace(outside=(*node.outside, leading[0])))
            self._add(child._replace(inside=(*node.inside, leading[0])))

    def _squares(self, w: np.ndarray) -> np.ndarray:
        """Per block."""
        squares = np.sum(w**2, axis=1)
        if self._firsts.size == self._order.size:
            return squares
        return np.add.reduceat(squares[:, self._order], self._firsts, axis=1)

    def _relax(
        self,
        w: np.ndarray,
        inside: np.ndarray,
        free: np.ndarray,
        room: np.ndarray,
        cutoffs: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """FISTA's last iterates, and the best bounds on the way. A node that can be cut stops."""
        step = 1 / max(self._smooth.curvature, 1e-12)
        bounds, ahead, active = np.full(len(w), -np.inf), w.copy(), np.arange(len(w))
        for k in range(_STEPS):
            self.work += active.size * w.shape[1] * (self._smooth.work + 100 * w.shape[2])
            values, gradients = self._smooth.evaluate(ahead[active])
            gains = self._squares(gradients) / 2
            best = np.cumsum(_descending(gains * free[active], int(room.max())), axis=1)
            gained = (
                np.sum(gains * inside[active], axis=1)
                + best[np.arange(active.size), room[active] - 1]
            )
            tangent = values - np.sum(gradients * ahead[active], axis=(1, 2))
            bounds[active] = np.fmax(
                bounds[active], tangent - gained * (1 + 1e-12) - 1e-12 * np.abs(tangent)
            )

            moved = ahead[active] - step * gradients
            norms = np.sqrt(self._squares(moved)) * free[active]
            shares = inside[active] + _shares(norms, room[active], step)
            moved *= (shares / (shares + step))[:, None, self._host.labels]
            ahead[active], w[active] = moved + k / (k + 3) * (moved - w[active]), moved
            if not (active := active[bounds[active] < cutoffs[active]]).size:
                break
        return w, bounds


def _descending(values: np.ndarray, count: int) -> np.ndarray:
    return -np.sort(np.partition(-values, count - 1, axis=1)[:, :count], axis=1)


def _shares(norms: np.ndarray, room: np.ndarray, step: float) -> np.ndarray:
    """The z in [0, 1], summing to `room`, that minimises `sum(norms**2 / (z + step))`."""
    top = np.maximum(_descending(norms, int(room.max())), 1e-150)
    low, high = step / top[:, 0], (1 + step) / top[np.arange(len(top)), room - 1]
    columns = np.flatnonzero(np.any(norms * high[:, None] > step, axis=0))
    contenders = norms[:, columns]
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low) * np.sqrt(high)
        over = np.clip(middle[:, None] * contenders - step, 0, 1).sum(axis=1) > room
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return np.clip(low[:, None] * norms - step, 0, 1)
