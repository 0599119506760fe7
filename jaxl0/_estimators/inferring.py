"""`infer` for the estimators and the command, with each level against its reference."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._checks.labels import group_labels
from jaxl0._checks.sizes import whole_number
from jaxl0._estimators.checks import checked
from jaxl0._estimators.contrasts import Category, reference_dummies
from jaxl0._estimators.fit import solver_for
from jaxl0._estimators.task import Task
from jaxl0._families import Family
from jaxl0._inference.result import Inference
from jaxl0._runtime.arrays import Matrix
from jaxl0._scaling import Penalty


class FittedTerms(NamedTuple):
    names: np.ndarray
    coefficients: np.ndarray
    categories: Sequence[Category]
    penalty: Penalty


def require_testable(loss: Family, outputs: int, constraint: str | None) -> None:
    """The command asks before it fits."""
    if not loss.has_likelihood:
        raise ValueError(f"infer needs a likelihood, which the {loss.name} loss does not give")
    if outputs > 1:
        raise ValueError("infer takes one output; fit one target, or two classes, at a time")
    if constraint:
        raise ValueError(f"infer does not take {constraint}, since its tests are of a free fit")


def inferred(task: Task, fitted: FittedTerms, s: Any = None, **asked: Any) -> Inference:
    """`asked` holds keywords of `infer`. Without an `s`, halves have room for the fitted terms."""
    task = checked(_against_references(task, fitted.categories))
    require_testable(task.spec.loss, task.outputs, task.spec.constraint)
    s = None if s is None else min(whole_number("s", np.asarray(s).item()), task.blocks)
    needed = np.union1d(np.flatnonzero(fitted.coefficients), task.spec.keep).astype(int)
    found = solver_for(task).infer(fitted.penalty, s, needed, **asked)
    return _by_level(found, fitted)


def _against_references(task: Task, categories: Sequence[Category]) -> Task:
    """A reference's dummy is zeroed, so that the others are contrasts. A category is one group."""
    left_out = reference_dummies(categories)
    if not left_out.size:
        return task
    data, spec, _, _ = task
    n = data.X.shape[1]
    groups = np.arange(n) if spec.feature_groups is None else group_labels(spec.feature_groups, n)
    for category in categories:
        groups[category.positions] = groups[category.positions[0]]
    spec = spec._replace(feature_groups=groups, intercept=True)  # the dummies held one
    return task._replace(data=data._replace(X=_with_zeros_in(data.X, left_out)), spec=spec)


def _with_zeros_in(X: Matrix, columns: np.ndarray) -> Matrix:
    zeroed = np.isin(np.arange(X.shape[1]), columns)
    if isinstance(X, np.ndarray):
        return np.where(zeroed, 0, X)
    X = X.tocsc(copy=True)
    X.data[np.repeat(zeroed, np.diff(X.indptr))] = 0
    X.eliminate_zeros()
    return X


def _by_level(found: Inference, fitted: FittedTerms) -> Inference:
    names, signs = fitted.names.copy(), np.ones(fitted.names.size)
    references = np.full(names.size, None, object)
    for category in fitted.categories:
        references[category.positions] = category.reference
        if category.is_reversed:
            names[category.positions] = f"{category.column}={category.levels[0]}"
            signs[category.positions] = -1
    figures = signs * np.array([found.estimates, found.lower, found.upper])
    figures[:, reference_dummies(fitted.categories)] = 0
    return dataclasses.replace(
        found,
        estimates=figures[0],
        lower=figures[1:].min(axis=0),
        upper=figures[1:].max(axis=0),
        names=names,
        coefficients=signs * fitted.coefficients + 0.0,  # with no negative zero
        references=references,
    )
