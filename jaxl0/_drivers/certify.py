"""Proving a subset best."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from jaxl0._checks import inputs
from jaxl0._checks.sizes import checked_sizes, whole_number
from jaxl0._drivers.models import as_model, as_solution
from jaxl0._drivers.request import kept_blocks
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve
from jaxl0._drivers.to_numpy import host_problem
from jaxl0._linear_model import LinearModel
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._proof import policy
from jaxl0._proof.prove import prove
from jaxl0._proof.prover import NO_BOUND, Proof
from jaxl0._runtime.compiled import inside_transform
from jaxl0._status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """The outcome of `certify` for one size.

    Attributes:
        solution: the best subset found, fitted. Its fields are NumPy arrays.
        objective: its objective, computed in float64.
        lower_bound: no subset of this size has a lower objective.
        gap: `(objective - lower_bound) / abs(objective)`, or zero for an exact fit.
        optimal: whether the gap is 1e-6 or less.
        subsets: the `best` best subsets of exactly this size, as (columns, objective) pairs, best
            first. If time ran out, they are the best that were seen.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.5, -2.0, 1.0]))
    >>> jaxl0.certify(problem, 2).optimal
    True
    """

    solution: Solution
    objective: float
    lower_bound: float
    gap: float
    optimal: bool
    subsets: list[tuple[tuple[int, ...], float]]

    def __repr__(self) -> str:
        verdict = "optimal" if self.optimal else f"not proved, gap {self.gap:.3g}"
        return f"Certificate({verdict}, lower bound {self.lower_bound:.6g})\n{self.solution!r}"


def certify(
    problem: Problem,
    s: Any,
    *,
    keep: Any = None,
    best: int = 1,
    time_limit: float | None = 60.0,
    progress: bool = False,
) -> Any:
    """The best subset of size `s` by branch and bound, as a `Certificate`; for a list, one of each.

    Args:
        problem: any but `smooth`, `ordinal` and `cox`, with no bounds, pattern or total. It
            cannot be traced.
        s: a size, or a list of sizes.
        keep: as in `solve`.
        best: how many subsets of each size to list.
        time_limit: seconds of proof, after which the certificate has a gap. None for no limit. A
            size that is not proved at once gets `solve`'s search too, so it is never the worse.
        progress: whether to show progress on standard error.

    Returns:
        The certificate. Where rounding leaves doubt, its `optimal` is false.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.5, -2.0, 1.0]))
    >>> proof = jaxl0.certify(problem, 2, best=2)
    >>> proof.optimal, [columns for columns, _ in proof.subsets]
    (True, [(0, 2), (0, 3)])
    """
    require_problem(problem)
    if not isinstance(problem.loss, RowLoss):
        raise TypeError("certify needs rows, and a `smooth` problem has none; build it with erm")
    if inside_transform(problem, s, keep):
        raise TypeError(
            "certify cannot be traced, since its tree depends on the data; call it outside jit"
        )
    keep, many = kept_blocks(problem, keep), np.ndim(s) > 0
    sizes = np.atleast_1d(checked_sizes(s, None, keep, many)[0])
    if whole_number("best", best) < 1:
        raise ValueError("best must be 1 or more")
    seconds = math.inf
    if time_limit not in (None, math.inf):
        seconds = float(inputs.as_scalar("time_limit", time_limit, np.float64))
    largest = min(int(sizes.max()), problem.blocks.count)

    def search(size: int) -> LinearModel:
        found = solve(problem, size, max_s=largest, keep=keep)
        return as_model(found)._replace(residual=0.0 if found.converged else math.inf)

    allowance = policy.Allowance(policy.WORK_TO_COMPILE, seconds=seconds)
    host = host_problem(problem, keep)
    prover = prove(host, sizes, int(best), search, allowance, progress and "always")
    if prover.tree is None:
        warnings.warn(NO_BOUND, stacklevel=2)
    certificates = [_certificate(problem, int(size), prover.proof(int(size))) for size in sizes]
    return certificates if many else certificates[0]


def _certificate(problem: Problem, s: int, proof: Proof) -> Certificate:
    model = proof.fitted
    status = Status.CONVERGED if proof.converged else Status.STALLED
    solution = as_solution(problem, model._replace(status=status), problem.blocks.columns_in(s))
    solution = solution.replace(swap_optimal=np.bool_(proof.optimal))
    subsets = [(tuple(columns.tolist()), value) for columns, value in proof.subsets]
    return Certificate(
        solution, model.objective, proof.lower_bound, proof.gap, proof.optimal, subsets
    )
