"""Find the variables and parameters in a Pyomo expression.

Pyomo's functions for this share one walker between all threads, so they are not safe to use here.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types


def nodes_in(expression: Any) -> Iterator[Any]:
    """Yield each node once, from the top down and from left to right, except plain numbers."""
    stack, seen = [expression], set()
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if node.is_expression_type():
            stack += reversed(node.args)


def _leaves(expression: Any) -> Iterator[Any]:
    return (node for node in nodes_in(expression) if not node.is_expression_type())


def variables_in(expression: Any, fixed_too: bool = True) -> Iterator[Any]:
    """Yield each variable once."""
    variables = (leaf for leaf in _leaves(expression) if leaf.is_variable_type())
    return (variable for variable in variables if fixed_too or not variable.fixed)


def parameters_in(expression: Any) -> Iterator[Any]:
    """Yield each mutable Param once."""
    return (
        leaf for leaf in _leaves(expression) if leaf.is_parameter_type() and not leaf.is_constant()
    )


def settables_in(expression: Any) -> list[Any]:
    """List the variables, and then the mutable Params."""
    return [*variables_in(expression), *parameters_in(expression)]


def variables_of_each(expressions: Iterable[Any]) -> list[list[Any]]:
    """List the variables of each expression, walking shared subexpressions only once."""
    expressions = list(expressions)
    by_node: dict[int, dict[int, Any]] = {}  # the variables below each node, all by their ids

    def collect(node: Any) -> dict[int, Any]:
        variables = {}
        for child in node.args:
            if child.__class__ in native_types:
                continue
            if (below := by_node.get(key := id(child))) is None:
                if child.is_expression_type():
                    below = by_node[key] = collect(child)
                else:
                    below = by_node[key] = {key: child} if child.is_variable_type() else {}
            variables.update(below)
        return variables

    try:
        return [list(collect(expression).values()) for expression in expressions]
    except RecursionError:
        return [list(variables_in(expression)) for expression in expressions]
    finally:
        # `collect` refers to itself, so only the garbage collector would free the table.
        by_node.clear()
