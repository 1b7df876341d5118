"""The internal interface of a controller: its specification, its state, and changes to that state.

Closed loops, live loops and the online optimizer get it from `controller.core_of`.
"""

import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.controller_state import ControllerState, TargetState
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.supervisor import SupervisorState
from pyomo_rc.control.tracking import with_setpoints
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Schedule


@dataclass
class Core:
    """What lies behind a public `Controller`.

    Attributes:
        process: The model as it was given, before its meshes were fitted.
        lock: Keeps another thread from changing a target in the middle of a step.
    """

    process: Process
    spec: ControlSpec
    state: ControllerState
    lock: AbstractContextManager[bool] = field(default_factory=threading.RLock)

    @property
    def estimator(self) -> Estimator:
        return Estimator(self.spec.estimator, self.state.estimator)

    @property
    def target(self) -> TargetState:
        """The set points and what goes with them. An economic controller raises ModelError."""
        if self.state.target is None:
            raise ModelError("This controller has no set points.")
        return self.state.target

    @property
    def cycle(self) -> int:
        """The number of the running cycle."""
        return self.state.cycle

    def estimated_settings(self) -> np.ndarray:
        """Return the present settings with the estimated parameters, but without any upsets."""
        settings = self.state.loop.settings.copy()
        settings[self.spec.noise_model.estimated.entries] = self.estimator.estimates()
        return settings

    def assign(self, settings: np.ndarray) -> None:
        """Overrule the inputs, the parameters and their estimates. This invalidates the plan."""
        self.estimator.assign(settings)
        self.state.loop.settings = settings
        self.state.plan = self.state.plan.invalidated()

    def set_forecast(self, forecast: Schedule) -> None:
        """Replace the forecast. Its rows up to the running cycle take effect at once."""
        labels = self.spec.system.settings.layout.labels
        reserved = {
            "moves": self.spec.manipulated,
            "estimates": self.spec.noise_model.estimated.entries,
        }
        for verb, entries in reserved.items():
            for k in np.intersect1d(forecast.entries, entries):
                raise ModelError(
                    f"The controller {verb} {labels[k]}, so it takes no forecast of it."
                )
        state = self.state
        state.forecast = forecast
        state.loop.settings = state.apply_forecast(state.loop.settings, self.cycle)

    def orders(self, entries: np.ndarray) -> dict[str, Value]:
        """Return the present values, by name, of the inputs that have one of these entries."""
        inputs = self.spec.system.settings.inputs
        return {
            name: value
            for name, value in inputs.unpack(self.state.loop.settings).items()
            if np.isin(inputs.where(name), entries).any()
        }

    def setpoints_with(self, values: Values) -> np.ndarray:
        """Return the set points (2, outputs) with `values` put in, but change nothing.

        Only outputs that have a set point already may be named.
        """
        old, layout = self.target.setpoints, self.spec.outputs
        new = with_setpoints(layout, old, values)
        if len(added := np.flatnonzero(np.isnan(old[0]) & ~np.isnan(new[0]))):
            raise ModelError(
                f"{layout.labels[added[0]]} is not controlled. Give it a set point when you build "
                "the controller."
            )
        return new

    def change_setpoints(self, setpoints: np.ndarray) -> None:
        """Change the set points (2, outputs), and reset what was learnt about the old ones."""
        target, assessment = self.target, self.state.assessment
        if np.array_equal(setpoints, target.setpoints, equal_nan=True):
            return
        target.setpoints = setpoints
        target.supervisor = SupervisorState()
        target.entry_points = np.nan
        self.state.oscillation.reset_count()
        # No move has yet tested the model's gain on the way to the new set points.
        assessment.model_error = max(assessment.model_error, self.spec.initial_model_error)
