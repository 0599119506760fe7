"""What a model remembers of how a column became numbers."""

from typing import NamedTuple

MISSING_LEVEL = "(missing)"


class Term(NamedTuple):
    """A column of numbers or dates, or the indicator of one `level` among a column's `levels`."""

    column: str
    level: str | None = None
    levels: list[str] | None = None
    fill: float | None = None  # its training mean, for a gap or an unseen level
    date: str | None = None  # the order of year, month and day, as in "dmy"

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"
