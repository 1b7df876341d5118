"""Build a controller's specification from its options, and the state that it starts in.

The defaults are scaled by the model's gains at the starting point, so they work in any units.
"""

import functools

import numpy as np

from pyomo_rc.control.controller_state import (
    AssessmentState,
    ControllerState,
    LoopState,
    TargetState,
)
from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.control.objective import EconomicGoal, EconomicObjective
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.oscillation import OscillationMonitor
from pyomo_rc.control.output_ranges import attainable_range, output_scales, plant_sensitivities
from pyomo_rc.control.prediction import Predictor, settling_cycles
from pyomo_rc.control.sensors import PlausibleRange, Range, SensorHistory
from pyomo_rc.control.spec import ControlSpec, check_fixed_durations
from pyomo_rc.control.tracking import TrackingObjective
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.estimator_spec import EstimatorSpec, default_window
from pyomo_rc.estimation.uncertainty import (
    EstimatedParameters,
    NoiseModel,
    output_delays,
    random_upsets,
)
from pyomo_rc.modeling.layout import Layout, Values
from pyomo_rc.modeling.system import System

_MAX_HORIZON = 5_000
_MAX_WINDOW = 200
"""In cycles. Beyond these a step would take too long for any loop."""
_MIN_RELATIVE_NOISE = 1e-7
"""As a fraction of an output's scale. The model's own rounding error is about this large."""
_INTEGRATOR_TOLERANCE = 1e-6
"""A Floquet multiplier this near 1 is that of an integrator, such as a level."""


def assemble(model: CycleMap, options: Options, origin: Origin) -> ControlSpec:
    """Check the options against the model, and build the specification."""
    return _SpecBuilder(model, options, origin).build()


def initial_state(spec: ControlSpec) -> ControllerState:
    """Return the controller's state at the start of the first cycle."""
    origin, noise_model = spec.origin, spec.noise_model
    target = None
    if isinstance(spec.objective, TrackingObjective):
        reference = origin.settings[: len(spec.system.settings.inputs)].copy()
        target = TargetState(spec.objective.goal.setpoints, reference)
    return ControllerState(
        loop=LoopState.at_start(origin.settings, spec.initial_cycle.outputs),
        sensors=SensorHistory.at_start(noise_model.delays),
        estimator=spec.estimator.initial_state(origin.state if origin.known else None),
        oscillation=OscillationMonitor.at_start(len(spec.manipulated), len(noise_model.controlled)),
        limits=spec.limits.empty_history(),
        target=target,
        assessment=AssessmentState(model_error=spec.initial_model_error),
    )


class _SpecBuilder:
    """The constructor linearizes the model at the origin. `build` scales all parts by that."""

    def __init__(self, model: CycleMap, options: Options, origin: Origin) -> None:
        self._model = model
        self._options = options
        self._origin = origin
        self._system = system = model.system
        self._defaults = options.tuning.defaults
        self._optimizes = isinstance(options.goal, EconomicGoal) and options.goal.optimizes
        inputs, settings = system.settings.inputs, origin.settings
        names = inputs.sizes if options.manipulate is None else options.manipulate
        self._manipulated = manipulated = np.sort(inputs.select(names))
        self._estimated = EstimatedParameters(system, settings, options.estimate)
        self._check_options()
        self._state_noise, self._setting_noise = random_upsets(system, options.process_noise)

        if origin.known and options.relinearize:
            self._cycle = model(origin.state, settings)
        else:
            self._cycle = shoot(model, origin.state, settings)
        upset = np.flatnonzero(self._setting_noise)
        entries = np.unique([*range(len(inputs)), *self._estimated.entries, *upset])
        self._linearization = Linearization(model, self._cycle, entries)
        self._spectral_radius = float(abs(multipliers(self._linearization)[0]))
        self._is_stable = self._spectral_radius < 1 - _INTEGRATOR_TOLERANCE
        self._settling_cycles = settling_cycles(self._spectral_radius, self._defaults)
        self._input_scales = system.settings.scales(settings)[manipulated]
        one_move = Predictor(model, manipulated, self._input_scales, 1, self._settling_cycles)
        self._output_scales = output_scales(one_move, self._linearization)

    def _check_options(self) -> None:
        gate = self._options.gate
        if not len(self._manipulated):
            raise ModelError(
                "The controller has no input to move. Declare one in Process(inputs=)."
            )
        if gate is not None and not gate > 0:
            raise ModelError(f"gate must be positive or None, not {gate!r}.")
        if np.intersect1d(self._estimated.entries, self._manipulated).size:
            raise ModelError("An input cannot be both manipulated and estimated.")
        if self._options.in_cycle:
            check_fixed_durations(self._system, "in_cycle")
        self._system.check_changeable([*self._manipulated, *self._estimated.entries])

    def build(self) -> ControlSpec:
        options = self._options
        predictor = self._predictor()
        limits = self._limits(predictor.horizon)
        planner = self._planner(predictor, limits)
        move_weights = self._move_weights()
        controlled = np.union1d(options.goal.outputs, limits.entries).astype(int)
        estimator = self._estimator(predictor, controlled)
        return ControlSpec(
            options=options,
            origin=self._origin,
            plausible=self._plausible_range(predictor, planner, estimator.augmented.noise_model),
            estimator=estimator,
            objective=self._objective(predictor, planner, move_weights),
            limits=limits,
            predictor=predictor,
            planner=planner,
            spectral_radius=self._spectral_radius,
            is_stable=self._is_stable,
            settling_cycles=self._settling_cycles,
            output_scales=self._output_scales,
            intervals=_read_intervals(self._system.readout.layout, options.intervals),
            move_weights=move_weights,
            trust_region_shape=self._trust_region_shape(move_weights),
            block_starts=_block_starts(self._system)[self._manipulated],
        )

    def _predictor(self) -> Predictor:
        options = self._options
        horizon = self._settling_cycles if options.horizon is None else options.horizon
        horizon = whole_number(horizon, "horizon", most=_MAX_HORIZON)
        moves = min(whole_number(options.moves, "moves"), horizon)
        return Predictor(self._model, self._manipulated, self._input_scales, moves, horizon)

    def _limits(self, horizon: int) -> OutputLimits:
        options, goal = self._options, self._options.goal
        return OutputLimits(
            self._system.readout.layout,
            options.limits,
            horizon,
            general_count=len(goal.general_sides) if isinstance(goal, EconomicGoal) else 0,
            back_off_sigmas=goal.back_off_sigmas if isinstance(goal, EconomicGoal) else 0.0,
            tuning=options.tuning.limits,
        )

    def _planner(self, predictor: Predictor, limits: OutputLimits) -> MovePlanner:
        options, settings = self._options, self._system.settings
        fraction = self._defaults.economic_max_move if self._optimizes else np.inf
        default = fraction * settings.scales(self._origin.settings)[: len(settings.inputs)]
        max_move = settings.inputs.magnitudes_from(options.max_move, default, "max_move")
        return MovePlanner(
            self._system,
            self._origin.settings,
            self._manipulated,
            control_horizon=predictor.control_horizon,
            bounds=options.bounds,
            max_move=max_move[self._manipulated],
            soft_shape=(limits.count, predictor.horizon),
            solver=options.solver,
        )

    def _move_weights(self) -> np.ndarray:
        """Return the weights (manipulated,) of scaled moves. Users give them for unscaled ones."""
        defaults, inputs = self._defaults, self._system.settings.inputs
        given = inputs.magnitudes_from(self._options.move_weights, np.nan, "move_weights")
        given = given[self._manipulated]
        default = defaults.economic_move_weight if self._optimizes else defaults.move_weight
        return np.where(np.isnan(given), default, given * self._input_scales**2)

    def _objective(
        self, predictor: Predictor, planner: MovePlanner, move_weights: np.ndarray
    ) -> TrackingObjective | EconomicObjective:
        goal, cycle, scales = self._options.goal, self._cycle, self._output_scales
        if isinstance(goal, EconomicGoal):
            prediction = predictor.linear(self._linearization, cycle.state, cycle.settings)
            return EconomicObjective(goal, planner, prediction, cycle.settings, scales)
        tuning = self._options.tuning.target
        return TrackingObjective(goal, planner, move_weights, scales, cycle.outputs, tuning)

    def _trust_region_shape(self, move_weights: np.ndarray) -> np.ndarray:
        """Return half-widths up to 1, which are smaller for inputs that cost or do more."""
        weights = move_weights
        if self._optimizes and self._defaults.scale_steps_by_sensitivity:
            weights = self._sensitivities(self._manipulated, self._input_scales) ** 2
        return np.sqrt(weights.min() / weights) if weights.all() else np.ones_like(weights)

    def _sensitivities(self, entries: np.ndarray, units: np.ndarray) -> np.ndarray:
        return plant_sensitivities(
            self._linearization, entries, units, self._settling_cycles, self._output_scales
        )

    def _estimator(self, predictor: Predictor, controlled: np.ndarray) -> EstimatorSpec:
        options, estimated, defaults = self._options, self._estimated, self._defaults
        if self._optimizes and len(estimated.entries):
            units = estimated.slope(estimated.encode(self._origin.settings[estimated.entries]))
            sensitivities = self._sensitivities(estimated.entries, units)
            if defaults.scale_steps_by_sensitivity:
                estimated.sensitivities = sensitivities / sensitivities.max()
            estimated.narrow_priors(
                sensitivities, defaults.economic_prior_effect, defaults.economic_drift_effect
            )
        noise_model = self._noise_model(predictor, controlled)
        augmented = AugmentedModel(self._model, noise_model, self._linearization.entries)
        window = options.window
        if window is None:
            window = default_window(augmented, self._spectral_radius)
        window = whole_number(window, "window", most=_MAX_WINDOW)
        return EstimatorSpec(augmented, self._linearization, window, options.relinearize)

    def _noise_model(self, predictor: Predictor, controlled: np.ndarray) -> NoiseModel:
        options, defaults, layout = self._options, self._defaults, self._system.readout.layout
        scales = self._output_scales
        noise = layout.magnitudes_from(options.noise, defaults.relative_noise * scales, "noise")
        noise = np.maximum(noise, _MIN_RELATIVE_NOISE * scales)
        # If only a bias can explain a controlled output's error, it drifts as fast as the noise.
        has_only_biases = self._is_stable and not len(self._estimated.entries)
        is_fast = np.isin(np.arange(len(noise)), controlled) & has_only_biases
        default_drift = noise * np.where(is_fast, 1.0, defaults.slow_bias_drift)
        state_noise = self._state_noise
        if not state_noise.size and not self._is_stable:
            state_noise = np.diag(defaults.unstable_state_noise * self._linearization.scale)
        measure = options.measure
        return NoiseModel(
            measured=controlled if measure is None else np.sort(layout.select(measure)),
            controlled=controlled,
            noise=noise,
            bias_drift=layout.magnitudes_from(options.drift, default_drift, "drift"),
            delays=output_delays(self._system, options.delays),
            state_noise=state_noise,
            setting_noise=self._setting_noise,
            disturbance_drift=self._disturbance_drift(predictor, noise, controlled),
            estimated=self._estimated,
            gate=np.inf if options.gate is None else options.gate,
            tuning=options.tuning.estimator,
        )

    def _disturbance_drift(
        self, predictor: Predictor, noise: np.ndarray, controlled: np.ndarray
    ) -> np.ndarray:
        """Return the drifts (settings,) of the input disturbances, which a stable plant lacks.

        Each is the step of its input that moves some output by its noise within two cycles.
        """
        cycle, manipulated = self._cycle, self._manipulated
        drift = np.zeros(len(cycle.settings))
        if not self._is_stable:
            response = predictor.linear(self._linearization, cycle.state, cycle.settings).response
            gains = np.abs(response[:2, controlled, : len(manipulated)]) / noise[controlled, None]
            largest = gains.max(axis=(0, 1), initial=1 / self._defaults.max_disturbance_drift)
            drift[manipulated] = self._input_scales / largest
        return drift

    def _plausible_range(
        self, predictor: Predictor, planner: MovePlanner, noise_model: NoiseModel
    ) -> PlausibleRange:
        readout, tuning = self._system.readout, self._options.tuning.screening
        cycle, noise = self._cycle, noise_model.noise
        margin = tuning.max_noise_sigmas * noise
        half_width = (
            tuning.usual_range_scales * self._output_scales + tuning.usual_range_sigmas * noise
        )
        attainable = functools.partial(attainable_range, predictor, planner, self._estimated, cycle)
        return PlausibleRange(
            declared=Range(readout.lower - margin, readout.upper + margin),
            usual=Range(cycle.outputs - half_width, cycle.outputs + half_width),
            attainable=functools.cache(attainable),
        )


def _read_intervals(layout: Layout, given: Values) -> np.ndarray:
    intervals = layout.magnitudes_from(given, np.nan, "intervals")
    if np.any((intervals < 1) | (intervals % 1 > 0)):
        raise ModelError(f"intervals must be whole numbers of cycles, from 1, not {given!r}.")
    return intervals


def _block_starts(system: System) -> np.ndarray:
    """Return when each setting takes effect: its phase's number plus a fraction of that phase."""
    starts = np.zeros(len(system.settings.layout))
    for slot in system.settings.slots:
        count = len(slot.entries)
        starts[slot.entries] = (slot.track.phase or 0) + np.arange(count) / count
    return starts
