"""Settings to start a search from: the nearest possible ones, and a seeded spread."""

import numpy as np

from pyomo_rc.errors import InfeasibleError
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.steady.design.subproblem import Rows, Subproblem

_FACTOR = 3.0
"""Without two bounds, a setting is spread by up to this factor either way."""
_PROJECTIONS = 20
_DRAWS_EACH = 16
"""Most draws may break the model's limits, as the flows of an SMB do."""
_FAR = 1e6


def nearest_possible(system: System, brief: DesignProblem, vector: np.ndarray) -> np.ndarray:
    """Within the brief's bounds and the model's own limits on the settings."""
    free, vector = brief.free, vector.copy()
    vector[free] = np.clip(vector, *brief.limits)[free]
    unit, count = system.settings.scales(vector)[free], len(system.limit_names)
    rows = Rows(np.zeros(count), np.full(count, np.inf), np.arange(count), np.zeros(count, bool))
    for _ in range(_PROJECTIONS):
        if not (problems := system.problems(vector)):
            return vector
        margins, gradient = system.margins(vector)
        box = np.clip(brief.limits[:, free] - vector[free], -_FAR * unit, _FAR * unit)
        nearest = Subproblem(rows, 0 * unit, gradient[:, free], np.diag(unit**-2), box, unit)
        vector[free] += nearest.solve(margins, _FAR).change
    raise InfeasibleError(f"No settings within the bounds are possible: {'; '.join(problems)}.")


def spread(
    system: System, brief: DesignProblem, vector: np.ndarray, count: int, seed: int
) -> list[np.ndarray]:
    """Up to `count` possible settings, by a scrambled Halton sequence."""
    from scipy.stats import qmc  # slow to import

    free, found = brief.free, []
    (lower, upper), own = brief.limits[:, free], vector[free]
    bounded, size = np.isfinite(upper - lower), system.settings.scales(vector)[free]
    signed = (lower < 0) & (upper > 0) | (own == 0)
    for shares in qmc.Halton(len(free), seed=seed).random(_DRAWS_EACH * count):
        with np.errstate(invalid="ignore"):
            within = lower + shares * (upper - lower)
        away = 2 * shares - 1
        around = np.where(signed, own + _FACTOR * size * away, own * _FACTOR**away)
        drawn = vector.copy()
        drawn[free] = np.clip(np.where(bounded, within, around), lower, upper)
        found.append(drawn)
    possible = [drawn for drawn in found if not system.problems(drawn)][:count]
    rest = [drawn for drawn in found if system.problems(drawn)][: count - len(possible)]
    return possible + [nearest_possible(system, brief, drawn) for drawn in rest]
