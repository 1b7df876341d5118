"""The result of a closed-loop run."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.dynamics.results import Run, table
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout


class ClosedLoopRun(Run):
    """A `Run` that also holds what the controller was told, what it wanted and how it fared."""

    __slots__ = ()
    _kind = "closed loop"

    def _outputs_like(self, key: str) -> pd.DataFrame:
        layout, values = self._layout("output"), self._data[key]
        used = [name for name in layout.sizes if not np.isnan(values[:, layout.where(name)]).all()]
        return table(layout, values.copy())[used]

    @property
    def measured(self) -> pd.DataFrame:
        """What the controller was told at the end of each cycle: with noise, delays and gaps."""
        return self._outputs_like("measured")

    @property
    def setpoints(self) -> pd.DataFrame:
        """The set points of each cycle. Of a range, the point nearest to the output."""
        return self._outputs_like("setpoints")

    @property
    def estimates(self) -> pd.DataFrame:
        """The controller's estimated parameters after each cycle."""
        layout = Layout("estimate", dict.fromkeys(self._data["estimated"]))
        return table(layout, self._data["estimates"].copy())

    @property
    def steps(self) -> pd.DataFrame:
        """The controller's `status`, `alarms` and `solve_time` (in seconds) after each cycle."""
        columns = {"status": self._data["status"], "solve_time": self._data["solve_time"]}
        alarms = pd.Series([tuple(names) for names in self._data["alarms"]], dtype=object)
        return pd.DataFrame(columns | {"alarms": alarms}).rename_axis("cycle")

    @property
    def errors(self) -> pd.DataFrame:
        """True output less set point; of an array, the entry that is furthest off."""
        layout, errors = self._layout("output"), self._data["outputs"] - self._data["setpoints"]
        columns = {}
        for name in self.setpoints:
            own = errors[:, layout.where(name)]
            columns[name] = own[
                np.arange(len(own)), np.nan_to_num(np.abs(own), nan=-1).argmax(axis=1)
            ]
        return pd.DataFrame(columns, pd.RangeIndex(len(errors), name="cycle"))

    def settling_time(self, band: float, *, after: int = 0, until: int | None = None) -> int | None:
        """How many cycles, from cycle `after`, pass before all errors stay within `band`.

        Cycles from `until` on are not looked at. None means that they never settle.
        """
        errors = self.errors.iloc[after:until]
        if errors.empty or not band > 0:
            raise ModelError("Settling needs set points, a positive band and at least one cycle.")
        outside = np.flatnonzero(~(errors.abs() <= band).all(axis=1))
        count = int(outside.max(initial=-1)) + 1
        return None if count == len(errors) else count

    def summary(self, band: float, *, after: int = 0, until: int | None = None) -> pd.Series:
        """Settling time, errors, failed steps and solve time over the same span of cycles."""
        errors, steps = self.errors.iloc[after:until].abs().to_numpy(), self.steps.iloc[after:until]
        figures: dict[str, Any] = {}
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

    def _usual(self) -> list[str]:
        return list(self._data["shown"])

    def _panel(self, name: str) -> plotting.Panel:
        limits, alarms = self._data["limits"].get(name, ()), self._data["alarms"]
        panel = dataclasses.replace(super()._panel(name), limits=limits, alarms=alarms)
        if name not in self._layout("output"):
            return panel
        places = self._layout("output").where(name)
        wanted, told = (self._data[key][:, places] for key in ("setpoints", "measured"))
        noisy = len(places) == 1 and np.any(np.abs(told - panel.values) > 0)
        return dataclasses.replace(
            panel,
            setpoints=None if np.isnan(wanted).all() else wanted,
            measured=told if noisy else None,
        )
