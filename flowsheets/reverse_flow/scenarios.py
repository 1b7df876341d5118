"""The reverse-flow experiments of Dufour and Touré (2004), and an ignition diagram."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

import pyomo_rc as rc
from flowsheets.reverse_flow.control import (
    EMISSION_LIMIT,
    TEMPERATURE_LIMIT,
    controller,
    preheat,
    random_feed,
)
from flowsheets.reverse_flow.figures import plot_bed
from flowsheets.reverse_flow.flowsheet import build
from flowsheets.scenarios import (
    Outcome,
    by_name,
    grid_of_axes,
    run_named,
    run_until_failure,
    side_by_side,
)

FEEDS = {"low": 2e-3, "medium": 5e-3, "high": 17e-3}
CYCLES, WINDOW = 1440, 120  # half cycles: four hours, and twenty minutes
PAPER: Mapping[str, Any] = {
    "relinearize": False,
    "estimate": (),
    "process_noise": None,
    "measure": None,
    "gate": None,
    "window": 1,
    "drift": {"c_out_mean": 1e-3, "Ts_cat_inlet_peak": 50.0},
    "limits": {
        "c_out_mean": rc.Limit(upper=EMISSION_LIMIT, window=WINDOW),
        "Ts_cat_inlet_peak": rc.Limit(upper=TEMPERATURE_LIMIT),
    },
}
"""The paper's method: one trajectory at the nominal inputs, linearized, and an output bias."""


def closed_loop(
    events: Mapping[int, rc.Change], cycles: int, model: Mapping[str, object], **options: Any
) -> rc.ClosedLoopRun:
    """Run a closed loop from the preheated reactor, whose grid is finer than its controller's.

    `model` has the keywords that build the controller's model, and `options` those of its tuning.
    """
    plant = build(resolution=2)
    model_process = build(**model)
    tuned = controller(model_process, start=preheat(model_process), check_grid=False, **options)
    return run_until_failure(plant, tuned, cycles=cycles, start=preheat(plant), events=events)


def figures_of_merit(run: rc.ClosedLoopRun) -> dict[str, float]:
    """Return the worst values of the limited outputs, and the mean inputs of the second half."""
    outputs = run.outputs
    late_inputs = run.inputs.iloc[len(run.inputs) // 2 :]
    return {
        "worst_emission": outputs["c_out_mean"].rolling(WINDOW).mean().max() / EMISSION_LIMIT,
        "hottest_inlet": outputs["Ts_cat_inlet_peak"].iloc[WINDOW:].max(),
        "coldest_peak": outputs["Ts_peak"].min(),
        "mean_P": late_inputs["P"].mean(),
        "mean_alpha": late_inputs["alpha"].mean(),
    }


def _compare(runs: Mapping[str, rc.ClosedLoopRun]) -> Outcome:
    """Plot runs side by side with their mean emission, and tabulate their figures of merit."""
    figure = side_by_side(runs, ["c_out_mean", "Ts_cat_inlet_peak", "P", "alpha"])
    for top, run in zip(figure.axes, runs.values(), strict=False):
        top.plot(run.outputs["c_out_mean"].rolling(WINDOW).mean(), "k", label="20 min mean")
        top.legend(fontsize="small", ncols=2)
    return Outcome(
        runs, pd.DataFrame({label: figures_of_merit(run) for label, run in runs.items()}).T, figure
    )


def _both_methods(events: Mapping[int, rc.Change]) -> Outcome:
    methods = {"paper's method": PAPER, "default": {}}
    return _compare(
        {label: closed_loop(events, CYCLES, {}, **options) for label, options in methods.items()}
    )


def open_loop() -> Outcome:
    """The preheated reactor drifts to its steady state at the paper's nominal inputs.

    Returns:
        The runs and the steady state, with their last outputs.
    """
    plant = build()
    results: dict[str, Any] = {"preheated": preheat(plant)}
    for minutes in (5, 60):
        results[f"after {minutes} min"] = rc.simulate(
            plant, cycles=6 * minutes, start=results["preheated"]
        )
    results["steady state"] = css = rc.solve_css(plant)
    figure, axes = grid_of_axes(1, 1)
    for label, result in results.items():
        plot_bed(result, label=label, ax=axes[0, 0])
    rows = {
        label: css.outputs if result is css else result.outputs.iloc[-1]
        for label, result in results.items()
    }
    return Outcome(results, pd.DataFrame(rows).T.drop(columns="Ts_probes").astype(float), figure)


def low_feed() -> Outcome:
    """Four hours of random feed from 1e-3 to 3e-3 mol/m³, which needs heating.

    Returns:
        Each method's closed loop, with its worst emission and temperatures and its mean inputs.
    """
    return _both_methods(random_feed(FEEDS["low"], cycles=CYCLES))


def medium_feed() -> Outcome:
    """Four hours of random feed from 4e-3 to 6e-3 mol/m³, which almost heats itself.

    Returns:
        Each method's closed loop, with its worst emission and temperatures and its mean inputs.
    """
    return _both_methods(random_feed(FEEDS["medium"], cycles=CYCLES))


def high_feed() -> Outcome:
    """Four hours of random feed from 16e-3 to 18e-3 mol/m³, which needs cooling.

    Returns:
        Each method's closed loop, with its worst emission and temperatures and its mean inputs.
    """
    return _both_methods(random_feed(FEEDS["high"], cycles=CYCLES))


def feed_swing() -> Outcome:
    """The feed goes from low to high and back.

    Returns:
        Each method's closed loop, with its worst emission and temperatures and its mean inputs.
    """
    levels = {0: "low", 240: "high", 720: "low"}
    events = {k: rc.Change(parameters={"c_in": FEEDS[level]}) for k, level in levels.items()}
    return _both_methods(events)


def resolution() -> Outcome:
    """The paper's method at low feed, with ever finer models.

    Returns:
        Each model's closed loop, with its worst emission and temperatures and its mean inputs.
    """
    events = random_feed(FEEDS["low"], cycles=CYCLES)
    schemes = {
        4 * (degree * count + 1): rc.SpectralElements(count, degree)
        for count, degree in ((1, 2), (1, 6), (4, 6))
    }
    return _compare(
        {
            f"{points} points": closed_loop(events, CYCLES, {"scheme": scheme}, **PAPER)
            for points, scheme in schemes.items()
        }
    )


def ignition() -> Outcome:
    """Steady states by heater power at two feeds, with the folds of ignition and extinction.

    Returns:
        The branch at each feed, and a table of their folds.
    """
    plant = build(P=400, alpha=1)
    figure, axes = grid_of_axes(1, 2, sharey=True)
    branches = {}
    for ax, feed in zip(axes[0], (3e-3, 5e-3), strict=True):
        label = f"c_in = {feed} mol/m³"
        branches[label] = rc.continue_css(
            plant, vary="P", between=(0, 400), parameters={"c_in": feed}
        )
        branches[label].plot("Ts_peak", ax=ax)
        ax.set_title(label)
    folds = {
        label: branch.folds[["P", "c_out_mean", "Ts_peak"]] for label, branch in branches.items()
    }
    return Outcome(branches, pd.concat(folds), figure)


SCENARIOS = by_name(open_loop, ignition, low_feed, medium_feed, high_feed, feed_swing, resolution)


def scenario(name: str) -> Outcome:
    """Run one of `SCENARIOS`.

    Args:
        name: Its key there. `python -m flowsheets reverse_flow --list` describes them all.

    Returns:
        The outcome, with its `results`, a `summary` table and a `figure`.

    Raises:
        ModelError: If there is no such scenario.
    """
    return run_named(SCENARIOS, name)
