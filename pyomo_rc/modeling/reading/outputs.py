"""Find the signals of the declared outputs in the copy of the model.

Each output becomes a small tree, whose leaves reduce the tracks of one signal. A `Duration` is a
`Sum` of the final values of constant signals, and an `Integral` a `Mean` times such a value.
`compiling/readout.py` turns the trees into formulas on a mesh.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData

from pyomo_rc.errors import ModelError, unknown_name, warn
from pyomo_rc.modeling.declarations import (
    Duration,
    Final,
    Integral,
    Mean,
    Output,
    Peak,
    Ratio,
    Sampled,
    Sum,
)
from pyomo_rc.modeling.reading.settings import units_of
from pyomo_rc.modeling.reading.tracks import Track

_OUTPUT_KINDS = Mean, Final, Peak, Sampled, Ratio, Sum, Integral, Duration


@dataclass(frozen=True)
class ResolvedOutput:
    """An output whose signals are known. It has either `tracks` or `parts`.

    Attributes:
        declared: Says by its class how they are reduced or combined.
        tracks: The scalar signals that it reduces.
        parts: The outputs that it combines.
        is_duration: Whether the user declared it as a `Duration`.
    """

    declared: Output
    tracks: list[Track]
    parts: list["ResolvedOutput"]
    is_duration: bool = False

    def all_tracks(self) -> list[Track]:
        """List the tracks in the whole tree."""
        return self.tracks + [track for part in self.parts for track in part.all_tracks()]

    @property
    def has_ratio(self) -> bool:
        return isinstance(self.declared, Ratio) or any(part.has_ratio for part in self.parts)

    @property
    def units(self) -> str:
        """The declared label, or else what the signals' units give; empty if unknown."""
        if self.declared.units is not None:
            return self.declared.units
        if isinstance(self.declared, Integral):
            rate, time = (part.units for part in self.parts)
            return f"({rate})*{time}" if rate and time else ""
        if isinstance(self.declared, Ratio):
            above, below = (part.units for part in self.parts)
            return f"({above})/({below})" if above and below and above != below else ""
        return self.parts[0].units if self.parts else units_of(self.tracks[0])


def _warn_if_earlier_member(name: str, signal: Any, time_set: Any) -> None:
    """Warn of `Final(m.c[0])`, which reads like the value at time 0 but is that at the end."""
    if not isinstance(signal, ComponentData) or not signal.parent_component().is_indexed():
        return
    position = 0  # of time in the member's index
    for subset in signal.parent_component().index_set().subsets():
        if subset is time_set:
            break
        position += subset.dimen or 0
    else:
        return
    index = signal.index() if isinstance(signal.index(), tuple) else (signal.index(),)
    if index[position] != time_set.last():
        warn(
            f"Output {name} is the value at the end of the phase, not at the time of "
            f"{signal.name}. Pass the whole variable, or a slice over time."
        )


@dataclass(frozen=True)
class OutputResolver:
    """Turns each declared output into a `ResolvedOutput`.

    Attributes:
        find_tracks: Gives the tracks of a signal of the user's model. It also gets the signal's
            role, for errors.
        phase_names: The name of each phase.
        time_sets: The time set of each phase, in the user's model.
        durations: For each phase, the signal from `add_duration_signals`.
    """

    find_tracks: Callable[[Any, str], list[Track]]
    phase_names: Sequence[str]
    time_sets: Sequence[Any]
    durations: Sequence[Track]

    def resolve(self, name: str, output: object) -> ResolvedOutput:
        """Check and resolve the output of this name, or a part of it."""
        if not isinstance(output, _OUTPUT_KINDS):
            raise ModelError(
                f"Output {name} must be a Mean, Final, Peak, Sampled, Ratio, Sum, Integral or "
                "Duration."
            )
        if isinstance(output, Ratio):
            sides = output.signal, output.denominator
            as_outputs = [side if isinstance(side, Output) else Mean(side) for side in sides]
            return ResolvedOutput(output, [], [self.resolve(name, side) for side in as_outputs])
        if isinstance(output, Duration):
            parts = [self._duration(k) for k in self._phase_numbers(output.phase)]
            total = Sum(parts, units=output.units, bounds=output.bounds)
            return ResolvedOutput(total, [], parts, is_duration=True)
        is_list = isinstance(output.signal, list | tuple) and len(output.signal) > 0
        if isinstance(output, Sum):
            if not is_list:
                raise ModelError(f"The Sum in output {name} takes a list of outputs.")
            return ResolvedOutput(output, [], [self.resolve(name, part) for part in output.signal])
        if isinstance(output, Peak) and is_list:
            peaks = [self.resolve(name, Peak(signal)) for signal in output.signal]
            return ResolvedOutput(output, [track for peak in peaks for track in peak.tracks], [])
        if isinstance(output, Mean) and isinstance(output.signal, Output):
            return ResolvedOutput(output, [], [self.resolve(name, output.signal)])

        tracks = self.find_tracks(output.signal, f"The signal of output {name}")
        if (phase := tracks[0].phase) is None or any(track.phase != phase for track in tracks):
            raise ModelError(
                f"The signal of output {name} must be indexed by one phase's time set."
            )
        if isinstance(output, Final):
            _warn_if_earlier_member(name, output.signal, self.time_sets[phase])
        if isinstance(output, Integral):
            return ResolvedOutput(
                output, [], [ResolvedOutput(Mean(tracks), tracks, []), self._duration(phase)]
            )
        return ResolvedOutput(output, tracks, [])

    def _duration(self, phase: int) -> ResolvedOutput:
        unit = getattr(self.time_sets[phase].parent_block(), "time_units", None)
        track = self.durations[phase]
        return ResolvedOutput(Final(track, units="" if unit is None else str(unit)), [track], [])

    def _phase_numbers(self, phases: object) -> list[int]:
        """Look up a `Phase`, its name, its time set, or a list of these. None is all phases."""
        if phases is None:
            return list(range(len(self.phase_names)))
        if isinstance(phases, list | tuple) and phases:
            return [k for phase in phases for k in self._phase_numbers(phase)]
        for k, (name, time_set) in enumerate(zip(self.phase_names, self.time_sets, strict=True)):
            has_name = isinstance(phases, str) and phases == name
            if has_name or getattr(phases, "time", phases) is time_set:
                return [k]
        raise unknown_name(str(phases), "phase", self.phase_names)


def add_duration_signals(
    model: Any, time_sets: Sequence[Any], durations: Sequence[Any], outputs: Mapping[str, Output]
) -> list[Any]:
    """Give each phase an Expression in time that is its duration, if any output needs them."""
    if not any(map(_needs_durations, outputs.values())):
        return []
    signals = []
    for k, (time_set, duration) in enumerate(zip(time_sets, durations, strict=True)):
        signals.append(pyo.Expression(time_set, rule=_constant_rule(duration)))
        model.add_component(f"_duration_signal_{k}", signals[-1])
    return signals


def _constant_rule(expression: Any) -> Callable[[Any, float], Any]:
    return lambda _, t: expression


def _needs_durations(item: object) -> bool:
    """Whether an output, or a list of them, has a `Duration` or an `Integral` anywhere in it."""
    if isinstance(item, list | tuple):
        return any(map(_needs_durations, item))
    if isinstance(item, Duration | Integral):
        return True
    if isinstance(item, Ratio) and _needs_durations(item.denominator):
        return True
    return isinstance(item, Output) and _needs_durations(item.signal)
