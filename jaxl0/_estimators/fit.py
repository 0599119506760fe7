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
from jaxl0._estimators.results import Chosen, Curve, Outcome, Report
from jaxl0._estimators.task import Task
from jaxl0._estimators.validation import validated
from jaxl0._linear_model import LinearModel
from jaxl0._proof import policy
from jaxl0._proof.prove import prove
from jaxl0._proof.prover import NO_BOUND
from jaxl0._scaling import Penalty
from jaxl0._selection.by_proof import choose_by_proof, work_for_each_tree
from jaxl0._selection.criteria import warn_if_not_counts
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import FoldScoring, Plan
from jaxl0._selection.scores import noise_floor
from jaxl0._threads import imported

if TYPE_CHECKING:
    from jaxl0._estimators.solver import Solver


def fit_task(task: Task) -> Report:
    """X and y are finite."""
    task, unit = _as_fitted(task)
    solver = functools.cache(functools.partial(solver_for, task))
    folds = folds_for(task)
    # Only a scorer needs scikit-learn.
    scoring = task.tuning.scoring and imported("jaxl0._estimators.scoring").FoldScoring(task)
    chosen = _chosen(task, folds, scoring, solver)
    validation = validated(task, folds, chosen.fold_models, scoring, solver)
    outcome = _certified(task, chosen, solver)
    return described(task, chosen, validation, outcome, solver).in_units_of(unit)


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


def _chosen(
    task: Task, folds: list[Fold], scoring: FoldScoring | None, solver: Callable[[], "Solver"]
) -> Chosen:
    tuning = task.tuning
    if not tuning.chooses:
        return Chosen(int(tuning.s), tuning.given_penalty)
    sizes = None if tuning.s is None else np.minimum(np.asarray(tuning.s, int), task.blocks)
    return _without_jax(task, sizes, folds, scoring) or solver().select(sizes, folds, scoring)


def _without_jax(
    task: Task,
    sizes: np.ndarray | None,
    folds: list[Fold],
    scoring: FoldScoring | None,
) -> Chosen | None:
    """What `select` does for narrow least squares with `certify="auto"`. None for any other."""
    if not (task.is_least_squares and task.may_be_proved):
        return None
    data, spec, tuning, solving = task
    if not work_for_each_tree(host := task.on_host()):
        return None
    plan = Plan(folds, tuning.criterion, tuning.candidates or task.blocks, tuning.one_se)
    if scoring:
        plan = plan._replace(scoring=scoring)
    elif folds:
        plan = plan._replace(floor=noise_floor(data.y.T, data.weights))
    given = [tuning.given_penalty.ridge]
    plan = plan.completed(
        host, spec.loss, sizes, "auto" if tuning.chooses_ridge else given, tuning.standardize
    )
    if not (proved := choose_by_proof(host, plan, solving.progress)):
        return None
    if not folds:
        warn_if_not_counts(data.weights, tuning.criterion)
    choice, fold_models = proved
    curve = Curve(choice.sizes, choice.scores, choice.spread, choice.failed)
    return Chosen(int(choice.s), choice.penalty, curve, fold_models)


def _certified(task: Task, chosen: Chosen, solver: Callable[[], "Solver"]) -> Outcome:
    """The fit on all rows, with a proof where that is cheap or asked for."""
    solving, penalty = task.solving, chosen.penalty
    s = min(chosen.s, task.blocks)
    sizes = {s, *chosen.curve.sizes.tolist()} if chosen.curve and solving.best else {s}
    rows, columns = task.data.X.shape
    shape = policy.Shape(rows, columns, task.blocks, task.outputs, task.is_least_squares)
    allowance = shape.allowance(len(sizes), solving.proof_seconds)
    found = chosen.outcome
    if not (task.may_be_proved and allowance.in_all):
        return found or solver().solve(penalty, s)

    def search(size: int) -> LinearModel | None:
        nonlocal found
        if size != s:
            return None
        found = found or solver().solve(penalty, s)
        return found.model

    if task.is_least_squares:
        host = task.on_host().penalised(penalty, task.unscaled_by(penalty))
    else:
        host = solver().to_prove(penalty)
    prover = prove(host, sizes, solving.best or 1, search, allowance, solving.progress)
    if prover.tree is None:
        assert found
        return found._replace(notes=(NO_BOUND,))

    proofs = {size: prover.proof(size) for size in sorted(sizes)}
    best = proofs[s].fitted
    margin = 1e-9 * abs(best.objective) + prover.ledger.floor
    if found is None or best.objective < found.model.objective - margin:
        cautions = () if proofs[s].converged else ("the fit stalled; add a ridge",)
        found = Outcome(best, found.iterations if found else 1, cautions)
    return found._replace(proofs=proofs)
