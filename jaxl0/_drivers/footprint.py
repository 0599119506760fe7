"""The working memory of a solve, estimated from shapes alone."""

import math

from jaxl0._design.subset import is_copied
from jaxl0._drivers.request import Request
from jaxl0._problem.problem import Problem
from jaxl0._runtime import memory
from jaxl0._search.budget import largest_scanned, pool_size
from jaxl0._steps.pruning import watched_columns

_BATCH_ENTRIES = 2**26
_LANE_ENTRIES = 2**25
_LARGEST_BATCH = 32


def solves_at_a_time(problem: Problem, request: Request, count: int) -> int:
    """For `count` solves over one X, in batches of one size. They share only its products."""
    if not problem.design.batches_well:
        return 1
    m, n = problem.shape
    length = problem.blocks.columns_in(problem.blocks.limit(request.max_s))
    entries = problem.loss.outputs * (6 * n + 16 * m + problem.design.block_entries(length))
    return even_batch(count, min(_LARGEST_BATCH, _BATCH_ENTRIES // entries))


def lanes_at_a_time(problem: Problem, room: int, count: int, most: int) -> int:
    """For `count` lanes of a search with this room, in batches of one size."""
    pool = problem.blocks.columns_in(int(pool_size(problem, room)))
    entries = problem.loss.outputs * (problem.design.width + 3 * problem.shape[0]) + pool**2
    return even_batch(count, min(_LANE_ENTRIES // entries, most))


def even_batch(count: int, most: int) -> int:
    """The size of the fewest batches that hold `count`, and that leave the least room unused."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def working_bytes(problem: Problem, request: Request) -> int:
    """Per device, for one size, not counting X."""
    design, effort = problem.design, request.options.effort
    m = problem.shape[0]
    width = design.width // design.devices
    most, outputs = problem.blocks.limit(request.max_s), problem.loss.outputs
    k = problem.blocks.columns_in(most) * request.method.supports_at_once
    numbers = outputs * (6 * width + 16 * m + 32 * k) + 2 * design.block_entries(k)
    backtracks = request.lipschitz is None
    watched = watched_columns(problem, request.method, request.options, request.max_s, backtracks)
    numbers += m * watched * is_copied(design, watched)
    if request.searches:
        pool = problem.blocks.columns_in(int(pool_size(problem, most)))
        numbers += 12 * pool**2 + 2 * max(
            design.block_entries(pool), pool * min(m, design.tile_rows(pool))
        )
        numbers += 4 * outputs * min(k, pool) ** 2 * (not problem.loss.quadratic)  # preconditioner
        numbers += (3 * width + 2 * m) * min(k, largest_scanned(problem, effort))
    return numbers * problem.dtype.itemsize


def require_room(problem: Problem, request: Request, sizes: int = 1) -> None:
    length = problem.blocks.columns_in(request.max_s)
    result = (1 + problem.loss.outputs) * length + 5 * (request.trace_length or 0)
    needed = working_bytes(problem, request) + sizes * result * problem.dtype.itemsize
    remedies = ["s or max_s"]
    remedies += ["the number of classes or outputs"] * (problem.loss.outputs > 2)
    remedies += ["the number of sizes"] * (sizes > 1)
    remedies += ["max_iter, the length of the trace"] * bool(request.trace_length)
    remedies += ["options.effort"] * (request.options.effort > 1)
    task = f"a problem of shape {problem.shape} with max_s={request.max_s:,}"
    memory.require(needed, task, "lower " + ", or ".join(remedies), on_device=True)
