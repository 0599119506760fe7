"""A task as a padded problem, and the few compiled programs that are run on it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxl0 import _fork
from jaxl0._checks.inputs import label_numbers
from jaxl0._compiled import compiled, stored_programs
from jaxl0._drivers import lanes, loop
from jaxl0._drivers.divergence import diverges
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.tabulate import table_of
from jaxl0._inference.infer import infer
from jaxl0._inference.result import Inference
from jaxl0._modelling.padding import padded, round_up
from jaxl0._modelling.results import SubsetFit
from jaxl0._modelling.task import Task
from jaxl0._problem.losses import Loss
from jaxl0._problem.ordinal import OrdinalLoss
from jaxl0._problem.problem import Problem
from jaxl0._progress import Advance
from jaxl0._proof.table import Table
from jaxl0._scaling import Penalty
from jaxl0._search import budget
from jaxl0._selection.by_lanes import ByLanes
from jaxl0._selection.by_paths import ByCriterion, ByFoldPaths, ResumedPaths
from jaxl0._selection.condense import Rows
from jaxl0._selection.folds import Fold
from jaxl0._selection.scores import Scorer, Start
from jaxl0._selection.stability import stability
from jaxl0._steps.state import Status

_LEAST_MAX_S = 32
_NAMED_ITERATIONS_AT_A_TIME = 50
# The search's tiny ridge would hide the difference between two near copies from a proof.
_PROOFS_SHARE_OF_LEAST_RIDGE = 1e-16
_SUSPECT_RANGE = 8  # of the linear predictor; within it, no coefficient has run off


@compiled()
def _probe(loss: Loss, z: jax.Array) -> tuple[jax.Array, ...]:
    return loss.value(z), loss.slope(z), loss.curvature(z, damped=True).by_row()


@compiled()
def _thresholds(loss: OrdinalLoss, z: jax.Array) -> jax.Array:
    return loss.thresholds(z)


def _penalised(
    task: Task,
    problem: Problem,
    unscaled_by: Callable[[Penalty], np.ndarray],
    penalty: Penalty,
    share_of_least: float = 1.0,
) -> Problem:
    """Even with no ridge, some losses have a tiny one that keeps the search finite."""
    data, form, _, _ = task
    least = share_of_least * form.loss.least_ridge * min(data.weights.max(), 1)
    ridge = np.asarray(max(penalty.ridge, least), float)
    unscaled = np.pad(unscaled_by(penalty), (0, problem.shape[1] - data.X.shape[1]))
    return problem.replace(ridge=ridge, unscaled=unscaled)


class Search:
    """`rows` are the task's, or condensed. `unscaled_by` masks a penalty's unscaled columns."""

    def __init__(
        self, task: Task, rows: Rows, unscaled_by: Callable[[Penalty], np.ndarray]
    ) -> None:
        self._task = task
        self._lanes: ByLanes | None = None
        with self._running():
            X = padded(rows.X, task.outputs, pad_columns=task.form.feature_groups is None)
            self._extra_rows = (0, X.shape[0] - len(rows.y))
            self._extra_columns = (0, X.shape[1] - rows.X.shape[1])
            self._problem = self._built(X, rows)
        self._penalised = functools.partial(_penalised, task, self._problem, unscaled_by)
        self._folds = [
            Fold(np.pad(fold.train, self._extra_rows), np.pad(fold.test, self._extra_rows))
            for fold in rows.folds
        ]

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        _fork.require_no_fork()
        with jax.enable_x64(True), stored_programs(self._task.form.loss.is_ours):
            yield

    def _built(self, X: Any, rows: Rows) -> Problem:
        data, form, _, _ = self._task
        settings = {
            "weights": np.pad(rows.weights, self._extra_rows),
            "feature_groups": form.feature_groups,
        }
        if form.bounds is not None:
            settings["bounds"] = [np.pad(side, self._extra_columns) for side in form.bounds]
        if data.offset is not None:
            settings["offset"] = np.pad(data.offset, (self._extra_rows, (0, 0)), "edge")
        if form.loss.survives:
            settings["strata"] = np.pad(data.strata, self._extra_rows)
        if data.entry is not None:
            settings["entry"] = np.pad(data.entry, self._extra_rows, "edge")
        if not form.loss.couples_rows:
            settings["intercept"] = form.intercept
        y = np.pad(rows.y, (self._extra_rows, (0, 0)), "edge")
        return form.loss.build(X, y, **settings).replace(unit_free=True)

    def _settings(self, largest: int) -> dict[str, Any]:
        """The keywords of `solve`. `max_s` is rounded up, so that sizes share programs."""
        _, form, _, solving = self._task
        least = _LEAST_MAX_S if form.feature_groups is None else 1
        return {
            "method": solving.method,
            "max_s": min(round_up(max(largest, least), 2), self._problem.blocks.count),
            "keep": form.keep,
            "tol": solving.tol,
            "max_iter": solving.max_iter,
            "options": {"effort": solving.effort},
        }

    def _request(self, problem: Problem, s: int, start: Start | None = None) -> Request:
        request = prepare(problem, s, **self._settings(s))[1]
        if start is None:
            return request
        return request.starting_from(problem, start.support, start.w, start.intercept)

    @contextlib.contextmanager
    def scorer(self, largest: int, advance: Advance) -> Iterator[Scorer]:
        """For sizes up to `largest`, and for use within this context. `fit` goes on from lanes."""
        task = self._task
        with self._running():
            problem = self._penalised(Penalty(0.0))
            settings = self._settings(largest)
            if not self._folds:
                paths = ResumedPaths(self._penalised, settings)
                candidates = task.tuning.candidates
                yield ByCriterion(paths, task.tuning.criterion, candidates, advance)
            elif not task.solving.searches:
                yield ByFoldPaths(self._penalised, settings, self._folds, advance, ResumedPaths, np)
            else:
                # The last lane has all the rows, and gives the final fit.
                every_row = np.ones(problem.shape[0], bool)
                folds = [*self._folds, Fold(every_row, ~every_row)]
                least_room = budget.reach(problem, task.form.keep.size)
                request = self._request(problem, min(max(largest, least_room), task.blocks))
                self._lanes = ByLanes(
                    self._penalised, request, folds, advance, self._separated_below
                )
                yield self._lanes

    @property
    def _separated_below(self) -> float | None:
        """What one row on the wrong side costs at least. None unless a ridge may follow."""
        data, form, tuning, _ = self._task
        if not (form.loss.outcomes and tuning.may_choose_ridge):
            return None
        has_sides = form.loss.classifies or form.loss.survives
        return np.log(2) * data.weights[data.weights > 0].min() if has_sides else 0.0

    def fit(self, penalty: Penalty, s: int, start: Start | None) -> SubsetFit:
        """On all rows. After cross-validation by lanes, it is their last one."""
        if start and start.searched:
            return self._as_fit(start.searched)
        with self._running():
            problem = self._penalised(penalty)
            request = self._request(problem, s, start)
            if self._lanes is None or start is None:
                return self._as_fit(self._iterate(problem, request, s))
            with self._task.solving.progress("fitting"):
                fit = self._lanes.final_fit(penalty, s)
        status = Status.CONVERGED if fit.residual <= request.tol else Status.STALLED
        if fit.steps >= request.max_iter:
            status = Status.MAX_ITER
        if not np.isfinite(fit.objective):
            status = Status.NON_FINITE
        return self._checked(Start(*fit.models), float(fit.objective), status, int(fit.steps))

    def _iterate(self, problem: Problem, request: Request, s: int) -> Solution:
        """A few iterations at a time, so that progress and Ctrl-C are seen."""
        require_room(problem, request)
        state = loop.initial_state(problem, np.int32(s), request)
        until = 0
        with self._task.solving.progress("fitting") as advance:
            while True:
                until += 1 if request.searches else _NAMED_ITERATIONS_AT_A_TIME
                state, solution = loop.resume(problem, state, np.int32(until))
                advance()
                if np.asarray(solution.status) != Status.RUNNING:
                    return jax.device_get(solution)

    def _as_fit(self, solution: Solution) -> SubsetFit:
        status = Status(int(solution.status))
        iterations = int(solution.stats.iterations)
        return self._checked(Start.of(solution), float(solution.objective), status, iterations)

    def _checked(
        self, model: Start, objective: float, status: Status, iterations: int
    ) -> SubsetFit:
        if status == Status.NON_FINITE and self._task.form.loss.outcomes:
            raise ValueError(
                "the fit failed: the objective is not finite, as when a column foretells the "
                "outcome and its coefficient grows without limit; set a ridge, such as 1"
            )
        if status >= Status.NON_FINITE:
            raise ValueError(f"the fit failed: {status.message}")
        cautions = () if status == Status.CONVERGED else (f"the fit {status.message}",)
        used = model.support < self._task.data.X.shape[1]
        return SubsetFit(
            model.support[used],
            model.w.T[used],
            np.array(model.intercept),
            objective,
            iterations,
            cautions,
        )

    def diverges(self, fit: SubsetFit) -> bool:
        """Whether the fit, which has no ridge, has some coefficient with no finite estimate."""
        data = self._task.data
        z = (data.X[:, fit.support] @ fit.coefficients)[data.weights > 0]
        if max(np.ptp(z), np.abs(z).max()) < _SUSPECT_RANGE:
            return False
        with self._running():
            problem = self._penalised(Penalty(0.0))
            model = lanes.Models(fit.support[None], fit.coefficients.T[None], fit.intercept[None])
            model = model.with_room(problem, self._settings(fit.support.size)["max_s"])
            return bool(
                diverges(problem, model.support[0].astype(np.int32), model.w[0], model.intercept[0])
            )

    def stability(self, penalty: Penalty, s: int) -> np.ndarray:
        data, _, tuning, solving = self._task
        with self._running():
            shown = solving.verbose is not False
            problem = self._penalised(penalty)
            shares = stability(problem, s, seed=tuning.seed, progress=shown, **self._settings(s))
        return shares[: data.X.shape[1]]

    def infer(self, penalty: Penalty, s: int, **asked: Any) -> Inference:
        """`asked` holds the keywords of `infer` that the task does not."""
        data, _, _, solving = self._task
        n = data.X.shape[1]
        if data.groups is not None:
            groups = label_numbers("groups", data.groups, len(data.y))
            asked["groups"] = np.pad(groups, self._extra_rows)
        with self._running():
            shown = solving.verbose is not False
            found = infer(self._penalised(penalty), s, progress=shown, **asked, **self._settings(s))
        return Inference(found.p_values[:n], found.lower[:n], found.upper[:n], found.level)

    def _with_offset(self, z: np.ndarray) -> np.ndarray:
        z = np.pad(z, ((0, 0), self._extra_rows))
        return z if self._problem.offset is None else z + np.asarray(self._problem.offset)

    def probe(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss at a predictor without its offset, its slope, and each row's curvature."""
        m = z.shape[1]
        with self._running():
            value, slope, curvature = _probe(self._problem.loss, self._with_offset(z))
        return float(value), np.asarray(slope)[:, :m], np.asarray(curvature)[:m]

    def thresholds(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of grades with these weights, for a predictor without its offset."""
        assert isinstance(self._problem.loss, OrdinalLoss)
        loss = self._problem.loss.with_weights(np.pad(weights, self._extra_rows))  # type: ignore[arg-type]
        with self._running():
            return np.array(_thresholds(loss, self._with_offset(z)))

    def table(self, penalty: Penalty) -> Table:
        with self._running():
            problem = self._penalised(penalty, _PROOFS_SHARE_OF_LEAST_RIDGE)
            return table_of(problem, self._task.form.keep, self._task.data.X.shape[1])
