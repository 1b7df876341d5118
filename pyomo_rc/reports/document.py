"""A report's contents, independent of the format in which it is written."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from pyomo_rc.reports.provenance import JobRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNPRINTABLE = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""What XML or UTF-8 cannot hold, and the marks that would reverse the text around a name."""


def printable(text: object) -> str:
    """Return a text with its control characters spelt out as Python's escape sequences."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


@dataclass(frozen=True)
class Table:
    """One table of a report. An empty one is left out.

    Attributes:
        title: It also names the table's worksheet, so it never holds a user's text.
        frame: The cells and their headers. The index is not shown.
        note: A remark below the table.
        is_on_page: False for a long table that only a workbook has.
    """

    title: str
    frame: pd.DataFrame
    note: str = ""
    is_on_page: bool = True


@dataclass(frozen=True)
class Illustration:
    """A figure with its caption. Only a page shows it, so it is drawn on demand."""

    caption: str
    draw: Callable[[], "Figure"]


@dataclass
class Document:
    """All that a report shows.

    Attributes:
        title: What kind of result it is.
        job: How the result was computed, if that was recorded.
        summary: The headline figures, by their captions.
        tables: The result's tables.
        figures: The result's figures.
        appendix: The tables of options and versions, which come last.
    """

    title: str
    job: JobRecord | None
    summary: dict[str, object] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    figures: list[Illustration] = field(default_factory=list)
    appendix: list[Table] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return self.job["warnings"] if self.job else []

    @property
    def remark_on_warnings(self) -> str:
        """The sentence that stands in place of an empty list of warnings."""
        if self.job is None:
            return "Warnings were not recorded for this result, so there may have been some."
        return "" if self.warnings else "The job gave no warnings."
