"""Find where a phase grazes its level before the crossing that ended it.

On a finer mesh the phase may end there. No error estimate of the outputs shows that, because a
crossing that the mesh misses leaves no trace in them.
"""

import numpy as np

from pyomo_rc.dynamics.levels import LevelSearch
from pyomo_rc.dynamics.phase_solution import PhaseSolution

_SAMPLES_PER_ELEMENT = 8
"""A level may be steep in the states. So it is computed from their polynomials, at this many places
in each element."""
_SAFETY = 2.0
"""A level is surely not reached if its peak is below 0 by this many times its error."""


def first_grazing(
    coarse: LevelSearch, solution: PhaseSolution, fine: LevelSearch, parts: PhaseSolution
) -> float | None:
    """The fraction of the phase at which a level first peaks above 0, or too near it to tell.

    `parts` is the `solution` with each element solved again on the `fine` mesh. The result is None
    if there is no such place.
    """
    stop = solution.stop
    if stop is None or stop.is_skipped or fine.is_autonomous:
        return None
    places, levels = fine.sampled(parts, _SAMPLES_PER_ELEMENT)  # (places,), (places, levels)
    errors = np.abs(levels - coarse.curves(stop, solution.elements).at(places))
    by_element = errors.reshape(len(parts.elements), -1, errors.shape[1])
    # To an element's local error come those that the elements before it have passed on.
    errors = by_element.max(axis=1) + np.cumsum(by_element[:, -1], axis=0)
    errors = np.repeat(errors, by_element.shape[1], axis=0)
    before, middle, after = levels[:-2], levels[1:-1], levels[2:]
    is_peak = (middle > before) & (middle >= after)
    # The true peak lies between the places, above them by less than this.
    overshoot = (2 * middle - before - after) / 2
    grazes = (is_peak & (middle + overshoot + _SAFETY * errors[1:-1] > 0)).any(axis=1)
    return float(places[1 + grazes.argmax()]) if grazes.any() else None
