"""Adsorption isotherms: callables from a list of concentrations to a list of loadings.

With a modifier, they get its concentration as a second argument. One that cannot be solved for the
loadings has a method `residuals(c, q, modifier)` instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

Isotherm = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class Sites:
    """The sum of independent `terms`."""

    terms: Sequence[Isotherm]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        return [sum(own) for own in zip(*(term(c) for term in self.terms), strict=True)]


@dataclass(frozen=True)
class SolventStrength:
    """Each component's Henry constants and affinities fall by exp(-slope * modifier)."""

    isotherm: Isotherm
    slopes: Sequence[Any]

    def __call__(self, c: Sequence[Any], modifier: Any) -> Sequence[Any]:
        pairs = zip(c, self.slopes, strict=True)
        return self.isotherm([own * pyo.exp(-slope * modifier) for own, slope in pairs])


@dataclass(frozen=True)
class StericMassAction:
    """Ion exchange after Brooks and Cramer (1992). The modifier is the salt, s.

    q_i = K_i c_i ((capacity - sum_j (charge_j + shielding_j) q_j) / s) ** charge_i, where K is the
    `equilibrium` constant. What binds displaces its `charge` in salt.
    """

    capacity: Any
    equilibrium: Sequence[Any]
    charge: Sequence[Any]
    shielding: Sequence[Any]

    def residuals(self, c: Sequence[Any], q: Sequence[Any], modifier: Any) -> list[Any]:
        """All are 0 at equilibrium."""
        each = list(zip(c, q, self.equilibrium, self.charge, self.shielding, strict=True))
        free = self.capacity - sum((charge + shield) * q_j for _, q_j, _, charge, shield in each)
        return [q_i - k * c_i * (free / modifier) ** charge for c_i, q_i, k, charge, _ in each]
