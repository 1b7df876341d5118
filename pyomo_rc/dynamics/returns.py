"""The returns of a free-running oscillation to its Poincaré section, and which one ends the cycle.

An orbit may cross its section several times in a period. The first return that closes the orbit
ends it, so a multiple of the period is never taken. While none does, the one that comes nearest to
the start and to the guessed period stands in.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.crossings import Crossing
from pyomo_rc.dynamics.scanning import Window
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import EndlessPhaseError
from pyomo_rc.modeling.polynomials import interpolation

_CLOSED = 0.01
"""A return within this share of the swing closes the orbit. A coarse mesh errs by less."""
_LOOK_AHEAD = 2.0
"""Returns are sought up to this multiple of the guessed period."""
_WEIGHT_OF_GUESS = 0.3
"""A return e times as early or late as the guess counts as this share of the swing further off."""
_AT_REST = 1e-6
"""A swing below this share of the states is an equilibrium."""
_NOTHING = 1e-30
"""So is any swing of states this small, which have no size to be compared with."""


@dataclass(frozen=True)
class Return:
    """`distance` from the start is a share of the swing until that `time`."""

    crossing: Crossing
    time: float
    distance: float


class Returns:
    """Collects them from consecutive windows, in `found`."""

    def __init__(self, stepper: Stepper, initial: np.ndarray, first_levels: np.ndarray) -> None:
        self._stepper, self._start = stepper, initial[: stepper.states]
        self._lowest = self._highest = self._start
        # A start just short of the section crosses it at once. That is no return.
        self._has_left = bool(first_levels[0] >= 0)
        self.found: list[Return] = []

    def _sizes(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        sizes = np.zeros(self._stepper.width)
        sizes[: len(lowest)] = np.maximum(highest, -lowest)
        return np.maximum(self._stepper.magnitudes(sizes)[: len(lowest)], _NOTHING)

    def _range(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lowest = np.minimum(self._lowest, states.min(axis=(0, 1)))
        return lowest, np.maximum(self._highest, states.max(axis=(0, 1)))

    def add(self, window: Window, level_sizes: np.ndarray | float = 0.0) -> None:
        mesh, states = window.stepper.mesh, window.elements.values[..., : len(self._start)]
        for crossing in window.curves.crossings(level_sizes):
            if self._has_left:
                k = crossing.element
                share = (crossing.place - mesh.edges[k]) / mesh.widths[k]
                weights = interpolation(np.append(0.0, mesh.nodes), share)
                state = weights @ np.vstack([window.elements.starts[k], states[k]])
                lowest, highest = self._range(states[: k + 1])
                sizes = self._sizes(lowest, highest)
                distance = np.abs((state - self._start) / sizes).max()
                distance /= ((highest - lowest) / sizes).max() + 1e-300
                self.found.append(Return(crossing, crossing.place * window.duration, distance))
            self._has_left = True
        self._lowest, self._highest = self._range(states)

    def check_motion(self) -> None:
        """An equilibrium repeats itself after any time, and must not pass for an orbit."""
        swing = (self._highest - self._lowest) / self._sizes(self._lowest, self._highest)
        if swing.max() < _AT_REST:
            raise EndlessPhaseError(
                f"Phase {self._stepper.phase.name} does not oscillate from this start: it rests at "
                "an equilibrium. Check the settings, or pass a start= near the orbit."
            )

    def first_closed(self) -> Return | None:
        return next((own for own in self.found if own.distance < _CLOSED), None)

    def period(self, guess: float, time: float) -> float | None:
        """The time of the return that ends the cycle; None if it is too early to say at `time`."""
        if not self.found:
            return None
        self.check_motion()
        if (closed := self.first_closed()) is not None:
            return closed.time
        if time < _LOOK_AHEAD * guess:
            return None
        return min(
            self.found,
            key=lambda own: own.distance + _WEIGHT_OF_GUESS * abs(np.log(own.time / guess)),
        ).time
