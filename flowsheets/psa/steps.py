"""A swing cycle as a list of steps, each of which says what happens at the bed's two ends.

The functions here classify steps and flows, and check that they make a cycle.
`boundary_conditions` turns them into equations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pyomo_rc as rc
from flowsheets.psa.settings import Gas, Settings, Value
from flowsheets.psa.state import BedState

_LAMINAR_PRESSURE = 0.1
"""In bar. Where sqrt(P_a² - P_b²) is below this, a valve's flow becomes linear in P_a - P_b. The
square root alone would have an infinite slope where the pressures meet."""


@dataclass(frozen=True)
class Valve:
    """A valve that holds no gas. From P_a to P_b, in bar, it passes C sqrt(P_a² - P_b²) mol/s.

    Args:
        coefficient: C, in mol/(s bar).
        linear: If true, it passes C (P_a - P_b) instead.
    """

    coefficient: Value
    _: KW_ONLY
    linear: bool = False


@dataclass(frozen=True)
class Flow:
    """An open end of the bed.

    A `velocity`, a `rate` or a `valve` sets its flow. With none of them, the end follows the step's
    pressure, and the flow is a result.

    Args:
        stream: The stream that the gas counts as. "feed" enters. Any other name leaves, unless it
            is `fed_by` a step or has a `composition`; then it enters. Gas that is `fed_by` a step
            is taken off that stream's amount.
        velocity: The interstitial velocity, in m/s.
        fed_by: The name of a step. One bed gets the mean composition of what left in that step.
            Among several, it gets what the beds in that step deliver to a header at each instant.
        rate: The molar flow, in mol/s.
        valve: A `Valve`, or its coefficient. Beyond it is a `pressure` or a `partner`.
        pressure: The pressure beyond the valve, in bar.
        partner: The name of a step. This end is joined to the bed that is in that step, whose own
            `Flow` names this step. One of the two has the valve, or the rate that leaves it.
        composition: Mole fractions by gas, of what enters here in place of the feed.
        temperature: That of the entering gas, in K. The default is the bed's `temperature`.
    """

    stream: str
    _: KW_ONLY
    velocity: Value | None = None
    fed_by: str | None = None
    rate: Value | None = field(default=None, repr=False)
    valve: Valve | Value | None = field(default=None, repr=False)
    pressure: Value | None = field(default=None, repr=False)
    partner: str | None = field(default=None, repr=False)
    composition: Mapping[Gas, Value] | None = field(default=None, repr=False)
    temperature: Value | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Step:
    """One step in the cycle of a bed.

    For `build`, `duration` and `pressure` must be names, which become keywords of it.

    Args:
        name: It labels results and figures, and other steps refer to it.
        duration: In s: a number, the name of an input, or a list of those, which add up.
        pressure: In bar. An end without a velocity, a rate or a valve approaches it, from that of
            the step before. If it is None, such an end equalizes one bed with itself: the step that
            is `fed_by` this one gets all its gas, and at the cyclic steady state both steps end at
            one pressure.
        bottom: The `Flow` at z = 0. By default that end is closed.
        top: The `Flow` at z = L. By default that end is closed.
        jacket: The temperature outside the wall, in K. The default is the wall's `ambient`.
        until: Ends the step on a level, as in `Phase`; `duration` is then a first guess. It gets a
            `BedState`, and returns an inequality or a list of them, such as
            `lambda bed: bed.mean_temperature >= 360`.
        longest: With `until`, the longest duration, in s.
    """

    name: str
    duration: str | float | Sequence[str | float]
    pressure: Value | None = None
    _: KW_ONLY
    bottom: Flow | None = None
    top: Flow | None = None
    jacket: Value | None = field(default=None, repr=False)
    until: Callable[[BedState], Any] | None = field(default=None, repr=False)
    longest: Value | None = field(default=None, repr=False)


def valve_of(flow: Flow) -> Valve:
    """Return the valve of a flow that has one, even if only its coefficient was given."""
    assert flow.valve is not None
    return flow.valve if isinstance(flow.valve, Valve) else Valve(flow.valve)


def valve_flow(valve: Valve, p: Settings, P_a: Any, P_b: Any) -> Any:
    """Return the flow in mol/s from the pressure P_a to the pressure P_b, both in bar."""
    if valve.linear:
        return p(valve.coefficient) * (P_a - P_b)
    squares = (P_a - P_b) * (P_a + P_b)
    return p(valve.coefficient) * squares / (squares**2 + _LAMINAR_PRESSURE**4) ** 0.25


def is_supply(flow: Flow) -> bool:
    """Whether the gas comes from outside the plant."""
    return flow.stream == "feed" or flow.composition is not None


def is_inlet(flow: Flow) -> bool:
    """Whether gas enters here, from outside the plant or from another step's outlet."""
    return is_supply(flow) or flow.fed_by is not None


def flow_specifications(flow: Flow) -> int:
    """Count how many of a velocity, a rate and a valve the flow has."""
    return sum(value is not None for value in (flow.velocity, flow.rate, flow.valve))


def follows_pressure(flow: Flow) -> bool:
    """Whether nothing sets the flow at this end, so that it follows the step's pressure."""
    return not flow_specifications(flow) and flow.partner is None


def open_ends(step: Step) -> dict[int, Flow]:
    """Return the step's flows by their end: 0 for the bottom, and 1 for the top."""
    return {end: flow for end, flow in enumerate((step.bottom, step.top)) if flow is not None}


def all_flows(steps: Sequence[Step]) -> list[Flow]:
    """Return the flows at all open ends, in the order of the steps."""
    return [flow for step in steps for flow in open_ends(step).values()]


def outlet_ends(step: Step) -> list[int]:
    """Return the ends through which gas leaves, other than to a partner."""
    return [end for end, flow in open_ends(step).items() if not (is_inlet(flow) or flow.partner)]


def ends_joined_to(step: Step, partner: str) -> list[int]:
    """Return the ends whose partner is the step of this name."""
    return [end for end, flow in open_ends(step).items() if flow.partner == partner]


def donor_of(step: Step) -> str | None:
    """Return the name of the step that this one is fed by, if there is one."""
    return next((flow.fed_by for flow in open_ends(step).values() if flow.fed_by), None)


def has_pressure_ramp(step: Step) -> bool:
    """Whether one of the ends follows the step's pressure."""
    return any(follows_pressure(flow) for flow in open_ends(step).values())


def is_self_equalization(step: Step) -> bool:
    """Whether the step is either half of an equalization of one bed with itself."""
    return step.pressure is None and has_pressure_ramp(step)


def check_cycle(steps: Sequence[Step]) -> None:
    """Refuse steps that do not make a cycle, whatever the values of their settings."""
    if not (isinstance(steps, Sequence) and steps and all(isinstance(s, Step) for s in steps)):
        raise rc.ModelError("steps must be a list of psa.Step.")
    by_name = {step.name: step for step in steps}
    for step in steps:
        flows = open_ends(step).values()
        if not all(isinstance(flow, Flow) for flow in flows):
            raise rc.ModelError(f"The ends of step {step.name} must be psa.Flow or None.")
        names = [step.name, *(flow.stream for flow in flows)]
        are_identifiers = all(isinstance(name, str) and name.isidentifier() for name in names)
        if len(by_name) < len(steps) or not are_identifiers:
            raise rc.ModelError(
                f"Step {step.name!r} needs a name of its own, and names such as 'waste' for its "
                "streams."
            )
    for step in steps:
        _check_step(step, by_name)
        for flow in open_ends(step).values():
            _check_flow(step, flow, by_name)
    if not any(flow.stream == "feed" for flow in all_flows(steps)):
        raise rc.ModelError('No step has a Flow("feed").')


def _check_step(step: Step, by_name: Mapping[str, Step]) -> None:
    flows = list(open_ends(step).values())
    if sum(follows_pressure(flow) for flow in flows) > 1:
        raise rc.ModelError(
            f"Step {step.name} has two open ends: give just one a velocity, a rate or a valve."
        )
    if step.until is not None and not callable(step.until):
        raise rc.ModelError(f"until of step {step.name} must be a function of the bed.")
    if step.longest is not None and step.until is None:
        raise rc.ModelError(f"longest of step {step.name} needs until=.")
    if not is_self_equalization(step):
        return
    if len(flows) != 1 or is_supply(flows[0]):
        raise rc.ModelError(
            f"Step {step.name} needs a pressure for its open end. Without one it is an "
            "equalization, which has one open end, with no velocity."
        )
    receivers = sum(donor_of(other) == step.name for other in by_name.values())
    if donor_of(step) is None and receivers != 1:
        raise rc.ModelError(
            f"Step {step.name} has no pressure, so it is an equalization. Exactly one step must be "
            "fed by it."
        )


def _check_flow(step: Step, flow: Flow, by_name: Mapping[str, Step]) -> None:
    label = f"The flow {flow.stream} of step {step.name}"
    if flow_specifications(flow) > 1:
        raise rc.ModelError(f"{label} takes only one of velocity, rate and valve.")
    if flow.partner is None and (flow.valve is None) != (flow.pressure is None):
        raise rc.ModelError(f"{label} needs both a valve and the pressure beyond it, or neither.")
    if flow.temperature is not None and not is_inlet(flow):
        raise rc.ModelError(f"{label} does not enter from outside, so it takes no temperature.")
    if flow.fed_by is not None:
        donor = by_name.get(flow.fed_by)
        if donor is None or donor is step or len(outlet_ends(donor)) != 1 or flow.composition:
            raise rc.ModelError(
                f"{step.name} is fed by {flow.fed_by!r}, which must be another step with one "
                "outlet."
            )
        if is_self_equalization(donor) != is_self_equalization(step):
            raise rc.ModelError(
                f"{donor.name} and {step.name} must both be equalizations, or neither."
            )
    if flow.partner is not None:
        partner = by_name.get(flow.partner)
        if partner is None or partner is step or len(ends_joined_to(partner, step.name)) != 1:
            raise rc.ModelError(
                f"{label} has the partner {flow.partner!r}. That must be another step, with one "
                f"end whose partner is {step.name}."
            )
        (partner_end,) = ends_joined_to(partner, step.name)
        pair = flow, open_ends(partner)[partner_end]
        if sum(map(flow_specifications, pair)) != 1 or flow.velocity is not None:
            raise rc.ModelError(
                f"Give one of {step.name} and {partner.name} a valve or a rate between them."
            )
        if is_inlet(flow) or flow.pressure is not None:
            raise rc.ModelError(f"{label} joins two beds, so it is no feed and has no pressure.")
