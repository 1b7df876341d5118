"""Join signals that have one value for each cycle into a table of consecutive cycles.

This is the path for data whose rows are cycles. Faster samples go through `segmentation` and
`reduction` instead.
"""

import numpy as np
import pandas as pd

from pyomo_rc.data.signals import SYNC_TOLERANCE, SignalSet
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

_TIME_UNIT_RATIOS = (24, 60, 1000)
"""Times that are all multiples of this many cycles apart are probably in another unit."""
_LARGEST_NUMBER = 1e15
"""Not far beyond this, floats no longer tell whole numbers apart."""


def join_cycles(
    signals: SignalSet, system: System, base_settings: np.ndarray, delays: np.ndarray
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Build a row for every cycle from the first to the last.

    A cycle that the data skips keeps the settings of the one before, and has no measurement.

    Args:
        signals: One value for each cycle, over cycle numbers or the times of the cycles' ends.
        system: The model.
        base_settings: Shape (settings,). It gives those that the data does not name.
        delays: Shape (outputs,). The cycles by which each is recorded late.

    Returns:
        The cycles' numbers, their settings (cycles, settings) and their measurements
        (cycles, outputs).
    """
    setting_layout, output_layout = system.settings.layout, system.readout.layout
    times, rows, columns = _align(signals, system.durations(base_settings).sum())
    if len(rows) > MOST_CYCLES:
        raise DataError(
            f"Row {rows[MOST_CYCLES]} takes the data above the limit of {MOST_CYCLES:,} cycles."
        )
    if "cycle" not in output_layout and "cycle" not in setting_layout:
        columns.pop("cycle", None)  # the counter

    settings = np.tile(base_settings, (len(rows), 1))
    measured = np.full((len(rows), len(output_layout)), np.nan)
    for name, column in columns.items():
        if output_layout.sizes.get(name):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
        if name in output_layout:
            measured[:, output_layout.where(name)[0]] = column
        elif name not in setting_layout:
            raise DataError(f"{name} needs samples that are faster than the cycle.")
        elif np.isnan(column[0]):
            raise DataError(
                f"Row {rows[0]}, column {name} is empty, so the first value is unknown."
            )
        else:
            settings[:, setting_layout.where(name)] = pd.Series(column).ffill().to_numpy()[:, None]

    numbers = _cycle_numbers(signals, times, rows, system, settings)
    cycles = pd.RangeIndex(numbers[0], numbers[-1] + 1, name="cycle")
    latest_row = np.searchsorted(numbers, cycles, side="right") - 1
    measured = np.where(np.isin(cycles, numbers)[:, None], measured[latest_row], np.nan)
    for entry in np.flatnonzero(delays):
        if delays[entry] % 1:
            raise DataError(
                f"The delay of {output_layout.labels[entry]} must be whole cycles here."
            )
        measured[:, entry] = pd.Series(measured[:, entry]).shift(-int(delays[entry]))
    return cycles, settings[latest_row], measured


def _align(
    signals: SignalSet, period: float
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Put all signals in one wide table, and return its times, its source rows and its columns.

    Samples that follow each other within the `SYNC_TOLERANCE` share a row.
    """
    by_name = signals.by_name
    first = next(iter(by_name.values()))
    if all(np.array_equal(signal.rows, first.rows) for signal in by_name.values()):
        return first.times, first.rows, {name: signal.values for name, signal in by_name.items()}

    all_times = np.concatenate([signal.times for signal in by_name.values()])
    all_rows = np.concatenate([signal.rows for signal in by_name.values()])
    order = np.argsort(all_times, kind="stable")
    tolerance = SYNC_TOLERANCE * period if signals.axis == "time" else 0
    row_starts = order[np.diff(all_times[order], prepend=-np.inf) > tolerance]
    times = all_times[row_starts]
    columns = {}
    for name, signal in by_name.items():
        positions = np.searchsorted(times, signal.times, side="right") - 1
        if len(repeats := 1 + np.flatnonzero(np.diff(positions) == 0)):
            raise DataError(
                f"Row {signal.rows[repeats[0]]} gives {name} again in one cycle. Pass cycle_start=."
            )
        columns[name] = np.full(len(times), np.nan)
        columns[name][positions] = signal.values
    return times, all_rows[row_starts], columns


def _cycle_numbers(
    signals: SignalSet, times: np.ndarray, rows: np.ndarray, system: System, settings: np.ndarray
) -> list[int]:
    """Number each row's cycle, and check that its settings and its time are possible.

    A row's time is that of its cycle's end. Skipped cycles last as long as the one before them, so
    from row k - 1 to row k the number rises by (t[k] - t[k-1] - period[k]) / period[k-1] + 1.
    """
    axis = signals.axis
    tolerance = SYNC_TOLERANCE if axis == "time" else 0
    numbers = [int(np.nan_to_num(times[0])) if axis == "cycle" else 0]
    previous_period = np.nan
    for k, row in enumerate(rows):
        if problems := system.problems(settings[k]):
            raise DataError(f"Row {row} has impossible inputs: {problems[0]}.")
        if not abs(times[k]) < _LARGEST_NUMBER:
            raise DataError(f"Row {row} has no usable {axis}.")
        if axis == "cycle":
            increment = times[k] - numbers[-1]
        else:
            period = system.durations(settings[k]).sum()
            increment = (times[k] - times[k - 1] - period) / previous_period + 1 if k else 0
            previous_period = period
        if abs(increment - round(increment)) > tolerance or (k and round(increment) < 1):
            shown = f"{axis} {times[k]:g}" if axis == "cycle" or signals.is_unitless else "its time"
            advice = " For samples that are out of step, pass cycle_start=." * (axis == "time")
            raise DataError(
                f"Row {row}: {shown} must be a whole number of cycles after the row before.{advice}"
            )
        if k:
            numbers.append(numbers[-1] + round(increment))
        if numbers[-1] - numbers[0] >= MOST_CYCLES:
            raise DataError(f"Row {row} takes the data above the limit of {MOST_CYCLES:,} cycles.")

    if signals.is_unitless and len(numbers) > 2:
        spacing = np.gcd.reduce(np.diff(numbers))
        if any(spacing % ratio == 0 for ratio in _TIME_UNIT_RATIOS):
            raise DataError(
                f"All rows are multiples of {spacing} cycles apart, so time may not be in the "
                "model's unit. Give its unit in the header, as in 'time (s)'."
            )
    return numbers
