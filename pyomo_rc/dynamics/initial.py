"""The state that a model starts from: its initial conditions, and else its initial values."""

import functools
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.consistent import BlockSolver
from pyomo_rc.errors import ModelError, listing, warn
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.reading.tracks import Track

_SAME_VALUE = 1e-4
"""An initial value that was rounded to this share still counts as consistent."""


def _limits(data: Any) -> tuple[float, float]:
    return -np.inf if data.lb is None else data.lb, np.inf if data.ub is None else data.ub


def _guess(points: list[Any], empty: bool) -> float:
    """Without a value a state starts `empty`, and another variable well inside its bounds."""
    known = [data.value for data in points if data.value is not None]
    if known:
        return float(known[0])
    lower, upper = _limits(points[-1])
    if empty or lower < 1 < upper:
        return float(np.clip(0.0 if empty else 1.0, lower, upper))
    if np.isfinite(upper - lower):
        return (lower + upper) / 2
    return 2 * lower if lower >= 1 else upper - max(abs(upper), 1) / 2


def nominal_size(data: Any) -> float:
    """By the variable's scaling factor, as Pyomo and IDAES keep it; NaN without one."""
    block = data.parent_block()
    while block is not None:
        factors = block.component("scaling_factor")
        if isinstance(factors, pyo.Suffix):
            factor = factors.get(data, factors.get(data.parent_component()))
            if factor:
                return 1 / abs(float(pyo.value(factor)))
        block = block.parent_block()
    return np.nan


class InitialValues:
    """Of a phase's unknowns.

    Attributes:
        stated: The values that the model holds.
        from_inlets: Which of them were defaults, and are taken from an inlet instead.
    """

    def __init__(self, phase: Equations) -> None:
        self._phase, count = phase, len(phase.states)
        self.stated = np.array(
            [_guess([t.first, t.last], k < count) for k, t in enumerate(phase.unknowns)]
        )
        self._inlets = phase.start.conditions.guesses
        for k, track in enumerate(phase.algebraics, count):
            self.stated[k] = self._inlets.get(id(track.first), self.stated[k])
        self.from_inlets = np.array(
            [k >= count and id(t.first) in self._inlets for k, t in enumerate(phase.unknowns)]
        )
        self._last: tuple[bytes, np.ndarray, list[str]] | None = None

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """By their scaling factors; NaN where the model has none."""
        return np.array([nominal_size(track.last) for track in self._phase.unknowns])

    @functools.cached_property
    def _solver(self) -> BlockSolver:
        start = self._phase.start
        own = start.conditions
        trusted = np.array([id(data) in self._inlets for data in own.unknowns], bool)
        residual = Function(self._phase.graph, [start.unknowns, self._phase.v], start.residual)
        return BlockSolver(residual, own.pattern, own.partners, trusted)

    def consistent(self, v: np.ndarray, strict: bool) -> np.ndarray:
        """With the initial conditions solved for these settings. If not `strict`, they may fail."""
        conditions = self._phase.start.conditions
        if not len(conditions.needed):
            return self.stated
        if self._last is None or self._last[0] != v.tobytes():
            self._last = v.tobytes(), *self._solve(v)
        _, values, broken = self._last
        if broken and strict:
            given = [f"{data.name} = {data.value:g}" for data in conditions.fixed]
            raise ModelError(
                f"The initial conditions cannot all hold: {listing(broken)} is not met"
                f"{f' with {listing(given)}' if given else ''}. Remove a condition, give the "
                "variables better initial values, or pass start=."
            )
        if strict:
            self._warn_of_lost_values(values)
        return values

    def _warn_of_lost_values(self, values: np.ndarray) -> None:
        """Tied states may have initial values that contradict each other. Then one gives way."""
        phase = self._phase
        conditions = phase.start.conditions
        # An initial condition overrules a value, and the holdups of IDAES have mere defaults.
        if not len(phase.index_2_constraints) or phase.start.names or phase.has_blocks:
            return
        lost = [
            k
            for k, state in enumerate(phase.states)
            if state in conditions.solved
            and state.first.value is not None
            and not np.isclose(values[k], self.stated[k], rtol=_SAME_VALUE, atol=0.0)
        ]
        if lost:
            taken = describe_values([phase.states[k] for k in lost], values[lost])
            warn(
                f"The initial values of tied states contradict {phase.equations[phase.index_2_constraints[0]]}, "
                f"so the run starts from {taken}. Leave out the initial value of the state that "
                "should follow."
            )

    def _solve(self, v: np.ndarray) -> tuple[np.ndarray, list[str]]:
        phase, conditions = self._phase, self._phase.start.conditions
        places = {id(track.first): k for k, track in enumerate(phase.unknowns)}
        unknowns = conditions.unknowns
        guess = np.array(
            [
                self.stated[places[id(d)]]
                if id(d) in places
                else self._inlets.get(id(d), _guess([d], True))
                for d in unknowns
            ]
        )
        bounds = np.reshape([_limits(data) for data in unknowns], (-1, 2)).T
        sizes = np.nan_to_num([nominal_size(data) for data in unknowns], nan=1.0)
        found, unmet = self._solver(guess, v, bounds, sizes)
        values = self.stated.copy()
        for data, value in zip(unknowns, found, strict=True):
            if id(data) in places:
                values[places[id(data)]] = value
        return values, [conditions.rows[k].name for k in conditions.needed if unmet[k]]


def describe_values(tracks: list[Track], values: np.ndarray) -> str:
    return listing((f"{t.name} = {value:.4g}" for t, value in zip(tracks, values, strict=True)), 6)
