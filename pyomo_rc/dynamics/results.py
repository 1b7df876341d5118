"""Results: plain data that cannot be changed, read out through pandas."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyomo_rc import plotting, storage
from pyomo_rc.dynamics import states
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ModelError, unknown_name
from pyomo_rc.modeling.layout import Layout, named, numbers
from pyomo_rc.modeling.names import families, select, select_states
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.system import System
from pyomo_rc.reports.contents import result_contents
from pyomo_rc.reports.export import warn_if_named_like_a_table_or_page, write_report


def table(layout: Layout, rows: np.ndarray) -> pd.DataFrame:
    """A row per cycle and a column per name; the cells of an array-valued name are arrays."""
    columns = {
        name: rows[:, layout.where(name)[0]] if size is None else list(rows[:, layout.where(name)])
        for name, size in layout.sizes.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows), name="cycle"))


def unchecked(outputs: int) -> dict[str, Any]:
    """The data of a result whose grid is the process's own, and was not checked."""
    return {"error_estimates": np.full(outputs, np.nan), "fineness": 1.0, "adapted": False}


def describe(model: CycleMap, cycle: Cycle | None, state: np.ndarray) -> dict[str, Any]:
    """The part of the stored data that all results share."""
    system = model.system
    return {
        "input_sizes": dict(system.settings.inputs.sizes),
        "parameter_sizes": dict(system.settings.parameters.sizes),
        "output_sizes": dict(system.readout.layout.sizes),
        "units": dict(system.units),
        "axis_units": dict(system.axis_units),
        "state_names": system.state_names,
        "state": state,
        "profiles": [] if cycle is None else model.profiles(cycle),
        **unchecked(len(system.readout.layout)),
    }


def durations_of(system: System, vectors: np.ndarray, outputs: np.ndarray) -> dict[str, Any]:
    """The stored data behind `Run.durations`, from rows of settings and of outputs."""
    return {"phase_names": system.declared.names, "durations": system.durations(vectors, outputs)}


class Result:
    __slots__ = ("_data",)
    _kind: ClassVar[str]

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def _layout(self, kind: str) -> Layout:
        return Layout(kind, self._data[f"{kind}_sizes"])

    @property
    def units(self) -> dict[str, str]:
        """The units of each input, parameter and output; empty where none is known."""
        return dict(self._data["units"])

    @property
    def state(self) -> pd.Series:
        """The state that the next cycle starts with, by variable name."""
        return pd.Series(self._data["state"].copy(), self._data["state_names"], name="state")

    @property
    def phases(self) -> tuple[str, ...]:
        """The names of the cycle's phases."""
        return tuple(phase["phase"] for phase in self._data["profiles"])

    @property
    def error_estimates(self) -> pd.Series:
        """How far the grids put each output off, in its units; NaN if that was not checked.

        For a run it is the largest over the cycles.
        """
        errors = self._layout("output").unpack(self._data["error_estimates"])
        return series(errors, "error_estimates")

    def profile(self, variable: str) -> pd.DataFrame:
        """A variable over the (last) cycle: a row per time since the start of the cycle.

        Name it without its time index. If its last index is a position, leave that out too
        ("T", or "column[1].c[0]") to get a column per position.
        """
        known: list[str] = []
        for phase in self._data["profiles"]:
            names = phase["variables"]
            groups = families(names)
            if entries := select(names, variable):
                positions = groups.get(variable, ([], []))[1]
                columns = pd.Index(positions or [names[k] for k in entries])
                columns.name = "position" if positions else None
                times = pd.Index(phase["times"], name="time")
                return pd.DataFrame(phase["values"][:, entries], times, columns)
            known += groups
        raise unknown_name(variable, "variable", known)

    def plot_profile(self, variable: str, *, ax: Any = None) -> Any:
        """Draw `profile(variable)`, as a space-time map if it has positions. Returns the figure."""
        return plotting.profiles({variable: self.profile(variable)}, self._data["axis_units"], ax)

    def save(self, path: storage.FilePath) -> None:
        """Write the result to a versioned JSON file, which `load` reads."""
        storage.write(path, self._kind, self._data)
        warn_if_named_like_a_table_or_page(path)

    def report(self, path: storage.FilePath) -> None:
        """Write a report for a colleague: settings, outputs, error estimates and warnings.

        Args:
            path: Ends in .html for one self-contained page with figures, or in .xlsx for a
                workbook of the tables.

        Raises:
            DataError: If the suffix is another, a table is too large for a sheet, or the file
                cannot be written. An existing file is then left as it was.
        """
        write_report(path, lambda: result_contents(self))


class Run(Result):
    """Consecutive cycles, numbered from 0."""

    __slots__ = ()
    _kind = "run"

    @property
    def outputs(self) -> pd.DataFrame:
        """The true outputs: a row per cycle, a column per output."""
        return table(self._layout("output"), self._data["outputs"].copy())

    @property
    def inputs(self) -> pd.DataFrame:
        """The inputs of each cycle; an input with several blocks holds arrays."""
        return table(self._layout("input"), self._data["inputs"].copy())

    @property
    def parameters(self) -> pd.DataFrame:
        """The plant's parameters in each cycle."""
        return table(self._layout("parameter"), self._data["parameters"].copy())

    @property
    def durations(self) -> pd.DataFrame:
        """How long each phase lasted: a row per cycle, a column per phase; 0 where it was skipped.

        A file of an earlier release holds only the last cycle's. The others are then NaN.
        """
        index = pd.RangeIndex(len(self._data["outputs"]), name="cycle")
        if "durations" in self._data:
            return pd.DataFrame(self._data["durations"].copy(), index, self._data["phase_names"])
        last = [[np.ptp(phase["times"]) for phase in self._data["profiles"]]]
        return pd.DataFrame(last, index[-1:], self.phases).reindex(index)

    def plot(self, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Draw outputs, inputs or parameters over the cycles, a panel each. Returns the figure."""
        return plotting.panels([self._panel(name) for name in names or self._usual()], axes)

    def _usual(self) -> list[str]:
        return [name for name, size in self._data["output_sizes"].items() if size is None]

    def _panel(self, name: str) -> plotting.Panel:
        for kind in ("output", "input", "parameter"):
            if name in self._layout(kind):
                values = self._data[f"{kind}s"][:, self._layout(kind).where(name)]
                label = plotting.label(name, self._data["units"])
                return plotting.Panel(label, values, held=kind != "output")
        raise unknown_name(name, "name", self._data["units"])

    def __repr__(self) -> str:
        outputs = self.outputs
        return f"<{type(self).__name__} of {len(outputs)} cycles>\n{outputs.tail(3)}"


def as_data(run: Run) -> pd.DataFrame:
    """What a plant's record would hold: its inputs, what was measured, and the parameters that were
    scheduled or measured. The others are what a fit must find out."""
    known = [name for name in run._data.get("known", ()) if name in run._data["parameter_sizes"]]
    return run.inputs.join([run.parameters[known], getattr(run, "measured", run.outputs)])


def start_state(model: CycleMap, start: Any, vector: np.ndarray, guess: bool = False) -> np.ndarray:
    """The state for `start=`: None, a result, or values by variable name.

    A mere `guess` need not meet the model's initial conditions.
    """
    names = model.system.state_names
    if isinstance(start, Result):
        return states.transfer(start._data["state_names"], start._data["state"], names, cells=False)
    if start is not None and not hasattr(start, "items"):
        raise ModelError(f"start must be a CSS, a run or a dict of states, not {start!r}.")
    state = model.first_state(vector, strict=not (guess or named(start, "start")))
    exact = {name: [k] for k, name in enumerate(names)}
    for name, value in named(start, "start"):
        entries = exact.get(name) or select_states(names, name)
        given = numbers(value, f"start[{name!r}]")
        if len(given) not in (1, len(entries)) or not np.isfinite(given).all():
            raise ModelError(f"start[{name!r}] takes 1 or {len(entries)} finite values.")
        state[entries] = given
    return state
