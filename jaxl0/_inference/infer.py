"""`infer`: its arguments, the choice between its two methods, and its result."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxl0._checks import inputs
from jaxl0._checks.sizes import whole_number
from jaxl0._drivers.request import prepare
from jaxl0._inference.full import tests_of_full_model
from jaxl0._inference.result import Inference
from jaxl0._inference.sample import Sample
from jaxl0._inference.splits import require_rows_to_split, tests_by_splits
from jaxl0._inference.wald import Tests, number_of_tests
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.progress import Progress

_FEW_CASES = 20


def infer(
    problem: Problem,
    s: int,
    *,
    how: str = "auto",
    splits: int = 50,
    level: float = 0.95,
    seed: int = 0,
    groups: Any = None,
    progress: Progress = False,
    **settings: Any,
) -> Inference:
    """A p-value for every column, adjusted for them all, and an interval for its coefficient.

    Args:
        problem: from `least_squares`, `logistic`, `ordinal`, `glm` or `cox`, with one output and
            no bounds, pattern or total. It cannot be traced. The tests leave out its ridge.
        s: for splits, the size of the subset that each half chooses. They are valid if it holds
            every column that matters, so take `s` on the large side.
        how: "full" tests in the model with all columns, which is valid whatever was selected.
            "splits" chooses on half of the rows and tests on the other half, many times. "auto" is
            "full" if there are two rows and five events for each column; see docs/inference.md.
        splits: the number of random splits of the rows.
        level: the chance that all the intervals hold.
        seed: for the shuffles.
        groups: a label for each row. Rows that share one, as those of a subject do, may depend on
            each other, and stay in one half.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
        **settings: the keywords of `solve`, such as `keep`, for the halves' choice.

    Returns:
        An `Inference`.

    >>> import jaxl0, numpy as np
    >>> X, noise = np.hsplit(np.random.default_rng(0).normal(size=(80, 5)), [4])
    >>> found = jaxl0.infer(jaxl0.least_squares(X, X[:, 2] + noise[:, 0], intercept=True), 2)
    >>> found.how, np.flatnonzero(found.p_values < 0.05).tolist()
    ('full', [2])
    """
    _require_testable(problem, s)
    if np.ndim(s):
        raise ValueError("s must be one size")
    level = _checked_arguments(how, splits, level)
    s = min(int(prepare(problem, s, **settings)[0]), problem.blocks.count)
    sample = Sample.of(problem, groups)
    if sample.are_tallies and sample.rows < _FEW_CASES:
        warnings.warn(
            f"the rows are tallies of only {sample.rows} cases, and each case counts once in the "
            "tests; if the counts are of independent individuals, give a row for each of those",
            stacklevel=2,
        )
    if sample.method(how) == "full":
        columns = np.flatnonzero(sample.varying)
        tests, multiple = tests_of_full_model(problem, sample, level)
        return dataclasses.replace(
            _result(problem, sample, columns, tests, level),
            how="full",
            tests=number_of_tests(sample.labels[columns]),
            critical_value=multiple,
        )

    require_rows_to_split(problem, sample, s)
    if s > sample.room(0.5):
        remedy = "choose a smaller s, or " * (sample.room(0.5) > 0) + "leave some columns out"
        if sample.varying.sum() < min(sample.rows - 1, sample.events):
            remedy += "; or for rough tests, pass how='full'"
        warnings.warn(
            f"no term is tested: half of the {sample.size} can carry {sample.room(0.5):,} columns, "
            f"and the model needs {s:,}; {remedy}",
            stacklevel=2,
        )
        return _result(problem, sample, np.zeros(0, int), Tests.blank(0), level)
    found = tests_by_splits(problem, sample, s, int(splits), level, seed, progress, settings)
    return _result(problem, sample, *found, level)


def size_for_halves(problem: Problem, fitted: np.ndarray, groups: Any) -> int:
    """Twice the blocks of the `fitted` columns if the rows allow it, and never fewer than those."""
    sample = Sample.of(problem, groups)
    blocks = np.unique(sample.labels[fitted]).size
    columns = np.count_nonzero(sample.varying & np.isin(sample.labels, sample.labels[fitted]))
    spare = np.clip(sample.room(0.5) - columns, 0, max(blocks, 1))
    return max(min(blocks + int(spare), problem.blocks.count), 1)


def _checked_arguments(how: str, splits: int, level: float) -> float:
    """The level, as a float."""
    if how not in ("auto", "full", "splits"):
        raise ValueError(f"how must be 'auto', 'full' or 'splits'; got {how!r}")
    if whole_number("splits", splits) < 1:
        raise ValueError("splits must be 1 or more")
    level = float(inputs.as_scalar("level", level, np.float64))
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level:g}")
    return level


def _require_testable(problem: Problem, s: Any) -> None:
    require_problem(problem)
    if inside_transform(problem, s):
        raise TypeError("infer cannot be traced; call it outside jit, vmap and grad")
    loss = problem.loss
    if not loss.family.has_likelihood:
        raise TypeError(
            "infer needs a likelihood, which smooth, erm and the Huber loss do not give"
        )
    if loss.outputs > 1:
        raise ValueError("infer takes one output; give it one target, or two classes, at a time")
    if problem.constraint:
        raise ValueError(
            f"infer does not take {problem.constraint}, since its tests are of a free fit"
        )


def _result(
    problem: Problem, sample: Sample, columns: np.ndarray, tests: Tests, level: float
) -> Inference:
    table = np.array(Tests.blank(problem.shape[1]))
    table[:, columns] = tests
    every, labels = Tests(*table), sample.labels
    widths = np.bincount(labels, sample.varying)
    by_block = np.ones(widths.size)
    tested: np.ndarray = labels[columns]
    is_group: np.ndarray = widths[tested] > 1
    by_block[tested] = np.where(is_group, tests.joint_p_values, tests.own_p_values)
    return Inference(
        by_block[labels],
        every.lower,
        every.upper,
        level,
        own_p_values=every.own_p_values,
        unadjusted_p_values=every.unadjusted_p_values,
        grouped=widths[labels] > 1,
        estimates=every.estimates,
        standard_errors=every.errors,
        ratio=problem.loss.family.ratio,
    )
