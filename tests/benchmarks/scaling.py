"""Time and memory as the SMB's grid grows. Each size runs in a process of its own."""

import json
import resource
import subprocess
import sys

import pandas as pd

import pyomo_rc as rc
from flowsheets import smb
from tests.benchmarks import show, timed
from tests.smb_loops import TARGET


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(elements):
    imported = megabytes()
    build, process = timed(smb.build, scheme=rc.SpectralElements(elements, 8))
    first, css = timed(rc.solve_css, process)
    row = {"states": len(process.states), "build s": build, "first css s": first}
    row["css s"] = timed(rc.solve_css, process, inputs={"Q_I": 7.4})[0]
    row["peak MB"] = megabytes()
    if elements < 50:
        run = rc.run_closed_loop(
            process, smb.controller(process, setpoints=TARGET), cycles=20, start=css
        )
        row["step s"] = run.steps["solve_time"].median()
    return row | {"MB above import": megabytes() - imported}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        command = [sys.executable, "-m", "tests.benchmarks.scaling"]
        table = pd.DataFrame(
            {
                f"{n} element(s)": json.loads(subprocess.check_output([*command, str(n)]))
                for n in (1, 11, 79)
            }
        ).T
        table.loc["second / first"] = table.iloc[1] / table.iloc[0]
        show(table)
