"""What the plants' unit models share: options, ports and parameters."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, ProcessBlockData
from pyomo.common.config import ConfigValue
from pyomo.common.gc_manager import PauseGC

import pyomo_rc as rc

REQUIRED = "required"
FRACTION, NOT_NEGATIVE = (0.0, 1.0), (0.0, None)
"""Bounds of outputs."""


def without_collector(build: Callable[..., rc.Process]) -> Callable[..., rc.Process]:
    """Pause Python's garbage collector during a build. It would walk the model many times."""

    @functools.wraps(build)
    def paused(**parameters: Any) -> rc.Process:
        with PauseGC():
            return build(**parameters)

    return paused


def options(**defaults: Any) -> Any:
    """An IDAES configuration with these keys, which rejects any other."""
    config = ProcessBlockData.CONFIG()
    for name, default in defaults.items():
        config.declare(name, ConfigValue(default=default))
    return config


class Unit(ProcessBlockData):
    """A block of a flowsheet whose options are all given."""

    def build(self) -> None:
        super().build()
        missing = [k for k, v in self.config.items() if isinstance(v, str) and v == REQUIRED]
        if missing:
            raise rc.ModelError(f"{self.name} needs the option(s) {', '.join(missing)}.")


def flowsheet(duration: float) -> Any:
    """A dynamic flowsheet. Its time unit is only a label: the plants use plain numbers."""
    return FlowsheetBlock(dynamic=True, time_set=[0, duration], time_units=pyo.units.s)


def add_parameters(
    block: Any, values: Mapping[str, Any], domain: Any, lists: Sequence[str] = ()
) -> dict[str, Any]:
    """Add a mutable Param for each value that is not None. Those in `lists` may be indexed."""
    added = {}
    for name, value in values.items():
        if value is None:
            continue
        numbers = checked(name, value)
        if numbers.ndim and name not in lists:
            raise rc.ModelError(f"{name} must be one number, not {value!r}.")
        if not all(number in domain for number in numbers.ravel().tolist()):
            raise rc.ModelError(f"{name} must be in {domain}, but is {value!r}.")
        index = [range(len(numbers))] if numbers.ndim else []
        start = dict(enumerate(numbers.tolist())) if index else float(numbers)
        added[name] = pyo.Param(*index, initialize=start, within=domain, mutable=True)
        block.add_component(name, added[name])
    return added


def checked(name: str, value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise rc.ModelError(f"{name} must be a finite number or a list of them, not {value!r}.")
    return numbers


def scaled_count(count: int, resolution: float) -> int:
    if not (isinstance(resolution, int | float | np.number) and 0 < resolution <= 200):
        raise rc.ModelError(f"resolution must be above 0 and at most 200, not {resolution!r}.")
    return max(1, round(count * float(resolution)))


def has_default_grid(keywords: Mapping[str, Any]) -> bool:
    """If so, solves may add time elements. A grid that the user chose is kept."""
    return all(keywords.get(name) is None for name in ("resolution", "scheme", "time_elements"))


def split_edges(edges: Sequence[float], resolution: float) -> list[float]:
    """Edges with the same grading, and `resolution` times as many elements."""
    count = len(edges) - 1
    places = np.linspace(0, count, scaled_count(count, resolution) + 1)
    return np.interp(places, range(count + 1), edges).tolist()


def with_defaults(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    for name in given.keys() - defaults.keys():
        raise rc.ModelError(f"Unknown keyword {name!r}. Choose from: {', '.join(defaults)}.")
    return {**defaults, **given}
