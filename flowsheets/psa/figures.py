"""Figures of a swing cycle."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa.schedule import Time, make_schedule
from flowsheets.psa.steps import Step, check_cycle
from flowsheets.psa.values import BAR, R
from flowsheets.scenarios import given_or_new, grid_of_axes
from flowsheets.units import checked

_CONCENTRATION = re.compile(r"(.+)\.c\[(\w+),[^,]+\]")
"""The name of a state: its block, its gas and its position."""
_NARROW = 0.011
"""The share of the chart's width that a letter takes. A name that does not fit stands upright."""


class _OneBed:
    """A result as the whole cycle of one bed.

    Attributes:
        gases: Their names.
        intervals: Of one shift: each one's duration, and the step of each bed.
    """

    def __init__(self, result: Any) -> None:
        self._result = result
        self._states = list(result.state.index) if isinstance(result, rc.CSS | rc.Run) else []
        found = [own for own in map(_CONCENTRATION.fullmatch, self._states) if own]
        blocks = list(dict.fromkeys(own[1] for own in found))
        if not blocks or blocks[0] not in (*result.phases[:1], "interval_1.bed[0]"):
            raise rc.ModelError("Expected a steady state or a run of an adsorption plant.")
        self._first, self._beds = blocks[0], len(blocks)
        self.gases = list(dict.fromkeys(own[2] for own in found))
        steps = [name.split("+") if self._beds > 1 else [name] for name in result.phases]
        if any(len(own) != self._beds for own in steps):
            raise rc.ModelError("To draw several beds, name their steps without a '+'.")
        durations = np.atleast_2d(result.durations)[-1].tolist()
        self.intervals = list(zip(durations, steps, strict=True))

    def gas(self, given: int | str) -> str:
        if str(given) in self.gases:
            return str(given)
        if isinstance(given, int | np.integer) and 0 <= given < len(self.gases):
            return self.gases[given]
        raise rc.ModelError(
            f"Unknown gas {given!r}. Choose from: {', '.join(self.gases)}; or count them from 0."
        )

    def has(self, variable: str) -> bool:
        start = f"{self._first}.{variable}"
        start = start[:-1] + "," if start.endswith("]") else start + "["
        return any(name.startswith(start) for name in self._states)

    def profiles(self, variable: str) -> dict[str, pd.DataFrame]:
        """By step. After k shifts, bed 0 does what bed k does now."""
        shift = sum(duration for duration, _ in self.intervals)
        pieces: dict[str, list[pd.DataFrame]] = {}
        for k in range(self._beds):
            for number, (_, steps) in enumerate(self.intervals, 1):
                block = f"interval_{number}.bed[{k}]" if self._beds > 1 else steps[0]
                table = self._result.profile(f"{block}.{variable}")
                pieces.setdefault(steps[k], []).append(table.set_axis(table.index + k * shift))
        return {step: pd.concat(own) for step, own in pieces.items()}


def _colours(steps: Sequence[str]) -> dict[str, Any]:
    """A step has the same colour in both figures. After ten, paler ones follow."""
    from matplotlib import colormaps

    return {
        step: f"C{k}" if k % 20 < 10 else colormaps["tab20"](2 * (k % 10) + 1)
        for k, step in enumerate(steps)
    }


def plot_cycle(result: Any, *, gas: int | str = 0, axes: Any = None) -> Any:
    """Draw the pressure over one bed's cycle, and the bed at the end of each step.

    Several beds are joined into the whole cycle of one, which is exact at a steady state. Cells
    are drawn equally long. For an isothermal bed, the last panel has the gas's concentration.

    Args:
        result: A steady state or a run of an adsorption plant. Of a run, the last cycle is drawn.
        gas: Its name, or its number from 0. Where it is inert, its loading is 0.
        axes: Four to draw on.

    Returns:
        The figure.

    Raises:
        ModelError: If the result is not that of an adsorption plant, or has no such gas.
    """
    bed = _OneBed(result)
    name = bed.gas(gas)
    axes = grid_of_axes(2, 2)[1].ravel() if axes is None else np.ravel(axes)
    if len(axes) != 4:
        raise rc.ModelError(f"axes must be four, not {len(axes)}.")
    c = {own: bed.profiles(f"c[{own}]") for own in bed.gases}
    loadings, temperatures = (bed.profiles(k) if bed.has(k) else {} for k in (f"q[{name}]", "T"))
    for step, colour in _colours(list(c[name])).items():
        own = c[name][step]
        total: pd.DataFrame = sum(tables[step] for tables in c.values())
        kelvin = temperatures[step] if temperatures else bed.profiles("temperature")[step]
        level = total * R * kelvin.to_numpy() / BAR
        axes[0].plot(level.iloc[:, 0], color=colour, label=step)
        axes[0].plot(level.iloc[:, -1], ":", color=colour)
        loading = loadings.get(step, 0 * own).reindex(columns=own.columns, fill_value=0.0)
        tables = own / total, loading, temperatures.get(step, own)
        for ax, table in zip(axes[1:], tables, strict=True):
            ax.plot(table.iloc[-1], color=colour)
    label = f"gas {name}" if name.isdigit() else name
    last = "temperature (K)" if temperatures else f"concentration of {label} (mol/m³)"
    axes[0].set(xlabel="time (s)", ylabel="pressure (bar); dotted at z = L")
    axes[0].legend(fontsize="small")
    labels = f"mole fraction of {label}", f"loading of {label} (mol/kg)", last
    for ax, text in zip(axes[1:], labels, strict=True):
        ax.set(xlabel="z / L, at the end of each step", ylabel=text)
    for ax in axes:
        ax.grid(alpha=0.3)
    axes[0].figure.set_size_inches(10, 6.5)
    return axes[0].figure


def _planned(
    steps: Sequence[Step], beds: int, durations: Mapping[str, float]
) -> list[tuple[float, list[str]]]:
    check_cycle(steps)
    nominal = {}
    for name in (name for step in steps for name in Time.of(step).names):
        if name not in durations:
            raise rc.ModelError(f"The steps use {name}. Give it a value in durations=.")
        if (value := checked(name, durations[name])).ndim or value <= 0:
            raise rc.ModelError(f"The duration {name} must be one number above 0, not {value}.")
        nominal[name] = float(value)
    return [
        (own.duration.value(nominal), [steps[k].name for k in own.steps])
        for own in make_schedule(steps, beds, nominal).intervals
    ]


def plot_schedule(
    source: Any,
    *,
    beds: int | None = None,
    durations: Mapping[str, float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw which step each bed is in, with a row for each bed, over one whole cycle.

    Args:
        source: A steady state or a run of an adsorption plant; of a run, the last shift of the beds
            is repeated. Or, before any solve, the list of one bed's `Step`s.
        beds: With steps: how many run through them. The default is 1.
        durations: With steps: the seconds of each duration that they name. Other entries are
            ignored, so the plant's inputs will do.
        ax: To draw on.

    Returns:
        The figure.

    Raises:
        ModelError: If a duration is missing, the steps do not line up, or a result is not that of
            an adsorption plant or comes with `beds` or `durations`.
    """
    if isinstance(source, Sequence):
        given = {} if durations is None else durations
        intervals = _planned(source, 1 if beds is None else beds, given)
    elif beds is None and durations is None:
        intervals = _OneBed(source).intervals
    else:
        raise rc.ModelError("beds and durations go with a list of steps. A result has its own.")
    count, is_new, ax = len(intervals[0][1]), ax is None, given_or_new(ax)
    cycle = count * sum(duration for duration, _ in intervals)
    colours = _colours(list(dict.fromkeys(own[k] for k in range(count) for _, own in intervals)))
    for bed in range(count):
        start = 0.0
        row = [(own[(bed + k) % count], time) for k in range(count) for time, own in intervals]
        for step, pieces in groupby(row, key=lambda piece: piece[0]):
            if not (width := sum(time for _, time in pieces)):  # the step was skipped
                continue
            style = {"facecolor": (colours[step], 0.5), "edgecolor": "white", "label": step}
            ax.barh(bed, width, 0.9, start, **style)
            angle = 90 * (width < _NARROW * len(step) * cycle)
            ax.text(start + width / 2, bed, step, ha="center", va="center", rotation=angle, size=9)
            start += width
    ax.set(xlabel="time (s)", xlim=(0, cycle), ylim=(count - 0.5, -0.5))
    ax.set_yticks(range(count), [f"bed {k}" for k in range(count)])
    if is_new:
        ax.figure.set_size_inches(10, 0.8 + count)
    return ax.figure
