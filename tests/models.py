"""Small models with known answers, and the plants' reference values."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent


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
