"""Adsorption plants composed from their parts, against closed forms and conservation laws."""

import dataclasses
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa import Flow, Step
from flowsheets.psa.isotherms import Cell, spreading_pressure
from flowsheets.psa.mixtures import equilibrium_model
from flowsheets.psa.schedule import make_schedule

R, T, RADIUS = 8.314, 300.0, 0.05
AREA = math.pi * RADIUS**2
PACKING = {"voidage": 0.4, "density": 700, "particle_diameter": 2e-3}
COARSE = rc.FiniteVolumes(4)
slow = pytest.mark.slow


def layer(isotherm=None, length=0.5, rate=1.0, **options):
    gases = getattr(isotherm, "isotherms", isotherm or {})
    return psa.Layer(
        length, isotherm=isotherm or {}, rates=dict.fromkeys(gases, rate), **PACKING | options
    )


def bed(*layers, gases=("A", "B", "He"), heat="isothermal", **options):
    return psa.Bed(gases, layers, radius=RADIUS, temperature=T, heat=heat, **options)


def feeding(duration=1e4, pressure=2.0, rate=0.05, **options):
    return Step(
        "loading", duration, pressure, bottom=Flow("feed", rate=rate), top=Flow("out"), **options
    )


def run_one_cycle(process):
    return rc.simulate(process, cycles=1, check_grid=False)


def amounts_at_saturation(the_bed, feed, **options):
    """The mol of each gas that a clean bed takes up until it is saturated at 2 bar."""
    o = run_one_cycle(
        psa.compose(the_bed, [feeding()], feed=feed, scheme=COARSE, resolution=4, **options)
    ).outputs.iloc[0]
    return o["feed_amount"] - o["out_amount"]


def in_voids(share, length=0.5, voidage=0.4):
    return voidage * AREA * length * share * 2e5 / (R * T)


def cell_at(temperature=T, **pressures):
    c = {gas: p * 1e5 / (R * temperature) for gas, p in pressures.items()}
    return Cell(pyo.ConcreteModel(), c, temperature, {})


VAN_T_HOFF = math.exp(2e4 / R * (1 / T - 1 / 298.15))
PURE = {
    "linear": (psa.Linear(0.7, heat=2e4), lambda p: 0.7 * VAN_T_HOFF * p),
    "two sites": (
        psa.Langmuir([2, 1], [3, 0.2], heat=[2e4, 0]),
        lambda p: 6 * VAN_T_HOFF * p / (1 + 3 * VAN_T_HOFF * p) + 0.2 * p / (1 + 0.2 * p),
    ),
    "sips": (psa.Sips(3, 2, 0.6), lambda p: 3 * (2 * p) ** 0.6 / (1 + (2 * p) ** 0.6)),
    "toth": (psa.Toth(3, 20, 0.4), lambda p: 60 * p / (1 + (20 * p) ** 0.4) ** 2.5),
    "freundlich": (psa.Freundlich(1.5, 0.5), lambda p: 1.5 * p**0.5),
    "gab": (psa.GAB(2, 5, 0.7, 1.0), lambda p: 7 * p / ((1 - 0.7 * p) * (1 + 2.8 * p))),
}


@pytest.mark.parametrize("name", PURE)
def test_a_clean_bed_fills_to_its_isotherm(name):
    isotherm, expected = PURE[name]
    amounts = amounts_at_saturation(bed(layer({"A": isotherm})), {"A": 0.2})[0]
    assert amounts == pytest.approx(700 * AREA * 0.5 * expected(0.4) + in_voids(0.2), rel=2e-3)


@pytest.mark.parametrize("name", PURE)
def test_spreading_pressures_are_the_integrals_of_their_isotherms(name):
    isotherm, expected = PURE[name]
    integral = quad(lambda s: expected(math.exp(s)), -200, math.log(0.4), epsrel=1e-10, limit=200)[
        0
    ]
    assert spreading_pressure(isotherm, 0.4, cell_at()) == pytest.approx(integral, rel=1e-6)


def test_layers_hold_their_own_and_a_gas_may_be_inert_in_one():
    first = layer({"A": psa.Linear(0.5)}, 0.31, particle_voidage=0.5)
    second = layer(
        {"A": psa.Linear(0.1), "B": lambda cell: cell["K"] * cell.p["B"]}, 0.2, density=500
    )
    amounts = amounts_at_saturation(bed(first, second), {"A": 0.2, "B": 0.1}, parameters={"K": 0.3})
    voids = in_voids(1, 0.31, 0.7) + in_voids(1, 0.2)
    solid = 0.4 * AREA * (700 * 0.31 * 0.5 + 500 * 0.2 * 0.1), 0.2 * AREA * 500 * 0.2 * 0.3
    assert amounts[:2] == pytest.approx(np.array(solid) + [0.2 * voids, 0.1 * voids], rel=1e-3)


def ideal_solution(first, second, pressures):
    """The two loadings, by SciPy's quadrature and root finding."""

    def spreading(q, p):
        return quad(lambda s: q(math.exp(s)), -80, math.log(p), limit=200)[0]

    a, b = pressures
    x = brentq(lambda x: spreading(first, a / x) - spreading(second, b / (1 - x)), 1e-9, 1 - 1e-9)
    total = 1 / (x / first(a / x) + (1 - x) / second(b / (1 - x)))
    return np.array([x, 1 - x]) * total


@pytest.mark.parametrize(
    "names", [("two sites", "linear"), pytest.param(("toth", "sips"), marks=slow)]
)
def test_iast_from_a_clean_bed(names):
    (first, q_a), (second, q_b) = (PURE[name] for name in names)
    amounts = amounts_at_saturation(
        bed(layer(psa.IAST({"A": first, "B": second}))), {"A": 0.2, "B": 0.3}
    )
    expected = 700 * AREA * 0.5 * ideal_solution(q_a, q_b, (0.4, 0.6)) + in_voids(
        np.array([0.2, 0.3])
    )
    assert amounts[:2] == pytest.approx(expected, rel=2e-3)


def test_a_list_of_heats_needs_several_sites():
    packed = bed(layer({"A": psa.Toth(3, 2, 0.5, heat=[1e4, 2e4])}))
    with pytest.raises(rc.ModelError, match="one site"):
        psa.compose(packed, [feeding()], feed={"A": 0.1})


def test_the_mixing_rules():
    cell = cell_at(A=0.4, B=0.6)
    loadings = {
        kind: list(
            equilibrium_model(psa.Competitive({"A": kind(3, 2, *more), "B": kind(1, 5, *more)}))
            .loadings(cell, [])
            .values()
        )
        for kind, more in ((psa.Langmuir, ()), (psa.Sips, (0.5,)), (psa.Toth, (0.5,)))
    }
    assert loadings[psa.Langmuir] == pytest.approx([2.4 / 4.8, 3 / 4.8])
    assert loadings[psa.Sips] == pytest.approx(
        np.array([3 * 0.8**0.5, 3**0.5]) / (1 + 0.8**0.5 + 3**0.5)
    )
    assert loadings[psa.Toth] == pytest.approx(np.array([2.4, 3]) / (1 + 3.8**0.5) ** 2)


@pytest.mark.parametrize("law", ["darcy", "ergun"])
def test_the_pressure_drop_through_two_layers(law):
    """For an isothermal gas, P_in² - P_out² = 2 R T sum(L (a N + b M N²))."""
    layers, flux = [layer(length=0.3), layer(length=0.2, particle_diameter=1e-3)], 0.5 / AREA
    column = bed(*layers, gases={"N2": 0.028}, pressure_drop=law)

    def outputs(cycle):
        return {
            "work": cycle.work("compression"),
            "P": cycle.final("loading", lambda bed: bed.pressure("bottom")),
        }

    process = psa.compose(column, [feeding(10, rate=0.5)], feed={}, outputs=outputs)
    squares = 0
    for length, size in ((0.3 - 0.0125, 2e-3), (0.2, 1e-3)):  # from the first cell's centre
        viscous, inertial = 150 * 1.8e-5 * 0.36 / (0.064 * size**2), 1.75 * 0.6 / (0.064 * size)
        squares += (
            2 * R * T * length * (viscous * flux + (law == "ergun") * inertial * 0.028 * flux**2)
        )
    o = rc.solve_css(process, check_grid=False).outputs
    assert o["P"] - 2 == pytest.approx(math.sqrt(4e10 + squares) / 1e5 - 2, rel=5e-3)
    lifted = 5 * R * T * 3.5 / 0.72 * ((o["P"] / 1.01325) ** (1 / 3.5) - 1)
    assert o["work"] == pytest.approx(lifted, rel=1e-2)


def test_an_adiabatic_bed_gives_its_heat_of_adsorption_to_the_gas():
    """It ends as cold as it began, so the gas has carried off all that was released."""
    column = bed(layer({"A": psa.Linear(0.5, heat=1e4, reference_temperature=T)}), heat="adiabatic")

    def outputs(cycle):
        rise = cycle.integral(lambda bed: 30 * bed.inflow(1) * (T - bed.cells[-1].T))
        return {"carried": rise}

    process = psa.compose(
        column, [feeding(3e4)], feed={"A": 0.02}, outputs=outputs, scheme=COARSE, resolution=6
    )
    assert run_one_cycle(process).outputs["carried"][0] == pytest.approx(
        1e4 * 700 * AREA * 0.5 * 0.02, rel=5e-3
    )


def test_a_jacket_and_a_hot_feed_are_counted_and_a_step_ends_on_a_temperature():
    wall = psa.Wall(outer_radius=0.055, heat_capacity=4e6, inner_film=50, outer_film=500)
    warm = Flow("feed", rate=1e-6, temperature=330)
    step = Step(
        "heat",
        100,
        1.0,
        bottom=warm,
        top=Flow("out"),
        jacket="T_hot",
        until=lambda bed: bed.mean_temperature >= 349.9,
    )
    process = psa.compose(
        bed(layer(), gases=["N2"], heat=wall),
        [step],
        feed={},
        inputs={"T_hot": 350},
        scheme=COARSE,
        resolution=3,
    )
    run = run_one_cycle(process)
    capacity = 0.5 * (700 * 1000 * AREA + 4e6 * math.pi * (0.055**2 - RADIUS**2))
    assert run.outputs["heat_supplied"][0] == pytest.approx(50 * capacity, rel=3e-3)
    assert run.profile("heat.T").iloc[-1].mean() == pytest.approx(349.9)
    assert process.units["T_hot"] == "K"
    step = dataclasses.replace(step, jacket=None, until=None)
    process = psa.compose(
        bed(layer(), gases=["N2"], heat="adiabatic"), [step], feed={}, scheme=COARSE
    )
    assert run_one_cycle(process).outputs["heat_supplied"][0] == pytest.approx(1e-6 * 100 * 30 * 30)


def test_a_tank_empties_through_a_valve():
    """V/RT dP/dt = -C sqrt(P² - P_out²) gives P = P_out cosh(acosh(P_0 / P_out) - C R T t / V)."""
    steps = [
        Step("vent", 1.0, top=Flow("out", valve=0.02, pressure=1.0)),
        Step("fill", 60, 5.0, bottom=Flow("feed")),
    ]
    outputs = lambda cycle: {"P": cycle.final("vent", lambda bed: bed.mean_pressure)}  # noqa: E731
    process = psa.compose(
        bed(layer(), gases=["N2"]), steps, feed={}, outputs=outputs, scheme=COARSE
    )
    speed = 0.02 * R * T / (1e5 * 0.4 * AREA * 0.5)
    assert rc.solve_css(process).outputs["P"] == pytest.approx(
        math.cosh(math.acosh(5) - speed), rel=1e-3
    )


def skarstrom(beds=2, adsorb=("t_fill", "t_purge"), until=None, **inputs):
    steps = [
        Step("adsorb", adsorb, 4.0, bottom=Flow("feed", rate=0.1), top=Flow("light"), until=until),
        Step("give", "t_equal", top=Flow("shared", valve=0.3, partner="take")),
        Step("vent", "t_fill", 1.0, bottom=Flow("waste")),
        Step(
            "purge",
            "t_purge",
            1.0,
            bottom=Flow("waste"),
            top=Flow("light", rate=0.04, fed_by="adsorb"),
        ),
        Step("take", "t_equal", top=Flow("shared", partner="give")),
    ]
    column = bed(layer({"A": psa.Linear(0.3)}, rate=0.3), gases=["A", "He"])

    def outputs(cycle):
        return {name: cycle.final(name, lambda bed: bed.mean_pressure) for name in ("give", "take")}

    inputs = {"t_fill": 15.0, "t_purge": 25.0, "t_equal": 30.0} | inputs
    return psa.compose(
        column,
        steps,
        beds=beds,
        feed={"A": 0.05},
        product=("light", "He"),
        inputs=inputs,
        outputs=outputs,
        scheme=COARSE,
    )


def test_two_beds_equalize_and_each_gas_balances(tmp_path):
    process = skarstrom()
    css = rc.solve_css(process, check_grid=False)
    assert css.phases == ("adsorb+vent", "adsorb+purge", "give+take")
    assert list(css.durations) == pytest.approx([15, 25, 30])
    assert css.outputs["give"] == pytest.approx(css.outputs["take"], rel=1e-3)
    table = css.streams
    assert table.loc["amount (mol)", "feed"] == pytest.approx(0.1 * 40)
    assert table.loc["flow (mol/s)", "feed"] == pytest.approx(0.1 * 40 / 70)
    assert table.loc["A (ppm)", "light"] == pytest.approx(css.outputs["ppm_A"])
    assert table.loc["He (fraction)", "light"] == pytest.approx(css.outputs["purity"])
    assert table.loc[["A closure", "He closure"], "balance"].abs().max() < 1e-8
    per_mass = table.loc["He (mol)", "light"] / (2 * 700 * AREA * 0.5 * 70)
    assert css.outputs["productivity"] == pytest.approx(per_mass)
    css.save(tmp_path / "css.json")
    for again in (rc.load(tmp_path / "css.json"), pickle.loads(pickle.dumps(css))):
        assert again.streams.equals(table)


def test_all_beds_wait_for_a_level():
    process = skarstrom(until=lambda bed: bed.fraction("A", "top") >= 0.04)
    css = rc.solve_css(process, check_grid=False)
    top = [css.profile(f"interval_2.bed[0].c[{gas}]").iloc[-1, -1] for gas in ("A", "He")]
    assert top[0] / sum(top) == pytest.approx(0.04)
    assert css.outputs["feed_amount"].sum() == pytest.approx(0.1 * css.durations.iloc[:2].sum())


def test_durations_that_only_happen_to_line_up_must_go_on_doing_so():
    process = skarstrom(adsorb="t_ads", t_ads=40.0)
    assert (
        rc.simulate(
            process, cycles=1, inputs={"t_ads": 50, "t_purge": 35}, check_grid=False
        ).durations.sum(axis=1)[0]
        == 80
    )
    with pytest.raises(rc.ModelError, match="begin_together"):
        rc.simulate(process, cycles=1, inputs={"t_ads": 50})


def test_a_header_mixes_what_several_beds_deliver():
    """Without adsorption, all that leaves or enters the header has the feed's composition."""
    steps = [
        Step(
            "adsorb",
            ["t", "t"],
            bottom=Flow("feed", rate=0.1),
            top=Flow("light", valve=0.1, pressure=2.0),
        ),
        Step(
            "purge", "t", 2.0, bottom=Flow("waste"), top=Flow("light", rate=0.05, fed_by="adsorb")
        ),
    ]
    process = psa.compose(
        bed(layer(), gases=["A", "He"]),
        steps,
        beds=3,
        feed={"A": 0.25},
        inputs={"t": 20},
        scheme=COARSE,
    )
    table = rc.solve_css(process, check_grid=False).streams
    assert list(table.loc["A (fraction)", ["light", "waste"]]) == pytest.approx(
        [0.25, 0.25], rel=1e-6
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_schedule_gives_each_step_its_time(seed):
    random = np.random.default_rng(seed)
    times = {f"t{k}": float(random.integers(1, 9)) for k in range(random.integers(2, 8))}
    steps = [Step(f"s{k}", name) for k, name in enumerate(times)]
    schedule = make_schedule(steps, int(random.integers(1, 7)), times)
    lengths = [interval.duration.value(times) for interval in schedule.intervals]
    assert min(lengths) > 0
    for k, time in enumerate(times.values()):
        assert sum(lengths[j] for j, _ in schedule.slots(k)) == pytest.approx(time)


def test_steps_that_do_not_line_up_are_named():
    with pytest.raises(
        rc.ModelError, match="give and take do not line up.*give runs from 35 to 65 s"
    ):
        skarstrom(adsorb="t_ads", t_ads=35.0)
    with pytest.raises(rc.ModelError, match="needs beds=2 or more"):
        skarstrom(beds=1)


def test_a_gas_without_capacity_is_inert_in_the_benchmark():
    inert = {"qsb": [3.09, 0], "y_feed": 0.15, "cells": 4}
    css = rc.solve_css(psa.build(**inert), check_grid=False)
    assert not any(".q[1," in name for name in css.state.index)
    assert css.streams.filter(like="closure", axis=0)["balance"].abs().max() < 1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (bed(layer({"C": psa.Linear(1)})), [feeding()]), "names 'C'"),
        (
            lambda: (bed(psa.Layer(1, isotherm={"A": psa.Linear(1)}, **PACKING)), [feeding()]),
            "rates=",
        ),
        (lambda: (bed(layer({"A": psa.Linear(1)}), heat="adiabatic"), [feeding()]), "heats="),
        (
            lambda: (bed(layer(voidage=1.2)), [feeding()]),
            "voidage of layer 0 must be above 0 and below 1",
        ),
        (lambda: (bed(layer(), pressure_drop="ergun"), [feeding()]), "molar masses"),
        (lambda: (bed(layer()), [feeding("t_ads")]), "uses t_ads"),
        (lambda: (bed(layer()), [feeding(rate=-1)]), "rate of the flow feed"),
        (lambda: (bed(layer()), [feeding(jacket=350)]), "Wall"),
        (lambda: (bed(layer()), [Step("a", 1, bottom=Flow("feed", valve=1))]), "pressure beyond"),
        (lambda: (bed(layer()), [Step("a", 1, bottom=Flow("feed"))]), "needs a pressure"),
        (lambda: (bed(layer(psa.Competitive({"A": psa.Linear(1)}))), [feeding()]), "all Langmuir"),
    ],
)
def test_an_incomplete_plant_is_refused(make, message):
    with pytest.raises(rc.ModelError, match=message):
        psa.compose(*make(), feed={"A": 0.1})


def test_a_feed_that_does_not_add_up_is_refused():
    with pytest.raises(rc.ModelError, match="adds up to 0.6"):
        psa.compose(bed(layer()), [feeding()], feed={"A": 0.1, "He": 0.5})


def test_a_ramp_starts_where_a_short_step_left_the_pressure():
    """P' = λ (aim - P) in both steps, so the swing is (5 - 1) tanh(λ t / 2)."""
    steps = [Step("fill", 2, 5.0, bottom=Flow("feed")), Step("vent", 2, 1.0, top=Flow("gas"))]

    def outputs(cycle):
        return {s.name: cycle.final(s.name, lambda bed: bed.mean_pressure) for s in steps}

    column = bed(layer({}), gases=["He"])
    css = rc.solve_css(psa.compose(column, steps, feed={}, outputs=outputs, scheme=COARSE))
    assert css.outputs["fill"] - css.outputs["vent"] == pytest.approx(4 * math.tanh(0.5), rel=2e-3)


def test_an_outlet_that_supplies_gas_warns():
    steps = [
        Step("adsorb", 30, 2.0, bottom=Flow("feed", rate=0.1), top=Flow("gas")),
        Step("purge", 30, 1.0, bottom=Flow("waste"), top=Flow("gas", rate=0.1)),
    ]
    process = psa.compose(bed(layer({}), gases=["He"]), steps, feed={}, scheme=COARSE)
    with pytest.warns(rc.ResultWarning, match="waste_in_purge is -"):
        rc.solve_css(process, check_grid=False)


@pytest.mark.parametrize(
    ("isotherm", "temperature", "last", "message"),
    [
        (psa.Langmuir(-4, 1), 300, Step("rest", 5), "capacity of the isotherm of A"),
        (psa.Linear(1), 25, Step("rest", 5), "temperature, in K"),
        (psa.Linear(1), 300, Step("rest", 5, 1.0), "No end of step rest"),
        (psa.Linear(1), 300, Step("vent", 5, 1e5, top=Flow("gas")), "below 1000"),
    ],
)
def test_values_that_cannot_be_meant_are_refused(isotherm, temperature, last, message):
    column = psa.Bed(["A", "He"], [layer({"A": isotherm})], radius=0.05, temperature=temperature)
    column = dataclasses.replace(column, heat="isothermal")
    steps = [Step("adsorb", 30, 2.0, bottom=Flow("feed", rate=0.1), top=Flow("gas")), last]
    with pytest.raises(rc.ModelError, match=message):
        psa.compose(column, steps, feed={"A": 0.1})
