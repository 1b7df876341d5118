"""The online optimizer: steer a controller's set points to the plant's own optimum.

It is a real-time optimization layer above a `RepetitiveController`. A *round* waits for the plant
to settle, corrects the steady-state model (`modifiers.py`), and sets new targets. `Driver` lets
loops treat an optimizer and a controller alike.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import storage
from pyomo_rc.control import checkpoint, pipeline
from pyomo_rc.control.controller import Controller, core_of, read_step_arguments
from pyomo_rc.control.controller_state import OptimizerState
from pyomo_rc.control.core import Core
from pyomo_rc.control.modifiers import CorrectedModel
from pyomo_rc.control.repetitive import RepetitiveController
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import ConvergenceError, ModelError, whole_number
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.steady.design.goal import Goal

_log = logging.getLogger(__name__)

_MAX_WINDOW = 10_000
_SETTLED_SIGMAS = 3
"""A change of a mean within this many of its standard errors is noise."""
_MAX_SETTLING_HORIZONS = 8
"""A plant that has not settled after this many horizons is taken as it is."""
_CHANGED_TOLERANCES = 3
"""The plant, or the optimum, has changed if it has moved by this many settling tolerances."""
_MISMATCH_TOLERANCES = 10
"""The model is wrong if it differs from a settled output by this many settling tolerances."""
_IDLE_ROUNDS_TO_HOLD = 2
"""After this many rounds in a row that neither move the optimum nor take a test step, the targets
are held until the plant changes."""


class OnlineOptimizer:
    """Wraps a controller. Each time the plant has settled, it sets new targets and inputs.

    It optimizes the model's cyclic steady state, corrected in value and in slope by the settled
    measurements (modifier adaptation). Outputs that are never measured are taken from the model.
    The controller holds the outputs that this optimum has, and its spare freedom is pulled to the
    optimum's inputs. Use it in the controller's place: in `run_closed_loop`, or by `step`.

    Args:
        controller: The controller below. Its model, estimates and bounds are used.
        free: The inputs to choose: all that the controller manipulates, and any others.
        minimize: The objective, as in `optimize_css`. Give this or `maximize`.
        maximize: The objective, if it is to be as large as possible.
        subject_to: The constraints, as in `optimize_css`. They hold at the settled states.
        bounds: (lower, upper) by input, within those of the model and the controller.
        max_step: The largest change of an input in one round, as a fraction of its typical size.
            A round is shortened further where it would force a move beyond the controller's
            `max_move`.
        probe: The size of the test steps that measure the plant's slopes, likewise. They are taken
            once the optimum has stopped moving, unless the model has proved right. 0 takes none, so
            that only values are corrected.
        tolerance: The plant has settled when the means of the inputs and outputs change by less
            than this fraction of their typical sizes, or by less than their noise explains.
        window: The cycles in each of the two successive means that this test compares.

    Raises:
        ModelError: If the controller is not a `RepetitiveController`, `free` lacks an input that
            it manipulates, a name is unknown, or an option is out of range.
    """

    def __init__(
        self,
        controller: RepetitiveController,
        *,
        free: Sequence[str],
        minimize: Callable[[Any], Any] | None = None,
        maximize: Callable[[Any], Any] | None = None,
        subject_to: Callable[[Any], Any] | None = None,
        bounds: Values = None,
        max_step: float = 0.15,
        probe: float = 0.02,
        tolerance: float = 1e-3,
        window: int = 3,
    ) -> None:
        if not isinstance(controller, RepetitiveController):
            raise ModelError("An OnlineOptimizer needs a RepetitiveController to set targets for.")
        if not (0 < max_step < np.inf and 0 <= probe <= max_step and 0 < tolerance < 1):
            raise ModelError("max_step and tolerance must be positive, and probe at most max_step.")
        self._controller = controller
        self._core = core_of(controller)
        spec = self._core.spec
        settings, inputs = spec.system.settings, spec.system.settings.inputs
        self._free = np.union1d(inputs.select(free), spec.manipulated)
        if len(self._free) != len(inputs.select(free)):
            raise ModelError("free must include every input that the controller moves.")
        lower, upper = settings.lower[: len(inputs)].copy(), settings.upper[: len(inputs)].copy()
        lower[spec.manipulated], upper[spec.manipulated] = spec.planner.lower, spec.planner.upper
        self._bounds = [side[self._free] for side in inputs.narrow(lower, upper, bounds)]
        self._goal = Goal(spec.system, minimize, maximize, subject_to)
        variables = self._goal.used_entries()
        goal_outputs = variables[variables < len(spec.outputs)]
        # The outputs that must settle: those in the goal, and those with a set point.
        self._watched = np.union1d(goal_outputs, spec.options.goal.outputs)
        self._max_step = max_step
        self._test_step = probe
        self._tolerance = tolerance
        self._window = whole_number(window, "window", least=2, most=_MAX_WINDOW)
        self._state = OptimizerState.at_start(len(self._free) + len(self._watched))

    @property
    def status(self) -> str:
        """The status of its controller."""
        return self._controller.status

    @property
    def alarms(self) -> tuple[str, ...]:
        """The alarms of its controller."""
        return self._controller.alarms

    @property
    def controller(self) -> RepetitiveController:
        """The controller below."""
        return self._controller

    @property
    def rounds(self) -> pd.DataFrame:
        """A row for each settled state: its cycle, the measured objective, inputs and outputs."""
        system = self._core.spec.system
        names = [system.settings.layout.labels[k] for k in self._free]
        names += [system.readout.layout.labels[k] for k in self._watched]
        table = pd.DataFrame(self._state.rounds.copy(), columns=["cycle", "objective", *names])
        return table.astype({"cycle": int}).rename_axis("round")

    @interruptible_single_threaded
    def step(
        self,
        measurements: Values,
        *,
        applied: Values = None,
        at: float | None = None,
        cycle: int | None = None,
        sampled: Values | int = None,
        metered: Values = None,
    ) -> dict[str, Value]:
        """Take a step of the controller, and set new targets if the plant has settled.

        `Controller.step` describes the arguments in full. If the optimization fails, the set points
        stay and a warning is logged.

        Args:
            measurements: Outputs by name: the controller's, and those that the goal uses.
            applied: The inputs that the plant really had, if not the ones last returned.
            at: The time since the cycle's start, for a call inside a cycle. Default: its end.
            cycle: The plant's number for that cycle. Default: the one after the last.
            sampled: The cycle in which the measurements were sampled. Default: `delays` ago.
            metered: What the inputs' meters read.

        Returns:
            The next values of all the free inputs, by name.

        Raises:
            DataError: If a measurement has an unknown name, the wrong length or a future date.
            ModelError: If `applied`, `at` or `cycle` is not valid.
        """
        core = self._core
        report = read_step_arguments(core, measurements, applied, at, cycle, sampled, metered)
        previous_outputs = core.estimator.outputs
        with core.lock:
            is_new = pipeline.step(core.spec, core.state, report)
        if is_new and at is None:
            self._record_cycle(report, previous_outputs)
            if (settled := self._settled_point()) is not None:
                try:
                    self._next_round(*settled)
                except ConvergenceError as error:
                    _log.warning("The optimizer failed, so the set points stay: %s", error)
                self._state.recent = self._state.recent[:0]
                self._state.cycles_in_round = 0
        return core.orders(self._free)

    def save(self, path: storage.FilePath) -> None:
        """Write the state of the optimizer and of its controller to one file.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            DataError: If the file cannot be written.
        """
        checkpoint.save(path, self._core, self._identity(), self._state)

    @interruptible_single_threaded
    def restore(self, path: storage.FilePath) -> None:
        """Carry on from a saved state. Build this optimizer with the same options as that one.

        Args:
            path: A file that `save` wrote.

        Raises:
            DataError: If the file cannot be read, or is of another model or optimizer. Nothing is
                changed then.
        """
        self._state = checkpoint.restore(path, self._core, self._identity()) or self._state

    def __repr__(self) -> str:
        activity = "holding" if self._is_holding else "searching"
        return f"<OnlineOptimizer: {len(self._state.rounds)} rounds; {activity}>"

    @property
    def _scale(self) -> np.ndarray:
        """The typical sizes of the free inputs. Restoring a checkpoint may change them."""
        spec = self._core.spec
        return spec.system.settings.scales(spec.origin.settings)[self._free]

    @property
    def _is_holding(self) -> bool:
        return self._state.idle_rounds >= _IDLE_ROUNDS_TO_HOLD

    def _record_cycle(self, report: pipeline.Report, previous_outputs: np.ndarray) -> None:
        """Append the finished cycle's inputs and believable readings to the recent ones."""
        core, state = self._core, self._state
        # A sample from before this round says nothing about the round's inputs.
        readings = np.where(report.ages > state.cycles_in_round, np.nan, report.measured)
        is_bad = core.spec.plausible.excludes(readings, previous_outputs)
        is_bad |= core.state.sensors.cycles_stale > 0
        is_bad[core.estimator.outliers()] = True
        readings[is_bad] = np.nan
        row = np.append(core.state.loop.last[self._free], readings[self._watched])
        state.recent = np.vstack([state.recent, row])[-2 * self._window :]
        state.cycle += 1
        state.cycles_in_round += 1

    def _settled_point(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Test for a steady state, by comparing the means over the last two windows.

        Returns:
            The last window's mean (free + watched,) and the tolerance of each entry; None while the
            plant has not settled.
        """
        state, spec, window = self._state, self._core.spec, self._window
        if len(state.recent) < 2 * window or self._controller.status == "failed":
            return None
        recent = pd.DataFrame(state.recent)  # whose statistics skip NaN
        earlier_mean = recent[:window].mean().to_numpy()
        mean = recent[window:].mean().to_numpy()
        # Second differences remove a trend, and have 6 times the variance of white noise. A curved
        # transient shows in them too, so the stated noise caps the result.
        scatter = recent.diff().diff().std().fillna(0.0).to_numpy() / np.sqrt(6)
        stated = np.append(np.full(len(self._free), np.inf), spec.noise_model.noise[self._watched])
        noise = np.minimum(scatter, stated)
        sizes = np.append(self._scale, spec.output_scales[self._watched])
        tolerances = np.maximum(self._tolerance * sizes, _SETTLED_SIGMAS * noise / np.sqrt(window))
        standard_error = recent.std().to_numpy() / np.sqrt(window)
        is_moving = np.fmax(np.abs(mean - earlier_mean), standard_error) > tolerances
        timeout = 2 * window + _MAX_SETTLING_HORIZONS * spec.predictor.horizon
        if is_moving.any() and state.cycles_in_round < timeout:
            return None
        return mean, tolerances

    def _next_round(self, point: np.ndarray, tolerances: np.ndarray) -> None:
        """Correct the model by a settled point, and move to its optimum or take a test step."""
        state, count = self._state, len(self._free)
        if self._is_holding:
            change = np.abs(point - state.steady_points[-1])
            if not np.any(change > _CHANGED_TOLERANCES * tolerances):
                return
            _log.info("The plant has changed, so its earlier steady states are forgotten.")
            state.steady_points = state.steady_points[:0]
            state.test_steps = state.idle_rounds = 0
        # Keep twice as many points as a value and a gradient need.
        state.steady_points = np.vstack([state.steady_points, point])[-2 * (count + 1) :]
        model = CorrectedModel(
            self._core.estimator,
            self._core.state.loop.settings,
            self._goal,
            free=self._free,
            scale=self._scale,
            watched=self._watched,
            points=state.steady_points,
            test_step=self._test_step,
            tolerances=_MISMATCH_TOLERANCES * tolerances[count:],
        )
        state.rounds = np.vstack([state.rounds, [state.cycle, model.measured_objective(), *point]])

        inputs, max_change = point[:count], self._max_step * self._scale
        box = np.clip([inputs - max_change, inputs + max_change], *self._bounds)
        optimum = model.optimum(box)
        distance = np.abs((optimum - inputs) / self._scale).max()
        has_converged = distance < max(self._test_step / 2, _CHANGED_TOLERANCES * self._tolerance)
        may_test = self._test_step and state.test_steps < count and not model.is_validated
        test_inputs = model.next_test_step(box) if has_converged and may_test else None
        if test_inputs is not None:
            state.test_steps += 1
        state.idle_rounds = state.idle_rounds + 1 if has_converged and test_inputs is None else 0
        if not self._is_holding:
            self._set_targets(optimum if test_inputs is None else test_inputs, model)

    def _set_targets(self, inputs: np.ndarray, model: CorrectedModel) -> None:
        """Give the controller the set points that these free inputs lead to.

        The inputs that it does not manipulate are set directly.
        """
        core = self._core
        settings = core.state.loop.settings.copy()
        is_direct = ~np.isin(self._free, core.spec.manipulated)
        settings[self._free[is_direct]] = inputs[is_direct]
        if core.spec.system.problems(settings):  # the manipulated inputs must go along at once
            settings[self._free] = inputs = self._within_max_move(inputs)
            if problems := core.spec.system.problems(settings):
                raise ConvergenceError(f"Within max_move of the inputs, {problems[0]}.")
        core.change_setpoints(
            np.where(np.isnan(core.target.setpoints), np.nan, model.outputs(inputs))
        )
        core.target.reference[self._free] = inputs
        core.state.loop.settings = settings

    def _within_max_move(self, inputs: np.ndarray) -> np.ndarray:
        """Shorten the step to these free inputs, in the same direction, to one cycle's move."""
        spec, last = self._core.spec, self._core.state.loop.last[self._free]
        step = np.zeros_like(self._core.state.loop.last)
        step[self._free] = inputs - last
        cycles = spec.planner.travel_cycles(step[spec.manipulated])
        return last + step[self._free] / cycles if cycles > 1 else inputs

    def _identity(self) -> dict[str, object]:
        """Return what a checkpoint must match, beyond what the controller checks."""
        kind = type(self).__name__
        return {"type": kind, "free": self._free.tolist(), "goal": self._watched.tolist()}

    def _driver(self) -> "Driver":
        measured = np.union1d(self._core.spec.noise_model.measured, self._watched)
        return Driver(self, self._core, self._free, measured)


@dataclass(frozen=True)
class Driver:
    """What a closed or live loop needs of a controller or an optimizer.

    Attributes:
        owner: The controller or optimizer, which takes the steps.
        core: That of the controller.
        commanded: The indices of the settings that its steps return.
        measured: The indices of the outputs that it needs readings of.
    """

    owner: Controller | OnlineOptimizer
    core: Core
    commanded: np.ndarray
    measured: np.ndarray

    def orders(self) -> dict[str, Value]:
        """Return the inputs as last decided, in the form that a step returns them."""
        return self.core.orders(self.commanded)


def driver_of(owner: Controller | OnlineOptimizer) -> Driver:
    """Return the internal interface of either. Anything else raises ModelError."""
    if isinstance(owner, OnlineOptimizer):
        return owner._driver()  # noqa: SLF001
    core = core_of(owner)
    return Driver(owner, core, core.spec.manipulated, core.spec.noise_model.measured)
