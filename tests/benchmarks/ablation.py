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
    ("defaults.initial_model_error", 0.0, "generic"),
    ("assessment.model_error_weight", 0.0, "generic linear"),
    ("assessment.gated_reading_suppression", 0.0, "generic"),
    ("assessment.interval_weight", 0.0, "lab"),
    ("assessment.wait_for_first_reading", False, "lab"),
    ("assessment.prediction_sigma_weight", 0.0, "lab"),
    ("assessment.doubtful_fit_suppression", 0.0, "lab linear economic"),
    ("assessment.strict_when_optimizing", False, "economic"),
    ("trust_region.bound_diverged_fit", False, "linear"),
    ("assessment.oscillation.detuning_step", 1.0, "generic"),
    ("estimator.tolerated_model_error", 0.0, "healthy"),
    ("estimator.trend_outlier_penalty", 1.0, "generic healthy"),
    ("estimator.parameter_guesses", (), "linear"),
    ("estimator.extended_hypothesis_budget", 50.0, "lab linear"),
    ("defaults.economic_drift_effect", 1e9, "economic"),
    ("defaults.scale_steps_by_sensitivity", False, "economic"),
    ("limits.recovery_speed", 1e3, "economic"),
    ("trust_region.max_corrections", 0, "linear economic"),
    ("target.max_excursions", 0, "linear"),
]


def replaced(tuning, path, value):
    """Return a copy of the nested dataclass with this value at the dotted path."""
    name, _, rest = path.partition(".")
    if rest:
        value = replaced(getattr(tuning, name), rest, value)
    return dataclasses.replace(tuning, **{name: value})


if __name__ == "__main__":
    for kind in sys.argv[1:] or SEEDS:
        tunings = {"nothing": Tuning()} | {
            path: replaced(Tuning(), path, off) for path, off, kinds in HEURISTICS if kind in kinds
        }
        for name, tuning in tunings.items():
            table = run(KINDS[kind][0], SEEDS[kind], tuning)
            print(f"{kind}, without {name}: {summary(table)}", flush=True)
