"""The estimator's tuning constants. Users set the noise model; these say how it is fitted."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class EstimatorTuning:
    """Costs and prices are in units of -2 log likelihood, and work in simulated cycles."""

    # The window
    window_range: tuple[int, int] = (2, 24)
    """Of the default. It takes two cycles to confirm a jump, and 24 outlast an SMB's transient."""
    most_rows: int = 600
    """Readings and random changes in a default window. Its work grows with their cube."""
    most_growth: float = 100.0
    """In an unstable plant, an error at the window's start may grow by this factor."""

    # The prior
    first_bias: float = 3.0
    """A bias starts with this many times its drift as standard deviation."""
    widest_drifts: float = 5.0
    """A parameter may become as uncertain as its spread, or as this many drifts if that is more."""
    largest_jumps: tuple[float, float, float] = (2.0, 1e2, 1e3)
    """The standard deviation of a jump: of a parameter in those widths, of an upset in its own
    standard deviations, and of an input disturbance in its drifts."""

    # Outliers and jumps. Their prices are multiples of an outlier's, which follows from the gate.
    jump_price: float = 0.5
    """Of a parameter or an upset. Noise alone pays it once in 5,000 tries."""
    bias_price: float = 1.3
    """A jump of a bias costs more: where a parameter fits, it predicts better."""
    suspect_price: float = 0.35
    """A reading beyond the gate is cheaper than a jump, until a later one can confirm it."""
    trend: int = 3
    trend_price: float = 2.0
    """So many readings in a row beyond the gate on one side are a trend: a jump is then cheaper."""
    model_error: float = 0.5
    """So is a reading that errs by less than this share of the change that was predicted for it."""
    open_cycles: int = 3
    """Jumps in so many of the newest cycles are chosen afresh in each step, and so are outliers
    among so many of a sensor's newest readings."""
    noise_margin: float = 1.5
    """The noise is raised once the innovations scatter this many times more than it explains."""

    # Gauss-Newton steps
    iterations: int = 8
    long_steps: tuple[float, ...] = (1.0, 0.35)
    damped_steps: tuple[float, ...] = (0.2, 0.05)
    short_steps: tuple[float, ...] = (0.1, 0.02)
    """The shares of a step that the line search tries, in this order."""
    linear_range: tuple[float, float, float] = (0.05, 0.2, 2.0)
    """A cycle is solved again after this relative change of a state, this change of a parameter's
    coordinate, or this many noise deviations in an output. Within them the linear model's error is
    far below the noise."""
    stale_distance: float = 3.0
    """Slopes are renewed at this multiple of that range. They only steer the search."""
    fit_work: float = 60.0
    hypothesis_work: float = 50.0
    """After so much work in one step, the best fit, or the other hypotheses together, begin nothing
    new. The next step carries on."""
    ample_work: float = 250.0
    """What the hypotheses get while the moves wait anyway: for a reading, or for a better fit."""

    # The test of the fit
    significance: float = 3.0
    """A statistic this many standard deviations above its mean is not put down to chance."""
    recent_cycles: int = 5
    """A jump or an innovation counts as recent for so many cycles."""
    diverged: float = 100.0
    """Outliers and jumps cap each square, so a mean square this high means that steps failed."""

    # Other hypotheses
    guesses: tuple[tuple[float, int], ...] = ((0.7, 0), (0.7, 1), (1.7, 0))
    """Pairs of opposite guesses: their distance from the prior in spreads, and the Walsh function
    that gives their signs (0 is all alike, 1 alternating)."""
    guess_spread: float = 0.5
    """A guess stands for this share of the prior's width around it (a Gaussian sum; Alspach and
    Sorenson 1972). Otherwise cycles that say nothing would draw every guess to the same fit."""
    far_moved: tuple[float, float] = (4.0, 0.3)
    """An estimate is questioned once it has moved this many times further than its drift explains,
    and by this share of its spread."""
    restart_price: float = 15.0
    """What a hypothesis pays for disowning earlier cycles: about as much as an outlier."""
    ruled_out: float = 25.0
    """A cost this far above the best leaves odds of 1 to 250,000."""
    as_good: float = 10.0
    """A hypothesis whose cost is within this of the best one's cannot be told from it."""
    clearly_better: float = 2.0
    """The lead that a hypothesis needs, so that noise does not swap two equal fits."""
    same_fit: float = 1.5
    """Parameters within this many standard deviations of each other are one fit."""
    most_hypotheses: int = 2
    hypothesis_life: int = 40
    """Each costs work in every step. So many are kept, for so many cycles."""
    longest_lag: int = 8
    """Cycles that a poor hypothesis may lag behind while new guesses are tried."""
    rest_range: tuple[int, int] = (2, 128)
    """Cycles between rounds of guesses. They double while rounds find nothing better."""
