"""Do the intervals of a fit to three noisy breakthrough curves cover the truth as often as stated?

python -m tests.benchmarks.experiments
"""

import sys
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_rc as rc

TRUE = {"capacity": 4.0, "affinity": 1.5, "transfer": 0.8}
GUESS = {"capacity": 3.0, "affinity": 1.0, "transfer": 1.5}
FEEDS, NOISE, SEEDS, CELLS, LENGTH = (0.3, 1.0, 3.0), 0.01, 100, 5, 12.0


def column(cells=CELLS, **phase):
    """Stirred cells in series, with a Langmuir isotherm and a linear driving force."""
    m = pyo.ConcreteModel()
    m.t, m.cells = ContinuousSet(bounds=(0, LENGTH)), pyo.RangeSet(cells)
    for name, value in GUESS.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.feed = pyo.Var(m.t, initialize=1.0)
    m.c, m.q = (pyo.Var(m.t, m.cells, initialize=0.0) for _ in range(2))
    m.dc, m.dq = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.q, wrt=m.t)

    @m.Constraint(m.t, m.cells)
    def uptake(m, t, k):
        held = m.affinity * m.c[t, k]
        return m.dq[t, k] == m.transfer * (m.capacity * held / (1 + held) - m.q[t, k])

    @m.Constraint(m.t, m.cells)
    def balance(m, t, k):
        entering = m.c[t, k - 1] if k > 1 else m.feed[t]
        return m.dc[t, k] + m.dq[t, k] == cells * (entering - m.c[t, k])

    return rc.Process(
        m,
        rc.Phase(m.t, **phase),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"outlet": rc.Final(m.c[:, cells])},
        parameters={name: m.component(name) for name in GUESS},
        units={"time": "min", "outlet": "g/L"},
    )


def true_curves(cells=CELLS):
    """By SciPy, each at 40 uneven times of its own."""

    def slopes(_, state, feed):
        c, q = np.split(state, 2)
        held = TRUE["affinity"] * c
        uptake = TRUE["transfer"] * (TRUE["capacity"] * held / (1 + held) - q)
        return np.append(cells * (np.append(feed, c[:-1]) - c) - uptake, uptake)

    curves, random = {}, np.random.default_rng(0)
    for feed in FEEDS:
        times = np.sort(random.uniform(0, LENGTH, 40))
        solution = solve_ivp(
            slopes,
            (0, LENGTH),
            np.zeros(2 * cells),
            "LSODA",
            times,
            args=(feed,),
            rtol=1e-10,
            atol=1e-12,
        )
        curves[feed] = pd.Series(solution.y[cells - 1], times)
    return curves


def experiments(curves, seed, noise=NOISE):
    random = np.random.default_rng(seed)
    return [
        rc.Experiment(
            curves={"outlet": curve + random.normal(0, noise, len(curve))},
            inputs={"feed": feed},
            name=f"{feed:g} g/L",
        )
        for feed, curve in curves.items()
    ]


def main():
    process, curves, truth, began = column(), true_curves(), pd.Series(TRUE), time.perf_counter()
    tables = [
        rc.fit_parameters(process, experiments(curves, seed), estimate=list(TRUE)).intervals
        for seed in range(SEEDS)
    ]
    values = pd.DataFrame([table["value"] for table in tables])
    summary = {
        "true": truth,
        "mean": values.mean(),
        "scatter": values.std(),
        "standard_error": sum(table["standard_error"] for table in tables) / SEEDS,
        "covered": sum((table["lower"] < truth) & (truth < table["upper"]) for table in tables),
    }
    print(pd.DataFrame(summary), f"{SEEDS} fits in {time.perf_counter() - began:.0f} s", sep="\n")
    return 0 if summary["covered"].between(90, 99).all() else 1


if __name__ == "__main__":
    sys.exit(main())
