"""The search for a design: its methods, starts, limits in time, fronts and scenarios."""

import _thread
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_rc as rc
from flowsheets import smb
from pyomo_rc.steady.design import sqp
from pyomo_rc.steady.design.goal import Goal
from tests.support import models, smb_designs

METHODS = pytest.mark.parametrize("method", ["shooting", "simultaneous"])
DECAY = np.exp(-1)
slow = pytest.mark.slow


def least_feed(process, rule, **options):
    """The linear tank's mean is its mean feed / k, so the cost is 2 (k bound)²."""
    return rc.optimize_css(
        process,
        minimize=lambda v: sum(f**2 for f in v["feed"]),
        free=["feed"],
        subject_to=lambda v: {"spec": rule(v)},
        **options,
    )


def residual(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max(-min(row.lslack(), row.uslack()) for row in rows)


@METHODS
@pytest.mark.parametrize(
    "rule",
    [
        lambda v: v["mean"] >= 1,
        lambda v: v["mean"] >= v["k"],
        lambda v: 1 - v["mean"] <= 0,
        lambda v: -v["mean"] <= -1,
        lambda v: v["k"] == v["mean"],
    ],
)
def test_a_price_has_one_sign_however_the_constraint_is_written(linear, method, rule):
    best = least_feed(linear, rule, inputs={"feed": [3, 0.2]}, method=method)
    assert best.shadow_prices["spec"] == pytest.approx(4, abs=1e-4)
    assert best.active == ("spec",)


def test_a_price_between_two_settings_has_one_sign_too(linear):
    rules = [
        lambda v: v["feed"][1] - v["feed"][0] >= 1,
        lambda v: v["feed"][0] - v["feed"][1] <= -1,
        lambda v: v["feed"][0] + 1 <= v["feed"][1],
    ]
    prices = [least_feed(linear, rule).shadow_prices["spec"] for rule in rules]
    assert prices == pytest.approx([2] * 3, abs=1e-5)  # the cost is bound²


@pytest.mark.parametrize("limit", ["peak", "profile", "bound", "constraint", "slope"])
def test_both_methods_agree_on_limits_along_the_cycle(limit):
    m = models.one_state(models.reacting)
    if limit == "bound":
        m.c.setub(1)
    elif limit in ("constraint", "slope"):
        body = (lambda t: m.c[t] ** 2) if limit == "constraint" else (lambda t: m.dc[t] + m.c[t])
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: body(t) <= 1)
    process = models.process_of(m, blocks=5, top=rc.Peak(m.c), duration=2 * m.k)
    rules = {"peak": lambda v: v["top"] <= 1, "profile": lambda v: [c <= 1 for c in v.profile("c")]}
    first, second = (
        rc.optimize_css(
            process,
            minimize=lambda v: (
                sum((f - 0.7 * j) ** 2 for j, f in enumerate(v["feed"])) + (v["k"] - 1) ** 2
            ),
            subject_to=lambda v: {"cap": rules[limit](v) if limit in rules else None},
            free=["feed", "k"],
            bounds={"k": (0.5, 2)},
            method=method,
            check_grid=False,
        )
        for method in ("shooting", "simultaneous")
    )
    assert first.objective == pytest.approx(second.objective, rel=1e-5) and first.objective > 1e-3
    assert first.inputs["feed"] == pytest.approx(second.inputs["feed"], abs=2e-3)
    assert first.shadow_prices.tolist() == pytest.approx(second.shadow_prices.tolist(), rel=1e-3)
    assert {name for name in first.active if "feed" not in name} == {
        name for name in second.active if "feed" not in name
    }
    assert residual(first.model) < 1e-6


@METHODS
def test_a_store_that_must_balance(method):
    m = models.one_state(lambda m, t: m.k - 100 + 20 * np.sin(np.pi * t / 12), (0, 24))
    m.c.setlb(0)
    process = rc.Process(m, rc.Phase(m.t), outputs={"top": rc.Peak(m.c)}, parameters={"k": m.k})
    with pytest.warns(rc.ResultWarning, match="not isolated|not a stable"):
        best = rc.optimize_css(process, minimize=lambda v: v["top"], free=["k"], method=method)
    assert best.parameters["k"] == pytest.approx(100, abs=1e-5)
    assert best.objective == pytest.approx(2 * 20 * 12 / np.pi, rel=1e-4)


@METHODS
def test_a_car_that_starts_at_rest(method):
    m = models.one_state(span=(0, 1), start=0)
    m.c.setlb(0), m.c.setub(150), m.feed.setlb(-3), m.feed.setub(1)
    m.speed = pyo.Var(m.t, bounds=(0, None), initialize=0)
    m.push = DerivativeVar(m.speed)
    m.moving = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.speed[t])
    m.driving = pyo.Constraint(m.t, rule=lambda m, t: m.push[t] == m.feed[t])
    process = rc.Process(
        m,
        rc.Phase(m.t, elements=4, duration=10 * m.k, carry=[(m.c[0], 0), (m.speed[0], 0)]),
        inputs={"push": rc.Input(m.feed, blocks=4, value=0)},
        outputs={"way": rc.Final(m.c), "speed": rc.Final(m.speed)},
        parameters={"k": m.k},
    )
    best = rc.optimize_css(
        process,
        minimize=lambda v: 10 * v["k"],
        subject_to=lambda v: {"way": v["way"] == 100, "stop": v["speed"] == 0},
        free=["push", "k"],
        method=method,
    )
    assert best.objective == pytest.approx(np.sqrt(800 / 3), rel=1e-6)
    assert best.shadow_prices["way"] == pytest.approx(best.objective / 200, rel=1e-3)


@pytest.mark.parametrize(("first", "bound"), [(0, 2e-9), (1e-9, 2)])
def test_a_start_on_another_scale_than_the_optimum(linear, first, bound):
    best = least_feed(linear, lambda v: v["mean"] >= bound, inputs={"feed": first})
    assert best.inputs["feed"] == pytest.approx([bound, bound], rel=1e-3)


def test_a_start_without_slope_is_left():
    m = models.one_state(lambda m, t: pyo.exp(-10 * (m.feed[t] - 3) ** 2) - m.c[t])
    best = rc.optimize_css(
        models.process_of(m, 2, blocks=1),
        minimize=lambda v: v["feed"],
        subject_to=lambda v: v["mean"] >= 0.5,
        free=["feed"],
        inputs={"feed": 0.3},
    )
    assert best.objective == pytest.approx(3 - np.sqrt(np.log(2) / 10), abs=1e-6)


def test_constant_inputs_are_left_where_cycling_them_pays():
    m = models.one_state(lambda m, t: m.feed[t] ** 2 - m.c[t])
    best = rc.optimize_css(
        models.process_of(m),
        maximize=lambda v: v["mean"],
        subject_to=lambda v: sum(v["feed"]) == 2,
        free=["feed"],
    )
    assert sorted(best.inputs["feed"]) == pytest.approx([0, 2], abs=1e-6)


def test_a_failed_search_falls_back_on_the_other_method(linear, monkeypatch):
    monkeypatch.setattr(sqp, "_MAX_ITERATIONS", 0)
    assert least_feed(linear, lambda v: v["mean"] >= 2).objective == pytest.approx(8, abs=1e-5)
    with pytest.raises(rc.ConvergenceError, match="no optimum"):
        least_feed(linear, lambda v: v["mean"] >= 2, method="shooting")


def test_passing_the_default_solver_leaves_the_method_open(linear):
    best = least_feed(linear, lambda v: v["mean"] >= 2, solver=None, method="shooting")
    assert best.objective == pytest.approx(8, abs=1e-5)


def test_a_named_solver_gets_the_periodic_model(linear, monkeypatch):
    monkeypatch.delattr(sqp.SqpSearch, "run")
    best = least_feed(linear, lambda v: v["mean"] >= 2, solver="pounce")
    assert best.objective == pytest.approx(8, abs=1e-5)


def two_hills():
    m = models.one_state(
        lambda m, t: (
            pyo.exp(-4 * (m.feed[t] - 1) ** 2) + 2 * pyo.exp(-4 * (m.feed[t] - 3.2) ** 2) - m.c[t]
        )
    )
    return rc.Process(
        m,
        rc.Phase(m.t, elements=2),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"mean": rc.Mean(m.c)},
        refine=two_hills,
    )


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=slow)])
def test_several_starts_report_the_distinct_optima(workers, tmp_path):
    goal = {"maximize": lambda v: v["mean"], "free": ["feed"]}
    assert rc.optimize_css(two_hills(), **goal).objective == pytest.approx(1, abs=1e-6)
    best = rc.optimize_css(two_hills(), **goal, starts=8, workers=workers)
    assert best.objective == pytest.approx(2, abs=1e-6) and best.optima["starts"].sum() == 8
    assert best.optima["feed"].tolist() == pytest.approx([3.2, 1], abs=1e-3)
    best.save(tmp_path / "best.json")
    assert rc.load(tmp_path / "best.json").optima.equals(best.optima)


def test_a_front_matches_its_closed_form_and_keeps_a_failed_level(linear):
    levels = np.array([2, 5, 1, 3, 0.0])
    with pytest.warns(rc.ResultWarning, match="1 of 5 points"):
        front = rc.pareto_front(
            linear,
            minimize=lambda v: sum(f**2 for f in v["feed"]),
            free=["feed"],
            at_least={"mean": levels},
        )
    assert "InfeasibleError" in front["error"][1] and front["mean_bound"].tolist() == list(levels)
    assert front["objective"].drop(1).tolist() == pytest.approx(
        2 * np.delete(levels, 1) ** 2, abs=1e-6
    )
    assert front["mean_price"].drop(1).tolist() == pytest.approx(4 * np.delete(levels, 1), abs=1e-3)
    assert len(rc.plot_pareto(front, "mean", "objective").axes[0].lines[0].get_xdata()) == 4


def test_the_worst_scenario_sets_the_design(linear):
    best = least_feed(linear, lambda v: v["mean"] >= 1, scenarios=[{"k": 0.9}, {"k": 1.2}])
    assert best.inputs["feed"] == pytest.approx([1.2, 1.2], abs=1e-5) and best.parameters["k"] == 1
    assert best.shadow_prices["spec"] == pytest.approx(4 * 1.2**2, rel=1e-4)


def test_scenarios_are_drawn_from_a_fit(linear):
    data = rc.read_data(rc.simulate(linear, cycles=30, start=rc.solve_css(linear)), linear)
    data = data.filter(regex="feed|mean")
    data["mean"] += np.random.default_rng(0).normal(0, 0.02, 30)
    fit = rc.fit_parameters(linear, data, estimate=["k"], noise=0.02)
    drawn = [scenario["k"] for scenario in fit.draw(2000)]
    assert np.std(drawn) == pytest.approx(0.02 / np.sqrt(30), rel=0.1)
    best = least_feed(linear, lambda v: v["mean"] >= 1, scenarios=fit.draw(5))
    assert best.inputs["feed"][0] == pytest.approx(max(drawn[:5]), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "shoting"}, "Did you mean 'shooting'"),
        ({"method": "shooting", "solver": "pounce"}, "uses no NLP solver"),
        ({"time_limit": 0}, "time_limit"),
        ({"starts": 0}, "starts"),
        ({"scenarios": [{"feed": 1}]}, "is free"),
        ({"scenarios": {"k": [1, 2]}}, "list of dicts"),
    ],
)
def test_bad_options(linear, options, message):
    with pytest.raises(rc.ModelError, match=message):
        least_feed(linear, lambda v: v["mean"] >= 1, **options)


def powerfeed(**options):
    plant = smb.build(layout=(1, 1, 1, 1), blocks=dict.fromkeys(smb_designs.FLOWS, 10))
    return lambda: rc.optimize_css(
        plant,
        maximize=lambda v: v["throughput"],
        subject_to=lambda v: v["extract_purity"] >= 0.7,
        free=smb_designs.FLOWS,
        **options,
    )


@slow
@METHODS
def test_a_search_that_is_cut_short_holds_its_best_feasible_point(
    method, capsys, monkeypatch, ctrl_c
):
    evaluate = Goal.evaluate  # slowed, so that no machine is done in time
    monkeypatch.setattr(Goal, "evaluate", lambda *given: time.sleep(0.1) or evaluate(*given))
    with pytest.raises(rc.ConvergenceError, match="time limit") as caught:
        powerfeed(method=method, time_limit=1.5, progress=True)()
    assert caught.value.partial.outputs["extract_purity"] >= 0.7 - sqp.FEASIBLE
    assert "Design" in capsys.readouterr().err
    search = powerfeed(method=method)
    threading.Timer(1.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as interrupt:
        search()
    assert interrupt.value.partial.objective > 1.499


@slow
@pytest.mark.filterwarnings("ignore:.* reaches .*, outside its bounds:pyomo_rc.ResultWarning")
def test_both_methods_agree_on_an_smb_from_a_rough_start():
    process, arguments, _ = smb_designs.design(8)
    first = rc.optimize_css(process, **arguments)
    second = rc.optimize_css(process, **arguments, inputs=first.inputs * 1.01, solver="pounce")
    assert first.objective == pytest.approx(second.objective, rel=1e-5)
    assert first.active == second.active and residual(first.model) < 1e-6
    assert first.shadow_prices.tolist() == pytest.approx(second.shadow_prices.tolist(), rel=2e-3)


@slow
def test_a_design_with_a_margin_holds_on_plants_within_it():
    plant, nominal, robust = smb_designs.with_and_without_margin()
    assert smb_designs.share_on_specification(plant, robust, 20) == 1
    assert smb_designs.share_on_specification(plant, nominal, 20) < 0.5


@slow
@pytest.mark.filterwarnings("ignore:.* reaches .*, outside its bounds:pyomo_rc.ResultWarning")
@pytest.mark.filterwarnings("ignore:The optimum depends on the grid:pyomo_rc.ResultWarning")
@pytest.mark.parametrize("seed", [7, 21])
def test_ripples_from_the_grid_drive_no_search_below_its_start(seed):
    start, optimum = smb_designs.with_dead_volume(seed)
    assert optimum >= start
