"""A table as the command sees it: its target, its terms, and the rows that it can use."""

import warnings
from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxl0._cli.left_out import rows_left_out
from jaxl0._cli.model import SavedModel
from jaxl0._cli.roles import Roles, amounts
from jaxl0._cli.training import Training
from jaxl0._files.numbers import is_missing, is_number, to_numbers
from jaxl0._files.table import Table
from jaxl0._tables import applying, encoder
from jaxl0._tables.cells import Cells
from jaxl0._tables.inference import apparent_kind
from jaxl0._tables.missing_codes import without_codes
from jaxl0._tables.terms import CATEGORY, DATE, DURATION, NUMBER, TIME_OF_DAY, WORDS

_IF_MISSING = "fill it in, or leave out --missing error"


class TableFile:
    def __init__(self, table: Table, args: Namespace, na: Sequence[str]) -> None:
        self.as_written = Cells(table, args.decimal)
        self.cells, self._unused_codes = (
            without_codes(self.as_written, na) if na else (self.as_written, [])
        )
        self.missing = args.missing
        self._if_missing = _IF_MISSING if args.missing == "error" else None
        self.rows_left_out: tuple[dict[str, Any], ...] = ()

    @property
    def table(self) -> Table:
        return self.cells.table

    def training(self, args: Namespace) -> Training:
        table = self.table
        if len(table.columns) < 2:
            raise ValueError(f"{table.source} seems to have one column; give its --delimiter")
        for code in self._unused_codes:
            warnings.warn(
                f"no cell of {table.source} holds {code!r}; give --na once for each code, as the "
                "file spells it",
                stacklevel=2,
            )
        dropped, categorical, numeric = (
            {table.name_of(name) for name in self.names(given)}
            for given in (args.drop, args.categorical, args.numeric)
        )
        targets = [table.name_of(name) for name in self.names(args.target) or [*table.columns][-1:]]
        roles = Roles.of(args, self.cells)
        targets = [roles.time] if roles.time else list(dict.fromkeys(targets))
        if not args.target and not roles.time:
            warnings.warn(
                f"no --target is given, so it is the last column, {targets[0]!r}", stacklevel=2
            )
        needed = [*targets, *sorted(roles.columns - {*targets})]
        others = [name for name in table.columns if name not in {*needed, *dropped}]
        is_apart = len(targets) > 1 and not getattr(args, "shared_support", True)
        wanted = needed[len(targets) :] if is_apart and not self._if_missing else needed
        self.drop_rows_that_lack(wanted + others * (self.missing == "drop"), categorical)

        weights = roles.read_weights(self.cells)
        if weights is not None and not weights.all():  # such a row must not shape the terms either
            if not weights.any():
                raise ValueError("the weights are all zero; at least one row must count")
            reason = "a weight of zero" if roles.weights else "no trials"
            self.rows_left_out += (rows_left_out(self.table, weights == 0, reason),)
            self.cells = Cells(self.table.only(weights > 0), self.cells.decimal)

        cells = self.cells
        outputs = [self._target(name, categorical, numeric) for name in targets]
        for name, output in zip(targets, outputs, strict=True):
            if len(targets) > 1 and output.dtype == object:
                raise ValueError(f"several targets must all be numbers, but {name!r} holds text")
        y = roles.read_survival(cells) if roles.time else np.column_stack(outputs)
        y = roles.as_shares(cells, targets, y)
        weights = roles.read_weights(cells)
        X, terms = encoder.learn(cells, others, self._if_missing, categorical, numeric, weights)
        groups = [term.column for term in terms] if args.whole_columns else None
        return Training(
            X,
            y,
            targets,
            terms,
            first_index=None,
            groups=groups,
            roles=roles,
            offset=roles.read_offset(cells),
            weights=weights,
            strata=roles.read_strata(cells),
            entry=roles.read_entry(cells),
            row_groups=roles.read_groups(cells),
            rows_left_out=self.rows_left_out,
            columns_left_out=dict.fromkeys(table.unnamed, "no name")
            | {name: "named in --drop" for name in table.columns if name in dropped - {*needed}}
            | cells.left_out,
            filled=cells.filled,
            grade_codes=_codes_of_labels(cells, targets[0]),
        )

    def of_one_target(self, data: Training, j: int) -> Training:
        """The rows that have it. The terms stay those of all the rows, so the models share them."""
        name, known = data.targets[j], ~np.isnan(data.y[:, j])
        data = data._replace(y=data.y[:, [j]], targets=[name])
        if known.all():
            return data
        if not known.any():
            raise ValueError(f"{self.cells.about(name)} is missing in every row")
        warnings.warn(
            f"{self.table.source}: {np.sum(~known)} of {known.size} rows lack {name!r}, and are "
            "left out of its fit",
            stacklevel=2,
        )
        per_row = ("X", "y", "offset", "weights", "row_groups")
        own = {key: rows[known] for key in per_row if (rows := getattr(data, key)) is not None}
        lacking = rows_left_out(self.table, ~known, f"{name} is missing")
        return data._replace(**own, rows_left_out=[*data.rows_left_out, lacking])

    def drop_rows_that_lack(self, names: list[str], declared: Collection[str]) -> None:
        lacking, counts = np.zeros(self.table.rows.size, bool), []
        for name in names:
            if self._if_missing:
                self.cells.refuse_gaps(name, self._if_missing, name in declared)
            if (gaps := self.cells.gaps(name, name in declared)).any():
                if (first := gaps & ~lacking).any():
                    self.rows_left_out += (rows_left_out(self.table, first, f"{name} is missing"),)
                lacking |= gaps
                counts.append(f"{name!r} in {gaps.sum()}")
        if not counts:
            return
        cause = f"for a missing value: {', '.join(counts)}"
        if lacking.all():
            raise ValueError(f"{self.table.source} has no row left once rows are dropped {cause}")
        warnings.warn(
            f"{self.table.source}: {lacking.sum()} of {lacking.size} rows are left out {cause}",
            stacklevel=2,
        )
        self.cells = Cells(self.table.only(~lacking), self.cells.decimal)

    def _target(self, name: str, categorical: set[str], numeric: set[str]) -> np.ndarray:
        cells = self.cells
        if name in categorical:
            kind = CATEGORY
        else:
            kind = NUMBER if name in numeric else apparent_kind(cells, name)
        if kind == DATE:
            raise ValueError(
                f"{cells.about(name)} holds dates, which cannot be a target; give the days since "
                "some start, or choose another --target"
            )
        if kind in (DURATION, TIME_OF_DAY):
            unit = "days" if kind == DURATION else "hours since midnight"
            cells.note(name, f"is a {kind}, and is predicted in {unit}")
            return cells.times(name, kind)
        if kind == NUMBER:
            if symbol := cells.symbol(name):
                how = "as fractions" if symbol == "%" else "without it"
                cells.note(name, f"has numbers with {symbol}, read {how}")
            return cells.numbers(name, f"correct it, or {cells.declaring(name)}")
        if kind == WORDS:
            encoder.check_words(cells, name, cells.words(name)[0])
        return cells.texts(name)

    def names(self, given: list[str]) -> list[str]:
        """Options may be repeated, or list names with commas."""
        whole = self.table.columns
        return [name for item in given for name in ([item] if item in whole else item.split(","))]

    def linear_predictor(self, model: SavedModel) -> np.ndarray:
        if not model.targets:
            raise ValueError(
                f"the model was fitted on LIBSVM data, but {self.table.source} is a table"
            )
        self.cells.spelt_as_in_training = self.table.delimiter == model.layout.delimiter
        columns = applying.encode(self.cells, model.features, self._if_missing)
        return model.linear_predictor(columns, model.roles.read_offset(self.cells))

    def targets_for(self, model: SavedModel) -> np.ndarray:
        """The rows that cannot be scored are dropped, so call it before `linear_predictor`."""
        names = [self.table.name_of(name) for name in model.targets]
        words = bool(model.classes) and isinstance((model.classes or [0])[0], str)
        declared = names * (words and any(map(is_missing, model.classes or ())))
        others = sorted(model.roles.columns) + [term.column for term in model.features] * (
            self.missing == "drop"
        )
        self.drop_rows_that_lack(
            list(dict.fromkeys([*names, *map(self.table.name_of, others)])), declared
        )
        if model.roles.trials:  # a row of no trials has no share to score
            trials = self.cells.complete_numbers(self.table.name_of(model.roles.trials))
            self.cells = Cells(self.table.only(trials != 0), self.cells.decimal)
        if model.roles.time:
            return model.roles.read_survival(self.cells)
        if not words:
            y = np.column_stack([amounts(self.cells, name) for name in names] or [np.zeros(0)])
            return model.roles.as_shares(self.cells, names, y)
        known = model.classes or []
        cause = f"did not occur in training; use one of {', '.join(known[:20])}, or fit again"
        self.cells.refuse(names[0], lambda cell: cell not in known, cause)
        return self.cells.texts(names[0])[:, None]


def _codes_of_labels(cells: Cells, name: str) -> dict[str, float]:
    """Value labels have codes, and typed categories may be numbers themselves."""
    if name in cells.table.codes:
        labels = cells.table.codes[name].labels.items()
        return {label: code for code, label in labels if not isinstance(code, str)}
    if not pa.types.is_dictionary(cells.table.columns[name].type):
        return {}
    levels = [level for level in cells.words(name)[0] if is_number(level, ".")]
    return dict(zip(levels, to_numbers(levels, ".").tolist(), strict=True)) if levels else {}
