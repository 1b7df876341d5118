"""Seeded small cycles that end on levels, judged against SciPy's event integration.

Each has a first phase with one or two levels, and perhaps a longest duration, and then a timed one.
"""

import warnings

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_rc as rc
from tests.support.level_plants import add_phase, with_parameters

KINDS = "plain", "brief crossing", "near miss", "skipped", "two levels", "longest"
CYCLES, TOLERANCE, AGREEMENT = 3, 1e-6, 1e-5


class Plant:
    """A store x creeps up, while a damped swing y rides on it. The first level is on x + y."""

    def __init__(self, seed):
        self.kind, random = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
        self.rate, self.bend = random.uniform(0.1, 0.5), random.uniform(0, 0.3)
        self.omega, self.damping = random.uniform(2, 9), random.uniform(0.05, 0.3)
        self.pause, self.guess = random.uniform(1, 4), 10 ** random.uniform(-1.5, 1.5)
        self.start = [random.uniform(0, 0.2), 0.0, self.omega * random.uniform(0.05, 0.3)]
        self.level, self.other, self.longest = random.uniform(0.4, 0.75), None, None
        if self.kind in ("brief crossing", "near miss"):
            # The first peak passes the level, or misses it, by a hair.
            hair = 10 ** random.uniform(-4, -2.5)
            self.level = self._first_peak() + (hair if self.kind == "near miss" else -hair)
        elif self.kind == "skipped":
            self.start[0], self.pause = self.level + random.uniform(0.3, 0.6), self.pause / 3
        elif self.kind == "two levels":
            self.other = self.level * random.uniform(0.7, 1.0)
        elif self.kind == "longest":
            self.longest = random.uniform(0.5, 4)

    def rates(self, feed):
        def of(x, y, v):
            swing = -(self.omega**2) * y - 2 * self.damping * self.omega * v
            return [self.rate * (feed - x - self.bend * x**2), v, swing + 0.5 * (feed - x)]

        return of

    def _integrate(self, feed, state, end, events=None):
        def rates(_, y):
            return [*self.rates(feed)(*y[:3]), y[0]]

        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "dense_output": True}
        return solve_ivp(rates, (0, end), [*state, 0.0], events=events, **options)

    def _turn(self, _, y):
        return sum(self.rates(1.5)(*y[:3])[:2])

    def _first_peak(self):
        turns = self._integrate(1.5, self.start, 20, [self._turn]).y_events[0]
        return sum(turns[0][:2]) if len(turns) else self.level

    def _first_crossing(self, state):
        """A solver sees no crossing that comes and goes in one step, so the turns are events
        too."""
        levels = [lambda _, y: y[0] + y[1] - self.level]
        levels += [] if self.other is None else [lambda _, y: y[0] - self.other]
        if any(level(0, state) >= 0 for level in levels):
            return 0.0
        run = self._integrate(1.5, state, self.longest or 60, [self._turn, *levels])
        times = [t for crossings in run.t_events[1:] for t in crossings] + [run.t[-1]]
        for before, turn in zip([0, *run.t_events[0]], run.t_events[0], strict=False):
            if levels[0](0, run.sol(before)) < 0 <= levels[0](0, run.sol(turn)):
                times.append(brentq(lambda t: levels[0](t, run.sol(t)), before, turn, xtol=1e-13))
        return min(times)

    def reference(self):
        """(cycles, 2): the first phase's duration, and the mean of x over the cycle."""
        state, rows = self.start, []
        for _ in range(CYCLES):
            length = self._first_crossing(state)
            first = self._integrate(1.5, state, length).y[:, -1] if length else [*state, 0.0]
            *state, area = self._integrate(0.0, first[:3], self.pause).y[:, -1]
            rows.append([length, (first[3] + area) / (length + self.pause)])
        return np.array(rows)

    def process(self):
        m, start = with_parameters({}), dict(zip("xyv", self.start, strict=True))
        a = add_phase(m, "a", start, self.rates(1.5))
        b = add_phase(m, "b", start, self.rates(0.0))
        a.total = pyo.Var(a.t)
        a.sum = pyo.Constraint(a.t, rule=lambda a, t: a.total[t] == a.x[t] + a.y[t])
        total = a.total[1] if self.omega > 5.5 else a.x[1] + a.y[1]  # algebraic, or of the states
        until = [total >= self.level] + ([] if self.other is None else [a.x[1] >= self.other])
        phases = [
            rc.Phase(a.t, until=until, longest=self.longest, duration=self.guess, name="a"),
            rc.Phase(b.t, duration=self.pause, name="b"),
        ]
        mean = rc.Ratio(rc.Sum([rc.Integral(a.x), rc.Integral(b.x)]), rc.Duration())
        return rc.Process(m, phases, outputs={"mean": mean})


def judge(seed, tolerance=TOLERANCE):
    """The largest error, against each column's largest value; the warnings; and the reference."""
    plant = Plant(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = rc.simulate(plant.process(), cycles=CYCLES, tolerance=tolerance)
    right = plant.reference()
    computed = np.column_stack([run.durations["a"], run.outputs["mean"]])
    error = (np.abs(computed - right) / np.maximum(right.max(axis=0), 0.01)).max()
    return error, [str(warning.message) for warning in caught], right
