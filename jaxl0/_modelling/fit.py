"""A linear model of a given size, or of the best size and ridge, fitted in float64."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxl0._checks.domains import checked_offset, in_domain
from jaxl0._modelling import choosing
from jaxl0._modelling.checks import checked, unit_of_y
from jaxl0._modelling.choosing import Chosen
from jaxl0._modelling.explain import explain, null_objective
from jaxl0._modelling.proving import final_fit
from jaxl0._modelling.results import LinearModel, SubsetFit
from jaxl0._modelling.task import Task
from jaxl0._modelling.validation import validated
from jaxl0._modelling.workspace import Workspace
from jaxl0._selection.scores import SeparatedError, Start


class _Outcome(NamedTuple):
    chosen: Chosen
    fit: SubsetFit
    diverges: bool  # some coefficient is finite only because the fit was stopped


def fit_linear_model(task: Task) -> LinearModel:
    """X and y are finite."""
    task = checked(task)
    unit = unit_of_y(task)
    space = Workspace(_in_units_of(task, unit))
    return _described(space, _choose_and_fit(space)).in_units_of(unit)


def fit_each_output(task: Task) -> Iterator[LinearModel]:
    """A model of its own for each column of y, on the same folds."""
    data, form, tuning, solving = task
    in_domain(form.loss, data.y)  # so that an error names the output, and comes before any fit
    offset = None if data.offset is None else checked_offset(data.offset, data.y.shape, False)
    for j, y in enumerate(data.y.T):
        own = data._replace(y=y[:, None], offset=None if offset is None else offset[:, j])
        scoring = tuning.scoring and tuning.scoring._replace(y=y, offset=own.offset)
        yield fit_linear_model(Task(own, form, tuning._replace(scoring=scoring), solving))


def _in_units_of(task: Task, unit: float) -> Task:
    bounds = task.form.bounds and tuple(side / unit for side in task.form.bounds)
    data = task.data._replace(y=task.data.y / unit)
    scoring = task.tuning.scoring and task.tuning.scoring._replace(unit=unit)
    tuning = task.tuning._replace(scoring=scoring)
    return task._replace(data=data, form=task.form._replace(bounds=bounds), tuning=tuning)


def _choose_and_fit(space: Workspace) -> _Outcome:
    tuning = space.task.tuning
    given = choosing.given_penalty(space)
    if not tuning.chooses:
        return _fit(space, Chosen(int(tuning.s), given))

    if not tuning.may_choose_ridge:
        return _fit(space, choosing.choose_among(space, [given]))

    penalties = [given]
    if choosing.needs_ridge(space):
        penalties = choosing.automatic_penalties(space)
    # Only a fit shows that several columns separate the rows together. The folds say so at the
    # first size where they do.
    with contextlib.suppress(SeparatedError):
        outcome = _fit(space, choosing.choose_among(space, penalties))
        if not outcome.diverges:
            return outcome
    penalties = [penalty for penalty in choosing.automatic_penalties(space) if penalty.ridge]
    return _fit(space, choosing.choose_among(space, penalties))


def _fit(space: Workspace, chosen: Chosen) -> _Outcome:
    fit = final_fit(space, chosen)
    loss = space.task.form.loss
    may_diverge = loss.outcomes is not None and chosen.penalty.ridge <= loss.least_ridge
    return _Outcome(chosen, fit, may_diverge and space.search.diverges(fit))


def _described(space: Workspace, outcome: _Outcome) -> LinearModel:
    task = space.task
    chosen, fit, _ = outcome
    s = min(chosen.s, task.blocks)
    coefficients = np.zeros((task.data.X.shape[1], fit.intercept.size))
    coefficients[fit.support] = fit.coefficients
    proof = fit.proofs[s] if fit.proofs else None
    probe = None if task.form.loss.quadratic else space.search.probe
    table = space.squares_table(chosen.penalty)
    shares = None
    if task.solving.stability:
        shares = space.search_on_real_rows().stability(chosen.penalty, s)
    return LinearModel(
        coefficients=coefficients,
        support=fit.support,
        intercept=space.predictor(Start(fit.support, fit.coefficients.T, fit.intercept)).intercept,
        s=_size_reached(task, outcome),
        penalty=chosen.penalty,
        iterations=fit.iterations,
        curve=chosen.curve,
        validation=validated(space, chosen.fold_models),
        scoring=task.tuning.scoring and task.tuning.scoring.name,
        gain=null_objective(table, fit, probe) - fit.objective,
        gap=proof.gap if proof else math.nan,
        optimal=bool(proof and proof.optimal),
        subsets=fit.subsets(),
        worths=explain(table, task.form.bounds, fit, probe),
        shares=shares,
        cautions=_cautions(task, outcome),
        notes=[*fit.notes, *_shortfall(task, outcome)],
    )


def _size_reached(task: Task, outcome: _Outcome) -> int:
    """A chosen size whose fit has no use for all its places ties with the smaller one."""
    chosen = outcome.chosen
    found = np.unique(task.labels[outcome.fit.support]).size
    return found if chosen.curve and found in chosen.curve.sizes else chosen.s


def _what_diverges(task: Task) -> str:
    return (
        "separate the classes" if task.form.loss.classifies else "single out rows with one outcome"
    )


def _cautions(task: Task, outcome: _Outcome) -> list[str]:
    cautions = list(outcome.fit.cautions)
    if failed := list(outcome.chosen.failed):
        cautions.insert(0, f"the fits of sizes {failed} did not finish; raise max_iter or ridge")
    if outcome.diverges:
        sure = "probabilities" if task.form.loss.classifies else "predictions"
        cautions.append(
            f"the chosen features {_what_diverges(task)}, wholly or in part, so some coefficients "
            f"are arbitrarily large and the {sure} too sure; set a ridge, such as 1"
        )
    return cautions


def _shortfall(task: Task, outcome: _Outcome) -> list[str]:
    """Why the fit is smaller than the one size that was asked for."""
    data, form, tuning, _ = task
    s = outcome.chosen.s
    found = np.unique(task.labels[outcome.fit.support]).size
    if found >= s or tuning.s is None or np.size(tuning.s) != 1:
        return []
    spread = data.weights @ np.sum((data.y - data.y[np.argmax(data.weights)]) ** 2, axis=1)
    if found == task.blocks:
        cause = "there are no more"
    elif outcome.diverges:
        cause = f"these already {_what_diverges(task)}"
    elif form.loss.quadratic and outcome.fit.objective <= 1e-16 * spread:
        cause = "these already fit y exactly"
    elif form.bounds is not None:
        cause = "none of the others helps within its bounds"
    else:
        cause = "each of the others is constant, unrelated to y, or a combination of these"
    what = "features" if form.feature_groups is None else "groups"
    return [f"the fit has {found} of the {s} {what} asked for, because {cause}"]
