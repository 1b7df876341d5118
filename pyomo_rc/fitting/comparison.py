"""Set a fit's measured values beside its fitted ones, as tables and as a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.fitting.curves import Curve, CurveSampler
from pyomo_rc.fitting.experiments import PreparedExperiment
from pyomo_rc.modeling.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE_POINTS = 400
"""A fitted curve is drawn through so many even points, since the samples may be few."""
_MOST_IN_LEGEND = 10
_COLOURS = 10
"""Matplotlib's default cycle has the colours "C0" to "C9"."""
_FEW_SAMPLES = 30
"""Up to so many samples get large dots, which show beneath the line."""


@dataclass(frozen=True)
class Trace:
    """One output in one experiment. Both Series are indexed by "cycle", or both by "time"."""

    experiment: str | None
    name: str
    measured: pd.Series
    fitted: pd.Series


@dataclass(frozen=True)
class Comparison:
    """The measured and the fitted values of a fit.

    Attributes:
        measured: A column for each output, and a row for each cycle or sample of any experiment.
        fitted: The model's values, in a table of the same form.
        traces: The same for drawing, with fitted curves that are filled in between the samples.
    """

    measured: pd.DataFrame
    fitted: pd.DataFrame
    traces: list[Trace]


def compare(
    system: System,
    experiments: Sequence[PreparedExperiment],
    runs: Sequence[list[Cycle]],
    predictions: Sequence[np.ndarray],
) -> Comparison:
    """Tabulate each experiment's measurements, and the `predictions` of its fitted run."""
    labels = system.readout.layout.labels
    measured_tables, fitted_tables, traces = [], [], []
    for experiment, cycles, predicted in zip(experiments, runs, predictions, strict=True):
        name, record, curves = experiment.name, experiment.record, experiment.curves
        first_sample = record.measured.size
        by_cycle = predicted[:first_sample].reshape(record.measured.shape)
        is_fitted = np.isfinite(record.measured - by_cycle).any(axis=0)
        if is_fitted.any():
            index = record.cycles if name is None else record.cycles.rename("cycle")
            measured = pd.DataFrame(record.measured, index, labels).loc[:, is_fitted]
            fitted = pd.DataFrame(by_cycle, index, labels).loc[:, is_fitted]
            measured_tables.append((name, measured))
            fitted_tables.append((name, fitted))
            traces += [Trace(name, output, measured[output], fitted[output]) for output in measured]
        if curves:
            measured_tables.append((name, _by_time(curves, experiment.measured[first_sample:])))
            fitted_tables.append((name, _by_time(curves, predicted[first_sample:])))
            for curve, line in zip(curves, _fitted_lines(system, cycles, curves), strict=True):
                samples = pd.Series(curve.values, pd.Index(curve.times, name="time"))
                traces.append(Trace(name, curve.name, samples, line))
    return Comparison(_stack(measured_tables), _stack(fitted_tables), traces)


def _by_time(curves: Sequence[Curve], samples: np.ndarray) -> pd.DataFrame:
    """Tabulate the curves' samples, with a row for each time, and one more for each replicate."""
    columns = {}
    first = 0
    for curve in curves:
        replicate = np.arange(len(curve.times)) - np.searchsorted(curve.times, curve.times)
        index = pd.MultiIndex.from_arrays([curve.times, replicate], names=["time", "replicate"])
        columns[curve.name] = pd.Series(samples[first : first + len(index)], index)
        first += len(index)
    return pd.concat(columns, axis=1).sort_index().droplevel("replicate")


def _stack(tables: Sequence[tuple[str | None, pd.DataFrame]]) -> pd.DataFrame:
    """Join the experiments' tables under a MultiIndex. The one table of plain data stays as is."""
    first_name, first_table = tables[0]
    if first_name is None:
        return first_table
    keys = pd.concat(
        [
            pd.DataFrame({"experiment": name, table.index.name: table.index})
            for name, table in tables
        ]
    )
    levels = [level for level in ("experiment", "cycle", "time") if level in keys]
    stacked = pd.concat([table for _, table in tables])
    return stacked.set_axis(pd.MultiIndex.from_frame(keys[levels]))


def _fitted_lines(system: System, cycles: list[Cycle], curves: Sequence[Curve]) -> list[pd.Series]:
    """Evaluate the fitted run densely, from time 0 to each curve's last sample."""
    dense_curves = []
    for curve in curves:
        times = np.union1d(curve.times, np.linspace(0, curve.times[-1], _LINE_POINTS))
        dense_curves.append(Curve(curve.name, times, np.zeros(len(times))))
    sampler = CurveSampler(system, cycles, dense_curves)
    return [
        pd.Series(values, pd.Index(curve.times, name="time"))
        for curve, values in zip(dense_curves, sampler.split(sampler.values()), strict=True)
    ]


def plot_experiments(
    traces: Sequence[Trace],
    names: Sequence[str],
    units: Mapping[str, str],
    axes: "Axes | Sequence[Axes] | None",
) -> "Figure":
    """Draw a panel for each name, or two if it has cycles and curves. Colours are experiments."""
    panels: dict[tuple[str, str], list[Trace]] = {}  # by name, and by "cycle" or "time"
    for name in names:
        for trace in traces:
            if trace.name == name:
                panels.setdefault((name, trace.fitted.index.name), []).append(trace)
    shares_x = len({x_name for _, x_name in panels}) == 1
    figure, panel_axes = plotting.figure_and_axes(axes, len(panels), share=shares_x)
    experiments = list(dict.fromkeys(trace.experiment for trace in traces))
    for ax, ((name, x_name), panel_traces) in zip(panel_axes, panels.items(), strict=True):
        lines = []
        for trace in panel_traces:
            colour = f"C{experiments.index(trace.experiment) % _COLOURS}"
            dot_size = 9 if trace.measured.count() <= _FEW_SAMPLES else 4
            ax.plot(trace.measured, ".", color=colour, markersize=dot_size, alpha=0.6)
            marker = "_" if len(trace.fitted) == 1 else None  # one point makes no line
            lines += ax.plot(trace.fitted, color=colour, marker=marker, markersize=12)
        if len(panel_traces) <= _MOST_IN_LEGEND:
            # Matplotlib would read a pair of $ as a formula.
            legend = [str(trace.experiment).replace("$", r"\$") for trace in panel_traces]
            ax.legend(lines, legend, fontsize="small", ncols=3, framealpha=0.7)
        ax.set_ylabel(plotting.label(name, units).replace(" (", "\n(", 1))
        if not shares_x or ax is panel_axes[-1]:
            ax.set_xlabel(plotting.label(x_name, units))
        ax.locator_params(axis="x", integer=x_name == "cycle")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.grid(alpha=0.3)
    return figure
