"""The public constructors of problems."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxl0 import _families
from jaxl0._checks import domains, inputs
from jaxl0._checks.patterns import PatternLike
from jaxl0._design.identity import Identity
from jaxl0._problem.assemble import on_rows
from jaxl0._problem.constraints import Constraints
from jaxl0._problem.losses import (
    ElementwiseLoss,
    FunctionLoss,
    GlmLoss,
    LogisticLoss,
    MultinomialLoss,
    RowLoss,
    SquaredLoss,
)
from jaxl0._problem.matrices import as_matrix
from jaxl0._problem.ordinal import OrdinalLoss
from jaxl0._problem.problem import Problem, Statistics
from jaxl0._problem.survival import CoxLoss, RiskSets, Timeline
from jaxl0._runtime import fork, memory
from jaxl0._runtime.arrays import BoundsLike, FeatureGroups, MatrixLike

_COPIES_BY_GRADE = 6  # a solve holds so many arrays with an entry for each row and grade


def least_squares(
    X: MatrixLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * (y - Xw - b)**2) / 2 + ridge * ||w||**2 / 2`.

    Args:
        X: m rows by n features. A NumPy or JAX array, any SciPy sparse matrix, BCOO or BCSR.
        y: m targets, or an (m, k) array of k outputs that share one support.
        ridge: the weight of the penalty, in the units of the coefficients.
        intercept: whether to fit b. It is not penalised and does not count towards s.
        weights: m weights, zero or more. An integer weight acts as that many copies of the row.
        feature_groups: a label for each column, or lists of column indices. A group enters and
            leaves as one, and s counts groups.
        bounds: (lower, upper) for the coefficients: numbers, or one for each column, with zero
            between them.
        pattern: which subsets are allowed: `at_most(k, labels)`, or a function of
            `(squared_sizes, s)` that returns a mask of the best allowed subset.
        total: the number to which the coefficients must sum. It takes one output.
        offset: m numbers that are added to the linear predictor.
        mesh: a mesh with one axis, over which the columns of X are split.

    Returns:
        A `Problem`, for `solve` and the other drivers.

    >>> import jaxl0, numpy as np
    >>> jaxl0.least_squares(np.eye(4), [3.0, 0.5, -2.0, 1.0], intercept=True).shape
    (4, 4)
    """
    constraints = Constraints(feature_groups, bounds, pattern, total)
    return on_rows(SquaredLoss, X, y, ridge, intercept, weights, constraints, offset, mesh)


def logistic(
    X: MatrixLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 1e-10,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * log(1 + exp(-y * (Xw + b)))) + ridge * ||w||**2 / 2`.

    `y` holds -1 and 1, or 0 and 1, or booleans. The tiny default ridge keeps the coefficients
    finite when the classes can be separated. The other arguments are those of `least_squares`.

    >>> import jaxl0, numpy as np
    >>> jaxl0.logistic(np.eye(3), [0, 1, 1], ridge=1.0).shape
    (3, 3)
    """
    constraints = Constraints(feature_groups, bounds, pattern, total)
    problem = on_rows(LogisticLoss, X, y, ridge, intercept, weights, constraints, offset, mesh)
    y = problem.row_loss.y
    traced = inputs.has_tracer(y)
    xp: Any = jnp if traced else np
    y = xp.asarray(y)[0]
    positive = y == 1
    labelled = positive | (y == y[xp.argmin(positive)]) & ((y == 0) | (y == -1))
    both_classes = (positive.any() & ~positive.all()) | (y.size == 1)
    if traced:
        problem = problem.replace(valid=problem.valid & labelled.all() & both_classes)
    else:
        inputs.require("y", y, labelled, "logistic takes two classes, labelled -1 and 1 or 0 and 1")
        if not both_classes:
            raise ValueError(f"y has only one class ({y[0]:g}); logistic needs rows of both")
    signs = xp.where(positive, 1, -1).astype(y.dtype)
    return problem.replace(loss=problem.row_loss.replace(y=signs[None, :]))


def multinomial(
    X: MatrixLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 1e-10,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `-sum(weights * log(softmax(XW + b)[y])) + ridge * ||W||**2 / 2`.

    `y` numbers the k classes from 0. W is (n, k), and each of its rows sums to zero. A feature is
    in the model for all classes or for none. A traced `y` cannot tell k, so give it as an (m, k)
    array of indicators. The other arguments are those of `logistic`.

    >>> import jaxl0, numpy as np
    >>> X = np.array([[0.0, 1], [0, 2], [1, 3], [0, 4], [0, 5], [1, 6]])
    >>> solution = jaxl0.solve(jaxl0.multinomial(X, [0, 0, 1, 1, 2, 2], intercept=True), 1)
    >>> solution.support.tolist(), solution.predict(X).argmax(axis=1).tolist()
    ([1], [0, 0, 1, 1, 2, 2])
    """
    if bounds is not None:
        raise ValueError(
            "multinomial takes no bounds: only differences between classes have meaning"
        )
    y = inputs.as_indicators(y)
    constraints = Constraints(feature_groups, bounds, pattern)
    problem = on_rows(MultinomialLoss, X, y, ridge, intercept, weights, constraints, offset, mesh)
    if inputs.has_tracer(y):
        return problem.replace(valid=problem.valid & inputs.is_indicator(y).all())
    return problem


def ordinal(
    X: MatrixLike,
    grades: ArrayLike,
    *,
    ridge: ArrayLike = 1e-10,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The negative log-likelihood of `P(y <= k) = sigmoid(threshold_k - Xw)`, plus the ridge.

    `grades` numbers the k grades from 0, and each needs a row. Traced grades cannot tell k, so give
    them as an (m, k) array of indicators. A solution has the k - 1 ascending thresholds as its
    `intercept`, and its `predict` gives Xw. The other arguments are those of `logistic`.

    >>> import jaxl0, numpy as np
    >>> jaxl0.ordinal(np.eye(3), [0, 2, 1], ridge=1.0).shape
    (3, 3)
    """
    X = as_matrix(X)
    counted = inputs.row_weights(weights, getattr(X, "block", X).shape[0])
    numbers, count, sound = domains.checked_grades(grades, counted)
    make = functools.partial(OrdinalLoss, grades=count)
    constraints = Constraints(feature_groups, bounds, pattern, total)
    problem = on_rows(make, X, numbers, ridge, True, weights, constraints, offset, mesh)
    needed = _COPIES_BY_GRADE * count * problem.shape[0] * problem.dtype.itemsize
    remedy = "merge grades, or fit them as numbers"
    memory.require(needed, f"a model of {count:,} grades", remedy, on_device=True)
    return problem.replace(valid=problem.valid & sound) if inputs.has_tracer(sound) else problem


def glm(
    X: MatrixLike,
    y: ArrayLike,
    family: str = "poisson",
    *,
    power: float | None = None,
    alpha: float | None = None,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """Half the weighted deviance of a model with mean `exp(Xw + b + offset)`, plus the ridge.

    `family` is "poisson", "gamma", "tweedie" or "negative_binomial". Tweedie's variance is the mean
    to the `power`, from 1 to 2 and by default 1.5. The negative binomial's is
    `mean + alpha * mean**2`, by default with 1. For a rate, the offset is the log of the exposure.

    "binomial" has the logit link instead. Its y holds shares from 0 to 1, and `weights` the numbers
    of trials; or y has two columns, of successes and of failures. The other arguments are those of
    `least_squares`.

    >>> import jaxl0, numpy as np
    >>> jaxl0.glm(np.eye(3), [0, 4, 1], "poisson", offset=np.log([1.0, 2.0, 1.0])).shape
    (3, 3)
    """
    offered = _families.names(lambda each: isinstance(each, _families.Glm))
    if family not in offered:
        raise ValueError(f"family must be one of {', '.join(offered)}; got {family!r}")
    found = _families.FAMILIES[family].with_parameters(power=power, alpha=alpha)
    assert isinstance(found, _families.Glm)
    if isinstance(found, _families.Binomial) and np.shape(y)[1:] == (2,):
        y, weights = domains.shares_and_trials(y, weights)
    make = functools.partial(GlmLoss, kind=type(found), parameters=found.parameters)
    constraints = Constraints(feature_groups, bounds, pattern, total)
    problem = on_rows(make, X, y, ridge, intercept, weights, constraints, offset, mesh)
    inside = found.in_domain(problem.row_loss.y[0])
    return problem.replace(valid=problem.valid & inside) if inputs.has_tracer(inside) else problem


def cox(
    X: MatrixLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    ties: str = "efron",
    strata: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ridge: ArrayLike = 1e-10,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The negative log partial likelihood of Cox's model, plus the ridge. It has no intercept.

    `event` is 1 where the event happened at `time`, and 0 where the row was censored then. `ties`
    is "efron" or "breslow". `strata` gives each row a label, and each label has a baseline hazard
    of its own. With `entry`, a row is at risk only on (entry, time], so a subject whose covariates
    change can have a row for each interval. The other arguments are those of `logistic`.

    >>> import jaxl0, numpy as np
    >>> jaxl0.cox(np.eye(3), time=[2.0, 5.0, 3.0], event=[1, 0, 1]).shape
    (3, 3)
    """
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow'; got {ties!r}")
    X = as_matrix(X)
    counted = inputs.row_weights(weights, getattr(X, "block", X).shape[0])
    time, event, strata = domains.checked_survival(time, event, strata, counted)
    tied, entry = domains.checked_times(time, entry)
    timeline = Timeline.of(
        tied, strata, entry, jnp if inputs.has_tracer(time, strata, entry) else np
    )

    def make(y: Array, weights: Array) -> RowLoss:
        unweighted = RiskSets(timeline, y.T, y.T, y.T)
        return CoxLoss(y, weights, unweighted, ties == "efron").with_weights(weights)

    constraints = Constraints(feature_groups, bounds, pattern, total)
    problem = on_rows(make, X, event, ridge, True, weights, constraints, offset, mesh)
    if inputs.has_tracer(time, event, entry):
        sound = jnp.isfinite(time) & ((event == 0) | (event == 1))
        if entry is not None:
            sound &= jnp.isfinite(entry) & (entry < time)
        return problem.replace(valid=problem.valid & sound.all() & jnp.any(event == 1))
    return problem


def erm(
    loss: Callable[[Array, Array], Array],
    X: MatrixLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Problem:
    """The problem `sum(weights * loss(Xw + b, y)) + ridge * ||w||**2 / 2`.

    `loss(predictions, targets)` returns one value per row, and is convex and differentiable in
    the predictions, as `optax.losses.huber_loss` is. A new function object compiles anew, so
    define it once. The other arguments are those of `least_squares`.

    >>> import jaxl0, numpy as np, optax
    >>> jaxl0.erm(optax.losses.huber_loss, np.eye(3), [1.0, 3.0, 2.0]).shape
    (3, 3)
    """
    if not callable(loss):
        raise TypeError("loss must be a function of (predictions, targets), and comes before X")

    def make(y: Array, weights: Array) -> RowLoss:
        rows = jax.ShapeDtypeStruct(weights.shape, y.dtype)
        shape = jax.eval_shape(loss, rows, rows).shape
        if shape != rows.shape:
            raise ValueError(
                f"loss must return one value per row, shape {rows.shape}, but returns shape "
                f"{shape}; leave out the sum or mean, or use jaxl0.smooth"
            )
        return ElementwiseLoss(y, weights, *_opened(loss, y[0], y[0]))

    constraints = Constraints(feature_groups, bounds, pattern, total)
    return on_rows(make, X, y, ridge, intercept, weights, constraints, offset, mesh)


def _opened(function: Callable[..., Array], *example: Any) -> tuple[Callable[..., Array], tuple]:
    """A function that takes, as further arguments, any traced values that this one closes over.

    Derivatives and batches reach a solution only through a problem's arrays.
    """
    # A new function each time, since JAX would remember what the same one held before.
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*example)
    traced = [i for i, constant in enumerate(closed.consts) if inputs.has_tracer(constant)]
    if not traced:
        return function, ()
    jaxpr = closed.jaxpr
    constants = [None if i in traced else constant for i, constant in enumerate(closed.consts)]

    def opened(*arguments: Any) -> Array:
        own, extra = arguments[: len(example)], arguments[len(example) :]
        captured = dict(zip(traced, extra, strict=True))
        filled = [captured.get(i, constant) for i, constant in enumerate(constants)]
        return jax.core.eval_jaxpr(jaxpr, filled, *jax.tree.leaves(own))[0]

    return opened, tuple(closed.consts[i] for i in traced)


def problem_of(family: _families.Family, X: MatrixLike, y: np.ndarray, **settings: Any) -> Problem:
    """By the family's builder. y has a column for each output, or two for survival."""
    match family:
        case _families.Glm():
            return glm(X, y, family.name, **family.parameters, **settings)  # type: ignore[arg-type]
        case _families.Huber() | _families.UserLoss():
            return erm(family.function, X, y, **settings)
        case _families.Cox():
            return cox(X, y[:, 0], y[:, 1], ties=family.ties, **settings)
    builders: dict[type, Callable[..., Problem]] = {
        _families.Squared: least_squares,
        _families.Logistic: logistic,
        _families.Multinomial: multinomial,
        _families.Ordinal: ordinal,
    }
    return builders[type(family)](X, y, **settings)


def smooth(
    f: Callable[..., Array],
    n: int,
    *,
    args: tuple[Any, ...] = (),
    feature_groups: FeatureGroups = None,
    bounds: BoundsLike = None,
    pattern: PatternLike = None,
    total: ArrayLike | None = None,
) -> Problem:
    """The problem `f(w, *args)` for `w` of length `n`, with derivatives by autodiff.

    Pass data through `args`, a tuple of arrays or pytrees of arrays. Data that `f` captures is
    compiled into the program, so each new `f` compiles anew. The data may be complex, while w is
    real. The other arguments are those of `least_squares`.

    >>> import jaxl0, jax.numpy as jnp
    >>> def distance(w, target):
    ...     return jnp.sum((w - target) ** 2)
    >>> problem = jaxl0.smooth(distance, 3, args=(jnp.array([1.0, -4.0, 2.0]),))
    >>> jaxl0.solve(problem, 1, method="apg+").support.tolist()
    [1]
    """
    if not callable(f):
        raise TypeError("f must be a function of (w, *args)")
    fork.require_no_fork()
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive integer, the length of w; got {n!r}")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for a single argument write args=(data,)")
    args = jax.tree.map(lambda leaf: inputs.as_numbers("args", leaf, complex_too=True), tuple(args))
    args = jax.tree.map(jnp.asarray, args)
    floats = {
        np.finfo(a.dtype).dtype for a in jax.tree.leaves(args) if a.dtype.kind in "fc" and a.ndim
    }
    single = floats == {np.dtype(np.float32)}
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))
    result = jax.eval_shape(f, jax.ShapeDtypeStruct((n,), dtype), *args)
    if (shape := getattr(result, "shape", None)) != ():
        raise ValueError(f"f must return a single number, but returns shape {shape}; sum it")
    if result.dtype.kind == "c":
        raise TypeError("f must return a real number, such as a sum of squared moduli")
    f, captured = _opened(f, np.zeros(n, dtype), *args)
    args = (*args, *captured)
    zero: Any = np.zeros((), dtype)
    valid: Any = np.array(True)
    design, statistics = Identity(int(n), dtype), Statistics(None, None, zero)
    constraints = Constraints(feature_groups, bounds, pattern, total)
    blocks, loss = constraints.blocks(design), FunctionLoss(args, f)
    return constraints.imposed_on(Problem(design, blocks, loss, zero, statistics, valid))
