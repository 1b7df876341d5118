"""Tell readings from faults: by a historian's quality flags, by fault codes, and by bounds."""

from collections.abc import Sequence

import numpy as np

from pyomo_rc.data.parsing import text_of
from pyomo_rc.errors import DataError, listing, warn

_GOOD_PREFIXES = ("good", "ok", "valid")
_BAD_PREFIXES = ("bad", "uncertain", "questionable", "invalid", "substitut")
_OPC_CLASSIC_GOOD = range(192, 256)
_OPC_UA_FIRST_NOT_GOOD = 1 << 30
"""OPC UA's status codes from here on are uncertain or bad."""

_COMMON_FAULT_CODES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 32767, 32768, 65535)
"""With either sign."""
_LARGEST_READING = 1e20
"""Anything larger is a fault code, such as the largest float."""

_BOUND_MARGIN = 0.05
"""Noise may take a reading beyond its output's bound by this fraction of the range or size."""
_NOISE_MARGIN = 5.0
"""Or by this many times the median change from one reading to the next."""


def are_good_flags(flags: Sequence[object], good: Sequence[object] | None) -> np.ndarray:
    """Say for each of a column's distinct flags whether it means good. An empty one does.

    `good` lists the good ones, if the user did. Otherwise words and OPC codes are understood.
    """
    texts = [text_of(flag).casefold().removesuffix(".0") for flag in flags]
    if good is not None:
        return np.isin(texts, ["", *(text_of(flag).casefold() for flag in good)])
    codes = {
        text: int(text, 0)
        for text in texts
        if (text.isdecimal() and text == str(int(text))) or text.startswith("0x")
    }
    # OPC Classic calls 0 bad, and OPC UA calls it good. The other codes must tell which it is.
    is_classic = any(code in _OPC_CLASSIC_GOOD for code in codes.values())
    is_ua = any(code >= _OPC_UA_FIRST_NOT_GOOD for code in codes.values())

    def is_good(text: str) -> bool:
        if text in codes and is_classic != is_ua:
            code = codes[text]
            return code in _OPC_CLASSIC_GOOD if is_classic else code < _OPC_UA_FIRST_NOT_GOOD
        if not text or text.startswith(_GOOD_PREFIXES + _BAD_PREFIXES):
            return not text.startswith(_BAD_PREFIXES)
        raise DataError(f"Is the quality {text!r} good? List the good ones in read_data(good=).")

    return np.array([is_good(text) for text in texts], bool)


def find_fault_codes(name: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mark the values that are fault codes which the user did not list, and warn of them.

    A common code such as 9999 counts only if it lies further from all other values than those lie
    from zero. If there are no others, it counts only if it is negative.
    """
    magnitudes = np.abs(values)
    is_code = np.isin(magnitudes, _COMMON_FAULT_CODES)
    is_huge = magnitudes > _LARGEST_READING
    readings = values[~(is_code | is_huge | np.isnan(values))]
    if len(readings):
        margin = np.abs(readings).max()
        is_code &= (values < readings.min() - margin) | (values > readings.max() + margin)
    else:
        is_code &= values < 0
    is_fault = is_code | is_huge
    if is_fault.any():
        _warn_of_gaps(name, _list_rows(rows[is_fault], values[is_fault]))
    return is_fault


def find_out_of_bounds(
    name: str, values: np.ndarray, rows: np.ndarray, lower: float, upper: float
) -> np.ndarray:
    """Mark the readings that lie beyond an output's bounds by more than noise, and warn of them.

    If most do, the unit is probably wrong, which is an error.
    """
    width = upper - lower
    scale = width if np.isfinite(width) else np.median(np.abs(values))
    noise = np.median(np.abs(np.diff(values))) if len(values) > _NOISE_MARGIN else 0.0
    margin = min(max(_BOUND_MARGIN * scale, _NOISE_MARGIN * noise), width / 2)
    is_outside = (values < lower - margin) | (values > upper + margin)
    if is_outside.any():
        listed_rows = _list_rows(rows[is_outside], values[is_outside])
        if is_outside.mean() > 0.5:
            raise DataError(
                f"{name} lies between {lower:g} and {upper:g}, unlike {listed_rows}. If it is in "
                f"other units, say so: '{name} (%)'."
            )
        _warn_of_gaps(name, listed_rows)
    return is_outside


def _list_rows(rows: np.ndarray, values: np.ndarray) -> str:
    return listing((f"row {row} ({value:g})" for row, value in zip(rows, values, strict=True)), 5)


def _warn_of_gaps(name: str, listed_rows: str) -> None:
    warn(f"{name} cannot be what it is in {listed_rows}. That is taken as a gap.")


def warn_of_outages(
    name: str, times: np.ndarray, rows: np.ndarray, is_bad: np.ndarray, longest: float
) -> None:
    """Warn where a setting has only bad samples for more than the time `longest`.

    A setting is held through an outage, and through a long one that is only a guess.
    """
    order = np.argsort(times, kind="stable")
    times, rows = times[order], rows[order]
    changes = np.flatnonzero(np.diff(is_bad[order].astype(int), prepend=0, append=0))
    starts, stops = changes.reshape(-1, 2).T
    # An outage lasts from the good sample before it to the good sample after it.
    durations = times[np.minimum(stops, len(times) - 1)] - times[np.maximum(starts - 1, 0)]
    is_long = durations > longest
    if is_long.any():
        outages = zip(starts[is_long], stops[is_long], strict=True)
        spans = (f"{rows[start]} to {rows[stop - 1]}" for start, stop in outages)
        warn(
            f"{name} has no good value in rows {listing(spans, 5)}, and is taken to keep the one "
            "before. If it moved then, a fit or a replay of this data is wrong."
        )
