"""Build a controller's specification from its options, with defaults scaled by the model."""

import functools

import numpy as np

from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import Planner
from pyomo_rc.control.objective import EconomicGoal, Economics
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.oscillation import Oscillation
from pyomo_rc.control.output_ranges import effects_on_plant, output_scales, reachable
from pyomo_rc.control.prediction import Predictor, default_horizon
from pyomo_rc.control.sensors import Plausible, Range, SensorHistory
from pyomo_rc.control.spec import ControlSpec, check_timetable
from pyomo_rc.control.state import Caution, ControllerState, LoopState, TargetState
from pyomo_rc.control.tracking import Tracking
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.estimator import EstimatorSpec, default_window
from pyomo_rc.estimation.uncertainty import (
    EstimatedParameters,
    Uncertainty,
    output_delays,
    random_upsets,
)
from pyomo_rc.modeling.layout import Layout, Values
from pyomo_rc.modeling.system import System

MOST_HORIZON = 5_000
MOST_WINDOW = 200
_LEAST_NOISE = 1e-7
"""The share of an output's reach that rounding allows."""
_NEUTRAL = 1e-6
"""A multiplier this near 1 is that of a level, which integrates its input."""


def assemble(model: CycleMap, options: Options, origin: Origin) -> ControlSpec:
    return _Assembly(model, options, origin).spec()


def first_state(spec: ControlSpec) -> ControllerState:
    """At the start of the first cycle."""
    vector, outputs, assumed = spec.origin.vector, spec.first.outputs, spec.assumed
    target = None
    if isinstance(spec.objective, Tracking):
        reference = vector[: len(spec.system.settings.inputs)].copy()
        target = TargetState(spec.objective.goal.setpoints, reference)
    return ControllerState(
        loop=LoopState(vector, vector, vector, outputs, 0 * outputs, np.nan * outputs, 0 * outputs),
        sensors=SensorHistory.empty(assumed.delays),
        estimator=spec.estimator.first_state(spec.origin.state if spec.origin.known else None),
        oscillation=Oscillation.none(len(spec.moved), len(assumed.controlled)),
        limits=spec.limits.no_history(),
        target=target,
        caution=Caution(spec.first_model_error),
    )


class _Assembly:
    """The order matters: the model's gains at the origin give the scales of all later parts."""

    def __init__(self, model: CycleMap, options: Options, origin: Origin) -> None:
        self._model, self._options, self._origin = model, options, origin
        self._system, self._defaults = system, defaults = model.system, options.tuning.defaults
        self._optimizes = isinstance(options.goal, EconomicGoal) and options.goal.optimizes
        inputs, vector = system.settings.inputs, origin.vector
        names = inputs.sizes if options.manipulate is None else options.manipulate
        self._moved = moved = np.sort(inputs.select(names))
        self._estimated = estimated = EstimatedParameters(system, vector, options.estimate)
        self._check()
        self._upsets = random_upsets(system, options.process_noise)
        upset = np.flatnonzero(self._upsets[1])
        entries = np.unique([*range(len(inputs)), *estimated.entries, *upset])
        steady = not (origin.known and options.relinearize)
        first = shoot(model, origin.state, vector) if steady else model(origin.state, vector)
        self._local = Linearization(model, first, entries)
        self._slowest = float(abs(multipliers(self._local)[0]))
        self._stable = self._slowest < 1 - _NEUTRAL
        self._settling = default_horizon(self._slowest, defaults)
        self._scale = system.settings.scales(vector)[moved]
        steps = Predictor(model, moved, self._scale, 1, self._settling)
        self._reach = output_scales(steps, self._local)

    def _check(self) -> None:
        gate = self._options.gate
        if not len(self._moved):
            raise ModelError(
                "The controller has no input to move. Declare one in Process(inputs=)."
            )
        if gate is not None and not gate > 0:
            raise ModelError(f"gate must be positive or None, not {gate!r}.")
        if np.intersect1d(self._estimated.entries, self._moved).size:
            raise ModelError("An input cannot be both manipulated and estimated.")
        if self._options.in_cycle:
            check_timetable(self._system, "in_cycle")
        self._system.check_changeable([*self._moved, *self._estimated.entries])

    def spec(self) -> ControlSpec:
        options, goal, first = self._options, self._options.goal, self._local.cycle
        given = self._settling if options.horizon is None else options.horizon
        horizon = whole_number(given, "horizon", most=MOST_HORIZON)
        moves = min(whole_number(options.moves, "moves"), horizon)
        predictor = Predictor(self._model, self._moved, self._scale, moves, horizon)
        further, deviations = (0, 0.0)
        if isinstance(goal, EconomicGoal):
            further, deviations = len(goal.sides), goal.deviations
        layout, tuning = self._system.readout.layout, options.tuning
        limits = OutputLimits(layout, options.limits, horizon, further, deviations, tuning.limits)
        planner, move_weights = self._planner(moves, limits), self._move_weights()
        estimator = self._estimator(predictor, np.union1d(goal.outputs, limits.entries).astype(int))
        objective: Tracking | Economics
        if isinstance(goal, EconomicGoal):
            prediction = predictor.frozen(self._local, first.state, first.vector)
            objective = Economics(goal, planner, prediction, first.vector, self._reach)
        else:
            scales = self._reach, first.outputs
            objective = Tracking(goal, planner, move_weights, *scales, tuning.target)
        even = self._optimizes and self._defaults.even_steps
        weights = self._effects(self._moved, self._scale) ** 2 if even else move_weights
        return ControlSpec(
            options=options,
            origin=self._origin,
            plausible=self._plausible(predictor, planner, estimator.augmented.assumed, first),
            estimator=estimator,
            objective=objective,
            limits=limits,
            predictor=predictor,
            planner=planner,
            slowest=self._slowest,
            stable=self._stable,
            settling=self._settling,
            reach=self._reach,
            intervals=_intervals(layout, options.intervals),
            move_weights=move_weights,
            region_shape=np.sqrt(weights.min() / weights) if weights.all() else 0 * weights + 1,
            block_starts=_block_starts(self._system)[self._moved],
        )

    def _planner(self, moves: int, limits: OutputLimits) -> Planner:
        options, settings, vector = self._options, self._system.settings, self._origin.vector
        share = self._defaults.economic_move if self._optimizes else np.inf
        usual = share * settings.scales(vector)[: len(settings.inputs)]
        max_move = settings.inputs.sizes_from(options.max_move, usual, "max_move")[self._moved]
        hard = options.bounds, max_move
        soft = limits.count, len(limits.cycles)
        return Planner(self._system, vector, self._moved, moves, *hard, soft, options.solver)

    def _move_weights(self) -> np.ndarray:
        defaults, inputs = self._defaults, self._system.settings.inputs
        given = inputs.sizes_from(self._options.move_weights, np.nan, "move_weights")[self._moved]
        usual = defaults.economic_move_weight if self._optimizes else defaults.move_weight
        return np.where(np.isnan(given), usual, given * self._scale**2)

    def _effects(self, entries: np.ndarray, units: np.ndarray) -> np.ndarray:
        return effects_on_plant(self._local, entries, units, self._settling, self._reach)

    def _estimator(self, predictor: Predictor, controlled: np.ndarray) -> EstimatorSpec:
        options, estimated = self._options, self._estimated
        if self._optimizes and len(estimated.entries):
            units = estimated.slope(estimated.encode(self._origin.vector[estimated.entries]))
            effects = self._effects(estimated.entries, units)
            estimated.effects = effects / effects.max() if self._defaults.even_steps else None
            defaults = self._defaults
            estimated.scale_priors(effects, defaults.economic_spread, defaults.economic_drift)
        assumed = self._uncertainty(predictor, controlled)
        augmented = AugmentedModel(self._model, assumed, self._local.entries)
        window = options.window
        window = default_window(augmented, self._slowest) if window is None else window
        window = whole_number(window, "window", most=MOST_WINDOW)
        return EstimatorSpec(augmented, self._local, window, options.relinearize)

    def _uncertainty(self, predictor: Predictor, controlled: np.ndarray) -> Uncertainty:
        options, defaults, layout = self._options, self._defaults, self._system.readout.layout
        noise = layout.sizes_from(options.noise, defaults.noise * self._reach, "noise")
        noise = np.maximum(noise, _LEAST_NOISE * self._reach)
        bias_alone = self._stable and not len(self._estimated.entries)
        quick = np.isin(np.arange(len(noise)), controlled) & bias_alone
        drift = noise * np.where(quick, 1.0, defaults.slow_drift)
        state_noise, setting_noise = self._upsets
        if not state_noise.size and not self._stable:
            state_noise = np.diag(defaults.unstable_upsets * self._local.scale)
        measured = options.measure
        return Uncertainty(
            measured=controlled if measured is None else np.sort(layout.select(measured)),
            controlled=controlled,
            noise=noise,
            drift=layout.sizes_from(options.drift, drift, "drift"),
            delays=output_delays(self._system, options.delays),
            state_noise=state_noise,
            setting_noise=setting_noise,
            load_drift=self._input_drift(predictor, noise, controlled),
            estimated=self._estimated,
            gate=np.inf if options.gate is None else options.gate,
            tuning=options.tuning.estimator,
        )

    def _input_drift(
        self, predictor: Predictor, noise: np.ndarray, controlled: np.ndarray
    ) -> np.ndarray:
        """Of the input disturbances, over all settings."""
        first = self._local.cycle
        drift = np.zeros(len(first.vector))
        if not self._stable:
            steps = predictor.frozen(self._local, first.state, first.vector).response
            early = np.abs(steps[:2, controlled, : len(self._moved)]) / noise[controlled, None]
            effects = early.max(axis=(0, 1), initial=1 / self._defaults.largest_disturbance)
            drift[self._moved] = self._scale / effects
        return drift

    def _plausible(
        self, predictor: Predictor, planner: Planner, assumed: Uncertainty, first: Cycle
    ) -> Plausible:
        readout, tuning = self._system.readout, self._options.tuning.screen
        half = tuning.usual_range[0] * self._reach + tuning.usual_range[1] * assumed.noise
        margin = tuning.beyond_bounds * assumed.noise
        reach = functools.partial(reachable, predictor, planner, assumed.estimated, first)
        return Plausible(
            Range(readout.lower - margin, readout.upper + margin),
            Range(first.outputs - half, first.outputs + half),
            functools.cache(reach),
        )


def _intervals(layout: Layout, given: Values) -> np.ndarray:
    intervals = layout.sizes_from(given, np.nan, "intervals")
    if np.any((intervals < 1) | (intervals % 1 > 0)):
        raise ModelError(f"intervals must be whole numbers of cycles, from 1, not {given!r}.")
    return intervals


def _block_starts(system: System) -> np.ndarray:
    starts = np.zeros(len(system.settings.layout))
    for slot in system.settings.slots:
        count = len(slot.entries)
        starts[slot.entries] = (slot.track.phase or 0) + np.arange(count) / count
    return starts
