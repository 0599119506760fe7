"""What is carried from one step to the next."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._design.support import densify, outputs_last
from jaxl0._problem.problem import Point, Problem
from jaxl0._runtime.pytree import PyTree, static
from jaxl0._status import Status
from jaxl0._steps.options import Options


class Stats(NamedTuple):
    """Work done. `gradients` counts full gradients, and `cg_steps` Hessian-vector products."""

    iterations: Array
    gradients: Array
    cg_steps: Array
    extrapolations: Array
    newton_steps: Array
    swaps: Array

    def plus(self, **counts: Array | int) -> "Stats":
        return self._replace(
            **{k: getattr(self, k) + jnp.asarray(v, jnp.int32) for k, v in counts.items()}
        )


class Shown(PyTree):
    """A point's coefficients, on the columns as they were given."""

    values: Array
    intercept: Array
    n: int = static()


class State(PyTree):
    """The solver between two steps. `init` makes one, and `finish` turns it into a `Solution`.

    `w`, `intercept`, `support`, `objective`, `residual`, `step_size`, `memory`, `status`, `done`,
    `unchanged` and `stats` are public.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> state.w.tolist(), bool(state.done)
    ([0.0, 0.0, 0.0], False)
    >>> state  # doctest: +ELLIPSIS
    State(objective=7.0, residual=inf, step_size=0.99...)
    """

    point: Point
    anchor: Point  # the last result of the base map; acceleration moves only `point`
    previous: Point  # the result before that
    unchanged: Array  # iterations since the support last changed
    step_size: Array
    residual: Array
    status: Array
    stats: Stats
    s: Array
    keep: Array  # a support, possibly of length zero
    tol: Array
    max_iter: Array
    unit: Array  # the 1 in the residual's denominator; "auto" gives it the data's scale
    memory: Any  # whatever the method itself needs
    method: Hashable = static()  # a `Method`, or the name of a built-in one
    options: Options = static()
    backtracks: bool = static()
    max_s: int = static()
    length: int = static()  # of the support that the caller sees
    standardised: bool = static()  # whether it works on columns of unit norm
    shown: Shown | None = None  # None within a built-in method's loop, where nothing reads it
    spared: Any = np.int32(0)  # the gradients counted, less the passes made

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Earlier releases told the coordinates from the method's name."""
        vars(self).update({"standardised": fields["method"] == "auto"} | fields)

    def __repr__(self) -> str:
        names = ("objective", "residual", "step_size", "status")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    @property
    def w(self) -> Array:
        """All n coefficients; with k outputs or classes, shaped (n, k)."""
        shown = self._shown()
        return densify(self.point.support, shown.values, shown.n)

    @property
    def intercept(self) -> Array:
        return self._shown().intercept

    def _shown(self) -> Shown:
        if self.shown is None:
            raise AttributeError("a state from an earlier release shows this after one more step")
        return self.shown

    def showing(self, problem: Problem) -> "State":
        """With the point's coefficients in the user's units. `problem` is this state's view."""
        w, intercept = problem.coefficients(self.point)
        shown = Shown(outputs_last(w), outputs_last(intercept), problem.shape[1])
        return self.replace(shown=shown)

    def refreshed(self, problem: Problem) -> "State":
        """After the point has moved."""
        return self if self.shown is None else self.showing(problem)

    @property
    def support(self) -> Array:
        return self.point.support[: self.length]

    @property
    def objective(self) -> Array:
        return self.point.objective

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    def done_by(self, until: Array | None) -> Array:
        """Whether it is done, or has made so many iterations."""
        return self.done if until is None else self.done | (self.stats.iterations >= until)

    def view(self, problem: Problem) -> Problem:
        """The problem in this state's coordinates."""
        return coordinates(problem, self.standardised)

    def counting(self, **counts: Array | int) -> "State":
        return self.replace(stats=self.stats.plus(**counts))

    def ending(self, condition: Array, status: Status) -> "State":
        """With this status if `condition` holds, unless it has ended already."""
        return self.replace(status=jnp.where(condition & ~self.done, int(status), self.status))

    def advanced_to(self, point: Point) -> "State":
        """Record a result of the base map."""
        same = jnp.all(point.support == self.anchor.support)
        unchanged = jnp.where(same, self.unchanged + 1, 0)
        return self.replace(point=point, anchor=point, previous=self.anchor, unchanged=unchanged)


def coordinates(problem: Problem, standardised: bool) -> Problem:
    return problem.standardised() if standardised else problem
