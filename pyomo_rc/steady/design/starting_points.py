"""Settings to start a search from: the nearest possible ones, and a quasi-random sample.

Settings are possible if they meet the design's bounds and the model's inequalities on settings.
"""

import numpy as np

from pyomo_rc.errors import InfeasibleError
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.steady.design.subproblem import Constraints, Subproblem

_SAMPLING_FACTOR = 3.0
"""Without two bounds, a setting is sampled within this factor of its value. One that may change
sign is sampled within this many typical sizes."""
_DRAWS_PER_START = 16
"""Most draws may break the model's limits, as the flows of an SMB do."""
_MAX_PROJECTIONS = 20
_LARGE = 1e6
"""The reach of a projection in typical sizes, and its penalty. Neither should limit it."""


def nearest_possible(system: System, problem: DesignProblem, settings: np.ndarray) -> np.ndarray:
    """Move the free settings to possible ones, by repeated projection on the linearized limits.

    Raises:
        InfeasibleError: If none are found.
    """
    free, settings = problem.free, settings.copy()
    settings[free] = np.clip(settings, *problem.bounds)[free]
    unit = system.settings.scales(settings)[free]
    constraints = Constraints.nonnegative(hard=np.zeros(len(system.limit_names), bool))
    for _ in range(_MAX_PROJECTIONS):
        if not (violations := system.problems(settings)):
            return settings
        margins, jacobian = system.margins(settings)
        box = np.clip(problem.bounds[:, free] - settings[free], -_LARGE * unit, _LARGE * unit)
        projection = Subproblem(
            constraints, 0 * unit, jacobian[:, free], np.diag(unit**-2), box, unit
        )
        settings[free] += projection.solve(margins, _LARGE).change
    raise InfeasibleError(f"No settings within the bounds are possible: {'; '.join(violations)}.")


def sample_starts(
    system: System, problem: DesignProblem, settings: np.ndarray, count: int, seed: int
) -> list[np.ndarray]:
    """`count` possible starts around the given `settings`, by a scrambled Halton sequence.

    If too few draws are possible as they are, others are projected.
    """
    from scipy.stats import qmc  # slow to import

    free = problem.free
    lower, upper = problem.bounds[:, free]
    centre, size = settings[free], system.settings.scales(settings)[free]
    is_bounded = np.isfinite(upper - lower)
    is_signed = (lower < 0) & (upper > 0) | (centre == 0)
    draws = []
    for fractions in qmc.Halton(len(free), seed=seed).random(_DRAWS_PER_START * count):
        with np.errstate(invalid="ignore"):
            within_bounds = lower + fractions * (upper - lower)
        offsets = 2 * fractions - 1
        shifted = centre + _SAMPLING_FACTOR * size * offsets
        around_centre = np.where(is_signed, shifted, centre * _SAMPLING_FACTOR**offsets)
        draw = settings.copy()
        draw[free] = np.clip(np.where(is_bounded, within_bounds, around_centre), lower, upper)
        draws.append(draw)
    possible = [draw for draw in draws if not system.problems(draw)][:count]
    impossible = [draw for draw in draws if system.problems(draw)][: count - len(possible)]
    return possible + [nearest_possible(system, problem, draw) for draw in impossible]
