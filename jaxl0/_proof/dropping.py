"""The dropping tree for least squares (Furnival and Wilson 1974), with nodes handled in batches.

A node has fixed columns, which are projected out, and a list of free ones, the most useful first.
One QR factor gives the objective of every leading part of the list plus any one more column. Child
j fixes the first j and drops the next. No subset beats its superset, which bounds the child.
"""

from typing import NamedTuple

import numpy as np

from jaxl0._proof.host import HostProblem
from jaxl0._proof.ledger import Ledger
from jaxl0._proof.squares import Squares

_BATCH_ENTRIES = 2**18
_STORED_ENTRIES = 2**24  # beyond this, the tree goes depth first
_BATCH_WORK = 2e5


class _Nodes(NamedTuple):
    """Nodes with the same number of free columns."""

    matrix: np.ndarray  # (nodes, free + outputs + 1, free + outputs): the free columns, then y
    free: np.ndarray  # (nodes, free)
    fixed: np.ndarray  # (nodes, n): a mask
    size: np.ndarray  # (nodes,): of the fixed columns
    bound: np.ndarray  # (nodes,)

    def at(self, which: np.ndarray | slice) -> "_Nodes":
        return _Nodes(*(field[which] for field in self))


class DroppingTree:
    def __init__(self, host: HostProblem, squares: Squares, ledger: Ledger) -> None:
        self.ledger, self.work, n = ledger, 0.0, squares.n
        self._open: dict[int, list[_Nodes]] = {}
        self._stored, kept = 0, np.array(host.kept, int)
        fixed = np.isin(np.arange(n), kept)
        free, outputs = np.flatnonzero(~fixed), np.arange(n, len(squares.factor))
        R = np.linalg.qr(squares.factor[:, np.concatenate([kept, free, outputs])], "r")
        R = R[kept.size :, kept.size :]
        ledger.record(np.sum(R[:, free.size :] ** 2), kept)
        if free.size:
            order = _forward_order(R, free.size)
            matrix = R[None, :, np.append(order, free.size + np.arange(outputs.size))]
            root = _Nodes(
                matrix, free[order][None], fixed[None], np.array([kept.size]), np.zeros(1)
            )
            self._expand(root, first=0)

    @property
    def done(self) -> bool:
        return not self._open

    def open_bound(self, size: int) -> float:
        """The least objective that an open node may hold at this size."""
        bounds = (
            nodes.bound[(nodes.size + 2 <= size) & (size <= nodes.size + free)].min(initial=np.inf)
            for free, batches in self._open.items()
            for nodes in batches
        )
        return float(min(bounds, default=np.inf))

    def step(self) -> None:
        # Taking the widest nodes first makes the batches large.
        free = (min if self._stored > _STORED_ENTRIES else max)(self._open)
        batches = self._open.pop(free)
        room, taken = max(1, _BATCH_ENTRIES // batches[0].matrix[0].size), []
        while batches and room > 0:
            nodes = batches.pop()
            if len(nodes.size) > room:
                batches.append(nodes.at(slice(room, None)))
            taken.append(nodes.at(slice(room)))
            room -= len(nodes.size)
        if batches:
            self._open[free] = batches
        nodes = _Nodes(*map(np.concatenate, zip(*taken, strict=True)))
        self._stored -= nodes.matrix.size
        nodes = nodes.at(nodes.bound < self.ledger.loosest(nodes.size + 2, nodes.size + free))
        if nodes.size.size:
            self._expand(nodes, first=1)

    def _expand(self, nodes: _Nodes, first: int) -> None:
        """Subsets with under `first` + 1 free columns were recorded by the parent."""
        count, f = nodes.free.shape
        self.work += _BATCH_WORK + count * (f + 4) ** 2 * (25 + f / 4)
        R = np.linalg.qr(nodes.matrix, "r")
        A, Y = R[:, :f, :f], R[:, :f, f:]
        whole = np.sum(R[:, f:, f:] ** 2, axis=(1, 2))
        self._record(nodes, A, Y, whole, first)
        if f < 3:
            return

        inverse = np.linalg.inv(A)
        w, variances = inverse @ Y, np.einsum("bij,bij->bi", inverse, inverse)
        bounds = whole[:, None] + np.sum(w**2, axis=2) / variances
        sizes = nodes.size[:, None] + np.arange(f - 2)
        wanted = bounds[:, : f - 2] < self.ledger.loosest(sizes + 2, nodes.size[:, None] + f - 1)
        js, b = np.nonzero(wanted.T)

        # The costs of dropping a second column. They only set the order, so may be rough.
        covariances = (inverse[:, : js.max(initial=0) + 1] @ inverse.transpose(0, 2, 1))[b, js]
        lever, own = covariances / variances[b, js, None], variances[b]
        squares = np.sum((w[b] - lever[..., None] * w[b, js, None]) ** 2, axis=2)
        costs = squares / np.maximum(own - lever * covariances, 1e-15 * own)
        beyond = np.arange(f) - js[:, None]
        order = np.argsort(np.where(beyond > 0, -costs, -np.inf))  # the child's list comes last
        outputs = np.broadcast_to(np.arange(f, R.shape[2]), (b.size, Y.shape[2]))
        columns, free = np.hstack([order, outputs]), nodes.free[b[:, None], order]
        fixed = nodes.fixed[b]
        np.put_along_axis(fixed, nodes.free[b], beyond < 0, axis=1)

        for j in np.unique(js).tolist():
            c = slice(*np.searchsorted(js, [j, j + 1]))
            matrix = R[b[c, None], j:, columns[c, j + 1 :]].transpose(0, 2, 1)
            child = _Nodes(matrix, free[c, j + 1 :], fixed[c], sizes[b[c], j], bounds[b[c], j])
            self._open.setdefault(f - j - 1, []).append(child)
            self._stored += matrix.size

    def _record(
        self, nodes: _Nodes, A: np.ndarray, Y: np.ndarray, whole: np.ndarray, first: int
    ) -> None:
        """The subsets made of the first j free columns, and column k from the others."""
        f, cutoffs = A.shape[1], self.ledger.cutoffs
        sizes = nodes.size[:, None] + np.arange(1, f + 1)
        js = first + np.flatnonzero(np.any(whole[:, None] < cutoffs[sizes[:, first:]], axis=0))
        rest = 1.0 * (np.arange(f) >= js[:, None])  # the rows of R that the first j leave
        targets = (rest[:, None] * Y.transpose(0, 2, 1)[:, None]).reshape(len(A), -1, f)
        products, norms = (targets @ A).reshape(len(A), js.size, Y.shape[2], f), rest @ A**2
        before = whole[:, None] + np.sum(Y**2, axis=2) @ rest.T
        gains = np.sum(products**2, axis=2) / np.maximum(norms, np.finfo(float).tiny)
        rough = before[..., None] * (1 - 1e-13) - gains
        hopeful = (rough < cutoffs[sizes[:, js], None]) & (norms > 0)
        for b, i, k in np.argwhere(hopeful)[np.argsort(rough[hopeful])].tolist():
            if rough[b, i, k] < cutoffs[sizes[b, j := js[i]]]:  # now without the cancellation
                residual = Y[b, j:] - np.outer(A[b, j:, k], products[b, i, :, k] / norms[b, i, k])
                chosen = [*np.flatnonzero(nodes.fixed[b]), *nodes.free[b, :j], nodes.free[b, k]]
                self.ledger.record(whole[b] + np.sum(residual**2), chosen)


def _forward_order(R: np.ndarray, f: int) -> np.ndarray:
    """The root's list: next is always the column most aligned with what is left of y."""
    rest, order = R.copy(), list[int]()
    for _ in range(f):
        norms = np.maximum(np.sum(rest[:, :f] ** 2, axis=0), np.finfo(float).tiny)
        gains = np.sum((rest[:, f:].T @ rest[:, :f]) ** 2, axis=0) / norms
        gains[order] = -1
        order.append(j := int(np.argmax(gains)))
        rest -= np.outer(rest[:, j], rest[:, j] @ rest / norms[j])
    return np.array(order)
