"""`read_data`, and the `Record` of applied settings and measured outputs that lies behind it.

A source first becomes clean signals, in `sources`. If each row is a cycle, `joining` lines them up.
Otherwise `segmentation` cuts them into cycles, and `reduction` computes the outputs of each.
"""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_rc.data.joining import join_cycles
from pyomo_rc.data.reduction import OutputReducer
from pyomo_rc.data.segmentation import cut_into_cycles, perturbed_durations
from pyomo_rc.data.signals import FAST_SAMPLING, SYNC_TOLERANCE, SignalSet
from pyomo_rc.data.sources import DataSource, read_signals
from pyomo_rc.data.user_hints import MOST_CYCLES, UserHints, as_list
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.layout import Layout, named
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System

USED = "used"
"""The status of a cycle whose measurements are in the record."""
_CLEARLY_FAST_SAMPLING = 0.25
"""Rows at most this fraction of a cycle apart are samples, and not cycles with wrong times."""
_NO_WHOLE_CYCLE = "The data holds no measurement of a whole cycle."


@dataclasses.dataclass(frozen=True)
class Record:
    """Consecutive recorded cycles, in the order of the model's settings and outputs.

    Attributes:
        cycles: The cycles' numbers.
        settings: The settings, shape (cycles, settings).
        measured: Shape (cycles, outputs). NaN where there is no measurement.
        recorded_entries: The entries of the settings that come from the data.
        cycle_statuses: The `begin`, `end` and `status` of every cycle that was identified. That
            includes the cycles at the ends of the data which the record leaves out.
        interpretations: How each signal was read, in words.
    """

    cycles: pd.Index
    settings: np.ndarray
    measured: np.ndarray
    recorded_entries: np.ndarray
    cycle_statuses: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    interpretations: dict[str, str] = dataclasses.field(default_factory=dict)

    def table(self, system: System) -> pd.DataFrame:
        """Return the recorded settings and the measured outputs, with a row for each cycle."""
        labels = [system.settings.layout.labels[k] for k in self.recorded_entries]
        settings = pd.DataFrame(self.settings[:, self.recorded_entries], self.cycles, labels)
        outputs = pd.DataFrame(self.measured, self.cycles, system.readout.layout.labels)
        return settings.join(outputs.dropna(axis="columns", how="all"))


def read_data(
    source: DataSource,
    process: Process,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
    tags: Mapping[str, str] | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    cycle_start: float | str | datetime.date | None = None,
    delays: Mapping[str, float] | None = None,
    good: Sequence[str | float] | None = None,
    fault_codes: Sequence[str | float] = (),
    rows: str | None = None,
    compressed: Sequence[str] = (),
    flow: str | None = None,
) -> pd.DataFrame:
    """Read recorded data into a table of cycles, as `fit_parameters` and `replay` do by themselves.

    The source has a column `cycle` or `time`. It is wide, with columns named after inputs,
    parameters and outputs, or long, with the columns `tag` and `value`. An array's entries are
    "Q_I[0]", "Q_I[1]". A header may give a unit in brackets, which is converted to the model's.
    An empty measurement is a gap, and an empty input keeps the value before it. Samples that are
    faster than the cycle are reduced by each output's definition: a `Mean` is averaged, and so on.

    Args:
        source: A CSV or .xlsx file, a DataFrame or a run.
        process: The model, which gives the names, the units and the length of a cycle.
        sheet: The worksheet to read. By default it is the only one that holds data.
        decimal: The decimal mark, "." or ",". By default the file's numbers must show it.
        ignore: Columns or tags to leave out without a warning.
        tags: The model's name for each header or tag, with any unit: {"FT101": "Q_I (L/h)"}.
        timezone: The zone of timestamps that name none, such as "Europe/Berlin". Without it they
            are taken as they are, unless the clocks seem to have changed.
        time_format: The format of the timestamps, as for `strptime`. By default their spelling
            must show it.
        cycle_start: The time at which any one cycle began, written like the data's times. It is
            for samples without a cycle counter. By default the first sample starts a cycle, or the
            zero of a lab's curves.
        delays: By output, the cycles by which it is recorded late, as a lab's result is.
        good: The flags in a quality column that mean good. By default they are words such as
            "Good" and "OK", and OPC's codes for good.
        fault_codes: Numbers or texts that stand for no value, beyond the common ones.
        rows: What a row is: "cycles" or "samples". By default the majority of the rows decides.
        compressed: The model's names of tags that are stored on change or compressed. It is needed
            only if their samples do not show it.
        flow: For curves over a volume: a rate such as "1.5 mL/min", or the curve that holds it.

    Returns:
        The recorded settings and outputs in the model's units, with a row for each cycle and NaN
        for a missing measurement. `describe_data` says how they were read.

    Raises:
        DataError: If the source cannot be read, or anything in it is ambiguous. The message names
            the row, the cause and any option that would settle it.
        ModelError: If `process` is no `Process`.

    Warns:
        ResultWarning: Of unknown columns, of readings and cycles that are left out, and wherever
            the reader had to assume something, such as the start of a cycle.

    Examples:
        A historian's tags, with a purity in percent and no row for cycle 2:

        >>> import pandas as pd
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> export = pd.DataFrame(
        ...     {"cycle": [0, 1, 3], "FT102": [1.5, 1.6, 1.7], "AT201": [95.0, 96.5, 98.0]}
        ... )
        >>> tags = {"FT102": "Q_II", "AT201": "extract_purity (%)"}
        >>> rc.read_data(export, smb.build(), tags=tags).round(3)
               Q_II  extract_purity
        cycle
        0       1.5           0.950
        1       1.6           0.965
        2       1.6             NaN
        3       1.7           0.980
    """
    system = system_of(process)
    hints = UserHints(
        sheet=sheet,
        decimal=decimal,
        ignore=ignore,
        tags=tags,
        timezone=timezone,
        time_format=time_format,
        cycle_start=cycle_start,
        delays=delays,
        good=good,
        fault_codes=fault_codes,
        rows=rows,
        compressed=compressed,
        flow=flow,
    )
    return read_record(source, system, system.settings.nominal, hints).table(system)


def read_record(
    source: DataSource, system: System, base_settings: np.ndarray, hints: UserHints | None = None
) -> Record:
    """Read a source into a record. `base_settings` gives those that the data does not name."""
    hints = hints or UserHints()
    return build_record(read_signals(source, system, hints), system, base_settings, hints)


def build_record(
    signals: SignalSet, system: System, base_settings: np.ndarray, hints: UserHints
) -> Record:
    """Form cycles from clean signals, whether those hold one value per cycle or faster samples."""
    setting_layout, output_layout = system.settings.layout, system.readout.layout
    names = signals.by_name
    delays = _delays_by_entry(hints, output_layout)
    compressed = as_list(hints.compressed)
    for name in compressed:
        if name not in names:
            raise DataError(f"compressed names {name!r}, but the data holds {listing(names)}.")
    _check_array_settings(signals, system)
    if not any(name.split(".")[0] in output_layout or name in output_layout for name in names):
        raise DataError(
            f"The data holds no measurement. The outputs are {listing(output_layout.sizes)}."
        )
    recorded = np.sort(setting_layout.select(name for name in names if name in setting_layout))
    if hints.compressed and signals.rows_are is None:
        signals = dataclasses.replace(signals, rows_are="samples")

    cycle_start = _cycle_start_of_samples(signals, system, base_settings, delays)
    if cycle_start is None:
        cycles, settings, measured = join_cycles(signals, system, base_settings, delays)
        status = np.where(np.isnan(measured).all(axis=1), "no measurement", USED)
        statuses = pd.DataFrame({"begin": np.nan, "end": np.nan, "status": status}, cycles)
        interpretations = dict.fromkeys(names, "one for each cycle")
        record = Record(cycles, settings, measured, recorded, statuses, interpretations)
    else:
        record = _record_of_samples(
            signals, system, base_settings, cycle_start, delays, recorded, compressed
        )
    if np.isnan(record.measured).all():
        raise DataError(_NO_WHOLE_CYCLE)
    return record


def output_name(signal_name: str, outputs: Layout) -> str:
    """Return the output that a signal belongs to: "purity" for "purity.numerator" too."""
    return signal_name if signal_name in outputs else signal_name.rsplit(".", 1)[0]


def _delays_by_entry(hints: UserHints, outputs: Layout) -> np.ndarray:
    delays = np.zeros(len(outputs))
    for name, delay in named(hints.delays, "delays", DataError):
        if not (isinstance(delay, int | float) and 0 <= delay < MOST_CYCLES):
            raise DataError(f"The delay of {name} must be a number of cycles, not {delay!r}.")
        delays[outputs.where(name, DataError)] = delay
    return delays


def _check_array_settings(signals: SignalSet, system: System) -> None:
    """Refuse one column for an array of parameters, and an input with only some of its blocks."""
    for name in signals.by_name:
        if system.settings.parameters.sizes.get(name):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
    for name, size in system.settings.inputs.sizes.items():
        blocks = [f"{name}[{k}]" for k in range(size or 0)]
        missing = [block for block in blocks if block not in signals.by_name]
        if 0 < len(missing) < len(blocks):
            raise DataError(f"The data has some blocks of {name}, but not {listing(missing)}.")


def _cycle_start_of_samples(
    signals: SignalSet, system: System, base_settings: np.ndarray, delays: np.ndarray
) -> float | None:
    """Return a time at which a cycle began, or None if the data has one row for each cycle."""
    if system.snapshot.endings and signals.axis != "cycle":
        raise DataError(
            "This plant's cycles end by themselves, so the clock does not tell them apart. Give a "
            "row for each cycle, and no column of times."
        )
    if signals.rows_are == "cycles":
        return None
    by_name = signals.by_name
    period = system.durations(base_settings).sum()
    first_time = signals.span[0]
    has_counter = "cycle" in by_name
    if has_counter and signals.rows_are is None and _are_in_step_with_counter(signals, period):
        warn(
            "Each tag has one value for each move of the counter. Values of one time are taken as "
            "one cycle's inputs and results. Confirm that with read_data(rows='cycles'). If the "
            "inputs are the next cycle's, pass rows='samples', and list compressed tags in "
            "compressed=."
        )
        return None
    if signals.cycle_start is not None:
        return signals.cycle_start
    if has_counter:
        return first_time
    if np.any(delays % 1):
        raise DataError("A delay that is no whole number of cycles needs cycle_start=.")

    # If the data sets the length of a cycle, the model's period says nothing about its spacing.
    data_sets_period = any(
        perturbed_durations(system, base_settings, name).sum() != period
        for name in by_name
        if name in system.settings.layout
    )
    shortest_interval = min(signal.sample_interval for signal in by_name.values())
    is_fast = shortest_interval <= _CLEARLY_FAST_SAMPLING * period
    if signals.rows_are is None and (data_sets_period or not is_fast):
        return None
    warn(
        "The samples are faster than the cycle, and the first is taken as a cycle's start. If it "
        "is not, pass read_data(cycle_start=), or a column or tag 'cycle' with the plant's counter."
    )
    return first_time


def _are_in_step_with_counter(signals: SignalSet, period: float) -> bool:
    """Whether all signals are slow, and each of their samples comes with one of the counter.

    That is how a table with a row for each cycle looks once it has been made long.
    """
    counter_times = signals.by_name["cycle"].times
    tolerance = SYNC_TOLERANCE * period
    return all(
        signal.sample_interval >= FAST_SAMPLING * period
        and np.all(
            np.searchsorted(counter_times, signal.times - tolerance)
            < np.searchsorted(counter_times, signal.times + tolerance)
        )
        for signal in signals.by_name.values()
    )


def _record_of_samples(
    signals: SignalSet,
    system: System,
    base_settings: np.ndarray,
    cycle_start: float,
    delays: np.ndarray,
    recorded_entries: np.ndarray,
    compressed: Sequence[str],
) -> Record:
    """Cut samples into cycles, reduce the outputs, and keep the cycles that have measurements."""
    cycles = cut_into_cycles(signals, system, base_settings, cycle_start, compressed)
    if not len(cycles.settings):
        raise DataError(_NO_WHOLE_CYCLE)
    outputs = system.readout.layout
    reducer = OutputReducer(signals, system, cycles, compressed)
    measured = np.full((len(cycles.settings), len(outputs)), np.nan)
    for name in dict.fromkeys(output_name(name, outputs) for name in signals.by_name):
        if name in outputs:
            entries = outputs.where(name)
            measured[:, entries] = reducer.output(name, delays[entries[0]])

    is_measured = ~np.isnan(measured).all(axis=1)
    if without_settings := np.flatnonzero(is_measured & ~cycles.has_all_settings).tolist():
        causes = dict.fromkeys(cycles.rejections[k] for k in without_settings)
        warn(
            f"{len(without_settings)} measured cycle(s) are left out, since in them "
            f"{listing(causes)}. Export it over the whole time. If it is stored on change, list it "
            "in read_data(compressed=)."
        )
    measured[list(cycles.rejections)] = np.nan
    status = [
        cycles.rejections.get(k, USED if has_measurement else "no whole measurement")
        for k, has_measurement in enumerate(is_measured)
    ]

    # The cycles at the ends that the samples only touch are left out.
    complete = np.flatnonzero(is_measured & cycles.has_all_settings)
    in_record = slice(complete[0], complete[-1] + 1) if len(complete) else slice(0, 0)
    # Without a counter, the record's first cycle is number 0.
    first_number = -in_record.start if cycles.first_number is None else cycles.first_number
    numbers = pd.RangeIndex(first_number, first_number + len(measured), name="cycle")
    statuses = pd.DataFrame(
        {"begin": cycles.boundaries[:-1], "end": cycles.boundaries[1:], "status": status}, numbers
    )

    interpretations = dict.fromkeys(signals.by_name, "a result of the cycle before")
    interpretations["cycle"] = "counts the cycles"
    for name, setting in cycles.held.items():
        interpretations[name] = "held" if setting.is_polled else "held, stored on change"
    for name, measurement in reducer.interpolated.items():
        is_compressed = measurement.is_compressed
        interpretations[name] = "interpolated, compressed" if is_compressed else "interpolated"
    return Record(
        numbers[in_record],
        cycles.settings[in_record],
        measured[in_record],
        recorded_entries,
        statuses,
        interpretations,
    )
