"""Values in the description of a plant: numbers, names of settings, or functions of those."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc

R, BAR = 8.314, 1e5
"""J/(mol K), and Pa."""

Value: TypeAlias = float | str | Callable[[Any], Any]
"""A number; the name of an input or a parameter, such as "t_ads" or "y_feed[0]"; or a function that
gets the `Settings` and gives a Pyomo expression."""


class Settings:
    """The inputs and parameters of a model, by name: `p["P_H"]`."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getitem__(self, name: str) -> Any:
        match = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", name)
        found = self._model.component(match[1]) if match else None
        if match and found is not None and found.ctype in (pyo.Param, pyo.Var):
            if match[2] is None:
                return found
            if found.is_indexed() and int(match[2]) in found:
                return found[int(match[2])]
        raise rc.ModelError(f"The plant uses {name}. Give it a value in inputs= or parameters=.")

    def __call__(self, value: Value) -> Any:
        """The number or the expression that a value stands for."""
        if isinstance(value, str):
            if (found := self[value]).is_indexed():
                raise rc.ModelError(f"{value} is a list. Name one entry, such as {value}[0].")
            return found
        return value(self) if callable(value) else value

    def nominal(
        self, value: Value, what: str, above: float | None = 0.0, below: float = np.inf
    ) -> float:
        """Its number, which must lie strictly between the two. With None, it may be 0 too."""
        try:
            number = float(pyo.value(self(value)))
        except rc.Error:
            raise
        except (TypeError, ValueError):
            raise rc.ModelError(
                f"{what} must be a number, the name of a setting or a function, not {value!r}."
            ) from None
        if not (number >= 0 if above is None else number > above) or not number < below:
            low = "at least 0" if above is None else f"above {above:g}"
            high = "" if np.isinf(below) else f" and below {below:g}"
            raise rc.ModelError(f"{what} must be {low}{high}, not {number:g}.")
        return number
