"""Swing adsorption, and the finite volumes that it needs."""

import io
import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from flowsheets import psa
from tests.benchmarks.psa import least_concentration, operating_point
from tests.support.models import ROOT, reference

CASES = reference("psa")
slow = pytest.mark.slow


def tube(cells, speed, decay=0.0, dispersion=None):
    """A first-order reaction; 1 enters at the upstream end."""
    m, grid = pyo.ConcreteModel(), rc.FiniteVolumes(cells).grid()
    m.t = ContinuousSet(bounds=(0, 0.5))
    m.c = pyo.Var(m.t, grid.points, initialize=0)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def profile(m, t):
        return grid.profile(
            lambda z: m.c[t, z], inlet=1, backflow=1, velocity=speed, dispersion=dispersion
        )

    m.balance = pyo.Constraint(
        m.t,
        grid.points,
        rule=lambda m, t, z: m.dc[t, z] == profile(m, t).transport(z) - decay * m.c[t, z],
    )
    m.out = pyo.Expression(m.t, rule=lambda m, t: profile(m, t).flux(float(speed > 0)) / speed)
    return rc.Process(m, rc.Phase(m.t, elements=20), outputs={"out": rc.Mean(m.out)})


@pytest.mark.parametrize("speed", [1, -1])
def test_finite_volumes_converge_to_danckwerts_reactor_in_either_direction(speed):
    a = np.sqrt(1 + 4 * 2 / 10)
    exact = 4 * a * np.exp(5) / ((1 + a) ** 2 * np.exp(5 * a) - (1 - a) ** 2 * np.exp(-5 * a))
    errors = [
        rc.solve_css(tube(cells, speed, 2, 0.1), check_grid=False).outputs["out"] - exact
        for cells in (20, 40)
    ]
    assert abs(errors[1]) < 4e-4 and abs(errors[0] / errors[1]) > 3


def test_a_front_stays_sharp_and_within_its_bounds():
    c = rc.simulate(tube(40, 1), cycles=1, check_grid=False).state.to_numpy()
    assert c.min() > -1e-3 and c.max() < 1 + 1e-3 and c.mean() == pytest.approx(0.5, abs=1e-6)
    assert np.sum((c > 0.1) & (c < 0.9)) <= 5  # plain upwinding spreads it over 11


def assert_balances(css):
    leaving = sum(v for k, v in css.outputs.items() if k.endswith("_amount") and k != "feed_amount")
    assert leaving == pytest.approx(css.outputs["feed_amount"], rel=1e-6)


@slow
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name):
    with pytest.warns(rc.ResultWarning, match="mostly from the grid in space"):
        css = rc.solve_css(psa.build(**CASES[name]["operation"]))
    expected, o = CASES[name]["expected"], css.outputs
    for key in ("purity", "recovery"):
        assert o[key] == pytest.approx(expected["30"][key], abs=1e-4)
    for key in ("productivity", "energy", "vacuum_energy"):
        assert o[key] == pytest.approx(expected["30"][key], rel=5e-4)
    assert_balances(css)
    for key in ("recovery", "energy") if "60" in expected else ():
        assert 1 < css.error_estimates[key] / abs(expected["60"][key] - expected["30"][key]) < 5


@slow
def test_the_published_multiplier_and_a_tolerance():
    operation = dict(
        zip(CASES["base"]["operation"], (20, 50, 100, 100, 8, 1.5, 0.05, 0.8), strict=True)
    )
    css = rc.solve_css(psa.build(**operation, cells=10), check_grid=False)
    assert abs(css.multipliers[0]) == pytest.approx(0.951, abs=2e-3)
    assert len(psa.plot_cycle(css).axes[0].lines) == 8
    css = rc.solve_css(psa.build(cells=10), tolerance=1e-2)
    assert len(css.state) > 61
    assert css.outputs["energy"] == pytest.approx(
        CASES["base"]["expected"]["60"]["energy"], rel=1e-2
    )


@slow
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
@pytest.mark.parametrize(("seed", "cells"), [(1005, 15), (1011, 15), (2023, 30)])
def test_no_concentration_is_negative_behind_a_violent_pressurization(seed, cells):
    css = rc.solve_css(psa.build(cells=cells), inputs=operating_point(seed))
    assert least_concentration(css) > -1e-8


@slow
def test_a_gas_split_in_two_changes_nothing():
    twice = {
        "qsb": (3.09, 5.84, 5.84),
        "qsd": (2.54, 0, 0),
        "b0": (8.65e-7, 2.5e-6, 2.5e-6),
        "d0": (2.63e-8, 0, 0),
        "dUb": (-36641.21, -15800, -15800),
        "dUd": (-35690.66, 0, 0),
        "heat": (36000, 15800, 15800),
    }
    two, three = (
        rc.solve_css(psa.build(cells=6, **more), check_grid=False)
        for more in ({}, twice | {"y_feed": (0.15, 0.4)})
    )
    assert three.outputs["purity"] == pytest.approx(two.outputs["purity"], abs=1e-6)
    assert_balances(three)


@slow
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
def test_the_skarstrom_cycle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states = runpy.run_path(str(ROOT / "examples/skarstrom.py"))["steady_states"]
    for css in states.values():
        assert_balances(css)
    plain, equalized = states.values()
    assert equalized.outputs["recovery"] > plain.outputs["recovery"]
    assert equalized.outputs["shared_amount"] == pytest.approx([0, 0], abs=1e-6)
    down, up = (
        sum(equalized.profile(f"{step}.c[{i}]") for i in (0, 1)).mul(equalized.profile(f"{step}.T"))
        for step in ("give", "take")
    )
    assert down.iloc[-1, -1] == pytest.approx(up.iloc[-1, -1], rel=0.01)


@slow
def test_a_purge_that_uses_more_than_was_made_warns():
    flow, step = psa.Flow, psa.Step
    steps = [
        step("adsorb", "t_ads", "P_H", bottom=flow("feed", velocity="v_feed"), top=flow("light")),
        step(
            "purge",
            "t_blow",
            "P_H",
            bottom=flow("waste"),
            top=flow("light", velocity="v", fed_by="adsorb"),
        ),
    ]
    with pytest.warns(rc.ResultWarning, match="recovery is -.* outside its bounds"):
        rc.solve_css(psa.build(steps=steps, v=2, product=("light", 1), cells=4), check_grid=False)


@slow
def test_the_least_energy():
    outcome = psa.scenario("least_energy")
    outcome.figure.savefig(io.BytesIO())
    optimum = outcome.summary.iloc[0]
    assert [optimum["purity"], optimum["recovery"]] == pytest.approx([0.9, 0.85], abs=1e-6)
    assert optimum["energy"] < CASES["low_002"]["expected"]["30"]["energy"]


@slow
def test_the_controller_holds_purity_and_recovery_through_a_leaner_feed():
    bed = psa.build(**CASES["low_003"]["operation"], cells=6)
    css, events = rc.solve_css(bed, check_grid=False), {0: rc.Change(parameters={"y_feed": 0.13})}
    controller = psa.controller(bed, check_grid=False)
    run = rc.run_closed_loop(bed, controller, cycles=14, start=css, events=events)
    assert run.errors.abs().max().max() > 0.005 > run.errors[-4:].abs().max().max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"P_I": 2.0, "cells": 3}, "pressure_order"),
        ({"y_feed": (0.1, 0.2)}, "qsb must list 3"),
        ({"t_adz": 1}, "Unknown keyword"),
        ({"steps": [psa.Step("a", "t_a", "P_H", bottom=psa.Flow("feed"))]}, "uses t_a"),
        ({"steps": [psa.Step("a", "t_ads", "P_H", top=psa.Flow("light", fed_by="b"))]}, "fed by"),
        ({"steps": [psa.Step("a", 5, "P_H", bottom=psa.Flow("feed"))]}, "names such as"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(rc.ModelError, match=message):
        psa.build(**options)
