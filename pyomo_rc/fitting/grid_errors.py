"""The discretization errors of a fit's runs: in their cycles, and at the samples of their curves.

`fit_solution` presents the runs to the refinement loop of `accuracy` as one `Solution`.
"""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from pyomo_rc.accuracy.marking import refined_meshes
from pyomo_rc.accuracy.solutions import SingleSolution, Solution, SolutionGroup, merged_meshes
from pyomo_rc.accuracy.transient import MARKING_CYCLES, History, TransientSolution
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.errors import BreakdownError
from pyomo_rc.fitting.curves import Curve, CurveSampler, last_sample_time, run_until
from pyomo_rc.fitting.experiments import PreparedExperiment
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed, system_of

_MARKED = 0.25
"""An element is halved if a sample in it has this fraction of the worst error."""


def fit_solution(
    grid: Process,
    experiments: Sequence[PreparedExperiment],
    runs: Sequence[list[Cycle]],
    check: bool,
) -> Solution:
    """The fitted runs as one solution, in which only the measured outputs are watched.

    Args:
        grid: The process on the grid of the fit.
        experiments: The experiments.
        runs: The cycles of each, at the fitted parameters.
        check: Whether the errors will be estimated. For that, the runs are simulated again.
    """
    members: list[SingleSolution] = []
    for experiment, cycles in zip(experiments, runs, strict=True):
        vectors = np.array([cycle.settings for cycle in cycles])
        history = History(grid, cycles[0].state, vectors, starts_steady=experiment.start is None)
        history.run(range(len(cycles) if check else 1), store=check)
        measured = np.flatnonzero(np.isfinite(experiment.record.measured).any(axis=0))
        if len(measured):
            members.append(TransientSolution(grid, history, measured))
        if experiment.curves:
            members.append(_SampledRun(grid, history, cycles, experiment.curves))
    return members[0] if len(members) == 1 else _RunGroup(grid, members)


class _SampledRun(TransientSolution):
    """A run in which an output's error is the largest at the samples of its curve.

    Between an element's ends a polynomial is less exact than the output at the end, or the mean. So
    the whole run is repeated on finer meshes, and the samples are compared.
    """

    def __init__(
        self, process: Process, history: History, cycles: list[Cycle], curves: list[Curve]
    ) -> None:
        layout = history.model.system.readout.layout
        super().__init__(process, history, layout.select(curve.name for curve in curves))
        self._curves = curves
        self._entries = [layout.where(curve.name) for curve in curves]
        self._sampler = CurveSampler(self.model.system, cycles, curves)

    def _largest_by_output(self, samples: np.ndarray) -> np.ndarray:
        """From values at the samples of all curves, the largest modulus for each output."""
        largest = np.zeros(len(self.labels))
        for entries, values in zip(self._entries, self._sampler.split(samples), strict=True):
            largest[entries] = np.abs(values).max()
        return largest

    def _scale_table(self) -> np.ndarray:
        return np.maximum(super()._scale_table(), self._largest_by_output(self._sampler.values()))

    def _sample_changes(self, finer: Process, state: np.ndarray) -> np.ndarray:
        """How far each sample moves if the run is repeated on a finer grid, from this state."""
        model, vectors = cycle_map(finer), self.history.vectors
        cycles = run_until(model, model(state, vectors[0]), vectors, last_sample_time(self._curves))
        values = CurveSampler(model.system, cycles, self._curves).values()
        # A phase that ends by itself may end just before its last sample on this grid.
        return np.nan_to_num(np.abs(values - self._sampler.values()))

    @functools.cached_property
    def _fine_meshes(self) -> list[Mesh]:
        """The union of the meshes on which the cycles' defects were estimated."""
        return merged_meshes(
            system_of(checked.defects.finer).meshes for checked in self._checked_cycles
        )

    @functools.cached_property
    def _sample_errors(self) -> np.ndarray | None:
        """Richardson's estimate at each sample; None if the fine meshes behave in another way."""
        if self._parts_for_damped_growth is not None:
            return None
        if any(checked.defects.fine_cycle is None for checked in self._checked_cycles):
            return None
        try:
            finer = remeshed(self.process, self._fine_meshes)
            changes = self._sample_changes(finer, self.history.first_state)
        except BreakdownError:
            return None
        return changes / (1 - 0.5 ** min(mesh.points for mesh in self._fine_meshes))

    @property
    def time_errors(self) -> np.ndarray:
        if self._sample_errors is None:
            return np.full(len(self.labels), np.inf)
        return self._largest_by_output(self._sample_errors) / self.scales

    def refined_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        if (errors := self._sample_errors) is None:
            cycles_show_cause = np.isinf(super().time_errors).any()
            return super().refined_meshes(allowed) if cycles_show_cause else self._fine_meshes
        limits = allowed * self.scales
        by_curve = [limits[entries].min() for entries in self._entries]
        ratios = errors / np.repeat(by_curve, [len(curve.times) for curve in self._curves])
        marked = self._sampler.elements_of_samples(ratios > max(1.0, _MARKED * ratios.max()))
        halved = [
            mesh.with_edges(edge for k in set(elements) for edge in mesh.cut(k, [0.5]))
            for mesh, elements in marked
        ]
        # The error may also have been made long before it shows.
        proposals, checked = [halved], self._checked_cycles
        by_output = self._largest_by_output(errors)
        for k in np.unique(np.linspace(0, len(checked) - 1, MARKING_CYCLES).astype(int)):
            proposals.append(refined_meshes(checked[k].defects, by_output, limits))
        return merged_meshes(proposals)

    def compared_with(self, finer: Process) -> tuple[Self, np.ndarray]:
        changes = self._sample_changes(finer, self.first_state_on(finer))
        return self, self._largest_by_output(changes) / self.scales


class _RunGroup(SolutionGroup):
    """Runs on one grid. An output has one noise in all of them, and so one scale.

    That scale comes from the runs in which the output was measured.
    """

    def __init__(
        self, process: Process, members: Sequence[SingleSolution], places: Sequence[str] = ()
    ) -> None:
        super().__init__(process, members, places)
        self.watched = np.any([member.watched for member in members], axis=0)

    def _scale_table(self) -> np.ndarray:
        tables = [
            np.where(member.watched | ~self.watched, member.all_scales, 0.0)
            for member in self.members
        ]
        return np.max(tables, axis=0)

    def meshes_within_bounds(self, allowed: float) -> list[Mesh]:
        return merged_meshes(member.meshes_within_bounds(allowed) for member in self.members)

    def remarks(self) -> list[str]:
        return list(dict.fromkeys(remark for member in self.members for remark in member.remarks()))
