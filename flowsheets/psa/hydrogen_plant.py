"""A four-bed hydrogen PSA on activated carbon and zeolite, composed from the public parts.

docs/psa.md says where each number comes from. It is a numerical benchmark, and no copy of a rig.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo_rc as rc
from flowsheets.psa.composing import compose
from flowsheets.psa.hardware import Bed, Layer, Wall
from flowsheets.psa.isotherms import Langmuir
from flowsheets.psa.mixtures import Competitive
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.steps import Flow, Step
from flowsheets.units import NOT_NEGATIVE, with_defaults

GASES = "H2", "CO2", "CH4", "CO"
OPERATION: Mapping[str, float] = {
    "t_1": 15.0,
    "t_2": 35.0,
    "t_3": 15.0,
    "F_feed": 0.0163,
    "P_H": 9.0,
    "P_L": 1.0,
    "C_product": 0.03,
    "C_eq1": 0.0034,
    "C_eq2": 0.0035,
    "C_purge": 0.001,
    "C_blow": 0.008,
    "C_waste": 0.02,
    "C_press": 0.0013,
}
PARAMETERS: Mapping[str, Any] = {"y_feed": (0.722, 0.216, 0.0417, 0.0203), "capacity": 1.0}
DEFAULTS = {**OPERATION, **PARAMETERS, "cells": 17}
_WARM, _DAY = 303.15, 86400.0

# For each gas: capacity (mol/kg), affinity (1/bar), heat (J/mol) and rate (1/s).
_CARBON = (
    (23.57, 0.001235, 12800, 0.69),
    (3.875, 1.197, 29100, 0.1),
    (2.574, 0.5621, 22700, 0.028),
    (3.805, 0.1295, 22600, 0.17),
)
_ZEOLITE = (
    (9.954, 0.002026, 9230, 0.75),
    (3.934, 19.69, 36000, 0.0051),
    (2.775, 0.2242, 20600, 0.076),
    (2.025, 0.9423, 29800, 0.035),
)


def _layer(length: float, constants: Sequence[Sequence[float]], **packing: float) -> Layer:
    def isotherm(most: float, affinity: float, heat: float) -> Langmuir:
        return Langmuir(
            lambda p: most * p["capacity"], affinity, heat=heat, reference_temperature=_WARM
        )

    by_gas = dict(zip(GASES, constants, strict=True))
    mixture = Competitive({gas: isotherm(*own[:3]) for gas, own in by_gas.items()})
    rates = {gas: own[3] for gas, own in by_gas.items()}
    return Layer(length, isotherm=mixture, rates=rates, **packing)  # type: ignore[arg-type]


BED = Bed(
    GASES,
    [
        _layer(
            1.0,
            _CARBON,
            voidage=0.433,
            density=532,
            particle_diameter=2.35e-3,
            particle_voidage=0.566,
            heat_capacity=880,
        ),
        _layer(
            0.7,
            _ZEOLITE,
            voidage=0.357,
            density=744,
            particle_diameter=1.7e-3,
            particle_voidage=0.503,
            heat_capacity=920,
        ),
    ],
    radius=0.0192,
    temperature=_WARM,
    heat=Wall(outer_radius=0.0243, heat_capacity=7830 * 502, inner_film=38.5, outer_film=14.2),
    carrier="H2",
    viscosity=1.2e-5,
)
STEPS = (
    Step(
        "adsorption",
        ["t_1", "t_2", "t_3"],
        bottom=Flow("feed", rate="F_feed"),
        top=Flow("product", valve="C_product", pressure="P_H"),
    ),
    Step("eq1_down", "t_1", top=Flow("eq1", valve="C_eq1", partner="eq1_up")),
    Step("provide", "t_2", top=Flow("purge", valve="C_purge", partner="purge")),
    Step("eq2_down", "t_3", top=Flow("eq2", valve="C_eq2", partner="eq2_up")),
    Step("blowdown", "t_1", bottom=Flow("waste", valve="C_blow", pressure="P_L")),
    Step(
        "purge",
        "t_2",
        bottom=Flow("waste", valve="C_waste", pressure="P_L"),
        top=Flow("purge", partner="provide"),
    ),
    Step("eq2_up", "t_3", top=Flow("eq2", partner="eq2_down")),
    Step("eq1_up", "t_1", top=Flow("eq1", partner="eq1_down")),
    Step(
        "press",
        ["t_2", "t_3"],
        top=Flow("product", valve="C_press", pressure="P_H", fed_by="adsorption"),
    ),
)


def _largest(values: Sequence[Any]) -> Any:
    if len(values) == 1:
        return values[0]
    a, b = _largest(values[: len(values) // 2]), _largest(values[len(values) // 2 :])
    return (a + b + abs(a - b)) / 2


def _outputs(cycle: Cycle) -> dict[str, Any]:
    per_mass = cycle.amount("product", "H2", times=lambda p: _DAY / BED._mass(p))
    impurities = cycle.amount("product", GASES[1:], times=1e6)
    return {
        "productivity": rc.Ratio(per_mass, cycle.duration(), units="mol/(kg day)"),
        "impurity": rc.Ratio(impurities, cycle.amount("product"), units="ppm", bounds=NOT_NEGATIVE),
        **{
            f"P_{s.name}": cycle.final(s.name, lambda bed: bed.mean_pressure, units="bar")
            for s in STEPS[1:]
        },
        **{f"n_{stream}": cycle.amount(stream, units="mol") for stream in ("eq1", "purge", "eq2")},
        "n_press": cycle.amount("product", steps="press", times=-1, units="mol"),
        "T_max_adsorbed": cycle.final(
            "adsorption", lambda bed: _largest([cell.T for cell in bed.cells]), units="K"
        ),
        "T_min_purged": cycle.final(
            "eq2_up", lambda bed: -_largest([-cell.T for cell in bed.cells]), units="K"
        ),
    }


def hydrogen(**operation: Any) -> rc.Process:
    """Four layered beds that purify reformer gas, with two equalizations and a purge.

    A cycle of the process is a quarter of a bed's, and lasts t_1 + t_2 + t_3.

    Keywords:
        t_1, t_2, t_3: The three parts of a quarter, in s.
        F_feed, P_H, P_L: The feed in mol/s, and the pressures of the product and the waste in bar.
        C_product, C_eq1, C_eq2, C_purge, C_blow, C_waste, C_press: The valves, in mol/(s bar).
        y_feed: The mole fractions of H2, CO2, CH4 and CO. Like the next, it is a parameter.
        capacity: Multiplies the adsorbents' capacities.
        cells: Of each bed. A multiple of 17 makes them all equal.
    """
    given = with_defaults(DEFAULTS, operation)
    return compose(
        BED,
        STEPS,
        beds=4,
        feed={gas: f"y_feed[{k}]" for k, gas in enumerate(GASES)},
        product=("product", "H2"),
        inputs={name: given[name] for name in OPERATION},
        parameters={name: given[name] for name in PARAMETERS},
        outputs=_outputs,
        scheme=rc.FiniteVolumes(given["cells"]),
    )
