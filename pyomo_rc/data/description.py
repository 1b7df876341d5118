"""Say what the reader understood of a source, and draw it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.data.reader import USED, Record, record_of
from pyomo_rc.data.signals import Signals
from pyomo_rc.data.sources import read_signals
from pyomo_rc.data.user_hints import Reading
from pyomo_rc.errors import DataError, listing
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System

_MOST_PANELS = 8


class DataDescription:
    """How a source was read; made by `describe_data`.

    Times are in the model's unit. They count from `cycle_start`, or else for a calendar's times
    from the first sample.
    """

    def __init__(self, signals: Signals, record: Record | DataError, system: System) -> None:
        self._signals, self._record, self._system = signals, record, system
        first = min((signal.marks[0] for signal in signals.by_name.values()), default=0.0)
        self._origin = first * signals.is_absolute if signals.start is None else signals.start

    @property
    def table(self) -> pd.DataFrame:
        """What `read_data` gives. It raises the same error if no cycle could be cut."""
        if isinstance(self._record, DataError):
            raise DataError(str(self._record))
        return self._record.table(self._system)

    @property
    def signals(self) -> dict[str, pd.Series]:
        """Each name's good samples in the model's units, by time or by cycle; not the counter's."""
        return {name: values for name, values in self._series().items() if name != "cycle"}

    def _series(self) -> dict[str, pd.Series]:
        return {
            name: pd.Series(
                signal.good.values,
                pd.Index(signal.good.marks - self._origin, name=self._signals.clock),
                name=name,
                copy=True,
            )
            for name, signal in self._signals.by_name.items()
        }

    @property
    def cycles(self) -> pd.DataFrame:
        """Each cycle's `begin` and `end`, if it was cut from samples, and its `status`: "used", or
        why its measurements are not."""
        if isinstance(self._record, DataError):
            return pd.DataFrame({"begin": [], "end": [], "status": []}).rename_axis("cycle")
        cuts = self._record.cuts
        return cuts.assign(begin=cuts["begin"] - self._origin, end=cuts["end"] - self._origin)

    @property
    def columns(self) -> pd.DataFrame:
        """A row for each header or tag: the model's `name`, its `role` and how it was `read`; its
        `unit` and the `model_unit`; how many `samples` are good and how many `bad`; the `first` and
        the `last` time; and its `coverage`, the share of the table's cycles with a value."""
        system, rows = self._system, {}
        record = None if isinstance(self._record, DataError) else self._record
        for name, values in self._series().items():
            signal = self._signals.by_name[name]
            rows[signal.label or name] = {
                "name": name,
                "role": self._role(name),
                "read": record.meanings[name] if record else "",
                "unit": signal.unit,
                "model_unit": system.units.get(name.split("[")[0], ""),
                "samples": len(values),
                "bad": int(signal.bad.sum()),
                "first": values.index.min(),
                "last": values.index.max(),
                "coverage": self._coverage(name, record) if record else np.nan,
            }
        texts = dict.fromkeys(("name", "read", "unit", "model_unit"), "")
        rows |= {label: texts | {"role": why} for label, why in self._signals.left_out.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        return table.fillna({"samples": 0, "bad": 0}).astype(
            {k: int for k in ("samples", "bad") if k in table}
        )

    def _role(self, name: str) -> str:
        settings = self._system.settings
        if name in settings.layout:
            return "input" if name in settings.inputs else "parameter"
        return "counter" if name == "cycle" else "output"

    def _coverage(self, name: str, record: Record) -> float:
        outputs = self._system.readout.layout
        if self._role(name) != "output":
            return 1.0
        entries = outputs.where(name if name in outputs else name.rsplit(".", 1)[0])
        return float(np.isfinite(record.measured[:, entries]).mean())

    def plot(self, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Draw the raw signals, with the cycles and their values over them.

        Args:
            names: The signals to draw; by default the first eight.
            axes: One for each.

        Returns:
            The figure. Cycles whose measurements are not used are shaded.
        """
        signals, cycles, system = self._series(), self.cycles, self._system
        names = [names] if isinstance(names, str) else names or list(signals)[:_MOST_PANELS]
        for name in (name for name in names if name not in signals):
            raise DataError(f"The data has no signal {name!r}. Choose from: {listing(signals)}.")
        cut = cycles.dropna()
        table = self.table.reindex(cut.index) if len(cut) else pd.DataFrame()
        panels = [
            (
                plotting.label(name, system.units),
                signals[name],
                table.get(name),
                self._role(name) != "output",
            )
            for name in names
        ]
        along = plotting.label(self._signals.clock, system.axis_units)
        return plotting.signals(panels, cut.assign(used=cut["status"] == USED), along, axes)

    def __repr__(self) -> str:
        columns = self.columns.to_string(na_rep="", float_format="{:.5g}".format)
        if isinstance(self._record, DataError):
            return f"{columns}\n\nNo cycles: {self._record}"
        cycles = self.cycles
        unused = cycles[cycles["status"] != USED].dropna(axis="columns")
        summary = f"{len(cycles) - len(unused)} of {len(cycles)} cycles are used."
        details = f"\n{unused.to_string(max_rows=20)}" if len(unused) else ""
        return f"{columns}\n\n{summary}{details}"


def describe_data(source: Any, process: Process, **options: Any) -> DataDescription:
    """Read a source as `read_data` does, and say what each column and each cycle was taken for.

    It also serves data from which no cycle can be cut, such as a breakthrough curve.

    Args:
        source: A CSV or .xlsx file, a DataFrame or a run.
        process: Gives the names, the units and the length of a cycle.
        options: Those of `read_data`.

    Returns:
        The description. Print it, or call its `plot`.

    Raises:
        DataError: If the source cannot be read into signals.
    """
    system, known = system_of(process), Reading.__dataclass_fields__
    for name in (name for name in options if name not in known):
        raise DataError(f"Unknown option {name!r}. Choose from: {', '.join(known)}.")
    signals = read_signals(source, system, reading := Reading(**options))
    try:
        record = record_of(signals, system, system.settings.nominal, reading)
    except DataError as error:
        return DataDescription(signals, error, system)
    return DataDescription(signals, record, system)
