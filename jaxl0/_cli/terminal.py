"""Text for a person to read: no control codes, narrow lines, and like notes together."""

import re
import sys
import textwrap
from typing import Any

from jaxl0._cli.remedies import with_flags

WIDTH = 100
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_GROUPED_FROM = 3
_COLUMNS_NAMED = 6


def escaped(text: str) -> str:
    """A name from a file must not be able to command the terminal."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def wrapped(line: str, indent: int = 2) -> list[str]:
    if len(line) <= WIDTH:
        return [line]
    return textwrap.wrap(line, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def say(kind: str, message: object, wrap: bool = False) -> None:
    line = escaped(f"jaxl0: {kind}: {' '.join(str(message).splitlines())}")
    print(*(wrapped(line) if wrap else [line]), sep="\n", file=sys.stderr)


class Notes:
    """Stands in for `warnings.showwarning`, and holds notes back until they can be grouped."""

    def __init__(self, for_a_person: bool) -> None:
        self.every: dict[str, Any] = {}
        self._for_a_person = for_a_person
        self._shown = 0

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        self.every.setdefault(with_flags(message), message)

    def show(self) -> None:
        groups: dict[str, list[Any]] = {}
        for note in list(self.every.values())[self._shown :]:
            topic = getattr(note, "topic", None) if self._for_a_person else None
            groups.setdefault(topic or str(note), []).append(note)
        self._shown = len(self.every)
        for topic, notes in groups.items():
            columns = list(dict.fromkeys(getattr(note, "column", "") for note in notes))
            if len(columns) >= _GROUPED_FROM:
                named = ", ".join(columns[:_COLUMNS_NAMED])
                if len(columns) > _COLUMNS_NAMED:
                    named += f" and {len(columns) - _COLUMNS_NAMED} more"
                notes = [f"{len(columns)} columns {topic}: {named}"]
            for note in notes:
                say("note", with_flags(note), wrap=self._for_a_person)
