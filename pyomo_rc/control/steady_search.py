"""Search the nonlinear model's steady states for inputs that meet the set points.

Where a gain vanishes, a linear prediction sees no way to the target, although there may be one.
"""

import numpy as np

from pyomo_rc.control.cost import Target
from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import Planner
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.monodromy import multipliers, steady_response
from pyomo_rc.dynamics.shooting import newton
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.points import Relinearizer
from pyomo_rc.estimation.window import WindowFit

_GUESSES = (
    ("present", 0.0, 0),
    ("reference", 0.0, 0),
    *(("reference", shift, 0) for shift in (0.15, -0.15)),
    *(("present", shift, pattern) for pattern in (0, 1) for shift in (0.5, -0.5)),
    *(("reference", shift, 1) for shift in (0.15, -0.15)),
    *(("present", shift, 0) for shift in (1.0, -1.0)),
    *(("range", share, 0) for share in (0.9, 0.1, 0.7, 0.5, 0.3)),
)
"""Where a guess starts, how many typical sizes it goes from there, and whether all inputs go the
same way (0) or alternate (1). The reference is a design point, so shifts from it come first.
The last guesses lie at shares of the inputs' range, where that is finite."""
GUESSES = len(_GUESSES)
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 0.3
"""Of a descent's steps, in typical sizes."""
_EVALUATIONS, _IDLE_EVALUATIONS = 10, 3
"""A descent ends after this many steady states, or this many in a row that gain little."""
_LITTLE = 0.03
_NEWTON_STEPS = 8
_DAMPINGS = 10.0 ** np.arange(-8, 8, 0.5)
_RETREAT = 0.7 ** np.arange(12)
"""An impossible guess or step is shortened by these factors."""


class SteadySearch:
    """Works on the plant as `fit` sees it. `vector` has the present inputs."""

    def __init__(
        self,
        relinearizer: Relinearizer,
        fit: WindowFit,
        planner: Planner,
        limits: OutputLimits,
        target: Target,
        vector: np.ndarray,
    ) -> None:
        self._relinearizer, self._planner = relinearizer, planner
        self._limits, self._target = limits, target
        # An input's blocks move together, as long as that leaves enough freedom.
        together = len(target.rows) <= planner.groups.shape[1]
        self._directions = (
            planner.groups if together else np.eye(len(planner.moved))
        ) * planner.scale[:, None]
        self._model, self._near = relinearizer.augmented.model, fit.point.cycle
        self._bias = relinearizer.augmented.bias(fit.newest.end)
        self._vector = relinearizer.augmented.settings(vector, fit.newest.end)
        self.now = vector[planner.moved]

    def guess(self, number: int, reference: np.ndarray) -> np.ndarray | None:
        """Number 0 is the present inputs. The others are spread around them, blocks together."""
        planner = self._planner
        now, groups = self.now, planner.groups
        start, shift, pattern = _GUESSES[number]
        if start == "range":
            span = planner.upper - planner.lower
            spread = np.where(np.isfinite(span), planner.lower + shift * np.nan_to_num(span), now)
            return now + self._possible(now, spread - now) if np.isfinite(span).any() else None
        base = now if start == "present" else reference[planner.moved]
        if shift:
            signs = (-1.0) ** (pattern * np.arange(groups.shape[1]))
            level = groups @ (base @ groups / groups.sum(axis=0))
            base = level + self._possible(level, shift * (groups @ signs) * planner.scale)
        return now + self._possible(now, base - now)

    def cycles_to(self, inputs: np.ndarray) -> float:
        return self._planner.cycles_for(inputs - self.now)

    def _settings(self, inputs: np.ndarray) -> np.ndarray:
        vector = self._vector.copy()
        vector[self._planner.moved] = inputs
        return vector

    def _possible(self, inputs: np.ndarray, step: np.ndarray) -> np.ndarray:
        planner = self._planner
        for share in _RETREAT:
            trial = np.clip(inputs + share * step, planner.lower, planner.upper)
            if not self._model.system.problems(self._settings(trial)):
                return trial - inputs
        return 0 * step

    def _steady(self, inputs: np.ndarray) -> Cycle | None:
        first = self._model(self._near.state, self._settings(inputs), self._near)
        return newton(self._model, first, _NEWTON_STEPS)

    def errors(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The weighted errors and their slopes; None unless the plant can stay there."""
        try:
            if (cycle := self._steady(inputs)) is None:
                return None
            local = self._relinearizer.linearized(cycle).linearization
            gains = steady_response(local)[1][
                :, np.searchsorted(local.entries, self._planner.moved)
            ]
        except ConvergenceError:
            return None
        self._near, target, outputs = cycle, self._target, cycle.outputs + self._bias
        errors = target.errors(outputs)
        weights = target.weights * (target.is_point | (errors != 0))  # a range is flat inside
        return errors, gains[target.rows] * weights[:, None] @ self._directions

    def _is_allowed(self) -> bool:
        """Whether the steady state last found is stable, and within the output limits."""
        noise = self._relinearizer.augmented.assumed.noise
        if not self._limits.allow(self._near.outputs + self._bias, noise):
            return False
        return bool(
            abs(multipliers(self._relinearizer.linearized(self._near).linearization)[0]) < 1
        )

    def descend(self, inputs: np.ndarray, enough: float) -> np.ndarray | None:
        """Inputs that miss by less than `enough`, by Levenberg-Marquardt steps from `inputs`."""
        here, stride, idle = self.errors(inputs), _FIRST_STRIDE, 0
        if here is None:
            return None
        for _ in range(_EVALUATIONS):
            miss = np.linalg.norm(here[0])
            if miss < enough or idle == _IDLE_EVALUATIONS:
                break
            step = self._possible(inputs, self._directions @ _damped_step(*here, stride))
            trial = self.errors(inputs + step) if step.any() else None
            gain = -1.0 if trial is None else 1 - np.linalg.norm(trial[0]) / miss
            idle = idle + 1 if gain < _LITTLE else 0
            if trial is not None and gain > 0:
                inputs, here, stride = inputs + step, trial, min(2 * stride, _LONGEST_STRIDE)
            else:
                stride /= 3
        return inputs if np.linalg.norm(here[0]) < enough and self._is_allowed() else None


def _damped_step(errors: np.ndarray, slopes: np.ndarray, stride: float) -> np.ndarray:
    left, values, right = np.linalg.svd(slopes, full_matrices=False)
    steps = (-right.T @ (values / (values**2 + d) * (left.T @ errors)) for d in _DAMPINGS)
    return next((step for step in steps if np.abs(step).max() <= stride), 0 * slopes[0])
