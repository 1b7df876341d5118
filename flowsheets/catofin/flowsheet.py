"""`build`, which makes one Catofin bed alternate between dehydrogenation and regeneration.

Each of the two phases has a flowsheet, `dh` and `rg`, with one of the `units`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.catofin.units import OXYGEN_IN_AIR, SPECIES, Dehydrogenation, Regeneration
from flowsheets.units import (
    FRACTION,
    NOT_NEGATIVE,
    Output,
    OutputOptions,
    add_parameters,
    dynamic_flowsheet,
    finite_array,
    has_default_grid,
    pause_garbage_collection,
    scaled_count,
    split_edges,
    with_defaults,
)

# The physical parameters by their domain, each with its default and its unit.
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
_TEMPERATURE: OutputOptions = {"units": "°C", "bounds": (10.0, 1500.0)}
"""The bounds are assumed: a bed at ambient temperature, and one that has melted."""
SENSORS = (0.2, 0.4, 0.6, 0.8, 1.0)
"""The thermocouples' positions, as fractions of the bed's length."""
_PER_REACTION = ("activity_inlet", "activity_depth")
_REGENERATION_EDGES = (
    np.array([0, 0.4, 0.8, 1.2, 1.6, 2.0, 2.5, 3, 3.75, 4.75, 6, 9]) / 9
).tolist()
"""The edges of the regeneration's time elements. The coke burns in its first 2 or 3 min."""


@pause_garbage_collection
def build(**parameters: Any) -> rc.Process:
    """Build the propane dehydrogenation bed of Won et al. (2010), with two fitted factors.

    Args:
        **parameters: Any of the keywords below, which are shown with their defaults.

    Keywords of the inputs:
        air_temperature=690: In °C, from 600 to 750: one value, or one for each of three blocks.
        air_flow=103.4: In kmol/min, from 90 to 120.

    Keywords of the gases and the cycle:
        feed_temperature=650: That of the propane, in °C.
        feed_flow=56.8: In kmol/min.
        feed_pressure=0.5, air_pressure=2: In atm.
        feed_heat_capacity=3.71, air_heat_capacity=5.66: In kJ/(kg K).
        dehydrogenation_time=9, regeneration_time=9: In min.

    Keywords of the bed:
        length=1.5, diameter=5.7: In m.
        porosity=0.4: The fraction of its volume that lies between the particles.
        density=800: That of the catalyst, in kg/m³.
        heat_capacity=0.8: That of the catalyst, in kJ/(kg K).
        conductivity=1.982: In kJ/(min m K).
        thermal_factor=90: A fitted factor on that heat capacity and that conductivity.

    Keywords of the kinetics:
        kinetic_factor=3.1: A fitted factor on the rate constants k1 to k4.
        rate_multiplier=1: A factor on k1 to k5, for a disturbance or an error of the model.
        deactivation=0: It multiplies the activity by 1 - deactivation * exp(-2.4 z / L).
        activity_inlet=1, activity_depth=0.5: They multiply it by the paper's profile, which rises
            from the first to 1 at z / L = twice the second. Five values give each reaction its own.

    Keywords of the numerics:
        initial_temperature=600: That of the clean bed that a run or a solve starts from, in °C.
        samples=18: The readings of each sensor in each phase. The paper's interval of 3 s is 180.
        scheme=None: The axial scheme, such as the paper's `CubicSplines(10)`. By default it has
            three spectral elements of degree 6.
        resolution=1: A factor on the time elements, and on the default scheme's axial elements.

    Returns:
        The process. Among its outputs are the five sensors' temperatures at the end of the cycle,
        `T_bed_1` to `T_bed_5` in °C, and `conversion`, `selectivity` and `yield` as fractions.

    Raises:
        ModelError: If a keyword is unknown or out of range.
    """
    values = with_defaults(DEFAULTS, parameters)
    for name in _PER_REACTION:
        if finite_array(name, values[name]).shape not in ((), (5,)):
            raise rc.ModelError(f"{name} takes one value, or one for each of the five reactions.")
    m = pyo.ConcreteModel("Catofin")
    m.bed = pyo.Block()  # it holds the parameters, which both phases share
    params = add_parameters(
        m.bed, {k: values[k] for k in _POSITIVE}, pyo.PositiveReals, indexable=_PER_REACTION
    )
    params |= add_parameters(m.bed, {k: values[k] for k in _FRACTIONS}, pyo.PercentFraction)
    resolution = values["resolution"]
    scheme = values["scheme"] or rc.SpectralElements(scaled_count(3, resolution), 6)
    config = {
        "bed": m.bed,
        "grid": scheme.grid(),
        "initial_temperature": float(
            finite_array("initial_temperature", values["initial_temperature"])
        ),
    }
    m.dh, m.rg = dynamic_flowsheet(), dynamic_flowsheet()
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
            elements=split_edges(_REGENERATION_EDGES, resolution),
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
                m.rg.bed.air_temperature, blocks=3, value=values["air_temperature"], units="°C"
            ),
            "air_flow": rc.Input(m.rg.bed.air_flow, value=values["air_flow"], units="kmol/min"),
        },
        outputs=_add_temperatures(m, values["samples"]) | _add_products(m.dh, m.rg),
        parameters=params,
        units={name: unit for name, (_, unit) in _POSITIVE.items()}
        | {"time": "min", "T": "°C", "coke": "kmol/m³"},
        refine=lambda: build(**parameters),
    )


def _add_temperatures(m: Any, samples: int) -> dict[str, Output]:
    """Return the sensors' readings at the cycle's end and through each phase, and the peak."""
    numbers = range(1, len(SENSORS) + 1)
    for fs in (m.dh, m.rg):
        fs.sensor = pyo.Expression(
            fs.time, numbers, rule=lambda b, t, k: b.bed.temperature(t).at(SENSORS[k - 1])
        )
    outputs: dict[str, Output] = {
        f"T_bed_{k}": rc.Final(m.rg.sensor[:, k], **_TEMPERATURE) for k in numbers
    }
    outputs["T_peak"] = rc.Peak(m.rg.bed.T, **_TEMPERATURE)
    for name, fs in (("dh", m.dh), ("rg", m.rg)):
        outputs |= {
            f"T_{name}_{k}": rc.Sampled(fs.sensor[:, k], samples, **_TEMPERATURE) for k in numbers
        }
    return outputs


def _add_products(dh: Any, rg: Any) -> dict[str, Output]:
    """Return the outputs about the product, the flue gas, the coke and the heat supplied."""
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
