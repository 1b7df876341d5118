"""What a user asks of a design, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_rc.errors import ModelError, unknown_name
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.goal import Goal
from pyomo_rc.steady.nlp import METHODS

Scenarios: TypeAlias = Sequence[Mapping[str, Any]] | pd.DataFrame | None


class _Unchosen(str):
    """A solver that the user did not name, so that the method stays open."""


DEFAULT_SOLVER = _Unchosen("pounce")
_MANY_FREE = 50
"""Quasi-Newton steps learn one direction each. With more settings, exact curvature pays."""


@dataclass(frozen=True)
class DesignProblem:
    """Plain data and the user's functions, so that it can be sent to a worker.

    Attributes:
        free: The entries of the settings to choose.
        limits: The lower and the upper bound of every setting, as rows.
        rules: `minimize`, `maximize` and `subject_to`.
        scenarios: For each, the settings that differ from the nominal ones; NaN for the rest.
        methods: In the order in which they are tried.
    """

    free: np.ndarray
    limits: np.ndarray
    rules: tuple[Any, Any, Any]
    scenarios: list[np.ndarray]
    methods: tuple[str, ...]
    solver: Any

    def goal(self, system: System) -> Goal:
        return Goal(system, *self.rules, profiles=True)

    def cases(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector, *(np.where(np.isnan(own), vector, own) for own in self.scenarios)]


def make_brief(
    system: System,
    vector: np.ndarray,
    free: Sequence[str],
    rules: tuple[Any, Any, Any],
    bounds: Values,
    scenarios: Scenarios,
    method: str | None,
    solver: Any,
) -> DesignProblem:
    layout = system.settings.layout
    entries = layout.select(free)
    if not len(entries):
        raise ModelError("free must name at least one input or parameter.")
    system.check_changeable(entries)
    for name, _ in named(bounds, "bounds"):
        if not set(layout.where(name)) & set(entries):
            raise ModelError(f"{name} has bounds but is not free.")
    limits = np.array(layout.narrow(system.settings.lower, system.settings.upper, bounds))
    cases = _scenarios(system, vector, entries, scenarios)
    methods = _methods(method, solver, len(entries) > max(_MANY_FREE, len(system.state_names)))
    if cases and "shooting" not in methods:
        raise ModelError("scenarios need the shooting method. Leave out method= and solver=.")
    brief = DesignProblem(
        entries, limits, rules, cases, ("shooting",) if cases else methods, solver
    )
    brief.goal(system)  # so that a misspelt name costs no solve
    return brief


def _methods(method: str | None, solver: Any, many_free: bool) -> tuple[str, ...]:
    if method is not None and method not in METHODS:
        raise unknown_name(method, "method", METHODS)
    if solver is not DEFAULT_SOLVER:
        if method == "shooting":
            raise ModelError('method="shooting" uses no NLP solver. Leave out solver=.')
        return ("simultaneous",)
    return (method,) if method else METHODS[::-1] if many_free else METHODS


def _scenarios(
    system: System, vector: np.ndarray, free: np.ndarray, scenarios: Scenarios
) -> list[np.ndarray]:
    if isinstance(scenarios, pd.DataFrame):
        scenarios = scenarios.to_dict("records")
    if scenarios is None:
        return []
    if isinstance(scenarios, Mapping | str) or not hasattr(scenarios, "__iter__"):
        raise ModelError("scenarios must be a list of dicts, or a table with a row for each.")
    layout, found = system.settings.layout, []
    for scenario in scenarios:
        found.append(own := layout.fill(np.nan, scenario, "scenarios"))
        for k in free[~np.isnan(own[free])]:
            raise ModelError(f"{layout.labels[k]} is free, so a scenario cannot set it.")
        system.vector(None, scenario, vector)
    return found
