"""Copy functions together with what they refer to.

Rules are called again long after a `Process` was made: for other time points, and for other grids.
By then a loop variable, a global or a list that they read may have changed. And a rule that closes
over the model would go on indexing the original, not our copy. So we keep copies of the functions,
whose closures and globals hold the right things.
"""

import collections
import copy
import dis
import enum
import functools
import itertools
import site
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase

from pyomo_rc.modeling.axial.schemes import AxialGrid, AxialProfile

_DEEPEST = 8
"""References are followed through so many containers, objects and functions."""
_ATOMS = int, float, str, type, types.ModuleType, types.NoneType, enum.Enum
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), "<frozen")
_WRITING_METHODS = frozenset({"append", "add", "extend", "insert", "setdefault", "update"})


@functools.cache
def _is_library(module: str | None) -> bool:
    """Library code reads nothing that the user's program changes."""
    if (module or "").partition(".")[0] in ("pyomo_rc", "flowsheets", "builtins"):
        return True
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module != "__main__" and path.startswith(_LIBRARY_FOLDERS)


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.lru_cache(maxsize=1024)
def _written_by(code: types.CodeType) -> frozenset[str]:
    """The outer names that the code itself changes, such as a log or a counter."""
    written = {
        step.argval
        for step, after in itertools.pairwise(dis.get_instructions(code))
        if step.opname == "STORE_DEREF"
        or (step.opname in ("LOAD_DEREF", "LOAD_GLOBAL") and str(after.argval) in _WRITING_METHODS)
    }
    inner = (_written_by(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return frozenset(written).union(*inner)


class _Globals(dict[str, Any]):
    """A module's names as they were. One that it did not have yet is looked up in the module."""

    def __init__(self, live: dict[str, Any]) -> None:
        super().__init__(live)
        self._live = live

    def __missing__(self, name: str) -> Any:
        return self._live[name]


class Rebinder:
    """Gives the counterpart of anything, in which the objects in `replacements` are replaced.

    Args:
        replacements: By the id of what they replace, as in the memo of `copy.deepcopy`.
        snapshot: Whether to copy the user's functions and their data even if nothing in them is
            replaced.
        copies_model: Whether `replacements` holds a copy of a model, so that expressions move too.

    Attributes:
        grids: The axial grids that were met on the way.
    """

    def __init__(
        self, replacements: dict[Any, Any], snapshot: bool = False, copies_model: bool = False
    ) -> None:
        self._replacements, self._snapshot = replacements, snapshot
        self._copies_model = copies_model
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._scopes: dict[int, _Globals] = {}
        self.grids: list[AxialGrid] = []

    def translate(self, item: Any, depth: int = 0, freeze: bool = False) -> Any:
        """`item` itself if nothing in it needs replacing. With `freeze`, data is always copied."""
        if id(item) in self._replacements:
            return self._replacements[id(item)]
        if isinstance(item, (*_ATOMS, ComponentBase)) or depth > _DEEPEST:
            return item
        if id(item) not in self._seen:
            self._seen[id(item)] = item, item  # ends a recursion, and keeps the id in use
            self._seen[id(item)] = item, self._rebuild(item, depth + 1, freeze)
        return self._seen[id(item)][1]

    def _rebuild(self, item: Any, depth: int, freeze: bool) -> Any:
        def inner(part: Any) -> Any:
            return self.translate(part, depth, freeze)

        if isinstance(item, AxialGrid):  # it never changes, and holds no model
            self.grids.append(item)
            return item
        if isinstance(item, ExpressionBase):
            return copy.deepcopy(item, self._replacements) if self._copies_model else item
        if isinstance(item, types.FunctionType):
            return self._rebuild_function(item, depth)
        if isinstance(item, types.MethodType):
            owner = self.translate(item.__self__, depth, self._snapshot)
            return types.MethodType(inner(item.__func__), owner)
        if isinstance(item, functools.partial):
            parts = item.func, item.args, item.keywords
            function, args, keywords = self.translate(parts, depth, self._snapshot)
            return functools.partial(function, *args, **keywords)
        if isinstance(item, np.ndarray | pd.DataFrame | pd.Series | set | collections.deque):
            return item.copy() if freeze else item
        if type(item) in (list, tuple):
            parts = type(item)(map(inner, item))
            unchanged = all(new is old for new, old in zip(parts, item, strict=True))
            return item if unchanged and not (freeze and type(item) is list) else parts
        if type(item) is dict:
            changed = self._changed(item, depth, freeze)
            if freeze:
                return {inner(key): value for key, value in (item | changed).items()}
            return item | changed if changed else item
        return self._rebuild_object(item, depth, freeze)

    def _rebuild_object(self, item: Any, depth: int, freeze: bool) -> Any:
        module = type(item).__module__
        is_opaque = module.startswith(("pyomo.", "pyomo_rc.", "logging"))
        if not getattr(item, "__dict__", None) or (
            is_opaque and not isinstance(item, AxialProfile)
        ):
            return item
        freeze &= isinstance(item, types.SimpleNamespace) or not _is_library(module)
        changed = self._changed(vars(item), depth + 1, freeze)
        if changed or freeze:
            item = copy.copy(item)
            vars(item).update(changed)
        return item

    def _changed(self, items: Mapping[Any, Any], depth: int, freeze: bool) -> dict[Any, Any]:
        pairs = ((key, old, self.translate(old, depth, freeze)) for key, old in items.items())
        return {key: new for key, old, new in pairs if new is not old}

    def _rebuild_function(self, function: types.FunctionType, depth: int) -> Any:
        code, scope = function.__code__, function.__globals__
        freeze = self._snapshot and not _is_library(scope.get("__name__"))
        shared = _written_by(code) if freeze else frozenset()
        used = {
            name: item
            for name in _names_in(code) & scope.keys()
            if not isinstance(item := scope[name], types.FunctionType)
            or item.__globals__ is scope
            or not _is_library(item.__globals__.get("__name__"))
        }
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        filled = {name: c.cell_contents for name, c in cells.items() if c != types.CellType()}

        def counterparts(items: dict[str, Any]) -> dict[str, Any]:
            return {
                name: self.translate(item, depth, freeze and name not in shared)
                for name, item in items.items()
            }

        new_globals, new_cells = counterparts(used), counterparts(filled)
        defaults = function.__defaults__, function.__kwdefaults__
        new_defaults = self.translate(defaults, depth, freeze)
        unchanged = new_defaults is defaults and all(
            new[name] is old[name]
            for new, old in ((new_globals, used), (new_cells, filled))
            for name in old
        )
        if unchanged and not freeze:
            return function
        for name, item in new_cells.items():
            if item is not filled[name] or (freeze and name not in shared):
                cells[name] = types.CellType(item)
        if id(scope) not in self._scopes:
            self._scopes[id(scope)] = _Globals(scope)
        self._scopes[id(scope)].update(new_globals)
        rebuilt = types.FunctionType(
            code, self._scopes[id(scope)], function.__name__, new_defaults[0], tuple(cells.values())
        )
        rebuilt.__kwdefaults__ = new_defaults[1]
        vars(rebuilt).update(vars(function) | self._changed(vars(function), depth + 1, freeze))
        return rebuilt


def snapshot_of(function: Any) -> Any:
    """A function that goes on doing what this one would do now."""
    return Rebinder({}, snapshot=True).translate(function)
