"""`select`: choosing the number of features, and the ridge, for a problem."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxl0._checks import inputs
from jaxl0._checks.sizes import checked_sizes
from jaxl0._drivers.certify import certify as certified
from jaxl0._drivers.path import path as fit_path
from jaxl0._drivers.request import kept_blocks, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.to_numpy import on_host
from jaxl0._linear_model import LinearModel
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.progress import Progress
from jaxl0._scaling import Penalty
from jaxl0._selection import criteria
from jaxl0._selection.choice import Choice
from jaxl0._selection.choose_model import choose_model
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._selection.result import Selection
from jaxl0._selection.ridges import Standardize, checked_standardize
from jaxl0._selection.rows import folds_of
from jaxl0._selection.searching import choose_by_search, chosen_fit, fold_fit

Scoring = Callable[[Solution, np.ndarray], float]


def select(
    problem: Problem,
    sizes: Any,
    *,
    ridges: Any = None,
    standardize: Standardize | None = None,
    criterion: str = "cv",
    scoring: Scoring | None = None,
    candidates: int | None = None,
    folds: Any = 5,
    one_se: bool = False,
    seed: int = 0,
    certify: Literal["auto", False] = False,
    path: bool = True,
    progress: Progress = False,
    **settings: Any,
) -> Selection:
    """Compare sizes, and ridges if so asked, and fit the best. Ties go to the smaller size.

    The default estimators choose as `select(problem, "auto", ridges="auto", certify="auto")` does.

    Args:
        problem: any but `smooth`.
        sizes: the sizes to compare, or "auto" for an automatic range, which `max_s` may cap.
        ridges: ridges to compare too, by cross-validation, in place of the problem's. "auto"
            compares some if rows are few or a coefficient has no finite estimate, or else takes 0.
        standardize: True puts the ridge on standardised columns. "auto" does too, but lets
            automatic ridges leave sparse and 0/1 columns as they are. By default it is "auto" for
            automatic ridges, and otherwise False.
        criterion: "cv" for cross-validation, or "aic", "bic" or "ebic".
        scoring: in place of the held-out loss, a function of a fold's `Solution` and of a vector
            that says how often the fold holds out each row. Higher is better.
        candidates: for "ebic", the number of features or groups before any were screened out.
        folds: a count, for shuffled folds that are stratified by class; a label for each
            row; (train, test) pairs of row indices; or a scikit-learn splitter.
        one_se: choose the smallest size within one standard error of the best score.
        seed: for the shuffle.
        certify: with "auto", narrow least squares takes subsets from a proof, not the search.
        path: whether to fit every listed size on all rows, or only the chosen one.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
            "always" prints lines if not.
        **settings: the keywords of `solve`.

    Returns:
        A `Selection`. It can be traced if `sizes` are listed, `ridges` is not "auto", and
        `standardize`, `scoring`, `certify` and `path` keep their defaults.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.1, -0.1, 0.1]))
    >>> jaxl0.select(problem, [0, 1, 2], criterion="ebic").s
    1
    """
    require_problem(problem)
    criteria.require_criterion(criterion, one_se)
    if not isinstance(problem.loss, RowLoss):
        raise TypeError(
            "select needs rows, and a `smooth` problem has none; score a `path` instead"
        )
    if ridges is not None and criterion != "cv":
        raise ValueError("ridges needs criterion='cv': the other criteria do not count a ridge")
    if scoring is not None and not (callable(scoring) and criterion == "cv"):
        raise ValueError("scoring must be a function of (solution, held_out), and needs folds")
    if certify not in ("auto", False):
        raise ValueError("certify must be 'auto' or False; for a longer proof call jaxl0.certify")
    keep, max_s = kept_blocks(problem, settings.get("keep")), settings.get("max_s")
    if isinstance(sizes, str) and sizes == "auto":
        sizes = None
        max_s = None if max_s is None else checked_sizes(max_s, max_s, keep, many=False)[1]
    else:
        sizes = checked_sizes(sizes, max_s, keep, many=True)[0]
    ridges = _checked_ridges(problem, ridges)
    if isinstance(ridges, str) or standardize is not None:
        standardize = checked_standardize("auto" if standardize is None else standardize)
    path = path and sizes is not None
    if not path and (settings.get("trace") or settings.get("w0") is not None):
        raise ValueError("trace and w0 are for the path; list the sizes, and leave path=True")
    is_plain = path and standardize is None and not (scoring or certify)
    if not is_plain and inside_transform(problem, sizes, ridges, settings):
        raise TypeError(
            "select can be traced only with listed sizes and ridges, and with the defaults of "
            "standardize, scoring, certify and path"
        )

    plan = _plan(problem, criterion, scoring, candidates, folds, one_se, seed)
    search = functools.partial(choose_by_search, problem, settings, path, progress)
    if is_plain:
        plan = plan._replace(sizes=sizes, penalties=[Penalty(ridge, False) for ridge in ridges])
        return _as_selection(problem, plan, choose_model(plan, None, search, progress))
    host = on_host(problem, keep)
    fewest = 0 if problem.total is None else int(problem.total.fewest)
    plan = plan.completed(host, problem.loss.family, sizes, ridges, standardize, max_s, fewest)
    searches = certify and prepare(problem, plan.largest, **settings)[1].searches
    is_provable = searches and problem.loss.quadratic and not problem.constraint
    choice = choose_model(plan, host if is_provable else None, search, progress)
    if choice.fits is None:  # a proof has chosen
        problem = problem.penalised(choice.penalty, plan.unscaled)
        if path:
            choice = choice._replace(fits=fit_path(problem, sizes, **settings), fold_models=())
        else:
            choice = choice._replace(fits=certified(problem, choice.s, keep=keep).solution)
    return _as_selection(problem, plan, choice)


def _plan(
    problem: Problem,
    criterion: str,
    scoring: Scoring | None,
    candidates: int | None,
    folds: Any,
    one_se: bool,
    seed: int,
) -> Plan:
    def score(model: LinearModel, fold: Fold) -> float:
        assert scoring
        return float(scoring(fold_fit(problem, model, fold), fold.test))

    loss = problem.row_loss
    offered = criteria.checked_candidates(candidates, criterion, problem.blocks.count)
    y, weights = map(inputs.on_host_unless_traced, (loss.y, loss.weights))
    folds = folds_of(problem, folds, seed) if criterion == "cv" else []
    judge = score if scoring else None
    return Plan.judging(y, weights, loss.quadratic, folds, criterion, offered, one_se, judge)


def _as_selection(problem: Problem, plan: Plan, choice: Choice) -> Selection:
    assert choice.fits is not None
    is_path, traced = np.ndim(choice.fits.status) > 0, not isinstance(choice.scores, np.ndarray)
    fold_fits = [
        fold_fit(problem, *pair) for pair in zip(choice.fold_models, plan.folds, strict=False)
    ]
    return Selection(
        s=choice.s if traced else int(choice.s),
        solution=chosen_fit(choice),
        sizes=jax.device_put(choice.sizes),
        scores=jax.device_put(choice.scores),
        spread=jax.device_put(choice.spread),
        fold_scores=jax.device_put(choice.fold_scores) if plan.folds else None,
        failed=jax.device_put(choice.failed),
        path=choice.fits if is_path else None,
        criterion=plan.criterion,
        ridge=choice.penalty.ridge if traced else float(choice.penalty.ridge),
        standardize=choice.penalty.standardize,
        fold_fits=fold_fits or None,
    )


def _checked_ridges(problem: Problem, ridges: Any) -> Any:
    if isinstance(ridges, str):
        if ridges != "auto":
            raise ValueError(f"ridges must be 'auto' or a list of numbers; got {ridges!r}")
        return ridges
    ridges = inputs.as_numbers("ridges", problem.ridge if ridges is None else ridges)
    if ridges.ndim > 1 or not ridges.size:
        raise ValueError(f"ridges must list at least one number, but its shape is {ridges.shape}")
    if not inputs.has_tracer(ridges):
        ridges = np.asarray(ridges)
        is_sound = (ridges >= 0) & (ridges < np.inf)
        inputs.require("ridges", ridges, is_sound, "a ridge is finite and zero or more")
    return ridges.reshape(-1).astype(problem.dtype)
