"""Seeded populations of closed loops. Arguments: the kinds to run; by default all of them.

The controllers were tuned on other seeds than these.
"""

import functools
import logging
import sys

import pyomo_rc as rc
from tests.benchmarks import show
from tests.support import populations

KINDS = {
    "linear": (populations.smb_trial, range(5000, 5200)),
    "langmuir": (functools.partial(populations.smb_trial, langmuir=True), range(5000, 5020)),
    "lab": (populations.lab_trial, range(6100, 6200)),
    "catofin": (populations.catofin_trial, range(1000, 1020)),
    "generic": (populations.generic_trial, range(3000, 3050)),
    "limits": (populations.limit_trial, range(4000, 4100)),
    "healthy": (populations.healthy_trial, range(8000, 8040)),
    "economic": (populations.economic_trial, range(7100, 7200)),
}
COUNTS = ["on_target", "harmed", "silent", "alarmed", "failed"]
MEANS = ["mean_error", "harm", "share_below", "feed_share"]
LARGEST = ["harm", "most_below", "broken"]


def run(trial, seeds, tuning=None):
    """A row for each plant. `tuning` replaces the controllers' own constants."""

    def case(seed):
        logging.disable(logging.WARNING)
        rc.Controller._tuning = tuning or rc.Controller._tuning
        return trial(seed)

    return rc.sweep(case, {"seed": seeds}).drop(columns="warnings")


def summary(table):
    figures = {"plants": len(table), "errors": table["error"].count()}
    figures |= {name: int(table[name].sum()) for name in COUNTS if name in table}
    figures |= {f"mean {name}": table[name].mean() for name in MEANS if name in table}
    figures |= {f"largest {name}": table[name].max() for name in LARGEST if name in table}
    return ", ".join(f"{name} {value:.4g}" for name, value in figures.items())


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        table = run(*KINDS[kind])
        print(f"{kind}: {summary(table)}", flush=True)
        bad = table.filter(["harmed", "alarmed"]).ne(False).any(axis=1)
        show(table[bad | table.filter(["on_target"]).ne(True).any(axis=1)])
