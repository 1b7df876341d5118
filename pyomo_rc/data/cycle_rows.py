"""Join signals that have one value for each cycle into a table of cycles."""

import numpy as np
import pandas as pd

from pyomo_rc.data.signals import IN_STEP, Signals
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

_OTHER_UNITS = (24, 60, 1000)
"""Times that are all multiples of this many cycles apart are probably in another unit."""


def _table(signals: Signals, period: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The marks, rows and values of one wide table, in which the signals' near marks are joined."""
    every = list(signals.by_name.values())
    if all(np.array_equal(own.rows, every[0].rows) for own in every):
        return every[0].marks, every[0].rows, {k: own.values for k, own in signals.by_name.items()}
    marks, rows = (
        np.concatenate([getattr(own, key) for own in every]) for key in ("marks", "rows")
    )
    order = np.argsort(marks, kind="stable")
    new = order[
        np.diff(marks[order], prepend=-np.inf)
        > (IN_STEP * period if signals.clock == "time" else 0)
    ]
    values = {name: np.full(len(new), np.nan) for name in signals.by_name}
    for name, own in signals.by_name.items():
        places = np.searchsorted(marks[new], own.marks, side="right") - 1
        for k in np.flatnonzero(np.diff(places) == 0):
            raise DataError(
                f"Row {own.rows[k + 1]} gives {name} again in one cycle. Pass cycle_start=."
            )
        values[name][places] = own.values
    return marks[new], rows[new], values


def cycles_of_rows(
    signals: Signals, system: System, vector: np.ndarray, delays: np.ndarray
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    settings, outputs = system.settings.layout, system.readout.layout
    marks, rows, values = _table(signals, system.durations(vector).sum())
    if len(rows) > MOST_CYCLES:
        raise DataError(
            f"Row {rows[MOST_CYCLES]} takes the data above the limit of {MOST_CYCLES:,} cycles."
        )
    vectors, measured = np.tile(vector, (len(rows), 1)), np.full((len(rows), len(outputs)), np.nan)
    if "cycle" not in outputs and "cycle" not in settings:
        values.pop("cycle", None)  # the counter
    for name, column in values.items():
        if outputs.sizes.get(name):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
        if name in outputs:
            measured[:, outputs.where(name)[0]] = column
        elif name not in settings:
            raise DataError(f"{name} needs samples that are faster than the cycle.")
        elif np.isnan(column[0]):
            raise DataError(
                f"Row {rows[0]}, column {name} is empty, so the first value is unknown."
            )
        else:
            vectors[:, settings.where(name)] = pd.Series(column).ffill().to_numpy()[:, None]
    numbers = _numbers(signals, marks, rows, system, vectors)
    cycles = pd.RangeIndex(numbers[0], numbers[-1] + 1, name="cycle")
    source = np.searchsorted(numbers, cycles, side="right") - 1
    measured = np.where(np.isin(cycles, numbers)[:, None], measured[source], np.nan)
    for entry in np.flatnonzero(delays):
        if delays[entry] % 1:
            raise DataError(f"The delay of {outputs.labels[entry]} must be whole cycles here.")
        measured[:, entry] = pd.Series(measured[:, entry]).shift(-int(delays[entry]))
    return cycles, vectors[source], measured


def _numbers(
    signals: Signals, marks: np.ndarray, rows: np.ndarray, system: System, vectors: np.ndarray
) -> list[int]:
    """Of each row's cycle. A time is that of the cycle's end."""
    clock, before = signals.clock, np.nan
    numbers = [int(np.nan_to_num(marks[0])) if clock == "cycle" else 0]
    for k, row in enumerate(rows):
        if problems := system.problems(vectors[k]):
            raise DataError(f"Row {row} has impossible inputs: {problems[0]}.")
        if not abs(marks[k]) < 1e15:
            raise DataError(f"Row {row} has no usable {clock}.")
        steps, own = marks[k] - numbers[-1], system.durations(vectors[k]).sum()
        if clock == "time":
            steps, before = (marks[k] - marks[k - 1] - own) / before + 1 if k else 0, own
        if abs(steps - round(steps)) > (IN_STEP if clock == "time" else 0) or (
            k and round(steps) < 1
        ):
            shown = f"{clock} {marks[k]:g}" if clock == "cycle" or signals.bare else "its time"
            advice = " For samples that are out of step, pass cycle_start=." * (clock == "time")
            raise DataError(
                f"Row {row}: {shown} must be a whole number of cycles after the row before.{advice}"
            )
        if k:
            numbers.append(numbers[-1] + round(steps))
        if numbers[-1] - numbers[0] >= MOST_CYCLES:
            raise DataError(f"Row {row} takes the data above the limit of {MOST_CYCLES:,} cycles.")
    common = np.gcd.reduce(np.diff(numbers)) if signals.bare and len(numbers) > 2 else 1
    if any(common % factor == 0 for factor in _OTHER_UNITS):
        raise DataError(
            f"All rows are multiples of {common} cycles apart, so time may not be in the model's "
            "unit. Give its unit in the header, as in 'time (s)'."
        )
    return numbers
