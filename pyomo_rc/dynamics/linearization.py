"""Exact derivatives of the cycle map, by the state and by the settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.element import StepError
from pyomo_rc.dynamics.numerics import Factors
from pyomo_rc.dynamics.stepping import Passage, Stepper
from pyomo_rc.errors import BreakdownError

DENSE_STATES = 300
"""Up to here the whole Jacobian is cheaper than the sweeps that its users would make."""


@dataclass(frozen=True)
class _Tangent:
    """One element's end values and signals, linear in its start and its settings."""

    factors: Factors
    forcing: Any
    signals: Any
    width: int

    def push(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._read(-self.factors.solve(self.forcing @ given), given)

    def push_many(self, given: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
        """For linear equations, whose elements share factors and so their response to the start."""
        forcing = self.forcing.toarray()
        if self.factors.response is None:
            self.factors.response = -self.factors.solve(forcing[:, :states])
        response = np.hstack([self.factors.response, -self.factors.solve(forcing[:, states:])])
        end, signals = self._read(response, np.eye(len(given)))
        return end @ given, signals @ given

    def _read(self, values: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[-self.width :], self.signals @ np.vstack([values, given])


class _PhaseTangent:
    def __init__(self, stepper: Stepper, passage: Passage) -> None:
        self._stepper = stepper
        self._elements = []
        for k, (element, values, step) in enumerate(
            zip(stepper.elements, passage.values, passage.steps, strict=True)
        ):
            try:
                factors = element.factor(values, step)
            except StepError as error:
                raise stepper.breakdown(k, 0.0, step, error) from None
            passage.factors[k] = factors  # the best Newton matrix for a cycle near this one
            self._elements.append(_Tangent(factors, *element.tangents(values, step), stepper.width))
        first, end = passage.steps[0], passage.values[-1, -stepper.width :]
        self._start = stepper.start_tangent.matrices(first.start, first.v)[0]
        self._carry = stepper.carry_tangent.matrices(end, passage.steps[-1].v)[0]

    def push(self, state: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        stepper = self._stepper
        many = state.shape[1] >= stepper.states
        signals = [self._start @ np.vstack([state, vector[stepper.schedule[0]]])]
        for tangent, element, slots in zip(self._elements, stepper.elements, stepper.schedule, strict=True):
            given = np.vstack([state, vector[slots]])
            shared = many and element.linear
            end, sampled = tangent.push_many(given, stepper.states) if shared else tangent.push(given)
            state = end[: stepper.states]
            signals.append(sampled)
        return self._carry @ np.vstack([end, vector[slots]]), signals


class Linearization:
    """The map near one cycle. Small systems keep a matrix; large ones sweep for each product."""

    def __init__(self, model: CycleMap, cycle: Cycle, entries: np.ndarray) -> None:
        """Only the `entries` of the settings may vary."""
        self.cycle, self.size, self.entries = cycle, model.size, entries
        self.scale = model.scale(cycle)
        with model.lock:
            self._phases = [_PhaseTangent(*p) for p in zip(model.steppers, cycle.passages, strict=True)]
            self._outputs = model.output_tangent.matrices(cycle.readings)[0]
        self._readings = model.system.readout.matrix
        self.matrix: np.ndarray | None = None
        """(next state, outputs) by (state, entries), if the system is small."""
        if self.size <= DENSE_STATES:
            identity = np.eye(self.size + len(entries))
            self.matrix = np.vstack(self.push(identity[: self.size], identity[self.size :]))
            self._phases = []

    def push(self, state: np.ndarray, settings: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Changes of the next state and of the outputs, for columns of changes."""
        if settings is None:
            settings = np.zeros((len(self.entries), *state.shape[1:]))
        if self.matrix is not None:
            both = self.matrix @ np.concatenate([state, settings])
            return both[: self.size], both[self.size :]
        if state.ndim == 1:
            following, outputs = self.push(state[:, None], settings[:, None])
            return following[:, 0], outputs[:, 0]
        vector = np.zeros((len(self.cycle.vector), state.shape[1]))
        vector[self.entries] = settings
        signals = []
        for phase in self._phases:
            state, sampled = phase.push(state, vector)
            signals += sampled
        outputs = self._outputs @ (self._readings @ np.vstack(signals))
        if not (np.isfinite(state).all() and np.isfinite(outputs).all()):
            raise BreakdownError(
                "The cycle has no finite derivative here. Look for a root or a power of zero."
            )
        return state, outputs

    def forcing(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the entries alone."""
        return self.push(np.zeros((self.size, len(self.entries))), np.eye(len(self.entries)))
