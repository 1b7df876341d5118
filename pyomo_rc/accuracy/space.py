"""The error that a grid in space makes.

A profile that its elements resolve has Legendre coefficients that fall fast. If the last ones are
small enough, that settles it. Otherwise the process is built again on a finer grid.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.modeling.axial.finite_volumes import CellGrid
from pyomo_rc.modeling.names import families, kin
from pyomo_rc.modeling.system import System

_FLAT = 1e-3
"""A profile that varies by less than this share of its size is taken to vary by that much."""
_LEAST_POINTS = 3
_RIPPLE = 1e-3
"""Steps between neighbours below this share of a profile's size are no ripples."""


@dataclass(frozen=True)
class _Profile:
    """`tail` gives the last two Legendre coefficients of each element from the `entries`."""

    entries: list[int]
    kin: str
    tail: np.ndarray


@functools.lru_cache(maxsize=64)
def _tail(points: tuple[float, ...], pieces: tuple[tuple[int, int], ...]) -> np.ndarray:
    rows = np.zeros((len(pieces), 2, len(points)))
    for k, (start, stop) in enumerate(pieces):
        own = np.array(points[start:stop])
        unit = 2 * (own - own[0]) / np.ptp(own) - 1
        modes = np.linalg.inv(np.polynomial.legendre.legvander(unit, len(own) - 1))
        rows[k, :, start:stop] = modes[-2:] * np.sqrt(np.ptp(own))
    return rows.reshape(-1, len(points))


class Space:
    """What a system has of space.

    Attributes:
        exists: Whether any variable is indexed by positions.
        order: The least order of convergence of its schemes.
        is_monotone: Whether it has finite volumes, which make no ripples of their own.
        is_spectral: Whether all its profiles are polynomials of high degree.
    """

    def __init__(self, system: System) -> None:
        self._profiles: list[list[_Profile]] = []
        orders, self.is_spectral, self.is_monotone = [], True, False
        self._high_order: list[list[list[int]]] = [[] for _ in system.phases]
        for phase in system.phases:
            self._profiles.append([])
            for name, (entries, positions) in families([t.name for t in phase.unknowns]).items():
                if len(positions) < _LEAST_POINTS:
                    continue
                grid = system.declared.grids.get(tuple(positions))
                self.is_monotone |= isinstance(grid, CellGrid)
                if grid is not None and not isinstance(grid, CellGrid):
                    self._high_order[phase.phase].append(entries)
                orders.append(grid._order if grid else 1)
                if grid and grid._pieces:
                    pieces = tuple((piece.start, piece.stop) for piece in grid._pieces)
                    self._profiles[-1].append(
                        _Profile(entries, kin(name), _tail(grid.points, pieces))
                    )
                else:
                    self.is_spectral = False
        self.exists = bool(orders) or _has_other_positions(system)
        self.order, self.is_spectral = min(orders, default=1), self.is_spectral and bool(orders)

    def ripples(self, phase: int, values: np.ndarray) -> bool:
        """Whether a profile of high order goes up and down in these values (unknowns,)."""
        for entries in self._high_order[phase]:
            steps = np.diff(values[entries])
            steps = steps[np.abs(steps) > _RIPPLE * np.abs(values[entries]).max()]
            if np.count_nonzero(np.diff(np.sign(steps))) > 1:
                return True
        return False

    def roughness(self, model: CycleMap, cycle: Cycle) -> float:
        """The largest mean square of a profile's last coefficients, against its kin's range."""
        worst = 0.0
        for profiles, stepper, solution in zip(
            self._profiles, model.steppers, cycle.phases, strict=True
        ):
            table = solution.values.reshape(-1, stepper.width)
            weights, floor = (
                stepper.mesh.mean_weights()[1:],
                _FLAT * stepper.magnitudes(solution.sizes),
            )
            for name in {profile.kin for profile in profiles}:
                own = [profile for profile in profiles if profile.kin == name]
                entries = np.concatenate([profile.entries for profile in own])
                size = max(np.ptp(table[:, entries]), floor[entries].max())
                for profile in own:
                    tail = table[:, profile.entries] @ profile.tail.T / size
                    worst = max(worst, float(weights @ np.sum(tail**2, axis=1)))
        return worst


def _has_other_positions(system: System) -> bool:
    """Positions that are not a variable's last index, or that Pyomo has discretized."""
    model, times = system.tracks.model, system.tracks.times
    if any(all(s is not time for time in times) for s in model.component_objects(ContinuousSet)):
        return True
    for track in (track for phase in system.phases for track in phase.unknowns):
        if any(isinstance(i, float) and 0 < i < 1 for _, index in track.key for i in index):
            return track.kind is pyo.Var
    return False


_SPACE = CacheKey[Space]()


def space_of(system: System) -> Space:
    return system.phases[0].cache.get(_SPACE, lambda: Space(system))
