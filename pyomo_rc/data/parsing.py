"""Make sense of one header or one number, as people and their programs write them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.errors import DataError

_GAPS = {"", "-", "--", "na", "n/a", "nan", "#n/a", "null", "none", "n.a.", "n.d."}
FAULTS = {"bad", "bad input", "no data", "i/o timeout", "comm fail", "calc failed", "pt created"}
"""What historians write in place of a value."""
_GAPS |= FAULTS
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[-+0-9.,eE\n]*")
_WITH_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(\D[^\[]*)\])")


def text_of(cell: Any) -> str:
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = re.sub("[\ufeff\u200b]", "", str(cell)).replace("\u2212", "-")
    return " ".join(text.split())


def _loose(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


class Headers:
    """Finds the name that a header stands for, whatever its case, spaces and unit in brackets."""

    def __init__(self, names: Iterable[str], tags: Mapping[str, str] | None = None) -> None:
        """`tags` gives other headers for those, and may add a unit to them."""
        self.names = dict.fromkeys(names)
        self._loose: dict[str, list[str]] = {}
        for name in self.names:
            self._loose.setdefault(_loose(name), []).append(name)
        self._tags: dict[str, tuple[list[str], str]] = {}
        self._tags = {_loose(text_of(tag)): self.match(name) for tag, name in (tags or {}).items()}

    def match(self, cell: Any) -> tuple[list[str], str]:
        """The names that fit, and the unit."""
        if (text := text_of(cell)).startswith("'") and text[1:] in self.names:
            return [text[1:]], ""  # kept as text for a spreadsheet
        text = text.lstrip("# ")
        split = _WITH_UNIT.fullmatch(text)
        for name, unit in [
            (text, ""),
            *([(split[1], split[2] or split[3] or "")] if split else []),
        ]:
            if tagged := self._tags.get(_loose(name)):
                return tagged[0], unit.strip() or tagged[1]
            if found := [name] if name in self.names else self._loose.get(_loose(name)):
                return found, unit.strip()
        return [], ""

    def score(self, cells: Sequence[Any]) -> int:
        return sum(bool(self.match(cell)[0]) for cell in cells if isinstance(cell, str))


def same_unit(first: str, second: str) -> bool:
    def plain(unit: str) -> str:
        unit = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit)).replace("deg", "")
        return re.sub(r"[°º^*()-]", "", re.sub("m[lL]", "cm3", unit))

    return plain(first) == plain(second)


class Numbers:
    """Reads cells, with either decimal mark. `check` then makes sure that the file has just one."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._sure: dict[str, str] = {}
        self._unsure: dict[str, str] = {}

    def __call__(self, cells: Sequence[Any], rows: Sequence[int], column: str) -> np.ndarray:
        """NaN for a gap."""
        values = self._all_plain(cells)
        if values is None:
            pairs = zip(cells, rows, strict=True)
            values = np.array([self._one(cell, row, column) for cell, row in pairs], float)
        for k in np.flatnonzero(np.isinf(values)).tolist():
            raise DataError(f"Row {rows[k]}, column {column} is infinite. Leave a gap empty.")
        return values

    def _all_plain(self, cells: Sequence[Any]) -> np.ndarray | None:
        """Many times faster than cell by cell, once the decimal mark is known."""
        try:
            text = "\n".join(cells)
            known = {self._decimal} if self._decimal else self._sure.keys()
            if _PLAIN.fullmatch(text) and all(mark in known for mark in ".," if mark in text):
                values = [float(own or "nan") for own in text.replace(",", ".").split("\n")]
                return np.array(values) if len(values) == len(cells) else None
        except (TypeError, ValueError):
            pass
        return None

    def _one(self, cell: Any, row: int, column: str) -> float:
        if type(cell) is float or (isinstance(cell, numbers.Real) and not isinstance(cell, bool)):
            return float(cell)
        if (text := text_of(cell).lower()) in _GAPS:
            return math.nan
        mark = next((mark for mark in ".," if mark in text), None)
        if not _NUMBER.fullmatch(text) or (mark and self._decimal not in (None, mark)):
            raise DataError(
                f"Row {row}, column {column} holds {text_of(cell)[:40]!r}, which is not a plain "
                "number. Leave a gap empty, or list it in read_data(fault_codes=)."
            )
        if mark and mark not in self._sure:
            seen = self._unsure if _THOUSANDS.fullmatch(text) else self._sure
            seen.setdefault(mark, f"Row {row}, column {column} ({text})")
        return float(text.replace(",", "."))

    def check(self, separator: str | None) -> None:
        both = self._unsure | self._sure
        if len(both) > 1:
            raise DataError(
                f"{both['.']} has a point and {both[',']} a comma. Use one decimal mark, and no "
                "thousands separators."
            )
        mark = next(iter(both), ".")
        if both and not (self._sure or self._decimal) and (mark == "," or separator == ";"):
            raise DataError(
                f"{both[mark]} may hold a decimal mark or a thousands separator. Say which with "
                "read_data(decimal=)."
            )


def is_number(cell: Any) -> bool:
    real = isinstance(cell, numbers.Real) and not isinstance(cell, bool)
    return real or bool(_NUMBER.fullmatch(text_of(cell).lower()))
