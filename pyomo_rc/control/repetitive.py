"""The repetitive controller: hold outputs at their set points, cycle after cycle.

This is the public class. Its cost is in `tracking.py`, and its step in `pipeline.py`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.control.controller import Controller, core_of, rejects_unknown_options
from pyomo_rc.control.tracking import TrackingGoal, setpoints_by_name, with_setpoints
from pyomo_rc.dynamics.results import Result
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.uncertainty import EstimateOption
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.schedules import Table


class RepetitiveController(Controller):
    """Holds outputs at their set points, by model predictive control from cycle to cycle.

    After each cycle it fits its model to the recent readings, linearizes it, and solves a QP for
    the next inputs. The QP minimizes the weighted squared errors over the horizon plus the weighted
    squared moves.

    Options that are given by name take a dict. `max_move`, `move_weights`, `noise` and `drift` also
    take one number for all. The defaults work in any units, since they follow each output's
    *scale*: how far steps of the inputs' typical sizes take it.

    Args:
        process: The controller's model of the plant.
        setpoints: Targets by output. A `Sampled` output takes an array: a periodic reference.
            A range is a `Limit` or a tuple (lower, upper), such as (0.97, None) for "at least
            0.97". An output inside its range has no error.
        weights: The cost of each output's squared error. Default: 1 / (its scale)², or
            1 / (its starting error)² if that is less.
        pull: With more input blocks than set points, how strongly the spare freedom is used to
            keep the shape of `reference`, relative to the cost of a move. It causes no offset.
        detours: Whether a controller that is stuck short of its set points may move the product
            further off for a while, under the alarm "detour": to reach inputs that meet them, or
            to test another fit. Output `limits` forbid that too.
        manipulate: The inputs that it may move. Default: all.
        measure: The outputs that it gets readings of. Default: those with a set point or a limit.
        estimate: The parameters to track: names, or a dict from names to an `Estimate` or to
            (lower, upper). Default: none, so that only the outputs' biases adapt.
        horizon: The cycles that it predicts. Default: until the slowest mode has fallen to 5 %,
            from 4 to 120.
        moves: The control horizon: the cycles in which a plan may change the inputs.
        move_weights: The cost of each input's squared change from cycle to cycle. Default: 0.01 /
            (its typical size)².
        bounds: Hard (lower, upper) by input. The model's own bounds and inequalities always hold.
        max_move: The hard limit on each input's change per cycle, in its units. Default: none.
        limits: Soft limits by output: a `Limit` or (lower, upper).
        noise: The standard deviation of each measurement's random error, in its units. Default:
            0.001 of the output's scale.
        drift: The standard deviation per cycle of the change in each output's bias. Its ratio to
            `noise` sets how fast an offset is learnt. Default: the noise for a controlled output of
            a stable plant without `estimate`, and else 0.05 of it.
        process_noise: The standard deviation of random upsets per cycle, by state, input or
            parameter. Default: none, or small upsets of the states if the plant is not stable.
        delays: The cycles by which each measurement arrives late. Default: 0.
        gate: A reading this many standard deviations from its prediction is an outlier until others
            confirm it. None accepts every possible reading, and turns off the detection of jumps,
            the search for other fits and the move suppression.
        relinearize: False keeps the model as linearized at the starting steady state.
        in_cycle: True decides again at the start of each input block; see `decision_times`.
        inputs: The inputs' starting values. Default: the nominal ones.
        parameters: The parameters' starting values. Default: the nominal ones.
        start: The plant's state now, as in `simulate`. Default: the model's cyclic steady state.
        solver: The QP solver, by name or as a Pyomo solver. With "highs", pounce takes over any QP
            on which HiGHS fails.
        window: The cycles that the estimator fits. Default: 24, or fewer if each holds much data or
            the plant is unstable.
        check_grid: Whether to check the grid as `solve_css` does, once, at the start. The grid then
            stays as it is.
        intervals: The cycles from one reading to the next, for a sensor that reports rarely.
            Default: learnt from its readings.
        forecast: The coming values of parameters and of inputs that it does not move, by cycle; see
            the property `forecast`. Default: they stay as they are.

    Raises:
        ModelError: If an option is unknown or not valid, or names something that the model lacks.
        ConvergenceError: If the model cannot be solved at the start.

    Warns:
        ResultWarning: If `check_grid` finds the grid too coarse.

    Examples:
        Two zone flows bring a simulated moving bed to the purities that are asked for.

        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> model = smb.build()
        >>> setpoints = {"extract_purity": 0.96, "raffinate_purity": 0.93}
        >>> controller = rc.RepetitiveController(
        ...     model, setpoints=setpoints, manipulate=["Q_I", "Q_II"]
        ... )
        >>> plant = rc.SimulatedPlant(model, start=rc.solve_css(model))
        >>> inputs = {}
        >>> for _ in range(15):
        ...     outputs = plant.advance(inputs)
        ...     inputs = controller.step(outputs)
        >>> [round(float(outputs[name]), 2) for name in setpoints]
        [0.96, 0.93]
        >>> controller.status, controller.alarms
        ('ok', ())
    """

    @rejects_unknown_options
    def __init__(
        self,
        process: Process,
        *,
        setpoints: Values,
        weights: Values = None,
        pull: float = 1.0,
        detours: bool = True,
        manipulate: Sequence[str] | None = None,
        measure: Sequence[str] | None = None,
        estimate: EstimateOption = (),
        horizon: int | None = None,
        moves: int = 4,
        move_weights: Values = None,
        bounds: Values = None,
        max_move: Values = None,
        limits: Values = None,
        noise: Values = None,
        drift: Values = None,
        process_noise: Values = None,
        delays: Values = None,
        gate: float | None = 5.0,
        relinearize: bool = True,
        in_cycle: bool = False,
        inputs: Values = None,
        parameters: Values = None,
        start: Result | Values = None,
        solver: Any = "highs",
        window: int | None = None,
        check_grid: bool = True,
        intervals: Values = None,
        forecast: Table = None,
    ) -> None:
        layout = system_of(process).readout.layout
        ends = with_setpoints(layout, np.full((2, len(layout)), np.nan), setpoints)
        if np.isnan(ends).all():
            raise ModelError("setpoints must name at least one output.")
        if not 0 <= pull < np.inf:
            raise ModelError(f"pull must be finite and not negative, not {pull!r}.")
        error_weights = layout.magnitudes_from(weights, np.nan, "weights")
        self._tracking_goal = TrackingGoal(ends, error_weights, pull, bool(detours))
        super().__init__(
            process,
            manipulate=manipulate,
            measure=measure,
            estimate=estimate,
            horizon=horizon,
            moves=moves,
            move_weights=move_weights,
            bounds=bounds,
            max_move=max_move,
            limits=limits,
            noise=noise,
            drift=drift,
            process_noise=process_noise,
            delays=delays,
            gate=gate,
            relinearize=relinearize,
            in_cycle=in_cycle,
            inputs=inputs,
            parameters=parameters,
            start=start,
            solver=solver,
            window=window,
            check_grid=check_grid,
            intervals=intervals,
            forecast=forecast,
        )

    def _goal(self) -> TrackingGoal:
        return self._tracking_goal

    @property
    def setpoints(self) -> pd.Series:
        """The targets, as a copy. Assign a dict to change some, from any thread."""
        core = core_of(self)
        values = setpoints_by_name(core.spec.outputs, core.target.setpoints)
        return pd.Series(values, name="setpoints")

    @setpoints.setter
    def setpoints(self, values: Values) -> None:
        core = core_of(self)
        with core.lock:
            core.change_setpoints(core.setpoints_with(values))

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
