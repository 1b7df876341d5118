"""From one column in the lab to an SMB design (cm, min, g/L).

The lab's curves are simulated here, with noise: a small pulse, and a long one that breaks through.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

import pyomo_rc as rc
from flowsheets import smb

COLUMN = {"length": 10.0, "area": 1.0, "porosity": 0.4, "peclet": 60}
TRUE = {"henry": [3.0, 1.8], "affinity": [0.06, 0.03], "mass_transfer": [6.0, 9.0]}
GUESS = {"henry": [2.6, 2.0], "affinity": [0.03, 0.03], "mass_transfer": [4.0, 4.0]}

# 1. The column. A cycle is one run of 30 min, whose inlet has ten blocks.
m = pyo.ConcreteModel()
fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 30], time_units=pyo.units.min)
for name, values in GUESS.items():
    m.add_component(name, pyo.Param([0, 1], initialize=dict(enumerate(values)), mutable=True))
isotherm = smb.Langmuir(list(m.henry.values()), list(m.affinity.values()))
grid = rc.SpectralElements(elements=2).grid()
fs.column = smb.Column(
    components=2, isotherm=isotherm, mass_transfer=m.mass_transfer, grid=grid, **COLUMN
)
fs.column.flow.fix(2.0)
fs.injected = pyo.Var(fs.time, initialize=0)
fs.inject = pyo.Constraint(
    fs.time, [0, 1], rule=lambda b, t, i: b.column.c_in[t, i] == b.injected[t]
)
washed_clean = [(fs.column.c, 0), (fs.column.q, 0)]
column = rc.Process(
    m,
    rc.Phase(fs.time, elements=30, adapt=True, carry=washed_clean),
    inputs={"injected": rc.Input(fs.injected, blocks=10)},
    outputs={f"c_{i}": rc.Sampled(fs.column.c_out[:, i], 30) for i in (0, 1)},
    parameters={name: m.component(name) for name in GUESS},
)

# 2. The curves, as a table with a row for each run.
runs = [
    rc.simulate(column, cycles=1, inputs={"injected": inlet}, parameters=TRUE, check_grid=False)
    for inlet in ([1] + [0] * 9, [5] * 4 + [0] * 6)
]
data = pd.concat([rc.read_data(run, column) for run in runs], ignore_index=True)
data = data.filter(regex="injected|c_")
curves = data.filter(regex="^c_").columns
data[curves] += np.random.default_rng(0).normal(0, 0.005, data[curves].shape)

# 3. The fit, and a design that meets its purities over the fit's uncertainty.
fit = rc.fit_parameters(column, data, estimate=list(GUESS), noise=0.005, start={})
print(fit)
plant = smb.build(layout=(1, 2, 2, 1), feed=(2, 2), switch_time=10, **COLUMN, **fit.parameters)
best = rc.optimize_css(
    plant,
    maximize=lambda v: v["throughput"],
    subject_to=lambda v: [v["extract_purity"] >= 0.95, v["raffinate_purity"] >= 0.95],
    free=["Q_I", "Q_II", "Q_F", "Q_D"],
    bounds={"Q_I": (None, 3)},
    inputs=smb.triangle_flows(plant, margin=0.2),
    scenarios=fit.draw(2),
)
print(best.inputs)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for (_, measured), (_, residuals) in zip(data.iterrows(), fit.residuals.iterrows(), strict=True):
    for i in (0, 1):
        curve = measured.filter(like=f"c_{i}")
        left.plot(range(1, 31), curve, f"C{i}.")
        left.plot(range(1, 31), curve - residuals[curve.index], f"C{i}-")
left.set(xlabel="time (min)", ylabel="outlet concentration (g/L)")
smb.plot_triangle({"design": best}, ax=right)
figure.savefig("column_to_smb.png")
