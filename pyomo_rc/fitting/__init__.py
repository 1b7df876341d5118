"""Fit a model's parameters to recorded cycles and to curves, by weighted least squares.

`fit` has `fit_parameters`, which calls the rest in this order:

- `experiments` reads and checks the data of each experiment.
- `trajectory` simulates one experiment with trial values, and gives exact sensitivities. `curves`
  reads the simulated signals at the times of measured samples.
- `least_squares` stacks the experiments into one problem, and solves it.
- `grid_errors` estimates the errors of the grid, on which the fit is repeated if it was refined.
- `covariance` gives standard errors, `comparison` sets measured beside fitted values, and
  `fit_result` has the `Fit` that holds both.
"""
