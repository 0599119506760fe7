"""A method: what the driver repeats until its stopping rule is met."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxl0._problem.problem import Point, Problem
from jaxl0._status import Status
from jaxl0._steps.options import Options
from jaxl0._steps.state import State

Step = Callable[[Problem, State], State]


@dataclasses.dataclass(frozen=True)
class Method:
    """A method of your own. It goes wherever a method's name does.

    The driver repeats `step` until `state.residual` is under `tol`, and keeps the counts and the
    trace. A new function object compiles anew, so define it once.

    Args:
        step: from `(problem, state)` to the next state. Compose it of `gradient`, `move_to`,
            `pg_step`, `extrapolate` and `newton_step`.
        name: for records and plots; by default, that of `step`.
        memory: from `(problem, state)` to the first `state.memory`, a pytree of arrays.

    >>> import jaxl0, numpy as np
    >>> def hard_thresholding(problem, state):
    ...     g, state = jaxl0.gradient(problem, state)
    ...     return jaxl0.move_to(problem, state, state.w - state.step_size * g)
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> jaxl0.solve(problem, 1, method=jaxl0.Method(hard_thresholding)).support.tolist()
    [1]
    """

    step: Step
    name: str = ""
    memory: Callable[[Problem, State], Any] | None = None

    standardises: ClassVar[bool] = False  # it works on columns of unit norm, and needs no L
    takes_bounds: ClassVar[bool] = True
    supports_at_once: ClassVar[int] = 1  # how many times s columns it fits together

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise TypeError(f"step must be a function of (problem, state); got {self.step!r}")
        if not (self.memory is None or callable(self.memory)):
            raise TypeError(
                "memory must be a function of (problem, state) that returns the first "
                f"state.memory; got {type(self.memory).__name__}"
            )
        if not isinstance(self.name, str):
            raise TypeError(f"name must be a string; got {type(self.name).__name__}")
        function = getattr(self.step, "func", self.step)  # of a partial
        name = self.name or getattr(function, "__name__", type(function).__name__)
        object.__setattr__(self, "name", name)

    def searches(self, options: Options) -> bool:
        """Whether it is the search of `_search`, whose rounds paths and lanes call directly."""
        return False

    def rescales(self, problem: Problem) -> bool:
        """Whether it steps on columns of unit norm. A user's step is in the units of X."""
        return False

    def begin(self, problem: Problem, state: State) -> State:
        """The state with its first memory."""
        state = state.showing(problem).replace(memory=None)
        if self.memory is None:
            return state
        memory = self.memory(problem, state)
        return state.replace(memory=jax.tree.map(lambda leaf: _typed(problem, leaf), memory))

    def iterate(self, problem: Problem, state: State) -> State:
        after = self.step(problem, state)
        if not isinstance(after, State):
            raise TypeError(
                f"the step of {self.name!r} must return a State, such as the result of move_to; "
                f"it returned {type(after).__name__}"
            )
        return converged_if_still(after.replace(memory=self._like(state.memory, after.memory)))

    def _like(self, first: Any, memory: Any) -> Any:
        """A loop carries one structure, with one shape and dtype for each array."""

        def outline(tree: Any) -> Any:
            return jax.tree.map(lambda a: f"{jnp.result_type(a).kind}{list(jnp.shape(a))}", tree)

        if outline(memory) != outline(first):
            raise TypeError(
                f"the step of {self.name!r} must leave state.memory as Method's memory function "
                f"made it, {outline(first)}, but made it {outline(memory)} (f is for floats, and i "
                "for integers)"
            )
        return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), first, memory)


class BuiltIn(Method):
    """Its step works on the solver's own arrays, so the state need not show the coefficients."""

    holds_no_users_code: ClassVar[bool] = True  # so its programs may be stored

    def rescales(self, problem: Problem) -> bool:
        return self.standardises or problem.unit_free

    def begin(self, problem: Problem, state: State) -> State:
        return state.replace(memory=self.memory and self.memory(problem, state))

    def iterate(self, problem: Problem, state: State) -> State:
        return converged_if_still(self.step(problem, state))


class BaseMap(NamedTuple):
    """A projected step, apart from the gradients that it needs."""

    starts: Callable[[State], tuple[Point, ...]]  # where it needs them; first at the state's point
    step: Callable[..., State]  # of the problem, the state, and those gradients
    gradients: int  # how many
    supports: int  # how many different ones its starts are made of


class Acceleration(Protocol):
    """A move within the support."""

    def __call__(self, problem: Problem, state: State, *, where: Array | bool = True) -> State: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Composed(BuiltIn):
    """Its step is an acceleration and then a base map. Pruning runs the two itself."""

    acceleration: Acceleration
    base_map: BaseMap


def converged_if_still(state: State) -> State:
    return state.ending(state.residual < state.tol, Status.CONVERGED)


def _typed(problem: Problem, leaf: Any) -> Array:
    """Python's floats take the problem's precision, and no array stays weakly typed."""
    return jnp.asarray(leaf, problem.dtype if isinstance(leaf, float) else jnp.result_type(leaf))
