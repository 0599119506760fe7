"""What the experiments share: their settings, and a solution as a record."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxl0._checks import inputs
from jaxl0._drivers.methods import MethodLike, as_method
from jaxl0._drivers.solution import Solution
from jaxl0._problem.lipschitz import lipschitz
from jaxl0._problem.losses import LogisticLoss, MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._status import Status
from jaxl0._steps.method import Composed, Method
from jaxl0._steps.options import Options, as_options

PAPER_METHODS = ("pg", "pg-ll", "apg", "apg+", "apg-ll+")
Record = dict[str, Any]
Methods = MethodLike | Sequence[MethodLike]
TestData = tuple[Any, Any] | None


def as_records(records: Any) -> list[Record]:
    """From a DataFrame, or any sequence of dicts."""
    records = records.to_dict("records") if hasattr(records, "to_dict") else list(records)
    if not records:
        raise ValueError("records is empty")
    return records


def method_list(methods: Methods) -> list[Method]:
    """Records tell methods apart by their names."""
    single = isinstance(methods, str | Method) or callable(methods)
    listed = [as_method(each) for each in cast(Any, [methods] if single else methods)]
    named: dict[str, Method] = {}
    for method in listed:
        if named.setdefault(method.name, method) != method:
            raise ValueError(
                f"two methods are named {method.name!r}; rename one with Method(step, name=...)"
            )
    return listed


def shared_settings(problem: Problem, settings: dict[str, Any], prune: bool) -> dict[str, Any]:
    """L is estimated once, so that no timing includes it."""
    require_problem(problem)
    options = settings.get("options")
    if isinstance(options, Mapping) and options.get("prune", prune) != prune:
        raise ValueError("an experiment takes prune= as a keyword of its own, not in options")
    settings = {**settings, "options": dataclasses.replace(as_options(options), prune=prune)}
    if settings.get("lipschitz") is None and problem.loss.curvature_bound is not None:
        return {**settings, "lipschitz": float(lipschitz(problem)) or 1.0}
    return settings


def record_of(
    problem: Problem,
    method: Method,
    s: int,
    seconds: float,
    solution: Solution,
    test: TestData,
    options: Options,
) -> Record:
    host = jax.device_get(solution)
    record = {
        "method": method.name,
        "pruned": bool(options.prune) and isinstance(method, Composed),
        "s": int(s),
        "seconds": float(seconds),
        "iterations": int(host.stats.iterations),
        "gradients": int(host.stats.gradients),
        "passes": int(host.passes),
        "cg_steps": int(host.stats.cg_steps),
        "objective": float(host.objective),
        "residual": float(host.residual),
        "converged": bool(host.converged),
        "status": Status(int(host.status)).name.lower(),
    }
    return record if test is None else record | _test_score(problem, solution, *test)


def _test_score(problem: Problem, solution: Solution, X: Any, y: Any) -> Record:
    z = np.asarray(solution.predict(X))
    loss = problem.loss
    if loss.family.couples_rows or problem.offset is not None:
        raise ValueError(
            "test data cannot be scored for a Cox model, or with an offset; leave out test"
        )
    many = loss.quadratic and loss.outputs > 1
    y = inputs.as_outputs("the test y", y, len(z), many, "rows in the test X")
    y = y if many else y[:, 0]
    if isinstance(loss, MultinomialLoss):
        metric, score = "accuracy", np.mean(z.argmax(axis=1) == y)
    elif isinstance(loss, LogisticLoss):
        inputs.require("the test y", y, np.isin(y, (-1, 0, 1)), "label it as for `logistic`")
        metric, score = "accuracy", np.mean((z > 0) == (y == 1))
    elif isinstance(loss, RowLoss) and not loss.quadratic:
        on_test: Any = loss.replace(y=y[None], weights=np.ones_like(z))
        metric, score = "mean loss", on_test.terms(z[None]).mean()
    else:
        metric, score = "mean squared error", np.mean((z - y) ** 2)
    return {"test_score": float(score), "test_metric": metric}
