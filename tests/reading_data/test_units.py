"""Units as process engineers mean them. Expected values come from the units' definitions."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from pyomo_rc.data.units import convert

GALLON = 231 * 0.0254**3
POUND = 0.45359237
PSI = POUND * 9.80665 / 0.0254**2
NORMAL_M3 = 101325 / (8.314462618 * 273.15)


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("rpm", "1/min", 1),
        ("RPM", "Hz", 1 / 60),
        ("rpm", "rad/s", 2 * math.pi / 60),
        ("cycles/h", "1/min", 1 / 60),
        ("bbl/h", "m³/h", 42 * GALLON),
        ("bpd", "m3/d", 42 * GALLON),
        ("gpm", "m^3/min", GALLON),
        ("mt/h", "t/h", 1),
        ("MT/h", "kg/h", 1000),
        ("kt/d", "t/d", 1000),
        ("Nm³/h", "mol/h", NORMAL_M3),
        ("nm3/h", "kmol/h", NORMAL_M3 / 1000),
        ("NL/min", "Nm3/h", 0.06),
        ("sccm", "slpm", 1e-3),
        ("MMscfd", "scfh", 1e6 / 24),
        ("lbmol/hr", "kmol/h", POUND),
        ("bara", "Pa", 1e5),
        ("psia", "bar", PSI / 1e5),
        ("psig", "bar(g)", PSI / 1e5),
        ("mmH2O", "Pa", 9.80665),
        ("°C", "K", 274.15),
        ("deg F", "°C", -31 / 1.8),
        ("°C/min", "K/s", 1 / 60),
        ("g/L h", "g/L min", 1 / 60),
        ("W/m²·K", "kW/(m2 K)", 1e-3),
        ("mol kg⁻¹ s⁻¹", "mmol/g/min", 60),
        ("min-1", "1/h", 60),
        ("mM", "mol/m³", 1),
        ("µL/min", "mL/h", 0.06),
        ("mAU", "AU", 1e-3),
        ("ppmv", "mol%", 1e-4),
        ("ppmw", "mg/kg", 1),
        ("% (w/w)", "g/kg", 10),
        ("Vol.-%", "ppmv", 1e4),
        ("wt%/h", "1/h", 0.01),
        ("mol", "mmol", 1000),
    ],
)
def test_a_unit_is_read_as_an_engineer_means_it(unit, target, factor):
    assert convert(np.ones(1), unit, target, "x") == pytest.approx([factor], rel=1e-8)


@pytest.mark.parametrize(
    ("unit", "target", "cause"),
    [
        ("ton/h", "kg/h", "short or long"),
        ("Nm3/h", "m³/h", "amount of gas"),
        ("nm3/h", "m³/h", "amount of gas"),
        ("nl/min", "L/min", "nanolitre"),
        ("Sm3/h", "Nm3/h", "reference"),
        ("slpm", "L/min", "reference"),
        ("scfm", "mol/s", "reference"),
        ("cm3(STP)/g", "mol/kg", "reference"),
        ("barg", "bar", "gauge"),
        ("psig", "bara", "gauge"),
        ("kPa", "barg", "gauge"),
        ("MBtu/h", "kW", "thousand or a million"),
        ("Mm3/d", "m3/h", "thousand or a million"),
        ("Mg/L", "g/L", "mega or milli"),
        ("ppt", "ppm", "trillion"),
        ("gr/L", "g/L", "grain"),
        ("rad/s", "Hz", "radians"),
        ("g/L*h", "g/L*min", "brackets"),
        ("wt%", "mol%", "mass is no share by moles"),
        ("wt%", "mol/mol", "mass is no share by moles"),
        ("mg/kg", "ppmv", "mass is no share by volume"),
        ("g/g/h", "mol/mol/h", "mass is no share by moles"),
        ("mL/L", "mol%", "volume is no share by moles"),
        ("% w/v", "wt%", "cannot be converted"),
        ("kg", "L", "cannot be converted"),
    ],
)
def test_an_unclear_unit_is_refused_with_the_cause(unit, target, cause):
    with pytest.raises(rc.DataError, match=cause):
        convert(np.ones(1), unit, target, "x")


@pytest.fixture(scope="module")
def read():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.c, m.feed = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, bounds=(0, 9), initialize=1)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] / 2 - m.c[t])
    outputs = {
        "share": rc.Mean(m.c, bounds=(0, 1)),
        "ratio": rc.Ratio(m.c, m.feed),
        "level": rc.Mean(m.c),
    }
    process = rc.Process(m, rc.Phase(m.t), inputs={"feed": rc.Input(m.feed)}, outputs=outputs)

    def read(name, unit):
        table = pd.DataFrame({"cycle": [0, 1], f"{name} ({unit})": 0.8})
        return rc.read_data(table, process)[name].iloc[0] / 0.8

    return read


FRACTIONS = {"%": 1e-2, "Percent": 1e-2, "‰": 1e-3, "Per Mille": 1e-3, "PPM": 1e-6, "ppmv": 1e-6}
FRACTIONS |= {"ppmw": 1e-6, "mg/kg": 1e-6, "µmol/mol": 1e-6, "ppb": 1e-9}


@pytest.mark.parametrize("unit", FRACTIONS)
def test_a_scaled_fraction_is_converted_unless_the_model_has_no_unit(read, unit):
    assert read("share", unit) == pytest.approx(FRACTIONS[unit])
    assert read("ratio", unit) == pytest.approx(FRACTIONS[unit])
    with pytest.raises(rc.DataError, match="no unit for it"):
        read("level", unit)


@pytest.mark.parametrize("unit", ["-", "1", "mol/mol", "mole fraction", "w/w"])
def test_a_plain_fraction_is_not_converted(read, unit):
    assert read("share", unit) == read("level", unit) == pytest.approx(1)


@pytest.mark.parametrize("unit", ["mAU", "L/h", "g/L", "widgets"])
def test_another_unit_is_taken_for_the_models_own_unless_that_is_a_fraction(read, unit):
    assert read("level", unit) == read("ratio", unit) == 1
    with pytest.raises(rc.DataError, match="fractions"):
        read("share", unit)
