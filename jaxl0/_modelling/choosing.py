"""From a task to the candidates and the scorer that `_selection.choose` takes."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._modelling.results import Curve
from jaxl0._modelling.workspace import Workspace
from jaxl0._progress import Advance
from jaxl0._scaling import Penalty
from jaxl0._selection import ridges
from jaxl0._selection.automatic import AutomaticRange, distinct_rows
from jaxl0._selection.by_proof import ByProof, TooMuchWorkError
from jaxl0._selection.choose import choose
from jaxl0._selection.scores import Scorer, Start, noise_floor

_PENALTIES_TRIED = 6  # about as many as an automatic range visits


class Chosen(NamedTuple):
    s: int
    penalty: Penalty
    curve: Curve | None = None  # None if s was given
    failed: tuple[int, ...] = ()  # sizes
    start: Start | None = None
    fold_models: Sequence[Start] = ()


def given_penalty(space: Workspace) -> Penalty:
    tuning = space.task.tuning
    return Penalty(0.0 if tuning.ridge == "auto" else tuning.ridge, tuning.standardize is not False)


def needs_ridge(space: Workspace) -> bool:
    """Whether rows are few, or one column alone would get a coefficient without limit."""
    data, form, _, _ = space.task
    if ridges.has_few_rows(data.weights, data.X.shape[1]):
        return True
    if form.loss.outcomes is None:
        return False
    return ridges.some_column_lacks(form.loss.outcomes(data.y[:, -1]), data.X, data.weights)


def automatic_penalties(space: Workspace) -> list[Penalty]:
    data, form, tuning, _ = space.task
    mean = float(np.average(data.y[:, -1], weights=data.weights))
    curvature = form.loss.row_curvature(mean, **form.loss.parameters)
    penalties = []
    if tuning.standardize is not False:
        penalties += ridges.for_standardised_columns(data.weights, curvature, form.loss.classifies)
    if tuning.standardize is not True and space.unscaled.mask.any():
        penalties += ridges.for_unscaled_columns(
            data.X, data.weights, curvature, space.unscaled.mask
        )
    return penalties


def choose_among(space: Workspace, penalties: list[Penalty]) -> Chosen:
    """By proof where that is cheap, and otherwise by the search."""
    task = space.task
    sizes = _sizes(space)
    label = "cross-validating" if task.tuning.cross_validates else "comparing sizes"
    with task.solving.progress(label) as advance:
        if scorer := _by_proof(space, penalties, sizes, advance):
            with contextlib.suppress(TooMuchWorkError):
                return _choose(space, scorer, penalties, sizes)
        with space.search.scorer(_largest(sizes, penalties), advance) as by_search:
            return _choose(space, by_search, penalties, sizes)


def _sizes(space: Workspace) -> Any:
    data, form, tuning, _ = task = space.task
    if tuning.s is not None:
        return np.minimum(np.asarray(tuning.s, int), task.blocks)
    rows = distinct_rows(data.X, data.y, data.weights)
    by_loss = tuning.cross_validates and not tuning.scoring
    return AutomaticRange.of(rows, data.X.shape[1], task.blocks, form.keep.size, by_loss)


def _largest(sizes: Any, penalties: list[Penalty]) -> int:
    if isinstance(sizes, AutomaticRange):
        return max(sizes.largest(penalty.standardize) for penalty in penalties)
    return int(sizes.max())


def _by_proof(
    space: Workspace, penalties: list[Penalty], sizes: Any, advance: Advance
) -> Scorer | None:
    task = space.task
    shape = task.proof_shape
    trees = max(len(space.rows.folds), 1) * min(len(penalties), _PENALTIES_TRIED)
    work = shape.work_to_score(trees) if shape else 0
    if not work:
        return None
    if isinstance(sizes, AutomaticRange):
        sizes = np.arange(sizes.kept, _largest(sizes, penalties) + 1)
    return ByProof(
        space.squares_table,
        space.rows,
        sizes.tolist(),
        task.tuning.criterion,
        task.tuning.candidates,
        work,
        advance,
    )


def _choose(space: Workspace, scorer: Scorer, penalties: list[Penalty], sizes: Any) -> Chosen:
    data, form, tuning, _ = space.task
    floor = -np.inf
    if tuning.scoring:
        from jaxl0._modelling.scoring import ByScorer  # it needs scikit-learn

        scorer = ByScorer(scorer, space)
    elif form.loss.quadratic and tuning.cross_validates:
        floor = noise_floor(data.y.T, data.weights)
    choice = choose(scorer, penalties, sizes, tuning.one_se, floor)
    s = int(choice.s)
    penalty = Penalty(float(choice.penalty.ridge), bool(choice.penalty.standardize))
    curve = Curve(choice.sizes, -choice.scores if tuning.scoring else choice.scores, choice.spread)
    failed = tuple(np.unique(choice.sizes[choice.failed]).tolist())
    return Chosen(
        s, penalty, curve, failed, scorer.start(penalty, s), scorer.fold_models(penalty, s)
    )
