"""A controller's plan, as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.control.assessment import Suppression, pace
from pyomo_rc.control.core import Core
from pyomo_rc.control.objective import Economics
from pyomo_rc.dynamics.results import table
from pyomo_rc.errors import listing, unknown_name
from pyomo_rc.modeling.layout import Layout

_NOTICEABLE = 1.01
"""A part of the move suppression below this shortens a move by less than 1 %."""
_BAND = 2.0
"""Standard deviations on each side of a prediction in a figure."""


class Plan:
    """What a controller intends after a step, and what it expects; from `controller.plan`.

    Tables have a row for each cycle of the horizon, by the numbers that `step` uses. The first row
    is the cycle that runs now. Later steps do not change a plan.
    """

    def __init__(self, core: Core) -> None:
        spec, plan = core.spec, core.state.plan
        self._spec, self._first = spec, core.cycle
        horizon = len(plan.outputs)
        settings = np.array(spec.planner.settings(plan.last, plan.moves))
        ahead = core.cycle + np.arange(len(settings))
        settings += core.state.forecast.vectors(plan.last, ahead) - plan.last
        self._settings = settings[np.minimum(np.arange(horizon), len(settings) - 1)]
        self._settings[0, spec.moved] = core.state.loop.settings[spec.moved]
        self._outputs = plan.outputs
        self._deviations = core.estimator.prediction_deviations(horizon, drifting=True)
        self._setpoints = core.state.target.setpoints if core.state.target else None
        self._active = _active_constraints(core)
        self._held_back = _reasons(core)

    def _table(self, layout: Layout, rows: np.ndarray) -> pd.DataFrame:
        index = pd.RangeIndex(self._first, self._first + len(rows), name="cycle")
        return table(layout, rows.copy()).set_axis(index)

    @property
    def inputs(self) -> pd.DataFrame:
        """The planned inputs. Only the first row is applied; each step plans the others anew."""
        return self._table(self._spec.system.settings.inputs, self._settings)

    @property
    def outputs(self) -> pd.DataFrame:
        """The outputs that they are predicted to give."""
        return self._table(self._spec.outputs, self._outputs)

    @property
    def deviations(self) -> pd.DataFrame:
        """The standard deviation of each prediction, if the inputs follow the plan.

        It holds the estimate's uncertainty, and the drifts and upsets to come, but not the sensors'
        noise. It is linearized at the last cycle, and takes the model's form to be right.
        """
        return self._table(self._spec.outputs, self._deviations)

    @property
    def active(self) -> pd.DataFrame:
        """The constraints that the plan meets or breaks: a row of `cycle`, `name` and `kind`.

        The kinds are "lower bound", "upper bound", "max_move" and "model inequality" for inputs,
        and "lower limit" and "upper limit" for outputs, with any back-off.
        """
        rows = [(self._first + cycle, name, kind) for cycle, name, kind in self._active]
        return pd.DataFrame(rows, columns=["cycle", "name", "kind"])

    @property
    def held_back(self) -> dict[str, str]:
        """Why the move is smaller than the model alone would make it; empty if it is not.

        Each cause has a sentence. The causes are "model_error", "uncertain_prediction",
        "doubtful_fit", "oscillation" and "nonlinearity". Constraints are in `active`.
        """
        return dict(self._held_back)

    def plot(self, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Draw predicted outputs with two standard deviations, and planned inputs.

        Args:
            names: Outputs and inputs, a panel each. Default: those that are controlled or moved.
            axes: Matplotlib axes to draw on, one for each panel.

        Returns:
            The figure.
        """
        spec = self._spec
        if names is None:
            labels = [spec.outputs.labels[k] for k in spec.assumed.controlled]
            labels += [spec.system.settings.layout.labels[k] for k in spec.moved]
            names = list(dict.fromkeys(label.split("[")[0] for label in labels))
        chosen = [names] if isinstance(names, str) else names
        return plotting.panels([self._panel(name) for name in chosen], axes, self._first)

    def _panel(self, name: str) -> plotting.Panel:
        spec, inputs = self._spec, self._spec.system.settings.inputs
        label = plotting.label(name, spec.system.units)
        if name in inputs:
            own = np.isin(spec.moved, inputs.where(name))
            bounds = np.unique([spec.planner.lower[own], spec.planner.upper[own]]).tolist()
            values = self._settings[:, inputs.where(name)]
            return plotting.Panel(label, values, held=True, limits=bounds)
        if name not in spec.outputs:
            raise unknown_name(name, "input or output", [*inputs.sizes, *spec.outputs.sizes])
        places = spec.outputs.where(name)
        ends = np.empty(0) if self._setpoints is None else np.unique(self._setpoints[:, places])
        ends = ends[np.isfinite(ends)]
        return plotting.Panel(
            label,
            self._outputs[:, places],
            setpoints=np.tile(ends, (len(self._outputs), 1)) if len(ends) else None,
            limits=[side.value for side in spec.limits.sides if side.entry in places],
            band=_BAND * self._deviations[:, places],
        )

    def __repr__(self) -> str:
        active = listing(dict.fromkeys(f"{name} ({kind})" for _, name, kind in self._active), 4)
        return (
            f"<Plan of {len(self._outputs)} cycles from cycle {self._first}; active: "
            f"{active}; held back by: {listing(self._held_back)}>"
        )


def _active_constraints(core: Core) -> list[tuple[int, str, str]]:
    """Each by its cycle in the plan, its name and its kind."""
    spec, plan = core.spec, core.state.plan
    soft = [(spec.outputs.labels[side.entry], side.sign) for side in spec.limits.sides]
    if isinstance(spec.objective, Economics):
        soft += spec.objective.goal.side_names()
    found = spec.planner.active(plan.last, plan.moves, pace(spec, plan.suppression.prod()))
    for constraint, cycle in plan.active.astype(int).tolist():
        name, sign = soft[constraint]
        found.append((cycle, name, "upper limit" if sign > 0 else "lower limit"))
    return sorted(found)


def _reasons(core: Core) -> dict[str, str]:
    state = core.state
    causes = {
        "model_error": f"Predicted changes may be off by {state.caution.model_error:.0%}",
        "uncertain_prediction": "Readings are rare or missing, so the prediction is unchecked",
        "doubtful_fit": "The fit has missed a reading, or another may replace it",
        "oscillation": "The loop has swung to and fro",
    }
    found = {
        name: f"{causes[name]}. That alone cuts the move to {1 / part:.0%}."
        for name, part in zip(Suppression._fields, state.plan.suppression, strict=True)
        if part > _NOTICEABLE
    }
    if not core.spec.stable and (detuning := state.oscillation.detuning) > _NOTICEABLE:
        found["oscillation"] = f"The loop has swung, so moves cost {detuning:.3g} times as much."
    if state.plan.shortened:
        found["nonlinearity"] = "The linear prediction did not hold, so the plan was made anew."
    return found
