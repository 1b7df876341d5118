"""Error estimates against true errors on 200 seeded problems, and what the check costs.

The estimates were tuned on seeds below 100.
"""

import warnings

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import catofin, reverse_flow, smb
from tests.benchmarks import fastest, show
from tests.support import known_errors, models

SEEDS = range(1000, 1050)
PLANTS = {
    "tank": models.reacting_tank,
    "tank under a sine": lambda: known_errors.linear_process([[-3]], lambda t: 2 + np.sin(t)),
    "smb": smb.build,
    "smb, Langmuir": lambda: smb.build(Q_I=7, Q_F=1, affinity=(0.6, 0.2)),
    "reverse flow": reverse_flow.build,
    "catofin": catofin.build,
}


def summary(table):
    ratios = (table["estimate"] / table["true"])[table["true"] > 1e-5]
    large, small = table["true"] > 1e-3, table["true"] < 1e-4
    return {
        "above 1e-3": large.sum(),
        "of those, silent": (large & ~table["warned"]).sum(),
        "below 1e-4": small.sum(),
        "of those, warned": (small & (table["warned"] | table["other warning"])).sum(),
        "worst error": table["true"].max(),
        **{f"estimate / true, {name}": ratios.agg(name) for name in ("min", "median", "max")},
    }


def cost(build):
    seconds = [fastest(lambda on=on: rc.solve_css(build(), check_grid=on), 5) for on in (0, 1)]
    return {"unchecked s": seconds[0], "added by the check": seconds[1] / seconds[0] - 1}


if __name__ == "__main__":
    cases = {(kind, "default"): {} for kind in known_errors.KINDS}
    cases |= {(kind, "10 given"): {"elements": 10} for kind in known_errors.KINDS if kind != "smb"}
    rows = {
        case: summary(pd.DataFrame(known_errors.judge(case[0], seed, **grid) for seed in SEEDS))
        for case, grid in cases.items()
    }
    show(pd.DataFrame(rows).T)
    warnings.simplefilter("ignore", rc.ResultWarning)
    show(pd.DataFrame({name: cost(build) for name, build in PLANTS.items()}).T)
