"""A reacting tank with a periodic feed: simulation, steady state, design and control."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 2))
m.c = pyo.Var(m.t, initialize=0.5)
m.dc = DerivativeVar(m.c, wrt=m.t)
m.feed = pyo.Var(m.t, bounds=(0, 4), initialize=1)
m.k = pyo.Param(initialize=1, mutable=True)
m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.c[t] - m.k * m.c[t] ** 2)

process = rc.Process(
    m,
    rc.Phase(m.t, elements=10),
    inputs={"feed": rc.Input(m.feed, blocks=2)},
    outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c)},
    parameters={"k": m.k},
)

start_up = rc.simulate(process, cycles=20, inputs={"feed": [2, 0]})
css = rc.solve_css(process, inputs={"feed": [2, 0]})
print(css)

best = rc.optimize_css(
    process, maximize=lambda v: v["mean"], free=["feed"], subject_to=lambda v: [v["end"] <= 0.8]
)
print(best)

controller = rc.RepetitiveController(process, setpoints={"mean": 0.7}, estimate=["k"])
events = {20: rc.Change(parameters={"k": 1.5})}
run = rc.run_closed_loop(process, controller, cycles=40, start=css, events=events)
print(run.summary(band=1e-3, after=20))
run.plot().savefig("tank.png")

moves = controller.step({"mean": 0.68})  # with a real plant: measurements in, next inputs out
