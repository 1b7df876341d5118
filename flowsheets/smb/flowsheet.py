"""The simulated moving bed, composed from its units."""

import functools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.smb.arrangement import SHORTEST_STEP, Step, kind_of
from flowsheets.smb.outputs import add_outputs
from flowsheets.smb.quantities import Quantities, labels
from flowsheets.smb.ring import add_ring, shifted
from flowsheets.smb.specification import specification
from flowsheets.streams import stream_table
from flowsheets.units import flowsheet, has_default_grid, scaled_count, without_collector

_FEWEST_ELEMENTS = 3
"""In a step of VariCol, which a design may lengthen."""


@without_collector
def build(**parameters: Any) -> rc.Process:
    """An SMB. The defaults are Kim's four-zone plant (cm, min, g); any consistent units work.

    A cycle is one switching period, or a whole rotation if the columns are unequal. What is marked
    with * may also be a list with one item for each column. A steady state has a table, `streams`,
    of what passes each port in a cycle.

    Keywords of the arrangement:
        layout: Columns in each zone.
        ports: The port before each zone, from "desorbent" on. A name that begins with "feed" or
            "desorbent" is an inlet. One more name opens the loop, and takes all that leaves it.
            "waste" is no product. Three zones are open by default.
        switch_time: The period.
        rotation: False keeps the cycle at one period with unequal columns. Their values then stay
            in their zones, unless you move them on after each cycle.
        early: VariCol: the share of a period by which each port moves early, as a list or by name.
            Those above 0 become parameters, such as `early_feed`, and keep their order.
        Q_I, Q_II, Q_F, Q_D: The inputs of four zones. A list gives equal blocks of the period.
        zone_flows: The flow in each zone, instead of those. Other arrangements need it.
        feed_factor: If given, a further input that multiplies the feed concentration (ModiCon).
        blocks: The number of blocks of Q_I and Q_II, or a dict by input name.
        as_inputs: Parameters that a controller may move, such as "switch_time".
        max_flow, min_flow: Limits on the zone flows, and on all flows from below. By default the
            first is 50, or 6.7 times the largest flow if that is above 50. The second is Q_I /
            1000. If you give no flows, both follow the size of a column that is far from the
            default.

    Keywords of the hardware:
        length*, area*, porosity*: Of a column; the porosity is that between the particles.
        dispersion*, peclet*: A coefficient, or v L / D with each zone's own velocity.
        particle: A dict of `porosity`, `radius` and `film` coefficients, which gives the particles
            pores. With `pore_diffusion` it is the general rate model, on `shells` radial points.
            Loadings are then per volume of skeleton.
        dead_volume: After each column: a dict of `volume`* and `peclet`, or without it a tank.
        recycle_volume: Likewise, between the last zone and the desorbent's port.
        flow_resistance*: Viscosity over permeability. It adds the outputs `pressure_drop`, round
            the ring, and `column_pressure_drop`.

    Keywords of the chemistry, with a value for each component, the most retained first:
        feed: Concentrations.
        components, products: Names, which add each one's purity and recovery at every outlet; and
            the component that each product port is for.
        henry*, affinity*: Without `affinity` the isotherm is linear; below 0 it is anti-Langmuir.
        sites: A list of dicts of those two, whose loadings add up.
        isotherm*: A `StericMassAction`, or your own function from a list of concentrations (and
            the modifier) to a list of loadings.
        modifier: A dict of its concentration in `desorbent` and `feed`, and unless the isotherm
            takes it, the `slope` S of each component: H and b fall by exp(-S modifier).
        mass_transfer*: Coefficients of the linear driving force, or a function that gives them
            from the interstitial velocity, as `film` may be. Without it, binding is at equilibrium.

    Keywords of the numerics:
        boundary, far_side: See `AxialScheme.grid`. Only "danckwerts" conserves mass.
        purity: "pooled", "terminal" or "sampled".
        scheme, time_elements: The grid, by default one spectral element of degree 8 per column,
            and ten time elements per period, to which a solve may add.
        resolution: Multiplies the time elements, and the default scheme's axial elements.
        units: Labels for length, time and mass.
    """
    p, m = specification(parameters), pyo.ConcreteModel("SMB")
    m.fs = flowsheet(1.0)
    given = Quantities(m.fs, p)
    turns = p.columns if given.unequal and p.rotation else 1
    steps = p.arrangement.steps({port: m.fs.component(f"early_{port}") for port in p.early}, turns)
    given.add_inputs(timed=len(steps) == 1)
    scheme = p.scheme or rc.SpectralElements(scaled_count(1, p.resolution))
    grid, blocks = scheme.grid(p.boundary, far_side=p.far_side), [m.fs]
    for number in range(2, len(steps) + 1):
        m.add_component(f"fs_{number}", flowsheet(1.0))
        blocks.append(m.component(f"fs_{number}"))
    for fs, step in zip(blocks, steps, strict=True):
        add_ring(fs, p, given, step, grid)
    _add_limits(m.fs, p, given, steps[: len(p.early) + 1])
    outputs = add_outputs(
        blocks, [step.share / turns if turns > 1 else step.share for step in steps], p, given
    )
    phases = [
        rc.Phase(
            fs.time,
            duration=m.fs.switch_time * step.share,
            carry=shifted(following, fs, turns if following is m.fs else 0),
            name="period" if len(steps) == 1 else f"step {blocks.index(fs) + 1}",
            elements=_elements(p, step),
            adapt=has_default_grid(parameters),
        )
        for fs, following, step in zip(blocks, [*blocks[1:], m.fs], steps, strict=True)
    ]
    names = [*given.inputs, *given.parameters, *outputs, "c", "time"]
    return rc.Process(
        m,
        phases,
        inputs=given.inputs,
        outputs=outputs,
        parameters=given.parameters,
        units=_units(names, p),
        refine=lambda: build(**parameters),
        streams=functools.partial(_streams, p),
    )


def _at_ports(p: SimpleNamespace, css: rc.CSS) -> tuple[pd.Series, pd.DataFrame]:
    """By port, the means of the flow, and of the flow times each species' concentration."""
    arrangement, outputs, given = p.arrangement, css.outputs, {**css.parameters, **css.inputs}
    blocks = {name: np.atleast_1d(given.get(name, 1.0)) for name in (*p.flows, "feed_factor")}
    # Inputs may differ in their numbers of blocks. Between these edges, all are constant.
    edges = np.unique(np.concatenate([np.linspace(0, 1, len(own) + 1) for own in blocks.values()]))
    widths, starts = np.diff(edges), edges[:-1]
    held = {k: own[((starts + widths / 2) * len(own)).astype(int)] for k, own in blocks.items()}
    pumped, flows, carried = arrangement.flows(held), {}, {}
    for port in arrangement.ports:
        if (kind := kind_of(port)) is None:
            flows[port] = flow = outputs[f"{port}_flow"]
            carried[port] = flow * np.nan_to_num(np.atleast_1d(outputs[f"{port}_concentration"]))
            continue
        shares = widths * pumped[arrangement.stream(port)]
        flows[port] = shares.sum()
        fed = (kind == "feed") * (shares @ held["feed_factor"]) * np.atleast_1d(given["feed"])
        carried[port] = np.append(
            fed, flows[port] * given[f"{kind}_modifier"] if p.modifier else []
        )
    return pd.Series(flows), pd.DataFrame(carried)


def _streams(p: SimpleNamespace, css: rc.CSS) -> pd.DataFrame:
    """A modifier is part of the solvent, so it counts in no amount or fraction of the solutes."""
    (length, time, mass), period = p.units, css.durations.sum()
    flows, carried = _at_ports(p, css)
    kinds = {port: "in" if kind_of(port) else "out" for port in flows.index}
    names = list(p.components or (f"component {i}" for i in range(p.count)))
    enters, concentrations = pd.Series(kinds) == "in", carried / flows.where(flows > 0)

    def closure(row: pd.Series) -> float:
        entering = row[enters].sum()
        return (entering - row[~enters].sum()) / entering if entering else np.nan

    more = {f"volume ({length}³)": period * flows, f"volume flow ({length}³/{time})": flows}
    more |= {f"{name} ({mass}/{length}³)": concentrations.loc[i] for i, name in enumerate(names)}
    totals = {"volume closure": closure(flows)}
    if p.modifier:
        more["modifier (concentration)"] = concentrations.loc[p.count]
        totals["modifier closure"] = closure(carried.loc[p.count])
    amounts = {port: period * carried[port].to_numpy()[: p.count] for port in kinds}
    return stream_table(amounts, kinds, names, period, (mass, time), more=more, totals=totals)


def _elements(p: SimpleNamespace, step: Step) -> int:
    count = scaled_count(p.time_elements, p.resolution)
    return max(math.ceil(count * pyo.value(step.share)), min(count, _FEWEST_ELEMENTS))


def _units(names: Sequence[str], p: SimpleNamespace) -> dict[str, str]:
    known, found = labels(*p.units), {}
    for name in names:
        first, last = name.split("_")[0], name.split("_")[-1]
        shares = {"purity", "recovery", "early"} & set(name.split("_"))
        if not shares and (label := known.get(last, known.get(first))):
            found[name] = label
    return found


def _add_limits(fs: Any, p: SimpleNamespace, given: Quantities, steps: Sequence[Step]) -> None:
    arrangement = p.arrangement
    fs.least_flow = pyo.Constraint(
        fs.time,
        list(given.flows(0)),
        rule=lambda b, t, name: given.flows(t)[name] - b.min_flow >= 0,
    )
    # A zone after an outlet carries less than the one before it.
    pairs = zip(arrangement.zones, arrangement.ports, strict=False)
    fs.most_flow = pyo.Constraint(
        fs.time,
        [zone for zone, port in pairs if kind_of(port)],
        rule=lambda b, t, name: given.flows(t)[name] - b.max_flow <= 0,
    )
    if p.early:
        fs.port_order = pyo.Constraint(
            fs.time, range(len(steps)), rule=lambda b, t, k: steps[k].share >= SHORTEST_STEP
        )
