"""Scoring by `path`: the information criteria, and folds of a named method or of effort 0."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._compiled import compiled, is_tracing
from jaxl0._drivers.lanes import room_for
from jaxl0._drivers.loop import coefficients
from jaxl0._drivers.path import path, run_path
from jaxl0._drivers.request import kept_blocks, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._progress import Advance
from jaxl0._scaling import Penalty
from jaxl0._search import budget
from jaxl0._selection import criteria
from jaxl0._selection.folds import Fold
from jaxl0._selection.rows import Penalised, fold_weights, held_out_weights
from jaxl0._selection.scores import Scores, Start, noise_floor

_SIZES_AT_A_TIME = 40


class Paths:
    """`path` on one problem, with the keywords of `solve`. `latest` is the last result."""

    def __init__(self, penalised: Penalised, settings: dict[str, Any]) -> None:
        self.penalised = penalised
        self.settings = settings

    def run(self, penalty: Penalty, sizes: Any) -> Solution:
        """A batch that begins with the fits of `sizes`."""
        self.latest = path(self.penalised(penalty), sizes, **self.settings)
        return self.latest

    def start(self, penalty: Penalty, size: int) -> Start | None:
        return None


class ResumedPaths(Paths):
    """For many calls: each starts from the nearest smaller fit, and all share programs."""

    def __init__(self, penalised: Penalised, settings: dict[str, Any]) -> None:
        super().__init__(penalised, settings)
        self._starts: dict[tuple[Penalty, int], Start] = {}

    def run(self, penalty: Penalty, sizes: Any) -> Solution:
        problem = self.penalised(penalty)
        smaller = [size for own, size in self._starts if own == penalty and size < sizes.min()]
        origin = self.start(penalty, max(smaller, default=-1)) or Start.empty(problem.loss.outputs)
        padded = np.pad(sizes, (0, -sizes.size % _SIZES_AT_A_TIME), "edge")
        padded, request = prepare(problem, padded, many=True, **self.settings)
        request = room_for(problem, request, int(sizes.max()))
        request = request.starting_from(problem, origin.support, origin.w, origin.intercept)
        fits = run_path(problem, padded, request)

        on_host = jax.device_get(fits)
        for i, size in enumerate(sizes.tolist()):
            fit = on_host[i]
            searched = not request.searches or size <= budget.window(problem)
            self._starts[penalty, size] = Start.of(fit)._replace(searched=fit if searched else None)
        return fits

    def start(self, penalty: Penalty, size: int) -> Start | None:
        return self._starts.get((penalty, size))


class ByFoldPaths:
    """Cross-validation in which each fold is fitted as all the rows will be."""

    def __init__(
        self,
        penalised: Penalised,
        settings: dict[str, Any],
        folds: list[Fold],
        advance: Advance,
        paths: Callable[[Penalised, dict[str, Any]], Paths],
        xp: Any,
    ) -> None:
        # A start from all rows would bring the held-out ones in.
        settings = settings | {"w0": None}
        problem = penalised(Penalty(0.0))
        weights = [fold_weights(problem, fold, xp) for fold in folds]

        def on_rows(train: Any) -> Penalised:
            own = reweighted(problem, train)
            return lambda penalty: penalised(penalty).replace(
                loss=own.loss, statistics=own.statistics
            )

        self._paths = [paths(on_rows(fold.train), settings) for fold in weights]
        self._tests = [fold.test for fold in weights]
        self._weights = held_out_weights(problem, folds, xp)
        self._advance = advance

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        xp = self._weights.__array_namespace__()
        losses = []
        status = []
        for paths, test in zip(self._paths, self._tests, strict=True):
            for penalty in penalties:
                fits = paths.run(penalty, sizes)
                losses.append(
                    xp.asarray(_held_out(paths.penalised(penalty), fits, test))[: sizes.size]
                )
                status.append(xp.asarray(fits.status)[: sizes.size])
                self._advance(f"size {sizes.max()}")
        shape = (len(self._paths), len(penalties), sizes.size)
        return Scores(
            xp.stack(losses).reshape(shape), xp.stack(status).reshape(shape), self._weights
        )

    def start(self, penalty: Penalty, size: int) -> None:
        return None

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        return [model for paths in self._paths if (model := paths.start(penalty, size))]


class ByCriterion:
    """`candidates` is the number of blocks that were on offer."""

    def __init__(self, paths: Paths, criterion: str, candidates: Any, advance: Advance) -> None:
        self._paths = paths
        self._criterion = criterion
        self._candidates = float(candidates)
        self._advance = advance

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        (penalty,) = penalties  # the criteria do not count a ridge, so cannot compare two
        problem = self._paths.penalised(penalty)
        fits = self._paths.run(penalty, sizes)
        keep = kept_blocks(problem, self._paths.settings.get("keep"))
        scores = _information(problem, fits, keep, self._candidates, criterion=self._criterion)
        xp: Any = jnp if is_tracing(scores) else np
        scores = xp.asarray(scores)[None, None, : sizes.size]
        status = xp.asarray(fits.status)[None, None, : sizes.size]
        self._advance(f"size {sizes.max()}")
        return Scores(scores, status, xp.ones(1, scores.dtype))

    def start(self, penalty: Penalty, size: int) -> Start | None:
        return self._paths.start(penalty, size)

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        return []


def _predictor(problem: Problem, solution: Solution) -> Array:
    return problem.point_at(*coefficients(solution)).z


@compiled()
def _held_out(problem: Problem, solutions: Solution, test: Array) -> Array:
    loss = problem.loss
    assert isinstance(loss, RowLoss)
    sums = lax.map(lambda solution: loss.held_out(_predictor(problem, solution), test), solutions)
    return ratio(sums, test.sum())


@compiled("criterion")
def _information(
    problem: Problem, solutions: Solution, keep: Array, candidates: Array, criterion: str
) -> Array:
    loss = problem.loss
    assert isinstance(loss, RowLoss)
    mean = lax.map(lambda solution: loss.value(_predictor(problem, solution)), solutions)
    mean /= loss.weights.sum()
    counts = criteria.Counts(
        columns=lax.map(lambda solution: _independent_columns(problem, solution), solutions),
        blocks=lax.map(problem.blocks.size, solutions.support),
        kept=problem.blocks.size(problem.blocks.whole(keep) if keep.size else keep),
        candidates=candidates,
    )
    if loss.quadratic:
        mean = jnp.maximum(mean, noise_floor(loss.y, loss.weights))
        deviance = criteria.gaussian_deviance(
            mean, loss.weights, loss.outputs, problem.has_intercept, counts
        )
    else:
        deviance = loss.deviance(mean)
    per_column = loss.outputs - 1 if isinstance(loss, MultinomialLoss) else loss.outputs
    most = solutions.support.shape[1]
    return criteria.information(criterion, deviance, loss.observations, per_column, counts, most)


def _independent_columns(problem: Problem, solution: Solution) -> Array:
    assert isinstance(problem.loss, RowLoss)
    support = coefficients(solution)[0]
    if problem.blocks.widest == 1 and support.size > criteria.RANKED_UP_TO:
        return solution.size.astype(jnp.int32)
    columns = problem.standardised().restrict(support).columns
    return criteria.independent_columns(columns.gram(problem.loss.weights)[:-1, :-1])
