"""The repetitive controller: hold outputs at their set points, cycle after cycle."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.control import memory
from pyomo_rc.control.detour import Detour
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.predictive import Controller
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of

_log = logging.getLogger(__name__)

_PATIENCE = 8
_STAY = 4
_SURPRISED = 8.0


class RepetitiveController(Controller):
    """Relinearizes its model each cycle, and solves a QP for the next inputs.

    It minimizes the weighted squared errors over the horizon plus the weighted squared moves.

    Args:
        process: The controller's model of the plant.
        setpoints: Targets by output. A `Sampled` output takes an array: a periodic reference.
        weights: The cost of each output's squared error. Default: 1 / (its reach by the inputs)².
        pull: With more input blocks than set points, how strongly the spare freedom is used to
            stay near `reference`, relative to the cost of a move. It causes no offset.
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
        self._explores = self._horizon > 1 and not self._limits.sides
        self._stuck = self._travel = 0
        self._detour = self._reference[self._moved]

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
            self._setpoints, self._stuck, self._travel = changed, 0, 0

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

    def _tracking(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        response = prediction.response(self._tracked, self._planner.moves) * self._weights[:, None]
        return response, (self._setpoints - prediction.free)[:, self._tracked] * self._weights

    def _cost(self, prediction: Prediction, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        planner = self._planner
        if self._travel:
            away = (self._detour - last[self._moved]) / planner.scale
            weight = 30 * np.sqrt(self._move_weights.max() + 1e-3)
            return weight * planner.total, weight * np.tile(away, planner.moves)
        response, error = self._tracking(prediction)
        # Directions that leave the outputs alone in the long run, where a pull causes no offset.
        spare = np.linalg.svd(prediction.steps[-1, self._tracked])[2][len(self._tracked) :]
        spare = spare * np.sqrt(self._pull * self._move_weights.mean())
        away = (self._reference[self._moved] - last[self._moved]) / planner.scale
        matrix = np.vstack([*response, np.kron(np.eye(planner.moves), spare) @ planner.total])
        return matrix, np.append(error, np.tile(spare @ away, planner.moves))

    def _review(self, prediction: Prediction, moves: np.ndarray) -> str:
        """A plan that leaves most of the error is stuck. Then search afield, ever more rarely."""
        response, error = self._tracking(prediction)
        left = float(np.linalg.norm(error[-1] - response[-1] @ moves))
        noise = np.linalg.norm(self._filter.assumed.noise[self._tracked] * self._weights)
        if self._travel:
            arrived = (
                np.abs((self._detour - self._vector[self._moved]) / self._planner.scale).max()
                < 1e-3
            )
            if self._filter.gate.surprise > _SURPRISED:  # the model that chose the detour was wrong
                self._travel = 1
            self._travel = min(self._travel, _STAY if arrived else self._travel) - 1
            return "ok"
        stuck = left > max(0.5 * np.linalg.norm(error[-1]), 0.2 * noise)
        self._stuck = (
            self._stuck + 1
            if stuck
            else self._stuck // 2
            if self._stuck < _PATIENCE
            else _PATIENCE // 2 - 1
        )
        doubled = self._stuck >= _PATIENCE // 2 and not self._stuck & (self._stuck - 1)
        if stuck and doubled and self._filter.relinearize and self._explores:
            search = Detour(self._filter, self._planner, self._setpoints, self._weights)
            found = search.find(self._filter.settings(self._vector), self._reference, left / 4)
            if found is not None:
                _log.info("Taking a detour to inputs that reach the set points: %s", found)
                self._detour, self._travel, self._stuck = found, self._horizon + _STAY, 0
        if self._stuck < _PATIENCE or left < noise:
            return "ok"
        if self._status != "unreachable":
            _log.warning("The set points are out of reach; holding the closest point instead.")
        return "unreachable"

    def _memory(self) -> memory.Places:
        names = "setpoints", "reference", "stuck", "travel", "detour"
        return super()._memory() | {name: (self, f"_{name}") for name in names}
