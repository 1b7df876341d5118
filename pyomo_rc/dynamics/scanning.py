"""Integrate a phase forward with adaptive steps, to learn roughly when it ends.

A phase's mesh is stretched over its duration, so it is of no use while the duration is far from
known. `levels` then falls back on this *scan*, and looks for events in the windows that it yields.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc import progress
from pyomo_rc.dynamics.crossings import LevelCurves
from pyomo_rc.dynamics.domain import extrapolation_errors
from pyomo_rc.dynamics.nominal import component_peaks
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.elements import Elements
from pyomo_rc.modeling.polynomials import interpolation

MAX_HORIZON = 1e10
"""After this multiple of the guessed duration, a level counts as never reached."""
_WINDOW_ELEMENTS = 8
"""This many elements of one width are solved at a time, to spread the cost of a call."""
_MAX_WINDOWS = 600
_MIN_FACTOR, _MAX_FACTOR, _SAFETY = 0.2, 5.0, 0.8
"""The limits and the safety factor of the change in step size from one window to the next."""
_MIN_WINDOW = 1e-10
"""The shortest window, relative to the guessed duration, or to 100 times the time so far."""
_MIN_TOLERANCE = 1e-4
"""The error indicator may be 0.1^points, which is a true error of about 1e-5 with three points.
A rough duration needs no tighter tolerance than this one."""
_TRACE_FRACTION = 1e-3
"""A state is resolved down to this fraction of the peak of its Pyomo component."""
_ZERO_FLOOR = 1e-10
"""A state that is 0 throughout has this fraction of min(largest peak, 1) as its scale."""
_TINY = 1e-300


@dataclass(frozen=True)
class Window:
    """Some consecutive accepted elements of a scan.

    Attributes:
        stepper: Its mesh holds their edges, as fractions of `duration` since the phase began.
        curves: The levels along them.
        duration: The duration that the phase was given while they were solved.
    """

    stepper: Stepper
    elements: Elements
    curves: LevelCurves
    duration: float

    @property
    def edges(self) -> np.ndarray:
        """The elements' edges, in time since the start of the phase."""
        return self.duration * self.stepper.mesh.edges[: len(self.elements) + 1]


def windows(
    stepper: Stepper,
    initial: np.ndarray,
    settings: np.ndarray,
    duration_entry: int,
    first_levels: np.ndarray,
    longest: float,
) -> Iterator[Window]:
    """Yield consecutive windows, up to the time `longest` or until the scan gives up.

    The error indicator is the gap between an element's start and the polynomial through its
    collocation points, whose order is the number of points. The step size follows the usual rule
    h_new = h * safety * (tolerance / error)^(1 / points) (Hairer and Wanner, "Solving Ordinary
    Differential Equations II", IV.8). Of each window, the elements before the first inaccurate one
    are accepted.

    Args:
        initial: Shape (unknowns,). From `Stepper.initial_guess`.
        settings: The extended settings.
        duration_entry: The index in them of this phase's duration, which holds a first guess.
        first_levels: Shape (conditions,). The levels at the start.

    Raises:
        BreakdownError: If even the shortest window cannot be solved.
    """
    guess = float(settings[duration_entry])
    settings = settings.copy()
    points = stepper.mesh.points
    tolerance = max(0.1**points, _MIN_TOLERANCE)
    time, length = 0.0, guess
    start_levels = first_levels
    peaks, level_peaks = np.abs(initial), np.abs(first_levels)
    for _ in range(_MAX_WINDOWS):
        progress.heartbeat()
        length = min(length, longest - time)
        is_shortest = length < _MIN_WINDOW * max(guess, 100 * time)
        settings[duration_entry] = duration = max(time + length, guess)
        part = stepper.with_edges(np.linspace(time, time + length, _WINDOW_ELEMENTS + 1) / duration)
        try:
            elements = part.solve(initial, settings, None, is_trial=not is_shortest)
        except BreakdownError as error:
            if is_shortest:
                raise
            assert error.solved_elements is not None
            elements = error.solved_elements
        if not len(elements):
            length *= _MIN_FACTOR / 2
            continue

        levels = part.levels(elements)[..., : len(start_levels)]
        state_errors = _state_errors(part, elements, peaks)
        level_errors = _level_errors(part, start_levels, levels, level_peaks)
        errors = np.maximum(state_errors, level_errors) / tolerance
        accepted = len(errors) if is_shortest else int(np.argmin([*(errors <= 1), False]))
        if accepted:
            elements, levels = elements.first(accepted), levels[:accepted]
            window = Window(part, elements, LevelCurves(part.mesh, start_levels, levels), duration)
            yield window
            time = window.edges[-1]
            initial = elements.values[-1, -1].copy()
            start_levels = levels[-1, -1]
            peaks = np.maximum(peaks, elements.peak_values())
            level_peaks = np.maximum(level_peaks, np.abs(levels).max(axis=(0, 1)))
        if time >= min(longest * (1 - 1e-12), MAX_HORIZON * guess):
            return

        if accepted == len(errors) < _WINDOW_ELEMENTS:  # the next element broke down
            length *= _MIN_FACTOR
        else:
            latest = np.nan_to_num(errors[min(accepted, _WINDOW_ELEMENTS - 1)], nan=np.inf)
            factor = _SAFETY * (latest + _TINY) ** (-1 / points)
            length *= float(np.clip(factor, _MIN_FACTOR, _MAX_FACTOR))


def _state_errors(stepper: Stepper, elements: Elements, earlier_peaks: np.ndarray) -> np.ndarray:
    """Return each element's error indicator for the states, relative to their peaks so far."""
    peaks = np.maximum(earlier_peaks, elements.peak_values())
    of_traces = _TRACE_FRACTION * component_peaks(stepper.phase.unknowns, peaks)
    nominal = np.maximum(stepper.nominal_values.kind_peaks(peaks), of_traces)
    floor = _ZERO_FLOOR * min(nominal.max(), 1.0) + _TINY
    return extrapolation_errors(stepper, elements, np.maximum(nominal, floor))


def _level_errors(
    stepper: Stepper, first: np.ndarray, levels: np.ndarray, earlier_peaks: np.ndarray
) -> np.ndarray:
    """Do the same for the `levels` (elements, points, conditions), which start at `first`."""
    starts = np.vstack([first, levels[:-1, -1]])
    gaps = interpolation(stepper.mesh.nodes, 0.0) @ levels - starts
    peaks = np.maximum(earlier_peaks, np.abs(levels).max(axis=(0, 1))) + _TINY
    return np.abs(gaps / peaks).max(axis=1)
