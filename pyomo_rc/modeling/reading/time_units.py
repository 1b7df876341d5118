"""Convert the units of what ends a phase: its duration, and the two sides of its conditions.

Asking Pyomo for the units of an expression loads its whole registry, which takes a second. So that
is avoided wherever no leaf has units.
"""

import re
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import InconsistentUnitsError, UnitsError
from pyomo.dae import DerivativeVar

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading.leaves import settables_in

_TIME_UNITS = re.compile(r"\b(?:ms|s|min|h|d|a)\b")


def in_model_time(duration: Any, time_set: Any) -> Any:
    """Return a duration in the model's unit of time. None stands for the span of the time set."""
    if duration is None:
        return time_set.last() - time_set.first()
    if not hasattr(duration, "is_expression_type") or not _may_have_units(duration):
        return duration
    try:
        duration_unit = pyo.units.get_units(duration)
        if str(duration_unit) == "dimensionless":
            return duration
        if (model_unit := _time_unit(time_set)) is None:
            _check_only_time_unit(str(duration_unit), time_set.model(), duration)
            return duration
        return duration * pyo.units.convert_value(1.0, duration_unit, model_unit)
    except (UnitsError, InconsistentUnitsError, TypeError) as error:
        raise ModelError(f"The duration {duration} is not a time: {error}") from None


def difference_in_units(first: Any, second: Any) -> Any:
    """Return first - second, in the first's units. A side without units takes the other's."""
    sides = [side for side in (first, second) if hasattr(side, "is_expression_type")]
    leaves = [leaf for side in sides for leaf in settables_in(side)]
    if len(sides) < 2 or all(leaf.get_units() is None for leaf in leaves):
        return first - second
    try:
        units = [pyo.units.get_units(side) for side in sides]
    except (UnitsError, InconsistentUnitsError):  # it mixes plain numbers with units
        return first - second
    if "dimensionless" in map(str, units):
        return first - second
    try:
        return first - second * pyo.units.convert_value(1.0, units[1], units[0])
    except (UnitsError, InconsistentUnitsError, TypeError):
        raise ModelError(
            f"{first} is in {units[0]}, and cannot be compared with {second} in {units[1]}."
        ) from None


def _check_only_time_unit(unit: str, model: Any, duration: Any) -> None:
    """If the model states no unit of time, it must use no other than the duration's."""
    for component in model.component_objects((pyo.Var, pyo.Param)):
        if others := set(_TIME_UNITS.findall(str(component.get_units()))) - {unit}:
            raise ModelError(
                f"The duration {duration} is in {unit}, but {component.name} uses {others.pop()}. "
                "Give a DerivativeVar units=, to say which one time has."
            )


def _may_have_units(duration: Any) -> bool:
    """False only for a single variable or Param that has none."""
    leaves = settables_in(duration)
    return duration.is_expression_type() or not leaves or leaves[0].get_units() is not None


def _time_unit(time_set: Any) -> Any:
    """Return the time unit of an IDAES flowsheet, or that of a state over its derivative."""
    if (unit := getattr(time_set.parent_block(), "time_units", None)) is not None:
        return unit
    for derivative in time_set.model().component_objects(DerivativeVar):
        rate_unit = derivative.get_units()
        if derivative.get_continuousset_list()[0] is time_set and rate_unit is not None:
            state_unit = derivative.get_state_var().get_units()
            return pyo.units.get_units((1 if state_unit is None else state_unit) / rate_unit)
    return None
