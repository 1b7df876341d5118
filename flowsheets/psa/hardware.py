"""What a bed is made of: its gases, layers of adsorbent, and a wall. All is in SI units.

Each value is a number, the name of an input or a parameter, or a function of those.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.isotherms import Isotherm
from flowsheets.psa.mixtures import Mixture
from flowsheets.psa.values import Settings, Value

_COLDEST = 60.0
"""K. Air is solid below about this, so a lower temperature was probably given in °C."""


@dataclass(frozen=True)
class Layer:
    """A stretch of the bed with one adsorbent.

    Args:
        length: In m.
        voidage: The share of the bed between the particles.
        density: Of the packed bed, in kg/m³.
        particle_diameter: In m.
        isotherm: A dict by gas of isotherms, or of functions of the cell; or `Competitive` or
            `IAST` of such a dict. A gas that it leaves out is inert in this layer.
        rates: By gas, k of the linear driving force dq/dt = k (q* - q), in 1/s. A function gets the
            cell, as an isotherm's does.
        heats: By gas, the heat of adsorption in J/mol. The default is its isotherm's `heat`.
        heat_capacity: Of the adsorbent, in J/(kg K).
        particle_voidage: The share of a particle that holds gas too.
    """

    length: Value
    _: KW_ONLY
    voidage: Value
    density: Value
    particle_diameter: Value
    isotherm: Any = field(default_factory=dict)
    rates: Mapping[Any, Value] = field(default_factory=dict)
    heats: Mapping[Any, Value] = field(default_factory=dict)
    heat_capacity: Value = 1000.0
    particle_voidage: Value = 0.0

    @property
    def _mixture(self) -> Mixture:
        return self.isotherm if isinstance(self.isotherm, Mixture) else Mixture(self.isotherm)

    def _heat(self, gas: Any) -> Any:
        """None if it is not known."""
        own = self._mixture.isotherms[gas]
        has_one = isinstance(own, Isotherm) and not np.ndim(own.heat) and own.heat != 0
        return self.heats.get(gas, own.heat if has_one else None)  # type: ignore[union-attr]


@dataclass(frozen=True)
class Wall:
    """The wall of a bed, which stores heat and passes it on.

    Args:
        outer_radius: In m.
        heat_capacity: Per volume of wall, in J/(m³ K).
        inner_film, outer_film: Heat transfer coefficients, in W/(m² K).
        ambient: The temperature outside, unless a step has a `jacket`. The default is the bed's.
        conductivity: Along the wall, in W/(m K). Its two ends are then at the ambient temperature.
    """

    _: KW_ONLY
    outer_radius: Value
    heat_capacity: Value
    inner_film: Value
    outer_film: Value
    ambient: Value | None = None
    conductivity: Value | None = None


@dataclass(frozen=True)
class Bed:
    """A packed column. Its gas is ideal, and has the temperature of the adsorbent.

    Args:
        gases: Their names; or a dict from those to molar masses in kg/mol, which Ergun's law needs.
        layers: From the bottom, z = 0, to the top.
        radius: In m.
        temperature: Of the clean bed and of the feed, in K.
        heat: "isothermal", "adiabatic" or a `Wall`.
        pressure_drop: "darcy" (with Blake and Kozeny's permeability) or "ergun".
        carrier: The gas that a clean bed holds. Choose the least adsorbed; the default is the last.
        viscosity: In Pa s.
        gas_heat_capacity, adsorbed_heat_capacity: In J/(mol K). By default they are the same.
        dispersion, conductivity: Along the bed, in m²/s and in W/(m K). None is neither.
    """

    gases: Sequence[Any] | Mapping[Any, Value]
    layers: Sequence[Layer]
    _: KW_ONLY
    radius: Value
    temperature: Value = 298.15
    heat: str | Wall = "adiabatic"
    pressure_drop: str = "darcy"
    carrier: Any = None
    viscosity: Value = 1.8e-5
    gas_heat_capacity: Value = 30.0
    adsorbed_heat_capacity: Value | None = None
    dispersion: Value | None = None
    conductivity: Value | None = None

    @property
    def _carrier(self) -> Any:
        return list(self.gases)[-1] if self.carrier is None else self.carrier

    def _area(self, p: Settings) -> Any:
        return math.pi * p(self.radius) ** 2

    def _mass(self, p: Settings) -> Any:
        return self._area(p) * sum(p(own.length) * p(own.density) for own in self.layers)


def check_gases(bed: Bed, names: Any, what: str) -> None:
    for gas in (gas for gas in names if gas not in bed.gases):
        raise rc.ModelError(f"{what} names {gas!r}, but the bed's gases are {list(bed.gases)}.")


def check_bed(bed: Bed, p: Settings) -> None:
    if not isinstance(bed, Bed):
        raise rc.ModelError("bed must be a psa.Bed.")
    gases = list(bed.gases) if isinstance(bed.gases, Sequence | Mapping) else []
    is_plain = all(isinstance(gas, int) or str(gas).isidentifier() for gas in gases)
    if isinstance(bed.gases, str) or not gases or len(set(gases)) < len(gases) or not is_plain:
        raise rc.ModelError("gases must list names such as 'CO2', each once.")
    check_gases(bed, [bed._carrier], "carrier")
    if not (
        isinstance(bed.layers, Sequence)
        and bed.layers
        and all(isinstance(own, Layer) for own in bed.layers)
    ):
        raise rc.ModelError("layers must be a list of psa.Layer.")
    if not isinstance(bed.heat, Wall) and bed.heat not in ("isothermal", "adiabatic"):
        raise rc.ModelError(
            f"heat must be 'isothermal', 'adiabatic' or a psa.Wall, not {bed.heat!r}."
        )
    if bed.pressure_drop not in ("darcy", "ergun"):
        raise rc.ModelError(f"pressure_drop must be 'darcy' or 'ergun', not {bed.pressure_drop!r}.")
    if isinstance(bed.gases, Mapping):
        for gas, mass in bed.gases.items():
            p.nominal(mass, f"The molar mass of {gas}, in kg/mol,", below=1.0)
    elif bed.pressure_drop == "ergun":
        raise rc.ModelError(
            "Ergun's law needs molar masses: give gases as a dict of them, in kg/mol."
        )
    _check_fields(
        p,
        bed,
        "the bed",
        "radius temperature viscosity gas_heat_capacity",
        "adsorbed_heat_capacity dispersion conductivity",
    )
    p.nominal(bed.temperature, "The bed's temperature, in K,", _COLDEST)
    if isinstance(wall := bed.heat, Wall):
        p.nominal(wall.outer_radius, "outer_radius of the wall", p.nominal(bed.radius, "radius"))
        _check_fields(
            p, wall, "the wall", "heat_capacity ambient", "inner_film outer_film conductivity"
        )
    for number, layer in enumerate(bed.layers):
        _check_layer(bed, layer, f"layer {number}", p)


def _check_fields(p: Settings, item: Any, what: str, positive: str, not_negative: str = "") -> None:
    for names, above in ((positive, 0.0), (not_negative, None)):
        for name in names.split():
            if (value := getattr(item, name)) is not None:
                p.nominal(value, f"{name} of {what}", above)


def _check_layer(bed: Bed, layer: Layer, what: str, p: Settings) -> None:
    _check_fields(p, layer, what, "length density particle_diameter heat_capacity")
    widest = 2 * p.nominal(bed.radius, "radius")
    p.nominal(layer.particle_diameter, f"particle_diameter of {what}, in m,", below=widest)
    p.nominal(layer.voidage, f"voidage of {what}", below=1.0)
    p.nominal(layer.particle_voidage, f"particle_voidage of {what}", None, 1.0)
    adsorbed = layer._mixture.isotherms
    check_gases(bed, adsorbed, f"The isotherm of {what}")
    for name, given in (("rates", layer.rates), ("heats", layer.heats)):
        if not isinstance(given, Mapping):
            raise rc.ModelError(f"{name} of {what} must be a dict by gas.")
        for gas in (gas for gas in given if gas not in adsorbed):
            raise rc.ModelError(f"{name} of {what} names {gas!r}, which has no isotherm there.")
    for gas, isotherm in adsorbed.items():
        if isinstance(isotherm, Isotherm):
            isotherm._check(p, f"the isotherm of {gas} in {what}")
        if gas not in layer.rates:
            raise rc.ModelError(f"{gas} adsorbs in {what}, so it needs an entry in rates=.")
        if not callable(layer.rates[gas]):
            p.nominal(layer.rates[gas], f"The rate of {gas} in {what}")
        if bed.heat != "isothermal" and (heat := layer._heat(gas)) is None:
            raise rc.ModelError(f"{gas} adsorbs in {what}, so it needs an entry in heats=.")
        if bed.heat != "isothermal" and not callable(heat):
            p.nominal(heat, f"The heat that {gas} releases in {what}", None)
