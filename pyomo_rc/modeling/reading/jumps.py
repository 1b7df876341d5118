"""Find where the user's rules jump, and where they change too fast for the elements.

A collocation polynomial cannot follow a jump, and may step over a short pulse altogether. So both
need element edges. A smooth formula in time (see `time_formulas`) is only sampled. Any other rule
is a black box. It is called with a number that notes each comparison made with it (see
`traced_time`), which finds a switch exactly, however short the pulse. It is also sampled, which
finds what tables and library functions do.

All places here are fractions of the phase.
"""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.modeling.mesh import SAME_TIME, Mesh
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.leaves import settables_in
from pyomo_rc.modeling.reading.settings import Settings, Slot
from pyomo_rc.modeling.reading.stand_ins import values_replaced
from pyomo_rc.modeling.reading.time_dependence import TimedRule
from pyomo_rc.modeling.reading.time_formulas import sample_formula
from pyomo_rc.modeling.reading.traced_time import traced_time
from pyomo_rc.modeling.reading.tracks import Tracks

_SAMPLES = 1000
_DENSE = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
"""Where a few members of each component are sampled."""
_DENSE_MEMBERS = 3
_SPARSE = _DENSE[:: _SAMPLES // 8]
"""Where its other members are sampled, which is enough to meet their comparisons."""
_NESTING = 4
"""Rounds of looking between the known switches, for conditions inside conditions."""
_ABRUPT = 3.0
"""A change between two samples that is this many times its neighbour's may be a jump."""
_NEGLIGIBLE_CHANGE = 1e-6
"""A change below this fraction of the signal's largest is no jump."""
_FLAT = 1e-9
"""A signal whose range is below this fraction of its size counts as constant."""
_MISFIT = 0.02
"""An element resolves a signal if its polynomial errs by less than this fraction of the range."""
_GRADING = 2.5
"""The largest ratio of an element's width to that of a neighbour that resolves a detail."""
_MOST_EXTREMA = 100
"""At most this many extrema of limits get an edge, which bounds the mesh for a fast oscillation."""
_BEFORE_BLOCKS = 1e-11
"""A block's rule has no left limit, so the edge goes this much before its switch."""


@dataclass(frozen=True)
class Features:
    """Where the signals of a phase need element edges, as fractions of the phase.

    Attributes:
        jumps: Where a rule jumps.
        details: Further edges, which resolve fast changes and the extrema of limits.
        warnings: Messages about rules that could not be searched.
    """

    jumps: tuple[float, ...] = ()
    details: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()


class _Signal:
    """The fingerprint of one member as a function of the fraction of the phase.

    Attributes:
        failure: Why it last gave NaN.
    """

    def __init__(self, rule: TimedRule, index: Any, time_set: Any) -> None:
        self._rule, self._index = rule, index
        self._first, self._last = time_set.first(), time_set.last()
        self._switch_times: list[float] = []
        self.failure = "it has no finite value"

    def __call__(self, fraction: float) -> float:
        rule = self._rule
        time = self._first + fraction * (self._last - self._first)
        traced = traced_time(time, self._last, self._switch_times)
        try:
            return rules.fingerprint(rules.call(rule.component, self._index, rule.position, traced))
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}".splitlines()[0]
            return np.nan

    def switches(self) -> np.ndarray:
        """Return where the comparisons of all calls so far switch."""
        times = np.unique(self._switch_times)
        return _distinct((times - self._first) / (self._last - self._first))


def _distinct(fractions: Iterable[float]) -> np.ndarray:
    """Sort the fractions that are inside the phase, and merge those that coincide."""
    inside = np.sort([fraction for fraction in fractions if SAME_TIME < fraction < 1 - SAME_TIME])
    return inside[np.diff(inside, prepend=0.0) > SAME_TIME]


def settings_in(timed_rules: Sequence[TimedRule], settings: Settings) -> list[Slot]:
    """List the settings without a time index that these rules use, and that may shape a signal."""
    expressions = (
        getattr(rule.component[index], "expr", None)
        for rule in timed_rules
        for index in rule.indices
        if index in rule.component
    )
    used = {id(leaf) for item in expressions if item is not None for leaf in settables_in(item)}
    return [
        slot for slot in settings.slots if slot.track.phase is None and id(slot.track.last) in used
    ]


def slots_set_to(
    slots: Sequence[Slot], vector: np.ndarray
) -> contextlib.AbstractContextManager[None]:
    """Temporarily give these settings, in the model, their values in `vector`."""
    members = [slot.track.last for slot in slots]
    return values_replaced(members, [float(vector[slot.entries[0]]) for slot in slots])


def find_features(
    tracks: Tracks, phase: int, timed_rules: Sequence[TimedRule], are_formulas: bool, mesh: Mesh
) -> Features:
    """Search a phase's rules for jumps, and for details that `mesh` does not resolve.

    With `are_formulas`, the rules are known to be smooth formulas in time.
    """
    time_set = tracks.times[phase]
    jumps: list[float] = []
    extrema: list[float] = []
    dense_samples: list[np.ndarray] = []
    warnings: dict[str, str] = {}
    variables = (track.last for track in tracks.of_kind(pyo.Var, phase) if timed_rules)
    # A variable that is 0 would hide the signal that multiplies it.
    with rules.generic_values(variables, fixed_too=True):
        for rule in timed_rules:
            name = rule.component.name
            dense_members = np.linspace(0, len(rule.indices) - 1, _DENSE_MEMBERS).round()
            offset = _BEFORE_BLOCKS if rule.component.ctype is pyo.Block else 0.0
            for k, index in enumerate(rule.indices):
                is_dense = k in dense_members
                if not are_formulas:
                    signal = _Signal(rule, index, time_set)
                    values, switches = _search(signal, is_dense)
                    jumps += (switches - offset).tolist()
                    if not np.isfinite(values).all():
                        warnings[name] = (
                            f"The rule of {name} could not be searched for jumps and short pulses "
                            f"({signal.failure}). List their times in Phase(jumps=), or pass "
                            "jumps=[] if it has none."
                        )
                elif is_dense:
                    values = sample_formula(rule, index, time_set, _DENSE)
                if is_dense:
                    dense_samples.append(values)
                    # A limit is imposed only at time points, so one goes where it is tightest.
                    if _is_limit(rule, index):
                        extrema += _extrema(values)
    distinct_jumps = _distinct(jumps)
    mesh = mesh.with_edges(distinct_jumps)
    edges = [edge for values in dense_samples for edge in _resolving_edges(values, mesh)]
    details = _distinct([*_graded(mesh, _distinct(edges)), *extrema[:_MOST_EXTREMA]])
    return Features(
        tuple(distinct_jumps.tolist()), tuple(details.tolist()), tuple(warnings.values())
    )


def _search(signal: _Signal, is_dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of a black-box signal, and where it jumps."""
    values = np.array([signal(fraction) for fraction in (_DENSE if is_dense else _SPARSE)])
    switches = _nested_switches(signal)
    if is_dense:
        switches = np.append(switches, _jumps_in_samples(signal, values, switches))
    return values, switches


def _nested_switches(signal: _Signal) -> np.ndarray:
    """Call a signal between its known switches, until that reveals no further ones."""
    switches = np.empty(0)
    for _ in range(_NESTING):
        count = len(switches)
        switches = signal.switches()
        if len(switches) == count:
            break
        for left, right in pairwise([0.0, *switches, 1.0]):
            signal((left + right) / 2)
    return switches


def _jumps_in_samples(signal: _Signal, values: np.ndarray, known: np.ndarray) -> list[float]:
    """Locate the abrupt changes in the dense samples that no `known` switch explains."""
    changes = np.nan_to_num(np.abs(np.diff(values)))
    padded = np.pad(changes, 1, mode="reflect")
    smaller_neighbour = np.minimum(padded[:-2], padded[2:])
    is_abrupt = changes > _ABRUPT * smaller_neighbour + _NEGLIGIBLE_CHANGE * changes.max()
    is_abrupt &= np.diff(np.searchsorted(known, _DENSE)) == 0
    jumps = (
        _bisect(signal, _DENSE[k : k + 2], values[k : k + 2]) for k in np.flatnonzero(is_abrupt)
    )
    return [jump for jump in jumps if jump is not None]


def _bisect(signal: _Signal, bracket: np.ndarray, values: np.ndarray) -> float | None:
    """Return the last float before a jump, or None if the change fades as the bracket closes."""
    left, right = bracket
    at_left, at_right = values
    initial_change = abs(at_right - at_left)
    while left < (middle := (left + right) / 2) < right:
        value = signal(middle)
        if abs(value - at_left) > abs(at_right - value):
            right, at_right = middle, value
        else:
            left, at_left = middle, value
        if not abs(at_right - at_left) > initial_change / _ABRUPT:
            return None
    return float(left)


def _is_limit(rule: TimedRule, index: Any) -> bool:
    component = rule.component
    if component.ctype is not pyo.Constraint:
        return False
    return not (index in component and component[index].equality)


def _extrema(values: np.ndarray) -> list[float]:
    """Locate the extrema of dense samples, each by the vertex of a parabola through three."""
    steps = np.diff(values)
    k = np.flatnonzero(steps[:-1] * steps[1:] < 0)
    shift = (steps[k] + steps[k + 1]) / (steps[k] - steps[k + 1]) / 2
    return (_DENSE[k + 1] + shift / _SAMPLES).tolist()


def _resolving_edges(values: np.ndarray, mesh: Mesh) -> list[float]:
    """Bisect each element until a least-squares polynomial follows the dense samples in it."""
    is_finite = np.isfinite(values)
    fractions, values = _DENSE[is_finite], values[is_finite]
    if not len(values) or np.ptp(values) <= _FLAT * np.abs(values).max():
        return []
    tolerance = _MISFIT * np.ptp(values)
    edges = []
    pending = list(pairwise(mesh.edges))
    while pending:
        left, right = pending.pop()
        inside = slice(*np.searchsorted(fractions, [left + SAME_TIME, right - SAME_TIME]))
        x, y = (fractions[inside] - left) / (right - left), values[inside]
        if len(x) < 2:
            continue
        powers = np.vander(x, min(max(mesh.points, 3), len(x) - 1))
        if np.abs(powers @ np.linalg.lstsq(powers, y)[0] - y).max() > tolerance:
            middle = (left + right) / 2
            edges.append(middle)
            pending += [(left, middle), (middle, right)]
    return edges


def _graded(mesh: Mesh, details: np.ndarray) -> np.ndarray:
    """Add edges until widths grow gently away from the `details`.

    Otherwise the foot of a narrow peak would hide in the long element beside it.
    """
    while True:
        fine = mesh.with_edges(details)
        is_detail = np.isin(fine.edges, details)
        detail_widths = np.where(is_detail[:-1] | is_detail[1:], fine.widths, np.inf)
        padded = np.pad(detail_widths, 1, constant_values=np.inf)
        too_wide = fine.widths > _GRADING * np.minimum(padded[:-2], padded[2:])
        if not too_wide.any():
            return details
        details = np.append(details, (fine.edges[:-1] + fine.widths / 2)[too_wide])
