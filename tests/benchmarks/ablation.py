"""Switch the controller's heuristics off, one at a time, on plants that it was not tuned on.

Arguments: the populations to run; by default all. A heuristic runs on those in which it can act.
"""

import dataclasses
import sys

from pyomo_rc.control.tuning import Tuning
from tests.benchmarks.populations import KINDS, run, summary

SEEDS = {
    "generic": range(9100, 9120),
    "healthy": range(9100, 9112),
    "lab": range(9103, 9127, 4),  # an analysis every 8 switches
    "linear": range(9100, 9108),
    "economic": range(9100, 9106),
}
# The constant, the value that switches the heuristic off, and its populations.
HEURISTICS = [
    ("defaults.model_error", 0.0, "generic"),
    ("assess.per_model_error", 0.0, "generic linear"),
    ("assess.surprise", 0.0, "generic"),
    ("assess.per_unchecked_cycle", 0.0, "lab"),
    ("assess.waits_for_first", False, "lab"),
    ("assess.per_deviation", 0.0, "lab"),
    ("assess.doubtful_fit", 0.0, "lab linear economic"),
    ("assess.wary_at_limits", False, "economic"),
    ("trust.bounds_diverged_fit", False, "linear"),
    ("assess.oscillation.detuning", 1.0, "generic"),
    ("estimator.model_error", 0.0, "healthy"),
    ("estimator.trend_price", 1.0, "generic healthy"),
    ("estimator.guesses", (), "linear"),
    ("estimator.ample_work", 50.0, "lab linear"),
    ("defaults.economic_drift", 1e9, "economic"),
    ("defaults.even_steps", False, "economic"),
    ("limits.recovery", 1e3, "economic"),
    ("trust.corrections", 0, "linear economic"),
    ("target.most_excursions", 0, "linear"),
]


def replaced(tuning, path, value):
    name, _, rest = path.partition(".")
    own = replaced(getattr(tuning, name), rest, value) if rest else value
    return dataclasses.replace(tuning, **{name: own})


if __name__ == "__main__":
    for kind in sys.argv[1:] or SEEDS:
        tunings = {"nothing": Tuning()} | {
            path: replaced(Tuning(), path, off) for path, off, kinds in HEURISTICS if kind in kinds
        }
        for name, tuning in tunings.items():
            table = run(KINDS[kind][0], SEEDS[kind], tuning)
            print(f"{kind}, without {name}: {summary(table)}", flush=True)
