"""Turn a `ModelSnapshot` into symbolic equations, in the graphs of the kernel.

`equations` compiles one phase, with these modules in turn:

    discretization       collocates a copy of the model, if time points must be read one by one
    symbols              gives each variable, derivative and setting its symbol
    point_terms          translates the constraints and signals at the time points
    recording            merges time points that differ into one set of terms
    structure            checks the index of the DAE, and solves for what the settings alone decide
    fractional_powers    extends roots to negative arguments
    end_conditions       makes the event functions of a phase that ends by itself
    inequalities         turns limits into margins
    initial_conditions   finds the equations that determine the start

`decomposition` has the graph algorithms behind `structure` and `initial_conditions`. A `System`
then joins the phases:

    phase_links          gives each state of the next phase its start
    readout              makes the formulas of the outputs on a mesh
    setting_limits       compiles the limits and durations as functions of the settings
"""
