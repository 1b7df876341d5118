"""The controller's tuning constants, by the stage of a step that uses them.

They are not options: users describe their plant, and these say how the controller reasons.
`tests/benchmarks/ablation.py` switches the heuristics among them off, one at a time.
"""

from dataclasses import dataclass

from pyomo_rc.estimation.constants import EstimatorTuning


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """For the options that the user leaves out. An output's *reach* is how far moves of the inputs'
    typical sizes take it."""

    settled: float = 0.05
    horizon_range: tuple[int, int] = (4, 120)
    """The horizon lasts until the slowest mode has fallen to that share, within this range."""
    move_weight: float = 0.01
    """Of a move of an input's typical size, against an error of an output's whole reach."""
    model_error: float = 1.0
    """With that move weight the first move inverts the model. So until a move has tested its gain,
    it is taken to be wrong by this share."""
    noise: float = 1e-3
    """A share of the reach."""
    slow_drift: float = 0.05
    """A bias's drift in noise deviations, if parameters or states can take the blame. One that
    moved as fast as the noise would hide them."""
    unstable_upsets: float = 1e-3
    """Only feedback on the state holds an unstable plant, so its states may be upset by this."""
    largest_disturbance: float = 0.03
    """No bias explains a level that runs away. So the inputs of a plant that is not stable get
    disturbances, whose drift moves an output by its noise, up to this share of the input."""

    # With an economic objective
    risk: float = 0.01
    economic_move: float = 0.04
    economic_move_weight: float = 5.0
    """For moves in typical sizes, and an objective of slope 1."""
    economic_spread: float = 0.6
    economic_drift: float = 0.012
    """A parameter's prior, and its drift per cycle, move the plant's states by at most these
    shares. With more drift a wrong fit can blame it for its own moves. With less, the back-off is
    too thin."""
    even_steps: bool = True
    """Whether the trust region and the fit's steps are shaped by each setting's effect."""


@dataclass(frozen=True, kw_only=True)
class ScreenTuning:
    beyond_bounds: float = 5.0
    """Noise takes a reading this many deviations past its bounds once in three million times."""
    usual_range: tuple[float, float] = (3.0, 30.0)
    """Readings within so many reaches, plus so many noise deviations, need no closer look."""
    wild_input: float = 1e3
    """An applied input is a fault code if it is so many typical sizes from its order, or one
    beyond its bounds."""
    meter_memory: int = 3
    """A meter's offset is the median over so many cycles: enough to outvote one bad sample."""
    not_following: float = 0.05
    """Flow meters are good to 2 %. An offset above this share of the input's size is a fault,
    and a sudden one is a spike until the next reading bears it out."""
    should_move: float = 3.0
    display_steps: float = 2.0
    """A reading that repeats is stale once the model expects it to have moved by so many noise
    deviations, plus so many steps of its display, which allows for half the model's gain."""
    jittery: float = 0.25
    jitter_memory: int = 10
    fine_display: float = 0.2
    """It is stale at once if it used to jitter this much, over about so many readings, in steps
    finer than this share of its noise. Normal noise has a jitter of 0.55."""
    patience: int = 5
    """Cycles before a silent or stale sensor raises an alarm, if it used to change every cycle."""
    first_patience: int = 12
    """The same while its rhythm is not yet known: it may be a laboratory's."""
    rhythm: float = 2.0
    """A slower sensor is given this many times its usual interval."""


@dataclass(frozen=True, kw_only=True)
class OscillationTuning:
    swing: float = 6.0
    """An input has turned when it is back by this much effect, in noise deviations."""
    unforeseen: float = 3.0
    """The innovations over a half wave must add up to this many standard deviations."""
    sustained: float = 0.5
    """A half wave that keeps this share of the one before dies out too slowly: the classical
    limit is a quarter for each whole wave."""
    half_waves: int = 2
    """This many sustained half waves after a first one are an oscillation."""
    detuning: float = 10.0
    most_detuning: float = 1e6
    """Each further one multiplies the detuning by this, which about thirds the loop's gain. One
    that is smaller than the last multiplies it by less."""
    quiet_periods: float = 2.0
    least_quiet: int = 8
    """The alarm ends after this many half periods, or cycles, without a counted swing."""
    forgetting: float = 0.995
    """Per quiet cycle. The plant may change back, but each return to the edge costs some swings."""


@dataclass(frozen=True, kw_only=True)
class AssessTuning:
    surprising: float = 4.0
    """An innovation of this many standard deviations happens by chance once in 16,000 readings."""
    mismatch: tuple[int, int] = (4, 1)
    """With so many of those among an output's recent readings the model no longer fits; a step
    that the estimator can explain causes two or three. It fits again with at most so many."""

    # The parts of the factor of move suppression
    per_model_error: float = 1.0
    """On its square, as in cautious control."""
    per_unchecked_cycle: float = 1.75
    """For each cycle of a sensor's interval, if that is over 1. The inputs then go about half of
    the way from one reading to the next."""
    first_cycles: int = 3
    """A sensor that reads every cycle gives two readings in so many, even if one is lost."""
    usual_deviations: float = 2.0
    per_deviation: float = 0.5
    most_deviations: float = 60.0
    """For each noise deviation of a predicted reading, beyond those that a few lost readings cause.
    The cap keeps a lost sensor from stopping the loop."""
    waits_for_first: bool = True
    """Until a sensor's first reading, the square counts. Nothing has tested the model by then."""
    doubtful_fit: float = 10.0
    """A tenth of the way shows which fit is right, and does little harm."""
    wary_at_limits: bool = True
    """An optimizing controller, which has no room for a wrong move, also doubts a recent jump."""
    surprise: float = 0.7
    """After a reading beyond the gate. More would make the loop lag behind a ramp."""
    shared_error: float = 0.75
    """The correlation between the errors of two inputs' gains. At 1 a suppressed move may set
    inputs against each other. At 0 it follows the gradient, which misleads in a narrow valley."""

    # The model's error
    noise_band: float = 3.0
    """Innovations and predicted changes count beyond so many deviations."""
    largest_model_error: float = 2.0
    """A larger share is an upset that happened to come during a change."""
    forgetting: float = 0.5
    least_evidence: float = 25.0
    """Per reading. A predicted change of 8 noise deviations counts as much as all older ones."""
    calming: float = 0.7
    """Per reading that is as predicted: the estimator has then mended the error."""
    oscillation: OscillationTuning = OscillationTuning()


@dataclass(frozen=True, kw_only=True)
class LimitTuning:
    scatter_memory: int = 120
    """Cycles over which the scatter is averaged, so that the back-off itself does not jitter."""
    broken: float = 3.0
    """An output this many noise deviations beyond its limit has broken it; within 1 it is back."""
    lead: int = 3
    """The back-off grows with the prediction's error up to so many cycles ahead, plus any delay.
    Feedback mends what comes later."""
    recovery: float = 2.0
    """A back-off that was lost is won back this many times faster than the plant settles."""
    prices: tuple[float, float] = (10.0, 100.0)
    """Of a broken limit and of its square, against the largest curvature of the cost."""


@dataclass(frozen=True, kw_only=True)
class TrustTuning:
    checked_cycles: int = 16
    """So many cycles of a plan are simulated, or all if an output has a limit."""
    quiet_cycles: int = 5
    quiet_move: float = 0.03
    quiet_change: float = 3.0
    quiet_state: float = 0.03
    """Only so many are, if the plan moves no input by that share of its size and foresees no change
    of so many noise deviations, or if at their pace no state would change by that share in all."""
    agreement: float = 0.1
    negligible: float = 0.02
    """A prediction holds if it errs by less than the noise, or that share of the change that it
    foresees. At the second share, a plan needs no further improving."""
    poor: float = 0.25
    good: float = 0.75
    shrink: float = 0.4
    grow: float = 2.0
    """A poor share of the foreseen gain shrinks the region, and a good one widens it."""
    linearizations: int = 2
    """Along a plan, in one step. The next step goes on with the region that they leave."""
    bounds_diverged_fit: bool = True
    """The nonlinear check trusts the fit. While that has diverged, the radius holds regardless."""
    corrections: int = 1
    """Second-order corrections of a plan that fails."""


@dataclass(frozen=True, kw_only=True)
class TargetTuning:
    """Errors are weighted, and counted in noise deviations."""

    stalled: float = 2.0
    """A plan has stalled if it leaves half the error, and more than this."""
    patience: int = 4
    """Stalled plans in a row before a search. The estimate needs about that long after an upset."""
    worth_the_risk: float = 50.0
    """The error that they must also have added up to. To wait costs little while it is small."""
    enough: float = 0.2
    """Other inputs are worth the way if they leave only this share of the error."""
    progress: float = 0.9
    """If the error has fallen to this share while plans stalled, the controller is merely slow."""
    aside: float = 3.0
    longest_idle: int = 12
    """Whatever the plans foresee, the loop is off target if the error stays this large for so many
    cycles without such progress."""
    wait_range: tuple[int, int] = (8, 512)
    """Cycles between searches. They double, as a search seldom finds anything new."""
    guesses_per_step: int = 2
    """Of inputs, or hypotheses, that a search tries. The next step carries on."""
    longest_way: int = 50
    stay: int = 4
    """An excursion may take so many cycles to arrive (or the horizon), and stays for so many."""
    most_excursions: int = 3
    """For one set point, so that a wrong model cannot keep the plant moving."""
    haste: float = 1e3
    """On an excursion, distance from its end costs this many times a move."""
    astray: float = 8.0
    """An excursion ends at once after an innovation of this many standard deviations."""
    test_cost: float = 6.0
    """The best fit expects a test step to add at most this error."""
    level_pull: float = 0.01
    """What the reference's level counts for in the pull, against its shape over the blocks."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    defaults: Defaults = Defaults()
    screen: ScreenTuning = ScreenTuning()
    estimator: EstimatorTuning = EstimatorTuning()
    assess: AssessTuning = AssessTuning()
    limits: LimitTuning = LimitTuning()
    trust: TrustTuning = TrustTuning()
    target: TargetTuning = TargetTuning()
