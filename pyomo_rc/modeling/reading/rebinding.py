"""Copy functions together with what they refer to.

Rules are called again long after a `Process` was made: for other time points, and for other grids.
By then a loop variable, a global or a list that they read may have changed. And a rule that closes
over the model would go on indexing the original, not our copy. So we keep copies of the functions,
whose closures and globals hold the right things.

To *freeze* data is to copy it even if nothing in it is replaced. The items here are typed `Any`,
since they may be Pyomo's objects or any container of them.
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
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase

from pyomo_rc.modeling.axial.profiles import AxialGrid, AxialProfile

T = TypeVar("T")

_MAX_DEPTH = 8
"""References are followed through at most this many containers, objects and functions."""
_NEVER_COPIED = int, float, str, type, types.ModuleType, types.NoneType, enum.Enum, ComponentBase
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), "<frozen")
_MUTATING_METHODS = frozenset({"append", "add", "extend", "insert", "setdefault", "update"})


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether a module is installed code, which reads nothing that the user's program changes."""
    if (module or "").partition(".")[0] in ("pyomo_rc", "flowsheets", "builtins"):
        return True
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module != "__main__" and path.startswith(_LIBRARY_FOLDERS)


def _nested_code(code: types.CodeType) -> list[types.CodeType]:
    """List the code of the lambdas, comprehensions and functions defined in this code."""
    return [item for item in code.co_consts if isinstance(item, types.CodeType)]


@functools.lru_cache(maxsize=1024)
def _names_used_by(code: types.CodeType) -> frozenset[str]:
    """Return the names that may be globals of this code."""
    return frozenset(code.co_names).union(*map(_names_used_by, _nested_code(code)))


@functools.lru_cache(maxsize=1024)
def _names_changed_by(code: types.CodeType) -> frozenset[str]:
    """Return the outer names that the code itself changes, such as a log or a counter."""
    changed = set()
    for instruction, next_instruction in itertools.pairwise(dis.get_instructions(code)):
        is_load = instruction.opname in ("LOAD_DEREF", "LOAD_GLOBAL")
        is_mutated = is_load and str(next_instruction.argval) in _MUTATING_METHODS
        if is_mutated or instruction.opname == "STORE_DEREF":
            changed.add(instruction.argval)
    return frozenset(changed).union(*map(_names_changed_by, _nested_code(code)))


def _globals_read_by(function: types.FunctionType) -> dict[str, Any]:
    """Return the globals that a function uses, except functions imported from libraries."""
    scope = function.__globals__
    return {
        name: item
        for name in _names_used_by(function.__code__) & scope.keys()
        if not isinstance(item := scope[name], types.FunctionType)
        or item.__globals__ is scope
        or not _is_library(item.__globals__.get("__name__"))
    }


class _Globals(dict[str, object]):
    """A module's names as they were. One that it did not have yet is looked up in the module."""

    def __init__(self, live: dict[str, object]) -> None:
        super().__init__(live)
        self._live = live

    def __missing__(self, name: str) -> object:
        return self._live[name]


class Rebinder:
    """Gives the counterpart of anything, in which the objects in `replacements` are replaced.

    Args:
        replacements: By the id of what they replace, as in the memo of `copy.deepcopy`.
        snapshot: Whether to freeze the user's functions and the data that they read.
        copies_model: Whether `replacements` holds a copy of a model, so that expressions move too.

    Attributes:
        grids: The axial grids that were met on the way.
    """

    def __init__(
        self, replacements: dict[int, Any], snapshot: bool = False, copies_model: bool = False
    ) -> None:
        self._replacements = replacements
        self._snapshot = snapshot
        self._copies_model = copies_model
        self._visited: dict[int, tuple[Any, Any]] = {}  # by id: an item, and its counterpart
        self._scopes: dict[int, _Globals] = {}  # functions of one module share their new globals
        self.grids: list[AxialGrid] = []

    def translate(self, item: Any, depth: int = 0, freeze: bool = False) -> Any:
        """Return the counterpart, which is `item` itself if nothing needs replacing or freezing."""
        if id(item) in self._replacements:
            return self._replacements[id(item)]
        if isinstance(item, _NEVER_COPIED) or depth > _MAX_DEPTH:
            return item
        if id(item) not in self._visited:
            self._visited[id(item)] = item, item  # ends a recursion, and keeps the id in use
            self._visited[id(item)] = item, self._rebuild(item, depth + 1, freeze)
        return self._visited[id(item)][1]

    def _rebuild(self, item: Any, depth: int, freeze: bool) -> Any:
        def counterpart(part: Any) -> Any:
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
            return types.MethodType(counterpart(item.__func__), owner)
        if isinstance(item, functools.partial):
            parts = item.func, item.args, item.keywords
            function, args, keywords = self.translate(parts, depth, self._snapshot)
            return functools.partial(function, *args, **keywords)
        if isinstance(item, np.ndarray | pd.DataFrame | pd.Series | set | collections.deque):
            return item.copy() if freeze else item
        if type(item) in (list, tuple):
            rebuilt = type(item)(map(counterpart, item))
            is_unchanged = all(new is old for new, old in zip(rebuilt, item, strict=True))
            return item if is_unchanged and not (freeze and type(item) is list) else rebuilt
        if type(item) is dict:
            changed = self._changed_values(item, depth, freeze)
            if freeze:
                return {counterpart(key): value for key, value in (item | changed).items()}
            return item | changed if changed else item
        return self._rebuild_object(item, depth, freeze)

    def _rebuild_object(self, item: Any, depth: int, freeze: bool) -> Any:
        """Rebind the attributes of an instance. Only the user's own classes are frozen."""
        module = type(item).__module__
        # Of Pyomo's objects and ours, only a profile holds functions of the user.
        is_opaque = module.startswith(("pyomo.", "pyomo_rc.", "logging"))
        if not getattr(item, "__dict__", None) or (
            is_opaque and not isinstance(item, AxialProfile)
        ):
            return item
        freeze &= isinstance(item, types.SimpleNamespace) or not _is_library(module)
        changed = self._changed_values(vars(item), depth + 1, freeze)
        if changed or freeze:
            item = copy.copy(item)
            vars(item).update(changed)
        return item

    def _changed_values(self, items: Mapping[T, Any], depth: int, freeze: bool) -> dict[T, Any]:
        """Return the counterparts of those values that are not their own counterparts."""
        triples = ((key, old, self.translate(old, depth, freeze)) for key, old in items.items())
        return {key: new for key, old, new in triples if new is not old}

    def _rebuild_function(self, function: types.FunctionType, depth: int) -> types.FunctionType:
        """Rebind a function's globals, closure, defaults and attributes."""
        code, scope = function.__code__, function.__globals__
        freeze = self._snapshot and not _is_library(scope.get("__name__"))
        # What the function writes to stays shared, so that the user's program still sees it.
        shared = _names_changed_by(code) if freeze else frozenset()

        def counterparts(items: dict[str, Any]) -> dict[str, Any]:
            return {
                name: self.translate(item, depth, freeze and name not in shared)
                for name, item in items.items()
            }

        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        empty_cell = types.CellType()
        old_globals = _globals_read_by(function)
        old_closure = {name: c.cell_contents for name, c in cells.items() if c != empty_cell}
        old_defaults = function.__defaults__, function.__kwdefaults__
        new_globals = counterparts(old_globals)
        new_closure = counterparts(old_closure)
        new_defaults = self.translate(old_defaults, depth, freeze)
        is_unchanged = (
            new_defaults is old_defaults
            and all(new_globals[name] is item for name, item in old_globals.items())
            and all(new_closure[name] is item for name, item in old_closure.items())
        )
        if is_unchanged and not freeze:
            return function

        for name, item in new_closure.items():
            if item is not old_closure[name] or (freeze and name not in shared):
                cells[name] = types.CellType(item)
        if id(scope) not in self._scopes:
            self._scopes[id(scope)] = _Globals(scope)
        new_scope = self._scopes[id(scope)]
        new_scope.update(new_globals)
        defaults, keyword_defaults = new_defaults
        closure = tuple(cells.values())
        rebuilt = types.FunctionType(code, new_scope, function.__name__, defaults, closure)
        rebuilt.__kwdefaults__ = keyword_defaults
        attributes = vars(function)
        vars(rebuilt).update(attributes | self._changed_values(attributes, depth + 1, freeze))
        return rebuilt


def snapshot_of(function: T) -> T:
    """Return a function that goes on doing what this one would do at present."""
    return Rebinder({}, snapshot=True).translate(function)
