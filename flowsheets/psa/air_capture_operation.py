"""Running direct air capture: its controller's tuning, steady states, a design, and the weather."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa.air_capture_plant import OPERATION, WEATHER, direct_air_capture
from flowsheets.scenarios import Outcome, grid_of_axes
from flowsheets.tuning import repetitive_controller

HELD = ("recovery",)
_MOVED = ("t_ads",)
"""Warm sorbent holds less, so it must take air for a shorter time. That acts in the same cycle."""
_RANGE = 1.5
"""Each moved input stays within this factor of its nominal value. A far shorter adsorption lowers
the recovery again, so the gain changes its sign."""
_MOST_MOVE = 0.3
"""Of the nominal value. A cycle lasts hours, so the air may be 10 K warmer in the next."""
_MOVE_WEIGHT = 3e-4
"""For moves as shares of the nominal values. It is small, since a timer costs nothing to move."""
_MOVES = 2
"""Cycles of the forecast that a plan uses. The bed forgets its start within two."""
_NOISE = 0.002
"""Of the measured recovery, as in the CO2 benchmark."""
_DRIFT = 0.001
"""Of the recovery's bias, per cycle. The sorbent ages far more slowly than the weather turns."""
_FORECAST_ERROR = 0.5
"""K, as a standard deviation. Undeclared, it would pass for a wrong model, and slow the moves."""

CASES: Mapping[str, Mapping[str, float]] = {
    "base": OPERATION,
    "short": {**OPERATION, "P_vac": 10000.0, "t_ads": 4000.0, "t_des": 600.0},
}
OUTDOORS: Mapping[str, float] = {**CASES["short"], "t_ads": 5500.0}
"""For the closed loop. It has over five cycles a day, and the bed breaks through far enough for
t_ads to move the recovery either way."""
_FIGURES = ["purity", "recovery", "productivity", "heat", "vacuum_work", "t_heat", "t_cool"]
_DESIGN_BOUNDS = {
    "t_ads": (2000, 20000),
    "t_des": (200, 20000),
    "P_vac": (10000, 30000),
    "T_hot": (371.15, 373.15),
    "T_heated": (345, 370.15),
}
"""The resin degrades above 100 °C, and the heating ends only on a level below the jacket's."""
PRODUCTIVITY = 4.5
"""kg/(m³ h), which the design must reach."""
COARSE = 5
"""Cells, where many solves are needed."""
_HOUR, _DAY = 3600.0, 86400.0
_SWING = 8.0
"""K. The amplitude of the air's temperature about its mean."""


def tuning(process: rc.Process, options: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords of a `RepetitiveController` that holds the recovery by moving t_ads.

    It estimates no parameter, so all of the weather can be given as its `forecast`. `options` are
    the caller's own keywords, which go on top of these.
    """
    nominal = {**process.inputs, **dict(options.get("inputs") or {})}
    moved = options.get("manipulate") or list(_MOVED)
    sizes = {name: nominal[name] for name in moved if name in nominal}
    return {
        "manipulate": moved,
        "horizon": _MOVES + 1,
        "moves": _MOVES,
        "weights": 1.0,
        "move_weights": {name: _MOVE_WEIGHT / size**2 for name, size in sizes.items()},
        "max_move": {name: _MOST_MOVE * size for name, size in sizes.items()},
        "bounds": {name: (size / _RANGE, size * _RANGE) for name, size in sizes.items()},
        "noise": dict.fromkeys(HELD, _NOISE),
        "drift": dict.fromkeys(HELD, _DRIFT),
        "process_noise": {"T_amb": _FORECAST_ERROR},
        "window": 2,
        "detours": False,
    }


def air_temperature(time: Any) -> Any:
    """In K, at a time in s. It starts at its mean, and rises. The dew point stays as it is."""
    return WEATHER["T_amb"] + _SWING * np.sin(2 * np.pi * time / _DAY)


class Outdoors(rc.SimulatedPlant):
    """The plant under a daily swing. A cycle has the air of the middle of its adsorption.

    The weather goes by the clock, but a forecast goes by cycles, whose lengths are results. So
    after each cycle the `listener` gets a new one, which expects the next to last as this one did.

    Attributes:
        log: A row for each cycle, with the `hour` in which it adsorbed.
    """

    def __init__(
        self, process: rc.Process, start: rc.CSS, listener: rc.Controller | None = None
    ) -> None:
        super().__init__(process, start=start)
        self._inputs, self._listener, self._clock = dict(start.inputs), listener, 0.0
        self._random = np.random.default_rng(1)
        self.log: list[dict[str, float]] = []

    def advance(self, inputs: Any) -> dict[str, Any]:
        """Run one cycle, and return its outputs."""
        self._inputs |= inputs
        t_ads = float(self._inputs["t_ads"])
        middle = self._clock + t_ads / 2
        self.change({"T_amb": air_temperature(middle)})
        outputs = super().advance(inputs)
        timers = sum(self._inputs[name] for name in ("t_ads", "t_evac", "t_des", "t_press"))
        period = float(timers + outputs["t_heat"] + outputs["t_cool"])
        self._clock += period
        self.log.append(
            {"hour": middle / _HOUR, "T_amb": air_temperature(middle), "t_ads": t_ads}
            | {"period": period / _HOUR}
            | {name: float(outputs[name]) for name in _FIGURES}
        )
        if self._listener is not None:
            ahead = np.arange(1, _MOVES + 1)
            errors = _FORECAST_ERROR * self._random.standard_normal(_MOVES)
            expected = air_temperature(middle + ahead * period) + errors
            self._listener.forecast = pd.DataFrame({"T_amb": expected}, len(self.log) - 1 + ahead)
        return outputs


def through_the_weather(cycles: int, cells: int) -> dict[str, pd.DataFrame]:
    """`OUTDOORS` on so many cells: left alone, and under a controller with a coarse model.

    Each table has a row per cycle. Its `error` is the true recovery less that of the steady state.
    """
    model, process = (direct_air_capture(**OUTDOORS, cells=n) for n in (COARSE, cells))
    css = rc.solve_css(process, check_grid=False)
    plants = {"open loop": Outdoors(process, css)}
    for _ in range(cycles):
        plants["open loop"].advance({})
    options = {"setpoints": css.outputs[list(HELD)], "check_grid": False}
    for label, is_told in (("no forecast", False), ("forecast", True)):
        controller = repetitive_controller(model, HELD, tuning(model, options) | options)
        plants[label] = Outdoors(process, css, controller if is_told else None)
        rc.run_closed_loop(
            plants[label], controller, cycles=cycles, noise=dict.fromkeys(HELD, _NOISE)
        )
    tables = {label: pd.DataFrame(own.log).rename_axis("cycle") for label, own in plants.items()}
    return {
        label: table.assign(error=table["recovery"] - css.outputs["recovery"])
        for label, table in tables.items()
    }


def _plot_weather(tables: Mapping[str, pd.DataFrame]) -> Any:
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


def _plot_cycles(found: Mapping[str, rc.CSS]) -> Any:
    """The bed's mean temperature and loadings along each cycle."""
    figure, axes = grid_of_axes(3, 1, sharex=True)
    labels = {"T": "temperature (K)", "q[CO2]": "CO2 (mol/kg)", "q[H2O]": "water (mol/kg)"}
    for ax, (variable, label) in zip(axes[:, 0], labels.items(), strict=True):
        for name, css in found.items():
            mean = pd.concat([css.profile(f"{step}.{variable}") for step in css.phases]).mean(
                axis=1
            )
            ax.plot(mean.index / _HOUR, mean, label=name)
        ax.set_ylabel(label)
    axes[0, 0].legend()
    axes[-1, 0].set_xlabel("time (h)")
    return figure


def air_capture() -> Outcome:
    """Direct air capture's steady states with a long and a short desorption, from a clean bed."""
    plant = direct_air_capture()
    found = {name: rc.solve_css(plant, inputs=case) for name, case in CASES.items()}
    summary = pd.DataFrame(
        {name: css.outputs[_FIGURES] for name, css in found.items()}, dtype=float
    )
    return Outcome(found, summary.T, _plot_cycles(found))


def air_capture_heat() -> Outcome:
    """The least heat per tonne of CO2 from air at 4.5 kg/(m³ h), on a coarse grid."""
    plant = direct_air_capture(**CASES["short"], cells=COARSE)
    best = rc.optimize_css(
        plant,
        minimize=lambda v: v["heat"],
        subject_to=lambda v: {"productivity": v["productivity"] >= PRODUCTIVITY},
        free=list(_DESIGN_BOUNDS),
        bounds=_DESIGN_BOUNDS,
        check_grid=False,
    )
    found = {"start": rc.solve_css(plant, check_grid=False), "optimum": best}
    rows = {
        name: {**css.outputs[_FIGURES], **css.inputs[list(_DESIGN_BOUNDS)]}
        for name, css in found.items()
    }
    return Outcome(found, pd.DataFrame(rows).T, _plot_cycles(found))


def air_capture_weather() -> Outcome:
    """The recovery from air that swings by ±8 K each day, with and without a forecast."""
    tables = through_the_weather(cycles=24, cells=10)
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
