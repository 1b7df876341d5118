"""The repetitive controller: hold outputs at their set points, cycle after cycle."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.control.controller import Controller, core_of
from pyomo_rc.control.tracking import TrackingGoal, setpoints_by_name, with_setpoints
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process, system_of


class RepetitiveController(Controller):
    """Relinearizes its model each cycle, and solves a QP for the next inputs.

    It minimizes the weighted squared errors over the horizon plus the weighted squared moves.

    Args:
        process: The controller's model of the plant.
        setpoints: Targets by output. A `Sampled` output takes an array: a periodic reference.
            A range is a `Limit` or a tuple (lower, upper), such as (0.97, None) for "at least
            0.97". An output inside its range has no error.
        weights: The cost of each output's squared error. Default: 1 / (its reach by the inputs)².
        pull: With more input blocks than set points, how strongly the spare freedom is used to
            keep the shape of `reference`, relative to the cost of a move. It causes no offset.
        detours: When stuck short of the set points, it may move the product further off for a
            while, under the alarm "detour": to reach inputs that meet them, or to test another
            fit. False forbids that, and so do output `limits`.
        **options: See `Controller`.
    """

    def __init__(
        self,
        process: Process,
        *,
        setpoints: Values,
        weights: Values = None,
        pull: float = 1.0,
        detours: bool = True,
        **options: Any,
    ) -> None:
        self._check_options(options)
        layout = system_of(process).readout.layout
        ends = with_setpoints(layout, np.full((2, len(layout)), np.nan), setpoints)
        if np.isnan(ends).all():
            raise ModelError("setpoints must name at least one output.")
        if not 0 <= pull < np.inf:
            raise ModelError(f"pull must be finite and not negative, not {pull!r}.")
        given = layout.sizes_from(weights, np.nan, "weights")
        self._tracking_goal = TrackingGoal(ends, given, pull, bool(detours))
        super().__init__(process, **options)

    def _goal(self) -> TrackingGoal:
        return self._tracking_goal

    @property
    def setpoints(self) -> pd.Series:
        """The targets. Assign a dict to change some, from any thread."""
        core = core_of(self)
        values = setpoints_by_name(core.spec.outputs, core.target.setpoints)
        return pd.Series(values, name="setpoints")

    @setpoints.setter
    def setpoints(self, values: Values) -> None:
        core = core_of(self)
        with core.lock:
            core.retarget(core.setpoints_with(values))

    @property
    def reference(self) -> pd.Series:
        """The inputs that spare freedom is pulled to, at first the starting ones. Assignable."""
        core = core_of(self)
        return series(core.spec.system.settings.inputs.unpack(core.target.reference), "reference")

    @reference.setter
    def reference(self, values: Values) -> None:
        core = core_of(self)
        inputs = core.spec.system.settings.inputs
        core.target.reference = inputs.fill(core.target.reference, values, "reference")
