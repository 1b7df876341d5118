"""Designs of a four-column SMB (m, h): throughput, desorbent, PowerFeed, ModiCon, a Pareto front.

The plant's figures are those of the sample run of the Python-based SMB Optimizer,
github.com/suzuki1969.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np

import pyomo_rc as rc
from flowsheets import smb

build = functools.partial(
    smb.build,
    layout=(1, 1, 1, 1),
    length=0.452,
    area=1.0,
    porosity=0.375,
    dispersion=0.0,
    henry=(0.531, 0.301),
    mass_transfer=(90.0339, 89.9402),
    feed=(175.0, 175.0),
    switch_time=0.2444444,
    Q_I=1.46,
    Q_II=1.053,
    Q_F=0.203,
    Q_D=0.509,
    max_flow=10,
    units=("m", "h", "kg"),
)
FLOWS = ["Q_I", "Q_II", "Q_F", "Q_D"]


def specification(v, purity=0.9):
    return [v["extract_purity"] >= purity, v["extract_recovery"] >= 0.8]


def most_feed(process, purity=0.9, free=(), also=lambda v: [], method=None):
    return rc.optimize_css(
        process,
        maximize=lambda v: v["throughput"],
        free=[*FLOWS, "switch_time", *free],
        subject_to=lambda v: specification(v, purity) + also(v),
        method=method,
    )


def front_of(process, purities):
    return rc.pareto_front(
        process,
        maximize=lambda v: v["throughput"],
        free=[*FLOWS, "switch_time"],
        at_least={"extract_purity": purities},
        subject_to=lambda v: v["extract_recovery"] >= 0.8,
    )


if __name__ == "__main__":
    plant = build()
    designs = {"most feed": most_feed(plant)}
    designs["least desorbent"] = rc.optimize_css(
        plant,
        minimize=lambda v: v["Q_D"],
        free=["Q_I", "Q_II", "Q_D", "switch_time"],
        subject_to=specification,
    )
    # A pulsed feed sharpens the fronts, so this warns of ripples. The purities hold to 4e-4.
    designs["PowerFeed"] = most_feed(build(blocks=dict.fromkeys(FLOWS, 5)))
    designs["ModiCon"] = most_feed(
        build(blocks={"feed_factor": 5}),
        free=["feed_factor"],
        also=lambda v: [sum(v["feed_factor"]) == 5, *(factor <= 2 for factor in v["feed_factor"])],
    )
    for name, best in designs.items():
        period = best.parameters["switch_time"]
        print(f"{name}: objective {best.objective:.4f}, period {period:.4f} h")

    front = front_of(plant, np.linspace(0.86, 0.97, 12))
    print(front[["extract_purity", "throughput", "extract_purity_price"]])

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    smb.plot_triangle(designs, ax=left)
    rc.plot_pareto(front, "extract_purity", "throughput", units=plant.units, ax=right)
    figure.savefig("smb_design.png")
