"""The benchmark of Haghpanah et al.: one bed that captures CO2, with all its figures as
keywords."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.assembly import Assembly, Plant
from flowsheets.psa.composing import gas_streams, variable_units
from flowsheets.psa.hardware import Bed, Layer, Wall
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.steps import Flow, Step, check_cycle
from flowsheets.psa.values import BAR, R
from flowsheets.units import (
    FRACTION,
    NOT_NEGATIVE,
    add_parameters,
    checked,
    scaled_count,
    with_defaults,
    without_collector,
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
_POSITIVE: Mapping[str, Any] = {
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
_NOT_NEGATIVE: Mapping[str, Any] = {
    "cp_a": 30.7,
    "K_z": 0.09,
    "K_w": 16.0,
    "h_in": 8.6,
    "h_out": 2.5,
    "qsd": (2.54, 0.0),
    "d0": (2.63e-8, 0.0),
    "heat": (36000.0, 15800.0),
}
_FRACTIONS: Mapping[str, Any] = {"eps": 0.37, "eps_p": 0.35, "eta": 0.72, "y_feed": 0.15}
_ENERGIES: Mapping[str, Any] = {"dUb": (-36641.21, -15800.0), "dUd": (-35690.66, 0.0)}
_PER_GAS = ("qsb", "qsd", "b0", "d0", "dUb", "dUd", "heat")
_OTHERS: Mapping[str, Any] = {
    "steps": FOUR_STEPS,
    "product": ("heavy", 0),
    "cells": 30,
    "resolution": 1,
}
DEFAULTS = {**OPERATION, **_POSITIVE, **_NOT_NEGATIVE, **_FRACTIONS, **_ENERGIES, **_OTHERS}
_SMOOTH_SHARE, _TRACE = 5e-4, 1e-9
"""Slopes fade out below this share of a gas's mole fraction in the feed, plus a trace in case that
is 0."""
_LEAST = {"s": 1.0, "bar": 1e-3, "m/s": 1e-3}
_KWH_PER_TONNE = 1e3 / 3.6e6
"""In one J/kg."""


@without_collector
def build(**parameters: Any) -> rc.Process:
    """A swing adsorption bed. The defaults capture CO2 from flue gas on zeolite 13X in four steps.

    Keywords, in SI units unless stated:
        t_press, t_ads, t_blow, t_evac, P_H, P_I, P_L, v_feed: The inputs, in s, bar and m/s. The
            dispersion follows `v_feed` in every step.
        steps: Another cycle, as a list of `Step`s. Give the inputs that they name as keywords.
        product: The stream and the number of the gas that the outputs are about.
        y_feed: The feed's mole fractions but for the last gas's, which is the least adsorbed.
        qsb, qsd, b0, d0, dUb, dUd, heat: For each gas: the two sites' capacities in mol/kg, their
            affinities b0 exp(-dUb / RT) in m³/mol, and the heat of adsorption in J/mol. A gas
            without capacity is inert.
        capacity: Multiplies the sites' capacities.
        L, r_in, r_out, eps: The bed's length, the wall's radii, and the void between particles.
        r_p, eps_p, tortuosity, rho_s, cp_s: Of the particles.
        mu, D_m, cp_g, cp_a, gamma: Of the gas; cp_a is that of the adsorbed gas, per mol.
        K_z, K_w, h_in, h_out, rho_w, cp_w: Conduction in bed and wall, and the wall's films.
        T_feed, T_amb, P_atm, eta, molar_mass: `eta` is the pumps' efficiency; the molar mass is the
            product's.
        ramp: The rate at which an end approaches its step's pressure, in 1/s.
        cells, resolution: The finite volumes, and a factor on them and on the time elements.
    """
    steps = parameters.get("steps", FOUR_STEPS)
    check_cycle(steps)
    units = _input_units(steps)
    usual = {name: value for name, value in DEFAULTS.items() if name not in OPERATION}
    given = with_defaults({name: OPERATION.get(name) for name in units} | usual, parameters)
    m, gases = pyo.ConcreteModel("PSA"), _count_gases(given)
    declared: dict[str, Any] = {}
    groups = _POSITIVE, _NOT_NEGATIVE, _FRACTIONS, _ENERGIES
    domains = pyo.PositiveReals, pyo.NonNegativeReals, pyo.PercentFraction, pyo.Reals
    for group, domain in zip(groups, domains, strict=True):
        for name in group:
            own = (
                pyo.NonNegativeReals if name in _PER_GAS and domain is pyo.PositiveReals else domain
            )
            declared |= add_parameters(m, {name: given[name]}, own, (*_PER_GAS, "y_feed"))
    inputs = {name: _add_input(m, name, given[name], unit) for name, unit in units.items()}
    feed = {i: f"y_feed[{i}]" if np.ndim(given["y_feed"]) else "y_feed" for i in range(gases - 1)}
    plant = Plant(
        bed=_bed(given, gases),
        steps=steps,
        feed=feed,
        beds=1,
        scheme=rc.FiniteVolumes(scaled_count(given["cells"], given["resolution"])),
        smoothing={
            i: lambda p, fed=fed: _SMOOTH_SHARE * p[fed] + _TRACE for i, fed in feed.items()
        },
        ramp="ramp",
        atmosphere=lambda p: p["P_atm"] / BAR,
        efficiency="eta",
        gamma="gamma",
        nominal_ramps=True,
        resolution=given["resolution"],
    )
    cycle = Cycle(assembly := Assembly(m, plant))
    outputs = _outputs(cycle, given["product"], gases)
    return rc.Process(
        m,
        assembly.phases,
        inputs=inputs,
        outputs=outputs,
        parameters=declared,
        units=variable_units(assembly),
        refine=lambda: build(**parameters),
        streams=functools.partial(_streams, gases, cycle._kinds(), given["product"]),
    )


def _partition(cell: Cell, gas: int) -> Any:
    """K of the two-site Langmuir isotherm, whose loading is K c."""
    total = 0
    for most, factor, energy in (("qsb", "b0", "dUb"), ("qsd", "d0", "dUd")):
        b = {i: cell[factor][i] * pyo.exp(-cell[energy][i] / (R * cell.T)) for i in cell.c}
        total += cell[most][gas] * b[gas] / (1 + sum(b[i] * cell.c[i] for i in cell.q))
    return cell["capacity"] * total


def _bed(given: Mapping[str, Any], gases: int) -> Bed:
    """Uptake is limited by diffusion in the macropores. A gas without any site is inert."""
    henry = np.multiply(given["qsb"], given["b0"]) + np.multiply(given["qsd"], given["d0"])
    adsorbed = np.flatnonzero(henry).tolist()

    def rate(cell: Cell, gas: int) -> Any:
        diffusion = 15 * cell["eps_p"] * cell["D_m"] / (cell["tortuosity"] * cell["r_p"] ** 2)
        return diffusion / (cell["rho_s"] * _partition(cell, gas))

    layer = Layer(
        "L",
        voidage="eps",
        density=lambda p: (1 - p["eps"]) * p["rho_s"],
        particle_diameter=lambda p: 2 * p["r_p"],
        isotherm={i: lambda cell, i=i: _partition(cell, i) * cell.c[i] for i in adsorbed},
        rates={i: functools.partial(rate, gas=i) for i in adsorbed},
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
        list(range(gases)),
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
    velocities = [flow.velocity for step in steps for flow in step._flows.values()]
    groups: Any = [s.duration for s in steps], [s.pressure for s in steps], ["v_feed", *velocities]
    names = [name for own in groups for name in own if name is not None]
    if not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise rc.ModelError(
            "Here a step needs names such as 't_ads' for its duration, pressure and velocity. Give "
            "their values as keywords of build, or use psa.compose."
        )
    return {name: unit for unit, own in zip(_LEAST, groups, strict=True) for name in own if name}


def _count_gases(given: Mapping[str, Any]) -> int:
    shares = checked("y_feed", given["y_feed"])
    if shares.sum() > 1:
        raise rc.ModelError("y_feed leaves out the last gas, and must not add up to over 1.")
    for name in _PER_GAS:
        if checked(name, given[name]).shape != (shares.size + 1,):
            raise rc.ModelError(
                f"{name} must list {shares.size + 1} values: one for each gas of y_feed, and one "
                "for the last gas, which y_feed leaves out."
            )
    for low, name, high in (
        (0, "eps", 1),
        (0, "eps_p", 1),
        (0, "r_in", given["r_out"]),
        (1, "gamma", math.inf),
    ):
        if not low < checked(name, given[name]).min() < high:
            raise rc.ModelError(f"{name} must lie between {low} and {high}, not {given[name]}.")
    return shares.size + 1


def _add_input(m: Any, name: str, value: Any, unit: str) -> rc.Input:
    if value is None or checked(name, value).ndim or hasattr(m, name):
        raise rc.ModelError(
            f"A step uses {name}. Give it one value in {unit}, and a name of its own."
        )
    m.add_component(name, pyo.Var(bounds=(_LEAST[unit], None)))
    m.component(name).set_value(float(value), skip_validation=True)
    return rc.Input(m.component(name), value=value, units=unit)


def _outputs(cycle: Cycle, product: Any, gases: int) -> dict[str, Any]:
    streams = list(cycle._kinds())
    if not (
        np.shape(product) == (2,)
        and product[0] in set(streams) - {"feed"}
        and product[1] in range(gases)
    ):
        raise rc.ModelError(
            f"product must be one of the streams {streams} and a gas, not {product}."
        )
    made = cycle.amount(*product)
    per_solid = cycle.amount(
        *product, times=lambda p: 1 / ((1 - p["eps"]) * math.pi * p["r_in"] ** 2 * p["L"])
    )
    compression, vacuum = (
        cycle.work(kind, times=lambda p: _KWH_PER_TONNE / p["molar_mass"])
        for kind in ("compression", "vacuum")
    )
    energy: dict[str, Any] = {"units": "kWh/t", "bounds": NOT_NEGATIVE}
    return {
        "purity": rc.Ratio(made, cycle.amount(product[0]), bounds=FRACTION),
        "recovery": rc.Ratio(made, cycle.amount("feed", product[1]), bounds=NOT_NEGATIVE),
        "productivity": rc.Ratio(per_solid, rc.Duration(), units="mol/(m³ s)"),
        "energy": rc.Ratio(rc.Sum([compression, vacuum]), made, **energy),
        "vacuum_energy": rc.Ratio(vacuum, made, **energy),
    } | cycle._amounts()


def _streams(gases: int, kinds: Mapping[str, str], product: Any, css: rc.CSS) -> pd.DataFrame:
    o = css.outputs
    joules = o[f"{product[0]}_amount"][product[1]] * css.parameters["molar_mass"] / _KWH_PER_TONNE
    work = {"compression work": o["energy"] - o["vacuum_energy"], "vacuum work": o["vacuum_energy"]}
    names = [f"gas {i}" for i in range(gases)]
    return gas_streams(names, kinds, css, {label: joules * own for label, own in work.items()})
