"""The hydrogen PSA in operation: its best design, its controller's tuning, and its scenarios."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa import hydrogen_plant
from flowsheets.psa.hydrogen_plant import GASES, OPERATION, PARAMETERS, STEPS
from flowsheets.scenarios import Outcome, grid_of_axes
from flowsheets.tuning import repetitive_controller

CASES: Mapping[str, Mapping[str, float]] = {
    "base": OPERATION,
    "fast": {
        **OPERATION,
        "t_1": 12.0,
        "t_2": 26.0,
        "t_3": 12.0,
        "F_feed": 0.0218,
        "C_eq1": 0.0042,
        "C_eq2": 0.004,
        "C_purge": 0.0018,
        "C_blow": 0.01,
        "C_waste": 0.03,
        "C_press": 0.0017,
    },
}
_FIGURES = ["recovery", "productivity", "impurity", "ppm_CH4", "ppm_CO"]

MOST_IMPURITY = 100.0
"""In ppm."""
DESIGN_BOUNDS: Mapping[str, tuple[float, float]] = {
    "t_1": (8.0, 30.0),
    "t_2": (15.0, 60.0),
    "t_3": (8.0, 30.0),
    "C_purge": (0.0003, 0.003),
}
"""The free settings. The feed and the pressures are the plant's duty, so they stay."""
_DESIGN_GRIDS = 17, 34
"""17 cells overstate the impurity by over half. They only give the finer search its start."""


def most_recovery(
    impurity: float = MOST_IMPURITY, grids: Sequence[int] = _DESIGN_GRIDS
) -> rc.Optimum:
    """The step times and the purge that recover the most hydrogen, at this impurity in ppm.

    `grids` are numbers of cells. The search on each starts from the optimum on the one before.
    """

    def search(cells: int, start: rc.Optimum | None) -> rc.Optimum:
        return rc.optimize_css(
            hydrogen_plant.hydrogen(cells=cells),
            maximize=lambda v: v["recovery"],
            subject_to=lambda v: {"impurity": v["impurity"] <= impurity},
            free=list(DESIGN_BOUNDS),
            bounds=DESIGN_BOUNDS,
            inputs=None if start is None else start.inputs,
            start=start,
            method="shooting",
            check_grid=False,
        )

    best = search(grids[0], None)
    for cells in grids[1:]:
        best = search(cells, best)
    return best


HELD = ("impurity",)
"""The purity, as ppm of all other gases."""
_MOVED = ("t_1", "t_2", "t_3")
"""The usual handle: a shorter cycle loads each bed less, and the feed stays as it is."""
_RANGE = 2.0
"""Each stays within this factor of its nominal value."""
_MOST_MOVE, _MOVE_WEIGHT = 0.05, 0.1
"""For moves as shares of the nominal values."""
NOISE = 2.0
"""Of the product's analyzer, in ppm."""
_HORIZON = 24
"""In quarters: a move has about half its effect by then. The default would wait for the CO2 in the
zeolite, which takes hundreds and hardly reaches the product."""
_WINDOW = 4
"""In quarters, so it holds one product from each bed."""
_FEED = rc.Estimate(bounds=(1e-3, 1.0), spread=0.1, drift=0.005)
"""Each gas of the feed is known to a tenth of its share, and wanders by 1 % in a bed's cycle."""


def tuning(process: rc.Process, options: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords of a `RepetitiveController` that holds the impurity by the step times.

    It tracks the feed's composition. `options` are the user's keywords, which the caller lays over
    these.
    """
    nominal = {**process.inputs, **dict(options.get("inputs") or {})}
    moved = options.get("manipulate") or list(_MOVED)
    sizes = {name: nominal[name] for name in moved if name in nominal}
    return {
        "manipulate": moved,
        "estimate": {"y_feed": _FEED},
        "horizon": _HORIZON,
        "move_weights": {name: _MOVE_WEIGHT / size**2 for name, size in sizes.items()},
        "max_move": {name: _MOST_MOVE * size for name, size in sizes.items()},
        "bounds": {name: (size / _RANGE, size * _RANGE) for name, size in sizes.items()},
        "noise": dict.fromkeys(HELD, NOISE),
        "window": _WINDOW,
    }


UPSET_AT, _DIRTIER = 5, 1.15
"""From this quarter on, the feed has so many times as much of each impurity."""


def through_upset(cells: int = 17, quarters: int = 80) -> dict[str, rc.Run]:
    """The base case through a step in the feed's impurities, in open and in closed loop."""
    plant = hydrogen_plant.hydrogen(cells=cells)
    css = rc.solve_css(plant, check_grid=False)
    impurities = _DIRTIER * np.array(PARAMETERS["y_feed"][1:])
    feed = [1 - impurities.sum(), *impurities]
    step = pd.DataFrame({"y_feed": [feed]}, index=[UPSET_AT])
    options = {"setpoints": css.outputs[list(HELD)], "start": css, "check_grid": False}
    tuned = repetitive_controller(plant, HELD, tuning(plant, options) | options)
    noise = dict.fromkeys(HELD, NOISE)
    return {
        "open loop": rc.simulate(
            plant, cycles=quarters, start=css, schedule=step, check_grid=False
        ),
        "closed loop": rc.run_closed_loop(
            plant, tuned, cycles=quarters, start=css, schedule=step, noise=noise
        ),
    }


def _summary(found: Mapping[str, rc.CSS], inputs: Sequence[str] = ()) -> pd.DataFrame:
    rows = {k: {**css.outputs[_FIGURES], **css.inputs[list(inputs)]} for k, css in found.items()}
    return pd.DataFrame(rows, dtype=float).T


def _plot_beds(found: Mapping[str, rc.CSS]) -> Any:
    """For each steady state: the pressures, and how far each impurity gets into the bed."""
    figure, axes = grid_of_axes(2, len(found), sharey="row")
    for (label, css), (above, below) in zip(found.items(), axes.T, strict=True):
        ends = [css.outputs[f"P_{step.name}"] for step in STEPS[1:]]
        above.bar([step.name for step in STEPS[1:]], ends)
        above.set_title(label)
        above.tick_params("x", labelrotation=45)
        for gas in GASES[1:]:
            loading = css.profile(f"interval_3.bed[0].q[{gas}]").iloc[-1]
            below.plot(loading.index, loading, label=gas)
        below.set_xlabel("share of the bed's length, after adsorption")
    axes[0, 0].set_ylabel("final pressure (bar)")
    axes[1, 0].set_ylabel("loading (mol/kg)")
    axes[1, 0].legend()
    figure.set_figheight(6.0)
    return figure


def hydrogen() -> Outcome:
    """The four-bed hydrogen PSA at two feed rates, from clean beds, on 17 cells."""
    plant = hydrogen_plant.hydrogen()
    found = {k: rc.solve_css(plant, inputs=case, check_grid=False) for k, case in CASES.items()}
    return Outcome(found, _summary(found), _plot_beds(found))


def hydrogen_recovery() -> Outcome:
    """The most hydrogen recovery at 100 ppm on 34 cells, checked on 68. It takes minutes."""
    best, cells = most_recovery(), _DESIGN_GRIDS[-1]
    finer = hydrogen_plant.hydrogen(cells=2 * cells)
    check = rc.solve_css(finer, inputs=best.inputs, start=best, check_grid=False)
    found = {f"optimum on {cells} cells": best, f"check on {2 * cells} cells": check}
    return Outcome(found, _summary(found, list(DESIGN_BOUNDS)), _plot_beds(found))


def hydrogen_upset() -> Outcome:
    """The feed's impurities rise by 15 % unannounced, and the step times hold the purity."""
    runs = through_upset()
    return Outcome(runs, _upset_summary(runs), _plot_upset(runs))


def _upset_summary(runs: Mapping[str, rc.Run]) -> pd.DataFrame:
    rows = {
        label: {
            "first_impurity": run.outputs["impurity"].iloc[0],
            "most_impurity": run.outputs["impurity"].max(),
            "last_impurity": run.outputs["impurity"].iloc[-1],
            "last_recovery": run.outputs["recovery"].iloc[-1],
        }
        for label, run in runs.items()
    }
    return pd.DataFrame(rows).T


def _plot_upset(runs: Mapping[str, rc.Run]) -> Any:
    figure, axes = grid_of_axes(3, 1, sharex=True)
    impurity, recovery, length = axes[:, 0]
    for label, run in runs.items():
        impurity.plot(run.outputs["impurity"], label=label)
        recovery.plot(run.outputs["recovery"])
        length.plot(run.inputs[list(_MOVED)].sum(axis=1), drawstyle="steps-post")
    impurity.axhline(run.outputs["impurity"].iloc[0], color="k", ls="--", lw=1, label="set point")
    impurity.axvline(UPSET_AT, color="gray", ls=":", label="the feed changes")
    impurity.set_ylabel("impurity (ppm)")
    impurity.legend(ncols=2, fontsize="small")
    recovery.set_ylabel("recovery")
    length.set(xlabel="quarter", ylabel="t_1 + t_2 + t_3 (s)")
    return figure


SCENARIOS = hydrogen, hydrogen_recovery, hydrogen_upset
