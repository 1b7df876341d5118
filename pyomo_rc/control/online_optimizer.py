"""The online optimizer: steer a controller's set points to the plant's own optimum."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import storage
from pyomo_rc.control import checkpoint, pipeline
from pyomo_rc.control.controller import Controller, core_of, read_report
from pyomo_rc.control.core import Core
from pyomo_rc.control.modifiers import CorrectedModel
from pyomo_rc.control.repetitive import RepetitiveController
from pyomo_rc.control.state import OptimizerState
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import ConvergenceError, ModelError, whole_number
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.steady.design.goal import Goal

_log = logging.getLogger(__name__)


class OnlineOptimizer:
    """Wraps a controller. Each time the plant has settled, it sets new targets and inputs.

    It optimizes the model's cyclic steady state, corrected in value and in slope by the settled
    measurements (modifier adaptation). Outputs that are never measured are taken from the model.
    The controller holds the outputs that this optimum has, and its spare freedom is pulled to the
    optimum's inputs. Use it in the controller's place: in `run_closed_loop`, or by `step`.

    Args:
        controller: Its model, estimates and bounds are used.
        free: The inputs to choose: those the controller moves, and any others.
        minimize, maximize, subject_to, bounds: As in `optimize_css`.
        max_step: The largest change of an input in one round, as a fraction of its typical size.
        probe: The size of the test steps that measure the plant's slopes, likewise. They are taken
            once the optimum has stopped moving, unless the model has proved right. 0 takes none, so
            that only values are corrected.
        tolerance: The plant has settled when inputs and outputs drift by less than this fraction
            of their typical sizes, or by less than their noise ...
        window: ... between two spans of this many cycles.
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
        self._controller, self._core = controller, (core := core_of(controller))
        spec, system = core.spec, core.spec.system
        settings, split = system.settings, len(system.settings.inputs)
        self._free = np.union1d(settings.inputs.select(free), spec.moved)
        if len(self._free) != len(settings.inputs.select(free)):
            raise ModelError("free must include every input that the controller moves.")
        lower, upper = settings.lower[:split].copy(), settings.upper[:split].copy()
        lower[spec.moved], upper[spec.moved] = spec.planner.lower, spec.planner.upper
        self._bounds = [side[self._free] for side in settings.inputs.narrow(lower, upper, bounds)]
        self._goal = Goal(system, minimize, maximize, subject_to)
        used = self._goal.used()
        self._watched = np.union1d(used[used < len(spec.outputs)], spec.options.goal.outputs)
        self._max_step, self._probe, self._tolerance = max_step, probe, tolerance
        self._window = whole_number(window, "window", least=2, most=10_000)
        width = len(self._free) + len(self._watched)
        self._state = OptimizerState.at_start(width)

    @property
    def _scale(self) -> np.ndarray:
        return self._core.spec.system.settings.scales(self._core.spec.origin.vector)[self._free]

    @property
    def status(self) -> str:
        """That of its controller."""
        return self._controller.status

    @property
    def alarms(self) -> tuple[str, ...]:
        """Those of its controller."""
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
        """As `Controller.step`, but it returns all the free inputs."""
        core = self._core
        report = read_report(core, measurements, applied, at, cycle, sampled, metered)
        expected = core.estimator.outputs
        with core.lock:
            is_new = pipeline.step(core.spec, core.state, report)
        if is_new and at is None:
            # A sample from before this round says nothing about its inputs.
            current = np.where(report.ages > self._state.waited, np.nan, report.measured)
            measured = self._believable(current, expected)[self._watched]
            self._state.cycle, self._state.waited = self._state.cycle + 1, self._state.waited + 1
            row = np.append(core.state.loop.last[self._free], measured)
            self._state.recent = np.vstack([self._state.recent, row])[-2 * self._window :]
            if (point := self._settled()) is not None:
                try:
                    self._next_round(*point)
                except ConvergenceError as error:
                    _log.warning("The optimizer failed, so the set points stay: %s", error)
                self._state.recent, self._state.waited = self._state.recent[:0], 0
        return core.orders(self._free)

    def _believable(self, measured: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The last cycle's readings without the impossible, the stale and the outliers."""
        core = self._core
        doubted = core.spec.plausible.excludes(measured, expected) | (core.state.sensors.stale > 0)
        doubted[core.estimator.outliers()] = True
        return np.where(doubted, np.nan, measured)

    def _settled(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean of the last cycles and the change in it that counts, once it is steady."""
        if len(self._state.recent) < 2 * self._window or self._controller.status == "failed":
            return None
        recent = pd.DataFrame(self._state.recent)
        before, after = (
            part.mean().to_numpy() for part in (recent[: self._window], recent[self._window :])
        )
        spec = self._core.spec
        # A transient also scatters, so the stated noise caps what may pass for noise.
        stated = np.append(np.full(len(self._free), np.inf), spec.assumed.noise[self._watched])
        noise = np.minimum(recent.diff().diff().std().fillna(0.0).to_numpy() / np.sqrt(6), stated)
        sizes = np.append(self._scale, spec.reach[self._watched])
        allowed = np.maximum(self._tolerance * sizes, 3 * noise / np.sqrt(self._window))
        moving = (
            np.fmax(np.abs(after - before), recent.std().to_numpy() / np.sqrt(self._window))
            > allowed
        )
        patience = 2 * self._window + 8 * spec.predictor.horizon
        return None if moving.any() and self._state.waited < patience else (after, allowed)

    def _next_round(self, point: np.ndarray, allowed: np.ndarray) -> None:
        count = len(self._free)
        if self._holding:
            if not np.any(np.abs(point - self._state.points[-1]) > 3 * allowed):
                return
            _log.info("The plant has changed, so its earlier steady states are forgotten.")
            self._state.points, self._state.probes, self._state.calm = self._state.points[:0], 0, 0
        self._state.points = np.vstack([self._state.points, point])[-2 * count - 2 :]
        model = CorrectedModel(
            self._core.estimator,
            self._core.state.loop.settings,
            self._goal,
            self._free,
            self._scale,
            self._watched,
            self._state.points,
            self._probe,
            10 * allowed[count:],
        )
        self._state.rounds = np.vstack(
            [self._state.rounds, [self._state.cycle, model.objective(), *point]]
        )
        now, reach = point[:count], self._max_step * self._scale
        box = np.clip([now - reach, now + reach], *self._bounds)
        target = model.optimum(box)
        still = np.abs((target - now) / self._scale).max() < max(
            self._probe / 2, 3 * self._tolerance
        )
        probing = still and self._probe and self._state.probes < count and not model.trusted
        trial = model.probe(box) if probing else None
        self._state.probes += trial is not None
        self._state.calm = self._state.calm + 1 if still and trial is None else 0
        if not self._holding:
            self._command(target if trial is None else trial, model)

    @property
    def _holding(self) -> bool:
        return self._state.calm > 1

    def _command(self, inputs: np.ndarray, model: CorrectedModel) -> None:
        core = self._core
        vector, others = core.state.loop.settings.copy(), ~np.isin(self._free, core.spec.moved)
        vector[self._free[others]] = inputs[others]
        if core.spec.system.problems(vector):  # the moved inputs must go along at once
            vector[self._free] = inputs
        core.retarget(np.where(np.isnan(core.target.setpoints), np.nan, model.outputs(inputs)))
        core.target.reference[self._free] = inputs
        core.state.loop.settings = vector

    def _identity(self) -> dict[str, Any]:
        kind = type(self).__name__
        return {"type": kind, "free": self._free.tolist(), "goal": self._watched.tolist()}

    def _driver(self) -> "Driver":
        measured = np.union1d(self._core.spec.assumed.measured, self._watched)
        return Driver(self, self._core, self._free, measured)

    def save(self, path: storage.FilePath) -> None:
        """Write the state of the optimizer and of its controller to one file."""
        checkpoint.save(path, self._core, self._identity(), self._state)

    @interruptible_single_threaded
    def restore(self, path: storage.FilePath) -> None:
        """Carry on from a saved state. Build this optimizer with the same options as that one."""
        self._state = checkpoint.restore(path, self._core, self._identity()) or self._state

    def __repr__(self) -> str:
        doing = "holding" if self._holding else "searching"
        return f"<OnlineOptimizer: {len(self._state.rounds)} rounds; {doing}>"


@dataclass(frozen=True)
class Driver:
    """What a loop needs of a controller or an optimizer.

    Attributes:
        owner: Takes the steps.
        ordered: The entries of the settings that it gives orders for.
        measured: The entries of the outputs that it wants to be told.
    """

    owner: Controller | OnlineOptimizer
    core: Core
    ordered: np.ndarray
    measured: np.ndarray

    def orders(self) -> dict[str, Value]:
        return self.core.orders(self.ordered)


def driver_of(owner: Controller | OnlineOptimizer) -> Driver:
    if isinstance(owner, OnlineOptimizer):
        return owner._driver()
    core = core_of(owner)
    return Driver(owner, core, core.spec.moved, core.spec.assumed.measured)
