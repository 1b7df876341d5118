"""One adsorbent bed that runs through a list of steps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_rc as rc
from flowsheets.psa.bed import add_bed
from flowsheets.psa.ends import BAR, Ends, leaving
from flowsheets.psa.steps import FOUR_STEPS, Step, check_cycle
from flowsheets.units import (
    FRACTION,
    NOT_NEGATIVE,
    add_parameters,
    checked,
    scaled_count,
    split_edges,
    with_defaults,
    without_collector,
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
_EDGES = (0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1)
"""Of a step's time elements. The pressure moves at its start."""
_FILLING = (0, 1e-4, 3e-4, 1e-3, 2.5e-3, *_EDGES[1:])
"""From a vacuum, the pressure doubles within hundredths of a second."""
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
            affinities b0 exp(-dUb / RT) in m³/mol, and the heat of adsorption in J/mol.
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
        declared |= add_parameters(m, {k: given[k] for k in group}, domain, (*_PER_GAS, "y_feed"))
    inputs = {name: _add_input(m, name, given[name], unit) for name, unit in units.items()}
    pressures = [given[step.pressure] for step in steps if step.pressure]
    grid = rc.FiniteVolumes(scaled_count(given["cells"], given["resolution"])).grid()
    ends, blocks = [Ends(steps, k) for k in range(len(steps))], []
    for own in ends:
        if hasattr(m, own.step.name):
            raise rc.ModelError(f"A step cannot be named {own.step.name!r}.")
        m.add_component(own.step.name, b := pyo.Block())
        b.t = ContinuousSet(bounds=(0, 1))
        own.add_states(b, gases, (min(pressures) + max(pressures)) / 2)
        add_bed(b, grid, gases, BAR * pressures[-1], own.boundaries)
        own.add_equations(b)
        blocks.append(b)
    _add_pressure_order(m, steps, blocks[0].t)
    phases = [
        rc.Phase(
            b.t,
            duration=m.component(own.step.duration),
            carry=own.carry(b, following),
            name=own.step.name,
            elements=split_edges(_FILLING if own.fills else _EDGES, given["resolution"]),
            adapt=True,
        )
        for own, b, following in zip(ends, blocks, [*blocks[1:], blocks[0]], strict=True)
    ]
    return rc.Process(
        m,
        phases,
        inputs=inputs,
        outputs=_add_outputs(m, ends, given["product"], gases),
        parameters=declared,
        units={"time": "s", "c": "mol/m³", "q": "mol/kg", "T": "K", "Tw": "K"},
        refine=lambda: build(**parameters),
    )


def _add_pressure_order(m: Any, steps: Sequence[Step], time: Any) -> None:
    """A step that only fills must not lower the pressure, nor one that only vents raise it."""
    known, rises = [step for step in steps if step.pressure], {}
    for before, step in zip([known[-1], *known], known, strict=False):
        ways = {flow._enters for flow in step._flows.values()}
        if len(ways) == 1 and before.pressure != step.pressure and before._flows:
            rise = m.component(step.pressure) - m.component(before.pressure)
            rises[step.name] = rise if ways.pop() else -rise
    m.pressure_order = pyo.Constraint(time, list(rises), rule=lambda _, t, name: rises[name] >= 0)


def _input_units(steps: Sequence[Step]) -> dict[str, str]:
    velocities = [flow.velocity for step in steps for flow in step._flows.values()]
    groups: Any = [s.duration for s in steps], [s.pressure for s in steps], ["v_feed", *velocities]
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
    return rc.Input(m.component(name), value=value, units=unit)


def _add_outputs(m: Any, ends: Sequence[Ends], product: Any, gases: int) -> dict[str, Any]:
    streams = list(dict.fromkeys(flow.stream for own in ends for flow in own.step._flows.values()))
    if not (
        np.shape(product) == (2,)
        and product[0] in set(streams) - {"feed"}
        and product[1] in range(gases)
    ):
        raise rc.ModelError(
            f"product must be one of the streams {streams} and a gas, not {product}."
        )
    (wanted, gas), durations = product, [own.step.duration for own in ends]

    def total(name: str, rule: Any, *index: Any, **options: Any) -> rc.Sum:
        """The integral over the cycle of `rule(ends, block, time, *index)`."""
        parts = []
        for own in ends:

            def amount(b: Any, *at: Any, own: Ends = own) -> Any:
                return b.model().component(own.step.duration) * rule(own, b, *at)

            block = m.component(own.step.name)
            block.add_component(name, pyo.Expression(block.t, *index, rule=amount))
            parts.append(rc.Mean(block.component(name)))
        return rc.Sum(parts, **options)

    def net(stream: str) -> Any:
        sign = -1 if stream == "feed" else 1
        return lambda own, b, t, i: (
            sign
            * sum(
                leaving(b, t, end, i)
                for end, flow in own.step._flows.items()
                if flow.stream == stream
            )
        )

    def per_solid(own: Ends, b: Any, t: float) -> Any:
        p = b.model()
        solid = (1 - p.eps) * math.pi * p.r_in**2 * p.L
        return net(wanted)(own, b, t, gas) / (solid * sum(map(p.component, durations)))

    def work(*kinds: bool) -> Any:
        return lambda own, b, t: (
            _KWH_PER_TONNE / b.model().molar_mass * sum(own.power(b, t, kind) for kind in kinds)
        )

    made = total("made", lambda own, b, t: net(wanted)(own, b, t, gas))
    drawn = total("drawn", lambda own, b, t: sum(net(wanted)(own, b, t, i) for i in b.gases))
    fed = total("fed", lambda own, b, t: net("feed")(own, b, t, gas))
    energy: dict[str, Any] = {"units": "kWh/t", "bounds": NOT_NEGATIVE}
    return {
        "purity": rc.Ratio(made, drawn, bounds=FRACTION),
        "recovery": rc.Ratio(made, fed, bounds=NOT_NEGATIVE),
        "productivity": total("per_solid", per_solid, units="mol/(m³ s)"),
        "energy": rc.Ratio(total("work", work(False, True)), made, **energy),
        "vacuum_energy": rc.Ratio(total("vacuum_work", work(True)), made, **energy),
    } | {f"{s}_amount": total(f"{s}_amount", net(s), range(gases), units="mol") for s in streams}
