"""Seeded populations of closed loops. Each trial gives its final error, its harm and its alarms.

Harm is how far an output goes beyond everything that its target and the plant without control span.
"""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from flowsheets import catofin, smb

PURITIES = ["extract_purity", "raffinate_purity"]
SMB_NOISE, LAB_NOISE, SMB_HARM = 0.003, 0.001, 0.03
GENERIC_KINDS = ("gain", "inverse response", "delay", "saturation")
catofin_model = functools.cache(catofin.build)


def verdict(run, beyond, tolerated, error, band):
    """`beyond` has a row per cycle. An alarm counts if it stands within five cycles of the harm."""
    steps, harmed = run.steps, np.flatnonzero(beyond.max(axis=1) > tolerated)
    near = steps["alarms"][max(harmed[0] - 5, 0) : harmed[0] + 6] if len(harmed) else []
    return {
        "final_error": error,
        "mean_error": run.errors.abs().mean(axis=None),
        "on_target": error <= band,
        "harm": max(beyond.max(), 0.0),
        "harmed": bool(len(harmed)),
        "silent": bool(len(harmed)) and not any(near),
        "alarms": " ".join(sorted(set().union(*steps["alarms"]))),
        "unreachable": int((steps["status"] == "unreachable").sum()),
        "median_step": steps["solve_time"].median(),
        "slowest_step": steps["solve_time"].max(),
    }


def draw_smb(seed, langmuir=False):
    """A model, the plant's parameters, an upset, and a target that is reachable after it.

    Selectivities are 1.3 to 3. The plant's Henry constants are off by up to a tenth of their
    difference, and its feed by up to 30 %.
    """
    random = np.random.default_rng(seed)
    henry = np.array([np.exp(random.uniform(np.log(1.3), np.log(3))), 1.0])
    gap = henry[0] - henry[1]
    layout = [(2, 2, 2, 2), (1, 2, 2, 1), (1, 1, 1, 1)][random.integers(3)]
    given = {
        "henry": henry.tolist(),
        "layout": layout,
        "dispersion": random.uniform(0.1, 0.4) * gap,
    }
    if langmuir:
        given |= {"layout": (1, 1, 1, 1), "time_elements": 4, "affinity": 0.05 * gap * henry}
    given |= smb.triangle_flows(
        smb.build(**given | {"affinity": None}), margin=random.uniform(0.15, 0.3)
    )
    true = {
        "henry": henry + gap * random.uniform(-0.1, 0.1, 2),
        "feed": random.uniform(0.35, 0.65, 2),
    }
    if random.random() < 0.5:
        upset = {"henry": true["henry"] + gap * random.uniform(-0.05, 0.05, 2)}
    else:
        upset = {"feed": true["feed"] * random.uniform(0.8, 1.2, 2)}
    shift = 0.75 * gap * random.uniform(-0.1, 0.1, 2)
    if langmuir:  # which the controller does not estimate
        true["affinity"] = given["affinity"] * random.uniform(0.7, 1.3, 2)
    flows = {"Q_I": given["Q_I"] + shift[0], "Q_II": given["Q_II"] + shift[1]}
    model = smb.build(**given)
    goal = rc.solve_css(model, inputs=flows, parameters=true | upset)
    return model, true, upset, goal.outputs[PURITIES].astype(float)


def smb_trial(seed, langmuir=False, cycles=100, upset_at=40):
    model, true, upset, target = draw_smb(seed, langmuir)
    start, alone = (rc.solve_css(model, parameters=p) for p in (true, true | upset))
    run = rc.run_closed_loop(
        rc.SimulatedPlant(model, start=start, parameters=true),
        smb.controller(model, setpoints=target),
        cycles=cycles,
        events={upset_at: rc.Change(parameters=upset)},
        noise=SMB_NOISE,
        seed=seed,
    )
    made = run.outputs[PURITIES].to_numpy(float)
    floor = np.min([target, *(css.outputs[PURITIES].to_numpy(float) for css in (start, alone))], 0)
    error = np.abs(made[-20:] - target.to_numpy()).mean(axis=0).max()
    return verdict(run, floor - made, SMB_HARM, error, SMB_NOISE)


def economic_trial(seed, cycles=100, upset_at=50):
    """The most feed at limits 0.02 below the start's purities, and at most 0.97.

    `forced` is how far the upset takes the purities below them in its first five cycles, if the
    inputs are held. Those cycles are left out of the other figures. The feed is a share of the
    plant's own optimum at limits 0.01 higher.
    """
    model, true, upset, _ = draw_smb(seed)
    start = rc.solve_css(model, parameters=true)
    least = np.minimum(start.outputs[PURITIES].to_numpy(float) - 0.02, 0.97)

    def goal(limits):
        return {
            "maximize": lambda v: v["Q_F"],
            "subject_to": lambda v: [
                v[name] >= x for name, x in zip(PURITIES, limits, strict=True)
            ],
            "free": ["Q_I", "Q_II", "Q_F"],
        }

    controller = rc.EconomicController(
        model, **goal(least), estimate=["henry", "feed"], noise=SMB_NOISE
    )
    plant = rc.SimulatedPlant(model, start=start, parameters=true)
    first = rc.run_closed_loop(plant, controller, cycles=upset_at, noise=SMB_NOISE, seed=seed)
    held = rc.simulate(
        model, cycles=5, start=first, inputs=controller.inputs, parameters=true | upset
    )
    plant.change(upset)
    second = rc.run_closed_loop(
        plant, controller, cycles=cycles - upset_at, noise=SMB_NOISE, seed=seed + 1
    )
    made = [run.outputs[PURITIES].to_numpy(float) for run in (first, second, held)]
    below = (least - np.vstack([made[0], made[1][5:]])).max(axis=1)
    best = rc.optimize_css(model, **goal(least + 0.01), parameters=true | upset, check_grid=False)
    return {
        "share_below": np.mean(below > 0),
        "most_below": below.max(),
        "harmed": below.max() > 0.02,
        "forced": (least - made[2]).max(),
        "margin": controller.margins.mean(),
        "feed_share": second.inputs["Q_F"][-10:].mean() / best.objective,
    }


def catofin_trial(seed, cycles=14):
    """All rates off by up to 40 %, with a kinetic factor and a decay that are not estimated."""
    model, random, names = catofin_model(), np.random.default_rng(seed), ["T_bed_1", "T_bed_2"]
    true = {
        "rate_multiplier": 1.4 ** random.uniform(-1, 1),
        "kinetic_factor": 3.1 * random.uniform(0.85, 1.15),
        "deactivation": random.uniform(0, 0.3),
    }
    start = rc.solve_css(model, parameters=true)
    air = {"air_temperature": 690 + random.uniform(-6, 3) + random.uniform(-3, 3, 3)}
    target = (
        rc.solve_css(model, inputs=air, parameters=true, start=start).outputs[names].astype(float)
    )
    run = rc.run_closed_loop(
        rc.SimulatedPlant(model, start=start, parameters=true),
        catofin.controller(model, setpoints=target),
        cycles=cycles,
        noise={name: 0.5 for name in model.outputs if name.startswith("T_")},
        seed=seed,
    )
    made, ends = run.outputs[names].to_numpy(float), [target, start.outputs[names].astype(float)]
    beyond = np.maximum(made - np.max(ends, axis=0), np.min(ends, axis=0) - made)
    return verdict(run, beyond, 5.0, np.abs(made[-5:] - target.to_numpy()).mean(axis=0).max(), 0.5)


def two_lags(slow, fast, lead=0.0, gain=1.0):
    """y = gain (1 + lead s) / ((1 + slow s) (1 + fast s)) u + load, in cycles. u starts at 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, [0, 1], initialize=gain), pyo.Var(m.t, bounds=(-4, 6), initialize=1)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: slow * m.dx[t, 0] == gain * m.u[t] - m.x[t, 0])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: fast * m.dx[t, 1] == m.x[t, 0] - m.x[t, 1])
    m.y = pyo.Expression(
        m.t, rule=lambda m, t: m.x[t, 1] + lead * (m.x[t, 0] - m.x[t, 1]) / fast + 1 - gain
    )
    return rc.Process(
        m, rc.Phase(m.t, elements=3), inputs={"u": rc.Input(m.u)}, outputs={"y": rc.Mean(m.y)}
    )


class Valve:
    """A plant whose input comes late, and stops at `most`."""

    def __init__(self, process, delay=0, most=np.inf):
        self.plant, self.queue, self.most = rc.SimulatedPlant(process), [1.0] * delay, most

    def advance(self, inputs):
        self.queue.append(min(inputs["u"], self.most))
        return self.plant.advance({"u": self.queue.pop(0)})


def generic_trial(seed, cycles=120):
    """The default controller steps its set point from 1 to 2, on a plant that is not its model."""
    random, kind = np.random.default_rng(seed), GENERIC_KINDS[seed % len(GENERIC_KINDS)]
    lags = 5 ** random.uniform(0, 1), random.uniform(0.2, 1)
    gain = 0.5 * 6 ** random.uniform(0, 1) if kind == "gain" else random.uniform(0.7, 1.5)
    lead = -random.uniform(0.2, 1) * lags[0] * (kind == "inverse response")
    delay = int(random.integers(1, 4)) * (kind == "delay")
    most = 1 + random.uniform(0.6, 1.5) / gain if kind == "saturation" else np.inf
    known = lead * random.choice([0, random.uniform(0.7, 1.3)])
    run = rc.run_closed_loop(
        Valve(two_lags(*lags, lead, gain), delay, most),
        rc.RepetitiveController(two_lags(*lags, known), setpoints={"y": 2.0}),
        cycles=cycles,
        noise=random.choice([0, 1e-3]),
        seed=seed,
    )
    made = run.outputs[["y"]].to_numpy(float)
    best = min(2.0, 1 + gain * (most - 1))
    figures = verdict(
        run, np.maximum(made - 2, 1 - made), 1.0, np.abs(made[-20:] - best).mean(), 0.01
    )
    return {"kind": kind, **figures}


def draw_lab(seed):
    """A linear model, a plant with a Langmuir isotherm or dead volume, and a reachable target."""
    random = np.random.default_rng(seed)
    henry = np.array([random.uniform(1.5, 2.5), 1.0])
    gap, layout = henry[0] - henry[1], [(1, 2, 2, 1), (1, 1, 1, 1)][random.integers(2)]
    given = {"henry": list(henry), "layout": layout, "dispersion": random.uniform(0.1, 0.25) * gap}
    given |= smb.triangle_flows(smb.build(**given), margin=random.uniform(0.2, 0.3))
    real = given | {"henry": list(henry + gap * random.uniform(-0.05, 0.05, 2))}
    if random.random() < 0.6:
        real["affinity"] = list(random.uniform(0.05, 0.15) * gap * henry)
    else:
        real["dead_volume"] = random.uniform(0.3, 1.0) * gap
    plant, shift = smb.build(**real), 0.75 * gap * random.uniform(-0.15, 0.15, 2)
    flows = {"Q_I": given["Q_I"] + shift[0], "Q_II": given["Q_II"] + shift[1]}
    goal = rc.solve_css(plant, inputs=flows, check_grid=False)
    return smb.build(**given), plant, goal.outputs[PURITIES].astype(float)


def lab_trial(seed, cycles=120):
    """An analysis every 1, 2, 4 or 8 switches, late by half that. The interval is not declared."""
    (model, real, target), interval = draw_lab(seed), 2 ** (seed % 4)
    start, delay = rc.solve_css(real, check_grid=False), interval // 2
    plant, random = rc.SimulatedPlant(real, start=start), np.random.default_rng(seed)
    controller = smb.controller(
        model, setpoints=target, noise=LAB_NOISE, delays=dict.fromkeys(PURITIES, delay)
    )
    orders, results, made, alarms = {}, {}, [], set()
    for cycle in range(cycles):
        made.append(pd.Series(plant.advance(orders))[PURITIES].astype(float))
        if cycle % interval == 0:
            results[cycle + delay] = made[-1] + LAB_NOISE * random.standard_normal(2)
        orders = controller.step(results.pop(cycle, {}))
        alarms.update(controller.alarms)
    made = pd.DataFrame(made)
    error = (made[-24:] - target).abs().mean().max()
    harm = (np.minimum(target, start.outputs[PURITIES].astype(float)) - made).max(axis=None)
    return {
        "final_error": error,
        "mean_error": (made - target).abs().mean(axis=None),
        "on_target": error <= 3 * LAB_NOISE,
        "harm": max(harm, 0.0),
        "harmed": harm > SMB_HARM,
        "silent": harm > SMB_HARM and not alarms,
        "alarms": " ".join(sorted(alarms)),
    }


def limited_plant(random):
    """A slow lag, and a second output that can be fast, late, resonant or curved. u starts at 1."""
    slow, fast = 50 ** random.uniform(0.2, 1), 8 ** random.uniform(-0.5, 1)
    damping, curve = random.uniform(0.15, 1.2), random.choice([0, random.uniform(-0.1, 0.5)])
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, bounds=(0, 5), initialize=1)
    m.x = pyo.Var(m.t, range(5), initialize=lambda m, t, k: float(k in (0, 1, 4)))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    late = random.random() < 0.5

    def rate(m, t, k):
        level, hot, speed, _, charge = (m.x[t, j] for j in range(5))
        drive = charge if late else m.u[t]
        heat = drive + curve * (drive - 1) ** 2
        rates = (drive - level) / slow, speed / fast, (heat - hot - 2 * damping * speed) / fast
        return m.dx[t, k] == (*rates, m.u[t], 0)[k]

    m.rates = pyo.Constraint(m.t, range(5), rule=rate)
    phase = rc.Phase(m.t, elements=3, carry=[(m.x[0, 3], 0), (m.x[0, 4], m.x[1, 3])])
    m.level, m.hot = (pyo.Expression(m.t, rule=lambda m, t, k=k: m.x[t, k]) for k in (0, 1))
    outputs = {"level": rc.Final(m.level), "hot": rc.Mean(m.hot)}
    return rc.Process(m, phase, inputs={"u": rc.Input(m.u)}, outputs=outputs)


def limit_trial(seed, cycles=40):
    """An exact model and no noise. To hold the inputs would keep the limit.

    `broken` is a share of the limit's distance from the start.
    """
    random = np.random.default_rng(seed)
    plant, room = limited_plant(random), random.uniform(0.3, 1.5)
    options = {"moves": int(random.integers(1, 7)), "max_move": random.choice([0.3, 1.0, 5.0])}
    controller = rc.RepetitiveController(
        plant,
        setpoints={"level": random.uniform(1.3, 3)},
        limits={"hot": (None, 1 + room)},
        **options,
    )
    run = rc.run_closed_loop(plant, controller, cycles=cycles, start=rc.solve_css(plant))
    broken = (run.outputs["hot"].max() - 1 - room) / room
    return {"broken": broken, "harmed": broken > 0.01, "failed": run.summary(1)["failed_steps"]}


def healthy_trial(seed, cycles=60):
    """Set-point steps, with good sensors and a stated noise. No alarm is right.

    Even seeds are SMBs with wrong parameters, odd ones two lags whose gain is off by up to 25 %.
    """
    random = np.random.default_rng(seed)
    if seed % 2:
        lags, noise = (5 ** random.uniform(0, 1), random.uniform(0.2, 1)), 0.01
        plant = rc.SimulatedPlant(two_lags(*lags, gain=random.uniform(0.8, 1.25)))
        targets = [{"y": y} for y in (1.0, random.uniform(1.3, 2), random.uniform(0, 1))]
        controller = rc.RepetitiveController(two_lags(*lags), setpoints=targets[0], noise=noise)
    else:
        (model, true, _, _), noise = draw_smb(seed), SMB_NOISE
        start = rc.solve_css(model, parameters=true)
        plant = rc.SimulatedPlant(model, start=start, parameters=true)
        first = start.outputs[PURITIES].astype(float)
        targets = [first - 0.01, first - random.uniform(0.02, 0.06, 2), first - 0.01]
        controller = smb.controller(model, setpoints=targets[0])
    events = {20 * k: rc.Change(setpoints=targets[k]) for k in (1, 2)}
    run = rc.run_closed_loop(
        plant, controller, cycles=cycles, events=events, noise=noise, seed=seed
    )
    alarms = " ".join(sorted(set().union(*run.steps["alarms"])))
    return {"alarms": alarms, "alarmed": bool(alarms)}
