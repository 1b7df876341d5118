"""Read the phases that end by themselves: on a condition, or after one free-running oscillation.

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
from pyomo_rc.modeling.declarations import Duration, Output, Phase
from pyomo_rc.modeling.reading.time_units import difference_in_units, in_model_time


@dataclass(frozen=True)
class Ending:
    """How one phase ends. Its expressions belong to the copy of the model.

    Attributes:
        phase: The number of the phase.
        conditions: The inequalities of `until`, as text.
        levels: For each, its event function: an expression at the last time point that is at least
            0 where the inequality holds.
        guess: The first guess of the duration, in the model's unit of time.
        longest: Its upper limit in that unit, or None.
        is_autonomous: Whether the phase is one period of a free-running oscillation.
        placeholder: The Param or Var that stands for the actual duration in the model.
        unit: The placeholder's unit, in the model's unit of time.
        output: The name of the output that reports the duration.
    """

    phase: int
    conditions: list[str]
    levels: list[Any]
    guess: Any
    longest: Any
    is_autonomous: bool
    placeholder: Any
    unit: float
    output: str


def _ends_by_itself(phase: Phase) -> bool:
    return phase.until is not None or phase.autonomous


def read_endings(
    model: Any, phases: Sequence[Phase], names: Sequence[str], to_copy: Callable[[Any], Any]
) -> list[Ending]:
    """Return the `Ending` of each phase that has one.

    `to_copy` leads from the user's model to its copy `model`, which gains a placeholder for each
    duration that has no Param or Var to itself.
    """
    endings = []
    for k, (phase, name) in enumerate(zip(phases, names, strict=True)):
        if not _ends_by_itself(phase):
            continue
        time_set = to_copy(phase.time)
        conditions = [to_copy(condition) for condition in _conditions(phase, name)]
        if phase.autonomous and (len(phases) > 1 or len(conditions) > 1 or phase.carry):
            raise ModelError(
                f"The autonomous phase {name} is the whole cycle. It takes no other phase, no "
                "carry, and at most one condition in until=."
            )
        if names.count(name) > 1:
            raise ModelError(f"Phase {name} ends by itself, so it needs a name of its own.")

        placeholder = to_copy(phase.duration)
        guess = in_model_time(placeholder, time_set)
        value = pyo.value(guess, exception=False)
        if value is None or not 0 < value < np.inf:
            raise ModelError(f"The duration of phase {name} is a first guess, and must be above 0.")
        users = sum(other.duration is phase.duration for other in filter(_ends_by_itself, phases))
        if not _is_settable(placeholder) or users > 1:
            placeholder = pyo.Param(initialize=value, mutable=True)
            model.add_component(f"_duration_of_phase_{k}", placeholder)

        # Pyomo stores each inequality as (smaller side, larger side).
        levels = [difference_in_units(*condition.args[::-1]) for condition in conditions]
        longest = None if phase.longest is None else in_model_time(to_copy(phase.longest), time_set)
        endings.append(
            Ending(
                phase=k,
                conditions=[" ".join(str(condition).split()) for condition in conditions],
                levels=levels,
                guess=guess,
                longest=longest,
                is_autonomous=phase.autonomous,
                placeholder=placeholder,
                unit=value / pyo.value(placeholder),
                output=f"{name.replace('[', '_').replace(']', '')}_duration",
            )
        )
    return endings


def _conditions(phase: Phase, name: str) -> list[Any]:
    """Return `until` as a checked list of inequalities."""
    if phase.until is None:
        return []
    conditions = list(phase.until) if isinstance(phase.until, list | tuple) else [phase.until]
    if not conditions or not all(isinstance(item, InequalityExpression) for item in conditions):
        raise ModelError(
            f"until of phase {name} must be an inequality at the phase's last time point, such as "
            "m.T[1] >= m.T_high, or a list of them."
        )
    return conditions


def _is_settable(item: Any) -> bool:
    """Whether this is a variable or a mutable Param, and not a number or an expression."""
    if not hasattr(item, "parent_component") or item.is_expression_type():
        return False
    return item.is_variable_type() or (item.is_parameter_type() and not item.is_constant())


def with_duration_outputs(
    outputs: Mapping[str, Output],
    endings: Sequence[Ending],
    phases: Sequence[Phase],
    setting_names: set[str],
) -> dict[str, Output]:
    """Add an output for the duration of each phase that ends by itself, unless the user has."""
    added = {}
    for ending in endings:
        name, phase = ending.output, phases[ending.phase]
        if name not in setting_names and name not in outputs:
            added[name] = Duration(phase.time)
        elif not _is_duration_of(outputs.get(name), phase):
            raise ModelError(f"The name {name} is kept for the output that reports that duration.")
    return {**outputs, **added}


def _is_duration_of(output: Output | None, phase: Phase) -> bool:
    if not isinstance(output, Duration):
        return False
    if isinstance(output.phase, str):
        return output.phase == phase.name
    return output.phase is phase.time
