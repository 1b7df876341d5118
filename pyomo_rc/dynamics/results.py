"""The base class of all results, and `Run`, the result of a simulation.

A result holds only plain data (`result_schema`), so it can be saved and pickled, and outlives its
model. Its properties return copies, as pandas objects. The functions at the end of this module are
the library's access to that data.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from pyomo_rc import plotting, storage
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.dynamics.result_schema import QuantityKind, ResultData
from pyomo_rc.errors import ModelError, unknown_name
from pyomo_rc.modeling.layout import Layout, named, numbers
from pyomo_rc.modeling.names import families, select, select_states
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.system import System
from pyomo_rc.reports.contents import result_contents
from pyomo_rc.reports.export import warn_if_named_like_a_table_or_page, write_report
from pyomo_rc.reports.protocols import ResultInternals, StoredData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOTTED_KINDS: tuple[QuantityKind, ...] = "output", "input", "parameter"


def cycle_table(layout: Layout, rows: np.ndarray) -> pd.DataFrame:
    """Turn an array (cycles, entries) into a table with a row per cycle and a column per name.

    The cells of an array-valued name are arrays.
    """
    columns = {
        name: rows[:, layout.where(name)[0]] if size is None else list(rows[:, layout.where(name)])
        for name, size in layout.sizes.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows), name="cycle"))


def unchecked_grid_data(outputs: int) -> ResultData:
    """Return what a result with this many outputs stores about a grid that was not checked."""
    return {"error_estimates": np.full(outputs, np.nan), "fineness": 1.0, "adapted": False}


def common_data(model: CycleMap, last_cycle: Cycle | None, state: np.ndarray) -> ResultData:
    """Return the data that all results share. `state` is that of the next cycle's start."""
    system = model.system
    data: ResultData = {
        "input_sizes": dict(system.settings.inputs.sizes),
        "parameter_sizes": dict(system.settings.parameters.sizes),
        "output_sizes": dict(system.readout.layout.sizes),
        "units": dict(system.units),
        "axis_units": dict(system.axis_units),
        "state_names": system.state_names,
        "state": state,
        "profiles": [] if last_cycle is None else model.profiles(last_cycle),
    }
    return data | unchecked_grid_data(len(system.readout.layout))


def durations_of(system: System, settings: np.ndarray, outputs: np.ndarray) -> ResultData:
    """Return the data behind `Run.durations`, from settings and outputs with a row per cycle."""
    return {"phase_names": system.snapshot.names, "durations": system.durations(settings, outputs)}


class Result:
    """What steady states and runs have in common. Users get results from jobs, or from `load`."""

    __slots__ = ("_data",)
    _kind: ClassVar[str]
    """The name of the class in a saved file."""

    def __init__(self, data: Mapping[str, object]) -> None:
        # The data may come from a file, so its type cannot be checked statically.
        self._data = cast(ResultData, data)

    def _layout(self, kind: QuantityKind) -> Layout:
        data = self._data
        if kind == "input":
            return Layout(kind, data["input_sizes"])
        return Layout(kind, data["output_sizes" if kind == "output" else "parameter_sizes"])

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
        """The estimated discretization error of each output, in its units; NaN if not checked.

        For a run it is the largest over the cycles.
        """
        errors = self._layout("output").unpack(self._data["error_estimates"])
        return series(errors, "error_estimates")

    def profile(self, variable: str) -> pd.DataFrame:
        """Tabulate a variable over the cycle, or over the last cycle of a run.

        Args:
            variable: Its name without the time index. If its last index is a position, leave that
                out too ("T", or "column[1].c[0]") to get a column per position.

        Returns:
            A table with a row for the start of the variable's phase and for each collocation
            point. Its index is the time since the start of the cycle.

        Raises:
            ModelError: If the model has no such variable.
        """
        available: list[str] = []
        for phase in self._data["profiles"]:
            names = phase["variables"]
            profiles = families(names)
            if entries := select(names, variable):
                positions = profiles.get(variable, ([], []))[1]
                labels = [names[k] for k in entries]
                columns = pd.Index(positions or labels)
                columns.name = "position" if positions else None
                times = pd.Index(phase["times"], name="time")
                return pd.DataFrame(phase["values"][:, entries], times, columns)
            available += profiles
        raise unknown_name(variable, "variable", available)

    def plot_profile(self, variable: str, *, ax: "Axes | None" = None) -> "Figure":
        """Draw `profile(variable)`: as a space-time map if it has positions, and else as curves.

        Args:
            variable: Its name, as for `profile`.
            ax: The Matplotlib axes to draw in. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Raises:
            ModelError: If the model has no such variable.
        """
        return plotting.profiles({variable: self.profile(variable)}, self._data["axis_units"], ax)

    def save(self, path: storage.FilePath) -> None:
        """Write the result to a versioned JSON file, which `load` reads.

        Args:
            path: The file to write. An existing one is replaced.

        Raises:
            DataError: If the file cannot be written. An existing file is then left as it was.

        Warns:
            ResultWarning: If the name ends like that of a table or a web page, which this is not.
        """
        storage.write(path, self._kind, dict(self._data))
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
        data = cast(StoredData, self._data)
        internals = ResultInternals(self._kind, data, self._layout, self._default_plot_names())
        write_report(path, lambda: result_contents(self, internals))

    def _default_plot_names(self) -> list[str]:
        """List the names that are plotted over the cycles by default. A steady state has none."""
        return []


class Run(Result):
    """Consecutive cycles of a plant, numbered from 0, as `simulate` and `load` return them.

    `outputs`, `inputs`, `parameters` and `durations` are tables with a row per cycle. `profile`
    shows the last cycle in detail. Pass a run as `start=` to go on from where it ended.

    Examples:
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> run = rc.simulate(smb.build(), cycles=3, check_grid=False)
        >>> run.outputs.index.tolist()
        [0, 1, 2]
        >>> run.durations.shape  # three cycles of one phase
        (3, 1)
    """

    __slots__ = ()
    _kind = "run"

    @property
    def outputs(self) -> pd.DataFrame:
        """The true outputs: a row per cycle, a column per output."""
        return cycle_table(self._layout("output"), self._data["outputs"].copy())

    @property
    def inputs(self) -> pd.DataFrame:
        """The inputs of each cycle; an input with several blocks holds arrays."""
        return cycle_table(self._layout("input"), self._data["inputs"].copy())

    @property
    def parameters(self) -> pd.DataFrame:
        """The plant's parameters in each cycle."""
        return cycle_table(self._layout("parameter"), self._data["parameters"].copy())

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

    def plot(
        self,
        names: Sequence[str] | None = None,
        *,
        axes: "Axes | Sequence[Axes] | np.ndarray | None" = None,
    ) -> "Figure":
        """Draw outputs, inputs or parameters over the cycles, in one panel each.

        Args:
            names: What to draw. By default these are all scalar outputs, or for a closed loop the
                controlled and limited outputs and the inputs that were moved.
            axes: Matplotlib axes to draw in, one for each name. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Raises:
            ModelError: If a name is unknown, there is nothing to draw, or there are too few axes.
        """
        return plotting.panels(
            [self._panel(name) for name in names or self._default_plot_names()], axes
        )

    def _default_plot_names(self) -> list[str]:
        """List the names that are plotted by default."""
        return [name for name, size in self._data["output_sizes"].items() if size is None]

    def _panel(self, name: str) -> plotting.Panel:
        for kind in _PLOTTED_KINDS:
            if name in (layout := self._layout(kind)):
                values = values_of(self, kind)[:, layout.where(name)]
                label = plotting.label(name, self._data["units"])
                return plotting.Panel(label, values, held=kind != "output")
        raise unknown_name(name, "name", self._data["units"])

    def __repr__(self) -> str:
        outputs = self.outputs
        return f"<{type(self).__name__} of {len(outputs)} cycles>\n{outputs.tail(3)}"


def data_of(result: Result) -> ResultData:
    """Return the data behind a result. It is not a copy."""
    return result._data  # noqa: SLF001


def kind_of(result: Result | type[Result]) -> str:
    """Return the name under which a result, or a class of results, is saved."""
    return result._kind  # noqa: SLF001


def values_of(result: Result, kind: QuantityKind) -> np.ndarray:
    """Return the stored array of a result's inputs, parameters or outputs. It is not a copy."""
    data = data_of(result)
    return data["inputs" if kind == "input" else "outputs" if kind == "output" else "parameters"]


def as_plant_record(run: Run) -> pd.DataFrame:
    """Tabulate a run as a real plant would have recorded it, for a fit or a replay.

    The table has the inputs, the measured outputs, and the parameters that were scheduled or
    measured. It leaves out the other parameters, which a fit must estimate.
    """
    data = data_of(run)
    known = [name for name in data.get("known", ()) if name in data["parameter_sizes"]]
    return run.inputs.join([run.parameters[known], getattr(run, "measured", run.outputs)])


def start_state(
    model: CycleMap, start: object, settings: np.ndarray, guess: bool = False
) -> np.ndarray:
    """Convert a user's `start=` into a state vector of shape (states,).

    Args:
        start: None for the model's initial conditions, a result for its final state, or values by
            variable name, which override the initial conditions.
        settings: Those of the first cycle, on which the initial conditions may depend.
        guess: Whether the state is only a first guess, and so need not meet those conditions.

    Raises:
        ModelError: If `start` does not fit the model, or the initial conditions cannot be met.
    """
    names = model.system.state_names
    if isinstance(start, Result):
        data = data_of(start)
        return transfer(data["state_names"], data["state"], names, cells=False)
    if start is not None and not hasattr(start, "items"):
        raise ModelError(f"start must be a CSS, a run or a dict of states, not {start!r}.")
    overrides = named(start, "start")
    state = model.initial_state(settings, strict=not (guess or overrides))
    by_full_name = {name: [k] for k, name in enumerate(names)}
    for name, value in overrides:
        entries = by_full_name.get(name) or select_states(names, name)
        values = numbers(value, f"start[{name!r}]")
        if len(values) not in (1, len(entries)) or not np.isfinite(values).all():
            raise ModelError(f"start[{name!r}] takes 1 or {len(entries)} finite values.")
        state[entries] = values
    return state
