"""Small models with known answers, and the plants' reference values."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc

DATA = Path(__file__).parents[1] / "data"
ROOT = Path(__file__).parents[2]
# The linear tank's end, by its start and by its two blocks of feed.
PHI, GAMMA = np.exp(-2.0), (1 - np.exp(-1.0)) * np.array([np.exp(-1.0), 1])


def reference(plant):
    """Figures from codes independent of this one; see data/README.md."""
    return json.loads((DATA / f"{plant}.json").read_text())


def one_state(rule=None, span=(0, 2), start=0.5):
    """dc = rule(m, t), with an input `feed` and a parameter `k`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=span)
    m.c = pyo.Var(m.t, initialize=start)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.feed = pyo.Var(m.t, bounds=(0, 4), initialize=1)
    m.k = pyo.Param(initialize=1, mutable=True)
    if rule:
        m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == rule(m, t))
    return m


def process_of(m, elements=10, blocks=2, duration=None, **outputs):
    return rc.Process(
        m,
        rc.Phase(m.t, elements=elements, duration=duration),
        inputs={"feed": rc.Input(m.feed, blocks=blocks)},
        outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c), **outputs},
        parameters={"k": m.k},
    )


def linear(m, t):
    return m.feed[t] - m.k * m.c[t]


def reacting(m, t):
    return m.feed[t] - m.c[t] - m.k * m.c[t] ** 2


def linear_tank(elements=40, blocks=2):
    m = one_state(linear)
    return process_of(m, elements, blocks, series=rc.Sampled(m.c, 4))


def reacting_tank():
    m = one_state(reacting)
    return process_of(m, top=rc.Peak(m.c))


def peaked(k):
    """The steady output is 1 - (feed - k)², like a purity round its best flow."""
    m = one_state(lambda m, t: 1 - (m.feed[t] - m.k) ** 2 - m.c[t])
    m.k = k
    return process_of(m, elements=3, blocks=1)


def blender():
    """The share of the first of two streams says nothing lasting about their common level."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c, m.flow = pyo.Var(m.t, [0, 1], initialize=1), pyo.Var(m.t, bounds=(0.1, 4), initialize=1)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.fed = pyo.Param([0, 1], initialize=1, mutable=True)
    m.balance = pyo.Constraint(
        m.t,
        [0, 1],
        rule=lambda m, t, i: m.dc[t, i] == m.fed[i] * (m.flow[t], 1)[i] - m.c[t, i] / (1, 3)[i],
    )
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.c[t, 0] + m.c[t, 1] / 3)
    return rc.Process(
        m,
        rc.Phase(m.t, elements=2),
        inputs={"flow": rc.Input(m.flow)},
        outputs={"share": rc.Ratio(m.c[:, 0], m.total)},
        parameters={"first": m.fed[0], "second": m.fed[1]},
    )


def tank_end(first, second, k=1.0, half=1.0):
    """The linear tank's cyclic steady state at the end of two equal feed blocks."""
    decay = np.exp(-k * half)
    return (second + first * decay) / (k * (1 + decay))


def bistable():
    """Three cyclic steady states for small `bias`."""
    m = one_state(lambda m, t: m.c[t] - m.c[t] ** 3 + m.k + 0.3 * pyo.sin(2 * np.pi * t), (0, 1))
    m.k = 0.0
    return rc.Process(m, rc.Phase(m.t), outputs={"mean": rc.Mean(m.c)}, parameters={"bias": m.k})


def periodic_orbit(slope, period, start):
    """The end state of a stable cyclic steady state, by cycling with SciPy."""
    from scipy.integrate import solve_ivp

    state = np.atleast_1d(start).astype(float)
    for _ in range(200):
        end = solve_ivp(slope, period, state, method="LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
        if np.allclose(end, state, rtol=1e-10, atol=1e-13):
            return end
        state = end
    raise AssertionError("the reference did not settle")
