"""The scenarios of the hydrogen PSA: steady states, its best design, and a closed loop."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa import hydrogen_plant
from flowsheets.psa.control import HYDROGEN, controller
from flowsheets.psa.hydrogen_plant import FEED, GASES, OPERATION, STEPS
from flowsheets.scenarios import Outcome, grid_of_axes, steady_state_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
_SUMMARY_OUTPUTS = ["recovery", "productivity", "impurity", "ppm_CH4", "ppm_CO"]

MAX_IMPURITY = 100.0
"""The specification of the product, in ppm."""
DESIGN_BOUNDS: Mapping[str, tuple[float, float]] = {
    "t_1": (8.0, 30.0),
    "t_2": (15.0, 60.0),
    "t_3": (8.0, 30.0),
    "C_purge": (0.0003, 0.003),
}
"""The design variables. The feed and the pressures are the plant's duty, so they stay."""
_DESIGN_GRIDS = 17, 34
"""17 cells overstate the impurity by over half. They only give the finer search its start."""


def maximize_recovery(
    impurity: float = MAX_IMPURITY, grids: Sequence[int] = _DESIGN_GRIDS
) -> rc.Optimum:
    """Find the step times and the purge that recover the most hydrogen, at this impurity in ppm.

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


_UPSET_CYCLE = 5
_UPSET_FACTOR = 1.15
"""From that cycle on, the feed has so many times as much of each impurity."""


def run_feed_upset(cells: int = 17, cycles: int = 80) -> dict[str, rc.Run]:
    """Run the base case through a step in the feed's impurities, in open and in closed loop."""
    plant = hydrogen_plant.hydrogen(cells=cells)
    css = rc.solve_css(plant, check_grid=False)
    impurities = _UPSET_FACTOR * np.array(FEED[1:])
    feed = [1 - impurities.sum(), *impurities]
    upset = pd.DataFrame({"y_feed": [feed]}, index=[_UPSET_CYCLE])
    setpoints = css.outputs[list(HYDROGEN.controlled)]
    tuned = controller(plant, setpoints=setpoints, start=css, check_grid=False)
    return {
        "open loop": rc.simulate(plant, cycles=cycles, start=css, schedule=upset, check_grid=False),
        "closed loop": rc.run_closed_loop(
            plant, tuned, cycles=cycles, start=css, schedule=upset, noise=HYDROGEN.noise_by_output
        ),
    }


def _plot_beds(states: Mapping[str, rc.CSS]) -> "Figure":
    """Plot each steady state's pressures, and how far each impurity gets into the bed."""
    figure, axes = grid_of_axes(2, len(states), sharey="row")
    for (label, css), (above, below) in zip(states.items(), axes.T, strict=True):
        final_pressures = [css.outputs[f"P_{step.name}"] for step in STEPS[1:]]
        above.bar([step.name for step in STEPS[1:]], final_pressures)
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
    """The four-bed hydrogen PSA at two feed rates, from clean beds, on 17 cells.

    Returns:
        The steady states, with their recovery, productivity and impurities.
    """
    plant = hydrogen_plant.hydrogen()
    states = {
        name: rc.solve_css(plant, inputs=case, check_grid=False) for name, case in CASES.items()
    }
    return Outcome(states, steady_state_table(states, _SUMMARY_OUTPUTS), _plot_beds(states))


def hydrogen_recovery() -> Outcome:
    """The most hydrogen recovery at 100 ppm on 34 cells, checked on 68. It takes minutes.

    Returns:
        The optimum and its check, with their figures of merit and design variables.
    """
    best = maximize_recovery()
    cells = _DESIGN_GRIDS[-1]
    finer = hydrogen_plant.hydrogen(cells=2 * cells)
    check = rc.solve_css(finer, inputs=best.inputs, start=best, check_grid=False)
    states = {f"optimum on {cells} cells": best, f"check on {2 * cells} cells": check}
    summary = steady_state_table(states, _SUMMARY_OUTPUTS, list(DESIGN_BOUNDS))
    return Outcome(states, summary, _plot_beds(states))


def hydrogen_upset() -> Outcome:
    """The feed's impurities rise by 15 % unannounced, and the step times hold the purity.

    Returns:
        The open and the closed loop, with their first, highest and last impurity.
    """
    runs = run_feed_upset()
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


def _plot_upset(runs: Mapping[str, rc.Run]) -> "Figure":
    figure, axes = grid_of_axes(3, 1, sharex=True)
    impurity, recovery, length = axes[:, 0]
    for label, run in runs.items():
        impurity.plot(run.outputs["impurity"], label=label)
        recovery.plot(run.outputs["recovery"])
        length.plot(run.inputs[list(HYDROGEN.manipulated)].sum(axis=1), drawstyle="steps-post")
    impurity.axhline(run.outputs["impurity"].iloc[0], color="k", ls="--", lw=1, label="set point")
    impurity.axvline(_UPSET_CYCLE, color="gray", ls=":", label="the feed changes")
    impurity.set_ylabel("impurity (ppm)")
    impurity.legend(ncols=2, fontsize="small")
    recovery.set_ylabel("recovery")
    length.set(xlabel="quarter", ylabel="t_1 + t_2 + t_3 (s)")
    return figure


SCENARIOS = hydrogen, hydrogen_recovery, hydrogen_upset
