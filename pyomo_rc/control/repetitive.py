"""The repetitive controller: hold outputs at their set points, cycle after cycle."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.control import memory
from pyomo_rc.control.detour import Detour
from pyomo_rc.control.headway import Headway
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.predictive import Controller
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of

_log = logging.getLogger(__name__)


class RepetitiveController(Controller):
    """Relinearizes its model each cycle, and solves a QP for the next inputs.

    It minimizes the weighted squared errors over the horizon plus the weighted squared moves.

    Args:
        process: The controller's model of the plant.
        setpoints: Targets by output. A `Sampled` output takes an array: a periodic reference.
        weights: The cost of each output's squared error. Default: 1 / (its reach by the inputs)².
        pull: With more input blocks than set points, how strongly the spare freedom is used to
            keep the shape of `reference`, relative to the cost of a move. It causes no offset.
        **options: See `Controller`.
    """

    def __init__(
        self,
        process: Process,
        *,
        setpoints: Values,
        weights: Values = None,
        pull: float = 1.0,
        **options: Any,
    ) -> None:
        self._check_options(options)
        layout = system_of(process).readout.layout
        self._setpoints = layout.fill(np.nan, setpoints, "setpoints")
        self._tracked = np.flatnonzero(~np.isnan(self._setpoints))
        if not len(self._tracked):
            raise ModelError("setpoints must name at least one output.")
        if not 0 <= pull < np.inf:
            raise ModelError(f"pull must be finite and not negative, not {pull!r}.")
        super().__init__(process, **options)
        # An output on a plateau has almost no reach, and would otherwise outweigh all others.
        sizes = np.fmax(self._scales, np.abs(self._setpoints - self._expected))
        self._weights = np.sqrt(layout.sizes_from(weights, sizes**-2.0, "weights"))[self._tracked]
        self._pull = pull
        self._reference = self._vector[: len(self._system.settings.inputs)].copy()
        self._explores = self._horizon > 1 and self._filter.relinearize and not self._limits.sides
        self._headway = Headway(len(self._moved))

    @property
    def setpoints(self) -> pd.Series:
        """The targets. Assign a dict to change some."""
        values = self._layout.unpack(self._setpoints)
        return pd.Series(
            {k: v for k, v in values.items() if not np.isnan(v).all()}, name="setpoints"
        )

    @setpoints.setter
    def setpoints(self, values: Values) -> None:
        self._retarget(self._merged_setpoints(values)[self._tracked])

    def _retarget(self, targets: np.ndarray) -> None:
        changed = self._setpoints.copy()
        changed[self._tracked] = targets
        if not np.array_equal(changed, self._setpoints, equal_nan=True):
            self._setpoints, self._headway = changed, Headway(len(self._moved))

    def _merged_setpoints(self, values: Values) -> np.ndarray:
        changed = self._layout.fill(self._setpoints, values, "setpoints")
        new = np.flatnonzero(np.isnan(self._setpoints) & ~np.isnan(changed))
        if len(new):
            raise ModelError(
                f"{self._layout.labels[new[0]]} is not controlled. Give it a set point when you "
                "build the controller."
            )
        return changed

    @property
    def reference(self) -> pd.Series:
        """The inputs that spare freedom is pulled to, at first the starting ones. Assignable."""
        return pd.Series(self._system.settings.inputs.unpack(self._reference), name="reference")

    @reference.setter
    def reference(self, values: Values) -> None:
        self._reference = self._system.settings.inputs.fill(self._reference, values, "reference")

    def _controlled(self) -> np.ndarray:
        return self._tracked

    def _damping(self) -> float:
        return self._headway.damping

    def _tracking(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        response = prediction.response(self._tracked, self._planner.moves) * self._weights[:, None]
        return response, (self._setpoints - prediction.free)[:, self._tracked] * self._weights

    def _cost(self, prediction: Prediction, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        planner = self._planner
        if self._headway.travel:
            away = (self._headway.detour - last[self._moved]) / planner.scale
            weight = 30 * np.sqrt(self._move_weights.max() + 1e-3)
            return weight * planner.total, weight * np.tile(away, planner.moves)
        response, error = self._tracking(prediction)
        spare, wanted = self._spare_freedom(prediction, last)
        strength = np.sqrt(self._pull * self._move_weights.mean())
        pull = strength * np.kron(np.eye(planner.moves), spare) @ planner.total
        return np.vstack([*response, pull]), np.append(
            error, np.tile(strength * wanted, planner.moves)
        )

    def _spare_freedom(
        self, prediction: Prediction, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Directions in which a pull causes no offset, and how far to go in each.

        They leave the outputs alone in the long run, and push against no limit. The aim is the
        reference's shape over the blocks; its level counts for little.
        """
        planner = self._planner
        away = (self._reference[self._moved] - last[self._moved]) / planner.scale
        shape = np.eye(len(away)) - 0.99 * planner.groups @ np.linalg.pinv(planner.groups)
        blocked, touching = prediction.steps[-1, self._tracked], planner.touching(last)
        while True:
            spare = np.linalg.svd(blocked)[2][len(blocked) :]
            wanted = np.linalg.lstsq(shape @ spare.T, shape @ away)[0]
            pushes = touching @ spare.T @ wanted
            if pushes.max(initial=0.0) < 1e-9:
                return spare, wanted
            blocked = np.vstack([blocked, touching[pushes.argmax()]])

    def _review(self, prediction: Prediction, moves: np.ndarray) -> str:
        response, error = self._tracking(prediction)
        noise = float(np.linalg.norm(self._filter.assumed.noise[self._tracked] * self._weights))
        now, free, left = (
            float(np.linalg.norm(e)) / noise
            for e in (error[0], error[-1], error[-1] - response[-1] @ moves)
        )
        headway, move = self._headway, moves[: len(self._moved)]
        if headway.travel:
            away = (headway.detour - self._vector[self._moved]) / self._planner.scale
            headway.follow(np.abs(away).max() < 1e-3, self._filter.gate.surprise)
            return "ok"
        headway.note(move, now, free, left)
        if self._explores and headway.may_search():
            search = Detour(self._filter, self._planner, self._setpoints, self._weights)
            found = search.find(
                self._filter.settings(self._vector), self._reference, left * noise / 4
            )
            if found is not None:
                _log.info("Taking a detour to inputs that reach the set points: %s", found)
                headway.set_out(found, self._horizon)
        if not (headway.given_up and left > 1):
            return "ok"
        if self._status != "unreachable":
            _log.warning("The set points are out of reach; holding the closest point instead.")
        return "unreachable"

    def _memory(self) -> memory.Places:
        own = {name: (self, f"_{name}") for name in ("setpoints", "reference")}
        headway = {f"headway_{name}": (self._headway, name) for name in vars(self._headway)}
        return super()._memory() | own | headway
