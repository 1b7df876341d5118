"""An iterated extended Kalman filter from cycle to cycle, in reduced square-root form.

It estimates the state at the start of the current cycle. A sample from inside the cycle is an
output of the cycle map like any other, so one update serves every kind of measurement.

Error that repeats is carried as an output bias and as parameters, both random walks. Random error
(measurement noise, upsets of states and settings) is forgotten each cycle, and so not integrated.
"""

from typing import Any

import numpy as np
from scipy import linalg

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.errors import BreakdownError
from pyomo_rc.estimation.gate import Gate
from pyomo_rc.estimation.uncertainty import Uncertainty
from pyomo_rc.steady.linear import steady_response
from pyomo_rc.steady.shooting import shoot

RANK = 40
"""Directions of state uncertainty that are kept; a model with fewer states is filtered exactly."""
_ITERATIONS = 4
_LINEAR_RANGE = 0.05


class Filter:
    """The mean is (state, parameters, upsets of settings, bias, outputs not yet reported).

    The covariance is `root @ root.T`.
    """

    def __init__(
        self,
        model: CycleMap,
        local: Linearization,
        assumed: Uncertainty,
        relinearize: bool,
        steady: bool,
    ) -> None:
        self.model, self.local, self.assumed = model, local, assumed
        self.relinearize, self._tracked = relinearize, assumed.tracked
        self._upset = np.flatnonzero(assumed.setting_noise)
        self._shapes = assumed.bias_shapes(model.system.readout.layout)
        self._queue = np.repeat(assumed.measured, assumed.delays[assumed.measured])
        counts = (
            model.size,
            *map(len, (self._tracked.entries, self._upset, self._shapes.T, self._queue)),
        )
        ends = np.cumsum(counts)
        self._x, self._theta, self._omega, self._bias, self._past = (
            slice(end - count, end) for count, end in zip(counts, ends, strict=True)
        )
        self._columns = [
            np.searchsorted(local.entries, e) for e in (self._tracked.entries, self._upset)
        ]
        self.mean = np.zeros(ends[-1])
        self._drifts = self._independent((self._theta, self._tracked.drift), (self._bias, 1.0))
        self._jumps = self._independent(
            (
                self._theta,
                np.maximum(self._tracked.spread, self._tracked.drift) * (self._tracked.drift > 0),
            ),
            (self._bias, 10.0),
        )
        of_states = np.zeros((len(self.mean), assumed.state_noise.shape[1]))
        of_states[self._x] = assumed.state_noise
        self._jumps = np.hstack([self._jumps, 100 * of_states])
        """The sizes of sudden changes."""
        of_settings = self._independent((self._omega, assumed.setting_noise[self._upset]))
        self._upsets = np.hstack([of_settings, of_states])
        self.base = local.cycle.vector
        """The settings last assigned from outside."""
        self._first = local
        self.restart(local.cycle, steady)

    def recover(self) -> None:
        """The model cannot run from the estimate. Go back to a cycle that it has run."""
        if np.any(np.abs(self.local.cycle.state) > 100 * self._first.scale.max()):
            self.local = self._first
        self.restart(self.local.cycle, steady=False)

    def restart(self, cycle: Cycle, steady: bool) -> None:
        """Forget all measurements, and stand at the start of `cycle`."""
        if cycle is not self.local.cycle:
            self.local = Linearization(self.model, cycle, self.local.entries)
        self.mean = np.zeros(len(self.mean))
        self.mean[self._x], self.mean[self._past] = cycle.state, cycle.outputs[self._queue]
        self._take_estimates(cycle.vector)
        self.root = np.hstack([self._initial_root(steady), self._upsets])
        self.gate = Gate(
            self.model.system.readout.layout.labels, self.assumed.noise, self.assumed.gate
        )
        self.held: list[Any] = []
        """After a dropped measurement: the mean, root, settings and measurements of that update,
        and whether a cycle has ended since."""
        self.outputs = cycle.outputs.copy()
        """The best estimate of the outputs in the cycle last updated."""

    def _take_estimates(self, vector: np.ndarray) -> None:
        coordinates = self._tracked.encode(vector[self._tracked.entries])
        self.mean[self._theta] = np.clip(coordinates, self._tracked.lower, self._tracked.upper)

    def _independent(self, *parts: tuple[slice, Any]) -> np.ndarray:
        sizes = np.zeros(len(self.mean))
        for rows, values in parts:
            sizes[rows] = values
        used = np.flatnonzero(sizes)
        root = np.zeros((len(sizes), len(used)))
        root[used, np.arange(len(used))] = sizes[used]
        return root

    def _initial_root(self, steady: bool) -> np.ndarray:
        """A plant with other parameters is at another steady state: the errors go together."""
        root = self._independent((self._theta, self._tracked.spread), (self._bias, 3.0))
        if steady and len(self._tracked.entries):
            states, outputs = steady_response(self.local)
            settings = self._setting_changes(root, self.mean)
            root[self._x], root[self._past] = states @ settings, (outputs @ settings)[self._queue]
        return root

    @property
    def state(self) -> np.ndarray:
        return self.mean[self._x]

    @property
    def coordinates(self) -> np.ndarray:
        """The estimated parameters, as `Tracked` encodes them."""
        return self.mean[self._theta]

    def estimates(self, vector: np.ndarray) -> np.ndarray:
        """The estimated parameters, in their own units."""
        return self.settings(vector)[self._tracked.entries]

    @property
    def bias(self) -> np.ndarray:
        return self._shapes @ self.mean[self._bias]

    def assign(self, vector: np.ndarray, keep_estimates: bool = False) -> None:
        """Take settings from outside. A kept linearization is redone if it cannot follow them."""
        self.base, cycle = vector, self.local.cycle
        if not keep_estimates:
            self._take_estimates(vector)
        wanted = vector.copy()
        wanted[self.local.entries] = cycle.vector[self.local.entries]
        if not self.relinearize and not np.array_equal(wanted, cycle.vector):
            steady = shoot(self.model, cycle.state, wanted, cycle)
            self.local = Linearization(self.model, steady, self.local.entries)

    def resume(self) -> None:
        """After the attributes were restored from a file."""
        self.assign(self.base, keep_estimates=True)

    def settings(self, vector: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        """`vector` with the estimates put in."""
        mean = self.mean if mean is None else mean
        vector, settings = vector.copy(), self.model.system.settings
        vector[self._tracked.entries] = self._tracked.decode(mean[self._theta])
        upset = vector[self._upset] + mean[self._omega]
        vector[self._upset] = np.clip(
            upset, settings.lower[self._upset], settings.upper[self._upset]
        )
        return vector

    def _setting_changes(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        changes = np.zeros((len(self.local.entries), root.shape[1]))
        changes[self._columns[0]] = (
            self._tracked.slope(mean[self._theta])[:, None] * root[self._theta]
        )
        changes[self._columns[1]] += root[self._omega]
        return changes

    def _push(self, root: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.local.push(root[self._x], self._setting_changes(root, mean))

    def _evaluate(self, mean: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Next state and outputs, from the current linearization."""
        cycle, entries = self.local.cycle, self.local.entries
        changes = mean[self._x] - cycle.state, (self.settings(vector, mean) - cycle.vector)[entries]
        following, outputs = self.local.push(*changes)
        return cycle.following + following, cycle.outputs + outputs

    def _reported(self, outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the sensors report now: a delayed one gives the oldest value in its queue."""
        reported = outputs.copy()
        oldest = np.diff(self._queue, append=-1) != 0
        reported[self._queue[oldest]] = rows[self._past][oldest]
        return reported + self._shapes @ rows[self._bias]

    def _linearize(self, mean: np.ndarray, vector: np.ndarray) -> None:
        if self.relinearize:
            cycle = self.model(mean[self._x].copy(), self.settings(vector, mean), self.local.cycle)
            self.local = Linearization(self.model, cycle, self.local.entries)

    def update(self, vector: np.ndarray, measured: np.ndarray) -> None:
        """Take in measurements of the cycle that runs with `vector`; NaN marks a missing one."""
        self._linearize(self.mean, vector)
        if np.isnan(measured).all():
            self.outputs = self._evaluate(self.mean, vector)[1] + self.bias
            return
        innovations = self._innovations(vector, measured)
        held, self.held = self.held, []
        if held and self.gate.confirms(*innovations[:2]).any():
            # The plant changed before the measurement that was held back. Go back, and believe it.
            self.mean, self.root, earlier, doubted, advanced = held
            self._linearize(self.mean, earlier)
            self._correct(earlier, doubted, self._screen(*self._innovations(earlier, doubted)))
            if advanced:
                self.advance(earlier)
            self._linearize(self.mean, vector)
            innovations = self._innovations(vector, measured)
            self.gate.suspect = np.nan_to_num(innovations[0]) * (self.gate.suspect != 0)
        before = [self.mean.copy(), self.root, vector, measured, False]
        used = self._screen(*innovations)
        self.held = before if len(used) < np.isfinite(measured).sum() else []
        self._correct(vector, measured, used)

    def _correct(self, vector: np.ndarray, measured: np.ndarray, used: np.ndarray) -> None:
        prior = mean = self.mean
        root, noise = self.root, self.assumed.noise[used]
        weights = np.zeros(root.shape[1])
        for iteration in range(_ITERATIONS if len(used) and root.size else 0):
            response = self._reported(self._push(root, mean)[1], root)[used] / noise[:, None]
            miss = (measured - self._reported(self._evaluate(mean, vector)[1], mean))[used] / noise
            triangle: Any = np.linalg.qr(np.vstack([response, np.eye(len(weights))]), mode="r")
            target = linalg.cho_solve((triangle, False), response.T @ (miss + response @ weights))
            weights = self._bounded(prior, triangle, target)
            moved, mean = mean, prior + root @ weights
            mean[self._theta] = np.clip(mean[self._theta], self._tracked.lower, self._tracked.upper)
            change = np.append(
                (mean - moved)[self._theta], (mean - moved)[self._x] / self.local.scale
            )
            last = iteration == _ITERATIONS - 1 or not self.relinearize
            if (
                last
                or np.abs(change).max() < _LINEAR_RANGE
                or not self._try_linearize(mean, vector)
            ):
                self.root = linalg.solve_triangular(triangle, root.T, trans="T").T
                break
        self.mean = mean
        self.outputs = self._evaluate(mean, vector)[1] + self.bias

    def _try_linearize(self, mean: np.ndarray, vector: np.ndarray) -> bool:
        try:
            self._linearize(mean, vector)
        except BreakdownError:
            return False
        return True

    def _bounded(self, prior: np.ndarray, triangle: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The likeliest weights that keep the parameters in bounds, so that the rest adapts."""
        tracked, rows = self._tracked, self.root[self._theta]
        pinned = np.full(len(rows), np.nan)
        result = weights
        for _ in range(len(rows)):
            values = prior[self._theta] + rows @ result
            clipped = np.clip(values, tracked.lower, tracked.upper)
            excess = np.abs(values - clipped)
            if excess.max() < 1e-9:
                break
            pinned[excess.argmax()] = clipped[excess.argmax()]
            held = ~np.isnan(pinned)
            spread = linalg.cho_solve((triangle, False), rows[held].T)
            gap = (pinned - prior[self._theta] - rows @ weights)[held]
            result = weights + spread @ np.linalg.lstsq(rows[held] @ spread, gap)[0]
        return result

    def _innovations(self, vector: np.ndarray, measured: np.ndarray) -> list[np.ndarray]:
        """Each output's miss, the deviation expected of it, and how far a jump would move it."""
        both = np.hstack([self._jumps, self.root])
        response = self._reported(self._push(both, self.mean)[1], both)
        by_jump, known = np.hsplit(response**2, [self._jumps.shape[1]])
        miss = measured - self._reported(self._evaluate(self.mean, vector)[1], self.mean)
        expected = np.sqrt(known.sum(axis=1) + self.assumed.noise**2)
        return [miss, expected, np.sqrt(by_jump.sum(axis=1))]

    def _screen(self, miss: np.ndarray, expected: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The entries to use. If the plant has jumped, the uncertainty grows to match."""
        used, confirmed = self.gate.judge(miss, expected)
        confirmed &= reach > 0
        if confirmed.any():
            extra = self._jumps * np.median(np.abs(miss[confirmed]) / reach[confirmed])
            extra[self._theta] = np.minimum(extra[self._theta], self._jumps[self._theta])
            self.root = np.hstack([self.root, extra])
        return used

    def advance(self, vector: np.ndarray) -> None:
        """Move on to the start of the next cycle."""
        moved = self._evaluate(self.mean, vector), self._push(self.root, self.mean)
        if self.held:
            self.held = [] if self.held[-1] else [*self.held[:2], vector, self.held[3], True]
        newest = np.diff(self._queue, prepend=-1) != 0
        self.mean, self.root = self.mean.copy(), self.root.copy()
        for rows, (following, outputs) in zip((self.mean, self.root), moved, strict=True):
            queue = np.roll(rows[self._past], 1, axis=0)
            queue[newest] = outputs[self._queue[newest]]
            rows[self._x], rows[self._omega], rows[self._past] = following, 0.0, queue
        self.root = self._compress(
            np.hstack([self.root, self._drifts * self.gate.unrest, self._upsets])
        )

    def _compress(self, root: np.ndarray) -> np.ndarray:
        """Keep all that involves parameters and biases, and the largest rest of the states."""
        others = len(self.mean) - self.model.size
        if root.shape[1] <= others:
            return root
        root = root @ np.linalg.qr(root[self.model.size :].T, mode="complete")[0]
        rest = root[self._x, others:] / self.local.scale[:, None]
        values, directions = np.linalg.eigh(rest.T @ rest)
        kept = values > (1e-16 if self.model.size <= RANK else 1e-6) * values[-1]
        kept[: -min(RANK, self.model.size)] = False
        return np.hstack([root[:, :others], root[:, others:] @ directions[:, kept]])
