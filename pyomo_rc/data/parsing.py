"""Interpret single cells: a header with its unit, or a number with either decimal mark."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeGuard, cast

import numpy as np
import pandas as pd

from pyomo_rc.errors import DataError

FAULT_TEXTS = {
    "bad",
    "bad input",
    "no data",
    "i/o timeout",
    "comm fail",
    "calc failed",
    "pt created",
}
"""What historians write in place of a value."""
_GAP_TEXTS = {"", "-", "--", "na", "n/a", "nan", "#n/a", "null", "none", "n.a.", "n.d."}
_GAP_TEXTS |= FAULT_TEXTS

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,250, whose mark could be a decimal mark or a thousands separator."""
_ONLY_NUMBER_CHARACTERS = re.compile(r"[-+0-9.,eE\n]*")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(\D[^\[]*)\])")
"""Matches "Q (L/h)" and "Q [L/h]", but not the array entry "Q[0]"."""


def text_of(cell: object) -> str:
    """Return a cell as text, without invisible characters and extra spaces. A gap gives ""."""
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = re.sub("[\ufeff\u200b]", "", str(cell)).replace("\u2212", "-")
    return " ".join(text.split())


def _is_real(cell: object) -> TypeGuard[float]:
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool)


def is_number(cell: object) -> TypeGuard[float | str]:
    """Whether a cell is a number, or the text of one."""
    return _is_real(cell) or bool(_NUMBER.fullmatch(text_of(cell).lower()))


def same_unit(first: str, second: str) -> bool:
    """Whether two units differ only in spelling, as "°C" and "degC" do, so need no conversion."""

    def normalized(unit: str) -> str:
        unit = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit)).replace("deg", "")
        return re.sub(r"[°º^*()-]", "", re.sub("m[lL]", "cm3", unit))

    return normalized(first) == normalized(second)


class HeaderMatch(NamedTuple):
    """The names that a header could stand for, and the unit that it gives."""

    names: list[str]
    unit: str


def _search_key(name: str) -> str:
    """Drop what may vary between spellings of a name: case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


class HeaderMatcher:
    """Finds the name that a header stands for, whatever its case, spaces and unit in brackets.

    Args:
        names: The names to look for.
        aliases: Maps other headers to those names. It may add a unit: {"FT101": "Q (L/h)"}.
    """

    def __init__(self, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> None:
        self.names = dict.fromkeys(names)
        self._names_by_key: dict[str, list[str]] = {}
        for name in self.names:
            self._names_by_key.setdefault(_search_key(name), []).append(name)
        # It is empty while the aliases are resolved, so that none refers to another.
        self._aliases: dict[str, HeaderMatch] = {}
        self._aliases = {
            _search_key(text_of(alias)): self.match(name) for alias, name in (aliases or {}).items()
        }

    def match(self, cell: object) -> HeaderMatch:
        """Match the whole cell, or else the part before a unit. An exact spelling wins."""
        text = text_of(cell)
        if text.startswith("'") and text[1:] in self.names:  # a spreadsheet's prefix for text
            return HeaderMatch([text[1:]], "")
        text = text.lstrip("# ")
        candidates = [(text, "")]
        if parts := _NAME_AND_UNIT.fullmatch(text):
            candidates.append((parts[1], parts[2] or parts[3] or ""))
        for name, unit in candidates:
            if alias := self._aliases.get(_search_key(name)):
                return HeaderMatch(alias.names, unit.strip() or alias.unit)
            if names := [name] if name in self.names else self._names_by_key.get(_search_key(name)):
                return HeaderMatch(names, unit.strip())
        return HeaderMatch([], "")

    def knows(self, cell: object) -> bool:
        """Whether the cell matches any name."""
        return bool(self.match(cell).names)

    def score(self, cells: Sequence[object]) -> int:
        """Count the cells that match a name."""
        return sum(self.knows(cell) for cell in cells if isinstance(cell, str))


class NumberParser:
    """Parses the numbers of one file, with a point or a comma as the decimal mark.

    It notes where it first saw each mark. `check_decimal_mark` then makes sure that the file has
    only one, and that it is no thousands separator.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        # By mark: the first cell in which it must be a decimal mark, and the first like "1,250".
        self._certain_marks: dict[str, str] = {}
        self._ambiguous_marks: dict[str, str] = {}

    def parse(self, cells: Sequence[object], rows: Sequence[int], column: str) -> np.ndarray:
        """Return the cells' values, with NaN for a gap. `rows` and `column` are for messages."""
        values = self._parse_at_once(cells)
        if values is None:
            pairs = zip(cells, rows, strict=True)
            values = np.array([self._parse_cell(cell, row, column) for cell, row in pairs], float)
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise DataError(
                f"Row {rows[infinite[0]]}, column {column} is infinite. Leave a gap empty."
            )
        return values

    def _parse_at_once(self, cells: Sequence[object]) -> np.ndarray | None:
        """Parse plain texts whose decimal mark is known, many times faster than cell by cell.

        It returns None if any cell needs a closer look.
        """
        try:
            text = "\n".join(cast(Sequence[str], cells))  # other cells raise a TypeError
            known_marks = {self._decimal} if self._decimal else self._certain_marks.keys()
            if _ONLY_NUMBER_CHARACTERS.fullmatch(text) and all(
                mark in known_marks for mark in ".," if mark in text
            ):
                values = [float(cell or "nan") for cell in text.replace(",", ".").split("\n")]
                return np.array(values) if len(values) == len(cells) else None
        except (TypeError, ValueError):
            pass
        return None

    def _parse_cell(self, cell: object, row: int, column: str) -> float:
        if type(cell) is float or _is_real(cell):  # the first test is much quicker
            return float(cell)
        text = text_of(cell).lower()
        if text in _GAP_TEXTS:
            return math.nan
        mark = next((mark for mark in ".," if mark in text), None)
        if not _NUMBER.fullmatch(text) or (mark and self._decimal not in (None, mark)):
            raise DataError(
                f"Row {row}, column {column} holds {text_of(cell)[:40]!r}, which is not a plain "
                "number. Leave a gap empty, or list it in read_data(fault_codes=)."
            )
        if mark and mark not in self._certain_marks:
            is_ambiguous = _MAYBE_THOUSANDS.fullmatch(text)
            marks = self._ambiguous_marks if is_ambiguous else self._certain_marks
            marks.setdefault(mark, f"Row {row}, column {column} ({text})")
        return float(text.replace(",", "."))

    def check_decimal_mark(self, separator: str | None) -> None:
        """Refuse a file that mixes both marks, or whose only mark may separate thousands."""
        marks = self._ambiguous_marks | self._certain_marks
        if len(marks) > 1:
            raise DataError(
                f"{marks['.']} has a point and {marks[',']} a comma. Use one decimal mark, and no "
                "thousands separators."
            )
        if not marks or self._certain_marks or self._decimal:
            return
        # Semicolons go with decimal commas, and there a point separates thousands.
        mark = next(iter(marks))
        if mark == "," or separator == ";":
            raise DataError(
                f"{marks[mark]} may hold a decimal mark or a thousands separator. Say which with "
                "read_data(decimal=)."
            )
