"""The cost of a controller with set points: their errors, and a pull on the spare freedom."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.cost import NO_TARGET, Cost, Target
from pyomo_rc.control.limits import Limit
from pyomo_rc.control.moves import Planner
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.tuning import TargetTuning
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout, Value, Values, named

_NO_PUSH = 1e-9


def with_setpoints(layout: Layout, setpoints: np.ndarray, values: Values) -> np.ndarray:
    """A copy of `setpoints`, which are as in `TargetState`, with the user's values put in."""
    ends = setpoints.copy()
    for name, value in named(values, "setpoints"):
        places = layout.where(name)
        if (given := as_range(name, value, len(places))) is None:
            ends[:, places] = layout.fill(0.0, {name: value}, "setpoints")[places]
        else:
            ends[0, places] = -np.inf if given.lower is None else given.lower
            ends[1, places] = np.inf if given.upper is None else given.upper
    return ends


def as_range(name: str, value: object, entries: int) -> Limit | None:
    """None for a point. Two numbers for an array are a point for each entry."""
    if isinstance(value, tuple | list) and len(value) == 2:
        if any(end is None for end in value) or (entries == 1 and isinstance(value, tuple)):
            pairs = zip(value, (-np.inf, np.inf), strict=True)
            lower, upper = (None if np.array_equal(end, far) else end for end, far in pairs)
            try:
                value = Limit(lower=lower, upper=upper)
            except ModelError as error:
                raise ModelError(f"{value} is no range for {name}. {error}") from None
        elif entries != 2:
            raise ModelError(
                f"{name} takes {entries} value(s), but got 2. For a range, give a Limit."
            )
    if not isinstance(value, Limit):
        return None
    if value.window != 1 or value.backoff:
        raise ModelError(f"The set point of {name} takes no window or backoff. Use limits=.")
    return value


def setpoints_by_name(layout: Layout, setpoints: np.ndarray) -> dict[str, Value | Limit]:
    """The reverse of `with_setpoints`. An array that has a range is given by entry."""
    found: dict[str, Value | Limit] = {}
    for name, point in layout.unpack(setpoints[0]).items():
        places = layout.where(name)
        lower, upper = setpoints[:, places]
        if np.any(lower < upper):
            for k in places[~np.isnan(lower)]:
                low, high = (float(end) if np.isfinite(end) else None for end in setpoints[:, k])
                is_point = low is not None and low == high
                found[layout.labels[k]] = (
                    setpoints[0, k] if is_point else Limit(lower=low, upper=high)
                )
        elif not np.isnan(lower).all():
            found[name] = point
    return found


def aims(
    setpoints: np.ndarray, before: np.ndarray | float, free: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The point to which each output with a range is brought; NaN while it is left alone.

    A range charges nothing for an overshoot, so a plan that hurries into it would leave the plant
    far inside. So an output whose `free` response (cycles, outputs) leaves the range is given the
    nearest point to where that response ends, until it has settled there.
    """
    leaves = np.any(np.abs(free - np.clip(free, *setpoints)) > noise, axis=0)
    nearest = np.clip(free[-1], *setpoints)
    under_way = np.any(np.abs(free - before) > noise, axis=0)
    return np.select([under_way, leaves & (setpoints[0] < setpoints[1])], [before, nearest], np.nan)


@dataclass(frozen=True)
class TrackingGoal:
    """As given to `RepetitiveController`. `weights` run over all outputs, and are NaN if not."""

    setpoints: np.ndarray
    weights: np.ndarray
    pull: float
    detours: bool

    @property
    def outputs(self) -> np.ndarray:
        """Those that have a set point."""
        return np.flatnonzero(~np.isnan(self.setpoints[0]))


class Tracking:
    """`reach` and `first` are the outputs' scales and starting values."""

    def __init__(
        self,
        goal: TrackingGoal,
        planner: Planner,
        move_weights: np.ndarray,
        reach: np.ndarray,
        first: np.ndarray,
        tuning: TargetTuning,
    ) -> None:
        self.goal, self._planner, self._tuning = goal, planner, tuning
        self._move_weights, self._rows = move_weights, goal.outputs
        # An output on a plateau has almost no reach, and would otherwise outweigh all others.
        sizes = np.fmax(reach, np.abs(first - np.clip(first, *goal.setpoints)))
        weights = np.where(np.isnan(goal.weights), sizes**-2.0, goal.weights)
        self._weights = np.sqrt(weights)[self._rows]

    def target(self, setpoints: np.ndarray) -> Target:
        return Target(self._rows, setpoints[:, self._rows], self._weights)

    def cost(
        self, setpoints: np.ndarray, reference: np.ndarray, prediction: Prediction, last: np.ndarray
    ) -> Cost:
        planner = self._planner
        spare, wanted = self._spare_freedom(reference, prediction, last)
        strength = np.sqrt(self.goal.pull * self._move_weights.mean())
        return Cost(
            self.target(setpoints),
            strength * np.kron(np.eye(planner.moves), spare) @ planner.total,
            np.tile(strength * wanted, planner.moves),
        )

    def cost_of_excursion(self, destination: np.ndarray, last: np.ndarray) -> Cost:
        """On a detour or a test step, only the inputs' distance from its end counts."""
        planner = self._planner
        away = (destination - last[planner.moved]) / planner.scale
        weight = np.sqrt(self._tuning.haste * self._move_weights.max()) or 1.0
        return Cost(NO_TARGET, weight * planner.total, weight * np.tile(away, planner.moves))

    def _spare_freedom(
        self, reference: np.ndarray, prediction: Prediction, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Directions in which a pull causes no offset, and how far to go in each.

        They leave the outputs alone in the long run, and push against no limit. The aim is the
        reference's shape over the blocks; its level counts for little.
        """
        planner = self._planner
        away = (reference[planner.moved] - last[planner.moved]) / planner.scale
        shape = np.eye(len(away)) - (1 - self._tuning.level_pull) * planner.levels
        blocked = prediction.response[-1, self._rows, : len(away)]
        touching = planner.touching(last)
        while True:
            spare = np.linalg.svd(blocked)[2][len(blocked) :]
            wanted = np.linalg.lstsq(shape @ spare.T, shape @ away)[0]
            pushes = touching @ spare.T @ wanted
            if pushes.max(initial=0.0) < _NO_PUSH:
                return spare, wanted
            blocked = np.vstack([blocked, touching[pushes.argmax()]])
