"""A controller's plan as users see it: tables and a figure, made from the state after a step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.control.assessment import MoveSuppression, max_move_fraction
from pyomo_rc.control.core import Core
from pyomo_rc.control.moves import ActiveConstraint
from pyomo_rc.control.objective import EconomicObjective
from pyomo_rc.dynamics.results import cycle_table
from pyomo_rc.errors import listing, unknown_name
from pyomo_rc.modeling.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOTICEABLE_SUPPRESSION = 1.01
"""A factor below this shortens a move by less than 1 %, and is not reported."""
_BAND_SIGMAS = 2.0
"""Standard deviations on each side of a prediction in a figure."""


class Plan:
    """What a controller intends after a step, and what it expects; from `controller.plan`.

    Tables have a row for each cycle of the horizon, by the numbers that `step` uses. The first row
    is the cycle that runs now. Later steps do not change a plan.
    """

    def __init__(self, core: Core) -> None:
        spec, state, plan = core.spec, core.state, core.state.plan
        self._spec = spec
        self._first_cycle = core.cycle
        horizon = len(plan.outputs)
        settings = spec.planner.planned_settings(plan.base_settings, plan.moves)
        cycles = core.cycle + np.arange(len(settings))
        settings += state.forecast.vectors(plan.base_settings, cycles) - plan.base_settings
        self._settings = settings[np.minimum(np.arange(horizon), len(settings) - 1)]
        self._settings[0, spec.manipulated] = state.loop.settings[spec.manipulated]
        self._outputs = plan.outputs
        self._output_std = core.estimator.prediction_std(horizon, future_noise=True)
        self._setpoints = state.target.setpoints if state.target else None
        self._active = _active_constraints(core)
        self._held_back = _suppression_causes(core)

    def _table(self, layout: Layout, rows: np.ndarray) -> pd.DataFrame:
        index = pd.RangeIndex(self._first_cycle, self._first_cycle + len(rows), name="cycle")
        return cycle_table(layout, rows.copy()).set_axis(index)

    @property
    def inputs(self) -> pd.DataFrame:
        """The planned inputs. Only the first row is applied; each step plans the others anew."""
        return self._table(self._spec.system.settings.inputs, self._settings)

    @property
    def outputs(self) -> pd.DataFrame:
        """The outputs that the planned inputs are predicted to give."""
        return self._table(self._spec.outputs, self._outputs)

    @property
    def deviations(self) -> pd.DataFrame:
        """The standard deviation of each prediction, if the inputs follow the plan.

        It holds the estimate's uncertainty, and the drifts and upsets to come, but not the sensors'
        noise. It is linearized at the last cycle, and takes the model's form to be right.
        """
        return self._table(self._spec.outputs, self._output_std)

    @property
    def active(self) -> pd.DataFrame:
        """The constraints that are active or violated: a row of `cycle`, `name` and `kind` each.

        The kinds are "lower bound", "upper bound", "max_move" and "model inequality" for inputs,
        and "lower limit" and "upper limit" for outputs, with any back-off.
        """
        rows = [(self._first_cycle + cycle, name, kind) for cycle, name, kind in self._active]
        return pd.DataFrame(rows, columns=["cycle", "name", "kind"])

    @property
    def held_back(self) -> dict[str, str]:
        """Why the move is smaller than the model alone would make it; empty if it is not.

        Each cause has a sentence. The causes are "model_error", "uncertain_prediction",
        "doubtful_fit", "oscillation" and "nonlinearity". Constraints are in `active`.
        """
        return dict(self._held_back)

    def plot(
        self, names: Sequence[str] | None = None, *, axes: Axes | Sequence[Axes] | None = None
    ) -> Figure:
        """Draw the predicted outputs with two standard deviations, and the planned inputs.

        Args:
            names: Outputs and inputs, a panel each. Default: the controlled and manipulated ones.
            axes: Matplotlib axes to draw on, one for each panel. Default: a new figure.

        Returns:
            The figure.

        Raises:
            ModelError: If a name is neither an input nor an output.
        """
        spec = self._spec
        if names is None:
            outputs, inputs = spec.outputs, spec.system.settings.inputs
            names = _names_of(outputs, spec.noise_model.controlled) + _names_of(
                inputs, spec.manipulated
            )
        elif isinstance(names, str):
            names = [names]
        return plotting.panels([self._panel(name) for name in names], axes, self._first_cycle)

    def _panel(self, name: str) -> plotting.Panel:
        spec, inputs = self._spec, self._spec.system.settings.inputs
        label = plotting.label(name, spec.system.units)
        if name in inputs:
            blocks = np.isin(spec.manipulated, inputs.where(name))
            bounds = np.unique([spec.planner.lower[blocks], spec.planner.upper[blocks]]).tolist()
            values = self._settings[:, inputs.where(name)]
            return plotting.Panel(label, values, held=True, limits=bounds)
        if name not in spec.outputs:
            raise unknown_name(name, "input or output", [*inputs.sizes, *spec.outputs.sizes])
        entries = spec.outputs.where(name)
        ends = np.empty(0) if self._setpoints is None else np.unique(self._setpoints[:, entries])
        ends = ends[np.isfinite(ends)]
        return plotting.Panel(
            label,
            self._outputs[:, entries],
            setpoints=np.tile(ends, (len(self._outputs), 1)) if len(ends) else None,
            limits=[side.value for side in spec.limits.sides if side.entry in entries],
            band=_BAND_SIGMAS * self._output_std[:, entries],
        )

    def __repr__(self) -> str:
        active = listing(dict.fromkeys(f"{name} ({kind})" for _, name, kind in self._active), 4)
        return (
            f"<Plan of {len(self._outputs)} cycles from cycle {self._first_cycle}; active: "
            f"{active}; held back by: {listing(self._held_back)}>"
        )


def _names_of(layout: Layout, entries: np.ndarray) -> list[str]:
    """Return the names in the layout that have one of these entries."""
    return [name for name in layout.sizes if np.isin(layout.where(name), entries).any()]


def _active_constraints(core: Core) -> list[ActiveConstraint]:
    """List the plan's active hard and soft constraints, sorted by cycle."""
    spec, plan = core.spec, core.state.plan
    fraction = max_move_fraction(spec, plan.suppression.prod())
    active = spec.planner.active_constraints(plan.base_settings, plan.moves, fraction)
    soft = [(spec.outputs.labels[side.entry], side.sign) for side in spec.limits.sides]
    if isinstance(spec.objective, EconomicObjective):
        general = spec.objective.goal.general_sides
        soft += [(f"subject_to[{side.constraint}]", side.sign) for side in general]
    for constraint, cycle in plan.active.astype(int).tolist():
        name, sign = soft[constraint]
        active.append(ActiveConstraint(cycle, name, "upper limit" if sign > 0 else "lower limit"))
    return sorted(active)


def _suppression_causes(core: Core) -> dict[str, str]:
    """Return the contents of `Plan.held_back`."""
    state = core.state
    explanations = {
        "model_error": f"Predicted changes may be off by {state.assessment.model_error:.0%}",
        "uncertain_prediction": "Readings are rare or missing, so the prediction is unchecked",
        "doubtful_fit": "The fit has missed a reading, or another may replace it",
        "oscillation": "The loop has swung to and fro",
    }
    causes = {
        name: f"{explanations[name]}. That alone cuts the move to {1 / factor:.0%}."
        for name, factor in zip(MoveSuppression._fields, state.plan.suppression, strict=True)
        if factor > _NOTICEABLE_SUPPRESSION
    }
    detuning = state.oscillation.detuning
    if not core.spec.is_stable and detuning > _NOTICEABLE_SUPPRESSION:
        causes["oscillation"] = f"The loop has swung, so moves cost {detuning:.3g} times as much."
    if state.plan.was_replanned:
        causes["nonlinearity"] = "The linear prediction did not hold, so the plan was made anew."
    return causes
