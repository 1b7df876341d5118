"""Cycles that end on a level: a seeded population against SciPy, and the cost of the search.

The arguments are the number of seeds (100) and the first seed (1000).
"""

import sys

import pandas as pd

import pyomo_rc as rc
from tests.benchmarks import fastest, show
from tests.support import level_plants, random_levels


def trial(seed):
    error, warned, right = random_levels.judge(seed)
    by_default, warned_by_default, _ = random_levels.judge(seed, None)
    return {
        "kind": random_levels.Plant(seed).kind,
        "error": error,
        "by default": by_default,
        "warnings": len(warned) + len(warned_by_default),
        "skipped phases": (right[:, 0] == 0).sum(),
    }


def cost():
    """Of the adsorber's steady state from a clean bed, over that with its true durations fixed."""
    on_level = level_plants.build("bed")
    on_timer = level_plants.build("bed", load_time=rc.solve_css(on_level).durations["load"])
    for options in ({}, {"tolerance": 1e-6}, {"check_grid": False}):
        level_time, timer_time = (
            fastest(lambda p=p, o=options: rc.solve_css(p, **o), 10) for p in (on_level, on_timer)
        )
        ratio = level_time / timer_time
        print(f"{options}: {level_time * 1e3:.0f} ms, {ratio:.2f} times that on a timer")


def main(count=100, first=1000):
    cost()
    trials = pd.DataFrame(
        [trial(seed) for seed in range(first, first + count)], range(first, first + count)
    )
    show(trials[(trials["error"] > random_levels.AGREEMENT) | (trials["warnings"] > 0)])
    totals = {"error": "max", "by default": "max", "warnings": "sum", "skipped phases": "sum"}
    show(trials.groupby("kind").agg(totals))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
