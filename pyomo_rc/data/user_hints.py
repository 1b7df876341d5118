"""The options of `read_data`: what a user can say about data where the data itself does not."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict, TypeVar, cast

from pyomo_rc.errors import DataError

T = TypeVar("T")

MOST_CYCLES = 100_000
"""A longer record is refused. It is more likely a wrong unit of time than a real one."""


@dataclass(frozen=True, kw_only=True)
class UserHints:
    """The options of `read_data`, whose docstring describes each, with their defaults."""

    sheet: str | None = None
    decimal: str | None = None
    ignore: Sequence[str] = ()
    tags: Mapping[str, str] | None = None
    timezone: str | None = None
    time_format: str | None = None
    cycle_start: float | str | datetime.date | None = None
    delays: Mapping[str, float] | None = None
    good: Sequence[str | float] | None = None
    fault_codes: Sequence[str | float] = ()
    rows: str | None = None
    compressed: Sequence[str] = ()
    flow: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.rows not in (None, "cycles", "samples"):
            raise DataError(f"rows must be 'cycles' or 'samples', not {self.rows!r}.")


class HintKeywords(TypedDict, total=False):
    """The fields of `UserHints` as keyword arguments, for the signature of `describe_data`."""

    sheet: str | None
    decimal: str | None
    ignore: Sequence[str]
    tags: Mapping[str, str] | None
    timezone: str | None
    time_format: str | None
    cycle_start: float | str | datetime.date | None
    delays: Mapping[str, float] | None
    good: Sequence[str | float] | None
    fault_codes: Sequence[str | float]
    rows: str | None
    compressed: Sequence[str]
    flow: str | None


def as_list(items: Iterable[T]) -> list[T]:
    """List an option's items. Users may pass a single text or number without brackets."""
    return cast(list[T], [items]) if isinstance(items, str | int | float) else list(items)
