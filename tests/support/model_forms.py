"""Small random models that mix the ways in which users write things, with independent answers.

Each is x' = u + s - k x, y' = x - y and z = 2 y + 1 over 0 <= t <= 2, with an input u in two
blocks and a given signal s. The answers come from SciPy, and never see the Pyomo model.
"""

import math
import warnings
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_rc as rc

HOLDERS = (
    "equation",
    "expression",
    "param",
    "mutable",
    "default",
    "mutable default",
    "scaled param",
    "fixed by rule",
    "block",
    "set later",
    "fixed later",
    "by points",
    "set at the end",
)
CONDITIONS = ("value", "fixed", "constraint", "branch", "edited", "steady", "parameter", "sum")
SECOND_CONDITIONS = ("value", "fixed", "algebraic", "algebraic constraint", "steady")
FEEDS = ("declared", "rule", "points", "first differs")
RATES = ("number", "param", "fixed", "declared", "solved", "table")
EXTRAS = ("none", "objective", "inactive", "skip", "scaled", "limit", "bounds", "minutes")


def _signal(random):
    """A function of time, and the times at which it jumps."""
    size, on = random.uniform(0.5, 2), float(random.choice([1.0, random.uniform(0.2, 1.5)]))
    return [
        (lambda t: size, []),
        (lambda t: size * t, []),
        (lambda t: 1 + size * math.sin(math.pi * t), []),
        (lambda t: size if t < on else 0.0, [on]),
        (lambda t: size if t <= on else 0.0, [on]),
        (lambda t: 20 * size if on <= t < on + 0.01 else 0.5, [on, on + 0.01]),
    ][random.integers(6)]


def _add_signal(m, holder, signal):
    """Gives a function from the model and a time to the signal there, and the true signal."""

    def rule(_, t):
        return signal(t)

    def block(b, t):
        b.s = pyo.Param(initialize=signal(t), mutable=True)

    if holder == "equation":
        return rule, signal
    if holder == "block":
        m.part = pyo.Block(m.t, rule=block)
        return (lambda m, t: m.part[t].s), signal
    m.unit = pyo.Param(initialize=1.0, mutable=True)
    m.s = {
        "expression": lambda: pyo.Expression(m.t, rule=rule),
        "param": lambda: pyo.Param(m.t, initialize=rule),
        "default": lambda: pyo.Param(m.t, default=rule),
        "mutable default": lambda: pyo.Param(m.t, default=rule, mutable=True),
        "scaled param": lambda: pyo.Param(
            m.t, initialize=lambda m, t: m.unit * signal(t), mutable=True
        ),
        "fixed by rule": lambda: pyo.Var(m.t, initialize=rule),
        "fixed later": lambda: pyo.Var(m.t, initialize=rule),
        "by points": lambda: pyo.Param(m.t, initialize={t: signal(t) for t in m.t}),
    }.get(holder, lambda: pyo.Param(m.t, initialize=rule, mutable=True))()
    if holder == "fixed by rule":
        m.s.fix()
    elif holder in ("fixed later", "set later"):
        m.s.fix(0.77) if holder == "fixed later" else m.s.store_values(0.77)
        return (lambda m, t: m.s[t]), lambda _: 0.77
    elif holder == "set at the end":
        m.s[2] = 9.0  # no function of time is meant, so it must be refused
    elif holder == "by points" and len({signal(t) for t in m.t}) == 1:
        return (lambda m, t: m.s[t]), lambda _: signal(0)
    return (lambda m, t: m.s[t]), signal


def _add_feed(m, form, levels):
    """Gives the `Input`, and the value that the first point has."""
    if form == "rule":
        m.u = pyo.Var(m.t, initialize=lambda _, t: levels[t > 1])
        return rc.Input(m.u, blocks=2), levels[0]
    m.u = pyo.Var(m.t, initialize=1.0)
    if form == "declared":
        return rc.Input(m.u, blocks=2, value=levels), levels[0]
    for t in m.t:
        m.u[t].fix(levels[t > 1])
    if form == "first differs":
        m.u[0].fix(0.1)
    return rc.Input(m.u, blocks=2), m.u[0].value


def _add_loss(m, form, k):
    """Gives k x as a function of the model and a time."""
    if form == "number":
        return lambda m, t: k * m.x[t]
    if form == "table":
        m.loss = pyo.Var(m.t)
        points = [-100, 0.5, 100]
        m.table = pyo.Piecewise(
            m.t,
            m.loss,
            m.x,
            pw_pts=points,
            f_rule=[k * p for p in points],
            pw_constr_type="EQ",
            unbounded_domain_var=True,
            force_pw=True,
            warning_tol=-1.0,
        )
        return lambda m, t: m.loss[t]
    m.k = (
        pyo.Var(initialize=3.0)
        if form in ("fixed", "solved")
        else pyo.Param(initialize=3.0, mutable=True)
    )
    if form == "solved":
        m.law_of_k = pyo.Constraint(expr=2 * m.k == 2 * k)
    elif form != "declared":
        m.k.fix(k) if form == "fixed" else m.k.set_value(k)
    return lambda m, t: m.k * m.x[t]


def draw(seed):
    """The choices, a function that builds the process, its solve's arguments, and the truth."""
    random = np.random.default_rng(seed)
    lists = HOLDERS, CONDITIONS, SECOND_CONDITIONS, FEEDS, RATES, EXTRAS
    holder, first, second, feed, rate, extra = choices = [
        str(random.choice(options)) for options in lists
    ]
    (signal, jumps), levels = _signal(random), random.uniform(0, 2, 2).tolist()
    k, x0, y0 = random.uniform(0.5, 3), *random.uniform(0.1, 2, 2).tolist()
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2] if feed in FEEDS[2:] else [0, 2])
    m.x, m.y = (
        pyo.Var(m.t, initialize=v if form == "value" else 0.3)
        for v, form in ((x0, first), (y0, second))
    )
    m.z, units = pyo.Var(m.t), {"units": pyo.units.s**-1} if extra == "minutes" else {}
    m.dx, m.dy = DerivativeVar(m.x, **units), DerivativeVar(m.y, **units)
    m.x0 = pyo.Param(initialize=5.0, mutable=True)
    given, signal = _add_signal(m, holder, signal)
    declared, first_feed = _add_feed(m, feed, levels)
    loss = _add_loss(m, rate, k)

    def first_law(m, t):
        if t == 0 and first == "branch":
            return m.x[t] == x0
        if t == 0 and extra == "skip" and first != "steady":
            return pyo.Constraint.Skip
        return m.dx[t] == m.u[t] + given(m, t) - loss(m, t)

    m.first = pyo.Constraint(m.t, rule=first_law)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.x[t] - m.y[t])
    m.third = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.y[t] + 1)
    x0 = (first_feed + signal(0)) / k if first == "steady" else x0
    y0 = x0 if second == "steady" else y0
    _add_conditions(m, first, second, x0, y0)
    phase = _add_extra(m, extra)
    values = {"x0": x0} if first == "parameter" else {}
    values |= {"k": k} if rate == "declared" else {}

    def build():
        parameters = {name: m.component(name) for name in values}
        outputs = {"z": rc.Final(m.z), "x": rc.Mean(m.x)}
        return rc.Process(m, phase, inputs={"u": declared}, outputs=outputs, parameters=parameters)

    return choices, build, values, _truth(signal, jumps, levels, k, [x0, y0])


def _add_conditions(m, first, second, x0, y0):
    rows = m.conditions = pyo.ConstraintList()
    if first == "fixed":
        m.x[0].fix(x0)
    elif first == "steady":
        m.dx[0].fix(0)
    elif first == "edited":
        m.first[0] = m.x[0] == x0
    elif first in ("constraint", "parameter", "sum"):
        rows.add(
            {
                "constraint": m.x[0] ** 3 == x0**3,
                "parameter": m.x[0] == m.x0,
                "sum": m.x[0] + 3 * m.y[0] == x0 + 3 * y0,
            }[first]
        )
    if second == "fixed" or (second == "value" and first == "sum"):
        m.y[0].fix(y0)
    elif second == "algebraic":
        m.z[0].fix(2 * y0 + 1)
    elif second == "algebraic constraint":
        rows.add(m.z[0] == 2 * y0 + 1)
    elif second == "steady":
        m.dy[0].fix(0)


def _add_extra(m, extra):
    if extra == "objective":
        m.cost = pyo.Objective(expr=m.x[2])
    elif extra == "inactive":
        m.other = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 5)
        m.other.deactivate()
    elif extra == "scaled":
        for row in m.third.values():
            row.set_value(1e-3 * row.body == 1e-3 * row.upper)
    elif extra == "limit":
        m.limit = pyo.Constraint(expr=m.x[0] <= 100)
    elif extra == "bounds":
        m.u[2].setub(50)
    elif extra == "minutes":
        m.period = pyo.Param(initialize=2 / 60, mutable=True, units=pyo.units.min)
        return rc.Phase(m.t, duration=m.period)
    return rc.Phase(m.t)


def _truth(signal, jumps, levels, k, start):
    def cycle(state):
        state = [*state, 0.0]
        for a, b in pairwise(sorted({0, 1, 2, *jumps})):

            def slope(t, v, a=a, b=b):
                fed = levels[b > 1] + signal(np.clip(t, a + 1e-12, b - 1e-12))
                return [fed - k * v[0], v[0] - v[1], v[0] / 2]

            state = solve_ivp(slope, (a, b), state, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        return state

    forced = cycle([0, 0])[:2]
    matrix = np.transpose([cycle(unit)[:2] - forced for unit in np.eye(2)])
    ends = cycle(start), cycle(np.linalg.solve(np.eye(2) - matrix, forced))
    return [{"z": 2 * end[1] + 1, "x": end[2]} for end in ends]


def judge(seed):
    """ "agrees", "refused" (by the name of the signal) or what went wrong."""
    choices, build, values, truth = draw(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rc.ResultWarning)
            process = build()
            run = rc.simulate(process, cycles=1, parameters=values).outputs.iloc[0]
            results = run, rc.solve_css(process, parameters=values).outputs
    except rc.ModelError as error:
        named = str(error).split(" is ")[0].split()[-1] == "s"
        return "refused" if named else f"{choices}: {error}"
    for result, true in zip(results, truth, strict=True):
        if any(abs(result[name] / value - 1) > 2e-4 for name, value in true.items()):
            return f"{choices}: {dict(result)}, not {true}"
    return "agrees"
