"""Verdicts on seeded hard models, on default settings, against SciPy.

The arguments are the number of seeds (300) and the first seed (5000). Seconds include the
reference.
"""

import sys
import time

import pandas as pd

from tests.benchmarks import show
from tests.support import hard_models


def trial(seed):
    kind, began = hard_models.kind(seed).__name__, time.perf_counter()
    verdict, detail = hard_models.judge(seed)
    if verdict != "right":
        print(f"{seed} {kind}, {verdict}: {detail}", flush=True)
    return {"kind": kind, "verdict": verdict, "seconds": time.perf_counter() - began}


def main(count=300, first=5000):
    trials = pd.DataFrame(trial(seed) for seed in range(first, first + count))
    table = pd.crosstab(trials["kind"], trials["verdict"])
    table = table.reindex(columns=hard_models.VERDICTS, fill_value=0)
    table["seconds"] = trials.groupby("kind")["seconds"].sum()
    table.loc["all"] = table.sum()
    show(table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
