"""Isotherms of a pure gas: its loading in mol/kg, as a function of its pressure in bar.

Each constant is a number, the name of a setting, or a function of the `Cell`, through which it can
depend on the temperature or on other loadings. With a heat of adsorption H in J/mol, an affinity
follows van 't Hoff's law, b = b_ref exp(H/R (1/T - 1/T_ref)). A solver's iterates can undershoot,
so all these isotherms have a finite slope at a pressure of 0, and are defined below it.

To add an isotherm for one plant, give the `Layer` a function of the cell, such as
`isotherm={"CO2": lambda cell: 0.4 * cell.p["CO2"]}`. To add one to the library:

1. Subclass `Isotherm` here as a frozen dataclass, with a field for each constant. Describe each
   under `Args:` in its docstring, with the inherited `heat` and `reference_temperature`.
2. Write its `loading`, as `Toth` does. `cell(constant)` evaluates a constant, and `van_t_hoff`
   also corrects it for the temperature.
3. Export it in `__init__.py`, and list it in docs/api.md and docs/adsorption.md.
4. Run `python -m tests.support.public_api > tests/data/api.txt`.

It then works alone and in `IAST`. Override `_spreading_pressure` if that has a closed form.
"""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.settings import BAR, Gas, R, Settings, Value, nominal_value

_SMOOTHING = 1e-9
"""Below this pressure in bar, or this product b p, a power of it turns into a straight line."""
_QUADRATURE_POINTS = 24
"""Gauss points of the integral that gives the spreading pressure."""
_QUADRATURE_POWER = 6
"""That integral substitutes p = P u^6, so that its points reach far down in pressure."""


class Cell(Settings):
    """One finite volume of a bed, with all that an isotherm or a rate may depend on.

    `cell["name"]` is an input or a parameter.

    Attributes:
        T: The temperature, in K.
        c: Concentrations by gas, in mol/m³.
        p: Partial pressures by gas, in bar.
        q: The present loadings by gas, in mol/kg.
    """

    def __init__(self, model: Any, c: Mapping[Gas, Any], T: Any, q: Mapping[Gas, Any]) -> None:
        super().__init__(model)
        self.c = c
        self.T = T
        self.q = q
        pressure_per_concentration = R / BAR * T
        self.p = {gas: c_i * pressure_per_concentration for gas, c_i in c.items()}


def smooth_abs(x: Any) -> Any:
    """Return |x|, rounded off near 0."""
    return (x**2 + _SMOOTHING**2) ** 0.5


def _signed_power(x: Any, exponent: Any) -> Any:
    """Return sign(x) |x|^exponent, with a finite slope at 0."""
    return x * (x**2 + _SMOOTHING**2) ** ((exponent - 1) / 2)


def _log1p(x: Any) -> Any:
    """Return ln(1 + x), without the rounding error of that sum for a small x."""
    return 2 * pyo.asinh(x / (2 * (1 + x) ** 0.5))


def _as_list(constant: Any) -> list[Value]:
    return list(constant) if np.ndim(constant) else [constant]


@dataclass(frozen=True)
class Isotherm(abc.ABC):
    """The base class of the isotherms of a pure gas. For one of your own, write its `loading`.

    Args:
        heat: The heat of adsorption, in J/mol. It is the default of a `Layer`'s `heats`.
        reference_temperature: The temperature at which the constants are given, in K.

    Examples:
        >>> from dataclasses import dataclass
        >>> from flowsheets import psa
        >>> @dataclass(frozen=True)
        ... class Quadratic(psa.Isotherm):
        ...     a: float | str
        ...     def loading(self, pressure, cell):
        ...         return cell(self.a) * pressure * (1 + pressure)
        >>> mixture = psa.IAST({"CO2": Quadratic(0.5), "N2": psa.Linear(0.1)})
    """

    _: KW_ONLY
    heat: Value | Sequence[Value] = 0.0
    reference_temperature: Value = 298.15

    @abc.abstractmethod
    def loading(self, pressure: Any, cell: Cell) -> Any:
        """Give the equilibrium loading of the pure gas.

        Args:
            pressure: The gas's pressure, in bar.
            cell: It has the temperature `T` in K, and `cell(constant)` evaluates a constant.

        Returns:
            The loading in mol/kg, as a number or a Pyomo expression.
        """

    def _spreading_pressure(self, pressure: Any, cell: Cell) -> Any:
        """Integrate q dp / p from 0 to P by Gauss's rule. With p = P u^n, that is n q du / u."""
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        n = _QUADRATURE_POWER
        return sum(
            n * weight / 2 / u * self.loading(pressure * u**n, cell)
            for u, weight in zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
        )


def spreading_pressure(isotherm: Isotherm, pressure: Any, cell: Cell) -> Any:
    """Return the reduced spreading pressure, the integral of q dp / p from 0, in mol/kg."""
    return isotherm._spreading_pressure(pressure, cell)  # noqa: SLF001


def van_t_hoff(isotherm: Isotherm, constant: Value, cell: Cell, site: int = 0) -> Any:
    """Bring a constant from the isotherm's reference temperature to the cell's.

    If the isotherm has a heat for each of its sites, that of this `site` applies.
    """
    heats = _as_list(isotherm.heat)
    heat = cell(heats[site % len(heats)])
    if isinstance(heat, int | float) and not heat:
        return cell(constant)
    exponent = heat / R * (1 / cell.T - 1 / cell(isotherm.reference_temperature))
    return cell(constant) * pyo.exp(exponent)


def check_constants(isotherm: Isotherm, p: Settings, label: str) -> None:
    """Refuse negative constants in the isotherms of this module. A user's own may have them."""
    if type(isotherm).__module__ != __name__:
        return
    if len(_as_list(isotherm.heat)) > 1 and not isinstance(isotherm, Langmuir):
        raise rc.ModelError(f"heat of {label} must be one value, since it has one site.")
    for name in (field.name for field in fields(isotherm) if field.name != "heat"):
        for constant in _as_list(getattr(isotherm, name)):
            if constant is not None and not callable(constant):
                nominal_value(p, constant, f"{name} of {label}", allow_zero=True)


@dataclass(frozen=True)
class Linear(Isotherm):
    """Henry's law, q = K p.

    Args:
        henry: K, in mol/(kg bar).
        heat: The heat of adsorption, in J/mol. With 0, K is the same at all temperatures.
        reference_temperature: The temperature at which K is given, in K.
    """

    henry: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        return van_t_hoff(self, self.henry, cell) * pressure

    def _spreading_pressure(self, pressure: Any, cell: Cell) -> Any:
        return self.loading(pressure, cell)


@dataclass(frozen=True)
class Langmuir(Isotherm):
    """Langmuir's isotherm, q = q_s b p / (1 + b p), summed over one or more sites.

    Args:
        capacity: q_s in mol/kg, or a list with one for each site.
        affinity: b in 1/bar, or a list with one for each site.
        heat: The heat of adsorption in J/mol, or a list with one for each site. With 0, b is the
            same at all temperatures.
        reference_temperature: The temperature at which b is given, in K.

    Examples:
        Half of the sites are taken where b p = 1.

        >>> from flowsheets import psa
        >>> from flowsheets.psa.isotherms import Cell
        >>> cell = Cell(model=None, c={}, T=298.15, q={})
        >>> psa.Langmuir(capacity=3.0, affinity=2.0, heat=30e3).loading(0.5, cell)
        1.5
    """

    capacity: Value | Sequence[Value]
    affinity: Value | Sequence[Value]

    def loading(self, pressure: Any, cell: Cell) -> Any:
        return sum(q_s * b * pressure / (1 + b * pressure) for q_s, b in langmuir_sites(self, cell))

    def _spreading_pressure(self, pressure: Any, cell: Cell) -> Any:
        return sum(q_s * _log1p(b * pressure) for q_s, b in langmuir_sites(self, cell))


def langmuir_sites(isotherm: Langmuir, cell: Cell) -> list[tuple[Any, Any]]:
    """Return the capacity q_s and the affinity b of each site, at the cell's temperature."""
    capacities = _as_list(isotherm.capacity)
    affinities = _as_list(isotherm.affinity)
    count = len(capacities)
    if len(affinities) != count or len(_as_list(isotherm.heat)) not in (1, count):
        raise rc.ModelError("A Langmuir isotherm needs a capacity and an affinity for each site.")
    return [
        (cell(capacities[site]), van_t_hoff(isotherm, affinities[site], cell, site))
        for site in range(count)
    ]


@dataclass(frozen=True)
class Sips(Isotherm):
    """Sips's isotherm, q = q_s (b p)^n / (1 + (b p)^n).

    Args:
        capacity: q_s, in mol/kg.
        affinity: b, in 1/bar.
        exponent: n. With 1, this is Langmuir's isotherm.
        heat: The heat of adsorption, in J/mol. With 0, b is the same at all temperatures.
        reference_temperature: The temperature at which b is given, in K.
    """

    capacity: Value
    affinity: Value
    exponent: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        term = sips_term(self, pressure, cell)
        return cell(self.capacity) * term / (1 + term)

    def _spreading_pressure(self, pressure: Any, cell: Cell) -> Any:
        return cell(self.capacity) / cell(self.exponent) * _log1p(sips_term(self, pressure, cell))


def sips_term(isotherm: Sips, pressure: Any, cell: Cell) -> Any:
    """Return (b p)^n."""
    b = van_t_hoff(isotherm, isotherm.affinity, cell)
    return _signed_power(b * pressure, cell(isotherm.exponent))


@dataclass(frozen=True)
class Toth(Isotherm):
    """Tóth's isotherm, q = q_s b p / (1 + (b p)^t)^(1/t).

    Args:
        capacity: q_s, in mol/kg.
        affinity: b, in 1/bar.
        exponent: t. With 1, this is Langmuir's isotherm.
        heat: The heat of adsorption, in J/mol. With 0, b is the same at all temperatures.
        reference_temperature: The temperature at which b is given, in K.
    """

    capacity: Value
    affinity: Value
    exponent: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        bp = van_t_hoff(self, self.affinity, cell) * pressure
        return extended_toth(self, bp, bp, cell)


def extended_toth(isotherm: Toth, bp: Any, total_bp: Any, cell: Cell) -> Any:
    """Return q_s b p / (1 + (sum_j b_j p_j)^t)^(1/t), with the sum over all competing gases."""
    t = cell(isotherm.exponent)
    return cell(isotherm.capacity) * bp / (1 + smooth_abs(total_bp) ** t) ** (1 / t)


@dataclass(frozen=True)
class Freundlich(Isotherm):
    """Freundlich's isotherm, q = K p^n.

    Args:
        coefficient: K, which is the loading at 1 bar, in mol/kg.
        exponent: n.
        heat: The heat of adsorption, in J/mol. With 0, K is the same at all temperatures.
        reference_temperature: The temperature at which K is given, in K.
    """

    coefficient: Value
    exponent: Value

    def loading(self, pressure: Any, cell: Cell) -> Any:
        coefficient = van_t_hoff(self, self.coefficient, cell)
        return coefficient * _signed_power(pressure, cell(self.exponent))

    def _spreading_pressure(self, pressure: Any, cell: Cell) -> Any:
        return self.loading(pressure, cell) / cell(self.exponent)


def vapour_pressure_of_water(cell: Cell) -> Any:
    """Return the vapour pressure in bar at the cell's temperature, by Buck's equation of 1996."""
    celsius = cell.T - 273.15
    return 611.21 / BAR * pyo.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius))


@dataclass(frozen=True)
class GAB(Isotherm):
    """The multilayer isotherm of Guggenheim, Anderson and de Boer.

    q = q_m c k x / ((1 - k x) (1 + (c - 1) k x)), with x = p / p_sat. It has a pole at k x = 1.

    Args:
        monolayer: q_m, the loading of one full layer, in mol/kg.
        c: The constant of the first layer.
        k: The constant of the further layers.
        saturation: p_sat, in bar. The default is the vapour pressure of water.
        heat: The heat of adsorption, in J/mol. Van 't Hoff's law applies it to `c`.
        reference_temperature: The temperature at which `c` is given, in K.
    """

    monolayer: Value
    c: Value
    k: Value
    saturation: Value | None = None

    def loading(self, pressure: Any, cell: Cell) -> Any:
        saturation = cell(vapour_pressure_of_water if self.saturation is None else self.saturation)
        c = van_t_hoff(self, self.c, cell)
        kx = cell(self.k) * pressure / saturation
        return cell(self.monolayer) * c * kx / ((1 - kx) * (1 + (c - 1) * kx))
