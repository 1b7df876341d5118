"""A fit's measured and fitted values, as tables and as a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.fitting.curves import Curve, Sampler
from pyomo_rc.fitting.experiments import Prepared
from pyomo_rc.modeling.system import System

_LINE_POINTS = 400
_MOST_IN_LEGEND = 10
_FEW_SAMPLES = 30
"""Up to so many get dots that show beneath the line."""


@dataclass(frozen=True)
class Trace:
    """One output in one experiment. Both Series are indexed by "cycle", or both by "time"."""

    experiment: str | None
    name: str
    measured: pd.Series
    fitted: pd.Series


def _by_time(curves: Sequence[Curve], samples: np.ndarray) -> pd.DataFrame:
    """A row for each time of any curve, and a further one for each repeat of a sample."""
    columns, first = {}, 0
    for curve in curves:
        repeat = np.arange(len(curve.times)) - np.searchsorted(curve.times, curve.times)
        index = pd.MultiIndex.from_arrays([curve.times, repeat], names=["time", "repeat"])
        columns[curve.name] = pd.Series(samples[first : first + len(index)], index)
        first += len(index)
    return pd.concat(columns, axis=1).sort_index().droplevel("repeat")


def _stacked(tables: Sequence[tuple[str | None, pd.DataFrame]]) -> pd.DataFrame:
    if tables[0][0] is None:
        return tables[0][1]
    keys = pd.concat(
        [pd.DataFrame({"experiment": name, own.index.name: own.index}) for name, own in tables]
    )
    keys = keys[[level for level in ("experiment", "cycle", "time") if level in keys]]
    return pd.concat([own for _, own in tables]).set_axis(pd.MultiIndex.from_frame(keys))


def _lines(system: System, cycles: list[Cycle], curves: Sequence[Curve]) -> list[pd.Series]:
    """The model between the samples too, which may be few."""
    times = [np.union1d(c.times, np.linspace(0, c.times[-1], _LINE_POINTS)) for c in curves]
    dense = [Curve(curve.name, own, 0 * own) for curve, own in zip(curves, times, strict=True)]
    sampler = Sampler(system, cycles, dense)
    pairs = zip(sampler.split(sampler.values()), times, strict=True)
    return [pd.Series(values, pd.Index(own, name="time")) for values, own in pairs]


def compared(
    system: System,
    experiments: Sequence[Prepared],
    runs: Sequence[list[Cycle]],
    outputs: Sequence[np.ndarray],
) -> dict[str, Any]:
    """The parts "measured", "fitted" and "traces" of a fit. `outputs` are like `own.measured`."""
    measured, fitted, traces, labels = [], [], [], system.readout.layout.labels
    for own, cycles, values in zip(experiments, runs, outputs, strict=True):
        record = own.record
        rows = values[: record.measured.size].reshape(record.measured.shape)
        if (used := np.isfinite(record.measured - rows).any(axis=0)).any():
            index = record.cycles if own.name is None else record.cycles.rename("cycle")
            a, b = (pd.DataFrame(v, index, labels).loc[:, used] for v in (record.measured, rows))
            measured.append((own.name, a))
            fitted.append((own.name, b))
            traces += [Trace(own.name, name, a[name], b[name]) for name in a]
        if own.curves:
            measured.append((own.name, _by_time(own.curves, own.measured[rows.size :])))
            fitted.append((own.name, _by_time(own.curves, values[rows.size :])))
            for curve, line in zip(own.curves, _lines(system, cycles, own.curves), strict=True):
                samples = pd.Series(curve.values, pd.Index(curve.times, name="time"))
                traces.append(Trace(own.name, curve.name, samples, line))
    return {"measured": _stacked(measured), "fitted": _stacked(fitted), "traces": traces}


def figure(
    traces: Sequence[Trace], names: Sequence[str], units: Mapping[str, str], axes: Any
) -> Any:
    """A panel for each name, or two if it has both cycles and curves; a colour per experiment."""
    panels: dict[tuple[str, Any], list[Trace]] = {}
    for trace in (trace for name in names for trace in traces if trace.name == name):
        panels.setdefault((trace.name, trace.fitted.index.name), []).append(trace)
    shared = len({axis for _, axis in panels}) == 1
    drawn, axes = plotting._axes(axes, len(panels), share=shared)
    experiments = list(dict.fromkeys(trace.experiment for trace in traces))
    for ax, ((name, axis), own) in zip(axes, panels.items(), strict=True):
        lines = []
        for trace in own:
            colour = f"C{experiments.index(trace.experiment) % 10}"
            size = 9 if trace.measured.count() <= _FEW_SAMPLES else 4
            ax.plot(trace.measured, ".", color=colour, markersize=size, alpha=0.6)
            marker = "_" if len(trace.fitted) == 1 else None
            lines += ax.plot(trace.fitted, color=colour, marker=marker, markersize=12)
        if len(own) <= _MOST_IN_LEGEND:
            # Matplotlib would read a pair of $ as a formula.
            legend = [str(trace.experiment).replace("$", r"\$") for trace in own]
            ax.legend(lines, legend, fontsize="small", ncols=3, framealpha=0.7)
        ax.set_ylabel(plotting.label(name, units).replace(" (", "\n(", 1))
        if not shared or ax is axes[-1]:
            ax.set_xlabel(plotting.label(axis, units))
        ax.locator_params(axis="x", integer=axis == "cycle")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.grid(alpha=0.3)
    return drawn
