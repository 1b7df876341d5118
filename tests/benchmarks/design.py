"""Designs by both methods, a front, and a margin. The search was tuned on seeds below 100.

The argument is the simultaneous method's time limit in seconds, by default 60. A run that meets it
counts as that long.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pyomo_rc as rc
from examples import smb_design
from tests.benchmarks import show, timed
from tests.support import smb_designs

SEEDS = range(1000, 1030)


def attempt(seed, **options):
    process, arguments, size = smb_designs.design(seed)

    def objective():
        try:
            return rc.optimize_css(process, **arguments, **options).objective
        except rc.Error as error:
            return type(error).__name__

    return size, *timed(objective)


def population(limit):
    rows = []
    for seed in SEEDS:
        rows.append([*attempt(seed), *attempt(seed, method="simultaneous", time_limit=limit)[1:]])
        print(seed, *rows[-1], flush=True)
    table = pd.DataFrame(rows, SEEDS, ["size", "seconds", "default", "nlp seconds", "nlp"])
    default, nlp = (pd.to_numeric(table[name], errors="coerce") for name in ("default", "nlp"))
    usual = table.groupby("size")["seconds"].transform("median")
    figures = {
        "solved by default": default.count(),
        "solved by the NLP alone": (nlp.notna() & default.isna()).sum(),
        "solved by the NLP": nlp.count(),
        "largest shortfall": ((nlp - default) / nlp.abs()).max(),
        "speed, geometric mean": np.exp(np.log(table["nlp seconds"] / table["seconds"]).mean()),
        "worst over its size's median": (table["seconds"] / usual).max(),
    }
    show(pd.Series(figures))


def front_and_margin():
    plant, levels = smb_design.build(), np.linspace(0.86, 0.97, 20)
    single = np.mean([timed(smb_design.most_feed, plant, p)[0] for p in levels[::6]])
    print(
        f"A front of 20 points: {timed(smb_design.front_of, plant, levels)[0] / single:.2f} designs"
    )
    for method in ("shooting", "simultaneous"):
        blocks = smb_design.build(blocks=dict.fromkeys(smb_design.FLOWS, 5))
        seconds, best = timed(smb_design.most_feed, blocks, method=method)
        print(f"PowerFeed, {method}: {best.objective:.4f} in {seconds:.1f} s")
    plant, *designs = smb_designs.with_and_without_margin()
    for best in designs:
        share = smb_designs.share_on_specification(plant, best, 200)
        print(
            f"Feed {best.objective:.4f}: {share:.1%} of 200 plants meet both purities", flush=True
        )


def dead_volumes():
    gains = [np.diff(smb_designs.with_dead_volume(seed))[0] for seed in range(30)]
    print(f"With dead volume, 30 designs gain {min(gains):.2g} to {max(gains):.2g} on their start")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.ResultWarning)
    front_and_margin()
    dead_volumes()
    population(float(sys.argv[1]) if sys.argv[1:] else 60.0)
