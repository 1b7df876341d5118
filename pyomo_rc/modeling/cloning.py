"""Copy a model so that its rules build on the copy.

`Block.clone` shares functions. A rule that closes over the model, or reads it from a global, would
go on indexing the original when discretization asks it for new time points.
"""

import copy
import functools
import types
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.base import ExpressionBase

from pyomo_rc.modeling.axial import AxialGrid

_DEEPEST = 8
_ATOMS = int, float, str, type, types.ModuleType, types.NoneType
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


class Clone:
    """A copy of a block, and the translation of anything that refers to the original."""

    def __init__(self, original: Any) -> None:
        self._memo: dict[Any, Any] = {}
        self._seen: dict[int, tuple[Any, Any]] = {}
        self.model = _clone(original, self._memo)
        for item in [item for item in self._memo.values() if item.__class__ not in _PLAIN_NODES]:
            if isinstance(item, InitializerBase) and hasattr(item, "_fcn"):
                item._fcn = self.translate(item._fcn)
        for component in self.model.component_objects(descend_into=True):
            for name, item in list(vars(component).items()):
                if isinstance(item, types.FunctionType):
                    vars(component)[name] = self.translate(item)

    def translate(self, item: Any, depth: int = 0) -> Any:
        """The counterpart of `item`, or `item` itself if it does not refer to the original."""
        if isinstance(item, _ATOMS):
            return item
        if id(item) in self._memo:
            return self._memo[id(item)]
        if isinstance(item, ComponentBase) or depth > _DEEPEST:
            return item
        if id(item) not in self._seen:
            self._seen[id(item)] = item, item  # ends a recursion, and keeps the id in use
            self._seen[id(item)] = item, self._rebuild(item, depth + 1)
        return self._seen[id(item)][1]

    def _rebuild(self, item: Any, depth: int) -> Any:
        if isinstance(item, AxialGrid):  # it is large, and holds no model
            return item
        if isinstance(item, ExpressionBase):
            return copy.deepcopy(item, self._memo)
        if isinstance(item, types.FunctionType):
            return self._rebuild_function(item, depth)
        if isinstance(item, types.MethodType):
            parts = (self.translate(part, depth) for part in (item.__func__, item.__self__))
            return types.MethodType(*parts)
        if isinstance(item, functools.partial):
            function, args, keywords = self.translate((item.func, item.args, item.keywords), depth)
            return functools.partial(function, *args, **keywords)
        if type(item) in (list, tuple):
            changed = self._changed(dict(enumerate(item)), depth)
            return type(item)(changed.get(k, v) for k, v in enumerate(item)) if changed else item
        if type(item) is dict:
            changed = self._changed(item, depth)
            return item | changed if changed else item
        if hasattr(item, "__dict__") and not type(item).__module__.startswith(
            ("pyomo.", "logging")
        ):
            changed = self._changed(vars(item), depth + 1)
            if changed:
                item = copy.copy(item)
                vars(item).update(changed)
        return item

    def _changed(self, items: dict[Any, Any], depth: int) -> dict[Any, Any]:
        pairs = ((key, old, self.translate(old, depth)) for key, old in items.items())
        return {key: new for key, old, new in pairs if new is not old}

    def _rebuild_function(self, function: types.FunctionType, depth: int) -> Any:
        scope = function.__globals__
        used = {name: scope[name] for name in _names(function.__code__) if name in scope}
        # Other modules' functions are library code, which holds no model.
        own = {k: v for k, v in used.items() if getattr(v, "__globals__", scope) is scope}
        new_globals = self._changed(own, depth)
        cells = function.__closure__ or ()
        filled = {k: cell.cell_contents for k, cell in enumerate(cells) if cell != types.CellType()}
        new_cells = self._changed(filled, depth)
        defaults = self.translate(function.__defaults__, depth)
        keywords = self.translate(function.__kwdefaults__, depth)
        same = defaults is function.__defaults__ and keywords is function.__kwdefaults__
        if same and not new_globals and not new_cells:
            return function
        closure = tuple(
            types.CellType(new_cells[k]) if k in new_cells else cell for k, cell in enumerate(cells)
        )
        rebuilt = types.FunctionType(
            function.__code__, scope | new_globals, function.__name__, defaults, closure
        )
        rebuilt.__kwdefaults__ = keywords
        return rebuilt


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)
