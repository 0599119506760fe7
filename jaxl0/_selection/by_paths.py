"""Scoring by `path`: the information criteria, and folds of a named method or of effort 0."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0 import _rules as rules
from jaxl0._drivers.lanes import room_for
from jaxl0._drivers.loop import coefficients
from jaxl0._drivers.models import as_model
from jaxl0._drivers.path import run_path
from jaxl0._drivers.request import kept_blocks, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve_in_steps
from jaxl0._linear_model import LinearModel
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.columns import ratio
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled, inside_transform
from jaxl0._runtime.progress import Advance, Progress
from jaxl0._scaling import Penalty
from jaxl0._search import budget
from jaxl0._selection import criteria
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._selection.rows import Penalised, fold_weights, held_out_weights
from jaxl0._selection.scores import Scores, noise_floor


class ByPaths:
    """Each fold is fitted as all the rows would be. Without folds, the plan's criterion judges.

    `settings` are the keywords of `solve`. If it `resumes`, each call starts from the nearest
    smaller fit, and all share a few programs. `latest` is the last path that it fitted.
    """

    gave_up = False

    def __init__(
        self,
        penalised: Penalised,
        settings: dict[str, Any],
        plan: Plan,
        folds: list[Fold],
        resumes: bool,
        advance: Advance,
    ) -> None:
        self._penalised = penalised
        # A start from all rows would bring the held-out ones in.
        self._settings = settings | {"w0": None} if folds else settings
        self._plan = plan
        self._resumes = resumes
        self._advance = advance
        problem = penalised(Penalty(0.0))
        self._folds = [fold_weights(problem, fold) for fold in folds]
        self._rows = [reweighted(problem, fold.train) for fold in self._folds] or [problem]
        self._weights = held_out_weights(problem, folds) if folds else np.ones(1, problem.dtype)
        self._fits: list[dict[tuple[Penalty, int], Solution]] = [{} for _ in self._rows]

    def score(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> Scores:
        losses, status = [], []
        for fold, rows in enumerate(self._rows):
            for penalty in penalties:
                problem = self._penalised(penalty)
                problem = problem.replace(loss=rows.loss, statistics=rows.statistics)
                self.latest = self._path(fold, problem, penalty, sizes)
                losses.append(self._judged(fold, problem, self.latest))
                status.append(self.latest.status)
                self._advance(f"size {sizes.max()}")
        xp = jnp if inside_transform(losses) else np
        shape = (len(self._rows), len(penalties), sizes.size)
        return Scores(
            xp.stack(losses).reshape(shape), xp.stack(status).reshape(shape), self._weights
        )

    def fold_models(self, penalty: Penalty, size: int) -> list[LinearModel]:
        return [as_model(fits[penalty, size]) for fits in self._fits if self._folds]

    def final_fit(self, penalty: Penalty, size: int, progress: Progress) -> Solution:
        """On all rows, of a pair that has been scored."""
        problem = self._penalised(penalty)
        if self._folds:
            return solve_in_steps(problem, size, self._settings, progress)
        fit = self._fits[0][penalty, size]
        if size <= budget.max_swap_size(problem):  # beyond it, a path only grows
            return fit
        return solve_in_steps(problem, size, self._settings, progress, as_model(fit))

    def _path(self, fold: int, problem: Problem, penalty: Penalty, sizes: np.ndarray) -> Solution:
        sizes, request = prepare(problem, sizes, many=True, **self._settings)
        known = self._fits[fold]
        if self._resumes:
            start = LinearModel.constant(np.full(problem.loss.outputs, np.nan))
            if smaller := [s for own, s in known if own == penalty and s < sizes.min()]:
                start = as_model(known[penalty, max(smaller)])
            room = room_for(problem, request, int(sizes.max()))
            request = request.replace(max_s=room).starting_from(problem, start)
        fits = run_path(problem, sizes, request)
        if not inside_transform(fits):
            pairs = [(penalty, size) for size in sizes.tolist()]
            known.update(zip(pairs, jax.device_get(fits), strict=True))
        return fits

    def _judged(self, fold: int, problem: Problem, fits: Solution) -> Array:
        if self._folds:
            return _held_out(problem, fits, self._folds[fold].test)
        keep = kept_blocks(problem, self._settings.get("keep"))
        candidates = float(self._plan.candidates)
        return _information(problem, fits, keep, candidates, criterion=self._plan.criterion)


def _predictor(problem: Problem, solution: Solution) -> Array:
    return problem.point_at(*coefficients(solution)).z


@compiled()
def _held_out(problem: Problem, solutions: Solution, test: Array) -> Array:
    loss = problem.row_loss
    sums = lax.map(lambda solution: loss.held_out(_predictor(problem, solution), test), solutions)
    return ratio(sums, test.sum())


@compiled("criterion")
def _information(
    problem: Problem, solutions: Solution, keep: Array, candidates: Array, criterion: str
) -> Array:
    loss = problem.row_loss
    mean = lax.map(lambda solution: loss.value(_predictor(problem, solution)), solutions)
    mean /= loss.weights.sum()
    counts = criteria.Counts(
        columns=lax.map(lambda solution: _independent_columns(problem, solution), solutions),
        blocks=lax.map(problem.blocks.size, solutions.support),
        kept=problem.blocks.size(problem.blocks.whole(keep) if keep.size else keep),
        candidates=candidates,
    )
    if problem.total is not None:  # it fixes one coefficient
        counts = counts._replace(columns=jnp.maximum(counts.columns - 1, 0))
    if loss.quadratic:
        mean = jnp.maximum(mean, noise_floor(loss.y, loss.weights))
        deviance = criteria.gaussian_deviance(
            mean, loss.weights, loss.outputs, problem.has_intercept, counts
        )
    else:
        deviance = loss.deviance(mean)
    most = solutions.support.shape[1]
    return criteria.information(
        criterion, deviance, loss.observations, loss.free_outputs, counts, most
    )


def _independent_columns(problem: Problem, solution: Solution) -> Array:
    support = coefficients(solution)[0]
    if problem.blocks.widest == 1 and support.size > rules.RANKED_UP_TO:
        return solution.size.astype(jnp.int32)
    columns = problem.standardised().restrict(support).columns
    return criteria.independent_columns(columns.gram(problem.row_loss.weights)[:-1, :-1])
