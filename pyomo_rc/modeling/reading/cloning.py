"""Copy a model so that its rules build on the copy.

`Block.clone` shares functions. A rule that closes over the model, or reads it from a global, would
go on indexing the original when discretization asks it for new time points.
"""

import copy
import types
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.base import ExpressionBase

from pyomo_rc.modeling.axial.schemes import AxialGrid
from pyomo_rc.modeling.reading.rebinding import Rebinder

_NODES: list[Any] = [
    kind
    for module in (numeric_expr, relational_expr)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, ExpressionBase)
]
_PLAIN_NODES = {
    kind: kind.__auto_slots__.slots
    for kind in _NODES
    if not (kind.__auto_slots__.has_dict or kind.__auto_slots__.slot_mappers)
}
"""The classes of expressions that are copied slot by slot, with their slots."""


def _clone(original: Any, memo: dict[Any, Any]) -> Any:
    """As `Block.clone`, whose general copy spends most of its time on the nodes of expressions.

    It is given an empty node for the root of each, and those are filled afterwards.
    """
    kinds = pyo.Constraint, pyo.Expression
    roots: dict[int, Any] = {
        id(root): root
        for component in original.component_objects(kinds)
        if not component.is_reference()
        for data in component._data.values()
        if (root := data.expr).__class__ in _PLAIN_NODES
    }
    memo.update((key, object.__new__(root.__class__)) for key, root in roots.items())
    model, waiting = original.clone(memo=memo), list(roots.values())
    memo.setdefault(id(memo), []).append(roots)  # as deepcopy does, so that no id is used again

    def twin_of(item: Any) -> Any:
        kind = item.__class__
        if kind in native_types:
            return item
        if (twin := memo.get(id(item))) is not None:
            return twin
        if kind not in _PLAIN_NODES:
            return copy.deepcopy(item, memo)
        waiting.append(item)
        return memo.setdefault(id(item), object.__new__(kind))

    while waiting:
        node = waiting.pop()
        twin = memo[id(node)]
        for slot in _PLAIN_NODES[node.__class__]:
            value = getattr(node, slot)
            if value.__class__ is list:  # sums share one list, and each uses its beginning
                setattr(twin, slot, list(map(twin_of, node.args)))
            else:
                setattr(twin, slot, twin_of(value))
    return model


class Clone(Rebinder):
    """A copy of a block, and the translation of anything that refers to the original.

    With `snapshot`, its rules also get copies of the other data that they read.
    """

    def __init__(self, original: Any, snapshot: bool = False) -> None:
        memo: dict[Any, Any] = {}
        self.model = _clone(original, memo)
        super().__init__(memo, snapshot, copies_model=True)
        for item in [item for item in memo.values() if item.__class__ not in _PLAIN_NODES]:
            if isinstance(item, InitializerBase) and hasattr(item, "_fcn"):
                item._fcn = self.translate(item._fcn)
            elif isinstance(item, AxialGrid):
                self.grids.append(item)
        for component in (self.model, *self.model.component_objects(descend_into=True)):
            for name, item in list(vars(component).items()):
                if isinstance(item, types.FunctionType):
                    vars(component)[name] = self.translate(item)
