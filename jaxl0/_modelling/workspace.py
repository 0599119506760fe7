"""A checked task in the forms that the proof and the search take, each made when first needed."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxl0._modelling.results import Predictor
from jaxl0._modelling.task import Task
from jaxl0._proof.table import Table, moments
from jaxl0._scaling import Penalty, column_penalties
from jaxl0._selection.condense import Rows, condensed
from jaxl0._selection.folds import Fold, folds_of_groups, make_folds, require_classes
from jaxl0._selection.ridges import sparse_or_binary
from jaxl0._selection.scores import Start
from jaxl0._selection.tallies import Labels, folds_of_classes

if TYPE_CHECKING:
    from jaxl0._modelling.search import Search


class Unscaled:
    """The columns that a penalty leaves as they are. Finding them takes a pass over X."""

    def __init__(self, task: Task) -> None:
        self._task = task

    @functools.cached_property
    def mask(self) -> np.ndarray:
        """For a penalty that does not standardise."""
        data = self._task.data
        if self._task.tuning.standardize is False:
            return np.ones(data.X.shape[1], bool)
        return sparse_or_binary(data.X, data.weights)

    def by(self, penalty: Penalty) -> np.ndarray:
        return np.zeros(self._task.data.X.shape[1], bool) if penalty.standardize else self.mask


class Workspace:
    """Nothing that it holds refers back to it, so its copy of X is freed when a fit ends."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.unscaled = Unscaled(task)

    @functools.cached_property
    def rows(self) -> Rows:
        """With the folds. Tall least squares is condensed to a few rows with the same loss."""
        data, form, tuning, solving = self.task
        rows = Rows(data.X, data.y, data.weights, self.folds)
        if form.loss.quadratic and tuning.chooses and solving.searches:
            return condensed(rows) or rows
        return rows

    @functools.cached_property
    def folds(self) -> list[Fold]:
        """Of the task's own rows."""
        data, form, tuning, _ = self.task
        if not tuning.cross_validates:
            return []
        y = data.y[:, -1]
        if data.groups is not None and isinstance(tuning.folds, int | np.integer):
            folds = folds_of_groups(int(tuning.folds), data.groups, data.weights, tuning.seed)
            if form.loss.classifies:
                require_classes(folds, y.astype(int), data.weights, data.classes)
            return folds
        if not form.loss.classifies:
            return make_folds(tuning.folds, y, data.weights, form.loss.survives, tuning.seed)
        labels = Labels(y.astype(int), data.weights, data.classes)
        return folds_of_classes(tuning.folds, data.X.dot, data.X.shape[1], labels, tuning.seed)

    def squares_table(self, penalty: Penalty, rows: Rows | None = None) -> Table:
        """Least squares on these rows, by default the task's. They standardise its columns."""
        data, form, _, _ = self.task
        rows = rows or Rows(data.X, data.y, data.weights, [])
        labels = self.task.labels
        kept = tuple(np.unique(labels[form.keep]).tolist())
        X = rows.X if isinstance(rows.X, np.ndarray) else rows.X.tocsc().astype(float, copy=False)
        table = Table(X, rows.y, rows.weights, np.zeros(labels.size), form.intercept, labels, kept)
        if not penalty.ridge:
            return table
        variances = moments(table)[1] / rows.weights.sum()
        penalties = column_penalties(penalty.ridge, variances, self.unscaled.by(penalty))
        return table._replace(penalties=penalties)

    @functools.cached_property
    def search(self) -> "Search":
        """This imports JAX, which narrow least squares does without."""
        from jaxl0._modelling.search import Search

        return Search(self.task, self.rows, self.unscaled.by)

    def search_on_real_rows(self) -> "Search":
        """For halves, which cannot be drawn from condensed rows."""
        from jaxl0._modelling.search import Search

        data = self.task.data
        return Search(self.task, Rows(data.X, data.y, data.weights, []), self.unscaled.by)

    def predictor(self, model: Start, counts: Any = 1) -> Predictor:
        """Of a model fitted on these counts of the rows. For grades, they settle its thresholds."""
        data = self.task.data
        used = model.support < data.X.shape[1]
        columns = model.support[used]
        coefficients = model.w.T[used]
        intercept = model.intercept
        if self.task.form.loss.ordered:
            z = data.X[:, columns] @ coefficients
            intercept = self.search.thresholds(z.T, data.weights * counts)
        return Predictor(columns, coefficients, intercept)
