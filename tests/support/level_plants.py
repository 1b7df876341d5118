"""Small cycles that end on a level, or whose period is unknown. data/events.json has their
values."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from tests.support import models

CASES = models.reference("events")


def with_parameters(values):
    m = pyo.ConcreteModel()
    for name, value in values.items():
        m.add_component(name, pyo.Param(initialize=float(value), mutable=True))
    return m


def add_phase(m, name, start, rates):
    """A block with a state for each name in `start`. `rates` gets them by name, and gives
    theirs."""
    m.add_component(name, b := pyo.Block())
    b.t = ContinuousSet(bounds=(0, 1))
    for state, value in start.items():
        b.add_component(state, variable := pyo.Var(b.t, initialize=value))
        b.add_component(f"d_{state}", DerivativeVar(variable, wrt=b.t))

    @b.Constraint(b.t, list(start))
    def balance(b, t, state):
        x = {state: b.component(state)[t] for state in start}
        return b.component(f"d_{state}")[t] == rates(**x)[list(start).index(state)]

    return b


def process(m, phases, names, inputs=(), **integrands):
    """Each output is the mean of its signals over the whole period."""
    outputs = {
        name: rc.Ratio(rc.Sum([rc.Integral(signal) for signal in signals]), rc.Duration())
        for name, signals in integrands.items()
    }
    return rc.Process(
        m,
        phases,
        inputs={name: rc.Input(m.component(name)) for name in inputs},
        parameters={name: m.component(name) for name in names if name not in inputs},
        outputs=outputs,
    )


def thermostat(p, start, inputs=(), **options):
    m = with_parameters(p)

    def room(u):
        def rates(T, W=None):
            to_wall = 0 if W is None else m.G * (T - W)
            heating = (m.Q * u - m.U * (T - m.T_amb) - to_wall) / m.C
            return [heating] if W is None else [heating, to_wall / m.C_w]

        return rates

    start = dict(zip("TW", start, strict=False))
    on, off = add_phase(m, "on", start, room(1)), add_phase(m, "off", start, room(0))
    phases = [
        rc.Phase(on.t, until=on.T[1] >= m.T_hi, name="on", **options),
        rc.Phase(off.t, until=off.T[1] <= m.T_lo, name="off"),
    ]
    return process(m, phases, p, inputs, mean=[on.T, off.T])


def batch(p, start):
    m = with_parameters(p)

    def tank(fills, drains):
        def rates(V, S, X):
            growth, feed = m.mu_max * S / (m.K_s + S), m.F * fills
            return [
                feed - (m.k_v * pyo.sqrt(V) if drains else 0),
                feed / V * (m.S_f - S) - growth * X / m.Y,
                (growth - m.k_d - feed / V) * X,
            ]

        return rates

    start = dict(zip("VSX", start, strict=True))
    fill = add_phase(m, "fill", start, tank(1, 0))
    react = add_phase(m, "react", start, tank(0, 0))
    drain = add_phase(m, "drain", start, tank(0, 1))
    drain.made = pyo.Expression(drain.t, rule=lambda b, t: m.k_v * pyo.sqrt(b.V[t]) * b.X[t])
    phases = [
        rc.Phase(fill.t, until=fill.V[1] >= m.V_hi, name="fill"),
        rc.Phase(react.t, until=react.S[1] <= (1 - m.conversion) * m.S_f, name="react"),
        rc.Phase(drain.t, until=drain.V[1] <= m.V_lo, name="drain"),
    ]
    return process(m, phases, p, mean=[drain.made])


def bed(p, start=None, load_time=None, cells=20):
    """With a `load_time`, the bed runs on a timer."""
    m = with_parameters(p)

    def column(v, step, entering):
        def rates(**x):
            c = [entering, *(x[f"c{j + 1}"] for j in range(cells)), entering]
            q = [None, *(x[f"q{j + 1}"] for j in range(cells))]
            inside = range(1, cells + 1)
            uptake = [m.k * ((1 + m.b) * c[j] / (1 + m.b * c[j]) - q[j]) for j in inside]
            return [
                cells * v * (c[j - step] - c[j]) - m.phi * uptake[j - 1] for j in inside
            ] + uptake

        return rates

    clean = {f"{name}{j + 1}": 0.0 for name in "cq" for j in range(cells)}
    load = add_phase(m, "loading", clean, column(m.v_load, 1, 1))
    purge = add_phase(m, "purge", clean, column(m.v_purge, -1, 0))
    load.slip = pyo.Expression(load.t, rule=lambda b, t: m.v_load * b.component(f"c{cells}")[t])
    until = None if load_time else load.component(f"c{cells}")[1] >= m.c_break
    phases = [
        rc.Phase(load.t, until=until, duration=load_time, name="load"),
        rc.Phase(purge.t, duration=m.t_purge, name="purge"),
    ]
    return process(m, phases, p, mean=[load.slip])


def oscillator(p, start, rates, signal, section=None, guess=6.0):
    m = with_parameters(p)
    b = add_phase(m, "orbit", start, lambda **x: rates(m, **x))
    b.signal = pyo.Expression(b.t, rule=signal)
    until = section and section(m, b)
    phase = rc.Phase(b.t, autonomous=True, duration=guess, until=until, name="orbit")
    return process(m, phase, p, mean=[b.signal])


def van_der_pol(p, start, guess=6.0):
    def rates(m, x, v):
        return [v, m.mu * (1 - x**2) * v - x]

    start = dict(zip("xv", start, strict=True))
    return oscillator(p, start, rates, lambda b, t: b.x[t] ** 2, guess=guess)


def stirred_tank(p, start):
    def rates(m, x1, x2, x3):
        speed = m.D * pyo.exp(x3)
        return [
            -x1 + speed * (1 - x1),
            -x2 + speed * (1 - x1 - m.s * x2),
            -(1 + m.beta) * x3 + m.B * speed * (1 - x1 + m.alpha * m.s * x2),
        ]

    start = dict(zip(["x1", "x2", "x3"], start, strict=True))
    return oscillator(p, start, rates, lambda b, t: b.x2[t], lambda m, b: b.x3[1] <= 4)


def lorenz(p, start):
    def rates(m, x, y, z):
        return [m.sigma * (y - x), x * (m.r - z) - y, x * y - m.b * z]

    start = dict(zip("xyz", start, strict=True))
    return oscillator(p, start, rates, lambda b, t: b.z[t], lambda m, b: b.z[1] >= m.r - 1, 1.5)


_BUILDERS = {
    "thermostat": thermostat,
    "thermostat_wall": thermostat,
    "batch": batch,
    "batch_no_decay": batch,
    "bed": bed,
    "never_weak_heater": thermostat,
    "never_warm_wall": thermostat,
    "never_dying_culture": batch,
    "never_above_feed": bed,
    "van_der_pol": van_der_pol,
    "stirred_tank": stirred_tank,
    "lorenz": lorenz,
}


def build(name, **options):
    case = CASES[name]
    start = case.get("guess") or case["start"]
    start = list(start.values()) if isinstance(start, dict) else start
    return _BUILDERS[name](case["parameters"], **{"start": start} | options)
