"""A seeded population of small models that are hard to solve, with their true outputs from SciPy.

Each law is written once, as a function of the variables `v`, the feed level `u` and the
arithmetic `f`, which is Pyomo's for the process and that of floats for the reference.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_rc as rc

VERDICTS = ["right", "right, with a warning", "warned", "refused", "wrong"]
SYMBOLS = SimpleNamespace(power=pow, log=pyo.log, exp=pyo.exp, positive=lambda x: x)
# The reference's powers are linear below 1e-12, so that its integrator can rest at zero. It cannot
# judge an output of less than a thousand times that to 1e-3.
LEAST_SCALE = 1e-9
FLOATS = SimpleNamespace(
    power=lambda x, n: x * math.hypot(x, 1e-12) ** (n - 1), log=math.log, exp=math.exp, positive=abs
)


@dataclass
class Case:
    """A model whose variables are all 0 or above. Its outputs are each signal's mean and end."""

    name: str
    start: dict  # the states, by name
    levels: list  # u in each step of the cycle
    step: float  # the length of a step
    rates: Callable  # (v, u, f) gives the derivatives, in the order of the states
    signals: Callable  # (v, f) gives values by name
    residuals: Callable = lambda v, f: []  # the algebraic equations
    roots: Callable = lambda v: {}  # their physical solution by name, from the states
    carry: Callable = lambda v: {}  # the states that are reset between cycles
    phased: bool = False  # each step is a phase, not an input's block; the last has the outputs
    keywords: dict = field(default_factory=dict)  # for solve_css
    atol: float = 1e-14  # for the reference
    bounded: bool = False
    cycles: int = 0  # 0 asks for the steady state


def log_uniform(random, low, high):
    """Uniform in the logarithm."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def root(function, total):
    """The part of `total` at which a monotone function is 0, to full relative precision."""
    return brentq(function, 0, total, xtol=1e-200, rtol=1e-14, maxiter=999) if total > 1e-60 else 0


def equilibrium(random):
    """A flushed tank with a tight binder. The state is the total of free and bound solute."""
    k, sites = log_uniform(random, 1e2, 1e8), log_uniform(random, 0.1, 10)
    levels = [sites * log_uniform(random, 0.5, 5), sites * float(random.choice([0, 0.01]))]
    decay, rational = log_uniform(random, 0.2, 2), random.random() < 0.5

    def residuals(v, f):
        binding = v.q - sites * k * v.c / (1 + k * v.c)
        return [v.c + v.q - v.total, binding if rational else v.q - k * v.c * (sites - v.q)]

    def roots(v):
        b = 1 + k * (sites - v.total)
        radical = math.sqrt(b * b + 4 * k * v.total)
        c = 2 * v.total / (b + radical) if b > 0 else (radical - b) / (2 * k)
        return {"c": c, "q": sites * k * c / (1 + k * c)}

    return Case(
        f"K = {k:.1e}, {'rational' if rational else 'mass action'}",
        {"total": sites * float(random.choice([0, 0.5, 2]))},
        levels,
        log_uniform(random, 1, 8),
        lambda v, u, f: [u - v.c - decay * v.q],
        lambda v, f: {"free": v.c, "bound": v.q},
        residuals,
        roots,
    )


def ph(random):
    """An acid stream, titrated through neutrality and back by a strong base. In mol/L."""
    acid, ka, kw = log_uniform(random, 1e-4, 0.3), log_uniform(random, 1e-8, 1e1), 1e-14
    rational = random.random() < 0.5

    def charge(h, v):
        return h + v.base - kw / h - v.acid * ka / (ka + h)

    def polynomial(h, v):
        return h**3 + (ka + v.base) * h**2 + (ka * (v.base - v.acid) - kw) * h - ka * kw

    return Case(
        f"Ka = {ka:.1e}, {acid:.1e} mol/L, {'rational' if rational else 'polynomial'}",
        {"acid": acid * float(random.choice([0, 1])), "base": 0.0},
        [acid * random.uniform(1.4, 3), acid * random.uniform(0, 0.6)],
        log_uniform(random, 1.5, 6),
        lambda v, u, f: [acid - v.acid, u - v.base],
        lambda v, f: {"pH": -f.log(v.h) / math.log(10), "base": v.base},
        lambda v, f: [(charge if rational else polynomial)(v.h, v)],
        lambda v: {"h": math.exp(brentq(lambda x: charge(math.exp(x), v), -40, 3, xtol=1e-13))},
    )


def fractional(random):
    """One to three clean tanks in series, with a reaction, an adsorbent or an open drain."""
    form = str(random.choice(["order", "Torricelli", "Freundlich", "Sips", "Toth"]))
    n, k = 0.5 if form == "Torricelli" else random.uniform(0.2, 1.7), log_uniform(random, 0.2, 5)
    tanks, capacity = range(random.integers(1, 4)), log_uniform(random, 0.3, 3)
    adsorbs = form not in ("order", "Torricelli")

    def loading(c, power):
        if form == "Freundlich":
            return capacity * power(c, n)
        if form == "Sips":
            return capacity * power(k * c, n) / (1 + power(k * c, n))
        return capacity * k * c / (1 + power(k * c, n)) ** (1 / n)

    def outflow(v, i, f):
        x = getattr(v, f"c{i}" if adsorbs else f"x{i}")
        return k * f.power(x, n) if form == "Torricelli" else x

    def rates(v, u, f):
        flows = [u] + [outflow(v, i, f) for i in tanks]
        used = [k * f.power(flows[i + 1], n) if form == "order" else 0 for i in tanks]
        return [flows[i] - flows[i + 1] - used[i] for i in tanks]

    def balance(c, total, power):
        return c + loading(c, power) - total

    def roots(v):
        totals = [getattr(v, f"x{i}") for i in tanks if adsorbs]
        return {f"c{i}": root(lambda c, x=x: balance(c, x, pow), x) for i, x in enumerate(totals)}

    return Case(
        f"{form}, exponent {n:.2f}, {len(tanks)} tanks",
        {f"x{i}": 0.0 for i in tanks},
        [log_uniform(random, 0.3, 3) * (k if form == "Torricelli" else 1), 0.0],
        log_uniform(random, 2, 10) * len(tanks) / (k if form == "Torricelli" else 1),
        rates,
        lambda v, f: {"first": v.x0, "last": getattr(v, f"x{tanks[-1]}")},
        lambda v, f: [
            balance(getattr(v, f"c{i}"), getattr(v, f"x{i}"), f.power) for i in tanks if adsorbs
        ],
        roots,
    )


def substrate(random):
    """A substrate is fed in turns, and used at nearly zero order until it runs out."""
    feed = log_uniform(random, 0.1, 100)
    half, most = feed * log_uniform(random, 1e-7, 1e-2), feed * random.uniform(0.3, 0.9)

    def rates(v, u, f):
        uptake = most * v.s / (half + f.positive(v.s))
        return [u - v.s - uptake, uptake - v.product]

    return Case(
        f"half-saturation {half / feed:.1e} of the feed",
        {"s": feed * float(random.choice([0, 1])), "product": 0.0},
        [feed, feed * float(random.choice([0, 0.1]))],
        log_uniform(random, 1.5, 8),
        rates,
        lambda v, f: {"substrate": v.s, "product": v.product},
    )


def pump_down(random):
    """A chamber is filled, pumped down and held. A lagging gauge reads it during the hold."""
    full, decades = float(random.choice([1, 1e3, 1e5])), random.uniform(2, 9)
    low, speed = full * 10**-decades, decades * math.log(10)
    ultimate, leak = low * float(random.choice([0, 1])), low * float(random.choice([0, 0.3, 3]))
    form, n = str(random.choice(["log", "ratio", "power"])), random.uniform(0.2, 0.8)
    fill, lag, vapor = (
        log_uniform(random, 3, 30),
        log_uniform(random, 1, 10),
        random.uniform(0.8, 1),
    )

    def reading(v, f):
        if form == "log":
            return f.log(full / v.p)
        return v.vapor / v.p if form == "ratio" else f.power(v.p / low, n)

    def rates(v, u, f):
        if u == "fill":
            return [fill * (full - v.p), fill * (0.01 * full - v.vapor), -lag * v.gauge]
        if u == "pump":
            return [speed * (ultimate - v.p), -vapor * speed * v.vapor, -lag * v.gauge]
        return [leak, -0.1 * v.vapor, lag * (reading(v, f) - v.gauge)]

    return Case(
        f"{form} after {decades:.1f} decades from {full:g}",
        {"p": full, "vapor": 0.01 * full, "gauge": 0.0},
        ["fill", "pump", "hold"],
        1.0,
        rates,
        lambda v, f: {"reading": reading(v, f), "gauge": v.gauge},
        phased=True,
        atol=1e-10 * min(low, 1e-3),
    )


def modifier(random):
    """A protein binds in two to four tanks at low salt, and a step in salt elutes it."""
    tanks, steric = range(random.integers(2, 5)), random.random() < 0.6
    charge, shield = random.uniform(2, 8), random.uniform(5, 40)
    low, high = log_uniform(random, 0.03, 0.15), log_uniform(random, 0.4, 1)
    k, step = log_uniform(random, 0.05, 1) * high**charge, log_uniform(random, 1.5, 4) * len(tanks)
    feed = log_uniform(random, 0.01, 1) / (charge + shield) / step

    def binding(c, total, salt, f):
        free = 1 - (charge + shield) * (total - c)  # the share of the sites
        if steric:
            return total - c - k * c * f.power(free / salt, charge)
        return total - c - k / high**charge * f.exp(2 * charge * (1 - salt / high)) * c * free

    def tank(v, i):
        return getattr(v, f"total{i}"), getattr(v, f"salt{i}")

    def rates(v, u, f):
        salt = [low + u * (high - low)] + [getattr(v, f"salt{i}") for i in tanks]
        c = [feed * (1 - u)] + [getattr(v, f"c{i}") for i in tanks]
        return [x[i] - x[i + 1] for x in (salt, c) for i in tanks]

    def free(total, salt):
        return root(lambda c: binding(c, total, salt, FLOATS), total)

    return Case(
        f"{'steric mass action' if steric else 'Langmuir'}, charge {charge:.1f}",
        {f"salt{i}": low for i in tanks} | {f"total{i}": 0.0 for i in tanks},
        [0.0, 1.0],
        step,
        rates,
        lambda v, f: {"outlet": getattr(v, f"c{tanks[-1]}"), "held": v.total0},
        lambda v, f: [binding(getattr(v, f"c{i}"), *tank(v, i), f) for i in tanks],
        lambda v: {f"c{i}": free(*tank(v, i)) for i in tanks},
    )


def washout(random):
    """A culture grows from a small seed, in a chemostat or in repeated batches."""
    feed, gain, batch = log_uniform(random, 1, 50), random.uniform(0.1, 0.6), random.random() < 0.5
    half, retained, step = (
        feed * log_uniform(random, 1e-3, 0.5),
        log_uniform(random, 0.02, 0.4),
        1.0,
    )
    loss = -math.log(retained) / 2 if batch else log_uniform(random, 1, 4)
    most, seed = (
        loss * log_uniform(random, 1.5, 5) * (1 + half / feed),
        log_uniform(random, 1e-8, 1e-2),
    )

    def rates(v, u, f):
        growth = most * v.s / (half + f.positive(v.s)) * v.cells
        return [growth - u * v.cells, u * (feed - v.s) - growth / gain]

    def refill(v):
        return (
            {"cells": retained * v.cells, "s": retained * v.s + (1 - retained) * feed}
            if batch
            else {}
        )

    return Case(
        f"{'batches' if batch else 'chemostat'} from {seed:.1e}",
        {"cells": seed, "s": feed},
        [0.0, 0.0] if batch else [0.5 * loss, 1.5 * loss],
        step,
        rates,
        lambda v, f: {"cells": v.cells, "substrate": v.s},
        carry=refill,
        keywords={"stable": True},
        atol=1e-16,
    )


KINDS = [equilibrium, ph, fractional, substrate, pump_down, modifier, washout]


def kind(seed):
    return KINDS[seed % len(KINDS)]


def draw(seed):
    """Half declare lower bounds. Half are simulated for two to four cycles."""
    random = np.random.default_rng(seed)
    case = kind(seed)(random)
    case.bounded = bool(random.random() < 0.5)
    case.cycles = int(random.integers(2, 5)) if random.random() < 0.5 else 0
    return case


def write_phase(case, block, level):
    """The equations in `block`, and their phase. A `level` of None makes u an input."""
    roots = case.roots(SimpleNamespace(**case.start))
    values = case.start | {name: float(f"{value:.1e}") for name, value in roots.items()}
    block.t, bounds = ContinuousSet(bounds=(0, 1)), (0 if case.bounded else None, None)
    for name, value in values.items():
        block.add_component(name, pyo.Var(block.t, initialize=value, bounds=bounds))
    for name in case.start:
        block.add_component(f"d_{name}", DerivativeVar(block.component(name), wrt=block.t))
    if level is None:
        block.u = pyo.Var(block.t, initialize=case.levels[0])

    def at(t):
        return SimpleNamespace(**{name: block.component(name)[t] for name in values})

    @block.Constraint(block.t, range(len(case.start)))
    def balance(b, t, i):
        rate = case.rates(at(t), b.u[t] if level is None else level, SYMBOLS)[i]
        return b.component(f"d_{list(case.start)[i]}")[t] == rate

    if roots:
        block.law = pyo.Constraint(
            block.t, range(len(roots)), rule=lambda _, t, i: case.residuals(at(t), SYMBOLS)[i] == 0
        )
    for name in case.signals(at(0), SYMBOLS) if level in (None, case.levels[-1]) else ():
        signal = pyo.Expression(block.t, rule=lambda _, t, n=name: case.signals(at(t), SYMBOLS)[n])
        block.add_component(f"signal_{name}", signal)
    carry = [(block.component(name)[0], value) for name, value in case.carry(at(1)).items()]
    duration = case.step * (len(case.levels) if level is None else 1)
    return rc.Phase(block.t, duration=duration, **({"carry": carry} if carry else {}))


def build(case):
    m, inputs, outputs = pyo.ConcreteModel(), {}, {}
    if case.phased:
        for level in case.levels:
            m.add_component(level, pyo.Block())
        phases = [write_phase(case, m.component(level), level) for level in case.levels]
    else:
        phases = [write_phase(case, m, None)]
        inputs["u"] = rc.Input(m.u, blocks=len(case.levels), value=case.levels)
    for signal in m.component_objects(pyo.Expression):
        name = signal.local_name.removeprefix("signal_")
        outputs |= {f"mean_{name}": rc.Mean(signal), f"end_{name}": rc.Final(signal)}
    return rc.Process(m, phases, inputs=inputs, outputs=outputs)


def true_cycle(case, state, method, rtol):
    """The next cycle's first state, and this cycle's outputs as (value, scale) by name."""

    def variables(x):
        v = SimpleNamespace(**dict(zip(case.start, x.tolist(), strict=False)))
        vars(v).update(case.roots(v))
        return v

    def slopes(_, x, u, counted):
        v = variables(x)
        signals = case.signals(v, FLOATS).values() if counted else [0.0] * len(names)
        return [*case.rates(v, u, FLOATS), *signals]

    names, size = list(case.signals(variables(state), FLOATS)), len(state)
    x, steps = np.append(state, np.zeros(len(names))), case.levels[-1 if case.phased else 0 :]
    for u in case.levels:
        options = {"args": (u, u in steps), "rtol": rtol, "atol": case.atol}
        solution = solve_ivp(slopes, (0, case.step), x, method, **options)
        if not solution.success:
            raise RuntimeError(f"The reference failed: {solution.message}")
        x = solution.y[:, -1]
    v, outputs = variables(x), {}
    for name, mean in zip(names, x[size:] / (case.step * len(steps)), strict=True):
        end = case.signals(v, FLOATS)[name]  # no signal changes sign: its mean is its mean size
        outputs |= {f"mean_{name}": (mean, mean), f"end_{name}": (end, max(end, mean))}
    return np.array([(vars(v) | case.carry(v))[name] for name in case.start]), outputs


def truth(case, method="LSODA", rtol=1e-8):
    """The outputs of each simulated cycle, or of the one cycle that the plant settles on."""
    state, rows = np.array(list(case.start.values())), []
    for _ in range(case.cycles or 500):
        before, (state, outputs) = state, true_cycle(case, state, method, rtol)
        rows.append(outputs)
        if not case.cycles and np.allclose(state, before, rtol=100 * rtol, atol=100 * case.atol):
            return rows[-1:]
    if not case.cycles:
        raise RuntimeError("The reference did not settle.")
    return rows


def judge(seed):
    """One of `VERDICTS`, and the detail. In a run, a scale is the largest over the cycles."""
    case = draw(seed)
    rows, call = truth(case), "simulate" if case.cycles else "solve_css"
    label = f"{case.name}, {'bounds' if case.bounded else 'no bounds'}, {call}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rc.ResultWarning)
        try:
            keywords = {"cycles": case.cycles} if case.cycles else case.keywords
            outputs = getattr(rc, call)(build(case), **keywords).outputs
        except rc.Error as error:
            return "refused", f"{label}: {type(error).__name__}: {error}"
    errors = {}
    for name in rows[0]:
        values, scales = np.array([row[name] for row in rows]).T
        error = np.abs(np.asarray(outputs[name], float) - values).max() / max(
            scales.max(), LEAST_SCALE
        )
        errors[name] = np.nan_to_num(error, nan=np.inf)
    worst = max(errors, key=errors.get)
    said = [str(w.message) for w in caught if issubclass(w.category, rc.ResultWarning)]
    detail = " ".join([f"{label}: {worst} is off by {errors[worst]:.1e} of its scale.", *said])
    if errors[worst] <= 1e-3:
        return "right, with a warning" if said else "right", detail
    return "warned" if said else "wrong", detail
