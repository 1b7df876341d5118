"""A four-bed hydrogen PSA on activated carbon and zeolite, composed from the public parts.

docs/psa.md says where each number comes from. It is a numerical benchmark, and no copy of a rig.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Layer, Wall, adsorbent_mass
from flowsheets.psa.composer import compose
from flowsheets.psa.isotherms import Langmuir
from flowsheets.psa.mixtures import Competitive
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.steps import Flow, Step
from flowsheets.units import NOT_NEGATIVE, Output, with_defaults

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
FEED = (0.722, 0.216, 0.0417, 0.0203)
PARAMETERS: Mapping[str, float | tuple[float, ...]] = {"y_feed": FEED, "capacity": 1.0}
DEFAULTS: Mapping[str, object] = {**OPERATION, **PARAMETERS, "cells": 17}
_TEMPERATURE = 303.15  # K, of the feed, and the reference of the isotherms
_DAY = 86400.0  # s


class _Adsorption(NamedTuple):
    """The constants of one gas on one adsorbent."""

    capacity: float  # mol/kg
    affinity: float  # 1/bar
    heat: float  # J/mol
    rate: float  # 1/s

    def isotherm(self) -> Langmuir:
        return Langmuir(
            lambda p: self.capacity * p["capacity"],
            self.affinity,
            heat=self.heat,
            reference_temperature=_TEMPERATURE,
        )


_ON_CARBON = {
    "H2": _Adsorption(23.57, 0.001235, 12800, 0.69),
    "CO2": _Adsorption(3.875, 1.197, 29100, 0.1),
    "CH4": _Adsorption(2.574, 0.5621, 22700, 0.028),
    "CO": _Adsorption(3.805, 0.1295, 22600, 0.17),
}
_ON_ZEOLITE = {
    "H2": _Adsorption(9.954, 0.002026, 9230, 0.75),
    "CO2": _Adsorption(3.934, 19.69, 36000, 0.0051),
    "CH4": _Adsorption(2.775, 0.2242, 20600, 0.076),
    "CO": _Adsorption(2.025, 0.9423, 29800, 0.035),
}
_CARBON = Layer(
    1.0,
    voidage=0.433,
    density=532,
    particle_diameter=2.35e-3,
    particle_voidage=0.566,
    heat_capacity=880,
    isotherm=Competitive({gas: _ON_CARBON[gas].isotherm() for gas in GASES}),
    rates={gas: _ON_CARBON[gas].rate for gas in GASES},
)
_ZEOLITE = Layer(
    0.7,
    voidage=0.357,
    density=744,
    particle_diameter=1.7e-3,
    particle_voidage=0.503,
    heat_capacity=920,
    isotherm=Competitive({gas: _ON_ZEOLITE[gas].isotherm() for gas in GASES}),
    rates={gas: _ON_ZEOLITE[gas].rate for gas in GASES},
)
BED = Bed(
    GASES,
    [_CARBON, _ZEOLITE],
    radius=0.0192,
    temperature=_TEMPERATURE,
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


def _maximum(values: Sequence[Any]) -> Any:
    """Return the maximum of Pyomo expressions. Halving the list keeps the expression small."""
    if len(values) == 1:
        return values[0]
    a, b = _maximum(values[: len(values) // 2]), _maximum(values[len(values) // 2 :])
    return (a + b + abs(a - b)) / 2


def _outputs(cycle: Cycle) -> dict[str, Output]:
    per_mass = cycle.amount("product", "H2", times=lambda p: _DAY / adsorbent_mass(BED, p))
    impurities = cycle.amount("product", GASES[1:], times=1e6)
    return {
        "productivity": rc.Ratio(per_mass, cycle.duration(), units="mol/(kg day)"),
        "impurity": rc.Ratio(impurities, cycle.amount("product"), units="ppm", bounds=NOT_NEGATIVE),
        **{
            f"P_{step.name}": cycle.final(step.name, lambda bed: bed.mean_pressure, units="bar")
            for step in STEPS[1:]
        },
        **{f"n_{stream}": cycle.amount(stream, units="mol") for stream in ("eq1", "purge", "eq2")},
        "n_press": cycle.amount("product", steps="press", times=-1, units="mol"),
        "T_max_adsorbed": cycle.final(
            "adsorption", lambda bed: _maximum([cell.T for cell in bed.cells]), units="K"
        ),
        "T_min_purged": cycle.final(
            "eq2_up", lambda bed: -_maximum([-cell.T for cell in bed.cells]), units="K"
        ),
    }


def hydrogen(**operation: Any) -> rc.Process:
    """Build four layered beds that purify reformer gas, with two equalizations and a purge.

    A cycle of the process is one shift of the beds, a quarter of one bed's cycle.

    Args:
        **operation: Any of the keywords below, which are shown with their defaults.

    Keywords of the inputs:
        t_1=15, t_2=35, t_3=15: The three intervals of a shift, in s.
        F_feed=0.0163: The feed, in mol/s.
        P_H=9, P_L=1: The pressures of the product and of the waste, in bar.
        C_product=0.03, C_eq1=0.0034, C_eq2=0.0035, C_purge=0.001, C_blow=0.008, C_waste=0.02,
        C_press=0.0013: The coefficients of the valves, in mol/(s bar).

    Keywords of the parameters and the grid:
        y_feed=(0.722, 0.216, 0.0417, 0.0203): The mole fractions of H2, CO2, CH4 and CO.
        capacity=1: A factor on the adsorbents' capacities.
        cells=17: The finite volumes of each bed. A multiple of 17 makes them all equally long.

    Returns:
        The process. Among its outputs are `purity`, `recovery`, the `impurity` in ppm, the
        `productivity` in mol/(kg day), and the steps' final pressures, such as `P_purge`, in bar.

    Raises:
        ModelError: If a keyword is unknown or out of range.
    """
    values: dict[str, Any] = with_defaults(DEFAULTS, operation)
    return compose(
        BED,
        STEPS,
        beds=4,
        feed={gas: f"y_feed[{k}]" for k, gas in enumerate(GASES)},
        product=("product", "H2"),
        inputs={name: values[name] for name in OPERATION},
        parameters={name: values[name] for name in PARAMETERS},
        outputs=_outputs,
        scheme=rc.FiniteVolumes(values["cells"]),
    )
