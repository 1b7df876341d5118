"""Moving-horizon estimation of a plant's state, parameters and output biases.

The controller calls `estimator.Estimator.update` with the readings of each cycle. The modules,
from the model up:

    uncertainty       The noise model, and the priors of the estimated parameters
    constants         The tuning constants
    augmented         The cycle map, augmented with parameters, biases and disturbances
    cycle_evaluation  Solving a cycle, or extrapolating it from a nearby linearization point
    arrival           The arrival cost, which summarizes the cycles before the window
    robust            Linear least squares with outliers and jumps
    regression        The window's problem after linearization
    window_fit        One fitted trajectory through the window
    gauss_newton      Improving such a fit, and marginalizing its oldest cycle
    innovations       The record of recent innovations (prediction errors)
    fit_quality       The chi-squared test, and other tests of a fit
    hypotheses        Competing fits from other starting guesses
    estimator         One update, on an `estimator_spec` and an `estimator_state`
"""
