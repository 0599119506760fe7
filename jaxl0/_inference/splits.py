"""Choosing on one half of the rows, testing on the other, and combining many such splits."""

from typing import Any

import numpy as np

from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import prepare
from jaxl0._inference.lookalikes import lookalikes
from jaxl0._inference.refit import refitted
from jaxl0._inference.sample import Sample
from jaxl0._inference.variance import observations, variance_of
from jaxl0._inference.wald import Tests, tested
from jaxl0._problem.problem import Problem
from jaxl0._runtime.progress import Progress, progress_bar
from jaxl0._selection.halves import chosen_on_each, halves_of


def tests_by_splits(
    problem: Problem,
    sample: Sample,
    s: int,
    splits: int,
    level: float,
    seed: int,
    progress: Progress,
    settings: dict[str, Any],
) -> tuple[np.ndarray, Tests]:
    """The columns that some half chose, and their tests."""
    loss, blocks = problem.row_loss, problem.blocks
    size, request = prepare(problem, s, **settings)
    require_room(problem, request)

    halves = halves_of(problem, splits, seed, sample.clusters)
    supports = []
    with progress_bar(splits, "splitting", progress) as advance:
        for support in chosen_on_each(problem, size, request, settings, halves):
            supports.append(support[np.append(sample.varying, False)[support]])
            advance()

    length = blocks.columns_in(blocks.limit(request.max_s))
    similar = lookalikes(problem, sample, supports, length)
    models = []
    for support in supports:
        spare = np.clip(sample.room(0.5) - support.size, 0, support.size)
        models.append(np.union1d(support, similar[~np.isin(similar, support)][:spare]))

    weights = [sample.weights * half.test for half in halves]
    fits = refitted(problem, models, weights, sample.clusters, 2 * length)
    # Twice the median of p-values is a p-value, so each split is held to half the chance of a miss.
    miss = (1 - level) / 2
    tests = []
    for fit, rows, model, support in zip(fits, weights, models, supports, strict=True):
        variance = variance_of(fit, loss, rows, sample.clusters)
        positions = np.searchsorted(model, support)
        tests.append(tested(fit, variance, positions, sample.labels[support], miss))
    return _combined(supports, tests)


def require_rows_to_split(problem: Problem, sample: Sample, s: int) -> None:
    found, needed = int(observations(problem.row_loss, sample.weights)), 2 * (s + 2)
    if found < needed:
        raise ValueError(
            f"there are too few {problem.row_loss.family.cases} to split: testing s={s} on half of "
            f"them needs {needed}, and there are {found}" + "; lower s" * (s > 1)
        )
    clusters = sample.clusters
    if clusters is not None and (found := np.unique(clusters[sample.weights > 0]).size) < 4:
        raise ValueError(f"there are too few groups to split: it needs 4, and there are {found}")


def _combined(supports: list[np.ndarray], tests: list[Tests]) -> tuple[np.ndarray, Tests]:
    """A value is rejected if more than half of the splits reject it, and from the same side."""
    ever = np.unique(np.concatenate(supports))
    table = np.stack([Tests.blank(ever.size)] * len(tests), axis=1)
    for split, (support, own) in enumerate(zip(supports, tests, strict=True)):
        table[:, split, np.searchsorted(ever, support)] = own
    each = Tests(*table)

    def median(values: np.ndarray) -> np.ndarray:
        """Of two middle values, the larger."""
        return np.sort(values, axis=0)[len(tests) // 2]

    sides = [np.where(sign * each.estimates > 0, each.own_p_values, 1) for sign in (-1, 1)]
    combined = Tests.blank(ever.size)._replace(
        lower=-median(-each.lower),
        upper=median(each.upper),
        own_p_values=np.minimum(2 * np.minimum(*map(median, sides)), 1),
        joint_p_values=np.minimum(2 * median(each.joint_p_values), 1),
    )
    if (bounded := np.isfinite(combined.upper)).any():
        estimates: np.ndarray = each.estimates[:, bounded]
        combined.estimates[bounded] = np.nanmedian(estimates, axis=0)
    return ever, combined
