"""The description of a bed: its gases, its layers of adsorbent and its wall, and their checks.

All is in SI units. Each `Value` is a number, the name of a setting, or a function of the settings.
The equations that use them are in `balances` and `fluxes`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.isotherms import Isotherm, check_constants
from flowsheets.psa.mixtures import IAST, Competitive, IsothermsByGas, equilibrium_model
from flowsheets.psa.settings import Gas, Settings, Value, nominal_value

_MIN_TEMPERATURE = 60.0
"""In K. Air is solid below about this, so a lower temperature was probably given in °C."""


@dataclass(frozen=True)
class Layer:
    """A section of the bed that is packed with one adsorbent.

    Args:
        length: In m.
        voidage: The fraction of the bed's volume that lies between the particles.
        density: The bulk density of the packed bed, in kg/m³.
        particle_diameter: In m.
        isotherm: A dict by gas of isotherms, or of functions of the cell; or `Competitive` or
            `IAST` of such a dict. A gas that it leaves out is inert in this layer.
        rates: By gas, k of the linear driving force dq/dt = k (q* - q), in 1/s. A function gets the
            cell, as in an isotherm.
        heats: By gas, the heat of adsorption in J/mol. The default is its isotherm's `heat`.
        heat_capacity: That of the adsorbent, in J/(kg K).
        particle_voidage: The fraction of a particle's volume that holds gas too.
    """

    length: Value
    _: KW_ONLY
    voidage: Value
    density: Value
    particle_diameter: Value
    isotherm: IsothermsByGas | Competitive | IAST = field(default_factory=dict)
    rates: Mapping[Gas, Value] = field(default_factory=dict)
    heats: Mapping[Gas, Value] = field(default_factory=dict)
    heat_capacity: Value = 1000.0
    particle_voidage: Value = 0.0


@dataclass(frozen=True)
class Wall:
    """The wall of a bed, which stores heat and exchanges it with the bed and the surroundings.

    Args:
        outer_radius: In m.
        heat_capacity: Per volume of wall, in J/(m³ K).
        inner_film: The heat transfer coefficient between bed and wall, in W/(m² K).
        outer_film: The heat transfer coefficient between wall and surroundings, in W/(m² K).
        ambient: The temperature outside in K, unless a step has a `jacket`. The default is the
            bed's `temperature`.
        conductivity: Along the wall, in W/(m K). Its two ends are then at the ambient temperature.
            By default the wall conducts no heat along its length.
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
        radius: The inner radius, in m.
        temperature: That of the clean bed and of the feed, in K.
        heat: "isothermal", "adiabatic" or a `Wall`.
        pressure_drop: "darcy" (with Blake and Kozeny's permeability) or "ergun".
        carrier: The gas that a clean bed holds. Choose the least adsorbed; the default is the last.
        viscosity: That of the gas, in Pa s.
        gas_heat_capacity: In J/(mol K).
        adsorbed_heat_capacity: That of the adsorbed phase, in J/(mol K). The default is the gas's.
        dispersion: The axial dispersion coefficient, in m²/s. By default there is none.
        conductivity: The axial thermal conductivity, in W/(m K). By default there is none.
    """

    gases: Sequence[Gas] | Mapping[Gas, Value]
    layers: Sequence[Layer]
    _: KW_ONLY
    radius: Value
    temperature: Value = 298.15
    heat: str | Wall = "adiabatic"
    pressure_drop: str = "darcy"
    carrier: Gas | None = None
    viscosity: Value = 1.8e-5
    gas_heat_capacity: Value = 30.0
    adsorbed_heat_capacity: Value | None = None
    dispersion: Value | None = None
    conductivity: Value | None = None


def carrier_gas(bed: Bed) -> Gas:
    """Return the gas that fills a clean bed, and that makes up the rest of any mixture."""
    return list(bed.gases)[-1] if bed.carrier is None else bed.carrier


def cross_section(bed: Bed, p: Settings) -> Any:
    """Return the area of the empty column, in m²."""
    return math.pi * p(bed.radius) ** 2


def adsorbent_mass(bed: Bed, p: Settings) -> Any:
    """Return the mass of all layers, in kg."""
    return cross_section(bed, p) * sum(p(layer.length) * p(layer.density) for layer in bed.layers)


def ambient_temperature(bed: Bed) -> Value:
    """Return the temperature outside the wall in a step without a jacket, in K."""
    ambient = bed.heat.ambient if isinstance(bed.heat, Wall) else None
    return bed.temperature if ambient is None else ambient


def heats_of_adsorption(layer: Layer) -> dict[Gas, Value]:
    """Return the known heats by gas: the layer's, or else the single heat of the gas's isotherm."""
    heats: dict[Gas, Value] = {}
    for gas, isotherm in equilibrium_model(layer.isotherm).isotherms.items():
        heat: Any = isotherm.heat if isinstance(isotherm, Isotherm) else 0
        if not np.ndim(heat) and heat != 0:
            heats[gas] = heat
    return {**heats, **layer.heats}


def check_gases(bed: Bed, gases: Iterable[Gas], label: str) -> None:
    """Refuse a gas that the bed does not have. The `label` says who names it."""
    for gas in gases:
        if gas not in bed.gases:
            raise rc.ModelError(
                f"{label} names {gas!r}, but the bed's gases are {list(bed.gases)}."
            )


def check_bed(bed: Bed, p: Settings) -> None:
    """Refuse a bed that is incomplete, or whose nominal values cannot be meant."""
    if not isinstance(bed, Bed):
        raise rc.ModelError("bed must be a psa.Bed.")
    gases = list(bed.gases) if isinstance(bed.gases, Sequence | Mapping) else []
    are_names = all(isinstance(gas, int) or str(gas).isidentifier() for gas in gases)
    if isinstance(bed.gases, str) or not gases or len(set(gases)) < len(gases) or not are_names:
        raise rc.ModelError("gases must list names such as 'CO2', each once.")
    check_gases(bed, [carrier_gas(bed)], "carrier")
    layers = bed.layers if isinstance(bed.layers, Sequence) else []
    if not layers or not all(isinstance(layer, Layer) for layer in layers):
        raise rc.ModelError("layers must be a list of psa.Layer.")
    if not isinstance(bed.heat, Wall) and bed.heat not in ("isothermal", "adiabatic"):
        raise rc.ModelError(
            f"heat must be 'isothermal', 'adiabatic' or a psa.Wall, not {bed.heat!r}."
        )
    if bed.pressure_drop not in ("darcy", "ergun"):
        raise rc.ModelError(f"pressure_drop must be 'darcy' or 'ergun', not {bed.pressure_drop!r}.")
    if isinstance(bed.gases, Mapping):
        for gas, molar_mass in bed.gases.items():
            nominal_value(p, molar_mass, f"The molar mass of {gas}, in kg/mol,", below=1.0)
    elif bed.pressure_drop == "ergun":
        raise rc.ModelError(
            "Ergun's law needs molar masses: give gases as a dict of them, in kg/mol."
        )
    positive = ("radius", "temperature", "viscosity", "gas_heat_capacity")
    not_negative = ("adsorbed_heat_capacity", "dispersion", "conductivity")
    _check_signs(p, bed, "the bed", positive, not_negative)
    nominal_value(p, bed.temperature, "The bed's temperature, in K,", above=_MIN_TEMPERATURE)
    if isinstance(wall := bed.heat, Wall):
        radius = nominal_value(p, bed.radius, "radius")
        nominal_value(p, wall.outer_radius, "outer_radius of the wall", above=radius)
        not_negative = ("inner_film", "outer_film", "conductivity")
        _check_signs(p, wall, "the wall", ("heat_capacity", "ambient"), not_negative)
    for number, layer in enumerate(layers):
        _check_packing(bed, layer, f"layer {number}", p)
        _check_adsorption(bed, layer, f"layer {number}", p)


def _check_signs(
    p: Settings,
    part: Bed | Layer | Wall,
    label: str,
    positive: Sequence[str],
    not_negative: Sequence[str] = (),
) -> None:
    """Check the signs of the named fields, unless they are None."""
    for name in (*positive, *not_negative):
        if (value := getattr(part, name)) is not None:
            nominal_value(p, value, f"{name} of {label}", allow_zero=name in not_negative)


def _check_packing(bed: Bed, layer: Layer, label: str, p: Settings) -> None:
    _check_signs(p, layer, label, ("length", "density", "particle_diameter", "heat_capacity"))
    bore = 2 * nominal_value(p, bed.radius, "radius")
    nominal_value(p, layer.particle_diameter, f"particle_diameter of {label}, in m,", below=bore)
    nominal_value(p, layer.voidage, f"voidage of {label}", below=1.0)
    nominal_value(
        p, layer.particle_voidage, f"particle_voidage of {label}", allow_zero=True, below=1.0
    )


def _check_adsorption(bed: Bed, layer: Layer, label: str, p: Settings) -> None:
    """Each gas that adsorbs needs a rate, and a heat unless the bed is isothermal."""
    isotherms = equilibrium_model(layer.isotherm).isotherms
    check_gases(bed, isotherms, f"The isotherm of {label}")
    for name, by_gas in (("rates", layer.rates), ("heats", layer.heats)):
        if not isinstance(by_gas, Mapping):
            raise rc.ModelError(f"{name} of {label} must be a dict by gas.")
        for gas in by_gas:
            if gas not in isotherms:
                raise rc.ModelError(
                    f"{name} of {label} names {gas!r}, which has no isotherm there."
                )
    heats = heats_of_adsorption(layer)
    for gas, isotherm in isotherms.items():
        if isinstance(isotherm, Isotherm):
            check_constants(isotherm, p, f"the isotherm of {gas} in {label}")
        if gas not in layer.rates:
            raise rc.ModelError(f"{gas} adsorbs in {label}, so it needs an entry in rates=.")
        if not callable(layer.rates[gas]):
            nominal_value(p, layer.rates[gas], f"The rate of {gas} in {label}")
        if bed.heat == "isothermal":
            continue
        if heats.get(gas) is None:
            raise rc.ModelError(
                f"{gas} adsorbs in {label}, so it needs an entry in heats=. Or give its isotherm "
                'a heat=, or use Bed(heat="isothermal").'
            )
        if not callable(heats[gas]):
            heat_label = f"The heat that {gas} releases in {label}"
            nominal_value(p, heats[gas], heat_label, allow_zero=True)
