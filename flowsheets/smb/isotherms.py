"""Isotherms of a liquid mixture, beside the `Linear` and `Langmuir` of `flowsheets.isotherms`.

To add one, write a function from the list of concentrations to the list of loadings, with Pyomo's
operators and functions, and give it to `build` or `Column`:

    smb.build(isotherm=lambda c: [3 * c[0] / (1 + 0.1 * c[0]), c[1]])

With a modifier, it gets that concentration as a second argument. If it has constants, make it a
frozen dataclass with `__call__`, like `SolventStrength`. If it cannot be solved for the loadings,
give it a method `residuals` instead, like `StericMassAction`. An attribute `charge` marks ion
exchange: component i then displaces charge[i] of the modifier from the solid.

To ship it with the library:

1. Put it here, and describe each field under `Args:` in its docstring.
2. Export it in `__init__.py`, and list it in docs/api.md.
3. Run `python -m tests.support.public_api > tests/data/api.txt`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pyomo.environ as pyo

Isotherm = Callable[..., Sequence[Any]]
"""Gives the loadings from the concentrations, and from the modifier's if there is one."""


class ImplicitIsotherm(Protocol):
    """An isotherm that is given as equations in the concentrations c and the loadings q."""

    def residuals(self, c: Sequence[Any], q: Sequence[Any], modifier: Any) -> Sequence[Any]:
        """Return one expression for each component, which is 0 at equilibrium."""


@dataclass(frozen=True)
class MultiSite:
    """An adsorbent with independent sites, whose loadings add up."""

    sites: Sequence[Isotherm]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        return [sum(q_i) for q_i in zip(*(site(c) for site in self.sites), strict=True)]


@dataclass(frozen=True)
class SolventStrength:
    """The linear solvent strength model: H_i and b_i fall by exp(-slope_i * modifier).

    Both multiply c_i in a Langmuir isotherm, so this scales c_i instead.
    """

    isotherm: Isotherm
    slopes: Sequence[Any]

    def __call__(self, c: Sequence[Any], modifier: Any) -> Sequence[Any]:
        pairs = zip(c, self.slopes, strict=True)
        return self.isotherm([c_i * pyo.exp(-slope * modifier) for c_i, slope in pairs])


@dataclass(frozen=True)
class StericMassAction:
    """Ion exchange after Brooks and Cramer (1992). The modifier is the salt, s.

    q_i = K_i c_i ((capacity - sum_j (charge_j + shielding_j) q_j) / s) ** charge_i

    Args:
        capacity: The ionic capacity of the resin, in the units of a loading.
        equilibrium: The equilibrium constant K of each component.
        charge: The characteristic charge of each. What binds displaces that much salt.
        shielding: The further sites that each bound molecule covers.
    """

    capacity: Any
    equilibrium: Sequence[Any]
    charge: Sequence[Any]
    shielding: Sequence[Any]

    def residuals(self, c: Sequence[Any], q: Sequence[Any], modifier: Any) -> list[Any]:
        """Evaluate the isotherm's equations.

        Args:
            c: The concentration of each component.
            q: The loading of each.
            modifier: The concentration of salt, which must be above 0.

        Returns:
            For each component, q_i less the formula's right side. All are 0 at equilibrium.
        """
        bound = zip(self.charge, self.shielding, q, strict=True)
        free_sites = self.capacity - sum((nu + sigma) * q_j for nu, sigma, q_j in bound)
        components = zip(c, q, self.equilibrium, self.charge, strict=True)
        return [q_i - K * c_i * (free_sites / modifier) ** nu for c_i, q_i, K, nu in components]
