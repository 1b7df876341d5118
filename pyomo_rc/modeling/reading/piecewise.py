"""Replace each `Piecewise` table by one equation that needs no integer variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound

from pyomo_rc.errors import ModelError

_FORM = (
    "Write it as y == y0 + s0 * (x - x0) + sum(ds * (x - p + abs(x - p)) / 2), over the inner "
    "points p and the changes ds of the slope there."
)


def replace_tables(model: Any, times: Sequence[Any]) -> None:
    for table in [b for b in model.component_objects(pyo.Block, active=True) if _is_table(b)]:
        parent, name = table.parent_block(), table.local_name
        if any(_time_position(block, times) is not None for block in _enclosing(table)):
            raise ModelError(f"The Piecewise {table.name} is in a block indexed by time. {_FORM}")
        rule = _equation(table, _time_position(table, times))
        sets = table.index_set().subsets() if table.is_indexed() else ()
        parent.del_component(table)
        parent.add_component(name, pyo.Constraint(*sets, rule=rule))


def _is_table(block: Any) -> bool:
    return isinstance(block, pyo.Piecewise)


def _enclosing(component: Any) -> list[Any]:
    block = component.parent_block()
    return [] if block is None else [block.parent_component(), *_enclosing(block)]


def _time_position(component: Any, times: Sequence[Any]) -> int | None:
    position = 0
    for subset in component.index_set().subsets() if component.is_indexed() else ():
        if any(subset is time for time in times):
            return position
        position += subset.dimen
    return None


def _equation(table: Any, position: int | None) -> Any:
    def others(index: Any) -> tuple[Any, ...]:
        parts = () if index is None else index if type(index) is tuple else (index,)
        return tuple(part for k, part in enumerate(parts) if k != position)

    curves: dict[tuple[Any, ...], tuple[list[float], ...]] = {}
    for index, piece in table.items():
        curve = tuple(
            [float(pyo.value(p)) for p in points]
            for points in (piece._domain_pts, piece._range_pts)
        )
        if table._bound_type != Bound.Equal or not np.all(np.diff(curve[0]) > 0):
            raise ModelError(
                f'The Piecewise {table.name} must have pw_constr_type="EQ", and no step: give a '
                "step a small width."
            )
        if curves.setdefault(others(index), curve) != curve or _moves(
            table, index, position, curve
        ):
            raise ModelError(f"The Piecewise {table.name} changes with time. {_FORM}")
    x, y = table._domain_var, table._range_var

    def rule(_: Any, *index: Any) -> Any:
        points, values = curves[others(index)]
        at, result = (v[index] if v.is_indexed() else v for v in (x, y))
        slopes = (np.diff(values) / np.diff(points)).tolist()
        kinks = zip(points[1:], slopes, slopes[1:], strict=False)
        bends = sum((after - before) / 2 * (at - p + abs(at - p)) for p, before, after in kinks)
        return result == values[0] + slopes[0] * (at - points[0]) + bends

    return rule


def _moves(table: Any, index: Any, position: int | None, curve: Any) -> bool:
    """Whether the table's function gives other values at some time between the set's points."""
    if position is None or not callable(table._f_rule):
        return False
    parts = list(index) if type(index) is tuple else [index]
    time = list(table.index_set().subsets())[position]
    for share in np.linspace(0.03, 0.97, 7):
        parts[position] = time.first() + share * (time.last() - time.first())
        try:
            found = [pyo.value(table._f_rule(table.parent_block(), *parts, x)) for x in curve[0]]
        except (KeyError, ValueError):
            return True
        if found != curve[1]:
            return True
    return False
