"""Time and memory as the SMB's grid grows. The time elements stay as they are.

Each size runs in a process of its own.
"""

import json
import resource
import subprocess
import sys

import pandas as pd

import pyomo_rc as rc
from flowsheets import smb
from tests.benchmarks import show, timed
from tests.support.smb_loops import TARGET

PLANTS = {
    "linear": {"time_elements": 8},
    "Langmuir": {"time_elements": 8, "affinity": (0.6, 0.2), "Q_F": 1.0},
}


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(kind, elements):
    imported = megabytes()
    build, process = timed(smb.build, scheme=rc.SpectralElements(elements, 8), **PLANTS[kind])
    first, css = timed(rc.solve_css, process, check_grid=False)
    row = {"states": len(process.states), "build s": build, "first css s": first}
    nearby = css.inputs * 1.02
    row["css s"] = timed(rc.solve_css, process, inputs=nearby, check_grid=False)[0]
    target = (css.outputs[list(TARGET)] - 0.01).to_dict()
    controller = smb.controller(process, setpoints=target, check_grid=False)
    run = rc.run_closed_loop(process, controller, cycles=12, start=css)
    row["step s"] = run.steps["solve_time"].median()
    return row | {"MB above import": megabytes() - imported}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        sys.exit()
    for kind in PLANTS:
        command = [sys.executable, "-m", "tests.benchmarks.scaling", kind]
        rows = {
            f"{kind}, {n} element(s)": json.loads(subprocess.check_output([*command, str(n)]))
            for n in (1, 11)
        }
        table = pd.DataFrame(rows).T
        table.loc["ratio"] = table.iloc[1] / table.iloc[0]
        show(table)
