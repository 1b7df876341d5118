"""Nominal values: the typical size of each variable, by which its changes and errors are scaled.

A nominal value comes from the *peak values*, the largest absolute values that the variables take in
a solution. Variables share their peaks in groups:

- A *family* is one profile along a bed, such as column[3].c[0, z] for all z. So the empty end of a
  column is not resolved to more digits than the full one.
- A *kind* is the same family in all units of the plant, such as c[0] in every column.
- A *component* is a whole Pyomo Var in all units, such as c for all species.

The nominal value proper is the family's peak, with a floor. Convergence tests, Newton steps and the
monodromy matrix are all scaled by it, and kernel/src/nominal.c has the same definition. The other
functions here widen the group, for variables that may be absent from a unit or a phase.

Three other scales in the library are different notions, and are defined where they are used:

- A setting's *typical size* is the unit of its moves. It comes from the setting's value and bounds,
  not from a solution (`Settings.scales` in `modeling`).
- An output's *error scale* is what a grid's error is compared with. It allows for terms that
  cancel, and for the range of a ratio (`accuracy`).
- An output's *scale* in `control` is how far the settings can move it. It comes from gains, as do
  the sizes that scale the objective and the constraints in `steady.design`.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.modeling.names import families, kind_name
from pyomo_rc.modeling.reading.tracks import Track

_RELATIVE_FLOOR = 1e-5
"""No nominal value is below this fraction of min(largest peak, 1). Without a floor, rounding noise
in an empty column would never look converged."""
_TINY = 1e-200
"""Keeps the nominal values of a plant that is all zeros positive."""
_FULL_SCALE_OF_INITIAL = 1e-3
"""The full scale of a variable is at least this fraction of its initial value."""
_FRACTION_OF_INITIAL = 1e-6
"""Over a cycle, a variable that has died out keeps this fraction of its initial value."""
_FRACTION_OF_PHASE = 1e-7
"""And one that is absent throughout has this fraction of its nominal value in the phase."""


class NominalValues:
    """Turns the peak values of the named variables into their nominal values.

    All arguments and results have the shape (variables,).

    Attributes:
        family: Shape (variables,). The number of each variable's family.
        kind: Shape (families,). The number of each family's kind.
    """

    def __init__(self, names: Sequence[str]) -> None:
        by_name = families(names)
        members = [entries for entries, _ in by_name.values()]
        counts = [len(entries) for entries in members]
        self._by_family = np.concatenate(members)
        self._family_starts = np.cumsum([0, *counts[:-1]])
        self._kind_of_family = [kind_name(name) for name in by_name]
        self.family = np.repeat(np.arange(len(members)), counts)[np.argsort(self._by_family)]
        self.kind = np.unique(self._kind_of_family, return_inverse=True)[1]

    @functools.cached_property
    def kind_names(self) -> list[str]:
        """The name of each variable's kind, which unlike its number is the same in all phases."""
        return [self._kind_of_family[family] for family in self.family]

    def _family_peaks(self, peaks: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(peaks[self._by_family], self._family_starts)

    def __call__(self, peaks: np.ndarray) -> np.ndarray:
        """Return the nominal values: the peak of each variable's family, or else the floor."""
        family_peaks = self._family_peaks(peaks)
        return np.maximum(family_peaks, _floor(family_peaks) + _TINY)[self.family]

    def or_ones(self, peaks: np.ndarray) -> np.ndarray:
        """Return the nominal values, or ones for an empty plant, which an optimizer may fill."""
        return self(peaks) if peaks.any() else np.ones(len(peaks))

    def full_scale(self, peaks: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """Return the size that each variable could reach: the peak of its kind in any unit.

        A kind that has died out keeps a fraction of its `initial` value. One that was never there
        has its nominal value.
        """
        kind_peaks = self.kind_peaks(np.maximum(peaks, _FULL_SCALE_OF_INITIAL * np.abs(initial)))
        return np.where(kind_peaks > 0, kind_peaks, self(peaks))

    def of_leading(self, peaks: np.ndarray) -> np.ndarray:
        """Return the nominal values of the first variables, such as the states, from theirs alone.

        Here `peaks` and the result may be shorter than (variables,).
        """
        padded = np.zeros(len(self.family))
        padded[: len(peaks)] = peaks
        return self(padded)[: len(peaks)]

    def kind_peaks(self, peaks: np.ndarray) -> np.ndarray:
        """Return the peak of each variable's kind, with no floor."""
        kind_peaks = np.zeros(self.kind.max() + 1)
        np.maximum.at(kind_peaks, self.kind, self._family_peaks(peaks))
        return kind_peaks[self.kind][self.family]

    def resolving_traces(self, peaks: np.ndarray) -> np.ndarray | None:
        """Return nominal values that resolve traces as well as the bulk; None without a trace.

        A trace is a kind that is not 0, but lies below the floor in the whole plant. It gets a
        floor relative to its kind's peak instead.
        """
        family_peaks = self._family_peaks(peaks)
        floor = _floor(family_peaks)
        if family_peaks.min() >= floor:
            return None
        kind_peaks = self.kind_peaks(peaks)
        is_trace = (kind_peaks > 0) & (kind_peaks < floor)
        if not is_trace.any():
            return None
        of_traces = np.maximum(family_peaks[self.family], _RELATIVE_FLOOR * kind_peaks)
        return np.where(is_trace, of_traces, self(peaks))


def _floor(family_peaks: np.ndarray) -> float:
    return _RELATIVE_FLOOR * min(family_peaks.max(), 1.0)


def shared_by_phases(
    phases: Sequence[NominalValues], initial: Sequence[np.ndarray], peaks: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return each phase's nominal values as the peak of each kind over all these phases.

    That suits a variable which is all but absent in one phase. For each phase, `initial` holds the
    model's initial values, and it, `peaks` and the result have the shape (unknowns,).
    """
    kind_peaks: dict[str, float] = {}
    for nominal, phase_peaks in zip(phases, peaks, strict=True):
        for kind, peak in zip(nominal.kind_names, phase_peaks.tolist(), strict=True):
            kind_peaks[kind] = max(kind_peaks.get(kind, 0.0), peak)
    results = []
    for nominal, initial_values, phase_peaks in zip(phases, initial, peaks, strict=True):
        shared = [kind_peaks[kind] for kind in nominal.kind_names]
        floored = np.maximum(shared, _FRACTION_OF_PHASE * nominal(phase_peaks))
        remnants = nominal.kind_peaks(_FRACTION_OF_INITIAL * np.abs(initial_values))
        results.append(np.maximum(remnants, floored))
    return results


def component_peaks(variables: Sequence[Track], peaks: np.ndarray) -> np.ndarray:
    """Return the peak of each variable's component. Both arrays have the shape (variables,)."""
    local_names = [track.key[-1][0] for track in variables]
    component = np.unique(local_names, return_inverse=True)[1]
    largest = np.zeros(len(peaks))
    np.maximum.at(largest, component, peaks)
    return largest[component]


def declared_nominal_values(variables: Iterable[Any]) -> np.ndarray:
    """Return 1 / |scaling factor| for these Pyomo variables, or NaN where the model has none.

    These serve while there is no solution to take peak values from.
    """
    return np.array([_declared_nominal_value(variable) for variable in variables])


def _declared_nominal_value(variable: Any) -> float:
    """Read the innermost `scaling_factor` suffix that lists the variable or its component."""
    block = variable.parent_block()
    while block is not None:
        factors = block.component("scaling_factor")
        if isinstance(factors, pyo.Suffix):
            factor = factors.get(variable, factors.get(variable.parent_component()))
            if factor:
                return 1 / abs(float(pyo.value(factor)))
        block = block.parent_block()
    return np.nan
