"""The values that a phase starts from when no solution is at hand.

They come from the model's initial conditions, which are solved as equations. Whatever those leave
open comes from the initial values of the Pyomo variables.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_rc.dynamics.consistent import BlockSolver
from pyomo_rc.dynamics.nominal import declared_nominal_values
from pyomo_rc.errors import ModelError, listing, warn
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.reading.tracks import Track

_ROUNDED_VALUE = 1e-4
"""An initial value that is right to this relative tolerance still counts as consistent."""


def _bounds_of(variable: Any) -> tuple[float, float]:
    lower = -np.inf if variable.lb is None else variable.lb
    upper = np.inf if variable.ub is None else variable.ub
    return lower, upper


def _initial_value(time_points: Sequence[Any], prefer_zero: bool) -> float:
    """Return the first value that a Pyomo variable has at these time points, or else a default.

    The default is as near 0 as the bounds allow if `prefer_zero`, which suits a state. Otherwise it
    lies well inside the bounds, and is 1 if possible.
    """
    values = [variable.value for variable in time_points if variable.value is not None]
    if values:
        return float(values[0])
    lower, upper = _bounds_of(time_points[-1])
    if prefer_zero or lower < 1 < upper:
        return float(np.clip(0.0 if prefer_zero else 1.0, lower, upper))
    if np.isfinite(upper - lower):
        return (lower + upper) / 2
    return 2 * lower if lower >= 1 else upper - max(abs(upper), 1) / 2


class _SolvedConditions(NamedTuple):
    """The values that the initial conditions give for some settings, and those that they fail."""

    settings_key: bytes
    values: np.ndarray
    violated: list[str]


class InitialValues:
    """The initial values of a phase's unknowns.

    Attributes:
        stated: Shape (unknowns,). The values that the model holds, or defaults.
        from_inlets: Shape (unknowns,). Which algebraic variables had mere defaults, and take the
            value of an inlet instead.
    """

    def __init__(self, phase: Equations) -> None:
        self._phase = phase
        self._inlet_values = phase.initial_conditions.conditions.guesses
        states = len(phase.states)
        self.stated = np.empty(len(phase.unknowns))
        self.from_inlets = np.zeros(len(phase.unknowns), bool)
        for k, track in enumerate(phase.unknowns):
            if k >= states and id(track.first) in self._inlet_values:
                self.stated[k] = self._inlet_values[id(track.first)]
                self.from_inlets[k] = True
            else:
                self.stated[k] = _initial_value([track.first, track.last], prefer_zero=k < states)
        self._latest: _SolvedConditions | None = None

    @functools.cached_property
    def declared_nominal(self) -> np.ndarray:
        """The unknowns' nominal values by their scaling factors; NaN where the model has none."""
        return declared_nominal_values(track.last for track in self._phase.unknowns)

    @functools.cached_property
    def _solver(self) -> BlockSolver:
        start = self._phase.initial_conditions
        conditions = start.conditions
        trusted = np.array([id(data) in self._inlet_values for data in conditions.unknowns], bool)
        residual = Function(self._phase.graph, [start.unknowns, self._phase.v], start.residual)
        return BlockSolver(residual, conditions.pattern, conditions.matched, trusted)

    def consistent(self, settings: np.ndarray, strict: bool) -> np.ndarray:
        """Return the values, of shape (unknowns,), with the initial conditions solved.

        Args:
            settings: Shape (slots,). The settings of the first element.
            strict: Whether to raise a `ModelError` if a condition cannot be met, and to warn if a
                stated value is overridden. Otherwise the result is only a guess.
        """
        conditions = self._phase.initial_conditions.conditions
        if not len(conditions.needed):
            return self.stated
        if self._latest is None or self._latest.settings_key != settings.tobytes():
            self._latest = self._solve(settings)
        _, values, violated = self._latest
        if violated and strict:
            fixed = [f"{data.name} = {data.value:g}" for data in conditions.fixed]
            raise ModelError(
                f"The initial conditions cannot all hold: {listing(violated)} is not met"
                f"{f' with {listing(fixed)}' if fixed else ''}. Remove a condition, give the "
                "variables better initial values, or pass start=."
            )
        if strict:
            self._warn_of_overridden_values(values)
        return values

    def _warn_of_overridden_values(self, values: np.ndarray) -> None:
        """Warn if an index-2 constraint has replaced the initial value that a state was given."""
        phase = self._phase
        # An initial condition overrules a value anyway, and IDAES's holdups have mere defaults.
        if not len(phase.index_2_constraints) or phase.initial_conditions.names or phase.has_blocks:
            return
        overridden = [
            k
            for k, state in enumerate(phase.states)
            if state in phase.initial_conditions.conditions.solved
            and state.first.value is not None
            and not np.isclose(values[k], self.stated[k], rtol=_ROUNDED_VALUE, atol=0.0)
        ]
        if overridden:
            constraint = phase.equations[phase.index_2_constraints[0]]
            used = describe_values([phase.states[k] for k in overridden], values[overridden])
            warn(
                f"The initial values of tied states contradict {constraint}, so the run starts "
                f"from {used}. Leave out the initial value of the state that should follow."
            )

    def _solve(self, settings: np.ndarray) -> _SolvedConditions:
        """Solve the initial conditions. They may have further unknowns, such as derivatives."""
        conditions = self._phase.initial_conditions.conditions
        unknowns = conditions.unknowns
        index_of = {id(track.first): k for k, track in enumerate(self._phase.unknowns)}

        def guess_of(data: Any) -> float:
            if id(data) in index_of:
                return self.stated[index_of[id(data)]]
            return self._inlet_values.get(id(data), _initial_value([data], prefer_zero=True))

        guess = np.array([guess_of(data) for data in unknowns])
        bounds = np.reshape([_bounds_of(data) for data in unknowns], (-1, 2)).T
        nominal = np.nan_to_num(declared_nominal_values(unknowns), nan=1.0)
        solution, is_violated = self._solver(guess, settings, bounds, nominal)
        values = self.stated.copy()
        for data, value in zip(unknowns, solution, strict=True):
            if id(data) in index_of:
                values[index_of[id(data)]] = value
        violated = [conditions.rows[k].name for k in conditions.needed if is_violated[k]]
        return _SolvedConditions(settings.tobytes(), values, violated)


def describe_values(tracks: list[Track], values: np.ndarray) -> str:
    """List the first few variables with their values, for a message."""
    return listing((f"{t.name} = {value:.4g}" for t, value in zip(tracks, values, strict=True)), 6)
