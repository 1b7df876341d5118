"""The leaves of a Pyomo expression. Pyomo's own functions share one walker between all threads."""

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types


def nodes_in(expression: Any) -> Iterator[Any]:
    """Each once, from the top down and from left to right. Plain numbers are left out."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if node.is_expression_type():
            waiting += reversed(node.args)


def _leaves(expression: Any) -> Iterator[Any]:
    return (node for node in nodes_in(expression) if not node.is_expression_type())


def variables_in(expression: Any, fixed_too: bool = True) -> Iterator[Any]:
    found = (leaf for leaf in _leaves(expression) if leaf.is_variable_type())
    return (leaf for leaf in found if fixed_too or not leaf.fixed)


def variables_of_each(expressions: Iterable[Any]) -> list[list[Any]]:
    """As `variables_in`, for expressions that share their parts, which are then walked once."""
    expressions, known = list(expressions), dict[int, dict[int, Any]]()

    def collect(node: Any) -> dict[int, Any]:
        found = {}
        for part in node.args:
            if part.__class__ in native_types:
                continue
            if (own := known.get(key := id(part))) is None:
                if part.is_expression_type():
                    own = known[key] = collect(part)
                else:
                    own = known[key] = {key: part} if part.is_variable_type() else {}
            found.update(own)
        return found

    try:
        return [list(collect(expression).values()) for expression in expressions]
    except RecursionError:
        return [list(variables_in(expression)) for expression in expressions]
    finally:
        known.clear()  # `collect` refers to itself, and would keep it until the collector comes


def parameters_in(expression: Any) -> Iterator[Any]:
    """The mutable ones."""
    return (
        leaf for leaf in _leaves(expression) if leaf.is_parameter_type() and not leaf.is_constant()
    )
