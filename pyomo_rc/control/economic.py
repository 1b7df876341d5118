"""The economic controller: the best inputs that keep the outputs within their limits.

This is the public class. Its cost is in `objective.py`, and its step in `pipeline.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from scipy import special

from pyomo_rc.control.controller import Controller, core_of, rejects_unknown_options
from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.dynamics.results import Result
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.uncertainty import EstimateOption
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.schedules import Table
from pyomo_rc.steady.design.goal import Goal

_RISK_WITHOUT_MARGIN = 0.5
"""An output that is held right at its limit is beyond it half of the time."""


class EconomicController(Controller):
    """Optimizes the plant while it runs, with limits that hold on the way.

    Give one of `minimize`, `maximize` and `targets`. When a limit and the objective conflict, the
    limit wins.

    Options that are given by name take a dict. `max_move`, `move_weights`, `noise` and `drift` also
    take one number for all. The defaults work in any units, since they follow each output's
    *scale*: how far steps of the inputs' typical sizes take it.

    Args:
        process: The controller's model of the plant.
        targets: The cheapest value of each manipulated input. The cost is then the mean over the
            horizon of sum(cost * (input - target)²).
        costs: The factors in that sum, by input. Default: 1 / (the input's typical size)².
        minimize: The objective, as in `optimize_css`. It is evaluated at the state that the plan
            settles at.
        maximize: The objective, if it is to be as large as possible.
        subject_to: The constraints, as in `optimize_css`. They hold in every cycle, like `limits`.
        free: Another name for `manipulate`.
        risk: The chance that a true output is beyond its limit in a cycle, up to 0.5. The margin
            follows the uncertainty of the estimate, and the scatter about predictions. Default:
            0.01 with an objective, and 0.5 (no margin) with `targets`.
        manipulate: The inputs that it may move. Default: all.
        measure: The outputs that it gets readings of. Default: those in a constraint or a limit.
        estimate: The parameters to track: names, or a dict from names to an `Estimate` or to
            (lower, upper). With an objective, one without an `Estimate` gets a prior that is
            narrower, the more strongly it acts on the plant. Default: none.
        horizon: The cycles that it predicts. Default: until the slowest mode has fallen to 5 %,
            from 4 to 120.
        moves: The control horizon: the cycles in which a plan may change the inputs.
        move_weights: The cost of each input's squared change from cycle to cycle. Default: 5 / (its
            typical size)² against an objective that is scaled to a slope of 1, and 0.01 / (its
            typical size)² with `targets`.
        bounds: Hard (lower, upper) by input. The model's own bounds and inequalities always hold.
        max_move: The hard limit on each input's change per cycle, in its units. Default: 4 % of its
            typical size with an objective, and none with `targets`.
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
        The feed of a simulated moving bed rises, while both purities stay above 0.95.

        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> model = smb.build(Q_I=4.3, Q_II=1.8, Q_F=0.7, Q_D=2.9)
        >>> purities = ["extract_purity", "raffinate_purity"]
        >>> controller = rc.EconomicController(
        ...     model,
        ...     maximize=lambda v: v["Q_F"],
        ...     subject_to=lambda v: [v[name] >= 0.95 for name in purities],
        ...     free=["Q_I", "Q_II", "Q_F"],
        ... )
        >>> run = rc.run_closed_loop(model, controller, cycles=3, start=rc.solve_css(model))
        >>> bool(controller.inputs["Q_F"] > 0.75), bool(run.outputs[purities].min().min() > 0.95)
        (True, True)
    """

    @rejects_unknown_options
    def __init__(
        self,
        process: Process,
        *,
        targets: Values = None,
        costs: Values = None,
        minimize: Callable[[Any], Any] | None = None,
        maximize: Callable[[Any], Any] | None = None,
        subject_to: Callable[[Any], Any] | None = None,
        free: Sequence[str] | None = None,
        risk: float | None = None,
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
        optimizes = targets is None
        if sum(goal is not None for goal in (targets, minimize, maximize)) != 1:
            raise ModelError("Give one of minimize=, maximize= and targets=.")
        if costs is not None and optimizes:
            raise ModelError("costs= goes with targets=. Put costs in the objective instead.")
        if manipulate is None:
            manipulate = free
        elif free is not None and free is not manipulate:
            raise ModelError("Give free= or manipulate=, not both.")
        if risk is None:
            risk = self._tuning.defaults.risk if optimizes else _RISK_WITHOUT_MARGIN
        if not (isinstance(risk, float) and 0 < risk <= _RISK_WITHOUT_MARGIN):
            raise ModelError(f"risk must be above 0 and at most 0.5, not {risk!r}.")
        system = system_of(process)
        design = Goal(system, minimize if optimizes else lambda _: 0, maximize, subject_to)
        sigmas = float(special.ndtri(1 - risk))  # the quantile of the normal distribution
        self._economic_goal = EconomicGoal(system, design, manipulate, sigmas, targets, costs)
        limits, bounds = self._economic_goal.merged_limits_and_bounds(limits, bounds)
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

    def _goal(self) -> EconomicGoal:
        return self._economic_goal

    @property
    def margins(self) -> pd.Series:
        """How far inside its limits each limited output is kept now, in its units."""
        core = core_of(self)
        labels = [core.spec.outputs.labels[k] for k in core.spec.limits.entries]
        back_offs = core.spec.limits.back_offs(core.state.limits)[-1]
        return pd.Series(dict(zip(labels, back_offs, strict=True)), name="margins", dtype=float)
