"""Isotherms of one gas: its loading in mol/kg, from its partial pressure in bar.

Each constant is a number, the name of a setting, or a function of the `Cell`, which can depend on
the temperature or on other loadings in any way. With a `heat` H in J/mol, an affinity follows van
't Hoff: b = b_ref exp(H/R (1/T - 1/T_ref)). All have finite slopes at a pressure of 0, and are
defined below it.
"""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.values import BAR, R, Settings, Value

TRACE = 1e-9
"""Below this pressure in bar, or this product of affinity and pressure, a power becomes a line."""
_NODES, _STRETCH = 24, 6
"""The spreading pressure's quadrature, in u with p = P u^6, which reaches far down in pressure."""


class Cell(Settings):
    """What an isotherm or a rate may depend on. `cell["name"]` is an input or a parameter.

    Attributes:
        T: The temperature, in K.
        c: Concentrations by gas, in mol/m³.
        p: Partial pressures by gas, in bar.
        q: The present loadings, in mol/kg.
    """

    def __init__(self, model: Any, c: Mapping[Any, Any], T: Any, q: Mapping[Any, Any]) -> None:
        super().__init__(model)
        self.c, self.T, self.q = c, T, q
        per_concentration = R / BAR * T
        self.p = {gas: own * per_concentration for gas, own in c.items()}


def magnitude(x: Any) -> Any:
    """|x|, rounded off near 0."""
    return (x**2 + TRACE**2) ** 0.5


def odd_power(x: Any, exponent: Any) -> Any:
    return x * (x**2 + TRACE**2) ** ((exponent - 1) / 2)


def _listed(value: Any) -> list[Any]:
    return list(value) if np.ndim(value) else [value]


def _log1p(x: Any) -> Any:
    """ln(1 + x), without the rounding error of that sum for a small x."""
    return 2 * pyo.asinh(x / (2 * (1 + x) ** 0.5))


@dataclass(frozen=True)
class Isotherm(abc.ABC):
    """Base of the isotherms of one gas. For one of your own, write its `loading`."""

    _: KW_ONLY
    heat: Any = 0.0
    reference_temperature: Value = 298.15

    @abc.abstractmethod
    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg, at this pressure of the pure gas in bar, and at the cell's temperature."""

    def _spreading(self, pressure: Any, cell: Cell) -> Any:
        """The reduced spreading pressure, the integral of q dp / p from 0, in mol/kg."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        return sum(
            _STRETCH * weight / 2 / u * self.loading(pressure * u**_STRETCH, cell)
            for u, weight in zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
        )

    def _check(self, p: Settings, what: str) -> None:
        """The constants of the laws in this module cannot be negative. A user's may be."""
        for name in (own.name for own in fields(self) if type(self).__module__ == __name__):
            for constant in _listed(getattr(self, name)) if name != "heat" else ():
                if constant is not None and not callable(constant):
                    p.nominal(constant, f"{name} of {what}", None)

    def _at_temperature(self, constant: Value, cell: Cell, heat: Value | None = None) -> Any:
        heat = cell(self.heat if heat is None else heat)
        if isinstance(heat, int | float) and not heat:
            return cell(constant)
        return cell(constant) * pyo.exp(
            heat / R * (1 / cell.T - 1 / cell(self.reference_temperature))
        )


@dataclass(frozen=True)
class Linear(Isotherm):
    """q = K p, with the `henry` constant K in mol/(kg bar)."""

    henry: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        return self._at_temperature(self.henry, cell) * pressure

    def _spreading(self, pressure: Any, cell: Cell) -> Any:
        return self.loading(pressure, cell)


@dataclass(frozen=True)
class Langmuir(Isotherm):
    """q = q_s b p / (1 + b p), with the `capacity` q_s in mol/kg and the `affinity` b in 1/bar.

    For several sites, give lists of both, and one `heat` or a list.
    """

    capacity: Value | Sequence[Value]
    affinity: Value | Sequence[Value]

    def _sites(self, cell: Cell) -> list[tuple[Any, Any]]:
        """The capacity and the affinity of each."""
        capacities, affinities, heats = (
            _listed(own) for own in (self.capacity, self.affinity, self.heat)
        )
        if len(affinities) != len(capacities) or len(heats) not in (1, len(capacities)):
            raise rc.ModelError(
                "A Langmuir isotherm needs a capacity and an affinity for each site."
            )
        return [
            (cell(capacity), self._at_temperature(affinity, cell, heats[k % len(heats)]))
            for k, (capacity, affinity) in enumerate(zip(capacities, affinities, strict=True))
        ]

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        return sum(most * b * pressure / (1 + b * pressure) for most, b in self._sites(cell))

    def _spreading(self, pressure: Any, cell: Cell) -> Any:
        return sum(most * _log1p(b * pressure) for most, b in self._sites(cell))


@dataclass(frozen=True)
class Sips(Isotherm):
    """q = q_s (b p)^n / (1 + (b p)^n), with the `capacity` q_s, `affinity` b and `exponent` n."""

    capacity: Value
    affinity: Value
    exponent: Value

    def _term(self, pressure: Any, cell: Cell) -> Any:
        return odd_power(self._at_temperature(self.affinity, cell) * pressure, cell(self.exponent))

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        term = self._term(pressure, cell)
        return cell(self.capacity) * term / (1 + term)

    def _spreading(self, pressure: Any, cell: Cell) -> Any:
        return cell(self.capacity) / cell(self.exponent) * _log1p(self._term(pressure, cell))


@dataclass(frozen=True)
class Toth(Isotherm):
    """q = q_s b p / (1 + (b p)^t)^(1/t), with the `capacity` q_s, `affinity` b and `exponent` t."""

    capacity: Value
    affinity: Value
    exponent: Value

    def _among(self, own: Any, total: Any, cell: Cell) -> Any:
        """From this gas's b p, and the sum of those of all that compete."""
        exponent = cell(self.exponent)
        return cell(self.capacity) * own / (1 + magnitude(total) ** exponent) ** (1 / exponent)

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        term = self._at_temperature(self.affinity, cell) * pressure
        return self._among(term, term, cell)


@dataclass(frozen=True)
class Freundlich(Isotherm):
    """q = K p^n, with the `coefficient` K in mol/kg at 1 bar, and the `exponent` n."""

    coefficient: Value
    exponent: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        return self._at_temperature(self.coefficient, cell) * odd_power(
            pressure, cell(self.exponent)
        )

    def _spreading(self, pressure: Any, cell: Cell) -> Any:
        return self.loading(pressure, cell) / cell(self.exponent)


def _vapour_pressure_of_water(cell: Cell) -> Any:
    """In bar, by Buck's equation of 1996."""
    celsius = cell.T - 273.15
    return 611.21 / BAR * pyo.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius))


@dataclass(frozen=True)
class GAB(Isotherm):
    """q = q_m c k x / ((1 - k x) (1 + (c - 1) k x)), after Guggenheim, Anderson and de Boer.

    q_m is the `monolayer`'s loading, and x the pressure over the `saturation` pressure in bar, by
    default water's. A `heat` acts on `c`. It has a pole at k x = 1.
    """

    monolayer: Value
    c: Value
    k: Value
    saturation: Value | None = None

    def _saturation(self, cell: Cell) -> Any:
        return cell(_vapour_pressure_of_water if self.saturation is None else self.saturation)

    def loading(self, pressure: Any, cell: Cell) -> Any:
        """In mol/kg."""
        c, x = self._at_temperature(self.c, cell), cell(self.k) * pressure / self._saturation(cell)
        return cell(self.monolayer) * c * x / ((1 - x) * (1 + (c - 1) * x))
