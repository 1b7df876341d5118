"""Optimization, stability, continuation and sweeps."""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import pyomo_rc as rc
from tests.support import models

DECAY = np.exp(-1)


def most_mean(process, limit, **options):
    return rc.optimize_css(
        process,
        maximize=lambda v: v["mean"],
        free=["feed"],
        subject_to=lambda v: {"cap": v["end"] <= limit},
        **options,
    )


def test_optimum_and_shadow_price_of_the_linear_tank():
    best = most_mean(models.linear_tank(), 2.0)
    second = 2 * (1 + DECAY) - 4 * DECAY
    assert best.inputs["feed"] == pytest.approx([4, second], abs=1e-6)
    assert best.objective == pytest.approx((4 + second) / 2, abs=1e-6)
    assert best.shadow_prices["cap"] == pytest.approx((1 + DECAY) / 2, rel=1e-5)
    assert best.active == ("cap", "the bounds of feed[0]")


def test_a_free_duration():
    m = models.one_state(lambda m, t: m.feed[t] - m.c[t])
    best = rc.optimize_css(
        models.process_of(m, 20, duration=m.k),
        minimize=lambda v: v["k"],
        subject_to=lambda v: v["end"] <= models.tank_end(2, 0, half=0.75),
        free=["k"],
        inputs={"feed": [2, 0]},
    )
    assert best.parameters["k"] == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize(
    "limit", [lambda v: v["top"] <= 1, lambda v: [c <= 1 for c in v.profile("c")]]
)
def test_limits_along_the_cycle(tank, limit):
    best = rc.optimize_css(tank, maximize=lambda v: v["feed"][0], free=["feed"], subject_to=limit)
    assert best.profile("c").to_numpy().max() == pytest.approx(1, abs=1e-6)


def test_a_peak_can_be_pushed_up(tank):
    best = rc.optimize_css(
        tank,
        minimize=lambda v: sum(v["feed"]),
        free=["feed"],
        subject_to=lambda v: v["top"] >= 1,
        inputs={"feed": [1.5, 1]},
    )
    assert best.outputs["top"] == pytest.approx(1, abs=1e-6)


def test_an_infeasible_design_names_only_the_violated_constraint(tank):
    with pytest.raises(rc.InfeasibleError, match="meets 3 <= mean") as caught:
        rc.optimize_css(
            tank,
            minimize=lambda v: v["end"],
            free=["feed"],
            subject_to=lambda v: [v["mean"] >= 3, v["top"] <= 9],
        )
    assert "top" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maximize": lambda v: v["meen"]}, "Did you mean 'mean'"),
        ({"maximize": lambda v: v["feed"]}, "one expression"),
        ({}, "either minimize= or maximize="),
        (
            {"maximize": lambda v: v["mean"], "subject_to": lambda v: [0 <= v["end"] <= 1]},
            "one comparison",
        ),
        (
            {"maximize": lambda v: v["mean"], "bounds": {"k": (0, 1)}},
            "k has bounds but is not free",
        ),
    ],
)
def test_bad_designs(tank, arguments, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.optimize_css(tank, free=["feed"], **arguments)


def test_an_optimum_that_exploits_grid_error_warns():
    m = models.one_state(models.linear)
    coarse = rc.Process(
        m,
        rc.Phase(m.t, elements=2, points=1),
        inputs={"feed": rc.Input(m.feed, blocks=2)},
        outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c)},
    )
    with pytest.warns(rc.ResultWarning, match="depends on the grid"):
        best = rc.optimize_css(
            coarse, maximize=lambda v: v["end"], free=["feed"], subject_to=lambda v: v["mean"] <= 1
        )
    true_error = best.outputs["end"] - models.tank_end(*best.inputs["feed"])
    assert best.check_grid(50).loc["end", "error"] == pytest.approx(true_error, rel=0.05)


def test_an_optimum_with_an_empty_plant_and_one_without_bound():
    m = models.one_state(models.reacting)
    m.c.setlb(0)
    best = rc.optimize_css(models.process_of(m), minimize=lambda v: v["mean"], free=["feed"])
    assert best.inputs["feed"] == pytest.approx([0, 0], abs=1e-5)
    saturating = models.one_state(lambda m, t: m.k * (1 - m.c[t]) - m.c[t] ** 2)
    saturating.c.setlb(0)
    with pytest.raises((rc.ConvergenceError, rc.ResultWarning), match="unbounded"):
        rc.optimize_css(models.process_of(saturating, 4), maximize=lambda v: v["mean"], free=["k"])


def test_a_branch_is_accurate_where_its_states_are_small():
    m = models.one_state(lambda m, t: m.k * (1 - m.c[t]) - m.c[t] ** 2)
    table = rc.continue_css(models.process_of(m, 2), vary="k", between=(1e-6, 1e3)).table
    k = table["k"].to_numpy()
    assert table["mean"].to_numpy() == pytest.approx((np.sqrt(k**2 + 4 * k) - k) / 2, rel=1e-5)


def test_an_unstable_optimum_warns():
    with pytest.warns(rc.ResultWarning, match="not a stable"):
        best = rc.optimize_css(
            models.bistable(),
            minimize=lambda v: (v["mean"] - 0.1) ** 2,
            free=["bias"],
            start={"c": 0},
        )
    assert not best.stable


def test_gains_match_the_closed_form():
    gains = rc.solve_css(models.linear_tank(), inputs={"feed": [2, 0]}).gains()
    assert gains.loc["end", ["feed[0]", "feed[1]"]].tolist() == pytest.approx(
        np.array([DECAY, 1]) / (1 + DECAY)
    )
    assert gains.loc["mean", "k"] == pytest.approx(-1)


def mathieu(a):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, np.pi))
    m.x, m.v = pyo.Var(m.t, initialize=0.1), pyo.Var(m.t, initialize=0)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.force = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -(a - 2 * pyo.cos(2 * t)) * m.x[t])
    return rc.Process(m, rc.Phase(m.t, elements=40))


def test_mathieu_multipliers():
    assert rc.solve_css(mathieu(1.8591080725)).multipliers.sum() == pytest.approx(-2, abs=1e-6)
    with pytest.warns(rc.ResultWarning, match="not isolated"):
        css = rc.solve_css(mathieu(-0.4551386041))
    assert not css.stable


@pytest.mark.parametrize(("guess", "stable"), [(-1, True), (0, False), (1, True)])
def test_start_selects_each_of_three_steady_states(guess, stable):
    css = rc.solve_css(models.bistable(), start={"c": guess})
    assert css.outputs["mean"] == pytest.approx(guess, abs=0.01)
    assert css.stable == stable


def test_continuation_finds_both_folds():
    def at_fold(unknowns):
        """For (c, bias): the cycle closes, and the logarithm of its multiplier is 0."""

        def slope(t, x):
            return [x[0] - x[0] ** 3 + unknowns[1] + 0.3 * np.sin(2 * np.pi * t), 1 - 3 * x[0] ** 2]

        start = [unknowns[0], 0]
        return solve_ivp(slope, (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1] - start

    fold = abs(fsolve(at_fold, [0.55, -0.38])[1])
    branch = rc.continue_css(models.bistable(), vary="bias", between=(-1, 1))
    assert sorted(branch.folds["bias"]) == pytest.approx([-fold, fold], abs=1e-6)
    table = branch.table
    assert sorted(table["bias"].iloc[[0, -1]]) == pytest.approx([-1, 1])
    first, second = branch.folds.index
    assert not table["stable"][first : second + 1].any() and table["stable"][:first].all()
    assert not branch.css(first + 2).stable


def test_a_closed_branch_ends_where_it_began():
    m = models.one_state(lambda m, t: 1 - m.k**2 - m.c[t] ** 2, start=1)
    m.k = 0.2
    branch = rc.continue_css(models.process_of(m, 2), vary="k", between=(-2, 2))
    assert sorted(branch.folds["k"]) == pytest.approx([-1, 1], abs=1e-6)


def steady(process, feed, k):
    return rc.solve_css(process, inputs={"feed": feed}, parameters={"k": k})


def assert_sweep(**options):
    table = rc.sweep(steady, {"feed": [1, 9, 2], "k": [1, 2]}, build=models.linear_tank, **options)
    failed = table["feed"] == 9
    assert table["error"].notna().tolist() == failed.tolist()
    assert "outside its bounds" in table["error"][2]
    assert table["mean"][~failed].tolist() == pytest.approx(
        (table["feed"] / table["k"])[~failed].tolist()
    )


def test_a_sweep_keeps_the_cases_around_a_failed_one():
    assert_sweep(workers=1)
    assert rc.sweep(lambda x: {"x": 2 * x}, {"x": [3]}).loc[0, ["x", "x_result"]].tolist() == [3, 6]


@pytest.mark.slow
def test_a_sweep_on_local_workers_survives_a_crash():
    assert_sweep(workers=2)
    table = rc.sweep(lambda x: os._exit(1) if x == 1 else 2 * x, {"x": [0, 1, 2]}, workers=2)
    assert table["result"].fillna(-1).tolist() == [0, -1, 4]
    assert "died" in table["error"][1]


@pytest.mark.slow
def test_a_sweep_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_sweep(client=client)
        table = rc.sweep(lambda x: os.getpid(), {"x": range(4)}, client=client)
        assert set(table["result"]) <= set(client.run(os.getpid).values())


def test_a_sweep_refuses_to_send_a_process(tank):
    with pytest.raises(rc.ModelError, match="cannot be sent"):
        rc.sweep(lambda k: steady(tank, 1, k), {"k": [1, 2]}, workers=2)
