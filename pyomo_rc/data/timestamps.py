"""Parse calendar dates and times of day, and convert them from local time to UTC.

This module knows nothing of tables or models; `time_axis` applies it to a table's column. Parsed
timestamps are an array of shape (2, count). Its first row holds the seconds since 1970 on the local
clock, and its second that clock's offset from UTC in hours, or NaN if none is stated.
"""

import datetime
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_rc.data.parsing import text_of
from pyomo_rc.errors import DataError

_HOUR = 3600.0
DAY = 86400.0

_DATE_FORMATS = (
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d-%b-%Y", "%d-%b-%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
)
_TIME_FORMATS = ("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%I:%M:%S.%f %p")
_UTC_OFFSETS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_UTC_OFFSETS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_UTC_OFFSETS |= {"PST": -8, "PDT": -7, "JST": 9, "KST": 9, "Z": 0}
"""In hours. CST, IST and BST are missing, since each stands for several zones."""
_TIME_AND_ZONE = re.compile(
    r"(.*\d:\d\d[\d:.,]*(?: ?[AaPp][Mm])?) ?"
    r"(?:UTC|GMT)?([-+]\d\d:?\d\d|[-+]\d\d|[A-Z]{1,4}(?<![AP]M))"
)
_COMPACT_DATE = re.compile(r"^((?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?)(?:\.0)?$")
_TIME_OF_DAY = re.compile(r"\d?\d:\d\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?")

_SHUFFLED_FRACTION = 0.25
"""If a larger fraction of the steps in time go back, the order of the rows tells nothing."""
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
"""The months in which daylight saving time begins or ends somewhere."""
_LATEST_CLOCK_CHANGE = 5 * _HOUR
"""Clocks change between midnight and this time of day."""
_SUNDAY = 6


def is_compact_date(cell: object) -> bool:
    """Whether a cell is a date in digits alone, to the day, minute or second: 202603132200."""
    return bool(_COMPACT_DATE.match(text_of(cell)))


def is_time_of_day(cell: object, time_format: str | None) -> bool:
    """Whether a timestamp has no date, by the user's format or else by its spelling."""
    if time_format:
        return not re.search("%[dejxcDF]", time_format)
    return bool(_TIME_OF_DAY.fullmatch(text_of(cell)))


def parse_timestamps(
    cells: Sequence[object], rows: Sequence[int], time_format: str | None
) -> np.ndarray:
    """Parse cells into local seconds and UTC offsets, shape (2, cells). `rows` are for messages."""
    texts = [
        cell.isoformat() if isinstance(cell, datetime.date) else text_of(cell) for cell in cells
    ]
    texts = [_COMPACT_DATE.sub(r"\1", text) for text in texts]  # drops a float's ".0"
    if not time_format and is_time_of_day(texts[0], None):
        texts = [f"1900/01/01 {text}" for text in texts]
    local_texts, offsets = zip(*map(_split_off_zone, texts), strict=True)
    local_format = time_format and time_format.replace("%z", "").strip()
    local_times = _parse_local_times(list(local_texts), rows, local_format)
    return np.array([_seconds_since_1970(local_times), offsets])


def _seconds_since_1970(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("us").to_numpy().astype(np.int64) / 1e6


def _split_off_zone(text: str) -> tuple[str, float]:
    """Return the text of the local time, and its offset from UTC in hours or NaN."""
    match = _TIME_AND_ZONE.fullmatch(text)
    if not match:
        return text, np.nan
    local_text, zone = match.groups()
    if zone[0] in "+-":
        sign = -1 if zone[0] == "-" else 1
        digits = zone[1:].replace(":", "")
        return local_text, sign * (int(digits[:2]) + int(digits[2:] or 0) / 60)
    if zone not in _UTC_OFFSETS:
        raise DataError(f"The time zone of {text!r} is not clear. Drop it, and pass timezone=.")
    return local_text, _UTC_OFFSETS[zone]


def _normalized(text: str) -> str:
    """Respell a timestamp to suit `_TIME_FORMATS`: with seconds, no commas, and "1:00:00 PM"."""
    text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace(",", "")
    text = re.sub(r"(?<=\d)(?=[AaPp][Mm]$)", " ", text)
    if ":" not in text:
        return f"{text} 00:00:00"
    return re.sub(r"( \d?\d:\d\d)(?![:\d])", r"\1:00", text)


def _parse(texts: list[str], time_format: str) -> pd.DatetimeIndex:
    """Parse by one format, with NaT for the texts that do not fit it."""
    return pd.to_datetime(texts, format=time_format, errors="coerce")


def _parse_by_common_formats(texts: list[str]) -> list[pd.DatetimeIndex]:
    """Parse all texts by each date format that fits the first. Their times of day may vary."""
    texts = list(map(_normalized, texts))
    fitting_dates = {
        date
        for date, time in itertools.product(_DATE_FORMATS, _TIME_FORMATS)
        if not _parse(texts[:1], f"{date} {time}").hasnans
    }

    def as_series(date: str, time: str) -> pd.Series:
        return pd.Series(_parse(texts, f"{date} {time}")).dt.as_unit("us")

    candidates = []
    for date in sorted(fitting_dates):
        times = as_series(date, _TIME_FORMATS[0])
        if times.hasnans:
            for time in _TIME_FORMATS[1:]:
                times = times.fillna(as_series(date, time))
        candidates.append(pd.DatetimeIndex(times))
    return candidates


def _parse_local_times(
    texts: list[str], rows: Sequence[int], time_format: str | None
) -> pd.DatetimeIndex:
    """Parse by the user's format, or else by all that fit every text. Those must agree."""
    # "%Y" is two characters shorter than its digits, and the other fields are as long as theirs.
    compact_format = "%Y%m%d%H%M%S"[: len(texts[0]) - 2] if is_compact_date(texts[0]) else None
    candidates = [_parse(texts, time_format or compact_format or "ISO8601")]
    if candidates[0].hasnans and not time_format:
        candidates += _parse_by_common_formats(texts)
    complete = [times for times in candidates if not times.hasnans]
    if not complete:
        k = max(int(times.isna().argmax()) for times in candidates)  # as far as any format got
        raise DataError(
            f"Row {rows[k]} has the time {texts[k]!r}, which cannot be read. Pass time_format=."
        )
    if any(not times.equals(complete[0]) for times in complete[1:]):
        raise DataError(
            f"Row {rows[0]}: in {texts[0]!r} the day or the month may come first. Say which, as in "
            "read_data(time_format='%d/%m/%Y %H:%M')."
        )
    return complete[0]


def to_utc(timestamps: np.ndarray, rows: np.ndarray, timezone: str | None) -> np.ndarray:
    """Convert one signal's timestamps, in the order in which they were written, to UTC seconds.

    Stated offsets come first, and then the `timezone`. With neither, the local clock is used as it
    is, unless it seems to have changed.
    """
    seconds, offsets = timestamps
    lacks_offset = np.isnan(offsets)
    if not lacks_offset.any():
        return seconds - _HOUR * offsets
    if not lacks_offset.all():
        raise DataError(f"Row {rows[lacks_offset.argmax()]} has no time zone, but others have.")
    if len(seconds) > 2 and np.mean(np.diff(seconds) < 0) > 0.5:  # the newest comes first
        return to_utc(timestamps[:, ::-1], rows[::-1], timezone)[::-1]
    if timezone is not None:
        return _localize(seconds, rows, timezone)
    if np.mean(np.append(np.diff(seconds), 0) < 0) < _SHUFFLED_FRACTION:
        check_clock_changes(seconds, rows)
    return seconds


def _localize(seconds: np.ndarray, rows: np.ndarray, timezone: str) -> np.ndarray:
    """Convert local seconds in a named zone to UTC.

    When the clocks go back, an hour comes twice. Its second pass begins where the times go back.
    """
    local_times = pd.to_datetime(np.round(seconds * 1e6).astype(np.int64), unit="us")
    try:
        as_summer, as_winter = (
            local_times.tz_localize(
                timezone, ambiguous=np.full(len(local_times), is_summer), nonexistent="NaT"
            )
            for is_summer in (True, False)
        )
    except (KeyError, ValueError, TypeError):
        raise DataError(
            f"Unknown timezone {timezone!r}. Use a name such as 'Europe/Berlin'."
        ) from None
    if as_summer.hasnans:
        k = int(as_summer.isna().argmax())
        raise DataError(
            f"Row {rows[k]}: {local_times[k]} does not exist in {timezone}, as the clocks went "
            "forward."
        )
    utc = _seconds_since_1970(as_summer.tz_convert(None))
    utc_in_winter = _seconds_since_1970(as_winter.tz_convert(None))
    ambiguous = np.flatnonzero(utc != utc_in_winter)
    if not len(ambiguous):
        return utc
    for night in np.split(ambiguous, np.flatnonzero(np.diff(seconds[ambiguous]) > _HOUR) + 1):
        steps_back = np.flatnonzero(np.diff(seconds[night]) <= 0)
        if len(steps_back) != 1 or np.any(np.diff(night) != 1):
            raise DataError(
                f"Row {rows[night[0]]}: {local_times[night[0]]} comes twice in {timezone}. Add its "
                "offset."
            )
        second_pass = night[steps_back[0] + 1 :]
        utc[second_pass] = utc_in_winter[second_pass]
    return utc


def _is_an_hour_off(seconds: np.ndarray) -> np.ndarray:
    """Mark the steps that end at night, and are an hour longer or shorter than the median one."""
    steps = np.diff(seconds)
    typical = np.median(steps) if len(steps) > 2 else np.nan
    ends_at_night = seconds[1:] % DAY < _LATEST_CLOCK_CHANGE + np.nan_to_num(typical)
    is_off = np.abs(np.abs(steps - typical) - _HOUR) < min(typical, _HOUR) / 2
    if typical < _HOUR / 2:  # of uneven steps, any may be the one that holds the skipped hour
        longest = np.max(steps[steps < _HOUR], initial=0)
        is_off |= (steps > _HOUR) & (steps <= _HOUR + longest)
    return np.asarray(ends_at_night & is_off)


def check_clock_changes(seconds: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a step that is an hour off on a Sunday night, in a month in which clocks change."""
    for k in 1 + np.flatnonzero(_is_an_hour_off(seconds)):
        time = pd.Timestamp(round(seconds[k]), unit="s")
        if time.day_of_week == _SUNDAY and time.month in _CLOCK_CHANGE_MONTHS:
            raise DataError(
                f"Row {rows[k]}: the clocks may have changed before {time}. Pass "
                "read_data(timezone=), such as 'Europe/Berlin', or 'UTC' if they did not."
            )


def unwrap_midnight(seconds: np.ndarray, reference: float, rows: np.ndarray) -> np.ndarray:
    """Add whole days to one signal's times of day, so that they run on through midnight.

    Each is put within half a day of the one before, and the first within half a day of the
    `reference`, which all signals share.
    """
    seconds = np.round(np.unwrap(np.append(reference, seconds), period=DAY)[1:], 6)
    distinct = np.sort(np.unique(seconds, return_index=True)[1])  # joined exports may overlap
    steps = np.diff(seconds[distinct])
    is_against_the_trend = steps * np.sign(steps).sum() <= 0
    suspect_rows = rows[distinct[1:][is_against_the_trend | _is_an_hour_off(seconds[distinct])]]
    if len(suspect_rows):
        raise DataError(
            f"Row {suspect_rows[0]}: the times of day are out of order, or the clocks changed. Add "
            "the dates."
        )
    return seconds
