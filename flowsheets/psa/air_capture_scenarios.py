"""The scenarios of direct air capture: steady states, a design, and control through the weather."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa.air_capture_plant import OPERATION, WEATHER, direct_air_capture
from flowsheets.psa.control import AIR_CAPTURE, FORECAST_CYCLES, FORECAST_ERROR, controller
from flowsheets.scenarios import Outcome, grid_of_axes, steady_state_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES: Mapping[str, Mapping[str, float]] = {
    "base": OPERATION,
    "short": {**OPERATION, "P_vac": 10000.0, "t_ads": 4000.0, "t_des": 600.0},
}
OUTDOORS: Mapping[str, float] = {**CASES["short"], "t_ads": 5500.0}
"""The operating point of the closed loop. It has over five cycles a day, and the bed breaks through
far enough for t_ads to move the recovery either way."""
_SUMMARY_OUTPUTS = ["purity", "recovery", "productivity", "heat", "vacuum_work", "t_heat", "t_cool"]
_DESIGN_BOUNDS = {
    "t_ads": (2000, 20000),
    "t_des": (200, 20000),
    "P_vac": (10000, 30000),
    "T_hot": (371.15, 373.15),
    "T_heated": (345, 370.15),
}
"""The resin degrades above 100 °C, and the heating ends only on a level below the jacket's."""
PRODUCTIVITY = 4.5
"""The least that the design must reach, in kg/(m³ h)."""
COARSE = 5
"""The number of cells where many solves are needed."""
_HOUR, _DAY = 3600.0, 86400.0
_DAILY_AMPLITUDE = 8.0
"""In K. The amplitude of the air's temperature about its mean."""


def air_temperature(time: float | np.ndarray) -> np.ndarray:
    """Return the air's temperature in K at a time in s. It starts at its mean, and rises."""
    return WEATHER["T_amb"] + _DAILY_AMPLITUDE * np.sin(2 * np.pi * time / _DAY)


class OutdoorPlant(rc.SimulatedPlant):
    """The plant in air whose temperature swings daily, at a constant dew point.

    A cycle has the air of the middle of its adsorption. The weather goes by the clock, but a
    forecast goes by cycles, whose lengths are results. So after each cycle the `forecast_user` gets
    a new forecast, which assumes that the next cycles last as long as this one.

    Attributes:
        log: A row for each cycle, with the `hour` in which it adsorbed.
    """

    def __init__(
        self, process: rc.Process, start: rc.CSS, forecast_user: rc.Controller | None = None
    ) -> None:
        super().__init__(process, start=start)
        self._latest_inputs = dict(start.inputs)
        self._forecast_user = forecast_user
        self._elapsed_seconds = 0.0
        self._forecast_rng = np.random.default_rng(1)
        self.log: list[dict[str, float]] = []

    def advance(self, inputs: Any) -> dict[str, Any]:
        """Run one cycle, and return its outputs."""
        self._latest_inputs |= inputs
        t_ads = float(self._latest_inputs["t_ads"])
        middle = self._elapsed_seconds + t_ads / 2
        T_amb = float(air_temperature(middle))
        self.change({"T_amb": T_amb})
        outputs = dict(super().advance(inputs))
        timers = sum(self._latest_inputs[name] for name in ("t_ads", "t_evac", "t_des", "t_press"))
        period = float(timers + outputs["t_heat"] + outputs["t_cool"])
        self._elapsed_seconds += period
        self.log.append(
            {"hour": middle / _HOUR, "T_amb": T_amb, "t_ads": t_ads, "period": period / _HOUR}
            | {name: float(outputs[name]) for name in _SUMMARY_OUTPUTS}
        )
        if self._forecast_user is not None:
            ahead = np.arange(1, FORECAST_CYCLES + 1)
            errors = FORECAST_ERROR * self._forecast_rng.standard_normal(FORECAST_CYCLES)
            expected = air_temperature(middle + ahead * period) + errors
            cycles = len(self.log) - 1 + ahead
            self._forecast_user.forecast = pd.DataFrame({"T_amb": expected}, cycles)
        return outputs


def run_outdoors(cycles: int, cells: int) -> dict[str, pd.DataFrame]:
    """Run `OUTDOORS` on so many cells: in open loop, and controlled without and with a forecast.

    Each table has a row per cycle. Its `error` is the true recovery less that of the steady state.
    """
    model = direct_air_capture(**OUTDOORS, cells=COARSE)
    process = direct_air_capture(**OUTDOORS, cells=cells)
    css = rc.solve_css(process, check_grid=False)
    plants = {"open loop": OutdoorPlant(process, css)}
    for _ in range(cycles):
        plants["open loop"].advance({})
    setpoints = css.outputs[list(AIR_CAPTURE.controlled)]
    for label, has_forecast in (("no forecast", False), ("forecast", True)):
        tuned = controller(model, setpoints=setpoints, check_grid=False)
        plants[label] = OutdoorPlant(process, css, tuned if has_forecast else None)
        rc.run_closed_loop(plants[label], tuned, cycles=cycles, noise=AIR_CAPTURE.noise_by_output)
    logs = {label: pd.DataFrame(plant.log).rename_axis("cycle") for label, plant in plants.items()}
    return {
        label: log.assign(error=log["recovery"] - css.outputs["recovery"])
        for label, log in logs.items()
    }


def _plot_weather(tables: Mapping[str, pd.DataFrame]) -> "Figure":
    figure, axes = grid_of_axes(3, 1, sharex=True)
    air, recovery, timer = axes[:, 0]
    hours = np.linspace(0, max(table["hour"].max() for table in tables.values()), 500)
    air.plot(hours, air_temperature(hours * _HOUR), color="0.6", linewidth=1)
    for label, table in tables.items():
        air.plot(table["hour"], table["T_amb"], ".")
        recovery.plot(table["hour"], table["recovery"], ".-", label=label)
        timer.plot(table["hour"], table["t_ads"], ".-")
    setpoint = (table["recovery"] - table["error"]).iloc[0]
    recovery.axhline(setpoint, color="black", linestyle="--", linewidth=1, label="set point")
    air.set_ylabel("T_amb (K)")
    recovery.set_ylabel("recovery")
    timer.set(xlabel="time (h), with a dot for each cycle", ylabel="t_ads (s)")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _plot_cycles(states: Mapping[str, rc.CSS]) -> "Figure":
    """Plot the bed's mean temperature and loadings along each cycle."""
    figure, axes = grid_of_axes(3, 1, sharex=True)
    labels = {"T": "temperature (K)", "q[CO2]": "CO2 (mol/kg)", "q[H2O]": "water (mol/kg)"}
    for ax, (variable, label) in zip(axes[:, 0], labels.items(), strict=True):
        for name, css in states.items():
            profiles = pd.concat([css.profile(f"{step}.{variable}") for step in css.phases])
            mean = profiles.mean(axis=1)
            ax.plot(mean.index / _HOUR, mean, label=name)
        ax.set_ylabel(label)
    axes[0, 0].legend()
    axes[-1, 0].set_xlabel("time (h)")
    return figure


def air_capture() -> Outcome:
    """Direct air capture's steady states with a long and a short desorption, from a clean bed.

    Returns:
        The steady states, with their figures of merit and the times to heat and to cool.
    """
    plant = direct_air_capture()
    states = {name: rc.solve_css(plant, inputs=case) for name, case in CASES.items()}
    return Outcome(states, steady_state_table(states, _SUMMARY_OUTPUTS), _plot_cycles(states))


def air_capture_heat() -> Outcome:
    """The least heat per tonne of CO2 from air at 4.5 kg/(m³ h), on a coarse grid.

    Returns:
        The starting point and the optimum, with their figures of merit and design variables.
    """
    plant = direct_air_capture(**CASES["short"], cells=COARSE)
    best = rc.optimize_css(
        plant,
        minimize=lambda v: v["heat"],
        subject_to=lambda v: {"productivity": v["productivity"] >= PRODUCTIVITY},
        free=list(_DESIGN_BOUNDS),
        bounds=_DESIGN_BOUNDS,
        check_grid=False,
    )
    states = {"start": rc.solve_css(plant, check_grid=False), "optimum": best}
    summary = steady_state_table(states, _SUMMARY_OUTPUTS, list(_DESIGN_BOUNDS))
    return Outcome(states, summary, _plot_cycles(states))


def air_capture_weather() -> Outcome:
    """The recovery from air that swings by ±8 K each day, with and without a forecast.

    Returns:
        The log of each run, and a table of their errors in the recovery.
    """
    tables = run_outdoors(cycles=24, cells=10)
    rows = {
        label: {
            "rms_error": np.sqrt((table["error"] ** 2).mean()),
            "largest_error": table["error"].abs().max(),
            "cycles_per_day": _DAY / _HOUR / table["period"].mean(),
        }
        for label, table in tables.items()
    }
    return Outcome(tables, pd.DataFrame(rows).T, _plot_weather(tables))


SCENARIOS = (air_capture, air_capture_heat, air_capture_weather)
