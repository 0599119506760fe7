"""All that is reported of a fit: its held-out score, what its terms are worth, and any doubts."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxl0._estimators.importance import importances, null_objective
from jaxl0._estimators.results import ListedSubset, Report, Validation
from jaxl0._estimators.task import Task
from jaxl0._linear_model import LinearModel
from jaxl0._proof.prover import NO_BOUND, Proof
from jaxl0._selection.choice import Choice
from jaxl0._status import Status

if TYPE_CHECKING:
    from jaxl0._estimators.solver import Solver


def described(
    task: Task,
    choice: Choice | None,
    validation: Validation | None,
    model: LinearModel,
    proofs: dict[int, Proof] | None,
    solver: Callable[[], "Solver"],
) -> Report:
    data, spec, tuning, solving = task
    asked, penalty = tuning.decided_by(choice)
    s = min(asked, task.blocks)
    proof = proofs[s] if proofs else None
    may_diverge = spec.loss.outcomes(data.y[:, -1]) and penalty.ridge <= spec.loss.least_ridge
    diverges = bool(may_diverge) and solver().diverges(model)

    host = task.on_host().penalised(penalty, task.unscaled_by(penalty))
    probe = None if task.is_least_squares else solver().probe
    plain = model._replace(intercept=spec.loss.added(model.intercept))
    # A chosen size whose fit has no use for all its places ties with the smaller one.
    filled = _blocks_in(task, model)
    notes = [NO_BOUND] if proofs == {} else []
    return Report(
        model=model,
        s=filled if choice and filled in choice.sizes else asked,
        penalty=penalty,
        curve=choice,
        validation=validation,
        scoring=tuning.scoring and tuning.scoring.name,
        gain=null_objective(host, plain, probe) - model.objective,
        gap=proof.gap if proof else math.nan,
        optimal=bool(proof and proof.optimal),
        subsets=[
            ListedSubset(size, rank, columns, objective, own.optimal)
            for size, own in (proofs or {}).items()
            for rank, (columns, objective) in enumerate(own.subsets, start=1)
        ],
        importances=importances(host, spec, plain, probe),
        shares=solver().stability(penalty, s) if solving.stability else None,
        cautions=_cautions(task, choice, model, diverges),
        notes=notes + _shortfall(task, asked, model, diverges),
    )


def _blocks_in(task: Task, model: LinearModel) -> int:
    return np.unique(task.labels[model.support]).size


def _cautions(task: Task, choice: Choice | None, model: LinearModel, diverges: bool) -> list[str]:
    cautions = []
    if choice and choice.failed.any():
        failed = np.unique(choice.sizes[choice.failed]).tolist()
        cautions.append(f"the fits of sizes {failed} did not finish; raise max_iter or ridge")
    if model.status != Status.CONVERGED:
        cautions.append(f"the fit {model.status.message}")
    elif math.isinf(model.residual):  # as a proof leaves a fit that it could not finish
        cautions.append("the fit stalled; add a ridge")
    if diverges:
        separate, predictions = task.spec.loss.separation
        cautions.append(
            f"the chosen features {separate}, wholly or in part, so some coefficients "
            f"are arbitrarily large and the {predictions} too sure; set a ridge, such as ridge=1"
        )
    return cautions


def _shortfall(task: Task, s: int, model: LinearModel, diverges: bool) -> list[str]:
    """Why the fit is smaller than the one size that was asked for."""
    data, spec, tuning, _ = task
    found = _blocks_in(task, model)
    if found >= s or tuning.s is None or np.size(tuning.s) != 1:
        return []
    spread = data.weights @ np.sum((data.y - data.y[np.argmax(data.weights)]) ** 2, axis=1)
    if found == task.blocks:
        cause = "there are no more"
    elif diverges:
        cause = f"these already {spec.loss.separation[0]}"
    elif task.is_least_squares and model.objective <= 1e-16 * spread:
        cause = "these already fit y exactly"
    elif spec.pattern is not None:
        cause = "none of the others both helps and fits the pattern"
    elif spec.bounds is not None:
        cause = "none of the others helps within its bounds"
    else:
        cause = "each of the others is constant, unrelated to y, or a combination of these"
    what = "features" if spec.feature_groups is None else "groups"
    return [f"the fit has {found} of the {s} {what} asked for, because {cause}"]
