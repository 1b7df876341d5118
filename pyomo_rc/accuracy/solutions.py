"""What the refinement loop needs of a solution on one grid, whatever job it belongs to.

A `Solution` does not change. Its costly properties are computed once, when they are first read.
`steady_solution` and `transient` hold the two main kinds.
"""

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from pyomo_rc.accuracy.error_scales import Scales, empty_ratios, output_scales
from pyomo_rc.accuracy.overshoots import meshes_within_bounds
from pyomo_rc.accuracy.plausibility import implausibilities
from pyomo_rc.accuracy.space import space_of
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process

LINEAR_TOLERANCE = 1e-5
"""The tolerance of a linear solve that gives an error estimate. Most of a defect dies out at once,
so the part that reaches the outputs may be a thousandth of it."""
_MIN_ERROR_PER_ROUGHNESS, _MAX_ERROR_PER_ROUGHNESS = 5.0, 100.0
"""Errors were up to 2 times the profiles' roughness in SMBs, and 40 times in a slow reactor."""
_SMALL_OUTPUT = 0.03
"""Those factors hold for outputs down to this fraction of their profile's size."""


class Solution(abc.ABC):
    """A job's solution on one grid, which can estimate its errors and propose finer meshes.

    Arrays of errors have an entry for each of the `labels`, and are relative to `scales`.

    Attributes:
        process: The process on this grid.
        model: Its cycle map.
        space: Its discretization in space.
        cycle: The cycle that the result shows.
        labels: The entries of the outputs. A process without outputs has the one label "the state".
        watched: A mask of the labels whose errors count.
    """

    def __init__(self, process: Process, cycle: Cycle, watched: np.ndarray | None = None) -> None:
        """`watched` lists entries of the outputs. If it is None or empty, all count."""
        self.process = process
        self.model = cycle_map(process)
        self.space = space_of(self.model.system)
        self.cycle = cycle
        layout = self.model.system.readout.layout
        self.labels = list(layout.labels) or ["the state"]
        self.watched = np.ones(len(self.labels), bool)
        if watched is not None and len(watched):
            self.watched = np.isin(np.arange(len(layout)), watched)
        # A ratio whose denominator vanishes has a separate warning.
        self.watched[layout.select(empty_ratios(self.model, cycle))] = False

    def worst(self, errors: np.ndarray) -> float:
        """The largest of the watched errors. An unknown one counts as 0."""
        return float(np.nan_to_num(errors[self.watched], posinf=np.inf).max(initial=0.0))

    @functools.cached_property
    def all_scales(self) -> Scales:
        """The three kinds of scales of the outputs."""
        return Scales(*self._scale_table())

    @property
    def scales(self) -> np.ndarray:
        """What the errors are relative to."""
        return self.all_scales.reference

    def _scale_table(self) -> np.ndarray:
        """The fields of `all_scales` as rows, of shape (3, labels)."""
        return self._scale_table_of(self.cycle)

    def _scale_table_of(self, cycle: Cycle) -> np.ndarray:
        if not len(cycle.outputs):
            return np.ones((3, 1))
        return np.array(output_scales(self.model, cycle, self.space.exists))

    def _by_label(self, cycle: Cycle, of_state: np.ndarray, of_outputs: np.ndarray) -> np.ndarray:
        """The changes of the outputs; without any, the largest relative change of the state."""
        if len(of_outputs):
            return of_outputs
        return np.abs(of_state / self.model.state_scale(cycle)).max(keepdims=True)

    def _change_to(self, cycle: Cycle, finer: Process, finer_cycle: Cycle) -> np.ndarray:
        """By label, a cycle on a finer grid in space less the same cycle on this one."""
        finer_state = transfer(finer.states, finer_cycle.next_state, self.process.states)
        return self._by_label(
            cycle, finer_state - cycle.next_state, finer_cycle.outputs - cycle.outputs
        )

    @property
    @abc.abstractmethod
    def time_errors(self) -> np.ndarray:
        """The errors from the meshes in time; infinite if a finer mesh behaves in another way."""

    @abc.abstractmethod
    def refined_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        """A mesh for each phase, on which the errors in time should be nearer to those allowed."""

    def meshes_within_bounds(self, allowed: float) -> list[Mesh]:
        """A mesh for each phase, on which no element overshoots a bound just because it is long."""
        return meshes_within_bounds(self.process, self.cycle, allowed)

    @abc.abstractmethod
    def roughness(self) -> float:
        """How badly the grid in space resolves the profiles; see `SpatialScheme.roughness`."""

    @abc.abstractmethod
    def memory(self) -> float:
        """The number of cycles over which errors accumulate."""

    def _roughness_by_output(self) -> np.ndarray:
        """An output far below its profile's size takes a larger share of the profile's error."""
        roughness = self.roughness()
        return roughness * np.maximum(_SMALL_OUTPUT * self.all_scales.full / self.scales, 1)

    def smoothness_bound(self) -> np.ndarray:
        """An empirical bound on the errors in space, from the profiles alone."""
        factor = np.clip(
            2 * np.sqrt(self.memory()), _MIN_ERROR_PER_ROUGHNESS, _MAX_ERROR_PER_ROUGHNESS
        )
        return factor * self._roughness_by_output()

    def is_smooth(self, allowed: np.ndarray) -> bool:
        """Whether the `smoothness_bound` is below the allowed errors."""
        # The bound needs the costly `memory`, so its lower limit is tested first.
        may_be_smooth = np.all(_MIN_ERROR_PER_ROUGHNESS * self._roughness_by_output() < allowed)
        return bool(may_be_smooth and np.all(self.smoothness_bound() < allowed))

    @property
    @abc.abstractmethod
    def members(self) -> Sequence["SingleSolution"]:
        """The steady states or runs that it consists of."""

    @abc.abstractmethod
    def with_members(self, members: Sequence["SingleSolution"]) -> Self:
        """This solution, with its members replaced by what their `compared_with` has returned."""

    @abc.abstractmethod
    def combined(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        """Its errors, from those of each of its members."""

    def remarks(self) -> list[str]:
        """Sentences on what else is wrong with the grid."""
        return []

    def implausibilities(self, allowed: float, ripple: float) -> list[str]:
        """Sentences on what is wrong with the solution itself; see `plausibility`."""
        return implausibilities(self.model, self.cycle, allowed, ripple)


class SingleSolution(Solution):
    """One steady state or one run. It is its only member."""

    @abc.abstractmethod
    def compared_with(self, finer: Process) -> tuple[Self, np.ndarray]:
        """Solve the same job on a finer grid in space.

        Returns:
            This solution, or a copy that also holds what it needs of the finer one; and the
            moduli of the changes, relative to `scales`.
        """

    @property
    def members(self) -> Sequence[Self]:
        return [self]

    def with_members(self, members: Sequence["SingleSolution"]) -> Self:
        (member,) = members
        assert isinstance(member, type(self))
        return member

    def combined(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        return errors[0]


class SolutionGroup(Solution):
    """Solutions that share one grid, such as the points of a branch. The worst error counts.

    An output's scale is its largest among the members. `places` has a phrase for each member that
    can open a sentence, such as "In scenario 2".
    """

    def __init__(
        self, process: Process, members: Sequence[SingleSolution], places: Sequence[str] = ()
    ) -> None:
        super().__init__(process, members[0].cycle)
        self._members = list(members)
        self._places = places

    @property
    def members(self) -> Sequence[SingleSolution]:
        return self._members

    def with_members(self, members: Sequence[SingleSolution]) -> Self:
        if list(members) == self._members:
            return self
        return type(self)(self.process, members, self._places)

    def combined(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        rescaled = [
            np.where(member.watched, member_errors * member.scales / self.scales, 0.0)
            for member, member_errors in zip(self.members, errors, strict=True)
        ]
        return np.max(rescaled, axis=0)

    def _scale_table(self) -> np.ndarray:
        return np.max([member.all_scales for member in self.members], axis=0)

    @property
    def time_errors(self) -> np.ndarray:
        return self.combined([member.time_errors for member in self.members])

    def refined_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        meshes = self.model.system.meshes
        for member in self.members:
            member_allowed = np.where(member.watched, allowed * self.scales / member.scales, np.inf)
            if np.any(member.time_errors > member_allowed):
                meshes = merged_meshes([meshes, member.refined_meshes(member_allowed)])
        return meshes

    def roughness(self) -> float:
        return max(member.roughness() for member in self.members)

    def memory(self) -> float:
        return max(member.memory() for member in self.members)

    def is_smooth(self, allowed: np.ndarray) -> bool:
        """A member may have a reason of its own to be checked on a finer grid."""
        unlimited = np.full_like(allowed, np.inf)
        return super().is_smooth(allowed) and all(m.is_smooth(unlimited) for m in self.members)

    def remarks(self) -> list[str]:
        """Those of the first member that has any, after its place."""
        for k, member in enumerate(self.members):
            if remarks := member.remarks():
                return [f"{self._places[k]}:", *remarks] if self._places else remarks
        return []

    def implausibilities(self, allowed: float, ripple: float) -> list[str]:
        """Those of the first member that has any. The others' would mostly repeat them."""
        for member in self.members:
            if messages := member.implausibilities(allowed, ripple):
                return messages
        return []


def merged_meshes(proposals: Iterable[Sequence[Mesh]]) -> list[Mesh]:
    """For each phase, a mesh with the edges of all the proposed ones."""
    return [
        first.with_edges(edge for mesh in others for edge in mesh.edges)
        for first, *others in zip(*proposals, strict=True)
    ]
