"""Convection and dispersion along a bed, as Pyomo expressions for the user's balances.

A scheme makes a grid, whose points index the variables. In a rule, the grid gives a profile, and
the profile gives the transport term at a point.

    schemes          `AxialScheme`, and the high-order schemes, which are linear operators
    profiles         `AxialGrid` and `AxialProfile`, which turn such operators into expressions
    finite_volumes   the slope-limited scheme, which is nonlinear and has a grid of its own
"""
