"""Bounds, poles, traces, hard starts, and spectra that Krylov methods find hard."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import integrate, special
from scipy.integrate import solve_ivp

import pyomo_rc as rc
from pyomo_rc.dynamics.krylov import SearchSpace
from tests.support import models

pytestmark = pytest.mark.usefixtures("either_path")


def bounded(rule, start, **grid):
    m = models.one_state(rule, start=start)
    m.c.setlb(0)
    return rc.Process(m, rc.Phase(m.t, **grid), outputs={"end": rc.Final(m.c)})


@pytest.mark.parametrize("half", [1e-2, 1e-4])
def test_a_root_beyond_a_pole_is_rejected(half):
    """Monod uptake 5 c / (half + c) against a feed of 1 rests at half / 4."""
    process = bounded(lambda m, t: 1 - 5 * m.c[t] / (half + m.c[t]), 3.0, elements=2)
    assert rc.solve_css(process).outputs["end"] == pytest.approx(half / 4, rel=1e-6)


def test_newton_steps_stay_within_the_bounds():
    """From 1.9, the first step lands near the other steady state, -1."""
    process = bounded(lambda m, t: 0.01 * (1 - m.c[t] ** 2) * pyo.exp(-m.c[t]), 1.9)
    assert rc.solve_css(process).outputs["end"] == pytest.approx(1)


def test_a_solution_outside_its_bounds_is_found_and_warns():
    with pytest.warns(rc.ResultWarning, match="c reaches -1, outside its bounds"):
        css = rc.solve_css(bounded(lambda m, t: -1 - m.c[t] ** 3, 1.0))
    assert css.outputs["end"] == pytest.approx(-1)


@pytest.mark.parametrize("size", [1e-9, 1e-15, 1e-25])
@pytest.mark.parametrize("speed", [0.01, 3])
def test_a_trace_is_as_accurate_as_the_bulk(size, speed):
    m = models.one_state(models.linear, start=1)
    m.y = pyo.Var(m.t, initialize=0)
    m.dy = DerivativeVar(m.y)
    m.trace = pyo.Constraint(
        m.t, rule=lambda m, t: m.dy[t] == speed * (size - m.y[t] ** 2 / size - m.y[t] / 10)
    )
    process = models.process_of(m, 20, y=rc.Final(m.y))
    assert rc.solve_css(process).outputs["y"] / size == pytest.approx((math.sqrt(4.01) - 0.1) / 2)
    exact = solve_ivp(lambda _, y: speed * (1 - y**2 - y / 10), (0, 2), [0], rtol=1e-10, atol=1e-12)
    assert rc.simulate(process, cycles=1).outputs["y"][0] / size == pytest.approx(exact.y[0, -1])


def test_an_element_that_fails_is_split():
    """A long element undershoots this decay, to where its logarithm is undefined."""
    process = bounded(lambda m, t: 1e-3 - 50 * m.c[t] + 1e-12 * pyo.log(m.c[t]), 1.0, elements=1)
    assert rc.simulate(process, cycles=1).outputs["end"][0] == pytest.approx(2e-5)
    assert rc.SimulatedPlant(process).advance({})["end"] == pytest.approx(2e-5)


def many_states(law, carry, count=301):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, range(count), initialize=lambda m, t, i: float(i == 0))
    m.dc = DerivativeVar(m.c)
    m.law = pyo.Constraint(m.t, range(count), rule=lambda m, t, i: m.dc[t, i] == law(m.c, t, i))
    return rc.Process(m, rc.Phase(m.t, carry=[(m.c[0, i], carry(m.c, i)) for i in range(count)]))


@pytest.mark.slow
def test_a_ring_and_a_reset_bed_above_300_states():
    ring = many_states(
        lambda c, t, i: int(i == 0) - 0.01 * c[t, i], lambda c, i: c[1, (i - 1) % 301]
    )
    assert np.abs(rc.solve_css(ring).multipliers) == pytest.approx([math.exp(-0.01)] * 6)
    assert not rc.solve_css(
        many_states(lambda c, t, i: 1 - c[t, i], lambda c, i: 0.0)
    ).multipliers.any()


def test_a_preconditioner_that_gives_no_direction_stalls_the_krylov_method():
    with pytest.raises(rc.ConvergenceError, match="stalled"):
        SearchSpace(2).solve(lambda x: x, np.ones((2, 1)), 1e-9, 5, preconditioner=np.zeros_like)


@pytest.mark.parametrize("count", [300, 301])
def test_a_state_that_accumulates_has_no_steady_state_with_or_without_a_matrix(count):
    filling = many_states(lambda c, t, i: 1 - c[t, i] * int(i > 0), lambda c, i: c[1, i], count)
    with pytest.raises(rc.ConvergenceError, match=r"c\[0\]"):
        rc.solve_css(filling)


def test_what_is_conserved_keeps_its_starting_value():
    rates = [3.0, 1.0]
    exchange = many_states(
        lambda c, t, i: rates[1 - i] * c[t, 1 - i] - rates[i] * c[t, i], lambda c, i: c[1, i], 2
    )
    with pytest.warns(rc.ResultWarning, match="not isolated"):
        assert rc.solve_css(exchange).state.to_numpy() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("capacity", [10, 30, 50, 100])
@pytest.mark.parametrize("half", [0.3, 0.1, 0.02])
def test_a_state_without_bounds_stays_on_its_side_of_a_pole(capacity, half):
    m = models.one_state(lambda m, t: 1 - m.c[t] - capacity * m.c[t] / (half + m.c[t]), start=1)
    m.c.setlb(None)
    run = rc.simulate(rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)}), cycles=2)
    assert run.outputs["end"][1] == pytest.approx(max(np.roots([1, capacity + half - 1, -half])))


def test_a_state_passes_a_zero_of_a_divisor_whose_numerator_vanishes_too():
    m = models.one_state(lambda m, t: m.c[t] / (pyo.exp(m.c[t]) - 1), start=-0.77)
    run = rc.simulate(rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)}), cycles=1)
    time = integrate.quad(special.exprel, -0.77, run.outputs["end"][0])[0]
    assert time == pytest.approx(m.t.last(), rel=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1e-12, 1e-15])
def test_gains_through_a_trace_that_drives_the_bulk(size):
    m = models.one_state(lambda m, t: size * m.feed[t] - m.c[t], start=size)
    m.bulk = pyo.Var(m.t, initialize=1.0)
    m.growth = DerivativeVar(m.bulk)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.growth[t] == m.c[t] / size - 0.5 * m.bulk[t])
    process = rc.Process(
        m, rc.Phase(m.t), inputs={"feed": rc.Input(m.feed)}, outputs={"bulk": rc.Mean(m.bulk)}
    )
    assert rc.solve_css(process).gains().loc["bulk", "feed"] == pytest.approx(2)
