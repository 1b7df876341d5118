"""The least-squares problem of a fit: its unknowns, its weighted residuals and its solution."""

import contextvars
import copy
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numpy as np
from scipy import optimize

from pyomo_rc.errors import ConvergenceError, DataError
from pyomo_rc.estimation.uncertainty import EstimatedParameters
from pyomo_rc.fitting.experiments import Prepared
from pyomo_rc.fitting.trajectory import Trajectory
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.system import System


class Unknowns:
    """One for each shared entry, and one for each experiment for each `local` entry.

    Attributes:
        tracked: Their coordinates, bounds and entries.
        columns: (experiments, fitted entries), the numbers of each experiment's unknowns.
        start: In those coordinates.
    """

    def __init__(
        self, system: System, experiments: Sequence[Prepared], estimate: Any, local: np.ndarray
    ) -> None:
        each = [EstimatedParameters(system, own.vector, estimate) for own in experiments]
        entries, labels = each[0].entries, system.settings.layout.labels
        is_local = np.isin(entries, local)
        counts = np.where(is_local, len(each), 1)
        self.columns = np.cumsum(counts) - counts + np.arange(len(each))[:, None] * is_local
        self.shared = ~is_local.repeat(counts)
        owners = [(e, k) for k, count in enumerate(counts) for e in range(count)]
        self.labels = [
            labels[entries[k]] + (f" ({experiments[e].name})" if is_local[k] else "")
            for e, k in owners
        ]
        self.tracked = copy.copy(each[0])
        for field in ("entries", "logarithmic", "unit", "lower", "upper"):
            setattr(self.tracked, field, np.array([getattr(each[e], field)[k] for e, k in owners]))
        values = [experiments[e].vector[entries[k]] for e, k in owners]
        self.start = self.tracked.encode(np.array(values))

    def values(self, x: np.ndarray) -> np.ndarray:
        """(experiments, fitted entries)"""
        return self.tracked.decode(x)[self.columns]


def kinds_of(experiments: Sequence[Prepared], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For each measurement: its entry of the outputs, and the number of those that it shares an
    estimate of the noise with. That is one for each output by cycle, and one for each curve."""
    names = np.repeat(np.arange(len(layout.sizes)), [size or 1 for size in layout.sizes.values()])
    entries, groups = [], []
    for own in experiments:
        entries.append(np.tile(np.arange(len(layout)), len(own.record.measured)))
        groups.append(names[entries[-1]])
        for curve in own.curves:
            entries.append(np.full(len(curve.times), layout.where(curve.name)[0]))
            groups.append(len(layout) + entries[-1])
    return np.concatenate(entries), np.concatenate(groups)


class Problem:
    """Weighted residuals, in the coordinates of the `unknowns`.

    Of n `workers`, each runs every n-th of the `paths`. So only those may share a cycle map.
    """

    def __init__(
        self,
        paths: Sequence[Trajectory],
        unknowns: Unknowns,
        measured: np.ndarray,
        start: np.ndarray,
        workers: int,
    ) -> None:
        self.paths, self._unknowns, self._workers = paths, unknowns, workers
        self._used = np.isfinite(measured - self._outputs(start))
        self._measured = measured[self._used]
        self._noise = np.ones(count := len(self._measured))
        self.spare = count - len(start)
        """The degrees of freedom."""
        if self.spare < 1:
            raise DataError(f"{count} measurements cannot fit {len(start)} parameters.")

    def _each(
        self, task: Callable[[Trajectory, np.ndarray], np.ndarray], x: np.ndarray
    ) -> list[np.ndarray]:
        pairs, count = list(zip(self.paths, self._unknowns.values(x), strict=True)), self._workers

        def share(worker: int) -> list[np.ndarray]:
            return [task(*pair) for pair in pairs[worker::count]]

        if count == 1:
            return share(0)
        with futures.ThreadPoolExecutor(count - 1) as pool:
            others = [
                pool.submit(contextvars.copy_context().run, share, k) for k in range(1, count)
            ]
            shares = [share(0), *(future.result() for future in others)]
        return [shares[k % count][k // count] for k in range(len(pairs))]

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(Trajectory.outputs, x))

    def _errors(self, x: np.ndarray) -> np.ndarray:
        return self._outputs(x)[self._used] - self._measured

    def residuals(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._errors(x) / self._noise
        except ConvergenceError:
            return np.full(len(self._noise), np.inf)  # the solver then takes a shorter step

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        slopes, first = np.zeros((len(self._used), len(x))), 0
        blocks = self._each(Trajectory.sensitivities, x)
        for block, columns in zip(blocks, self._unknowns.columns, strict=True):
            slopes[first : first + len(block), columns] = block
            first += len(block)
        return slopes[self._used] * self._unknowns.tracked.slope(x) / self._noise[:, None]

    def solve(self, start: np.ndarray) -> Any:
        if not (jacobian := self.jacobian(start)).any():  # SciPy would divide 0 by 0
            return optimize.OptimizeResult(x=start, jac=jacobian)
        # The shift sets the first trust radius, which SciPy takes from the size of the start.
        shift, tracked = start - 0.3, self._unknowns.tracked
        found = optimize.least_squares(
            lambda x: self.residuals(x + shift),
            start - shift,
            lambda x: self.jacobian(x + shift),
            (tracked.lower - shift, tracked.upper - shift),
            ftol=1e-7,
            xtol=1e-7,
            gtol=None,
            max_nfev=100,
        )
        if not found.success:
            raise ConvergenceError(
                "The fit did not converge. Give better starting values in parameters=, or fit "
                "fewer."
            )
        found.x = found.x + shift
        return found

    def solve_with_noise(self, x: np.ndarray, given: np.ndarray, groups: np.ndarray) -> Any:
        """Where the noise is not `given` (NaN), it is estimated in turn with the parameters, as
        one number for each of the `groups`. Both run over the measurements."""
        given, groups = given[self._used], groups[self._used]
        size = _pooled(self._measured, groups)
        self._noise = np.where(np.isnan(given), 1e-2 * size, given)
        for _ in range(6):
            found = self.solve(x)
            x, before = found.x, self._noise
            scatter = _pooled(self._errors(x), groups) * np.sqrt(1 + len(x) / self.spare)
            self._noise = np.where(np.isnan(given), np.maximum(scatter, 1e-9 * size), before)
            if np.ptp(np.log(self._noise / before)) < 0.2:
                break
        found.jac = found.jac * (before / self._noise)[:, None]
        return found


def _pooled(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each value, the root mean square of its group."""
    sizes = np.sqrt(np.bincount(groups, values**2)[groups] / np.bincount(groups)[groups])
    return np.where(sizes > 0, sizes, 1e-12)
