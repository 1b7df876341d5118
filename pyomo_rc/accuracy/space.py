"""How a process is discretized in space, how well that resolves it, and the next finer grid.

A profile that its elements resolve has Legendre coefficients that fall fast. If the last ones are
small enough, that settles it. Otherwise `estimate_errors` solves again on a finer grid.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.axial.finite_volumes import CellGrid
from pyomo_rc.modeling.axial.profiles import convergence_order, polynomial_pieces
from pyomo_rc.modeling.names import families, kind_name
from pyomo_rc.modeling.process import (
    Process,
    fineness_of,
    refines_by_whole_factors,
    respaced,
    system_of,
)
from pyomo_rc.modeling.system import System

_MIN_RANGE = 1e-3
"""A profile that varies by less than this fraction of its size is taken to vary by that much."""
_MIN_POINTS = 3
"""A variable with fewer positions is no profile."""
_MIN_RIPPLE = 1e-3
"""Steps between neighbours below this fraction of a profile's size are no ripples."""
_REFINEMENT_RATIO = 1.5
"""Each grid in space is this much finer than the last. A scheme rounds its count up."""
_MAX_UNKNOWNS = 30_000
"""The limit at one time point, for a grid that is built to meet a tolerance."""


def unknowns_per_point(process: Process) -> int:
    """The unknowns at one time point of the largest phase."""
    return max(len(phase.unknowns) for phase in system_of(process).phases)


def finer_in_space(process: Process, limit_size: bool) -> Process:
    """The process on the next finer grid in space.

    Raises:
        ModelError: With `limit_size`, if that grid would be too large.
    """
    fineness = fineness_of(process)
    finer = fineness * (2 if refines_by_whole_factors(process) else _REFINEMENT_RATIO)
    if limit_size and unknowns_per_point(process) * finer / fineness > _MAX_UNKNOWNS:
        raise ModelError(f"A finer grid would pass the limit of {_MAX_UNKNOWNS:,} unknowns.")
    return respaced(process, float(finer))


@dataclass(frozen=True)
class _SpectralProfile:
    """A variable that is a polynomial of position in each axial element.

    Attributes:
        entries: Its places among a phase's unknowns.
        quantity: The name that it shares with the same quantity in other units.
        tail: The matrix (2 * elements, entries) from its values to the last two Legendre
            coefficients of each element, weighted by the square root of the element's length.
    """

    entries: list[int]
    quantity: str
    tail: np.ndarray


@functools.lru_cache(maxsize=64)
def _legendre_tail(points: tuple[float, ...], elements: tuple[tuple[int, int], ...]) -> np.ndarray:
    """The `tail` of a profile on these points. Each element is a (start, stop) among them."""
    rows = np.zeros((len(elements), 2, len(points)))
    for k, (start, stop) in enumerate(elements):
        nodes = np.array(points[start:stop])
        on_unit_interval = 2 * (nodes - nodes[0]) / np.ptp(nodes) - 1
        vandermonde = np.polynomial.legendre.legvander(on_unit_interval, len(nodes) - 1)
        rows[k, :, start:stop] = np.linalg.inv(vandermonde)[-2:] * np.sqrt(np.ptp(nodes))
    return rows.reshape(-1, len(points))


class SpatialScheme:
    """The discretization in space of a whole system, over all its axial grids.

    Attributes:
        exists: Whether any variable is indexed by positions.
        order: The lowest order of convergence among its schemes.
        is_monotone: Whether it has finite volumes, which make no ripples.
        is_spectral: Whether all its profiles are polynomials of high degree.
    """

    def __init__(self, system: System) -> None:
        self.is_monotone = False
        self._spectral: list[list[_SpectralProfile]] = [[] for _ in system.phases]
        self._high_order: list[list[list[int]]] = [[] for _ in system.phases]
        """For each phase, the entries of each profile that may ripple."""
        orders = []
        for number, phase in enumerate(system.phases):
            names = [track.name for track in phase.unknowns]
            for name, (entries, positions) in families(names).items():
                if len(positions) < _MIN_POINTS:
                    continue
                grid = system.snapshot.grids.get(tuple(positions))
                orders.append(convergence_order(grid) if grid else 1)
                if isinstance(grid, CellGrid):
                    self.is_monotone = True
                elif grid is not None:
                    self._high_order[number].append(entries)
                if grid and polynomial_pieces(grid):
                    elements = tuple((piece.start, piece.stop) for piece in polynomial_pieces(grid))
                    tail = _legendre_tail(grid.points, elements)
                    self._spectral[number].append(_SpectralProfile(entries, kind_name(name), tail))
        self.exists = bool(orders) or _has_other_positions(system)
        self.order = min(orders, default=1)
        self.is_spectral = 0 < len(orders) == sum(map(len, self._spectral))

    def ripples(self, phase: int, values: np.ndarray) -> bool:
        """Whether a profile of high order turns more than once in these values (unknowns,)."""
        for entries in self._high_order[phase]:
            steps = np.diff(values[entries])
            steps = steps[np.abs(steps) > _MIN_RIPPLE * np.abs(values[entries]).max()]
            if np.count_nonzero(np.diff(np.sign(steps))) > 1:
                return True
        return False

    def roughness(self, model: CycleMap, cycle: Cycle) -> float:
        """The largest mean square, over a phase, of a profile's last Legendre coefficients.

        They are relative to the range of the profile's quantity in all units.
        """
        worst = 0.0
        for profiles, stepper, solution in zip(
            self._spectral, model.steppers, cycle.phases, strict=True
        ):
            table = solution.values.reshape(-1, stepper.unknowns)
            weights = stepper.mesh.mean_weights()[1:]
            min_ranges = _MIN_RANGE * stepper.nominal_values(solution.peak_values)
            for quantity in {profile.quantity for profile in profiles}:
                related = [profile for profile in profiles if profile.quantity == quantity]
                entries = np.concatenate([profile.entries for profile in related])
                span = max(np.ptp(table[:, entries]), min_ranges[entries].max())
                for profile in related:
                    tail = table[:, profile.entries] @ profile.tail.T / span
                    worst = max(worst, float(weights @ np.sum(tail**2, axis=1)))
        return worst


def _has_other_positions(system: System) -> bool:
    """Whether there are positions that are not a variable's last index, or a set of Pyomo.DAE."""
    model, times = system.tracks.model, system.tracks.times
    for continuous_set in model.component_objects(ContinuousSet):
        if all(continuous_set is not time for time in times):
            return True
    for track in (track for phase in system.phases for track in phase.unknowns):
        if any(isinstance(i, float) and 0 < i < 1 for _, index in track.key for i in index):
            return track.kind is pyo.Var
    return False


_SPATIAL_SCHEME = CacheKey[SpatialScheme]()


def space_of(system: System) -> SpatialScheme:
    """The system's discretization in space, which it shares with its versions on other meshes."""
    return system.phases[0].cache.get(_SPATIAL_SCHEME, lambda: SpatialScheme(system))
