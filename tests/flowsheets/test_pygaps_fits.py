"""Isotherms from AIF files and from pyGAPS, against the formulas that made the points."""

import sys

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa.isotherms import Cell

pygaps = pytest.importorskip("pygaps")

BAR = np.geomspace(0.01, 5, 25)
FORMULAS = {
    "Henry": lambda p: 0.4 * p,
    "Langmuir": lambda p: 3 * 2 * p / (1 + 2 * p),
    "DSLangmuir": lambda p: 2 * 30 * p / (1 + 30 * p) + 3 * 0.5 * p / (1 + 0.5 * p),
    "Toth": lambda p: 4 * 5 * p / (1 + (5 * p) ** 0.6) ** (1 / 0.6),
    "Freundlich": lambda p: 1.5 * p**0.4,
    "GAB": lambda p: 2 * 8 * 0.15 * p / ((1 - 0.15 * p) * (1 + 7 * 0.15 * p)),
}
LANGMUIR = FORMULAS["Langmuir"](BAR)
CM3_PER_MMOL, G_PER_MOL = 22.414, 44.01


def aif(folder, pressures, loadings, *, pressure="bar", loading="mmol/g", gas="CO2", at=(303, "K")):
    lines = [
        "data_sample",
        f"_exptl_adsorptive '{gas}'",
        f"_exptl_temperature {at[0]}",
        f"_units_temperature {at[1]}",
        f"_units_pressure {pressure}",
        f"_units_loading '{loading}'",
        "loop_\n_adsorp_pressure\n_adsorp_amount",
        *(f"{p} {q}" for p, q in zip(pressures, loadings, strict=True)),
        "loop_\n_desorp_pressure\n_desorp_amount\n2 99\n1 98",
    ]
    (path := folder / "sample.aif").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def loadings(isotherm, pressures=BAR, temperature=303.0):
    return [isotherm.loading(p, Cell(None, {}, temperature, {})) for p in pressures]


def fitted(model, pressures, amounts, **units):
    usual = {
        "pressure_mode": "absolute",
        "pressure_unit": "kPa",
        "loading_basis": "molar",
        "loading_unit": "mmol",
        "material_basis": "mass",
        "material_unit": "g",
        "temperature_unit": "°C",
    }
    sample = {"material": "sample", "adsorbate": "CO2", "temperature": 29.85}
    return pygaps.ModelIsotherm(
        pressure=pressures, loading=amounts, model=model, **sample, **usual | units
    )


@pytest.mark.parametrize("model", FORMULAS)
def test_each_model_from_a_file_in_other_units(tmp_path, model):
    exact = FORMULAS[model]
    path = aif(tmp_path, 1e5 * BAR, CM3_PER_MMOL * exact(BAR), pressure="Pa", loading="cm³(STP)/g")
    isotherm = psa.measured_isotherm(path, model)
    assert isotherm.reference_temperature == 303
    assert loadings(isotherm, 1.1 * BAR) == pytest.approx(exact(1.1 * BAR), rel=1e-3)


@pytest.mark.parametrize(
    ("units", "per_bar", "per_mol_per_kg"),
    [
        ({"pressure": "Torr", "loading": "mg/g"}, 750.062, G_PER_MOL),
        ({"pressure": "MPa", "loading": "mol kg^-1", "at": (29.85, "C")}, 0.1, 1),
        ({"pressure": "mbar", "loading": "mol/g"}, 1e3, 1e-3),
    ],
)
def test_units_and_the_heat(tmp_path, units, per_bar, per_mol_per_kg):
    path = aif(tmp_path, per_bar * BAR, per_mol_per_kg * LANGMUIR, **units)
    isotherm = psa.measured_isotherm(str(path), "Langmuir", heat=3e4)
    assert (isotherm.capacity, isotherm.affinity) == pytest.approx((3, 2), rel=1e-3)
    weaker = np.exp(3e4 / 8.314 * (1 / 330 - 1 / 303))
    expected = FORMULAS["Langmuir"](weaker * BAR)
    assert loadings(isotherm, temperature=330) == pytest.approx(expected, rel=1e-3)


def test_water_follows_its_relative_humidity(tmp_path):
    humidity = np.linspace(0.05, 0.9, 18)
    exact = FORMULAS["GAB"](5 * humidity)
    path = aif(tmp_path, humidity, exact, pressure="relative", gas="H2O", at=(25, "C"))
    isotherm = psa.measured_isotherm(path, "GAB")
    for kelvin, bar in ((298.15, 0.031699), (323.15, 0.12352)):  # from the steam tables
        assert loadings(isotherm, bar * humidity, kelvin) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("factor", "units"),
    [(1, {}), (G_PER_MOL / 10, {"loading_basis": "percent", "loading_unit": None})],
)
def test_a_fitted_model(factor, units):
    isotherm = psa.measured_isotherm(fitted("Langmuir", 100 * BAR, factor * LANGMUIR, **units))
    constants = isotherm.capacity, isotherm.affinity, isotherm.reference_temperature
    assert constants == pytest.approx((3, 2, 303), rel=1e-3)


def test_a_bed_fills_to_the_measured_loading(tmp_path):
    isotherm = psa.measured_isotherm(aif(tmp_path, BAR, LANGMUIR), "Langmuir")
    packing = {"voidage": 0.4, "density": 700, "particle_diameter": 2e-3}
    layer = psa.Layer(0.1, **packing, isotherm={"CO2": isotherm}, rates={"CO2": 0.1})
    plant = psa.compose(
        psa.Bed(["CO2", "He"], [layer], radius=0.01, temperature=303, heat="isothermal"),
        [psa.Step("saturate", 3000, 1.0, bottom=psa.Flow("feed", rate=2e-4), top=psa.Flow("vent"))],
        feed={"CO2": 0.5},
        outputs=lambda cycle: {
            "held": cycle.final("saturate", lambda bed: bed.mean_loading("CO2"))
        },
        scheme=rc.FiniteVolumes(5, order=1),
    )
    held = rc.solve_css(plant, check_grid=False).outputs["held"]
    assert held == pytest.approx(FORMULAS["Langmuir"](0.5), rel=1e-3)


def test_a_poor_fit_warns(tmp_path):
    with pytest.warns(rc.ResultWarning, match="Henry misses"):
        psa.measured_isotherm(aif(tmp_path, BAR, LANGMUIR), "Henry")


def test_other_models_and_sources_are_refused(tmp_path):
    path = aif(tmp_path, BAR, LANGMUIR)
    for arguments in ([path], [path, "BET"], [fitted("Quadratic", BAR, LANGMUIR)]):
        with pytest.raises(rc.ModelError, match="must be one of Henry"):
            psa.measured_isotherm(*arguments)
    for arguments in ([LANGMUIR], [fitted("Langmuir", BAR, LANGMUIR), "Toth"]):
        with pytest.raises(rc.ModelError, match="AIF file's path"):
            psa.measured_isotherm(*arguments)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (LANGMUIR, {"pressure": "psi"}, "unit of pressure"),
        (LANGMUIR, {"loading": "cm3/g"}, "unit of the adsorbed amount"),
        (LANGMUIR, {"loading": "mmol/cm3"}, "unit of the adsorbent"),
        (LANGMUIR, {"loading": "mg/g", "gas": "unheard of"}, "cannot fit or convert"),
        (LANGMUIR[:2], {}, "3 or more"),
        (["?", 1, 2, 3], {}, "not numbers"),
        ([], {}, "AIF file|has no"),
    ],
)
def test_bad_files_are_refused(tmp_path, points, options, message):
    with pytest.raises(rc.DataError, match=message):
        psa.measured_isotherm(aif(tmp_path, BAR[: len(points)], points, **options), "Langmuir")


def test_a_missing_file_and_a_missing_extra(tmp_path, monkeypatch):
    with pytest.raises(rc.DataError, match="cannot be read"):
        psa.measured_isotherm(tmp_path / "none.aif", "Toth")
    monkeypatch.setitem(sys.modules, "pygaps", None)
    with pytest.raises(ImportError, match=r"install .*\[isotherms\]"):
        psa.measured_isotherm(tmp_path / "none.aif", "Toth")
