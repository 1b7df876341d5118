"""Direct air capture: steady states of seeded operating points, from a clean bed.

The arguments are the number of points, by default 50, and the first seed.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import psa
from tests.benchmarks import show, timed

FIRST_SEED = 8000
"""The solver was tried on other seeds than these."""
BALANCE, UNDERSHOOT = 1e-6, 1e-3
GASES = ["CO2", "H2O", "air"]


def vapour_pressure(T):
    """Of water in Pa, by Buck's equation."""
    celsius = T - 273.15
    return 611.21 * np.exp((18.678 - celsius / 234.5) * celsius / (257.14 + celsius))


def operating_point(seed):
    """Air of 2 to 35 °C and 10 to 85 % relative humidity, and a jacket at 80 to 120 °C."""
    random = np.random.default_rng(seed)

    def by_ratio(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    ambient, hot = random.uniform(275, 308), random.uniform(353, 393)
    heated = hot - random.uniform(3, 25)
    return {
        "T_amb": ambient,
        "y_CO2": random.uniform(3.5e-4, 6e-4),
        "y_H2O": random.uniform(0.1, 0.85) * vapour_pressure(ambient) / 101325,
        "u_feed": by_ratio(0.02, 0.3),
        "P_vac": by_ratio(3e3, 4e4),
        "T_hot": hot,
        "T_heated": heated,
        "T_cooled": ambient + random.uniform(0.2, 0.9) * (heated - ambient),
        "t_ads": by_ratio(1000, 20000),
        "t_evac": random.uniform(30, 120),
        "t_des": by_ratio(200, 20000),
        "t_press": random.uniform(30, 120),
    }


def imbalance(css):
    """The largest of any gas, as a share of its feed."""
    amounts = css.streams.loc[[f"{gas} (mol)" for gas in GASES]]
    return float(((amounts["vent"] + amounts["product"]) / amounts["feed"] - 1).abs().max())


def least_share(css):
    """The lowest concentration at any time, over the largest."""
    profiles = [css.profile(f"{step}.c[{gas}]").to_numpy() for step in css.phases for gas in GASES]
    return min(map(np.min, profiles)) / max(map(np.max, profiles))


def cold_starts(count=50, first=FIRST_SEED):
    rows = []
    for seed in range(first, first + count):
        plant = psa.direct_air_capture(**operating_point(seed))
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rc.ResultWarning)
                seconds, css = timed(rc.solve_css, plant)
            figures = css.outputs[["recovery", "purity", "most_humidity"]]
            rows.append({"seconds": seconds, "imbalance": imbalance(css), **figures})
            rows[-1]["least"] = least_share(css)
            for warning in caught:
                print(seed, "warns:", str(warning.message)[:100])
        except rc.Error as error:
            rows.append({"error": str(error)})
        print(seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    good = ((table["imbalance"] < BALANCE) & (table["least"] > -UNDERSHOOT)).sum()
    print(f"{good} of {count} converged, with each gas balanced to {BALANCE:g}")
    show(table.describe())


if __name__ == "__main__":
    cold_starts(*map(int, sys.argv[1:]))
