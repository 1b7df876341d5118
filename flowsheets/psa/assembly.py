"""Write a plant's beds into a Pyomo model, with a phase for each interval of its schedule.

With one bed, each step has a block of its name that holds the bed's variables. With several, the
blocks are `interval_1.bed[0]` and so on.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_rc as rc
from flowsheets.psa import bed as equations
from flowsheets.psa.ends import Ends
from flowsheets.psa.hardware import Bed, Wall, check_bed, check_gases
from flowsheets.psa.schedule import Schedule, Time, make_schedule
from flowsheets.psa.steps import Step, check_cycle
from flowsheets.psa.values import BAR, Settings, Value
from flowsheets.units import split_edges

_EDGES = (0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1)
"""Of a step's time elements. The pressure moves at its start."""
_FILLING = (0, 1e-4, 3e-4, 1e-3, 2.5e-3, *_EDGES[1:])
"""From a vacuum, the pressure doubles within hundredths of a second."""
_MOST_BAR = 1000.0
"""A higher pressure was probably given in Pa."""
_SUM_OF_SHARES = 1e-3
"""Mole fractions that were rounded may miss 1 by this."""


@dataclass(frozen=True)
class Plant:
    """All that describes a plant, apart from its settings and outputs; see `compose`."""

    bed: Bed
    steps: Sequence[Step]
    feed: Mapping[Any, Value]
    beds: int
    scheme: rc.FiniteVolumes
    smoothing: Mapping[Any, Value]
    ramp: Value
    atmosphere: Value
    efficiency: Value
    gamma: Value
    resolution: float = 1
    nominal_ramps: bool = False
    """Whether a ramp starts at the pressure that the step before aimed at, as the CO2 benchmark's
    do, and not at the one that it reached."""


class Assembly:
    """
    Attributes:
        blocks: By interval and bed.
        phases: For the `Process`.
    """

    def __init__(self, model: Any, plant: Plant) -> None:
        """The `model` holds the inputs and parameters, with their nominal values."""
        self.model, self.plant, self.settings = model, plant, (p := Settings(model))
        check_plant(plant, p)
        names = {name for step in plant.steps for name in Time.of(step).names}
        nominal = {name: p.nominal(name, f"The duration {name}") for name in names}
        self.schedule: Schedule = make_schedule(plant.steps, plant.beds, nominal)
        self._column = equations.Column.on(plant.bed, plant.scheme.grid(), plant.smoothing, p)
        self.times: list[Any] = []
        self.blocks: list[list[Any]] = []
        self._ends: list[list[Ends]] = []
        for number in range(len(self.schedule.intervals)):
            self._add_interval(number)
        self._add_limits()
        self.phases = [self._phase(number) for number in range(len(self.times))]

    def _add_interval(self, number: int) -> None:
        plant, model = self.plant, self.model
        name = plant.steps[number].name if plant.beds == 1 else f"interval_{number + 1}"
        if hasattr(model, name):
            raise rc.ModelError(
                f"A step cannot be named {name!r}, which Pyomo or a setting has taken."
            )
        model.add_component(name, top := pyo.Block())
        top.t = time = ContinuousSet(bounds=(0, 1))
        if plant.beds > 1:
            top.bed = pyo.Block(range(plant.beds))
        blocks = [top] if plant.beds == 1 else [top.bed[k] for k in range(plant.beds)]
        ends = [
            Ends(plant.bed, self.schedule, plant.feed, plant.ramp, plant.nominal_ramps, number, k)
            for k in range(plant.beds)
        ]
        known = [own for own in map(self._nominal_pressure, plant.steps) if own is not None] or [
            1.0
        ]
        for k, (b, own) in enumerate(zip(blocks, ends, strict=True)):
            self._states = own.add_states(
                b, time, (min(known) + max(known)) / 2, self._first_pressure(k)
            )
            equations.add_variables(
                b, time, self._column, list(own.step._flows), BAR * self._first_pressure(k)
            )
            jacket = equations.ambient_of(plant.bed) if own.step.jacket is None else own.step.jacket
            b.instants = equations.Instants(self._column, own.boundaries, jacket)
        for b, own in zip(blocks, ends, strict=True):
            equations.add_balances(b, time)
            own.add_equations(b, time)
        self.times.append(time)
        self.blocks.append(blocks)
        self._ends.append(ends)

    def _nominal_pressure(self, step: Step) -> float | None:
        """That which the step leads to, in bar, if it has one."""
        given = [step.pressure, *(flow.pressure for flow in step._flows.values())]
        return next((pyo.value(self.settings(own)) for own in given if own is not None), None)

    def _first_pressure(self, bed: int) -> float:
        """That of the last step before the start that has one."""
        steps, first = self.plant.steps, self.schedule.intervals[0].steps[bed]
        earlier = (self._nominal_pressure(steps[first - k]) for k in range(1, len(steps) + 1))
        return next(filter(None, earlier), pyo.value(self.settings(self.plant.atmosphere)))

    def _add_limits(self) -> None:
        """A step that only fills must not lower the pressure, nor one that only vents raise it.
        And steps that switch together must go on doing so."""
        p, steps, rises = self.settings, self.plant.steps, {}
        known = [step for step in steps if not step._equalizes]
        for before, step in zip(known[-1:] + known, known, strict=False):
            ways = {flow._enters for flow in step._flows.values()}
            if before.pressure is None or step.pressure is None or before.pressure == step.pressure:
                continue
            if len(ways) == 1 and before._flows and step._follows_pressure:
                rises[step.name] = (p(step.pressure) - p(before.pressure)) * (
                    1 if ways.pop() else -1
                )
        for name in [name for name, own in rises.items() if isinstance(own, int | float)]:
            if rises.pop(name) < 0:
                raise rc.ModelError(
                    f"Step {name} cannot reach its pressure: the gas flows the wrong way."
                )
        ties = {name: own.value(p) for name, own in self.schedule.ties.items()}
        time, model = self.times[0], self.model
        model.pressure_order = pyo.Constraint(time, list(rises), rule=lambda _, t, k: rises[k] >= 0)
        if ties:
            model.begin_together = pyo.Constraint(
                time, list(ties), [1, -1], rule=lambda _, t, k, sign: sign * ties[k] >= 0
            )

    def _carry(self, number: int) -> list[tuple[Any, Any]]:
        pairs = []
        for k, (b, ends) in enumerate(zip(self.blocks[number], self._ends[number], strict=True)):
            interval, bed = self.schedule.after(number, k)
            following = self.blocks[interval][bed]
            pairs += (resets := ends.resets(b, following))
            if bed != k:  # the beds shift
                reset = {target.parent_component().local_name for target, _ in resets}
                names = [own for own in self._states + equations.state_names(b) if own not in reset]
                pairs += [(following.component(own), b.component(own)) for own in names]
        return pairs

    def _phase(self, number: int) -> rc.Phase:
        schedule, p = self.schedule, self.settings
        steps = [ends.step for ends in self._ends[number]]
        fills = any(
            all(flow._enters for flow in step._flows.values())
            and (step._follows_pressure or step.pressure is not None)
            for step in steps
        )
        until, longest = list[Any](), None
        for bed, step in schedule.ending(number):
            assert step.until is not None
            given = step.until(equations.at(self.blocks[number][bed], 1))
            until += given if isinstance(given, list | tuple) else [given]
            if step.longest is not None and longest is not None:
                raise rc.ModelError(f"Of the steps that end with {step.name}, give one a longest=.")
            if step.longest is not None:  # the step's earlier intervals count too
                earlier = schedule.places(schedule.number(step.name))[:-1]
                longest = p(step.longest)
                for k, _ in earlier:
                    longest = longest - schedule.intervals[k].duration.value(p)
        return rc.Phase(
            self.times[number],
            duration=schedule.intervals[number].duration.value(p),
            carry=self._carry(number),
            name=schedule.name(number),
            elements=split_edges(_FILLING if fills else _EDGES, self.plant.resolution),
            adapt=True,
            until=until or None,
            longest=longest,
        )


def check_plant(plant: Plant, p: Settings) -> None:
    bed = plant.bed
    check_bed(bed, p)
    check_cycle(plant.steps)
    _check_composition(bed, plant.feed, "feed", p)
    p.nominal(plant.ramp, "ramp")
    p.nominal(plant.atmosphere, "atmosphere")
    p.nominal(plant.gamma, "gamma", 1.0)
    for step in plant.steps:
        values = {"pressure": step.pressure, "jacket": step.jacket, "longest": step.longest}
        if step.jacket is not None and not isinstance(bed.heat, Wall):
            raise rc.ModelError(
                f"Step {step.name} has a jacket, so the bed needs heat=psa.Wall(...)."
            )
        for flow in step._flows.values():
            what = f"the flow {flow.stream} of step {step.name}"
            values |= {
                f"{key} of {flow.stream}": getattr(flow, key) for key in ("pressure", "temperature")
            }
            coefficient = None if flow.valve is None else flow._valve.coefficient
            for key, own in (
                ("velocity", flow.velocity),
                ("rate", flow.rate),
                ("valve", coefficient),
            ):
                if own is not None:
                    p.nominal(own, f"The {key} of {what}", None)
            if flow.composition is not None:
                _check_composition(bed, flow.composition, f"The composition of {what}", p)
            if flow.temperature is not None and bed.heat == "isothermal":
                raise rc.ModelError(f"The bed is isothermal, so {what} takes no temperature.")
        for key, own in values.items():
            if own is not None:
                most = _MOST_BAR if key.startswith("pressure") else math.inf
                p.nominal(own, f"The {key} in step {step.name}", below=most)
        if step.pressure is not None and not (step._follows_pressure or plant.nominal_ramps):
            raise rc.ModelError(
                f"No end of step {step.name} can hold its pressure: each is closed or has its own "
                "velocity, rate, valve or partner. Leave the pressure out."
            )


def _check_composition(bed: Bed, given: Any, what: str, p: Settings) -> None:
    if not isinstance(given, Mapping):
        raise rc.ModelError(f"{what} must be a dict of mole fractions by gas.")
    check_gases(bed, given, what)
    total = sum(p.nominal(own, f"{what}: the share of {gas}", None) for gas, own in given.items())
    if total > 1 + _SUM_OF_SHARES or (bed._carrier in given and total < 1 - _SUM_OF_SHARES):
        raise rc.ModelError(
            f"{what} adds up to {total:g}, not 1. If you leave out {bed._carrier}, that is the "
            "rest."
        )
