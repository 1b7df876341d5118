"""Models as users write them: each gives the right answer, or an error that names the fix."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

import pyomo_rc as rc
from tests.support.models import (
    linear,
    linear_tank,
    one_state,
    periodic_orbit,
    process_of,
    tank_end,
)

FEED = {"feed": [2, 0]}


def end_of(process, name="end"):
    """Solve for an output by both methods, so that the periodic Pyomo model is checked too."""
    inputs = FEED if "feed" in process.inputs else None
    css = rc.solve_css(process, inputs=inputs)
    rows = css.model.component_data_objects(pyo.Constraint, active=True)
    sizes = np.abs(css.state).max() + 1
    assert max(abs(pyo.value(r.body) - r.ub) for r in rows if r.equality) < 1e-7 * sizes
    other = rc.solve_css(process, inputs=inputs, method="simultaneous")
    assert other.outputs[name] == pytest.approx(css.outputs[name], rel=1e-6)
    return css.outputs[name]


def assert_is_the_tank(process):
    assert end_of(process) == pytest.approx(tank_end(2, 0), abs=1e-6)


def test_time_after_a_tuple_valued_set():
    m = one_state()
    m.del_component(m.dc)
    m.del_component(m.c)
    m.pairs = pyo.Set(initialize=[("a", 1), ("b", 2)])
    m.x = pyo.Var(m.pairs, m.t, initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.balance = pyo.Constraint(
        m.pairs, m.t, rule=lambda m, n, k, t: m.dx[n, k, t] == m.feed[t] - k * m.x[n, k, t]
    )
    m.c = pyo.Reference(m.x["a", 1, :])
    assert_is_the_tank(process_of(m))


def test_time_indexed_blocks():
    m = one_state()

    @m.Block(m.t)
    def reaction(b, t):
        b.rate = pyo.Var()
        b.law = pyo.Constraint(expr=b.rate == b.model().k * b.model().c[t])

    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.reaction[t].rate)
    assert_is_the_tank(process_of(m))


def test_time_that_starts_late_and_enters_the_equations():
    m = one_state(lambda m, t: math.sin(math.pi * t) - m.c[t], span=(3, 5))
    process = rc.Process(m, rc.Phase(m.t, elements=30), outputs={"end": rc.Final(m.c)})
    assert end_of(process) == pytest.approx(math.pi / (1 + math.pi**2), abs=1e-6)


def test_named_expressions_and_units():
    m = one_state()
    m.rate = pyo.Param(initialize=1, units=1 / pyo.units.s, mutable=True)
    m.loss = pyo.Expression(m.t, rule=lambda m, t: m.rate * m.c[t] * pyo.units.mol)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.loss[t] * pyo.units.s / pyo.units.mol
    )
    m.height = pyo.Var(m.t, units=pyo.units.m)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.height[t] == m.c[t] * pyo.units.m)
    process = process_of(m, height=rc.Mean(m.height))
    assert_is_the_tank(process)
    assert process.units["height"] == "m"


def add_inactive(m):
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == 5)
    m.other.deactivate()


def add_objective(m):
    m.cost = pyo.Objective(expr=m.c[2] ** 2)


def add_initial_constraint(m):
    m.first = pyo.Constraint(expr=m.c[0] == 3)


def clear_values(m):
    for variable in m.c.values():
        variable.value = None


@pytest.mark.parametrize(
    "leftover",
    [add_inactive, add_objective, add_initial_constraint, lambda m: m.c[0].fix(3), clear_values],
)
def test_leftovers_do_not_change_the_answer(leftover):
    m = one_state(linear)
    leftover(m)
    assert_is_the_tank(process_of(m))


@pytest.mark.parametrize("expanded", [False, True])
def test_arcs(expanded):
    m = one_state()
    m.received = pyo.Var(m.t)
    m.pump, m.inlet = Port(initialize={"flow": m.feed}), Port(initialize={"flow": m.received})
    m.pipe = Arc(source=m.pump, destination=m.inlet)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.received[t] - m.c[t])
    if expanded:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert_is_the_tank(process_of(m))


@pytest.mark.parametrize("kind", ["fixed", "param", "fixed by rule", "param by rule"])
def test_given_signals_hold_between_their_time_points(kind):
    m = one_state()
    values = (lambda m, t: t) if "rule" in kind else {0: 1.0, 2: 1.0}
    m.extra = (pyo.Var if "fixed" in kind else pyo.Param)(m.t, initialize=values)
    if "fixed" in kind:
        m.extra.fix()
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == linear(m, t) + m.extra[t])
    added = 1 + 2 * math.exp(-2) / (1 - math.exp(-2)) if "rule" in kind else 1
    assert end_of(process_of(m)) == pytest.approx(tank_end(2, 0) + added, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*in space is unknown")
def test_a_model_already_discretized_in_space():
    m = one_state(lambda m, t: -m.c[t])
    m.z = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, m.z, initialize=0)
    m.dt, m.dz = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.x, wrt=m.z)
    m.flow = pyo.Constraint(
        m.t,
        m.z,
        rule=lambda m, t, z: (
            m.x[t, 0] == m.feed[t] if z == 0 else m.dt[t, z] == -m.dz[t, z] - m.x[t, z]
        ),
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=4)
    css = rc.solve_css(process_of(m, outlet=rc.Mean(m.x[:, 1])), inputs=FEED)
    assert css.outputs["outlet"] == pytest.approx(0.8**4, abs=1e-8)
    assert end_of(process_of(m, outlet=rc.Mean(m.x[:, 1])), "outlet") == pytest.approx(0.8**4)


def test_derivatives_times_states_and_several_in_one_equation():
    m = one_state()
    m.y = pyo.Var(m.t, initialize=0)
    m.dy = DerivativeVar(m.y)
    m.first = pyo.Constraint(
        m.t, rule=lambda m, t: (1 + m.c[t]) * m.dc[t] + m.dy[t] == linear(m, t)
    )
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.c[t] - m.y[t])

    def slope(t, x):
        return [(2 * (t < 1) - 2 * x[0] + x[1]) / (1 + x[0]), x[0] - x[1]]

    assert end_of(process_of(m, 20)) == pytest.approx(
        periodic_orbit(slope, (0, 2), [1, 1])[0], abs=1e-6
    )


@pytest.mark.usefixtures("either_path")
def test_states_tied_to_each_other():
    m = one_state()
    m.twice, m.exchange = pyo.Var(m.t, initialize=0), pyo.Var(m.t)
    m.rate = DerivativeVar(m.twice)
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.twice[t] == 2 * m.c[t])
    m.taken = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.exchange[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == 3 * linear(m, t) - m.exchange[t])
    assert_is_the_tank(process_of(m))


@pytest.mark.usefixtures("either_path")
def test_a_draining_tank_starts_from_empty():
    process = process_of(one_state(lambda m, t: m.feed[t] - pyo.sqrt(m.c[t]), start=None))
    assert rc.solve_css(process, inputs={"feed": 2}).outputs["end"] == pytest.approx(4)


def test_abs():
    process = process_of(one_state(lambda m, t: m.feed[t] - abs(m.c[t])))
    assert_is_the_tank(process)


@pytest.mark.parametrize(
    "where", ["rule", "Expr_if", "Expr_if on a Param", "Param", "mutable", "Var"]
)
@pytest.mark.parametrize("strict", [False, True])
def test_a_switch_in_time_on_an_element_edge(where, strict):
    def on(t, limit=1):
        return t < limit if strict else t <= limit

    m = one_state()
    signals = {
        "rule": lambda m, t: 2 * on(t),
        "Expr_if": lambda m, t: pyo.Expr_if(on(t), 2, 0),
        "Expr_if on a Param": lambda m, t: pyo.Expr_if(on(t, m.k), 2, 0),
    }
    if where in signals:
        m.signal = pyo.Expression(m.t, rule=signals[where])
    elif where == "Var":
        m.signal = pyo.Var(m.t, initialize=signals["rule"])
        m.signal.fix()
    else:
        m.signal = pyo.Param(m.t, initialize=signals["rule"], mutable=where == "mutable")
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.signal[t] - m.c[t])
    process = rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)})
    assert end_of(process) == pytest.approx(tank_end(2, 0), abs=1e-6)


@pytest.mark.parametrize(
    "given", [{"initialize": 1}, {"initialize": lambda m, t: t}, {"default": 1}]
)
def test_a_param_that_is_set_after_building(given):
    m = one_state()
    m.extra = pyo.Param(m.t, mutable=True, **given)
    m.extra[0] = m.extra[2] = 3
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == linear(m, t) + m.extra[t])
    assert end_of(process_of(m)) == pytest.approx(tank_end(2, 0) + 3, abs=1e-6)


def test_bounds_pick_the_root_and_a_root_outside_them_warns():
    m = one_state(linear)
    m.y = pyo.Var(m.t, bounds=(2, 10))
    m.roots = pyo.Constraint(m.t, rule=lambda m, t: (m.y[t] - 1.5) * (m.y[t] - 5) == 0)
    process = process_of(m, y=rc.Mean(m.y))
    assert rc.solve_css(process).outputs["y"] == pytest.approx(5)
    m.y[:] = 2
    with pytest.warns(rc.ResultWarning, match="y averages 1.5"):
        rc.solve_css(process_of(m))


@pytest.mark.parametrize(("names", "chained"), [(("c1", "c2"), True), (("conc", "temp"), False)])
def test_lone_states_are_chained_only_if_their_names_are_alike(names, chained):
    m, phases = pyo.ConcreteModel(), []
    for name, feed in zip(names, (2, 0), strict=True):
        time = ContinuousSet(bounds=(0, 1))
        m.add_component(f"t_{name}", time)
        m.add_component(name, state := pyo.Var(time))
        m.add_component(f"d{name}", rate := DerivativeVar(state))
        m.add_component(
            f"{name}_law",
            pyo.Constraint(time, rule=lambda _, t, x=state, dx=rate, u=feed: dx[t] == u - x[t]),
        )
        phases.append(rc.Phase(time))
    if chained:
        assert end_of(rc.Process(m, phases, outputs={"end": rc.Final(state)})) == pytest.approx(
            tank_end(2, 0)
        )
    else:
        with pytest.raises(rc.ModelError, match="temp has no namesake"):
            rc.Process(m, phases)


@pytest.mark.usefixtures("either_path")
def test_states_of_very_different_size():
    m = one_state(lambda m, t: 1e-4 * m.feed[t] - 1e4 * m.c[t] ** 2, start=1e-4)
    m.p = pyo.Var(m.t, initialize=1e4)
    m.dp = DerivativeVar(m.p)
    m.pressure = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == 1e8 * m.c[t] - m.p[t])
    css = rc.solve_css(process_of(m, 30), inputs=FEED)
    unit = periodic_orbit(lambda t, x: [2 * (t < 1) - x[0] ** 2, x[0] - x[1]], (0, 2), [1, 1])
    assert css.state.to_numpy() == pytest.approx(unit * [1e-4, 1e4], rel=1e-6)


def fixed_signal(m):
    m.extra = pyo.Var(m.t, initialize={0: 1, 2: 3})
    m.extra.fix()
    return lambda m, t: m.extra[t] - m.c[t]


def param_by_dict(m):
    m.extra = pyo.Param(m.t, initialize={0: 1, 2: 3})
    return lambda m, t: m.extra[t] - m.c[t]


def second_derivative(m):
    m.extra = DerivativeVar(m.c, wrt=(m.t, m.t))
    return lambda m, t: m.extra[t] - m.c[t]


def integral(m):
    m.extra = Integral(m.t, wrt=m.t, rule=lambda m, t: m.c[t])
    return linear


def external(m):
    m.extra = pyo.ExternalFunction(lambda x: x)
    return lambda m, t: -m.extra(m.c[t])


def integer(m):
    m.extra = pyo.Var(m.t, within=pyo.Binary)
    return lambda m, t: m.extra[t] - m.c[t]


def undetermined(m):
    m.extra = pyo.Var(m.t)
    return lambda m, t: m.extra[t] - m.c[t]


def overdetermined(m):
    m.extra = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == 1)
    return linear


def tied_to_an_input(m):
    m.force = pyo.Var(m.t)
    m.extra = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == m.feed[t])
    return lambda m, t: m.force[t]


def previous_point(m):
    return lambda m, t: -m.c[m.t.prev(t) if t > 0 else t]


def edited_expression(m):
    m.extra = pyo.Expression(m.t, rule=lambda m, t: m.feed[t])
    for t in m.t:
        m.extra[t] += 2
    return lambda m, t: m.extra[t] - m.c[t]


def switch_on_a_parameter(m):
    return lambda m, t: pyo.Expr_if(t <= m.k, 2, 0) - m.c[t]


def switch_on_a_state(m):
    return lambda m, t: pyo.Expr_if(m.c[t] >= 1, -1, 1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (fixed_signal, "extra is fixed to different values.*Input with blocks"),
        (param_by_dict, "extra is given at some times only.*rule in t"),
        (second_derivative, "extra is a second.*Chain two"),
        (integral, "extra is an Integral.*Mean"),
        (external, "balance calls the external function extra"),
        (integer, "integer variable extra"),
        (undetermined, "Not determined: extra"),
        (overdetermined, "Too many equations.*extra"),
        (tied_to_an_input, "high index: extra"),
        (previous_point, "balance uses c.*another time point.*DerivativeVar"),
        (edited_expression, r"extra\[2\] is no longer what its rule gives"),
        (switch_on_a_parameter, "balance uses Expr_if.*own duration"),
        (switch_on_a_state, "balance uses Expr_if.*smoothly"),
    ],
)
def test_a_faulty_model_is_refused_by_name(fault, message):
    m = one_state()
    rule = fault(m)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == rule(m, t))
    with pytest.raises(rc.ModelError, match=message):
        process_of(m)


def test_a_model_already_discretized_in_time_is_refused():
    m = one_state(linear)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2)
    with pytest.raises(rc.ModelError, match="t is already discretized"):
        process_of(m)


@pytest.mark.parametrize("method", ["shooting", "simultaneous"])
@pytest.mark.usefixtures("either_path")
def test_a_state_that_only_accumulates(method):
    with pytest.raises(rc.ModelError, match="c only accumulates"):
        rc.solve_css(process_of(one_state(lambda m, t: m.feed[t])), method=method)


@pytest.mark.parametrize(
    ("rule", "when"),
    [(lambda m, t: m.c[t] ** 2, 1.0), (lambda m, t: -1 + 1e-9 * pyo.log(m.c[t] - 0.3), 0.7)],
)
def test_a_breakdown_names_phase_time_and_equation(rule, when):
    with pytest.raises(rc.ModelError, match="In phase t near t = .*equation balance") as caught:
        rc.simulate(process_of(one_state(rule, start=1.0)), cycles=2)
    assert float(str(caught.value).split("t = ")[1].split(",")[0]) == pytest.approx(when, abs=0.2)
    assert isinstance(caught.value, rc.ConvergenceError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": {"fed": 1}}, "Did you mean 'feed'"),
        ({"inputs": {"feed": np.nan}}, "must be finite"),
        ({"inputs": {"feed": -1}}, r"feed\[0\] is -1, outside its bounds"),
        ({"inputs": {"feed": [1, 2, 3]}}, "takes 2 value"),
        ({"parameters": {"k": "1"}}, "must be a number"),
        ({"start": 3}, "start must be"),
        ({"method": "shoting"}, "Did you mean 'shooting'"),
        ({"method": "simultaneous", "solver": "no_such_solver"}, "not installed"),
    ],
)
def test_bad_arguments(tank, arguments, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.solve_css(tank, **arguments)


def test_limits_on_size():
    with pytest.raises(rc.ModelError, match="above the limit"):
        linear_tank(elements=10**6)
    with pytest.raises(rc.ModelError, match="QP would have"):
        rc.RepetitiveController(linear_tank(), setpoints={"mean": 1}, horizon=900, moves=900)
    with pytest.raises(rc.ModelError, match="cycles must be"):
        rc.simulate(linear_tank(), cycles=-1)


def test_a_final_value_named_by_an_earlier_time_point_warns():
    m = one_state(linear)
    with pytest.warns(
        rc.ResultWarning, match=r"at the end of the phase, not at the time of c\[0\]"
    ):
        process_of(m, start=rc.Final(m.c[0]))
    m.scaled = pyo.Expression([1, 2], m.t, rule=lambda m, k, t: k * m.c[t])
    with pytest.warns(rc.ResultWarning, match=r"not at the time of scaled\[2,0\]"):
        process_of(m, start=rc.Final(m.scaled[2, 0]))  # its other index equals the last time
    process = process_of(m, last=rc.Final(m.c[2]))
    css = rc.solve_css(process, inputs={"feed": [2, 0]})
    assert css.outputs["last"] == pytest.approx(tank_end(2, 0), rel=1e-4)
