"""From a task to its report, in float64: check, select, prove and describe."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxl0._checks.domains import checked_offset
from jaxl0._checks.inputs import row_weights
from jaxl0._estimators.checks import checked
from jaxl0._estimators.describe import described
from jaxl0._estimators.folds import folds_for
from jaxl0._estimators.results import Report
from jaxl0._estimators.task import Task
from jaxl0._estimators.validation import validated, with_own_intercept
from jaxl0._linear_model import LinearModel
from jaxl0._proof import policy
from jaxl0._proof.prove import prove
from jaxl0._proof.prover import Proof
from jaxl0._runtime.threads import imported
from jaxl0._scaling import Penalty
from jaxl0._selection import ridges
from jaxl0._selection.choice import Choice
from jaxl0._selection.choose_model import choose_model
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import FoldScoring, Plan

if TYPE_CHECKING:
    from jaxl0._estimators.solver import Solver


def fit_task(task: Task) -> Report:
    """X and y are finite."""
    task, unit = _as_fitted(task)
    solver = functools.cache(functools.partial(solver_for, task))
    folds = folds_for(task)
    # Only a scorer needs scikit-learn.
    scoring = task.tuning.scoring and imported("jaxl0._estimators.scoring").FoldScoring(task)
    choice = _choice(task, folds, scoring, solver) if task.tuning.chooses else None
    validation = choice and validated(task, folds, choice.fold_models, scoring, solver)
    model, proofs = _certified(task, choice, solver)
    return described(task, choice, validation, model, proofs, solver).in_units_of(unit)


def stability_of(task: Task, penalty: Penalty, s: int, resamples: int) -> np.ndarray:
    task = _as_fitted(task)[0]
    return solver_for(task).stability(penalty, min(s, task.blocks), resamples)


def each_output(task: Task) -> Iterator[Task]:
    """A task for each column of y. A gap in one leaves its row to the others."""
    data, spec, tuning, solving = task
    gaps = np.isnan(data.y)
    if gaps.all(axis=0).any():
        raise ValueError(f"column {gaps.all(axis=0).argmax()} of y is missing in every row")
    filled = np.where(gaps, np.nanmax(data.y, axis=0), data.y)
    spec.loss.in_domain(filled)  # so that an error names the output, and comes before any fit
    offset = None if data.offset is None else checked_offset(data.offset, data.y.shape, False)
    for j, y in enumerate(filled.T):
        own = data._replace(y=y[:, None], offset=None if offset is None else offset[:, j])
        if gaps[:, j].any():
            own = own._replace(weights=row_weights(data.weights, y.size) * ~gaps[:, j])
        scoring = tuning.scoring and tuning.scoring._replace(
            y=y, weights=own.weights, offset=own.offset
        )
        yield Task(own, spec, tuning._replace(scoring=scoring), solving)


def solver_for(task: Task) -> "Solver":
    """This imports JAX, which narrow least squares does without."""
    return imported("jaxl0._estimators.solver").Solver(task)


def _as_fitted(task: Task) -> tuple[Task, float]:
    """The task, checked and in the unit in which its loss takes y; and that unit."""
    task = checked(task)
    unit = task.spec.loss.unit(task.data.y, task.data.weights, task.spec.threshold)
    bounds = task.spec.bounds and tuple(side / unit for side in task.spec.bounds)
    data = task.data._replace(y=task.data.y / unit)
    scoring = task.tuning.scoring and task.tuning.scoring._replace(unit=unit)
    tuning = task.tuning._replace(scoring=scoring)
    spec = task.spec._replace(bounds=bounds, total=task.spec.total and task.spec.total / unit)
    return task._replace(data=data, spec=spec, tuning=tuning), unit


def _choice(
    task: Task, folds: list[Fold], scoring: FoldScoring | None, solver: Callable[[], "Solver"]
) -> Choice:
    data, spec, tuning, solving = task

    def score(model: LinearModel, fold: Fold) -> float:
        assert scoring
        return scoring(with_own_intercept(task, model, fold, solver), fold)

    host = task.on_host()
    plan = Plan.judging(
        data.y.T,
        data.weights,
        is_squares=task.is_least_squares,
        folds=folds,
        criterion=tuning.criterion,
        candidates=tuning.candidates or task.blocks,
        one_se=tuning.one_se,
        scoring=score if scoring else None,
    )
    sizes = None if tuning.s is None else np.minimum(tuning.s, task.blocks).astype(np.int32)
    ridge = max(tuning.given_penalty.ridge, ridges.least(spec.loss, data.weights))
    plan = plan.completed(
        host,
        spec.loss,
        sizes,
        "auto" if tuning.chooses_ridge else [ridge],
        tuning.standardize,
        fewest=0 if spec.total is None else solver().fewest,
    )
    provable = host if task.is_least_squares and task.may_be_proved else None
    choice = choose_model(plan, provable, lambda plan: solver().search(plan), solving.progress)
    return choice if tuning.chooses_ridge else choice._replace(penalty=tuning.given_penalty)


def _certified(
    task: Task, choice: Choice | None, solver: Callable[[], "Solver"]
) -> tuple[LinearModel, dict[int, Proof] | None]:
    """The fit on all rows, and a proof for each size where that is cheap or asked for. The proofs
    are None if none was tried, and empty if the problem has no bound."""
    solving, (asked, penalty) = task.solving, task.tuning.decided_by(choice)
    s = min(asked, task.blocks)
    sizes = {s, *choice.sizes.tolist()} if choice and solving.best else {s}
    rows, columns = task.data.X.shape
    shape = policy.Shape(rows, columns, task.blocks, task.outputs, task.is_least_squares)
    allowance = shape.allowance(len(sizes), solving.proof_seconds)
    found = solver().model(choice.fits) if choice and choice.fits is not None else None

    def search(size: int) -> LinearModel | None:
        nonlocal found
        if size != s:
            return None
        found = found or solver().solve(penalty, s)
        return found

    if not (task.may_be_proved and allowance.in_all):
        return found or solver().solve(penalty, s), None
    if task.is_least_squares:
        host = task.on_host().penalised(penalty, task.unscaled_by(penalty))
    else:
        host = solver().to_prove(penalty)
    prover = prove(host, sizes, solving.best or 1, search, allowance, solving.progress)
    if prover.tree is None:
        assert found
        return found, {}

    proofs = {size: prover.proof(size) for size in sorted(sizes)}
    best = proofs[s].fitted
    margin = 1e-9 * abs(best.objective) + prover.ledger.floor
    if found is None or best.objective < found.objective - margin:
        found = best._replace(iterations=found.iterations if found else 1)
    return found, proofs
