"""The one route to a size and a penalty, for `select`, the estimators and the command."""

from collections.abc import Callable

from jaxl0._proof.host import HostProblem
from jaxl0._runtime.progress import Progress
from jaxl0._selection.by_proof import choose_by_proof
from jaxl0._selection.choice import Choice
from jaxl0._selection.plan import Plan


def choose_model(
    plan: Plan, provable: HostProblem | None, search: Callable[[Plan], Choice], progress: Progress
) -> Choice:
    """By a proof, if the problem is `provable` least squares and is narrow enough. Otherwise by
    the `search`, which is the first step that needs JAX."""
    choice = None if provable is None else choose_by_proof(provable, plan, progress)
    return search(plan) if choice is None else choice
