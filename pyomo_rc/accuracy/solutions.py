"""Solutions on one grid that can say how far off they are."""

import abc
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from pyomo_rc.accuracy.bounds import doubts
from pyomo_rc.accuracy.defects import Defects
from pyomo_rc.accuracy.error_scales import Scales, empty_ratios, output_scales
from pyomo_rc.accuracy.overshoots import meshes_within_bounds
from pyomo_rc.accuracy.space import space_of
from pyomo_rc.accuracy.stability import NEAR_ONE, Stability, check_stability
from pyomo_rc.dynamics import linearization
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.linearization import Linearization, state_linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, Preconditioner, multipliers, two_grid
from pyomo_rc.dynamics.shooting import periodicity_gap, scaled_norm, shoot
from pyomo_rc.dynamics.states import transfer
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process

ROUGH = 1e-5
"""The tolerance of a linear solve that gives an error estimate. Most of a defect dies out at once,
so the part that reaches the outputs may be a thousandth of it."""
_PER_ROUGHNESS = 5.0, 100.0
"""Errors were up to 2 times the profiles' roughness in SMBs, and 40 times in a slow reactor."""
_SMALL_OUTPUT = 0.03
"""Those factors hold for outputs down to this share of their profile's size."""
_FINER_TOLERANCE = 1e-7
_OPEN = 1e-6
"""A larger gap between the ends of a steady cycle is not that of a solver's tolerance."""
_PER_SHIFT = 3.0
"""A first-order scheme errs by this many times what half as many points again change."""


class Solution(abc.ABC):
    """Errors are relative to `scales`. They run over the outputs, or are one for the whole state.

    Attributes:
        cycle: The cycle that the result shows.
        watched: The outputs whose errors count.
    """

    def __init__(self, process: Process, cycle: Cycle, watched: np.ndarray | None = None) -> None:
        self.process, self.model, self.cycle = process, cycle_map(process), cycle
        self.space, layout = space_of(self.model.system), self.model.system.readout.layout
        self.labels = list(layout.labels) or ["the state"]
        self.watched = np.ones(len(self.labels), bool)
        if watched is not None and len(watched):
            self.watched = np.isin(np.arange(len(layout)), watched)
        # A ratio of nothing has a warning of its own.
        self.watched[layout.select(empty_ratios(self.model, cycle))] = False

    def _scales_at(self, cycle: Cycle) -> np.ndarray:
        """(3, outputs): the parts of `Scales`."""
        if not len(cycle.outputs):
            return np.ones((3, 1))
        return np.array(dataclasses.astuple(output_scales(self.model, cycle, self.space.exists)))

    def _reported(self, cycle: Cycle, state: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The changes of the outputs; without any, the largest relative change of the state."""
        return (
            outputs if len(outputs) else np.abs(state / self.model.scale(cycle)).max(keepdims=True)
        )

    def _against(self, own: Cycle, finer: Process, other: Cycle) -> np.ndarray:
        state = transfer(finer.states, other.next_state, self.process.states) - own.next_state
        return self._reported(own, state, other.outputs - own.outputs)

    def _find_scales(self) -> np.ndarray:
        return self._scales_at(self.cycle)

    @functools.cached_property
    def all_scales(self) -> Scales:
        return Scales(*self._find_scales())

    @property
    def scales(self) -> np.ndarray:
        return self.all_scales.usual

    @property
    @abc.abstractmethod
    def time_errors(self) -> np.ndarray: ...

    @abc.abstractmethod
    def better_meshes(self, allowed: np.ndarray) -> list[Mesh]: ...

    @abc.abstractmethod
    def roughness(self) -> float:
        """Of the profiles in space; see `Space.roughness`."""

    @abc.abstractmethod
    def memory(self) -> float:
        """The number of cycles whose errors pile up."""

    def _roughness_by_output(self) -> np.ndarray:
        """An output far below its profile's size takes a larger share of the profile's error."""
        return self.roughness() * np.maximum(_SMALL_OUTPUT * self.all_scales.full / self.scales, 1)

    def rough_bound(self) -> np.ndarray:
        """On the errors in space, from the profiles alone."""
        factor = np.clip(2 * np.sqrt(self.memory()), *_PER_ROUGHNESS)
        return factor * self._roughness_by_output()

    def is_smooth(self, allowed: np.ndarray) -> bool:
        """Whether the `rough_bound` is below this. The memory costs more, so it is asked last."""
        may_be = np.all(_PER_ROUGHNESS[0] * self._roughness_by_output() < allowed)
        return bool(may_be and np.all(self.rough_bound() < allowed))

    @abc.abstractmethod
    def changes_on(self, finer: Process) -> np.ndarray:
        """The same solve on a finer grid in space, less this one."""

    def meshes_within_bounds(self, allowed: float) -> list[Mesh]:
        """On which no element overshoots a bound merely because it is long."""
        return meshes_within_bounds(self.process, self.cycle, allowed)

    def remarks(self) -> list[str]:
        """What else is wrong with the grid."""
        return []

    def doubts(self, allowed: float, ripple: float) -> list[str]:
        """What is wrong with the solution itself."""
        return doubts(self.model, self.cycle, allowed, ripple)


class Steady(Solution):
    """A cyclic steady state, which may follow an `earlier` one on a coarser grid.

    `finer_start` is the newest solution on a finer grid in space: its process and state.
    """

    def __init__(
        self,
        process: Process,
        cycle: Cycle,
        watched: np.ndarray | None = None,
        earlier: "Steady | None" = None,
    ) -> None:
        super().__init__(process, cycle, watched)
        self.finer_start: tuple[Process, np.ndarray] | None = None
        self._coarse = earlier._small() if earlier else None
        same_space = earlier is not None and earlier.process.states == process.states
        self._shift: float = earlier._shift if earlier and same_space else 0.0
        """How far a finer grid in space moves the largest multiplier, as far as known."""
        self.corrections = np.zeros((2, len(self.labels)))
        """What finer grids in time and in space would add to the outputs, as far as known."""

    def state_for(self, process: Process) -> np.ndarray:
        """The best start that this solution has for the same plant on another grid."""
        source, state = self.process, self.cycle.state
        if self.finer_start and process.states != source.states:
            source, state = self.finer_start
        return transfer(source.states, state, process.states)

    def _small(self) -> tuple[PeriodicSolver, Sequence[str]] | None:
        """Of the last grid on the way here that was small enough for a matrix."""
        if self.model.size > linearization.DENSE_STATES:
            return self._coarse
        return PeriodicSolver(self._local), self.process.states

    def guide_for(self, process: Process) -> Preconditioner | None:
        """For linear solves on a large grid of the same plant."""
        small = self._small() if len(process.states) > linearization.DENSE_STATES else None
        return two_grid(*small, process.states) if small else None

    @functools.cached_property
    def _local(self) -> Linearization:
        return state_linearization(self.model, self.cycle)

    @functools.cached_property
    def _defects(self) -> Defects:
        return Defects(self.process, self.cycle, self._local)

    @functools.cached_property
    def time_errors(self) -> np.ndarray:
        defects = self._defects
        if defects.cycle is None:
            return np.full(len(self.labels), np.inf)
        state = PeriodicSolver(self._local, guide=self.guide_for(self.process))(
            defects.next_state, ROUGH
        )
        outputs = defects.outputs + self._local.jacobian_product(state)[1]
        self.corrections[0] = self._reported(self.cycle, state, outputs)
        # A very unstable cycle does not quite close, and no grid mends that.
        gap = scaled_norm(periodicity_gap(self.cycle), self.model.scale(self.cycle))
        is_open = gap > _OPEN and abs(multipliers(self._local)[0]) > 1
        return np.abs(self.corrections[0]) / self.scales + gap * is_open

    def better_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        return self._defects.better_meshes(self.corrections[0], allowed * self.scales)

    def roughness(self) -> float:
        return self.space.roughness(self.model, self.cycle)

    def memory(self) -> float:
        return 1 / max(abs(1 - abs(self._stability_in_time.multipliers[0])), 1e-9)

    def _is_marginal(self) -> bool:
        return self.memory() > 1 / NEAR_ONE

    def is_smooth(self, allowed: np.ndarray) -> bool:
        """A smooth profile says nothing about the mode that decides a marginal stability."""
        return super().is_smooth(allowed) and not self._is_marginal()

    def changes_on(self, finer: Process) -> np.ndarray:
        model, start = cycle_map(finer), self.state_for(finer)
        other = shoot(
            model, start, self.cycle.vector, None, _FINER_TOLERANCE, self.guide_for(finer)
        )
        self.finer_start = finer, other.state
        if self._is_marginal():
            theirs = multipliers(state_linearization(model, other))
            self._shift = abs(abs(theirs[0]) - abs(self._stability_in_time.on_grid[0]))
        self.corrections[1] = self._against(self.cycle, finer, other)
        return np.abs(self.corrections[1]) / self.scales

    @functools.cached_property
    def _stability_in_time(self) -> Stability:
        return check_stability(self.process, self.cycle, self._local, self._defects)

    @property
    def stability(self) -> Stability:
        own = self._stability_in_time
        return dataclasses.replace(own, error=own.error + _PER_SHIFT * self._shift)

    def unchecked_stability(self) -> Stability:
        own = multipliers(self._local)
        return Stability(own, 0.0, own)

    def remarks(self) -> list[str]:
        return [doubt] if (doubt := self.stability.doubt) else []


class Several(Solution):
    """Steady states on one grid, such as points of a branch. The worst counts."""

    def __init__(self, process: Process, cycles: Sequence[Cycle]) -> None:
        super().__init__(process, cycles[0])
        self.members: list[Solution] = [Steady(process, cycle) for cycle in cycles]

    def _find_scales(self) -> np.ndarray:
        return np.max([dataclasses.astuple(member.all_scales) for member in self.members], axis=0)

    def _common(self, member: Solution, errors: np.ndarray) -> np.ndarray:
        return np.where(member.watched, errors * member.scales / self.scales, 0.0)

    @property
    def time_errors(self) -> np.ndarray:
        return np.max([self._common(m, m.time_errors) for m in self.members], axis=0)

    def better_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        meshes = self.model.system.meshes
        for member in self.members:
            own = np.where(member.watched, allowed * self.scales / member.scales, np.inf)
            if np.any(member.time_errors > own):
                pairs = zip(meshes, member.better_meshes(own), strict=True)
                meshes = [mesh.with_edges(other.edges) for mesh, other in pairs]
        return meshes

    def roughness(self) -> float:
        return max(member.roughness() for member in self.members)

    def memory(self) -> float:
        return max(member.memory() for member in self.members)

    def changes_on(self, finer: Process) -> np.ndarray:
        return np.max([self._common(m, m.changes_on(finer)) for m in self.members], axis=0)

    def doubts(self, allowed: float, ripple: float) -> list[str]:
        return next(filter(None, (member.doubts(allowed, ripple) for member in self.members)), [])
