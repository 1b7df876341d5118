"""What a report holds, whatever its format."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

_UNPRINTABLE = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""What XML or UTF-8 cannot hold, and the marks that would reverse the text around a name."""


def printable(text: object) -> str:
    """With control characters spelt out, as Python would."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


@dataclass(frozen=True)
class Table:
    """The `title` also names its sheet, so it is never a user's. The frame's index is not shown."""

    title: str
    frame: pd.DataFrame
    note: str = ""
    is_on_page: bool = True


@dataclass(frozen=True)
class Figure:
    """`draw` gives a Matplotlib figure. Only a page calls it."""

    caption: str
    draw: Callable[[], Any]


@dataclass
class Document:
    """`job` is the record of `jobs.recorded_in`, if the result has one."""

    title: str
    job: dict[str, Any] | None
    summary: dict[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    appendix: list[Table] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return self.job["warnings"] if self.job else []

    @property
    def remark_on_warnings(self) -> str:
        """What stands in place of an empty list."""
        if self.job is None:
            return "Warnings were not recorded for this result, so there may have been some."
        return "" if self.warnings else "The job gave no warnings."
