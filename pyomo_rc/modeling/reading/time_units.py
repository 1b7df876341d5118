"""Units in what ends a phase: its duration in the model's unit of time, and its levels."""

import re
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import InconsistentUnitsError, UnitsError
from pyomo.dae import DerivativeVar

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading.leaves import parameters_in, variables_in

_TIME_UNITS = re.compile(r"\b(?:ms|s|min|h|d|a)\b")


def in_model_time(duration: Any, time: Any) -> Any:
    if duration is None:
        return time.last() - time.first()
    if not hasattr(duration, "is_expression_type") or not _may_have_units(duration):
        return duration
    try:
        given = pyo.units.get_units(duration)
        if str(given) == "dimensionless":
            return duration
        if (own := _time_unit(time)) is None:
            _check_only_unit(str(given), time.model(), duration)
            return duration
        return duration * pyo.units.convert_value(1.0, given, own)
    except (UnitsError, InconsistentUnitsError, TypeError) as error:
        raise ModelError(f"The duration {duration} is not a time: {error}") from None


def difference_in_units(first: Any, second: Any) -> Any:
    """first - second, in the first's units. A side without units is taken to have the other's."""
    sides = [side for side in (first, second) if hasattr(side, "is_expression_type")]
    leaves = [leaf for side in sides for leaf in (*variables_in(side), *parameters_in(side))]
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


def _check_only_unit(given: str, model: Any, duration: Any) -> None:
    """Without a unit of time, a duration can be taken as it is only if no other is in use."""
    for item in model.component_objects((pyo.Var, pyo.Param)):
        if others := set(_TIME_UNITS.findall(str(item.get_units()))) - {given}:
            raise ModelError(
                f"The duration {duration} is in {given}, but {item.name} uses {others.pop()}. "
                "Give a DerivativeVar units=, to say which one time has."
            )


def _may_have_units(duration: Any) -> bool:
    """Asking Pyomo for units loads its whole registry, which takes a second."""
    leaves = [*variables_in(duration), *parameters_in(duration)]
    return duration.is_expression_type() or not leaves or leaves[0].get_units() is not None


def _time_unit(time: Any) -> Any:
    """That of an IDAES flowsheet, or of a variable over its derivative. None if none is stated."""
    if (unit := getattr(time.parent_block(), "time_units", None)) is not None:
        return unit
    for rate in time.model().component_objects(DerivativeVar):
        if rate.get_continuousset_list()[0] is time and rate.get_units() is not None:
            own = rate.get_state_var().get_units()
            return pyo.units.get_units((1 if own is None else own) / rate.get_units())
    return None
