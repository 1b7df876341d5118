"""Recorded cycles: the inputs that were applied and the outputs that were measured.

A source first becomes clean signals (`samples`). If each row is a cycle, those are joined
(`cycle_rows`). Otherwise they are cut into cycles (`cutting`) and reduced (`reduction`).
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.data.cutting import cut_cycles, durations_if_raised
from pyomo_rc.data.cycle_rows import cycles_of_rows
from pyomo_rc.data.reduction import Reducer
from pyomo_rc.data.signals import FAST, IN_STEP, Signals
from pyomo_rc.data.sources import read_signals
from pyomo_rc.data.user_hints import MOST_CYCLES, Reading, listed
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.layout import named
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System

_CLEARLY_FAST = 0.25
"""Samples at most this share of a cycle apart are no row per cycle with a wrong time."""
USED = "used"


@dataclasses.dataclass(frozen=True)
class Record:
    """A row for every cycle from the first to the last: all settings, and all outputs or NaN.

    Attributes:
        given: The entries of the settings that the data names.
        cuts: For every cycle that was found, its `begin`, `end` and `status`.
        meanings: How each signal was read.
    """

    cycles: pd.Index
    vectors: np.ndarray
    measured: np.ndarray
    given: np.ndarray
    cuts: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    meanings: dict[str, str] = dataclasses.field(default_factory=dict)

    def table(self, system: System) -> pd.DataFrame:
        names = [system.settings.layout.labels[k] for k in self.given]
        inputs = pd.DataFrame(self.vectors[:, self.given], self.cycles, names)
        outputs = pd.DataFrame(self.measured, self.cycles, system.readout.layout.labels)
        return inputs.join(outputs.dropna(axis="columns", how="all"))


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
    rows: str | None = None,
    compressed: Sequence[str] = (),
    flow: str | None = None,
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
        rows: "cycles" or "samples": what a row is. By default most of the rows decide.
        compressed: The model's names of tags that are stored on change or compressed, if their
            samples do not show it.
        flow: For curves over a volume: a rate such as "1.5 mL/min", or the curve that holds it.

    Returns:
        The recorded settings and outputs, with a row for each cycle. `describe_data` says how they
        were read.

    Raises:
        DataError: If anything is ambiguous. It names the row and the cause.
    """
    given, system = locals(), system_of(process)
    options = Reading(**{name: given[name] for name in Reading.__dataclass_fields__})
    return read_record(source, system, system.settings.nominal, options).table(system)


def read_record(
    source: Any, system: System, vector: np.ndarray, options: Reading | None = None
) -> Record:
    """`vector` gives the settings that the data does not name."""
    options = options or Reading()
    return record_of(read_signals(source, system, options), system, vector, options)


def record_of(signals: Signals, system: System, vector: np.ndarray, options: Reading) -> Record:
    settings, outputs, names = system.settings.layout, system.readout.layout, signals.by_name
    delays = np.zeros(len(outputs))
    for name, delay in named(options.delays, "delays", DataError):
        if not (isinstance(delay, int | float) and 0 <= delay < MOST_CYCLES):
            raise DataError(f"The delay of {name} must be a number of cycles, not {delay!r}.")
        delays[outputs.where(name, DataError)] = delay
    for name in (name for name in listed(options.compressed) if name not in names):
        raise DataError(f"compressed names {name!r}, but the data holds {listing(names)}.")
    _check_arrays(signals, system)
    if not any(name.split(".")[0] in outputs or name in outputs for name in names):
        raise DataError(f"The data holds no measurement. The outputs are {listing(outputs.sizes)}.")
    given = np.sort(settings.select(name for name in names if name in settings))
    if options.compressed and signals.rows is None:
        signals = dataclasses.replace(signals, rows="samples")
    start = _start_of_samples(signals, system, vector, bool(np.any(delays % 1)))
    if start is None:
        cycles, vectors, measured = cycles_of_rows(signals, system, vector, delays)
        status = np.where(np.isnan(measured).all(axis=1), "no measurement", USED)
        cuts = pd.DataFrame({"begin": np.nan, "end": np.nan, "status": status}, cycles)
        record = Record(
            cycles, vectors, measured, given, cuts, dict.fromkeys(names, "one for each cycle")
        )
    else:
        record = _by_reduction(
            signals, system, vector, start, delays, given, listed(options.compressed)
        )
    if np.isnan(record.measured).all():
        raise DataError("The data holds no measurement of a whole cycle.")
    return record


def _check_arrays(signals: Signals, system: System) -> None:
    for name in signals.by_name:
        if system.settings.parameters.sizes.get(name):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
    for name, size in system.settings.inputs.sizes.items():
        absent = [
            label for k in range(size or 0) if (label := f"{name}[{k}]") not in signals.by_name
        ]
        if 0 < len(absent) < (size or 0):
            raise DataError(f"The data has some blocks of {name}, but not {listing(absent)}.")


def _start_of_samples(
    signals: Signals, system: System, vector: np.ndarray, out_of_step: bool
) -> float | None:
    """When a cycle began; None if the data has a row for each cycle's end."""
    if system.declared.endings and signals.clock != "cycle":
        raise DataError(
            "This plant's cycles end by themselves, so the clock does not tell them apart. Give a "
            "row for each cycle, and no column of times."
        )
    if signals.rows == "cycles":
        return None
    every, period = signals.by_name, system.durations(vector).sum()
    first = signals.span[0]
    if "cycle" in every and signals.rows is None and _are_all_in_step(signals, period):
        warn(
            "Each tag has one value for each move of the counter. Values of one time are taken as "
            "one cycle's inputs and results. Confirm that with read_data(rows='cycles'). If the "
            "inputs are the next cycle's, pass rows='samples', and list compressed tags in "
            "compressed=."
        )
        return None
    if signals.start is not None or "cycle" in every:
        return first if signals.start is None else signals.start
    if out_of_step:
        raise DataError("A delay that is no whole number of cycles needs cycle_start=.")
    sets_durations = any(
        durations_if_raised(system, vector, name).sum() != period
        for name in every
        if name in system.settings.layout
    )
    is_fast = min(signal.step for signal in every.values()) <= _CLEARLY_FAST * period
    if signals.rows is None and (sets_durations or not is_fast):
        return None
    warn(
        "The samples are faster than the cycle, and the first is taken as a cycle's start. If it "
        "is not, pass read_data(cycle_start=), or a column or tag 'cycle' with the plant's counter."
    )
    return first


def _are_all_in_step(signals: Signals, period: float) -> bool:
    """As when a table with a row for each cycle has been made long."""
    counter = signals.by_name["cycle"].marks
    return all(
        signal.step >= FAST * period
        and np.all(
            np.searchsorted(counter, signal.marks - IN_STEP * period)
            < np.searchsorted(counter, signal.marks + IN_STEP * period)
        )
        for signal in signals.by_name.values()
    )


def _by_reduction(
    signals: Signals,
    system: System,
    vector: np.ndarray,
    start: float,
    delays: np.ndarray,
    given: np.ndarray,
    compressed: Sequence[str],
) -> Record:
    cuts, outputs = cut_cycles(signals, system, vector, start, compressed), system.readout.layout
    if not len(cuts.vectors):
        raise DataError("The data holds no measurement of a whole cycle.")
    reducer = Reducer(signals, system, cuts, compressed)
    measured = np.full((len(cuts.vectors), len(outputs)), np.nan)
    for name in dict.fromkeys(n if n in outputs else n.rsplit(".", 1)[0] for n in signals.by_name):
        if name in outputs:
            measured[:, outputs.where(name)] = reducer.output(name, delays[outputs.where(name)[0]])
    is_measured = ~np.isnan(measured).all(axis=1)
    if len(lost := np.flatnonzero(is_measured & ~cuts.known)):
        warn(
            f"{len(lost)} measured cycle(s) are left out, since in them "
            f"{listing(dict.fromkeys(cuts.faults[k] for k in lost.tolist()))}. Export it over the "
            "whole "
            "time. If it is stored on change, list it in read_data(compressed=)."
        )
    measured[list(cuts.faults)] = np.nan
    status = [
        cuts.faults.get(k, USED if has_result else "no whole measurement")
        for k, has_result in enumerate(is_measured)
    ]
    # The cycles at the ends that the samples only touch are left out.
    used = np.flatnonzero(is_measured & cuts.known)
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
    first = -kept.start if cuts.first_number is None else cuts.first_number
    numbers = pd.RangeIndex(first, first + len(measured), name="cycle")
    table = pd.DataFrame(
        {"begin": cuts.edges[:-1], "end": cuts.edges[1:], "status": status}, numbers
    )
    meanings = dict.fromkeys(signals.by_name, "a result of the cycle before") | {
        "cycle": "counts the cycles"
    }
    meanings |= {
        k: "held" if v.is_polled else "held, stored on change" for k, v in cuts.settings.items()
    }
    meanings |= {
        k: "interpolated" + ", compressed" * v.is_compressed for k, v in reducer.curves.items()
    }
    return Record(numbers[kept], cuts.vectors[kept], measured[kept], given, table, meanings)
