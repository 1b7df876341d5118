"""The boundary conditions of a bed in one step: supplies, valves, partners and pressure ramps.

They need up to three states of their own, beside the bed's:

    ramp           An end that follows the step's pressure has P = P_step + ramp, in bar, with
                   d(ramp)/dt = -lambda ramp. With `nominal_ramps`, ramp starts at 1 instead, and
                   P = P_step + (P_before - P_step) ramp.
    store[step, i] A single bed cannot feed itself at the same instant. So this holds the mol of
                   gas i that left in a donor step, for the step that is fed by it.
    level[step]    The pressure, in bar, at which a single bed equalizes with itself. It is constant
                   in time, and is corrected once in each cycle.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from flowsheets.psa.bed import Bed, carrier_gas
from flowsheets.psa.description import PlantDescription
from flowsheets.psa.fluxes import BedFluxes, Boundary, fluxes_at
from flowsheets.psa.schedule import Schedule, Slot, duration_of
from flowsheets.psa.settings import BAR, Gas, Settings, Value
from flowsheets.psa.state import weighted_mean
from flowsheets.psa.steps import (
    Flow,
    Step,
    all_flows,
    donor_of,
    ends_joined_to,
    flow_specifications,
    follows_pressure,
    has_pressure_ramp,
    is_inlet,
    is_self_equalization,
    open_ends,
    outlet_ends,
    valve_flow,
    valve_of,
)

_TRACE_AMOUNT = 1e-6
"""In mol. A store starts with this much carrier. It is also added to the content by which a store's
amounts are divided, so that an empty store has a composition."""
_TRACE_FLOW = 1e-9
"""In mol/s. It keeps each bed's weight in a header above 0, even if no bed delivers any gas."""


def _mole_fractions(bed: Bed, composition: Mapping[Gas, Value], p: Settings) -> dict[Gas, Any]:
    """Complete a composition by the carrier. If that is given too, scale all to sum to 1."""
    fractions = {gas: p(composition.get(gas, 0.0)) for gas in bed.gases}
    if carrier_gas(bed) in composition:
        return {gas: y / sum(fractions.values()) for gas, y in fractions.items()}
    return fractions | {carrier_gas(bed): 1 - sum(fractions.values())}


def _target_pressure(step: Step, b: Any, t: float) -> Any:
    """Return the pressure that a step leads to, in bar: its own, or its equalization's."""
    if step.pressure is None:
        return b.level[t, donor_of(step) or step.name]
    return Settings(b.model())(step.pressure)


@dataclass(frozen=True)
class BoundaryConditions:
    """Writes the boundary conditions of one bed in one interval into that slot's block, b."""

    plant: PlantDescription
    schedule: Schedule
    slot: Slot

    @property
    def step(self) -> Step:
        return self.schedule.step_in(self.slot)

    @property
    def _previous_step(self) -> Step:
        return self.schedule.step_in(self.slot, earlier_by=1)

    @property
    def _stored_steps(self) -> list[str]:
        """The donor steps, whose gas a single bed must store."""
        if self.schedule.beds > 1:
            return []
        donors = (flow.fed_by for flow in all_flows(self.schedule.steps) if flow.fed_by)
        return list(dict.fromkeys(donors))

    @property
    def _equalization_donors(self) -> list[str]:
        stored, steps = self._stored_steps, self.schedule.steps
        return [step.name for step in steps if step.name in stored and is_self_equalization(step)]

    def _ramp_is_nominal_after(self, step: Step) -> bool:
        """Whether the ramp after this step starts from the pressure that this step aims at."""
        has_target = step.pressure is not None or is_self_equalization(step)
        return self.plant.nominal_ramps and has_target

    def add_states(
        self, b: Any, time: Any, equalization_pressure: float, initial_pressure: float
    ) -> list[str]:
        """Add those of `ramp`, `store` and `level` that the plant needs, and return their names.

        The two pressures, in bar, are the first guess of `level` and the clean bed's pressure.
        """
        if any(has_pressure_ramp(step) for step in self.schedule.steps):
            target = equalization_pressure
            if self.step.pressure is not None:
                target = pyo.value(Settings(b.model())(self.step.pressure))
            is_nominal = self._ramp_is_nominal_after(self._previous_step)
            b.ramp = pyo.Var(time, initialize=1.0 if is_nominal else initial_pressure - target)
        carrier = carrier_gas(self.plant.bed)
        b.store = pyo.Var(
            time,
            self._stored_steps,
            list(self.plant.bed.gases),
            initialize=lambda _, t, name, i: _TRACE_AMOUNT * (i == carrier),
        )
        b.level = pyo.Var(time, self._equalization_donors, initialize=equalization_pressure)
        names = [name for name in ("ramp", "store", "level") if len(b.component(name) or ())]
        for name in names:
            b.add_component(f"d{name}", DerivativeVar(b.component(name), wrt=time))
        return names

    def add_equations(self, b: Any, time: Any) -> None:
        """Add the differential equations of those states."""
        step, ramp_rate = self.step, self.plant.ramp
        if hasattr(b, "ramp"):

            @b.Constraint(time)
            def ramping(b: Any, t: float) -> Any:
                return b.dramp[t] == -Settings(b.model())(ramp_rate) * b.ramp[t]

        @b.Constraint(time, self._stored_steps, b.gases)
        def filling(b: Any, t: float, name: str, i: Gas) -> Any:
            outflow = fluxes_at(b, t).outflow(outlet_ends(step)[0], i) if name == step.name else 0
            return b.dstore[t, name, i] == outflow

        @b.Constraint(time, self._equalization_donors)
        def keeping(b: Any, t: float, name: str) -> Any:
            return b.dlevel[t, name] == 0

    def resets(self, b: Any, next_block: Any) -> list[tuple[Any, Any]]:
        """Return the pairs for `Phase(carry=)` that reset those states when a new step begins."""
        step = self.step
        next_step = self.schedule.step_in(self.schedule.next_slot(self.slot))
        if next_step is step and len(self.schedule.steps) > 1:
            return []
        final = fluxes_at(b, 1)
        pairs = []
        if hasattr(b, "ramp"):
            pairs.append((next_block.ramp[0], self._next_ramp(b, next_step)))
        if next_step.name in self._stored_steps:
            pairs += [(next_block.store[0, next_step.name, i], 0) for i in b.gases]
        if is_self_equalization(step) and (donor := donor_of(step)):
            # Move the donor's target halfway to the pressure that its gas has given the receiver.
            # At the cyclic steady state, the two agree.
            (end,) = open_ends(step)
            reached = final.pressures[-end] / BAR
            pairs.append((next_block.level[0, donor], (b.level[1, donor] + reached) / 2))
        return pairs

    def _next_ramp(self, b: Any, next_step: Step) -> Any:
        """Return the `ramp` with which the next step starts."""
        ends = [end for end, flow in open_ends(next_step).items() if follows_pressure(flow)]
        if not ends or self._ramp_is_nominal_after(self.step):
            return 1
        end, final, flows = ends[0], fluxes_at(b, 1), open_ends(self.step)
        if end in flows and follows_pressure(flows[end]):
            reached = final.end_conditions[end].pressure
        else:
            reached = final.pressures[-end]
        return reached / BAR - _target_pressure(next_step, b, 1)

    def boundaries(self, b: Any, t: float) -> Mapping[int, Boundary]:
        """Return the condition at each open end, at time t."""
        return {end: self._boundary(b, t, end, flow) for end, flow in open_ends(self.step).items()}

    def _boundary(self, b: Any, t: float, end: int, flow: Flow) -> Boundary:
        if flow.partner is not None:
            return self._partner_boundary(b, t, end, flow)
        state = fluxes_at(b, t)
        inwards = 1 if is_inlet(flow) else -1
        composition, temperature = self._inlet_gas(b, t, flow) if is_inlet(flow) else (None, None)
        pressure = velocity = inflow = None
        if flow.velocity is not None:
            velocity = inwards * state(flow.velocity)
        elif flow.rate is not None:
            inflow = inwards * state(flow.rate)
        elif flow.pressure is not None:
            outside = state(flow.pressure)
            inflow = valve_flow(valve_of(flow), state, outside, state.pressures[-end] / BAR)
            pressure = BAR * outside
        elif is_self_equalization(self.step) and flow.fed_by:  # all that gas, at an even rate
            stored = sum(b.store[t, flow.fed_by, i] for i in b.gases)
            inflow = stored / duration_of(self.step).value(state)
        else:
            target, previous = _target_pressure(self.step, b, t), self._previous_step
            is_nominal = self._ramp_is_nominal_after(previous)
            amplitude = _target_pressure(previous, b, t) - target if is_nominal else 1
            pressure = BAR * (target + amplitude * b.ramp[t])
        return Boundary(pressure, velocity, inflow, composition, temperature)

    def _inlet_gas(self, b: Any, t: float, flow: Flow) -> tuple[dict[Gas, Any], Any]:
        """Return the composition and the temperature of the gas at an inlet."""
        state, bed = fluxes_at(b, t), self.plant.bed
        temperature = state(bed.temperature)
        if flow.fed_by is None:
            supply = self.plant.feed if flow.composition is None else flow.composition
            composition = _mole_fractions(bed, supply, state)
        elif self.schedule.beds == 1:
            stored = {i: b.store[t, flow.fed_by, i] for i in b.gases}
            composition = {i: n / (sum(stored.values()) + _TRACE_AMOUNT) for i, n in stored.items()}
        else:
            composition, temperature = self._header_gas(b, t, flow.fed_by)
        return composition, temperature if flow.temperature is None else state(flow.temperature)

    def _beds_in(self, b: Any, t: float, step: str) -> list[BedFluxes]:
        """Return the beds that are in the named step at this instant."""
        numbers = self.schedule.beds_in(self.slot.interval, step)
        return [fluxes_at(b.parent_block().bed[k], t) for k in numbers]

    def _header_gas(self, b: Any, t: float, step: str) -> tuple[dict[Gas, Any], Any]:
        """Mix what the beds in the named step deliver to their header, which holds no gas."""
        (end,) = outlet_ends(self.schedule.step_named(step))
        donors = self._beds_in(b, t, step)
        compositions = [donor.end_composition(end) for donor in donors]
        temperatures = [donor.cells[-end].T for donor in donors]
        if len(donors) == 1:
            return compositions[0], temperatures[0]
        inflows = [donor.inflow(end) for donor in donors]
        weights = [(F**2 + _TRACE_FLOW**2) ** 0.5 - F for F in inflows]  # smooths 2 max(-F, 0)
        mixture = {i: weighted_mean([y[i] for y in compositions], weights) for i in b.gases}
        return mixture, weighted_mean(temperatures, weights)

    def _partner_boundary(self, b: Any, t: float, end: int, flow: Flow) -> Boundary:
        """Join an end to another bed's. Both use the rate or the valve that one of them has."""
        assert flow.partner is not None
        state = fluxes_at(b, t)
        (partner,) = self._beds_in(b, t, flow.partner)
        partner_step = self.schedule.step_named(flow.partner)
        (partner_end,) = ends_joined_to(partner_step, self.step.name)
        specified = flow if flow_specifications(flow) else open_ends(partner_step)[partner_end]
        if specified.rate is not None:
            inflow = state(specified.rate) * (-1 if specified is flow else 1)
        else:
            outside, inside = partner.pressures[-partner_end] / BAR, state.pressures[-end] / BAR
            inflow = valve_flow(valve_of(specified), state, outside, inside)
        return Boundary(
            inflow=inflow,
            composition=partner.end_composition(partner_end),
            temperature=partner.cells[-partner_end].T,
        )
