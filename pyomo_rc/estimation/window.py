"""One explanation of the recent cycles: a trajectory of the nonlinear model, fitted to them.

The unknowns are the start's distance from the arrival estimate and each cycle's random changes,
all in standard deviations. So whatever the data cannot see stays at its prior. They are found by
Gauss-Newton steps with a line search (Rao, Rawlings and Mayne 2003, "Constrained state estimation
for nonlinear discrete-time systems").
"""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.monodromy import steady_response
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.arrival import Arrival, held_at_prior, leading_directions
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.points import LinearizationPoint, Relinearizer
from pyomo_rc.estimation.regression import Observation, Regression
from pyomo_rc.estimation.robust import Solution

_ROUGHNESS = 0.05
"""Costs are this rough, because cycles that have hardly moved are not solved again."""
_CONVERGED = 1.0
"""A cost that ends this near its linear prediction needs no further step."""
_PASS = 0.3
"""The work of the linear algebra in one step, in simulated cycles per cycle of the window."""


@dataclass(frozen=True)
class Stage:
    """One cycle of the window.

    Attributes:
        changes: Its random changes, in their usual standard deviations.
        jumps: Their variances: 1, or more for a jump.
        outliers: The variances of its measurements likewise, by measured output.
    """

    changes: np.ndarray
    jumps: np.ndarray
    outliers: np.ndarray
    point: LinearizationPoint | None = None


@dataclass(frozen=True)
class _Path:
    """The trajectory for some unknowns. Arrays have a row per cycle; `ends` has one more."""

    unknowns: np.ndarray
    first_point: LinearizationPoint
    points: list[LinearizationPoint]
    starts: np.ndarray
    ends: np.ndarray
    outputs: np.ndarray
    reports: np.ndarray


@dataclass(frozen=True)
class Linearized:
    """A path, and the slopes of its reports and parameters: cycle by entry by unknown."""

    path: _Path
    reports: np.ndarray
    parameters: np.ndarray


@dataclass(frozen=True)
class NewestCycle:
    """What a fit says of its newest cycle: the augmented states, and the model's outputs."""

    start: np.ndarray
    end: np.ndarray
    outputs: np.ndarray


@dataclass
class WindowFit:
    """Covers one cycle for each stage, from the one numbered `first`.

    Attributes:
        offset: The whitened deviation a from the arrival's mean: z = mean + root @ a.
        first_point: The linearization point of a steady start; otherwise any cycle near the start.
        earlier: The cost of the data before the window.
        misfit: The window's weighted squares and prices.
        prices: Those of its outliers and jumps alone.
        cost: -2 log likelihood of all data so far, by which hypotheses are compared.
        parameter_root: A square root of the newest parameters' covariance.
        report_variances: See `Regression.report_variances`. Empty until the first fit.
    """

    first: int
    arrival: Arrival
    offset: np.ndarray
    first_point: LinearizationPoint
    newest: NewestCycle
    parameter_root: np.ndarray
    stages: list[Stage] = dataclasses.field(default_factory=list)
    earlier: float = 0.0
    misfit: float = 0.0
    prices: float = 0.0
    cost: float = 0.0
    report_variances: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))

    @property
    def stop(self) -> int:
        return self.first + len(self.stages)

    @property
    def point(self) -> LinearizationPoint:
        """The newest one."""
        return next((s.point for s in reversed(self.stages) if s.point), self.first_point)


class Fitter:
    """Improves and marginalizes `WindowFit`s. `seen` always begins at the fit's first cycle."""

    def __init__(self, relinearizer: Relinearizer) -> None:
        self._relinearizer, self._augmented = relinearizer, relinearizer.augmented

    def extend(self, fit: WindowFit, stop: int) -> None:
        count, measured = self._augmented.changes.shape[1], len(self._augmented.assumed.measured)
        fresh = Stage(np.zeros(count), np.ones(count), np.ones(measured))
        fit.stages += [fresh] * (stop - fit.stop)

    def linearize_newest(self, fit: WindowFit, observation: Observation, z: np.ndarray) -> None:
        """Solve and linearize the newest cycle from `z`, however near a linearization point is."""
        if self._relinearizer.kept is None:
            vector = self._augmented.settings(observation.vector, z)
            cycle = self._relinearizer.solve(z[self._augmented.states], vector, fit.point.cycle)
            fit.stages[-1] = dataclasses.replace(
                fit.stages[-1], point=self._relinearizer.linearized(cycle)
            )

    def _simulate(self, fit: WindowFit, seen: Sequence[Observation], unknowns: np.ndarray) -> _Path:
        augmented, arrival, first_point = self._augmented, fit.arrival, fit.first_point
        z = arrival.mean + arrival.root @ unknowns[: len(fit.offset)]
        if arrival.steady_at is not None:
            first_point, *standing = self._relinearizer.steady(first_point, z, arrival.steady_at)
            z = z + augmented.standing(*standing)
        changes = unknowns[len(fit.offset) :].reshape(len(fit.stages), -1)
        points, starts, ends, outputs, reports = [first_point], [], [z], [], []
        for stage, observation, change in zip(fit.stages, seen, changes, strict=False):
            z = ends[-1] + augmented.changes @ change
            point, following, made = self._relinearizer.run(
                stage.point or points[-1], z, observation.vector
            )
            points.append(point)
            starts.append(z)
            ends.append(augmented.advanced(z, following, made))
            outputs.append(made)
            reports.append(augmented.reported(z, made))
        tables = map(np.array, (starts, ends, outputs, reports))
        return _Path(unknowns, first_point, points[1:], *tables)

    def _current(self, fit: WindowFit, seen: Sequence[Observation]) -> _Path:
        unknowns = np.concatenate([fit.offset, *(stage.changes for stage in fit.stages)])
        path = self._simulate(fit, seen, unknowns)
        self._adopt(fit, path)
        return path

    def _adopt(self, fit: WindowFit, path: _Path) -> None:
        fit.offset, changes = np.split(path.unknowns, [len(fit.offset)])
        changes = changes.reshape(len(fit.stages), -1)
        fit.stages = [
            Stage(change, stage.jumps, stage.outliers, point)
            for stage, change, point in zip(fit.stages, changes, path.points, strict=True)
        ]
        fit.first_point = path.first_point
        fit.newest = NewestCycle(path.starts[-1], path.ends[-1], path.outputs[-1])

    def _slopes(self, fit: WindowFit, path: _Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the reports and parameters in each cycle, and of the augmented state at the end."""
        augmented, columns = self._augmented, fit.arrival.root
        if fit.arrival.steady_at is not None:
            settings = augmented.setting_changes(path.ends[0], columns)
            responses = (
                part @ settings for part in steady_response(path.first_point.linearization)
            )
            columns = columns + augmented.standing(*responses)
        shape = len(fit.stages), len(path.unknowns)
        reports = np.zeros((shape[0], len(augmented.assumed.measured), shape[1]))
        parameters = np.zeros((shape[0], len(augmented.widest), shape[1]))
        for k, (point, z) in enumerate(zip(path.points, path.starts, strict=True)):
            columns = np.hstack([columns, augmented.changes])
            parameters[k, :, : columns.shape[1]] = columns[augmented.parameters]
            columns, reported = augmented.tangent(point.linearization, z, columns)
            reports[k, :, : columns.shape[1]] = reported[augmented.assumed.measured]
        self._relinearizer.budget.spend(_PASS * shape[0])
        return reports, parameters, columns

    def _regression(
        self, fit: WindowFit, seen: Sequence[Observation], at: Linearized
    ) -> Regression:
        own = seen[: len(fit.stages)]
        return Regression(self._augmented, own, len(fit.offset), at.reports, at.parameters)

    def _residuals(self, regression: Regression, path: _Path) -> tuple[np.ndarray, np.ndarray]:
        parameters = path.starts[:, self._augmented.parameters]
        return regression.residuals(path.unknowns, path.reports), parameters

    @staticmethod
    def _variances(fit: WindowFit, regression: Regression) -> np.ndarray:
        jumps, outliers = ([getattr(s, k) for s in fit.stages] for k in ("jumps", "outliers"))
        return regression.variances(np.array(jumps), np.array(outliers))

    def _renew_slopes(self, fit: WindowFit) -> bool:
        """The stalest first, while work is left. Tells whether any were."""
        points = [stage.point for stage in fit.stages if stage.point]
        stale = np.array([self._relinearizer.staleness(point) for point in points])
        renewed = False
        for k in np.argsort(-stale, kind="stable")[: np.sum(stale > 1)]:
            if self._relinearizer.budget:
                point, renewed = self._relinearizer.linearized(points[k].cycle), True
                fit.stages[k] = dataclasses.replace(fit.stages[k], point=point)
        return renewed

    def linearized(self, fit: WindowFit, seen: Sequence[Observation]) -> Linearized:
        """The problem at the fit's present estimate, with stale slopes renewed."""
        path = self._current(fit, seen)
        if self._renew_slopes(fit):
            path = self._current(fit, seen)
        return Linearized(path, *self._slopes(fit, path)[:2])

    def innovations(
        self, fit: WindowFit, seen: Sequence[Observation], at: Linearized, fresh: np.ndarray
    ) -> Innovations:
        """See `Regression.innovations`."""
        regression = self._regression(fit, seen, at)
        here = self._residuals(regression, at.path)
        return regression.innovations(*here, self._variances(fit, regression), fresh)

    def end_root(self, fit: WindowFit, seen: Sequence[Observation]) -> np.ndarray:
        """A square root of the covariance of the augmented state after the newest cycle."""
        fit = dataclasses.replace(fit)  # to look at a fit must not change it
        path = self._current(fit, seen)
        *slopes, columns = self._slopes(fit, path)
        regression = self._regression(fit, seen, Linearized(path, *slopes))
        here = self._residuals(regression, path)
        return regression.summary(*here, self._variances(fit, regression)).root(columns)

    def improve(
        self, fit: WindowFit, seen: Sequence[Observation], at: Linearized | None = None
    ) -> bool:
        """Take one step, and more while they gain and work is left. Tells whether it converged."""
        for _ in range(self._augmented.assumed.tuning.iterations):
            at = at or self.linearized(fit, seen)
            regression = self._regression(fit, seen, at)
            path, stalled = self._step(
                fit, seen, at.path, regression, self._variances(fit, regression)
            )
            stale = any(self._relinearizer.staleness(point) > 1 for point in path.points)
            converged, at = stalled and not stale, None
            if converged or not self._relinearizer.budget:
                break
        return converged

    def _step(
        self,
        fit: WindowFit,
        seen: Sequence[Observation],
        path: _Path,
        regression: Regression,
        variances: np.ndarray,
    ) -> tuple[_Path, bool]:
        """The next path, and whether another step from these slopes would gain nothing."""
        here = self._residuals(regression, path)
        kept, proposed = regression.solve(*here, variances)
        # To drop a jump is to move far on the word of the linear model. If the nonlinear one does
        # not agree, keep the old exceptions beside the new.
        fewer = proposed.variances[: len(variances)]
        both = np.maximum(variances, fewer)
        drops = np.any((variances > 1) & (fewer == 1))
        chosen = regression.bounded(*here, both) if drops else proposed
        bold = [(proposed, kept, 1.0, proposed.step)] if drops else []
        careful = ((chosen, chosen, *step) for step in regression.steps(chosen))
        stalled = True
        for solution, rival, share, step in itertools.chain(bold, careful):
            try:
                trial = self._simulate(fit, seen, path.unknowns + step)
            except ConvergenceError:
                continue
            cost = regression.cost(*self._residuals(regression, trial), solution)
            if cost < regression.cost(*here, rival) + _ROUGHNESS:
                gain = regression.cost(*here, rival) - cost
                exact = share == 1 and abs(cost - solution.cost) < _CONVERGED
                path, chosen, stalled = trial, solution, exact or (share < 1 and gain < _CONVERGED)
                break
        self._adopt(fit, path)
        self._record(fit, regression, self._residuals(regression, path), chosen)
        return path, stalled

    def _record(
        self,
        fit: WindowFit,
        regression: Regression,
        here: tuple[np.ndarray, np.ndarray],
        solution: Solution,
    ) -> None:
        fit.stages = [
            Stage(stage.changes, jumps, outliers, stage.point)
            for stage, jumps, outliers in zip(
                fit.stages, *regression.exceptions(solution.variances), strict=True
            )
        ]
        fit.misfit = regression.cost(*here, solution) - solution.log_determinant
        fit.report_variances = regression.report_variances(solution)
        fit.prices = solution.rows.price(solution.variances)
        fit.cost = fit.earlier + fit.misfit + regression.log_determinant(here[0], solution)
        fit.parameter_root = np.asarray(
            np.linalg.qr(solution.root(regression.parameters[-1]).T, mode="r")
        ).T

    def marginalize(self, fit: WindowFit, observation: Observation, prior: np.ndarray) -> None:
        """Move the oldest cycle into the arrival cost."""
        head = dataclasses.replace(fit, stages=fit.stages[:1])
        path = self._current(head, [observation])
        if self._relinearizer.kept is None:
            # What enters the arrival cost stays there, so its slopes must be exact.
            z, near = path.starts[0], path.points[0].cycle
            vector = self._augmented.settings(observation.vector, z)
            cycle = self._relinearizer.solve(z[self._augmented.states], vector, near)
            point = self._relinearizer.linearized(cycle, whole=False)
            head.stages = [dataclasses.replace(head.stages[0], point=point)]
            path = self._current(head, [observation])
        *slopes, columns = self._slopes(head, path)
        regression = self._regression(head, [observation], Linearized(path, *slopes))
        here = self._residuals(regression, path)
        solution = regression.summary(*here, self._variances(head, regression))
        root, offset = solution.root(columns), -solution.triangle @ solution.step
        directions = leading_directions(self._augmented, root, path.points[0].linearization.scale)
        arrival = Arrival(path.ends[1] + columns @ solution.step, root @ directions)
        if np.isnan(observation.measured[self._augmented.assumed.essential]).any():
            prior = arrival.mean[self._augmented.parameters]  # a lost sensor must undo nothing
        fit.arrival, fit.offset = held_at_prior(
            self._augmented, arrival, directions.T @ offset, prior
        )
        fit.earlier += (
            solution.cost - solution.log_determinant + regression.log_determinant(here[0], solution)
        )
        fit.first_point = fit.stages[0].point or fit.first_point
        fit.first, fit.stages = fit.first + 1, fit.stages[1:]
