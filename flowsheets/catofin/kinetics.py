"""The five reactions of the Catofin bed, and the profile of the catalyst's activity.

    1   C3H8 -> C3H6 + H2                      r1 = k1 p_C3H8
    2   C3H6 + H2 -> C3H8                      r2 = k2 p_C3H6 p_H2
    3   C3H6 -> 3 C + 3 H2                     r3 = k3 p_C3H6
    4   C3H8 + C3H6 -> 2 CH4 + C2H6 + 2 C      r4 = k4 p_C3H8 p_C3H6
    5   C + O2 -> CO2                          r5 = k5 C p_O2

The code numbers them from 0. Rates are in kmol per kg of catalyst and min, the partial pressures p
in kcal/m³, and the coke C in kmol per m³ of catalyst.
"""

import math
from typing import Any

import pyomo.environ as pyo

DEHYDROGENATION, HYDROGENATION, COKING, CRACKING, COMBUSTION = range(5)
PREFACTORS = (3.126e7, 9.70e-3, 8.407e9, 9.498e5, 4.129e3)
ACTIVATION_ENERGIES = (47100.0, 12800.0, 62900.0, 47800.0, 25575.0)  # kcal/kmol
REACTION_ENTHALPIES = (124400.0, -124400.0, -19700.0, -148100.0, -393500.0)  # kJ/kmol
GAS_CONSTANT = 1.987  # kcal/(kmol K)
ATMOSPHERE = 24.2173  # 1 atm in kcal/m³, the pressure unit of the rate laws
ZERO_CELSIUS = 273.15  # K


def rate_constant(reaction: int, celsius: Any) -> Any:
    """Return k0 exp(-E / (R T)), without the factors for activity and calibration."""
    exponent = -ACTIVATION_ENERGIES[reaction] / (GAS_CONSTANT * (celsius + ZERO_CELSIUS))
    return pyo.exp(math.log(PREFACTORS[reaction]) + exponent)


def activity_profile(z: float, inlet: Any, depth: Any) -> Any:
    """Return Won's activity at z, which rises smoothly from a = `inlet` to 1 at twice d = `depth`.

    It is (1 + a - (1 - a) cos(pi z / (2 d))) / 2 up to z = 2 d, and 1 beyond.
    """
    x = z / (2 * depth)
    capped = (x + 1 - abs(x - 1)) / 2  # min(x, 1), in a form that NLP solvers take
    return (1 + inlet - (1 - inlet) * pyo.cos(math.pi * capped)) / 2
