"""A proof with the search's help: the one routine of `certify`, the estimators and the command."""

import time
from collections.abc import Callable, Iterable

from jaxl0._linear_model import LinearModel
from jaxl0._proof.host import HostProblem
from jaxl0._proof.policy import Allowance
from jaxl0._proof.prover import Prover
from jaxl0._runtime.progress import Progress, progress_bar


def prove(
    host: HostProblem,
    sizes: Iterable[int],
    best: int,
    search: Callable[[int], LinearModel | None],
    allowance: Allowance,
    progress: Progress,
) -> Prover:
    """A short proof first, which may spare the search; then the search; then the rest of the proof.

    The search's subsets shorten the proof, and stand wherever it cannot be finished. Its time is
    not counted.
    """
    prover = Prover(host, sizes, best)
    deadline = time.monotonic() + allowance.seconds
    with progress_bar(None, "proving", progress) as advance:
        prover.run(allowance.before_search, deadline, advance)
        left = deadline - time.monotonic()
        for size in sorted(prover.ledger.entries):
            if not prover.has_proved(size) and (found := search(size)):
                prover.offer(found, size)
        prover.run(allowance.in_all, time.monotonic() + left, advance)
    return prover
