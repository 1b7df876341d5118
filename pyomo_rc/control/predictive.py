"""What the controllers share: one filter, one predictor and one QP."""

import abc
import inspect
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import storage
from pyomo_rc.control import memory
from pyomo_rc.control.limits import SoftLimits
from pyomo_rc.control.moves import Planner
from pyomo_rc.control.prediction import Prediction, default_horizon, predict
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.numerics import one_thread
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import DataError, Error, ModelError, listing, unknown_name, whole_number
from pyomo_rc.estimation.kalman import Filter
from pyomo_rc.estimation.opening import Opening
from pyomo_rc.estimation.uncertainty import Tracked, Uncertainty, output_delays, random_upsets
from pyomo_rc.modeling.layout import Value, Values, named, numbers
from pyomo_rc.modeling.process import Process
from pyomo_rc.steady.linear import multipliers
from pyomo_rc.steady.shooting import shoot

_log = logging.getLogger(__name__)

MOST_HORIZON = 5_000
_ABSURD = 1e9


class Controller(abc.ABC):
    """Base of `RepetitiveController` and `EconomicController`, with the options of both.

    Options by name take a dict; `max_move`, `move_weights`, `noise` and `drift` also take one
    number for all. Defaults are scaled by the model's own gains, so they work in any units.

    Args:
        process: The controller's model of the plant.
        manipulate: The inputs it may move. Default: all.
        measure: The outputs it is told. Default: those with a set point or a limit.
        estimate: Parameters to track: names, or a dict to an `Estimate` or to (lower, upper).
        horizon: Cycles predicted. Default: until the slowest mode has fallen to 5 %, at most 120.
        moves: Cycles in which the plan may change the inputs.
        move_weights: The cost of a squared change of each input from cycle to cycle.
        bounds: Hard (lower, upper) by input, within the model's own bounds and inequalities.
        max_move: The hard limit on each input's change per cycle.
        limits: Soft limits by output: a `Limit` or (lower, upper).
        noise: Standard deviation of each measurement's random error.
        drift: Standard deviation per cycle of each output's repeating error. Against `noise` it
            sets how fast an offset is learnt.
        process_noise: Standard deviation of random upsets per cycle, by state, input or parameter.
        delays: Cycles by which each measurement arrives late.
        gate: A measurement this many standard deviations off is held back until another confirms
            it. None takes every one, and turns off the adaptation to surprises.
        relinearize: False keeps the model as linearized at the starting steady state.
        in_cycle: Decide again at each block start; see `decision_times`.
        inputs, parameters: Starting values, if not the nominal ones.
        start: The plant's state now, as in `simulate`. Default: the model's steady state.
        solver: The QP solver, by name or as an instance.
    """

    @one_thread
    def __init__(
        self,
        process: Process,
        *,
        manipulate: Sequence[str] | None = None,
        measure: Sequence[str] | None = None,
        estimate: Sequence[str] | Mapping[str, Any] = (),
        horizon: int | None = None,
        moves: int = 4,
        move_weights: Values = None,
        bounds: Values = None,
        max_move: Values = None,
        limits: Values = None,
        noise: Values = None,
        drift: Values = None,
        process_noise: Values = None,
        delays: Values = None,
        gate: float | None = 5.0,
        relinearize: bool = True,
        in_cycle: bool = False,
        inputs: Values = None,
        parameters: Values = None,
        start: Any = None,
        solver: Any = "highs",
    ) -> None:
        self._model = cycle_map(process)
        self._system = system = self._model.system
        self._layout, given = system.readout.layout, system.settings.inputs
        self._moved = np.sort(given.select(given.sizes if manipulate is None else manipulate))
        if not len(self._moved):
            raise ModelError(
                "The controller has no input to move. Declare one in Process(inputs=)."
            )
        if gate is not None and not gate > 0:
            raise ModelError(f"gate must be positive or None, not {gate!r}.")
        self._vector = self._last = system.vector(inputs, parameters)
        tracked = Tracked(system, self._vector, estimate)
        if np.intersect1d(tracked.entries, self._moved).size:
            raise ModelError("An input cannot be both manipulated and estimated.")
        state_noise, setting_noise = random_upsets(system, process_noise)
        entries = np.unique([*range(len(given)), *tracked.entries, *np.flatnonzero(setting_noise)])
        state = start_state(self._model, start)
        steady = start is None or not relinearize
        cycle = (
            shoot(self._model, state, self._vector) if steady else self._model(state, self._vector)
        )
        local = Linearization(self._model, cycle, entries)
        slowest = float(abs(multipliers(local)[0]))
        natural = default_horizon(slowest)
        self._horizon = whole_number(
            natural if horizon is None else horizon, "horizon", most=MOST_HORIZON
        )
        self._limits = SoftLimits(self._layout, limits, self._horizon)
        moves = min(whole_number(moves, "moves"), self._horizon)
        self._planner = Planner(
            system, self._vector, self._moved, moves, bounds, max_move, self._limits.count, solver
        )
        self._scales = self._output_scales(local, natural)
        weights = given.sizes_from(move_weights, np.nan, "move_weights")[self._moved]
        self._move_weights = np.where(np.isnan(weights), 0.01, weights * self._planner.scale**2)
        controlled = np.union1d(self._controlled(), self._limits.entries).astype(int)
        self._measured = controlled if measure is None else np.sort(self._layout.select(measure))
        noise = np.maximum(
            self._layout.sizes_from(noise, 1e-3 * self._scales, "noise"), 1e-9 * self._scales
        )
        # With parameters or states to blame, a bias that moved as fast would hide them.
        quick = np.isin(np.arange(len(noise)), controlled) & (not len(tracked.entries))
        usual = noise * np.where(quick, 1.0, 0.05)
        if not state_noise.size and slowest >= 1:  # only feedback on the state holds such a plant
            state_noise = np.diag(1e-2 * local.scale)
        assumed = Uncertainty(
            self._measured,
            controlled,
            noise,
            self._layout.sizes_from(drift, usual, "drift"),
            output_delays(system, delays),
            state_noise,
            setting_noise,
            tracked,
            np.inf if gate is None else gate,
        )
        self._filter = Filter(self._model, local, assumed, relinearize, start is None)
        if start is not None:
            self._filter.state[:] = state
        self._opening = Opening(self._filter, start is not None)
        self._starts = self._block_starts()
        self._in_cycle = bool(in_cycle)
        self._seen = np.full(len(self._layout), np.nan)
        """The current cycle's measurements so far."""
        self._expected = cycle.outputs.copy()
        self._response = np.abs([cycle.following, local.scale]).sum(axis=1).tolist()
        """Tells a saved state of other equations under the same names."""
        self._status = "ok"

    @classmethod
    def _check_options(cls, options: Mapping[str, Any]) -> None:
        known = [*inspect.signature(cls).parameters, *inspect.signature(Controller).parameters]
        for name in options.keys() - set(known):
            raise unknown_name(name, "option", sorted(set(known) - {"options", "process"}))

    def _output_scales(self, local: Linearization, horizon: int) -> np.ndarray:
        """How far the inputs can move each output, or else the output's own size."""
        cycle = local.cycle
        steps = predict(local, cycle.state, cycle.vector, self._moved, horizon).steps
        reach = np.linalg.norm(steps * self._planner.scale, axis=2).max(axis=0)
        size = np.abs(cycle.outputs)
        return np.where(reach > 1e-9 * size, reach, np.where(size > 0, size, 1.0))

    def _block_starts(self) -> np.ndarray:
        starts = np.zeros(len(self._vector))
        for slot in self._system.settings.slots:
            starts[slot.entries] = (slot.track.phase or 0) + np.arange(len(slot.entries)) / len(
                slot.entries
            )
        return starts[self._moved]

    @abc.abstractmethod
    def _controlled(self) -> np.ndarray:
        """The output entries that the cost depends on."""

    @abc.abstractmethod
    def _cost(self, prediction: Prediction, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a vector: the cost is |matrix @ scaled moves - vector|^2."""

    def _damping(self) -> float:
        """A factor on the cost of moves."""
        return 1.0

    def _review(self, prediction: Prediction, moves: np.ndarray) -> str:
        return "ok"

    @property
    def status(self) -> str:
        """How the last step went: "ok", "unreachable" (the set points are) or "failed"."""
        return self._status

    @property
    def horizon(self) -> int:
        """The number of cycles predicted."""
        return self._horizon

    @property
    def decision_times(self) -> tuple[float, ...]:
        """With `in_cycle`, the times inside a cycle at which to call `step(..., at=time)`."""
        starts = np.unique(self._starts[(self._starts > 0) & self._in_cycle])
        return tuple(self._system.time_of(starts, self._vector).tolist())

    @property
    def inputs(self) -> pd.Series:
        """All inputs, as last decided. Assign a dict to tell the controller of a planned change."""
        return pd.Series(self._system.settings.inputs.unpack(self._vector), name="inputs")

    @inputs.setter
    def inputs(self, values: Values) -> None:
        self._assign(self._system.vector(values, None, self._filter.settings(self._vector)))

    @property
    def parameters(self) -> pd.Series:
        """The model's parameters, with the current estimates. Assign a dict to change some."""
        settings = self._system.settings
        values = self._filter.settings(self._vector)[len(settings.inputs) :]
        return pd.Series(settings.parameters.unpack(values), name="parameters")

    @parameters.setter
    def parameters(self, values: Values) -> None:
        self._assign(self._system.vector(None, values, self._filter.settings(self._vector)))

    def _assign(self, vector: np.ndarray) -> None:
        entries = self._filter.assumed.tracked.entries
        if not np.array_equal(vector[entries], self._filter.estimates(self._vector)):
            self._opening.open = False  # a later fit would overrule these values
        self._filter.assign(vector)
        self._vector = vector

    @property
    def state(self) -> pd.Series:
        """The estimated state at the start of the current cycle; it can serve as a `start=`."""
        return pd.Series(self._filter.state.copy(), self._system.state_names, name="state")

    def _orders(self, entries: np.ndarray | None = None) -> dict[str, Value]:
        inputs, entries = self._system.settings.inputs, self._moved if entries is None else entries
        everything = inputs.unpack(self._vector)
        return {k: v for k, v in everything.items() if np.isin(inputs.where(k), entries).any()}

    @one_thread
    def step(
        self, measurements: Values, *, applied: Values = None, at: float | None = None
    ) -> dict[str, Value]:
        """Take the measurements of the cycle that just ended, and give the next cycle's inputs.

        Args:
            measurements: Outputs by name. Missing, None and NaN ones are skipped, and so are
                outputs that are not in `measure`.
            applied: The inputs that the plant really had, if not the ones last returned.
            at: Call inside a cycle instead, at this time since its start. Blocks that have begun
                keep their values; the rest of this cycle is decided again.

        If a solve fails, the last inputs are returned and `status` is "failed".
        """
        measured = self._parse(measurements)
        wanted = np.isin(np.arange(len(measured)), self._measured) & np.isnan(self._seen)
        measured[~wanted] = np.nan
        vector = self._system.settings.vector(applied, None, self._vector)
        committed = np.full(len(self._moved), np.nan)
        if at is not None:
            end = self._system.durations(vector).sum()
            if not 0 <= at < end:
                raise ModelError(f"at must lie inside the cycle, from 0 to {end:g}, not {at!r}.")
            begun = self._system.time_of(self._starts, vector) < at - 1e-9 * end
            committed[begun] = vector[self._moved][begun]
            measured[
                self._system.time_of(self._system.readout.known_at, vector) > at + 1e-9 * end
            ] = np.nan
        good, self._vector = self._vector, vector
        try:
            self._observe(measured, at is None)
            self._decide(committed, at is None)
        except (Error, ValueError) as error:
            _log.warning("The step failed, so the inputs stay as they were: %s", error)
            self._status = "failed"
            self._vector = good if self._system.problems(vector) else vector
        return self._orders()

    def _parse(self, measurements: Values) -> np.ndarray:
        measured = np.full(len(self._layout), np.nan)
        for name, value in named(measurements, "measurements", DataError):
            places = self._layout.where(name, DataError)
            if value is None or value is pd.NA:
                continue
            given = numbers(value, f"The measurement of {name}", DataError)
            if len(given) != len(places) and not (len(given) == 1 and np.isnan(given[0])):
                raise DataError(
                    f"{name} has {len(places)} value(s), but {len(given)} were measured."
                )
            measured[places] = given
        return self._in_range(measured)

    def _in_range(self, measured: np.ndarray) -> np.ndarray:
        """An instrument's overload code repeats, and so would pass the gate."""
        for k in np.flatnonzero(
            np.abs(measured) > _ABSURD * (self._scales + np.abs(self._expected))
        ):
            _log.warning("Ignoring %s = %g: far out of range.", self._layout.labels[k], measured[k])
            measured[k] = np.nan
        return measured

    def _observe(self, measured: np.ndarray, finished: bool) -> None:
        seen = np.where(np.isnan(self._seen), measured, self._seen)
        self._seen = seen * np.nan if finished else seen
        if finished:
            self._last = self._vector
        try:
            self._filter.update(self._vector, measured)
        except (Error, ValueError):
            self._filter.recover()
            raise
        if finished:
            self._opening.review(self._vector, seen)
            self._limits.record(self._filter.outputs, self._expected)
            self._filter.advance(self._vector)

    def _decide(self, committed: np.ndarray, finished: bool) -> None:
        planner, last = self._planner, self._filter.settings(self._vector)
        last[self._moved] = self._last[self._moved]
        raw = predict(self._filter.local, self._filter.state, last, self._moved, self._horizon)
        prediction = Prediction(raw.free + self._filter.bias, raw.steps * planner.scale)
        matrix, target = self._cost(prediction, last)
        weights = np.tile(
            self._move_weights * self._filter.gate.caution * self._damping(), planner.moves
        )
        hessian = matrix.T @ matrix + np.diag(weights)
        hessian += 1e-10 * np.diag(hessian).max() * np.eye(len(hessian))
        soft = self._limits.rows(prediction, planner.moves, self._scales)
        prices = np.diag(hessian).max() * np.array([10.0, 100.0])
        moves = planner.plan(last, committed, (hessian, -matrix.T @ target), soft, prices)
        vector = self._vector.copy()
        chosen = planner.apply(last, moves)[self._moved]
        vector[self._moved] = np.where(np.isnan(committed), chosen, committed)
        self._vector = vector
        if finished:
            self._expected = prediction.free[0] + prediction.steps[0] @ moves[: len(self._moved)]
            self._status = self._review(prediction, moves)
        elif self._status == "failed":
            self._status = "ok"

    def _identity(self) -> dict[str, Any]:
        labels, assumed = self._system.settings.layout.labels, self._filter.assumed
        return {
            "type": type(self).__name__,
            "states": self._system.state_names,
            "inputs and parameters": labels,
            "outputs": self._layout.labels,
            "manipulate": self._moved.tolist(),
            "measure": self._measured.tolist(),
            "estimate": assumed.tracked.entries.tolist(),
            "delays": assumed.delays.tolist(),
            "limits": self._limits.entries.tolist(),
            "controlled outputs": self._controlled().tolist(),
            "noise model": [len(self._filter.mean), *np.flatnonzero(assumed.drift).tolist()],
            "response": self._response,
        }

    def _memory(self) -> memory.Places:
        """Everything that changes from step to step."""
        own = {
            name: (self, f"_{name}") for name in ("vector", "last", "seen", "expected", "status")
        }
        parts = {
            "filter": (self._filter, ("mean", "root", "held", "outputs", "base")),
            "gate": (self._filter.gate, ("suspect", "scatter", "trend", "surprise")),
            "opening": (self._opening, ("record", "open", "surprise", "fitted")),
            "limits": (self._limits, ("history", "scatter")),
        }
        return own | {
            f"{k}_{name}": (part, name) for k, (part, names) in parts.items() for name in names
        }

    def save(self, path: storage.FilePath) -> None:
        """Write the filter, the last inputs, the set points and pending measurements to a file."""
        memory.save(path, self._identity(), self._memory())

    @one_thread
    def restore(self, path: storage.FilePath) -> None:
        """Carry on from a saved state. Build this controller with the same options as that one."""
        memory.restore(path, self._identity(), self._memory())
        self._filter.resume()

    def __repr__(self) -> str:
        doing = f"moves {listing(self._orders())}; horizon {self._horizon}; {self._status}"
        return f"<{type(self).__name__}: {doing}>"
