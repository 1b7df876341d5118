"""The controller's tuning constants, grouped by the stage of a step that uses them.

They are not options: users describe their plant, and these say how the controller works with that.
`tests/benchmarks/ablation.py` switches the heuristics among them off, one at a time.

A *sigma* is a standard deviation: of the measurement noise, unless the quantity is a normalized
innovation. An output's *scale* is how far moves of the inputs' typical sizes take it.
"""

from dataclasses import dataclass

from pyomo_rc.estimation.constants import EstimatorTuning


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """The constants behind the options that the user leaves out."""

    settled_fraction: float = 0.05
    """The horizon lasts until the slowest mode has decayed to this fraction."""
    horizon_range: tuple[int, int] = (4, 120)
    """In cycles. It covers the default moves, and bounds the work for a very slow plant."""
    move_weight: float = 0.01
    """For a move of an input's typical size, where an error of an output's scale costs 1."""
    initial_model_error: float = 1.0
    """The assumed relative error of the model's gain until a move has tested it. With so small a
    move weight, the first move would otherwise invert the model."""
    relative_noise: float = 1e-3
    """The measurement noise, as a fraction of the output's scale."""
    slow_bias_drift: float = 0.05
    """A bias's drift per cycle in sigmas, if parameters or states can explain an error too. A bias
    that moved as fast as the noise would hide them."""
    unstable_state_noise: float = 1e-3
    """The relative process noise of the states of a plant that is not stable. Only state feedback
    holds such a plant, so the estimator must be free to correct its states."""
    max_disturbance_drift: float = 0.03
    """No bias explains a level that runs away, so a plant that is not stable gets input
    disturbances. Their drift moves an output by its noise, up to this fraction of the input."""

    # With an economic objective
    risk: float = 0.01
    """The chance that a true output is beyond its limit in a cycle."""
    economic_max_move: float = 0.04
    """As a fraction of the input's typical size. A linear objective does not limit moves itself."""
    economic_move_weight: float = 5.0
    """For moves in typical sizes, and an objective that is scaled to a slope of 1."""
    economic_prior_effect: float = 0.6
    """One sigma of a parameter's prior changes the plant's states by at most this fraction."""
    economic_drift_effect: float = 0.012
    """The same for its drift per cycle. With more, a wrong fit can explain the harm of its own
    moves as a drift. With less, the back-off is too small."""
    scale_steps_by_sensitivity: bool = True
    """Whether the trust region and the estimator's damped steps are shorter for the settings that
    act more strongly on the plant."""


@dataclass(frozen=True, kw_only=True)
class ScreeningTuning:
    """The tests for impossible, frozen and missing readings."""

    max_noise_sigmas: float = 5.0
    """Noise exceeds this once in three million readings. So a reading may be this far beyond its
    output's bounds, and a larger change between two readings is not noise."""
    usual_range_scales: float = 3.0
    """A reading within this many scales of the starting output is plausible without simulations."""
    usual_range_sigmas: float = 30.0
    """That range is widened by this many sigmas, for an output whose noise is large."""

    # Applied and metered inputs
    fault_code_sizes: float = 1e3
    """A reported input is a fault code if it is this many typical sizes from the value ordered."""
    meter_memory: int = 3
    """A meter's offset is the median over this many cycles: enough to outvote one bad sample."""
    meter_tolerance: float = 0.05
    """Flow meters are good to 2 %. A lasting offset above this fraction of the input's size is a
    fault, and a sudden one is a spike until the next reading confirms it."""

    # Frozen sensors
    stale_change_sigmas: float = 3.0
    """A reading that repeats is stale once the model expects it to have changed by this much."""
    stale_change_resolutions: float = 2.0
    """Plus this many steps of the sensor's resolution, which allows for half the model's gain."""
    min_jitter: float = 0.25
    """A sensor with this much jitter is stale at its first repeat. Normal noise gives 0.55."""
    jitter_memory: int = 10
    """The jitter is averaged over about this many readings."""
    fine_resolution_sigmas: float = 0.2
    """That rule needs a resolution finer than this. A coarser sensor repeats values by chance."""

    # The time until a silent or stale sensor raises an alarm
    timeout_cycles: int = 5
    """For a sensor that gives a new reading in every cycle."""
    initial_timeout_cycles: int = 12
    """For one whose interval is not yet known. It may be a laboratory's."""
    timeout_intervals: float = 2.0
    """For a slower sensor, as a multiple of its usual interval."""


@dataclass(frozen=True, kw_only=True)
class OscillationTuning:
    """The detection of an oscillating loop, and its detuning."""

    reversal_sigmas: float = 6.0
    """An input has reversed once its way back has this much effect on an output."""
    innovation_sigmas: float = 3.0
    """A half wave counts only if the sum of its innovations is this significant."""
    sustained_ratio: float = 0.5
    """A half wave above this fraction of the one before decays too slowly. The classical limit on
    the decay ratio is a quarter for each whole wave."""
    half_waves: int = 2
    """This many sustained half waves after a first one are an oscillation."""
    detuning_step: float = 10.0
    """Each further half wave multiplies the detuning by this, which cuts the loop's gain to about
    a third. One that is smaller than the last multiplies it by less."""
    max_detuning: float = 1e6
    """The loop keeps at least a thousandth of its gain."""
    alarm_half_periods: float = 2.0
    """The alarm ends after this many half periods without a sustained half wave."""
    min_alarm_cycles: int = 8
    """It lasts at least this long, so that a fast oscillation does not make it flicker."""
    forgetting_factor: float = 0.995
    """Of the detuning, per cycle without the alarm. The plant may change back, but each return to
    the stability limit costs some swings."""


@dataclass(frozen=True, kw_only=True)
class AssessmentTuning:
    """The test for model mismatch, and the move suppression of `assessment.py`."""

    large_innovation_sigmas: float = 4.0
    """An innovation this large happens by chance once in 16,000 readings."""
    mismatch_raise_count: int = 4
    """This many among an output's recent innovations raise the alarm `model_mismatch`. A step that
    the estimator can explain causes two or three."""
    mismatch_clear_count: int = 1
    """The alarm ends when at most this many are left."""

    # Terms of the move suppression. A term t alone cuts a move to 1 / (1 + t).
    model_error_weight: float = 1.0
    """Multiplies the squared relative error of the model's gain, as in cautious control."""
    interval_weight: float = 1.75
    """Multiplies the cycles between a sensor's readings, if there are more than 1. The inputs then
    go about half of the way from one reading to the next."""
    startup_cycles: int = 3
    """A sensor that reads every cycle gives two readings in this many, even if one is lost. One
    that has not done so is taken to be a laboratory's."""
    usual_prediction_sigmas: float = 2.0
    """A prediction's standard deviation causes no suppression up to this, which is what a few lost
    readings raise it to."""
    prediction_sigma_weight: float = 0.5
    """Multiplies the standard deviation beyond that."""
    max_prediction_sigmas: float = 60.0
    """Caps that standard deviation, so that a lost sensor does not stop the loop."""
    wait_for_first_reading: bool = True
    """Whether its square counts instead until a sensor's first reading has tested the model."""
    doubtful_fit_suppression: float = 10.0
    """While another hypothesis may replace a poor fit. A tenth of a move shows which fit is right,
    and does little harm."""
    strict_when_optimizing: bool = True
    """Whether an economic controller doubts every poor fit, and every recent jump while hypotheses
    are tried. It runs at its limits, and so has no room for a wrong move."""
    gated_reading_suppression: float = 0.7
    """After a reading beyond the gate. More would make the loop lag behind a ramp."""
    gain_error_correlation: float = 0.75
    """Between the errors of two inputs' gains. At 1 a suppressed move may set inputs against each
    other. At 0 it follows the gradient, which misleads in a narrow valley."""

    # The running estimate of the relative error of the model's gain
    dead_band_sigmas: float = 3.0
    """Innovations and predicted changes count only beyond this, so that noise teaches nothing."""
    max_model_error: float = 2.0
    """A larger ratio of the two is an upset that happened to come during a change."""
    forgetting_factor: float = 0.5
    """Of the weight of older readings, per reading."""
    min_information: float = 25.0
    """The least weight of all older readings together: that of a predicted change of 8 sigmas."""
    model_error_decay: float = 0.7
    """Per reading that comes as predicted. The estimator has then corrected the error."""

    oscillation: OscillationTuning = OscillationTuning()


@dataclass(frozen=True, kw_only=True)
class LimitTuning:
    """Soft limits on outputs, and their back-offs."""

    scatter_memory: int = 120
    """The cycles over which an output's scatter is averaged, so that its back-off is steady."""
    alarm_sigmas: float = 3.0
    """An output this far beyond its limit raises the alarm `limit_broken`."""
    alarm_clear_sigmas: float = 1.0
    """The alarm ends within this distance of the limit, so that noise does not make it flicker."""
    back_off_cycles: int = 3
    """The back-off grows with the prediction's uncertainty up to this many cycles ahead, plus any
    delay. Feedback corrects what comes later."""
    recovery_speed: float = 2.0
    """A back-off that was lost is regained this many times faster than the plant settles."""
    violation_penalties: tuple[float, float] = (10.0, 100.0)
    """Of a violation and of its square, relative to the largest curvature of the cost."""


@dataclass(frozen=True, kw_only=True)
class TrustRegionTuning:
    """The check of a plan on the nonlinear model."""

    checked_cycles: int = 16
    """This many cycles of a plan are simulated, or all of them if an output has a limit."""
    quiet_checked_cycles: int = 5
    """Only this many are simulated if the plan is quiet, by either of the next two tests."""
    quiet_state_change: float = 0.03
    """First test: at the rate of those cycles, no state would change by this fraction in all."""
    quiet_input_change: float = 0.03
    """Second test: no input changes by this fraction of its typical size, ..."""
    quiet_output_sigmas: float = 3.0
    """... and no controlled output is predicted to change by this much."""
    prediction_tolerance: float = 0.1
    """The first QP's plan is accepted if its prediction errs by less than the noise, or by less
    than this fraction of the predicted change."""
    refined_tolerance: float = 0.02
    """The same fraction for a plan that was made after relinearizing, to end the iterations."""
    poor_ratio: float = 0.25
    """The region shrinks if a step achieves less than this fraction of its predicted decrease."""
    good_ratio: float = 0.75
    """It grows if a step achieves more than this fraction."""
    shrink_factor: float = 0.4
    """The radius after a poor step, relative to that step's length."""
    growth_factor: float = 2.0
    """The least radius after a good step, likewise."""
    max_linearizations: int = 2
    """Along a plan, in one control step. The next one starts from the radius that they leave."""
    max_corrections: int = 1
    """Second-order corrections of a step that is poor."""
    bound_diverged_fit: bool = True
    """Whether the radius bounds even the first QP while the estimator has diverged. The nonlinear
    check relies on the estimate, and proves nothing then."""


@dataclass(frozen=True, kw_only=True)
class TargetTuning:
    """The supervisor of a controller with set points. Errors are weighted norms, in sigmas."""

    min_stall_error: float = 2.0
    """A plan has stalled if it leaves more than half of the error, and more than this."""
    stalls_before_search: int = 4
    """Stalled plans in a row before a search. The estimate needs about that long after an upset."""
    summed_error_before_search: float = 50.0
    """Their errors must also add up to this. To wait costs little while the error is small."""
    search_goal_fraction: float = 0.2
    """A search succeeds if it finds inputs that leave only this fraction of the error."""
    progress_fraction: float = 0.9
    """An error that has fallen to this fraction shows progress: the controller is merely slow."""
    offset_error: float = 3.0
    """An error above this is an offset, not noise."""
    max_offset_cycles: int = 12
    """An offset this long without progress raises `off_target`, whatever is predicted."""
    search_pause_range: tuple[int, int] = (8, 512)
    """The cycles between two searches. The pause doubles, as a search seldom finds anything new."""
    guesses_per_step: int = 2
    """The inputs, or hypotheses, that a search tries in one control step. This bounds its work."""

    # Excursions: detours and test steps
    max_travel_cycles: int = 50
    """An excursion may take this many cycles to arrive, or the horizon if that is longer."""
    dwell_cycles: int = 4
    """It stays this long, so that the estimator sees the plant there."""
    max_excursions: int = 3
    """For one set point, so that a wrong model cannot keep the plant moving."""
    destination_weight: float = 1e3
    """The cost of the distance from its destination, relative to that of a move."""
    abort_sigmas: float = 8.0
    """An excursion ends at once after an innovation this large."""
    max_test_step_effect: float = 6.0
    """The best fit must expect a test step to change the errors by less than this."""

    level_pull: float = 0.01
    """The weight of the reference's mean in the pull, relative to its shape over the blocks."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """All tuning constants of a controller."""

    defaults: Defaults = Defaults()
    screening: ScreeningTuning = ScreeningTuning()
    estimator: EstimatorTuning = EstimatorTuning()
    assessment: AssessmentTuning = AssessmentTuning()
    limits: LimitTuning = LimitTuning()
    trust_region: TrustRegionTuning = TrustRegionTuning()
    target: TargetTuning = TargetTuning()
