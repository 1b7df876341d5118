"""The signals beneath outputs, read at any times from the collocation polynomials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ConvergenceError, DataError, unknown_name
from pyomo_rc.modeling.declarations import Final, Mean, Peak, Sampled
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.polynomials import differentiation, interpolation
from pyomo_rc.modeling.reading.tracks import Track
from pyomo_rc.modeling.system import System

_SAME = 1e-9
"""A sample this near an edge, as a share of the phase or of the time so far, lies on it."""


@dataclass(frozen=True)
class Curve:
    """Samples of one signal. The `times` count from the experiment's start, and do not fall."""

    name: str
    times: np.ndarray
    values: np.ndarray


def tracks_of(system: System, name: str) -> list[Track]:
    """The signal that a curve of this name is compared with: a track for each phase that has it."""
    layout = system.readout.layout
    if name not in layout:
        raise unknown_name(name, "curve", layout.sizes, DataError)
    whole, _, entry = name.partition("[")
    output = system.declared.outputs[whole]
    tracks = output.tracks
    if output.parts or not isinstance(output.declared, Final | Mean | Peak | Sampled):
        raise DataError(
            f"{name} cannot have a curve, as it is no Final, Mean, Peak or Sampled of a signal. "
            "Declare a Final of the measured Var or Expression, or give its values by cycle as "
            "data."
        )
    if len({track.phase for track in tracks}) == len(tracks):
        if entry:
            raise DataError(f"{name} is one instant of {whole}. Name the curve {whole}.")
        return tracks
    if isinstance(output.declared, Peak | Sampled):
        raise DataError(f"{whole} spans several signals. Declare a Final of the measured one.")
    if not entry:
        raise DataError(f"{name} is an array. Give a curve per entry, from {name}[0].")
    return [tracks[int(entry[:-1])]]


def last_time(curves: Sequence[Curve]) -> float:
    return max((curve.times[-1] for curve in curves), default=0.0)


def run_until(
    model: CycleMap, first: Cycle, vectors: np.ndarray, until: float, least: int = 1
) -> list[Cycle]:
    """From the `first` cycle on, at `least` so many. The last row of `vectors` goes on."""
    cycles, time = [first], 0.0
    while True:
        last = cycles[-1]
        time += model.system.durations(last.vector, last.outputs).sum() if until else 0.0
        if len(cycles) >= least and time >= until * (1 - _SAME / 2):
            return cycles
        if len(cycles) >= max(least, MOST_CYCLES):
            raise ConvergenceError(f"{MOST_CYCLES:,} cycles do not reach the time {until:g}.")
        cycles.append(model(last.next_state, vectors[min(len(cycles), len(vectors) - 1)], last))
        last.forget_factors()


@dataclass(frozen=True)
class Places:
    """Where samples lie. `span` numbers the phases of all cycles in turn."""

    span: np.ndarray
    fraction: np.ndarray
    exists: np.ndarray
    """Whether the signal exists then."""


def _elements(mesh: Mesh, fractions: np.ndarray) -> np.ndarray:
    """A sample on an edge is read from the left, as a `Final` is."""
    return np.maximum(np.searchsorted(mesh.edges, fractions - _SAME) - 1, 0)


class Sampler:
    """Reads some curves off one run. Its arrays hold their samples one curve after another."""

    def __init__(self, system: System, cycles: Sequence[Cycle], curves: Sequence[Curve]) -> None:
        self._system, self._cycles, self._curves = system, cycles, curves
        self._durations = np.concatenate([system.durations(c.vector, c.outputs) for c in cycles])
        self._tracks = [tracks_of(system, curve.name) for curve in curves]
        found = [self._locate(c.times, own) for c, own in zip(curves, self._tracks, strict=True)]
        self.places = Places(*(np.concatenate(part) for part in zip(*found, strict=True)))
        self._cycle, self._phase = np.divmod(self.places.span, len(system.phases))
        self._weights, self._slopes = self._matrices()

    def _locate(self, times: np.ndarray, tracks: list[Track]) -> tuple[np.ndarray, ...]:
        durations, ends = self._durations, np.cumsum(self._durations)
        phases = np.arange(len(ends)) % len(self._system.phases)
        spans = np.flatnonzero(np.isin(phases, [t.phase or 0 for t in tracks]) & (durations > 0))
        if not len(spans):
            return np.zeros(len(times), int), 0 * times, np.zeros(len(times), bool)
        slack = _SAME * times
        span = spans[np.minimum(np.searchsorted(ends[spans], times - slack), len(spans) - 1)]
        since = times - (ends - durations)[span]
        exists = (since >= -slack) & (since <= durations[span] + slack)
        return span, np.clip(since / durations[span], 0, 1), exists

    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From the signals of a sample's cycle: its value, and its slope by the fraction."""
        readout, parts = self._system.readout, [(np.empty(0, int),) * 4]
        owner = np.repeat(np.arange(len(self._curves)), [len(c.times) for c in self._curves])
        for number, tracks in enumerate(self._tracks):
            for track in tracks:
                mesh, jumps = self._system.meshes[track.phase or 0], track not in readout.continuous
                rows = np.flatnonzero((owner == number) & (self._phase == track.phase))
                fractions = self.places.fraction[rows]
                k, nodes = _elements(mesh, fractions), np.append(0.0, mesh.nodes)[int(jumps) :]
                weights = interpolation(nodes, (fractions - mesh.edges[k]) / mesh.widths[k])
                slopes = weights @ differentiation(nodes) / mesh.widths[k, None]
                samples = k[:, None] * mesh.points + jumps + np.arange(len(nodes))
                columns = np.array(readout.columns[track])[samples]
                parts.append((rows.repeat(len(nodes)), columns, weights, slopes))
        rows, columns, weights, slopes = (
            np.concatenate([np.ravel(own) for own in part]) for part in zip(*parts, strict=True)
        )
        shape = len(owner), len(readout.origins)
        return (
            sparse.csr_array((weights, (rows, columns)), shape),
            sparse.csr_array((slopes, (rows, columns)), shape),
        )

    def _read(self, matrix: sparse.csr_array) -> np.ndarray:
        signals, entries = np.array([cycle.signals for cycle in self._cycles]), matrix.tocoo()
        terms = entries.data * signals[self._cycle[entries.row], entries.col]
        return np.bincount(entries.row, terms, matrix.shape[0]).astype(float)

    def values(self) -> np.ndarray:
        """NaN where the signal does not exist."""
        return np.where(self.places.exists, self._read(self._weights), np.nan)

    def check(self) -> None:
        """Refuse a sample that has nothing to be compared with."""
        for curve, exists in zip(self._curves, self.split(self.places.exists), strict=True):
            if not exists.all():
                raise DataError(
                    f"The curve {curve.name} has a sample at {curve.times[exists.argmin()]:g}, in "
                    "a phase without its signal. Drop such samples, or declare the output as a "
                    "Peak of a list, with the signal of each phase."
                )

    def split(self, samples: np.ndarray) -> list[np.ndarray]:
        """By curve."""
        return np.split(samples, np.cumsum([len(curve.times) for curve in self._curves])[:-1])

    def of_cycle(self, number: int, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples in a cycle, and their changes for these changes of its signals."""
        rows = np.flatnonzero(self._cycle == number)
        return rows, self._weights[rows] @ signals

    def by_durations(self, changes: np.ndarray) -> np.ndarray:
        """A sample keeps its time, so it moves through its phase if durations change.

        `changes` are (spans, columns).
        """
        span, fraction = self.places.span, self.places.fraction
        later = (np.cumsum(changes, axis=0) - changes)[span] + fraction[:, None] * changes[span]
        return -(self._read(self._slopes) / self._durations[span])[:, None] * later

    def elements(self, chosen: np.ndarray) -> Iterator[tuple[Mesh, np.ndarray]]:
        """Each phase's mesh, and its elements that hold a `chosen` sample."""
        for k, mesh in enumerate(self._system.meshes):
            yield mesh, _elements(mesh, self.places.fraction[chosen & (self._phase == k)])
