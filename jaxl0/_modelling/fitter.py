"""A task as a padded problem, and the few compiled programs that are run on it."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxl0 import _fork
from jaxl0._compiled import compiled, stored_programs
from jaxl0._drivers import choosing, criteria, loop
from jaxl0._drivers.condense import Rows, condensed
from jaxl0._drivers.crossval import cross_validate
from jaxl0._drivers.folds import Fold
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.path import is_stepwise, path
from jaxl0._drivers.request import prepare
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.stability import stability
from jaxl0._drivers.tabulate import table_of
from jaxl0._modelling import grids, losses
from jaxl0._modelling.padding import padded, round_up
from jaxl0._modelling.task import LEAST_RIDGE_FOR_CLASSES, Choice, Result, Task
from jaxl0._problem import build
from jaxl0._problem.domains import FAMILIES
from jaxl0._problem.losses import Loss
from jaxl0._problem.problem import Problem
from jaxl0._proof.table import Table
from jaxl0._steps.state import Status

_LEAST_MAX_S = 32
_NAMED_ITERATIONS_AT_A_TIME = 50


@contextlib.contextmanager
def _in_float64_and_stored() -> Iterator[None]:
    _fork.require_no_fork()
    with jax.enable_x64(True), stored_programs():
        yield


def _problem(task: Task, X: Any, y: np.ndarray, weights: np.ndarray) -> Problem:
    """X, y and the weights are padded."""
    rows, columns = (0, len(y) - len(task.y)), (0, X.shape[1] - task.X.shape[1])
    shared = {
        "weights": weights,
        "feature_groups": task.feature_groups,
        "bounds": task.bounds and [np.pad(side, columns) for side in task.bounds],
        "offset": None if task.offset is None else np.pad(task.offset, (rows, (0, 0)), "edge"),
    }
    if task.loss == "cox":
        return build.cox(X, *y.T, ties=task.ties, strata=np.pad(task.strata, rows), **shared)
    shared["intercept"] = task.intercept
    if task.loss in FAMILIES:
        return build.glm(X, y, task.loss, power=task.power, alpha=task.alpha, **shared)
    if task.loss == "huber":
        return build.erm(losses.huber, X, y, **shared)
    return getattr(build, task.loss.replace("squared", "least_squares"))(X, y, **shared)


@compiled()
def _probe(loss: Loss, z: jax.Array) -> tuple[jax.Array, ...]:
    return loss.value(z), loss.slope(z), loss.curvature(z, damped=True).by_row()


class Fitter:
    @_in_float64_and_stored()
    def __init__(self, task: Task, folds: list[Fold]) -> None:
        """`task` is checked."""
        self.task, rows = task, Rows(task.X, task.y, task.weights, folds)
        if (
            task.loss == "squared"
            and task.chooses
            and task.searches
            and isinstance(task.X, np.ndarray)
        ):
            rows = condensed(rows) or rows
        X = padded(rows.X, pad_columns=task.feature_groups is None)
        extra = (0, X.shape[0] - len(rows.y))
        y, weights = np.pad(rows.y, (extra, (0, 0)), mode="edge"), np.pad(rows.weights, extra)
        self.folds = [Fold(*(np.pad(counts, extra) for counts in fold)) for fold in rows.folds]
        self.floor = choosing.noise_floor(y.T, weights) if task.loss == "squared" else -np.inf
        self.problem = _problem(task, X, y, weights).replace(unit_free=True)

    def _penalty(self, ridge: Any) -> np.ndarray:
        may_diverge = self.task.classifies or self.task.loss == "cox"
        return np.asarray(np.maximum(ridge, LEAST_RIDGE_FOR_CLASSES * may_diverge), float)

    def _settings(self, largest: int) -> dict[str, Any]:
        task = self.task
        least = _LEAST_MAX_S if task.feature_groups is None else 1
        max_s = min(round_up(max(largest, least), 2), self.problem.blocks.count)
        fixed = {
            "method": task.method,
            "keep": task.keep,
            "tol": task.tol,
            "max_iter": task.max_iter,
        }
        return fixed | {"max_s": max_s, "options": {"effort": task.effort}}

    @_in_float64_and_stored()
    def choose(self, sizes: np.ndarray, ridges: np.ndarray, together: bool) -> Choice:
        """Ridges that are not fitted `together` reuse the program that a single ridge compiles,
        and end at the first that scores worse than the one before."""
        task, settings = self.task, self._settings(int(sizes.max()))
        listed = np.pad(sizes, (0, -sizes.size % grids.SIZES_AT_A_TIME), mode="edge")
        if task.criterion != "cv":
            return self._by_information(sizes, listed, ridges[0], settings)
        # The final fit compiles while the folds run.
        state = loop.init(self.problem, len(task.keep), **settings)
        loop.resume.prepare(self.problem, state, np.int32(0))
        bar = functools.partial(task.progress, label="cross-validating")
        parts, lowest = [], np.inf
        for some in [ridges] if together else ridges[:, None]:
            part = cross_validate(
                self.problem, listed, self._penalty(some), self.folds, bar, settings
            )
            parts.append(part)
            before, lowest = lowest, part.pooled()[0].min()
            if lowest > before:
                break
        by_ridge = [np.concatenate([part[i] for part in parts], axis=1) for i in range(3)]
        found = choosing.FoldScores._make([*by_ridge, parts[0].weights, None])
        return Choice.by_folds(task, found, sizes, ridges[: found.losses.shape[1]], self.floor)

    def _by_information(
        self, sizes: np.ndarray, listed: np.ndarray, ridge: float, settings: dict[str, Any]
    ) -> Choice:
        task, problem = self.task, self.problem.replace(ridge=self._penalty(ridge))
        with task.progress(None, "fitting every size"):
            fits = path(problem, listed, **settings)
            counted = (np.asarray(task.keep, np.int32), np.int32(task.blocks))
            scores = np.asarray(
                criteria.information(problem, fits, *counted, criterion=task.criterion)
            )
        choice = Choice.by_scores(
            task, scores, np.zeros_like(scores), np.asarray(fits.status)[None], sizes, ridge
        )
        at = np.argmax(sizes == choice.s)
        return choice._replace(start=jax.tree.map(lambda field: np.asarray(field)[at], fits))

    @_in_float64_and_stored()
    def fit(self, s: int, choice: Choice) -> Result:
        """On all rows, a few iterations at a time, so that progress and Ctrl-C are seen."""
        problem = self.problem.replace(ridge=self._penalty(choice.ridge))
        settings = self._settings(int(choice.curve.sizes.max()) if choice.curve else s)
        request = prepare(problem, s, **settings)[1]
        if choice.start is not None and not is_stepwise(problem, request, grids.SIZES_AT_A_TIME):
            return self._result(choice.start)
        require_room(problem, request)
        state, until = loop.init(problem, s, w0=choice.start, **settings), 0
        with self.task.progress(None, "fitting") as advance:
            while True:
                until += 1 if request.searches else _NAMED_ITERATIONS_AT_A_TIME
                state, solution = loop.resume(problem, state, np.int32(until))
                advance()
                if np.asarray(solution.status) != Status.RUNNING:
                    return self._result(jax.device_get(solution))

    def _result(self, solution: Solution) -> Result:
        status = Status(int(solution.status))
        if status >= Status.NON_FINITE:
            raise ValueError(f"the fit failed: {status.message}")
        used, level = (
            np.asarray(solution.support) < self.task.X.shape[1],
            np.array(solution.intercept, ndmin=1),
        )
        return Result(
            np.asarray(solution.support)[used],
            np.asarray(solution.values)[used].reshape(-1, level.size),
            level,
            float(solution.objective),
            int(solution.stats.iterations),
            cautions=[f"the fit {status.message}"] * (status != Status.CONVERGED),
            notes=[],
        )

    @_in_float64_and_stored()
    def stability(self, s: int, ridge: float) -> np.ndarray:
        problem, task = self.problem.replace(ridge=self._penalty(ridge)), self.task
        shown = task.verbose is not False
        return stability(problem, s, seed=task.seed, progress=shown, **self._settings(s))[
            : task.X.shape[1]
        ]

    @_in_float64_and_stored()
    def probe(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss at a predictor without its offset, its slope, and each row's curvature."""
        m, problem = z.shape[1], self.problem
        z = np.pad(z, ((0, 0), (0, problem.shape[0] - m)))
        value, slope, curvature = _probe(
            problem.loss, z if problem.offset is None else z + problem.offset
        )
        return float(value), np.asarray(slope)[:, :m], np.asarray(curvature)[:m]

    @_in_float64_and_stored()
    def table(self, ridge: float) -> Table:
        problem = self.problem.replace(ridge=self._penalty(ridge))
        return table_of(problem, self.task.keep, self.task.X.shape[1])
