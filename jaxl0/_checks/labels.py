"""The caller's names for columns, for groups of them, and for levels and strata."""

import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def label_text(label: Any) -> str:
    """Equal numbers get one text, whatever their types."""
    is_float = isinstance(label, float | np.floating)
    return str(int(label) if is_float and float(label).is_integer() else label)


def without_escapes(name: str) -> str:
    """Earlier releases kept a workbook's escape of a carriage return, and their models hold it."""
    return name.replace("_x000D_", "")


def meaning(label: str) -> Any:
    """What two spellings of one label share, as 1 and 1.0 do."""
    if label.casefold() in ("true", "false"):
        return label.casefold()
    if whole := re.fullmatch(r"([-+]?[0-9]{1,18})(\.0+)?", label):
        return int(whole[1])
    if re.fullmatch(r"[-+]?([0-9]+\.[0-9]+|[0-9](\.[0-9]+)?e[-+][0-9]+)", label):
        return float(label)
    label = re.sub(r" 00:00:00(\.0+)?$|(?<=:\d\d)\.0+$", "", label)  # as typed times are written
    return " ".join(unicodedata.normalize("NFC", without_escapes(label)).split())


def matching(
    labels: Iterable[str], known: Sequence[str], meaning: Callable[[str], Any] = meaning
) -> list[str]:
    """Each label as `known` spells it, or as it is if none of those means the same."""
    spellings = {meaning(label): label for label in known}
    exact = set(known)
    return [label if label in exact else spellings.get(meaning(label), label) for label in labels]


def column_index(argument: str, column: Any, n: int, names: Sequence[str] = ()) -> int:
    if isinstance(column, str):
        if column not in names:
            cause = (
                "no such column"
                if len(names)
                else "no column names; pass a DataFrame to an estimator"
            )
            raise ValueError(f"{argument} names {column!r}, but X has {cause}")
        return list(names).index(column)
    if (
        isinstance(column, bool)
        or not isinstance(column, numbers.Integral)
        or not 0 <= int(column) < n
    ):
        raise ValueError(f"{argument} holds {column!r}, but columns run from 0 to {n - 1}")
    return int(column)


def group_labels(given: Any, n: int, names: Sequence[str] = ()) -> np.ndarray:
    """Each column's group, numbered from 0 in the order of first occurrence. A column that is not
    mentioned is a group of its own."""
    return numbered_labels("feature_groups", given, n, names)[0]


def numbered_labels(
    argument: str, given: Any, n: int, names: Sequence[str] = ()
) -> tuple[np.ndarray, list[Any]]:
    """Each column's label as a number from 0, and the label of each number.

    `given` is a label for each column; lists of columns, alone or in a dict; or a dict from columns
    to labels. A column that is not mentioned gets a number of its own, whose label is None.
    """
    if hasattr(given, "to_dict") and all(isinstance(key, str) for key in given.index):  # a Series
        given = given.to_dict() if len(names) else given
    if isinstance(given, Mapping):
        labels = _from_members(argument, _as_members(given), n, names)
    elif isinstance(given, str | set) or not np.iterable(given):
        raise TypeError(f"{argument} must list a label for each column; got {given!r}")
    else:
        try:
            labels = np.asarray(given).tolist() if hasattr(given, "__array__") else list(given)
        except TypeError:
            raise TypeError(
                f"{argument} sets the lengths of arrays, so it cannot be traced"
            ) from None
        if any(map(_is_list, labels)):
            labels = _from_members(argument, dict(enumerate(labels)), n, names)
        else:
            _require_present(argument, labels)
    if len(labels) != n:
        raise ValueError(f"{argument} has {len(labels)} labels, but X has {n} columns")
    numbering = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    distinct = [None if isinstance(label, _Unmentioned) else label for label in numbering]
    return np.array([numbering[label] for label in labels]), distinct


def _require_present(argument: str, labels: list[Any]) -> None:
    for j, label in enumerate(labels):
        if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT"):
            raise ValueError(f"{argument}[{j}] is missing; give the column a label of its own")


class _Unmentioned:
    """A label that equals no other."""


def _is_list(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str | bytes)


def _as_members(given: Mapping) -> Mapping:
    if any(map(_is_list, given.values())):
        return given
    members: dict[Any, list[Any]] = {}
    for column, label in given.items():
        members.setdefault(label, []).append(column)
    return members


def _from_members(argument: str, groups: Mapping, n: int, names: Sequence[str]) -> list[Any]:
    owners: dict[int, Any] = {}
    for key, members in groups.items():
        entry, columns = f"{argument}[{key!r}]", list(members) if _is_list(members) else [members]
        if not columns:
            raise ValueError(f"{entry} is empty; a group needs a column")
        for column in columns:
            if owners.setdefault(column_index(entry, column, n, names), key) != key:
                raise ValueError(f"{entry} shares column {column!r} with an earlier group")
    return [owners[j] if j in owners else _Unmentioned() for j in range(n)]
