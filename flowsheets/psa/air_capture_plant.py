"""Direct air capture by temperature-vacuum swing on Lewatit VP OC 1065, from the public parts.

The sorbent follows Young et al., Energy Environ. Sci. 14 (2021), doi:10.1039/d1ee01272j. Water has
a GAB isotherm. CO2 has a Tóth isotherm, which the present loading of water, q_w, shifts by the
paper's mechanistic model of co-adsorption:

    q* = (1 - f w) q_inf b p / (1 + (b p)^tau)^(1/tau)
    b = b0 exp(((1 - w) H_dry + w H_wet) / (R T)),    tau = tau0 + alpha (1 - T_ref / T)
    w = exp(-A / q_w),    f = f_max (1 - exp(-(k_b q_w)^n_b))

w is the fraction of sites that are wet, and f the fraction that water blocks. docs/psa.md says
where each number comes from.
"""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Layer, Wall
from flowsheets.psa.composer import compose
from flowsheets.psa.isotherms import GAB, Cell, Toth, vapour_pressure_of_water
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.settings import BAR, R, Settings
from flowsheets.psa.steps import Flow, Step, Valve
from flowsheets.units import FRACTION, NOT_NEGATIVE, Output, with_defaults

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
DEFAULTS: Mapping[str, float] = {**OPERATION, **WEATHER, "cells": 10}

_ATMOSPHERE = 1.01325  # bar
_RADIUS, _LENGTH = 0.04, 0.01  # m
_AREA = math.pi * _RADIUS**2
_DENSITY = 528.0  # kg/m³ of bed
_MOLAR_MASS = 0.04401  # kg/mol of CO2
_AIR_VALVE = 5e-7  # mol/(m² s Pa), in the pressurization

_Q_INF = 4.86  # mol/kg
_B0 = 2.85e-21  # 1/Pa
_H_DRY, _H_WET = 117798, 130155  # J/mol
_TAU0, _ALPHA, _T_REF = 0.209, 0.523, 298.15
_A = 1.535  # mol/kg
_F_MAX, _K_B, _N_B = 0.433, 0.795, 1.425
_LEAST_WATER = 1e-4
"""In mol/kg. The loading of water is kept this far from 0, since w divides by it."""


def _water_loading(cell: Cell) -> Any:
    return (cell.q["H2O"] ** 2 + _LEAST_WATER**2) ** 0.5


def _wet_fraction(cell: Cell) -> Any:
    return pyo.exp(-_A / _water_loading(cell))


def _blocked_fraction(cell: Cell) -> Any:
    return _F_MAX * (1 - pyo.exp(-((_K_B * _water_loading(cell)) ** _N_B)))


def _gab_constant(energy: Any, cell: Cell) -> Any:
    """Return exp((E - E_condensation) / (R T)) for a layer of water that binds by E J/mol."""
    condensation = 57220 - 44.38 * cell.T
    return pyo.exp((energy - condensation) / (R * cell.T))


CO2 = Toth(
    capacity=lambda cell: _Q_INF * (1 - _blocked_fraction(cell) * _wet_fraction(cell)),
    affinity=lambda cell: (
        _B0 * BAR * pyo.exp((_H_DRY + (_H_WET - _H_DRY) * _wet_fraction(cell)) / (R * cell.T))
    ),
    exponent=lambda cell: _TAU0 + _ALPHA * (1 - _T_REF / cell.T),
)
WATER = GAB(
    monolayer=3.63,
    c=lambda cell: _gab_constant(47110 - pyo.exp(0.023744 * cell.T), cell),
    k=lambda cell: _gab_constant(57706 - 47.814 * cell.T, cell),
)
_SORBENT = Layer(
    _LENGTH,
    voidage=0.4,
    particle_voidage=(0.54 - 0.4) / (1 - 0.4),  # the total voidage is 0.54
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


def _vacuum(p: Settings) -> Any:
    """Return the input P_vac in bar."""
    return p["P_vac"] / BAR


_AIR = Flow("feed", rate=lambda p: p["u_feed"] * _AREA * _ATMOSPHERE * BAR / (R * p["T_amb"]))
_INBLEED = Flow("feed", valve=Valve(_AIR_VALVE * _AREA * BAR, linear=True), pressure=_ATMOSPHERE)
STEPS = (
    Step("adsorption", "t_ads", _ATMOSPHERE, bottom=_AIR, top=Flow("vent")),
    Step("evacuation", "t_evac", _vacuum, top=Flow("vent")),
    Step(
        "heating",
        10000,  # a first guess, as is the duration of the cooling
        _vacuum,
        top=Flow("product"),
        jacket="T_hot",
        until=lambda bed: bed.mean_temperature >= bed["T_heated"],
    ),
    Step("desorption", "t_des", _vacuum, top=Flow("product"), jacket="T_hot"),
    Step("cooling", 500, until=lambda bed: bed.mean_temperature <= bed["T_cooled"]),
    Step("pressurization", "t_press", bottom=_INBLEED),
)


def _outputs(cycle: Cycle) -> dict[str, Output]:
    captured = cycle.amount("product", "CO2")
    mass = cycle.amount("product", "CO2", times=_MOLAR_MASS)
    per_volume = cycle.amount("product", "CO2", times=3600 * _MOLAR_MASS / (_AREA * _LENGTH))
    per_kg = 1 / (_DENSITY * _AREA * _LENGTH)

    def loading(step: str, gas: str) -> rc.Final:
        return cycle.final(step, lambda bed: bed.mean_loading(gas), units="mol/kg")

    loadings = {
        f"q_{gas}_{state}": loading(step, gas)
        for state, step in (("loaded", "adsorption"), ("lean", "desorption"))
        for gas in ("CO2", "H2O")
    }
    return {
        "t_heat": cycle.duration("heating"),
        "t_cool": cycle.duration("cooling"),
        "purity": rc.Ratio(captured, cycle.amount("product", ["CO2", "air"]), bounds=FRACTION),
        "recovery": rc.Ratio(captured, cycle.amount("feed", "CO2"), bounds=NOT_NEGATIVE),
        "co2_yield": cycle.amount("product", "CO2", times=per_kg, units="mol/kg"),
        "water_yield": cycle.amount("product", "H2O", times=per_kg, units="mol/kg"),
        "productivity": rc.Ratio(per_volume, cycle.duration(), units="kg/(m³ h)"),
        "heat": rc.Ratio(cycle.heat(times=1e-6), mass, units="MJ/kg"),
        "vacuum_work": rc.Ratio(cycle.work("vacuum", times=1e-6), mass, units="MJ/kg"),
        **loadings,
        "P_cooled": cycle.final("cooling", lambda bed: BAR * bed.mean_pressure, units="Pa"),
        "most_humidity": cycle.peak(lambda cell: cell.p["H2O"] / vapour_pressure_of_water(cell)),
    }


def direct_air_capture(**operation: Any) -> rc.Process:
    """Build a thin, jacketed bed of amine resin that captures CO2 from air.

    Its heating and its cooling each end on a temperature, so the period is a result.

    Args:
        **operation: Any of the keywords below, which are shown with their defaults.

    Keywords of the inputs:
        u_feed=0.0706: The air's superficial velocity, in m/s.
        P_vac=20000: The vacuum, in Pa.
        T_hot=373.15: The jacket's temperature while it heats, in K.
        T_heated=363.15, T_cooled=343.15: The bed's mean temperatures that end the heating and the
            cooling, in K.
        t_ads=8000, t_evac=60, t_des=20000, t_press=60: The other steps' durations, in s.

    Keywords of the parameters and the grid:
        T_amb=288.15: The air's temperature, in K.
        y_CO2=4e-4, y_H2O=0.00935: Its mole fractions.
        cells=10: The number of finite volumes. They are of first order, since the fronts are broad.

    Returns:
        The process. Among its outputs are the dry `purity`, the `recovery`, the `productivity` in
        kg/(m³ h), the `heat` and `vacuum_work` in MJ/kg, and the durations `t_heat` and `t_cool`.

    Raises:
        ModelError: If a keyword is unknown or out of range.
    """
    values: dict[str, Any] = with_defaults(DEFAULTS, operation)
    return compose(
        BED,
        STEPS,
        feed={"CO2": "y_CO2", "H2O": "y_H2O"},
        inputs={name: values[name] for name in OPERATION},
        parameters={name: values[name] for name in WEATHER},
        outputs=_outputs,
        scheme=rc.FiniteVolumes(values["cells"], order=1),
        resolution=2,
        ramp=0.2,
        atmosphere=_ATMOSPHERE,
        efficiency=0.7,
        units={"u_feed": "m/s", "P_vac": "Pa"}
        | dict.fromkeys(("T_amb", "T_heated", "T_cooled"), "K"),
    )
