"""The final fit of the estimators and the command: proved where that is cheap, or asked for."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxl0._modelling.exact import is_narrow, squares_table
from jaxl0._modelling.task import Choice, Result, Task
from jaxl0._proof.convex import newton_work
from jaxl0._proof.prover import NO_BOUND, Prover

if TYPE_CHECKING:
    from jaxl0._modelling.fitter import Fitter

_CHEAP_WORK = 5e7  # for each size, before the search and again after it
_SURELY_CHEAP = 20  # blocks; least squares on so few is always finished
_GROWTH = 1.3  # of a tree's nodes, for each block


def final_fit(task: Task, fitter: Callable[[], "Fitter"], choice: Choice) -> Result:
    """`fitter` gives the search, and imports JAX to do so."""
    s = min(choice.s, task.blocks)
    sizes = {s, *(choice.curve.sizes.tolist() if choice.curve and task.best else ())}
    work, until, prover = _CHEAP_WORK * len(sizes), math.inf, None
    if task.certify not in ("auto", False):
        until = time.monotonic() + task.certify
    if is_narrow(task):
        prover = Prover(squares_table(task, choice.ridge), sizes, task.best or 1)
        if prover.run(work * (100 if task.blocks <= _SURELY_CHEAP else 1), until):
            return _proved(prover, s, None)

    found = fitter().fit(s, choice)
    asked = until < math.inf
    if prover is None and (asked or _is_cheap_by_refits(task)):
        table = (
            squares_table(task, choice.ridge)
            if task.loss == "squared"
            else fitter().table(choice.ridge)
        )
        prover = Prover(table, sizes, task.best or 1)
    if prover is None:
        return found
    if prover.tree is None:
        return found._replace(notes=[NO_BOUND])
    prover.offer(found.support, s)
    with task.progress(None, "proving") as advance:
        if asked:  # the time is the proof's, however long the search took to compile
            prover.run(until=time.monotonic() + task.certify, advance=advance)
        else:
            prover.run(2 * work, advance=advance)
    return _proved(prover, s, found)


def _is_cheap_by_refits(task: Task) -> bool:
    (m, n), outputs = task.X.shape, int(task.y.max()) + 1 if task.loss == "multinomial" else 1
    if not task.proves or task.loss == "squared" or task.blocks > 2 * _SURELY_CHEAP:
        return False
    return _GROWTH**task.blocks * newton_work(m, n + 1, outputs) <= 2 * _CHEAP_WORK


def _proved(prover: Prover, s: int, found: Result | None) -> Result:
    proofs = {size: prover.proof(size) for size in sorted(prover.ledger.entries)}
    columns, w, level, objective = proofs[s].fitted
    if found is None or objective < found.objective - 1e-9 * abs(objective) - prover.ledger.floor:
        found = Result(columns, w, level, objective, found.iterations if found else 1, [], [])
    return found._replace(proofs=proofs)
