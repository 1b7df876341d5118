"""The values in the description of a plant, and how they become Pyomo expressions.

A model's inputs and parameters are together called its settings. Wherever a bed, a step or an
isotherm takes a `Value`, it takes a number, the name of a setting, or a function of the settings.
"""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc

R = 8.314
"""The gas constant, in J/(mol K)."""
BAR = 1e5
"""One bar, in Pa."""

Gas: TypeAlias = str | int
"""A gas is known by its name, or in the CO2 benchmark by its number."""
Value: TypeAlias = float | str | Callable[..., Any]
"""A number; the name of an input or a parameter, such as "t_ads" or "y_feed[0]"; or a function that
gets the `Settings` and returns a Pyomo expression."""


class Settings:
    """Looks up a model's inputs and parameters by name, as in `p["P_H"]`, and evaluates values."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getitem__(self, name: str) -> Any:
        match = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", name)
        component = self._model.component(match[1]) if match else None
        if match and component is not None and component.ctype in (pyo.Param, pyo.Var):
            if match[2] is None:
                return component
            if component.is_indexed() and int(match[2]) in component:
                return component[int(match[2])]
        raise rc.ModelError(f"The plant uses {name}. Give it a value in inputs= or parameters=.")

    def __call__(self, value: Value) -> Any:
        """Return the number or the Pyomo expression that a value stands for."""
        if isinstance(value, str):
            component = self[value]
            if component.is_indexed():
                raise rc.ModelError(f"{value} is a list. Name one entry, such as {value}[0].")
            return component
        return value(self) if callable(value) else value


def nominal_value(
    p: Settings,
    value: Value,
    label: str,
    *,
    above: float = 0.0,
    below: float = np.inf,
    allow_zero: bool = False,
) -> float:
    """Evaluate a value at the nominal settings, and check its range.

    It must lie strictly between `above` and `below`. With `allow_zero`, its lower limit is 0, which
    it may equal. The `label` names it in an error.
    """
    try:
        number = float(pyo.value(p(value)))
    except rc.Error:
        raise
    except (TypeError, ValueError):
        raise rc.ModelError(
            f"{label} must be a number, the name of a setting or a function, not {value!r}."
        ) from None
    is_high_enough = number >= 0 if allow_zero else number > above
    if not (is_high_enough and number < below):
        lower = "at least 0" if allow_zero else f"above {above:g}"
        upper = "" if np.isinf(below) else f" and below {below:g}"
        raise rc.ModelError(f"{label} must be {lower}{upper}, not {number:g}.")
    return number
