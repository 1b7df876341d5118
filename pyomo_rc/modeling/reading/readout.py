"""Outputs as formulas of readings, which are linear in the sampled signals.

The same formulas serve the cycle map and the periodic Pyomo model.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError, unknown_name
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
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.settings import units_of
from pyomo_rc.modeling.reading.tracks import Track


@dataclass(frozen=True)
class Resolved:
    """An output whose signals have been found: either tracks, or other outputs."""

    declared: Output
    tracks: list[Track]
    parts: list["Resolved"]
    is_duration: bool = False

    def all_tracks(self) -> list[Track]:
        return self.tracks + [track for part in self.parts for track in part.all_tracks()]

    @property
    def has_ratio(self) -> bool:
        return isinstance(self.declared, Ratio) or any(part.has_ratio for part in self.parts)

    @property
    def units(self) -> str:
        if self.declared.units is not None:
            return self.declared.units
        if isinstance(self.declared, Integral):
            rate, time = (part.units for part in self.parts)
            return f"({rate})*{time}" if rate and time else ""
        if not isinstance(self.declared, Ratio):
            return self.parts[0].units if self.parts else units_of(self.tracks[0])
        above, below = (part.units for part in self.parts)
        return f"({above})/({below})" if above and below and above != below else ""


@dataclass(frozen=True)
class Resolver:
    """Finds the signals of outputs.

    Attributes:
        find: Gives the tracks behind a signal, which has some role.
        names, times: Of the phases, as the user knows them.
        durations: For each phase, a signal that is its duration.
    """

    find: Callable[[Any, str], list[Track]]
    names: Sequence[str]
    times: Sequence[Any]
    durations: Sequence[Track]

    def __call__(self, name: str, output: Any) -> Resolved:
        if not isinstance(
            output, Mean | Final | Peak | Sampled | Ratio | Sum | Integral | Duration
        ):
            raise ModelError(
                f"Output {name} must be a Mean, Final, Peak, Sampled, Ratio, Sum, Integral or "
                "Duration."
            )
        if isinstance(output, Ratio):
            sides = [
                s if isinstance(s, Output) else Mean(s) for s in (output.signal, output.denominator)
            ]
            return Resolved(output, [], [self(name, side) for side in sides])
        if isinstance(output, Duration):
            parts = [self._duration(k) for k in self._numbers(output.phase)]
            return Resolved(Sum(parts, units=output.units, bounds=output.bounds), [], parts, True)
        listed = isinstance(output.signal, list | tuple) and len(output.signal) > 0
        if isinstance(output, Sum):
            if not listed:
                raise ModelError(f"The Sum in output {name} takes a list of outputs.")
            return Resolved(output, [], [self(name, part) for part in output.signal])
        if isinstance(output, Peak) and listed:
            found = [self(name, Peak(signal)).tracks for signal in output.signal]
            return Resolved(output, [track for own in found for track in own], [])
        if isinstance(output, Mean) and isinstance(output.signal, Output):
            return Resolved(output, [], [self(name, output.signal)])
        tracks = self.find(output.signal, f"The signal of output {name}")
        if (phase := tracks[0].phase) is None or any(track.phase != phase for track in tracks):
            raise ModelError(
                f"The signal of output {name} must be indexed by one phase's time set."
            )
        if isinstance(output, Integral):
            return Resolved(output, [], [Resolved(Mean(tracks), tracks, []), self._duration(phase)])
        return Resolved(output, tracks, [])

    def _duration(self, phase: int) -> Resolved:
        unit = getattr(self.times[phase].parent_block(), "time_units", None)
        track = self.durations[phase]
        return Resolved(Final(track, units="" if unit is None else str(unit)), [track], [])

    def _numbers(self, phases: Any) -> list[int]:
        if phases is None:
            return list(range(len(self.names)))
        if isinstance(phases, list | tuple) and phases:
            return [k for phase in phases for k in self._numbers(phase)]
        for k, (name, time) in enumerate(zip(self.names, self.times, strict=True)):
            if getattr(phases, "time", phases) is time or (
                isinstance(phases, str) and phases == name
            ):
                return [k]
        raise unknown_name(str(phases), "phase", self.names)


@dataclass(frozen=True)
class Algebra:
    """The operations of the formulas, on numbers, on Pyomo's expressions or on a graph's terms."""

    divide: Callable[[Any, Any], Any]
    largest: Callable[[list[Any]], Any]
    total: Callable[[Sequence[Any]], Any] = sum
    multiply: Callable[[Any, Any], Any] = operator.mul
    mean: Callable[[Sequence[Any]], Any] = lambda items: sum(items) / len(items)


@dataclass(frozen=True)
class _Formula:
    combine: Callable[[Sequence[Any], Algebra], list[Any]]
    known_at: np.ndarray


class Readout:
    """`matrix` gives the readings from all signals, flattened by phase, sample and signal."""

    def __init__(
        self,
        outputs: Mapping[str, Resolved],
        meshes: Sequence[Mesh],
        signals: Sequence[Sequence[Track]],
        continuous: set[Track],
    ) -> None:
        self._meshes, self.continuous = meshes, continuous
        self.origins = [
            (track, sample)
            for mesh, tracks in zip(meshes, signals, strict=True)
            for sample in range(len(mesh.samples))
            for track in tracks
        ]
        self.columns: dict[Track, list[int]] = {}
        for column, (track, _) in enumerate(self.origins):
            self.columns.setdefault(track, []).append(column)
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self.denominators: list[tuple[str, np.ndarray, list[int]]] = []
        """For each ratio: its output, its denominator's readings by term, and their columns."""
        self.peaks: dict[str, slice] = {}
        """For each Peak output, the readings that it is the largest of."""
        self._formulas = {}
        for name, output in outputs.items():
            first = len(self._rows)
            self._formulas[name] = self._formula(name, output)
            if isinstance(output.declared, Peak):
                self.peaks[name] = slice(first, len(self._rows))
        counts = {name: len(formula.known_at) for name, formula in self._formulas.items()}
        self.layout = Layout("output", {name: n if n > 1 else None for name, n in counts.items()})
        self.units = {name: output.units for name, output in outputs.items()}
        unbounded = np.full(len(self.layout), np.inf)
        given = {name: out.declared.bounds for name, out in outputs.items()}
        given = {name: bounds for name, bounds in given.items() if bounds is not None}
        self.lower, self.upper = self.layout.narrow(-unbounded, unbounded, given)
        self.ratios = [name for name, out in outputs.items() if out.has_ratio]
        self.known_at = np.concatenate([[], *(f.known_at for f in self._formulas.values())])
        """When each entry is complete: the number of its phase plus the fraction of it."""
        columns = np.concatenate([np.empty(0, int), *(row[0] for row in self._rows)])
        weights = np.concatenate([[], *(row[1] for row in self._rows)])
        starts = np.cumsum([0, *(len(row[0]) for row in self._rows)])
        shape = len(self._rows), len(self.origins)
        self.matrix = sparse.csr_array((weights, columns, starts), shape=shape)

    def combine(self, name: str, readings: Sequence[Any], algebra: Algebra) -> list[Any]:
        return self._formulas[name].combine(readings, algebra)

    def _read(self, track: Track, weights: np.ndarray) -> None:
        used = np.flatnonzero(weights)
        self._rows.append((np.array(self.columns[track])[used], weights[used]))

    def _formula(self, name: str, output: Resolved) -> _Formula:
        if isinstance(output.declared, Ratio):
            return self._ratio(name, *output.parts)
        if isinstance(output.declared, Sum):
            return self._sum(name, output.parts)
        if isinstance(output.declared, Integral):
            return self._integral(*(self._formula(name, part) for part in output.parts))
        if output.parts:
            inner = self._formula(name, output.parts[0])
            return _Formula(
                lambda r, algebra: [algebra.mean(inner.combine(r, algebra))],
                inner.known_at.max(keepdims=True),
            )
        declared, tracks = output.declared, output.tracks
        phase = max(track.phase or 0 for track in tracks)
        mesh, first = self._meshes[phase], len(self._rows)
        if isinstance(declared, Peak):
            for track in tracks:
                for column in self.columns[track][track not in self.continuous :]:
                    self._rows.append((np.array([column]), np.ones(1)))
            own = slice(first, len(self._rows))
            return _Formula(lambda r, a: [a.largest(list(r[own]))], np.array([phase + 1.0]))
        count = declared.samples if isinstance(declared, Sampled) else 1
        fractions = np.arange(1, count + 1) / count
        for fraction in fractions:
            for track in tracks:
                if isinstance(declared, Mean):
                    self._read(track, mesh.mean_weights())
                else:
                    self._read(track, mesh.weights_at(fraction, track in self.continuous))
        own = slice(first, len(self._rows))
        return _Formula(lambda r, _: list(r[own]), phase + np.repeat(fractions, len(tracks)))

    @staticmethod
    def _integral(means: _Formula, duration: _Formula) -> _Formula:
        def combine(readings: Sequence[Any], algebra: Algebra) -> list[Any]:
            (length,) = duration.combine(readings, algebra)
            return [algebra.multiply(mean, length) for mean in means.combine(readings, algebra)]

        return _Formula(combine, means.known_at)

    def _sum(self, name: str, parts: list[Resolved]) -> _Formula:
        terms = [self._formula(name, part) for part in parts]
        if len({len(term.known_at) for term in terms}) > 1:
            raise ModelError(f"The terms of the Sum in output {name} differ in length.")

        def combine(readings: Sequence[Any], algebra: Algebra) -> list[Any]:
            return [
                algebra.total(own)
                for own in zip(*(t.combine(readings, algebra) for t in terms), strict=True)
            ]

        return _Formula(combine, np.max([term.known_at for term in terms], axis=0))

    def _ratio(self, name: str, numerator: Resolved, denominator: Resolved) -> _Formula:
        above = self._formula(name, numerator)
        first = len(self._rows)
        below = self._formula(name, denominator)
        if len(below.known_at) not in (1, len(above.known_at)):
            raise ModelError(f"The two sides of the ratio in output {name} differ in length.")
        if not denominator.parts and not isinstance(denominator.declared, Peak):
            columns = [column for track in denominator.tracks for column in self.columns[track]]
            self.denominators.append((name, np.arange(first, len(self._rows))[None], columns))
        elif isinstance(denominator.declared, Sum) and not any(
            part.parts or isinstance(part.declared, Peak) for part in denominator.parts
        ):
            columns = [
                column for track in denominator.all_tracks() for column in self.columns[track]
            ]
            rows = np.arange(first, len(self._rows)).reshape(len(denominator.parts), -1)
            self.denominators.append((name, rows, columns))

        def combine(readings: Sequence[Any], algebra: Algebra) -> list[Any]:
            divisors = below.combine(readings, algebra)
            return [
                algebra.divide(entry, divisors[k % len(divisors)])
                for k, entry in enumerate(above.combine(readings, algebra))
            ]

        return _Formula(combine, np.maximum(above.known_at, below.known_at))
