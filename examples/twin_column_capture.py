"""Twin-column capture of a protein: load, wash and elute, with the columns swapping roles.

The columns are loaded in series until the first breaks through. As the resin ages, that keeps the
yield up, where a fixed loading time loses product. All figures are assumed (cm, min, g/L). The
modifier stands for the acid that elutes.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.network import Arc

import pyomo_rc as rc
from flowsheets.smb import Column

FEED, HENRY, CAPACITY = 2.0, 40.0, 60.0


def add_step(m, name, *inlets):
    """Add both columns. An inlet is (flow, protein, acid); with only one, they are in series."""

    def isotherm(c, acid):
        bound = HENRY * pyo.exp(-5 * acid) * c[0]
        return [m.activity * bound / (1 + bound / CAPACITY)]

    fs = FlowsheetBlock(dynamic=True, time_set=[0, 1], time_units=pyo.units.min)
    m.add_component(name, fs)
    size = {"length": 5.0, "area": 1.0, "porosity": 0.4, "peclet": 30}
    fs.column = Column(
        range(2), components=1, modifier=0.0, isotherm=isotherm, mass_transfer=[0.5], **size
    )
    for column, (flow, protein, acid) in zip(fs.column.values(), inlets, strict=False):
        column.pump = pyo.Constraint(fs.time, rule=lambda b, t, flow=flow: b.flow[t] == flow)
        column.c_in[:, 0].fix(protein)
        column.c_in[:, 1].fix(acid)
    if len(inlets) == 1:
        fs.link = Arc(source=fs.column[0].outlet, destination=fs.column[1].inlet)
    fs.leaving = pyo.Expression(
        fs.time,
        range(2),
        rule=lambda b, t, k: b.column[k].flow[t] * b.column[k].c_out[t, 0],
    )
    return fs


def build(load_time=None):
    """Build the plant. With a `load_time`, the loading ends on a timer, not on breakthrough."""
    m = pyo.ConcreteModel()
    m.activity = pyo.Param(initialize=1.0, mutable=True)  # the share of the resin's capacity left
    m.feed_flow = pyo.Var(bounds=(0.1, 4), initialize=1.5)
    m.breakthrough = pyo.Var(bounds=(0.05, 0.9), initialize=0.7)
    loading = m.feed_flow, FEED, 0
    steps = [
        add_step(m, "loading", loading),  # the second column catches what breaks through
        add_step(m, "wash", (2, 0, 0)),
        add_step(m, "elute", (2, 0, 1), loading),
        add_step(m, "rinse", (2, 0, 0), loading),
    ]
    broken_through = m.loading.column[0].c_out[1, 0] >= m.breakthrough * FEED
    swap = [pair for k in (0, 1) for pair in m.loading.column[k].takes_over(m.rinse.column[1 - k])]
    phases = [
        rc.Phase(
            m.loading.time,
            duration=load_time or 20,
            until=None if load_time else broken_through,
            name="loading",
        ),
        rc.Phase(m.wash.time, duration=3, name="wash"),
        rc.Phase(m.elute.time, duration=10, name="elute"),
        rc.Phase(m.rinse.time, duration=4, carry=swap, name="rinse"),
    ]
    lost = [rc.Integral(fs.leaving[:, 1]) for fs in steps]
    product = rc.Sum([rc.Integral(fs.leaving[:, 0]) for fs in steps[2:]])
    return rc.Process(
        m,
        phases,
        inputs={"feed_flow": rc.Input(m.feed_flow), "breakthrough": rc.Input(m.breakthrough)},
        outputs={
            "product": product,
            "yield": rc.Ratio(product, rc.Sum([product, *lost]), bounds=(0, 1)),
            "lost": rc.Sum(lost),
            "productivity": rc.Ratio(product, rc.Duration(), units="mg/min"),
        },
        parameters={"activity": m.activity},
        refine=lambda: build(load_time),
    )


plant = build()
css = rc.solve_css(plant, tolerance=1e-3)
print(css)

aging = {5: rc.Change(parameters={"activity": 0.8}, over=20)}
controller = rc.RepetitiveController(
    plant,
    setpoints={"yield": css.outputs["yield"]},
    manipulate=["breakthrough"],
    measure=["yield", "loading_duration"],
    estimate=["activity"],
    noise={"yield": 2e-4, "loading_duration": 0.05},
)
run = rc.run_closed_loop(plant, controller, cycles=35, start=css, events=aging)
run.plot(["yield", "loading_duration", "breakthrough"]).savefig("twin_column_capture.png")

timed = rc.solve_css(build(css.durations["loading"]), parameters={"activity": 0.8}, start=css)
controlled = run.outputs["yield"].iloc[-1]
print(f"Yield on aged resin: {controlled:.4f}, on a timer {timed.outputs['yield']:.4f}")
