"""`compose`, which makes a `Process` from a bed, its steps and a number of beds.

It declares the inputs and parameters, has `pyomo_model` write the equations, and adds the outputs.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.gc_manager import PauseGC

import pyomo_rc as rc
from flowsheets.psa.bed import Bed
from flowsheets.psa.description import PlantDescription
from flowsheets.psa.outputs import Cycle, StandardOutputs, stream_directions
from flowsheets.psa.pyomo_model import PlantModel
from flowsheets.psa.schedule import duration_of
from flowsheets.psa.settings import Gas, Value, nominal_value
from flowsheets.psa.steps import Step, check_cycle, open_ends, valve_of
from flowsheets.streams import Direction, stream_table
from flowsheets.units import Output, add_parameters, finite_array

_DEFAULT_CELLS = 20
_LIMITER_SMOOTHING = 5e-7
"""The slope limiter fades out below this difference in mole fraction, so it resolves ppm."""
_LOWER_BOUNDS = {"s": 1e-3, "bar": 1e-4, "K": 1.0}
"""Those of inputs, by their units. For other known units the lower bound is 0."""
_ENERGY_LABELS = {
    "heat_supplied": "heat",
    "work_of_compression": "compression work",
    "work_of_vacuum": "vacuum work",
}
"""The stream table's rows for these outputs."""


def compose(
    bed: Bed,
    steps: Sequence[Step],
    *,
    feed: Mapping[Gas, Value],
    product: tuple[str, Gas] | None = None,
    beds: int = 1,
    inputs: Mapping[str, float] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    outputs: Callable[[Cycle], Mapping[str, Output]] | None = None,
    scheme: rc.FiniteVolumes | None = None,
    resolution: float = 1,
    ramp: Value = 0.5,
    atmosphere: Value = 1.01325,
    efficiency: Value = 0.72,
    gamma: Value = 1.4,
    units: Mapping[str, str] | None = None,
) -> rc.Process:
    """Compose an adsorption plant of one bed, or of several equal ones.

    With several, a cycle of the process is one shift of the beds. Wherever a bed, a step or an
    isotherm takes a value, it takes a number, the name of an input or a parameter, or a function of
    those, such as `lambda p: p["P_H"] / 2`.

    Args:
        bed: Its gases, layers and wall.
        steps: Those of one bed, in order.
        feed: Mole fractions by gas. The bed's carrier is the rest, if it is left out.
        product: A stream and a gas. They add the outputs `purity`, `recovery` and `productivity`,
            and one such as `ppm_CO` for each other gas.
        beds: How many beds run through the steps, equally spaced in time.
        inputs: The nominal values of the names that a controller may move.
        parameters: The values of the other names that are used. Each may be a list.
        outputs: Gets a `Cycle`, and returns further outputs by name, or others in place of the
            product's.
        scheme: The cells of a bed; by default `FiniteVolumes(20)`.
        resolution: A factor on the time elements that each step starts with. A solve may add more.
        ramp: The rate at which an end approaches its step's pressure, in 1/s.
        atmosphere: The pressure that compressors start from and vacuum pumps deliver, in bar.
        efficiency: The isentropic efficiency of those machines.
        gamma: The gas's ratio of heat capacities, for their work.
        units: Labels by name, as in `Process`.

    Returns:
        The process. Its outputs also hold the mol of each gas in each stream, such as
        `feed_amount`; the mol through each outlet, such as `waste_in_purge`, which warns if it is
        negative; and in J the `heat_supplied`, `work_of_compression` and `work_of_vacuum`: all
        for one cycle of one bed. A steady state has them as a table, `streams`.

    Raises:
        ModelError: If the description is incomplete, a value is out of range, or the steps of
            several beds do not line up.

    Examples:
        A bed takes 0.01 mol/s of feed with 10 % of CO2 for 20 s, and is then vented.

        >>> import pyomo_rc as rc
        >>> from flowsheets import psa
        >>> carbon = psa.Layer(
        ...     0.5, voidage=0.4, density=700, particle_diameter=2e-3,
        ...     isotherm={"CO2": psa.Langmuir(3.0, 1.0)}, rates={"CO2": 0.1},
        ... )
        >>> bed = psa.Bed(["CO2", "He"], [carbon], radius=0.05, heat="isothermal")
        >>> feed, gas, waste = psa.Flow("feed", rate=0.01), psa.Flow("gas"), psa.Flow("waste")
        >>> steps = [
        ...     psa.Step("fill", 10, 2.0, bottom=psa.Flow("feed")),
        ...     psa.Step("adsorb", "t_ads", 2.0, bottom=feed, top=gas),
        ...     psa.Step("vent", 20, 1.0, bottom=waste),
        ... ]
        >>> plant = psa.compose(
        ...     bed, steps, feed={"CO2": 0.1}, inputs={"t_ads": 20}, scheme=rc.FiniteVolumes(4),
        ...     outputs=lambda cycle: {"CO2_fed": cycle.amount("feed", "CO2", "adsorb")},
        ... )
        >>> run = rc.simulate(plant, cycles=1, check_grid=False)
        >>> print(run.outputs["CO2_fed"][0].round(4))
        0.02
    """
    rebuild = functools.partial(compose, **locals())
    scheme = rc.FiniteVolumes(_DEFAULT_CELLS) if scheme is None else scheme
    if not isinstance(scheme, rc.FiniteVolumes) or not isinstance(bed, Bed):
        raise rc.ModelError("bed must be a psa.Bed, and scheme must be FiniteVolumes.")
    check_cycle(steps)
    with PauseGC():
        m = pyo.ConcreteModel("Adsorption")
        setting_units = _units_by_use(steps)
        declared_inputs, params = _add_settings(m, inputs or {}, parameters or {}, setting_units)
        description = PlantDescription(
            bed=bed,
            steps=steps,
            feed=feed,
            beds=beds,
            scheme=scheme,
            smoothing=dict.fromkeys(bed.gases, _LIMITER_SMOOTHING),
            ramp=ramp,
            atmosphere=atmosphere,
            efficiency=efficiency,
            gamma=gamma,
            resolution=resolution,
        )
        model = PlantModel(m, description)
        nominal_value(model.settings, efficiency, "efficiency", below=1 + 1e-12)  # 1 is allowed
        parameter_units = {name: unit for name, unit in setting_units.items() if name in params}
        return rc.Process(
            m,
            model.phases,
            inputs=declared_inputs,
            parameters=params,
            outputs=_add_outputs(StandardOutputs(model), product, outputs),
            units=parameter_units | model.variable_units() | dict(units or {}),
            refine=lambda: rebuild(),
            streams=functools.partial(_streams, list(bed.gases), stream_directions(steps)),
        )


def _units_by_use(steps: Sequence[Step]) -> dict[str, str]:
    """Infer the units of the settings that the steps name, from where they name them."""
    uses: list[tuple[Value | None, str]] = []
    for step in steps:
        uses += [(name, "s") for name in (*duration_of(step).names, step.longest)]
        uses += [(step.pressure, "bar"), (step.jacket, "K")]
        for flow in open_ends(step).values():
            uses += [(flow.velocity, "m/s"), (flow.rate, "mol/s")]
            uses += [(flow.pressure, "bar"), (flow.temperature, "K")]
            if flow.valve is not None:
                uses.append((valve_of(flow).coefficient, "mol/(s bar)"))
    return {name: unit for name, unit in uses if isinstance(name, str)}


def _add_settings(
    m: Any,
    inputs: Mapping[str, float],
    parameters: Mapping[str, ArrayLike],
    units: Mapping[str, str],
) -> tuple[dict[str, rc.Input], dict[str, Any]]:
    """Add a Var for each input and a Param for each parameter, and return both by name."""
    declared_inputs: dict[str, rc.Input] = {}
    params: dict[str, Any] = {}
    for name, value in (*inputs.items(), *parameters.items()):
        if not isinstance(name, str) or not name.isidentifier() or hasattr(m, name):
            raise rc.ModelError(
                f"{name!r} cannot name a setting: it is taken, or not a plain name."
            )
        numbers = finite_array(name, value)
        if name not in inputs:
            domain = pyo.NonNegativeReals if name in units else pyo.Reals
            params |= add_parameters(m, {name: numbers}, domain, indexable=[name])
            continue
        if numbers.ndim:
            raise rc.ModelError(f"The input {name} must be one number, not {value!r}.")
        lower = _LOWER_BOUNDS.get(units[name], 0.0) if name in units else None
        variable = pyo.Var(bounds=(lower, None))
        m.add_component(name, variable)
        variable.set_value(float(numbers), skip_validation=True)
        declared_inputs[name] = rc.Input(variable, units=units.get(name))
    return declared_inputs, params


def _add_outputs(
    cycle: StandardOutputs,
    product: tuple[str, Gas] | None,
    make_outputs: Callable[[Cycle], Mapping[str, Output]] | None,
) -> dict[str, Output]:
    """Return the product's figures, the user's outputs, the amounts and the energies, in order."""
    user_outputs = {} if make_outputs is None else {**make_outputs(cycle)}
    outputs: dict[str, Output] = {}
    if product is not None:
        if not (isinstance(product, list | tuple) and len(product) == 2 and product[0] != "feed"):
            raise rc.ModelError(f"product must be a stream that leaves and a gas, not {product!r}.")
        figures = cycle.product_figures(*product)
        outputs = {name: figure for name, figure in figures.items() if name not in user_outputs}
    outputs |= user_outputs
    outputs |= cycle.stream_amounts()
    outputs |= cycle.outlet_amounts()
    outputs["heat_supplied"] = cycle.heat(units="J")
    outputs["work_of_compression"] = cycle.work("compression", units="J")
    outputs["work_of_vacuum"] = cycle.work("vacuum", units="J")
    return outputs


def _streams(
    gases: Sequence[Gas], directions: Mapping[str, Direction], css: rc.CSS
) -> pd.DataFrame:
    energy = {label: css.outputs[name] for name, label in _ENERGY_LABELS.items()}
    return gas_stream_table(gases, directions, css, energy)


def gas_stream_table(
    gases: Sequence[Gas],
    directions: Mapping[str, Direction],
    css: rc.CSS,
    energy: Mapping[str, float],
) -> pd.DataFrame:
    """Make the stream table of an adsorption plant. `energy` is in J per cycle, by its label."""
    amounts = {stream: np.atleast_1d(css.outputs[f"{stream}_amount"]) for stream in directions}
    rows = {f"{label} (J)": joules for label, joules in energy.items()}
    period = css.durations.sum()
    return stream_table(amounts, directions, gases, period, ("mol", "s"), balance_rows=rows)
