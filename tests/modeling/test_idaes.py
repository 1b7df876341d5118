"""Stock IDAES units with their default options, against balances that are written out here."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.util.scaling import calculate_scaling_factors
from idaes.models import unit_models as units
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models_extra.gas_solid_contactors.properties.methane_iron_OC_reduction import (
    gas_phase_thermo,
    hetero_reactions,
    solid_phase_thermo,
)
from idaes.models_extra.gas_solid_contactors.unit_models import FixedBed0D, FixedBed1D
from scipy.optimize import brentq

import pyomo_rc as rc
from tests.support.models import periodic_orbit

pytestmark = pytest.mark.slow
HEAT_CAPACITY = 55388 * 75.327  # per m³
FEED = {"H2O": 55388, "EthylAcetate": 100, "NaOH": 100, "SodiumAcetate": 0, "Ethanol": 0}


def flowsheet(period):
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, period], time_units=pyo.units.s)
    fs.liquid = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.liquid
    )
    return m, fs


def feed(port, temperature=303.15, flow=1e-3):
    for name, value in FEED.items():
        port.conc_mol_comp[:, name].fix(value)
    port.flow_vol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(101325)


def rate_constant(temperature):
    return 3.132e6 * np.exp(-43000 / (8.314462618 * temperature))


@pytest.mark.parametrize(("period", "scaled"), [(2, False), (2, True), (60, False)])
def test_cstr(period, scaled):
    m, fs = flowsheet(period)
    tank = fs.tank = units.CSTR(
        property_package=fs.liquid, reaction_package=fs.kinetics, has_heat_of_reaction=True
    )
    feed(tank.inlet)
    tank.volume.fix(1.5e-3)
    if scaled:
        calculate_scaling_factors(m)
    process = rc.Process(
        m,
        rc.Phase(fs.time),
        inputs={"feed": rc.Input(tank.inlet.conc_mol_comp[:, "NaOH"], blocks=2, value=[150, 50])},
        outputs={"end": rc.Final(tank.outlet.conc_mol_comp[:, "NaOH"])},
    )

    def slope(t, x):
        inlet = np.array([150 if t < period / 2 else 50, 100, 303.15])
        return (inlet - x) / 1.5 + rate_constant(x[2]) * x[0] * x[1] * np.array(
            [-1, -1, 49000 / HEAT_CAPACITY]
        )

    expected = periodic_orbit(slope, (0, period), [10, 10, 303])[0]
    for method in ("shooting", "simultaneous"):
        assert rc.solve_css(process, method=method).outputs["end"] == pytest.approx(
            expected, rel=2e-4
        )


def heated_tank(duty):
    m, fs = flowsheet(5)
    fs.tank = units.Heater(property_package=fs.liquid)
    feed(fs.tank.inlet)
    fs.tank.control_volume.volume.fix(5e-3)
    fs.tank.heat_duty.fix(duty)
    return m, fs


def outlet_after_one_cycle(m, port):
    process = rc.Process(m, rc.Phase(m.fs.time), outputs={"T": rc.Final(port.temperature)})
    return rc.simulate(process, cycles=1).outputs["T"][0]


def test_a_tank_starts_from_its_fixed_outlet_temperature():
    m, fs = heated_tank(0)
    fs.tank.outlet.temperature[0].fix(320)
    assert outlet_after_one_cycle(m, fs.tank.outlet) == pytest.approx(
        303.15 + 16.85 / math.e, abs=1e-4
    )


def test_a_heater_starts_at_steady_state():
    m, fs = heated_tank(4e4)
    fs.tank.fix_initial_conditions()
    assert outlet_after_one_cycle(m, fs.tank.outlet) == pytest.approx(
        303.15 + 4e4 / (1e-3 * HEAT_CAPACITY)
    )


def test_the_lumped_capacitance_exchanger_with_its_log_mean():
    m, fs = flowsheet(20)
    side = {"property_package": fs.liquid}
    unit = fs.unit = units.HeatExchangerLumpedCapacitance(
        hot_side=side, cold_side=side, dynamic_heat_balance=True, dynamic=False, has_holdup=False
    )
    feed(unit.hot_side_inlet, 320)
    feed(unit.cold_side_inlet, 300, 2e-3)
    unit.area.fix(1), unit.ua_hot_side.fix(4000), unit.ua_cold_side.fix(4000)
    unit.heat_capacity_wall = 2e4
    process = rc.Process(
        m, rc.Phase(fs.time), outputs={"T": rc.Final(unit.cold_side_outlet.temperature)}
    )
    left = math.exp(-2000 / (1e-3 * HEAT_CAPACITY) / 2)  # counterflow at a capacity ratio of 1/2
    assert rc.solve_css(process).outputs["T"] == pytest.approx(
        300 + 10 * (1 - left) / (1 - left / 2)
    )


@pytest.mark.filterwarnings("ignore:.*Space cannot be checked")
def test_pfr():
    m, fs = flowsheet(10)
    tube = fs.tube = units.PFR(
        property_package=fs.liquid, reaction_package=fs.kinetics, finite_elements=5
    )
    feed(tube.inlet)
    tube.length.fix(0.5), tube.area.fix(0.01)
    outputs = {"end": rc.Final(tube.outlet.conc_mol_comp[:, "NaOH"])}
    left = 100
    for _ in range(5):  # its backward differences are five tanks of one second each
        left = brentq(lambda c, fed=left: fed - c - rate_constant(303.15) * c**2, 0, 100)
    assert rc.solve_css(rc.Process(m, rc.Phase(fs.time), outputs=outputs)).outputs[
        "end"
    ] == pytest.approx(left)


def carrier(period):
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, period], time_units=pyo.units.s)
    fs.gas, fs.solid = (
        gas_phase_thermo.GasPhaseParameterBlock(),
        solid_phase_thermo.SolidPhaseParameterBlock(),
    )
    fs.kinetics = hetero_reactions.HeteroReactionParameterBlock(
        solid_property_package=fs.solid, gas_property_package=fs.gas
    )
    return m, fs


def fix_solid(state):
    state.temperature.fix(1273.15)
    state.particle_porosity.fix(0.2)
    for name, share in {"Fe2O3": 0.45, "Fe3O4": 1e-9, "Al2O3": 0.55}.items():
        state.mass_frac_comp[name].fix(share)


def fix_gas(state, temperature):
    state.temperature.fix(temperature)
    for name, share in {"CO2": 0.02499, "H2O": 1e-5, "CH4": 0.975}.items():
        state.mole_frac_comp[name].fix(share)


def test_the_batch_fixed_bed_conserves_its_iron():
    m, fs = carrier(600)
    bed = fs.bed = FixedBed0D(
        gas_property_package=fs.gas, solid_property_package=fs.solid, reaction_package=fs.kinetics
    )
    bed.bed_diameter.fix(1), bed.bed_height.fix(1)
    fix_solid(bed.solids[0])
    for state in bed.gas.values():
        fix_gas(state, 1273.15)
        state.pressure.fix(101325)
    oxides = {name: rc.Final(bed.solids_material_holdup[:, name]) for name in ("Fe2O3", "Fe3O4")}
    made = rc.simulate(rc.Process(m, rc.Phase(fs.time), outputs=oxides), cycles=2).outputs
    iron = 2 * made["Fe2O3"] / 0.15969 + 3 * made["Fe3O4"] / 0.231533
    assert made["Fe3O4"][1] > made["Fe3O4"][0] > 1 and iron[1] == pytest.approx(iron[0], rel=1e-6)


def test_the_fixed_bed_along_its_length():
    """The reference is plain Pyomo with the same six backward Euler steps."""
    m, fs = carrier(60)
    solid = {"property_package": fs.solid, "reaction_package": fs.kinetics}
    bed = fs.bed = FixedBed1D(
        finite_elements=4, gas_phase_config={"property_package": fs.gas}, solid_phase_config=solid
    )
    bed.bed_diameter.fix(9), bed.bed_height.fix(5), bed.gas_inlet.pressure.fix(1.565e5)
    for (t, z), state in bed.gas_phase.properties.items():
        if t == 0 or z == 0:
            state.flow_mol.fix(20)
            fix_gas(state, 1273.15 if z else 723.15)
    for state in bed.solid_properties[0, :]:
        fix_solid(state)
    outputs = {"T": rc.Final(bed.gas_outlet.temperature)}
    process = rc.Process(m, rc.Phase(fs.time, elements=6, points=1), outputs=outputs)
    assert rc.simulate(process, cycles=1, check_grid=False).outputs["T"][0] == pytest.approx(
        1272.886, abs=2e-3
    )
