"""Patterns as the caller states them. It does not import JAX."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxl0._checks.labels import numbered_labels
from jaxl0._checks.sizes import whole_number
from jaxl0._runtime.arrays import FeatureGroups


@dataclasses.dataclass(frozen=True, eq=False)
class AtMost:
    """What `at_most` returns."""

    k: int | Mapping[Any, int]
    labels: FeatureGroups

    def __repr__(self) -> str:
        return f"at_most({self.k!r}, ...)"

    def numbered(self, n: int, names: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Each column's label as a number, and the cap of each number. A cap of n is none."""
        numbers, labels = numbered_labels("at_most", self.labels, n, names)
        if not isinstance(self.k, Mapping):
            return numbers, np.array([n if label is None else self.k for label in labels])
        known = set(labels) - {None}
        if strangers := [label for label in self.k if label not in known]:
            raise ValueError(f"at_most has a cap for {strangers[0]!r}, which labels no column")
        return numbers, np.array([self.k.get(label, n) for label in labels])


PatternLike: TypeAlias = AtMost | Callable[[Any, Any], Any] | None


def at_most(k: int | Mapping[Any, int], labels: FeatureGroups) -> AtMost:
    """A `pattern` that allows at most k features with each label.

    Args:
        k: one cap for every label, or a mapping from labels to caps. A label that the mapping
            leaves out has no cap.
        labels: a label for each column; or a dict from labels to lists of columns, or from columns
            to labels. A column that a dict leaves out has no cap. With `feature_groups`, a group
            counts once, and its columns must share a label.

    Returns:
        A value for `pattern=`. The size s still limits the features of all labels together.

    >>> import jaxl0, numpy as np
    >>> pattern = jaxl0.at_most(1, ["a", "a", "b", "b"])
    >>> problem = jaxl0.least_squares(np.eye(4), [4.0, 3.0, 1.0, 2.0], pattern=pattern)
    >>> jaxl0.solve(problem, 2, method="apg+").support.tolist()
    [0, 3]
    """
    if not hasattr(k, "items"):
        return AtMost(whole_number("at_most's cap", k), labels)
    caps = {label: whole_number(f"the cap of {label!r}", cap) for label, cap in k.items()}
    return AtMost(caps, labels)


def require_pattern(pattern: object) -> None:
    if not (pattern is None or isinstance(pattern, AtMost) or callable(pattern)):
        raise TypeError(
            "pattern must be jaxl0.at_most(k, labels), or a function of (squared_sizes, s) that "
            f"returns a mask; got {type(pattern).__name__}"
        )


def first_constraint(total: bool, pattern: bool, bounds: bool) -> str | None:
    return "a total" if total else "a pattern" if pattern else "bounds" if bounds else None
