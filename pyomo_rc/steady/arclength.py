"""Pseudo-arclength continuation of the cycle map's fixed points.

With the state x and one varied value p, the steady states F(x, p) = x form a curve in z = (x, p).
A step predicts along the curve's tangent t, and corrects by Newton's method at a right angle to it:

    [I - dF/dx, -dF/dp] dz = F(x, p) - x,    t . dz = 0.

This bordered system stays regular at a fold, where I - dF/dx alone is singular.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.fixed_point import TOLERANCE, crosses_pole
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import solve_bordered
from pyomo_rc.dynamics.shooting import same_side_of_poles
from pyomo_rc.errors import ConvergenceError

_MAX_CORRECTIONS = 10
_CORRECTOR_TOLERANCE = 100 * TOLERANCE
"""The corrector has converged when its relative change is below this."""
_NEGLIGIBLE = 1e-6
"""A negligible length, or fraction of the range or of a step."""
_MAX_ANGLE = 0.35
"""A step is halved if the tangent turns by more, in radians: it may have left the branch."""
_EASY_ANGLE, _EASY_CORRECTIONS, _STEP_GROWTH = 0.15, 3, 1.6
"""After a step with a smaller turn and no more corrections, the next is longer by this factor."""
_FIRST_STEP, _MIN_STEP = 0.25, 1e-4
"""The first step and the shortest, as fractions of the longest."""
_AT_END = 1e-12
"""A value within this fraction of the range from an end has reached it."""
_MAX_DETOUR = 1.05
"""A step passes through a point if the detour by it is at most this many times as long."""


@dataclass(frozen=True)
class CurvePoint:
    """A steady state on the curve.

    Attributes:
        linearization: That of its cycle, by the state and the varied settings.
        position: z = (x, p), of shape (states + 1,).
        tangent: dz/ds in the direction of travel, with unit length in the curve's norm.
        corrections: The Newton steps that it took.
    """

    linearization: Linearization
    position: np.ndarray
    tangent: np.ndarray
    corrections: int

    @property
    def value(self) -> float:
        return self.position[-1]


class SteadyCurve:
    """The steady states through a first one, as the `entries` of the settings move together.

    Lengths count the value by its `span`, and the state by its root mean square change, relative to
    the largest sizes seen so far.
    """

    def __init__(self, model: CycleMap, first: Cycle, entries: np.ndarray, span: float) -> None:
        self._model = model
        self._first = first
        self._entries = entries
        self._span = span
        self._first_value = float(first.settings[entries].mean())
        self._state_sizes = np.zeros(model.size)

    def start(self, direction: float) -> CurvePoint:
        """The first point, with a tangent along which the value rises (1) or falls (-1)."""
        linearization = Linearization(self._model, self._first, self._entries)
        heading = np.append(0 * self._state_sizes, direction)
        return self._point(linearization, self._first_value, heading, corrections=0)

    def step(self, point: CurvePoint, length: float, fix_value: bool = False) -> CurvePoint:
        """Predict along the tangent, and correct across it; with `fix_value`, at a constant value.

        Raises:
            ConvergenceError: If the corrections do not shrink, or exceed the step.
        """
        position = point.position + length * point.tangent
        linearization = point.linearization
        units = self._update_units(linearization)
        border = _value_axis(len(units)) / units if fix_value else point.tangent / units**2
        last_size = np.inf
        for corrections in range(_MAX_CORRECTIONS):
            cycle = self._cycle_at(position, linearization.cycle)
            linearization = Linearization(self._model, cycle, self._entries)
            residual = np.append(cycle.next_state - cycle.state, 0.0)
            change = solve_bordered(linearization, border, residual, units)
            # Converge against this point's size, which may be tiny beside the rest of the branch.
            value_scale = min(self._span, abs(position[-1]) + _NEGLIGIBLE * self._span)
            scale = np.append(linearization.scale, value_scale)
            if np.abs(change / scale).max() < _CORRECTOR_TOLERANCE:
                return self._point(linearization, position[-1], point.tangent, corrections)
            size = float(np.linalg.norm(change / units))
            if not size < min(last_size, abs(length) + _NEGLIGIBLE):
                break
            position = position + change
            last_size = size
        raise ConvergenceError("The corrector did not converge.")

    def angle(self, a: CurvePoint, b: CurvePoint) -> float:
        """The angle between the tangents of two points, in radians."""
        units = self._update_units(b.linearization)
        first, second = (p.tangent / units / np.linalg.norm(p.tangent / units) for p in (a, b))
        return float(np.arccos(np.clip(first @ second, -1, 1)))

    def jumps_over_pole(self, a: CurvePoint, b: CurvePoint) -> bool:
        """Whether `b` lies beyond a pole, although its value has a steady state on a's side too.

        The curves on the two sides may be close and parallel, so the angle does not tell.
        """
        before, after = a.linearization.cycle, b.linearization.cycle
        return (
            crosses_pole(self._model, before, after)
            and same_side_of_poles(self._model, before, after.settings) is not None
        )

    def closes(self, first: CurvePoint, a: CurvePoint, b: CurvePoint) -> bool:
        """Whether the step from `a` to `b` passes through the first point again."""
        before, after = ((p.value - self._first_value) * first.tangent[-1] for p in (a, b))
        if not before < 0 <= after:
            return False
        units = self._update_units(b.linearization)

        def distance(p: CurvePoint, q: CurvePoint) -> float:
            return float(np.linalg.norm((p.position - q.position) / units))

        return distance(a, first) + distance(first, b) < _MAX_DETOUR * distance(a, b)

    def fold(self, point: CurvePoint, length: float) -> CurvePoint:
        """The point with dp/ds = 0, which must lie within this length from the given one."""
        to_fold = brentq(
            lambda s: self.step(point, s).tangent[-1], 0, length, xtol=_NEGLIGIBLE * length
        )
        return self.step(point, to_fold)

    def _update_units(self, linearization: Linearization) -> np.ndarray:
        """Take in a point's sizes, and give the change of each entry of z that has length 1."""
        self._state_sizes = np.maximum(self._state_sizes, linearization.scale)
        return np.append(self._state_sizes * np.sqrt(linearization.size), self._span)

    def _cycle_at(self, position: np.ndarray, near: Cycle) -> Cycle:
        settings = self._first.settings.copy()
        settings[self._entries] += position[-1] - self._first_value
        return self._model(position[:-1], settings, near)

    def _point(
        self, linearization: Linearization, value: float, heading: np.ndarray, corrections: int
    ) -> CurvePoint:
        """A converged point, with the tangent that makes an acute angle with the `heading`."""
        units = self._update_units(linearization)
        tangent = solve_bordered(linearization, heading / units**2, _value_axis(len(units)), units)
        tangent /= np.linalg.norm(tangent / units)
        position = np.append(linearization.cycle.state, value)
        return CurvePoint(linearization, position, tangent, corrections)


def _value_axis(size: int) -> np.ndarray:
    """The last unit vector."""
    return np.eye(1, size, size - 1)[0]


def follow(
    curve: SteadyCurve, direction: float, ends: np.ndarray, max_step: float
) -> Iterator[tuple[CurvePoint | None, bool]]:
    """Follow the curve in one direction, with adaptive steps, until the value reaches an end.

    Yields:
        Each point, and whether it is a fold. A last point of None says that the curve has closed.

    Raises:
        ConvergenceError: If even the shortest step fails.
    """
    point = first = curve.start(direction)
    length = _FIRST_STEP * max_step
    while True:
        end = ends[int(point.tangent[-1] > 0)]
        if abs(end - point.value) <= _AT_END * np.ptp(ends):
            return
        to_end = (end - point.value) / (point.tangent[-1] or 1e-300)
        is_last = to_end <= length
        try:
            successor = curve.step(point, to_end if is_last else length, fix_value=is_last)
            has_folded = successor.tangent[-1] * point.tangent[-1] < 0
            is_outside = not is_last and not ends[0] <= successor.value <= ends[1]
            if curve.angle(point, successor) > _MAX_ANGLE or is_outside or (is_last and has_folded):
                raise ConvergenceError("The branch turns too sharply.")
            if curve.jumps_over_pole(point, successor):
                raise ConvergenceError("The branch is too near a pole of the equations.")
            if has_folded:
                yield curve.fold(point, length), True
        except ConvergenceError:
            length = min(length, to_end) / 2
            if length < _MIN_STEP * max_step:
                raise
            continue
        yield successor, False
        if curve.closes(first, point, successor):
            yield None, False
            return
        converged_fast = successor.corrections <= _EASY_CORRECTIONS
        if converged_fast and curve.angle(point, successor) < _EASY_ANGLE:
            length = min(max_step, length * _STEP_GROWTH)
        point = successor
