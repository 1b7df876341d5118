"""What the plants share for building a model: IDAES units, parameters, keywords and grids."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypedDict, TypeVar

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, ProcessBlockData, declare_process_block_class
from pyomo.common.config import ConfigValue
from pyomo.common.gc_manager import PauseGC

import pyomo_rc as rc

_Arguments = ParamSpec("_Arguments")
_T = TypeVar("_T")

Output: TypeAlias = (
    rc.Duration | rc.Final | rc.Integral | rc.Mean | rc.Peak | rc.Ratio | rc.Sampled | rc.Sum
)


class OutputOptions(TypedDict, total=False):
    """The keywords that every output takes."""

    units: str | None
    bounds: tuple[float | None, float | None] | None


FRACTION = (0.0, 1.0)
"""The bounds of an output such as a purity."""
NOT_NEGATIVE = (0.0, None)
"""The bounds of an output such as a flow."""
REQUIRED = "required"
"""The default of a unit's option that must be given."""
_MAX_RESOLUTION = 200
"""A higher resolution was probably meant as a number of elements, and would exhaust the memory."""


def pause_garbage_collection(
    build: Callable[_Arguments, rc.Process],
) -> Callable[_Arguments, rc.Process]:
    """Decorate a build to pause Python's garbage collector, which would walk the model often."""

    @functools.wraps(build)
    def paused(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> rc.Process:
        with PauseGC():
            return build(*args, **kwargs)

    return paused


def unit_config(**defaults: object) -> Any:
    """Make the `CONFIG` of an IDAES unit with these options. It rejects any other."""
    config = ProcessBlockData.CONFIG()
    for name, default in defaults.items():
        config.declare(name, ConfigValue(default=default))
    return config


class Unit(ProcessBlockData):
    """The base class of the plants' units. It checks that all required options are given."""

    def build(self) -> None:
        super().build()
        missing = [
            name
            for name, value in self.config.items()
            if isinstance(value, str) and value == REQUIRED
        ]
        if missing:
            raise rc.ModelError(f"{self.name} needs the option(s) {', '.join(missing)}.")


def declare_unit(name: str) -> Callable[[type[_T]], type[_T]]:
    """Decorate a unit's class, so that IDAES declares its block under this name.

    The block, which is what users call, gets the class's docstring for `help`.
    """

    def declare(data_class: type[_T]) -> type[_T]:
        docstring = inspect.getdoc(data_class) or ""
        return declare_process_block_class(name, doc=docstring)(data_class)

    return declare


def dynamic_flowsheet() -> Any:
    """Make an IDAES flowsheet whose time runs from 0 to 1, for a `Phase` to stretch.

    Its time unit is only a label: the plants use plain numbers.
    """
    return FlowsheetBlock(dynamic=True, time_set=[0, 1.0], time_units=pyo.units.s)


def add_parameters(
    block: Any, values: Mapping[str, object], domain: Any, indexable: Sequence[str] = ()
) -> dict[str, Any]:
    """Add a mutable Param for each value that is not None, and return them by name.

    Each value must lie in the Pyomo `domain`. Only those named in `indexable` may be lists.
    """
    params = {}
    for name, value in values.items():
        if value is None:
            continue
        numbers = finite_array(name, value)
        if numbers.ndim and name not in indexable:
            raise rc.ModelError(f"{name} must be one number, not {value!r}.")
        if not all(number in domain for number in numbers.ravel().tolist()):
            raise rc.ModelError(f"{name} must be in {domain}, but is {value!r}.")
        index = [range(len(numbers))] if numbers.ndim else []
        initial = dict(enumerate(numbers.tolist())) if index else float(numbers)
        params[name] = pyo.Param(*index, initialize=initial, within=domain, mutable=True)
        block.add_component(name, params[name])
    return params


def finite_array(name: str, value: object) -> np.ndarray:
    """Convert a keyword's value to finite floats, of the shape () or (n,) with n > 0."""
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise rc.ModelError(f"{name} must be a finite number or a list of them, not {value!r}.")
    return numbers


def with_defaults(defaults: Mapping[str, _T], keywords: Mapping[str, _T]) -> dict[str, _T]:
    """Fill in the defaults, and refuse a keyword that has none."""
    for name in keywords:
        if name not in defaults:
            raise rc.ModelError(f"Unknown keyword {name!r}. Choose from: {', '.join(defaults)}.")
    return {**defaults, **keywords}


def scaled_count(count: int, resolution: float) -> int:
    """Multiply a number of elements by the `resolution`, and keep at least one."""
    is_number = isinstance(resolution, int | float | np.number)
    if not (is_number and 0 < resolution <= _MAX_RESOLUTION):
        raise rc.ModelError(
            f"resolution must be above 0 and at most {_MAX_RESOLUTION}, not {resolution!r}."
        )
    return max(1, round(count * float(resolution)))


def split_edges(edges: Sequence[float], resolution: float) -> list[float]:
    """Return edges with the same grading, and `resolution` times as many elements."""
    count = len(edges) - 1
    positions = np.linspace(0, count, scaled_count(count, resolution) + 1)
    return np.interp(positions, range(count + 1), edges).tolist()


def has_default_grid(keywords: Mapping[str, object]) -> bool:
    """Whether the user left the grid to us. Only then may a solve add time elements."""
    return all(keywords.get(name) is None for name in ("resolution", "scheme", "time_elements"))
