"""What the report of a steady state, an optimum, a run or a closed loop holds."""

import collections
import functools
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.reports.document import Document, Figure, Table
from pyomo_rc.reports.shared_parts import by_name, pairs, with_index

_MOST_PANELS, _PANELS_PER_FIGURE, _MOST_CURVES = 16, 4, 12


def result_contents(result: Any) -> Document:
    by_kind = {"css": _steady, "optimum": _optimum, "run": _run, "closed loop": _closed_loop}
    return by_kind[result._kind](result)


def _named(result: Any, kind: str, columns: dict[str, Any]) -> pd.DataFrame:
    return by_name(result._layout(kind).labels, result.units, columns)


def _outputs(result: Any, columns: dict[str, Any], note: str) -> Table:
    errors = result._data["error_estimates"]
    # An estimate of an error is good to a digit or two.
    rounded = [float(f"{error:.2g}") for error in errors]
    if np.isnan(errors).all():
        note = "The error of the grid was not estimated."
    elif np.isnan(errors).any():
        note += " Where it is blank, it was not estimated."
    return Table("Outputs", _named(result, "output", columns | {"Error estimate": rounded}), note)


def _steady(css: Any) -> Document:
    data = css._data
    summary: dict[str, Any] = {"Stable": "yes" if css.stable else "no"}
    if len(css.multipliers):
        summary["Largest Floquet multiplier (modulus)"] = np.abs(css.multipliers).max()
    duration = plotting.label("time", data["axis_units"]).replace("time", "Duration", 1)
    note = "The error estimate is how far the grids put an output off, in its unit."
    tables = [
        _outputs(css, {"Value": data["outputs"]}, note),
        Table("Inputs", _named(css, "input", {"Value": data["inputs"]})),
        Table("Parameters", _named(css, "parameter", {"Value": data["parameters"]})),
        Table("Phases", pairs(css.durations, "Phase", duration)),
    ]
    if (streams := css.streams) is not None:
        tables.append(Table("Streams", with_index(streams, "Quantity")))
    figures = [Figure("The states over one cycle", css.plot)]
    if len(css.multipliers):
        figures.append(Figure("Floquet multipliers, and the unit circle", css.plot_multipliers))
    return Document("Cyclic steady state", data.get("job"), summary, tables, figures)


def _optimum(best: Any) -> Document:
    document = _steady(best)
    options = document.job["options"] if document.job else {}
    sense = "".join(f" ({own}d)" for own in ("minimize", "maximize") if own in options)
    document.title = "Optimal cyclic steady state"
    document.summary = {f"Objective{sense}": best.objective} | document.summary
    prices = best.shadow_prices
    names = list(dict.fromkeys([*best.active, *prices.index]))
    constraints = {
        "Constraint": names,
        "Active": ["yes" if name in best.active else "no" for name in names],
        "Shadow price": [prices.get(name, np.nan) for name in names],
    }
    document.summary["Active constraints"] = len(best.active)
    document.tables[:0] = [
        Table(
            "Constraints",
            pd.DataFrame(constraints),
            "A shadow price is the objective's change per unit rise of the bound.",
        ),
        Table("Optima", best.optima, "The distinct local optima that were found, best first."),
    ]
    return document


def _spans(rows: np.ndarray) -> dict[str, Any]:
    """How each column went over the cycles. A run that failed at once has none."""
    frame = pd.DataFrame(rows if len(rows) else np.full((1, rows.shape[1]), np.nan))
    spans = {"First": frame.iloc[0], "Last": frame.iloc[-1], "Min": frame.min(), "Max": frame.max()}
    return {name: values.to_numpy() for name, values in spans.items()}


def _settings(run: Any, kind: str) -> pd.DataFrame:
    rows = run._data[f"{kind}s"]
    is_constant = len(rows) and (rows == rows[0]).all()
    return _named(run, kind, {"Value": rows[0]} if is_constant else _spans(rows))


def _by_cycle(title: str, run: Any, labels: list[str], rows: np.ndarray) -> Table:
    frame = pd.DataFrame(rows, columns=[plotting.label(name, run.units) for name in labels])
    frame = frame.dropna(axis=1, how="all")
    return Table(title, frame if frame.empty else with_index(frame, "cycle"), is_on_page=False)


def _run(run: Any) -> Document:
    data = run._data
    note = "The error estimate is the most that the grids put an output off, in its unit."
    tables = [
        _outputs(run, _spans(data["outputs"]), note),
        Table("Inputs", _settings(run, "input")),
        Table("Parameters", _settings(run, "parameter")),
    ]
    if len(data["outputs"]):
        durations, unit = run.durations, data["axis_units"].get("time", "")
        phases = by_name(durations, dict.fromkeys(durations, unit), _spans(durations.to_numpy()))
        tables.append(Table("Phases", phases, "How long each lasted."))
    for kind in ("output", "input", "parameter"):
        if labels := run._layout(kind).labels:
            tables.append(
                _by_cycle(f"{kind.capitalize()}s by cycle", run, labels, data[f"{kind}s"])
            )
    return Document("Run", data.get("job"), {"Cycles": len(data["outputs"])}, tables, _trends(run))


def _trends(run: Any) -> list[Figure]:
    """What `plot` shows, then the settings that changed, then the other outputs."""
    if not len(run._data["outputs"]):
        return []
    names = list(run._usual())
    for kind in ("input", "parameter", "output"):
        layout, rows = run._layout(kind), run._data[f"{kind}s"]
        for name in layout.sizes:
            own = rows[:, layout.where(name)]
            is_telling = np.isfinite(own).any() if kind == "output" else (own != own[0]).any()
            if is_telling and own.shape[1] <= _MOST_CURVES and name not in names:
                names.append(name)
    names = names[:_MOST_PANELS]
    groups = [names[k : k + _PANELS_PER_FIGURE] for k in range(0, len(names), _PANELS_PER_FIGURE)]
    return [
        Figure(f"Over the cycles: {', '.join(group)}", functools.partial(run.plot, group))
        for group in groups
    ]


def _closed_loop(run: Any) -> Document:
    document, data, outputs = _run(run), run._data, run._layout("output").labels
    document.title = "Closed-loop run"
    for status, count in collections.Counter(data["status"]).items():
        document.summary[f"Steps with status {status}"] = count
    if data["status"]:
        document.summary["Mean solve time (s)"] = float(f"{np.mean(data['solve_time']):.3g}")
    alarms = collections.Counter(name for active in data["alarms"] for name in active)
    errors = pd.DataFrame(data["outputs"] - data["setpoints"])
    tracking = {
        "Last set point": _spans(data["setpoints"])["Last"],
        "Last error": _spans(errors.to_numpy())["Last"],
        "RMS error": np.sqrt((errors**2).mean().to_numpy()),
        "Largest error": errors.abs().max().to_numpy(),
    }
    tracked = _named(run, "output", tracking)[~np.isnan(data["setpoints"]).all(axis=0)]
    document.tables[:0] = [
        Table("Alarms", pairs(alarms, "Alarm", "Cycles")),
        Table("Tracking", tracked, "An error is the output less its set point."),
        Table("Estimates", by_name(data["estimated"], run.units, _spans(data["estimates"]))),
    ]
    steps = run.steps.assign(alarms=[", ".join(active) for active in data["alarms"]])
    document.tables += [
        _by_cycle("Measured by cycle", run, outputs, data["measured"]),
        _by_cycle("Set points by cycle", run, outputs, data["setpoints"]),
        _by_cycle("Estimates by cycle", run, data["estimated"], data["estimates"]),
        Table("Steps", with_index(steps, "cycle"), is_on_page=False),
    ]
    return document
