"""The cost of a controller's step, in simulated cycles of its own model."""

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import catofin, reverse_flow, smb
from tests.benchmarks import show, timed
from tests.support.smb_loops import TARGET


def measure(process, controller, events, cycles=60):
    """The cycles are timed on the same run's inputs and parameters, replayed in open loop."""
    css = rc.solve_css(process)
    run = rc.run_closed_loop(process, controller, cycles=cycles, start=css, events=events)
    plant = rc.SimulatedPlant(process, start=css)
    rows = run.inputs.join(run.parameters).to_dict("records")
    cycle = np.median([timed(plant.advance, row)[0] for row in rows])
    repeated = timed(rc.simulate, process, cycles=cycles, start=css)[0] / cycles
    step = run.steps["solve_time"].median() / (1 + len(controller.decision_times))
    return {
        "step ms": 1e3 * step,
        "slowest ms": 1e3 * run.steps["solve_time"].max(),
        "cycle ms": 1e3 * cycle,
        "cycles per step": step / cycle,
        "at constant inputs": step / repeated,
    }


if __name__ == "__main__":
    ring, bed, reactor = smb.build(), catofin.build(), reverse_flow.build(P=400, alpha=1)
    feed = {20: rc.Change(parameters={"feed": (0.25, 0.75)})}
    rates = {5: rc.Change(parameters={"rate_multiplier": 1.2}, over=25)}
    rows = {
        "smb": measure(ring, smb.controller(ring, setpoints=TARGET), feed),
        "catofin": measure(bed, catofin.controller(bed), rates, 30),
        "reverse flow": measure(
            reactor,
            reverse_flow.controller(reactor),
            reverse_flow.random_feed(2e-3, cycles=200),
            200,
        ),
    }
    show(pd.DataFrame(rows).T)
