"""The SMB's steady state against CADET-Core, on one thread, at 1e-4 in purity.

Our time includes the build and the error check. CADET stops as soon as it is that near the
reference, which a user could not know. Arguments: textbook, real, imports; by default all.
"""

import contextlib
import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import smb
from tests.benchmarks import cadet, fastest, show, timed
from tests.support.models import reference

ACCURACY, SWITCHES = 1e-4, 64
TEXTBOOK = ("kim_nominal_danckwerts", "ldf_linear", "langmuir_equilibrium")
GRIDS = ((1, 4), (1, 5), (1, 6), (1, 7), (1, 8), (2, 4), (2, 5), (2, 6))
"""Elements and degree, the smallest first."""
# The elements, tolerance and Anderson depth with which each reference was made.
REAL = {
    "binaphthol_8": (4, 1e-5, 30),
    "binaphthol_4_optimum": (6, 1e-5, 30),
    "fructose_glucose": (4, 1e-6, 30),
    "fructose_glucose_optimum": (4, 1e-6, 30),
    "nucleosides_five_zone": (8, 1e-5, 20),
    "nucleosides_binary": (16, 1e-6, 20),
    "nucleosides_binary_slow": (12, 1e-6, 20),
    "troger_overload": (12, 1e-5, 20),
}
WHOLE = "import pyomo_rc as rc; from flowsheets import smb; rc.solve_css(smb.build(**{}))"


def python(code):
    return fastest(lambda: subprocess.run([sys.executable, "-c", code], check=True), 2)


def purities(css):
    return np.array([value for name, value in css.outputs.items() if name.endswith("purity")])


def as_real(p, factor=1.0):
    zones = np.array([p["Q_I"], p["Q_II"], p["Q_II"] + p["Q_F"], p["Q_I"] - p["Q_D"]])
    return p | {
        "zone_flows": factor * zones,
        "sites": [{k: p[k] for k in ("henry", "affinity") if k in p}],
    }


def plain_cycling(plant, grid, expected, states=None):
    """The seconds for just enough switches, the grid, and the states after many; or None."""
    with contextlib.suppress(subprocess.CalledProcessError):  # it may fail at a loose tolerance
        _, purities, settled = cadet.cycle(plant, grid, SWITCHES, states, SWITCHES)
        wrong = np.flatnonzero(np.abs(purities - expected).max(axis=1) > ACCURACY)
        if (needed := wrong.max(initial=-1) + 2) < SWITCHES:
            return cadet.cycle(plant, grid, int(needed), states)[0], grid, settled
    return None


def textbook(case):
    given, expected = case["parameters"], np.array(case["expected"]["purity_pooled"])
    plant, tolerances = as_real(given), (1e-3, 1e-4, 1e-5)
    by_grid = (
        next(
            filter(
                None,
                (
                    plain_cycling(plant, cadet.Grid(*size, tolerance), expected)
                    for tolerance in tolerances
                ),
            ),
            None,
        )
        for size in GRIDS
    )
    theirs, grid, settled = min(itertools.islice(filter(None, by_grid), 2), key=lambda run: run[0])

    def from_nothing():
        return (process := smb.build(**given)), rc.solve_css(process)

    cold, (process, css) = min((timed(from_nothing) for _ in range(3)), key=lambda run: run[0])
    assert np.abs(purities(css) - expected).max() <= ACCURACY
    nearby = iter(css.inputs * factor for factor in (1.02, 1.0201, 1.0202))
    warm = fastest(lambda: rc.solve_css(process, inputs=next(nearby), start=css))
    moved = purities(rc.solve_css(process, inputs=css.inputs * 1.02, tolerance=1e-5))
    restart = plain_cycling(as_real(given, 1.02), grid, moved, settled) or [np.nan]
    mixed = cadet.accelerated(plant, grid, 20, lambda p: np.abs(p - expected).max() <= ACCURACY)
    print(grid, flush=True)
    return {
        "plain s": theirs,
        "ours s": cold,
        "against plain": theirs / cold,
        "against Anderson": mixed / cold,
        "again s": warm,
        "against a restart": restart[0] / warm,
        "whole process": theirs / python(WHOLE.format(given)),
    }


def real(name, case):
    given, expected = case["parameters"], np.array(case["expected"]["purity_pooled"])
    ours, css = timed(lambda: rc.solve_css(smb.build(**given), tolerance=ACCURACY))
    elements, tolerance, memory = REAL[name]
    grid = cadet.Grid(elements, 4, tolerance, intervals=400)
    theirs = cadet.accelerated(
        given, grid, memory, lambda p: np.abs(p - expected).max() <= ACCURACY
    )
    print(name, ours, theirs, flush=True)
    return {
        "Anderson s": theirs,
        "ours s": ours,
        "ratio": theirs / ours,
        "our error": np.abs(purities(css) - expected).max(),
    }


def with_summary(rows):
    table = pd.DataFrame(rows).T
    show(
        pd.concat(
            [
                table,
                pd.DataFrame(
                    {"geometric mean": np.exp(np.log(table).mean()), "least": table.min()}
                ).T,
            ]
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.ResultWarning)  # the errors are measured here
    parts = sys.argv[1:] or ["textbook", "real", "imports"]
    rc.solve_css(smb.build(layout=(1, 1, 1, 1)))  # the imports are timed apart
    if "textbook" in parts:
        with_summary({name: textbook(reference("smb")[name]) for name in TEXTBOOK})
    if "real" in parts:
        with_summary({name: real(name, reference("smb_real")[name]) for name in REAL})
    if "imports" in parts:
        for code in ("pyomo.environ", "pyomo_rc", "pyomo_rc; pyomo_rc.solve_css", "flowsheets.smb"):
            print(f"import {code}: {python(f'import {code}'):.2f} s")
