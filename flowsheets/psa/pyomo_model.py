"""Write a plant's beds into a Pyomo model, with a `Phase` for each interval of its schedule.

With one bed, each step has a block of its name that holds the bed's variables. With several, the
blocks are `interval_1.bed[0]` and so on. Each interval's time set runs from 0 to 1.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_rc as rc
from flowsheets.psa.balances import add_balances, add_variables, state_names
from flowsheets.psa.bed import ambient_temperature
from flowsheets.psa.boundary_conditions import BoundaryConditions
from flowsheets.psa.description import PlantDescription, check_plant
from flowsheets.psa.fluxes import BedContext, fluxes_at
from flowsheets.psa.schedule import Slot, duration_of, make_schedule
from flowsheets.psa.settings import BAR, Settings, nominal_value
from flowsheets.psa.state import discretize
from flowsheets.psa.steps import Step, has_pressure_ramp, is_inlet, is_self_equalization, open_ends
from flowsheets.units import split_edges

_TIME_EDGES = (0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1)
"""The edges of an interval's time elements. They crowd at its start, where the pressure moves."""
_PRESSURIZATION_EDGES = (0, 1e-4, 3e-4, 1e-3, 2.5e-3, *_TIME_EDGES[1:])
"""Those of a pressurization. From a vacuum, the pressure doubles within hundredths of a second."""
_VARIABLE_UNITS = {"c": "mol/m³", "q": "mol/kg", "T": "K", "Tw": "K"}


class PlantModel:
    """Adds a plant's equations to a Pyomo model, which already holds its inputs and parameters.

    Attributes:
        times: The time set of each interval.
        blocks: The block of each bed in each interval, as `blocks[interval][bed]`.
        phases: The `Phase` of each interval.
    """

    def __init__(self, model: Any, plant: PlantDescription) -> None:
        self._model = model
        self.plant = plant
        self.settings = p = Settings(model)
        check_plant(plant, p)
        names = {name for step in plant.steps for name in duration_of(step).names}
        durations = {name: nominal_value(p, name, f"The duration {name}") for name in names}
        self.schedule = make_schedule(plant.steps, plant.beds, durations)
        self._column = discretize(plant.bed, plant.scheme, plant.smoothing, p)
        self.times: list[Any] = []
        self.blocks: list[list[Any]] = []
        self._conditions: list[list[BoundaryConditions]] = []
        self._boundary_states: list[str] = []
        intervals = range(len(self.schedule.intervals))
        for interval in intervals:
            self._add_interval(interval)
        self._add_pressure_order()
        self._add_coincidences()
        self.phases = [self._phase(interval) for interval in intervals]

    def variable_units(self) -> dict[str, str]:
        """Return the units of time, and of the variables that these beds have."""
        names = state_names(self.blocks[0][0])
        return {"time": "s"} | {name: _VARIABLE_UNITS[name] for name in names}

    def _add_interval(self, interval: int) -> None:
        plant, model, beds = self.plant, self._model, range(self.plant.beds)
        name = plant.steps[interval].name if plant.beds == 1 else f"interval_{interval + 1}"
        if hasattr(model, name):
            raise rc.ModelError(
                f"A step cannot be named {name!r}, which Pyomo or a setting has taken."
            )
        parent = pyo.Block()
        model.add_component(name, parent)
        parent.t = time = ContinuousSet(bounds=(0, 1))
        if plant.beds > 1:
            parent.bed = pyo.Block(beds)
        blocks = [parent] if plant.beds == 1 else [parent.bed[k] for k in beds]
        conditions = [BoundaryConditions(plant, self.schedule, Slot(interval, k)) for k in beds]
        for k, (b, condition) in enumerate(zip(blocks, conditions, strict=True)):
            step, pressure = condition.step, self._initial_pressure(k)
            self._boundary_states = condition.add_states(b, time, self._middle_pressure(), pressure)
            add_variables(b, time, self._column, list(open_ends(step)), BAR * pressure)
            jacket = ambient_temperature(plant.bed) if step.jacket is None else step.jacket
            b.context = BedContext(self._column, condition.boundaries, jacket)
        # A bed's equations use the variables of its partners, so all variables come first.
        for b, condition in zip(blocks, conditions, strict=True):
            add_balances(b, time)
            condition.add_equations(b, time)
        self.times.append(time)
        self.blocks.append(blocks)
        self._conditions.append(conditions)

    def _nominal_pressure(self, step: Step) -> float | None:
        """Return the step's pressure in bar, or else that beyond its valve, if it has either."""
        for pressure in (step.pressure, *(flow.pressure for flow in open_ends(step).values())):
            if pressure is not None:
                return pyo.value(self.settings(pressure))
        return None

    def _middle_pressure(self) -> float:
        """Return the middle of the cycle's pressures in bar, as a guess for an equalization."""
        by_step = map(self._nominal_pressure, self.plant.steps)
        pressures = [pressure for pressure in by_step if pressure is not None] or [1.0]
        return (min(pressures) + max(pressures)) / 2

    def _initial_pressure(self, bed: int) -> float:
        """Return a clean bed's pressure in bar: that of its last step before the start with one."""
        for earlier_by in range(1, len(self.plant.steps) + 1):
            if pressure := self._nominal_pressure(self.schedule.step_in(Slot(0, bed), earlier_by)):
                return pressure
        return pyo.value(self.settings(self.plant.atmosphere))

    def _add_pressure_order(self) -> None:
        """A step that only fills must not lower the pressure, nor one that only vents raise it."""
        p = self.settings
        steps = [step for step in self.plant.steps if not is_self_equalization(step)]
        margins = {}
        for previous, step in zip(steps[-1:] + steps, steps, strict=False):
            if previous.pressure is None or step.pressure is None:
                continue
            if previous.pressure == step.pressure or not open_ends(previous):
                continue
            directions = {1 if is_inlet(flow) else -1 for flow in open_ends(step).values()}
            if len(directions) != 1 or not has_pressure_ramp(step):
                continue
            margin = (p(step.pressure) - p(previous.pressure)) * directions.pop()
            if not isinstance(margin, int | float):
                margins[step.name] = margin
            elif margin < 0:
                raise rc.ModelError(
                    f"Step {step.name} cannot reach its pressure: the gas flows the wrong way."
                )
        self._model.pressure_order = pyo.Constraint(
            self.times[0], list(margins), rule=lambda _, t, name: margins[name] >= 0
        )

    def _add_coincidences(self) -> None:
        """Steps that begin together for the nominal durations must do so for all others."""
        gaps = {name: gap.value(self.settings) for name, gap in self.schedule.coincidences.items()}
        if gaps:  # as two inequalities, since an equation would count as one of the model's
            self._model.begin_together = pyo.Constraint(
                self.times[0],
                list(gaps),
                [1, -1],
                rule=lambda _, t, name, sign: sign * gaps[name] >= 0,
            )

    def _carry(self, interval: int) -> list[tuple[Any, Any]]:
        """Return the pairs for `Phase(carry=)`. After the last interval, the beds shift by one."""
        pairs = []
        for b, condition in zip(self.blocks[interval], self._conditions[interval], strict=True):
            next_slot = self.schedule.next_slot(condition.slot)
            next_block = self.blocks[next_slot.interval][next_slot.bed]
            resets = condition.resets(b, next_block)
            pairs += resets
            if next_slot.bed != condition.slot.bed:
                reset_names = {target.parent_component().local_name for target, _ in resets}
                pairs += [
                    (next_block.component(name), b.component(name))
                    for name in self._boundary_states + state_names(b)
                    if name not in reset_names
                ]
        return pairs

    def _end_conditions(self, interval: int) -> tuple[list[Any], Any]:
        """Return the inequalities that end an interval, and its longest duration or None."""
        schedule, p = self.schedule, self.settings
        inequalities: list[Any] = []
        longest = None
        for bed, step in schedule.steps_ending_on_a_level(interval):
            assert step.until is not None
            until = step.until(fluxes_at(self.blocks[interval][bed], 1))
            inequalities += until if isinstance(until, list | tuple) else [until]
            if step.longest is None:
                continue
            if longest is not None:
                raise rc.ModelError(f"Of the steps that end with {step.name}, give one a longest=.")
            longest = p(step.longest)
            for earlier in schedule.slots(schedule.step_number(step.name))[:-1]:
                longest = longest - schedule.intervals[earlier.interval].duration.value(p)
        return inequalities, longest

    def _phase(self, interval: int) -> rc.Phase:
        pressurizes = any(_only_fills(condition.step) for condition in self._conditions[interval])
        edges = _PRESSURIZATION_EDGES if pressurizes else _TIME_EDGES
        until, longest = self._end_conditions(interval)
        return rc.Phase(
            self.times[interval],
            duration=self.schedule.intervals[interval].duration.value(self.settings),
            carry=self._carry(interval),
            name=self.schedule.interval_name(interval),
            elements=split_edges(edges, self.plant.resolution),
            adapt=True,
            until=until or None,
            longest=longest,
        )


def _only_fills(step: Step) -> bool:
    """Whether the step leads to a pressure, and lets no gas out."""
    has_target = has_pressure_ramp(step) or step.pressure is not None
    return has_target and all(is_inlet(flow) for flow in open_ends(step).values())
