"""Direct air capture by temperature-vacuum swing on Lewatit VP OC 1065, from the public parts.

The sorbent follows Young et al., Energy Environ. Sci. 14 (2021), doi:10.1039/d1ee01272j.
docs/psa.md says where each number comes from.
"""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.composing import compose
from flowsheets.psa.hardware import Bed, Layer, Wall
from flowsheets.psa.isotherms import GAB, Cell, Toth
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.steps import Flow, Step, Valve
from flowsheets.psa.values import BAR, R
from flowsheets.units import FRACTION, NOT_NEGATIVE, with_defaults

OPERATION: Mapping[str, float] = {
    "u_feed": 0.0706,
    "P_vac": 20000.0,
    "T_hot": 373.15,
    "T_heated": 363.15,
    "T_cooled": 343.15,
    "t_ads": 8000.0,
    "t_evac": 60.0,
    "t_des": 20000.0,
    "t_press": 60.0,
}
WEATHER: Mapping[str, float] = {"T_amb": 288.15, "y_CO2": 4e-4, "y_H2O": 0.00935}
DEFAULTS = {**OPERATION, **WEATHER, "cells": 10}
_ATMOSPHERE, _RADIUS, _LENGTH, _DENSITY, _MOLAR_MASS = 1.01325, 0.04, 0.01, 528.0, 0.04401
_AREA = math.pi * _RADIUS**2
_DRY = 1e-4
"""mol/kg. The loading of water is kept this far from 0, where the co-adsorption divides by it."""


def _water(cell: Cell) -> Any:
    return (cell.q["H2O"] ** 2 + _DRY**2) ** 0.5


def _wet_share(cell: Cell) -> Any:
    return pyo.exp(-1.535 / _water(cell))


def _blocked_share(cell: Cell) -> Any:
    return 0.433 * (1 - pyo.exp(-((0.795 * _water(cell)) ** 1.425)))


def _beyond_condensation(energy: Any, cell: Cell) -> Any:
    return pyo.exp((energy - (57220 - 44.38 * cell.T)) / (R * cell.T))


CO2 = Toth(
    capacity=lambda cell: 4.86 * (1 - _blocked_share(cell) * _wet_share(cell)),
    affinity=lambda cell: (
        2.85e-21 * BAR * pyo.exp((117798 + (130155 - 117798) * _wet_share(cell)) / (R * cell.T))
    ),
    exponent=lambda cell: 0.209 + 0.523 * (1 - 298.15 / cell.T),
)
WATER = GAB(
    3.63,
    c=lambda cell: _beyond_condensation(47110 - pyo.exp(0.023744 * cell.T), cell),
    k=lambda cell: _beyond_condensation(57706 - 47.814 * cell.T, cell),
)
_SORBENT = Layer(
    _LENGTH,
    voidage=0.4,
    particle_voidage=(0.54 - 0.4) / (1 - 0.4),
    density=_DENSITY,
    particle_diameter=5.2e-4,
    heat_capacity=1580,
    isotherm={"CO2": CO2, "H2O": WATER},
    rates={"CO2": 0.003, "H2O": 0.0086},
    heats={"CO2": 70000, "H2O": 46000},
)
_JACKET = Wall(outer_radius=0.041, heat_capacity=4e6, inner_film=14, outer_film=22000)
BED = Bed(
    ["CO2", "H2O", "air"],
    [_SORBENT],
    radius=_RADIUS,
    temperature="T_amb",
    heat=_JACKET,
    viscosity=1.789e-5,
)


def _vacuum(p: Any) -> Any:
    return p["P_vac"] / BAR


_AIR = Flow("feed", rate=lambda p: p["u_feed"] * _AREA * _ATMOSPHERE * BAR / (R * p["T_amb"]))
_LEAK = Flow("feed", valve=Valve(5e-7 * _AREA * BAR, linear=True), pressure=_ATMOSPHERE)
STEPS = (
    Step("adsorption", "t_ads", _ATMOSPHERE, bottom=_AIR, top=Flow("vent")),
    Step("evacuation", "t_evac", _vacuum, top=Flow("vent")),
    Step(
        "heating",
        10000,
        _vacuum,
        top=Flow("product"),
        jacket="T_hot",
        until=lambda bed: bed.mean_temperature >= bed["T_heated"],
    ),
    Step("desorption", "t_des", _vacuum, top=Flow("product"), jacket="T_hot"),
    Step("cooling", 500, until=lambda bed: bed.mean_temperature <= bed["T_cooled"]),
    Step("pressurization", "t_press", bottom=_LEAK),
)


def _outputs(cycle: Cycle) -> dict[str, Any]:
    made, mass = cycle.amount("product", "CO2"), cycle.amount("product", "CO2", times=_MOLAR_MASS)
    per_sorbent: dict[str, Any] = {"times": 1 / (_DENSITY * _AREA * _LENGTH), "units": "mol/kg"}
    per_volume = cycle.amount("product", "CO2", times=3600 * _MOLAR_MASS / (_AREA * _LENGTH))

    def loading(step: str, gas: str) -> Any:
        return cycle.final(step, lambda bed: bed.mean_loading(gas), units="mol/kg")

    loadings = {
        f"q_{gas}_{state}": loading(step, gas)
        for state, step in (("loaded", "adsorption"), ("lean", "desorption"))
        for gas in ("CO2", "H2O")
    }
    return {
        "t_heat": cycle.duration("heating"),
        "t_cool": cycle.duration("cooling"),
        "purity": rc.Ratio(made, cycle.amount("product", ["CO2", "air"]), bounds=FRACTION),
        "recovery": rc.Ratio(made, cycle.amount("feed", "CO2"), bounds=NOT_NEGATIVE),
        "co2_yield": cycle.amount("product", "CO2", **per_sorbent),
        "water_yield": cycle.amount("product", "H2O", **per_sorbent),
        "productivity": rc.Ratio(per_volume, cycle.duration(), units="kg/(m³ h)"),
        "heat": rc.Ratio(cycle.heat(times=1e-6), mass, units="MJ/kg"),
        "vacuum_work": rc.Ratio(cycle.work("vacuum", times=1e-6), mass, units="MJ/kg"),
        **loadings,
        "P_cooled": cycle.final("cooling", lambda bed: BAR * bed.mean_pressure, units="Pa"),
        "most_humidity": cycle.peak(lambda cell: cell.p["H2O"] / WATER._saturation(cell)),
    }


def direct_air_capture(**operation: Any) -> rc.Process:
    """A thin, jacketed bed of amine resin. Its heating and its cooling each end on a temperature.

    Keywords, in SI units:
        u_feed: The air's superficial velocity.
        P_vac: The vacuum, in Pa.
        T_hot: The jacket's temperature while it heats.
        T_heated, T_cooled: The bed's mean temperatures that end the heating and the cooling.
        t_ads, t_evac, t_des, t_press: The other steps' durations.
        T_amb, y_CO2, y_H2O: The weather. These are parameters, and those above are inputs.
        cells: They are of first order, since the fronts are broad.
    """
    given = with_defaults(DEFAULTS, operation)
    return compose(
        BED,
        STEPS,
        feed={"CO2": "y_CO2", "H2O": "y_H2O"},
        inputs={name: given[name] for name in OPERATION},
        parameters={name: given[name] for name in WEATHER},
        outputs=_outputs,
        scheme=rc.FiniteVolumes(given["cells"], order=1),
        resolution=2,
        ramp=0.2,
        atmosphere=_ATMOSPHERE,
        efficiency=0.7,
        units={"u_feed": "m/s", "P_vac": "Pa"}
        | dict.fromkeys(("T_amb", "T_heated", "T_cooled"), "K"),
    )
