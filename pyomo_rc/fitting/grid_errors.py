"""How far the grids put a fit's runs off: in their cycles, and at the samples of their curves."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_rc.accuracy.solutions import Several, Solution
from pyomo_rc.accuracy.transient import History, Transient
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.errors import BreakdownError
from pyomo_rc.fitting.curves import Curve, Sampler, last_time, run_until
from pyomo_rc.fitting.experiments import Prepared
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed

_BLAMED = 5
"""Cycles whose defects say where elements are added."""
_MARKED = 0.25
"""An element is halved if a sample in it has this share of the worst error."""


def _joined(choices: Iterable[Sequence[Mesh]]) -> list[Mesh]:
    """For each phase, a mesh with the edges of all."""
    return [
        own[0].with_edges(edge for mesh in own[1:] for edge in mesh.edges)
        for own in zip(*choices, strict=True)
    ]


class _Curves(Transient):
    """An output's error is the largest at the samples of its curve, by a run on a finer grid.

    Between an element's ends a polynomial is less exact than the output at the end, or the mean.
    """

    def __init__(
        self, process: Process, history: History, cycles: list[Cycle], curves: list[Curve]
    ) -> None:
        layout = history.model.system.readout.layout
        super().__init__(process, history, layout.select(curve.name for curve in curves))
        self._curves, self._entries = curves, [layout.where(curve.name) for curve in curves]
        self._sampler = Sampler(self.model.system, cycles, curves)

    def _largest(self, samples: np.ndarray) -> np.ndarray:
        """By output."""
        largest = np.zeros(len(self.labels))
        for entries, own in zip(self._entries, self._sampler.split(samples), strict=True):
            largest[entries] = np.abs(own).max()
        return largest

    def _find_scales(self) -> np.ndarray:
        return np.maximum(super()._find_scales(), self._largest(self._sampler.values()))

    def _differences(self, finer: Process, state: np.ndarray) -> np.ndarray:
        model, vectors = cycle_map(finer), self.history.vectors
        cycles = run_until(model, model(state, vectors[0]), vectors, last_time(self._curves))
        values = Sampler(model.system, cycles, self._curves).values()
        # A phase that ends by itself may end just before its last sample on this grid.
        return np.nan_to_num(np.abs(values - self._sampler.values()))

    @functools.cached_property
    def _finer_meshes(self) -> list[Mesh]:
        return _joined(checked.defects.finer._system.meshes for checked in self._checked)

    @functools.cached_property
    def _sample_errors(self) -> np.ndarray | None:
        """None if the finer mesh acts otherwise."""
        if self._unseen_growth is not None or not all(c.defects.cycle for c in self._checked):
            return None
        try:
            found = self._differences(
                remeshed(self.process, self._finer_meshes), self.history.first
            )
        except BreakdownError:
            return None
        return found / (1 - 0.5 ** min(mesh.points for mesh in self._finer_meshes))

    @property
    def time_errors(self) -> np.ndarray:
        if self._sample_errors is None:
            return np.full(len(self.labels), np.inf)
        return self._largest(self._sample_errors) / self.scales

    def better_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        if (errors := self._sample_errors) is None:
            is_explained = np.isinf(super().time_errors).any()
            return super().better_meshes(allowed) if is_explained else self._finer_meshes
        limits, counts = allowed * self.scales, [len(curve.times) for curve in self._curves]
        excess = errors / np.repeat([limits[own].min() for own in self._entries], counts)
        worst = self._sampler.elements(excess > max(1.0, _MARKED * excess.max()))
        choices = [[m.with_edges(e for k in set(own) for e in m.cut(k, [0.5])) for m, own in worst]]
        # The error may also have been made long before it shows.
        for k in np.unique(np.linspace(0, len(self._checked) - 1, _BLAMED).astype(int)):
            choices.append(self._checked[k].defects.better_meshes(self._largest(errors), limits))
        return _joined(choices)

    def changes_on(self, finer: Process) -> np.ndarray:
        return self._largest(self._differences(finer, self.first_state_on(finer))) / self.scales


class _Runs(Several):
    """Runs on one grid. An output has one noise in all of them, and so one scale."""

    def __init__(self, process: Process, members: Sequence[Solution]) -> None:
        Solution.__init__(self, process, members[0].cycle)
        self.members = list(members)
        self.watched = np.any([member.watched for member in members], axis=0)

    def _find_scales(self) -> np.ndarray:
        scales = [
            np.where(own.watched | ~self.watched, dataclasses.astuple(own.all_scales), 0.0)
            for own in self.members
        ]
        return np.max(scales, axis=0)

    def meshes_within_bounds(self, allowed: float) -> list[Mesh]:
        return _joined(member.meshes_within_bounds(allowed) for member in self.members)

    def remarks(self) -> list[str]:
        return list(dict.fromkeys(note for member in self.members for note in member.remarks()))


def solution_of(
    grid: Process, experiments: Sequence[Prepared], runs: Sequence[list[Cycle]], check: bool
) -> Solution:
    """Of the fitted `runs`, with the errors of just what was measured."""
    members = list[Solution]()
    for own, cycles in zip(experiments, runs, strict=True):
        vectors = np.array([cycle.vector for cycle in cycles])
        history = History(grid, cycles[0].state, vectors, own.start is None)
        history.run(range(len(cycles) if check else 1), check)
        if len(watched := np.flatnonzero(np.isfinite(own.record.measured).any(axis=0))):
            members.append(Transient(grid, history, watched))
        if own.curves:
            members.append(_Curves(grid, history, cycles, own.curves))
    return members[0] if len(members) == 1 else _Runs(grid, members)
