"""Simulate the instruments of a closed-loop run, which turn true outputs into measurements."""

from collections.abc import Sequence

import numpy as np

from pyomo_rc.control.online_optimizer import Driver
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout, Value, Values


class Instruments:
    """Adds noise, lost readings, and the controller's own `delays` and `intervals` to the outputs.

    The reading of output i at the end of cycle k is

        y_i[k - delay_i] + noise_i * e_i[k],    e_i[k] ~ N(0, 1).

    It is NaN with the probability missing_i, and whenever interval_i does not divide k - delay_i.

    Attributes:
        entries: Shape (readings,). The positions of the measured outputs among the plant's, which
            may be ordered differently from those of the controller's model.
    """

    def __init__(
        self,
        driver: Driver,
        plant_outputs: Layout,
        noise: Values,
        missing: Values,
        random: np.random.Generator,
    ) -> None:
        self._driver = driver
        self._random = random
        noise_deviations = plant_outputs.magnitudes_from(noise, 0.0, "noise")
        loss_probabilities = plant_outputs.magnitudes_from(missing, 0.0, "missing")
        if loss_probabilities.max(initial=0.0) > 1:
            raise ModelError("missing is a chance, from 0 to 1.")

        spec = driver.core.spec
        labels = [spec.outputs.labels[k] for k in driver.measured]
        for label in labels:
            if label not in plant_outputs:
                raise ModelError(f"The controller measures {label}, which the plant does not have.")
        self.entries = plant_outputs.select(labels)

        # These have the shape (readings,).
        self._noise_deviations = noise_deviations[self.entries]
        self._loss_probabilities = loss_probabilities[self.entries]
        self._delays = spec.noise_model.delays[driver.measured]
        self._intervals = np.nan_to_num(spec.intervals[driver.measured], nan=1)
        self._errors = np.zeros(len(self.entries))

    def draw_errors(self) -> None:
        """Draw the errors of a new cycle, NaN for no reading. All reads within it share them."""
        count = len(self.entries)
        self._errors = self._noise_deviations * self._random.standard_normal(count)
        is_lost = self._random.random(count) < self._loss_probabilities
        is_between_samples = (self._driver.core.cycle - self._delays) % self._intervals > 0
        self._errors[is_lost | is_between_samples] = np.nan

    def measure(self, outputs: np.ndarray, past_outputs: Sequence[np.ndarray]) -> np.ndarray:
        """Return the readings, from the true outputs of this cycle and of all earlier ones."""
        values = outputs[self.entries]
        for k in np.flatnonzero(self._delays):
            delay = self._delays[k]
            has_arrived = delay <= len(past_outputs)
            values[k] = past_outputs[-delay][self.entries[k]] if has_arrived else np.nan
        return values + self._errors

    def by_name(self, readings: np.ndarray) -> dict[str, Value]:
        """Arrange readings as `Controller.step` takes them, without outputs that have none."""
        layout = self._driver.core.spec.outputs
        outputs = np.full(len(layout), np.nan)
        outputs[self._driver.measured] = readings
        values = layout.unpack(outputs)
        return {name: value for name, value in values.items() if not np.isnan(value).all()}
