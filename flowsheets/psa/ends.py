"""What happens at a bed's ends in one step: its supplies, valves, partners and stored gas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from flowsheets.psa.bed import BedState, Boundary, at
from flowsheets.psa.hardware import Bed
from flowsheets.psa.schedule import Schedule, Time
from flowsheets.psa.steps import Flow, Step
from flowsheets.psa.values import BAR, Settings, Value

_TRACE = 1e-6
"""mol of the carrier in a store at the start, and added to its content, so that an empty one has a
composition."""
_TRICKLE = 1e-9
"""mol/s. Each bed counts for at least this in a header's mixture."""


def mole_fractions(bed: Bed, given: Mapping[Any, Value], p: Settings) -> dict[Any, Any]:
    """The carrier is the rest, unless it is given too. Then all are scaled to add up to 1."""
    shares = {gas: p(given.get(gas, 0.0)) for gas in bed.gases}
    if bed._carrier in given:
        return {gas: own / sum(shares.values()) for gas, own in shares.items()}
    return shares | {bed._carrier: 1 - sum(shares.values())}


@dataclass(frozen=True)
class Ends:
    """Of the bed of this `number`, in one `interval`. Its block may hold these states too:

    `ramp` decays at the `ramp_rate`. It is how far an end is from its step's pressure: in bar, or
    with `nominal_ramps`, as a share of the change from the step before.
    With one bed, `store` has the mol that left in each step that feeds another, and `level` is an
    equalization's pressure, in bar.
    """

    bed: Bed
    schedule: Schedule
    feed: Mapping[Any, Value]
    ramp_rate: Value
    nominal_ramps: bool
    interval: int
    number: int

    def _step_at(self, interval: int, bed: int, back: int = 0) -> Step:
        return self.schedule.steps[self.schedule.intervals[interval].steps[bed] - back]

    @property
    def step(self) -> Step:
        return self._step_at(self.interval, self.number)

    @property
    def _donors(self) -> list[str]:
        flows = (flow for step in self.schedule.steps for flow in step._flows.values())
        fed = [flow.fed_by for flow in flows if flow.fed_by and self.schedule.beds == 1]
        return list(dict.fromkeys(fed))

    @property
    def _equalizing(self) -> list[str]:
        return [s.name for s in self.schedule.steps if s.name in self._donors and s._equalizes]

    def _ramps_from(self, before: Step) -> bool:
        """Whether the next ramp starts at this step's nominal pressure."""
        return self.nominal_ramps and (before.pressure is not None or before._equalizes)

    def add_states(self, b: Any, time: Any, level: float, pressure: float) -> list[str]:
        """Gives their names. `level` is the first guess of an equalization's pressure, and
        `pressure` is the bed's at the start, both in bar."""
        carrier = self.bed._carrier
        if any(step._follows_pressure for step in self.schedule.steps):
            aim = self.step.pressure
            first = pressure - (level if aim is None else pyo.value(Settings(b.model())(aim)))
            before = self._step_at(self.interval, self.number, 1)
            b.ramp = pyo.Var(time, initialize=1.0 if self._ramps_from(before) else first)
        b.store = pyo.Var(
            time,
            self._donors,
            list(self.bed.gases),
            initialize=lambda _, t, name, i: _TRACE * (i == carrier),
        )
        b.level = pyo.Var(time, self._equalizing, initialize=level)
        names = [name for name in ("ramp", "store", "level") if len(b.component(name) or ())]
        for name in names:
            b.add_component(f"d{name}", DerivativeVar(b.component(name), wrt=time))
        return names

    def add_equations(self, b: Any, time: Any) -> None:
        step, rate = self.step, self.ramp_rate

        def filling(b: Any, t: float, name: str, i: Any) -> Any:
            stored = at(b, t)._leaving(step._outlets[0], i) if name == step.name else 0
            return b.dstore[t, name, i] == stored

        def ramping(b: Any, t: float) -> Any:
            return b.dramp[t] == -Settings(b.model())(rate) * b.ramp[t]

        if hasattr(b, "ramp"):
            b.ramping = pyo.Constraint(time, rule=ramping)
        b.filling = pyo.Constraint(time, self._donors, b.gases, rule=filling)
        b.keeping = pyo.Constraint(time, self._equalizing, rule=lambda b, t, k: b.dlevel[t, k] == 0)

    def resets(self, b: Any, following: Any) -> list[tuple[Any, Any]]:
        """The part of the carry that begins a new step in the block `following`."""
        step, coming = self.step, self._step_at(*self.schedule.after(self.interval, self.number))
        if coming is step and len(self.schedule.steps) > 1:
            return []
        now, pairs = at(b, 1), []
        if hasattr(b, "ramp"):
            ends = [end for end, flow in coming._flows.items() if flow._follows_pressure]
            first = 1
            if ends and not self._ramps_from(step):  # start from where that end has come to
                was_held = ends[0] in step._flows and step._flows[ends[0]]._follows_pressure
                reached = now._at_ends[ends[0]][0] if was_held else now._pressures[-ends[0]]
                first = reached / BAR - _pressure_of(coming, b, 1)
            pairs.append((following.ramp[0], first))
        if coming.name in self._donors:
            pairs += [(following.store[0, coming.name, i], 0) for i in b.gases]
        if step._equalizes and step._source:  # meet halfway, until the two pressures agree
            reached = now._pressures[-next(iter(step._flows))] / BAR
            pairs.append(
                (following.level[0, step._source], (b.level[1, step._source] + reached) / 2)
            )
        return pairs

    def boundaries(self, b: Any, t: float) -> Mapping[int, Boundary]:
        return {end: self._boundary(b, t, end, flow) for end, flow in self.step._flows.items()}

    def _boundary(self, b: Any, t: float, end: int, flow: Flow) -> Boundary:
        now, inwards = at(b, t), 1 if flow._enters else -1
        if flow.partner is not None:
            return self._from_partner(b, t, end, flow)
        entering = self._entering(b, t, flow)
        if flow.velocity is not None:
            return Boundary(velocity=inwards * now(flow.velocity), **entering)
        if flow.rate is not None:
            return Boundary(inflow=inwards * now(flow.rate), **entering)
        if flow.pressure is not None:
            outside = now(flow.pressure)
            inflow = flow._valve._flow(now, outside, now._pressures[-end] / BAR)
            return Boundary(pressure=BAR * outside, inflow=inflow, **entering)
        if self.step._equalizes and flow.fed_by:
            stored = sum(b.store[t, flow.fed_by, i] for i in b.gases)
            return Boundary(inflow=stored / Time.of(self.step).value(now), **entering)
        aim, before = _pressure_of(self.step, b, t), self._step_at(self.interval, self.number, 1)
        span = _pressure_of(before, b, t) - aim if self._ramps_from(before) else 1
        return Boundary(pressure=BAR * (aim + span * b.ramp[t]), **entering)

    def _entering(self, b: Any, t: float, flow: Flow) -> dict[str, Any]:
        """The composition and the temperature of what enters, if they are not the end cell's."""
        now = at(b, t)
        if not flow._enters:
            return {}
        temperature = now(self.bed.temperature)
        if flow.fed_by is None:
            composition = mole_fractions(
                self.bed, self.feed if flow.composition is None else flow.composition, now
            )
        elif self.schedule.beds == 1:
            stored = {i: b.store[t, flow.fed_by, i] for i in b.gases}
            composition = {i: own / (sum(stored.values()) + _TRACE) for i, own in stored.items()}
        else:
            composition, temperature = self._header(b, t, flow.fed_by)
        temperature = temperature if flow.temperature is None else now(flow.temperature)
        return {"composition": composition, "temperature": temperature}

    def _others(self, b: Any, t: float, step: str) -> list[BedState]:
        return [at(b.parent_block().bed[k], t) for k in self.schedule.beds_in(self.interval, step)]

    def _header(self, b: Any, t: float, step: str) -> tuple[dict[Any, Any], Any]:
        """The mixture of what the beds in this step deliver. The header holds no gas."""
        (end,) = self.schedule.steps[self.schedule.number(step)]._outlets
        donors, weights = self._others(b, t, step), [1]
        if len(donors) > 1:
            inflows = [own._inflow(end) for own in donors]
            weights = [((own**2 + _TRICKLE**2) ** 0.5 - own) for own in inflows]

        def mixed(values: list[Any]) -> Any:
            return values[0] if len(values) == 1 else donors[0]._mean(values, weights)

        composition = {i: mixed([own._composition(end)[i] for own in donors]) for i in b.gases}
        return composition, mixed([own.cells[-end].T for own in donors])

    def _from_partner(self, b: Any, t: float, end: int, flow: Flow) -> Boundary:
        assert flow.partner is not None
        now, (other,) = at(b, t), self._others(b, t, flow.partner)
        their_step = self.schedule.steps[self.schedule.number(flow.partner)]
        (their_end,) = their_step._ends_to(self.step.name)
        law = flow if flow._laws else their_step._flows[their_end]
        if law.rate is not None:
            inflow = now(law.rate) * (-1 if law is flow else 1)
        else:
            inflow = law._valve._flow(
                now, other._pressures[-their_end] / BAR, now._pressures[-end] / BAR
            )
        return Boundary(
            inflow=inflow,
            composition=other._composition(their_end),
            temperature=other.cells[-their_end].T,
        )


def _pressure_of(step: Step, b: Any, t: float) -> Any:
    """In bar."""
    if step.pressure is None:
        return b.level[t, step._source or step.name]
    return Settings(b.model())(step.pressure)
