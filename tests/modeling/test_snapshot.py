"""A process stays as it was made, compiles time once, and says what it could not read."""

import inspect
import math
import types

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from pyomo_rc.modeling import system
from pyomo_rc.modeling.reading import pyomo_internals
from tests.support import models

LEVEL = 1.0


def driven(signal, span=(0, 2), **phase):
    """A fast first-order lag, whose mean in the steady state is that of its input `signal`."""
    m = models.one_state(lambda m, t: 30 * (signal(t) - m.c[t]), span)
    return rc.Process(m, rc.Phase(m.t, **phase), outputs={"mean": rc.Mean(m.c)})


def mean_of(process):
    return rc.solve_css(process).outputs["mean"]


class Settings:
    level = 1.0


def test_what_a_rule_reads_is_copied(monkeypatch):
    level, listed, array, table = 1.0, [1.0], np.ones(1), {"level": 1.0}
    namespace = types.SimpleNamespace(level=1.0)
    instance = Settings()
    instance.level = 1.0

    def signal(t):
        return (
            level
            * listed[0]
            * array[0]
            * table["level"]
            * namespace.level
            * instance.level
            * LEVEL
            * (t < 1)
        )

    process = driven(signal)
    level = listed[0] = array[0] = table["level"] = namespace.level = instance.level = 5.0
    monkeypatch.setitem(globals(), "LEVEL", 5.0)
    css = rc.solve_css(process, method="simultaneous")
    assert css.outputs["mean"] == pytest.approx(0.5)


def test_what_cannot_be_copied_is_refused_once_it_has_changed(monkeypatch):
    process = driven(lambda t: Settings.level * (0.3 < t < 0.32))
    monkeypatch.setattr(Settings, "level", 5.0)
    with pytest.raises(rc.ModelError, match="rule of balance no longer gives"):
        mean_of(process)


def reactor(rate=4.0, refine=None):
    m, grid = pyo.ConcreteModel(), rc.SpectralElements(2, 8).grid()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, grid.points, initialize=0.0)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def along(t):
        return grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=1.0, dispersion=0.1)

    m.law = pyo.Constraint(
        m.t,
        grid.points,
        rule=lambda m, t, z: m.dc[t, z] == along(t).transport(z) - rate * m.c[t, z],
    )
    m.out = pyo.Expression(m.t, rule=lambda m, t: along(t).at(1.0))
    return rc.Process(m, rc.Phase(m.t), outputs={"mean": rc.Mean(m.out)}, refine=refine or reactor)


def test_a_finer_grid_is_the_same_plant():
    root = math.sqrt(1 + 4 * 4 / 10)  # Danckwerts' reactor
    sides = (1 + root) ** 2 * math.exp(5 * root) - (1 - root) ** 2 * math.exp(-5 * root)
    rate = 4.0
    processes = reactor(), reactor(rate, lambda: reactor(rate))
    rate = 9.0
    for process in processes:
        assert len(process.refined().states) == 33
        assert mean_of(process.refined()) == pytest.approx(4 * root * math.exp(5) / sides)


def test_a_builder_that_would_lose_its_arguments_is_named():
    with pytest.warns(rc.ResultWarning, match="rate=4.0 in place of 4.2"):
        reactor(4.2)
    with pytest.raises(rc.ModelError, match="refine needs a, b"):
        reactor(refine=lambda a, b: None)


def test_a_limit_holds_at_the_extremum_of_its_rule():
    m = models.one_state(models.linear, (2, 5))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= 1 + 100 * math.sin(t) ** 2)
    process = rc.Process(m, rc.Phase(m.t), inputs={"feed": rc.Input(m.feed)})
    best = rc.optimize_css(process, free=["feed"], maximize=lambda v: v["feed"])
    assert best.objective == pytest.approx(1, rel=1e-6)


def test_a_rule_that_asks_for_the_type_of_time_is_read_right():
    assert mean_of(driven(lambda t: t if isinstance(t, int | float) else 0)) == pytest.approx(1)


def test_an_unrelated_grid_with_the_same_points_leaves_bounds_in_force():
    unrelated = rc.FiniteVolumes(4).grid()
    m, places = pyo.ConcreteModel(), [0.125, 0.375, 0.625, 0.875]
    assert list(unrelated.points) == places
    m.t = ContinuousSet(bounds=(0, 1))
    m.c, m.draw = pyo.Var(m.t, places, bounds=(0, None)), pyo.Var(m.t, bounds=(0, 5), initialize=1)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.law = pyo.Constraint(
        m.t, places, rule=lambda m, t, z: m.dc[t, z] == 1 - m.c[t, z] - m.draw[t] * z
    )
    process = rc.Process(m, rc.Phase(m.t), inputs={"draw": rc.Input(m.draw)})
    best = rc.optimize_css(process, maximize=lambda v: v["draw"], free=["draw"], check_grid=False)
    assert best.objective == pytest.approx(1 / 0.875)


@pytest.mark.parametrize("functions", [math, np, pyo])
@pytest.mark.parametrize("holder", ["equation", "Expression", "Param", "mutable", "Var"])
def test_a_formula_in_time_is_compiled_once(holder, functions, monkeypatch):
    def signal(_, t):
        return functions.sin(math.pi * t) + t / 2

    m = models.one_state(start=0.0)
    kinds = {"Expression": pyo.Expression, "Var": pyo.Var}
    options = {"mutable": True} if holder == "mutable" else {}
    if holder != "equation":
        m.u = kinds.get(holder, pyo.Param)(m.t, initialize=signal, **options)
        getattr(m.u, "fix", lambda: None)()
    feed = signal if holder == "equation" else lambda m, t: m.u[t]
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == feed(m, t) * t)
    monkeypatch.setattr(system, "discretize", None)
    run = rc.simulate(models.process_of(m, 2), cycles=1, tolerance=1e-8)
    assert run.outputs["end"][0] == pytest.approx(4 / 3 - 2 / math.pi, rel=1e-7)


def test_the_value_of_a_signal_follows_time():
    m = models.one_state(start=0.0)
    m.u = pyo.Param(m.t, initialize=lambda _, t: t, mutable=True)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == pyo.value(m.u[t]))
    assert rc.simulate(models.process_of(m), cycles=1).outputs["end"][0] == pytest.approx(2)


def test_a_pulse_from_a_comparison_with_an_array_is_found():
    edges = np.array([8.1, 8.101])
    process = driven(lambda t: 24_000.0 * float(np.sum(t > edges) == 1), (0, 24))
    assert mean_of(process) == pytest.approx(1)


def test_a_jump_can_be_declared_where_a_rule_cannot_be_searched():
    def pulse(t):
        if type(t) not in (int, float, np.float64) and 0 < t < 2 - 1e-9 and hasattr(t, "slope"):
            raise TypeError("only plain numbers")
        return 2000.0 * (np.searchsorted([0.7771, 0.7772], float(t)) == 1)

    with pytest.warns(rc.ResultWarning, match="balance could not be searched.*only plain"):
        driven(pulse)
    assert mean_of(driven(pulse, jumps=[0.7771, 0.7772])) == pytest.approx(0.1)
    with pytest.raises(rc.ModelError, match="must lie between 0 and 2"):
        driven(pulse, jumps=[3])


@pytest.mark.parametrize(
    "loss",
    [
        lambda m, t: float(np.interp(pyo.value(m.c[t]), [0, 4], [1, 9])),
        lambda m, t: 2.0 if m.c[t].value > 1 else 1.0,
        lambda m, t: (t < 1) * pyo.value(m.c[t]),
    ],
)
def test_a_rule_that_reads_a_variables_value_warns(loss):
    m = models.one_state(lambda m, t: 3 - loss(m, t) * m.c[t])
    with pytest.warns(rc.ResultWarning, match="rule of balance reads the value of c"):
        models.process_of(m)


@pytest.mark.parametrize("kind", ["Var", "Param"])
def test_a_signal_that_is_switched_off_after_building_stays_off(kind):
    def build(value):
        m = models.one_state()
        options = {"initialize": lambda _, t: t * (2 - t)}
        m.u = pyo.Var(m.t, **options) if kind == "Var" else pyo.Param(m.t, **options, mutable=True)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.u[t] - m.c[t])
        m.u.fix(value) if kind == "Var" else m.u.store_values(value)
        return rc.Process(m, rc.Phase(m.t), outputs={"mean": rc.Mean(m.c)})

    assert mean_of(build(0.0)) == pytest.approx(0, abs=1e-12)
    with pytest.warns(rc.ResultWarning, match="u follows its rule, but is 0"):
        build(0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_tied_state_without_a_value_follows_the_one_that_has_one(order):
    def end(**loading):
        m = models.one_state(span=(0, 1), start=1.0)
        m.q = pyo.Var(m.t, **loading)
        m.dq = DerivativeVar(m.q)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] + m.dq[t] == -0.3 * m.c[t])
        m.tie = pyo.Constraint(m.t, rule=lambda m, t: sum([m.q[t], -2 * m.c[t]][::order]) == 0)
        return rc.simulate(models.process_of(m), cycles=1).outputs["end"][0]

    assert end() == pytest.approx(math.exp(-0.1))
    with pytest.warns(rc.ResultWarning, match="contradict tie.*q = 2"):
        assert end(initialize=0) == pytest.approx(math.exp(-0.1))


def test_collocation_in_space_with_a_second_derivative_is_refused():
    def build(elements):
        m = pyo.ConcreteModel()
        m.t, m.z = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1))
        m.c = pyo.Var(m.t, m.z, initialize=0)
        m.dc, m.bend = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))
        m.law = pyo.Constraint(
            m.t,
            m.z,
            rule=lambda m, t, z: m.c[t, z] == 0 if z in (0, 1) else m.dc[t, z] == m.bend[t, z] + 8,
        )
        pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.z, nfe=elements, ncp=3)
        return rc.Process(m, rc.Phase(m.t), outputs={"c": rc.Mean(m.c[:, m.z.at(2)])}), m.z.at(2)

    with pytest.raises(rc.ModelError, match="second derivative in z.*SpectralElements"):
        build(4)
    process, z = build(1)
    concentration = rc.solve_css(process, check_grid=False).outputs["c"]
    assert concentration == pytest.approx(4 * z * (1 - z), rel=1e-4)


def test_a_change_in_pyomos_internals_fails_loudly(monkeypatch):
    monkeypatch.setitem(pyomo_internals.rules._RULE_ATTRIBUTES, pyo.Var, "_renamed")
    with pytest.raises(rc.Error, match="has changed where a component keeps its rule"):
        pyomo_internals.check_pyomo.__wrapped__()


def test_a_function_keeps_its_attributes_in_the_snapshot():
    def feed(t):
        return feed.level if t < 0.74 else 0.0

    feed.level = 1.0
    m = models.one_state(lambda m, t: feed(t) - m.c[t])
    process = rc.Process(m, rc.Phase(m.t), outputs={"mean": rc.Mean(m.c)})
    assert rc.solve_css(process).outputs["mean"] == pytest.approx(0.37)


def test_passing_the_displayed_defaults_of_a_phase_changes_nothing():
    time = models.one_state().t
    parameters = inspect.signature(rc.Phase).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert vars(rc.Phase(time, **defaults)) == vars(rc.Phase(time))
    assert (rc.Phase(time).elements, rc.Phase(time).adapt) == (10, True)
    assert not rc.Phase(time, elements=10).adapt
