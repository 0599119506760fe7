"""`infer` for the estimators and the command."""

from typing import Any

import numpy as np

from jaxl0._checks.sizes import whole_number
from jaxl0._estimators.checks import checked
from jaxl0._estimators.fit import solver_for
from jaxl0._estimators.task import Task
from jaxl0._inference.result import Inference
from jaxl0._scaling import Penalty

_ROWS_PER_BLOCK = 10


def inferred(task: Task, penalty: Penalty, s: Any, fitted_size: Any, **asked: Any) -> Inference:
    """Without an `s`, halves choose more than the fit did, so that they miss little that matters.

    `asked` holds keywords of `infer`.
    """
    task = checked(task)
    data, spec, _, _ = task
    if not spec.loss.has_likelihood:
        raise ValueError(f"infer needs a likelihood, which the {spec.loss.name} loss does not give")
    if s is None:
        rows = np.count_nonzero(data.weights * spec.loss.events(data.y))
        s = max(min(2 * fitted_size, rows // _ROWS_PER_BLOCK), spec.keep.size + 1)
    s = min(whole_number("s", np.asarray(s).item()), task.blocks)
    return solver_for(task).infer(penalty, s, **asked)
