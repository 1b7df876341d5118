"""A controller as the rest of the library sees it: its specification, and its present state."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState, TargetState
from pyomo_rc.control.supervisor import Progress
from pyomo_rc.control.tracking import with_setpoints
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Schedule


@dataclass
class Core:
    """`process` is the model as it was given, before its meshes were fitted.

    The `lock` keeps another thread from changing a target in the middle of a step.
    """

    process: Process
    spec: ControlSpec
    state: ControllerState
    lock: Any = field(default_factory=threading.RLock)

    @property
    def estimator(self) -> Estimator:
        return Estimator(self.spec.estimator, self.state.estimator)

    @property
    def target(self) -> TargetState:
        if self.state.target is None:
            raise ModelError("This controller has no set points.")
        return self.state.target

    @property
    def cycle(self) -> int:
        return self.state.cycle

    def believed(self) -> np.ndarray:
        """The settings with the estimates, but without the passing upsets of this cycle."""
        vector = self.state.loop.settings.copy()
        vector[self.spec.assumed.estimated.entries] = self.estimator.estimates()
        return vector

    def assign(self, vector: np.ndarray) -> None:
        """Take inputs and parameters from outside."""
        self.estimator.assign(vector)
        self.state.loop.settings, self.state.plan = vector, self.state.plan.outdated()

    def expect(self, forecast: Schedule) -> None:
        """Take a new forecast. Its rows up to the running cycle hold from now on."""
        labels = self.spec.system.settings.layout.labels
        taken = {"moves": self.spec.moved, "estimates": self.spec.assumed.estimated.entries}
        for verb, entries in taken.items():
            for k in np.intersect1d(forecast.entries, entries):
                raise ModelError(
                    f"The controller {verb} {labels[k]}, so it takes no forecast of it."
                )
        state = self.state
        state.forecast = forecast
        state.loop.settings = state.follow_forecast(state.loop.settings, self.cycle)

    def orders(self, entries: np.ndarray) -> dict[str, Value]:
        """The present values of the inputs that have one of these entries."""
        inputs = self.spec.system.settings.inputs
        everything = inputs.unpack(self.state.loop.settings)
        return {k: v for k, v in everything.items() if np.isin(inputs.where(k), entries).any()}

    def setpoints_with(self, values: Values) -> np.ndarray:
        """The set points with these put in. Only outputs that have one may be named."""
        old, layout = self.target.setpoints, self.spec.outputs
        new = with_setpoints(layout, old, values)
        if len(added := np.flatnonzero(np.isnan(old[0]) & ~np.isnan(new[0]))):
            raise ModelError(
                f"{layout.labels[added[0]]} is not controlled. Give it a set point when you build "
                "the controller."
            )
        return new

    def retarget(self, setpoints: np.ndarray) -> None:
        if not np.array_equal(setpoints, self.target.setpoints, equal_nan=True):
            self.target.setpoints, self.target.progress = setpoints, Progress()
            self.target.aims = np.nan
            self.state.oscillation.excuse()
            caution = self.state.caution  # the model's gain is untested on the new way
            caution.model_error = max(caution.model_error, self.spec.first_model_error)
