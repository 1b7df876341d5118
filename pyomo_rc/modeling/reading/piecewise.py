"""Replace each `Piecewise` table by one equation that needs no integer variable.

With breakpoints x_k, values y_k and slopes s_k between them, a continuous table is

    y = y_0 + s_0 (x - x_0) + sum over k >= 1 of (s_k - s_(k-1)) (x - x_k + |x - x_k|) / 2.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules

_HOW_TO_WRITE_IT = (
    "Write it as y == y0 + s0 * (x - x0) + sum(ds * (x - p + abs(x - p)) / 2), over the inner "
    "points p and the changes ds of the slope there."
)
_PROBED_FRACTIONS = np.linspace(0.03, 0.97, 7)
"""Where in a phase a table's function must give the same values as at the time points."""


class _Curve(NamedTuple):
    breakpoints: list[float]
    values: list[float]


def replace_tables(model: Any, time_sets: Sequence[Any]) -> None:
    """Replace the model's active tables by constraints of the same names.

    Raises:
        ModelError: If a table is no equation, has a step, or changes with time.
    """
    blocks = model.component_objects(pyo.Block, active=True)
    for table in [block for block in blocks if isinstance(block, pyo.Piecewise)]:
        if any(_time_position(block, time_sets) is not None for block in _enclosing(table)):
            raise ModelError(
                f"The Piecewise {table.name} is in a block indexed by time. {_HOW_TO_WRITE_IT}"
            )
        parent, name = table.parent_block(), table.local_name
        rule = _equation_rule(table, _time_position(table, time_sets))
        index_sets = table.index_set().subsets() if table.is_indexed() else ()
        parent.del_component(table)
        parent.add_component(name, pyo.Constraint(*index_sets, rule=rule))


def _enclosing(component: Any) -> list[Any]:
    """List the blocks around a component, from the inside out."""
    block = component.parent_block()
    return [] if block is None else [block.parent_component(), *_enclosing(block)]


def _time_position(component: Any, time_sets: Sequence[Any]) -> int | None:
    position = 0
    for subset in component.index_set().subsets() if component.is_indexed() else ():
        if any(subset is time_set for time_set in time_sets):
            return position
        position += subset.dimen
    return None


def _rest(index: Any, position: int | None) -> tuple[Hashable, ...]:
    """As `rules.without_time`, for a table that may have no time index, or no index at all."""
    parts = () if index is None else index if type(index) is tuple else (index,)
    return tuple(part for k, part in enumerate(parts) if k != position)


def _read_curves(table: Any, position: int | None) -> dict[tuple[Hashable, ...], _Curve]:
    """Return the table's curve for each index, with time left out."""
    curves: dict[tuple[Hashable, ...], _Curve] = {}
    for index, member in table.items():
        curve = _Curve(
            [float(pyo.value(x)) for x in member._domain_pts],  # noqa: SLF001
            [float(pyo.value(y)) for y in member._range_pts],  # noqa: SLF001
        )
        is_equation = table._bound_type == Bound.Equal  # noqa: SLF001
        if not is_equation or not np.all(np.diff(curve.breakpoints) > 0):
            raise ModelError(
                f'The Piecewise {table.name} must have pw_constr_type="EQ", and no step: give a '
                "step a small width."
            )
        at_other_times = curves.setdefault(_rest(index, position), curve)
        if curve != at_other_times or _differs_between_points(table, index, position, curve):
            raise ModelError(f"The Piecewise {table.name} changes with time. {_HOW_TO_WRITE_IT}")
    return curves


def _equation_rule(table: Any, position: int | None) -> Callable[..., Any]:
    curves = _read_curves(table, position)
    argument, result = table._domain_var, table._range_var  # noqa: SLF001

    def rule(_: Any, *index: Any) -> Any:
        breakpoints, values = curves[_rest(index, position)]
        x, y = (item[index] if item.is_indexed() else item for item in (argument, result))
        slopes = (np.diff(values) / np.diff(breakpoints)).tolist()
        kinks = zip(breakpoints[1:], slopes, slopes[1:], strict=False)
        bends = sum((after - before) / 2 * (x - x_k + abs(x - x_k)) for x_k, before, after in kinks)
        return y == values[0] + slopes[0] * (x - breakpoints[0]) + bends

    return rule


def _differs_between_points(table: Any, index: Any, position: int | None, curve: _Curve) -> bool:
    """Whether the table's function gives other values at some time between the set's points."""
    function = table._f_rule  # noqa: SLF001
    if position is None or not callable(function):
        return False
    parts = list(index) if type(index) is tuple else [index]
    time_set = list(table.index_set().subsets())[position]
    block = table.parent_block()
    for fraction in _PROBED_FRACTIONS:
        parts[position] = rules.time_at(time_set, fraction)
        try:
            values = [pyo.value(function(block, *parts, x)) for x in curve.breakpoints]
        except (KeyError, ValueError):
            return True
        if values != curve.values:
            return True
    return False
