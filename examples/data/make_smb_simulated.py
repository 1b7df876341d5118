"""Write smb_simulated.csv: a simulated record with known Henry constants, noise and gaps."""

from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets import smb

plant = smb.build(henry=(3.2, 0.95), resolution=2)
last, parts = rc.solve_css(plant), []
for q_i, q_ii in ((7.5, 1.5), (7.1, 1.7), (7.3, 1.3)):
    last = rc.simulate(plant, cycles=10, inputs={"Q_I": q_i, "Q_II": q_ii}, start=last)
    parts.append(
        last.inputs[["Q_I", "Q_II"]].join(last.outputs[["extract_purity", "raffinate_purity"]])
    )
table = pd.concat(parts, ignore_index=True).rename_axis("cycle")
random = np.random.default_rng(0)
table.iloc[:, 2:] += np.where(
    random.random((30, 2)) < 0.1, np.nan, random.normal(0, 0.002, (30, 2))
)
title = "Simulated data and not a measurement: Henry constants 3.2 and 0.95 with noise of 0.002\n"
Path(__file__).with_name("smb_simulated.csv").write_text(title + table.round(4).to_csv())
