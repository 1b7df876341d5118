"""Repetitive and economic model predictive control of a cyclic process.

A controller is a frozen `spec.ControlSpec` and a mutable `controller_state.ControllerState`. Start
reading at `pipeline.step`, which passes them through these stages:

    Screen    screening, sensors, lab_queue
    Estimate  the package `pyomo_rc.estimation`
    Assess    assessment, oscillation
    Target    target_selection, tracking or objective, limits, supervisor, steady_search
    Plan      prediction, cost, moves, qp, trust_region
    Alarms    monitoring, alarms

Around the step are:

    Public classes  controller, repetitive, economic, plan, online_optimizer (with modifiers)
    Construction    options, tuning, frozen_grid, assembly, output_ranges, core
    Saving          checkpoint, encoding, stored_names, format_1, format_2

Three terms recur. The *settings* are one vector of all inputs and then all parameters. A *move* is
the change of a manipulated input from one cycle to the next, in units of its typical size. An
output's *scale* is how far moves of one such unit take it.
"""
