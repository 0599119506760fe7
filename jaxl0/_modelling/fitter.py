"""A task as a padded problem, and the few compiled programs that are run on it."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxl0._drivers import choosing, criteria, loop
from jaxl0._drivers.condense import Rows, condensed
from jaxl0._drivers.crossval import cross_validate
from jaxl0._drivers.folds import Fold
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.path import is_stepwise, path
from jaxl0._drivers.request import prepare
from jaxl0._drivers.select import require_a_score
from jaxl0._drivers.solution import Solution
from jaxl0._modelling import grids, losses
from jaxl0._modelling.padding import padded, round_up
from jaxl0._modelling.task import Curve, Task
from jaxl0._problem import build
from jaxl0._problem.problem import Problem
from jaxl0._progress import progress_bar
from jaxl0._steps.state import Status

LEAST_RIDGE_FOR_CLASSES = 1e-10
_LEAST_MAX_S = 32
_NAMED_ITERATIONS_AT_A_TIME = 50
_BUILDERS: dict[str, Any] = {
    "squared": build.least_squares,
    "logistic": build.logistic,
    "multinomial": build.multinomial,
    "huber": functools.partial(build.erm, losses.huber),
    "poisson": functools.partial(build.erm, losses.poisson),
}


class Choice(NamedTuple):
    s: int
    ridge: float
    curve: Curve
    failed: list[int]  # sizes
    start: Solution | None  # the fit on all rows, if choosing made one
    worst_objective: float  # of the folds' fits at the largest size


class Fitter:
    """`task` is checked: its weights are an array, `keep` has one column for each kept block, and
    `feature_groups` numbers the groups."""

    def __init__(self, task: Task, folds: list[Fold]) -> None:
        self.task, rows = task, Rows(task.X, task.y, task.weights, folds)
        self.blocks = (
            task.X.shape[1] if task.feature_groups is None else int(task.feature_groups.max()) + 1
        )
        searches = task.method == "auto" and task.effort > 0
        if task.loss == "squared" and task.chooses and searches and isinstance(task.X, np.ndarray):
            rows = condensed(rows) or rows
        X = padded(rows.X, pad_columns=task.feature_groups is None)
        extra = (0, X.shape[0] - len(rows.y))
        y, weights = np.pad(rows.y, (extra, (0, 0)), mode="edge"), np.pad(rows.weights, extra)
        self.folds = [Fold(*(np.pad(counts, extra) for counts in fold)) for fold in rows.folds]
        self.floor = choosing.noise_floor(y.T, weights) if task.loss == "squared" else -np.inf
        self.problem: Problem = _BUILDERS[task.loss](
            X, y, intercept=task.intercept, weights=weights, feature_groups=task.feature_groups
        ).replace(unit_free=True)

    def _penalty(self, ridge: Any) -> np.ndarray:
        return np.asarray(np.maximum(ridge, LEAST_RIDGE_FOR_CLASSES * self.task.classifies), float)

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

    def _progress(self, total: int | None, label: str) -> Any:
        return progress_bar(total, label, self.task.verbose is not False, bool(self.task.verbose))

    def choose(self, sizes: np.ndarray, ridges: np.ndarray, together: bool = True) -> Choice:
        """Ridges that are not fitted `together` reuse the program that a single ridge compiles."""
        task, settings = self.task, self._settings(int(sizes.max()))
        listed = np.pad(sizes, (0, -sizes.size % grids.SIZES_AT_A_TIME), mode="edge")
        fits, worst = None, np.inf
        if task.criterion == "cv":
            bar = functools.partial(self._progress, label="cross-validating")
            # The final fit compiles while the folds run.
            state = loop.init(self.problem, len(task.keep), **settings)
            loop.resume.prepare(self.problem, state, np.int32(0))
            parts = [
                cross_validate(self.problem, listed, self._penalty(some), self.folds, bar, settings)
                for some in ([ridges] if together else ridges[:, None])
            ]
            by_ridge = (np.concatenate([part[i] for part in parts], axis=1) for i in range(3))
            found = choosing.FoldScores(*by_ridge, parts[0].weights)  # type: ignore[call-arg]
            which = choosing.best_ridge(found, ridges, self.floor)
            scores, spread = (field[which] for field in found.pooled())
            status, worst = found.status[:, which], found.objectives[:, which].max()
        else:
            which, problem = 0, self.problem.replace(ridge=self._penalty(ridges[0]))
            with self._progress(None, "fitting every size"):
                fits = path(problem, listed, **settings)
                counted = (np.asarray(task.keep, np.int32), np.int32(self.blocks))
                scores = np.asarray(
                    criteria.information(problem, fits, *counted, criterion=task.criterion)
                )
            spread, status = np.zeros_like(scores), np.asarray(fits.status)[None, :]

        scores, ranked, failed = choosing.screened(scores, status)
        require_a_score(scores, status)
        at = choosing.first_within(
            ranked,
            listed,
            spread if task.one_se else np.zeros_like(spread),
            self.floor if fits is None else -np.inf,
        )
        start = fits and jax.tree.map(lambda field: np.asarray(field)[at], fits)
        curve = Curve(sizes, scores[: sizes.size], spread[: sizes.size])
        return Choice(
            int(listed[at]),
            float(ridges[which]),
            curve,
            np.unique(listed[failed]).tolist(),
            start,
            worst,
        )

    def fit(self, s: int, ridge: float, largest: int, start: Solution | None = None) -> Solution:
        """On all rows, a few iterations at a time, so that progress and Ctrl-C are seen."""
        problem, settings = (
            self.problem.replace(ridge=self._penalty(ridge)),
            self._settings(largest),
        )
        request = prepare(problem, s, **settings)[1]
        if start is not None and not is_stepwise(problem, request, grids.SIZES_AT_A_TIME):
            return start
        require_room(problem, request)
        state, until = loop.init(problem, s, w0=start, **settings), 0
        with self._progress(None, "fitting") as advance:
            while True:
                until += 1 if request.searches else _NAMED_ITERATIONS_AT_A_TIME
                state, solution = loop.resume(problem, state, np.int32(until))
                advance()
                if np.asarray(solution.status) != Status.RUNNING:
                    return jax.device_get(solution)
