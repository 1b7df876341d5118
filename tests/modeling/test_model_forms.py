"""Initial conditions, signals and limits in time, tables, units, and the printed summary."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import pyomo_rc as rc
from tests.support import model_forms
from tests.support.models import linear, one_state, process_of


@pytest.mark.slow
def test_a_sample_of_random_models_agrees_or_is_refused_by_name():
    outcomes = [model_forms.judge(seed) for seed in range(60)]
    assert set(outcomes) == {"agrees", "refused"} and outcomes.count("refused") < 15


def decaying(add):
    m = one_state(lambda m, t: -m.c[t])
    m.first = pyo.Param(initialize=5.0, mutable=True)
    add(m)
    outputs = {"end": rc.Final(m.c)}
    return rc.Process(m, rc.Phase(m.t), outputs=outputs, parameters={"first": m.first})


def test_a_fit_follows_a_parameter_in_an_initial_condition():
    process = decaying(lambda m: m.add_component("start", pyo.Constraint(expr=m.c[0] == m.first)))
    record = pd.DataFrame({"end": 8 * np.exp(-2.0 * np.arange(1, 4))})
    fit = rc.fit_parameters(process, record, estimate=["first"], start={}, noise=0.01)
    assert fit.parameters["first"] == pytest.approx(8, rel=1e-5)


def test_conditions_that_contradict_stop_a_run_but_not_a_steady_state():
    process = decaying(lambda m: (m.c[0].fix(1), m.dc[0].fix(0)))
    with pytest.raises(rc.ModelError, match=r"cannot all hold: balance\[0\] .* c\[0\] = 1"):
        rc.simulate(process, cycles=1)
    assert rc.solve_css(process).outputs["end"] == pytest.approx(0, abs=1e-9)


def test_a_condition_in_a_later_phase_warns():
    m = pyo.ConcreteModel()
    for name in ("fill", "drain"):
        m.add_component(name, b := pyo.Block())
        b.t = ContinuousSet(bounds=(0, 1))
        b.c = pyo.Var(b.t)
        b.dc = DerivativeVar(b.c)
        b.law = pyo.Constraint(b.t, rule=lambda b, t: b.dc[t] == 1 - b.c[t])
        b.c[0].fix(0)
    with pytest.warns(rc.ResultWarning, match=r"^drain.c\[0\] = 0 is ignored.*carry"):
        rc.Process(m, [rc.Phase(m.fill.t), rc.Phase(m.drain.t)])


def maximize_mean(m, blocks=1, **options):
    process = process_of(m, blocks=blocks)
    return rc.optimize_css(process, maximize=lambda v: v["mean"], free=["feed"], **options)


FIRST_LIMITS = {
    "constraint": lambda m: m.add_component("limit", pyo.Constraint(expr=m.c[0] <= 1.5)),
    "rule": lambda m: m.add_component(
        "limit", pyo.Constraint(m.t, rule=lambda m, t: m.c[t] <= (1.5 if t == 0 else 9))
    ),
    "bound": lambda m: m.c[0].setub(1.5),
    "bound at the end": lambda m: m.c[2].setub(1.5),
    "on the input": lambda m: m.add_component("limit", pyo.Constraint(expr=m.feed[0] <= 1.5)),
}


@pytest.mark.parametrize("form", FIRST_LIMITS)
def test_a_limit_at_one_point_holds_in_a_design_and_is_never_dropped(form):
    m = one_state(linear)
    FIRST_LIMITS[form](m)
    assert maximize_mean(m).objective == pytest.approx(1.5, abs=1e-6)
    expected_complaint = (
        pytest.raises(rc.ModelError, match="upper limit")
        if "input" in form
        else pytest.warns(rc.ResultWarning, match="breaks the upper limit.* by 0.5")
    )
    with expected_complaint:
        rc.solve_css(process_of(m), inputs={"feed": 2})


def link(m):
    m.extra = pyo.Constraint(
        m.t, rule=lambda m, t: m.c[0] == m.c[2] if t == 0 else pyo.Constraint.Skip
    )


def limit_on_a_slope(m):
    m.extra = pyo.Constraint(expr=m.dc[0] <= 1)


def choice(m):
    m.extra = Disjunction(expr=[[m.feed[2] <= 1], [m.feed[2] >= 2]])


def special_set(m):
    m.extra = pyo.SOSConstraint(var=m.feed, sos=1)


def constant_unknown(m):
    m.extra = pyo.Var()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.extra == m.c[t])


def one_sided_table(m):
    m.y = pyo.Var(m.t)
    m.extra = pyo.Piecewise(
        m.t, m.y, m.feed, pw_pts=[0, 1, 4], f_rule=[0, 1, 9], pw_constr_type="LB"
    )


def table_in_time(m):
    m.y = pyo.Var(m.t)
    m.extra = pyo.Piecewise(
        m.t,
        m.y,
        m.feed,
        pw_pts=[0, 1, 4],
        f_rule=lambda m, t, x: x**2 + t * (2 - t),
        pw_constr_type="EQ",
    )


@pytest.mark.parametrize(
    "fault",
    [link, limit_on_a_slope, choice, special_set, constant_unknown, one_sided_table, table_in_time],
)
def test_what_cannot_be_honoured_is_refused_by_name(fault):
    m = one_state(linear)
    fault(m)
    with pytest.raises(rc.ModelError, match="extra"):
        process_of(m)


@pytest.mark.parametrize("form", ["table", "assigned", "fixed"])
def test_a_step_between_two_time_points_is_refused(form):
    """The model does not say when in its first hour the supply stops."""
    m, values = one_state(), {0: 3.0, 1: 0.0, 2: 0.0}
    m.t.add(1)
    if form == "fixed":
        m.supply = pyo.Var(m.t, initialize=values)
        m.supply.fix()
    else:
        m.supply = pyo.Param(m.t, initialize=values if form == "table" else 3.0, mutable=True)
        m.supply.store_values(values)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc[t] == m.supply[t] + m.feed[t] - m.k * m.c[t]
    )
    with pytest.raises(rc.ModelError, match="supply .* no value between them"):
        process_of(m)


def capped(form):
    """The feed is at most 1 in the middle half of the cycle, and at most 3 otherwise."""

    def cap(t):
        return 1 if 0.5 <= t < 1.5 else 3

    m = one_state()
    m.del_component(m.feed)
    m.feed = pyo.Var(
        m.t, initialize=0.5, bounds=lambda _, t: (0, cap(t) if form == "bounds" else 3)
    )
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == linear(m, t))
    if form == "inequality":
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= cap(t))
    elif form == "skipped":
        m.cap = pyo.Constraint(
            m.t, rule=lambda m, t: m.feed[t] <= 1 if cap(t) == 1 else pyo.Constraint.Skip
        )
    return m


@pytest.mark.parametrize("form", ["bounds", "inequality", "skipped"])
def test_limits_in_time_hold_per_block_in_solves_designs_and_controllers(form):
    assert maximize_mean(capped(form), 4).inputs["feed"] == pytest.approx([3, 1, 1, 3], abs=1e-5)
    process = process_of(capped(form), blocks=4)
    with pytest.raises(rc.ModelError, match=r"broken by 1 at feed\[2\] = 2"):
        rc.solve_css(process, inputs={"feed": [3, 1, 2, 3]})
    run = rc.run_closed_loop(
        process, rc.RepetitiveController(process, setpoints={"mean": 9}), cycles=5
    )
    assert run.inputs["feed"][4] == pytest.approx([3, 1, 1, 3], abs=1e-4)


def test_a_bound_follows_its_parameter():
    m = one_state(linear)
    m.top = pyo.Param(initialize=3.0, mutable=True)
    m.feed.setub(m.top)
    process = rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"mean": rc.Mean(m.c)},
        parameters={"top": m.top},
    )
    best = rc.optimize_css(
        process, maximize=lambda v: v["mean"], free=["feed"], parameters={"top": 5}
    )
    assert best.objective == pytest.approx(5, abs=1e-6)


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, t: float(t < pyo.value(m.k)) - m.k * m.c[t],
        lambda m, t: math.exp(pyo.value(m.k)) - m.k * m.c[t],
        lambda m, t: math.sin(m.k.value * t) - m.c[t],
    ],
)
def test_a_parameter_that_a_rule_has_read_cannot_be_changed(rule):
    process = process_of(one_state(rule))
    rc.solve_css(process)
    with pytest.raises(rc.ModelError, match="k cannot be changed: the rule of balance"):
        rc.solve_css(process, parameters={"k": 1.6})


def test_a_parameter_in_no_equation_is_reported():
    process = process_of(one_state(lambda m, t: m.feed[t] - m.c[t]))
    with pytest.warns(rc.ResultWarning, match="Changing k has no effect"):
        rc.solve_css(process, parameters={"k": 2})
    assert "k (no equation depends on it)" in str(process)


def test_an_integer_input_is_not_relaxed():
    m = one_state(linear)
    m.feed.domain = pyo.Integers
    with pytest.raises(rc.ModelError, match="feed is an integer"):
        maximize_mean(m)
    with pytest.raises(rc.ModelError, match="outside Integers"):
        rc.solve_css(process_of(m), inputs={"feed": 0.5})


def test_a_table_serves_both_views():
    m = one_state()
    m.c.setlb(0), m.c.setub(3)
    m.y = pyo.Var(m.t)
    m.table = pyo.Piecewise(m.t, m.y, m.c, pw_pts=[0, 1, 3], f_rule=[0, 1, 9], pw_constr_type="EQ")
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.y[t])
    assert rc.solve_css(process_of(m), inputs={"feed": 0.5}).outputs["mean"] == pytest.approx(0.5)
    assert maximize_mean(m, inputs={"feed": 2}).objective == pytest.approx(1.75)


def test_a_duration_that_is_no_time_is_refused():
    m = one_state()
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x, units=pyo.units.s**-1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t] - m.x[t])
    with pytest.raises(rc.ModelError, match="is not a time"):
        rc.Process(m, rc.Phase(m.t, duration=2 * pyo.units.kg), inputs={"feed": rc.Input(m.feed)})


def test_printing_shows_what_was_understood():
    m = one_state(linear)
    m.dc[0].fix(0)
    m.cost = pyo.Objective(expr=m.c[2])
    m.hot, m.old = (pyo.Constraint(m.t, rule=lambda m, t: m.c[t] <= 7) for _ in range(2))
    m.old.deactivate()
    lines = dict(line.strip().partition(": ")[::2] for line in str(process_of(m)).splitlines())
    assert lines["Phase t"] == "duration 2, 10 elements" and lines["1 states"] == "c"
    assert lines["Inputs"] == "feed = [1. 1.]" and lines["Outputs"].startswith("mean, end")
    assert lines["Initial conditions (a steady state replaces them)"] == "dc[0] = 0"
    assert lines["Limits that hold in optimize_css, and warn elsewhere"] == "the upper limit of hot"
    assert lines["Ignored"] == "the objective cost, old (deactivated)"


def test_a_breakdown_names_the_variables_in_its_equation():
    m = one_state(lambda m, t: -1.0, start=1)
    m.y = pyo.Var(m.t)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == pyo.log(m.c[t]))
    with pytest.raises(rc.ModelError, match="equation root .* from c = .*, y = "):
        rc.simulate(process_of(m), cycles=1)


def test_equal_bounds_at_the_first_point_are_an_initial_condition():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, bounds=lambda m, t: (2, 2) if t == 0 else (None, None))
    m.dx = DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    run = rc.simulate(rc.Process(m, rc.Phase(m.t), outputs={"x": rc.Final(m.x)}), cycles=1)
    assert run.outputs["x"][0] == pytest.approx(2 / np.e)


def test_a_duration_in_other_units_than_the_rates_needs_a_unit_of_time():
    m = one_state(linear)
    m.period = pyo.Param(initialize=1, units=pyo.units.hr, mutable=True)
    m.speed = pyo.Param(initialize=1, units=pyo.units.m / pyo.units.s, mutable=True)
    with pytest.raises(rc.ModelError, match="is in h, but speed uses s"):
        process_of(m, duration=m.period)


def test_a_rule_that_looks_at_time_only_on_a_finer_grid_is_still_found():
    def build(factor=1):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.x = pyo.Var(m.t, range(4 * factor), initialize=0.0)
        m.dx = DerivativeVar(m.x, wrt=m.t)
        m.law = pyo.Constraint(
            m.t, range(4 * factor), rule=lambda m, t, k: m.dx[t, k] == (t if factor > 1 else 1)
        )
        return rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.x[:, 0])}, refine=build)

    run = rc.simulate(build().refined(2), cycles=1, check_grid=False)
    assert run.outputs["end"][0] == pytest.approx(0.5)
