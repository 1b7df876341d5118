"""The cyclic steady state as a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting, storage
from pyomo_rc.accuracy.refinement import ErrorReport
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.dynamics import states
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.domain import touches_zero
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import LEADING, steady_response
from pyomo_rc.dynamics.results import Result, describe
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ModelError, warn
from pyomo_rc.modeling.names import families, select
from pyomo_rc.modeling.periodic.pyomo_model import End, Periodic
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.reading.rules import extend_roots

_NEUTRAL = 1e-7


def loaded_periodic(model: CycleMap, cycle: Cycle, free: Sequence[int] = ()) -> Periodic:
    found = cycle.outputs[model.system.duration_outputs]
    stops = filter(None, (solution.stop for solution in cycle.phases))
    ends = [End(stop.level, duration) for stop, duration in zip(stops, found, strict=True)]
    periodic = Periodic(model.system, cycle.vector, free, ends)
    if touches_zero(model.steppers, cycle.phases):
        extend_roots(periodic.model)
    periodic.load(model.tables(cycle))
    return periodic


def steady_data(verdict: ErrorReport[Steady]) -> dict[str, Any]:
    solution = verdict.solution
    model, cycle = solution.model, solution.cycle
    stability = solution.stability if verdict.request.check else solution.unchecked_stability()
    found = stability.multipliers
    # A double multiplier splits by the square root of the grid's error, but its product does not.
    near = found[np.abs(found - 1) < 1e-2]
    closest = np.sort(np.abs(near - 1))
    paired = (
        len(near) > 1 and closest[:2].prod() < 10 * _NEUTRAL and np.abs(near).max() > 1 - _NEUTRAL
    )
    isolated = not (paired or np.any(closest < _NEUTRAL))
    if not isolated:
        warn(
            "This cyclic steady state is not isolated: a Floquet multiplier is 1, so others lie "
            "next to it and the result depends on start=."
        )
    split = len(model.system.settings.inputs)
    # A phase that ends on its level forgets any shift along the orbit. That multiplier is trivial.
    is_on_level = any(
        own.stop and not own.stop.is_skipped and own.stop.level < len(own.stop.first_levels)
        for own in cycle.phases
    )
    leading = found[: min(LEADING, model.size - is_on_level)]
    return (
        describe(model, cycle, cycle.state)
        | verdict.data()
        | {
            "multiplier_error": np.array(stability.error),
            "outputs": cycle.outputs,
            "inputs": cycle.vector[:split],
            "parameters": cycle.vector[split:],
            "multipliers": np.array([leading.real, leading.imag]),
            "isolated": bool(isolated),
        }
    )


class CSS(Result):
    """A cyclic steady state."""

    __slots__ = ("_model", "_process")
    _kind = "css"

    def __init__(self, data: dict[str, Any], process: Process | None = None) -> None:
        super().__init__(data)
        self._process, self._model = process, None

    def __reduce__(self) -> Any:
        return type(self), (self._with_streams(),)  # a process cannot be pickled

    def _with_streams(self) -> dict[str, Any]:
        """The data, with the stream table that only the process can make."""
        make = None if self._process is None else self._process._streams
        if make is not None and "streams" not in self._data:
            table = make(self)
            rows, columns = ([str(own) for own in axis] for axis in table.axes)
            self._data["streams"] = {
                "rows": rows,
                "columns": columns,
                "values": table.to_numpy(float),
            }
        return self._data

    def save(self, path: storage.FilePath) -> None:
        """Write the result to a versioned JSON file, which `load` reads."""
        self._with_streams()
        super().save(path)

    @property
    def streams(self) -> pd.DataFrame | None:
        """The stream table, with a column for each stream; None if the process defines none."""
        own = self._with_streams().get("streams")
        return own and pd.DataFrame(own["values"].copy(), own["rows"], own["columns"])

    def _series(self, kind: str) -> pd.Series:
        return series(self._layout(kind).unpack(self._data[f"{kind}s"]), f"{kind}s")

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
        """Whether small upsets die out, beyond the doubt that the grid leaves."""
        margin = max(_NEUTRAL, float(self._data["multiplier_error"]))
        return bool(self._data["isolated"] and largest_multiplier(self) < 1 - margin)

    def _own_process(self) -> Process:
        if self._process is None:
            raise ModelError("This CSS came without its process. Use load(path, process).")
        return self._process

    def _cycle(self, model: CycleMap) -> Cycle:
        state = states.transfer(
            self._data["state_names"], self._data["state"], model.system.state_names
        )
        return model(state, np.append(self._data["inputs"], self._data["parameters"]))

    @property
    def model(self) -> Any:
        """The periodic Pyomo model, loaded with this solution; built when first asked for."""
        if self._model is None:
            model = cycle_map(self._own_process())
            self._model = loaded_periodic(model, self._cycle(model)).model
        return self._model

    @interruptible_single_threaded
    def gains(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Exact derivatives of the steady outputs (rows) by inputs and parameters (columns).

        Arrays have a row or column per entry, such as "feed[0]". `names` picks the columns.
        """
        if not self._data["isolated"]:
            raise ModelError("A cyclic steady state that is not isolated has no gains.")
        model = cycle_map(self._own_process())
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
        """
        process = finer if isinstance(finer, Process) else self._own_process().refined(finer)
        model = cycle_map(process)
        layout = self._layout("output")
        if list(model.system.readout.layout.labels) != layout.labels:
            raise ModelError("The finer process must have the same outputs as this one.")
        vector = model.system.vector(self.inputs, self.parameters)
        state = states.transfer(self._data["state_names"], self._data["state"], process.states)
        own, other = self._data["outputs"], shoot(model, state, vector).outputs
        return pd.DataFrame({"value": own, "finer": other, "error": own - other}, layout.labels)

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the states over one cycle, a panel for each of the first few. Returns the figure."""
        names = [
            name
            for phase in self._data["profiles"]
            for name in families(phase["variables"])
            if phase is not self._data["profiles"][0] or select(self._data["state_names"], name)
        ]
        return plotting.profiles(
            {name: self.profile(name) for name in names[:6]}, self._data["axis_units"], axes
        )

    def plot_multipliers(self, *, ax: Any = None) -> Any:
        """Draw the multipliers and the unit circle. Returns the figure."""
        return plotting.multipliers(self.multipliers, ax)

    def __repr__(self) -> str:
        stability = "stable" if self.stable else "not stable"
        largest = largest_multiplier(self)
        head = f"<{type(self).__name__}: {stability}, largest multiplier {largest:.4g}>"
        return f"{head}\n{self.outputs.to_string()}" if self._data["output_sizes"] else head


def largest_multiplier(css: CSS) -> float:
    return float(np.abs(css.multipliers).max(initial=0.0))


def as_row(css: CSS) -> dict[str, Any]:
    """For a table of many."""
    row = {"objective": css._data["objective"]} if "objective" in css._data else {}
    stability = {"multiplier": largest_multiplier(css), "stable": css.stable}
    return row | {**css.outputs, **css.inputs, **css.parameters} | stability
