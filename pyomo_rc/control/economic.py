"""The economic controller: the cheapest inputs that keep outputs within their limits."""

from typing import Any

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.predictive import Controller
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process


class EconomicController(Controller):
    """Minimizes the mean over the horizon of sum(cost * (input - target)²), under soft `limits`.

    Args:
        process: The controller's model of the plant.
        targets: The cheapest value of each manipulated input.
        costs: The cost of each one's squared distance from it. Default: 1 / (its typical size)².
        **options: See `Controller`.
    """

    def __init__(
        self, process: Process, *, targets: Values, costs: Values = None, **options: Any
    ) -> None:
        self._check_options(options)
        super().__init__(process, **options)
        inputs, scale = self._system.settings.inputs, self._planner.scale
        self._targets = inputs.fill(np.nan, targets, "targets")[self._moved]
        if np.isnan(self._targets).any():
            missing = inputs.labels[self._moved[np.isnan(self._targets).argmax()]]
            raise ModelError(f"{missing} is manipulated, so it needs a value in targets.")
        given = inputs.sizes_from(costs, np.nan, "costs")[self._moved]
        self._costs = np.where(np.isnan(given), 1.0, given * scale**2)

    def _controlled(self) -> np.ndarray:
        return np.empty(0, int)

    def _cost(self, prediction: Prediction, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        planner = self._planner
        held = np.append(np.ones(planner.moves - 1), self._horizon - planner.moves + 1)
        weights = np.sqrt(np.kron(held / self._horizon, self._costs))
        away = np.tile((self._targets - last[self._moved]) / planner.scale, planner.moves)
        return weights[:, None] * planner.total, weights * away
