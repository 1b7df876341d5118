"""Recorded cycles: the inputs that were applied and the outputs that were measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.data.options import MOST_CYCLES, Reading
from pyomo_rc.data.reduction import IN_STEP, Reducer, spacing
from pyomo_rc.data.samples import Samples, read_samples
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.layout import named
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System

_CLEARLY_FAST = 0.25
"""Samples at most this share of a cycle apart are no row per cycle with a wrong time."""
_OTHER_UNITS = (24, 60, 1000)
"""Times that are all multiples of this many cycles apart are probably in another unit."""


@dataclass(frozen=True)
class Record:
    """A row for every cycle from the first to the last: all settings, and all outputs or NaN."""

    cycles: pd.Index
    vectors: np.ndarray
    measured: np.ndarray
    given: np.ndarray
    """The entries of the settings that the data names."""


def read_data(
    source: Any,
    process: Process,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
    tags: Mapping[str, str] | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    cycle_start: Any = None,
    delays: Mapping[str, float] | None = None,
    good: Sequence[Any] | None = None,
    fault_codes: Sequence[Any] = (),
) -> pd.DataFrame:
    """Read recorded data into a table of cycles, as `fit_parameters` and `replay` do by themselves.

    The source has a column `cycle` or `time`. It is wide, with columns named after inputs,
    parameters and outputs, or long, with the columns `tag` and `value`. An array's entries are
    "Q_I[0]", "Q_I[1]". An empty measurement is a gap. An empty input keeps the value before it.
    Samples that are faster than the cycle are reduced by each output's definition.

    Args:
        source: A CSV or .xlsx file, a DataFrame or a run.
        process: Gives the names, the units and the length of a cycle.
        sheet: The worksheet, if several hold data.
        decimal: "." or ",", if the file leaves it open.
        ignore: Columns or tags to leave out without a warning.
        tags: The model's name for each header or tag, with any unit: {"FT101": "Q_I (L/h)"}.
        timezone: Of timestamps that name none, such as "Europe/Berlin".
        time_format: As for `strptime`, if the spelling leaves it open.
        cycle_start: The time at which any one cycle began, for samples without a cycle counter.
        delays: Cycles by which each output is recorded late, as a lab's result is.
        good: The flags in a quality column that mean good, if they are not the usual ones.
        fault_codes: Numbers or texts that stand for no value.

    Raises:
        DataError: If anything is ambiguous. It names the row and the cause.
    """
    given, system = locals(), system_of(process)
    options = Reading(**{name: given[name] for name in Reading.__dataclass_fields__})
    record = read_record(source, system, system.settings.nominal, options)
    names = [system.settings.layout.labels[k] for k in record.given]
    inputs = pd.DataFrame(record.vectors[:, record.given], record.cycles, names)
    outputs = pd.DataFrame(record.measured, record.cycles, system.readout.layout.labels)
    return inputs.join(outputs.dropna(axis="columns", how="all"))


def read_record(
    source: Any, system: System, vector: np.ndarray, options: Reading | None = None
) -> Record:
    """`vector` gives the settings that the data does not name."""
    options, settings, outputs = options or Reading(), system.settings, system.readout.layout
    if options.decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    delays = np.zeros(len(outputs))
    for name, delay in named(options.delays, "delays", DataError):
        if not (isinstance(delay, int | float) and 0 <= delay < MOST_CYCLES):
            raise DataError(f"The delay of {name} must be a number of cycles, not {delay!r}.")
        delays[outputs.where(name, DataError)] = delay
    samples = read_samples(source, system, options)
    _check_arrays(samples, system)
    if not any(name.split(".")[0] in outputs or name in outputs for name in samples.series):
        raise DataError(f"The data holds no measurement. The outputs are {listing(outputs.sizes)}.")
    start = _start_of_samples(samples, system, vector, bool(np.any(delays % 1)))
    if start is None:
        cycles, vectors, measured = _by_rows(samples, system, vector, delays)
    else:
        cycles, vectors, measured = _by_reduction(samples, system, vector, start, delays)
    if np.isnan(measured).all():
        raise DataError("The data holds no measurement of a whole cycle.")
    given = settings.layout.select(name for name in samples.series if name in settings.layout)
    return Record(cycles, vectors, measured, np.sort(given))


def _check_arrays(samples: Samples, system: System) -> None:
    for name in samples.series:
        if system.settings.parameters.sizes.get(name):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
    for name, size in system.settings.inputs.sizes.items():
        absent = [
            label for k in range(size or 0) if (label := f"{name}[{k}]") not in samples.series
        ]
        if 0 < len(absent) < (size or 0):
            raise DataError(f"The data has some blocks of {name}, but not {listing(absent)}.")


def _start_of_samples(
    samples: Samples, system: System, vector: np.ndarray, out_of_step: bool
) -> float | None:
    """When a cycle began; None if the data has a row for each cycle's end."""
    if system.declared.endings and samples.clock != "cycle":
        raise DataError(
            "This plant's cycles end by themselves, so the clock does not tell them apart. Give a "
            "row for each cycle, and no column of times."
        )
    if samples.clock == "cycle" or samples.start is not None:
        return samples.start
    first, period = min(s.marks[0] for s in samples.series.values()), system.durations(vector).sum()
    if "cycle" in samples.series:
        return first
    if out_of_step:
        raise DataError("A delay that is no whole number of cycles needs cycle_start=.")
    own = system.settings.layout
    lasts = any(
        system.durations(vector + np.isin(range(len(own)), own.where(name))).sum() != period
        for name in samples.series
        if name in own
    )
    if lasts or not min(map(spacing, samples.series.values())) <= _CLEARLY_FAST * period:
        return None
    warn(
        "The samples are faster than the cycle, and the first is taken as a cycle's start. If it "
        "is not, pass read_data(cycle_start=), or a column or tag 'cycle' with the plant's counter."
    )
    return first


def _by_reduction(
    samples: Samples, system: System, vector: np.ndarray, start: float, delays: np.ndarray
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    reducer, outputs = Reducer(samples, system, vector, start), system.readout.layout
    measured = np.full((len(reducer.vectors), len(outputs)), np.nan)
    for name in dict.fromkeys(n if n in outputs else n.rsplit(".", 1)[0] for n in samples.series):
        if name in outputs:
            measured[:, outputs.where(name)] = reducer.output(name, delays[outputs.where(name)[0]])
    # The cycles at the ends that the samples only touch are left out.
    used = np.flatnonzero(~np.isnan(measured).all(axis=1))
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    first = (
        reducer.first_number + kept.indices(len(measured))[0] if "cycle" in samples.series else 0
    )
    return (
        pd.RangeIndex(first, first + len(measured[kept]), name="cycle"),
        reducer.vectors[kept],
        measured[kept],
    )


def _table(samples: Samples, period: float) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The marks, rows and values of one wide table, in which the series' near marks are joined."""
    every = list(samples.series.values())
    if all(np.array_equal(own.rows, every[0].rows) for own in every):
        return every[0].marks, every[0].rows, {k: own.values for k, own in samples.series.items()}
    marks, rows = (
        np.concatenate([getattr(own, key) for own in every]) for key in ("marks", "rows")
    )
    order = np.argsort(marks, kind="stable")
    new = order[
        np.diff(marks[order], prepend=-np.inf)
        > (IN_STEP * period if samples.clock == "time" else 0)
    ]
    values = {name: np.full(len(new), np.nan) for name in samples.series}
    for name, own in samples.series.items():
        places = np.searchsorted(marks[new], own.marks, side="right") - 1
        for k in np.flatnonzero(np.diff(places) == 0):
            raise DataError(
                f"Row {own.rows[k + 1]} gives {name} again in one cycle. Pass cycle_start=."
            )
        values[name][places] = own.values
    return marks[new], rows[new], values


def _by_rows(
    samples: Samples, system: System, vector: np.ndarray, delays: np.ndarray
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    settings, outputs = system.settings.layout, system.readout.layout
    marks, rows, values = _table(samples, system.durations(vector).sum())
    if len(rows) > MOST_CYCLES:
        raise DataError(
            f"Row {rows[MOST_CYCLES]} takes the data above the limit of {MOST_CYCLES:,} cycles."
        )
    vectors, measured = np.tile(vector, (len(rows), 1)), np.full((len(rows), len(outputs)), np.nan)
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
    numbers = _numbers(samples, marks, rows, system, vectors)
    cycles = pd.RangeIndex(numbers[0], numbers[-1] + 1, name="cycle")
    source = np.searchsorted(numbers, cycles, side="right") - 1
    measured = np.where(np.isin(cycles, numbers)[:, None], measured[source], np.nan)
    for entry in np.flatnonzero(delays):
        if delays[entry] % 1:
            raise DataError(f"The delay of {outputs.labels[entry]} must be whole cycles here.")
        measured[:, entry] = pd.Series(measured[:, entry]).shift(-int(delays[entry]))
    return cycles, vectors[source], measured


def _numbers(
    samples: Samples, marks: np.ndarray, rows: np.ndarray, system: System, vectors: np.ndarray
) -> list[int]:
    """Of each row's cycle. A time is that of the cycle's end."""
    clock, before = samples.clock, np.nan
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
            shown = f"{clock} {marks[k]:g}" if clock == "cycle" or samples.bare else "its time"
            advice = " For samples that are out of step, pass cycle_start=." * (clock == "time")
            raise DataError(
                f"Row {row}: {shown} must be a whole number of cycles after the row before.{advice}"
            )
        if k:
            numbers.append(numbers[-1] + round(steps))
        if numbers[-1] - numbers[0] >= MOST_CYCLES:
            raise DataError(f"Row {row} takes the data above the limit of {MOST_CYCLES:,} cycles.")
    common = np.gcd.reduce(np.diff(numbers)) if samples.bare and len(numbers) > 2 else 1
    if any(common % factor == 0 for factor in _OTHER_UNITS):
        raise DataError(
            f"All rows are multiples of {common} cycles apart, so time may not be in the model's "
            "unit. Give its unit in the header, as in 'time (s)'."
        )
    return numbers
