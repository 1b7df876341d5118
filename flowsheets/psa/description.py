"""The complete description of an adsorption plant, and the checks of its nominal values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Wall, carrier_gas, check_bed, check_gases
from flowsheets.psa.settings import Gas, Settings, Value, nominal_value
from flowsheets.psa.steps import Step, check_cycle, has_pressure_ramp, open_ends, valve_of

_MAX_PRESSURE = 1000.0
"""In bar. A higher pressure was probably given in Pa."""
_COMPOSITION_TOLERANCE = 1e-3
"""The sum of mole fractions that were rounded may differ from 1 by this."""


@dataclass(frozen=True, kw_only=True)
class PlantDescription:
    """All that describes a plant but for its settings and outputs. `compose` explains most fields.

    Attributes:
        smoothing: By gas, the difference in mole fraction below which the slope limiter fades out.
        nominal_ramps: Whether a pressure ramp starts from the pressure that the step before aimed
            at, as in the CO2 benchmark, and not from the one that it reached.
    """

    bed: Bed
    steps: Sequence[Step]
    feed: Mapping[Gas, Value]
    beds: int
    scheme: rc.FiniteVolumes
    smoothing: Mapping[Gas, Value]
    ramp: Value
    atmosphere: Value
    efficiency: Value
    gamma: Value
    resolution: float = 1
    nominal_ramps: bool = False


def check_plant(plant: PlantDescription, p: Settings) -> None:
    """Refuse a plant that is incomplete, or whose nominal values cannot be meant."""
    check_bed(plant.bed, p)
    check_cycle(plant.steps)
    _check_composition(plant.bed, plant.feed, "feed", p)
    nominal_value(p, plant.ramp, "ramp")
    nominal_value(p, plant.atmosphere, "atmosphere")
    nominal_value(p, plant.gamma, "gamma", above=1.0)
    for step in plant.steps:
        _check_step_values(plant.bed, step, p)
        if step.pressure is not None and not (has_pressure_ramp(step) or plant.nominal_ramps):
            raise rc.ModelError(
                f"No end of step {step.name} can hold its pressure: each is closed or has its own "
                "velocity, rate, valve or partner. Leave the pressure out."
            )


def _check_step_values(bed: Bed, step: Step, p: Settings) -> None:
    if step.jacket is not None and not isinstance(bed.heat, Wall):
        raise rc.ModelError(f"Step {step.name} has a jacket, so the bed needs heat=psa.Wall(...).")
    positive_values = [  # each with its name and its upper limit
        ("pressure", step.pressure, _MAX_PRESSURE),
        ("jacket", step.jacket, math.inf),
        ("longest", step.longest, math.inf),
    ]
    for flow in open_ends(step).values():
        label = f"the flow {flow.stream} of step {step.name}"
        positive_values += [
            (f"pressure of {flow.stream}", flow.pressure, _MAX_PRESSURE),
            (f"temperature of {flow.stream}", flow.temperature, math.inf),
        ]
        valve = None if flow.valve is None else valve_of(flow).coefficient
        for name, value in (("velocity", flow.velocity), ("rate", flow.rate), ("valve", valve)):
            if value is not None:
                nominal_value(p, value, f"The {name} of {label}", allow_zero=True)
        if flow.composition is not None:
            _check_composition(bed, flow.composition, f"The composition of {label}", p)
        if flow.temperature is not None and bed.heat == "isothermal":
            raise rc.ModelError(f"The bed is isothermal, so {label} takes no temperature.")
    for name, value, limit in positive_values:
        if value is not None:
            nominal_value(p, value, f"The {name} in step {step.name}", below=limit)


def _check_composition(bed: Bed, composition: object, label: str, p: Settings) -> None:
    if not isinstance(composition, Mapping):
        raise rc.ModelError(f"{label} must be a dict of mole fractions by gas.")
    check_gases(bed, composition, label)
    total = sum(
        nominal_value(p, fraction, f"{label}: the share of {gas}", allow_zero=True)
        for gas, fraction in composition.items()
    )
    carrier = carrier_gas(bed)
    falls_short = carrier in composition and total < 1 - _COMPOSITION_TOLERANCE
    if total > 1 + _COMPOSITION_TOLERANCE or falls_short:
        raise rc.ModelError(
            f"{label} adds up to {total:g}, not 1. If you leave out {carrier}, that is the rest."
        )
