"""Check, once, the private parts of Pyomo that we rely on. docs/architecture.md says why we do.

If one changed unnoticed, a model might be misread in silence.
"""

# ruff: noqa: SLF001

import functools
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.base.piecewise import Bound
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins import colloc
from pyomo.opt.solver import SystemCallSolver
from pyomo.version import version

from pyomo_rc.errors import Error
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.stand_ins import depends_on_time, values_hidden


def _probe_model() -> Any:
    """Build a small model with one component of each kind whose internals we use."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t, initialize=lambda m, t: t + 1, bounds=lambda m, t: (0, t + 5))
    m.y = pyo.Var(bounds=(0, 1))
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.given = pyo.Param(m.t, initialize=lambda m, t: t + 2, mutable=True)
    m.number = pyo.Param(m.t, initialize=lambda m, t: t + 3)
    m.default = pyo.Param(m.t, default=lambda m, t: t + 4)
    m.named = pyo.Expression(m.t, rule=lambda m, t: t + 5)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t])
    m.part = pyo.Block(m.t, rule=lambda b, t: None)
    m.table = pyo.Piecewise(m.x[0], m.y, pw_pts=[0, 1], f_rule=[2, 3], pw_constr_type="EQ")
    return m


def _value_can_be_hidden(member: Any) -> bool:
    with values_hidden([member]):
        try:
            member()
        except AttributeError as error:
            return error.name == "_value" and error.obj is member
    return False


def _uses(function: Any, *names: str) -> bool:
    """Whether a function of Pyomo refers to these globals or attributes."""
    return set(names) <= set(function.__code__.co_names)


_ASSUMPTIONS: dict[str, Callable[[Any], object]] = {
    "where a component keeps its rule": lambda m: (
        [rules.call(item, 0, 0, 1) for item in (m.x, m.given, m.number, m.default, m.named)]
        == [2, 3, 4, 5, 6]
        and all(callable(rules.rule_of(item)._fcn) for item in (m.x, m.given, m.law, m.part))
    ),
    "where a component keeps its members": lambda m: (
        m.x._data[2] is m.x[2] and m.number._data[2] == 5
    ),
    "where a member keeps its value": lambda m: (
        (m.x[2]._value, m.given[2]._value) == (3, 4)
        and _value_can_be_hidden(m.x[2])
        and _value_can_be_hidden(m.given[2])
    ),
    "where a variable keeps its bounds": lambda m: (
        (m.x[2]._lb, m.x[2]._ub) == m.x._rule_bounds(m, 2) == (0, 7)
    ),
    "where a block keeps its parent": lambda m: m.part._parent() is m,
    "where a state keeps the place of time in its index": lambda m: m.x._contset[m.t] == 0,
    "which module looks up an index": lambda m: (
        not depends_on_time(rules.caller(m.law, 2, 0), m.t)
        and depends_on_time(lambda t: t in {2}, m.t)
    ),
    "the slots of an expression": lambda m: (
        type(m.law[2].expr).__auto_slots__.slots
        and not type(m.law[2].expr).__auto_slots__.has_dict
        and (pyo.exp(m.y)._name, (m.y <= 1)._strict) == ("exp", False)
    ),
    "where a Piecewise keeps its table": lambda m: (
        (list(m.table._domain_pts), list(m.table._range_pts)) == ([0, 1], [2, 3])
        and m.table._bound_type == Bound.Equal
        and m.table._domain_var is m.y
        and m.table._range_var is m.x[0]
        and m.table._f_rule is not None
    ),
    "where a ContinuousSet keeps its elements": lambda m: m.t._fe == m.t.get_finite_elements(),
    "how collocation adds time points": lambda m: (
        _uses(
            colloc.Collocation_Discretization_Transformation._transformBlock,
            "generate_colloc_points",
            "expand_components",
        )
        and _uses(colloc.expand_components, "LoggingIntercept")
    ),
    "how solvers are run": lambda m: (
        all(hasattr(Highs, name) for name in ("_solve", "_reinit", "_postsolve"))
        and _uses(Highs.set_instance, "_solver_model", "_last_results_object")
        and hasattr(SystemCallSolver, "_apply_solver")
    ),
}
"""Each assumption, with a test on the probe model that is true while it holds."""


@functools.cache
def check_pyomo() -> None:
    """Raise an `Error` that names the first assumption that no longer holds."""
    model = _probe_model()
    for subject, holds in _ASSUMPTIONS.items():
        try:
            cause, is_unchanged = None, holds(model)
        except Exception as error:
            cause, is_unchanged = error, False
        if not is_unchanged:
            raise Error(
                f"Pyomo {version} has changed {subject}, which pyomo_rc relies on. Install a Pyomo "
                'that it was tested with: pip install "pyomo==6.11.*".'
            ) from cause
