"""Read the signals beneath outputs at any times, from a run's collocation polynomials.

A fit compares these values with the samples of measured curves. Their derivatives come from the
same interpolation weights, applied to the derivatives of the signals.
"""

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

_EDGE_TOLERANCE = 1e-9
"""A sample this near an edge, as a fraction of the phase or of the time so far, lies on it."""


@dataclass(frozen=True)
class Curve:
    """Samples of one signal. The `times` are sorted, and count from the experiment's start."""

    name: str
    times: np.ndarray
    values: np.ndarray


def curve_tracks(system: System, name: str) -> list[Track]:
    """Return the signal that a curve is compared with, as one track for each phase that has it.

    Raises:
        DataError: If the name is not that of an output, or of one entry, with a single signal.
    """
    layout = system.readout.layout
    if name not in layout:
        raise unknown_name(name, "curve", layout.sizes, DataError)
    output_name, _, index = name.partition("[")
    output = system.snapshot.outputs[output_name]
    tracks = output.tracks
    if output.parts or not isinstance(output.declared, Final | Mean | Peak | Sampled):
        raise DataError(
            f"{name} cannot have a curve, as it is no Final, Mean, Peak or Sampled of a signal. "
            "Declare a Final of the measured Var or Expression, or give its values by cycle as "
            "data."
        )
    has_one_track_per_phase = len({track.phase for track in tracks}) == len(tracks)
    if has_one_track_per_phase:
        if index:
            raise DataError(
                f"{name} is one instant of {output_name}. Name the curve {output_name}."
            )
        return tracks
    if isinstance(output.declared, Peak | Sampled):
        raise DataError(
            f"{output_name} spans several signals. Declare a Final of the measured one."
        )
    if not index:
        raise DataError(f"{name} is an array. Give a curve per entry, from {name}[0].")
    return [tracks[int(index.removesuffix("]"))]]


def last_sample_time(curves: Sequence[Curve]) -> float:
    """Return the time of the last sample of any curve, or 0 if there are no curves."""
    return max((curve.times[-1] for curve in curves), default=0.0)


def run_until(
    model: CycleMap, first: Cycle, settings: np.ndarray, end_time: float, least_cycles: int = 1
) -> list[Cycle]:
    """Simulate on from the `first` cycle, until `end_time` and for at least `least_cycles`.

    `settings` has a row for each cycle, and its last row holds for any further ones.
    """
    cycles = [first]
    time = 0.0
    while True:
        last = cycles[-1]
        if end_time:
            time += model.system.durations(last.settings, last.outputs).sum()
        if len(cycles) >= least_cycles and time >= end_time * (1 - _EDGE_TOLERANCE / 2):
            return cycles
        if len(cycles) >= max(least_cycles, MOST_CYCLES):
            raise ConvergenceError(f"{MOST_CYCLES:,} cycles do not reach the time {end_time:g}.")
        cycles.append(model(last.next_state, settings[min(len(cycles), len(settings) - 1)], last))
        last.forget_factors()


def _element_indices(mesh: Mesh, fractions: np.ndarray) -> np.ndarray:
    """Find the element of each sample. One on an edge is read from the left, as a `Final` is."""
    return np.maximum(np.searchsorted(mesh.edges, fractions - _EDGE_TOLERANCE) - 1, 0)


class CurveSampler:
    """Evaluates one simulated run at the sample times of some curves.

    Its arrays hold the samples of one curve after another. A *stage* is one phase of one cycle, and
    the stages are numbered through the whole run.
    """

    def __init__(self, system: System, cycles: Sequence[Cycle], curves: Sequence[Curve]) -> None:
        self._system = system
        self._cycles = cycles
        self._curves = curves
        self._tracks = [curve_tracks(system, curve.name) for curve in curves]
        self._stage_durations = np.concatenate(
            [system.durations(cycle.settings, cycle.outputs) for cycle in cycles]
        )
        located = map(self._locate, (curve.times for curve in curves), self._tracks)
        self._stage, self._fraction, self._has_signal = map(
            np.concatenate, zip(*located, strict=True)
        )
        self._cycle, self._phase = np.divmod(self._stage, len(system.phases))
        self._value_weights, self._slope_weights = self._interpolation_matrices()

    def values(self) -> np.ndarray:
        """Return the model's value at each sample, or NaN in a phase without its signal."""
        return np.where(self._has_signal, self._apply(self._value_weights), np.nan)

    def split(self, samples: np.ndarray) -> list[np.ndarray]:
        """Split an array over all samples into one for each curve."""
        return np.split(samples, np.cumsum([len(curve.times) for curve in self._curves])[:-1])

    def check_samples(self) -> None:
        """Refuse a sample that has nothing to be compared with."""
        for curve, has_signal in zip(self._curves, self.split(self._has_signal), strict=True):
            if not has_signal.all():
                time = curve.times[has_signal.argmin()]
                raise DataError(
                    f"The curve {curve.name} has a sample at {time:g}, in a phase without its "
                    "signal. Drop such samples, or declare the output as a Peak of a list, with "
                    "the signal of each phase."
                )

    def derivatives_in_cycle(
        self, cycle_number: int, signal_derivatives: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate the derivatives of one cycle's signals, shape (signals, parameters).

        Returns:
            The indices of the samples in that cycle, and their derivatives at fixed fractions of
            their phases, shape (those samples, parameters).
        """
        samples = np.flatnonzero(self._cycle == cycle_number)
        return samples, self._value_weights[samples] @ signal_derivatives

    def derivatives_through_durations(self, duration_derivatives: np.ndarray) -> np.ndarray:
        """Return the part of the samples' derivatives that comes from changing durations.

        A sample keeps its time t, so it moves through its stage s if durations T change. Its
        fraction is f = (t - sum(T[:s])) / T[s], so its value y changes by

            dy = -(dy/df) / T[s] * (sum(dT[:s]) + f dT[s]).

        `duration_derivatives` is (stages, parameters), and the result (samples, parameters).
        """
        stage = self._stage
        start_derivatives = np.cumsum(duration_derivatives, axis=0) - duration_derivatives
        shifts = start_derivatives[stage] + self._fraction[:, None] * duration_derivatives[stage]
        time_slopes = self._apply(self._slope_weights) / self._stage_durations[stage]
        return -time_slopes[:, None] * shifts

    def elements_of_samples(self, is_chosen: np.ndarray) -> Iterator[tuple[Mesh, np.ndarray]]:
        """Yield each phase's mesh, with the element of each chosen sample in that phase."""
        for phase, mesh in enumerate(self._system.meshes):
            yield mesh, _element_indices(mesh, self._fraction[is_chosen & (self._phase == phase)])

    def _locate(
        self, times: np.ndarray, tracks: list[Track]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each sample's stage, its fraction of that, and whether the signal exists then."""
        durations = self._stage_durations
        ends = np.cumsum(durations)
        phases = np.arange(len(ends)) % len(self._system.phases)
        has_track = np.isin(phases, [track.phase or 0 for track in tracks])
        candidates = np.flatnonzero(has_track & (durations > 0))
        if not len(candidates):
            return np.zeros(len(times), int), 0 * times, np.zeros(len(times), bool)
        tolerance = _EDGE_TOLERANCE * times
        first_unfinished = np.searchsorted(ends[candidates], times - tolerance)
        stage = candidates[np.minimum(first_unfinished, len(candidates) - 1)]
        since_start = times - (ends - durations)[stage]
        has_signal = (since_start >= -tolerance) & (since_start <= durations[stage] + tolerance)
        return stage, np.clip(since_start / durations[stage], 0, 1), has_signal

    def _interpolation_matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Build the Lagrange weights of each sample's value, and of its slope by the fraction.

        Both are (samples, signals). A row applies to the signals of that sample's cycle.
        """
        readout = self._system.readout
        sample_counts = [len(curve.times) for curve in self._curves]
        curve_of_sample = np.repeat(np.arange(len(self._curves)), sample_counts)
        rows, columns, weights, slopes = ([np.empty(0, int)] for _ in range(4))
        for curve_number, tracks in enumerate(self._tracks):
            for track in tracks:
                mesh = self._system.meshes[track.phase or 0]
                samples = np.flatnonzero(
                    (curve_of_sample == curve_number) & (self._phase == track.phase)
                )
                fractions = self._fraction[samples]
                element = _element_indices(mesh, fractions)
                # A signal that may jump has no value of this element at its left edge.
                first_node = 0 if track in readout.continuous else 1
                nodes = np.append(0.0, mesh.nodes)[first_node:]
                within_element = (fractions - mesh.edges[element]) / mesh.widths[element]
                basis = interpolation(nodes, within_element)
                points = element[:, None] * mesh.points + first_node + np.arange(len(nodes))
                rows.append(samples.repeat(len(nodes)))
                columns.append(np.array(readout.columns[track])[points].ravel())
                weights.append(basis.ravel())
                slopes.append((basis @ differentiation(nodes) / mesh.widths[element, None]).ravel())
        indices = np.concatenate(rows), np.concatenate(columns)
        shape = len(curve_of_sample), len(readout.origins)
        return (
            sparse.csr_array((np.concatenate(weights), indices), shape),
            sparse.csr_array((np.concatenate(slopes), indices), shape),
        )

    def _apply(self, matrix: sparse.csr_array) -> np.ndarray:
        """Multiply each row of a matrix by the signals of its sample's cycle."""
        signals = np.array([cycle.signals for cycle in self._cycles])
        entries = matrix.tocoo()
        terms = entries.data * signals[self._cycle[entries.row], entries.col]
        return np.bincount(entries.row, terms, matrix.shape[0]).astype(float)
