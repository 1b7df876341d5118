"""The cyclic steady state as a result: the class `CSS`, and the data that it stores.

A `CSS` is plain data, so it can be saved and pickled. While it also knows its process, it can build
the periodic Pyomo model and compute gains.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pyomo_rc import plotting, storage
from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.dynamics import grid_transfer
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.domain import touches_zero
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import LEADING_MULTIPLIERS, steady_response
from pyomo_rc.dynamics.result_schema import QuantityKind, ResultData
from pyomo_rc.dynamics.results import Result, common_data, values_of
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ModelError, warn
from pyomo_rc.modeling.names import families, select
from pyomo_rc.modeling.periodic.pyomo_model import PeriodicModel, PhaseEnd
from pyomo_rc.modeling.periodic.solver_forms import extend_roots
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process, stream_table_function

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEUTRAL = 1e-7
"""A Floquet multiplier this near 1 counts as 1: the steady state is then not isolated."""
_SPLIT_PAIR = 1e-2
"""Two multipliers this near 1 may be a double one that the grid has split."""
_MAX_PANELS = 6


def loaded_periodic(model: CycleMap, cycle: Cycle, free: Sequence[int] = ()) -> PeriodicModel:
    """The periodic Pyomo model with a cycle's values, and these entries of the settings free."""
    durations = cycle.outputs[model.system.duration_outputs]
    stops = filter(None, (solution.stop for solution in cycle.phases))
    ends = [PhaseEnd(stop.level, duration) for stop, duration in zip(stops, durations, strict=True)]
    periodic = PeriodicModel(model.system, cycle.settings, free, ends)
    if touches_zero(model.steppers, cycle.phases):
        extend_roots(periodic.model)
    periodic.load(model.tables(cycle))
    return periodic


def steady_data(report: ErrorReport[SteadySolution]) -> ResultData:
    """What a `CSS` stores of the report's solution. It warns if that is not isolated."""
    solution = report.solution
    model, cycle = solution.model, solution.cycle
    stability = solution.stability if report.request.check else solution.unchecked_stability()
    isolated = _is_isolated(stability.multipliers)
    if not isolated:
        warn(
            "This cyclic steady state is not isolated: a Floquet multiplier is 1, so others lie "
            "next to it and the result depends on start=."
        )
    # A phase that ends on its level forgets any shift along the orbit. That multiplier is trivial.
    stops = filter(None, (phase.stop for phase in cycle.phases))
    ends_on_level = any(
        not stop.is_skipped and stop.level < len(stop.first_levels) for stop in stops
    )
    leading = stability.multipliers[: min(LEADING_MULTIPLIERS, model.size - ends_on_level)]
    input_count = len(model.system.settings.inputs)
    return {
        **common_data(model, cycle, cycle.state),
        **report.stored_data(),
        "multiplier_error": np.array(stability.error),
        "outputs": cycle.outputs,
        "inputs": cycle.settings[:input_count],
        "parameters": cycle.settings[input_count:],
        "multipliers": np.array([leading.real, leading.imag]),
        "isolated": isolated,
    }


def _is_isolated(multipliers: np.ndarray) -> bool:
    """Whether no multiplier is 1.

    A double one splits by the square root of the grid's error. So a pair is judged by the product
    of its distances from 1.
    """
    near_one = multipliers[np.abs(multipliers - 1) < _SPLIT_PAIR]
    distances = np.sort(np.abs(near_one - 1))
    is_double = (
        len(near_one) > 1
        and distances[:2].prod() < 10 * NEUTRAL
        and np.abs(near_one).max() > 1 - NEUTRAL
    )
    return not (is_double or np.any(distances < NEUTRAL))


class CSS(Result):
    """A cyclic steady state: a cycle that ends in the state that it starts with.

    `solve_css` makes one, and `load` reads one from a file. It can be the `start=` of any job.
    """

    __slots__ = ("_model", "_process")
    _kind = "css"

    def __init__(self, data: Mapping[str, object], process: Process | None = None) -> None:
        super().__init__(data)
        self._process = process
        self._model: Any = None

    def __reduce__(self) -> tuple[type[Self], tuple[object]]:
        self._store_streams()
        return type(self), (self._data,)  # a process cannot be pickled

    def _store_streams(self) -> None:
        """Add the stream table to the data. Only the process can make it, and it is costly."""
        make_table = None if self._process is None else stream_table_function(self._process)
        if make_table is not None and "streams" not in self._data:
            table = make_table(self)
            self._data["streams"] = {
                "rows": [str(label) for label in table.index],
                "columns": [str(label) for label in table.columns],
                "values": table.to_numpy(float),
            }

    def save(self, path: storage.FilePath) -> None:
        """Write the result to a versioned JSON file, which `load` reads.

        Args:
            path: The file. An existing one is replaced.

        Raises:
            DataError: If the file cannot be written.

        Warns:
            ResultWarning: If the name is that of a table or a page, which `report` writes.
        """
        self._store_streams()
        super().save(path)

    @property
    def streams(self) -> pd.DataFrame | None:
        """The stream table, with a column for each stream; None if the process defines none."""
        self._store_streams()
        if (stored := self._data.get("streams")) is None:
            return None
        return pd.DataFrame(stored["values"].copy(), stored["rows"], stored["columns"])

    def _series(self, kind: QuantityKind) -> pd.Series:
        return series(self._layout(kind).unpack(values_of(self, kind)), f"{kind}s")

    @property
    def outputs(self) -> pd.Series:
        """The outputs by name."""
        return self._series("output")

    @property
    def inputs(self) -> pd.Series:
        """The inputs by name: a float for one block, otherwise an array."""
        return self._series("input")

    @property
    def parameters(self) -> pd.Series:
        """The parameters by name."""
        return self._series("parameter")

    @property
    def durations(self) -> pd.Series:
        """How long each phase lasts, by its name; 0 if it is skipped."""
        lengths = [np.ptp(phase["times"]) for phase in self._data["profiles"]]
        return pd.Series(lengths, self.phases, float, "durations")

    @property
    def multipliers(self) -> np.ndarray:
        """The leading Floquet multipliers (up to six), largest modulus first; real if all are.

        If phases end by themselves, their durations move with the state, and the trivial multiplier
        along the orbit is left out. A plant with one state then has none.
        """
        real, imaginary = self._data["multipliers"]
        return real + 1j * imaginary if imaginary.any() else real.copy()

    @property
    def stable(self) -> bool:
        """Whether small upsets die out, even if the largest multiplier is off by its error."""
        return bool(self._data["isolated"] and largest_multiplier(self) < 1 - self._margin())

    def _margin(self) -> float:
        """How far the largest multiplier must be from the unit circle to decide the stability."""
        return max(NEUTRAL, float(self._data["multiplier_error"]))

    def _is_unstable(self) -> bool:
        return bool(self._data["isolated"]) and not largest_multiplier(self) <= 1 + self._margin()

    def _required_process(self) -> Process:
        if self._process is None:
            raise ModelError("This CSS came without its process. Use load(path, process).")
        return self._process

    def _cycle(self, model: CycleMap) -> Cycle:
        """One cycle of the given map, from this state and with these settings."""
        state = grid_transfer.transfer(
            self._data["state_names"], self._data["state"], model.system.state_names
        )
        return model(state, np.append(self._data["inputs"], self._data["parameters"]))

    @property
    def model(self) -> Any:
        """The periodic Pyomo model, loaded with this solution; built when first asked for.

        A result that was loaded without its process raises `ModelError` here.
        """
        if self._model is None:
            model = cycle_map(self._required_process())
            self._model = loaded_periodic(model, self._cycle(model)).model
        return self._model

    @interruptible_single_threaded
    def gains(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The steady-state gains: exact derivatives of the outputs by inputs and parameters.

        Args:
            names: The inputs and parameters. The default is all of them.

        Returns:
            A row for each output and a column for each name, in the model's units. Arrays have a
            row or a column for each entry, such as "feed[0]".

        Raises:
            ModelError: If a name is unknown, the steady state is not isolated, or the result was
                loaded without its process.
        """
        if not self._data["isolated"]:
            raise ModelError("A cyclic steady state that is not isolated has no gains.")
        model = cycle_map(self._required_process())
        layout = model.system.settings.layout
        entries = layout.select(layout.sizes if names is None else names)
        gains = steady_response(Linearization(model, self._cycle(model), entries))[1]
        return pd.DataFrame(
            gains, self._layout("output").labels, [layout.labels[k] for k in entries]
        )

    @interruptible_single_threaded
    def check_grid(self, finer: Process | int = 2) -> pd.DataFrame:
        """Solve again on a finer grid, with the same inputs and parameters.

        Args:
            finer: A factor for `Process.refined`, or the finer process itself.

        Returns:
            For each output its `value`, its value on the `finer` grid, and the `error` between.

        Raises:
            ModelError: If the finer process has other outputs, or a factor is given for a result
                that was loaded without its process.
            ConvergenceError: If no steady state is found on the finer grid.
        """
        process = finer if isinstance(finer, Process) else self._required_process().refined(finer)
        model = cycle_map(process)
        layout = self._layout("output")
        if list(model.system.readout.layout.labels) != layout.labels:
            raise ModelError("The finer process must have the same outputs as this one.")
        settings = model.system.vector(self.inputs, self.parameters)
        state = grid_transfer.transfer(
            self._data["state_names"], self._data["state"], process.states
        )
        coarse, fine = self._data["outputs"], shoot(model, state, settings).outputs
        return pd.DataFrame({"value": coarse, "finer": fine, "error": coarse - fine}, layout.labels)

    def plot(self, *, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the states over one cycle, with a panel for each of the first six.

        Args:
            axes: The axes to draw in, one for each panel. By default a new figure is made.

        Returns:
            The figure.
        """
        names = [
            name
            for number, phase in enumerate(self._data["profiles"])
            for name in families(phase["variables"])
            if number > 0 or select(self._data["state_names"], name)
        ]
        profiles = {name: self.profile(name) for name in names[:_MAX_PANELS]}
        return plotting.profiles(profiles, self._data["axis_units"], axes)

    def plot_multipliers(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the Floquet multipliers and the unit circle in the complex plane.

        Args:
            ax: The axes to draw in. By default a new figure is made.

        Returns:
            The figure.
        """
        return plotting.multipliers(self.multipliers, ax)

    def __repr__(self) -> str:
        stability = "stable" if self.stable else "not stable"
        largest = largest_multiplier(self)
        head = f"<{type(self).__name__}: {stability}, largest multiplier {largest:.4g}>"
        return f"{head}\n{self.outputs.to_string()}" if self._data["output_sizes"] else head


def largest_multiplier(css: CSS) -> float:
    """The modulus of the largest Floquet multiplier; 0 if there is none."""
    return float(np.abs(css.multipliers).max(initial=0.0))


def is_unstable(css: CSS) -> bool:
    """Whether upsets surely grow. A marginal steady state is neither this nor `stable`."""
    return css._is_unstable()  # noqa: SLF001


def process_of(css: CSS) -> Process | None:
    """The process of a result; None if it was loaded without one."""
    return css._process  # noqa: SLF001


def cycle_of(css: CSS, model: CycleMap) -> Cycle:
    """One cycle of the given map, from the state and with the settings of a result."""
    return css._cycle(model)  # noqa: SLF001


def as_row(css: CSS) -> dict[str, object]:
    """The result as a row of a table of many. An optimum's begins with its objective."""
    row = {"objective": css.objective} if hasattr(css, "objective") else {}
    stability = {"multiplier": largest_multiplier(css), "stable": css.stable}
    return {**row, **css.outputs, **css.inputs, **css.parameters, **stability}
