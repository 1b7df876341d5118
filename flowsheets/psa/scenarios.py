"""The scenarios of CO2 capture on zeolite 13X, and the index of all adsorption scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa import air_capture_scenarios, hydrogen_scenarios, oxygen_rig
from flowsheets.psa.control import CO2_CAPTURE, controller
from flowsheets.psa.figures import plot_cycle
from flowsheets.psa.flowsheet import OPERATION, build
from flowsheets.scenarios import (
    Outcome,
    by_name,
    run_named,
    settling_table,
    side_by_side,
    steady_state_table,
)

CASES: Mapping[str, Mapping[str, float]] = {
    "base": OPERATION,
    "low_002": dict(
        zip(OPERATION, (20, 94.89, 122.84, 189.46, 1.0, 0.18, 0.02, 0.58), strict=True)
    ),
    "low_003": dict(
        zip(OPERATION, (20, 69.36, 30.95, 124.27, 1.76, 0.22, 0.03, 0.41), strict=True)
    ),
}
"""The paper's base case, and two of its optima, named by their vacuum: 0.02 and 0.03 bar."""
_CONTROLLED = CO2_CAPTURE.controlled
_SUMMARY_OUTPUTS = [*_CONTROLLED, "productivity", "energy"]
_DESIGN: Mapping[str, Any] = {
    "free": ["t_ads", "t_blow", "t_evac", "P_I", "P_L", "v_feed"],
    "bounds": {
        **dict.fromkeys(("t_ads", "t_blow", "t_evac"), (20, 200)),
        "P_I": (0.05, 0.5),
        "P_L": (0.02, 0.1),
        "v_feed": (0.1, 1.5),
    },
    "check_grid": False,
}
COARSE = 10
"""The number of cells where many solves are needed."""


def steady_states() -> Outcome:
    """The three cases of Haghpanah et al., from a clean bed, on the benchmark's 30 cells.

    Returns:
        The steady states, with their purity, recovery, productivity and energy.
    """
    bed = build()
    states = {name: rc.solve_css(bed, inputs=case) for name, case in CASES.items()}
    return Outcome(
        states, steady_state_table(states, _SUMMARY_OUTPUTS), plot_cycle(states["low_002"])
    )


def front() -> Outcome:
    """The most recovery at each purity, on a coarse grid.

    Returns:
        The Pareto front, as a table with a row for each purity.
    """
    bed = build(**CASES["low_002"], cells=COARSE)
    table = rc.pareto_front(
        bed,
        maximize=lambda v: v["recovery"],
        at_least={"purity": np.linspace(0.84, 0.96, 7)},
        **_DESIGN,
    )
    return Outcome({"front": table}, table[_SUMMARY_OUTPUTS], rc.plot_pareto(table, *_CONTROLLED))


def least_energy() -> Outcome:
    """The least energy at a purity of 0.9 and a recovery of 0.85, on a coarse grid.

    Returns:
        The optimum, with its figures of merit and its inputs.
    """
    best = rc.optimize_css(
        build(**CASES["low_002"], cells=COARSE),
        minimize=lambda v: v["energy"],
        subject_to=lambda v: [v["purity"] >= 0.9, v["recovery"] >= 0.85],
        **_DESIGN,
    )
    summary = pd.DataFrame([{**best.outputs[_SUMMARY_OUTPUTS], **best.inputs}])
    return Outcome({"optimum": best}, summary, plot_cycle(best))


def upsets() -> Outcome:
    """The feed falls from 15 to 13 % CO2, and later a tenth of the capacity is lost; with noise.

    Returns:
        The closed loop, with the cycles to settle after each upset.
    """
    model = build(**CASES["low_003"], cells=COARSE)
    plant = build(**CASES["low_003"], cells=15)
    css = rc.solve_css(plant, check_grid=False)
    tuned = controller(model, setpoints=css.outputs[list(_CONTROLLED)], check_grid=False)
    events = {
        5: rc.Change(parameters={"y_feed": 0.13}),
        35: rc.Change(parameters={"capacity": 0.9}),
    }
    noise = CO2_CAPTURE.noise_by_output
    runs = {
        "default": rc.run_closed_loop(
            plant, tuned, cycles=60, start=css, events=events, noise=noise
        )
    }
    summary = settling_table(runs, band=0.005, starts=list(events), cycles=60)
    figure = side_by_side(runs, [*_CONTROLLED, "t_ads", "P_I", "P_L"])
    return Outcome(runs, summary, figure)


SCENARIOS = by_name(
    steady_states,
    front,
    least_energy,
    upsets,
    *hydrogen_scenarios.SCENARIOS,
    *air_capture_scenarios.SCENARIOS,
    oxygen_rig.oxygen,
)


def scenario(name: str) -> Outcome:
    """Run one of `SCENARIOS`.

    Args:
        name: Its key there. `python -m flowsheets psa --list` describes them all.

    Returns:
        The outcome, with its `results`, a `summary` table and a `figure`.

    Raises:
        ModelError: If there is no such scenario.
    """
    return run_named(SCENARIOS, name)
