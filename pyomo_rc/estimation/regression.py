"""The window's least-squares problem after linearization, with its bounds and exceptions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.robust import Rows, Solution, with_exceptions

_BOUND_WIDTH = 1e-4
"""A bound acts as a measurement of its parameter, with this standard deviation."""
_ACTIVE_SETS = 6
"""Guesses of which bounds hold. The line search makes up for one that is still wrong."""


@dataclass(frozen=True)
class Observation:
    """One cycle's settings and measurements. `measured` and `noise` run over all outputs.

    Attributes:
        suspect: How many readings in a row, up to this one, came beyond the gate on its side.
            Negative below the prediction.
        cost_before: The best fit's cost of all earlier data.
    """

    vector: np.ndarray
    measured: np.ndarray
    noise: np.ndarray
    suspect: np.ndarray
    cost_before: float


def exception_price(gate: float) -> float:
    """The price at which a reading becomes an outlier when it is `gate` deviations off."""
    return np.inf if gate == np.inf else max(gate**2 - 1 - np.log(gate**2), 0.0)


class Regression:
    """Its rows are the priors of the unknowns, then the measurements, then bounds that hold.

    `reports` and `parameters` are derivatives: cycle by entry by unknown.
    """

    def __init__(
        self,
        augmented: AugmentedModel,
        seen: Sequence[Observation],
        arrival: int,
        reports: np.ndarray,
        parameters: np.ndarray,
    ) -> None:
        self._augmented, self._arrival, self.parameters = augmented, arrival, parameters
        self._newest_reports = reports[-1]
        self._tuning = tuning = augmented.assumed.tuning
        self._outputs = outputs = augmented.assumed.measured
        self._measured = np.array([observation.measured[outputs] for observation in seen])
        self._noise = np.array([observation.noise[outputs] for observation in seen])
        self._present = present = ~np.isnan(self._measured)
        count, self._unknowns = len(seen), reports.shape[2]
        measured = reports[present] / self._noise[present, None]
        self._matrix = np.vstack([np.eye(self._unknowns), measured])
        price, ones = exception_price(augmented.assumed.gate), np.ones(present.shape)
        jump = price * np.where(augmented.is_bias, tuning.bias_price, tuning.jump_price)
        suspect = np.abs([observation.suspect[outputs] for observation in seen])
        later_readings = np.cumsum(present[::-1], axis=0)[::-1] - 1
        unconfirmed = (suspect > 0) & (later_readings == 0)
        shares = np.select(
            [suspect >= tuning.trend, unconfirmed], [tuning.trend_price, tuning.suspect_price], 1.0
        )
        outlier = price * shares
        self._prices = self._stack(np.inf, np.tile(jump, (count, 1)), outlier)
        self._limits = self._stack(1.0, np.tile(augmented.jump_limits, (count, 1)), np.inf * ones)
        age = np.arange(count)[::-1, None]
        self._recent = (
            self._stack(np.inf, age + 0 * augmented.is_bias, later_readings) < tuning.open_cycles
        )
        self._is_jump = np.arange(len(self._matrix)) < self._unknowns

    def _stack(self, arrival: float, changes: np.ndarray, measured: np.ndarray) -> np.ndarray:
        parts = np.full(self._arrival, arrival), changes.ravel(), measured[self._present]
        return np.concatenate(parts)

    def variances(self, jumps: np.ndarray, outliers: np.ndarray) -> np.ndarray:
        stacked = self._stack(1.0, jumps, outliers)
        return np.where(np.isfinite(self._prices), stacked, 1.0)

    def exceptions(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `variances`."""
        outliers = np.ones(self._present.shape)
        outliers[self._present] = variances[self._unknowns : len(self._matrix)]
        return variances[self._arrival : self._unknowns].reshape(len(outliers), -1), outliers

    def residuals(self, unknowns: np.ndarray, reports: np.ndarray) -> np.ndarray:
        measured = (self._measured - reports[:, self._outputs]) / self._noise
        return np.append(-unknowns, measured[self._present])

    def _beyond(self, parameters: np.ndarray) -> np.ndarray:
        own = self._augmented.estimated
        return parameters - np.clip(parameters, own.lower, own.upper)

    def cost(self, residuals: np.ndarray, parameters: np.ndarray, solution: Solution) -> float:
        """Of any point, with the exceptions of `solution`."""
        weighted = residuals**2 @ (1 / solution.variances[: len(residuals)])
        bounds = np.sum((self._beyond(parameters) / _BOUND_WIDTH) ** 2)
        return float(
            weighted + bounds + solution.log_determinant + solution.rows.price(solution.variances)
        )

    def _solution(
        self,
        residuals: np.ndarray,
        parameters: np.ndarray,
        variances: np.ndarray,
        sides: np.ndarray,
    ) -> Solution:
        """`sides` is 1 where a parameter is held at its upper bound, and -1 at its lower."""
        own, held = self._augmented.estimated, sides != 0
        gaps = (np.where(sides > 0, own.upper, own.lower) - parameters)[held]
        ones = np.ones(len(gaps))
        rows = Rows(
            np.vstack([self._matrix, self.parameters[held] / _BOUND_WIDTH]),
            np.append(residuals, gaps / _BOUND_WIDTH),
            np.append(self._prices, np.inf * ones),
            np.append(self._limits, ones),
        )
        return Solution(rows, np.append(variances[: len(residuals)], ones))

    def bounded(
        self, residuals: np.ndarray, parameters: np.ndarray, variances: np.ndarray
    ) -> Solution:
        """The best step that keeps the parameters within their bounds."""
        sides = np.sign(self._beyond(parameters))
        for _ in range(_ACTIVE_SETS):
            solution = self._solution(residuals, parameters, variances, sides)
            before = sides
            sides = np.sign(self._beyond(parameters + self.parameters @ solution.step))
            if np.array_equal(sides, before):
                break
        return solution

    def solve(
        self, residuals: np.ndarray, parameters: np.ndarray, variances: np.ndarray
    ) -> tuple[Solution, Solution]:
        """The best step with the present exceptions, and with the best that can be found."""
        kept = self.bounded(residuals, parameters, variances)
        best, count = with_exceptions(kept), len(residuals)
        if np.any(best.variances > 1):
            # Two outliers may be one jump, a jump may be another, and two jumps may be one
            # outlier. No single switch shows that, so start afresh with each kind first.
            padding = np.zeros(len(kept.variances) - count, bool)
            jumps, recent = np.append(self._is_jump, padding), np.append(self._recent, padding)
            for dropped, first in ((recent | jumps, jumps), (recent, ~jumps)):
                start = Solution(kept.rows, np.where(dropped, 1.0, best.variances))
                best = min(best, with_exceptions(start, first), key=lambda found: found.cost)
        if best is not kept and len(self._augmented.widest):
            best = self.bounded(residuals, parameters, best.variances)
        return kept, best

    def summary(
        self, residuals: np.ndarray, parameters: np.ndarray, variances: np.ndarray
    ) -> Solution:
        """For the arrival cost. A bound on a constant parameter must not freeze it for good."""
        sides = np.sign(self._beyond(parameters)) * (self._augmented.estimated.drift > 0)
        return self._solution(residuals, parameters, variances, sides)

    def log_determinant(self, residuals: np.ndarray, solution: Solution) -> float:
        """Without the bounds, whose arbitrary width would count against a fit that meets one."""
        if len(solution.variances) == len(residuals):
            return solution.log_determinant
        free = np.zeros(self.parameters.shape[:2])
        return self._solution(residuals, free, solution.variances, free).log_determinant

    def steps(self, solution: Solution) -> Iterator[tuple[float, np.ndarray]]:
        """Ever shorter steps for a line search, each with its share of the whole one.

        Near the peak of a purity a strong parameter has a small slope and a large curvature. It
        spoils any part of the whole step, so damped steps hold it back and let the weak ones move.
        """
        longest, effects = self._longest_share(solution.step), self._augmented.estimated.effects
        for share in self._tuning.long_steps:
            yield longest * share, longest * share * solution.step
        if effects is not None:
            rows = np.vstack([*(effects[:, None] * self.parameters[[0, -1]])])
            for share in self._tuning.damped_steps:
                step = solution.damped(rows, longest * share)
                yield longest * share, self._longest_share(step) * step
        for share in self._tuning.short_steps:
            yield longest * share, longest * share * solution.step

    def _longest_share(self, step: np.ndarray) -> float:
        """The part of a step that moves no parameter by more than its whole uncertainty."""
        moves = np.abs(self.parameters @ step) / np.maximum(self._augmented.widest, 1e-300)
        return 1 / float(moves.max(initial=1.0))

    def report_variances(self, solution: Solution) -> np.ndarray:
        """Of what each sensor should read in the newest cycle, in units of its noise variance."""
        return np.sum(solution.root(self._newest_reports) ** 2, axis=1) / self._noise[-1] ** 2

    def innovations(
        self,
        residuals: np.ndarray,
        parameters: np.ndarray,
        variances: np.ndarray,
        fresh: np.ndarray,
    ) -> Innovations:
        """How far the `fresh` readings are from what the other data predicts.

        `fresh` is (cycles, outputs), and marks at most one reading of each output.
        """
        normalized, errors, changes = np.full((3, fresh.shape[1]), np.nan)
        marks = fresh[:, self._outputs]
        if marks.any():
            rows = self._unknowns + np.flatnonzero(marks[self._present])
            without = variances.copy()
            without[rows] = np.inf
            held = np.sign(self._beyond(parameters))
            others = self._solution(residuals, parameters, without, held)
            spread = np.sum(others.root(self._matrix[rows]) ** 2, axis=1)
            outputs = self._outputs[np.nonzero(marks)[1]]
            errors[outputs] = others.left[rows]
            normalized[outputs] = others.left[rows] / np.sqrt(1 + spread)
            changes[outputs] = (self._steps_of_readings() / self._noise)[marks] - errors[outputs]
        return Innovations(normalized, errors, changes)

    def _steps_of_readings(self) -> np.ndarray:
        """(cycles, measured): each reading less that sensor's one before; NaN for its first."""
        steps, before = np.empty_like(self._measured), np.full(len(self._outputs), np.nan)
        for k, readings in enumerate(self._measured):
            steps[k], before = readings - before, np.where(self._present[k], readings, before)
        return steps
