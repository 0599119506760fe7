"""The rows to fit on, from a data file of either format."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._cli.roles import Roles
from jaxl0._tables.terms import Term


class Training(NamedTuple):
    X: Any
    y: np.ndarray  # numbers or strings, with a column for each target
    targets: list[str]  # none for LIBSVM
    features: list[Term] | None  # None for LIBSVM, where a feature is named by its index
    first_index: int | None
    groups: list[str] | None = None  # each feature's column, if columns are to be chosen whole
    roles: Roles = Roles()
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None
    strata: np.ndarray | None = None
    entry: np.ndarray | None = None
    row_groups: np.ndarray | None = None
    rows_left_out: Sequence[dict[str, Any]] = ()
    columns_left_out: Mapping[str, str] = {}  # and why
    filled: Sequence[str] = ()  # the columns whose gaps got their mean
    grade_codes: Mapping[str, float] = {}  # the numbers behind the target's words, if it has any

    def feature(self, j: int) -> Term:
        if self.features is None:
            return Term(str(j + (self.first_index or 0)))
        return self.features[j]
