"""Find where a phase may have reached its level before the crossing that ended it.

No error estimate of the outputs shows that: a crossing that the mesh misses leaves no trace in
them.
"""

import numpy as np

from pyomo_rc.dynamics.levels import LevelSearch
from pyomo_rc.dynamics.stepping import PhaseSolution

_PARTS = 8
"""A level may be steep in the states. So it is computed from their polynomials, in so many parts of
each element."""
_MARGIN = 2.0
"""A level is missed for certain if its peak is below 0 by this many times its error."""


def near_miss(
    coarse: LevelSearch, solution: PhaseSolution, fine: LevelSearch, parts: PhaseSolution
) -> float | None:
    """The fraction of the phase at which a level first peaks above 0, or too near it to tell.

    `parts` is the `solution` with each element solved again on the `fine` mesh.
    """
    stop = solution.stop
    if stop is None or stop.is_skipped or fine.is_autonomous:
        return None
    places, levels = fine.sampled(parts, _PARTS)
    errors = np.abs(levels - coarse.curves(stop, solution.elements).at(places))
    by_element = errors.reshape(len(parts.elements), -1, errors.shape[1])
    # To an element's own error come those that the elements before it have passed on.
    errors = by_element.max(axis=1) + np.cumsum(by_element[:, -1], axis=0)
    errors = np.repeat(errors, by_element.shape[1], axis=0)
    is_peak = (levels[1:-1] > levels[:-2]) & (levels[1:-1] >= levels[2:])
    # The true peak lies between the places, above them by less than this.
    bend = (2 * levels[1:-1] - levels[:-2] - levels[2:]) / 2
    doubtful = (is_peak & (levels[1:-1] + bend + _MARGIN * errors[1:-1] > 0)).any(axis=1)
    return float(places[1 + doubtful.argmax()]) if doubtful.any() else None
