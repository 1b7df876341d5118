"""The five reactions of the Catofin bed. Units: kmol, kg, m, min, kJ, K."""

import math
from typing import Any

import pyomo.environ as pyo

PREFACTORS = (3.126e7, 9.70e-3, 8.407e9, 9.498e5, 4.129e3)
ACTIVATION_ENERGIES = (47100.0, 12800.0, 62900.0, 47800.0, 25575.0)  # kcal/kmol
HEATS = (124400.0, -124400.0, -19700.0, -148100.0, -393500.0)  # kJ/kmol
GAS_CONSTANT = 1.987  # kcal/(kmol K)
ATMOSPHERE = 24.2173  # kcal/m³, the pressure unit of the rate laws
KELVIN = 273.15


def rate_constant(reaction: int, celsius: Any) -> Any:
    """k1 to k5, numbered from 0, before any factor."""
    exponent = -ACTIVATION_ENERGIES[reaction] / (GAS_CONSTANT * (celsius + KELVIN))
    return pyo.exp(math.log(PREFACTORS[reaction]) + exponent)


def activity_profile(z: float, inlet: Any, depth: Any) -> Any:
    """Won's profile: `inlet` (a) at z = 0, rising smoothly to 1 at twice `depth` (d)."""
    share = z / (2 * depth)
    capped = (share + 1 - abs(share - 1)) / 2  # min(share, 1), in a form that NLP solvers take
    return (1 + inlet - (1 - inlet) * pyo.cos(math.pi * capped)) / 2
