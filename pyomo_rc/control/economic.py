"""The economic controller: the best inputs that keep outputs within their limits."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from scipy import special

from pyomo_rc.control.controller import Controller, core_of
from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.design.goal import Goal


class EconomicController(Controller):
    """Optimizes the plant while it runs, with limits that hold on the way.

    Give `minimize` or `maximize`, or else `targets`. When a limit and the objective conflict, the
    limit wins.

    Args:
        process: The controller's model of the plant.
        minimize, maximize, subject_to: As in `optimize_css`. The objective is that of the state
            which the plan settles at. Constraints hold in every cycle, like `limits`.
        free: Another name for `manipulate`.
        risk: The chance that a true output is beyond its limit in a cycle. The margin follows the
            uncertainty of the estimate, and the scatter about predictions. By default it is 0.01
            with an objective; with `targets` there is no margin.
        targets: The cheapest value of each manipulated input. The objective is then the mean over
            the horizon of sum(cost * (input - target)²).
        costs: For `targets`. Default: 1 / (the input's typical size)².
        **options: See `Controller`. With an objective, `max_move` is 4 % of each input by
            default. A parameter in `estimate` that has no `Estimate` gets a prior that is
            narrower, the more strongly it acts on the plant.
    """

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
        **options: Any,
    ) -> None:
        self._check_options(options)
        optimizes = targets is None
        if sum(own is not None for own in (targets, minimize, maximize)) != 1:
            raise ModelError("Give one of minimize=, maximize= and targets=.")
        if costs is not None and optimizes:
            raise ModelError("costs= goes with targets=. Put costs in the objective instead.")
        if free is not None and options.setdefault("manipulate", free) is not free:
            raise ModelError("Give free= or manipulate=, not both.")
        risk = (self._tuning.defaults.risk if optimizes else 0.5) if risk is None else risk
        if not (isinstance(risk, float) and 0 < risk <= 0.5):
            raise ModelError(f"risk must be above 0 and at most 0.5, not {risk!r}.")
        system = system_of(process)
        design = Goal(system, minimize if optimizes else lambda _: 0, maximize, subject_to)
        deviations = float(special.ndtri(1 - risk))
        self._economic_goal = goal = EconomicGoal(
            system, design, options.get("manipulate"), deviations, targets, costs
        )
        super().__init__(process, **goal.with_plain_limits(options))

    def _goal(self) -> EconomicGoal:
        return self._economic_goal

    @property
    def margins(self) -> pd.Series:
        """How far inside its limits each limited output is kept now, in its units."""
        core = core_of(self)
        labels = [core.spec.outputs.labels[k] for k in core.spec.limits.entries]
        back_offs = core.spec.limits.back_offs(core.state.limits)[-1]
        return pd.Series(dict(zip(labels, back_offs, strict=True)), name="margins", dtype=float)
