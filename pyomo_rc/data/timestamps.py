"""Read timestamps as seconds since 1970, in UTC if their zone is known."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.data.parsing import text_of
from pyomo_rc.errors import DataError

_DATES = (
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d-%b-%Y", "%d-%b-%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
)
_TIMES = ("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%I:%M:%S.%f %p")
_ZONES = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "JST": 9, "KST": 9, "Z": 0}
"""Hours from UTC. CST, IST and BST each stand for several zones."""
_ZONE = re.compile(
    r"(.*\d:\d\d[\d:.,]*(?: ?[AaPp][Mm])?) ?"
    r"(?:UTC|GMT)?([-+]\d\d:?\d\d|[-+]\d\d|[A-Z]{1,4}(?<![AP]M))"
)
_COMPACT = re.compile(r"^((?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?)(?:\.0)?$")
"""Digits alone, from the year to the day, minute or second."""
_TIME_OF_DAY = re.compile(r"\d?\d:\d\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?")
_HOUR, DAY = 3600.0, 86400.0
_SHUFFLED = 0.25
"""If a larger share of the steps go back, the order of the rows tells nothing."""
_MONTHS = (3, 4, 9, 10, 11)
"""In which clocks change somewhere."""


def is_compact(cell: Any) -> bool:
    return bool(_COMPACT.match(text_of(cell)))


def _split_zone(text: str) -> tuple[str, float]:
    """The local time, and its hours from UTC or NaN."""
    if not (found := _ZONE.fullmatch(text)):
        return text, np.nan
    if found[2][0] in "+-":
        digits = found[2][1:].replace(":", "")
        return found[1], int(found[2][0] + "1") * (int(digits[:2]) + int(digits[2:] or 0) / 60)
    if found[2] not in _ZONES:
        raise DataError(f"The time zone of {text!r} is not clear. Drop it, and pass timezone=.")
    return found[1], _ZONES[found[2]]


def _regular(text: str) -> str:
    """With a time of day, and its seconds."""
    text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace(",", "")
    text = re.sub(r"(?<=\d)(?=[AaPp][Mm]$)", " ", text)
    return re.sub(r"( \d?\d:\d\d)(?![:\d])", r"\1:00", text) if ":" in text else f"{text} 00:00:00"


def _local_times(
    texts: list[str], rows: Sequence[int], time_format: str | None
) -> pd.DatetimeIndex:
    def parsed(own: list[str], form: str) -> pd.DatetimeIndex:
        return pd.to_datetime(own, format=form, errors="coerce")

    digits = "%Y%m%d%H%M%S"[: len(texts[0]) - 2] if is_compact(texts[0]) else None
    tries = [parsed(texts, time_format or digits or "ISO8601")]
    if tries[0].hasnans and not time_format:
        regular = list(map(_regular, texts))
        forms = [" ".join(pair) for pair in itertools.product(_DATES, _TIMES)]
        dates = {
            form.split(" %H")[0].split(" %I")[0]
            for form in forms
            if not parsed(regular[:1], form).hasnans
        }
        for date in sorted(dates):
            found = pd.Series(parsed(regular, f"{date} {_TIMES[0]}")).dt.as_unit("us")
            for time in _TIMES[1:] if found.hasnans else ():
                found = found.fillna(pd.Series(parsed(regular, f"{date} {time}")).dt.as_unit("us"))
            tries.append(pd.DatetimeIndex(found))
    whole = [found for found in tries if not found.hasnans]
    if not whole:
        k = max(int(found.isna().argmax()) for found in tries)
        raise DataError(
            f"Row {rows[k]} has the time {texts[k]!r}, which cannot be read. Pass time_format=."
        )
    if any(not found.equals(whole[0]) for found in whole[1:]):
        raise DataError(
            f"Row {rows[0]}: in {texts[0]!r} the day or the month may come first. Say which, as in "
            "read_data(time_format='%d/%m/%Y %H:%M')."
        )
    return whole[0]


def read_stamps(cells: Sequence[Any], rows: Sequence[int], time_format: str | None) -> np.ndarray:
    """Two rows: the seconds on the stamps' own clock, and its hours from UTC or NaN."""
    texts = [c.isoformat() if isinstance(c, datetime.date) else text_of(c) for c in cells]
    texts = [_COMPACT.sub(r"\1", text) for text in texts]
    if not time_format and is_dateless(texts[0], None):
        texts = [f"1900/01/01 {text}" for text in texts]
    local, hours = zip(*map(_split_zone, texts), strict=True)
    times = _local_times(list(local), rows, time_format and time_format.replace("%z", "").strip())
    return np.array([times.as_unit("us").to_numpy().astype(np.int64) / 1e6, hours])


def in_utc(stamps: np.ndarray, rows: np.ndarray, timezone: str | None) -> np.ndarray:
    """For one series, in the order in which it was written."""
    seconds, hours = stamps
    if not np.isnan(hours).any():
        return seconds - _HOUR * hours
    if not np.isnan(hours).all():
        raise DataError(f"Row {rows[np.isnan(hours).argmax()]} has no time zone, but others have.")
    if len(seconds) > 2 and np.mean(np.diff(seconds) < 0) > 0.5:  # the newest comes first
        return in_utc(stamps[:, ::-1], rows[::-1], timezone)[::-1]
    if timezone is None:
        if np.mean(np.append(np.diff(seconds), 0) < 0) < _SHUFFLED:
            check_clock_changes(seconds, rows)
        return seconds
    local = pd.to_datetime(np.round(seconds * 1e6).astype(np.int64), unit="us")
    try:
        early, late = (
            local.tz_localize(timezone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
            for summer in (True, False)
        )
    except (KeyError, ValueError, TypeError):
        raise DataError(
            f"Unknown timezone {timezone!r}. Use a name such as 'Europe/Berlin'."
        ) from None
    if early.hasnans:
        k = int(early.isna().argmax())
        raise DataError(
            f"Row {rows[k]}: {local[k]} does not exist in {timezone}, as the clocks went forward."
        )
    first, second = (
        own.tz_convert(None).as_unit("us").to_numpy().astype(np.int64) / 1e6
        for own in (early, late)
    )
    # An hour that comes twice begins again where its stamps go back.
    twice = np.flatnonzero(first != second)
    for run in (
        np.split(twice, np.flatnonzero(np.diff(seconds[twice]) > _HOUR) + 1) if len(twice) else ()
    ):
        back = np.flatnonzero(np.diff(seconds[run]) <= 0)
        if len(back) != 1 or np.any(np.diff(run) != 1):
            raise DataError(
                f"Row {rows[run[0]]}: {local[run[0]]} comes twice in {timezone}. Add its offset."
            )
        first[run[back[0] + 1 :]] = second[run[back[0] + 1 :]]
    return first


def _is_an_hour_off(seconds: np.ndarray) -> np.ndarray:
    """Which steps are an hour longer or shorter than the usual one, and end in the small hours."""
    steps = np.diff(seconds)
    usual = np.median(steps) if len(steps) > 2 else np.nan
    at_night = seconds[1:] % DAY < 5 * _HOUR + np.nan_to_num(usual)
    is_off = np.abs(np.abs(steps - usual) - _HOUR) < min(usual, _HOUR) / 2
    if usual < _HOUR / 2:  # of uneven steps, any may be the one that holds the lost hour
        longest = np.max(steps[steps < _HOUR], initial=0)
        is_off |= (steps > _HOUR) & (steps <= _HOUR + longest)
    return np.asarray(at_night & is_off)


def check_clock_changes(seconds: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a step that is an hour off on a Sunday night, in a month in which clocks change."""
    for k in 1 + np.flatnonzero(_is_an_hour_off(seconds)):
        local = pd.Timestamp(round(seconds[k]), unit="s")
        if local.day_of_week == 6 and local.month in _MONTHS:
            raise DataError(
                f"Row {rows[k]}: the clocks may have changed before {local}. Pass read_data("
                "timezone=), such as 'Europe/Berlin', or 'UTC' if they did not."
            )


def is_dateless(cell: Any, time_format: str | None) -> bool:
    if time_format:
        return not re.search("%[dejxcDF]", time_format)
    return bool(_TIME_OF_DAY.fullmatch(text_of(cell)))


def past_midnight(seconds: np.ndarray, reference: float, rows: np.ndarray) -> np.ndarray:
    """One signal's times of day, running on through midnight.

    Each is within half a day of the one before, and the first is so of the `reference`.
    """
    seconds = np.round(np.unwrap(np.append(reference, seconds), period=DAY)[1:], 6)
    first = np.sort(np.unique(seconds, return_index=True)[1])  # exports may overlap
    steps = np.diff(seconds[first])
    is_odd = (steps * np.sign(steps).sum() <= 0) | _is_an_hour_off(seconds[first])
    for row in rows[first[1:][is_odd]]:
        raise DataError(
            f"Row {row}: the times of day are out of order, or the clocks changed. Add the dates."
        )
    return seconds
