"""The outputs as formulas of the signals' values on a mesh.

This takes two steps. A sparse matrix gives linear *functionals* of the sampled signals: a mean, an
interpolated value, or one sample. Small formulas then combine those into outputs, by ratios, sums,
products and maxima. The same formulas serve the cycle map and the periodic Pyomo model, each with
its own `Algebra`.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.declarations import Integral, Mean, Peak, Ratio, Sampled, Sum
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.outputs import ResolvedOutput
from pyomo_rc.modeling.reading.tracks import Track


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
    """One output, or a part of one.

    Attributes:
        combine: Gives its entries from all functionals.
        known_at: (entries,). As `Readout.known_at`.
    """

    combine: Callable[[Sequence[Any], Algebra], list[Any]]
    known_at: np.ndarray

    def __len__(self) -> int:
        return len(self.known_at)


class Denominator(NamedTuple):
    """The denominator of a ratio, where it is a sum of functionals. It is watched for vanishing.

    Attributes:
        output: The name of the output.
        functionals: (terms, entries). The functionals that sum to each of its entries.
        columns: The columns of the matrix that belong to its signals.
    """

    output: str
    functionals: np.ndarray
    columns: list[int]


class Readout:
    """How all outputs follow from the signals.

    Args:
        outputs: By name.
        meshes: For each phase.
        signals: For each phase, the tracks that are sampled.
        continuous: The signals that never jump, and have a value at the start of their phase.

    Attributes:
        matrix: (functionals, columns). Its columns run over phases, then samples, then signals.
        origins: The signal and the sample of each column.
        columns: For each signal, its column at each sample.
        layout, units, lower, upper: Those of the outputs.
        known_at: (outputs,). When each entry is complete: the number of its phase plus the fraction
            of that phase.
        ratios: The names of the outputs that contain a ratio.
        denominators: Those that are linear in the signals.
        peaks: For each `Peak` output, the functionals that it is the largest of.
    """

    def __init__(
        self,
        outputs: Mapping[str, ResolvedOutput],
        meshes: Sequence[Mesh],
        signals: Sequence[Sequence[Track]],
        continuous: set[Track],
    ) -> None:
        self._meshes = meshes
        self.continuous = continuous
        self.origins = [
            (track, sample)
            for mesh, tracks in zip(meshes, signals, strict=True)
            for sample in range(len(mesh.samples))
            for track in tracks
        ]
        self.columns: dict[Track, list[int]] = {}
        for column, (track, _) in enumerate(self.origins):
            self.columns.setdefault(track, []).append(column)

        self._rows: list[tuple[np.ndarray, np.ndarray]] = []  # of the matrix: columns and weights
        self.denominators: list[Denominator] = []
        self.peaks: dict[str, slice] = {}
        self._formulas: dict[str, _Formula] = {}
        for name, output in outputs.items():
            first_row = len(self._rows)
            self._formulas[name] = self._formula(name, output)
            if isinstance(output.declared, Peak):
                self.peaks[name] = slice(first_row, len(self._rows))
        self.matrix = self._assemble_matrix()

        formulas = self._formulas
        sizes = {name: len(item) if len(item) > 1 else None for name, item in formulas.items()}
        self.layout = Layout("output", sizes)
        self.units = {name: output.units for name, output in outputs.items()}
        bounds = {
            name: output.declared.bounds
            for name, output in outputs.items()
            if output.declared.bounds is not None
        }
        unbounded = np.full(len(self.layout), np.inf)
        self.lower, self.upper = self.layout.narrow(-unbounded, unbounded, bounds)
        self.ratios = [name for name, output in outputs.items() if output.has_ratio]
        self.known_at = np.concatenate([[], *(formula.known_at for formula in formulas.values())])

    def combine(self, name: str, functionals: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Return the entries of one output, from all functionals."""
        return self._formulas[name].combine(functionals, algebra)

    def _assemble_matrix(self) -> sparse.csr_array:
        columns = np.concatenate([np.empty(0, int), *(columns for columns, _ in self._rows)])
        weights = np.concatenate([[], *(weights for _, weights in self._rows)])
        starts = np.cumsum([0, *(len(columns) for columns, _ in self._rows)])
        shape = len(self._rows), len(self.origins)
        return sparse.csr_array((weights, columns, starts), shape=shape)

    def _formula(self, name: str, output: ResolvedOutput) -> _Formula:
        """Make the formula of an output, and add the rows of the functionals that it needs."""
        if isinstance(output.declared, Ratio):
            return self._ratio(name, *output.parts)
        if isinstance(output.declared, Sum):
            return self._sum(name, output.parts)
        if isinstance(output.declared, Integral):
            return self._integral(*(self._formula(name, part) for part in output.parts))
        if output.parts:
            return self._mean_of_entries(self._formula(name, output.parts[0]))
        phase = max(track.phase or 0 for track in output.tracks)
        if isinstance(output.declared, Peak):
            return self._peak(output.tracks, phase)
        return self._linear(output, phase)

    def _linear(self, output: ResolvedOutput, phase: int) -> _Formula:
        """Each entry of a `Mean`, a `Final` or a `Sampled` is one functional."""
        mesh, first_row = self._meshes[phase], len(self._rows)
        count = output.declared.samples if isinstance(output.declared, Sampled) else 1
        fractions = np.arange(1, count + 1) / count
        for fraction in fractions:
            for track in output.tracks:
                if isinstance(output.declared, Mean):
                    weights = mesh.mean_weights()
                else:
                    weights = mesh.weights_at(fraction, track in self.continuous)
                samples = np.flatnonzero(weights)
                self._rows.append((np.array(self.columns[track])[samples], weights[samples]))
        rows = slice(first_row, len(self._rows))
        known_at = phase + np.repeat(fractions, len(output.tracks))
        return _Formula(lambda functionals, _: list(functionals[rows]), known_at)

    def _peak(self, tracks: list[Track], last_phase: int) -> _Formula:
        """Each sample is one functional. Only a continuous signal has one at the start."""
        first_row = len(self._rows)
        for track in tracks:
            first_sample = 0 if track in self.continuous else 1
            for column in self.columns[track][first_sample:]:
                self._rows.append((np.array([column]), np.ones(1)))
        rows = slice(first_row, len(self._rows))
        return _Formula(
            lambda functionals, algebra: [algebra.largest(list(functionals[rows]))],
            np.array([last_phase + 1.0]),
        )

    @staticmethod
    def _mean_of_entries(inner: _Formula) -> _Formula:
        return _Formula(
            lambda functionals, algebra: [algebra.mean(inner.combine(functionals, algebra))],
            inner.known_at.max(keepdims=True),
        )

    @staticmethod
    def _integral(means: _Formula, duration: _Formula) -> _Formula:
        def combine(functionals: Sequence[Any], algebra: Algebra) -> list[Any]:
            (length,) = duration.combine(functionals, algebra)
            return [algebra.multiply(mean, length) for mean in means.combine(functionals, algebra)]

        return _Formula(combine, means.known_at)

    def _sum(self, name: str, parts: list[ResolvedOutput]) -> _Formula:
        terms = [self._formula(name, part) for part in parts]
        if len({len(term) for term in terms}) > 1:
            raise ModelError(f"The terms of the Sum in output {name} differ in length.")

        def combine(functionals: Sequence[Any], algebra: Algebra) -> list[Any]:
            by_term = [term.combine(functionals, algebra) for term in terms]
            return [algebra.total(summands) for summands in zip(*by_term, strict=True)]

        return _Formula(combine, np.max([term.known_at for term in terms], axis=0))

    def _ratio(self, name: str, numerator: ResolvedOutput, denominator: ResolvedOutput) -> _Formula:
        above = self._formula(name, numerator)
        first_row = len(self._rows)
        below = self._formula(name, denominator)
        if len(below) not in (1, len(above)):
            raise ModelError(f"The two sides of the ratio in output {name} differ in length.")
        terms = denominator.parts if isinstance(denominator.declared, Sum) else [denominator]
        if not any(term.parts or isinstance(term.declared, Peak) for term in terms):
            rows = np.arange(first_row, len(self._rows)).reshape(len(terms), -1)
            tracks = denominator.all_tracks()
            columns = [column for track in tracks for column in self.columns[track]]
            self.denominators.append(Denominator(name, rows, columns))

        def combine(functionals: Sequence[Any], algebra: Algebra) -> list[Any]:
            divisors = below.combine(functionals, algebra)
            return [
                algebra.divide(entry, divisors[k % len(divisors)])
                for k, entry in enumerate(above.combine(functionals, algebra))
            ]

        return _Formula(combine, np.maximum(above.known_at, below.known_at))
