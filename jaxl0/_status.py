"""Why a solve ended. It imports no JAX."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. `Status(int(solution.status)).message` says what to do about it.

    >>> import jaxl0
    >>> jaxl0.Status(0).message
    'converged'
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_SIZE = 4
    INVALID_INPUT = 5
    RUNNING = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached max_iter; raise it, or choose a faster method",
    Status.STALLED: "stopped improving before tol was met; loosen tol, add a ridge or use float64",
    Status.NON_FINITE: "the objective or gradient is not finite; add a ridge, or check the loss",
    Status.INVALID_SIZE: "s must be a whole number from len(keep) to max_s, and reach any total",
    Status.INVALID_INPUT: "bad data or settings; make the same call outside jit to see which",
    Status.RUNNING: "not finished",
}
