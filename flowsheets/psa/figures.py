"""Figures of a swing cycle: the state of one bed along it, and the schedule of all beds."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa.schedule import duration_of, make_schedule
from flowsheets.psa.settings import BAR, R
from flowsheets.psa.steps import Step, check_cycle
from flowsheets.scenarios import axes_or_new, grid_of_axes
from flowsheets.units import finite_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

_CONCENTRATION = re.compile(r"(?P<block>.+)\.c\[(?P<gas>\w+),[^,]+\]")
"""Matches a state such as "adsorption.c[CO2,0.25]". A saved result has only these names."""
_LETTER_WIDTH = 0.011
"""The fraction of the chart's width that a letter takes. A name that does not fit is turned."""


class _Interval(NamedTuple):
    """A part of one shift of the beds: its duration in s, and the name of each bed's step."""

    duration: float
    steps: list[str]


class _Piece(NamedTuple):
    """An interval as one bed passes it: after how many shifts, its number there, and its step."""

    shift: int
    interval: int
    step: str
    duration: float


def _cycle_of_bed(intervals: Sequence[_Interval], bed: int = 0) -> list[_Piece]:
    """Unroll one shift of all beds into the whole cycle of one.

    After k shifts, a bed does what the bed k numbers higher does in the first.
    """
    beds = len(intervals[0].steps)
    return [
        _Piece(shift, number, interval.steps[(bed + shift) % beds], interval.duration)
        for shift in range(beds)
        for number, interval in enumerate(intervals)
    ]


def _step_colours(intervals: Sequence[_Interval]) -> dict[str, "ColorType"]:
    """Colour the steps in the order of the cycle, alike in both figures. After ten come paler."""
    from matplotlib import colormaps

    steps = dict.fromkeys(piece.step for piece in _cycle_of_bed(intervals))
    return {
        step: f"C{k}" if k % 20 < 10 else colormaps["tab20"](2 * (k % 10) + 1)
        for k, step in enumerate(steps)
    }


class _CycleReader:
    """Reads a steady state, or the last cycle of a run, as the whole cycle of one bed.

    Attributes:
        gases: Their names.
        intervals: Those of one shift.
    """

    def __init__(self, result: rc.CSS | rc.Run) -> None:
        self._result = result
        self._states = list(result.state.index) if isinstance(result, rc.CSS | rc.Run) else []
        matches = [match for match in map(_CONCENTRATION.fullmatch, self._states) if match]
        blocks = list(dict.fromkeys(match["block"] for match in matches))
        if not blocks or blocks[0] not in (*result.phases[:1], "interval_1.bed[0]"):
            raise rc.ModelError("Expected a steady state or a run of an adsorption plant.")
        self._first_block = blocks[0]
        self._beds = len(blocks)
        self.gases = list(dict.fromkeys(match["gas"] for match in matches))
        steps = [phase.split("+") if self._beds > 1 else [phase] for phase in result.phases]
        if any(len(by_bed) != self._beds for by_bed in steps):
            raise rc.ModelError("To draw several beds, name their steps without a '+'.")
        durations = np.atleast_2d(result.durations)[-1].tolist()
        self.intervals = [_Interval(*pair) for pair in zip(durations, steps, strict=True)]

    def gas_name(self, gas: int | str) -> str:
        """Return the name of a gas that is given by its name or its number."""
        if str(gas) in self.gases:
            return str(gas)
        if isinstance(gas, int | np.integer) and 0 <= gas < len(self.gases):
            return self.gases[gas]
        raise rc.ModelError(
            f"Unknown gas {gas!r}. Choose from: {', '.join(self.gases)}; or count them from 0."
        )

    def has_state(self, variable: str) -> bool:
        """Whether the bed has a state such as "T" or "q[CO2]"."""
        prefix = f"{self._first_block}.{variable}"
        prefix = prefix[:-1] + "," if prefix.endswith("]") else prefix + "["
        return any(name.startswith(prefix) for name in self._states)

    def profiles(self, variable: str) -> dict[str, pd.DataFrame]:
        """Return a variable by step, with a row for each time and a column for each cell."""
        shift_duration = sum(interval.duration for interval in self.intervals)
        tables: dict[str, list[pd.DataFrame]] = {}
        for shift, interval, step, _ in _cycle_of_bed(self.intervals):
            block = f"interval_{interval + 1}.bed[{shift}]" if self._beds > 1 else step
            table = self._result.profile(f"{block}.{variable}")
            tables.setdefault(step, []).append(table.set_axis(table.index + shift * shift_duration))
        return {step: pd.concat(parts) for step, parts in tables.items()}


def plot_cycle(
    result: rc.CSS | rc.Run,
    *,
    gas: int | str = 0,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draw the pressure over one bed's cycle, and the bed at the end of each step.

    Several beds are joined into the whole cycle of one, which is exact at a steady state. Cells
    are drawn equally long. For an isothermal bed, the last panel has the gas's concentration.

    Args:
        result: A steady state or a run of an adsorption plant. Of a run, the last cycle is drawn.
        gas: Its name, or its number from 0. Where it is inert, its loading is 0.
        axes: Four axes to draw on. By default it makes a new figure.

    Returns:
        The figure.

    Raises:
        ModelError: If the result is not that of an adsorption plant, or has no such gas.
    """
    cycle = _CycleReader(result)
    name = cycle.gas_name(gas)
    panels = np.asarray(grid_of_axes(2, 2)[1] if axes is None else axes).ravel()
    if len(panels) != 4:
        raise rc.ModelError(f"axes must be four, not {len(panels)}.")
    pressure_panel, *profile_panels = panels
    concentrations = {i: cycle.profiles(f"c[{i}]") for i in cycle.gases}
    loadings = cycle.profiles(f"q[{name}]") if cycle.has_state(f"q[{name}]") else {}
    is_isothermal = not cycle.has_state("T")
    temperatures = cycle.profiles("temperature" if is_isothermal else "T")
    for step, colour in _step_colours(cycle.intervals).items():
        c, T = concentrations[name][step], temperatures[step]
        total: pd.DataFrame = sum(by_step[step] for by_step in concentrations.values())
        pressure = total * R * T.to_numpy() / BAR
        pressure_panel.plot(pressure.iloc[:, 0], color=colour, label=step)
        pressure_panel.plot(pressure.iloc[:, -1], ":", color=colour)
        q = loadings.get(step, 0 * c).reindex(columns=c.columns, fill_value=0.0)
        for ax, table in zip(
            profile_panels, (c / total, q, c if is_isothermal else T), strict=True
        ):
            ax.plot(table.iloc[-1], color=colour)
    pressure_panel.set(xlabel="time (s)", ylabel="pressure (bar); dotted at z = L")
    pressure_panel.legend(fontsize="small")
    label = f"gas {name}" if name.isdigit() else name
    ylabels = (
        f"mole fraction of {label}",
        f"loading of {label} (mol/kg)",
        f"concentration of {label} (mol/m³)" if is_isothermal else "temperature (K)",
    )
    for ax, ylabel in zip(profile_panels, ylabels, strict=True):
        ax.set(xlabel="z / L, at the end of each step", ylabel=ylabel)
    for ax in panels:
        ax.grid(alpha=0.3)
    pressure_panel.figure.set_size_inches(10, 6.5)
    return pressure_panel.figure


def _planned_intervals(
    steps: Sequence[Step], beds: int, durations: Mapping[str, float]
) -> list[_Interval]:
    """Return the intervals of one shift from the steps alone, without a model."""
    check_cycle(steps)
    nominal = {}
    for name in (name for step in steps for name in duration_of(step).names):
        if name not in durations:
            raise rc.ModelError(f"The steps use {name}. Give it a value in durations=.")
        seconds = finite_array(name, durations[name])
        if seconds.ndim or seconds <= 0:
            raise rc.ModelError(f"The duration {name} must be one number above 0, not {seconds}.")
        nominal[name] = float(seconds)
    return [
        _Interval(interval.duration.value(nominal), [steps[k].name for k in interval.steps])
        for interval in make_schedule(steps, beds, nominal).intervals
    ]


def plot_schedule(
    source: rc.CSS | rc.Run | Sequence[Step],
    *,
    beds: int | None = None,
    durations: Mapping[str, float] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw which step each bed is in, with a row for each bed, over one whole cycle.

    Args:
        source: A steady state or a run of an adsorption plant; of a run, the last shift of the beds
            is repeated. Or, before any solve, the list of one bed's `Step`s.
        beds: With steps: how many run through them. The default is 1.
        durations: With steps: the seconds of each duration that they name. Other entries are
            ignored, so the plant's inputs will do.
        ax: The axes to draw on. By default it makes a new figure.

    Returns:
        The figure.

    Raises:
        ModelError: If a duration is missing, the steps do not line up, or a result is not that of
            an adsorption plant or comes with `beds` or `durations`.
    """
    if isinstance(source, Sequence):
        seconds = {} if durations is None else durations
        intervals = _planned_intervals(source, 1 if beds is None else beds, seconds)
    elif beds is None and durations is None:
        intervals = _CycleReader(source).intervals
    else:
        raise rc.ModelError("beds and durations go with a list of steps. A result has its own.")
    beds = len(intervals[0].steps)
    cycle_time = beds * sum(interval.duration for interval in intervals)
    colours = _step_colours(intervals)
    figure, chart = axes_or_new(ax)
    for bed in range(beds):
        start = 0.0
        for step, pieces in groupby(_cycle_of_bed(intervals, bed), key=lambda piece: piece.step):
            width = sum(piece.duration for piece in pieces)
            if not width:  # its level was already met, so the step was skipped
                continue
            fill = colours[step], 0.5
            chart.barh(bed, width, 0.9, start, facecolor=fill, edgecolor="white", label=step)
            angle = 90 if width < _LETTER_WIDTH * len(step) * cycle_time else 0
            middle = start + width / 2
            chart.text(middle, bed, step, ha="center", va="center", rotation=angle, size=9)
            start += width
    chart.set(xlabel="time (s)", xlim=(0, cycle_time), ylim=(beds - 0.5, -0.5))
    chart.set_yticks(range(beds), [f"bed {k}" for k in range(beds)])
    if ax is None:
        figure.set_size_inches(10, 0.8 + beds)
    return figure
