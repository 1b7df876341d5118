"""Seeded problems whose true outputs are known, to judge the error estimates by.

Each draw gives a function that builds the process, and the true outputs by name.
"""

import functools
import math
import warnings
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import pyomo_rc as rc
from flowsheets import smb


def linear_process(matrix, signal=None, feed=None, **grid):
    """x' = matrix x + (u, 0, ...), where u is a `signal` of time or an input of `feed` blocks."""
    m, states = pyo.ConcreteModel(), range(len(matrix))
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, states, initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.u = pyo.Var(m.t) if signal is None else pyo.Expression(m.t, rule=lambda _, t: signal(t))
    m.law = pyo.Constraint(
        m.t,
        states,
        rule=lambda m, t, i: (
            m.dx[t, i]
            == sum(float(matrix[i][j]) * m.x[t, j] for j in states) + m.u[t] * int(i == 0)
        ),
    )
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.x[t, states[-1]] ** 2)
    last = m.x[:, states[-1]]
    return rc.Process(
        m,
        rc.Phase(m.t, **grid),
        inputs={} if signal else {"u": rc.Input(m.u, blocks=len(feed), value=feed)},
        outputs={"end": rc.Final(last), "square": rc.Mean(m.square), "top": rc.Peak(last)},
    )


def piecewise_truth(matrix, edges, levels):
    """By matrix exponentials, for a u that is constant between the edges."""
    matrix, size = np.asarray(matrix, float), len(matrix)
    rests = [-np.linalg.solve(matrix, level * np.eye(size)[0]) for level in levels]
    widths, whole, forced = np.diff(edges), np.eye(size), np.zeros(size)
    for rest, width in zip(rests, widths, strict=True):
        step = expm(matrix * width)
        whole, forced = step @ whole, rest + step @ (forced - rest)
    x, square, top = np.linalg.solve(np.eye(size) - whole, forced), 0.0, -np.inf
    rates, vectors = np.linalg.eig(matrix)
    for rest, width in zip(rests, widths, strict=True):
        amounts = vectors[-1] * np.linalg.solve(vectors, x - rest)

        def last(t, rest=rest, amounts=amounts):
            return rest[-1] + (np.exp(np.multiply.outer(t, rates)) @ amounts).real

        marks = np.union1d(np.linspace(0, width, 400), width * np.geomspace(1e-7, 1, 200))
        square += sum(
            quad(lambda t: last(t) ** 2, *ends)[0] for ends in pairwise([*marks[::15], width])
        )
        k = int(last(marks).argmax())
        around = marks[max(k - 1, 0)], marks[min(k + 1, len(marks) - 1)]
        peak = minimize_scalar(lambda t: -last(t), bounds=around, options={"xatol": 1e-12})
        top, x = max(top, -peak.fun, last(marks[k])), rest + expm(matrix * width) @ (x - rest)
    return {"end": x[-1], "square": square, "top": top}


def stiff(random):
    """A chain of two lags, the first up to 10,000 times as fast as the cycle."""
    fast, slow = 10 ** random.uniform(0.5, 4), 10 ** random.uniform(-0.5, 2)
    matrix, feed = [[-fast, 0], [fast, -slow]], random.uniform(0, 2, random.integers(2, 5)).tolist()
    truth = piecewise_truth(matrix, np.linspace(0, 1, len(feed) + 1), feed)
    return functools.partial(linear_process, matrix, feed=feed), truth


def pulsed(random):
    """A lag under a dose of a ten-thousandth to a fifth of the cycle."""
    on, width = random.uniform(0.05, 0.75), 10 ** random.uniform(-4, -0.7)
    matrix, base = [[-(10 ** random.uniform(0, 2))]], random.choice([0, 0.5])

    def signal(t):
        return 1 / width if on <= t < on + width else base

    truth = piecewise_truth(matrix, [0, on, on + width, 1], [base, 1 / width, base])
    return functools.partial(linear_process, matrix, signal), truth


def oscillating(random):
    """A lightly damped spring that swings up to 20 times in a cycle, under a sine or a step."""
    omega, damping = 2 * math.pi * 10 ** random.uniform(-0.3, 1.3), 10 ** random.uniform(-2, -0.3)
    matrix = [[-2 * damping * omega, -omega], [omega, 0]]
    if random.random() < 0.5:
        truth = piecewise_truth(matrix, [0, 0.5, 1], [1, 2])
        return functools.partial(linear_process, matrix, feed=[1, 2]), truth
    forced = 2 * math.pi * int(random.integers(1, 8))
    response = omega / (omega**2 - forced**2 + 2j * damping * omega * forced)
    truth = {"end": 1 / omega + response.imag, "square": omega**-2 + abs(response) ** 2 / 2}
    truth["top"] = 1 / omega + abs(response)
    return functools.partial(linear_process, matrix, lambda t: 1 + math.sin(forced * t)), truth


def smb_keywords(random):
    """Peclet numbers of 10 to 1,000; half have mass transfer, and a third are overloaded."""
    given = {"layout": (1, 1, 1, 1), "henry": (random.uniform(1.5, 3.5), 1.0)}
    given["dispersion"] = 50 / 10 ** random.uniform(1, 3)
    if random.random() < 0.5:
        given["mass_transfer"] = (10 ** random.uniform(-0.5, 1.3, 2)).tolist()
    if random.random() < 1 / 3:
        given["affinity"] = (10 ** random.uniform(-1.3, -0.3) * np.array(given["henry"])).tolist()
    plain = smb.build(layout=given["layout"], henry=given["henry"])
    return given | smb.triangle_flows(plain, margin=random.uniform(0.1, 0.4))


def moving_bed(random):
    """No closed form exists. The truth is a grid five times as fine, in time and in space."""
    given = smb_keywords(random)
    truth = rc.solve_css(smb.build(**given, resolution=5), check_grid=False).outputs
    return functools.partial(smb.build, **given), truth.to_dict()


KINDS = {"stiff": stiff, "pulsed": pulsed, "oscillating": oscillating, "smb": moving_bed}


def judge(kind, seed, **grid):
    """The worst true error and the worst estimate, relative to each output's scale."""
    build, truth = KINDS[kind](np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rc.ResultWarning)
        css = rc.solve_css(build(**grid))
    errors, estimates = [], []
    for name, value in truth.items():
        scale = 1.0 if name.endswith("purity") else np.abs(value).max()
        if name == "end":  # it may pass through 0
            scale = max(scale, css.profile(css.state.index[-1]).abs().mean().iloc[0])
        errors.append(np.abs(css.outputs[name] - value).max() / scale)
        estimates.append(np.max(css.error_estimates[name]) / scale)
    said = [str(warning.message) for warning in caught]
    return {
        "true": max(errors),
        "estimate": max(estimates),
        "warned": any("depends on the grid" in text for text in said),
        "other warning": any("depends on the grid:" not in text for text in said),
        "elements": (len(css.profile(css.state.index[-1])) - 1) // 3,
    }
