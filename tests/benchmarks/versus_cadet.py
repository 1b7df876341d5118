"""The SMB's steady state against CADET-Core, on one thread, at 1e-4 in purity."""

import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import smb
from tests.benchmarks import cadet, fastest, show, timed
from tests.models import reference

# CADET's switches, elements and degree for 1e-4. The fastest passing tolerance is picked below.
CADET = {
    "kim_nominal_danckwerts": (46, 1, 8),
    "ldf_linear": (26, 1, 8),
    "langmuir_equilibrium": (57, 2, 6),
    "high_peclet": (55, 5, 7),
    "three_component": (39, 2, 6),
}
# Our axial elements, degree and time elements: the defaults, but for the sharp fronts.
OURS = {
    "kim_nominal_danckwerts": (1, 8, 10),
    "ldf_linear": (1, 8, 10),
    "langmuir_equilibrium": (1, 8, 10),
    "high_peclet": (2, 8, 10),
    "three_component": (1, 8, 10),
}
WHOLE = """
import warnings, pyomo_rc as rc
from flowsheets import smb
warnings.simplefilter("ignore")
rc.solve_css(smb.build(**{parameters}, scheme=rc.SpectralElements({0}, {1}), time_elements={2}))
"""


def python(code):
    return fastest(lambda: subprocess.run([sys.executable, "-c", code], check=True), 2)


def compare(name, case):
    parameters, expected = case["parameters"], np.array(case["expected"]["purity_pooled"])
    elements, degree, steps = OURS[name]
    tries = []
    for tolerance in (1e-3, 3e-4, 1e-4, 1e-4):
        with contextlib.suppress(subprocess.CalledProcessError):  # it may fail at a loose one
            tries.append(cadet.cycle(parameters, *CADET[name], tolerance))
    theirs, purities = min(run for run in tries if np.abs(run[1] - expected).max() <= 1e-4)

    def from_nothing():
        process = smb.build(
            **parameters, scheme=rc.SpectralElements(elements, degree), time_elements=steps
        )
        return process, rc.solve_css(process)

    cold, (process, css) = min((timed(from_nothing) for _ in range(3)), key=lambda run: run[0])
    error = np.abs(css.outputs.iloc[:2].to_numpy(float) - expected).max()
    assert error <= 1e-4, (name, error)
    nearby = iter(css.inputs * factor for factor in (1.02, 0.98, 1.0201))
    warm = fastest(lambda: rc.solve_css(process, inputs=next(nearby), start=css))
    count = CADET[name][0]
    period = fastest(lambda: rc.simulate(process, cycles=count))
    return {
        "CADET error": np.abs(purities - expected).max(),
        "our error": error,
        "CADET s": theirs,
        "cold s": cold,
        "warm s": warm,
        "cold ratio": theirs / cold,
        "warm ratio": theirs / warm,
        "period ratio": theirs / period,
        "process ratio": theirs
        / python(WHOLE.format(elements, degree, steps, parameters=parameters)),
    }


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", rc.ResultWarning)  # the errors are measured here
    cases = reference("smb")
    table = pd.DataFrame({name: compare(name, cases[name]) for name in CADET}).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    show(table)
    for module in ("pyomo.environ", "pyomo_rc", "flowsheets.smb"):
        print(f"python -c 'import {module}': {python(f'import {module}'):.2f} s")
