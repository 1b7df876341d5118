"""The arguments of a design, checked and gathered in a `DesignProblem` that holds on any grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc.errors import ModelError, unknown_name
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.goal import Goal, Rule
from pyomo_rc.steady.nlp import METHODS

Scenarios: TypeAlias = Sequence[Mapping[str, ArrayLike]] | pd.DataFrame | None
"""Other values of parameters: a dict, or a row of a table, for each scenario."""

_DEFAULT_SOLVER = "pounce"
_MANY_FREE = 50
"""Quasi-Newton steps learn one direction each. With more free settings than this, and than states,
the exact curvature of the simultaneous method pays."""


class Rules(NamedTuple):
    """The user's functions for the objective and the constraints."""

    minimize: Rule | None
    maximize: Rule | None
    subject_to: Rule | None


@dataclass(frozen=True)
class DesignProblem:
    """A design as plain data and the user's functions, so that it can be sent to a worker.

    Attributes:
        free: The entries of the settings to choose.
        bounds: The lower and the upper bound of every setting, of shape (2, settings).
        rules: The objective and the constraints.
        scenarios: For each, the settings that differ from the nominal ones; NaN for the rest.
        methods: The methods, in the order in which they are tried.
        solver: The NLP solver of the simultaneous method: a Pyomo solver or its name.
    """

    free: np.ndarray
    bounds: np.ndarray
    rules: Rules
    scenarios: list[np.ndarray]
    methods: tuple[str, ...]
    solver: Any

    def goal(self, system: System) -> Goal:
        """The objective and the constraints on this system's grid."""
        return Goal(system, *self.rules, profiles=True)

    def case_settings(self, settings: np.ndarray) -> list[np.ndarray]:
        """The `settings` of the nominal case, and then those of each scenario."""
        return [settings, *(np.where(np.isnan(given), settings, given) for given in self.scenarios)]


def design_problem(
    system: System,
    settings: np.ndarray,
    free: Sequence[str],
    rules: Rules,
    bounds: Values,
    scenarios: Scenarios = None,
    method: str | None = None,
    solver: Any = None,
) -> DesignProblem:
    """Check the arguments of `optimize_css`. The `settings` are those at the start.

    Raises:
        ModelError: If one of them is wrong, or they do not go together.
    """
    layout = system.settings.layout
    entries = layout.select(free)
    if not len(entries):
        raise ModelError("free must name at least one input or parameter.")
    system.check_changeable(entries)
    for name, _ in named(bounds, "bounds"):
        if not set(layout.where(name)) & set(entries):
            raise ModelError(f"{name} has bounds but is not free.")
    all_bounds = np.array(layout.narrow(system.settings.lower, system.settings.upper, bounds))
    scenario_settings = _read_scenarios(system, settings, entries, scenarios)
    many_free = len(entries) > max(_MANY_FREE, len(system.state_names))
    methods = _choose_methods(method, solver, many_free)
    if scenario_settings:
        if "shooting" not in methods:
            raise ModelError("scenarios need the shooting method. Leave out method= and solver=.")
        methods = ("shooting",)
    solver = _DEFAULT_SOLVER if solver is None else solver
    problem = DesignProblem(entries, all_bounds, rules, scenario_settings, methods, solver)
    problem.goal(system)  # so that a misspelt name costs no solve
    return problem


def _choose_methods(method: str | None, solver: Any, many_free: bool) -> tuple[str, ...]:
    """The method that was asked for; or else both, the more promising one first."""
    if method is not None and method not in METHODS:
        raise unknown_name(method, "method", METHODS)
    if solver is not None:
        if method == "shooting":
            raise ModelError('method="shooting" uses no NLP solver. Leave out solver=.')
        return ("simultaneous",)
    if method is not None:
        return (method,)
    return ("simultaneous", "shooting") if many_free else ("shooting", "simultaneous")


def _read_scenarios(
    system: System, settings: np.ndarray, free: np.ndarray, scenarios: Scenarios
) -> list[np.ndarray]:
    """For each scenario, the settings that it gives, and NaN for the rest."""
    if isinstance(scenarios, pd.DataFrame):
        scenarios = scenarios.to_dict("records")
    if scenarios is None:
        return []
    if isinstance(scenarios, Mapping | str) or not hasattr(scenarios, "__iter__"):
        raise ModelError("scenarios must be a list of dicts, or a table with a row for each.")
    layout = system.settings.layout
    all_given = []
    for scenario in scenarios:
        given = layout.fill(np.nan, scenario, "scenarios")
        if len(clashes := free[~np.isnan(given[free])]):
            raise ModelError(f"{layout.labels[clashes[0]]} is free, so a scenario cannot set it.")
        system.vector(None, scenario, settings)  # raises if these values are impossible
        all_given.append(given)
    return all_given
