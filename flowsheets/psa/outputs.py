"""The outputs of a swing cycle: amounts of gas, heat and work, and rules of the user's own.

In one shift, all beds together pass through every step once. So a sum over all slots of a step is
the amount of one bed in its whole cycle.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, Unpack

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.bed import adsorbent_mass, check_gases
from flowsheets.psa.fluxes import BedFluxes, fluxes_at
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.pyomo_model import PlantModel
from flowsheets.psa.schedule import Slot
from flowsheets.psa.settings import BAR, Gas, R, Value
from flowsheets.psa.state import BedState
from flowsheets.psa.steps import (
    Flow,
    Step,
    all_flows,
    flow_specifications,
    is_self_equalization,
    is_supply,
    open_ends,
    outlet_ends,
)
from flowsheets.streams import Direction
from flowsheets.units import FRACTION, NOT_NEGATIVE, Output, OutputOptions

StepNames: TypeAlias = str | Sequence[str] | None


class Cycle:
    """Makes the outputs of a composed plant. The function `outputs=` of `compose` gets one.

    Each output covers one whole cycle of one bed. Combine them with `Ratio` and `Sum`.
    """

    def __init__(self, model: PlantModel) -> None:
        self._model = model
        self._plant = model.plant
        self._schedule = model.schedule
        self._signal_count = 0

    def _step_numbers(self, steps: StepNames) -> list[int]:
        if steps is None:
            return list(range(len(self._plant.steps)))
        names = [steps] if isinstance(steps, str) else steps
        return [self._schedule.step_number(name) for name in names]

    def _slots(self, steps: StepNames) -> list[Slot]:
        return [slot for k in self._step_numbers(steps) for slot in self._schedule.slots(k)]

    def _add_signal(self, slot: Slot, rule: Callable[..., Any], *sets: Iterable[object]) -> Any:
        """Add the Expression `rule(bed, *index)` to a slot's block, over time and these sets."""
        block, time = self._model.blocks[slot.interval][slot.bed], self._model.times[slot.interval]
        self._signal_count += 1
        signal = pyo.Expression(time, *sets, rule=lambda b, t, *i: rule(fluxes_at(b, t), *i))
        block.add_component(f"signal_{self._signal_count}", signal)
        return signal

    def _integrate(
        self,
        rule: Callable[..., Any],
        step_numbers: Sequence[int],
        *sets: Iterable[object],
        **options: Unpack[OutputOptions],
    ) -> rc.Sum:
        """Integrate `rule(step, bed, *index)` over the time of these steps."""
        terms: list[Output] = []
        for k in step_numbers:
            integrand = functools.partial(rule, self._plant.steps[k])
            for slot in self._schedule.slots(k):
                terms.append(rc.Integral(self._add_signal(slot, integrand, *sets)))
        if not terms:  # a Sum needs a term
            terms.append(rc.Mean(self._add_signal(Slot(0, 0), lambda *_: 0.0, *sets)))
        return rc.Sum(terms, **options)

    def integral(
        self,
        rule: Callable[[BedState], Any],
        steps: StepNames = None,
        **options: Unpack[OutputOptions],
    ) -> rc.Sum:
        """Integrate a function of the bed over time, in s.

        Args:
            rule: Gets a `BedState`, and returns a Pyomo expression.
            steps: The name of a step, or a list of names. The default is all steps.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output.

        Raises:
            ModelError: If a step is unknown.
        """
        return self._integrate(lambda _, bed: rule(bed), self._step_numbers(steps), **options)

    def final(
        self, step: str, rule: Callable[[BedState], Any], **options: Unpack[OutputOptions]
    ) -> rc.Final:
        """Evaluate a function of the bed at the end of a step.

        Args:
            step: The name of the step.
            rule: Gets a `BedState`, and returns a Pyomo expression.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output.

        Raises:
            ModelError: If the step is unknown.
        """
        last_slot = self._schedule.slots(self._schedule.step_number(step))[-1]
        return rc.Final(self._add_signal(last_slot, rule), **options)

    def peak(
        self, rule: Callable[[Cell], Any], steps: StepNames = None, **options: Unpack[OutputOptions]
    ) -> rc.Peak:
        """Take the largest value of a function of the cell, over all cells and times.

        Args:
            rule: Gets one of a `BedState`'s cells, as in `lambda cell: cell.T`.
            steps: The name of a step, or a list of names. The default is all steps.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output.

        Raises:
            ModelError: If a step is unknown.
        """
        cells = range(len(self._model.blocks[0][0].z))
        signals = [
            self._add_signal(slot, lambda bed, k: rule(bed.cells[k]), cells)
            for slot in self._slots(steps)
        ]
        return rc.Peak(signals, **options)

    def duration(self, steps: StepNames = None, **options: Unpack[OutputOptions]) -> rc.Duration:
        """Add up how long some steps last.

        Args:
            steps: The name of a step, or a list of names. The default is all steps.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output, in s.

        Raises:
            ModelError: If a step is unknown.
        """
        options.setdefault("units", "s")
        times = [self._model.times[slot.interval] for slot in self._slots(steps)]
        return rc.Duration(times, **options)

    def amount(
        self,
        stream: str,
        gases: Gas | Sequence[Gas] | None = None,
        steps: StepNames = None,
        *,
        times: Value = 1.0,
        **options: Unpack[OutputOptions],
    ) -> rc.Sum:
        """Add up the gas that leaves as a stream, less what enters from that stream.

        For the feed and other supplies, it is the gas that enters. Between partners, it is the gas
        that leaves the bed that has the valve or the rate.

        Args:
            stream: The name that the steps' `Flow`s give it.
            gases: One gas or a list. The default is all gases.
            steps: The name of a step, or a list of names. The default is all steps.
            times: A factor on the result, such as a molar mass.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output, in mol.

        Raises:
            ModelError: If the stream, a gas or a step is unknown.
        """
        counted: list[Any]
        if gases is None:
            counted = list(self._plant.bed.gases)
        else:
            counted = list(gases) if isinstance(gases, list | tuple) else [gases]
        check_gases(self._plant.bed, counted, f"The amount of {stream}")
        molar_flow = self._molar_flow_rule(stream)
        return self._integrate(
            lambda step, bed: bed(times) * sum(molar_flow(step, bed, gas) for gas in counted),
            self._steps_with(stream, steps),
            **options,
        )

    def _steps_with(self, stream: str, steps: StepNames) -> list[int]:
        """Return the numbers of those of these steps in which the stream flows."""
        return [k for k in self._step_numbers(steps) if _ends_of(self._plant.steps[k], stream)]

    def _molar_flow_rule(self, stream: str) -> Callable[[Step, BedFluxes, Gas], Any]:
        """Return the rule for one gas's flow in a stream, in mol/s in that stream's direction."""
        directions = stream_directions(self._plant.steps)
        if stream not in directions:
            raise rc.ModelError(f"Unknown stream {stream!r}. Choose from: {', '.join(directions)}.")
        sign = -1 if directions[stream] == "in" else 1

        def molar_flow(step: Step, bed: BedFluxes, gas: Gas) -> Any:
            return sign * sum(bed.outflow(end, gas) for end in _ends_of(step, stream))

        return molar_flow

    def heat(self, *, times: Value = 1.0, **options: Unpack[OutputOptions]) -> rc.Sum:
        """Add up the heat that jackets give to the wall, and that warms gas before it enters.

        Gas is warmed from the bed's `temperature` to that of its `Flow`. Cooling is negative.

        Args:
            times: A factor on the result, such as 1e-6 for MJ.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output, in J.
        """
        cp_g, T_feed = self._plant.bed.gas_heat_capacity, self._plant.bed.temperature

        def inlet_temperatures(step: Step) -> dict[int, Value]:
            flows = open_ends(step).items()
            return {end: flow.temperature for end, flow in flows if flow.temperature is not None}

        def power(step: Step, bed: BedFluxes) -> Any:
            total: Any = 0
            if step.jacket is not None:
                by_cell = (dz * bed.heat_from_jacket(k) for k, dz in enumerate(bed.widths))
                total = 2 * math.pi * sum(by_cell)
            for end, T_inlet in inlet_temperatures(step).items():
                total += bed.inflow(end) * bed(cp_g) * (bed(T_inlet) - bed(T_feed))
            return bed(times) * total

        heated_steps = [
            k
            for k, step in enumerate(self._plant.steps)
            if step.jacket is not None or inlet_temperatures(step)
        ]
        return self._integrate(power, heated_steps, **options)

    def work(self, kind: str, *, times: Value = 1.0, **options: Unpack[OutputOptions]) -> rc.Sum:
        """Add up the work of adiabatic compressors or vacuum pumps.

        The power is F R T max(r^e - 1, 0) / (e eta), with the molar flow F, the pressure ratio r,
        e = 1 - 1/gamma, and the efficiency eta.

        Args:
            kind: "compression" raises the feed from the atmosphere to its pressure. "vacuum" raises
                what leaves in steps without feed to the atmosphere.
            times: A factor on the result, such as 1e-6 for MJ.
            **options: `units` and `bounds`, as in any output.

        Returns:
            The output, in J.

        Raises:
            ModelError: If the kind is neither of the two.
        """
        if kind not in ("compression", "vacuum"):
            raise rc.ModelError(f"Work is for 'compression' or for the 'vacuum', not {kind!r}.")
        plant, is_vacuum = self._plant, kind == "vacuum"

        def pumped_ends(step: Step) -> list[int]:
            feed_ends = _ends_of(step, "feed")
            if not is_vacuum:
                return feed_ends
            return [] if feed_ends or is_self_equalization(step) else outlet_ends(step)

        def power(step: Step, bed: BedFluxes) -> Any:
            exponent = 1 - 1 / bed(plant.gamma)
            total = 0
            for end in pumped_ends(step):
                P, T, _ = bed.end_conditions[end]
                ratio = P / (BAR * bed(plant.atmosphere))
                rise = (1 / ratio if is_vacuum else ratio) ** exponent - 1
                FRT = (-1 if is_vacuum else 1) * bed.inflow(end) * R * T
                total += FRT / (exponent * bed(plant.efficiency)) * (rise + abs(rise)) / 2
            return bed(times) * total

        pumped_steps = [k for k, step in enumerate(plant.steps) if pumped_ends(step)]
        return self._integrate(power, pumped_steps, **options)


class StandardOutputs(Cycle):
    """Also makes the groups of outputs that `compose` and `build` add by themselves."""

    def stream_amounts(self) -> dict[str, Output]:
        """Return the mol in each stream, as an array over the gases."""
        gases = list(self._plant.bed.gases)
        return {
            f"{stream}_amount": self._integrate(
                self._molar_flow_rule(stream), self._steps_with(stream, None), gases, units="mol"
            )
            for stream in stream_directions(self._plant.steps)
        }

    def outlet_amounts(self) -> dict[str, Output]:
        """Return the mol through each outlet in each step. Its bound warns if it supplies gas."""
        return {
            f"{stream}_in_{step.name}": self.amount(
                stream, steps=step.name, units="mol", bounds=NOT_NEGATIVE
            )
            for step in self._plant.steps
            for stream in (open_ends(step)[end].stream for end in outlet_ends(step))
        }

    def product_figures(self, stream: str, gas: Gas) -> dict[str, Output]:
        """Return a product's purity, recovery and productivity, and the ppm of each other gas."""
        bed, beds = self._plant.bed, self._plant.beds
        product, all_gas = self.amount(stream, gas), self.amount(stream)
        per_mass = self.amount(stream, gas, times=lambda p: 1 / (beds * adsorbent_mass(bed, p)))
        figures: dict[str, Output] = {
            "purity": rc.Ratio(product, all_gas, bounds=FRACTION),
            "recovery": rc.Ratio(product, self.amount("feed", gas), bounds=NOT_NEGATIVE),
            "productivity": rc.Ratio(per_mass, rc.Duration(), units="mol/(kg s)"),
        }
        for impurity in (other for other in bed.gases if other != gas):
            micromoles = self.amount(stream, impurity, times=1e6)
            figures[f"ppm_{impurity}"] = rc.Ratio(micromoles, all_gas, units="ppm")
        return figures


def stream_directions(steps: Sequence[Step]) -> dict[str, Direction]:
    """Tell whether each stream comes "in", goes "out", or passes "between" beds."""
    directions: dict[str, Direction] = {}
    for flow in filter(_is_counted, all_flows(steps)):
        direction: Direction = "between" if flow.partner else "in" if is_supply(flow) else "out"
        if directions.setdefault(flow.stream, direction) != direction:
            raise rc.ModelError(
                f"The stream {flow.stream} is used in two ways. Supplies, outlets and flows "
                "between beds each need names of their own."
            )
    return directions


def _is_counted(flow: Flow) -> bool:
    """Gas that passes between partners counts once, at the end that has the valve or the rate."""
    return flow.partner is None or bool(flow_specifications(flow))


def _ends_of(step: Step, stream: str) -> list[int]:
    flows = open_ends(step).items()
    return [end for end, flow in flows if flow.stream == stream and _is_counted(flow)]
