"""The estimator's tuning constants. Users set the noise model; these say how it is fitted."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class EstimatorTuning:
    """The constants of the moving-horizon estimator.

    Costs and margins are in units of -2 log likelihood. Work is counted in simulated cycles. A
    *drift* is the standard deviation of a random walk's step in one cycle.
    """

    # The default length of the window
    window_range: tuple[int, int] = (2, 24)
    """In cycles. It takes two to confirm a jump, and 24 outlast an SMB's transient."""
    max_rows: int = 600
    """The most readings and noise terms in the window. The work grows with their cube."""
    max_error_growth: float = 100.0
    """An unstable plant may amplify an error at the window's start by at most this factor."""

    # The prior
    initial_bias_drifts: float = 3.0
    """The initial standard deviation of a bias or an input disturbance, in its drifts."""
    max_std_drifts: float = 5.0
    """A parameter's standard deviation is capped at that of its prior, or at this many drifts if
    that is more."""
    max_parameter_jump: float = 2.0
    """The largest standard deviation of a parameter's jump, as a multiple of that cap."""
    max_upset_jump: float = 1e2
    """The largest standard deviation of an upset, as a multiple of its usual one."""
    max_disturbance_jump: float = 1e3
    """The largest standard deviation of an input disturbance's jump, in its drifts."""

    # Outliers and jumps. Each penalty is a multiple of an outlier's, which follows from the gate.
    jump_penalty: float = 0.5
    """For a jump of a parameter or an upset. Noise alone outweighs it once in 5,000 tries."""
    bias_jump_penalty: float = 1.3
    """For a jump of a bias. It is higher because a parameter that fits as well predicts better."""
    unconfirmed_outlier_penalty: float = 0.35
    """For a sensor's newest reading, if it is beyond the gate. It is below `jump_penalty`, so the
    reading counts as an outlier until a later one confirms it."""
    trend_length: int = 3
    """This many readings in a row beyond the gate, all on one side, are a trend."""
    trend_outlier_penalty: float = 2.0
    """For a reading that is part of a trend. It is high, so that a jump explains the trend."""
    tolerated_model_error: float = 0.5
    """A reading beyond the gate counts as a trend at once if its error is below this fraction of
    the change that was predicted for it. No model predicts a large change exactly."""
    reconsidered_cycles: int = 3
    """Each update classifies afresh the jumps in this many of the newest cycles, and the outliers
    among this many of each sensor's newest readings."""
    noise_inflation_threshold: float = 1.5
    """A sensor's noise is raised once its innovations scatter this many times more than stated."""

    # Gauss-Newton steps
    max_iterations: int = 8
    """For one fit in one update. The next update carries on."""
    long_step_lengths: tuple[float, ...] = (1.0, 0.35)
    """The fractions of the Gauss-Newton step that the line search tries first."""
    damped_step_lengths: tuple[float, ...] = (0.2, 0.05)
    """The relative lengths of the Levenberg-Marquardt steps that it tries next."""
    short_step_lengths: tuple[float, ...] = (0.1, 0.02)
    """The fractions of the Gauss-Newton step that it tries last."""

    # A cycle is extrapolated, not solved again, while it is within these three distances of its
    # last solution. There the error of the linear model is far below the noise.
    linear_state_change: float = 0.05
    """Relative to each state's nominal value."""
    linear_parameter_change: float = 0.2
    """In the coordinates in which the parameters are fitted."""
    linear_output_change: float = 2.0
    """In standard deviations of the noise."""
    relinearization_distance: float = 3.0
    """Jacobians are renewed at this multiple of those distances. They only steer the search."""

    # The work of one update. Once a budget is spent, nothing new begins until the next update.
    fit_budget: float = 60.0
    """For the best fit."""
    hypothesis_budget: float = 50.0
    """For all other hypotheses together."""
    extended_hypothesis_budget: float = 250.0
    """For them while the moves are suppressed anyway: no reading came, or the fit is poor."""

    # The tests of the fit
    significance_sigmas: float = 3.0
    """A statistic this many standard deviations above its mean is not put down to chance."""
    recent_cycles: int = 5
    """A jump or an innovation counts as recent for this many cycles."""
    diverged_mean_square: float = 100.0
    """The robust loss caps each squared residual, so a mean this high shows that steps failed."""

    # Other hypotheses
    parameter_guesses: tuple[tuple[float, int], ...] = ((0.7, 0), (0.7, 1), (1.7, 0))
    """Each entry gives two opposite guesses: their distance from the prior mean in its standard
    deviations, and the Walsh function that gives their signs (0 is all alike, 1 alternating)."""
    guess_std_fraction: float = 0.5
    """Each guess has a prior of its own, with this fraction of the standard deviation (a Gaussian
    sum; Alspach and Sorenson 1972). Otherwise uninformative data would draw all to one fit."""
    far_move_drifts: float = 4.0
    """A search begins if an estimate has moved this many times further than its drift explains."""
    far_move_prior_fraction: float = 0.3
    """It must also have moved by this fraction of its prior's standard deviation."""
    restart_penalty: float = 15.0
    """The cost of a hypothesis that disregards earlier cycles: about that of an outlier."""
    rejection_margin: float = 25.0
    """A hypothesis that costs this much more than the best has odds of 1 to 250,000."""
    tie_margin: float = 10.0
    """A hypothesis whose cost is within this of the best one's cannot be told from it."""
    takeover_margin: float = 2.0
    """The lead that a hypothesis needs to take over, so that noise does not swap equal fits."""
    merge_distance: float = 1.5
    """Two fits are the same if their parameters are within this Mahalanobis distance."""
    max_hypotheses: int = 2
    """This many are kept beside the best fit. Each costs work in every update."""
    hypothesis_lifetime: int = 40
    """They are dropped this many cycles after their search began."""
    max_hypothesis_lag: int = 8
    """The cycles that a poor hypothesis may lag behind the data while new guesses are tried."""
    search_pause_range: tuple[int, int] = (2, 128)
    """The cycles between two searches. The pause doubles while they find nothing better."""
