"""The hydrogen PSA: its references, its speed against cycling, and cold starts on seeded points.

The arguments name the parts to run: references, cycling, cold_starts. By default all run. Times are
CPU seconds, and no solve checks its grid.
"""

import sys
import time

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa.hydrogen_plant import GASES, OPERATION, PARAMETERS
from tests.benchmarks import show
from tests.support.models import reference

REFERENCE = reference("h2_psa")
FIRST_SEED, POINTS = 5000, 50
SPREAD = 1.3
"""Times, valves, the feed and its impurities each vary by up to this factor, on their own."""
ACCURACY, BALANCE = 1e-4, 1e-6
BATCH = 200
"""Quarters in one call of `simulate`, so that the call's own cost does not count."""


def cpu_timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - began, result


def allowed_error(name, expected):
    """For the same scheme on the same cells."""
    allowed = REFERENCE["tolerances"]["same_scheme"]
    by_kind = {
        "recovery": allowed["recovery"],
        "productivity": allowed["productivity_relative"] * expected,
        "purity": allowed["ppm_CH4_and_CO_relative"] * (1 - expected),
        "ppm": allowed["ppm_CH4_and_CO_relative"] * expected,
        "P": allowed["pressure_bar"],
        "n": allowed["amount_relative"] * expected,
        "T": allowed["temperature_K"],
    }
    return allowed["ppm_CO2"] if name == "ppm_CO2" else by_kind[name.split("_")[0]]


def relative_errors(css, case, cells):
    """Each output's distance from its reference, as a share of its tolerance."""
    expected = REFERENCE["cases"][case]["expected"][str(cells)]
    return pd.Series(
        {k: abs(css.outputs[k] - value) / allowed_error(k, value) for k, value in expected.items()}
    )


def worst_closure(css):
    return css.streams.loc[[f"{gas} closure" for gas in GASES], "balance"].abs().max(skipna=False)


def operating_point(seed):
    """As keywords of `solve_css`."""
    random = np.random.default_rng(seed)
    inputs = {name: value * SPREAD ** random.uniform(-1, 1) for name, value in OPERATION.items()}
    inputs |= {"P_H": random.uniform(7, 12), "P_L": random.uniform(1, 1.3)}
    impurities = PARAMETERS["y_feed"][1:] * SPREAD ** random.uniform(-1, 1, len(GASES) - 1)
    return {"inputs": inputs, "parameters": {"y_feed": [1 - impurities.sum(), *impurities]}}


def references():
    """From clean beds. The solve's time includes compiling, and building its coarser grid."""
    for cells in (17, 34):
        for case, data in REFERENCE["cases"].items():
            building, plant = cpu_timed(psa.hydrogen, **data["operation"], cells=cells)
            solving, css = cpu_timed(rc.solve_css, plant, check_grid=False)
            errors = relative_errors(css, case, cells)
            print(
                f"{case}, {cells} cells: {building:.1f} s to build, {solving:.1f} s to solve; "
                f"{errors.idxmax()} is furthest off, by {errors.max():.2f} of its tolerance; "
                f"closure {worst_closure(css):.0e}",
                flush=True,
            )


def cycling():
    """Until recovery and impurity stay within 1e-4 of the steady state's, relative to it.

    The plant is built and compiled before both timings. The solve's coarser grid counts against it
    the first time, and is at hand the second.
    """
    for case, data in REFERENCE["cases"].items():
        plant = psa.hydrogen(**data["operation"])
        rc.simulate(plant, cycles=1, check_grid=False)
        first, css = cpu_timed(rc.solve_css, plant, check_grid=False)
        second = cpu_timed(rc.solve_css, plant, check_grid=False)[0]
        wanted = css.outputs[["recovery", "impurity"]].astype(float)
        run, seconds, is_off = None, [], []
        while not is_off or any(is_off[-BATCH // 2 :]):
            spent, run = cpu_timed(rc.simulate, plant, cycles=BATCH, start=run, check_grid=False)
            seconds += [spent / BATCH] * BATCH
            is_off += list((run.outputs[wanted.index] / wanted - 1).abs().max(axis=1) > ACCURACY)
        quarters = np.flatnonzero(is_off)[-1] + 2
        spent = sum(seconds[:quarters])
        print(
            f"{case}: {spent:.1f} s for {quarters} quarters, against {first:.1f} s "
            f"({spent / first:.1f} times), and then {second:.1f} s ({spent / second:.1f} times)",
            flush=True,
        )


def cold_starts():
    plant, rows = psa.hydrogen(), []
    for seed in range(FIRST_SEED, FIRST_SEED + POINTS):
        try:
            seconds, css = cpu_timed(rc.solve_css, plant, **operating_point(seed), check_grid=False)
            figures = css.outputs[["recovery", "impurity"]].astype(float).to_dict()
            rows.append({"seconds": seconds, "closure": worst_closure(css), **figures})
        except rc.Error as error:
            rows.append({"error": str(error)})
        print(seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    print(f"{(table['closure'] < BALANCE).sum()} of {POINTS} converged, with each gas in balance")
    show(table.describe())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, cycling, cold_starts)}
    for name in sys.argv[1:] or parts:
        parts[name]()
