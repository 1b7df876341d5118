"""One Radau element: its equations, their derivatives, and Newton's method on them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rc.dynamics.numerics import Compiled, Factors, SingularError
from pyomo_rc.dynamics.states import Magnitudes
from pyomo_rc.modeling.equations import Equations

_TOLERANCE = 1e-11
_SLOW = 0.1


class Point:
    """The functions of (slope, w, v) at one collocation point."""

    def __init__(self, phase: Equations, residual: ca.SX, signals: ca.SX) -> None:
        self._arguments = arguments = [phase.slope, phase.w, phase.v]
        self._expressions = residual, signals
        unknowns = ca.vertcat(phase.slope, phase.w)
        both = ca.jacobian(residual, unknowns)
        self.linear = not ca.depends_on(both, unknowns)
        self.residual = ca.Function("residual", arguments, [residual])
        self.signals = ca.Function("signals", arguments, [signals])
        split = ca.horzsplit(both, [0, phase.slope.numel(), unknowns.numel()])
        self.jacobian = ca.Function("jacobian", arguments, split)
        self._by_slope = split[0]

    @functools.cached_property
    def tangents(self) -> ca.Function:
        residual, signals = self._expressions
        results = [self._by_slope, ca.jacobian(residual, self._arguments[2])]
        results += [ca.jacobian(signals, argument) for argument in self._arguments]
        return ca.Function("tangents", self._arguments, results)


@dataclass(frozen=True)
class Step:
    """What is given for one element: the starting state, the settings, and 1 / width."""

    start: np.ndarray
    v: np.ndarray
    rate: float


class StepError(Exception):
    def __init__(self, row: Any, cause: str) -> None:
        self.row, self.cause = row, cause


class Element:
    """Functions of (values at all points, start, v, rate)."""

    def __init__(self, phase: Equations, points: Sequence[Point], slopes: np.ndarray) -> None:
        self._points, self._slopes = points, slopes
        self._states, self._width = states, width = phase.slope.numel(), phase.w.numel()
        self.linear = all(point.linear for point in points)
        sizes = width * len(points), states, phase.v.numel(), 1
        self._arguments = values, start, v, rate = [ca.MX.sym("argument", size) for size in sizes]
        table = ca.reshape(values, width, len(points))
        slope = (table[:states, :] - ca.repmat(start, 1, len(points))) @ slopes.T * rate
        self._at = at = [(slope[:, j], table[:, j], v) for j in range(len(points))]
        pairs = list(zip(points, at, strict=True))
        self._residual = self._compile(ca.vertcat(*(p.residual(*a) for p, a in pairs)))
        self._signals = self._compile(ca.vertcat(*(p.signals(*a) for p, a in pairs)))
        rows = [self._by_values(j, *p.jacobian(*a)) for j, (p, a) in enumerate(pairs)]
        self._jacobian = Compiled(self._arguments, [ca.vertcat(*rows)])
        self._shared: dict[tuple[bytes, float], Factors] = {}

    def _compile(self, vector: ca.MX) -> Compiled:
        return Compiled(self._arguments, [ca.densify(vector)])

    def _by_values(self, j: int, by_slope: ca.MX, by_w: ca.MX) -> ca.MX:
        padding = ca.MX(by_slope.size1(), self._width - self._states)
        padded = ca.horzcat(by_slope * self._arguments[3], padding)
        blocks = [float(weight) * padded for weight in self._slopes[j]]
        blocks[j] += by_w
        return ca.horzcat(*blocks)

    @functools.cached_property
    def _tangents(self) -> Compiled:
        rows = []
        for j, (point, at) in enumerate(zip(self._points, self._at, strict=True)):
            by_slope, by_v, signal_by_slope, signal_by_w, signal_by_v = point.tangents(*at)
            by_start = -float(self._slopes[j].sum()) * self._arguments[3]
            by_values = self._by_values(j, signal_by_slope, signal_by_w)
            by_given = ca.horzcat(signal_by_slope * by_start, signal_by_v)
            rows.append((-ca.horzcat(by_slope * by_start, by_v), by_values, by_given))
        return Compiled(self._arguments, [ca.vertcat(*parts) for parts in zip(*rows, strict=True)])

    def residual(self, values: np.ndarray, step: Step) -> np.ndarray:
        return self._residual(values, step.start, step.v, step.rate)[0]

    def signals(self, values: np.ndarray, step: Step) -> np.ndarray:
        return self._signals(values, step.start, step.v, step.rate)[0]

    def tangents(self, values: np.ndarray, step: Step) -> list:
        """Minus the residual by (start, v), and the signals by the values and by (start, v)."""
        return self._tangents.matrices(values, step.start, step.v, step.rate)

    def factor(self, values: np.ndarray, step: Step) -> Factors:
        key = step.v.tobytes(), step.rate
        if key in self._shared:
            return self._shared[key]
        matrix = self._jacobian.matrices(values, step.start, step.v, step.rate)[0]
        try:
            factors = Factors(matrix)
        except SingularError:
            rows = matrix.indices[~np.isfinite(matrix.data)]
            if len(rows):
                raise StepError(rows[0], "has no finite derivative") from None
            raise StepError(abs(matrix).sum(axis=1).argmin(), "is singular") from None
        if self.linear:
            self._shared = dict(list(self._shared.items())[-7:]) | {key: factors}
        return factors

    def solve(
        self,
        guess: np.ndarray,
        step: Step,
        factors: Factors | None,
        magnitudes: Magnitudes,
        sizes: np.ndarray,
    ) -> tuple[np.ndarray, Factors]:
        """Damped Newton iteration that keeps old factors for as long as they contract well."""
        values, residual = guess, self.residual(guess, step)
        self._require_finite(residual)
        fresh = factors is None or self.linear
        factors = self.factor(values, step) if factors is None or fresh else factors
        change = factors.solve(residual)
        if self.linear:
            self._require_finite(change)
            return values - change, factors
        count = len(self._points)
        for iteration in range(60):
            if fresh or not iteration:
                seen = np.maximum(np.abs(values), np.abs(values - change)).reshape(count, -1)
                weights = np.tile(1 / magnitudes(np.maximum(sizes, seen.max(axis=0))), count)
            size = np.abs(change * weights).max()
            if size < _TOLERANCE:
                return values - change, factors
            for damping in 0.5 ** np.arange(12 if fresh else 1):
                trial = values - damping * change
                trial_residual = self.residual(trial, step)
                following = factors.solve(trial_residual)
                contraction = np.abs(following * weights).max() / size
                if contraction < 1 - damping / 4:
                    values, residual, change = trial, trial_residual, following
                    break
            else:
                if fresh:
                    terms = abs(factors.matrix) @ (1 / weights)
                    if np.all(np.abs(residual) <= 1e-13 * terms):
                        return values, factors  # as close as rounding allows
                    self._require_finite(self.residual(values - change, step))
                    break
            if contraction < 0.5 and size * contraction**2 < _TOLERANCE / 10:
                return values - change, factors
            fresh = not contraction < _SLOW
            if fresh:
                factors = self.factor(values, step)
                change = factors.solve(residual)
        terms = abs(factors.matrix) @ (1 / weights)
        raise StepError(np.argmax(np.abs(residual) / terms), "has no solution")

    @staticmethod
    def _require_finite(residual: np.ndarray) -> None:
        if not np.isfinite(residual).all():
            cause = "is undefined (a logarithm or root of a negative number, 0/0 or an overflow)"
            raise StepError(np.argmin(np.isfinite(residual)), cause)
