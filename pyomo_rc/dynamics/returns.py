"""The returns of a free-running oscillation to its Poincaré section, and which one ends the cycle.

An orbit may cross its section several times in a period. The first return that closes the orbit
ends the cycle, so a multiple of the period is never taken. Away from the orbit no return closes it.
The cycle then ends at the return that is nearest to the start and to the guessed period.

Distances are relative to the *swing*: the largest peak-to-peak range of any state so far. Both are
measured in the states' nominal values.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.crossings import Crossing
from pyomo_rc.dynamics.scanning import Window
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import EndlessPhaseError
from pyomo_rc.modeling.polynomials import interpolation

_CLOSING_DISTANCE = 0.01
"""A return this near the start closes the orbit. Even a coarse mesh has a smaller error."""
_LOOK_AHEAD = 2.0
"""Returns are sought up to this multiple of the guessed period."""
_WEIGHT_OF_GUESS = 0.3
"""Returns that close no orbit are ranked by distance + this weight * |log(time / guess)|."""
_MIN_SWING = 1e-6
"""A smaller swing is an equilibrium."""
_MIN_NOMINAL = 1e-30
"""Keeps states that are all but 0 from looking like an oscillation on a scale of their size."""


@dataclass(frozen=True)
class Return:
    """A crossing of the section, with its `time` and its `distance` from the starting state."""

    crossing: Crossing
    time: float
    distance: float


class ReturnTracker:
    """Collects the `returns` of one trajectory from its consecutive windows.

    Args:
        initial: Shape (unknowns,). The values at the start.
        first_levels: Shape (1,). The level at the start. It is 0 on the section.
    """

    def __init__(self, stepper: Stepper, initial: np.ndarray, first_levels: np.ndarray) -> None:
        self._stepper = stepper
        self._start = initial[: stepper.states]
        self._lowest = self._highest = self._start
        # A start just short of the section crosses it at once. That is no return.
        self._has_left = bool(first_levels[0] >= 0)
        self.returns: list[Return] = []

    def _nominal_values(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        nominal = self._stepper.nominal_values.of_leading(np.maximum(highest, -lowest))
        return np.maximum(nominal, _MIN_NOMINAL)

    def _range_with(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states' range so far, widened by `states` (elements, points, states)."""
        lowest = np.minimum(self._lowest, states.min(axis=(0, 1)))
        highest = np.maximum(self._highest, states.max(axis=(0, 1)))
        return lowest, highest

    def add(self, window: Window, level_peaks: np.ndarray | float = 0.0) -> None:
        """Record the returns in the next window. `level_peaks` are those before it."""
        mesh = window.stepper.mesh
        states = window.elements.values[..., : len(self._start)]
        for crossing in window.curves.crossings(level_peaks):
            if self._has_left:
                k = crossing.element
                in_element = (crossing.fraction - mesh.edges[k]) / mesh.widths[k]
                weights = interpolation(np.append(0.0, mesh.nodes), in_element)
                state = weights @ np.vstack([window.elements.starts[k], states[k]])
                lowest, highest = self._range_with(states[: k + 1])
                nominal = self._nominal_values(lowest, highest)
                swing = ((highest - lowest) / nominal).max() + 1e-300
                distance = np.abs((state - self._start) / nominal).max() / swing
                self.returns.append(Return(crossing, crossing.fraction * window.duration, distance))
            self._has_left = True
        self._lowest, self._highest = self._range_with(states)

    def check_motion(self) -> None:
        """Raise an `EndlessPhaseError` at an equilibrium, which would pass for any orbit."""
        ranges = (self._highest - self._lowest) / self._nominal_values(self._lowest, self._highest)
        if ranges.max() < _MIN_SWING:
            raise EndlessPhaseError(
                f"Phase {self._stepper.phase.name} does not oscillate from this start: it rests at "
                "an equilibrium. Check the settings, or pass a start= near the orbit."
            )

    def first_closing(self) -> Return | None:
        """Return the first return that closes the orbit, if there is one."""
        return next((item for item in self.returns if item.distance < _CLOSING_DISTANCE), None)

    def period(self, guess: float, elapsed: float) -> float | None:
        """Return the time of the return that ends the cycle, or None if it is too early to say."""
        if not self.returns:
            return None
        self.check_motion()
        if (closing := self.first_closing()) is not None:
            return closing.time
        if elapsed < _LOOK_AHEAD * guess:
            return None
        return min(
            self.returns,
            key=lambda item: item.distance + _WEIGHT_OF_GUESS * abs(np.log(item.time / guess)),
        ).time
