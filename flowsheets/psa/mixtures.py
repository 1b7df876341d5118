"""How the gases of a mixture share an adsorbent: not at all, by a mixing rule, or by IAST."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq

import pyomo_rc as rc
from flowsheets import isotherms as shared
from flowsheets.psa.isotherms import Cell, Isotherm, Langmuir, Sips, Toth, magnitude

_WIDEST = 300.0
"""The first guess of IAST seeks the logarithm of each pure gas's pressure within this of 0."""


@dataclass(frozen=True)
class Mixture:
    """Each gas adsorbs on its own, by an `Isotherm` or by a function of the `Cell`."""

    isotherms: Mapping[Any, Isotherm | Callable[[Cell], Any]]

    def __post_init__(self) -> None:
        own = self.isotherms
        if not isinstance(own, Mapping) or not all(
            isinstance(item, Isotherm) or callable(item) for item in own.values()
        ):
            raise rc.ModelError(
                "A layer's isotherms are a dict by gas, such as {'CO2': psa.Toth(...)}. Each is "
                "one of psa's isotherms, or a function of the cell."
            )

    @property
    def _unknowns(self) -> int:
        """How many variables it needs in each cell, which its `_residuals` determine."""
        return 0

    def _guess(self, cell: Cell) -> list[float]:
        return []

    def _residuals(self, cell: Cell, unknowns: Sequence[Any]) -> list[Any]:
        return []

    def _loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Any, Any]:
        return {
            gas: own.loading(cell.p[gas], cell) if isinstance(own, Isotherm) else own(cell)
            for gas, own in self.isotherms.items()
        }


@dataclass(frozen=True)
class Competitive(Mixture):
    """Gases that compete for the same sites, by the extended form of their `isotherms`.

    Those are a dict by gas: all `Langmuir` with as many sites, all `Sips`, or all `Toth`.
    """

    isotherms: Mapping[Any, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if {type(own) for own in self.isotherms.values()} not in ({Langmuir}, {Sips}, {Toth}):
            raise rc.ModelError(
                "Competitive isotherms must be all Langmuir, all Sips or all Toth. Use IAST for "
                "others."
            )

    def _loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Any, Any]:
        pure, pressures = list(self.isotherms.values()), [cell.p[gas] for gas in self.isotherms]
        pairs = list(zip(pure, pressures, strict=True))
        if isinstance(pure[0], Toth):
            terms = [own._at_temperature(own.affinity, cell) * p for own, p in pairs]
            loadings = [
                own._among(term, sum(terms), cell) for own, term in zip(pure, terms, strict=True)
            ]
        elif isinstance(pure[0], Sips):
            site = shared.Langmuir([cell(own.capacity) for own in pure], [1] * len(pure))
            loadings = site([own._term(p, cell) for own, p in pairs])
        else:
            by_gas = [own._sites(cell) for own in pure]
            if len({len(sites) for sites in by_gas}) > 1:
                raise rc.ModelError(
                    "Competitive gases need as many sites each. A capacity may be 0."
                )
            by_site = [
                shared.Langmuir([most * b for most, b in site], [b for _, b in site])(pressures)
                for site in zip(*by_gas, strict=True)
            ]
            loadings = [sum(own) for own in zip(*by_site, strict=True)]
        return dict(zip(self.isotherms, loadings, strict=True))


@dataclass(frozen=True)
class IAST(Mixture):
    """The ideal adsorbed solution of Myers and Prausnitz (1965), over pure-gas `isotherms` by gas.

    Each gas has a pressure P_i at which it alone would have the mixture's spreading pressure. Its
    share of the adsorbed phase is p_i / P_i. The unknowns are ln(P_i / P), with P the sum of the
    partial pressures, since those stay of order 1 as a bed empties.
    """

    isotherms: Mapping[Any, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.isotherms or not all(
            isinstance(own, Isotherm) for own in self.isotherms.values()
        ):
            raise rc.ModelError(
                "IAST needs an Isotherm of each pure gas. Subclass it for your own."
            )

    @property
    def _unknowns(self) -> int:
        return len(self.isotherms)

    def _pure(self, cell: Cell, unknowns: Sequence[Any]) -> list[tuple[Isotherm, Any, Any]]:
        """For each gas: its isotherm, its P_i, and its share of the adsorbed phase."""
        partial = [magnitude(cell.p[gas]) for gas in self.isotherms]
        pressures = [sum(partial) * pyo.exp(own) for own in unknowns]
        each = zip(self.isotherms.values(), pressures, partial, strict=True)
        return [(own, pressure, p / pressure) for own, pressure, p in each]

    def _residuals(self, cell: Cell, unknowns: Sequence[Any]) -> list[Any]:
        pure = self._pure(cell, unknowns)
        first, *others = (pyo.log(own._spreading(pressure, cell)) for own, pressure, _ in pure)
        return [pyo.log(sum(share for *_, share in pure)), *(own - first for own in others)]

    def _loadings(self, cell: Cell, unknowns: Sequence[Any]) -> dict[Any, Any]:
        pure = self._pure(cell, unknowns)
        per_loading = sum(share / own.loading(pressure, cell) for own, pressure, share in pure)
        return {
            gas: cell.p[gas] / pressure / per_loading
            for gas, (_, pressure, _) in zip(self.isotherms, pure, strict=True)
        }

    def _guess(self, cell: Cell) -> list[float]:
        """By two nested searches in one variable, which cannot fail as Newton's method may."""
        total = pyo.value(sum(magnitude(cell.p[gas]) for gas in self.isotherms))

        def spreading(own: Isotherm, unknown: float) -> float:
            return pyo.value(own._spreading(total * float(np.exp(unknown)), cell))

        def at(level: float) -> list[float]:
            return [
                brentq(lambda x, own=own: spreading(own, x) - level, -_WIDEST / 3, _WIDEST)
                if spreading(own, _WIDEST) > level
                else _WIDEST
                for own in self.isotherms.values()
            ]

        def surplus(level: float) -> float:
            return (
                pyo.value(sum(share for *_, share in self._pure(cell, at(float(np.exp(level))))))
                - 1
            )

        alone = np.log([spreading(own, 0.0) for own in self.isotherms.values()])
        return at(float(np.exp(brentq(surplus, alone.min() - 0.1, alone.max() + 0.1))))
