"""A task as a `Problem`, and the functions that need one. The estimators' JAX is here."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxl0._checks.inputs import label_numbers
from jaxl0._drivers.divergence import diverges
from jaxl0._drivers.models import as_model
from jaxl0._drivers.request import shared_max_s
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve_in_steps
from jaxl0._drivers.to_numpy import host_problem
from jaxl0._estimators.task import Task
from jaxl0._inference.infer import infer, size_for_halves
from jaxl0._inference.result import Inference
from jaxl0._linear_model import LinearModel
from jaxl0._problem.build import problem_of
from jaxl0._problem.losses import Loss
from jaxl0._problem.problem import Problem
from jaxl0._proof.host import HostProblem
from jaxl0._runtime import fork
from jaxl0._runtime.compiled import compiled, in_float64
from jaxl0._scaling import Penalty
from jaxl0._selection import ridges
from jaxl0._selection.choice import Choice
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._selection.searching import choose_by_search, fold_fit
from jaxl0._selection.stability import stability
from jaxl0._status import Status

# The search's tiny ridge would hide the difference between two near copies from a proof.
_PROOFS_SHARE_OF_LEAST_RIDGE = 1e-16


@compiled()
def _probe(loss: Loss, z: jax.Array) -> tuple[jax.Array, ...]:
    return loss.value(z), loss.slope(z), loss.curvature(z, damped=True).by_row()


class Solver:
    def __init__(self, task: Task) -> None:
        self._task = task
        _, spec, _, solving = task
        self._settings = {
            "method": solving.method,
            "keep": spec.keep,
            "tol": solving.tol,
            "max_iter": solving.max_iter,
            "options": {"effort": solving.effort},
        }
        with self._running():
            self._problem = self._built()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        fork.require_no_fork()
        with in_float64():
            yield

    def _built(self) -> Problem:
        data, spec, _, _ = self._task
        settings = {"weights": data.weights, "feature_groups": spec.feature_groups}
        settings["pattern"] = spec.pattern
        optional = {"total": spec.total, "bounds": spec.bounds, "offset": data.offset}
        optional |= {"strata": data.strata, "entry": data.entry}
        settings |= {name: value for name, value in optional.items() if value is not None}
        if not spec.loss.couples_rows:
            settings["intercept"] = spec.intercept
        return problem_of(spec.loss, data.X, data.y, **settings)

    def _floored(self, ridge: float, share: float = 1.0) -> float:
        return max(ridge, share * ridges.least(self._task.spec.loss, self._task.data.weights))

    def _penalised(self, penalty: Penalty, share_of_least: float = 1.0) -> Problem:
        floored = penalty._replace(ridge=self._floored(penalty.ridge, share_of_least))
        return self._problem.penalised(floored, self._task.unscaled_by(penalty))

    @property
    def fewest(self) -> int:
        """The blocks that it takes to reach any total."""
        return 0 if self._problem.total is None else int(self._problem.total.fewest)

    def search(self, plan: Plan) -> Choice:
        progress = self._task.solving.progress
        with self._running():
            return choose_by_search(self._problem, self._settings, False, progress, plan)

    def solve(self, penalty: Penalty, s: int) -> LinearModel:
        progress = self._task.solving.progress
        with self._running():
            return self.model(solve_in_steps(self._penalised(penalty), s, self._settings, progress))

    def model(self, solution: Solution) -> LinearModel:
        """It raises if the fit has failed."""
        model, (data, spec, _, _) = as_model(solution), self._task
        if model.status == Status.NON_FINITE and spec.loss.outcomes(data.y[:, -1]):
            raise ValueError(
                "the fit failed: the objective is not finite, as when a column foretells the "
                "outcome and its coefficient grows without limit; set a ridge, such as ridge=1"
            )
        if model.status >= Status.NON_FINITE:
            raise ValueError(f"the fit failed: {model.status.message}")
        return model

    def diverges(self, model: LinearModel) -> bool:
        with self._running():
            return diverges(self._problem, self._task.data.X, model)

    def with_thresholds(self, model: LinearModel, fold: Fold) -> LinearModel:
        """Of grades, on the fold's training rows."""
        with self._running():
            return as_model(fold_fit(self._problem, model, fold))

    def stability(self, penalty: Penalty, s: int, resamples: int = 100) -> np.ndarray:
        asked: dict[str, Any] = {"resamples": resamples, "seed": self._task.tuning.seed}
        with self._running():
            return stability(self._penalised(penalty), s, **asked, **self._of_halves(s))

    def infer(self, penalty: Penalty, s: int | None, fitted: np.ndarray, **asked: Any) -> Inference:
        """Without an `s`, the `fitted` columns give one. `asked` holds keywords of `infer`."""
        with self._running():
            problem = self._penalised(penalty)
            s = size_for_halves(problem, fitted, self._row_groups()) if s is None else s
            return infer(problem, s, **asked, **self._of_halves(s))

    def _row_groups(self) -> np.ndarray | None:
        data = self._task.data
        if data.groups is None:
            return None
        return label_numbers("groups", data.groups, len(data.y))

    def _of_halves(self, s: int) -> dict[str, Any]:
        return self._settings | {
            "max_s": shared_max_s(self._problem, s),
            "groups": self._row_groups(),
            "progress": self._task.solving.progress,
        }

    def probe(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss at a predictor without its offset, its slope, and each row's curvature."""
        offset = self._problem.offset
        z = z + (0 if offset is None else np.asarray(offset))
        with self._running():
            value, slope, curvature = _probe(self._problem.loss, z)
        return float(value), np.asarray(slope), np.asarray(curvature)

    def to_prove(self, penalty: Penalty) -> HostProblem:
        with self._running():
            problem = self._penalised(penalty, _PROOFS_SHARE_OF_LEAST_RIDGE)
            return host_problem(problem, self._task.spec.keep)
