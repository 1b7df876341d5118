"""Choose the tables and figures that report a steady state, an optimum, a run or a closed loop.

An optimum's report extends that of a steady state, and a closed loop's that of a run.
"""

import collections
import functools
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc import plotting
from pyomo_rc.reports.document import Document, Illustration, Table
from pyomo_rc.reports.frames import index_as_columns, key_value_frame, quantity_frame
from pyomo_rc.reports.protocols import (
    AnyResult,
    ClosedLoopResult,
    OptimumResult,
    ResultInternals,
    Role,
    RunResult,
    SteadyResult,
)

# These keep the figures of a large model legible, and its page small.
_MOST_PANELS = 16
_PANELS_PER_FIGURE = 4
_MOST_CURVES_PER_PANEL = 12


def result_contents(result: AnyResult, internals: ResultInternals) -> Document:
    """Build the report of any result that can be saved."""
    if internals.kind == "css":
        return _steady_state(cast(SteadyResult, result), internals)
    if internals.kind == "optimum":
        return _optimum(cast(OptimumResult, result), internals)
    if internals.kind == "run":
        return _run(cast(RunResult, result), internals)
    return _closed_loop(cast(ClosedLoopResult, result), internals)


def _steady_state(css: SteadyResult, internals: ResultInternals) -> Document:
    data = internals.data
    summary: dict[str, object] = {"Stable": "yes" if css.stable else "no"}
    figures = [Illustration("The states over one cycle", css.plot)]
    if len(css.multipliers):
        summary["Largest Floquet multiplier (modulus)"] = np.abs(css.multipliers).max()
        caption = "Floquet multipliers, and the unit circle"
        figures.append(Illustration(caption, css.plot_multipliers))

    note = "The error estimate is how far the grids put an output off, in its unit."
    duration_header = plotting.label("time", data["axis_units"]).replace("time", "Duration", 1)
    tables = [
        _outputs_table(css, internals, {"Value": data["outputs"]}, note),
        Table("Inputs", _entries(css, internals, "input", {"Value": data["inputs"]})),
        Table("Parameters", _entries(css, internals, "parameter", {"Value": data["parameters"]})),
        Table("Phases", key_value_frame(css.durations, "Phase", duration_header)),
    ]
    if (streams := css.streams) is not None:
        tables.append(Table("Streams", index_as_columns(streams, "Quantity")))
    return Document("Cyclic steady state", data.get("job"), summary, tables, figures)


def _optimum(optimum: OptimumResult, internals: ResultInternals) -> Document:
    document = _steady_state(optimum, internals)
    document.title = "Optimal cyclic steady state"
    options = document.job["options"] if document.job else {}
    sense = "".join(f" ({option}d)" for option in ("minimize", "maximize") if option in options)
    document.summary = {
        f"Objective{sense}": optimum.objective,
        **document.summary,
        "Active constraints": len(optimum.active),
    }
    prices = optimum.shadow_prices
    names = list(dict.fromkeys([*optimum.active, *prices.index]))
    constraints = {
        "Constraint": names,
        "Active": ["yes" if name in optimum.active else "no" for name in names],
        "Shadow price": [prices.get(name, np.nan) for name in names],
    }
    document.tables = [
        Table(
            "Constraints",
            pd.DataFrame(constraints),
            "A shadow price is the objective's change per unit rise of the bound.",
        ),
        Table("Optima", optimum.optima, "The distinct local optima that were found, best first."),
        *document.tables,
    ]
    return document


def _run(run: RunResult, internals: ResultInternals) -> Document:
    data = internals.data
    cycles = len(data["outputs"])
    note = "The error estimate is the most that the grids put an output off, in its unit."
    tables = [
        _outputs_table(run, internals, _ranges(data["outputs"]), note),
        Table("Inputs", _settings_frame(run, internals, "input")),
        Table("Parameters", _settings_frame(run, internals, "parameter")),
    ]
    if cycles:
        durations = run.durations
        units = dict.fromkeys(durations, data["axis_units"].get("time", ""))
        phases = quantity_frame(durations, units, _ranges(durations.to_numpy()))
        tables.append(Table("Phases", phases, "How long each lasted."))
    for role in ("output", "input", "parameter"):
        if labels := internals.layout(role).labels:
            title = f"{role.capitalize()}s by cycle"
            tables.append(_table_by_cycle(title, run, labels, internals.values(role)))
    figures = _trend_figures(run, internals) if cycles else []
    return Document("Run", data.get("job"), {"Cycles": cycles}, tables, figures)


def _closed_loop(run: ClosedLoopResult, internals: ResultInternals) -> Document:
    data = internals.data
    document = _run(run, internals)
    document.title = "Closed-loop run"
    for status, count in collections.Counter(data["status"]).items():
        document.summary[f"Steps with status {status}"] = count
    if data["status"]:
        document.summary["Mean solve time (s)"] = float(f"{np.mean(data['solve_time']):.3g}")

    alarm_cycles = collections.Counter(name for active in data["alarms"] for name in active)
    errors = pd.DataFrame(data["outputs"] - data["setpoints"])
    tracking_columns = {
        "Last set point": _ranges(data["setpoints"])["Last"],
        "Last error": _ranges(errors.to_numpy())["Last"],
        "RMS error": np.sqrt((errors**2).mean().to_numpy()),
        "Largest error": errors.abs().max().to_numpy(),
    }
    has_setpoint = ~np.isnan(data["setpoints"]).all(axis=0)
    tracking = _entries(run, internals, "output", tracking_columns)[has_setpoint]
    estimates = quantity_frame(data["estimated"], run.units, _ranges(data["estimates"]))
    steps = run.steps.assign(alarms=[", ".join(active) for active in data["alarms"]])
    outputs = internals.layout("output").labels
    document.tables = [
        Table("Alarms", key_value_frame(alarm_cycles, "Alarm", "Cycles")),
        Table("Tracking", tracking, "An error is the output less its set point."),
        Table("Estimates", estimates),
        *document.tables,
        _table_by_cycle("Measured by cycle", run, outputs, data["measured"]),
        _table_by_cycle("Set points by cycle", run, outputs, data["setpoints"]),
        _table_by_cycle("Estimates by cycle", run, data["estimated"], data["estimates"]),
        Table("Steps", index_as_columns(steps, "cycle"), is_on_page=False),
    ]
    return document


def _entries(
    result: AnyResult, internals: ResultInternals, role: Role, columns: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    """Build a frame with a row for each entry of the inputs, the parameters or the outputs."""
    return quantity_frame(internals.layout(role).labels, result.units, columns)


def _outputs_table(
    result: AnyResult, internals: ResultInternals, columns: Mapping[str, ArrayLike], note: str
) -> Table:
    """Tabulate the outputs with their error estimates, which the `note` explains."""
    errors = internals.data["error_estimates"]
    rounded = [float(f"{error:.2g}") for error in errors]  # they are good to a digit or two
    if np.isnan(errors).all():
        note = "The error of the grid was not estimated."
    elif np.isnan(errors).any():
        note += " Where it is blank, it was not estimated."
    frame = _entries(result, internals, "output", {**columns, "Error estimate": rounded})
    return Table("Outputs", frame, note)


def _ranges(by_cycle: np.ndarray) -> dict[str, np.ndarray]:
    """Summarize each column of a (cycles, entries) array. A run that failed at once gives NaN."""
    frame = pd.DataFrame(by_cycle if len(by_cycle) else np.full((1, by_cycle.shape[1]), np.nan))
    return {
        "First": frame.iloc[0].to_numpy(),
        "Last": frame.iloc[-1].to_numpy(),
        "Min": frame.min().to_numpy(),
        "Max": frame.max().to_numpy(),
    }


def _settings_frame(run: RunResult, internals: ResultInternals, role: Role) -> pd.DataFrame:
    """Tabulate a run's inputs or parameters: their values if all are constant, or their ranges."""
    by_cycle = internals.values(role)
    is_constant = len(by_cycle) and (by_cycle == by_cycle[0]).all()
    columns = {"Value": by_cycle[0]} if is_constant else _ranges(by_cycle)
    return _entries(run, internals, role, columns)


def _table_by_cycle(title: str, run: RunResult, labels: list[str], by_cycle: np.ndarray) -> Table:
    """Build a workbook's table with a row for each cycle, without the columns that are empty."""
    headers = [plotting.label(label, run.units) for label in labels]
    frame = pd.DataFrame(by_cycle, columns=headers).dropna(axis=1, how="all")
    return Table(
        title, frame if frame.empty else index_as_columns(frame, "cycle"), is_on_page=False
    )


def _trend_figures(run: RunResult, internals: ResultInternals) -> list[Illustration]:
    """Draw what `plot` shows by default, then the settings that changed, then the other outputs."""
    names = list(internals.plotted_by_default)
    for role in ("input", "parameter", "output"):
        layout = internals.layout(role)
        for name in layout.sizes:
            values = internals.values(role)[:, layout.where(name)]
            is_informative = np.isfinite(values) if role == "output" else values != values[0]
            is_legible = values.shape[1] <= _MOST_CURVES_PER_PANEL
            if is_informative.any() and is_legible and name not in names:
                names.append(name)
    names = names[:_MOST_PANELS]
    groups = [names[k : k + _PANELS_PER_FIGURE] for k in range(0, len(names), _PANELS_PER_FIGURE)]
    return [
        Illustration(f"Over the cycles: {', '.join(group)}", functools.partial(run.plot, group))
        for group in groups
    ]
