"""What a user can say about recorded data, where the data itself does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_rc.errors import DataError

MOST_CYCLES = 100_000


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read_data`."""

    sheet: str | None = None
    decimal: str | None = None
    ignore: Sequence[str] = ()
    tags: Mapping[str, str] | None = None
    timezone: str | None = None
    time_format: str | None = None
    cycle_start: Any = None
    delays: Mapping[str, float] | None = None
    good: Sequence[Any] | None = None
    fault_codes: Sequence[Any] = ()
    rows: str | None = None
    compressed: Sequence[str] = ()
    flow: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.rows not in (None, "cycles", "samples"):
            raise DataError(f"rows must be 'cycles' or 'samples', not {self.rows!r}.")


def listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | int | float) else list(items)
