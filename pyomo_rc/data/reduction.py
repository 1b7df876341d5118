"""Reduce a measured signal to one value per cycle, by its output's own definition."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_rc.data.columns import SIDES
from pyomo_rc.data.cutting import Cuts, times_of
from pyomo_rc.data.interpolation import Interpolated
from pyomo_rc.data.signals import FAST, IN_STEP, SAME, Signal, Signals
from pyomo_rc.errors import DataError, warn
from pyomo_rc.modeling.declarations import Duration, Integral, Mean, Peak, Ratio, Sampled
from pyomo_rc.modeling.reading.readout import Resolved
from pyomo_rc.modeling.system import System

_STEADY_RATIO = 0.02
"""A ratio that varies less than this share within its cycles is the same however it is weighted."""


def _mean(times: np.ndarray, values: np.ndarray) -> float:
    return float(np.trapezoid(values, times) / (times[-1] - times[0]))


class Reducer:
    """
    Attributes:
        curves: The signals that have been interpolated so far, by name.
    """

    def __init__(
        self, signals: Signals, system: System, cuts: Cuts, compressed: Sequence[str]
    ) -> None:
        self._signals, self._system, self._cuts = signals.by_name, system, cuts
        self._period, self._compressed = float(np.median(np.diff(cuts.edges))), compressed
        self._span = signals.span
        self.curves: dict[str, Interpolated] = {}

    def _is_result(self, name: str) -> bool:
        """Whether each sample stands for a cycle, as a lab's does."""
        signal = self._signals[name]
        is_slow = signal.step >= FAST * self._period and name not in self._compressed
        return is_slow or len(signal.good.marks) < 2

    def _may_be_compressed(self, results: Signal) -> bool:
        """A historian adds a value at both ends of an export, and a lab does not. A plain list of
        results spans its own file too, but evenly."""
        if len(steps := np.diff(results.marks)) == 0:
            return False
        is_even = len(steps) > 1 and np.ptp(steps) <= FAST * self._period
        is_plain_list = is_even and not self._cuts.settings and "cycle" not in self._signals
        ends = results.marks[[0, -1]]
        return not is_plain_list and np.allclose(ends, self._span, rtol=0, atol=SAME * self._period)

    def _curve(self, name: str) -> Interpolated:
        if name not in self.curves:
            if not len((signal := self._signals[name]).good.marks):
                raise DataError(f"{name} has no good value at all.")
            self.curves[name] = Interpolated(name, signal, self._period, name in self._compressed)
        return self.curves[name]

    def _each_cycle(self, phase: int | None, reduce: Callable[..., object], *names: str) -> list:
        """`reduce(times, values)` in each cycle, with the values of all `names`; NaN for a gap."""
        found, places = [], [0, len(self._system.phases)] if phase is None else [phase, phase + 1]
        for vector, begin, length in zip(
            self._cuts.vectors, self._cuts.edges, np.diff(self._cuts.edges), strict=False
        ):
            span = times_of(self._system, vector, begin, length, list(map(float, places)))
            curves = [curve for name in names if (curve := self._curve(name).over(*span))]
            whole = len(curves) == len(names)
            found.append(
                reduce(curves[0][0], *(np.interp(curves[0][0], *c) for c in curves))
                if whole
                else np.nan
            )
        return found

    def output(self, name: str, delay: float) -> np.ndarray:
        """A row per cycle, and a column for each entry that `name` stands for."""
        layout, whole = self._system.readout.layout, name.split("[")[0]
        output, count = self._system.declared.outputs[whole], len(layout.where(name))
        sides = [name + side for side in SIDES]
        if sides[0] in self._signals and sides[1] in self._signals:
            above, below = (
                self._reduced(s, part, 1) for s, part in zip(sides, output.parts, strict=True)
            )
            return above / np.where(below == 0, np.nan, below)
        if name not in self._signals:
            raise DataError(f"{name} needs both {sides[0]} and {sides[1]}, or its own column.")
        if self._is_result(name):
            if count > 1:
                raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
            return self._results(name, delay)[:, None]
        found = self._reduced(name, output, count)
        if delay % 1:
            raise DataError(f"{name} is sampled within cycles, so its delay must be whole cycles.")
        return np.vstack([found, np.full((int(delay), count), np.nan)])[int(delay) :]

    def _results(self, name: str, delay: float) -> np.ndarray:
        """Each belongs to the last cycle that had ended by its time, less the delay."""
        signal, count = self._signals[name].good, len(self._cuts.vectors)
        if self._may_be_compressed(signal):
            warn(
                f"Each of the few samples of {name} is taken as the result of the cycle before it. "
                "If it is a compressed tag, list it in read_data(compressed=)."
            )
        beyond = self._cuts.edges[-1] + (delay + 2) * self._period
        places = np.interp(
            signal.marks, [*self._cuts.edges, beyond], [*range(count + 1), count + delay + 2]
        )
        cycles, found = np.floor(places - delay + IN_STEP).astype(int) - 1, np.full(count, np.nan)
        inside = (cycles >= 0) & (cycles < count)
        found[cycles[inside]] = signal.values[inside]
        return found

    def _reduced(self, name: str, output: Resolved, count: int) -> np.ndarray:
        declared, phases = output.declared, {track.phase for track in output.all_tracks()}
        phase = phases.pop() if len(phases) == 1 else None
        if _is_total(output):
            raise DataError(
                f"{name} adds up over a cycle, and its samples could be rates or running totals. "
                "Give one value for each cycle."
            )
        if count > 1 and not (isinstance(declared, Sampled) and len(output.tracks) == 1):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
        if isinstance(declared, Ratio) and all(_is_mean(part) for part in output.parts):
            rows = self._pooled(name, phase)
        elif isinstance(declared, Peak):
            rows = self._each_cycle(phase, lambda _, y: y.max(), name)
        elif _is_mean(output):
            rows = self._each_cycle(phase, _mean, name)
        else:
            places = _places(output, name, count)
            rows = self._each_cycle(
                phase, lambda t, y: np.interp(t[0] + places * np.ptp(t), t, y), name
            )
            rows = [np.mean(row) for row in rows] if isinstance(declared, Mean) else rows
        return np.array([np.broadcast_to(row, count) for row in rows], float).reshape(-1, count)

    def _pooled(self, name: str, phase: int | None) -> list:
        if (weights := name + SIDES[1]) in self._signals:
            return self._each_cycle(
                phase, lambda t, y, w: _mean(t, y * w) / (_mean(t, w) or np.nan), name, weights
            )
        # Noise does not count, so the halves of each cycle are compared.
        halves = self._each_cycle(
            phase,
            lambda _, y: np.ptp([own.mean() for own in np.array_split(y, 2)]) / (y.mean() or 1),
            name,
        )
        if np.median(np.abs(np.nan_to_num(halves))) > _STEADY_RATIO:
            warn(
                f"{name} is a ratio of means, but it varies within cycles and only its own mean is "
                f"known. Add the signal below the line as {weights!r}."
            )
        return self._each_cycle(phase, _mean, name)


def _is_mean(output: Resolved) -> bool:
    if output.parts:
        return not isinstance(output.declared, Ratio | Mean) and all(map(_is_mean, output.parts))
    return isinstance(output.declared, Mean)


def _places(output: Resolved, name: str, count: int) -> np.ndarray:
    """The fractions of its phase at which an output of `Final` or `Sampled` values is read."""
    own = output
    while own.parts:
        own = own.parts[0]
    if not isinstance(own.declared, Sampled):
        return np.ones(1)
    places = np.arange(1, own.declared.samples + 1) / own.declared.samples
    if count > 1 or isinstance(output.declared, Mean) or "[" not in name:
        return places
    return places[[int(name[:-1].split("[")[1]) // len(own.tracks)]]


def _is_total(output: Resolved) -> bool:
    """A ratio of two totals is one of means."""
    if isinstance(output.declared, Ratio):
        return False
    return isinstance(output.declared, Integral | Duration) or any(map(_is_total, output.parts))
