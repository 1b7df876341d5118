"""Compose an adsorption plant from a bed, its steps and a number of beds."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

import pyomo_rc as rc
from flowsheets.psa.assembly import Assembly, Plant
from flowsheets.psa.hardware import Bed
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.schedule import Time
from flowsheets.psa.steps import Step, check_cycle
from flowsheets.psa.values import Value
from flowsheets.streams import stream_table
from flowsheets.units import add_parameters, checked

VARIABLE_UNITS = {"time": "s", "c": "mol/m³", "q": "mol/kg", "T": "K", "Tw": "K"}
_SMOOTH_SHARE = 5e-7
"""Slopes of a mole fraction fade out below this difference, so impurities are resolved to ppm."""
_LEAST = {"s": 1e-3, "bar": 1e-4, "K": 1.0}
"""The lower bounds of inputs, by their units. For other known units it is 0."""
_ENERGY = {
    "heat_supplied": "heat",
    "work_of_compression": "compression work",
    "work_of_vacuum": "vacuum work",
}


def compose(
    bed: Bed,
    steps: Sequence[Step],
    *,
    feed: Mapping[Any, Value],
    product: tuple[str, Any] | None = None,
    beds: int = 1,
    inputs: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    outputs: Callable[[Cycle], Mapping[str, Any]] | None = None,
    scheme: rc.FiniteVolumes | None = None,
    resolution: float = 1,
    ramp: Value = 0.5,
    atmosphere: Value = 1.01325,
    efficiency: Value = 0.72,
    gamma: Value = 1.4,
    units: Mapping[str, str] | None = None,
) -> rc.Process:
    """A plant of equal beds. With several, a cycle of the process is one shift of the beds.

    Wherever a bed, a step or an isotherm takes a value, it takes a number, the name of an input or
    a parameter, or a function of those, such as `lambda p: p["P_H"] / 2`.

    Args:
        bed: Its gases, layers and wall.
        steps: Those of one bed, in order.
        feed: Mole fractions by gas. The bed's carrier is the rest, if it is left out.
        product: A stream and a gas. They add the outputs `purity`, `recovery` and `productivity`,
            and one such as `ppm_CO` for each other gas.
        beds: How many run through the steps, equally spaced in time.
        inputs, parameters: The nominal values of the names that are used. A parameter may be a
            list.
        outputs: Gets a `Cycle`, and gives further outputs by name, or others in place of those
            above.
        scheme: The cells of a bed; by default `FiniteVolumes(20)`.
        resolution: A factor on the time elements that each step starts with. A solve may add more.
        ramp: The rate at which an end approaches its step's pressure, in 1/s.
        atmosphere, efficiency, gamma: For the work: the pressure outside in bar, the machines'
            efficiency, and the gas's ratio of heat capacities.
        units: Labels by name, as in `Process`.

    Returns:
        The process. Its outputs also hold the mol of each gas in each stream, such as
        `feed_amount`; the mol through each outlet, such as `waste_in_purge`, which warns if it is
        negative; and in J the `heat_supplied`, `work_of_compression` and `work_of_vacuum`: all
        for one cycle of one bed. A steady state has them as a table, `streams`.

    Raises:
        ModelError: If the description is incomplete, or its steps do not line up.
    """
    again = functools.partial(compose, **locals())
    scheme = rc.FiniteVolumes(20) if scheme is None else scheme
    if not isinstance(scheme, rc.FiniteVolumes) or not isinstance(bed, Bed):
        raise rc.ModelError("bed must be a psa.Bed, and scheme must be FiniteVolumes.")
    check_cycle(steps)
    with PauseGC():
        m = pyo.ConcreteModel("Adsorption")
        known = _units_by_use(steps)
        declared = _add_settings(m, inputs or {}, parameters or {}, known)
        smoothing = dict.fromkeys(bed.gases, _SMOOTH_SHARE)
        plant = Plant(
            bed,
            steps,
            feed,
            beds,
            scheme,
            smoothing,
            ramp,
            atmosphere,
            efficiency,
            gamma,
            resolution,
        )
        assembly = Assembly(m, plant)
        assembly.settings.nominal(efficiency, "efficiency", below=1 + 1e-12)
        cycle = Cycle(assembly)
        found = {**({} if outputs is None else outputs(cycle))}
        usual = _usual_outputs(cycle, bed, product, set(found))
        labels = {k: own for k, own in known.items() if k in declared[1]} | variable_units(assembly)
        return rc.Process(
            m,
            assembly.phases,
            inputs=declared[0],
            parameters=declared[1],
            outputs=usual | found | cycle._amounts() | cycle._outflows() | _energies(cycle),
            units=labels | dict(units or {}),
            refine=lambda: again(),
            streams=functools.partial(_streams, list(bed.gases), cycle._kinds()),
        )


def variable_units(assembly: Assembly) -> dict[str, str]:
    block = assembly.blocks[0][0]
    return {
        k: own for k, own in VARIABLE_UNITS.items() if k == "time" or len(block.component(k) or ())
    }


def _units_by_use(steps: Sequence[Step]) -> dict[str, str]:
    uses: list[tuple[Any, str]] = []
    for step in steps:
        uses += [(name, "s") for name in (*Time.of(step).names, step.longest)]
        uses += [(step.pressure, "bar"), (step.jacket, "K")]
        for flow in step._flows.values():
            uses += [
                (flow.velocity, "m/s"),
                (flow.rate, "mol/s"),
                (flow.pressure, "bar"),
                (flow.temperature, "K"),
            ]
            uses += [] if flow.valve is None else [(flow._valve.coefficient, "mol/(s bar)")]
    return {name: unit for name, unit in uses if isinstance(name, str)}


def _add_settings(
    m: Any, inputs: Mapping[str, float], parameters: Mapping[str, Any], units: Mapping[str, str]
) -> tuple[dict[str, rc.Input], dict[str, Any]]:
    moved, given = dict[str, rc.Input](), dict[str, Any]()
    for name, value in (*inputs.items(), *parameters.items()):
        if not isinstance(name, str) or not name.isidentifier() or hasattr(m, name):
            raise rc.ModelError(
                f"{name!r} cannot name a setting: it is taken, or not a plain name."
            )
        if name not in inputs:
            domain = pyo.NonNegativeReals if name in units else pyo.Reals
            given |= add_parameters(m, {name: checked(name, value)}, domain, [name])
            continue
        if checked(name, value).ndim:
            raise rc.ModelError(f"The input {name} must be one number, not {value!r}.")
        lower = _LEAST.get(units[name], 0.0) if name in units else None
        m.add_component(name, variable := pyo.Var(bounds=(lower, None)))
        variable.set_value(float(value), skip_validation=True)
        moved[name] = rc.Input(variable, units=units.get(name))
    return moved, given


def _usual_outputs(cycle: Cycle, bed: Bed, product: Any, replaced: set[str]) -> dict[str, Any]:
    if product is None:
        return {}
    if not (isinstance(product, list | tuple) and len(product) == 2 and product[0] != "feed"):
        raise rc.ModelError(f"product must be a stream that leaves and a gas, not {product!r}.")
    stream, gas = product
    usual, everything = cycle._of_product(stream, gas), cycle.amount(stream)
    for other in (other for other in bed.gases if other != gas):
        usual[f"ppm_{other}"] = rc.Ratio(
            cycle.amount(stream, other, times=1e6), everything, units="ppm"
        )
    return {name: own for name, own in usual.items() if name not in replaced}


def _energies(cycle: Cycle) -> dict[str, Any]:
    found = (
        cycle.heat(units="J"),
        cycle.work("compression", units="J"),
        cycle.work("vacuum", units="J"),
    )
    return dict(zip(_ENERGY, found, strict=True))


def _streams(gases: Sequence[Any], kinds: Mapping[str, str], css: rc.CSS) -> pd.DataFrame:
    energy = {label: css.outputs[name] for name, label in _ENERGY.items()}
    return gas_streams(gases, kinds, css, energy)


def gas_streams(
    gases: Sequence[Any], kinds: Mapping[str, str], css: rc.CSS, energy: Mapping[str, float]
) -> pd.DataFrame:
    """`energy` is in J per cycle, by what it is for."""
    amounts = {stream: np.atleast_1d(css.outputs[f"{stream}_amount"]) for stream in kinds}
    totals = {f"{label} (J)": own for label, own in energy.items()}
    return stream_table(amounts, kinds, gases, css.durations.sum(), ("mol", "s"), totals=totals)
