"""A three-zone open-loop SMB from the units: all that leaves zone III is raffinate."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.network import Arc

import pyomo_rc as rc
from flowsheets.smb import Column, Linear, Mixer, Splitter

m = pyo.ConcreteModel()
fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 20], time_units=pyo.units.min)
size = {"length": 10.0, "area": 3.0, "porosity": 0.5, "dispersion": 1.0}
fs.column = Column(range(6), components=2, isotherm=Linear([3.0, 1.0]), **size)
fs.extract, fs.feed = Splitter(components=2), Mixer(components=2)

columns = list(fs.column.values())
path = [*columns[:2], fs.extract, *columns[2:4], fs.feed, *columns[4:]]
fs.stream = Arc(range(7), rule=lambda _, k: (path[k].outlet, path[k + 1].inlet))
columns[0].c_in.fix(0.0)
fs.feed.side_c.fix(0.5)
last = columns[-1]
fs.raffinate = pyo.Expression(
    fs.time, range(2), rule=lambda _, t, i: last.flow[t] * last.c_out[t, i]
)

# At a switch, each column starts with what the next one ended with.
switch = [pair for k in range(6) for pair in columns[k].takes_over(columns[(k + 1) % 6])]
process = rc.Process(
    m,
    rc.Phase(fs.time, carry=switch),
    inputs={
        "Q_D": rc.Input(columns[0].flow, value=4.0),
        "Q_E": rc.Input(fs.extract.side_flow, value=2.2),
        "Q_F": rc.Input(fs.feed.side_flow, value=0.8),
    },
    outputs={
        "extract": rc.Mean(fs.extract.product),
        "raffinate": rc.Mean(fs.raffinate),
        "extract_purity": rc.Ratio(fs.extract.product[:, 0], fs.extract.total_product),
    },
)

css = rc.solve_css(process)
print(css)
print("mass out / in:", (css.outputs["extract"] + css.outputs["raffinate"]) / (0.8 * 0.5))
