"""Cut the time axis of sampled signals into cycles, and find the settings of each cycle.

The boundaries come from the plant's counter, or else from the model's durations. Those may depend
on recorded settings, such as a step time, so the cycles are found one after another. `reduction`
then computes the outputs of each.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.data.counter import CountedCycles, count_cycles
from pyomo_rc.data.interpolation import HeldSetting, is_polled
from pyomo_rc.data.signals import GAP_SAMPLES, SYNC_TOLERANCE, SignalSet
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.system import System

_LENGTH_TOLERANCE = 0.05
"""A cycle's length may differ from the model's by this fraction, plus the counter's resolution."""
_LONG_GAP = 0.5
"""With no data at all for this fraction of a cycle, the plant may have stood still."""

_Timers = Mapping[str, tuple[int, int]]
"""For each setting that durations depend on: the first such phase, and the one after the last."""


@dataclass(frozen=True)
class Segmentation:
    """The cycles into which the samples were cut. Some at the ends may lack data.

    Attributes:
        boundaries: The times at which cycles begin and end, shape (cycles + 1,).
        settings: Shape (cycles, settings).
        rejections: Why a cycle's measurements cannot be used, by the cycle's position.
        has_all_settings: Whether every recorded setting covers the cycle, shape (cycles,).
        first_number: The counter's value in the first cycle, if there is a counter.
        held: The recorded settings as functions of time, by name.
    """

    boundaries: np.ndarray
    settings: np.ndarray
    rejections: dict[int, str]
    has_all_settings: np.ndarray
    first_number: int | None
    held: Mapping[str, HeldSetting]


def cut_into_cycles(
    signals: SignalSet,
    system: System,
    base_settings: np.ndarray,
    cycle_start: float,
    compressed: Sequence[str],
) -> Segmentation:
    """Find the boundaries and the settings of all cycles, and check them against the model.

    Args:
        signals: Samples over time, perhaps with the plant's counter.
        system: The model.
        base_settings: Shape (settings,). It gives those that the data does not name.
        cycle_start: A time at which any one cycle began. It is not needed beside a counter.
        compressed: The signals that the user says are stored on change.
    """
    by_name = signals.by_name
    period = float(system.durations(base_settings).sum())
    polled = {name: signal for name, signal in by_name.items() if is_polled(signal, period)}
    scan_interval = min((signal.sample_interval for signal in polled.values()), default=np.inf)
    held = {
        name: HeldSetting(name, signal, period, scan_interval, name in compressed)
        for name, signal in by_name.items()
        if name in system.settings.layout
    }
    all_times = np.unique(np.concatenate([signal.times for signal in by_name.values()]))
    counted = None
    if "cycle" in by_name:
        polled_span = replace(signals, by_name=polled or by_name).span
        counted = count_cycles(by_name["cycle"], period, polled_span)
    elif scan_interval < np.inf:
        _warn_of_standstill(
            signals, all_times, max(_LONG_GAP * period, GAP_SAMPLES * scan_interval)
        )

    timers = _find_timers(system, held, base_settings)
    resolution = counted.resolution if counted else 0.0
    begin = counted.boundaries[0] if counted else _start_near(all_times[0], cycle_start, period)
    last_begin = all_times[-1] - SYNC_TOLERANCE * period
    boundaries = [begin]
    setting_rows: list[np.ndarray] = []
    settings = base_settings
    while len(boundaries) < len(counted.boundaries) if counted else begin < last_begin:
        if len(boundaries) > MOST_CYCLES:
            raise DataError(f"The data is above the limit of {MOST_CYCLES:,} cycles.")
        # The settings are means over the cycle, whose length may depend on them in turn. Each pass
        # of this fixed-point iteration settles one more timer.
        for _ in range(len(timers) + 2):
            if counted:
                length = counted.boundaries[len(boundaries)] - begin
            else:
                length = system.durations(settings).sum()
            settings = _cycle_settings(system, held, timers, settings, begin, length, resolution)
        if problems := system.problems(settings):
            signal = by_name[next(iter(held))]
            row = signal.rows[min(np.searchsorted(signal.times, begin), len(signal.rows) - 1)]
            raise DataError(f"The cycle from row {row} on has impossible inputs: {problems[0]}.")
        setting_rows.append(settings)
        begin = begin + length
        boundaries.append(begin)

    times = np.array(boundaries)
    all_settings = np.reshape(setting_rows, (len(setting_rows), len(base_settings)))
    _warn_of_changing_timers(system, held, timers, times, all_settings)
    rejections = _reject_wrong_lengths(system, counted, all_settings) if counted else {}
    has_all_settings = np.ones(len(all_settings), bool)
    for name, setting in held.items():
        is_uncovered = (times[:-1] < setting.span[0]) | (times[1:] > setting.span[1])
        has_all_settings &= ~is_uncovered
        rejections |= dict.fromkeys(
            np.flatnonzero(is_uncovered).tolist(), f"{name} is not recorded"
        )
    first_number = counted.first_number if counted else None
    return Segmentation(times, all_settings, rejections, has_all_settings, first_number, held)


def phase_times(
    system: System, settings: np.ndarray, begin: float, length: float, positions: Iterable[float]
) -> np.ndarray:
    """Convert positions in a cycle, each a phase's number plus a fraction of it, to times.

    The model's durations are stretched to the `length` that the cycle had.
    """
    since_begin = system.time_of(list(positions), settings)
    return np.asarray(begin + since_begin * length / system.durations(settings).sum())


def perturbed_durations(system: System, settings: np.ndarray, name: str) -> np.ndarray:
    """Return the phases' durations with one setting raised by 1, to see which depend on it."""
    is_raised = np.isin(range(len(settings)), system.settings.layout.where(name))
    return system.durations(settings + is_raised)


def _start_near(first_time: float, cycle_start: float, period: float) -> float:
    """Move a cycle's start by whole periods until it is within two of the first sample."""
    if cycle_start > first_time + period:
        return cycle_start - (cycle_start - first_time) // period * period
    return cycle_start + max((first_time - cycle_start) // period - 1, 0) * period


def _find_timers(system: System, names: Iterable[str], settings: np.ndarray) -> _Timers:
    timers = {}
    for name in names:
        is_timed = perturbed_durations(system, settings, name) != system.durations(settings)
        if len(phases := np.flatnonzero(is_timed)):
            timers[name] = int(phases[0]), int(phases[-1]) + 1
    return timers


def _cycle_settings(
    system: System,
    held: Mapping[str, HeldSetting],
    timers: _Timers,
    guess: np.ndarray,
    begin: float,
    length: float,
    resolution: float,
) -> np.ndarray:
    """Average each recorded setting over one cycle, or over its block of a phase.

    A step time is latched: it has the value in force as its phase begins. That does not hold for a
    timer that changes all along, as a flow may. The `guess` gives the phases' durations, and the
    settings that are not recorded.
    """
    settings = guess.copy()
    for name, setting in held.items():
        for entry in system.settings.layout.where(name):
            slot = next(slot for slot in system.settings.slots if entry in slot.entries)
            if slot.track.phase is not None and name in system.settings.inputs.sizes:
                block = (entry - slot.entries[0] + np.arange(2)) / len(slot.entries)
                start, stop = phase_times(system, guess, begin, length, slot.track.phase + block)
            elif name in timers:
                start, stop = phase_times(system, guess, begin, length, timers[name])
            else:
                start, stop = begin, begin + length
            if name in timers and setting.count_changes(start, stop) <= 1:
                settings[entry] = setting.value_at(start)
            else:
                settings[entry] = setting.mean(start, stop, resolution)
    return settings


def _warn_of_changing_timers(
    system: System,
    held: Mapping[str, HeldSetting],
    timers: _Timers,
    boundaries: np.ndarray,
    all_settings: np.ndarray,
) -> None:
    """Warn where a step time changes once within its phase, since latching it is a guess there."""
    for name, phases in timers.items():
        cycles = zip(all_settings, boundaries[:-1], np.diff(boundaries), strict=True)
        spans = (phase_times(system, *cycle, phases) for cycle in cycles)
        if count := sum(held[name].count_changes(start, stop) == 1 for start, stop in spans):
            warn(
                f"In {count} cycle(s), {name} changes during the phase that it times. The change "
                "is taken to act from the next cycle. If it acts at once, move it to the phase's "
                "start."
            )


def _warn_of_standstill(signals: SignalSet, all_times: np.ndarray, longest_gap: float) -> None:
    """Warn of the first long gap in all signals. Without a counter it may hide a pause."""
    gaps = np.flatnonzero(np.diff(all_times) > longest_gap)
    if not len(gaps):
        return
    gap_end = all_times[gaps[0] + 1]
    signal = next(signal for signal in signals.by_name.values() if gap_end in signal.times)
    row = signal.rows[signal.times == gap_end][0]
    warn(
        f"The data has a gap before row {row}. The cycles are taken to have run on through it. "
        "If the plant paused, add its counter as 'cycle', or read each part on its own."
    )


def _reject_wrong_lengths(
    system: System, counted: CountedCycles, all_settings: np.ndarray
) -> dict[int, str]:
    """Find the cycles that are longer or shorter than the model's, as in a hold of the plant.

    If most are, the model's lengths are scaled to the counter's first, with a warning.
    """
    lengths = np.diff(counted.boundaries)
    expected = np.array([system.durations(settings).sum() for settings in all_settings])
    tolerance = _LENGTH_TOLERANCE * expected + counted.resolution
    if np.mean(np.abs(lengths - expected) > tolerance) > 0.5:
        warn(
            f"By the counter a cycle takes {np.median(lengths):.4g}, but the model's takes "
            f"{np.median(expected):.4g}. Check what it counts, the unit of time, and that the "
            "durations are among the data."
        )
        factor = np.median(lengths / expected)
        expected = factor * expected
        tolerance = max(factor, 1.0) * tolerance
    wrong = np.flatnonzero(np.abs(lengths - expected) > tolerance).tolist()
    rejections = {k: f"it took {lengths[k]:.4g}, not {expected[k]:.4g}" for k in wrong}
    if rejections:
        causes = (f"{counted.first_number + k} ({cause})" for k, cause in rejections.items())
        warn(
            f"The measurements of cycle(s) {listing(causes, 3)} are left out: the plant paused or "
            "the counter jumped. The model does not know of a pause."
        )
    return rejections
