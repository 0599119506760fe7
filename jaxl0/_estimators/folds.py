"""A task's folds. They are made on the host, since the scores in the user's terms need them too."""

import numpy as np

from jaxl0._estimators.task import Task
from jaxl0._selection.folds import Fold, folds_of_groups, make_folds, require_classes
from jaxl0._selection.tallies import Labels, folds_of_classes


def folds_for(task: Task) -> list[Fold]:
    data, spec, tuning, _ = task
    if not tuning.cross_validates:
        return []
    y, classifies = data.y[:, -1], spec.loss.classifies
    labels = Labels(y.astype(int), data.weights, data.classes or ()) if classifies else None
    if data.groups is not None and isinstance(tuning.folds, int | np.integer):
        folds = folds_of_groups(int(tuning.folds), data.groups, data.weights, tuning.seed)
        if labels:
            require_classes(folds, *labels)
        return folds
    if labels:
        return folds_of_classes(tuning.folds, data.X.dot, data.X.shape[1], labels, tuning.seed)
    return make_folds(tuning.folds, y, data.weights, spec.loss.couples_rows, tuning.seed)
