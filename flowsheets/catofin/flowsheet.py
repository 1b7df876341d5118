"""One Catofin bed that alternates between dehydrogenation and regeneration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.catofin.units import OXYGEN_IN_AIR, SPECIES, Dehydrogenation, Regeneration
from flowsheets.units import (
    FRACTION,
    NOT_NEGATIVE,
    add_parameters,
    checked,
    flowsheet,
    has_default_grid,
    scaled_count,
    split_edges,
    with_defaults,
    without_collector,
)

_POSITIVE = {
    "feed_temperature": (650.0, "°C"),
    "feed_flow": (56.8, "kmol/min"),
    "feed_pressure": (0.5, "atm"),
    "feed_heat_capacity": (3.71, "kJ/(kg K)"),
    "air_pressure": (2.0, "atm"),
    "air_heat_capacity": (5.66, "kJ/(kg K)"),
    "length": (1.5, "m"),
    "diameter": (5.7, "m"),
    "density": (800.0, "kg/m³"),
    "heat_capacity": (0.80, "kJ/(kg K)"),
    "conductivity": (1.982, "kJ/(min m K)"),
    "thermal_factor": (90.0, ""),
    "kinetic_factor": (3.1, ""),
    "rate_multiplier": (1.0, ""),
    "activity_inlet": (1.0, ""),
    "activity_depth": (0.5, ""),
    "dehydrogenation_time": (9.0, "min"),
    "regeneration_time": (9.0, "min"),
}
_FRACTIONS = {"porosity": 0.4, "deactivation": 0.0}
DEFAULTS: Mapping[str, Any] = {
    "air_temperature": 690.0,
    "air_flow": 103.4,
    **{name: value for name, (value, _) in _POSITIVE.items()},
    **_FRACTIONS,
    "initial_temperature": 600.0,
    "samples": 18,
    "scheme": None,
    "resolution": 1,
}
_TEMPERATURE: Mapping[str, Any] = {"units": "°C", "bounds": (10.0, 1500.0)}
"""Assumed: a bed at ambient temperature, and one that has melted."""
SENSORS = (0.2, 0.4, 0.6, 0.8, 1.0)
# The coke burns in the first two or three minutes of regeneration.
_BURN_OFF = (np.array([0, 0.4, 0.8, 1.2, 1.6, 2.0, 2.5, 3, 3.75, 4.75, 6, 9]) / 9).tolist()


@without_collector
def build(**parameters: Any) -> rc.Process:
    """The Catofin bed of Won et al. (2010), with two fitted factors. Temperatures are in °C.

    Keywords:
        air_temperature, air_flow: The inputs: one value or three blocks, and kmol/min.
        feed_temperature, rate_multiplier: The usual disturbances; the second scales k1 to k5.
        deactivation: The activity is 1 - deactivation * exp(-2.4 z) ...
        activity_inlet, activity_depth: ... times the paper's profile with this (a, d). Give five
            values of each for a profile per reaction.
        thermal_factor, kinetic_factor: The fitted factors.
        initial_temperature: Of the clean bed that a run or a solve starts from.
        samples: Readings of each sensor per phase. The paper's 3 s are 180.
        scheme: The axial scheme, such as the paper's `CubicSplines(10)`.
        resolution: Multiplies the time elements, and the default scheme's axial elements.

    The other physical parameters are keywords too: see `build().parameters` and `.units`.
    """
    given = with_defaults(DEFAULTS, parameters)
    for name in ("activity_inlet", "activity_depth"):
        if checked(name, given[name]).shape not in ((), (5,)):
            raise rc.ModelError(f"{name} takes one value, or one for each of the five reactions.")
    m = pyo.ConcreteModel("Catofin")
    m.bed = pyo.Block()
    per_reaction = ("activity_inlet", "activity_depth")
    declared = add_parameters(
        m.bed, {k: given[k] for k in _POSITIVE}, pyo.PositiveReals, per_reaction
    )
    declared |= add_parameters(m.bed, {k: given[k] for k in _FRACTIONS}, pyo.PercentFraction)
    resolution = given["resolution"]
    scheme = given["scheme"] or rc.SpectralElements(scaled_count(3, resolution), 6)
    config = {
        "bed": m.bed,
        "grid": scheme.grid(),
        "initial_temperature": float(checked("initial_temperature", given["initial_temperature"])),
    }
    m.dh, m.rg = flowsheet(1.0), flowsheet(1.0)
    m.dh.bed, m.rg.bed = Dehydrogenation(**config), Regeneration(**config)
    phases = [
        rc.Phase(
            m.dh.time,
            elements=scaled_count(2, resolution),
            duration=m.bed.dehydrogenation_time,
            name="dehydrogenation",
            adapt=has_default_grid(parameters),
        ),
        rc.Phase(
            m.rg.time,
            elements=split_edges(_BURN_OFF, resolution),
            duration=m.bed.regeneration_time,
            name="regeneration",
            adapt=has_default_grid(parameters),
        ),
    ]
    return rc.Process(
        m,
        phases,
        inputs={
            "air_temperature": rc.Input(
                m.rg.bed.air_temperature, blocks=3, value=given["air_temperature"], units="°C"
            ),
            "air_flow": rc.Input(m.rg.bed.air_flow, value=given["air_flow"], units="kmol/min"),
        },
        outputs=_add_temperatures(m, given["samples"]) | _add_products(m.dh, m.rg),
        parameters=declared,
        units={name: unit for name, (_, unit) in _POSITIVE.items()}
        | {"time": "min", "T": "°C", "coke": "kmol/m³"},
        refine=lambda: build(**parameters),
    )


def _add_temperatures(m: Any, samples: int) -> dict[str, Any]:
    numbers = range(1, len(SENSORS) + 1)
    for fs in (m.dh, m.rg):
        fs.sensor = pyo.Expression(
            fs.time, numbers, rule=lambda b, t, k: b.bed.temperature(t).at(SENSORS[k - 1])
        )
    outputs: dict[str, Any] = {
        f"T_bed_{k}": rc.Final(m.rg.sensor[:, k], **_TEMPERATURE) for k in numbers
    }
    outputs["T_peak"] = rc.Peak(m.rg.bed.T, **_TEMPERATURE)
    for name, fs in (("dh", m.dh), ("rg", m.rg)):
        outputs |= {
            f"T_{name}_{k}": rc.Sampled(fs.sensor[:, k], samples, **_TEMPERATURE) for k in numbers
        }
    return outputs


def _add_products(dh: Any, rg: Any) -> dict[str, Any]:
    dh.outflow = pyo.Expression(dh.time, SPECIES, rule=lambda b, t, i: b.bed.flows_at(t, 1.0)[i])
    dh.total = pyo.Expression(dh.time, rule=lambda b, t: sum(b.outflow[t, i] for i in SPECIES))
    dh.halfway = pyo.Expression(dh.time, rule=lambda b, t: b.bed.flows_at(t, 0.5)["C3H6"])
    dh.fed = pyo.Expression(dh.time, rule=lambda b, t: b.bed.config.bed.feed_flow)
    dh.converted = pyo.Expression(dh.time, rule=lambda b, t: b.fed[t] - b.outflow[t, "C3H8"])
    rg.dioxide = pyo.Expression(
        rg.time, rule=lambda b, t: OXYGEN_IN_AIR - b.bed.oxygen[t, b.bed.z.last()]
    )
    propylene = dh.outflow[:, "C3H6"]
    return {
        "conversion": rc.Ratio(dh.converted, dh.fed, bounds=FRACTION),
        "selectivity": rc.Ratio(propylene, dh.converted, bounds=FRACTION),
        "yield": rc.Ratio(propylene, dh.fed, bounds=FRACTION),
        "front_half_share": rc.Ratio(dh.halfway, propylene),
        "product_composition": rc.Ratio(dh.outflow, dh.total, bounds=FRACTION),
        "product_flow": rc.Mean(dh.total, units="kmol/min", bounds=NOT_NEGATIVE),
        "flue_CO2": rc.Mean(rg.dioxide, bounds=FRACTION),
        "coke_end_dh": rc.Final(dh.bed.total_coke, units="kmol", bounds=NOT_NEGATIVE),
        "coke_end_rg": rc.Final(rg.bed.total_coke, units="kmol", bounds=NOT_NEGATIVE),
        "heat_from_feed": rc.Mean(dh.bed.heat_from_gas, units="kJ/min"),
        "heat_from_air": rc.Mean(rg.bed.heat_from_gas, units="kJ/min"),
    }
