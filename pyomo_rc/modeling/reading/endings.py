"""Phases that end by themselves: on a level, or when a free-running oscillation has come round.

The duration of such a phase is unknown until it has been solved. The equations see it as a further
setting, after the declared ones, which `dynamics/levels.py` finds in each cycle.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.declarations import Duration, Integral, Output, Phase, Ratio
from pyomo_rc.modeling.reading.time_units import difference_in_units, in_model_time


@dataclass(frozen=True)
class Ending:
    """How one phase ends. Expressions belong to the copy of the model.

    Attributes:
        phase: Its number.
        conditions: The inequalities of `until`, as text.
        levels: For each, an expression at the last time point that is at least 0 where it holds.
        guess, longest: Durations, in the model's unit of time. `longest` may be None.
        holder: The Param or Var that stands for the duration found.
        unit: The holder's unit, in the model's unit of time.
        output: The name of the output that reports the duration.
    """

    phase: int
    conditions: list[str]
    levels: list[Any]
    guess: Any
    longest: Any
    is_autonomous: bool
    holder: Any
    unit: float
    output: str


def read_endings(
    model: Any,
    phases: Sequence[Phase],
    names: Sequence[str],
    translate: Callable[[Any], Any],
) -> list[Ending]:
    """For the phases that have one. `translate` leads to the copy `model`, which may gain
    Params."""
    numbers = [k for k, phase in enumerate(phases) if phase.until is not None or phase.autonomous]
    endings = []
    for k in numbers:
        phase, name, time = phases[k], names[k], translate(phases[k].time)
        conditions = [translate(condition) for condition in _conditions(phase, name)]
        if phase.autonomous and (len(phases) > 1 or len(conditions) > 1 or phase.carry):
            raise ModelError(
                f"The autonomous phase {name} is the whole cycle. It takes no other phase, no "
                "carry, and at most one condition in until=."
            )
        if names.count(name) > 1:
            raise ModelError(f"Phase {name} ends by itself, so it needs a name of its own.")
        guess = in_model_time(holder := translate(phase.duration), time)
        value = pyo.value(guess, exception=False)
        if value is None or not 0 < value < np.inf:
            raise ModelError(f"The duration of phase {name} is a first guess, and must be above 0.")
        if (
            not _is_settable(holder)
            or sum(phases[j].duration is phase.duration for j in numbers) > 1
        ):
            holder = pyo.Param(initialize=value, mutable=True)
            model.add_component(f"_duration_of_phase_{k}", holder)
        endings.append(
            Ending(
                phase=k,
                conditions=[" ".join(str(condition).split()) for condition in conditions],
                levels=[difference_in_units(*condition.args[::-1]) for condition in conditions],
                guess=guess,
                longest=None
                if phase.longest is None
                else in_model_time(translate(phase.longest), time),
                is_autonomous=phase.autonomous,
                holder=holder,
                unit=value / pyo.value(holder),
                output=f"{name.replace('[', '_').replace(']', '')}_duration",
            )
        )
    return endings


def _conditions(phase: Phase, name: str) -> list[Any]:
    given = phase.until
    if given is None:
        return []
    conditions = list(given) if isinstance(given, list | tuple) else [given]
    if not conditions or not all(isinstance(own, InequalityExpression) for own in conditions):
        raise ModelError(
            f"until of phase {name} must be an inequality at the phase's last time point, such as "
            "m.T[1] >= m.T_high, or a list of them."
        )
    return conditions


def _is_settable(item: Any) -> bool:
    if not hasattr(item, "parent_component") or item.is_expression_type():
        return False
    return item.is_variable_type() or (item.is_parameter_type() and not item.is_constant())


def with_durations(
    outputs: Mapping[str, Output],
    endings: Sequence[Ending],
    phases: Sequence[Phase],
    taken: set[str],
) -> dict[str, Output]:
    """The outputs, and one for each duration that is found. `taken` are the settings' names."""
    for ending in endings:
        if ending.output in taken or ending.output in outputs:
            given = outputs.get(ending.output)
            own = phases[ending.phase]
            if not isinstance(given, Duration) or not (
                given.phase is own.time or isinstance(given.phase, str) and given.phase == own.name
            ):
                raise ModelError(
                    f"The name {ending.output} is kept for the output that reports that duration."
                )
    found = {ending.output: Duration(phases[ending.phase].time) for ending in endings}
    return {**outputs, **{name: own for name, own in found.items() if name not in outputs}}


def add_duration_signals(
    model: Any, times: Sequence[Any], durations: Sequence[Any], outputs: Mapping[str, Output]
) -> list[Any]:
    """For each phase an Expression over its time that is its duration, if any output needs them."""
    if not any(map(_needs_durations, outputs.values())):
        return []
    signals = []
    for k, (time, duration) in enumerate(zip(times, durations, strict=True)):
        signals.append(pyo.Expression(time, rule=_constant_rule(duration)))
        model.add_component(f"_duration_signal_{k}", signals[-1])
    return signals


def _constant_rule(expression: Any) -> Callable[[Any, Any], Any]:
    return lambda _, t: expression


def _needs_durations(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_needs_durations, item))
    if isinstance(item, Duration | Integral):
        return True
    if isinstance(item, Ratio) and _needs_durations(item.denominator):
        return True
    return isinstance(item, Output) and _needs_durations(item.signal)
