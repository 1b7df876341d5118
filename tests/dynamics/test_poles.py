"""Rates with a pole, in states without bounds. The solution beyond the pole is not the plant's."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import integrate, special
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_rc as rc
from tests.support import models

pytestmark = pytest.mark.usefixtures("either_path")


def uptake(c, half):
    return 1 - c - 2 * c / (half + c)


def settled_by_scipy(rate, start, cycles):
    """The end of each cycle. The rate may jump at t = 1."""
    ends = [start]
    for span in [(0, 1), (np.nextafter(1, 2), 2)] * cycles:
        ends.append(solve_ivp(rate, span, ends[-1:], "LSODA", rtol=1e-10, atol=1e-13).y[0, -1])
    return ends[2::2]


@pytest.mark.parametrize(
    "rate",
    [
        pytest.param(lambda t, c: uptake(c, 0.01 + 0.001 * t), id="moving pole"),
        pytest.param(lambda t, c: uptake(c, 0.01 if t <= 1 else 0.015), id="jumping pole"),
        pytest.param(lambda t, c: uptake(c, 0.01) if t <= 1 else (1 - c) / 100, id="first half"),
        pytest.param(lambda t, c: uptake(c, t / 100) if t > 1 else (1 - c) / 100, id="second half"),
    ],
)
def test_a_state_stays_on_its_side_of_a_pole_that_depends_on_time(rate):
    m = models.one_state(lambda m, t: rate(t, m.c[t]), start=3.0)
    process = rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)})
    expected = settled_by_scipy(rate, 3.0, cycles=4)
    assert rc.solve_css(process).outputs["end"] == pytest.approx(expected[-1], rel=1e-4)
    assert list(rc.simulate(process, cycles=4).outputs["end"]) == pytest.approx(expected, abs=1e-3)


def test_a_steady_state_stays_on_its_side_of_a_pole_in_a_later_phase():
    m = pyo.ConcreteModel()
    m.rest = models.one_state(lambda m, t: (1 - m.c[t]) / 100, span=(0, 1), start=5.0)
    m.react = models.one_state(lambda m, t: uptake(m.c[t], 1e-3), span=(0, 1), start=5.0)
    phases = [rc.Phase(m.rest.t, name="rest"), rc.Phase(m.react.t, name="react")]
    css = rc.solve_css(rc.Process(m, phases, outputs={"end": rc.Final(m.react.c)}))
    assert css.outputs["end"] == pytest.approx(max(np.roots([1, 1 + 1e-3, -1e-3])), rel=1e-4)


def tank(rate, start=1.0):
    """dc/dt = rate(m, c), with the input `capacity`."""
    m = models.one_state(span=(0, 1), start=start)
    m.capacity = pyo.Var(initialize=0.5, bounds=(0, 50))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == rate(m, m.c[t]))
    inputs = {"capacity": rc.Input(m.capacity)}
    return rc.Process(m, rc.Phase(m.t), inputs=inputs, outputs={"end": rc.Final(m.c)})


def monod_tank():
    return tank(lambda m, c: 1 - c - m.capacity * c / (1e-3 + c))


def monod_steady_state(capacity):
    return max(np.roots([1, capacity + 1e-3 - 1, -1e-3]))


def test_a_design_stays_on_its_side_of_a_pole():
    best = rc.optimize_css(monod_tank(), minimize=lambda v: v["end"], free=["capacity"])
    assert best.objective == pytest.approx(monod_steady_state(50), rel=1e-6)


def test_a_branch_stays_on_its_side_of_a_pole():
    table = rc.continue_css(monod_tank(), vary="capacity", between=(0.1, 50)).table
    expected = [monod_steady_state(capacity) for capacity in table["capacity"]]
    assert list(table["end"]) == pytest.approx(expected, rel=1e-5)
    assert table["capacity"].max() == pytest.approx(50)


@pytest.mark.parametrize(
    "rate",
    [
        pytest.param(lambda c: 5 * c**2 / (0.01 + c) ** 2, id="square"),
        pytest.param(lambda c: 20 * c / (0.1 + c) ** 3, id="cube"),
        pytest.param(lambda c: 0.3 * c / (0.01 + c) ** 3, id="steep cube"),
    ],
)
def test_a_steady_state_stays_on_its_side_of_a_pole_of_higher_order(rate):
    css = rc.solve_css(tank(lambda m, c: 1 - c - rate(c)))
    expected = brentq(lambda c: 1 - c - rate(c), 0, 0.01, xtol=1e-16)
    assert css.outputs["end"] == pytest.approx(expected, rel=1e-6)


def test_a_state_passes_a_zero_of_a_squared_divisor_whose_numerator_vanishes_too():
    process = tank(lambda m, c: 2 * (1 - pyo.cos(c)) / c**2, start=-0.37)
    end = rc.simulate(process, cycles=1).outputs["end"][0]
    time = integrate.quad(lambda c: np.sinc(c / (2 * np.pi)) ** -2, -0.37, end)[0]
    assert time == pytest.approx(1, rel=1e-6)


def test_a_branch_passes_a_zero_of_a_divisor_whose_numerator_vanishes_too():
    process = tank(lambda m, c: m.capacity - 2 - c + c / (pyo.exp(c) - 1), start=-0.4)
    table = rc.continue_css(process, vary="capacity", between=(0.3, 2)).table
    c = table["end"].to_numpy()
    assert list(table["capacity"]) == pytest.approx(2 + c - 1 / special.exprel(c), abs=1e-6)
    assert c.min() < 0 < c.max() and table["capacity"].max() == pytest.approx(2)


def test_a_bound_reports_a_jump_over_the_narrow_range_of_hills_rate():
    m = models.one_state(lambda m, t: 1 - m.c[t] - 50 * m.c[t] ** 2 / (1e-8 + m.c[t] ** 2), start=1)
    m.c.setlb(0)
    with pytest.warns(rc.ResultWarning, match="a step has jumped over the bound"):
        rc.simulate(rc.Process(m, rc.Phase(m.t)), cycles=1)
