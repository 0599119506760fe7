"""Proving a subset best."""

import dataclasses
import math
import time
import warnings
from typing import Any

import numpy as np

from jaxl0._checks import inputs
from jaxl0._checks.sizes import checked_sizes, whole_number
from jaxl0._compiled import is_tracing
from jaxl0._drivers.loop import as_given
from jaxl0._drivers.request import kept_blocks
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve
from jaxl0._drivers.tabulate import table_of
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import progress_bar
from jaxl0._proof import policy
from jaxl0._proof.prover import NO_BOUND, Proof, Prover
from jaxl0._proof.table import Fitted
from jaxl0._steps.state import Stats, Status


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
        problem: any but `smooth`, `ordinal` and `cox`, and without bounds. It cannot be traced.
        s: a size, or a list of sizes.
        keep: as in `solve`.
        best: how many subsets of each size to list.
        time_limit: seconds, after which the certificate has a gap. None for no limit. A size
            that is not proved by then still gets `solve`'s search, so it is never the worse.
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
    if is_tracing(problem, s, keep):
        raise TypeError(
            "certify cannot be traced, since its tree depends on the data; call it outside jit"
        )
    keep, many = kept_blocks(problem, keep), np.ndim(s) > 0
    sizes = np.atleast_1d(checked_sizes(s, None, keep, many)[0])
    if whole_number("best", best) < 1:
        raise ValueError("best must be 1 or more")
    until = math.inf
    if time_limit not in (None, math.inf):
        until = time.monotonic() + float(inputs.as_scalar("time_limit", time_limit, np.float64))

    prover = Prover(table_of(problem, keep), sizes, int(best))
    if prover.tree is None:
        warnings.warn(NO_BOUND, stacklevel=2)
    with progress_bar(None, "proving", progress, anywhere=True) as advance:
        prover.run(policy.WORK_TO_COMPILE, until, advance)
        # The search's subsets shorten the proof, and stand wherever it cannot be finished.
        largest = min(int(sizes.max()), problem.blocks.count)
        for size in np.unique(np.minimum(sizes, largest)).tolist():
            if not prover.has_proved(size):
                prover.offer(_as_fitted(solve(problem, size, max_s=largest, keep=keep)), size)
        prover.run(math.inf, until, advance)
    certificates = [_certificate(problem, int(size), prover.proof(int(size))) for size in sizes]
    return certificates if many else certificates[0]


def _as_fitted(solution: Solution) -> Fitted:
    used = np.asarray(solution.support) < solution.n
    w = np.asarray(solution.values, float).reshape(used.size, -1)
    return Fitted(
        np.asarray(solution.support)[used],
        w[used],
        np.asarray(solution.intercept, float).reshape(-1),
        float(solution.objective),
        bool(solution.converged),
    )


def _certificate(problem: Problem, s: int, proof: Proof) -> Certificate:
    columns, w, intercept, objective, converged = proof.fitted
    n = problem.shape[1]
    spare, dtype = problem.blocks.columns_in(s) - columns.size, problem.dtype
    values = np.vstack([w, np.zeros((spare, w.shape[1]))])
    solution = Solution(
        support=np.append(columns, [n] * spare).astype(np.int32),  # type: ignore[arg-type]
        **as_given(values.T.astype(dtype), intercept.astype(dtype)),
        objective=dtype.type(objective),
        residual=dtype.type(0 if converged else np.inf),
        status=np.int32(Status.CONVERGED if converged else Status.STALLED),  # type: ignore[arg-type]
        swap_optimal=np.bool_(proof.optimal),  # type: ignore[arg-type]
        stats=Stats._make(np.zeros(len(Stats._fields), np.int32)),
        trace=None,
        n=n,
    )
    subsets = [(tuple(columns.tolist()), value) for columns, value in proof.subsets]
    return Certificate(solution, objective, proof.lower_bound, proof.gap, proof.optimal, subsets)
