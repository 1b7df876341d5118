"""Reduce each measured signal to one value per cycle, as its output is defined in the model.

A `Mean` is integrated by the trapezoid rule, a `Peak` is the largest sample, and a `Final` or a
`Sampled` is interpolated. A signal with about one sample per cycle, such as a lab's results, is
only assigned to its cycles. Those come from `segmentation`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_rc.data.columns import DENOMINATOR, NUMERATOR
from pyomo_rc.data.interpolation import InterpolatedMeasurement
from pyomo_rc.data.segmentation import Segmentation, phase_times
from pyomo_rc.data.signals import FAST_SAMPLING, SYNC_TOLERANCE, TIME_RESOLUTION, Signal, SignalSet
from pyomo_rc.errors import DataError, warn
from pyomo_rc.modeling.declarations import Duration, Integral, Mean, Peak, Ratio, Sampled
from pyomo_rc.modeling.reading.outputs import ResolvedOutput
from pyomo_rc.modeling.system import System

_STEADY_RATIO = 0.02
"""A ratio that varies less than this fraction within a cycle is the same however it is weighted."""

_CycleValue = float | np.ndarray
"""An output in one cycle: a number, or an array for a `Sampled`. It is NaN for a gap."""


class OutputReducer:
    """Computes outputs from the signals, for each cycle of a segmentation.

    Attributes:
        interpolated: The signals that have been interpolated so far, by name.
    """

    def __init__(
        self, signals: SignalSet, system: System, cycles: Segmentation, compressed: Sequence[str]
    ) -> None:
        self._signals = signals.by_name
        self._span = signals.span
        self._system = system
        self._cycles = cycles
        self._compressed = compressed
        self._period = float(np.median(np.diff(cycles.boundaries)))
        self.interpolated: dict[str, InterpolatedMeasurement] = {}

    def output(self, name: str, delay: float) -> np.ndarray:
        """Return an output or one entry of it, shape (cycles, entries), moved back by its delay."""
        output = self._system.snapshot.outputs[name.split("[")[0]]
        size = len(self._system.readout.layout.where(name))
        numerator, denominator = name + NUMERATOR, name + DENOMINATOR
        if numerator in self._signals and denominator in self._signals:
            above, below = (
                self._reduce(signal, part, 1)
                for signal, part in zip((numerator, denominator), output.parts, strict=True)
            )
            return above / np.where(below == 0, np.nan, below)
        if name not in self._signals:
            raise DataError(f"{name} needs both {numerator} and {denominator}, or its own column.")
        if self._has_one_sample_per_cycle(name):
            if size > 1:
                raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
            return self._assign_to_cycles(name, delay)[:, None]
        values = self._reduce(name, output, size)
        if delay % 1:
            raise DataError(f"{name} is sampled within cycles, so its delay must be whole cycles.")
        return np.vstack([values, np.full((int(delay), size), np.nan)])[int(delay) :]

    def _has_one_sample_per_cycle(self, name: str) -> bool:
        """Whether each sample is the result of a whole cycle, as a lab's is."""
        signal = self._signals[name]
        is_slow = signal.sample_interval >= FAST_SAMPLING * self._period
        return (is_slow and name not in self._compressed) or len(signal.good.times) < 2

    def _assign_to_cycles(self, name: str, delay: float) -> np.ndarray:
        """Give each result to the last cycle that had ended by its time, less the delay."""
        results = self._signals[name].good
        count = len(self._cycles.settings)
        if self._may_be_compressed(results):
            warn(
                f"Each of the few samples of {name} is taken as the result of the cycle before it. "
                "If it is a compressed tag, list it in read_data(compressed=)."
            )
        # Late results come after the last boundary, so the count of cycles is continued past it.
        boundaries = self._cycles.boundaries
        horizon = boundaries[-1] + (delay + 2) * self._period
        elapsed_cycles = np.interp(
            results.times, [*boundaries, horizon], [*range(count + 1), count + delay + 2]
        )
        cycles = np.floor(elapsed_cycles - delay + SYNC_TOLERANCE).astype(int) - 1
        is_inside = (cycles >= 0) & (cycles < count)
        values = np.full(count, np.nan)
        values[cycles[is_inside]] = results.values[is_inside]
        return values

    def _may_be_compressed(self, results: Signal) -> bool:
        """Whether a few samples look more like a compressed tag than like a lab's results.

        A historian adds a value at both ends of an export, and a lab does not. A plain list of
        results spans its whole file too, but evenly.
        """
        intervals = np.diff(results.times)
        if not len(intervals):
            return False
        is_even = len(intervals) > 1 and np.ptp(intervals) <= FAST_SAMPLING * self._period
        if is_even and not self._cycles.held and "cycle" not in self._signals:
            return False
        resolution = TIME_RESOLUTION * self._period
        return np.allclose(results.times[[0, -1]], self._span, rtol=0, atol=resolution)

    def _reduce(self, name: str, output: ResolvedOutput, size: int) -> np.ndarray:
        """Apply an output's definition to the signal `name`. The result is (cycles, size)."""
        declared = output.declared
        phases = {track.phase for track in output.all_tracks()}
        phase = phases.pop() if len(phases) == 1 else None
        if _is_total(output):
            raise DataError(
                f"{name} adds up over a cycle, and its samples could be rates or running totals. "
                "Give one value for each cycle."
            )
        if size > 1 and not (isinstance(declared, Sampled) and len(output.tracks) == 1):
            raise DataError(f"{name} is an array. Give a column per entry, from {name}[0].")
        if isinstance(declared, Ratio) and all(_is_time_average(part) for part in output.parts):
            by_cycle = self._ratio_of_means(name, phase)
        elif isinstance(declared, Peak):
            by_cycle = self._for_each_cycle(phase, lambda _, values: values.max(), name)
        elif _is_time_average(output):
            by_cycle = self._for_each_cycle(phase, _time_average, name)
        else:
            fractions = _sampling_fractions(output, name, size)

            def sample(times: np.ndarray, values: np.ndarray) -> np.ndarray:
                return np.interp(times[0] + fractions * np.ptp(times), times, values)

            by_cycle = self._for_each_cycle(phase, sample, name)
            if isinstance(declared, Mean):
                by_cycle = [float(np.mean(samples)) for samples in by_cycle]
        rows = [np.broadcast_to(value, size) for value in by_cycle]
        return np.array(rows, float).reshape(-1, size)

    def _ratio_of_means(self, name: str, phase: int | None) -> list[_CycleValue]:
        """Compute mean(a) / mean(b) from samples of a / b, which b must weight.

        Without samples of b the plain mean serves, with a warning if the ratio is not steady.
        """
        denominator = name + DENOMINATOR
        if denominator in self._signals:
            return self._for_each_cycle(phase, _weighted_average, name, denominator)
        variations = self._for_each_cycle(phase, _variation, name)
        if np.median(np.abs(np.nan_to_num(np.array(variations)))) > _STEADY_RATIO:
            warn(
                f"{name} is a ratio of means, but it varies within cycles and only its own mean is "
                f"known. Add the signal below the line as {denominator!r}."
            )
        return self._for_each_cycle(phase, _time_average, name)

    def _for_each_cycle(
        self, phase: int | None, reduce: Callable[..., _CycleValue], *names: str
    ) -> list[_CycleValue]:
        """Call `reduce(times, *values)` on one phase of each cycle, or on the whole if it is None.

        All the named signals are interpolated to the times of the first.
        """
        positions = [0, len(self._system.phases)] if phase is None else [phase, phase + 1]
        boundaries = self._cycles.boundaries
        cycles = zip(self._cycles.settings, boundaries[:-1], np.diff(boundaries), strict=True)
        by_cycle: list[_CycleValue] = []
        for settings, begin, length in cycles:
            start, stop = phase_times(self._system, settings, begin, length, map(float, positions))
            segments = [
                segment
                for name in names
                if (segment := self._measurement(name).segment(start, stop))
            ]
            if len(segments) < len(names):
                by_cycle.append(np.nan)
                continue
            times = segments[0][0]
            by_cycle.append(reduce(times, *(np.interp(times, *segment) for segment in segments)))
        return by_cycle

    def _measurement(self, name: str) -> InterpolatedMeasurement:
        """Interpolate a signal on first use."""
        if name not in self.interpolated:
            signal = self._signals[name]
            if not len(signal.good.times):
                raise DataError(f"{name} has no good value at all.")
            self.interpolated[name] = InterpolatedMeasurement(
                name, signal, self._period, name in self._compressed
            )
        return self.interpolated[name]


def _time_average(times: np.ndarray, values: np.ndarray) -> float:
    return float(np.trapezoid(values, times) / (times[-1] - times[0]))


def _weighted_average(times: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    return _time_average(times, values * weights) / (_time_average(times, weights) or np.nan)


def _variation(_: np.ndarray, values: np.ndarray) -> float:
    """Return the relative difference of the means of a cycle's halves, in which noise cancels."""
    half_means = [half.mean() for half in np.array_split(values, 2)]
    return np.ptp(half_means) / (values.mean() or 1)


def _is_time_average(output: ResolvedOutput) -> bool:
    """Whether an output is the `Mean` of a signal, or is made of such means but is no ratio."""
    if not output.parts:
        return isinstance(output.declared, Mean)
    if isinstance(output.declared, Ratio | Mean):
        return False
    return all(map(_is_time_average, output.parts))


def _is_total(output: ResolvedOutput) -> bool:
    """Whether an output accumulates over the cycle. A ratio of totals is a ratio of means."""
    if isinstance(output.declared, Ratio):
        return False
    return isinstance(output.declared, Integral | Duration) or any(map(_is_total, output.parts))


def _sampling_fractions(output: ResolvedOutput, name: str, size: int) -> np.ndarray:
    """Return the fractions of its phase at which an output of `Final` or `Sampled` values is read.

    If `name` is one entry of a `Sampled`, it is only that entry's fraction.
    """
    innermost = output
    while innermost.parts:
        innermost = innermost.parts[0]
    if not isinstance(innermost.declared, Sampled):
        return np.ones(1)
    samples = innermost.declared.samples
    fractions = np.arange(1, samples + 1) / samples
    if size > 1 or isinstance(output.declared, Mean) or "[" not in name:
        return fractions
    entry = int(name[:-1].split("[")[1])
    return fractions[[entry // len(innermost.tracks)]]
