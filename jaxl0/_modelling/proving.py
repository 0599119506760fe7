"""The final fit of the estimators and the command: proved where that is cheap, or asked for."""

import math
import time

from jaxl0._modelling.choosing import Chosen
from jaxl0._modelling.results import SubsetFit
from jaxl0._modelling.workspace import Workspace
from jaxl0._proof.prover import NO_BOUND, Prover
from jaxl0._proof.table import Fitted


def final_fit(space: Workspace, chosen: Chosen) -> SubsetFit:
    """A short proof first, where it can spare the search; then the search; then the proof again."""
    task = space.task
    solving = task.solving
    s = min(chosen.s, task.blocks)
    shape = task.proof_shape
    if shape is None:
        return space.search.fit(chosen.penalty, s, chosen.start)
    sizes = {s}
    if chosen.curve and solving.best:
        sizes.update(chosen.curve.sizes.tolist())

    def deadline() -> float:
        return time.monotonic() + solving.certify if solving.proof_is_asked else math.inf

    prover = None
    if work := shape.work_before_search(len(sizes)):
        prover = _prover(space, chosen, sizes)
        if prover.run(work, deadline()):
            return _proved(prover, s, None)

    found = space.search.fit(chosen.penalty, s, chosen.start)
    work = math.inf if solving.proof_is_asked else shape.work_after_search(len(sizes))
    if not work:
        return found
    prover = prover or _prover(space, chosen, sizes)
    if prover.tree is None:
        return found._replace(notes=(NO_BOUND,))
    prover.offer(Fitted(found.support, found.coefficients, found.intercept, found.objective), s)
    with solving.progress("proving") as advance:
        # The time is the proof's, however long compiling took.
        prover.run(work, deadline(), advance)
    return _proved(prover, s, found)


def _prover(space: Workspace, chosen: Chosen, sizes: set[int]) -> Prover:
    if space.task.form.loss.quadratic:
        table = space.squares_table(chosen.penalty)
    else:
        table = space.search.table(chosen.penalty)
    return Prover(table, sizes, space.task.solving.best or 1)


def _proved(prover: Prover, s: int, found: SubsetFit | None) -> SubsetFit:
    """The search's fit stands unless the proof has a better one."""
    proofs = {size: prover.proof(size) for size in sorted(prover.ledger.entries)}
    best = proofs[s].fitted
    margin = 1e-9 * abs(best.objective) + prover.ledger.floor
    if found is None or best.objective < found.objective - margin:
        iterations = found.iterations if found else 1
        cautions = () if best.converged else ("the fit stalled; add a ridge",)
        found = SubsetFit(
            best.columns, best.coefficients, best.intercept, best.objective, iterations, cautions
        )
    return found._replace(proofs=proofs)
