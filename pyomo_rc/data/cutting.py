"""Cut signals in time into cycles, and check each cycle against the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.data.counter import Counted, count_cycles
from pyomo_rc.data.interpolation import Held, is_polled
from pyomo_rc.data.signals import IN_STEP, Signals
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.system import System

_LENGTH_TOLERANCE = 0.05
"""A cycle may differ from the model's by this share, beyond what its counter resolves."""
_LONG_GAP = 0.5
"""Of a cycle. With no data at all for so long, the plant may have stood."""


@dataclass(frozen=True)
class Cuts:
    """
    Attributes:
        edges: The times at which cycles begin and end, (cycles + 1,).
        vectors: The settings, (cycles, settings).
        faults: Why a cycle's measurements cannot be used, by its place.
        known: Whether all its settings are known, (cycles,).
        first_number: The counter's for the first cycle, if there is a counter.
    """

    edges: np.ndarray
    vectors: np.ndarray
    faults: dict[int, str]
    known: np.ndarray
    first_number: int | None
    settings: Mapping[str, Held]


def times_of(
    system: System, vector: np.ndarray, begin: float, length: float, places: Sequence[float]
) -> np.ndarray:
    """From phases' numbers plus fractions, in a cycle of this length."""
    return np.asarray(
        begin + system.time_of(list(places), vector) * length / system.durations(vector).sum()
    )


def cut_cycles(
    signals: Signals, system: System, vector: np.ndarray, start: float, compressed: Sequence[str]
) -> Cuts:
    """By the plant's counter, or else by the model's durations from `start`.

    `vector` gives the settings that the data does not name.
    """
    every, period = signals.by_name, float(system.durations(vector).sum())
    polled = {name: signal for name, signal in every.items() if is_polled(signal, period)}
    scan = min((signal.step for signal in polled.values()), default=np.inf)
    held = {
        name: Held(name, signal, period, scan, name in compressed)
        for name, signal in every.items()
        if name in system.settings.layout
    }
    times = np.unique(np.concatenate([signal.marks for signal in every.values()]))
    span = replace(signals, by_name=polled or every).span
    counted = count_cycles(every["cycle"], period, span) if "cycle" in every else None
    if counted is None and scan < np.inf:
        _warn_of_standstill(times, max(_LONG_GAP * period, 3 * scan), signals)
    if start > times[0] + period:
        start -= (start - times[0]) // period * period
    else:
        start += max((times[0] - start) // period - 1, 0) * period
    timers = _timers(system, held, vector)
    edges, vectors = [start if counted is None else counted.edges[0]], []
    while len(edges) < len(counted.edges) if counted else edges[-1] < times[-1] - IN_STEP * period:
        if len(edges) > MOST_CYCLES:
            raise DataError(f"The data is above the limit of {MOST_CYCLES:,} cycles.")
        for _ in range(len(timers) + 2):  # a duration may be among the settings
            length = system.durations(vector).sum()
            length = counted.edges[len(edges)] - edges[-1] if counted else length
            early = counted.resolution if counted else 0.0
            vector = _settings(system, held, timers, vector, edges[-1], length, early)
        if problems := system.problems(vector):
            signal = every[next(iter(held))]
            row = signal.rows[min(np.searchsorted(signal.marks, edges[-1]), len(signal.rows) - 1)]
            raise DataError(f"The cycle from row {row} on has impossible inputs: {problems[0]}.")
        vectors.append(vector)
        edges.append(edges[-1] + length)
    ends, settings = np.array(edges), np.reshape(vectors, (len(vectors), len(vector)))
    for name, phases in timers.items():
        spans = (
            times_of(system, *cycle, phases)
            for cycle in zip(settings, ends, np.diff(ends), strict=False)
        )
        if count := sum(held[name].moves(*span) == 1 for span in spans):
            warn(
                f"In {count} cycle(s), {name} changes during the phase that it times. The change "
                "is "
                "taken to act from the next cycle. If it acts at once, move it to the phase's "
                "start."
            )
    known = np.ones(len(settings), bool)
    faults = _of_wrong_length(system, counted, settings) if counted else {}
    for name, setting in held.items():
        outside = (ends[:-1] < setting.span[0]) | (ends[1:] > setting.span[1])
        known &= ~outside
        faults |= dict.fromkeys(np.flatnonzero(outside).tolist(), f"{name} is not recorded")
    return Cuts(ends, settings, faults, known, counted.first_number if counted else None, held)


def durations_if_raised(system: System, vector: np.ndarray, name: str) -> np.ndarray:
    """Of the phases, with this setting 1 higher. It shows which of them the setting times."""
    return system.durations(
        vector + np.isin(range(len(vector)), system.settings.layout.where(name))
    )


def _timers(system: System, held: Mapping[str, Held], vector: np.ndarray) -> dict[str, list[int]]:
    """The settings that durations depend on, each with the span of those phases."""
    timers = {}
    for name in held:
        raised = durations_if_raised(system, vector, name)
        if len(phases := np.flatnonzero(raised != system.durations(vector))):
            timers[name] = [int(phases[0]), int(phases[-1]) + 1]
    return timers


def _settings(
    system: System,
    held: Mapping[str, Held],
    timers: Mapping[str, list[int]],
    vector: np.ndarray,
    begin: float,
    length: float,
    early: float,
) -> np.ndarray:
    """Each recorded setting's mean over the cycle, or over its block.

    A step time is the one in force as its phase begins, unless it moves all along, as a flow may.
    """
    new, settings = vector.copy(), system.settings
    for name, setting in held.items():
        for entry in settings.layout.where(name):
            slot = next(slot for slot in settings.slots if entry in slot.entries)
            span = np.array([begin, begin + length])
            if slot.track.phase is not None and name in settings.inputs.sizes:
                block = (entry - slot.entries[0] + np.arange(2)) / len(slot.entries)
                span = times_of(system, vector, begin, length, slot.track.phase + block)
            elif name in timers:
                span = times_of(system, vector, begin, length, timers[name])
            is_latched = name in timers and setting.moves(*span) <= 1
            new[entry] = (
                setting.after(span[0]) if is_latched else setting.mean(span[0], span[1], early)
            )
    return new


def _warn_of_standstill(times: np.ndarray, longest: float, signals: Signals) -> None:
    if len(gaps := np.flatnonzero(np.diff(times) > longest)):
        after = times[gaps[0] + 1]
        row = next(
            s.rows[s.marks == after][0] for s in signals.by_name.values() if after in s.marks
        )
        warn(
            f"The data has a gap before row {row}. The cycles are taken to have run on through it. "
            "If the plant paused, add its counter as 'cycle', or read each part on its own."
        )


def _of_wrong_length(system: System, counted: Counted, vectors: np.ndarray) -> dict[int, str]:
    """Cycles that are longer or shorter than the model's, as in a hold of the plant."""
    lengths = np.diff(counted.edges)
    expected = np.array([system.durations(vector).sum() for vector in vectors])
    slack = _LENGTH_TOLERANCE * expected + counted.resolution
    if np.mean(np.abs(lengths - expected) > slack) > 0.5:
        warn(
            f"By the counter a cycle takes {np.median(lengths):.4g}, but the model's takes "
            f"{np.median(expected):.4g}. Check what it counts, the unit of time, and that the "
            "durations are among the data."
        )
        factor = np.median(lengths / expected)
        expected, slack = factor * expected, max(factor, 1.0) * slack
    wrong = np.flatnonzero(np.abs(lengths - expected) > slack).tolist()
    faults = {k: f"it took {lengths[k]:.4g}, not {expected[k]:.4g}" for k in wrong}
    if faults:
        causes = (f"{counted.first_number + k} ({cause})" for k, cause in faults.items())
        warn(
            f"The measurements of cycle(s) {listing(causes, 3)} are left out: the plant paused or "
            "the counter jumped. The model does not know of a pause."
        )
    return faults
