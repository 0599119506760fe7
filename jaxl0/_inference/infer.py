"""`infer`: choose on one half of the rows, test on the other, and combine many such splits."""

from typing import Any

import jax
import numpy as np

from jaxl0._checks import inputs
from jaxl0._checks.sizes import whole_number
from jaxl0._compiled import is_tracing
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.lanes import in_batches
from jaxl0._drivers.request import Request, prepare
from jaxl0._inference.refit import Information, Sample, refit_each
from jaxl0._inference.result import Inference
from jaxl0._inference.wald import Tests, tested
from jaxl0._problem.blocks import Groups
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import Progress, progress_bar
from jaxl0._selection.folds import Fold
from jaxl0._selection.halves import chosen_on_each, halves_of
from jaxl0._selection.rows import fold_weights


def infer(
    problem: Problem,
    s: int,
    *,
    splits: int = 50,
    level: float = 0.95,
    seed: int = 0,
    groups: Any = None,
    progress: Progress = False,
    **settings: Any,
) -> Inference:
    """A p-value for every column, adjusted for them all, and an interval for its coefficient.

    They are valid if subsets of size `s`, chosen on half of the rows, hold every column that
    matters. So take `s` on the large side. docs/inference.md has the method.

    Args:
        problem: from `least_squares`, `logistic`, `ordinal`, `glm` or `cox`, with one output and
            no bounds. It cannot be traced. Its ridge acts on the choice, but not on the tests.
        s: the size of the subset that each half chooses.
        splits: the number of random splits of the rows.
        level: the chance that all the intervals hold.
        seed: for the shuffles.
        groups: a label for each row. Rows that share one, as those of a subject do, stay in one
            half, and may depend on each other.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
        **settings: the keywords of `solve`, such as `keep`.

    Returns:
        An `Inference`.
    """
    _require_testable(problem, s)
    assert isinstance(problem.loss, RowLoss)
    if np.ndim(s) or whole_number("splits", splits) < 1:
        raise ValueError("s must be one size, and splits 1 or more")
    level = float(inputs.as_scalar("level", level, np.float64))
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level:g}")
    s, request = prepare(problem, s, **settings)
    require_room(problem, request)
    clusters = None if groups is None else inputs.label_numbers("groups", groups, problem.shape[0])
    _require_rows(problem, min(int(s), problem.blocks.count), clusters)

    halves = halves_of(problem, int(splits), seed, clusters)
    supports = []
    with progress_bar(splits, "splitting", progress) as advance:
        for support in chosen_on_each(problem, s, request, settings, halves):
            supports.append(support)
            advance()
    by_default = prepare(problem, s, max_s=request.max_s)[1]  # whichever method chose the columns
    # Twice the median of p-values is a p-value, so each split is held to half the chance of a miss.
    tests = _tested_on_each(problem, by_default, halves, supports, clusters, (1 - level) / 2)
    return _combined(problem.shape[1], supports, tests, level)


def _require_testable(problem: Problem, s: Any) -> None:
    require_problem(problem)
    if is_tracing(problem, s):
        raise TypeError("infer cannot be traced; call it outside jit, vmap and grad")
    loss = problem.loss
    if not loss.family.has_likelihood:
        raise TypeError(
            "infer needs a likelihood, which smooth, erm and the Huber loss do not give"
        )
    if loss.outputs > 1:
        raise ValueError("infer takes one output; give it one target, or two classes, at a time")
    if problem.bounds.limits:
        raise ValueError("infer does not take bounds, since its tests are of a free fit")


def _require_rows(problem: Problem, s: int, clusters: np.ndarray | None) -> None:
    assert isinstance(problem.loss, RowLoss)
    counted = np.asarray(problem.loss.weights) > 0
    what = problem.loss.family.cases
    found = int(_observations(problem, counted))
    needed = 2 * (s + 2)
    if found < needed:
        raise ValueError(
            f"there are too few {what} to split: testing s={s} on half of them needs {needed}, and "
            f"there are {found}; lower s"
        )
    if clusters is not None and (found := np.unique(clusters[counted]).size) < 4:
        raise ValueError(f"there are too few groups to split: it needs 4, and there are {found}")


def _observations(problem: Problem, counts: np.ndarray) -> float:
    """Rows, or for Cox's model, events."""
    assert isinstance(problem.loss, RowLoss)
    return float(problem.loss.family.events(np.asarray(problem.loss.y).T) @ counts)


def _tested_on_each(
    problem: Problem,
    request: Request,
    halves: list[Fold],
    supports: list[np.ndarray],
    clusters: np.ndarray | None,
    miss: float,
) -> list[Tests]:
    n = problem.shape[1]
    blocks = problem.blocks
    labels = np.asarray(blocks.labels) if isinstance(blocks, Groups) else np.arange(n)
    length = blocks.columns_in(blocks.limit(request.max_s))
    samples = []
    for fold, support in zip(halves, supports, strict=True):
        weights = fold_weights(problem, fold).test
        deals_trials = fold.test.dtype != bool  # of rows that are tallies
        copies = weights if deals_trials else (weights > 0).astype(weights.dtype)
        samples.append(
            Sample(np.pad(support, (0, length), constant_values=n)[:length], weights, copies)
        )

    fits: list[Information] = []
    for batch in in_batches(problem, samples):
        stacked = jax.tree.map(lambda *fields: np.stack(fields), *batch)
        found = jax.device_get(refit_each(problem, request, stacked, clusters))
        fits += map(Information._make, zip(*found, strict=True))

    tests = []
    for sample, fit in zip(samples, fits, strict=False):
        observations = _observations(problem, sample.copies)
        independent = (
            observations if clusters is None else np.unique(clusters[sample.weights > 0]).size
        )
        chosen = labels[sample.support[sample.support < n]]
        tests.append(tested(fit, chosen, observations, independent, miss))
    return tests


def _combined(n: int, supports: list[np.ndarray], tests: list[Tests], level: float) -> Inference:
    """A value is rejected if more than half of the splits reject it."""
    chosen = [support[support < n] for support in supports]
    ever = np.unique(np.concatenate(chosen))

    def median(field: list[np.ndarray], unchosen: float) -> np.ndarray:
        """Of two middle values, the larger."""
        table = np.full((len(field), ever.size), unchosen)
        for row, columns, values in zip(table, chosen, field, strict=True):
            row[np.searchsorted(ever, columns)] = values
        medians = np.full(n, unchosen)
        medians[ever] = np.sort(table, axis=0)[len(field) // 2]
        return medians

    p_values = np.minimum(2 * median([each.p_values for each in tests], 1.0), 1)
    lower = -median([-each.lower for each in tests], np.inf)
    upper = median([each.upper for each in tests], np.inf)
    return Inference(p_values, lower, upper, level)
