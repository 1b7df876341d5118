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

from pyomo_rc.modeling.axial.profiles import AxialGrid
from pyomo_rc.modeling.reading.rebinding import Rebinder

_NODE_CLASSES: list[Any] = [
    kind
    for module in (numeric_expr, relational_expr)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, ExpressionBase)
]
_NODE_SLOTS = {
    kind: kind.__auto_slots__.slots
    for kind in _NODE_CLASSES
    if not (kind.__auto_slots__.has_dict or kind.__auto_slots__.slot_mappers)
}
"""The classes of expression nodes that can be copied slot by slot, with their slots."""


def _fast_clone(original: Any, memo: dict[Any, Any]) -> Any:
    """Do what `Block.clone` does, whose general copy spends most of its time on expressions.

    The memo is given an empty node for the root of each expression, so `Block.clone` stops there.
    A plain loop fills those nodes afterwards.
    """
    roots: dict[int, Any] = {
        id(root): root
        for component in original.component_objects((pyo.Constraint, pyo.Expression))
        if not component.is_reference()
        for member in component._data.values()  # noqa: SLF001
        if (root := member.expr).__class__ in _NODE_SLOTS
    }
    memo.update((key, object.__new__(root.__class__)) for key, root in roots.items())
    model = original.clone(memo=memo)
    memo.setdefault(id(memo), []).append(roots)  # as deepcopy does, so that no id is used again
    unfilled = list(roots.values())

    def copy_of(item: Any) -> Any:
        kind = item.__class__
        if kind in native_types:
            return item
        if (copied := memo.get(id(item))) is not None:
            return copied
        if kind not in _NODE_SLOTS:
            return copy.deepcopy(item, memo)
        unfilled.append(item)
        return memo.setdefault(id(item), object.__new__(kind))

    while unfilled:
        node = unfilled.pop()
        copied = memo[id(node)]
        for slot in _NODE_SLOTS[node.__class__]:
            value = getattr(node, slot)
            if value.__class__ is list:  # sums share one list, and each uses its beginning
                setattr(copied, slot, list(map(copy_of, node.args)))
            else:
                setattr(copied, slot, copy_of(value))
    return model


class Clone(Rebinder):
    """A copy of a model. `translate` gives the counterpart of anything that refers to the original.

    Args:
        original: The Pyomo model.
        snapshot: Whether the rules also get copies of the other data that they read.

    Attributes:
        model: The copy.
    """

    def __init__(self, original: Any, snapshot: bool = False) -> None:
        memo: dict[Any, Any] = {}
        self.model = _fast_clone(original, memo)
        super().__init__(memo, snapshot, copies_model=True)
        for item in [item for item in memo.values() if item.__class__ not in _NODE_SLOTS]:
            if isinstance(item, InitializerBase) and hasattr(item, "_fcn"):  # it wraps a rule
                item._fcn = self.translate(item._fcn)  # noqa: SLF001
            elif isinstance(item, AxialGrid):
                self.grids.append(item)
        # Users also keep helper functions as attributes of their blocks.
        for component in (self.model, *self.model.component_objects(descend_into=True)):
            for name, item in list(vars(component).items()):
                if isinstance(item, types.FunctionType):
                    vars(component)[name] = self.translate(item)
