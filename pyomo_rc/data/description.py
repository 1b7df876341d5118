"""`describe_data`: show how the reader understood each column and each cycle of a source."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.data.reader import USED, Record, build_record, output_name
from pyomo_rc.data.signals import SignalSet
from pyomo_rc.data.sources import DataSource, read_signals
from pyomo_rc.data.user_hints import HintKeywords, UserHints
from pyomo_rc.errors import DataError, listing
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_PANELS = 8


class DataDescription:
    """How a source was read; made by `describe_data`. Print it for a summary.

    Times are in the model's unit. They count from `cycle_start` if that was given. Otherwise
    calendar times count from the first sample, and elapsed times are as in the source.
    """

    def __init__(self, signals: SignalSet, record: Record | DataError, system: System) -> None:
        self._signals = signals
        self._record = record  # or the reason why no cycle could be formed
        self._system = system
        if signals.cycle_start is not None:
            self._time_origin = signals.cycle_start
        elif signals.is_calendar and signals.by_name:
            self._time_origin = signals.span[0]
        else:
            self._time_origin = 0.0

    @property
    def table(self) -> pd.DataFrame:
        """The table that `read_data` returns.

        Raises:
            DataError: If no cycle could be formed. It is the error of `read_data`.
        """
        if isinstance(self._record, DataError):
            raise DataError(str(self._record))
        return self._record.table(self._system)

    @property
    def signals(self) -> dict[str, pd.Series]:
        """The good samples of each signal but the counter, in the model's units.

        They are indexed by time or by cycle. Those over time can be the `curves` of an
        `Experiment`.
        """
        return {name: series for name, series in self._all_series().items() if name != "cycle"}

    @property
    def cycles(self) -> pd.DataFrame:
        """A row for each cycle, with its `begin`, `end` and `status`.

        The times are NaN unless the cycle was cut from samples. The status is "used", or the reason
        why the cycle's measurements are not.
        """
        if isinstance(self._record, DataError):
            return pd.DataFrame({"begin": [], "end": [], "status": []}).rename_axis("cycle")
        cycles, origin = self._record.cycle_statuses, self._time_origin
        return cycles.assign(begin=cycles["begin"] - origin, end=cycles["end"] - origin)

    @property
    def columns(self) -> pd.DataFrame:
        """A row for each header or tag of the source, which says what became of it.

        - `name`: the model's name for it.
        - `role`: "input", "parameter", "output", "counter", "ignored" or "unknown".
        - `read`: how its samples became one value for each cycle.
        - `unit` and `model_unit`: what it was converted from and to.
        - `samples` and `bad`: how many samples are good, and how many are not.
        - `first` and `last`: the times of its first and its last good sample.
        - `coverage`: the fraction of the table's cycles in which it has a value.
        """
        record = None if isinstance(self._record, DataError) else self._record
        rows = {}
        for name, series in self._all_series().items():
            signal = self._signals.by_name[name]
            rows[signal.label or name] = {
                "name": name,
                "role": self._role(name),
                "read": record.interpretations[name] if record else "",
                "unit": signal.unit,
                "model_unit": self._system.units.get(name.split("[")[0], ""),
                "samples": len(series),
                "bad": int(signal.is_bad.sum()),
                "first": series.index.min(),
                "last": series.index.max(),
                "coverage": self._coverage(name, record) if record else np.nan,
            }
        blanks = dict.fromkeys(("name", "read", "unit", "model_unit"), "")
        rows |= {label: blanks | {"role": role} for label, role in self._signals.left_out.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").fillna({"samples": 0, "bad": 0})
        return table.astype({count: int for count in ("samples", "bad") if count in table})

    def plot(
        self, names: Sequence[str] | None = None, *, axes: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw the samples of each signal, with the cycles and their values over them.

        Args:
            names: The signals to draw, one panel each. By default they are the first eight.
            axes: Matplotlib axes to draw in, one for each signal. By default a new figure is made.

        Returns:
            The figure. Cycles whose measurements are not used are shaded.

        Raises:
            DataError: If the data has no signal of such a name.
            ModelError: If there are too few `axes`.
        """
        series = self._all_series()
        names = [names] if isinstance(names, str) else names or list(series)[:_DEFAULT_PANELS]
        for name in names:
            if name not in series:
                raise DataError(f"The data has no signal {name!r}. Choose from: {listing(series)}.")
        timed_cycles = self.cycles.dropna()
        table = self.table.reindex(timed_cycles.index) if len(timed_cycles) else pd.DataFrame()
        panels = []
        for name in names:
            label = plotting.label(name, self._system.units)
            is_held = self._role(name) != "output"
            panels.append((label, series[name], table.get(name), is_held))
        axis_label = plotting.label(self._signals.axis, self._system.axis_units)
        timed_cycles = timed_cycles.assign(used=timed_cycles["status"] == USED)
        return plotting.signals(panels, timed_cycles, axis_label, axes)

    def __repr__(self) -> str:
        columns = self.columns.to_string(na_rep="", float_format="{:.5g}".format)
        if isinstance(self._record, DataError):
            return f"{columns}\n\nNo cycles: {self._record}"
        cycles = self.cycles
        unused = cycles[cycles["status"] != USED].dropna(axis="columns")
        summary = f"{len(cycles) - len(unused)} of {len(cycles)} cycles are used."
        details = f"\n{unused.to_string(max_rows=20)}" if len(unused) else ""
        return f"{columns}\n\n{summary}{details}"

    def _all_series(self) -> dict[str, pd.Series]:
        """Return the good samples of all signals, with the counter."""
        series = {}
        for name, signal in self._signals.by_name.items():
            index = pd.Index(signal.good.times - self._time_origin, name=self._signals.axis)
            series[name] = pd.Series(signal.good.values, index, name=name, copy=True)
        return series

    def _role(self, name: str) -> str:
        settings = self._system.settings
        if name in settings.layout:
            return "input" if name in settings.inputs else "parameter"
        return "counter" if name == "cycle" else "output"

    def _coverage(self, name: str, record: Record) -> float:
        if self._role(name) != "output":
            return 1.0
        outputs = self._system.readout.layout
        entries = outputs.where(output_name(name, outputs))
        return float(np.isfinite(record.measured[:, entries]).mean())


def describe_data(
    source: DataSource, process: Process, **options: Unpack[HintKeywords]
) -> DataDescription:
    """Read a source as `read_data` does, and say what each column and each cycle was taken for.

    It also serves data from which no cycle can be formed, such as a breakthrough curve.

    Args:
        source: A CSV or .xlsx file, a DataFrame or a run.
        process: The model, which gives the names, the units and the length of a cycle.
        **options: Any of the options of `read_data`.

    Returns:
        The description. Print it, or call its `plot`.

    Raises:
        DataError: If an option is unknown, or the source cannot be read into signals. An error in
            forming cycles from them is only shown in the description.
        ModelError: If `process` is no `Process`.

    Warns:
        ResultWarning: Wherever `read_data` does.

    Examples:
        >>> import pandas as pd
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> export = pd.DataFrame({"cycle": [0, 1], "FT102": [1.5, 1.6], "AT201": [95.0, None]})
        >>> tags = {"FT102": "Q_II", "AT201": "extract_purity (%)"}
        >>> description = rc.describe_data(export, smb.build(), tags=tags)
        >>> description.columns[["name", "role", "coverage"]]
                         name    role  coverage
        FT102            Q_II   input       1.0
        AT201  extract_purity  output       0.5
        >>> description.cycles["status"].tolist()
        ['used', 'no measurement']
    """
    system = system_of(process)
    known = [field.name for field in dataclasses.fields(UserHints)]
    for name in options:
        if name not in known:
            raise DataError(f"Unknown option {name!r}. Choose from: {', '.join(known)}.")
    hints = UserHints(**options)
    signals = read_signals(source, system, hints)
    try:
        record = build_record(signals, system, system.settings.nominal, hints)
    except DataError as error:
        return DataDescription(signals, error, system)
    return DataDescription(signals, record, system)
