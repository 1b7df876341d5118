"""The objects behind the stored fixtures. Run as a module to restore a controller elsewhere."""

import json
import sys

import pyomo_rc as rc
from flowsheets import smb
from tests.support import models

BEFORE = [0.62, 0.66, 0.70, 0.69, 0.9]  # the last is held back by the gate
AFTER = [0.91, 0.8, None, 0.72, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7]


def controller(kind="controller"):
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


def moves(own, measurements):
    return [own.step({"mean": value})["feed"].tolist() for value in measurements]


def used_controller(kind):
    own = controller(kind)
    getattr(own, "controller", own).setpoints = {"mean": 0.7}
    moves(own, BEFORE)
    return own


def results():
    process = models.linear_tank()
    tuned = rc.RepetitiveController(process, setpoints={"mean": 2})
    return {
        "css": rc.solve_css(process, inputs={"feed": [2, 0]}),
        "optimum": rc.optimize_css(
            process, maximize=lambda v: v["mean"], free=["feed"], subject_to=lambda v: v["end"] <= 2
        ),
        "run": rc.simulate(process, cycles=3, inputs={"feed": 2}),
        "closed_loop": rc.run_closed_loop(process, tuned, cycles=12, missing=0.2),
    }


if __name__ == "__main__":
    restored = controller(sys.argv[1])
    restored.restore(sys.argv[2])
    print(json.dumps(moves(restored, AFTER)))
