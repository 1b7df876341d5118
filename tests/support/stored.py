"""The objects behind the stored fixtures in tests/data/format_*.

`python -m tests.support.stored KIND PATH` restores a controller, and prints its moves for `AFTER`.
"""

import json
import sys

import pyomo_rc as rc
from flowsheets import smb
from tests.support import models

# Readings before and after the save. The last one before it is an outlier awaiting confirmation.
BEFORE = [0.62, 0.66, 0.70, 0.69, 0.9]
AFTER = [0.91, 0.8, None, 0.72, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7]


def controller(kind="controller"):
    """Build a new "controller", or an "optimizer" around one."""
    process = models.reacting_tank()
    inner = rc.RepetitiveController(
        process,
        setpoints={"mean": 0.6},
        estimate=["k"],
        noise=0.005,
        delays={"mean": 1},
        limits={"top": rc.Limit(upper=2, window=3)},
    )
    if kind == "controller":
        return inner
    return rc.OnlineOptimizer(
        inner, maximize=lambda v: 6 * v["mean"] - sum(v["feed"]), free=["feed"], window=2
    )


def small_smb():
    flows = {"Q_I": 4.3, "Q_II": 1.8, "Q_F": 0.7, "Q_D": 2.9}
    grid = {"scheme": rc.SpectralElements(1, 6), "time_elements": 4}
    return smb.build(layout=(1, 1, 1, 1), dispersion=2, **flows, **grid)


def moves(stepper, measurements):
    """Return the feeds that a controller or an optimizer orders after each measurement."""
    return [stepper.step({"mean": value})["feed"].tolist() for value in measurements]


def inner_controller(stepper):
    """Return the controller inside an optimizer, or a controller itself."""
    return getattr(stepper, "controller", stepper)


def used_controller(kind):
    """Return a controller or an optimizer in the state in which the fixtures were saved."""
    stepper = controller(kind)
    inner_controller(stepper).setpoints = {"mean": 0.7}
    moves(stepper, BEFORE)
    return stepper


def results():
    process = models.linear_tank()
    tracker = rc.RepetitiveController(process, setpoints={"mean": 2})
    return {
        "css": rc.solve_css(process, inputs={"feed": [2, 0]}),
        "optimum": rc.optimize_css(
            process, maximize=lambda v: v["mean"], free=["feed"], subject_to=lambda v: v["end"] <= 2
        ),
        "run": rc.simulate(process, cycles=3, inputs={"feed": 2}),
        "closed_loop": rc.run_closed_loop(process, tracker, cycles=12, missing=0.2),
    }


if __name__ == "__main__":
    restored = controller(sys.argv[1])
    restored.restore(sys.argv[2])
    print(json.dumps(moves(restored, AFTER)))
