"""Set points: how users give them, and the cost of a controller that tracks them.

Inside the library, set points are an array (2, outputs) of lower and upper ends. The ends are equal
for a point, infinite for the open side of a range, and NaN for an output without a set point.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.cost import NO_SETPOINTS, Cost, WeightedSetpoints
from pyomo_rc.control.limits import Limit
from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.tuning import TargetTuning
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout, Value, Values, named

_NORMAL_TOLERANCE = 1e-9
"""A scaled step whose outward component is below this runs along a constraint, not into it."""


def with_setpoints(layout: Layout, setpoints: np.ndarray, values: Values) -> np.ndarray:
    """Return a copy of `setpoints` with the user's points and ranges put in."""
    ends = setpoints.copy()
    for name, value in named(values, "setpoints"):
        entries = layout.where(name)
        if (limit := as_range(name, value, len(entries))) is None:
            ends[:, entries] = layout.fill(0.0, {name: value}, "setpoints")[entries]
        else:
            ends[0, entries] = -np.inf if limit.lower is None else limit.lower
            ends[1, entries] = np.inf if limit.upper is None else limit.upper
    return ends


def as_range(name: str, value: object, entries: int) -> Limit | None:
    """Return the range that a user's set point stands for, or None if it is a point.

    A pair is a range if it holds None, or if it is a tuple and the output is a scalar. For an
    output with two `entries`, two numbers are a point for each.
    """
    if isinstance(value, tuple | list) and len(value) == 2:
        if any(end is None for end in value) or (entries == 1 and isinstance(value, tuple)):
            lower = None if np.array_equal(value[0], -np.inf) else value[0]
            upper = None if np.array_equal(value[1], np.inf) else value[1]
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
    """Undo `with_setpoints`. An output that has a range in any entry is listed entry by entry."""
    by_name: dict[str, Value | Limit] = {}
    for name, point in layout.unpack(setpoints[0]).items():
        entries = layout.where(name)
        lower, upper = setpoints[:, entries]
        if np.any(lower < upper):
            for k in entries[~np.isnan(lower)]:
                low, high = (float(end) if np.isfinite(end) else None for end in setpoints[:, k])
                is_point = low is not None and low == high
                value = setpoints[0, k] if is_point else Limit(lower=low, upper=high)
                by_name[layout.labels[k]] = value
        elif not np.isnan(lower).all():
            by_name[name] = point
    return by_name


def entry_points(
    setpoints: np.ndarray, previous: np.ndarray | float, free: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return temporary set points (outputs,) for outputs that must be brought into their ranges.

    A range charges nothing for an overshoot, so a plan that hurries into it would leave the plant
    far inside. Hence an output whose free response leaves its range gets, as a set point, the point
    of the range nearest to that response's end. It keeps that until it has settled there. All other
    entries are NaN.

    Args:
        previous: The result of the last step.
        free: (horizon, outputs). The free response.
        noise: (outputs,). The tolerance of both tests.
    """
    is_range = setpoints[0] < setpoints[1]
    leaves_range = np.any(np.abs(free - np.clip(free, *setpoints)) > noise, axis=0)
    is_unsettled = np.any(np.abs(free - previous) > noise, axis=0)
    nearest = np.clip(free[-1], *setpoints)
    return np.select([is_unsettled, leaves_range & is_range], [previous, nearest], np.nan)


@dataclass(frozen=True)
class TrackingGoal:
    """The options that `RepetitiveController` adds. `weights` is (outputs,), NaN for a default."""

    setpoints: np.ndarray
    weights: np.ndarray
    pull: float
    detours: bool

    @property
    def outputs(self) -> np.ndarray:
        """The indices of the outputs that have a set point."""
        return np.flatnonzero(~np.isnan(self.setpoints[0]))


class TrackingObjective:
    """Builds each step's cost: the weighted errors, and a pull towards the reference inputs."""

    def __init__(
        self,
        goal: TrackingGoal,
        planner: MovePlanner,
        move_weights: np.ndarray,
        output_scales: np.ndarray,
        initial_outputs: np.ndarray,
        tuning: TargetTuning,
    ) -> None:
        self.goal = goal
        self._planner = planner
        self._tuning = tuning
        self._move_weights = move_weights
        self._entries = goal.outputs
        # An output on a plateau has a tiny scale, and would outweigh all others. So its initial
        # error serves as the scale if that is larger.
        initial_errors = np.abs(initial_outputs - np.clip(initial_outputs, *goal.setpoints))
        sizes = np.fmax(output_scales, initial_errors)
        weights = np.where(np.isnan(goal.weights), sizes**-2.0, goal.weights)
        self._error_weights = np.sqrt(weights)[self._entries]

    def weighted(self, setpoints: np.ndarray) -> WeightedSetpoints:
        return WeightedSetpoints(self._entries, setpoints[:, self._entries], self._error_weights)

    def cost(
        self,
        setpoints: np.ndarray,
        reference: np.ndarray,
        prediction: Prediction,
        base_settings: np.ndarray,
    ) -> Cost:
        """Return the squared errors, plus the pull of each cycle's inputs towards `reference`."""
        planner, cycles = self._planner, self._planner.control_horizon
        null_space, distances = self._spare_directions(reference, prediction, base_settings)
        weight = np.sqrt(self.goal.pull * self._move_weights.mean())
        return Cost(
            self.weighted(setpoints),
            A=weight * np.kron(np.eye(cycles), null_space) @ planner.cumulative,
            b=np.tile(weight * distances, cycles),
        )

    def excursion_cost(self, destination: np.ndarray, base_settings: np.ndarray) -> Cost:
        """Return the cost on a detour or a test step: the inputs' distance from `destination`."""
        planner = self._planner
        distances = (destination - base_settings[planner.manipulated]) / planner.scale
        weight = np.sqrt(self._tuning.destination_weight * self._move_weights.max()) or 1.0
        b = weight * np.tile(distances, planner.control_horizon)
        return Cost(NO_SETPOINTS, weight * planner.cumulative, b)

    def _spare_directions(
        self, reference: np.ndarray, prediction: Prediction, base_settings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the directions in which a pull towards `reference` causes no offset.

        They span the null space of the gains at the horizon's end, and of each active constraint
        that the pull would push against. The aim is the reference's shape over an input's blocks;
        its mean level has little weight.

        Returns:
            Orthonormal directions (n, manipulated), and the scaled distance (n,) to go in each.
        """
        planner = self._planner
        manipulated = planner.manipulated
        to_reference = (reference[manipulated] - base_settings[manipulated]) / planner.scale
        weights = np.eye(len(manipulated)) - (1 - self._tuning.level_pull) * planner.block_averaging
        fixed = prediction.response[-1, self._entries, : len(manipulated)]
        normals = planner.active_normals(base_settings)
        while True:
            null_space = np.linalg.svd(fixed)[2][len(fixed) :]
            distances = np.linalg.lstsq(weights @ null_space.T, weights @ to_reference)[0]
            outward = normals @ null_space.T @ distances
            if outward.max(initial=0.0) < _NORMAL_TOLERANCE:
                return null_space, distances
            fixed = np.vstack([fixed, normals[outward.argmax()]])
