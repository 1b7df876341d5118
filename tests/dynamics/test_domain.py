"""Roots, branches, recovery from breakdowns, and the steady state that a plant settles on."""

import math
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_rc as rc
from flowsheets import smb
from tests.support import hard_models, models


def single_phase(m, **outputs):
    return rc.Process(m, rc.Phase(m.t), outputs=outputs or {"end": rc.Final(m.c)})


@pytest.mark.parametrize("seed", [*range(21), 2250, 2537])
def test_a_sample_of_hard_models_agrees_with_scipy(seed):
    outcome, detail = hard_models.judge(seed)
    assert outcome == "right", detail


@pytest.mark.parametrize("order", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_reactant_of_fractional_order_runs_out(order, as_parameter):
    """c' = -c^n from 1 is gone at t = 1 / (1 - n), and its integral is 1 / (2 - n)."""
    m = models.one_state(lambda m, t: -(m.c[t] ** (m.k if as_parameter else order)), (0, 8), 1.0)
    m.k = order
    process = rc.Process(m, rc.Phase(m.t), outputs={"c": rc.Mean(m.c)}, parameters={"n": m.k})
    mean = rc.simulate(process, cycles=1).outputs["c"][0]
    assert mean == pytest.approx(1 / (2 - order) / 8, rel=2e-4)


def test_a_whole_power_of_a_negative_number_keeps_its_sign_rule():
    m = models.one_state(lambda m, t: (m.c[t] - 3) ** m.k - 3 - m.c[t])
    m.k = 2
    process = rc.Process(m, rc.Phase(m.t), outputs={"c": rc.Mean(m.c)}, parameters={"n": m.k})
    assert rc.solve_css(process).outputs["c"] == pytest.approx(1)


def test_a_tank_that_runs_dry_satisfies_the_periodic_model_too():
    m = models.one_state(lambda m, t: m.feed[t] - pyo.sqrt(m.c[t]), (0, 10), 1.0)
    inputs = {"feed": rc.Input(m.feed, blocks=2, value=[1, 0])}
    css = rc.solve_css(rc.Process(m, rc.Phase(m.t), inputs=inputs, outputs={"h": rc.Mean(m.c)}))
    filling = solve_ivp(lambda _, y: [1 - y[0] ** 0.5, y[0]], (0, 5), [0, 0], rtol=1e-9, atol=1e-12)
    level, area = filling.y[:, -1]
    assert css.outputs["h"] == pytest.approx((area + 2 / 3 * level**1.5) / 10, rel=2e-4)
    rows = [row for row in css.model.balance.values() if row.active]
    assert max(abs(pyo.value(row.body - row.upper)) for row in rows) < 1e-6


def test_a_root_of_a_negative_state_raises_or_warns():
    def falling(span):
        m = models.one_state(lambda m, t: -1 + 1e-6 * pyo.sqrt(m.c[t]), (0, span), 1.0)
        return rc.simulate(single_phase(m), cycles=1)

    with pytest.raises(rc.ModelError, match=r"near t = 1.*equation balance is undefined"):
        falling(2)
    with pytest.warns(rc.ResultWarning, match="root or a fractional power of c is taken below 0"):
        falling(1.05)


@pytest.mark.parametrize("affinity", [1e3, 1e6, 1e9])
def test_tight_binding_stays_on_its_root_without_bounds(affinity):
    """The total falls from 3 to 0.5. Nearly all of it is bound, up to a capacity of 1."""
    m = models.one_state(lambda m, t: -1, (0, 2.5), 3.0)
    m.free, m.bound = pyo.Var(m.t, initialize=2), pyo.Var(m.t, initialize=1)
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == m.free[t] + m.bound[t])
    m.binding = pyo.Constraint(
        m.t, rule=lambda m, t: m.bound[t] == affinity * m.free[t] * (1 - m.bound[t])
    )
    b = 0.5 + 1 / affinity
    exact = 1 / affinity / (b + math.sqrt(b**2 + 2 / affinity))
    run = rc.simulate(single_phase(m, free=rc.Final(m.free)), cycles=1)
    assert run.outputs["free"][0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("folds", [True, False])
def test_a_singular_point_on_a_branch_raises_or_warns(folds):
    """z^3 - 3 z = c has a fold at c = 2. The other equation is singular there, with z = 1."""
    m = models.one_state(lambda m, t: 9, start=0.0)
    m.z = pyo.Var(m.t, initialize=-2)
    laws = lambda z, c: z**3 - 3 * z == c, lambda z, c: (c - 2) * (z**3 + z - 2) == 0
    m.roots = pyo.Constraint(m.t, rule=lambda m, t: laws[not folds](m.z[t], m.c[t]))
    expectation = pytest.raises(rc.ConvergenceError) if folds else pytest.warns(rc.ResultWarning)
    with expectation as caught:
        assert rc.simulate(single_phase(m, z=rc.Final(m.z)), cycles=1).outputs["z"][
            0
        ] == pytest.approx(1)
    assert "fast lag" in str(caught.value if folds else caught[0].message)


@pytest.mark.parametrize("lower", [0, None])
def test_a_breakdown_refines_the_earlier_phase_that_caused_it(lower):
    """One long element takes the pressure below 0, and the next phase needs its logarithm."""
    m = pyo.ConcreteModel()
    laws = {"pump": lambda p: 30 * (1e-3 - p), "hold": lambda p: 1e-9 * pyo.log(p)}
    for name, law in laws.items():
        m.add_component(name, b := pyo.Block())
        b.t = ContinuousSet(bounds=(0, 1))
        b.p = pyo.Var(b.t, initialize=1.0, bounds=(lower, None))
        b.dp = DerivativeVar(b.p)
        b.law = pyo.Constraint(b.t, rule=lambda b, t, law=law: b.dp[t] == law(b.p[t]))
    phases = [rc.Phase(m.pump.t, elements=1, points=2), rc.Phase(m.hold.t)]
    process = rc.Process(m, phases, outputs={"p": rc.Final(m.hold.p)})
    assert rc.simulate(process, cycles=1, tolerance=1e-3).outputs["p"][0] == pytest.approx(
        1e-3, 1e-3
    )


def ion_exchange(can_refine):
    m, phases, eluted = pyo.ConcreteModel(), [], []
    for name, protein, salt in (("load", 0.1, 50), ("strip", 0, 1000), ("rinse", 0, 50)):
        fs = FlowsheetBlock(dynamic=True, time_set=[0, 5], time_units=pyo.units.min)
        m.add_component(f"{name}_step", fs)
        isotherm = smb.StericMassAction(1200, [0.00159], [5.29], [10.6])
        sizes = {"length": 5.0, "area": 1.0, "porosity": 0.8425, "peclet": 100}
        fs.column = smb.Column(
            components=1, modifier=50.0, isotherm=isotherm, mass_transfer=[6.0], **sizes
        )
        fs.column.flow.fix(2.0)
        fs.column.c_in[:, 0].fix(protein)
        fs.column.c_in[:, 1].fix(salt)
        phases.append(rc.Phase(fs.time))
        eluted.append(rc.Mean(fs.column.c_out[:, 0]))
    refine = (lambda: ion_exchange(True)) if can_refine else None
    return rc.Process(m, phases, outputs={"eluted": rc.Sum(eluted)}, refine=refine)


@pytest.mark.slow
def test_an_unresolved_front_is_refined_or_the_error_names_the_remedy():
    with pytest.raises(rc.ConvergenceError, match="Use FiniteVolumes.*refine="):
        rc.solve_css(ion_exchange(False))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside its bounds")  # the front still ripples
        assert rc.solve_css(ion_exchange(True)).outputs["eluted"] == pytest.approx(0.1, rel=1e-6)


def logistic(rate, seed):
    return single_phase(models.one_state(lambda m, t: rate * m.c[t] * (1 - m.c[t]), start=seed))


@pytest.mark.parametrize("rate", [1e-4, 0.05, 3])
@pytest.mark.parametrize("seed", [0.0, 0.01])
def test_stable_finds_the_state_that_the_plant_settles_on(rate, seed):
    css = rc.solve_css(logistic(rate, seed), stable=True)
    assert css.stable and css.outputs["end"] == pytest.approx(1)


def test_an_unstable_state_warns_unless_it_was_asked_for():
    with pytest.warns(rc.ResultWarning, match="unstable.*stable=True"):
        assert not rc.solve_css(logistic(0.05, 0.01)).stable
    assert not rc.solve_css(logistic(0.05, 0.01), start={"c": 0}).stable
    assert not rc.solve_css(logistic(0.05, 0.01), stable=False).stable


def forced(growth):
    rule = lambda m, t: growth * m.c[t] + pyo.cos(2 * math.pi * t)  # noqa: E731
    return single_phase(models.one_state(rule, (0, 1), 0.0))


def test_a_plant_that_never_settles_says_so():
    with pytest.raises(rc.ConvergenceError, match="No stable cyclic steady state"):
        rc.solve_css(forced(0.01), stable=True)


@pytest.mark.parametrize("growth", [20, 25])
def test_a_very_unstable_cycle_is_found(growth):
    end = rc.solve_css(forced(growth), stable=False).outputs["end"]
    assert end == pytest.approx(-growth / (growth**2 + 4 * math.pi**2), rel=3e-4)


def test_a_cycle_that_magnifies_rounding_beyond_use_says_so():
    with pytest.raises(rc.ConvergenceError, match="unstable"):
        rc.solve_css(forced(40), stable=False)


def test_a_steady_state_has_a_time_limit_and_a_progress_bar(tank, capsys):
    with pytest.raises(rc.ConvergenceError, match="time limit"):
        rc.solve_css(tank, time_limit=1e-9)
    rc.solve_css(tank, progress=True)
    assert "Steady state" in capsys.readouterr().err


def test_an_undershoot_of_a_coarse_mesh_does_not_make_a_design_infeasible():
    """The substrate runs out in each cycle, and its integral is 1 / (k feed)."""
    m = models.one_state(lambda m, t: -m.feed[t] * 30 * m.c[t], (0, 1), 1.0)
    m.c.setlb(0)
    phase = rc.Phase(m.t, elements=4, points=2, carry=[(m.c[0], 1.0)])
    process = rc.Process(m, phase, inputs={"feed": rc.Input(m.feed)}, outputs={"c": rc.Mean(m.c)})
    best = rc.optimize_css(
        process,
        free=["feed"],
        minimize=lambda v: v["feed"],
        subject_to=lambda v: v["c"] <= 1 / 60,
        tolerance=1e-4,
    )
    assert best.inputs["feed"] == pytest.approx(2, rel=1e-4)


def test_a_bound_of_zero_that_the_plant_would_cross_holds_exactly():
    m = models.one_state(lambda m, t: 1 - m.c[t] - m.feed[t] / 2)
    m.c.setlb(0)
    best = rc.optimize_css(
        models.process_of(m, blocks=1), free=["feed"], maximize=lambda v: v["feed"]
    )
    assert best.inputs["feed"] == pytest.approx(2, rel=1e-7) and "the bounds of c" in best.active


def test_an_equality_that_is_stated_twice_has_the_optimum_of_one():
    """The mean is feed / k, so the optimum lies on the line feed = 0.3 k."""
    best = rc.optimize_css(
        models.linear_tank(10, blocks=1),
        free=["feed", "k"],
        minimize=lambda v: (v["feed"] - 2) ** 2 + (v["k"] - 3) ** 2,
        subject_to=lambda v: [v["mean"] == 0.3, 1 - v["mean"] == 0.7],
        method="shooting",
    )
    assert best.objective == pytest.approx(1.1**2 / 1.09, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
def test_an_optimum_is_not_worse_than_its_feasible_start():
    options = {"layout": (1, 2, 2, 1), "henry": (2.0, 1.0), "dispersion": 0.1}
    options |= smb.triangle_flows(smb.build(**options), margin=0.25)
    plant = smb.build(**options, dead_volume=0.6)

    def both(v):
        return v["extract_purity"] + v["raffinate_purity"]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside its bounds")
        best = rc.optimize_css(plant, maximize=both, free=["Q_I", "Q_II"])
        assert both(rc.solve_css(plant).outputs) - 1e-4 < best.objective < 2.001


def fast_tank(**phase):
    m = models.one_state(lambda m, t: m.k * (m.feed[t] - m.c[t]), (0, 1))
    m.k = 60.0
    inputs = {"feed": rc.Input(m.feed, blocks=2, value=[1, 2])}
    outputs = {"c": rc.Sampled(m.c, 50)}
    return rc.Process(
        m, rc.Phase(m.t, **phase), inputs=inputs, outputs=outputs, parameters={"k": m.k}
    )


def test_a_fit_is_refined_and_checked():
    decay = np.exp(-100 * np.arange(1, 26) / 50)
    data = {f"c[{k}]": [value] * 3 for k, value in enumerate([*(1 + decay), *(2 - decay)])}
    table = pd.DataFrame(data)
    fit = rc.fit_parameters(fast_tank(), table, estimate=["k"], noise=1e-3)
    assert fit.parameters["k"] == pytest.approx(100, rel=2e-3)
    with pytest.warns(rc.ResultWarning, match="The fit depends on the grid"):
        rc.fit_parameters(fast_tank(elements=10), table, estimate=["k"], noise=0.05)


def test_terms_that_cancel_do_not_hide_an_error():
    """The output is a small difference of two large pressures."""
    m = models.one_state(lambda m, t: 30 * (1e6 - m.c[t]), (0, 1), 1e6 + 1)
    m.drop = pyo.Expression(m.t, rule=lambda m, t: (m.c[t] - 1e6) ** 2 + 1e-3 * (m.c[t] - 1e6))
    run = rc.simulate(single_phase(m, drop=rc.Mean(m.drop)), cycles=1)
    assert run.outputs["drop"][0] == pytest.approx(1 / 60 + 1e-3 / 30, rel=1e-4)


def test_an_impurity_can_have_a_separate_tolerance():
    m = models.one_state(lambda m, t: -24 * m.c[t], (0, 1), 1.0)
    process = rc.Process(
        m, rc.Phase(m.t, elements=4), outputs={"left": rc.Final(m.c), "mean": rc.Mean(m.c)}
    )
    run = rc.simulate(process, cycles=1, tolerance={"left": 1e-3})
    assert run.outputs["left"][0] / math.exp(-24) == pytest.approx(1, rel=1e-3)
    with pytest.raises(rc.ModelError, match="Unknown output 'lift'"):
        rc.simulate(process, cycles=1, tolerance={"lift": 1e-3})


@pytest.mark.parametrize("driver", ["c", "feed"])
@pytest.mark.parametrize("shape", [lambda z: z**3 - z, lambda z: pyo.sin(z - 1)])
def test_a_root_that_moves_far_does_not_jump_two_branches(driver, shape):
    """Parallel branches, which never fold: y stays 1 above its driver."""
    m = models.one_state(models.linear, (0, 4), 1.0)
    m.feed.setub(20)
    m.y = pyo.Var(m.t, initialize=2)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: shape(m.y[t] - m.component(driver)[t]) == 0)
    process = models.process_of(m, y=rc.Mean(m.y))
    for feed in ([4, 4], [1, 7], [1, 15]):
        css = rc.solve_css(process, inputs={"feed": feed}, check_grid=False)
        assert css.outputs["y"] == pytest.approx(np.mean(feed) + 1)
    run = rc.simulate(process, cycles=8, inputs={"feed": 10}, check_grid=False)
    assert run.outputs["y"].iloc[-1] == pytest.approx(11)


@pytest.mark.parametrize("first", [1.6, 1.8, 2.0, 2.4])
def test_a_damped_oscillator_settles_in_the_basin_that_its_transient_reaches(first):
    def duffing(x, v):
        return v, x - x**3 - 0.1 * v

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, [0, 1], initialize=lambda m, t, i: (first, 0)[i])
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.law = pyo.Constraint(m.t, [0, 1], rule=lambda m, t, i: m.dc[t, i] == duffing(*m.c[t, :])[i])
    end = solve_ivp(lambda _, y: duffing(*y), (0, 300), [first, 0], rtol=1e-9, atol=1e-11).y[0, -1]
    css = rc.solve_css(single_phase(m, x=rc.Mean(m.c[:, 0])), stable=True)
    assert css.outputs["x"] == pytest.approx(end, abs=1e-4)
