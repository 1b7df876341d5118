"""The outputs of a swing cycle: amounts of gas, heat and work, and what users make of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.psa.assembly import Assembly
from flowsheets.psa.bed import BedState, at
from flowsheets.psa.hardware import check_gases
from flowsheets.psa.steps import Flow, Step
from flowsheets.psa.values import BAR, R, Value
from flowsheets.units import FRACTION, NOT_NEGATIVE

Rule = Callable[[BedState], Any]
Steps = str | Sequence[str] | None


class Cycle:
    """Makes outputs for `compose`. Each covers one cycle of one bed.

    `steps` are names; None is all. `times` multiplies a result, as a change of units needs. Further
    `options` are `units` and `bounds`, as in any output.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._plant, self._schedule = assembly, assembly.plant, assembly.schedule
        self._added = 0

    def _numbers(self, steps: Steps) -> list[int]:
        if steps is None:
            return list(range(len(self._plant.steps)))
        return [
            self._schedule.number(name) for name in ([steps] if isinstance(steps, str) else steps)
        ]

    def _signal(self, place: tuple[int, int], rule: Callable[..., Any], *index: Any) -> Any:
        """`rule` gets the bed of this interval and number, and any further index."""
        block, time = self._assembly.blocks[place[0]][place[1]], self._assembly.times[place[0]]
        self._added += 1
        signal = pyo.Expression(time, *index, rule=lambda b, t, *rest: rule(at(b, t), *rest))
        block.add_component(f"signal_{self._added}", signal)
        return signal

    def _total(
        self, rule: Callable[..., Any], numbers: Sequence[int], *index: Any, **options: Any
    ) -> rc.Sum:
        """The integral over these steps of `rule(step, bed, *index)`; 0 if there are none."""
        parts = [
            rc.Integral(self._signal(place, _with_step(rule, self._plant.steps[k]), *index))
            for k in numbers
            for place in self._schedule.places(k)
        ]
        nothing = [] if parts else [rc.Mean(self._signal((0, 0), lambda *_: 0.0, *index))]
        return rc.Sum(parts + nothing, **options)

    def integral(self, rule: Rule, steps: Steps = None, **options: Any) -> Any:
        """The integral over time of what `rule` gives from the bed."""
        return self._total(lambda _, bed: rule(bed), self._numbers(steps), **options)

    def final(self, step: str, rule: Rule, **options: Any) -> Any:
        """What `rule` gives from the bed at the end of this step."""
        place = self._schedule.places(self._schedule.number(step))[-1]
        return rc.Final(self._signal(place, rule), **options)

    def peak(self, rule: Callable[[Any], Any], steps: Steps = None, **options: Any) -> Any:
        """The largest value that `rule` gives from any cell, at any time."""
        places = [place for k in self._numbers(steps) for place in self._schedule.places(k)]
        cells = range(len(self._assembly.blocks[0][0].z))
        signals = [self._signal(own, lambda bed, k: rule(bed.cells[k]), cells) for own in places]
        return rc.Peak(signals, **options)

    def duration(self, steps: Steps = None, **options: Any) -> Any:
        """In s."""
        places = [place for k in self._numbers(steps) for place in self._schedule.places(k)]
        options.setdefault("units", "s")
        return rc.Duration([self._assembly.times[k] for k, _ in places], **options)

    def amount(
        self,
        stream: str,
        gases: Any = None,
        steps: Steps = None,
        *,
        times: Value = 1.0,
        **options: Any,
    ) -> Any:
        """The mol of one gas, of a list of them or of all, that leave as this stream.

        For the feed and other supplies, it is those that enter. Between partners, it is those that
        leave the one that has the valve or the rate.
        """
        bed = self._plant.bed
        chosen = (
            list(bed.gases)
            if gases is None
            else gases
            if isinstance(gases, list | tuple)
            else [gases]
        )
        check_gases(bed, chosen, f"The amount of {stream}")
        flow = self._flow(stream)
        return self._total(
            lambda step, now: now(times) * sum(flow(step, now, gas) for gas in chosen),
            self._carrying(stream, steps),
            **options,
        )

    def _flows(self) -> list[Flow]:
        flows = (flow for step in self._plant.steps for flow in step._flows.values())
        return [flow for flow in flows if _is_counted(flow)]

    def _carrying(self, stream: str, steps: Steps) -> list[int]:
        known = dict.fromkeys(flow.stream for flow in self._flows())
        if stream not in known:
            raise rc.ModelError(f"Unknown stream {stream!r}. Choose from: {', '.join(known)}.")
        return [k for k in self._numbers(steps) if _ends_of(self._plant.steps[k], stream)]

    def _flow(self, stream: str) -> Callable[[Step, BedState, Any], Any]:
        sign = -1 if self._kinds().get(stream) == "in" else 1
        return lambda step, bed, gas: (
            sign * sum(bed._leaving(end, gas) for end in _ends_of(step, stream))
        )

    def _kinds(self) -> dict[str, str]:
        """Whether each stream comes "in", goes "out", or passes "between" beds."""
        kinds: dict[str, str] = {}
        for flow in self._flows():
            kind = "between" if flow.partner else "in" if flow._is_supply else "out"
            if kinds.setdefault(flow.stream, kind) != kind:
                raise rc.ModelError(
                    f"The stream {flow.stream} is used in two ways. Supplies, outlets and flows "
                    "between beds each need names of their own."
                )
        return kinds

    def _amounts(self) -> dict[str, Any]:
        """Of each stream, by gas."""
        gases = list(self._plant.bed.gases)
        return {
            f"{stream}_amount": self._total(
                self._flow(stream), self._carrying(stream, None), gases, units="mol"
            )
            for stream in self._kinds()
        }

    def _outflows(self) -> dict[str, Any]:
        """The mol through each outlet in each step. The bound warns of one that supplies gas."""
        return {
            f"{stream}_in_{step.name}": self.amount(
                stream, steps=step.name, units="mol", bounds=NOT_NEGATIVE
            )
            for step in self._plant.steps
            for stream in (step._flows[end].stream for end in step._outlets)
        }

    def heat(self, *, times: Value = 1.0, **options: Any) -> Any:
        """The J that the steps with a `jacket` put into the wall, and that warm gas before it
        enters.

        Cooling by either counts as negative.
        """
        spec = self._plant.bed

        def warmed(step: Step) -> list[tuple[int, Any]]:
            return [
                (end, f.temperature) for end, f in step._flows.items() if f.temperature is not None
            ]

        def power(step: Step, bed: BedState) -> Any:
            total: Any = 0
            if step.jacket is not None:
                total = (
                    2 * math.pi * sum(w * bed._from_outside(k) for k, w in enumerate(bed._widths))
                )
            for end, temperature in warmed(step):
                capacity = bed._inflow(end) * bed(spec.gas_heat_capacity)
                total += capacity * (bed(temperature) - bed(spec.temperature))
            return bed(times) * total

        numbers = [
            k for k, step in enumerate(self._plant.steps) if step.jacket is not None or warmed(step)
        ]
        return self._total(power, numbers, **options)

    def work(self, kind: str, *, times: Value = 1.0, **options: Any) -> Any:
        """The J of adiabatic machines: for the feed's "compression", or for the "vacuum".

        The first raises the feed from the atmosphere. The second raises what leaves in steps
        without feed to the atmosphere.
        """
        if kind not in ("compression", "vacuum"):
            raise rc.ModelError(f"Work is for 'compression' or for the 'vacuum', not {kind!r}.")
        plant, is_vacuum = self._plant, kind == "vacuum"

        def machines(step: Step) -> list[int]:
            fed = _ends_of(step, "feed")
            return fed if not is_vacuum else [] if fed or step._equalizes else step._outlets

        def power(step: Step, bed: BedState) -> Any:
            exponent, total = 1 - 1 / bed(plant.gamma), 0
            for end in machines(step):
                pressure, temperature, _ = bed._at_ends[end]
                ratio = pressure / (BAR * bed(plant.atmosphere))
                rise = (1 / ratio if is_vacuum else ratio) ** exponent - 1
                moved = (-1 if is_vacuum else 1) * bed._inflow(end) * R * temperature
                total += moved / (exponent * bed(plant.efficiency)) * (rise + abs(rise)) / 2
            return bed(times) * total

        return self._total(
            power, [k for k, step in enumerate(plant.steps) if machines(step)], **options
        )

    def _of_product(self, stream: str, gas: Any) -> dict[str, Any]:
        bed, beds = self._plant.bed, self._plant.beds
        made, everything = self.amount(stream, gas), self.amount(stream)
        per_mass = self.amount(stream, gas, times=lambda p: 1 / (beds * bed._mass(p)))
        return {
            "purity": rc.Ratio(made, everything, bounds=FRACTION),
            "recovery": rc.Ratio(made, self.amount("feed", gas), bounds=NOT_NEGATIVE),
            "productivity": rc.Ratio(per_mass, rc.Duration(), units="mol/(kg s)"),
        }


def _is_counted(flow: Flow) -> bool:
    """What passes between partners counts once."""
    return flow.partner is None or bool(flow._laws)


def _ends_of(step: Step, stream: str) -> list[int]:
    return [end for end, flow in step._flows.items() if flow.stream == stream and _is_counted(flow)]


def _with_step(rule: Callable[..., Any], step: Step) -> Callable[..., Any]:
    return lambda *rest: rule(step, *rest)
