"""The weighted least-squares problem of a fit, and its solution.

It minimizes sum(((y(x) - measured) / noise)**2) within bounds, where y stacks the predictions of
all experiments. The unknowns x are scaled: a parameter with a positive lower bound by its
logarithm, and any other by its range or size. SciPy's trust-region reflective method solves it.
"""

import contextvars
import copy
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pyomo_rc.errors import ConvergenceError, DataError
from pyomo_rc.estimation.uncertainty import Bounds, EstimatedParameters
from pyomo_rc.fitting.experiments import PreparedExperiment
from pyomo_rc.fitting.trajectory import Trajectory
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.system import System

BoundsByName = Mapping[str, Bounds | None]
"""The fitted parameters, each with (lower, upper), or with None for the default bounds."""

_FIRST_TRUST_RADIUS = 0.3
"""For each scaled unknown. SciPy takes the radius from the start's size, so that is shifted."""
_SOLVER_TOLERANCE = 1e-7
"""On the relative change of both the cost and the unknowns."""
_MOST_EVALUATIONS = 100

_FIRST_RELATIVE_NOISE = 1e-2
"""Until there are residuals, unknown noise is this fraction of the measurements' size."""
_LEAST_RELATIVE_NOISE = 1e-9
"""It keeps the weights finite where the model fits exactly."""
_MOST_REWEIGHTINGS = 6
_SETTLED_WEIGHTS = 0.2
"""Reweighting stops once no ratio of two weights changes by this much in its logarithm."""


class Unknowns:
    """The unknowns of a fit: one for a shared entry, and one per experiment for a local entry.

    Attributes:
        scaling: Their entries of the settings, their scaled bounds, and the scaling itself.
        labels: Such as "k" or "charge (batch A)".
        is_shared: Shape (unknowns,).
        indices: Shape (experiments, fitted entries). The unknown behind each experiment's value.
        initial: The scaled starting values.
    """

    def __init__(
        self,
        system: System,
        experiments: Sequence[PreparedExperiment],
        bounds: BoundsByName,
        local_entries: np.ndarray,
    ) -> None:
        # Default bounds depend on the starting value, which for a local entry may differ.
        scalings = [EstimatedParameters(system, item.settings, bounds) for item in experiments]
        entries = scalings[0].entries
        is_local = np.isin(entries, local_entries)
        counts = np.where(is_local, len(experiments), 1)
        first_unknown = np.cumsum(counts) - counts
        self.indices = first_unknown + np.arange(len(experiments))[:, None] * is_local
        self.is_shared = ~is_local.repeat(counts)

        # Each unknown's experiment e and fitted entry k. A shared one is the first experiment's.
        origins = [(e, k) for k, count in enumerate(counts) for e in range(count)]
        labels = system.settings.layout.labels
        self.labels = [
            labels[entries[k]] + (f" ({experiments[e].name})" if is_local[k] else "")
            for e, k in origins
        ]
        self.scaling = copy.copy(scalings[0])
        self.scaling.entries = entries.repeat(counts)
        self.scaling.logarithmic = np.array([scalings[e].logarithmic[k] for e, k in origins])
        self.scaling.unit = np.array([scalings[e].unit[k] for e, k in origins])
        self.scaling.lower = np.array([scalings[e].lower[k] for e, k in origins])
        self.scaling.upper = np.array([scalings[e].upper[k] for e, k in origins])
        starting_values = [experiments[e].settings[entries[k]] for e, k in origins]
        self.initial = self.scaling.encode(np.array(starting_values))

    def by_experiment(self, x: np.ndarray) -> np.ndarray:
        """Convert scaled unknowns to each experiment's values: (experiments, fitted entries)."""
        return self.scaling.decode(x)[self.indices]


def classify_measurements(
    experiments: Sequence[PreparedExperiment], outputs: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Return each measurement's entry of the outputs, and the number of its noise group.

    A group shares one estimate of the noise, across experiments. The values by cycle of all entries
    of an output are one group, and the samples of the curves of one name are another.
    """
    sizes = [size or 1 for size in outputs.sizes.values()]
    output_of_entry = np.repeat(np.arange(len(sizes)), sizes)
    entries, groups = [], []
    for experiment in experiments:
        entries.append(np.tile(np.arange(len(outputs)), len(experiment.record.measured)))
        groups.append(output_of_entry[entries[-1]])
        for curve in experiment.curves:
            entries.append(np.full(len(curve.times), outputs.where(curve.name)[0]))
            groups.append(len(outputs) + entries[-1])
    return np.concatenate(entries), np.concatenate(groups)


@dataclass(frozen=True)
class Minimum:
    """The best scaled unknowns `x`, and the weighted residuals' `jacobian` there."""

    x: np.ndarray
    jacobian: np.ndarray


class LeastSquaresProblem:
    """The weighted residuals of all experiments, as a function of the scaled unknowns.

    Args:
        trajectories: One for each experiment.
        unknowns: What is fitted.
        measured: The measurements of all experiments in turn, with NaN for gaps.
        initial: The starting point. Measurements that have no prediction there are left out.
        threads: Each of n threads runs every n-th trajectory, so only those may share a cycle map.

    Attributes:
        degrees_of_freedom: The number of measurements less that of the unknowns.
    """

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        unknowns: Unknowns,
        measured: np.ndarray,
        initial: np.ndarray,
        threads: int,
    ) -> None:
        self.trajectories = trajectories
        self._unknowns = unknowns
        self._initial = initial
        self._threads = threads
        self._is_used = np.isfinite(measured - self._predictions(initial))
        self._measured = measured[self._is_used]
        self._noise = np.ones(len(self._measured))
        self.degrees_of_freedom = len(self._measured) - len(initial)
        if self.degrees_of_freedom < 1:
            raise DataError(
                f"{len(self._measured)} measurements cannot fit {len(initial)} parameters."
            )

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return (predicted - measured) / noise, which is infinite if a run fails."""
        try:
            return self._unweighted_residuals(x) / self._noise
        except ConvergenceError:
            return np.full(len(self._noise), np.inf)  # the solver then takes a shorter step

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Differentiate the `residuals`. The result is (used measurements, unknowns)."""
        sensitivities = np.zeros((len(self._is_used), len(x)))
        blocks = self._map_trajectories(Trajectory.sensitivities, x)
        first_row = 0
        for block, columns in zip(blocks, self._unknowns.indices, strict=True):
            sensitivities[first_row : first_row + len(block), columns] = block
            first_row += len(block)
        return sensitivities[self._is_used] * self._unknowns.scaling.slope(x) / self._noise[:, None]

    def solve(self, stated_noise: np.ndarray, groups: np.ndarray) -> Minimum:
        """Fit the unknowns, and estimate the noise that is not stated by iterative reweighting.

        After each fit, a group's noise becomes the root mean square of its residuals, times
        sqrt(measurements / degrees of freedom). The last estimate stays as the `residuals`' weight.

        Args:
            stated_noise: Each measurement's standard deviation, or NaN if it is to be estimated.
            groups: Each measurement's noise group, from `classify_measurements`.
        """
        stated_noise, groups = stated_noise[self._is_used], groups[self._is_used]
        is_estimated = np.isnan(stated_noise)
        size = _group_rms(self._measured, groups)
        self._noise = np.where(is_estimated, _FIRST_RELATIVE_NOISE * size, stated_noise)
        x = self._initial
        correction = np.sqrt(1 + len(x) / self.degrees_of_freedom)
        for _ in range(_MOST_REWEIGHTINGS):
            minimum = self._minimize(x)
            x = minimum.x
            previous_noise = self._noise
            scatter = _group_rms(self._unweighted_residuals(x), groups) * correction
            estimate = np.maximum(scatter, _LEAST_RELATIVE_NOISE * size)
            self._noise = np.where(is_estimated, estimate, previous_noise)
            # A common factor in all weights does not move the minimum.
            if np.ptp(np.log(self._noise / previous_noise)) < _SETTLED_WEIGHTS:
                break
        return Minimum(x, minimum.jacobian * (previous_noise / self._noise)[:, None])

    def _minimize(self, start: np.ndarray) -> Minimum:
        """Solve the problem with the present weights."""
        jacobian = self.jacobian(start)
        if not jacobian.any():  # SciPy would divide 0 by 0
            return Minimum(start, jacobian)
        shift = start - _FIRST_TRUST_RADIUS
        scaling = self._unknowns.scaling
        result = optimize.least_squares(
            lambda shifted: self.residuals(shifted + shift),
            start - shift,
            lambda shifted: self.jacobian(shifted + shift),
            (scaling.lower - shift, scaling.upper - shift),
            ftol=_SOLVER_TOLERANCE,
            xtol=_SOLVER_TOLERANCE,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
        if not result.success:
            raise ConvergenceError(
                "The fit did not converge. Give better starting values in parameters=, or fit "
                "fewer."
            )
        return Minimum(result.x + shift, result.jac)

    def _predictions(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(self._map_trajectories(Trajectory.predictions, x))

    def _unweighted_residuals(self, x: np.ndarray) -> np.ndarray:
        return self._predictions(x)[self._is_used] - self._measured

    def _map_trajectories(
        self, evaluate: Callable[[Trajectory, np.ndarray], np.ndarray], x: np.ndarray
    ) -> list[np.ndarray]:
        """Evaluate each trajectory at its experiment's values. This thread takes a share too."""
        tasks = list(zip(self.trajectories, self._unknowns.by_experiment(x), strict=True))
        threads = self._threads

        def work(thread: int) -> list[np.ndarray]:
            return [evaluate(*task) for task in tasks[thread::threads]]

        if threads == 1:
            return work(0)
        with futures.ThreadPoolExecutor(threads - 1) as pool:
            # With a copy of this thread's context, their warnings count as the job's.
            others = [
                pool.submit(contextvars.copy_context().run, work, k) for k in range(1, threads)
            ]
            by_thread = [work(0), *(future.result() for future in others)]
        return [by_thread[k % threads][k // threads] for k in range(len(tasks))]


def _group_rms(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return for each value the root mean square of its group, with a tiny number in place of 0."""
    rms = np.sqrt(np.bincount(groups, values**2)[groups] / np.bincount(groups)[groups])
    return np.where(rms > 0, rms, 1e-12)
