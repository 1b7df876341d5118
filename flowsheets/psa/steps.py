"""A swing cycle as a list of steps, each of which says what happens at the bed's two ends."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pyomo_rc as rc
from flowsheets.psa.values import Settings, Value

_LAMINAR = 0.1
"""bar. Where sqrt(P_a² - P_b²) is below this, a valve's flow becomes linear, and so has a slope."""


def _optional() -> Any:
    return field(default=None, repr=False)


@dataclass(frozen=True)
class Valve:
    """Passes C sqrt(P_a² - P_b²) in mol/s, or if it is `linear`, C (P_a - P_b). It holds no gas.

    The `coefficient` C is in mol/(s bar).
    """

    coefficient: Value
    _: KW_ONLY
    linear: bool = False

    def _flow(self, p: Settings, a: Any, b: Any) -> Any:
        """From the pressure a to the pressure b, in bar."""
        if self.linear:
            return p(self.coefficient) * (a - b)
        squares = (a - b) * (a + b)
        return p(self.coefficient) * squares / (squares**2 + _LAMINAR**4) ** 0.25


@dataclass(frozen=True)
class Flow:
    """An open end of the bed. It has a `velocity`, a `rate` or a `valve`, or else the step's
    pressure.

    Args:
        stream: What the gas counts as. "feed" enters. Any other name leaves, unless it is `fed_by`
            a step or has a `composition`; then it enters, and is taken off that stream's amount.
        velocity: The interstitial velocity, in m/s.
        fed_by: The name of a step. One bed gets the mean composition of what left in that step.
            Among several, it gets what a bed in that step delivers to their header at each instant.
        rate: The molar flow, in mol/s.
        valve: A `Valve`, or its coefficient. Beyond it is a `pressure` or a `partner`.
        pressure: Beyond the valve, in bar.
        partner: The name of a step. This end is joined to the bed that is in that step, whose own
            `Flow` names this one. One of the two has the valve, or the rate that leaves it.
        composition: Mole fractions by gas, of what enters here in place of the feed.
        temperature: Of what enters, in K. The default is the bed's `temperature`.
    """

    stream: str
    _: KW_ONLY
    velocity: Value | None = None
    fed_by: str | None = None
    rate: Value | None = _optional()
    valve: Valve | Value | None = _optional()
    pressure: Value | None = _optional()
    partner: str | None = _optional()
    composition: Mapping[Any, Value] | None = _optional()
    temperature: Value | None = _optional()

    @property
    def _is_supply(self) -> bool:
        return self.stream == "feed" or self.composition is not None

    @property
    def _enters(self) -> bool:
        return self._is_supply or self.fed_by is not None

    @property
    def _laws(self) -> int:
        return sum(own is not None for own in (self.velocity, self.rate, self.valve))

    @property
    def _follows_pressure(self) -> bool:
        return not self._laws and self.partner is None

    @property
    def _valve(self) -> Valve:
        assert self.valve is not None
        return self.valve if isinstance(self.valve, Valve) else Valve(self.valve)


@dataclass(frozen=True)
class Step:
    """One step of a bed. In `build`, `duration` and `pressure` are names, and keywords of it.

    Args:
        name: For results and figures.
        duration: In s: a number, the name of an input, or a list of those, which add up.
        pressure: In bar. An end without a velocity, a rate or a valve approaches it from the step
            before's. If it is None, such an end is an equalization of one bed with itself: the step
            that is `fed_by` this one gets all its gas, and at the cyclic steady state both end at
            one pressure.
        bottom, top: The `Flow`s at z = 0 and at z = L. None is closed.
        jacket: The temperature outside the wall, in K.
        until: Ends the step on a level, as in `Phase`; `duration` is then a first guess. It gets
            the bed, and gives an inequality or a list: `lambda bed: bed.mean_temperature >= 360`.
        longest: With `until`, the longest duration.
    """

    name: str
    duration: str | float | Sequence[str | float]
    pressure: Value | None = None
    _: KW_ONLY
    bottom: Flow | None = None
    top: Flow | None = None
    jacket: Value | None = _optional()
    until: Callable[[Any], Any] | None = _optional()
    longest: Value | None = _optional()

    @property
    def _flows(self) -> dict[int, Flow]:
        """By the end: 0 or 1."""
        return {end: flow for end, flow in enumerate((self.bottom, self.top)) if flow is not None}

    @property
    def _source(self) -> str | None:
        return next((flow.fed_by for flow in self._flows.values() if flow.fed_by), None)

    @property
    def _outlets(self) -> list[int]:
        return [end for end, flow in self._flows.items() if not (flow._enters or flow.partner)]

    @property
    def _follows_pressure(self) -> bool:
        return any(flow._follows_pressure for flow in self._flows.values())

    @property
    def _equalizes(self) -> bool:
        return self.pressure is None and self._follows_pressure

    def _ends_to(self, partner: str) -> list[int]:
        return [end for end, flow in self._flows.items() if flow.partner == partner]


def check_cycle(steps: Sequence[Step]) -> None:
    if not (isinstance(steps, Sequence) and steps and all(isinstance(s, Step) for s in steps)):
        raise rc.ModelError("steps must be a list of psa.Step.")
    by_name = {step.name: step for step in steps}
    for step in steps:
        if not all(isinstance(flow, Flow) for flow in step._flows.values()):
            raise rc.ModelError(f"The ends of step {step.name} must be psa.Flow or None.")
        names = [step.name, *(flow.stream for flow in step._flows.values())]
        if len(by_name) < len(steps) or not all(
            isinstance(n, str) and n.isidentifier() for n in names
        ):
            raise rc.ModelError(
                f"Step {step.name!r} needs a name of its own, and names such as 'waste' for its "
                "streams."
            )
    for step in steps:
        _check_step(step, by_name)
        for flow in step._flows.values():
            _check_flow(step, flow, by_name)
    if not any(flow.stream == "feed" for step in steps for flow in step._flows.values()):
        raise rc.ModelError('No step has a Flow("feed").')


def _check_step(step: Step, by_name: Mapping[str, Step]) -> None:
    flows = list(step._flows.values())
    if sum(flow._follows_pressure for flow in flows) > 1:
        raise rc.ModelError(
            f"Step {step.name} has two open ends: give just one a velocity, a rate or a valve."
        )
    if step.until is not None and not callable(step.until):
        raise rc.ModelError(f"until of step {step.name} must be a function of the bed.")
    if step.longest is not None and step.until is None:
        raise rc.ModelError(f"longest of step {step.name} needs until=.")
    if not step._equalizes:
        return
    if len(flows) != 1 or flows[0]._is_supply:
        raise rc.ModelError(
            f"Step {step.name} needs a pressure for its open end. Without one it is an "
            "equalization, which has one open end, with no velocity."
        )
    if step._source is None and sum(other._source == step.name for other in by_name.values()) != 1:
        raise rc.ModelError(
            f"Step {step.name} has no pressure, so it is an equalization. Exactly one step must be "
            "fed by it."
        )


def _check_flow(step: Step, flow: Flow, by_name: Mapping[str, Step]) -> None:
    what = f"The flow {flow.stream} of step {step.name}"
    if flow._laws > 1:
        raise rc.ModelError(f"{what} takes only one of velocity, rate and valve.")
    if flow.partner is None and (flow.valve is None) != (flow.pressure is None):
        raise rc.ModelError(f"{what} needs both a valve and the pressure beyond it, or neither.")
    if flow.temperature is not None and not flow._enters:
        raise rc.ModelError(f"{what} does not enter from outside, so it takes no temperature.")
    if flow.fed_by is not None:
        donor = by_name.get(flow.fed_by)
        if donor is None or donor is step or len(donor._outlets) != 1 or flow.composition:
            raise rc.ModelError(
                f"{step.name} is fed by {flow.fed_by!r}, which must be another step with one "
                "outlet."
            )
        if donor._equalizes != step._equalizes:
            raise rc.ModelError(
                f"{donor.name} and {step.name} must both be equalizations, or neither."
            )
    if flow.partner is not None:
        other = by_name.get(flow.partner)
        if other is None or other is step or len(ends := other._ends_to(step.name)) != 1:
            raise rc.ModelError(
                f"{what} has the partner {flow.partner!r}. That must be another step, with one end "
                f"whose partner is {step.name}."
            )
        if flow._laws + other._flows[ends[0]]._laws != 1 or flow.velocity is not None:
            raise rc.ModelError(
                f"Give one of {step.name} and {other.name} a valve or a rate between them."
            )
        if flow._enters or flow.pressure is not None:
            raise rc.ModelError(f"{what} joins two beds, so it is no feed and has no pressure.")
