"""CO2 capture on zeolite 13X: the benchmark of Haghpanah et al., with all its data as keywords.

It is one bed with the equations of `balances`. The isotherm has two Langmuir sites, and diffusion
in the macropores limits the uptake:

    q_i* = K_i c_i
    K_i = qsb_i b_i / (1 + sum_j b_j c_j) + qsd_i d_i / (1 + sum_j d_j c_j)
    b_i = b0_i exp(-dUb_i / (R T)),    d_i = d0_i exp(-dUd_i / (R T))
    k_i = 15 eps_p D_m / (tortuosity r_p² rho_s K_i)
    D = 0.7 D_m + v_feed r_p

The symbols are keywords of `build`, which gives their units.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Layer, Wall
from flowsheets.psa.composer import gas_stream_table
from flowsheets.psa.description import PlantDescription
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.outputs import StandardOutputs, stream_directions
from flowsheets.psa.pyomo_model import PlantModel
from flowsheets.psa.settings import BAR, Gas, R, Settings
from flowsheets.psa.steps import Flow, Step, all_flows, check_cycle
from flowsheets.streams import Direction
from flowsheets.units import (
    FRACTION,
    NOT_NEGATIVE,
    Output,
    OutputOptions,
    add_parameters,
    finite_array,
    pause_garbage_collection,
    scaled_count,
    with_defaults,
)

FOUR_STEPS = (
    Step("pressurization", "t_press", "P_H", bottom=Flow("feed")),
    Step("adsorption", "t_ads", "P_H", bottom=Flow("feed", velocity="v_feed"), top=Flow("light")),
    Step("blowdown", "t_blow", "P_I", top=Flow("light")),
    Step("evacuation", "t_evac", "P_L", bottom=Flow("heavy")),
)
OPERATION: Mapping[str, float] = {
    "t_press": 15.0,
    "t_ads": 15.0,
    "t_blow": 30.0,
    "t_evac": 40.0,
    "P_H": 1.0,
    "P_I": 0.2,
    "P_L": 0.1,
    "v_feed": 1.0,
}
_POSITIVE: Mapping[str, float | tuple[float, ...]] = {
    "L": 1.0,
    "r_in": 0.1445,
    "r_out": 0.162,
    "r_p": 1e-3,
    "tortuosity": 3.0,
    "capacity": 1.0,
    "rho_s": 1130.0,
    "rho_w": 7800.0,
    "cp_g": 30.7,
    "cp_s": 1070.0,
    "cp_w": 502.0,
    "mu": 1.72e-5,
    "D_m": 1.6e-5,
    "T_feed": 298.15,
    "T_amb": 298.15,
    "ramp": 0.5,
    "gamma": 1.4,
    "P_atm": 1e5,
    "molar_mass": 0.04401,
    "b0": (8.65e-7, 2.5e-6),
    "qsb": (3.09, 5.84),
}
_NOT_NEGATIVE: Mapping[str, float | tuple[float, ...]] = {
    "cp_a": 30.7,
    "K_z": 0.09,
    "K_w": 16.0,
    "h_in": 8.6,
    "h_out": 2.5,
    "qsd": (2.54, 0.0),
    "d0": (2.63e-8, 0.0),
    "heat": (36000.0, 15800.0),
}
_FRACTIONS = {"eps": 0.37, "eps_p": 0.35, "eta": 0.72, "y_feed": 0.15}
_ENERGIES = {"dUb": (-36641.21, -15800.0), "dUd": (-35690.66, 0.0)}
_PER_GAS = ("qsb", "qsd", "b0", "d0", "dUb", "dUd", "heat")
_STRUCTURE = {
    "steps": FOUR_STEPS,
    "product": ("heavy", 0),
    "cells": 30,
    "resolution": 1,
}
DEFAULTS: Mapping[str, object] = {
    **OPERATION,
    **_POSITIVE,
    **_NOT_NEGATIVE,
    **_FRACTIONS,
    **_ENERGIES,
    **_STRUCTURE,
}
_RELATIVE_SMOOTHING = 5e-4
"""The slope limiter fades out below this multiple of a gas's mole fraction in the feed."""
_LEAST_SMOOTHING = 1e-9
"""It is added to that, for a gas that is not in the feed."""
_LOWER_BOUNDS = {"s": 1.0, "bar": 1e-3, "m/s": 1e-3}
"""Those of the inputs, by their units."""
_KWH_PER_TONNE = 1e3 / 3.6e6
"""One J/kg, in kWh/t."""


@pause_garbage_collection
def build(**parameters: Any) -> rc.Process:
    """Build one swing adsorption bed. By default it captures CO2 from flue gas in four steps.

    Args:
        **parameters: Any of the keywords below, which are shown with their defaults.

    Keywords of the inputs:
        t_press=15, t_ads=15, t_blow=30, t_evac=40: The durations of the four steps, in s.
        P_H=1, P_I=0.2, P_L=0.1: The pressures of adsorption, blowdown and evacuation, in bar.
        v_feed=1: The feed's interstitial velocity, in m/s. It sets the dispersion in every step.

    Keywords of the cycle:
        steps: Another cycle, as a list of `Step`s. Give the inputs that they name as keywords.
        product=("heavy", 0): The stream and the number of the gas that the outputs are about.
        ramp=0.5: The rate at which an end approaches its step's pressure, in 1/s.
        y_feed=0.15: The feed's mole fractions, but for that of the last and least adsorbed gas.
        T_feed=298.15, T_amb=298.15: The temperatures of the feed and the surroundings, in K.

    Keywords of the isotherm, with a value for each gas. A gas without capacity is inert:
        qsb=(3.09, 5.84), qsd=(2.54, 0): The capacities of the two sites, in mol/kg.
        b0=(8.65e-7, 2.5e-6), d0=(2.63e-8, 0): Their affinities' prefactors, in m³/mol.
        dUb=(-36641.21, -15800), dUd=(-35690.66, 0): Their energies of adsorption, in J/mol.
        heat=(36000, 15800): The heat that adsorption releases, in J/mol.
        capacity=1: One factor on all capacities.

    Keywords of the bed:
        L=1, r_in=0.1445, r_out=0.162: Its length and the wall's two radii, in m.
        eps=0.37, eps_p=0.35: The voidage between the particles, and their porosity.
        r_p=1e-3, tortuosity=3: The particles' radius in m, and their pores' tortuosity.
        rho_s=1130, rho_w=7800: The densities of particles and wall, in kg/m³.
        cp_s=1070, cp_w=502: Their heat capacities, in J/(kg K).
        K_z=0.09, K_w=16: The axial conductivities of bed and wall, in W/(m K).
        h_in=8.6, h_out=2.5: The heat transfer coefficients at the wall, in W/(m² K).

    Keywords of the gas and the pumps:
        mu=1.72e-5: The viscosity, in Pa s.
        D_m=1.6e-5: The molecular diffusivity, in m²/s.
        cp_g=30.7, cp_a=30.7: The heat capacities of gas and adsorbed phase, in J/(mol K).
        molar_mass=0.04401: That of the product, in kg/mol.
        gamma=1.4, eta=0.72: The ratio of heat capacities, and the pumps' efficiency.
        P_atm=1e5: The pressure outside, in Pa.

    Keywords of the numerics:
        cells=30: The number of finite volumes.
        resolution=1: A factor on the cells and on the time elements.

    Returns:
        The process. Its outputs are `purity`, `recovery`, `productivity` in mol per m³ of solid and
        s, `energy` and `vacuum_energy` in kWh/t, and the mol in each stream, as in `feed_amount`.

    Raises:
        ModelError: If a keyword is unknown or out of range, or the steps make no cycle.
    """
    steps = parameters.get("steps", FOUR_STEPS)
    check_cycle(steps)
    input_units = _input_units(steps)
    defaults: dict[str, Any] = {name: OPERATION.get(name) for name in input_units}
    defaults |= {name: value for name, value in DEFAULTS.items() if name not in OPERATION}
    values = with_defaults(defaults, parameters)
    gas_count = _count_gases(values)
    _check_open_ranges(values)
    m = pyo.ConcreteModel("PSA")
    params = _add_parameters(m, values)
    inputs = {name: _add_input(m, name, values[name], unit) for name, unit in input_units.items()}
    is_listed = np.ndim(values["y_feed"]) > 0
    feed: dict[Gas, str] = {
        i: f"y_feed[{i}]" if is_listed else "y_feed" for i in range(gas_count - 1)
    }
    description = PlantDescription(
        bed=_bed(values, gas_count),
        steps=steps,
        feed=feed,
        beds=1,
        scheme=rc.FiniteVolumes(scaled_count(values["cells"], values["resolution"])),
        smoothing={i: functools.partial(_limiter_smoothing, name) for i, name in feed.items()},
        ramp="ramp",
        atmosphere=lambda p: p["P_atm"] / BAR,
        efficiency="eta",
        gamma="gamma",
        nominal_ramps=True,
        resolution=values["resolution"],
    )
    model = PlantModel(m, description)
    directions, product = stream_directions(steps), values["product"]
    _check_product(product, list(directions), gas_count)
    return rc.Process(
        m,
        model.phases,
        inputs=inputs,
        outputs=_add_outputs(StandardOutputs(model), *product),
        parameters=params,
        units=model.variable_units(),
        refine=lambda: build(**parameters),
        streams=functools.partial(_streams, gas_count, directions, product),
    )


def _limiter_smoothing(feed_fraction: str, p: Settings) -> Any:
    return _RELATIVE_SMOOTHING * p[feed_fraction] + _LEAST_SMOOTHING


def _partition_coefficient(cell: Cell, gas: int) -> Any:
    """Return K_i, in m³/kg."""
    K = 0
    for capacity, prefactor, energy in (("qsb", "b0", "dUb"), ("qsd", "d0", "dUd")):
        b = {j: cell[prefactor][j] * pyo.exp(-cell[energy][j] / (R * cell.T)) for j in cell.c}
        K += cell[capacity][gas] * b[gas] / (1 + sum(b[j] * cell.c[j] for j in cell.q))
    return cell["capacity"] * K


def _equilibrium_loading(cell: Cell, gas: int) -> Any:
    return _partition_coefficient(cell, gas) * cell.c[gas]


def _uptake_coefficient(cell: Cell, gas: int) -> Any:
    """Return k_i, in 1/s. It is written with K_i, since c / q* is 0 / 0 in a clean bed."""
    diffusion = 15 * cell["eps_p"] * cell["D_m"] / (cell["tortuosity"] * cell["r_p"] ** 2)
    return diffusion / (cell["rho_s"] * _partition_coefficient(cell, gas))


def _bed(values: Mapping[str, Any], gas_count: int) -> Bed:
    """Describe the bed in terms of the parameters. A gas without any site is inert."""
    henry = np.multiply(values["qsb"], values["b0"]) + np.multiply(values["qsd"], values["d0"])
    adsorbed = np.flatnonzero(henry).tolist()
    layer = Layer(
        "L",
        voidage="eps",
        density=lambda p: (1 - p["eps"]) * p["rho_s"],
        particle_diameter=lambda p: 2 * p["r_p"],
        isotherm={i: functools.partial(_equilibrium_loading, gas=i) for i in adsorbed},
        rates={i: functools.partial(_uptake_coefficient, gas=i) for i in adsorbed},
        heats={i: f"heat[{i}]" for i in adsorbed},
        heat_capacity="cp_s",
    )
    wall = Wall(
        outer_radius="r_out",
        heat_capacity=lambda p: p["rho_w"] * p["cp_w"],
        inner_film="h_in",
        outer_film="h_out",
        ambient="T_amb",
        conductivity="K_w",
    )
    return Bed(
        list(range(gas_count)),
        [layer],
        radius="r_in",
        temperature="T_feed",
        heat=wall,
        viscosity="mu",
        gas_heat_capacity="cp_g",
        adsorbed_heat_capacity="cp_a",
        dispersion=lambda p: 0.7 * p["D_m"] + p["v_feed"] * p["r_p"],
        conductivity="K_z",
    )


def _input_units(steps: Sequence[Step]) -> dict[str, str]:
    """Return the names of the inputs that the steps use, each with its unit."""
    uses: list[tuple[object, str]] = [(step.duration, "s") for step in steps]
    uses += [(step.pressure, "bar") for step in steps]
    uses += [("v_feed", "m/s"), *((flow.velocity, "m/s") for flow in all_flows(steps))]
    units = {}
    for name, unit in uses:
        if isinstance(name, str) and name.isidentifier():
            units[name] = unit
        elif name is not None:
            raise rc.ModelError(
                "Here a step needs names such as 't_ads' for its duration, pressure and velocity. "
                "Give their values as keywords of build, or use psa.compose."
            )
    return units


def _count_gases(values: Mapping[str, object]) -> int:
    """Count the gases by the feed, and check that the isotherm has constants for each."""
    fractions = finite_array("y_feed", values["y_feed"])
    if fractions.sum() > 1:
        raise rc.ModelError("y_feed leaves out the last gas, and must not add up to over 1.")
    count = fractions.size + 1
    for name in _PER_GAS:
        if finite_array(name, values[name]).shape != (count,):
            raise rc.ModelError(
                f"{name} must list {count} values: one for each gas of y_feed, and one "
                "for the last gas, which y_feed leaves out."
            )
    return count


def _check_open_ranges(values: Mapping[str, Any]) -> None:
    """Check the limits that the parameters' Pyomo domains cannot express."""
    ranges = {"eps": (0, 1), "eps_p": (0, 1), "r_in": (0, values["r_out"]), "gamma": (1, math.inf)}
    for name, (low, high) in ranges.items():
        if not low < finite_array(name, values[name]).min() < high:
            raise rc.ModelError(f"{name} must lie between {low} and {high}, not {values[name]}.")


def _check_product(product: Any, streams: list[str], gas_count: int) -> None:
    outlets = set(streams) - {"feed"}
    if not (np.shape(product) == (2,) and product[0] in outlets and product[1] in range(gas_count)):
        raise rc.ModelError(
            f"product must be one of the streams {streams} and a gas, not {product}."
        )


def _add_parameters(m: Any, values: Mapping[str, object]) -> dict[str, Any]:
    domains = {
        # An inert gas has no capacity or affinity.
        **{k: pyo.NonNegativeReals if k in _PER_GAS else pyo.PositiveReals for k in _POSITIVE},
        **dict.fromkeys(_NOT_NEGATIVE, pyo.NonNegativeReals),
        **dict.fromkeys(_FRACTIONS, pyo.PercentFraction),
        **dict.fromkeys(_ENERGIES, pyo.Reals),
    }
    params: dict[str, Any] = {}
    for name, domain in domains.items():
        params |= add_parameters(m, {name: values[name]}, domain, indexable=(*_PER_GAS, "y_feed"))
    return params


def _add_input(m: Any, name: str, value: float | None, unit: str) -> rc.Input:
    if value is None or finite_array(name, value).ndim or hasattr(m, name):
        raise rc.ModelError(
            f"A step uses {name}. Give it one value in {unit}, and a name of its own."
        )
    variable = pyo.Var(bounds=(_LOWER_BOUNDS[unit], None))
    m.add_component(name, variable)
    variable.set_value(float(value), skip_validation=True)
    return rc.Input(variable, value=value, units=unit)


def _add_outputs(cycle: StandardOutputs, stream: str, gas: int) -> dict[str, Output]:
    product = cycle.amount(stream, gas)
    per_solid_volume = cycle.amount(
        stream, gas, times=lambda p: 1 / ((1 - p["eps"]) * math.pi * p["r_in"] ** 2 * p["L"])
    )
    compression, vacuum = (
        cycle.work(kind, times=lambda p: _KWH_PER_TONNE / p["molar_mass"])
        for kind in ("compression", "vacuum")
    )
    energy: OutputOptions = {"units": "kWh/t", "bounds": NOT_NEGATIVE}
    return {
        "purity": rc.Ratio(product, cycle.amount(stream), bounds=FRACTION),
        "recovery": rc.Ratio(product, cycle.amount("feed", gas), bounds=NOT_NEGATIVE),
        "productivity": rc.Ratio(per_solid_volume, rc.Duration(), units="mol/(m³ s)"),
        "energy": rc.Ratio(rc.Sum([compression, vacuum]), product, **energy),
        "vacuum_energy": rc.Ratio(vacuum, product, **energy),
        **cycle.stream_amounts(),
    }


def _streams(
    gas_count: int, directions: Mapping[str, Direction], product: tuple[str, int], css: rc.CSS
) -> pd.DataFrame:
    """Make the stream table. The outputs have the work in kWh/t of product, and it needs J."""
    stream, gas = product
    outputs = css.outputs
    to_joules = outputs[f"{stream}_amount"][gas] * css.parameters["molar_mass"] / _KWH_PER_TONNE
    work = {
        "compression work": to_joules * (outputs["energy"] - outputs["vacuum_energy"]),
        "vacuum work": to_joules * outputs["vacuum_energy"],
    }
    return gas_stream_table([f"gas {i}" for i in range(gas_count)], directions, css, work)
