"""The objective, and its restriction to a support.

Inside the solver the columns are centred, and the intercept is one more coefficient, stored last,
on a constant column. It is then orthogonal to the features, whatever their offsets. Coefficients,
gradients and predictors have a leading axis of outputs, which for most losses has length one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._checks import inputs
from jaxl0._checks.patterns import first_constraint
from jaxl0._design.base import OWN_PRODUCTS, CompilerSettings, Design, dot
from jaxl0._design.subset import subset
from jaxl0._problem.blocks import Blocks
from jaxl0._problem.box import Bounds, Unbounded
from jaxl0._problem.columns import Columns, append, magnitudes, ratio
from jaxl0._problem.curvature import LARGEST_PROBED_DIAGONAL, Curvature
from jaxl0._problem.losses import Loss, RowLoss
from jaxl0._problem.pattern import Pattern
from jaxl0._problem.total import NoPlane, Plane, Total
from jaxl0._runtime.pytree import PyTree, static
from jaxl0._scaling import Penalty, column_penalties


class Point(NamedTuple):
    """An iterate with its cached linear predictor and objective."""

    support: Array  # (k,)
    values: Array  # (outputs, k + 1)
    z: Array  # (outputs, m)
    objective: Array


class Gradient(NamedTuple):
    features: Array  # (outputs, width)
    intercept: Array  # (outputs,)


class Subspace(PyTree):
    """The objective as a smooth function of the coefficients on one support."""

    columns: Columns
    loss: Loss
    ridge: Array  # (1, k + 1)
    offset: Array | None
    box: Bounds
    plane: Plane | NoPlane

    def objective(self, values: Array, z: Array) -> Array:
        """It is infinite on a support too small to reach the total."""
        objective = self.loss.value(z) + 0.5 * jnp.vdot(self.ridge * values, values)
        if isinstance(self.plane, NoPlane):
            return objective
        return jnp.where(self.plane.is_within_reach, objective, jnp.inf)

    def point(self, values: Array) -> Point:
        z = self.columns.matvec(values)
        z = z if self.offset is None else z + self.offset
        return Point(self.columns.indices, values, z, self.objective(values, z))

    def nearest(self, values: Array) -> Point:
        """The nearest feasible point, if there is any."""
        return self.point(self.plane.nearest(self.box, values))

    def reduced_gradient(self, point: Point) -> Array:
        """Less the part that a total's multiplier takes up."""
        return self.plane.reduced(self.box, point.values, self.gradient(point))

    def gradient(self, point: Point) -> Array:
        return self.columns.rmatvec(self.loss.slope(point.z)) + self.ridge * point.values

    def hessian_product(self, curvature: Curvature, v: Array) -> Array:
        return self.columns.rmatvec(curvature.apply(self.columns.matvec(v))) + self.ridge * v

    def hessian_diagonal(self, curvature: Curvature) -> Array:
        return curvature.diagonal(self.columns) + self.ridge

    def hessian(self, curvature: Curvature) -> Array:
        """The one that all outputs share."""
        return curvature.shared().matrix(self.columns) + jnp.diag(self.ridge[0])


class Statistics(NamedTuple):
    """Of the weighted columns. They only choose coordinates, so no derivative flows through."""

    means: Array | None  # None without an intercept
    norms: Array | None  # squared, about the means; None for `smooth`
    constant: Array  # the entries of the intercept's column, or zero
    whiteners: tuple[Array, ...] = ()

    @staticmethod
    def of(design: Design, blocks: Blocks, weights: Array, intercept: bool) -> "Statistics":
        design, weights = lax.stop_gradient((design, weights))
        means, norms = design.moments(weights, intercept)
        whiteners = blocks.whiteners(design, means if intercept else None, weights)
        if not intercept:
            return Statistics(None, norms, jnp.zeros((), norms.dtype), whiteners)
        # As long as the longest feature, which lets one step size serve both.
        longest = jnp.where(norms.max() > 0, norms.max(), 1)
        return Statistics(means, norms, jnp.sqrt(longest / weights.sum()), whiteners)


class Problem(PyTree):
    """A loss with its data. Build one with `least_squares`, `logistic` or another builder.

    It is a pytree, so it can be an argument of `jit`, `vmap` and `grad`. Apart from `shape` and
    `dtype`, its attributes are internal.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> problem.shape
    (3, 3)
    """

    design: Design
    blocks: Blocks
    loss: Loss
    ridge: Array
    statistics: Statistics
    valid: Array  # false if traced data failed the checks that concrete data raises on
    offset: Array | None = None  # (outputs, m); least squares takes it from y instead
    bounds: Bounds = Unbounded()  # in the units of X
    scales: Array | None = None  # set by `standardised`
    unit_free: bool = static(default=False)  # the ridge acts on columns of unit variance
    unscaled: Array | None = None  # with `unit_free`: a mask of columns on which it does not
    pattern: Pattern = Pattern()
    total: Total | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release has None for no bounds."""
        vars(self).update(state, bounds=state.get("bounds") or Unbounded())

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X: rows and features."""
        return self.design.shape

    @property
    def dtype(self) -> Any:
        return self.statistics.constant.dtype

    @property
    def row_loss(self) -> RowLoss:
        """The loss, in code that no `smooth` problem reaches."""
        assert isinstance(self.loss, RowLoss)
        return self.loss

    @property
    def means(self) -> Array | None:
        return self.statistics.means

    @property
    def constant(self) -> Array:
        constant = self.statistics.constant
        return constant * 0 if self.loss.family.couples_rows else constant

    @property
    def compiler_settings(self) -> CompilerSettings:
        if self.loss.outputs > 1:
            return self.design.compiler_settings + OWN_PRODUCTS
        return self.design.compiler_settings

    def __repr__(self) -> str:
        kinds = f"{type(self.loss).__name__}, {type(self.design).__name__.lower()}"
        return f"Problem({kinds}, shape={self.shape}, intercept={self.has_intercept})"

    def curvature(self, z: Array) -> Curvature:
        return self.loss.curvature(z, damped=self.scales is not None)

    @property
    def is_quadratic(self) -> bool:
        """Whether a quadratic model, minimised freely, gives the true fit of a subset."""
        return self.loss.quadratic and not self.bounds.limits and self.total is None

    @property
    def constraint(self) -> str | None:
        """The name of any that it has, for the functions that take none."""
        return first_constraint(self.total is not None, self.pattern.restricts, self.bounds.limits)

    def fewest(self, keep: Array) -> Array:
        """The least size that has a feasible point."""
        kept = self.blocks.size(keep)
        return kept if self.total is None else jnp.maximum(kept, self.total.fewest)

    @property
    def has_intercept(self) -> bool:
        return self.means is not None and not self.loss.family.couples_rows

    def penalised(self, penalty: Penalty, unscaled: np.ndarray | None = None) -> "Problem":
        """With a mask of the columns that may be left `unscaled`, the others are standardised."""
        ridge = penalty.ridge
        problem = self.replace(
            ridge=ridge if inputs.has_tracer(ridge) else np.asarray(ridge, self.dtype)
        )
        if unscaled is None:
            return problem
        mask = np.pad(penalty.among(unscaled), (0, self.design.width - unscaled.size))
        return problem.replace(unit_free=True, unscaled=mask)

    def penalties(self) -> Array:
        """The ridge on each column as it was given, or one number for all."""
        if not self.unit_free:
            return self.ridge
        assert self.statistics.norms is not None
        variances = self.statistics.norms / self.row_loss.weights.sum()
        return column_penalties(self.ridge, variances, self.unscaled)

    def rough_diagonal(self, z: Array) -> Array:
        """Of the standardised problem's Hessian, as if every row had the mean curvature."""
        assert self.scales is not None
        if not isinstance(self.loss, RowLoss):  # its scales come from its curvature at zero
            return jnp.ones_like(self.scales)
        assert self.statistics.norms is not None
        mean = self.curvature(z).by_row().sum() / self.loss.weights.sum()
        diagonal = (mean * self.statistics.norms + self.penalties()) * self.scales**2
        return jnp.maximum(diagonal, jnp.finfo(self.dtype).tiny)

    def scales_of(self, support: Array) -> Array:
        if self.scales is None:
            return (support < self.shape[1]).astype(self.dtype)
        return self.design.take(self.scales, support)

    def _means_of(self, support: Array) -> Array:
        if self.means is None:
            return jnp.zeros(support.shape, self.dtype)
        return self.design.take(self.means, support)

    def penalties_of(self, support: Array) -> Array:
        if self.unit_free:
            return self.design.take(self.penalties(), support)
        return jnp.full(support.shape, self.ridge)

    def _ridge_on(self, support: Array) -> Array:
        return (self.penalties_of(support) * self.scales_of(support) ** 2)[None, :]

    def box(self) -> Bounds:
        """The bounds on every column, in the solver's coordinates."""
        return self.bounds if self.scales is None else self.bounds.in_units_of(self.scales)

    def box_on(self, support: Array) -> Bounds:
        taken = self.bounds.take(self.design, support)
        return taken.in_units_of(self.scales_of(support)).with_free_intercept()

    def plane_on(self, support: Array) -> Plane | NoPlane:
        if self.total is None:
            return NoPlane()
        scale = 1 if self.scales is None else self.scales[0]
        members = append(support < self.shape[1], False)[None, :]
        return Plane(members, self.total.value / scale, self.total.fewest)

    def centred(self, support: Array) -> Columns:
        return Columns.of(self.design, support, self._means_of(support))

    def restrict(self, support: Array) -> Subspace:
        scales = append(self.scales_of(support), self.constant)[None, :]
        columns = self.centred(support).replace(scales=scales)
        return Subspace(
            columns,
            self.loss,
            append(self._ridge_on(support), 0),
            self.offset,
            self.box_on(support),
            self.plane_on(support),
        )

    def narrowed(self, columns: Array, blocks: int) -> "Problem":
        """The problem on these columns alone. They are a support with room for so many blocks."""

        def taken(vector: Array | None) -> Array | None:
            if vector is None:
                return None
            return self.design.take(vector.astype(self.dtype), columns).astype(vector.dtype)

        means, norms, constant, _ = self.statistics
        return self.replace(
            design=subset(self.design, columns),
            blocks=self.blocks.narrowed(columns, blocks),
            statistics=Statistics(taken(means), taken(norms), constant),
            bounds=self.bounds.take(self.design, columns),
            scales=taken(self.scales),
            unscaled=taken(self.unscaled),
        )

    def correlate(self, rows: Array, raw: Array | None = None) -> Array:
        """Products of each row with every column. `raw` is `rows @ X`, if that is at hand."""
        if raw is None:
            raw = (
                self.design.rmatvec(rows[0])[None] if len(rows) == 1 else self.design.rmatmat(rows)
            )
        if self.means is not None:
            raw -= rows.sum(axis=1, keepdims=True) * self.means[None, :]
        return raw if self.scales is None else raw * self.scales[None, :]

    def add_at(self, features: Array, support: Array, values: Array) -> Array:
        if len(features) == 1:
            return self.design.add_at(features[0], support, values[0])[None, :]
        return jax.vmap(self.design.add_at, (0, None, 0))(features, support, values)

    def gradient(
        self, point: Point, products: Array | None = None, slope: Array | None = None
    ) -> Gradient:
        """One pass over X, unless the slope's `products` with it are at hand. `point.support` may
        repeat an index; the values then add up."""
        slope = self.loss.slope(point.z) if slope is None else slope
        products = self.correlate(slope) if products is None else products
        penalty = self._ridge_on(point.support) * point.values[:, :-1]
        features = self.add_at(products, point.support, penalty)
        return Gradient(features, self.constant * slope.sum(axis=1))

    def reduced(self, point: Point, products: Array) -> Array:
        """The loss's gradient on every column, less any total's multiplier at the point."""
        if self.total is None:
            return products
        subspace = self.restrict(point.support)
        assert isinstance(subspace.plane, Plane)
        return products - subspace.plane.multiplier(
            subspace.box, point.values, subspace.gradient(point)
        )

    def largest(self, sizes: Array, count: Array | int, most: int, keep: Array) -> Array:
        """The support of `count` blocks: those in `keep`, and those with the largest `sizes`."""
        return self.blocks.largest(self.design, self.favouring(sizes, keep), count, most)

    def allowed(self, sizes: Array, count: Array | int, keep: Array) -> Array:
        """`sizes`, with zero for the columns that the pattern bars from the best subset."""
        if not self.pattern.restricts:
            return sizes
        norms = self.blocks.norms(self.favouring(sizes, keep))[: self.blocks.count]
        numbers = self.blocks.numbers(jnp.arange(self.design.width, dtype=jnp.int32))
        best = jnp.take(self.pattern.best(norms, count), numbers, mode="fill", fill_value=False)
        return jnp.where(best, sizes, 0)

    def largest_allowed(self, sizes: Array, count: Array | int, most: int, keep: Array) -> Array:
        return self.largest(self.allowed(sizes, count, keep), count, most, keep)

    def favouring(self, sizes: Array, keep: Array) -> Array:
        if not keep.size:
            return sizes
        return self.design.add_at(sizes, keep, jnp.full(keep.shape, jnp.inf, sizes.dtype))

    def sizes_at(self, point: Point) -> Array:
        """Of every column's coefficients."""
        zeros = jnp.zeros(self.design.width, self.dtype)
        return self.design.add_at(zeros, point.support, magnitudes(point.values[:, :-1]))

    def to_user(self, support: Array, values: Array) -> tuple[Array, Array]:
        """Coefficients and intercepts on the columns as they were given."""
        w = values[:, :-1] * self.scales_of(support)[None, :]
        level = values[:, -1] * self.constant - dot(w, self._means_of(support))
        return w, level if self.has_intercept else jnp.zeros_like(level)

    def coefficients(self, point: Point) -> tuple[Array, Array]:
        """`to_user` of a point. A coefficient that is on a bound stays exactly on it."""
        w, intercept = self.to_user(point.support, point.values)
        bounds = self.bounds.take(self.design, point.support)
        return bounds.snapped(w, self.scales_of(point.support), point.values[:, :-1]), intercept

    def point_at(self, support: Array, w: Array, intercept: Array) -> Point:
        """From coefficients and intercepts on the columns as they were given."""
        return self.restrict(support).nearest(self.from_user(support, w, intercept))

    def predictor(self, support: Array, w: Array) -> Array:
        """`Xw + offset` for one output. Unlike a sparse block's, this product can be transposed."""
        z = self.design.matvec(
            self.design.add_at(jnp.zeros(self.design.width, w.dtype), support, w)
        )
        return z[None, :] if self.offset is None else z[None, :] + self.offset

    def from_user(self, support: Array, w: Array, intercept: Array) -> Array:
        scales = append(self.scales_of(support), self.constant)[None, :]
        return ratio(append(w, intercept + dot(w, self._means_of(support))), scales)

    def standardised(self) -> "Problem":
        """The same problem in coefficients on columns of unit norm; constant ones get scale 0."""
        n, eps, norms = self.shape[1], jnp.finfo(self.dtype).eps, self.statistics.norms
        if self.scales is not None:
            return self
        if not isinstance(self.loss, RowLoss):
            norms = jnp.ones(n, self.dtype)
            if n <= LARGEST_PROBED_DIAGONAL:
                at_zero = self.loss.curvature(jnp.zeros((1, n), self.dtype))
                probed = at_zero.along_every_column(self.design, None)
                norms = jnp.where((probed > 0) & jnp.isfinite(probed), probed, 1)
            return self._scaled_by(norms**-0.5)
        assert norms is not None
        total = self.loss.weights.sum()
        noise = 0 if self.means is None else total * (4 * eps * self.means) ** 2
        scales = lax.rsqrt(norms + self.penalties() / (self.loss.curvature_bound or 1))
        constant = jnp.where(self.constant > 0, total**-0.5, 0)
        centred = self.replace(statistics=self.statistics._replace(constant=constant))
        return centred._scaled_by(jnp.where(norms > noise, scales, 0))

    def _scaled_by(self, scales: Array) -> "Problem":
        """Under a total, all columns take the scale of the longest. Even one of zeros is of use."""
        if self.total is not None:
            least = jnp.min(scales, where=scales > 0, initial=jnp.inf)
            real = jnp.arange(scales.size, dtype=jnp.int32) < self.shape[1]
            scales = jnp.where(real, jnp.where(least < jnp.inf, least, 1), 0)
        return self.replace(scales=scales)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must come from jaxl0.least_squares, logistic or another builder; "
            f"got {type(problem).__name__}"
        )
    if problem.statistics.constant.ndim:
        raise ValueError("problem is a batch of problems; map over it with jax.vmap")
