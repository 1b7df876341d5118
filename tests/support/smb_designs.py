"""Seeded SMB designs with rough starts."""

from itertools import product

import numpy as np

import pyomo_rc as rc
from flowsheets import smb

FLOWS = ["Q_I", "Q_II", "Q_F", "Q_D"]


def design(seed):
    """The process, the arguments of `optimize_css`, and a name for its size."""
    rng = np.random.default_rng(seed)
    weak = rng.uniform(0.7, 2)
    henry = weak * rng.uniform(1.5, 3), weak
    layout = [(1, 1, 1, 1), (1, 2, 2, 1), (2, 2, 2, 2)][rng.integers(3)]
    langmuir, purity = seed % 2, float(1 - np.exp(rng.uniform(np.log(0.005), np.log(0.15))))
    gap = henry[0] - weak
    ratios = [1.3 * henry[0], weak + 0.25 * gap, weak + 0.6 * gap, 0.6 * weak]
    while True:  # each zone's flow is off by up to 30 %
        first, second, third, fourth = 0.75 * (1 + np.array(ratios)) * rng.uniform(0.7, 1.3, 4)
        if min(first, third) > max(second, fourth) + 0.02:
            break
    process = smb.build(
        layout=layout,
        henry=henry,
        affinity=tuple(rng.uniform(0.05, 0.15) * np.array(henry)) if langmuir else None,
        dispersion=rng.uniform(0.15, 0.4),
        Q_I=first,
        Q_II=second,
        Q_F=third - second,
        Q_D=first - fourth,
        max_flow=max(1.2 * (1 + 1.3 * henry[0]), first, third),
    )
    arguments = {
        "free": FLOWS,
        "maximize": lambda v: v["Q_F"] - 0.02 * v["Q_D"],
        "subject_to": lambda v: [v["extract_purity"] >= purity, v["raffinate_purity"] >= purity],
    }
    return process, arguments, f"{sum(layout)} {'Langmuir' if langmuir else 'linear'}"


def with_dead_volume(seed):
    """The sum of both purities at the start and at the optimum over two flows, on one grid."""
    rng = np.random.default_rng(seed)
    weak = rng.uniform(0.7, 2)
    options = {
        "layout": [(1, 1, 1, 1), (1, 2, 2, 1), (2, 2, 2, 2)][rng.integers(3)],
        "henry": (weak * rng.uniform(1.6, 3), weak),
        "dispersion": rng.uniform(0.08, 0.3),
    }
    options |= smb.triangle_flows(smb.build(**options), margin=rng.uniform(0.1, 0.3))
    plant = smb.build(**options, dead_volume=rng.uniform(0.1, 0.8))

    def both(v):
        return v["extract_purity"] + v["raffinate_purity"]

    best = rc.optimize_css(plant, maximize=both, free=["Q_I", "Q_II"])
    start = rc.solve_css(best._process, inputs=plant.inputs, check_grid=False)
    return both(start.outputs), best.objective


HENRY, MARGIN, PURITY = np.array([3.0, 1.0]), 0.03, 0.97


def with_and_without_margin():
    plant = smb.build(layout=(1, 2, 2, 1), dispersion=0.3, max_flow=6, Q_I=5, Q_D=3.6)
    corners = [{"henry": HENRY * (1 + MARGIN * np.array(s))} for s in product((-1, 1), repeat=2)]
    return plant, *(
        rc.optimize_css(
            plant,
            maximize=lambda v: v["Q_F"],
            subject_to=lambda v: [v["extract_purity"] >= PURITY, v["raffinate_purity"] >= PURITY],
            free=FLOWS,
            scenarios=scenarios,
        )
        for scenarios in (None, corners)
    )


def share_on_specification(plant, best, count):
    met = 0
    for factors in np.random.default_rng(0).uniform(1 - MARGIN, 1 + MARGIN, (count, 2)):
        given = {"inputs": best.inputs, "parameters": {"henry": HENRY * factors}}
        outputs = rc.solve_css(plant, **given, start=best, check_grid=False).outputs
        met += min(outputs["extract_purity"], outputs["raffinate_purity"]) >= PURITY
    return met / count
