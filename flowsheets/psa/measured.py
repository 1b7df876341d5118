"""Isotherms from measurements, through pyGAPS, which the extra `isotherms` installs.

pyGAPS fits the models and converts the units. We read AIF files with gemmi, which comes with it,
because the reader of pyGAPS 4.6 fails under pandas 3.
"""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.isotherms import GAB, Cell, Freundlich, Isotherm, Langmuir, Linear, Toth

_MODELS = "Henry", "Langmuir", "DSLangmuir", "Toth", "Freundlich", "GAB"
_POOR_FIT = 0.05
"""A fit's root mean square error, as a share of the range of the loadings."""
_PRESSURES = "Pa", "kPa", "MPa", "mbar", "bar", "atm", "mmHg", "torr", "relative"
_MASSES = "mg", "g", "kg"
_AMOUNTS = "mmol", "mol", "cm3(STP)", "mL(STP)", "cc(STP)", "L(STP)", *_MASSES
_ZEROS = {"K": 0.0, "C": 273.15, "°C": 273.15}


def measured_isotherm(source: Any, model: str | None = None, *, heat: float = 0.0) -> Isotherm:
    """An isotherm for a `Layer`, from the measurement of one gas at one temperature.

    Loadings are taken as absolute. Nothing converts excess loadings.

    Args:
        source: The path of an AIF file, whose adsorption branch is fitted; or a fitted
            `pygaps.ModelIsotherm`.
        model: For a file: "Henry", "Langmuir", "DSLangmuir" (two sites), "Toth", "Freundlich" or
            "GAB".
        heat: Of adsorption, in J/mol, which one temperature cannot tell. With 0 the constants are
            the same at all temperatures. GAB follows the vapour pressure for water only.

    Returns:
        A `Linear`, `Langmuir`, `Toth`, `Freundlich` or `GAB` in mol/kg and bar, whose
        `reference_temperature` is the measured one. A poor fit of a file gives a `ResultWarning`.

    Raises:
        ImportError: If pyGAPS is not installed.
        ModelError: If the source or the model is none of these.
        DataError: If the file cannot be read or fitted, or the units cannot be converted.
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
        measured = _read(os.fspath(source)) if is_file else source
        fitted, span = _fit(measured, name) if is_file else (source.model, 1.0)
        bar, mol_per_kg = _scales(measured)
    except pgError as error:
        raise rc.DataError(f"pyGAPS cannot fit or convert this isotherm: {error}") from error
    constants = {key: float(own) for key, own in fitted.params.items()}
    return _ours(name, constants, bar * span, mol_per_kg, measured, heat)


def _unit(text: str, known: tuple[str, ...], what: str) -> str:
    """In the spelling of pyGAPS. Files differ in case, spaces and brackets."""

    def plain(own: str) -> str:
        return re.sub(r"[\s()^]", "", own).replace("³", "3").lower()

    for unit in (unit for unit in known if plain(unit) == plain(text)):
        return unit
    raise rc.DataError(f"The unit of {what} is {text!r}. It must be one of {', '.join(known)}.")


def _read(path: str) -> Any:
    """The adsorption branch, as a `pygaps.PointIsotherm`."""
    import pygaps
    from gemmi import cif

    try:
        block = cif.read_file(path).sole_block()
    except (OSError, ValueError, RuntimeError, IndexError) as error:
        raise rc.DataError(f"{path} cannot be read as an AIF file: {error}") from error

    def entries(tag: str) -> Any:
        if not len(found := block.find_values(tag)):
            raise rc.DataError(f"{path} has no {tag}.")
        return found

    def numbers(tag: str) -> np.ndarray:
        if not np.isfinite(found := np.array([cif.as_number(own) for own in entries(tag)])).all():
            raise rc.DataError(f"{tag} in {path} has entries that are not numbers.")
        return found

    def text(tag: str) -> str:
        return cif.as_string(entries(tag)[0])

    pressure = _unit(text("_units_pressure"), _PRESSURES, "pressure")
    per_mass = re.sub(r"\s+(\w+)\^?-1$", r"/\1", text("_units_loading"))  # as in "mmol g^-1"
    amount, _, mass = per_mass.partition("/")
    amount = _unit(amount, _AMOUNTS, "the adsorbed amount")
    zero = _ZEROS[_unit(text("_units_temperature"), tuple(_ZEROS), "temperature")]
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
        loading_basis="mass" if amount in _MASSES else "molar",
        loading_unit=amount,
        material_basis="mass",
        material_unit=_unit(mass, _MASSES, "the adsorbent"),
    )


def _fit(points: Any, name: str) -> tuple[Any, float]:
    """The model, and the pressure that it takes as 1: the highest, which suits the first guess."""
    from pygaps.modelling import get_isotherm_model

    pressure, loading = points.pressure(), points.loading()
    model = get_isotherm_model(name, loading_range=(loading.min(), loading.max()))
    least = len(model.params) + 1
    if pressure.min() < 0 or np.sum((pressure > 0) & (loading > 0)) < least or not np.ptp(loading):
        raise rc.DataError(
            f"{name} needs {least} or more different points above 0, and no pressure below 0."
        )
    shares = pressure / pressure.max()
    model.fit(shares, loading, model.initial_guess(shares, loading))
    if model.rmse > _POOR_FIT:
        message = f"{name} misses the loadings by {model.rmse:.0%} of their range. Try another."
        warnings.warn(message, rc.ResultWarning, stacklevel=3)
    return model, float(pressure.max())


def _scales(measured: Any) -> tuple[float, float]:
    """Its unit of pressure in bar, and its unit of loading in mol/kg."""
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


def _ours(
    name: str, own: Mapping[str, float], bar: float, mol_per_kg: float, measured: Any, heat: float
) -> Isotherm:
    """`own` are the constants for pressures in units of `bar`, and loadings in `mol_per_kg`."""
    temperature = float(measured.temperature)
    thermal: dict[str, Any] = {"heat": heat, "reference_temperature": temperature}
    if name == "Henry":
        return Linear(mol_per_kg * own["K"] / bar, **thermal)
    if name == "Freundlich":
        return Freundlich(mol_per_kg * own["K"] / bar ** (1 / own["m"]), 1 / own["m"], **thermal)
    if name == "DSLangmuir":
        capacities = tuple(mol_per_kg * own[key] for key in ("n_m1", "n_m2"))
        return Langmuir(capacities, (own["K1"] / bar, own["K2"] / bar), **thermal)
    capacity, affinity = mol_per_kg * own["n_m"], own["K"] / bar
    if name == "Langmuir":
        return Langmuir(capacity, affinity, **thermal)
    if name == "Toth":
        return Toth(capacity, affinity, own["t"], **thermal)
    if measured.adsorbate != "water":
        return GAB(capacity, own["C"], own["K"], bar, **thermal)
    cell = Cell(None, {}, temperature, {})
    return GAB(
        capacity, own["C"], affinity * GAB(capacity, own["C"], 1.0)._saturation(cell), **thermal
    )
