"""The loss and the classes that a target calls for."""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxl0._cli.training import Training
from jaxl0._families import (
    FAMILIES,
    Binomial,
    Cox,
    Family,
    Logistic,
    LogLinear,
    Ordinal,
    Poisson,
    Squared,
    for_classes,
)
from jaxl0._files.numbers import is_number


def loss_and_classes(
    data: Training, name: str | None, grades: str | None = None
) -> tuple[Family, list[Any] | None]:
    """Unless asked otherwise, a target with two values is classified, and so is one of words."""
    asked = FAMILIES[name] if name else None
    if grades:
        asked = asked or Ordinal()
        if data.roles.time or not isinstance(asked, Ordinal):
            raise ValueError("--grades is for the ordinal loss")
    if data.roles.time:
        return Cox(), None
    if data.roles.trials:
        asked = asked or Binomial()
    if data.roles.exposure:
        asked = asked or Poisson()
        if not isinstance(asked, LogLinear):
            raise ValueError(
                f"--exposure needs a loss with the log link, not {asked.name}; or use --offset"
            )
    if len(data.targets) > 1:
        if asked and asked != Squared():
            raise ValueError(
                f"several targets need --loss squared to share a subset; fit the {asked.name} loss "
                "to each, as --no-shared-support does"
            )
        return Squared(), None
    distinct = np.unique(data.y).tolist()
    words = data.y.dtype == object
    target = f"the target {(data.targets or ['label'])[0]!r}"
    if asked and not asked.classifies:
        if words:
            raise ValueError(
                f"{target} holds text, but --loss {asked.name} needs numbers"
                + "; name it in --numeric to use its codes" * bool(data.grade_codes)
            )
        for end in (distinct[0], distinct[-1]):
            if not asked.allows(np.array(end)):
                needs = asked.domain
                raise ValueError(f"{target} reaches {end:g}, but --loss {asked.name} needs {needs}")
        return asked, None
    if not (asked or words or len(distinct) == 2):
        return Squared(), None
    shown = ", ".join(map(str, distinct[:5])) + ", ..." * (len(distinct) > 5)
    found = f"{target} has {len(distinct)} ({shown})"
    if len(distinct) < 2 or (asked == Logistic() and len(distinct) > 2):
        remedy = "--loss multinomial" if len(distinct) > 2 else "another --target"
        name = (asked or Logistic()).name
        raise ValueError(f"the {name} loss needs two classes, but {found}; choose {remedy}")
    if len(distinct) > max(len(data.y) / 2, 3):
        raise ValueError(
            f"classes must recur, but {found} in {len(data.y)} rows; choose another --target"
        )
    classes: list[Any] = [
        int(c) if isinstance(c, float) and c.is_integer() else c for c in distinct
    ]
    if isinstance(asked, Ordinal):
        return asked, _in_order(classes, grades, target, data.grade_codes)
    labels = [label for label in classes if label in data.grade_codes]
    if len(labels) == len(classes) == 2 and not all(is_number(label, ".") for label in labels):
        classes.sort(key=data.grade_codes.__getitem__)  # the higher code is the one predicted
    return for_classes(len(classes)), classes


def _in_order(
    classes: list[Any], grades: str | None, target: str, codes: Mapping[str, float]
) -> list[Any]:
    names = list(map(str, classes))
    if not grades:
        if codes.keys() >= set(names):
            return sorted(classes, key=lambda label: codes[str(label)])
        if isinstance(classes[0], str):
            raise ValueError(
                f"{target} holds words ({', '.join(names[:20])}), so list them from the lowest to "
                "the highest with --grades"
            )
        return classes
    listed = [name.strip() for name in next(csv.reader([grades], skipinitialspace=True))]
    if unlisted := [name for name in names if listed.count(name) != 1]:
        raise ValueError(f"--grades must list {unlisted[0]!r} once, since {target} holds it")
    return sorted(classes, key=lambda label: listed.index(str(label)))


def encoded(y: np.ndarray, classes: list[Any] | None, source: str) -> np.ndarray:
    """Classes become their numbers."""
    if classes is None:
        return y
    numbers, labels = {label: i for i, label in enumerate(classes)}, y[:, 0].tolist()
    if strangers := set(labels) - numbers.keys():
        raise ValueError(f"{source} has the label {min(strangers)}, but the classes are {classes}")
    return np.array([numbers[label] for label in labels], float)[:, None]
