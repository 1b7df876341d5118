"""Isotherms from measurements, through pyGAPS, which the extra `isotherms` installs.

pyGAPS fits the models and converts the units. We read AIF files with gemmi, which comes with it,
because the reader of pyGAPS 4.6 fails under pandas 3.
"""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.isotherms import (
    GAB,
    Cell,
    Freundlich,
    Isotherm,
    Langmuir,
    Linear,
    Toth,
    vapour_pressure_of_water,
)

_MODELS = "Henry", "Langmuir", "DSLangmuir", "Toth", "Freundlich", "GAB"
_POOR_FIT = 0.05
"""A fit warns if its root mean square error is above this fraction of the loadings' range."""
_PRESSURE_UNITS = "Pa", "kPa", "MPa", "mbar", "bar", "atm", "mmHg", "torr", "relative"
_MASS_UNITS = "mg", "g", "kg"
_AMOUNT_UNITS = "mmol", "mol", "cm3(STP)", "mL(STP)", "cc(STP)", "L(STP)", *_MASS_UNITS
_TEMPERATURE_ZEROS = {"K": 0.0, "C": 273.15, "°C": 273.15}
"""The zero of each unit of temperature, in K."""


class _TemperatureDependence(TypedDict):
    heat: float
    reference_temperature: float


def measured_isotherm(source: Any, model: str | None = None, *, heat: float = 0.0) -> Isotherm:
    """Make an isotherm for a `Layer`, from the measurement of one gas at one temperature.

    Loadings are taken as absolute. Nothing converts excess loadings.

    Args:
        source: The path of an AIF file, whose adsorption branch is fitted; or a fitted
            `pygaps.ModelIsotherm`.
        model: For a file: "Henry", "Langmuir", "DSLangmuir" (two sites), "Toth", "Freundlich" or
            "GAB".
        heat: The heat of adsorption in J/mol, which data at one temperature cannot tell. With 0 the
            constants are the same at all temperatures. GAB follows the vapour pressure for water
            only.

    Returns:
        A `Linear`, `Langmuir`, `Toth`, `Freundlich` or `GAB` in mol/kg and bar, whose
        `reference_temperature` is the measured one.

    Raises:
        ImportError: If pyGAPS is not installed.
        ModelError: If the source or the model is none of these.
        DataError: If the file cannot be read or fitted, or the units cannot be converted.

    Warns:
        ResultWarning: If the model fits the file's loadings poorly.
    """
    try:
        import pygaps
        from pygaps.utilities.exceptions import pgError
    except ImportError as error:
        raise ImportError('pyGAPS needs an extra: pip install ".[isotherms]"') from error
    is_file = isinstance(source, str | os.PathLike)
    if not is_file and not (isinstance(source, pygaps.ModelIsotherm) and model is None):
        raise rc.ModelError("Give an AIF file's path and a model, or a pygaps.ModelIsotherm alone.")
    name = model if is_file else source.model.name
    if name is None or name not in _MODELS:
        raise rc.ModelError(f"The model must be one of {', '.join(_MODELS)}; not {name!r}.")
    try:
        measured = _read_aif(os.fspath(source)) if is_file else source
        fitted, pressure_scale = _fit(measured, name) if is_file else (source.model, 1.0)
        bar, mol_per_kg = _unit_sizes(measured)
    except pgError as error:
        raise rc.DataError(f"pyGAPS cannot fit or convert this isotherm: {error}") from error
    constants = {key: float(value) for key, value in fitted.params.items()}
    return _convert(name, constants, bar * pressure_scale, mol_per_kg, measured, heat)


def _pygaps_unit(text: str, known: tuple[str, ...], quantity: str) -> str:
    """Return a unit in the spelling of pyGAPS. Files differ in case, spaces and brackets."""

    def normalized(unit: str) -> str:
        return re.sub(r"[\s()^]", "", unit).replace("³", "3").lower()

    for unit in known:
        if normalized(unit) == normalized(text):
            return unit
    raise rc.DataError(f"The unit of {quantity} is {text!r}. It must be one of {', '.join(known)}.")


def _read_aif(path: str) -> Any:
    """Read the adsorption branch of an AIF file, as a `pygaps.PointIsotherm`."""
    import pygaps
    from gemmi import cif

    try:
        block = cif.read_file(path).sole_block()
    except (OSError, ValueError, RuntimeError, IndexError) as error:
        raise rc.DataError(f"{path} cannot be read as an AIF file: {error}") from error

    def entries(tag: str) -> Any:
        values = block.find_values(tag)
        if not len(values):
            raise rc.DataError(f"{path} has no {tag}.")
        return values

    def numbers(tag: str) -> np.ndarray:
        values = np.array([cif.as_number(entry) for entry in entries(tag)])
        if not np.isfinite(values).all():
            raise rc.DataError(f"{tag} in {path} has entries that are not numbers.")
        return values

    def text(tag: str) -> str:
        return cif.as_string(entries(tag)[0])

    pressure = _pygaps_unit(text("_units_pressure"), _PRESSURE_UNITS, "pressure")
    per_mass = re.sub(r"\s+(\w+)\^?-1$", r"/\1", text("_units_loading"))  # as in "mmol g^-1"
    amount, _, mass = per_mass.partition("/")
    amount = _pygaps_unit(amount, _AMOUNT_UNITS, "the adsorbed amount")
    zero = _TEMPERATURE_ZEROS[
        _pygaps_unit(text("_units_temperature"), tuple(_TEMPERATURE_ZEROS), "temperature")
    ]
    return pygaps.PointIsotherm(
        pressure=numbers("_adsorp_pressure"),
        loading=numbers("_adsorp_amount"),
        branch="ads",
        material=block.name,
        adsorbate=text("_exptl_adsorptive"),
        temperature=numbers("_exptl_temperature")[0] + zero,
        temperature_unit="K",
        pressure_mode="relative" if pressure == "relative" else "absolute",
        pressure_unit=None if pressure == "relative" else pressure,
        loading_basis="mass" if amount in _MASS_UNITS else "molar",
        loading_unit=amount,
        material_basis="mass",
        material_unit=_pygaps_unit(mass, _MASS_UNITS, "the adsorbent"),
    )


def _fit(points: Any, name: str) -> tuple[Any, float]:
    """Fit a pyGAPS model. Return it, and the pressure that it takes as its unit.

    That is the highest measured pressure, which suits the first guess of pyGAPS.
    """
    from pygaps.modelling import get_isotherm_model

    pressure, loading = points.pressure(), points.loading()
    model = get_isotherm_model(name, loading_range=(loading.min(), loading.max()))
    min_points = len(model.params) + 1
    if (
        pressure.min() < 0
        or np.sum((pressure > 0) & (loading > 0)) < min_points
        or not np.ptp(loading)
    ):
        raise rc.DataError(
            f"{name} needs {min_points} or more different points above 0, and no pressure below 0."
        )
    relative_pressure = pressure / pressure.max()
    model.fit(relative_pressure, loading, model.initial_guess(relative_pressure, loading))
    if model.rmse > _POOR_FIT:
        message = f"{name} misses the loadings by {model.rmse:.0%} of their range. Try another."
        warnings.warn(message, rc.ResultWarning, stacklevel=3)
    return model, float(pressure.max())


def _unit_sizes(measured: Any) -> tuple[float, float]:
    """Return a pyGAPS isotherm's unit of pressure in bar, and its unit of loading in mol/kg."""
    from pygaps.units.converter_mode import c_loading, c_material, c_pressure

    gas = {"adsorbate": measured.adsorbate, "temp": measured.temperature}
    basis, unit = measured.material_basis, measured.material_unit
    if basis != "mass":
        raise rc.DataError(f"Loadings must be per mass of adsorbent, not on a {basis} basis.")
    bar = c_pressure(1.0, measured.pressure_mode, "absolute", measured.pressure_unit, "bar", **gas)
    mol = c_loading(
        1.0,
        measured.loading_basis,
        "molar",
        measured.loading_unit,
        "mol",
        basis_material=basis,
        unit_material=unit,
        **gas,
    )
    return float(bar), float(c_material(mol, basis, "mass", unit, "kg"))


def _convert(
    name: str,
    constants: Mapping[str, float],
    bar: float,
    mol_per_kg: float,
    measured: Any,
    heat: float,
) -> Isotherm:
    """Convert the constants of a pyGAPS model, whose units are worth `bar` and `mol_per_kg`."""
    temperature = float(measured.temperature)
    thermal: _TemperatureDependence = {"heat": heat, "reference_temperature": temperature}
    if name == "Henry":
        return Linear(mol_per_kg * constants["K"] / bar, **thermal)
    if name == "Freundlich":
        return Freundlich(
            mol_per_kg * constants["K"] / bar ** (1 / constants["m"]), 1 / constants["m"], **thermal
        )
    if name == "DSLangmuir":
        capacities = tuple(mol_per_kg * constants[key] for key in ("n_m1", "n_m2"))
        return Langmuir(capacities, (constants["K1"] / bar, constants["K2"] / bar), **thermal)
    capacity, affinity = mol_per_kg * constants["n_m"], constants["K"] / bar
    if name == "Langmuir":
        return Langmuir(capacity, affinity, **thermal)
    if name == "Toth":
        return Toth(capacity, affinity, constants["t"], **thermal)
    if measured.adsorbate != "water":
        return GAB(capacity, constants["C"], constants["K"], bar, **thermal)
    # For water, refer the pressure to the vapour pressure, so that it follows the temperature.
    saturation = vapour_pressure_of_water(Cell(None, {}, temperature, {}))
    return GAB(capacity, constants["C"], affinity * saturation, **thermal)
