"""Closed loops of the SMB, shared by the tests and the benchmarks."""

import numpy as np

import pyomo_rc as rc
from flowsheets import smb

TARGET = {"extract_purity": 0.96, "raffinate_purity": 0.93}
BAND = 0.002


def loop(plant, model, cycles, setpoints=TARGET, parameters=None, **options):
    """From the plant's steady state, with the default tuning. Checks every flow limit."""
    real = rc.SimulatedPlant(
        plant, parameters=parameters, start=rc.solve_css(plant, parameters=parameters)
    )
    run = rc.run_closed_loop(
        real, smb.controller(model, setpoints=setpoints), cycles=cycles, **options
    )
    q_i, q_ii, q_f, q_d = (np.vstack(run.inputs[name]) for name in ("Q_I", "Q_II", "Q_F", "Q_D"))
    for flow in (q_i, q_ii, q_ii + q_f, q_i - q_d, q_i - q_ii, q_ii + q_f - q_i + q_d):
        assert flow.min() > 0 and flow.max() <= 50
    return run


def random_plant(seed):
    random = np.random.default_rng(seed)
    return {
        "henry": np.array([3, 1]) * random.uniform(0.8, 1.2, 2),
        "dispersion": 2 ** random.uniform(-1, 1),
        "feed": 0.5 * random.uniform(0.7, 1.3, 2),
    }
