"""The automatic range: scoring only those sizes and ridges that may matter.

Sizes grow geometrically until the score has stopped falling. The best ridge changes slowly with the
size, so each size scores the best one so far, and every other size a neighbour too. Small sizes
score the least one as well, since a large ridge wins while they see only noise.

The gaps around the best size are then halved until it is known within about 3%. The smallest size
within a flat margin of the lowest score wins, and on a wide table a large one pays a price too.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxl0 import _rules as rules
from jaxl0._runtime.arrays import Matrix
from jaxl0._scaling import Penalty
from jaxl0._search.sizes import next_size
from jaxl0._selection.choice import Choice, best_size
from jaxl0._selection.scores import Score, Scores, screened


class AutomaticRange(NamedTuple):
    """Counts of blocks."""

    kept: int
    free: int
    rows: float  # how many blocks have as many columns as there are distinct rows
    identified: float  # how many blocks those rows can tell apart, if columns are standardised
    by_loss: bool  # whether scores are held-out losses, whose zero has a meaning

    @staticmethod
    def of(rows: int, columns: int, blocks: int, kept: int, by_loss: bool) -> "AutomaticRange":
        if columns <= rows:
            return AutomaticRange(kept, blocks - kept, math.inf, math.inf, by_loss)
        in_blocks = rows * blocks / columns
        # A third of the rows on a very wide table, rising to all of them on a square one.
        identified = in_blocks * max(1 / 3, (rows / columns) ** 2)
        return AutomaticRange(kept, blocks - kept, in_blocks, identified, by_loss)

    def largest(self, standardize: bool) -> int:
        """A ridge shrinks an unscaled rare column so much that many more of them are of use."""
        identified = self.identified if standardize else self.rows
        return self.kept + int(min(self.free, max(1, identified)))

    def sizes(self, standardize: bool) -> Iterator[int]:
        added = 0
        while self.kept + added < self.largest(standardize):
            yield self.kept + added
            added = added + 1 if self.free <= rules.EVERY_SIZE_UP_TO else next_size(added)
        yield self.largest(standardize)


def distinct_rows(X: Matrix, y: np.ndarray, weights: np.ndarray) -> int:
    """A repeated row, like a weight, identifies nothing new. That matters only among few rows."""
    used = np.flatnonzero(weights)
    if used.size > rules.DISTINCT_UP_TO:
        return used.size
    targets = [y[i].tobytes() for i in used]
    if isinstance(X, np.ndarray):
        return len(set(zip((hash(X[i].tobytes()) for i in used), targets, strict=True)))
    rows = X.tocsr()[used].tolil()
    return len(set(zip(map(tuple, rows.rows), map(tuple, rows.data), targets, strict=True)))


class _Seen:
    """The pairs of a penalty and a size that have been scored."""

    def __init__(self, score: Score, sizes: AutomaticRange, floor: float) -> None:
        self._score = score
        self._range = sizes
        self._floor = floor
        self._found: dict[tuple[Penalty, int], Scores] = {}
        self.means: dict[tuple[Penalty, int], float] = {}

    def add(self, penalties: Sequence[Penalty], size: int) -> None:
        new = [penalty for penalty in penalties if (penalty, size) not in self.means]
        if not new:
            return
        found = self._score(new, np.array([size]))
        means = screened(found.pooled()[0], found.status).ranked[:, 0]
        for i, penalty in enumerate(new):
            self.means[penalty, size] = max(means[i], self._floor)
            self._found[penalty, size] = Scores(
                found.losses[:, [i]], found.status[:, [i]], found.weights
            )

    def sizes(self) -> list[int]:
        return sorted({size for _, size in self.means})

    def best_at(self, size: int) -> Penalty:
        """Ties go to the one that was scored first."""
        tried = [penalty for penalty, own in self.means if own == size]
        return min(tried, key=lambda penalty: self.means[penalty, size])

    def leading_size(self) -> int:
        """The smallest that is as good as any."""
        priced = [(mean + self.price(size), size) for (_, size), mean in self.means.items()]
        limit = min(priced)[0] + self.flat_margin()
        return min(size for score, size in priced if score <= limit)

    def flat_margin(self) -> float:
        """A share of the lowest score, and of what the features have gained."""
        lowest = min(self.means.values())
        if not self._range.by_loss or not math.isfinite(lowest):
            return 0.0
        at_first = min(mean for (_, size), mean in self.means.items() if size == self._range.kept)
        return min(rules.FLAT_OF_SCORE * abs(lowest), rules.FLAT_OF_GAIN * (at_first - lowest))

    def price(self, size: int) -> float:
        """What a large model must gain over a small one. Its curve falls slowly for a long way."""
        grown = max(size - self._range.kept - rules.MAX_SWAP_COLUMNS_IN_FOLD, 0)
        return rules.MARGINS_FOR_ALL_ROWS * (grown / self._range.rows) * self.flat_margin()

    def choice(self, one_se: bool) -> Choice:
        sizes = self.sizes()
        penalties = [self.best_at(size) for size in sizes]
        parts = [self._found[pair] for pair in zip(penalties, sizes, strict=True)]
        losses = np.concatenate([part.losses for part in parts], axis=2)
        status = np.concatenate([part.status for part in parts], axis=2)
        scores = Scores(losses, status, parts[0].weights)
        prices = np.array([self.price(size) for size in sizes])
        found = best_size(scores, np.array(sizes), one_se, self._floor, self.flat_margin(), prices)
        return found._replace(penalty=penalties[found.position])


@dataclasses.dataclass
class _Walk:
    """Among the ascending ridges of one scaling."""

    penalties: list[Penalty]
    sizes: list[int]
    position: int = 0
    direction: int = 1
    lowest: float = math.inf
    latest: float = math.inf
    gained_at: int = 0  # the last size that lowered the score by more than the flat margin

    def pair(self) -> list[Penalty]:
        """The best penalty so far, and the neighbour to try next."""
        if not 0 <= self.position + self.direction < len(self.penalties):
            self.direction = -self.direction
        ends = (self.position, self.position + self.direction)
        return [self.penalties[i] for i in ends if 0 <= i < len(self.penalties)]

    def descend(self, seen: _Seen, size: int) -> None:
        """Move on while the neighbour is better. The next descent looks the other way."""
        while 0 <= self.position + self.direction < len(self.penalties):
            here, neighbour = self.pair()
            seen.add([here, neighbour], size)
            if not seen.means[neighbour, size] < seen.means[here, size]:
                break
            self.position += self.direction
        self.direction = -self.direction

    def return_if_better(self, seen: _Seen, size: int) -> None:
        """Columns that help only together need the least ridge, which the walk may have left."""
        least, here = self.penalties[0], self.penalties[self.position]
        seen.add(list(dict.fromkeys([here, least])), size)
        if seen.means[least, size] < seen.means[here, size]:
            self.position = 0

    def record(self, seen: _Seen, size: int) -> None:
        penalty = self.penalties[self.position]
        seen.add([penalty], size)
        self.latest = seen.means[penalty, size]
        if self.latest < self.lowest - seen.flat_margin():
            self.gained_at = size
        self.lowest = min(self.lowest, self.latest)

    def may_gain(self, added: int, kept: int) -> bool:
        is_flat = self.latest <= self.lowest + rules.TRAILING * abs(self.lowest)
        patience = rules.PATIENCE_IF_FLAT if is_flat else rules.PATIENCE
        return added < patience * (self.gained_at - kept)


def explore(
    score: Score, penalties: Sequence[Penalty], sizes: AutomaticRange, one_se: bool, floor: float
) -> Choice:
    """Among the sizes reached, each of which has the score of its best penalty."""
    seen = _Seen(score, sizes, floor)
    walks = {
        standardize: _Walk(list(own), list(sizes.sizes(standardize)))
        for standardize, own in itertools.groupby(penalties, lambda penalty: penalty.standardize)
    }
    _climb(seen, list(walks.values()), sizes)
    while seen.leading_size() <= rules.REFINED_UP_TO and _refine(seen, walks):
        pass
    return seen.choice(one_se)


def _climb(seen: _Seen, walks: list[_Walk], sizes: AutomaticRange) -> None:
    for step, size in enumerate(sorted({size for walk in walks for size in walk.sizes})):
        added = size - sizes.kept
        here = [walk for walk in walks if size in walk.sizes]
        # On a wide table, the first sizes say little about the ridge.
        if step % 2 and (added > 3 or sizes.free <= rules.EVERY_SIZE_UP_TO):
            seen.add([penalty for walk in here for penalty in walk.pair()], size)
            for walk in here:
                walk.descend(seen, size)
        for walk in here:
            # One scaling is enough: under their least ridges, the two fit much alike.
            if added <= rules.MAX_SWAP_COLUMNS_IN_FOLD and walk is walks[0]:
                walk.return_if_better(seen, size)
            walk.record(seen, size)
            # A grown support may have risen only because its ridge has become too small for it.
            if added > rules.MAX_SWAP_COLUMNS_IN_FOLD and not walk.may_gain(added, sizes.kept):
                walk.direction = 1
                walk.descend(seen, size)
                walk.record(seen, size)
        if sizes.free > rules.EVERY_SIZE_UP_TO and added >= rules.LEAST_RANGE:
            lowest = min(seen.means.values())
            walks = [walk for walk in walks if walk.lowest <= lowest + rules.TRAILING * abs(lowest)]
            walks = [walk for walk in walks if walk.may_gain(added, sizes.kept)]


def _refine(seen: _Seen, walks: dict[bool, _Walk]) -> bool:
    """Score the leading pair's neighbours in the ridge and in the size, and tell if any was new."""
    count = len(seen.means)
    size = seen.leading_size()
    penalty = seen.best_at(size)
    ridges = walks[penalty.standardize].penalties
    position = ridges.index(penalty)
    seen.add(ridges[max(position - 1, 0) : position + 2], size)
    if seen.best_at(size) != penalty:  # other sizes can wait until the ridge has settled
        return True

    sizes = seen.sizes()
    at = sizes.index(size)
    for neighbour in sizes[max(at - 1, 0) : at + 2]:
        is_distant = abs(neighbour - size) > 1 + size // 32
        seen.add([seen.best_at(size)], (neighbour + size) // 2 if is_distant else neighbour)
    # The grid size below was scored on the way up, perhaps before its best columns had been found.
    below = max((each for each in walks[penalty.standardize].sizes if each < size), default=0)
    if sizes[0] < below - 1 and size - sizes[0] <= rules.MAX_SWAP_COLUMNS_IN_FOLD:
        seen.add([seen.best_at(size)], below - 1)
    return len(seen.means) > count
