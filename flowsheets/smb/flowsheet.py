"""`build`, which composes a simulated moving bed from its units and makes it a `Process`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.smb.arrangement import SHORTEST_STEP, Step, inlet_kind
from flowsheets.smb.keywords import read_keywords
from flowsheets.smb.outputs import add_outputs, streams
from flowsheets.smb.ring import add_ring, carry_over
from flowsheets.smb.settings import Settings, unit_labels
from flowsheets.smb.specification import Specification
from flowsheets.units import (
    dynamic_flowsheet,
    has_default_grid,
    pause_garbage_collection,
    scaled_count,
)

_MIN_TIME_ELEMENTS = 3
"""Even a short step of VariCol gets so many, since a design may lengthen it."""


@pause_garbage_collection
def build(**parameters: Any) -> rc.Process:
    """Build a simulated moving bed. The defaults are the four-zone plant of Kim et al.

    A cycle is one switching period, or a whole rotation if the columns are unequal. Any consistent
    units work; those below are the defaults'. What is marked with * may also be a list with one
    item for each column. A keyword that is shown without a default has None.

    Args:
        **parameters: Any of the keywords below.

    Keywords of the arrangement:
        layout=(2, 2, 2, 2): The number of columns in each zone.
        ports: The port before each zone, from "desorbent" on. A name that begins with "feed" or
            "desorbent" is an inlet. One more name opens the loop, and takes all that leaves it.
            "waste" is no product. The default is desorbent, extract, feed and raffinate, so that
            three zones are open.
        switch_time=20: The period, in min.
        rotation=True: False keeps the cycle at one period with unequal columns. Their values then
            stay in their zones, unless you move them on after each cycle.
        early: For VariCol, the fraction of a period by which each port moves early, as a list or
            by name. Those above 0 become parameters, such as `early_feed`, and keep their order.
        Q_I=7.5, Q_II=1.5, Q_F=1.5, Q_D=6: The inputs of four zones: the flows in zones I and II,
            of the feed and of the desorbent, in cm³/min. A list gives equal blocks of the period.
        zone_flows: The flow in each zone, in cm³/min, instead of those. Other arrangements need it.
        feed_factor: If given, a further input that multiplies the feed concentration (ModiCon).
        blocks=1: The number of blocks of Q_I and Q_II, or a dict by input name.
        as_inputs=(): Parameters that a controller may move, such as "switch_time".
        max_flow: The limit on the zone flows, in cm³/min. The default is 50, or 6.7 times the
            largest flow if that is above 50.
        min_flow: The lower limit on all flows, in cm³/min. The default is Q_I / 1000. If you give
            no flows, both limits follow the size of a column that is far from the default.

    Keywords of the hardware:
        length*=10, area*=3: The size of a column, in cm and cm².
        porosity*=0.5: The fraction of its volume that lies between the particles.
        dispersion*=1: The axial dispersion coefficient, in cm²/min.
        peclet*: v L / D, instead of that, with each zone's own velocity v.
        particle: A dict of `porosity`, `radius` in cm and `film` coefficients in cm/min, which
            gives the particles pores. With `pore_diffusion` in cm²/min it is the general rate
            model, on `shells` radial points. Loadings are then per volume of skeleton.
        dead_volume: After each column: a dict of its `volume`* in cm³ and its `peclet` number.
            Without that number, or as a plain volume, it is a stirred tank.
        recycle_volume: Likewise, between the last zone and the desorbent's port.
        flow_resistance*: Viscosity over permeability, in a pressure times min/cm². It adds the
            outputs `pressure_drop`, round the ring, and `column_pressure_drop`.

    Keywords of the chemistry, with a value for each component, the most retained first:
        feed=(0.5, 0.5): The concentrations, in g/cm³.
        components: Their names, which add each one's purity and recovery at every outlet.
        products: By product port, the name or the number of the component that it is for. By
            default the first port is for the first component, and the last for the last.
        henry*=(3, 1): The Henry constants H.
        affinity*: Langmuir's b, in cm³/g; below 0 it is anti-Langmuir. Without it, the isotherm is
            linear.
        sites: A list of dicts of those two, whose loadings add up.
        isotherm*: A `StericMassAction`, or your own function from a list of concentrations (and
            the modifier) to a list of loadings.
        modifier: A dict of its concentration in `desorbent` and `feed`, and unless the isotherm
            takes it, the `slope` S of each component: H and b fall by exp(-S modifier).
        mass_transfer*: The coefficients of the linear driving force, in 1/min, or a function that
            gives them from the interstitial velocity, as `film` may be. Without it, binding is at
            equilibrium.

    Keywords of the numerics:
        boundary="danckwerts", far_side=10: The columns' boundary conditions; see
            `AxialScheme.grid`. Only "danckwerts" conserves mass.
        purity="pooled": That of the product of a whole cycle. "terminal" is that at the period's
            end, and "sampled" the mean of ten samples.
        scheme: The axial scheme. The default is one spectral element of degree 8 per column.
        time_elements=10: Those of one period. If you choose no grid, a solve may add to them.
        resolution=1: A factor on the time elements, and on the default scheme's axial elements.
        units=("cm", "min", "g"): The labels of length, time and mass.

    Returns:
        The process. Each outlet has outputs such as `extract_purity`, `extract_recovery`,
        `extract_concentration` and `extract_flow`. The plant has `throughput`, `feed_rate`,
        `productivity` and `desorbent_use`. A steady state has a table, `streams`, of what passes
        each port in a cycle.

    Raises:
        ModelError: If a keyword is unknown, out of range or of the wrong shape, or two conflict.

    Examples:
        The extract is the difference of the flows in zones I and II.

        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> plant = smb.build(layout=(1, 1, 1, 1), Q_I=7.0, Q_II=2.0)
        >>> css = rc.solve_css(plant, check_grid=False)
        >>> round(float(css.outputs["extract_flow"]), 3)
        5.0
    """
    spec = read_keywords(parameters)
    m = pyo.ConcreteModel("SMB")
    m.fs = dynamic_flowsheet()  # that of the first step, which also holds the settings
    settings = Settings(m.fs, spec)
    switches = spec.columns if settings.columns_differ and spec.rotation else 1
    early = {port: settings.get(f"early_{port}") for port in spec.early}
    steps = spec.arrangement.steps(early, switches)
    settings.add_inputs(time_indexed=len(steps) == 1)

    scheme = spec.scheme or rc.SpectralElements(scaled_count(1, spec.resolution))
    grid = scheme.grid(spec.boundary, far_side=spec.far_side)
    flowsheets = [m.fs]
    for number in range(2, len(steps) + 1):
        m.add_component(f"fs_{number}", dynamic_flowsheet())
        flowsheets.append(m.component(f"fs_{number}"))
    for fs, step in zip(flowsheets, steps, strict=True):
        add_ring(fs, spec, settings, step, grid)
    _add_limits(m.fs, spec, settings, steps[: len(early) + 1])
    fractions = [step.fraction / switches if switches > 1 else step.fraction for step in steps]
    outputs = add_outputs(flowsheets, fractions, spec, settings)

    phases = []
    for k, (fs, step) in enumerate(zip(flowsheets, steps, strict=True)):
        is_last = k == len(steps) - 1  # after it, the columns are renumbered to the first positions
        phase = rc.Phase(
            fs.time,
            duration=m.fs.switch_time * step.fraction,
            carry=carry_over(fs, m.fs, switches)
            if is_last
            else carry_over(fs, flowsheets[k + 1], 0),
            name="period" if len(steps) == 1 else f"step {k + 1}",
            elements=_time_elements(spec, step),
            adapt=has_default_grid(parameters),
        )
        phases.append(phase)
    names = [*settings.inputs, *settings.parameters, *outputs, "c", "time"]
    return rc.Process(
        m,
        phases,
        inputs=settings.inputs,
        outputs=outputs,
        parameters=settings.parameters,
        units=unit_labels(names, *spec.units),
        refine=lambda: build(**parameters),
        streams=functools.partial(streams, spec),
    )


def _time_elements(spec: Specification, step: Step) -> int:
    """Return a step's part of the time elements of a period."""
    per_period = scaled_count(spec.time_elements, spec.resolution)
    in_proportion = math.ceil(per_period * pyo.value(step.fraction))
    return max(in_proportion, min(per_period, _MIN_TIME_ELEMENTS))


def _add_limits(fs: Any, spec: Specification, settings: Settings, steps: Sequence[Step]) -> None:
    """Keep all flows within their limits, and the `steps` of one period in their order."""
    fs.least_flow = pyo.Constraint(
        fs.time,
        list(settings.flows(0)),
        rule=lambda b, t, name: settings.flows(t)[name] - b.min_flow >= 0,
    )
    # A zone after an outlet carries less than the one before it, so it needs no upper limit.
    zones_and_ports = zip(spec.arrangement.zones, spec.arrangement.ports, strict=False)
    fs.most_flow = pyo.Constraint(
        fs.time,
        [zone for zone, port in zones_and_ports if inlet_kind(port)],
        rule=lambda b, t, name: settings.flows(t)[name] - b.max_flow <= 0,
    )
    if spec.early:
        fs.port_order = pyo.Constraint(
            fs.time, range(len(steps)), rule=lambda b, t, k: steps[k].fraction >= SHORTEST_STEP
        )
