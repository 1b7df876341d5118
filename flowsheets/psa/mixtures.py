"""Equilibrium of a gas mixture, from the isotherms of its pure gases.

A `Layer` takes a plain dict of isotherms, `Competitive` or `IAST`. `equilibrium_model` turns each
into the `EquilibriumModel` whose expressions the balances use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq

import pyomo_rc as rc
from flowsheets.isotherms import Langmuir as ExtendedLangmuir
from flowsheets.psa.isotherms import (
    Cell,
    Isotherm,
    Langmuir,
    Sips,
    Toth,
    extended_toth,
    langmuir_sites,
    sips_term,
    smooth_abs,
    spreading_pressure,
    van_t_hoff,
)
from flowsheets.psa.settings import Gas

IsothermsByGas: TypeAlias = Mapping[Gas, Isotherm | Callable[[Cell], Any]]
_Kind = TypeVar("_Kind", bound=Isotherm)

_LOG_PRESSURE_RANGE = (-100.0, 300.0)
"""The first guess of IAST seeks each ln(P_i / P) in this range, where no exponential overflows."""
_BRACKET_MARGIN = 0.1
"""It widens the bracket of the log of the spreading pressure, whose root may lie on its edge."""


def _check_isotherms(isotherms: object) -> None:
    if not isinstance(isotherms, Mapping) or not all(
        isinstance(isotherm, Isotherm) or callable(isotherm) for isotherm in isotherms.values()
    ):
        raise rc.ModelError(
            "A layer's isotherms are a dict by gas, such as {'CO2': psa.Toth(...)}. Each is "
            "one of psa's isotherms, or a function of the cell."
        )


@dataclass(frozen=True)
class Competitive:
    """Gases that compete for the same sites, by the extended form of their isotherms.

    For Langmuir's that is q_i = q_s,i b_i p_i / (1 + sum_j b_j p_j) on each site. The denominators
    of Sips's and Tóth's isotherms sum over the gases in the same way.

    Args:
        isotherms: By gas: all `Langmuir` with equally many sites, all `Sips`, or all `Toth`.

    Raises:
        ModelError: If the isotherms are of another kind, or of mixed kinds.
    """

    isotherms: Mapping[Gas, Isotherm]

    def __post_init__(self) -> None:
        _check_isotherms(self.isotherms)
        if set(map(type, self.isotherms.values())) not in ({Langmuir}, {Sips}, {Toth}):
            raise rc.ModelError(
                "Competitive isotherms must be all Langmuir, all Sips or all Toth. Use IAST for "
                "others."
            )


@dataclass(frozen=True)
class IAST:
    """The ideal adsorbed solution theory of Myers and Prausnitz (1965).

    It predicts a mixture's loadings from any isotherms of the pure gases. It costs one algebraic
    variable for each gas in each cell.

    Args:
        isotherms: By gas, an `Isotherm` of the pure gas.

    Raises:
        ModelError: If there is none, or one is a plain function.
    """

    isotherms: Mapping[Gas, Isotherm]

    def __post_init__(self) -> None:
        _check_isotherms(self.isotherms)
        are_pure = all(isinstance(isotherm, Isotherm) for isotherm in self.isotherms.values())
        if not (self.isotherms and are_pure):
            raise rc.ModelError(
                "IAST needs an Isotherm of each pure gas. Subclass it for your own."
            )


class EquilibriumModel:
    """Gives the equilibrium loadings in a cell. In this base class, the gases do not interact.

    A model that cannot be solved for the loadings has algebraic unknowns in each cell, and as many
    residuals that determine them.
    """

    unknown_count = 0

    def __init__(self, isotherms: IsothermsByGas) -> None:
        self.isotherms = isotherms

    def initial_guess(self, cell: Cell) -> list[float]:
        """Solve for the unknowns at the cell's present values."""
        return []

    def residuals(self, cell: Cell, unknowns: Sequence[Any]) -> list[Any]:
        """Return the expressions that must be 0."""
        return []

    def loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Gas, Any]:
        """Return q* by gas, in mol/kg."""
        return {
            gas: law.loading(cell.p[gas], cell) if isinstance(law, Isotherm) else law(cell)
            for gas, law in self.isotherms.items()
        }

    def _of_kind(self, kind: type[_Kind]) -> dict[Gas, _Kind]:
        return {gas: law for gas, law in self.isotherms.items() if isinstance(law, kind)}


class _ExtendedIsotherms(EquilibriumModel):
    """The equations of `Competitive`."""

    def loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Gas, Any]:
        if toth := self._of_kind(Toth):
            bp = {i: van_t_hoff(law, law.affinity, cell) * cell.p[i] for i, law in toth.items()}
            loadings = [extended_toth(toth[i], bp[i], sum(bp.values()), cell) for i in toth]
        elif sips := self._of_kind(Sips):  # it is Langmuir's isotherm in the terms (b p)^n
            site = ExtendedLangmuir([cell(law.capacity) for law in sips.values()], [1] * len(sips))
            loadings = site([sips_term(law, cell.p[i], cell) for i, law in sips.items()])
        else:
            loadings = self._langmuir_loadings(cell)
        return dict(zip(self.isotherms, loadings, strict=True))

    def _langmuir_loadings(self, cell: Cell) -> list[Any]:
        sites_by_gas = [langmuir_sites(law, cell) for law in self._of_kind(Langmuir).values()]
        if len({len(sites) for sites in sites_by_gas}) > 1:
            raise rc.ModelError("Competitive gases need as many sites each. A capacity may be 0.")
        pressures = [cell.p[gas] for gas in self.isotherms]
        loadings_by_site = [
            ExtendedLangmuir([q_s * b for q_s, b in site], [b for _, b in site])(pressures)
            for site in zip(*sites_by_gas, strict=True)
        ]
        return [sum(on_sites) for on_sites in zip(*loadings_by_site, strict=True)]


class _IdealSolution(EquilibriumModel):
    """The equations of `IAST`.

    Let P_i be the pressure at which pure gas i has the mixture's spreading pressure psi. With its
    partial pressure p_i, its mole fraction in the adsorbed phase is x_i = p_i / P_i, and

        sum_i x_i = 1,    psi_i(P_i) = psi_1(P_1),    1 / q_total = sum_i x_i / q_i(P_i)

    The unknowns are ln(P_i / P), with P the sum of the p_i, since those stay of order 1 as a bed
    empties. The first two equations are written in logarithms too.
    """

    def __init__(self, isotherms: Mapping[Gas, Isotherm]) -> None:
        super().__init__(isotherms)
        self.unknown_count = len(isotherms)
        self._laws = list(isotherms.values())

    def _pressures_and_fractions(
        self, cell: Cell, unknowns: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Return the lists of P_i and of x_i."""
        partial = [smooth_abs(cell.p[gas]) for gas in self.isotherms]
        pure = [sum(partial) * pyo.exp(unknown) for unknown in unknowns]
        return pure, [p_i / P_i for p_i, P_i in zip(partial, pure, strict=True)]

    def residuals(self, cell: Cell, unknowns: Sequence[Any]) -> list[Any]:
        P, x = self._pressures_and_fractions(cell, unknowns)
        first, *others = (
            pyo.log(spreading_pressure(law, P[i], cell)) for i, law in enumerate(self._laws)
        )
        return [pyo.log(sum(x)), *(log_psi - first for log_psi in others)]

    def loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Gas, Any]:
        P, x = self._pressures_and_fractions(cell, unknowns)
        inverse_total = sum(x[i] / law.loading(P[i], cell) for i, law in enumerate(self._laws))
        return {gas: cell.p[gas] / P[i] / inverse_total for i, gas in enumerate(self.isotherms)}

    def initial_guess(self, cell: Cell) -> list[float]:
        """Solve by two nested bracketing searches, which cannot fail as Newton's method may.

        The inner search inverts each psi_i. The outer one finds the psi at which the x_i sum to 1.
        """
        total_pressure = pyo.value(sum(smooth_abs(cell.p[gas]) for gas in self.isotherms))
        lowest, highest = _LOG_PRESSURE_RANGE

        def psi(law: Isotherm, unknown: float) -> float:
            return pyo.value(spreading_pressure(law, total_pressure * float(np.exp(unknown)), cell))

        def invert_psi(law: Isotherm, target: float) -> float:
            if psi(law, highest) > target:
                return brentq(lambda unknown: psi(law, unknown) - target, lowest, highest)
            return highest  # the gas hardly adsorbs

        def unknowns_at(log_psi: float) -> list[float]:
            return [invert_psi(law, float(np.exp(log_psi))) for law in self._laws]

        def summation_error(log_psi: float) -> float:
            _, x = self._pressures_and_fractions(cell, unknowns_at(log_psi))
            return pyo.value(sum(x)) - 1

        # The mixture's psi lies between those of the pure gases at the total pressure.
        pure = np.log([psi(law, 0.0) for law in self._laws])
        bracket = pure.min() - _BRACKET_MARGIN, pure.max() + _BRACKET_MARGIN
        return unknowns_at(brentq(summation_error, *bracket))


def equilibrium_model(isotherm: IsothermsByGas | Competitive | IAST) -> EquilibriumModel:
    """Return the equations for what a `Layer` was given as its `isotherm`."""
    if isinstance(isotherm, IAST):
        return _IdealSolution(isotherm.isotherms)
    if isinstance(isotherm, Competitive):
        return _ExtendedIsotherms(isotherm.isotherms)
    _check_isotherms(isotherm)
    return EquilibriumModel(isotherm)
