"""What a model remembers of how a column became numbers. A model's terms are its schema."""

from typing import NamedTuple

MISSING_LEVEL = "(missing)"

NUMBER = "number"
BOOLEAN = "boolean"
CATEGORY = "category"
DATE = "date"
DURATION = "duration"
TIME_OF_DAY = "time of day"
KINDS = (NUMBER, BOOLEAN, CATEGORY, DATE, DURATION, TIME_OF_DAY)
WORDS = "words"  # text that becomes a category, unless it is an ID


class ColumnNote(UserWarning):
    """A decision about one column. `topic` says the same of several, after "3 columns"."""

    column = ""
    topic: str | None = None


class Term(NamedTuple):
    """A column's values, or the indicator of one `level` among its `levels`.

    The fields from `kind` on are None in a model from an earlier release, whose columns are read as
    they were then. Estimators store terms as tuples, so new fields go last.
    """

    column: str
    level: str | None = None
    levels: list[str] | None = None
    fill: float | None = None  # its training mean, for a gap or an unseen level
    date: str | None = None  # the order of year, month and day, as in "dmy"
    kind: str | None = None
    decimal: str | None = None  # the mark, if training showed one
    symbol: str | None = None  # % or a currency sign
    zoned: bool | None = None  # whether its dates had a time zone
    codes: dict[str, str] | None = None  # if its levels were value labels, that of each code

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"
