"""`ClosedLoopRun`, the result of `run_closed_loop`: tables, figures of merit, and the plot.

`run_log` assembles the data that it presents.
"""

import dataclasses

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.dynamics.results import Run, cycle_table
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout


class ClosedLoopRun(Run):
    """A `Run` that also holds the controller's measurements, set points, estimates and alarms.

    `run_closed_loop` returns it. Each of its tables has a row for each cycle.
    """

    __slots__ = ()
    _kind = "closed loop"

    def _output_table(self, values: np.ndarray) -> pd.DataFrame:
        """Tabulate values of the shape (cycles, outputs), without outputs that are all NaN."""
        layout = self._layout("output")
        names = [name for name in layout.sizes if not np.isnan(values[:, layout.where(name)]).all()]
        return cycle_table(layout, values.copy())[names]

    @property
    def measured(self) -> pd.DataFrame:
        """What the controller was told at the end of each cycle: with noise, delays and gaps."""
        return self._output_table(self._data["measured"])

    @property
    def setpoints(self) -> pd.DataFrame:
        """The set points of each cycle. For a range, it is the point nearest to the output."""
        return self._output_table(self._data["setpoints"])

    @property
    def estimates(self) -> pd.DataFrame:
        """The controller's estimated parameters after each cycle."""
        layout = Layout("estimate", dict.fromkeys(self._data["estimated"]))
        return cycle_table(layout, self._data["estimates"].copy())

    @property
    def steps(self) -> pd.DataFrame:
        """The controller's `status`, `alarms` and `solve_time` (in seconds) after each cycle."""
        columns = {
            "status": self._data["status"],
            "solve_time": self._data["solve_time"],
            "alarms": pd.Series([tuple(names) for names in self._data["alarms"]], dtype=object),
        }
        return pd.DataFrame(columns).rename_axis("cycle")

    @property
    def errors(self) -> pd.DataFrame:
        """The true output minus its set point. For an array, it is the entry furthest off."""
        layout = self._layout("output")
        errors = self._data["outputs"] - self._data["setpoints"]
        cycles = np.arange(len(errors))
        columns = {}
        for name in self.setpoints:
            entry_errors = errors[:, layout.where(name)]
            worst_entries = np.nan_to_num(np.abs(entry_errors), nan=-1).argmax(axis=1)
            columns[name] = entry_errors[cycles, worst_entries]
        return pd.DataFrame(columns, pd.RangeIndex(len(errors), name="cycle"))

    def settling_time(self, band: float, *, after: int = 0, until: int | None = None) -> int | None:
        """Count the cycles that pass before all `errors` stay within a band.

        Args:
            band: The largest absolute error that counts as settled, in the outputs' units.
            after: The cycle from which to count, such as that of a set-point change.
            until: The first cycle that is not looked at. By default the run counts to its end.

        Returns:
            The number of cycles, or None if the last cycle is still outside the band.

        Raises:
            ModelError: If the run has no set points, `band` is not positive, or the span is empty.
        """
        errors = self.errors.iloc[after:until]
        if errors.empty or not band > 0:
            raise ModelError("Settling needs set points, a positive band and at least one cycle.")
        cycles_outside = np.flatnonzero(~(errors.abs() <= band).all(axis=1))
        first_settled = int(cycles_outside.max(initial=-1)) + 1
        return None if first_settled == len(errors) else first_settled

    def summary(self, band: float, *, after: int = 0, until: int | None = None) -> pd.Series:
        """Compute figures of merit over a span of cycles.

        Args:
            band: The largest absolute error that counts as settled, in the outputs' units.
            after: The first cycle of the span.
            until: The first cycle after the span. By default the span lasts to the end.

        Returns:
            The number of `failed_steps`, and the mean `solve_time` of a cycle in seconds. With set
            points, also the `settling_time` in cycles, and the `largest_error`, `rms_error` and
            `final_error` over all outputs that have one.

        Raises:
            ModelError: If the run has set points, and `band` is not positive.
        """
        errors = self.errors.iloc[after:until].abs().to_numpy()
        steps = self.steps.iloc[after:until]
        figures: dict[str, float | None] = {}
        if errors.size:
            figures = {
                "settling_time": self.settling_time(band, after=after, until=until),
                "largest_error": errors.max(),
                "rms_error": np.sqrt(np.mean(errors**2)),
                "final_error": errors[-1].max(),
            }
        figures["failed_steps"] = int((steps["status"] == "failed").sum())
        figures["solve_time"] = steps["solve_time"].mean()
        return pd.Series(figures, dtype=object, name="summary")

    def _default_plot_names(self) -> list[str]:
        """Name the default panels: the outputs with a goal or a limit, and the moved inputs."""
        return list(self._data["shown"])

    def _panel(self, name: str) -> plotting.Panel:
        """Add limits and alarms to a run's panel, and for an output set points and readings."""
        panel = dataclasses.replace(
            super()._panel(name),
            limits=self._data["limits"].get(name, ()),
            alarms=self._data["alarms"],
        )
        layout = self._layout("output")
        if name not in layout:
            return panel
        positions = layout.where(name)
        setpoints = self._data["setpoints"][:, positions]
        measured = self._data["measured"][:, positions]
        shows_readings = len(positions) == 1 and np.any(np.abs(measured - panel.values) > 0)
        return dataclasses.replace(
            panel,
            setpoints=None if np.isnan(setpoints).all() else setpoints,
            measured=measured if shows_readings else None,
        )
