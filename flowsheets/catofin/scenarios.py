"""The Catofin experiments of Won et al. (2010) and of the overview by Lee et al."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.catofin.control import CONTROLLED, controller, optimizer
from flowsheets.catofin.economics import cost, operating_limits
from flowsheets.catofin.flowsheet import build
from flowsheets.scenarios import (
    Outcome,
    by_name,
    grid_of_axes,
    run_named,
    run_until_failure,
    settling_table,
    side_by_side,
)

# The paper's controller looks one cycle ahead, and corrects its model by an output bias alone. It
# gives no weights, so those are ours.
PAPER: Mapping[str, Any] = {
    "horizon": 1,
    "estimate": (),
    "gate": None,
    "window": 1,
    "limits": None,
    "drift": 2.0,
    "move_weights": 0.02,
    "pull": 0.0,
    "check_grid": False,  # its grid is the paper's
}
_BOTH_INPUTS = ["air_temperature", "air_flow"]


def _experiment(
    setpoint_shift: float | tuple[float, float] = 0.0,
    disturbance: Mapping[str, float] | None = None,
    model_error: Mapping[str, float] | None = None,
    **options: Any,
) -> Outcome:
    """Run the paper's method and our default from the nominal steady state, on a finer plant.

    Args:
        setpoint_shift: The set points less the steady state's temperatures, in K.
        disturbance: The plant's parameters that change at the start.
        model_error: The parameters in which the controller's model is wrong.
        **options: Further keywords of both controllers.
    """
    plant = build(resolution=2)
    css = rc.solve_css(plant)
    setpoints = css.outputs[list(CONTROLLED)] + np.asarray(setpoint_shift)
    events = {0: rc.Change(parameters=disturbance)} if disturbance else None
    runs = {}
    for label, grid, method in (
        ("paper's method", {"scheme": rc.CubicSplines(10)}, PAPER),
        ("default", {}, {}),
    ):
        model = build(**grid, **model_error or {})
        tuned = controller(model, setpoints=setpoints, **method, **options)
        runs[label] = run_until_failure(plant, tuned, cycles=40, start=css, events=events)
    names = [*CONTROLLED, *options.get("manipulate", ["air_temperature"])]
    summary = settling_table(runs, band=0.2, starts=[0], cycles=40)
    return Outcome(runs, summary, side_by_side(runs, names))


def setpoint() -> Outcome:
    """The set points move by +5.5 and +2.3 K.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(setpoint_shift=(5.5, 2.3))


def feed_temperature() -> Outcome:
    """The feed goes from 650 to 660 °C.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(disturbance={"feed_temperature": 660})


def rates() -> Outcome:
    """All five rate constants grow by 40 %.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(disturbance={"rate_multiplier": 1.4})


def overview_setpoint() -> Outcome:
    """Both set points move by +8 K; air flow is a second input, and the model's rates are off.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(
        setpoint_shift=8.0, model_error={"rate_multiplier": 0.9}, manipulate=_BOTH_INPUTS
    )


def _run_optimizer(
    plant: rc.Process, tuned: rc.RepetitiveController, start: rc.CSS, **results: object
) -> Outcome:
    """Run the online optimizer, and compare its cost with what a perfect model would allow."""
    run = rc.run_closed_loop(plant, optimizer(tuned), cycles=70, start=start)
    best = rc.optimize_css(
        plant, minimize=cost, subject_to=operating_limits, free=_BOTH_INPUTS, start=start
    )
    costs = pd.concat([run.outputs, run.inputs, run.parameters], axis=1).apply(cost, axis=1)
    before = cost({**start.outputs, **start.inputs, **start.parameters})
    after = costs.iloc[-5:].mean()
    figure, axes = grid_of_axes(5, 1, sharex=True)
    run.plot([*CONTROLLED, *_BOTH_INPUTS], axes=axes[:4])
    axes[3, 0].set_xlabel("")
    costs.plot(
        ax=axes[4, 0],
        ylabel="cost\n($ per cycle)",
        grid=True,
        label="plant",
        ylim=(best.objective - 40, before + 40),
    )
    axes[4, 0].axhline(best.objective, color="k", linestyle="--", linewidth=1, label="true optimum")
    axes[4, 0].legend(fontsize="small")
    summary = {"cost_before": before, "cost_after": after, "true_optimum": best.objective}
    summary["share_gained"] = (before - after) / (before - best.objective)
    return Outcome({"default": run, **results}, pd.DataFrame(summary, ["default"]), figure)


def optimization() -> Outcome:
    """The online optimizer, from the nominal cyclic steady state.

    Returns:
        The run, with its cost before and after, and the plant's true optimum.
    """
    plant = build(resolution=2)
    return _run_optimizer(plant, controller(build()), rc.solve_css(plant))


def deactivation() -> Outcome:
    """The catalyst loses activity; a fit of the activity profile feeds controller and optimizer.

    Returns:
        The run and the fit, with the costs and the fitted parameters.
    """
    model = build()
    fresh_optimum = rc.optimize_css(
        model, minimize=cost, subject_to=operating_limits, free=_BOTH_INPUTS, check_grid=False
    )
    plant = build(resolution=2, deactivation=0.5, **fresh_optimum.inputs)
    css = rc.solve_css(plant)
    record = rc.simulate(plant, cycles=3, start=css)
    sensors = [name for name in record.outputs if name.startswith(("T_dh", "T_rg"))]
    fit = rc.fit_parameters(
        model,
        record.inputs.join(record.outputs[sensors]),
        estimate={"activity_inlet": (0.1, 1), "activity_depth": (0.05, 2)},
        parameters={"activity_inlet": 0.8},
        noise=0.5,
    )
    tuned = controller(model, inputs=fresh_optimum.inputs, parameters=fit.parameters)
    outcome = _run_optimizer(plant, tuned, css, fit=fit)
    return Outcome(outcome.results, outcome.summary.assign(**fit.parameters), outcome.figure)


SCENARIOS = by_name(
    setpoint, feed_temperature, rates, optimization, deactivation, overview_setpoint
)


def scenario(name: str) -> Outcome:
    """Run one of `SCENARIOS`.

    Args:
        name: Its key there. `python -m flowsheets catofin --list` describes them all.

    Returns:
        The outcome, with its `results`, a `summary` table and a `figure`.

    Raises:
        ModelError: If there is no such scenario.
    """
    return run_named(SCENARIOS, name)
